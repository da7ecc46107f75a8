"""Sparse structure in units far apart, where variables at zero show nothing of their own sizes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from benchmarks.plants import PLANTS
from jaxipm import PSD, NonNegative, SecondOrder, Status, solve_conic
from tests.solving import assert_close, assert_status, cast, solve, solve_and_pull_back

COUNT, HORIZON = 32, 8
pytestmark = [pytest.mark.also_sparse, pytest.mark.slow_in_pure_jax]


@functools.cache
def dynamics():
    plant = PLANTS["cart_pole"]
    F, B = jax.jacobian(lambda x, u: plant.step(x, u, plant.physical, jnp), (0, 1))(np.zeros(4), np.zeros(1))
    return np.kron(np.eye(HORIZON), np.c_[np.eye(4), -B]) - np.kron(np.eye(HORIZON, k=-1), np.c_[F, 0 * B])


def chain(rng):
    """Rows of about three entries, in the regulator's shape, so that one compiled solver serves both."""
    p, n = dynamics().shape
    return 2 * np.eye(p, n) + (rng.random((p, n)) < 2 / n) * rng.uniform(0.3, 1, (p, n))


def errors(curvature, A, units, backend, dtype=np.float64):
    """Of x and of the gradients in c and b, against one linear solve in the units in which A is given."""
    (p, n), rng = A.shape, np.random.default_rng(1)
    b = rng.normal(size=(COUNT, p)) * (rng.random((COUNT, p)) < 0.05) * (rng.random((COUNT, 1)) < 0.7)
    weights, rows = rng.normal(size=(COUNT, n)), 2.0 ** rng.integers(-20, 20, (COUNT, p))
    curvature, A, b = (np.float64(dtype(array)) for array in (curvature, A, b))
    inverse = np.linalg.inv(np.block([[np.diag(curvature), A.T], [A, np.zeros((p, p))]]))
    Q = np.diag(curvature)[None] / units[:, None] ** 2
    data = dict(Q=Q, c=0 * units, A=rows[..., None] * A[None] / units[:, None], b=rows * b)
    solution, gradient = solve_and_pull_back(cast(data, dtype), {"x": weights / units}, backend)
    assert_status(solution, Status.SOLVED)
    found = solution.x / units, -gradient["c"] / units, gradient["b"] * rows
    exact = b @ inverse[n:, :n], weights @ inverse[:n, :n], weights @ inverse[:n, n:]
    sizes = (1e-3 + np.abs(value).max(axis=1, keepdims=True) for value in exact)
    return np.hstack([(u - v) / size for u, v, size in zip(found, exact, sizes, strict=True)])


