"""Accuracy on the benchmark batches, against DAQP's solution and the exact gradient on its active set."""

import functools

import numpy as np
import pytest

from benchmarks import reference, workloads
from jaxipm import Status
from tests import checkers, generators
from tests.solving import assert_close, assert_status, cast, solve, solve_and_pull_back

SIZES = {"tiny": 2000, "small": 1000, "medium": 100, "large": 12}
SEED = 1


def _exactly(data):
    w, exact = workloads.cotangent(data), reference.solve(data)
    return data, w, exact.x, reference.gradient(data, exact, w)


@functools.cache
def _workload(name):
    return _exactly(workloads.batch(name, SEED, SIZES[name]))


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.slow_in_pure_jax
def test_float64_is_exact(backend, name, optimised):
    data, w, x, exact_gradient = _workload(name)
    solution, gradient = solve_and_pull_back(data, {"x": w}, backend)
    assert_status(solution, Status.SOLVED)
    assert np.abs(solution.x - x).max() <= 1e-6
    assert np.mean(reference.gradient_errors(gradient, exact_gradient) <= 1e-6) >= 0.999
    checkers.assert_optimal(data, solution)


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.slow_in_pure_jax
def test_float32_is_accurate(backend, name, optimised):
    data, w, x, exact_gradient = _workload(name)
    solution, gradient = solve_and_pull_back(cast(data, np.float32), {"x": w}, backend)
    errors = reference.gradient_errors(gradient, exact_gradient)
    assert solution.x.dtype == gradient["Q"].dtype == np.float32
    assert_status(solution, Status.SOLVED)
    assert np.abs(solution.x - x).max() <= 2e-3
    assert np.isfinite(errors).all()
    assert np.mean(errors <= 1e-2) >= 0.99


@pytest.mark.parametrize("kind", ["shared", "bounds", "infeasible"])
def test_training_shapes(fast_backend, kind):
    data, w, x, exact_gradient = _exactly(workloads.training_batch(kind, "small", SEED, SIZES["small"]))
    solution, gradient = solve_and_pull_back(data, {"x": w}, fast_backend)
    feasible = np.isfinite(x).all(axis=1)
    assert feasible.mean() == (0.99 if kind == "infeasible" else 1.0)
    assert_status(solution, np.where(feasible, Status.SOLVED, Status.PRIMAL_INFEASIBLE))
    assert_close(solution.x[feasible], x[feasible], 1e-6)
    assert np.mean(reference.gradient_errors(gradient, exact_gradient) <= 1e-6) >= 0.999
    if kind == "shared":  # The chain rule sums over the members.
        assert_close(gradient, exact_gradient, 1e-6)


@pytest.mark.slow_in_pure_jax
def test_two_thousand_variables(backend, optimised):
    known = generators.planted(count=1, n=2000, m=50, p=10)
    solution = solve(generators.member(known.data, 0), backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x[0], 1e-6)
