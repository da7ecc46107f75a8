"""One large number hides no error elsewhere, and a solution that is far away is not taken for none."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxipm import Exponential, NonNegative, Power, SecondOrder, Status, solve_conic, solve_lp
from tests import checkers, generators
from tests.generators import N
from tests.solving import assert_close, assert_status, cast, solve

pytestmark = pytest.mark.also_sparse

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def _times(matrix, vector):
    return np.einsum("bij,bj->bi", matrix, vector)


@pytest.mark.parametrize("share", [1e-6, 1e-8, 1e-10])
def test_a_row_with_a_tiny_dual_still_decides_the_vertex(backend, share):
    known = generators.planted_lp()
    lost = (1 - share) * known.z * (np.cumsum(known.z > 0, axis=1) == 1)
    solution = solve(known.data | {"c": known.data["c"] + _times(known.data["G"].mT, lost)}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-8)


@pytest.mark.parametrize("far", [1e6, 1e10, 1e14])
def test_a_large_variable_hides_no_conflict_among_the_others(backend, far):
    data = generators.planted_lp().data
    for name in "AG":
        data[name][..., 0] = 0
    data["lb"][:, 0], data["ub"][:, 0], data["c"][:, 0] = far, np.inf, 1
    data["G"][:, 2], data["h"][:, 2] = -data["G"][:, :2].sum(axis=1), -data["h"][:, :2].sum(axis=1) - 1
    assert not solve(data, backend).solved.any()


@pytest.mark.slow_in_pure_jax
def test_a_conflict_among_free_variables_has_a_certificate(backend):
    """Small integers give rows that are exactly opposite, and directions that nothing holds."""
    rng = np.random.default_rng(0)
    G, h, c = (np.float64(rng.integers(-3, 4, (200, *shape))) for shape in ((4, 3), (4,), (3,)))
    G[:, 1], h[:, 1], G[:, 3] = -G[:, 0], -h[:, 0] - 1, G[:, 2]
    data = dict(c=c, G=G, h=h)
    solution = solve(data, backend, solve_lp)
    # Where the objective also falls along a ray, that is as true a verdict.
    infeasible = solution.status == Status.PRIMAL_INFEASIBLE
    assert (infeasible | (solution.status == Status.DUAL_INFEASIBLE)).all() and infeasible.any()
    for verdict, errors in (infeasible, checkers.farkas_errors), (~infeasible, checkers.ray_errors):
        assert all((error[verdict] < 1e-6).all() for error in errors(data, solution).values())


# The least t for which a cone holds (t, u), with u at least a limit: the cone's rows in (u, t, 1), limits, and t.
EPIGRAPHS = {
    "exp": (Exponential(), [[1, 0, 0], [0, 0, 1], [0, 1, 0]], np.linspace(1, 40, 14), np.exp),
    "cube": (Power(1 / 3), [[0, 1, 0], [0, 0, 1], [1, 0, 0]], np.geomspace(1e-2, 1e6, 14), lambda u: u**3),
    "square": (SecondOrder(3), [[0, 1, 1], [0, -1, 1], [2, 0, 0]], np.geomspace(1e-2, 1e7, 14), np.square),
}


@both_precisions
@pytest.mark.parametrize("name", EPIGRAPHS)
@pytest.mark.parametrize("backend", ["native", "sparse"], indirect=True)
def test_a_huge_epigraph_variable_is_not_infeasible(backend, name, dtype):
    cone, rows, limits, function = EPIGRAPHS[name]
    rows = np.vstack([rows, [1, 0, 0]])
    h = rows[None, :, 2] - np.outer(limits, [0, 0, 0, 1])
    data = cast(dict(Q=np.zeros((2, 2)), c=[0, 1], G=-rows[:, :2], h=h), dtype)
    solution = solve(data, backend, solve_conic, cones=(cone, NonNegative(1)))
    assert_status(solution, Status.SOLVED)
    np.testing.assert_allclose(solution.x, np.c_[limits, function(limits)], rtol=1e-5)


@pytest.mark.slow_in_pure_jax
def test_a_poisson_fit_to_any_count_is_bounded(backend):
    counts = np.geomspace(1e-3, 1e12, 16)
    data = dict(Q=np.zeros((2, 2)), c=np.c_[-counts, counts**0], G=[[-1, 0], [0, 0], [0, -1]], h=[0, 1, 0])
    solution = solve(cast(data, np.float64), backend, solve_conic, cones=(Exponential(),))
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x[:, 0], np.log(counts), 1e-6)


def _spline(seconds, pieces=4, degree=9):
    """Polynomials through given points with the least squared fourth derivative, by their coefficients in time."""
    powers = np.arange(degree + 1)
    falling = np.array([[math.perm(k, order) for k in powers] for order in range(5)])
    start, end = (falling * t ** np.maximum(powers[None] - np.arange(5)[:, None], 0) for t in (0.0, seconds))
    exponent = np.maximum(np.add.outer(powers, powers) - 7, 1)
    piece = np.outer(falling[4], falling[4]) * seconds**exponent / exponent
    joints = np.kron(np.eye(pieces + 1, pieces), start[1:]) - np.kron(np.eye(pieces + 1, pieces, -1), end[1:])
    A = np.vstack([block_diag(*[np.stack([start[0], end[0]])] * pieces), joints])
    b = np.r_[np.repeat(np.cos(np.arange(pieces + 1)), 2)[1:-1], np.zeros(len(joints))]
    return dict(Q=block_diag(*[piece] * pieces), c=np.zeros(A.shape[1]), A=A, b=b), np.tile(seconds**powers, pieces)


@pytest.mark.parametrize("seconds", [0.1, 0.2, 10.0, 30.0])
@pytest.mark.slow_in_pure_jax
def test_a_spline_in_any_unit_of_time(backend, seconds):
    Q, c, A, b = _spline(1.0)[0].values()
    expected = np.linalg.solve(np.block([[Q, A.T], [A, 0 * A @ A.T]]), np.r_[c, b])[: len(c)]
    data, factors = _spline(seconds)
    solution = solve(data, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x * factors, expected, 1e-5)


@both_precisions
@pytest.mark.parametrize("max_iter", [2, None])
def test_x_keeps_to_its_bounds_whatever_the_status(fast_backend, dtype, max_iter):
    data = generators.planted().data
    data["lb"], data["ub"] = np.maximum(data["lb"], -3), np.minimum(data["ub"], 3)
    data["G"][::2, 0], data["h"][::2, 0] = 1, -50 * N
    data = cast(data, dtype)
    solution, consistent = solve(data, fast_backend, max_iter=max_iter), data["lb"] <= data["ub"]
    assert not solution.solved[::2].any()
    assert ((data["lb"] <= solution.x) & (solution.x <= data["ub"]))[consistent].all()


@pytest.mark.parametrize("backend", ["native", "sparse"], indirect=True)
def test_an_optimum_that_is_not_attained_gets_no_other_objective(backend):
    """Minimise u + w with u v >= 1 and w >= 1, in coordinates that mix the three."""
    mixing = np.random.default_rng(0).normal(size=(100, 3, 3))
    rows = np.array([[1.0, 1, 0], [1, -1, 0], [0, 0, 0], [0, 0, 1]])
    data = dict(Q=np.zeros((3, 3)), c=mixing[:, 0] + mixing[:, 2], G=-rows @ mixing, h=np.array([0.0, 0, 2, -1]))
    solution = solve(data, backend, solve_conic, cones=(SecondOrder(3), NonNegative(1)))
    assert (solution.status <= Status.STALLED).all()
    assert_close(solution.objective[solution.solved], np.ones(solution.solved.sum()), 1e-3)
