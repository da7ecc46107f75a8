"""`CvxpyLayer`, against Clarabel, closed forms, finite differences and cvxpylayers."""

import functools
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxipm import SolveError, Status

cp = pytest.importorskip("cvxpy")

from jaxipm.cvxpy import CvxpyLayer  # noqa: E402


def positive_definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + np.eye(n)


# Each returns the problem, its parameters, its variables and values for the parameters.
def regression(rng):
    x, Y = cp.Variable(3, nonneg=True), cp.Variable((2, 3))
    A, b, T, gamma = cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter((2, 3)), cp.Parameter(nonneg=True)
    S = cp.Parameter((3, 3), symmetric=True)
    cost = cp.sum_squares(A @ x - b) + gamma * cp.quad_form(x, positive_definite(rng, 3)) + cp.sum_squares(Y - T)
    problem = cp.Problem(cp.Maximize(2 * gamma + 1 - cost), [Y[0] == S @ x, Y <= 0.3, cp.sum(x) >= 0.1])
    values = [rng.normal(size=5), 0.3, rng.normal(size=(5, 3)), positive_definite(rng, 3) - 2, rng.normal(size=(2, 3))]
    return problem, [b, gamma, A, S, T], [Y, x], values


def attributes(rng):
    pattern = ([0, 1, 1], [2, 0, 1])
    P, D, M = cp.Parameter((3, 3), PSD=True), cp.Parameter((3, 3), diag=True), cp.Parameter((2, 3), sparsity=pattern)
    low, cube = cp.Parameter(), cp.Parameter((2, 3, 2))
    x, t, Z = cp.Variable(3), cp.Variable(bounds=[low, 5]), cp.Variable((2, 3, 2))
    S, E, F = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True), cp.Variable((2, 3), sparsity=pattern)
    cost = cp.quad_form(x, P) + cp.sum_squares(D @ x - 1) + cp.square(t - cp.sum(M @ x)) + cp.sum_squares(Z - cube)
    cost += sum(cp.sum_squares(V - rng.normal(size=V.shape) - t) for V in (S, E, F))
    sparse = np.zeros((2, 3))
    sparse[pattern] = rng.normal(size=3)
    values = [
        positive_definite(rng, 3),
        np.diag([1.0, -2, 3]),
        sparse,
        2.0,
        rng.normal(size=Z.shape),
    ]
    return cp.Problem(cp.Minimize(cost)), [P, D, M, low, cube], [x, t, S, E, F, Z], values


def conic(rng):
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    C, A, radius = cp.Parameter((3, 3), symmetric=True), cp.Parameter((2, 3)), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(X - C) + cp.sum_squares(x - np.array([1, 2, -1]))
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(A @ x) <= radius, cp.diag(X) <= x + 2])
    return problem, [C, A, radius], [X, x], [positive_definite(rng, 3) - 3 * np.eye(3), rng.normal(size=(2, 3)), 0.2]


def weighted_sum(outputs):
    return sum(jnp.sum(output * np.cos(np.arange(output.size)).reshape(output.shape)) for output in outputs)


def value_and_gradient(layer, values):
    def loss(values):
        outputs = layer(*values)
        return weighted_sum(outputs), outputs

    gradients, outputs = jax.grad(loss, has_aux=True)([jnp.asarray(value) for value in values])
    return outputs, gradients


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else value


@functools.cache
def compiled(model):
    problem, parameters, variables, values = model(np.random.default_rng(1))
    layer = CvxpyLayer(problem, parameters, variables)

    def loss(values):
        solution = layer.solve(*values)
        return weighted_sum(layer.unpack(solution)), solution

    @jax.jit
    def run(*values):
        gradients, solution = jax.grad(loss, has_aux=True)(values)
        return layer.unpack(solution), gradients, solution.objective

    return run, [np.asarray(value) for value in values]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*sparse CVXPY")  # From CVXPY and Clarabel.