def drawn_units(decades, each=5):
    """Powers of two, so that float32 stores the same problem. They repeat after `each` variables."""
    exponents = np.random.default_rng(0).uniform(-decades / 2, decades / 2, (COUNT, each)) * np.log2(10)
    return np.tile(2 ** exponents.round(), 5 * HORIZON // each)


@pytest.mark.parametrize("each", [5, 5 * HORIZON])
@pytest.mark.parametrize("costs", [(1, 5, 0.1, 0.1, 0.02), (1e-12, 5, 0.1, 0, 0.02), (0, 0, 0, 0, 1)])
def test_a_regulator_at_rest_or_partly_so(backend, costs, each):
    for decades in (4, 8, 16):
        assert np.abs(errors(np.tile(costs, HORIZON), dynamics(), drawn_units(decades, each), backend)).max() < 1e-6


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_random_sparse_pattern(backend, dtype, tolerance):
    rng = np.random.default_rng(0)
    found = errors(rng.uniform(0.5, 2, 5 * HORIZON), chain(rng), drawn_units(14, 5 * HORIZON), backend, dtype)
    assert np.abs(found).max() < tolerance


@functools.cache
def planted(noise, moving=0.3, linear=False):
    """Sparse rows, of which nearly half are active. Half of the variables have no curvature, and most are zero."""
    (n, p, m), rng, members = (30, 12, 24), np.random.default_rng(0), []
    while len(members) < 8 * COUNT:
        pattern = np.r_[np.eye(p, n), np.eye(m, n, k=6)] + (rng.random((p + m, n)) < (2.5 + 1.5 * linear) / n) > 0
        rows = pattern * rng.uniform(0.3, 1, pattern.shape) * rng.choice([-1, 1], pattern.shape)
        rows += noise * rng.normal(size=rows.shape) * (rng.random(rows.shape) < 0.15)
        Q, active = np.diag(rng.uniform(0.5, 2, n) * (rng.random(n) < 0.5)), np.r_[np.ones(p), rng.random(m)] > 0.55
        if linear:
            Q, active[p:] = 0 * Q, rng.permutation(m) < n - p
        system = np.block([[Q, rows[active].T], [rows[active], np.zeros((active.sum(),) * 2)]])
        if np.linalg.cond(system) < 1e4:
            x, margins = rng.normal(size=n) * (rng.random(n) < moving), rng.uniform(0.3, 2, p + m)
            c, sides = -Q @ x - (active * margins) @ rows, rows @ x + ~active * margins
            response, in_sides = np.linalg.inv(system)[:n].sum(axis=0), np.zeros(p + m)
            in_sides[active] = response[n:]
            members.append((Q, c, rows, sides, x, response[:n], in_sides))
    return p, *map(np.array, zip(*members, strict=True))


def solve_in_units(p, Q, c, rows, sides, decades, backend, dtype=np.float64):
    """Of the members that were solved: x, and the gradients of `x[:30].sum()` in -c and in the sides."""
    rng = np.random.default_rng(1)
    units, scales = (10 ** rng.uniform(-decades / 2, decades / 2, like.shape) for like in (c, sides))
    rows, sides = scales[..., None] * rows / units[:, None], scales * sides
    data = dict(Q=Q / units[:, None] ** 2, c=c / units, A=rows[:, :p], b=sides[:, :p], G=rows[:, p:], h=sides[:, p:])
    cotangent = {"x": (np.arange(c.shape[1]) < 30)[None] / units}
    solution, gradient = solve_and_pull_back(cast(data, dtype), cotangent, backend)
    solved = np.asarray(solution.status == Status.SOLVED)
    assert solved.mean() > 0.98
    found = (solution.x / units)[:, :30], (-gradient["c"] / units)[:, :30], np.c_[gradient["b"], gradient["h"]] * scales
    return solved, *(np.asarray(value)[solved] for value in found)


@pytest.mark.parametrize(
    "noise, decades, linear",
    [(0, decades, False) for decades in (5, 6, 7, 8)]
    + [(1e-9, 5, False), (1e-5, 8, False), (1e-9, 8, False), (1e-17, 8, False), (1e-9, 8, True)],
)
def test_units_that_the_faint_entries_do_not_show(backend, noise, decades, linear):
    p, Q, c, rows, sides, *expected = planted(noise, linear=linear)
    solved, *found = solve_in_units(p, Q, c, rows, sides, decades, backend)
    for value, exact in zip(found, expected, strict=True):
        assert_close(value, exact[solved], 1e-5)


@pytest.mark.parametrize("noise, decades, linear", [(0, 2, True), (0, 6, True), (1e-9, 8, False)])
def test_a_tie_elsewhere_changes_no_other_gradient(backend, noise, decades, linear):
    """Two more variables have no cost, and add up to the first."""
    p, Q, c, rows, sides, x, in_c, in_sides = planted(noise, linear=linear)
    Q, c = np.pad(Q, [(0, 0), (0, 2), (0, 2)]), np.pad(c, [(0, 0), (0, 2)])
    rows = np.pad(rows, [(0, 0), (1, 0), (0, 2)])
    rows[:, 0, [0, -2, -1]] = -1, 1, 1
    solved, *found = solve_in_units(p + 1, Q, c, rows, np.pad(sides, [(0, 0), (1, 0)]), decades, backend)
    for value, exact in zip(found, (x, in_c, np.pad(in_sides, [(0, 0), (1, 0)])), strict=True):
        assert_close(value, exact[solved], 1e-5)


@pytest.mark.parametrize(
    "noise, decades, linear, dtype, tolerance",
    [(1e-9, 8, False, np.float64, 1e-5), (0, 4, True, np.float32, 1e-2)]
    + [(noise, decades, False, np.float32, 1e-2) for noise, decades in [(0, 6), (1e-9, 6), (1e-9, 8), (1e-5, 8)]]
    + [(1e-9, 8, True, np.float32, 1e-2)],
)
def test_equalities_that_are_sums_of_others(backend, noise, decades, linear, dtype, tolerance):
    """In float32 they are independent as stored. The problems' condition numbers are up to 1e4."""
    p, Q, c, rows, sides, x, in_c, _ = planted(noise, linear=linear)
    rows, sides = (np.concatenate([v[:, :2] + v[:, 2:4], v], axis=1) for v in (rows, sides))
    solved, found, gradient, _ = solve_in_units(p + 2, Q, c, rows, sides, decades, backend, dtype)
    assert_close(found, x[solved], tolerance)
    assert_close(gradient, in_c[solved], tolerance)


@pytest.mark.parametrize("n", [300, 900])
def test_a_tie_beside_the_small_singular_values_of_a_chain(backend, n):
    """Second differences, and a variable that appears nowhere. The longer chain's derivative may be NaN."""
    differences, moved = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.r_[np.ones(n), 0][None]
    data = dict(Q=np.zeros((n + 1, n + 1)), c=moved / n**2, A=np.c_[differences, np.zeros(n)], G=moved, h=np.ones(1))
    _, gradient = solve_and_pull_back(data | dict(b=-np.ones((1, n)) / n**3), {"x": 1 + 0 * moved}, backend)
    found, exact = np.r_[gradient["b"][0], gradient["c"][0]], np.linalg.solve(differences, np.ones(n))
    if n == 300 or not np.isnan(found).all():
        np.testing.assert_allclose(found, np.pad(exact, (0, n + 1)), 1e-6, 1e-9 * exact.max())


def test_rounding_in_place_of_zeros_does_not_hide_the_units(backend):
    noisy = dynamics() + 1e-17 * np.random.default_rng(0).normal(size=dynamics().shape)
    assert np.abs(errors(np.tile([0, 0, 0, 0, 1.0], HORIZON), noisy, drawn_units(6), backend)).max() < 1e-6


def test_entries_that_are_small_in_any_units_leave_good_units_alone(backend):
    """Gaussian weights on uneven points. A fit to all of them would put the variables many decades apart."""
    points, centres = np.linspace(0, 1, 16) ** 3, np.linspace(0, 1, 24)
    A = np.c_[np.exp(-((16 * np.subtract.outer(points, centres)) ** 2)), -np.eye(16)]
    assert np.abs(errors(np.ones(40), A, drawn_units(0), backend)).max() < 1e-9


def test_shared_units_outlast_a_member_with_invalid_data(backend):
    units, rng = drawn_units(14)[0], np.random.default_rng(0)
    data = dict(Q=np.diag(np.tile([0, 0, 0, 0, 1.0], HORIZON) / units**2), A=dynamics() / units[None])
    data |= dict(c=rng.normal(size=(COUNT, len(units))) / units[None], b=np.zeros((COUNT, 4 * HORIZON)))
    expected = solve(data, backend)
    data["c"][:8, 0] = np.nan
    np.testing.assert_array_equal(solve(data, backend).x[8:], expected.x[8:])


def test_a_rounded_sum_of_equalities_proves_nothing(backend):
    """As stored it is one more equality, which the bounded inputs cannot meet."""
    A, b = dynamics().copy(), np.zeros((COUNT, 4 * HORIZON))
    b[:, :4], A[-1] = np.random.default_rng(0).uniform(-1, 1, (COUNT, 4)), A[8] + A[9]
    limit = np.tile([np.inf] * 4 + [3], HORIZON)
    data = dict(Q=np.eye(len(limit)), c=np.zeros((COUNT, len(limit))), A=A, b=b, lb=-limit, ub=limit)
    found, expected = (solve(cast(data, dtype), backend) for dtype in (np.float32, np.float64))
    assert_status(found, Status.SOLVED)
    assert_close(found.x, expected.x, 1e-4)


X, T, ONE = np.eye(3)
EPIGRAPHS = {  # Of costs that are x^2 near zero, with the rows as coefficients of (x, t, 1).
    "square": (SecondOrder(3), [ONE + T, ONE - T, 2 * X]),
    "matrix": (PSD(2), [T, 2**0.5 * X, ONE]),
    "hyperbola": (SecondOrder(3), [T, ONE, 2**0.5 * X]),
}


@pytest.mark.parametrize("name", EPIGRAPHS)
def test_cones_whose_variables_are_nearly_at_rest(backend, name):
    """One block of a regulator starts at zero or near it, and in some members another is far from it."""
    (cone, rows), A, rng = EPIGRAPHS[name], block_diag(dynamics()[:16, :20], [[1.0]]), np.random.default_rng(0)
    (p, n), rows, b = A.shape, np.array(rows), np.zeros((COUNT, len(A)))
    b[:, :4] = rng.normal(size=(COUNT, 4)) * rng.choice([0, 1e-9, 1e-7, 1e-5], (COUNT, 1))
    b[:, -1], weights = rng.choice([0, 0.1], COUNT), rng.normal(size=(COUNT, n))
    G = -np.hstack([np.kron(np.eye(n), rows[:, :1]), np.kron(np.eye(n), rows[:, 1:2])])
    data = dict(Q=np.zeros((2 * n, 2 * n)), c=np.tile(np.repeat([0.0, 1], n), (COUNT, 1)), b=b, G=G)
    data |= dict(A=np.c_[A, 0 * A], h=np.tile(rows[:, 2], n))
    cotangent = {"x": np.c_[weights, 0 * weights]}
    solution, gradient = solve_and_pull_back(data, cotangent, backend, solve_conic, cones=(cone,) * n)
    inverse = np.linalg.inv(np.block([[2 * np.eye(n), A.T], [A, np.zeros((p, p))]]))
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x[:, :n], b @ inverse[n:, :n], 1e-11)
    assert_close(gradient["b"], weights @ inverse[:n, n:], 1e-6)


