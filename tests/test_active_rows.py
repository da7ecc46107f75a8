"""The solution and its derivative where the active rows are many, nearly parallel, or dependent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxipm import SecondOrder, Status, solve_conic, solve_qp
from jaxipm._native import kernel as native
from tests.solving import assert_close, assert_status, cast, solve_and_pull_back

pytestmark = pytest.mark.also_sparse

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def _times(matrix, vector):
    return np.einsum("bij,bj->bi", matrix, vector)


def _nearest_line(values):
    t = np.linspace(-1, 1, len(values))
    return np.polyval(np.polyfit(t, np.float64(values), 1), t)


def _concave_fit_with_gradient(n, dtype, backend, offset=0.0):
    """The data are convex, so every row is active, and the fit is a line."""
    t = np.linspace(-1, 1, n)
    series, probe = (offset + 2 * t**2 + t).astype(dtype), np.cos(3 * t + 1).astype(dtype)
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), dtype=dtype)

    def fit(series):
        solution = solve_qp(sp.eye_array(n, dtype=dtype), -series, G=bends, h=np.zeros(n - 2, dtype), backend=backend)
        return solution.x @ probe, solution

    gradient, solution = jax.jit(jax.grad(fit, has_aux=True))(series)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x - offset, _nearest_line(series) - offset, 1e-4)
    return gradient, _nearest_line(probe)


@both_precisions
@pytest.mark.parametrize("n", [300, 2000, 6000])
def test_a_long_chain_of_active_rows(kernel, n, dtype):
    assert_close(*_concave_fit_with_gradient(n, dtype, "native", offset=100), 1e-4)


@pytest.mark.slow
def test_a_chain_of_active_rows_in_pure_jax():
    assert_close(*_concave_fit_with_gradient(500, np.float32, "xla", offset=100), 1e-4)


def test_a_derivative_that_cannot_meet_its_residual_is_nan(kernel):
    assert np.isnan(_concave_fit_with_gradient(30_000, np.float64, "native")[0]).all()


@pytest.mark.parametrize(
    "dtype, angle", [(np.float32, 1e-3), (np.float32, 1e-4), (np.float64, 1e-5), (np.float64, 1e-6)]
)
@pytest.mark.slow_in_pure_jax
def test_a_projection_onto_nearly_parallel_rows(backend, dtype, angle):
    rng, (count, n, m, active) = np.random.default_rng(0), (100, 8, 12, 4)
    G, (x, weights) = rng.normal(size=(count, m, n)), rng.normal(size=(2, count, n))
    G[:, 1] = G[:, 0] + angle * G[:, 1]
    s, z = rng.uniform(0.5, 2, (2, count, m)) * np.array([np.arange(m) >= active, np.arange(m) < active])[:, None]
    data = cast(dict(Q=np.eye(n), c=-x - _times(G.mT, z), G=G, h=_times(G, x) + s), dtype)

    # Storing the data may move the edge between the two rows so far that one of them is no longer active.
    rows, sides, v = np.float64(data["G"][:, :active]), np.float64(data["h"][:, :active]), -np.float64(data["c"])
    inverse = np.linalg.pinv(rows)
    step = _times(inverse, _times(rows, v) - sides)
    held = _times(inverse.mT, step).min(axis=1) > 0.01
    assert held.mean() > 0.05

    solution, gradient = solve_and_pull_back(data, {"x": weights}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x[held], (v - step)[held], 1e-5)
    assert_close(gradient["c"][held], (_times(inverse @ rows, weights) - weights)[held], 1e-4)


@pytest.mark.parametrize("bits", [10, 16, 20])
def test_a_narrow_vertex_stays_where_it_is(fast_backend, bits):
    G = jnp.array([[2, 1], [2, 1 + 2.0**-bits]])

    def nearest(v):
        return solve_qp(jnp.eye(2), -v, G=G, h=G @ jnp.ones(2), backend=fast_backend).x

    assert_close(jax.jacobian(nearest)(1 + G.sum(axis=0)), np.zeros((2, 2)), 1e-4)


def _check_sliding_box(backend, along, across, spins, count):
    """Its velocity is unique and smooth, and how its spin answers depends on which contacts bear the weight."""
    rng, friction, mass = np.random.default_rng(0), 0.5, np.diag([1, 1, 1, 0.02, 0.03, 0.04])
    contacts = [[a, b, -0.1] for a in np.linspace(-0.2, 0.2, along) for b in np.linspace(-0.15, 0.15, across)]
    velocities = [np.c_[np.eye(3), -np.cross(np.eye(3), contact)] for contact in contacts]
    G = -np.vstack([[at[2], friction * at[0], friction * at[1]] for at in velocities])
    heading, speed = rng.uniform(0, 2 * np.pi, count), rng.uniform(0.2, 0.5, count)
    free = np.c_[speed * np.cos(heading), speed * np.sin(heading), np.full(count, -0.1), np.zeros((count, 3))]
    free[:, 5], spin = np.resize(spins, count), np.tile(np.eye(6)[5], (count, 1))

    def solve(free):
        data, cones = dict(Q=mass, c=-free @ mass, G=G, h=np.zeros(len(G))), (SecondOrder(3),) * len(contacts)
        solution, gradient = solve_and_pull_back(data, {"x": spin}, backend, solve_conic, cones=cones)
        assert_status(solution, Status.SOLVED)
        return solution.x[:, 5], -(gradient["c"] @ mass)[:, 5]

    step = 1e-3
    assert_close(solve(free)[1], (solve(free + step * spin)[0] - solve(free - step * spin)[0]) / (2 * step), 3e-3)


@pytest.mark.slow_in_pure_jax
def test_a_sliding_box_whose_contact_forces_are_not_unique(backend):
    _check_sliding_box(backend, 2, 2, [0, 1e-7, 1e-5, 1e-3], 400)


@pytest.mark.parametrize(("along", "across"), [(3, 2), (3, 3), (5, 4)])
def test_a_sliding_box_on_many_contacts(kernel, along, across):
    _check_sliding_box("native", along, across, [0, 1e-7, 1e-5], 900)


def test_duals_that_could_not_be_chosen_give_nan_and_spare_the_other_members(kernel, monkeypatch):
    def doubting(problem, *rest):
        return solve_problem(problem, *rest)._replace(ambiguous=problem.c[0] < -3.5)

    solve_problem = native.solve_problem
    monkeypatch.setattr(native, "solve_problem", doubting)
    G, v = np.vstack([np.zeros(2), -np.eye(2)]), np.array([[3.0, 4.0], [4.0, 3.0], [4.0, 3.0]])

    def loss(v):  # The last member is left out. No other test has this `max_iter`, so the solve is traced afresh.
        return solve_conic(np.eye(2), -v, G=G, h=[1.0, 0, 0], cones=[SecondOrder(3)], max_iter=77).x[:2, 0].sum()

    np.testing.assert_allclose(jax.grad(loss)(v), [[0.128, -0.096], [np.nan, np.nan], [0, 0]], atol=1e-12)
