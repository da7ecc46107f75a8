"""Rounding the data to float32 is forgiven: the answer is that of the problem that was meant."""

import numpy as np
import pytest

from jaxipm import SecondOrder, Status, solve_conic, solve_qp
from tests import generators
from tests.generators import M, N, P
from tests.solving import assert_close, assert_status, cast, solve, solve_and_pull_back

pytestmark = pytest.mark.also_sparse

COUNT = 256


def _times(matrix, vector):
    return np.einsum("bij,bj->bi", matrix, vector)


def _roomy(rng):
    """A strongly convex problem whose constraints are all absent, with the shapes that every family here shares."""
    data = generators.planted(int(rng.integers(1000)), COUNT, p=P + 1).data
    data["A"][:], data["b"][:], data["h"][:], data["lb"][:], data["ub"][:] = 0, 0, np.inf, -np.inf, np.inf
    return data


def dependent_equalities(rng):
    data = generators.planted(1, COUNT).data
    weights = rng.normal(size=(COUNT, 1, P))
    data["A"], data["b"] = (
        np.hstack([data["A"], weights @ data["A"]]),
        np.hstack([data["b"], _times(weights, data["b"])]),
    )
    return data


def opposite_inequalities(rng):
    """An equality, written as two rows in different units."""
    data, factor = _roomy(rng), rng.uniform(0.1, 10, COUNT)
    data["h"][:, 0] = rng.normal(size=COUNT)
    data["G"][:, 1], data["h"][:, 1] = -factor[:, None] * data["G"][:, 0], -factor * data["h"][:, 0]
    return data


def one_point(rng):
    """Upper bounds that only just add up to the budget."""
    data = _roomy(rng)
    data["ub"], data["A"][:, 0] = rng.uniform(0.1, 1, (COUNT, N)), rng.uniform(0.5, 2, (COUNT, N))
    data["b"] = _times(data["A"], data["ub"])
    return data


def corner_of_many_rows(rng):
    """Rows through one point that surround it."""
    data = _roomy(rng)
    around = np.vstack([np.eye(N), -np.ones((M - N, N))]) * rng.uniform(0.5, 2, (COUNT, M, N))
    data["G"] = around @ np.linalg.qr(rng.normal(size=(COUNT, N, N)))[0]
    data["h"] = _times(data["G"], rng.normal(size=(COUNT, N)))
    return data


def singular_objective(rng):
    """Least squares with fewer rows than variables, and a cost that makes its solution in a box unique."""
    data, root = _roomy(rng), rng.normal(size=(COUNT, N, 2))
    data["Q"], data["lb"][:], data["ub"][:] = root @ root.swapaxes(1, 2), -1, 1
    return data


MEANT = [dependent_equalities, opposite_inequalities, one_point, corner_of_many_rows, singular_objective]


def _relative_error(found, expected):
    return np.abs(found - expected).max(axis=1) / (1 + np.abs(expected).max(axis=1))


@pytest.mark.parametrize("family", MEANT)
@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.slow_in_pure_jax
def test_x_and_its_gradient_are_those_of_the_exact_data(backend, fast_backend, family, unit):
    data, cotangent = family(np.random.default_rng(0)), {"x": np.tile(np.cos(np.arange(N)), (COUNT, 1))}
    expected, gradient = solve_and_pull_back(data, cotangent, fast_backend)
    rescaled = {name: value * (1 if name in ("Q", "A", "G") else unit) for name, value in data.items()}
    solution, found = solve_and_pull_back(cast(rescaled, np.float32), cotangent, backend)
    assert_status(expected, Status.SOLVED)
    assert_status(solution, Status.SOLVED)
    assert _relative_error(solution.x / unit, expected.x).max() < 1e-4
    assert _relative_error(found["c"], gradient["c"]).max() < 1e-3
    # The gradient in dependent right sides is not unique, but it must not blow up.
    assert max(np.abs(found[name]).max() for name in ("b", "h", "lb", "ub")) < 1e3


def _status(data, backend):
    return solve_and_pull_back(cast(data, np.float32), {}, backend)[0]


@pytest.mark.parametrize("miss", [1e-4, 1])
@pytest.mark.slow_in_pure_jax
def test_a_real_disagreement_is_still_infeasible(backend, miss):
    rng = np.random.default_rng(0)
    data = dependent_equalities(rng)
    data["lb"][:], data["ub"][:], data["h"][:] = -np.inf, np.inf, np.inf
    data["b"][:, -1] += miss * (1 + np.abs(data["A"][:, -1]).sum(axis=1))
    assert_status(_status(data, backend), Status.PRIMAL_INFEASIBLE)
    data = one_point(rng)
    data["b"] *= 1 + miss
    assert_status(_status(data, backend), Status.PRIMAL_INFEASIBLE)


@pytest.mark.slow_in_pure_jax
def test_a_ray_is_not_closed_by_the_rounding_of_a_singular_Q(backend):
    assert_status(_status(generators.unbounded(0, COUNT, p=P + 1), backend), Status.DUAL_INFEASIBLE)


@pytest.mark.slow_in_pure_jax
def test_a_weak_curvature_is_neither_a_ray_nor_forgiven(backend):
    data = _roomy(np.random.default_rng(0))
    weights = np.array([1e8, 1, 1, 1, 1, 1e-2])
    solution = _status(data | {"Q": np.tile(np.diag(weights), (COUNT, 1, 1))}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, -data["c"] / weights[None], 1e-6)
    weights[-1] = -1
    assert_status(_status(data | {"Q": np.tile(np.diag(weights), (COUNT, 1, 1))}, backend), Status.NONCONVEX)


def test_a_large_covariance_of_few_samples_is_convex(kernel):
    samples = np.random.default_rng(0).normal(size=(4, 30, 300)).astype(np.float32)
    data = dict(Q=samples.swapaxes(1, 2) @ samples / 30, c=samples[:, 0], A=np.ones((1, 300)), b=[1], lb=0, ub=0.1)
    assert_status(solve(cast(data, np.float32), "native"), Status.SOLVED)


def test_float64_data_are_forgiven_nothing(fast_backend, quiet):
    data = dict(Q=np.eye(2), c=np.zeros(2), A=np.ones((1, 2)), b=np.array([2 + 2.0**-21]), ub=np.ones(2))
    assert solve_qp(**cast(data, np.float32), backend=fast_backend).solved
    assert solve_qp(**data, backend=fast_backend).status == Status.PRIMAL_INFEASIBLE


@pytest.mark.slow
def test_curved_cones_that_only_just_meet():
    """Two tangent balls, whose data round to a gap as often as to an overlap."""
    rng = np.random.default_rng(0)
    touching, axis, c = rng.normal(size=(3, 32, 3))
    axis, radii = axis / np.linalg.norm(axis, axis=1, keepdims=True), rng.uniform(0.5, 2, (2, 32, 1))
    h = np.hstack([radii[0], touching - radii[0] * axis, radii[1], touching + radii[1] * axis])
    data = cast(dict(Q=np.eye(3), c=c, G=np.tile(np.eye(4, 3, -1), (2, 1)), h=h), np.float32)
    solution = solve_conic(**data, cones=[SecondOrder(4)] * 2)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, touching, 5e-3)  # A gap of 1e-6 between tangent balls is a lens of radius 1e-3.