@pytest.mark.parametrize("model", [regression, attributes, conic])
def test_values_agree_with_clarabel(model):
    run, values = compiled(model)
    problem, parameters, variables, _ = model(np.random.default_rng(1))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(solver=cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    outputs, _, objective = run(*values)
    assert objective == pytest.approx(problem.value, rel=1e-7)
    for output, variable in zip(outputs, variables, strict=True):
        assert output.shape == variable.shape
        assert_allclose(output, dense(variable.value), atol=1e-5)


@pytest.mark.parametrize("model", [regression, attributes, conic])
def test_gradients_agree_with_finite_differences(model):
    run, values = compiled(model)
    rng, step = np.random.default_rng(2), 1e-4
    for index, gradient in enumerate(run(*values)[1]):
        direction = rng.normal(size=gradient.shape)
        ahead, behind = (
            weighted_sum(run(*values[:index], np.asarray(values[index] + move * direction), *values[index + 1 :])[0])
            for move in (step, -step)
        )
        assert abs(ahead - behind) > 1e-3 * step
        assert_allclose(np.sum(gradient * direction), (ahead - behind) / (2 * step), rtol=1e-4)


@pytest.mark.parametrize("model", [regression, conic])
def test_agrees_with_cvxpylayers(model):
    from cvxpylayers import jax as peer

    run, values = compiled(model)
    layer = peer.CvxpyLayer(*model(np.random.default_rng(1))[:3], "DIFFCP", solver_args={"eps": 1e-11, "mode": "dense"})
    for found, expected in zip(
        *map(jax.tree.leaves, (run(*values)[:2], value_and_gradient(layer, values))), strict=True
    ):
        assert_allclose(found, expected, atol=1e-4)


def halfspace(**options):
    """Project `v` onto `a'x <= 1` and `x >= floor`. `shift` only moves the objective."""
    x, v, a = cp.Variable(2, name="x"), cp.Parameter(2, name="v"), cp.Parameter(2, name="a")
    floor, shift = cp.Parameter(name="floor"), cp.Parameter(name="shift")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) + shift), [a @ x <= 1, x >= floor])
    return CvxpyLayer(problem, [v, a, floor, shift], [x], **options)


def projection(v, a):
    return v - np.maximum(np.sum(a * v, -1, keepdims=True) - 1, 0) * a / np.sum(a * a, -1, keepdims=True)


V, A = np.array([[2.0, 1.0], [0.1, 0.2], [-1.0, 3.0]]), np.array([1.0, 2.0])


def test_batch_axes_broadcast_and_match_vmap():
    layer, normals = halfspace(), np.array([[A], [2 * A]])
    assert_allclose(layer(V, normals, -np.inf, 0)[0], projection(V, normals), atol=1e-9)
    mapped = jax.jit(lambda layer: jax.vmap(lambda v: layer(v, A, -np.inf, 0))(V))(layer)
    assert_allclose(mapped[0], projection(V, A), atol=1e-9)
    solution = layer.solve(V[0], A, -9, np.arange(3))
    assert_allclose(solution.objective, 1.8 + np.arange(3))
    assert_allclose(layer.unpack(solution)[0], np.tile(projection(V[0], A), (3, 1)))


def test_a_qp_reaches_the_kernel_with_bounds_and_shared_matrices(kernel):
    layer = halfspace(throw=False)
    for function in (lambda v: layer(v, A, 0, 0), jax.vmap(lambda v: layer(v, A, 0, 0))):
        (call,) = (line for line in jax.jit(function).lower(V).as_text().splitlines() if "@jaxipm_solve" in line)
        Q, _, equalities, b, G, h = re.findall(r"tensor<([\dx]+)xf64>", call.rpartition("} : ")[2])[:6]
        assert (Q, equalities, b, G, h) == ("1x2", "1x4", "3x2", "1x2", "1x5")  # The matrices' nonzeros alone.
        assert "lower = true" in call


def test_runs_on_the_kernel(kernel):
    assert_allclose(halfspace(backend="native")(V, A, -9, 0)[0], projection(V, A), atol=1e-9)


def test_follows_the_values_dtype():
    (x,) = halfspace()(V.astype(np.float32), [1, 2], -9.0, 0)
    assert x.dtype == np.float32
    assert_allclose(x, projection(V, A), atol=1e-4)
    assert jax.eval_shape(lambda: halfspace()([1, 2], [1, 2], 0, 0))[0].dtype == np.float64


def test_failure_raises_unless_asked_not_to(quiet):
    layer, floors = halfspace(), np.array([-9.0, 5.0, -9.0])
    with pytest.raises(SolveError, match="1 of 3"):
        layer(V, A, floors, 0)
    with pytest.raises(Exception, match="PRIMAL_INFEASIBLE"):
        jax.block_until_ready(jax.jit(lambda v: layer(v, A, floors, 0))(V))
    solution = layer.solve(V, A, floors, 0)
    assert solution.status.tolist() == [Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.SOLVED]
    assert solution.objective[1] == np.inf


