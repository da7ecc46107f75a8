"""What the kernel does for many far rows, shared matrices and dense blocks changes no answer."""

import numpy as np
import pytest

from benchmarks import published
from jaxipm import Sparse, Status, solve_elastic_qp, solve_qp
from tests import generators
from tests.checkers import assert_farkas, assert_optimal
from tests.solving import (
    OUTPUTS,
    assert_close,
    assert_status,
    cast,
    check_gradient,
    outputs,
    random_like,
    solve,
    solve_and_pull_back,
)

pytestmark = pytest.mark.usefixtures("kernel")


def many_rows(seed=0, n=6, p=2, bounds=True):
    """A few of 300 rows are active, and most are far."""
    known = generators.planted(seed, 24, n, 300, p, bounds)
    rng, data = np.random.default_rng([seed, 1]), known.data
    data["h"] += np.where(known.z > 0, 0, rng.exponential(20, known.z.shape))
    data["h"][:, ::7] = np.where(known.z[:, ::7] > 0, data["h"][:, ::7], np.inf)
    return known


def softened(data):
    penalty = np.random.default_rng(0).choice([0, 0.2, 5, np.inf], data["h"].shape, p=[0.1, 0.4, 0.4, 0.1])
    return data | {"penalty": penalty}


@pytest.mark.parametrize("n, p, bounds", [(6, 2, True), (6, 0, False), (19, 3, True)])
def test_working_sets_find_the_planted_solution(n, p, bounds):
    known = many_rows(n=n, p=p, bounds=bounds)
    solution = solve(known.data, "native")
    assert_status(solution, Status.SOLVED)
    assert_close(outputs(solution), {name: getattr(known, name) for name in ("x", "y", "z", "z_lb", "z_ub")}, 1e-8)
    assert_optimal(known.data, solution)


@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_working_sets_in_float32_and_other_units(units):
    known = many_rows()
    data = known.data | {name: units * known.data[name] for name in ("c", "b", "h", "lb", "ub")}
    solution = solve(cast(data, np.float32), "native")
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x / units, known.x, 1e-4)


@pytest.mark.parametrize("soft", [False, True])
def test_every_output_and_gradient_is_that_of_the_whole_problem(soft):
    """The sparse path has no working sets."""
    data = many_rows().data
    data, function = (softened(data), solve_elastic_qp) if soft else (data, solve_qp)
    cotangent = random_like(outputs(solve(data, "native", function)))
    (found, slopes), (whole, expected) = (
        solve_and_pull_back(data, cotangent, b, function) for b in ("native", "sparse")
    )
    assert_status(found, Status.SOLVED)
    assert_close(outputs(found), outputs(whole), 1e-8)
    assert_close(slopes, expected, 1e-6)


def test_gradients_through_working_sets_match_finite_differences():
    data = many_rows(bounds=False).data
    check_gradient(data | {"h": np.minimum(data["h"], 100)}, "native")


def test_a_far_row_is_still_checked():
    data = many_rows().data
    far = np.argmax(np.where(np.isfinite(data["h"]), data["h"], 0), axis=1)
    data["G"][0, far[0], 1], data["h"][1, far[1]], data["h"][2, far[2]] = np.nan, np.nan, -np.inf
    data["G"][3, 0], data["h"][3, 0] = np.inf, np.inf
    data["G"][4, far[4]], data["h"][4, far[4]] = 0, -1
    data["G"][5, 1], data["h"][5, 1] = -data["G"][5, far[5]], -data["h"][5, far[5]] - 1
    solution = solve(data, "native")
    assert_status(solution, [Status.INVALID_DATA] * 4 + [Status.PRIMAL_INFEASIBLE] * 2 + [Status.SOLVED] * 18)
    assert_farkas(generators.member(data, slice(4, 6)), solve(generators.member(data, slice(4, 6)), "native"))


def test_a_warm_start_names_the_working_set():
    data = softened(many_rows().data)
    cold = solve(data, "native", solve_elastic_qp)
    for start in (cold, cold.x):
        warm = solve(data | {"warm_start": start}, "native", solve_elastic_qp)
        assert_close(warm.x, cold.x, 1e-9)
        assert not warm.iterations.any()


