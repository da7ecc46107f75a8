"""Smoothing and warm starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from jaxipm import Status, solve_qp
from tests import checkers, generators
from tests.generators import COUNT, N
from tests.solving import (
    assert_close,
    assert_status,
    cast,
    check_gradient,
    outputs,
    random_like,
    solve,
    solve_and_pull_back,
)

KNOWN = generators.planted()
DATA = KNOWN.data
K = 1e-2


@pytest.mark.parametrize("units", [1.0, 100.0])
@pytest.mark.parametrize("family", [generators.planted, generators.planted_lp])
@pytest.mark.slow_in_pure_jax
def test_smoothing_returns_the_central_path_point_in_the_users_units(backend, family, units):
    data = family().data
    data |= {name: units * data[name] for name in ("Q", "c", "G", "h")}
    solution = solve_and_pull_back(data, {}, backend, smoothing=K)[0]
    assert_status(solution, Status.SOLVED)
    errors = checkers.kkt_errors(data, solution)
    assert max(error.max() for name, error in errors.items() if name != "complementarity") <= 1e-7
    slacks = np.hstack([solution.s, solution.x - data["lb"], data["ub"] - solution.x])
    duals = np.hstack([solution.z, solution.z_lb, solution.z_ub])
    present = np.isfinite(slacks)
    np.testing.assert_allclose(slacks[present] * duals[present], K, rtol=1e-5)


@pytest.mark.parametrize("family", [generators.planted, generators.planted_lp])
@pytest.mark.slow_in_pure_jax
def test_smoothing_has_its_true_derivative(backend, family):
    check_gradient(family().data, backend, smoothing=K)


@pytest.mark.parametrize("family", [generators.planted, generators.planted_lp])
@pytest.mark.slow_in_pure_jax
def test_grad_smoothing_has_the_exact_value_and_the_smoothed_derivative(backend, family):
    known = family()
    cotangent = random_like({"x": known.x, "z": known.z})
    solution, gradient = solve_and_pull_back(known.data, cotangent, backend, grad_smoothing=K)
    assert_close(solution.x, known.x, 1e-8)
    assert_close(gradient, solve_and_pull_back(known.data, cotangent, backend, smoothing=K)[1], 1e-5)


@pytest.mark.slow_in_pure_jax
def test_grad_smoothing_makes_an_lp_trainable(backend):
    data, cotangent = generators.planted_lp().data, random_like({"x": KNOWN.x})
    assert np.abs(solve_and_pull_back(data, cotangent, backend)[1]["c"]).max() < 1e-6
    assert np.abs(solve_and_pull_back(data, cotangent, backend, grad_smoothing=K)[1]["c"]).max(axis=1).min() > 1e-4


@pytest.mark.parametrize("option", ["smoothing", "grad_smoothing"])
@pytest.mark.slow_in_pure_jax
def test_smoothing_keeps_infeasible_members_apart(backend, option):
    bad = np.arange(COUNT) % 4 == 0
    data = {name: value.copy() for name, value in DATA.items()}
    for name, value in generators.infeasible().items():
        data[name][bad] = value[bad]
    solution, gradient = solve_and_pull_back(data, random_like({"x": KNOWN.x}), backend, **{option: K})
    assert_status(solution, np.where(bad, Status.PRIMAL_INFEASIBLE, Status.SOLVED))
    assert all(np.isfinite(value).all() and not value[bad].any() for value in gradient.values())


def _polytope_projections():
    """Points far outside random polytopes, so that nearly as many rows are active as there are variables."""
    rng = np.random.default_rng(0)
    G = rng.normal(size=(64, 48, 12))
    G /= np.linalg.norm(G, axis=2, keepdims=True)
    return dict(Q=np.eye(12), c=10 * rng.normal(size=(64, 12)), G=G, h=rng.uniform(0.5, 1.0, (64, 48)))


@pytest.mark.parametrize("k", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("option", ["smoothing", "grad_smoothing"])
@pytest.mark.slow_in_pure_jax
def test_float32_smoothing_stays_finite_with_many_active_rows(backend, option, k):
    data = cast(_polytope_projections() | {option: k}, np.float32)  # k is traced, so one compilation serves.
    solution, gradient = solve_and_pull_back(data, random_like({"x": data["c"]}), backend)
    assert_status(solution, Status.SOLVED)
    assert np.median((solution.z > solution.s).sum(axis=1)) >= 10
    assert all(np.isfinite(value).all() for value in (*outputs(solution).values(), *gradient.values()))
    # A projection does not stretch, smoothed or not.
    lengths = np.linalg.norm([gradient["c"], random_like({"x": data["c"]})["x"]], axis=2)
    assert (lengths[0] <= lengths[1]).all()


@functools.cache
def _from_start(backend):
    return jax.jit(lambda data, start: solve_qp(**data, warm_start=start, backend=backend))


@pytest.mark.slow_in_pure_jax
def test_a_warm_start_saves_iterations(backend):
    data = workloads.batch("small", size=200)
    changed = data | {"c": data["c"] * (1 + 0.01 * random_like(data)["c"])}
    cold, warm = solve(changed, backend), _from_start(backend)(changed, solve(data, backend))
    assert_status(warm, Status.SOLVED)
    assert_close(warm.x, cold.x, 1e-8)
    assert warm.iterations.sum() <= 0.6 * cold.iterations.sum()


def _spoilt(solution, change):
    return jax.tree.map(lambda a: change(a) if jnp.issubdtype(a.dtype, jnp.floating) else a, solution)


BAD_STARTS = {
    "another problem's": lambda backend: solve(generators.planted_lp(1).data, backend),
    "infeasible": lambda backend: solve(generators.infeasible(), backend),
    "unbounded": lambda backend: solve(generators.unbounded(), backend),
    "invalid": lambda backend: solve(DATA | {"c": DATA["c"] * np.nan}, backend),
    "huge": lambda backend: _spoilt(solve(DATA, backend), lambda array: 1e12 * array),
    "negated": lambda backend: _spoilt(solve(DATA, backend), np.negative),
    "zero": lambda backend: _spoilt(solve(DATA, backend), np.zeros_like),
    "NaN": lambda backend: _spoilt(solve(DATA, backend), lambda array: np.nan * array),
}


@pytest.mark.parametrize("start", BAD_STARTS)
@pytest.mark.slow_in_pure_jax
def test_a_bad_start_does_not_change_the_answer(backend, start):
    solution = _from_start(backend)(DATA, BAD_STARTS[start](backend))
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, KNOWN.x, 1e-8)


@pytest.mark.slow_in_pure_jax
def test_a_warm_start_does_not_hide_infeasibility(backend):
    solution = jax.device_get(_from_start(backend)(generators.infeasible(), solve(DATA, backend)))
    assert_status(solution, Status.PRIMAL_INFEASIBLE)
    checkers.assert_farkas(generators.infeasible(), solution)


@pytest.mark.slow_in_pure_jax
def test_warm_starts_chain_under_scan_and_carry_no_gradient(backend):
    costs = DATA["c"][None] + 0.05 * np.random.default_rng(0).normal(size=(3, COUNT, N))

    def last(costs):
        def step(previous, c):
            return solve_qp(**DATA | {"c": c}, warm_start=previous, backend=backend), None

        x = jax.lax.scan(step, start, costs)[0].x
        return x.sum(), x

    start = solve(DATA, backend)
    gradient, x = jax.jit(jax.grad(last, has_aux=True))(costs)
    cold, cold_gradient = solve_and_pull_back(DATA | {"c": costs[-1]}, {"x": np.ones((COUNT, N))}, backend)
    assert_close(x, cold.x, 1e-8)
    assert_close(gradient[-1], cold_gradient["c"], 1e-7)
    assert not gradient[:-1].any()
