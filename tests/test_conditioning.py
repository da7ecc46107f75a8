"""Problems at the edge of what the regularisation and the step rule can resolve."""

import numpy as np
import pytest

from benchmarks import reference, workloads
from jaxipm import Status, solve_lp
from tests import checkers, generators
from tests.solving import assert_close, assert_status, random_like, solve, solve_and_pull_back

pytestmark = pytest.mark.also_sparse


def _with_spectrum(known, eigenvalues):
    """The same solution and duals, with another Q."""
    count, n = known.x.shape
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(count, n, n)))[0]
    Q = basis * eigenvalues @ basis.transpose(0, 2, 1)
    return known.data | {"Q": Q, "c": known.data["c"] + np.einsum("bij,bj->bi", known.data["Q"] - Q, known.x)}


@pytest.mark.parametrize("smallest", [1e-6, 1e-8])
def test_weak_curvature_along_the_active_rows(backend, smallest):
    known = generators.planted()
    data = _with_spectrum(known, np.array([1.0, *[smallest] * (generators.N - 1)]))
    w = random_like({"x": known.x})["x"]
    solution, gradient = solve_and_pull_back(data, {"x": w}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-6)
    assert reference.gradient_errors(gradient, reference.gradient(data, known, w)).max() <= 1e-5


@pytest.mark.slow
def test_steps_past_the_tolerance_do_not_spoil_the_active_set():
    """With weak curvature the last of a fixed number of steps only centre, and move s and z either way."""
    known = generators.planted(count=400)
    data = _with_spectrum(known, np.array([1.0, *[1e-8] * (generators.N - 1)]))
    solution = solve(data, "xla", fixed_iter=True, max_iter=15)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-6)


@pytest.mark.parametrize("cost", [1e9, 1e14, 1e18])
@pytest.mark.parametrize("known", [generators.planted(), generators.planted_lp()], ids=["QP", "LP"])
def test_a_huge_cost_hides_no_other(backend, known, cost):
    """It only presses the first variable on to a bound at zero, where the solution has it anyway."""
    data, first = dict(known.data), np.arange(generators.N) == 0
    shift = known.x * first
    for matrix, vector, sign in ("Q", "c", 1), ("A", "b", -1), ("G", "h", -1):
        data[vector] = data[vector] + sign * np.einsum("bij,bj->bi", data[matrix], shift)
    data |= dict(c=data["c"] + cost * first, lb=np.where(first, 0, data["lb"]), ub=np.where(first, 1, data["ub"]))
    solution = solve(data, backend)
    solved = solution.status == Status.SOLVED
    assert solved.all() if cost < 1e10 else (solution.status <= Status.STALLED).all()
    assert_close(solution.x[solved], (known.x - shift)[solved], 1e-4)


@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_the_units_of_x_do_not_matter(backend, size):
    known = generators.planted()
    data = known.data | {name: size * known.data[name] for name in ("c", "b", "h", "lb", "ub")}
    solution = solve(data, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x / size, known.x, 1e-9)


def test_a_small_infeasibility_is_proved(backend):
    data = generators.planted().data
    data["G"][:, -1], data["h"][:, -1] = -data["G"][:, 0], -data["h"][:, 0] - 1e-5
    solution = solve(data, backend)
    assert_status(solution, Status.PRIMAL_INFEASIBLE)
    checkers.assert_farkas(data, solution)


@pytest.mark.slow_in_pure_jax
def test_the_iterates_do_not_cycle(backend):
    """With Mehrotra's step as published, about one of these in three thousand cycles for ever."""
    solution = solve(workloads.batch("tiny", seed=0, size=30_000), backend)
    assert_status(solution, Status.SOLVED)
    assert solution.iterations.max() <= 25


@pytest.mark.slow_in_pure_jax
def test_a_ray_along_a_row_with_no_interior(backend):
    """The row repeats the equality, so its weight grows with the ray until rounding stops them both."""
    data = dict(c=[1.0, 1.0], A=[[-2.0, -1.0]], b=[-2.0], G=[[2.0, 1.0]], h=[2.0], lb=[1.0, -np.inf], ub=[np.inf, 0.0])
    solution = solve({name: np.array(value) for name, value in data.items()}, backend, solve_lp)
    assert_status(solution, Status.DUAL_INFEASIBLE)
    assert_close(solution.x, np.array([0.5, -1.0]), 1e-6)