@pytest.mark.parametrize("make", [published.arm, published.backup_arm, published.dc3])
def test_a_member_does_not_depend_on_its_neighbours(make):
    data, order = make(np.random.default_rng(0), batch=40), np.random.default_rng(1).permutation(40)
    function = solve_elastic_qp if "penalty" in data else solve_qp
    varying = ("Q", "c", "G", "h") if "penalty" in data else ("c", "b")
    first = solve(data, "native", function)
    second = solve(data | {name: data[name][order] for name in varying}, "native", function)
    assert_status(first, Status.SOLVED)
    for name in (*OUTPUTS, "iterations"):
        np.testing.assert_array_equal(getattr(second, name), getattr(first, name)[order])


@pytest.mark.parametrize("backend", ["native", "sparse"])
@pytest.mark.parametrize("n", [8, 60])
def test_shared_matrices_give_what_copies_of_them_do(backend, n):
    """Members differ in their units and absent rows, and one fails, so nothing else may be carried over."""
    rng, data = np.random.default_rng(0), published.dc3(np.random.default_rng(0), 21, n)
    data["c"] *= 10.0 ** rng.integers(-3, 4, (21, 1))
    data["h"] = np.where(rng.random((21, n // 2)) < 0.2, np.inf, data["h"])
    data["c"][9, 0] = np.nan
    copies = data | {name: np.stack([data[name]] * 21) for name in "QAG"}
    cotangent = random_like({"x": data["c"]})
    (found, slopes), (copied, expected) = (solve_and_pull_back(d, cotangent, backend) for d in (data, copies))
    good = np.arange(21) != 9
    assert_status(found, np.where(good, Status.SOLVED, Status.INVALID_DATA))
    assert_close(found.x[good], copied.x[good], 1e-9)
    assert_close(slopes, expected | {name: expected[name].sum(axis=0) for name in "QAG"}, 1e-7)


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize("count, n", [(20, 70), (130, 33)])  # Enough members for each of the kernel's layouts.
@pytest.mark.parametrize("kind", ["plain", "bounds", "absent rows", "a repeated row", "a repeated equality", "ties"])
def test_the_derivative_with_shared_equalities_eliminated(kind, count, n, dtype, tolerance):
    rng, data = np.random.default_rng(0), published.dc3(np.random.default_rng(0), count, n)
    data["c"] *= 2.0 ** rng.integers(0, 4, (count, 1))
    if kind == "bounds":
        data |= dict(lb=np.full(n, -1.5), ub=np.where(np.arange(n) % 2, 1.0, np.inf))
    if kind == "absent rows":
        data["h"] = np.where(rng.random((count, n // 2)) < 0.2, np.inf, data["h"])
    if kind == "a repeated row":  # Only the members in which it is active need the whole system.
        data["G"][1], data["h"][1] = data["G"][0], data["h"][0]
    if kind == "a repeated equality":
        data["A"][1], data["b"][:, 1] = data["A"][0], data["b"][:, 0]
    if kind == "ties":  # Rounding makes this Q definite.
        free = np.linalg.svd(np.r_[data["A"], data["G"][:-1]])[2][-1]
        data["Q"] = np.eye(n) - np.outer(free, free)
        data |= dict(c=data["c"] @ data["Q"], G=data["G"][:-1], h=data["h"][:-1])
    data = cast(data, dtype)
    copies = data | {name: np.stack([data[name]] * count) for name in "QAG"}
    cotangent = random_like({"x": data["c"], "y": data["b"], "z": np.empty((count, len(data["G"])))})
    (found, slopes), (_, expected) = (solve_and_pull_back(d, cotangent, "auto") for d in (data, copies))
    assert_status(found, Status.SOLVED)
    for name in "cb":
        assert_close(slopes[name], expected[name], tolerance)

    order = rng.permutation(count)
    shuffled = data | {name: data[name][order] for name in "cbh" if data[name].ndim == 2}
    again = solve_and_pull_back(shuffled, {name: value[order] for name, value in cotangent.items()}, "auto")[1]
    np.testing.assert_array_equal(again["c"], slopes["c"][order])


@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.parametrize("states, inputs", [(5, 3), (13, 2), (37, 6)])
def test_dense_blocks_in_a_sparse_factor(batch, states, inputs):
    data = published.stages(np.random.default_rng(0), batch, 7, states, inputs)
    solution = solve_qp(**data | {name: Sparse.from_matrix(data[name]) for name in "QA"})
    assert_status(solution, Status.SOLVED)
    assert_optimal(data, solution, 1e-9)
    assert solution.iterations.max() < 25