@pytest.mark.parametrize("noise, decades", [(0, 6), (0, 7), (1e-9, 7), (0, 8), (1e-9, 8)])
def test_such_units_in_cones_at_rest(backend, noise, decades):
    """Each `x^2` is bounded by a variable of its own, whose cost is half the curvature."""
    (p, Q, c, rows, sides, _, expected, _), (cone, epigraph) = planted(noise, moving=0), EPIGRAPHS["square"]
    (count, m, n), rng, curvature = rows.shape, np.random.default_rng(1), np.diagonal(Q, 0, 1, 2)
    of_x, of_t = (np.kron(np.eye(n), np.array(epigraph)[:, [k]]) for k in (0, 1))
    in_cones = np.concatenate([-of_x[None] * (curvature[:, None] > 0), np.tile(-of_t, (count, 1, 1))], axis=2)
    units, scales = (10 ** rng.uniform(-decades / 2, decades / 2, (count, size)) for size in (2 * n, m))
    rows = np.hstack([scales[..., None] * np.concatenate([rows, 0 * rows], axis=2), in_cones]) / units[:, None]
    sides = np.c_[scales * sides, np.tile(np.array(epigraph)[:, 2], (count, n))]
    data = dict(Q=np.zeros((2 * n, 2 * n)), c=np.c_[c, np.where(curvature > 0, curvature / 2, 1)] / units)
    data |= dict(A=rows[:, :p], b=sides[:, :p], G=rows[:, p:], h=sides[:, p:])
    cotangent, cones = {"x": (np.arange(2 * n) < n)[None] / units}, (NonNegative(m - p), *[cone] * n)
    solution, gradient = solve_and_pull_back(data, cotangent, backend, solve_conic, cones=cones)
    solved = solution.status == Status.SOLVED
    assert solved.mean() > 0.98
    assert_close((-gradient["c"] / units)[solved, :n], expected[solved], 1e-5)
