"""The Equinox layers."""

import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scipy.optimize import minimize

from jaxipm import SolveError, SolveWarning, Status
from jaxipm.nn import Projection, QPLayer

DATA = Path(__file__).parent / "data"
KEY = jax.random.key(0)
INPUTS = 2 * np.random.default_rng(0).normal(size=(8, 3))


def simplex(total=1.0, **options):
    """With infinite entries, which must do no harm."""
    return Projection([[1, 1, 1]], [total], [[1, 2, 3]], [np.inf], lb=0, ub=[np.inf, np.inf, 1e30], **options)


def onto_simplex(v):
    thresholds = (jnp.cumsum(jnp.sort(v)[::-1]) - 1) / jnp.arange(1, len(v) + 1)
    return jnp.maximum(v - thresholds.max(), 0)


def slsqp(Q, c, A, b, G, h):
    constraints = [{"type": "eq", "fun": lambda x: A @ x - b}, {"type": "ineq", "fun": lambda x: h - G @ x}]
    return minimize(
        lambda x: (x @ Q @ x / 2 + c @ x, Q @ x + c), np.zeros(len(c)), jac=True, constraints=constraints, tol=1e-12
    ).x


def randomised(layer, seed, scale=1.0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: jnp.asarray(scale * rng.normal(size=leaf.shape), leaf.dtype), layer)


def reloaded(layer, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, layer)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


@eqx.filter_jit
@eqx.filter_value_and_grad
def error_and_gradient(model, inputs, targets):
    return jnp.mean((jax.vmap(model)(inputs) - targets) ** 2)


def train(model, optimiser, targets, steps, is_parameter=eqx.is_inexact_array):
    state, update, losses = optimiser.init(eqx.filter(model, is_parameter)), eqx.filter_jit(optimiser.update), []
    for _ in range(steps):
        loss, gradient = error_and_gradient(model, INPUTS, targets)
        updates, state = update(gradient, state, eqx.filter(model, is_parameter))
        model = eqx.apply_updates(model, updates)
        losses.append(loss)
    return model, losses


def test_qp_layer_solves_the_problem_it_shows():
    layer = randomised(QPLayer(3, 4, 1, key=KEY), 1)
    Q, A, b, G, h = (np.asarray(getattr(layer, name)) for name in "QAbGh")
    solution = layer.solve(INPUTS)
    assert (solution.z > 1e-3).any()
    np.testing.assert_allclose(solution.x, [slsqp(Q, c, A, b, G, h) for c in INPUTS], atol=1e-5)
    np.testing.assert_array_equal(layer(INPUTS), solution.x)


@pytest.mark.parametrize("scale", [0, 1e-3, 1, 1e2])
def test_qp_layer_is_convex_and_feasible_whatever_its_parameters(scale):
    for seed in range(5):
        layer = randomised(QPLayer(3, 4, 1, key=KEY), seed, scale)
        assert np.linalg.eigvalsh(layer.Q).min() > 9e-4
        assert (layer.h - layer.G @ layer.point).min() > 9e-4
        assert layer.solve(INPUTS).solved.all()


@pytest.mark.slow_in_pure_jax
def test_qp_layer_has_the_right_gradient_in_every_parameter_and_trains(backend):
    layer, targets = randomised(QPLayer(3, 4, 1, key=KEY, backend=backend), 1), np.clip(-INPUTS, -0.5, 0.5)
    targets -= targets.mean(axis=1, keepdims=True)
    gradient, direction = error_and_gradient(layer, INPUTS, targets)[1], randomised(layer, 2)
    for name in ("factor", "A", "G", "point", "slack"):
        value, change = getattr(layer, name), getattr(direction, name)
        moved = (eqx.tree_at(lambda m, name=name: getattr(m, name), layer, value + t * change) for t in (1e-6, -1e-6))
        above, below = (error_and_gradient(model, INPUTS, targets)[0] for model in moved)
        assert abs(above - below) > 1e-9, name
        np.testing.assert_allclose(np.vdot(getattr(gradient, name), change), (above - below) / 2e-6, rtol=1e-5)
    _, losses = train(layer, optax.adam(0.05), targets, 150)
    assert losses[-1] < losses[0] / 10


