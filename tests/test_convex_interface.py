"""`solve_convex` with closures, transforms and options, on problems with closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jaxipm import Barrier, PotentialReduction, PrimalDual, ShortStep, SolveError, SolveWarning, Status, solve_convex
from jaxipm._arguments.tracing import trace

ONES = dict(A=np.ones((1, 4)), b=np.ones(1))


def softmax(logits, **options):
    """Maximum entropy, with the logits closed over."""
    return solve_convex(lambda x, _: x @ jnp.log(x) - logits @ x, np.ones(4), **ONES, **options)


def distance(x, v):
    return jnp.sum((x - v) ** 2) / 2


def ball(x, v):
    return x @ x - 1


@jax.jit
def _softmax_and_derivatives(logits):
    def with_jacobian(logits):
        jacobian, x = jax.jacrev(lambda logits: (softmax(logits).x,) * 2, has_aux=True)(logits)
        return jacobian, (x, jacobian)

    return jax.jacfwd(with_jacobian, has_aux=True)(logits)


@pytest.mark.parametrize("logits", [[0.3, -1.0, 2.0, 0.5], [30.0, -25.0, 29.0, 0.0]])
@pytest.mark.slow
def test_maximum_entropy_is_softmax_with_its_jacobian_and_hessian(logits):
    hessian, (x, jacobian) = _softmax_and_derivatives(np.array(logits))
    p = np.exp(logits) / np.exp(logits).sum()
    centred = np.eye(4) - p
    expected = p[:, None] * centred
    np.testing.assert_allclose(x, p, rtol=1e-9)
    np.testing.assert_allclose(jacobian, expected, atol=1e-10)
    np.testing.assert_allclose(
        hessian, expected[:, None, :] * centred[:, :, None] - p[:, None, None] * expected[None], atol=1e-9
    )


def test_eager_calls_see_new_values_without_compiling_and_report_failures(caplog):
    options = dict(method=Barrier(), history=True)  # With no inequalities, this is Newton's method.
    first = softmax(np.zeros(4), **options)
    logits = np.array([1.0, 0.0, -1.0, 0.5])
    with jax.log_compiles():
        second = softmax(logits, **options)
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
    np.testing.assert_allclose(first.x, 0.25, atol=1e-12)
    np.testing.assert_allclose(second.x, np.exp(logits) / np.exp(logits).sum(), atol=1e-12)
    assert second.iterations <= 10 and second.history.step[second.iterations - 1] == 1

    with pytest.warns(SolveWarning, match="INVALID_DATA"):
        softmax(np.full(4, np.nan), **options)
    with pytest.raises(SolveError, match="INVALID_DATA"):
        softmax(np.full(4, np.nan), throw=True, **options)


def test_constants_inside_a_jitted_function_tell_two_programs_apart():
    def cache_key(centre):
        inner = jax.jit(lambda x: distance(x, centre))
        return jax.tree.structure(trace(lambda x, _: inner(x), None, None, 2, (), np.dtype(float)))

    assert cache_key(np.zeros(2)) == cache_key(np.zeros(2))
    assert cache_key(np.zeros(2)) != cache_key(np.ones(2))


@pytest.mark.slow
def test_smoothing_and_warm_start_in_float32():
    @jax.jit
    def project(v, k, warm):
        def x(v):
            solution = solve_convex(distance, v, inequalities=ball, args=v, smoothing=k, warm_start=warm)
            return solution.x, solution

        return jax.jacfwd(x, has_aux=True)(v)

    def radius(norm, k):
        """The root in (0, 1) of `(r - norm) (1 - r^2) + 2 k r`."""
        roots = np.roots([-1, norm, 1 + 2 * k, -norm])
        return roots[np.argmin(np.abs(roots - 0.5))].real

    v, k = np.float32([3, 4]), np.float32([0, 0.01, 1])
    shapes = jax.eval_shape(lambda: solve_convex(distance, np.zeros((3, 2), "f"), inequalities=ball, args=v))
    jacobian, cold = project(v, k, jax.tree.map(lambda s: np.full(s.shape, Status.INVALID_DATA, s.dtype), shapes))
    assert cold.x.dtype == np.float32 and cold.solved.all()
    along = np.outer(v, v) / 25
    for i, smoothing in enumerate(k.tolist()):
        r, slope = radius(5, smoothing), (radius(5.001, smoothing) - radius(4.999, smoothing)) / 0.002
        np.testing.assert_allclose(cold.x[i], r * v / 5, atol=1e-5)
        np.testing.assert_allclose(jacobian[i], slope * along + r / 5 * (np.eye(2) - along), atol=1e-4)

    moved = v + np.float32([0.04, -0.03])
    _, warm = project(moved, k, cold)
    assert warm.solved.all() and warm.iterations[0] <= 0.6 * cold.iterations[0]
    np.testing.assert_allclose(warm.x[0], moved / np.linalg.norm(moved), atol=1e-5)


@pytest.mark.slow
def test_grad_smoothing_gives_the_exact_point_with_the_smooth_derivative():
    def x(c):
        options = dict(inequalities=lambda x, _: x**2 - 1, args=c, grad_smoothing=0.5, throw=True)
        return solve_convex(lambda x, c: c * x[0], [0.0], **options).x[0]

    value, slope = jax.jit(jax.value_and_grad(x))(1.0)
    # The central point is (k - sqrt(k^2 + c^2)) / c.
    np.testing.assert_allclose([value, slope], [-1, -1 / 1.25**0.5 - (0.5 - 1.25**0.5)], atol=1e-9)


def test_fixed_trips_under_shard_map_leave_no_while_loop():
    def loss(v, radius):
        options = dict(inequalities=lambda x, _: x @ x - radius, method=PrimalDual(), fixed_iter=True)
        return solve_convex(distance, v, args=v[0], **options).x

    sharded = jax.shard_map(loss, mesh=Mesh(jax.devices()[:1], "i"), in_specs=(P("i"), P()), out_specs=P("i"))
    text = str(jax.make_jaxpr(jax.grad(lambda *a: sharded(*a).sum(), (0, 1)))(np.ones((1, 2)), 1.0))
    assert "scan[" in text and "while[" not in text


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (dict(objective=3), TypeError, "`objective` must be a function"),
        (dict(objective=None), TypeError, "`objective` must be a function"),
        (dict(objective=lambda x, _: x), ValueError, r"`objective` must return a real scalar, got shape \(2,\)"),
        (dict(objective=lambda x, _: None), TypeError, "`objective` must return a real scalar"),
        (dict(inequalities=lambda x, _: jnp.outer(x, x)), ValueError, "`inequalities` must return a real vector"),
        (dict(inequalities=lambda x, _: x <= 1), TypeError, "as `a - b`"),
        (dict(x0=1.0), ValueError, "`x0` must have shape"),
        (dict(A=np.ones((1, 3)), b=[1.0]), ValueError, "`A` must have shape"),
        (dict(A=np.ones((1, 2))), ValueError, "without `b`"),
        (dict(method=ShortStep()), ValueError, "only LPs.*a smooth program"),
        (dict(method=PotentialReduction()), ValueError, "only LPs.*a smooth program"),
        (dict(backend="native", method=Barrier()), ValueError, "`method`"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        solve_convex(**dict(objective=distance, x0=np.ones(2), args=0.0) | arguments)