def test_no_host_callback_without_throw():
    def program(layer):
        return str(jax.make_jaxpr(jax.grad(lambda v: layer(v, A, -9, 0)[0].sum()))(V))

    assert "callback" in program(halfspace())
    assert "callback" not in program(halfspace(throw=False))


def test_options_of_one_call():
    layer = halfspace()
    cold = layer.solve(V, A, -9, 0)
    warm = layer.solve(1.01 * V, A, -9, 0, warm_start=cold)
    assert warm.iterations.sum() < cold.iterations.sum()
    assert_allclose(layer.unpack(warm)[0], projection(1.01 * V, A), atol=1e-9)


def test_equal_models_are_equal_trees_with_no_leaves():
    layer = halfspace()
    assert jax.tree.leaves(layer) == []
    assert jax.tree.structure(layer) == jax.tree.structure(halfspace())
    assert jax.tree.structure(layer) == jax.tree.structure(pickle.loads(pickle.dumps(layer)))
    x = cp.Variable()
    one, two = (CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= floor]), [], [x]) for floor in (1, 2))
    assert jax.tree.structure(one) != jax.tree.structure(two)
    assert_allclose([*one(), *two()], [1, 2])


def test_trains_inside_a_model():
    class Model(eqx.Module):
        normal: jax.Array
        layer: CvxpyLayer

    def loss(model):
        return jnp.sum((model.layer(V, model.normal, -9, 0)[0] - projection(V, A)) ** 2)

    @jax.jit
    def step(model, state):
        updates, state = optimiser.update(jax.grad(loss)(model), state)
        return optax.apply_updates(model, updates), state

    model, optimiser = Model(jnp.array([1.5, 1.5]), halfspace()), optax.adam(0.05)
    state = optimiser.init(model)
    for _ in range(400):
        model, state = step(model, state)
    assert_allclose(model.normal, A, atol=1e-2)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ((V, A), TypeError, r"4 parameters \(v, a, floor, shift\), got 2"),
        ((V.T, A, 0, 0), ValueError, r"`v`, must have shape \(2,\)"),
        ((V, 1.0, 0, 0), ValueError, r"`a`, must have shape \(2,\)"),
        ((V, A, np.zeros(2), 0), ValueError, r"`v` has \(3,\), `floor` has \(2,\)"),
        ((V, A, None, 0), TypeError, "`floor` must be an array of real numbers"),
        ((V, 1j * A, 0, 0), TypeError, "`a` must be an array of real numbers"),
    ],
)
def test_bad_values(values, error, message):
    with pytest.raises(error, match=message):
        halfspace()(*values)


def test_bad_lists():
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)))
    for parameters, variables, error, message in [
        ([], [x], ValueError, "lacks p"),
        ([p, p], [x], ValueError, "p twice"),
        ([p, cp.Parameter(name="q")], [x], ValueError, "q, which is not in the problem"),
        ([p], [cp.Variable(name="y")], ValueError, "y, which is not in the problem"),
        ([p], [], ValueError, "at least one"),
        ([p], x, TypeError, "`variables` must be a list"),
        ([x], [p], TypeError, "`parameters` must be a list"),
    ]:
        with pytest.raises(error, match=message):
            CvxpyLayer(problem, parameters, variables)
    with pytest.raises(TypeError, match="Unknown option `eps`"):
        CvxpyLayer(problem, [p], [x], eps=1e-3)


def test_refusals_give_the_reason():
    x, p, P = cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    for cost, constraints, message in [
        (p * p * cp.sum_squares(x), [], "not DPP.*solve_convex"),
        (p * cp.quad_form(x, P), [], "not DPP"),
        (cp.sum(x), [cp.quad_form(x, P) <= 1], "not DPP"),
        (cp.maximum(cp.quad_form(x, P), 1) + cp.trace(P) * x[0], [], "not DPP"),
        (-cp.norm(x), [], "not DCP"),
        (cp.sum_squares(x - cp.Variable(2, boolean=True)), [], "integer"),
        (cp.norm(x - cp.Parameter(2, complex=True)), [], "complex"),
    ]:
        problem = cp.Problem(cp.Minimize(cost), constraints)
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(problem, problem.parameters(), [x])
