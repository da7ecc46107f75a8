"""Inequalities that give way at a price."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxipm import Status, solve_elastic_qp, solve_qp
from tests import checkers, generators
from tests.generators import COUNT, M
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


@pytest.mark.parametrize("penalty", [10.0, 1e6, 1e12, 1e19, np.inf])
@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_penalty_above_the_duals_is_exact(backend, penalty):
    for known in KNOWN, generators.planted_lp():
        solution, expected = _elastic(known.data, penalty, backend), known._asdict()
        assert_status(solution, Status.SOLVED)
        assert_close(outputs(solution), {name: expected[name] for name in ("x", "y", "z", "z_lb", "z_ub")}, 1e-9)
    for known in generators.degenerate(), generators.rank_deficient():
        solution, Q, c = _elastic(known.data, penalty, backend), known.data["Q"], known.data["c"]
        assert_status(solution, Status.SOLVED)
        assert_close(solution.x, known.x, 1e-7)
        assert_close(solution.objective, np.sum(known.x * (np.einsum("bij,bj->bi", Q, known.x) / 2 + c), axis=1), 1e-7)


@pytest.mark.parametrize("options", [{}, {"grad_smoothing": 1e-3}])
@pytest.mark.slow_in_pure_jax
def test_a_huge_penalty_has_the_gradient_of_a_hard_row(backend, options):
    cotangent = random_like({"x": KNOWN.x})
    huge, hard = (
        solve_and_pull_back(DATA | {"penalty": np.full((COUNT, M), p)}, cotangent, backend, solve_elastic_qp, **options)
        for p in (1e15, np.inf)
    )
    assert_close(huge[1], hard[1], 1e-6)


@pytest.mark.parametrize("penalty", [1e3, 1e15])
@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_large_penalty_hides_no_certificate(backend, penalty):
    data = generators.unbounded()
    solution = _elastic(data, penalty, backend)
    assert_status(solution, Status.DUAL_INFEASIBLE)
    checkers.assert_ray(data, solution)

    data = DATA | {"lb": np.ones_like(DATA["lb"]), "ub": np.full_like(DATA["ub"], 0.9)}
    solution = _elastic(data, penalty, backend)
    assert_status(solution, Status.PRIMAL_INFEASIBLE)
    checkers.assert_farkas(data | {"G": 0 * data["G"], "h": 0 * data["h"]}, solution)  # Soft rows prove nothing.


def _mere_ridge(size):
    """Data whose rows conflict, and their least total violation, by another solver."""
    data = generators.infeasible()

    def least(A, b, G, h, lb, ub, **_):
        cost, bounds = np.r_[np.zeros_like(lb), np.ones(M)], [*zip(lb, ub, strict=True), *[(0, None)] * M]
        return linprog(cost, np.c_[G, -np.eye(M)], h, np.pad(A, ((0, 0), (0, M))), b, bounds).fun

    violation = np.array([least(**generators.member(data, index)) for index in range(COUNT)])
    return data | {"Q": size * data["Q"], "c": 0 * data["c"], "penalty": np.ones((COUNT, M))}, violation


@pytest.mark.parametrize("size", [1e-12, 1e-30])
@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_penalties_may_be_nearly_all_of_the_objective(backend, size):
    data, violation = _mere_ridge(size)
    solution = _elastic(data, 1.0, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.objective, violation, 1e-8)


@pytest.mark.slow
def test_penalties_beside_a_mere_ridge_in_float32_arithmetic():
    """A member whose ridge must break a tie is `STALLED`."""
    data, violation = _mere_ridge(1e-12)
    solution = solve(cast(data, np.float32), "xla", solve_elastic_qp, working_dtype="float32")
    solved = solution.status == Status.SOLVED
    assert solved.mean() > 0.8
    assert_close(solution.objective[solved], violation[solved], 1e-4)


@pytest.mark.slow_in_pure_jax
def test_a_hard_row_does_not_hide_tiny_costs(backend):
    known = generators.planted_lp()
    solution = _elastic(known.data | {"c": 1e-12 * known.data["c"]}, np.where(np.arange(M), 1e-10, np.inf), backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-9)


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
    check_gradient(generators.infeasible() | {"penalty": penalty}, backend, solve_elastic_qp)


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


def _with_slack_variables(Q, c, A, b, G, h, lb, ub, penalty, **options):
    """`solve_elastic_qp`, written out."""
    (m, n), pad = G.shape, functools.partial(jnp.pad, pad_width=(0, len(h)))
    lifted = pad(Q), jnp.r_[c, penalty], jnp.pad(A, ((0, 0), (0, m))), b, jnp.c_[G, -jnp.eye(m)], h
    solution = solve_qp(*lifted, pad(lb), pad(ub, constant_values=np.inf), **options)
    return dataclasses.replace(solution, x=solution.x[:n], z_lb=solution.z_lb[:n], z_ub=solution.z_ub[:n])


@pytest.mark.slow_in_pure_jax
def test_every_elastic_result_has_two_derivatives(backend, fast_backend):
    data = generators.infeasible() | {"penalty": PENALTY}
    direction = random_like(data)

    def derivatives(function, backend):
        def loss(data):
            return sum(jnp.sin(part).sum() for part in outputs(function(**data, backend=backend)).values())

        return jax.jit(jax.vmap(lambda *member: jax.jvp(jax.grad(loss), member[:1], member[1:])))(data, direction)

    found, expected = derivatives(solve_elastic_qp, backend), derivatives(_with_slack_variables, fast_backend)
    assert_close(found[0], expected[0], 1e-7)
    assert_close(found[1], expected[1], 1e-6)


@pytest.mark.parametrize("backend", ["native"], indirect=True)
@pytest.mark.parametrize("smoothing", [{}, {"grad_smoothing": 1e-2}])
def test_leaving_out_the_lower_bounds_is_the_same_as_infinite_ones(backend, smoothing):
    """The kernel then stores no rows for them."""
    data = generators.infeasible() | {"penalty": PENALTY}
    open_below = {"lb": np.full_like(data.pop("lb"), -np.inf)}

    def twice(data, bounds):
        first = solve_elastic_qp(**data, **bounds, backend=backend)
        second = solve_elastic_qp(**data, **bounds, backend=backend, warm_start=first, **smoothing)
        return jnp.sin(second.x).sum(), (first, second)

    derive = jax.jit(jax.grad(twice, has_aux=True))
    (gradient, (_, second)), (expected_gradient, (expected, _)) = derive(data, {}), derive(data, open_below)
    assert_status(second, Status.SOLVED)
    assert not second.iterations.any()
    assert_close(outputs(second), outputs(expected), 1e-8)
    assert_close(gradient, expected_gradient, 1e-6)


@pytest.mark.slow_in_pure_jax
def test_a_tie_beside_a_violated_row_has_no_smoothed_gradient(backend):
    """No row and no cost sees x[0] - x[1], and their sum u has the cost u^2 / 2 + c u and the row u <= -5."""
    data = dict(Q=np.ones((2, 2)), c=np.ones(2), G=np.ones((1, 2)), h=np.array([-5.0]), penalty=np.ones(1))

    def first(c):
        return solve_elastic_qp(**data | {"c": c}, grad_smoothing=1e-9, backend=backend).x[0]

    assert_close(jax.jit(jax.grad(first))(data["c"]), np.full(2, -0.25), 1e-6)


def test_an_elastic_member_that_is_not_finite_adds_nothing_to_a_shared_gradient(fast_backend):
    """(x - 3)^2 / 2 with x <= 0 at the price p has x = 3 - p."""

    def loss(penalty):
        G, h = np.array([1.0, np.nan, 1.0])[:, None, None], np.array([0.0, 0.0, np.nan])[:, None]
        solution = solve_elastic_qp([[1.0]], [-3.0], G=G, h=h, penalty=penalty, backend=fast_backend)
        return solution.x.sum() + solution.objective.sum()

    assert_close(jax.jit(jax.grad(loss))(1.0), np.array(-1.0 + 2.0), 1e-9)


def test_the_derivative_in_a_penalty_of_zero_is_the_violation(fast_backend):
    def objective(penalty):
        rows = dict(G=jnp.eye(2), h=jnp.array([1.0, 5.0]), penalty=penalty)
        return solve_elastic_qp(jnp.eye(2), jnp.array([-3.0, -3.0]), **rows, backend=fast_backend).objective

    assert_close(jax.grad(objective)(jnp.zeros(2)), np.array([2.0, 0.0]), 1e-9)
