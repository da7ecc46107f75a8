"""The CPU kernel on every kind of shape, against planted answers. Kept light: it also runs under sanitizers."""

import concurrent.futures

import jax
import numpy as np
import pytest

from benchmarks import reference
from jaxipm import (
    PSD,
    Exponential,
    NonNegative,
    Power,
    SecondOrder,
    Sparse,
    Status,
    solve_conic,
    solve_elastic_qp,
    solve_qp,
)
from tests import checkers, cones, generators
from tests.solving import (
    assert_close,
    assert_status,
    cast,
    central_difference,
    dot,
    outputs,
    random_like,
    solve,
    solve_and_pull_back,
)

pytestmark = pytest.mark.usefixtures("kernel")

TOLERANCES = {np.float64: (1e-8, 1e-6), np.float32: (2e-3, 1e-2)}  # For x and for the gradient.
SHAPES = [  # Variables, inequalities, equalities, and whether there are bounds: sizes on each side of a vector's width.
    (1, 0, 0, False),
    (1, 1, 0, False),
    (1, 0, 1, False),
    (1, 0, 0, True),
    (2, 3, 1, True),
    (3, 0, 2, True),
    (4, 8, 0, False),
    (5, 2, 0, True),
    (7, 9, 3, False),
    (8, 0, 8, False),
    (9, 70, 1, True),
    (16, 17, 4, True),
    (17, 0, 0, True),
    (31, 33, 7, False),
    (33, 0, 0, False),
    (48, 5, 0, False),
    (64, 64, 16, True),
    (65, 0, 9, False),
    (101, 120, 0, False),
    (130, 67, 13, True),
]


def _without_empty_blocks(data):
    return {name: value for name, value in data.items() if value.size}


def check(known, dtype=np.float64):
    """Return the solution."""
    data, w = _without_empty_blocks(known.data), random_like({"x": known.x})["x"]
    solution, gradient = solve_and_pull_back(cast(data, dtype), {"x": w}, "native")
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, TOLERANCES[dtype][0])
    assert reference.gradient_errors(gradient, reference.gradient(data, known, w)).max() <= TOLERANCES[dtype][1]
    return solution


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(("n", "m", "p", "bounds"), SHAPES)
def test_shapes(n, m, p, bounds, dtype):
    check(generators.planted(n, 11 if n < 40 else 3, n, m, p, bounds), dtype)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(("n", "m", "p", "bounds"), [shape for shape in SHAPES if shape[1] or shape[3]])
def test_interior_steps(n, m, p, bounds, dtype):
    """The pivots need a definite Q. So these get a last variable with no curvature, which an equality holds at one."""
    known = generators.planted(n, 11 if n < 40 else 3, n, m, p, bounds)
    last = dict(c=0.0, b=1.0, lb=-np.inf, ub=np.inf, x=1.0, y=0.0, z_lb=0.0, z_ub=0.0)

    def extended(name, value):
        if value.ndim == 3:
            return np.pad(value, ((0, 0), (0, int(name != "G")), (0, 1)))
        return np.pad(value, ((0, 0), (0, 1)), constant_values=last[name]) if name in last else value

    data = {name: extended(name, value) for name, value in known.data.items()}
    data["A"][:, -1, -1] = 1
    known = generators.Planted(data, *(extended(name, getattr(known, name)) for name in known._fields[1:]))
    assert check(known, dtype).iterations.min() >= 2


@pytest.mark.parametrize(("count", "n", "m", "p"), [(11, 1, 0, 0), (11, 37, 30, 9), (1, 37, 0, 9), (1, 150, 90, 41)])
def test_random_patterns(count, n, m, p):
    known, rng = generators.planted(n, count, n, m, p), np.random.default_rng(n)
    dense = generators.thinned(known, rng)
    data = dense | {name: Sparse.from_matrix(dense[name]) for name in "QAG"}
    w = random_like({"x": known.x})["x"]
    solution, gradient = solve_and_pull_back(data, {"x": w}, "native")
    checkers.assert_optimal(dense, solution)
    assert_close(solution.x, known.x, 1e-8)
    assert_close(gradient["c"], solve_and_pull_back(dense, {"x": w}, "native")[1]["c"], 1e-7)


@pytest.mark.parametrize("backend", ["native", "sparse"])
@pytest.mark.parametrize(
    ("count", "n", "m", "p", "bounds"), [(11, 3, 5, 1, True), (1, 21, 13, 3, False), (2, 70, 9, 5, True)]
)
def test_soft_rows_whose_penalties_exceed_their_duals(backend, count, n, m, p, bounds):
    known = generators.planted(n, count, n, m, p, bounds)
    w = random_like({"x": known.x})["x"]
    solution, gradient = solve_and_pull_back(
        known.data | {"penalty": np.array(2.0)}, {"x": w}, backend, solve_elastic_qp
    )
    assert_close(outputs(solution), {name: getattr(known, name) for name in ("x", "z", "z_lb", "z_ub")}, 1e-8)
    assert reference.gradient_errors(gradient, reference.gradient(known.data, known, w)).max() <= 1e-6


