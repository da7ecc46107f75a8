"""Derivatives where training would otherwise go wrong without a word: divergence, ties and rows with no interior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.plants import PLANTS
from jaxipm import NonNegative, SecondOrder, Status, solve_conic, solve_convex, solve_lp, solve_qp
from tests import generators
from tests.generators import COUNT, M, N
from tests.solving import assert_close, assert_status, cast, solve_and_pull_back

each_type = pytest.mark.parametrize("dtype", [np.float64, np.float32])
pytestmark = pytest.mark.also_sparse

WEIGHTS = np.tile(np.cos(np.arange(N)), (COUNT, 1))


@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("output", ["x", "z", "objective"])
def test_a_cotangent_that_is_not_finite_spoils_its_own_member_alone(backend, output, poison):
    data = generators.planted().data
    clean = {"x": WEIGHTS, "z": np.ones((COUNT, M)), "objective": np.ones(COUNT)}
    dirty = clean | {output: clean[output].copy()}
    dirty[output].reshape(COUNT, -1)[3, 0] = poison
    expected, found = (solve_and_pull_back(data, cotangent, backend)[1] for cotangent in (clean, dirty))
    assert not np.isfinite(found["c"][3]).any()
    others = np.arange(COUNT) != 3
    assert_close(generators.member(found, others), generators.member(expected, others), 1e-12)


def test_so_does_a_tangent_and_the_optimiser_sees_it(fast_backend):
    def project(c):
        return solve_qp(np.eye(2), c, lb=0, backend=fast_backend).x

    c = -jnp.ones((2, 2), jnp.float32)
    change = jax.jvp(project, (c,), (jnp.array([[np.inf, 0], [1, 2]], jnp.float32),))[1]
    assert not np.isfinite(change[0]).any()
    assert_close(change[1], [-1, -2], 1e-6)
    optimiser = optax.apply_if_finite(optax.sgd(1.0), 5)
    gradient = jax.grad(lambda c: jnp.sqrt(project(c) - 2).sum())(c)
    assert optimiser.update(gradient, optimiser.init(c))[1].notfinite_count == 1


def tied_problems(rank):
    """Problems whose solutions form a face: two equalities and one row are active, and Q has the given rank."""
    rng = np.random.default_rng(rank)
    data = generators.planted().data
    # Small integers, so that the ties are exact in float32 too. The columns' sizes differ, so that they get scaled.
    columns = np.array([1, 1, 1, 1, 1 / 16, 1 / 32])[None, None]
    root, A, G = (rng.integers(-9, 10, (COUNT, rows, N)) * columns for rows in (rank, 2, M))
    x, active = rng.integers(-2, 3, (COUNT, N, 1)), np.concatenate([A, G[:, :1]], axis=1)
    data |= dict(Q=root.mT @ root, A=A, b=(A @ x)[..., 0], G=G, h=(G @ x)[..., 0] + 5.0 * (np.arange(M) > 0)[None])
    data |= dict(c=-(data["Q"] @ x)[..., 0] - active.sum(axis=1), lb=x[..., 0] - 3.0, ub=x[..., 0] + 3.0)
    kkt = np.block([[data["Q"], active.mT], [active, np.zeros((COUNT, 3, 3))]])
    return data, -(np.linalg.pinv(kkt, rtol=1e-11) @ np.pad(WEIGHTS, ((0, 0), (0, 3)))[..., None])[..., 0]


@each_type
@pytest.mark.parametrize("rank", [0, 1, 2])
@pytest.mark.slow_in_pure_jax
def test_the_derivative_at_a_tie_is_that_of_the_pseudo_inverse(backend, rank, dtype):
    data, expected = tied_problems(rank)
    solution, gradient = solve_and_pull_back(cast(data, dtype), {"x": WEIGHTS}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(gradient["c"], expected[:, :N], 1e-4)
    assert_close(np.hstack([gradient["b"], gradient["h"][:, :1]]), -expected[:, N:], 1e-4)


@each_type
@pytest.mark.slow_in_pure_jax
def test_costs_that_are_all_zero_get_no_gradient(backend, dtype):
    data = generators.planted().data
    solution, gradient = solve_and_pull_back(
        cast(data | {k: 0 * data[k] for k in "Qc"}, dtype), {"x": WEIGHTS}, backend
    )
    assert_status(solution, Status.SOLVED)
    assert_close(gradient["c"], np.zeros((COUNT, N)), 1e-6)


@each_type
@pytest.mark.slow_in_pure_jax
def test_a_weak_curvature_is_no_tie(backend, dtype):
    data, weights = generators.planted().data, np.array([1e8, 1, 1, 1e-2, 1, 0])
    data["Q"][:], data["A"][:], data["b"][:], data["h"][:] = np.diag(weights), 0, 0, np.inf
    data["c"][:, -1], data["lb"][:], data["ub"][:] = 0, -1e3, 1e3
    gradient = solve_and_pull_back(cast(data, dtype), {"x": WEIGHTS}, backend)[1]
    assert_close(gradient["c"], -WEIGHTS * np.array([[1e-8, 1, 1, 1e2, 1, 0]]), 1e-5)


def test_forward_and_reverse_mode_agree_at_a_tie(fast_backend):
    def x(c, b):
        return solve_lp(c, [1, 1, 1], b, lb=0, backend=fast_backend).x

    for mode in (jax.jacfwd, jax.jacrev):
        in_c, in_b = mode(x, argnums=(0, 1))(jnp.array([1, 1, 2.0]), 1.0)
        assert_close(in_c, np.zeros((3, 3)), 1e-6)
        assert_close(in_b, [0.5, 0.5, 0], 1e-6)


def without_an_interior(kind):
    """A batch in which some inequalities cannot hold strictly, and the same with equalities in their place."""
    known = generators.planted_lp(p=3)
    data, x = known.data, known.x
    data["A"][:, 1:], data["b"][:, 1:] = 0, 0
    data["h"] += 0.2
    data["lb"], data["ub"] = x - 1, x + 1
    plain = {name: value.copy() for name, value in data.items()}
    if kind == "fixed variable":
        data["lb"][:, 0] = data["ub"][:, 0] = plain["b"][:, 1] = x[:, 0]
        plain["A"][:, 1, 0], plain["lb"][:, 0], plain["ub"][:, 0] = 1, -np.inf, np.inf
    elif kind == "opposite rows":
        data["h"][:, 0] = np.sum(data["G"][:, 0] * x, axis=1)
        data["G"][:, 1], data["h"][:, 1] = -0.3 * data["G"][:, 0], -0.3 * data["h"][:, 0]
        plain["A"][:, 1], plain["b"][:, 1], plain["h"][:, :2] = data["G"][:, 0], data["h"][:, 0], np.inf
    else:  # Two lower bounds that use up an equality, as a clue does in a puzzle.
        data["lb"][:, :2], data["A"][:, 1, :2], data["b"][:, 1] = x[:, :2], 1, x[:, :2].sum(axis=1)
        plain["A"][:, 1:, :2], plain["b"][:, 1:], plain["lb"][:, :2] = np.eye(2), x[:, :2], -np.inf
    return data, plain


@each_type
@pytest.mark.slow_in_pure_jax
@pytest.mark.parametrize("kind", ["fixed variable", "opposite rows", "implied"])
@pytest.mark.parametrize("option", ["smoothing", "grad_smoothing"])
def test_rows_without_an_interior_are_smoothed_as_equalities(backend, fast_backend, option, kind, dtype):
    data, plain = without_an_interior(kind)
    amount = {option: np.logspace(-4, 0, COUNT)}
    expected, expected_gradient = solve_and_pull_back(plain | amount, {"x": WEIGHTS}, fast_backend)
    solution, gradient = solve_and_pull_back(cast(data | amount, dtype), {"x": WEIGHTS}, backend)
    assert_status(solution, Status.SOLVED)
    tol = 1e-6 if dtype == np.float64 else 1e-3
    assert np.abs(expected_gradient["c"]).max() > 0.1
    assert_close(solution.x, expected.x, tol)
    for name in ("c", option):
        assert_close({name: gradient[name]}, {name: expected_gradient[name]}, 10 * tol)
    # The pinned rows' duals are not unique, but they stay moderate and balance the rest.
    reaction = np.einsum("bij,bi->bj", data["A"], solution.y) + np.einsum("bij,bi->bj", data["G"], solution.z)
    assert_close(reaction + solution.z_ub - solution.z_lb, -data["c"], tol)


def test_a_narrow_box_is_still_smoothed_as_a_box(fast_backend):
    solution = solve_lp([1, 1], lb=[0, 0], ub=[1e-6, 1], smoothing=0.1, backend=fast_backend, throw=True)
    np.testing.assert_allclose(solution.x * solution.z_lb, 0.1, rtol=1e-6)
    np.testing.assert_allclose(solution.x[0], 5e-7, rtol=1e-4)


def _share(cost):
    """The first share when two items divide a budget of one, smoothed by 0.1 with only lower bounds."""
    gap = cost[1] - cost[0]
    return 0.5 + (jnp.sqrt(gap**2 + 0.04) - 0.2) / (2 * gap)


def _by_a_cone(cost):
    G, cones = np.vstack([-np.eye(3)[:2], np.zeros(3), np.eye(3)[2]]), [NonNegative(2), SecondOrder(2)]
    return solve_conic(None, cost, [1, 1, 1], 1, G.tolist(), [0] * 4, cones=cones, smoothing=0.1, throw=True).x[0]


def _by_functions(cost):
    solve = functools.partial(solve_convex, A=[1, 1, 1], b=1, smoothing=0.1, throw=True)
    return solve(lambda x, _: cost @ x, jnp.ones_like(cost), inequalities=lambda x, _: jnp.append(-x, x[2])).x[0]


@pytest.mark.slow
@each_type
@pytest.mark.parametrize("masked", [_by_a_cone, _by_functions])
def test_an_item_masked_out_of_other_programs(masked, dtype):
    cost = jnp.array([1, 1.5, 0.5], dtype)
    found = jax.jit(jax.value_and_grad(masked))(cost)
    for value, expected in zip(found, jax.value_and_grad(_share)(cost), strict=True):
        assert_close(value, expected, 1e-3)


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_loss_may_read_the_dual_of_an_empty_equality(backend):
    data = generators.planted().data
    cotangent = {"x": np.ones_like(data["c"]), "y": np.ones_like(data["b"])}
    expected = solve_and_pull_back(data, cotangent, backend)[1]["c"]
    padded = data | {"A": np.pad(data["A"], ((0, 0), (0, 1), (0, 0))), "b": np.pad(data["b"], ((0, 0), (0, 1)))}
    found = solve_and_pull_back(padded, cotangent | {"y": np.ones_like(padded["b"])}, backend)[1]["c"]
    assert_close(found, expected, 1e-6)


@pytest.mark.slow_in_pure_jax
def test_a_regulators_gain_at_the_origin_in_any_units(backend):
    """A solution of zero shows nothing of its variables' sizes."""
    plant, horizon, rng = PLANTS["cart_pole"], 20, np.random.default_rng(0)
    F, B = jax.jacobian(lambda x, u: plant.step(x, u, plant.physical, jnp), (0, 1))(np.zeros(4), np.zeros(1))
    A = np.kron(np.eye(horizon), np.c_[np.eye(4), -B]) - np.kron(np.eye(horizon, k=-1), np.c_[F, 0 * B])
    Q, weights = np.diag(np.tile(plant.weights, horizon)), np.eye(5 * horizon)[4]
    kkt = np.block([[Q, A.T], [A, np.zeros((len(A), len(A)))]])
    gain = np.linalg.solve(kkt, np.r_[weights, np.zeros(len(A))])[len(Q) :]

    units = np.tile(10 ** rng.uniform(-6, 6, (16, 1, 5)), horizon)
    rows = units.reshape(16, horizon, 5)[..., :4].reshape(16, -1)
    data = dict(Q=Q / (units * units.mT), c=0 * units[:, 0], A=rows[..., None] * A / units, b=0 * rows)
    solution, gradient = solve_and_pull_back(data, {"x": weights / units[:, 0]}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(gradient["b"] * rows, np.tile(gain, (16, 1)), 1e-6)