def test_projection_and_its_jacobian_match_the_closed_form():
    def with_jacobian(function):
        return jax.jit(jax.vmap(jax.jacrev(lambda v: (function(v),) * 2, has_aux=True)))(INPUTS)

    for found, expected in zip(with_jacobian(simplex()), with_jacobian(onto_simplex), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("is_parameter", [eqx.is_inexact_array, eqx.is_array])
@pytest.mark.parametrize("optimiser", [optax.adamw(0.05, weight_decay=0.5), optax.lion(0.02, weight_decay=0.5)])
def test_weight_decay_leaves_a_projection_alone(optimiser, is_parameter):
    model = eqx.nn.Sequential([eqx.nn.Linear(3, 3, key=KEY), simplex()])
    trained, losses = train(model, optimiser, jax.vmap(onto_simplex)(INPUTS), 20, is_parameter)
    assert losses[-1] < losses[0]
    assert eqx.tree_equal(trained[1].constraints, simplex().constraints)


def test_projection_returns_its_constraints_exactly():
    given = dict(G=scipy.sparse.csr_array([[np.pi, 1e-300]]), h=[-0.1], lb=-np.inf, ub=np.array([np.inf, 1 / 3]))
    expected = given | {"G": given["G"].toarray()}
    found = Projection(**given).constraints
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, strict=True)


def test_a_projection_trains_without_filtering():
    model, optimiser = eqx.nn.Sequential([eqx.nn.Linear(3, 3, key=KEY), simplex()]), optax.adamw(0.1, weight_decay=1)
    gradient = jax.jit(jax.grad(lambda model: model(INPUTS[0])[0]))(model)
    trained = optax.apply_updates(model, optimiser.update(gradient, optimiser.init(model), model)[0])
    assert not eqx.tree_equal(trained[0], model[0])
    assert eqx.tree_equal(trained[1].constraints, simplex().constraints)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_projection_built_from_traced_values_is_fixed_too(dtype):
    layer = jax.jit(simplex)(dtype(np.e))
    assert layer.constraints["b"] == dtype(np.e)
    assert not any(map(eqx.is_inexact_array, jax.tree.leaves(layer)))
    np.testing.assert_allclose(layer(INPUTS).sum(axis=1), dtype(np.e))


def test_a_projection_survives_serialisation():
    layer = simplex(np.e)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(layer)).constraints, layer.constraints)
    assert eqx.tree_equal(reloaded(layer, like=simplex(np.e)).constraints, layer.constraints)


def test_saved_layers_load_and_give_the_same_outputs():
    """The file is never regenerated: users hold files like it. The outputs come from SciPy's SLSQP."""
    like = (
        QPLayer(3, 4, 1, key=KEY, dtype=jnp.float32),
        Projection([[1, 1, 1]], [1], [[1, -2, 0.3]], [0.1], lb=-0.25, ub=[np.inf, 0.7, 2]),
    )
    layers = eqx.tree_deserialise_leaves(DATA / "layers.eqx", like)
    inputs, *outputs = np.load(DATA / "layers_inputs_and_outputs.npy")
    for layer, expected in zip(layers, outputs, strict=True):
        found = layer(inputs)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_projection_works_in_the_type_of_its_input():
    assert jax.eval_shape(simplex().__call__, INPUTS.astype(np.float32)).dtype == np.float32
    assert jax.eval_shape(simplex().__call__, INPUTS.astype(np.float16)).dtype == np.float32
    assert jax.eval_shape(simplex().__call__, INPUTS.astype(int)).dtype == np.float64


def test_scalar_bounds_fit_any_length():
    np.testing.assert_allclose(Projection(lb=-1, ub=1)([2, -3, 0.5, 0]), [1, -1, 0.5, 0], atol=1e-8)


def test_a_call_raises_and_solve_does_not():
    empty = simplex(-1.0, throw=True)
    with pytest.raises(SolveError, match="8 PRIMAL_INFEASIBLE"):
        simplex(-1.0)(INPUTS)
    with pytest.raises(RuntimeError, match="8 PRIMAL_INFEASIBLE"):
        jax.block_until_ready(jax.jit(jax.vmap(simplex(-1.0)))(INPUTS))
    with pytest.warns(SolveWarning):
        assert (empty.solve(INPUTS).status == Status.PRIMAL_INFEASIBLE).all()
    with pytest.warns(SolveWarning):
        assert (empty.solve(INPUTS, throw=True).status == Status.PRIMAL_INFEASIBLE).all()
    with pytest.warns(SolveWarning):
        assert np.isfinite(simplex(-1.0, throw=False)(INPUTS)).all()
    with pytest.raises(SolveError, match="INVALID_DATA"):
        QPLayer(3, 4, 1, key=KEY)(INPUTS * np.nan)


