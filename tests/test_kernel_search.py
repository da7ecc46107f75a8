"""The kernel's dual pivots, which find the active set of a strictly convex QP before any interior step."""

import numpy as np
import pytest

from benchmarks import applications, reference, workloads
from jaxipm import Status, solve_elastic_qp
from tests import generators
from tests.solving import assert_close, assert_status, solve, solve_and_pull_back

pytestmark = pytest.mark.usefixtures("kernel")


@pytest.mark.parametrize("count", [1, 19], ids=["along", "across"])
@pytest.mark.parametrize(("n", "m", "p"), [(1, 2, 0), (3, 0, 1), (5, 9, 2), (7, 3, 7), (13, 30, 3), (35, 41, 5)])
def test_sizes_that_do_not_fill_a_vector(count, n, m, p):
    known = generators.planted(n, count, n, m, p)
    solution = solve(known.data, "native")
    assert_status(solution, Status.SOLVED)
    assert_close(
        {name: getattr(solution, name) for name in known._fields[1:]},
        dict(zip(known._fields[1:], known[1:], strict=True)),
        1e-9,
    )


@pytest.mark.parametrize("count", [1, 19], ids=["along", "across"])
def test_each_row_that_joins_is_one_iteration(count):
    """A projection onto an orthant takes in each negative entry once. Interior steps could not count so."""
    v = np.random.default_rng(2).normal(size=(count, 6))
    solution = solve(dict(Q=np.eye(6), c=-v, lb=np.zeros(6)), "native")
    assert_close(solution.x, np.maximum(v, 0), 1e-14)
    np.testing.assert_array_equal(solution.iterations, 1 + (v < 0).sum(axis=1))


@pytest.mark.parametrize("count", [1, 19], ids=["along", "across"])
def test_so_is_a_soft_row_that_gives_way(count):
    v = 2 * np.random.default_rng(3).normal(size=(count, 6))
    solution = solve(dict(Q=np.eye(6), c=-v, G=np.eye(6), h=np.zeros(6), penalty=1.0), "native", solve_elastic_qp)
    assert_close(solution.x, v - np.clip(v, 0, 1), 1e-14)
    np.testing.assert_array_equal(solution.iterations, 1 + (v > 0).sum(axis=1))


@pytest.mark.parametrize("shape", ["tiny", "small", "medium"])
def test_soft_rows_agree_with_interior_steps(shape):
    data = workloads.batch(shape, size=60)
    data["penalty"] = np.random.default_rng(0).choice([0, 0.05, 0.5, 5, np.inf], data["h"].shape)
    pivoted, stepped = (solve(data, backend, solve_elastic_qp) for backend in ("native", "sparse"))
    assert_status(pivoted, Status.SOLVED)
    assert_close(pivoted.x, stepped.x, 1e-9)
    assert_close(pivoted.z, stepped.z, 1e-8)


@pytest.mark.parametrize("name", applications.DENSE)
def test_the_dense_applications(name):
    data = applications.DENSE[name](np.random.default_rng(1), 50)
    solution = solve(data, "native")
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, reference.solve(data).x, 1e-9)


def test_the_iterations_reported_are_enough_for_max_iter():
    data = workloads.batch("small", size=200)
    free = solve(data, "native")
    np.testing.assert_array_equal(solve(data, "native", max_iter=int(free.iterations.max())).x, free.x)


def test_neighbours_that_need_interior_steps_change_nothing():
    families = [generators.planted().data, generators.infeasible(), generators.planted_lp().data]
    families.append(generators.rank_deficient().data)
    mixed = {name: np.stack([data[name] for data in families], axis=1) for name in families[0]}
    together = solve(mixed, "native")
    for index, data in enumerate(families):
        alone = solve(data, "native")
        for name in ("x", "z", "status", "iterations"):
            np.testing.assert_array_equal(getattr(together, name)[:, index], getattr(alone, name))


@pytest.mark.parametrize("count", [1, 19], ids=["along", "across"])
def test_a_fixed_variable_with_no_force_on_it_stays_fixed_in_the_derivative(count):
    data = dict(Q=np.eye(3), c=np.tile([0.0, -0.5, 1.0], (count, 1)), lb=np.zeros(3), ub=np.array([0.0, 1.0, 1.0]))
    _, gradient = solve_and_pull_back(data, {"x": np.ones((count, 3))}, "native")
    assert_close(gradient["c"], np.tile([0.0, -1.0, 0.0], (count, 1)), 1e-9)


def test_a_repeated_row_shares_its_dual():
    data = dict(Q=np.eye(2), c=np.array([-2.0, -2.0]), G=np.ones((2, 2)), h=np.full(2, 2.0))
    assert_close(solve(data, "native").z, np.full(2, 0.5), 1e-6)


@pytest.mark.parametrize("count", [1, 190], ids=["along", "across"])
def test_a_variable_that_a_bound_holds_is_exactly_on_it(count):
    rng = np.random.default_rng(4)
    root = rng.normal(size=(count, 6, 12))
    lb, ub = -rng.uniform(size=(count, 6)), rng.uniform(size=(count, 6))
    solution = solve(dict(Q=root @ root.mT, c=20 * rng.normal(size=(count, 6)), lb=lb, ub=ub), "native")
    for dual, bound in (solution.z_lb, lb), (solution.z_ub, ub):
        assert (dual > 0).any()
        np.testing.assert_array_equal(solution.x[dual > 0], bound[dual > 0])


@pytest.mark.parametrize("condition", [1e1, 1e4, 1e6])
def test_an_answer_is_as_exact_as_its_conditioning_allows(condition):
    """The pivots lose digits to the inverse of Q. Here the active rows fix x, so a Newton step wins them back."""
    rng = np.random.default_rng(5)
    axes, G = np.linalg.qr(rng.normal(size=(2, 200, 6, 6)))[0]
    Q = axes * np.geomspace(1, 1 / condition, 6) @ axes.mT
    x, z = rng.normal(size=(200, 6)), rng.uniform(1, 2, (200, 6))
    solution = solve(dict(Q=Q, c=-np.matvec(Q, x) - np.vecmat(z, G), G=G, h=np.matvec(G, x)), "native")
    assert_close(solution.x, x, 2e-13)
