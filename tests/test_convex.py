"""`solve_convex`. Most problems are members of one family, so that each method is compiled once."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import logsumexp, softplus

from jaxipm import Barrier, PredictorCorrector, PrimalDual, Status, solve_convex

N, M, K = 3, 3, 9
METHODS = [PredictorCorrector(), PrimalDual(), Barrier()]
each_method = pytest.mark.parametrize(
    "method",
    [
        pytest.param(method, marks=[] if isinstance(method, PredictorCorrector) else pytest.mark.slow)
        for method in METHODS
    ],
    ids=lambda method: type(method).__name__,
)

rng = np.random.default_rng(0)
C, F, D = rng.normal(size=N), rng.normal(size=(K, N)), rng.normal(size=(K, N))
ROOTS, SLOPES, POSYNOMIALS = rng.normal(size=(M, N, N)), rng.normal(size=(M, N)), rng.normal(size=(M, 2, N))
EYE, FIRST = np.eye(N), np.eye(M)[0]


def objective(x, a):
    smooth = a["logistic"] * softplus(F @ x).sum() + a["posynomial"] * logsumexp(F @ x)
    return a["cost"] * (x @ a["Q"] @ x / 2 + a["c"] @ x + smooth - jnp.log(1 - a["D"] @ x).sum())


def inequalities(x, a):
    return a["rows"] * ((a["P"] @ x) @ x + a["q"] @ x + a["r"] + a["u"] * logsumexp(POSYNOMIALS @ x, axis=1))


def problem(**given):
    """A member of the family. By default it has no objective, the equality `0 = 0` and the inequalities `-1 <= 0`."""
    shapes = dict(Q=(N, N), c=N, D=(K, N), P=(M, N, N), q=(M, N), u=(), logistic=(), posynomial=(), A=(1, N), b=1, x0=N)
    defaults = {name: np.zeros(shape) for name, shape in shapes.items()} | dict(r=-np.ones(M), cost=1.0, rows=1.0)
    return {name: np.asarray(value, float) for name, value in (defaults | given).items()}


def solve_family(a, **options):
    return solve_convex(objective, a["x0"], inequalities=inequalities, A=a["A"], b=a["b"], args=a, **options)


@functools.cache
def _solver(method):
    return jax.jit(functools.partial(solve_family, method=method, history=True))


def solve(a, method=METHODS[0]):
    return jax.device_get(_solver(method)(a))


SUM_TO = dict(A=np.ones((1, N)), b=[0.2])
BALL = dict(P=FIRST[:, None, None] * EYE)
PROBLEMS = {
    "qcqp": problem(Q=EYE, c=5 * C, P=ROOTS.mT @ ROOTS, q=SLOPES, x0=np.full(N, 10.0), **SUM_TO),
    "logistic regression": problem(logistic=1, r=[-0.01, 0, -1], q=np.outer([0, -1, 0], EYE[0]), x0=[3, -3, 3], **BALL),
    "geometric program": problem(posynomial=1, c=C / 4, u=1, r=np.full(M, -0.75), x0=5 * C),
    "analytic centre": problem(D=np.vstack([D[:-1], -D[:-1].sum(axis=0)])),
}


@functools.cache
def oracle(name):
    a, x = PROBLEMS[name], cp.Variable(N)
    f = cp.quad_form(x, a["Q"]) / 2 + a["c"] @ x - cp.sum(cp.log(1 - a["D"] @ x))
    f += a["logistic"] * cp.sum(cp.logistic(F @ x)) if a["logistic"] else 0
    f += a["posynomial"] * cp.log_sum_exp(F @ x) if a["posynomial"] else 0
    rows = [cp.quad_form(x, a["P"][i]) + a["q"][i] @ x + a["r"][i] for i in range(M)]
    rows = [row + (cp.log_sum_exp(POSYNOMIALS[i] @ x) if a["u"] else 0) <= 0 for i, row in enumerate(rows)]
    value = cp.Problem(cp.Minimize(f), [*rows, a["A"] @ x == a["b"]]).solve(solver=cp.CLARABEL)
    return x.value, value, np.ravel([np.ravel(row.dual_value) for row in rows])


@each_method
@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_cvxpy(name, method):
    solution, (x, value, z) = solve(PROBLEMS[name], method), oracle(name)
    assert solution.status == Status.SOLVED
    np.testing.assert_allclose(solution.objective, value, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(solution.x, x, atol=1e-4)  # The oracle's own accuracy.
    np.testing.assert_allclose(solution.z, z, rtol=1e-3, atol=1e-3)


@each_method
@pytest.mark.parametrize(("cost", "rows"), [(1, 1), (1e-9, 1), (1e9, 1), (1, 1e-6), (1, 1e6)])
def test_linear_objective_on_a_ball_in_any_units(cost, rows, method):
    solution = solve(problem(c=C, cost=cost, rows=rows, x0=np.full(N, 4.0), **BALL), method)
    assert solution.status == Status.SOLVED
    np.testing.assert_allclose(solution.x, -C / np.linalg.norm(C), atol=1e-10)
    np.testing.assert_allclose(solution.z * rows / cost, FIRST * np.linalg.norm(C) / 2, atol=1e-10)


@each_method
@pytest.mark.parametrize("cost", [1e2, 1e12, 1e14, 1e18])
def test_a_huge_cost_hides_no_other(cost, method):
    """It only presses the first variable on to zero. The others find the nearest point of a disc."""
    rows = dict(r=[-1, 0, -1], q=np.outer([0, -1, 0], EYE[0]), **BALL)
    solution = solve(problem(Q=EYE, c=[cost, -3, 4], x0=[0.5, 0, 0], **rows), method)
    if cost <= 1e12:
        assert solution.status == Status.SOLVED
    if solution.status not in (Status.MAX_ITER, Status.STALLED):
        np.testing.assert_allclose(solution.x, [0, 0.6, -0.8], atol=1e-6)


@each_method
def test_a_start_at_the_edge_of_the_domain_is_not_mistaken_for_the_solution(method):
    a = PROBLEMS["analytic centre"]
    solution = solve(a | dict(x0=(1 - 1e-11) * C / np.max(a["D"] @ C)), method)
    assert solution.status == Status.SOLVED
    np.testing.assert_allclose(solution.x, solve(a).x, atol=1e-10)
    assert np.all(solution.history.x @ a["D"].T < 1)


@each_method
def test_a_row_at_minus_infinity_is_absent(method):
    solution = solve(problem(Q=EYE, c=-3 * EYE[0], r=[-np.inf, -1, -1], **BALL), method)
    assert solution.status == Status.SOLVED
    np.testing.assert_allclose(solution.x, 3 * EYE[0], atol=1e-10)
    assert solution.z[0] == 0 and solution.s[0] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:], ids=lambda method: type(method).__name__)
def test_classic_iterates_are_strictly_feasible(method):
    a = PROBLEMS["qcqp"]
    x = solve(a, method).history.x
    assert np.max(np.einsum("ijk,tj,tk->ti", a["P"], x, x) + x @ a["q"].T + a["r"]) < 1e-15


INFEASIBLE = {
    "two balls": problem(c=C, P=[EYE, EYE, 0 * EYE], q=np.outer([0, -4, 0], np.ones(N)), r=[-1, 11, -1]),
    "ball and plane": problem(c=C, A=np.ones((1, N)), b=[2], **BALL),
    "half-planes": problem(Q=EYE, q=np.outer([1, -1, 0], C), r=[1, 1, -1]),
}


@each_method
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_problems_get_a_certificate(name, method):
    a = INFEASIBLE[name]
    solution = solve(a, method)
    assert solution.status == Status.PRIMAL_INFEASIBLE and solution.objective == np.inf
    # The duals combine the constraints into a convex function that is least at x, and one there.
    x, y, z = solution.x, solution.y, solution.z
    assert np.all(z >= 0)
    np.testing.assert_allclose(z @ (a["P"] @ x @ x + a["q"] @ x + a["r"]) + y @ (a["A"] @ x - a["b"]), 1, atol=1e-9)
    np.testing.assert_allclose(z @ (2 * a["P"] @ x + a["q"]) + y @ a["A"], 0, atol=1e-6)


UNBOUNDED = {
    "linear": problem(c=C),
    "logarithm": problem(Q=np.diag([0, 1, 1]), D=-np.outer(np.eye(K)[0], EYE[0])),
    "parabola": problem(c=-EYE[0], P=[np.diag(EYE[0]), 0 * EYE, 0 * EYE], q=-np.outer(FIRST, EYE[1])),
}


@each_method
@pytest.mark.parametrize("name", UNBOUNDED)
@pytest.mark.parametrize("cost", [1, 1e-9])
def test_unbounded_problems_are_not_solved(name, cost, method):
    solution = solve(UNBOUNDED[name] | dict(cost=np.asarray(cost, float)), method)
    assert solution.status in (Status.MAX_ITER, Status.STALLED)
    assert np.isfinite(solution.x).all()


NONCONVEX = {
    "saddle at x0": problem(Q=np.diag([1, -1, 1])),
    "concave on a ball": problem(Q=-EYE, x0=C / 10, **BALL),
    "outside a ball": problem(Q=EYE, c=-3 * np.ones(N), P=-FIRST[:, None, None] * EYE, r=[1, -1, -1], x0=np.ones(N)),
}


@each_method
@pytest.mark.parametrize("name", NONCONVEX)
def test_nonconvex_problems_are_reported(name, method):
    solution = solve(NONCONVEX[name], method)
    assert solution.status == Status.NONCONVEX and np.isfinite(solution.x).all()


@each_method
@pytest.mark.parametrize("given", [dict(D=np.ones((K, N)), x0=np.ones(N)), dict(c=[np.nan, 0, 0]), dict(b=[np.inf])])
def test_a_start_outside_the_domain_and_bad_data_are_invalid(given, method):
    solution = solve(problem(Q=EYE, **given), method)
    assert solution.status == Status.INVALID_DATA and np.isnan(solution.x).all()


@jax.jit
def _gradients(batch, shared):
    def loss(batch, shared):
        solution = jax.vmap(lambda a: solve_family(a | dict(cost=shared * a["cost"])))(batch)
        outputs = solution.x @ C + solution.objective + solution.z.sum(1) + solution.y[:, 0] + solution.s[:, 1]
        return jnp.where(solution.solved, outputs, 0).sum(), (outputs, solution.status)

    return jax.grad(loss, (0, 1), has_aux=True)(batch, shared)


@pytest.mark.slow
def test_gradients_in_args_and_equalities_beside_failed_members():
    members = [PROBLEMS["qcqp"], PROBLEMS["geometric program"]]
    members += [INFEASIBLE["two balls"], problem(D=np.ones((K, N)), x0=np.ones(N))]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    (gradient, shared), (_, status) = jax.device_get(_gradients(batch, 1.0))
    assert status.tolist() == [Status.SOLVED, Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.INVALID_DATA]
    assert not any(leaf[2:].any() for leaf in gradient.values()) and not gradient["x0"].any()
    np.testing.assert_allclose(shared, gradient["cost"].sum())

    for name in ("c", "q", "r", "cost", "rows", "A", "b"):
        solved = slice(1 if name in "Ab" else 2)  # The second member's equality is `0 = 0`, which cannot be moved.
        direction = np.zeros_like(batch[name])
        direction[solved] = np.random.default_rng(1).normal(size=direction[solved].shape)
        ahead, behind = (_gradients(batch | {name: batch[name] + h * direction}, 1.0)[1][0] for h in (1e-6, -1e-6))
        found = (gradient[name] * direction).reshape(len(members), -1).sum(axis=1)
        np.testing.assert_allclose(found[:2], (ahead - behind)[:2] / 2e-6, rtol=1e-6, atol=1e-6, err_msg=name)
