"""Sparse structure in units far apart, where variables at zero show nothing of their own sizes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.plants import PLANTS
from jaxipm import Status
from tests.solving import assert_status, cast, solve_and_pull_back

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


def test_rounding_in_place_of_zeros_does_not_hide_the_units(backend):
    noisy = dynamics() + 1e-17 * np.random.default_rng(0).normal(size=dynamics().shape)
    assert np.abs(errors(np.tile([0, 0, 0, 0, 1.0], HORIZON), noisy, drawn_units(6), backend)).max() < 1e-6


def test_entries_that_are_small_in_any_units_leave_good_units_alone(backend):
    """Gaussian weights on uneven points. A fit to all of them would put the variables many decades apart."""
    points, centres = np.linspace(0, 1, 16) ** 3, np.linspace(0, 1, 24)
    A = np.c_[np.exp(-((16 * np.subtract.outer(points, centres)) ** 2)), -np.eye(16)]
    assert np.abs(errors(np.ones(40), A, drawn_units(0), backend)).max() < 1e-9