def test_options_are_not_leaves_and_reach_the_solver():
    plain, smooth = QPLayer(3, 4, 1, key=KEY), QPLayer(3, 4, 1, key=KEY, smoothing=jnp.array(0.1))
    assert eqx.tree_equal(jax.tree.leaves(plain), jax.tree.leaves(smooth))
    for solution, target in ((smooth.solve(INPUTS), 0.1), (smooth.solve(INPUTS, smoothing=0.02), 0.02)):
        np.testing.assert_allclose(solution.s * solution.z, target, rtol=1e-5)


def test_a_call_takes_a_warm_start():
    cold = simplex().solve(INPUTS)
    warm = simplex().solve(1.01 * INPUTS, warm_start=cold)
    np.testing.assert_allclose(warm.x, jax.vmap(onto_simplex)(1.01 * INPUTS), atol=1e-8)
    assert warm.iterations.sum() < 0.6 * cold.iterations.sum()


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: QPLayer(0, 1, key=KEY), ValueError, "`n` must be at least 1"),
        (lambda: QPLayer(2, -1, key=KEY), ValueError, "`n_ineq`"),
        (lambda: QPLayer(2, 1, 0.5, key=KEY), TypeError, "`n_eq` must be an integer"),
        (lambda: QPLayer(2, 1, key=KEY, dtype=int), TypeError, "`dtype`"),
        (lambda: QPLayer(10**6, 1, key=KEY), ValueError, "too large"),
        (lambda: QPLayer(2, 1, key=KEY, tolerance=1), TypeError, "Unknown option `tolerance`"),
        (lambda: QPLayer(2, 1, key=KEY, smoothing=[0.1, 0.2]), TypeError, "`smoothing` must be one fixed number"),
        (lambda: QPLayer(2, 1, key=KEY)(INPUTS), ValueError, r"`c` must have shape \(\.\.\., 2\)"),
        (lambda: Projection(lb=0, tol=-1), ValueError, "`tol`"),
        (lambda: Projection(lb=0, warm_start=simplex().solve(INPUTS)), TypeError, "`warm_start` belongs to one call"),
        (lambda: Projection(G=[[1, 2]]), ValueError, "`G` was given without `h`"),
        (lambda: Projection(G=[[1, 2]], h=[1, 2]), ValueError, "`h` must have shape"),
        (lambda: Projection(G=[[1, 2]], h=[1], lb=[0, 0, 0]), ValueError, "`lb` must have shape"),
        (lambda: simplex()([1, 2]), ValueError, r"`v` must have shape \(\.\.\., 3\)"),
        (lambda: Projection(lb=0)(1.0), ValueError, "`v` must have shape"),
        (lambda: simplex()("abc"), TypeError, "`v` must be an array of real numbers"),
    ],
)
def test_mistakes_name_the_argument(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_a_projection_built_under_jit_in_64_bit_mode_works_outside_it(fast_backend):
    rng = np.random.default_rng(0)
    ties = [1 + 2.0**-24, 1 + 3 * 2.0**-24, 2 - 2.0**-25, np.nextafter(2.0**128, 0)]
    bounds = np.r_[rng.normal(size=200) * 10.0 ** rng.uniform(-30, 45, 200), ties, 0, 1e-300, np.inf, -np.inf, np.nan]
    listed = jax.jit(lambda ub: Projection(ub=ub))(bounds)
    layer = jax.jit(lambda A, b: Projection(A=A, b=b, lb=0, backend=fast_backend))(np.ones((1, 2)), np.array([0.3]))
    with jax.enable_x64(False), np.errstate(over="ignore"):
        np.testing.assert_array_equal(listed.constraints["ub"], np.float32(bounds))
        np.testing.assert_allclose(layer(jnp.array([1.0, 0.9])), [0.2, 0.1], atol=1e-6)


def test_a_call_may_give_a_projection_its_own_right_sides():
    layer, totals = simplex(), np.linspace(0.5, 3, len(INPUTS))[:, None]

    def closed_form(totals):
        return totals * jax.vmap(onto_simplex)(INPUTS / totals)

    np.testing.assert_allclose(layer(INPUTS, b=totals), closed_form(totals), atol=1e-9)
    found, expected = (jax.jacrev(f)(totals) for f in (lambda b: layer(INPUTS, b=b), closed_form))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(Projection(lb=0)(INPUTS, lb=-1, ub=[0, 1, 2]), INPUTS.clip(-1, [0, 1, 2]), atol=1e-9)
    np.testing.assert_allclose(layer.solve(np.array([0, 0, 9.0]), h=[1]).x, [1, 0, 0], atol=1e-9)
    with pytest.raises(ValueError, match="`h` was given without `G`"):
        Projection(lb=0)(INPUTS, h=[1])