@pytest.mark.parametrize(
    ("count", "dtype"), [(1, np.float64), (3, np.float64), (257, np.float64), (7, np.float32), (17, np.float32)]
)
def test_odd_batches(count, dtype):
    check(generators.planted(count=count), dtype)


@pytest.mark.parametrize("batch", [(0,), (3, 0)])
def test_empty_batches(batch):
    data = generators.member(generators.planted().data, 0) | {"c": np.zeros((*batch, generators.N))}
    solution, gradient = solve_and_pull_back(data, {}, "native")
    assert solution.x.shape == (*batch, generators.N)
    assert_close(gradient, jax.tree.map(np.zeros_like, data), 0.0)


@pytest.mark.parametrize(("n", "shared"), [(6, "QAGbh"), (6, "Q"), (70, "QAGbh")])
def test_shared_arrays_equal_copies(n, shared):
    one = generators.member(generators.planted(n=n, count=1).data, 0)
    copies = {name: np.repeat(value[None], 13, axis=0) for name, value in one.items()}
    copies["c"] = copies["c"] + random_like(copies)["c"]
    cotangent = random_like({"x": copies["c"]})
    solution, gradient = solve_and_pull_back(copies | {name: one[name] for name in shared}, cotangent, "native")
    expected, each = solve_and_pull_back(copies, cotangent, "native")
    checkers.assert_optimal(copies, solution)
    assert_close(outputs(solution), outputs(expected), 1e-9)
    assert_close(gradient, each | {name: each[name].sum(axis=0) for name in shared}, 1e-8)


@pytest.mark.parametrize("backend", ["native", "sparse"])
@pytest.mark.parametrize("count", [1, 9])
def test_cones(backend, count):
    kinds = SecondOrder(2), Power(0.6), SecondOrder(19), NonNegative(1), PSD(9), Exponential(), PSD(2)
    rng = np.random.default_rng(0)
    data, known = map(cones.stack, zip(*(cones.planted(kinds, 77, 3, rng) for _ in range(count)), strict=True))
    direction = random_like(data) | {"Q": data["Q"]}  # Some are so nearly singular that others would spoil convexity.
    w = random_like({"x": known["x"]}, seed=1)

    def run(data):
        return solve_and_pull_back(data, w, backend, solve_conic, cones=kinds)

    solution, gradient = run(data)
    assert_close(outputs(solution), known, 1e-8)
    assert_close(
        dot(direction, gradient), dot(w, central_difference(lambda data: {"x": run(data)[0].x}, data, direction)), 1e-5
    )


def test_a_shared_matrix_is_not_copied_for_each_member():
    count, n = 512, 64
    data = generators.member(generators.planted(n=n, m=n, count=1).data, 0) | {"c": np.zeros((count, n))}
    compiled = jax.jit(lambda data: solve_qp(**data).x).lower(data).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < count * data["Q"].nbytes / 2


@pytest.mark.parametrize("n", [6, 70])
def test_failures_among_good_members(n):
    known, bad = generators.planted(count=13, n=n), generators.infeasible(count=13, n=n)
    data, open_ended = known.data, generators.unbounded(count=13, n=n)
    for name in data:
        data[name][1], data[name][6] = bad[name][1], open_ended[name][6]
    data["Q"][7, 0, 0], data["c"][12, 0] = -1.0, np.nan
    expected = np.full(13, Status.SOLVED)
    expected[[1, 6, 7, 12]] = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.NONCONVEX, Status.INVALID_DATA
    solution, gradient = solve_and_pull_back(data, {"x": np.ones((13, n))}, "native")
    assert_status(solution, expected)
    assert_close(solution.x[solution.solved], known.x[solution.solved], 1e-8)
    assert all(np.isfinite(value).all() for value in gradient.values())


def test_several_python_threads():
    batches = [generators.planted(seed, count=257) for seed in range(4)]
    check(batches[0])
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(check, batches * 3))


@pytest.mark.parametrize("n", [6, 70])
def test_smoothing(n):
    known = generators.planted(count=5, n=n)
    solution, smoothed = solve_and_pull_back(known.data, {"x": known.x}, "native", smoothing=1e-3)
    np.testing.assert_allclose(solution.s * solution.z, 1e-3, rtol=1e-5)
    solution, gradient = solve_and_pull_back(known.data, {"x": known.x}, "native", grad_smoothing=1e-3)
    assert_close(solution.x, known.x, 1e-8)
    assert_close(gradient, smoothed, 1e-5)


@pytest.mark.parametrize("n", [6, 70])
def test_warm_start(n):
    known = generators.planted(count=13, n=n)
    cold = solve(known.data, "native")
    warm = solve_qp(**known.data, warm_start=cold, backend="native")
    assert_close(warm.x, known.x, 1e-8)
    assert warm.iterations.sum() < cold.iterations.sum()
