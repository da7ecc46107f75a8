"""Smoothing, warm starts and elastic constraints."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from jaxipm import Status, solve_elastic_qp, solve_qp
from tests import checkers, generators
from tests.generators import COUNT, M, N
from tests.solving import (
    assert_close,
    assert_status,
    cast,
    central_difference,
    dot,
    outputs,
    random_like,
    solve,
    solve_and_pull_back,
)

KNOWN = generators.planted()
DATA = KNOWN.data
K = 1e-2


def _check_gradient(data, backend, function=solve_qp, **options):
    """Compare reverse mode with finite differences, for all outputs in all data."""

    def values(data):
        return outputs(solve_and_pull_back(data, {}, backend, function, **options)[0])

    direction = random_like({name: value for name, value in data.items() if value.any()})  # Keep an LP's Q at zero.
    slopes = central_difference(values, data, direction, step=1e-5)
    cotangent = random_like(slopes, seed=1)
    gradient = solve_and_pull_back(data, cotangent, backend, function, **options)[1]
    assert_close(dot(direction, gradient), dot(cotangent, slopes), 1e-4)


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
    _check_gradient(family().data, backend, smoothing=K)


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


def _elastic(data, penalty, backend):
    data = data | {"penalty": np.broadcast_to(penalty, (COUNT, M))}
    return solve_and_pull_back(data, {}, backend, solve_elastic_qp)[0]


PENALTY = np.random.default_rng(0).uniform(0.5, 3.0, (COUNT, M))


@pytest.mark.slow_in_pure_jax
def test_elastic_rows_give_an_answer_when_they_conflict(backend):
    data = generators.infeasible()
    solution = _elastic(data, PENALTY, backend)
    assert_status(solution, Status.SOLVED)
    violation = (np.einsum("bij,bj->bi", data["G"], solution.x) - data["h"]).clip(0)
    assert (violation.max(axis=1) > 1e-3).all()
    # Optimal means: optimal with each row moved out to x, no dual above its penalty, and a violated row's at it.
    errors = checkers.kkt_errors(data | {"h": data["h"] + violation}, solution)
    assert max(error.max() for name, error in errors.items() if name not in ("slacks", "objective")) <= 1e-7
    assert (solution.z <= PENALTY + 1e-7).all()
    assert_close(solution.z * violation, PENALTY * violation, 1e-7)
    cost = np.einsum("bi,bij,bj->b", solution.x, data["Q"], solution.x) / 2 + np.sum(data["c"] * solution.x, axis=1)
    assert_close(solution.objective, cost + np.sum(PENALTY * violation, axis=1), 1e-7)


@pytest.mark.parametrize("penalty", [10.0, 1e6, np.inf])
@pytest.mark.slow_in_pure_jax
def test_a_penalty_above_the_duals_is_exact(backend, penalty):
    solution = _elastic(DATA, penalty, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(outputs(solution), dict(x=KNOWN.x, y=KNOWN.y, z=KNOWN.z, z_lb=KNOWN.z_lb, z_ub=KNOWN.z_ub), 1e-6)


@pytest.mark.slow_in_pure_jax
def test_an_infinite_penalty_is_hard(backend):
    data = generators.infeasible()
    assert_status(_elastic(data, np.inf, backend), Status.PRIMAL_INFEASIBLE)
    solution = _elastic(data, np.where(np.arange(M) < M - 1, np.inf, 0.5), backend)
    assert_status(solution, Status.SOLVED)
    assert (np.einsum("bij,bj->bi", data["G"], solution.x) - data["h"])[:, :-1].max() <= 1e-8


@pytest.mark.slow_in_pure_jax
def test_elastic_is_differentiable_in_the_penalty_and_the_data(backend):
    penalty = np.where(np.arange(M)[None] == 0, np.inf, PENALTY)
    _check_gradient(generators.infeasible() | {"penalty": penalty}, backend, solve_elastic_qp)


def test_a_scalar_penalty_under_vmap(fast_backend):
    """x <= -1 and x >= 1 conflict and x <= 0 does not help, so (x - 0.5)^2 / 2 is left with one penalty's pull."""

    def x(penalty):
        G, h = [[1.0], [-1.0], [1.0]], [-1.0, -1.0, 0.0]
        return solve_elastic_qp([[1.0]], [-0.5], G=G, h=h, penalty=penalty, backend=fast_backend).x[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(x)))(np.array([0.1, 0.3, 2.0]))
    assert_close(values, np.array([0.4, 0.2, 0.0]), 1e-8)
    assert_close(slopes, np.array([-1.0, -1.0, 0.0]), 1e-7)


def test_a_penalty_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="penalty"):
        jax.eval_shape(lambda: solve_elastic_qp(**DATA, penalty=np.ones(M + 1)))


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_many_soft_rows_on_few_variables(backend):
    """Least absolute deviations from one number: the median. With a variable for each row, it could not be dense."""
    points = np.random.default_rng(0).normal(size=10_001)
    data = dict(Q=np.zeros((1, 1)), c=np.zeros(1), G=np.repeat([1.0, -1.0], len(points))[:, None], penalty=np.ones(()))
    solution, gradient = solve_and_pull_back(
        data | dict(h=np.r_[points, -points]), {"x": np.ones(1)}, backend, solve_elastic_qp
    )
    assert_close(solution.x, np.median(points)[None], 1e-9)
    assert_close(gradient["h"].reshape(2, -1).T @ [1, -1], 1.0 * (points == np.median(points)), 1e-7)


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_tie_between_violated_rows_has_no_gradient(backend):
    """The first variable is anywhere between two rows that conflict, and the second is `-c[1]`."""
    data = dict(Q=np.diag([0.0, 1]), c=np.array([0.0, 2]), G=np.array([[1.0, 0], [-1, 0]]), h=-np.ones(2))
    cotangent = {"x": np.ones(2), "s": np.ones(2)}
    solution, gradient = solve_and_pull_back(data | dict(penalty=np.ones(2)), cotangent, backend, solve_elastic_qp)
    assert abs(solution.x[0]) < 1
    assert_close(gradient["c"], np.array([0.0, -1]), 1e-7)
    assert_close(gradient["penalty"], np.zeros(2), 1e-7)
