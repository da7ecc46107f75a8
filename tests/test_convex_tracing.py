"""`solve_convex` runs the functions that it is given, with their own rules, callbacks and named axes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxipm import Barrier, find_feasible, solve_convex
from jaxipm._arguments.tracing import trace
from tests.test_ordinary_jax import run

SCALAR = jax.ShapeDtypeStruct((), np.float64)


def key(function):
    """What selects the compiled solver."""
    traced = trace(lambda x, a: jnp.sum(function(x * a)), None, 1.0, 2, (), np.dtype(float))
    return jax.tree.structure(traced)


def with_slope(slope):
    through = jax.custom_jvp(lambda a: a)
    through.defjvp(lambda primals, tangents: (through(primals[0]), slope * tangents[0]))
    return through


def with_reverse_slope(slope):
    through = jax.custom_vjp(lambda a: a)
    through.defvjp(lambda a: (through(a), None), lambda _, weight: (slope * weight,))
    return through


def with_curvature(curvature):
    half_square = jax.custom_jvp(lambda a: a * a / 2)
    half_square.defjvp(lambda p, t: (half_square(p[0]), with_slope(curvature)(p[0]) * t[0]))
    return half_square


def with_static_slope(slope):
    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def through(slope, a):
        return a

    through.defjvp(lambda slope, primals, tangents: (primals[0], slope * tangents[0]))
    return functools.partial(through, slope)


def with_batching_rule(factor):
    through = jax.custom_batching.custom_vmap(lambda a: a)
    through.def_vmap(lambda size, batched, a: (factor * a, batched[0]))
    return through


def with_callback(value):
    return lambda x: x - jax.pure_callback(lambda: np.float64(value), SCALAR)


def with_log(value):
    return lambda x: jax.debug.callback(lambda x: print(value, x), x) or x


RULES = [
    with_slope,
    with_reverse_slope,
    with_curvature,
    with_static_slope,
    lambda value: with_slope(np.array([1, value])),
    lambda value: jax.jit(with_slope(value)),
    lambda value: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: with_slope(value)(x), x),
]


@pytest.mark.parametrize("build", [*RULES, with_batching_rule, with_callback, with_log])
def test_functions_that_print_alike_are_told_apart(build):
    assert key(build(2.0)) != key(build(3.0))


@pytest.mark.parametrize("build", RULES)
def test_an_equal_rule_needs_no_compilation(build):
    assert key(build(2.0)) == key(build(2.0))


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.softplus,
        special.entr,
        special.logsumexp,
        special.log_ndtr,
        special.logit,
        lambda x: special.xlogy(x, x),
        lambda x: special.kl_div(x, 1.0),
        lambda x: jnp.linalg.slogdet(jnp.diag(x))[1],
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jax.checkpoint(lambda x: jnp.sin(x))(x),
        lambda x: jax.lax.scan(lambda total, a: (total + a, total), 0.0, x)[1],
        lambda x: x.at[jnp.array([0])].add(jax.random.normal(jax.random.key(0), (1,))),
        lambda x: x - jax.pure_callback(lambda: np.float64(1), SCALAR),
        lambda x: jax.debug.print("{}", x) or x,
        lambda x: jax.debug.callback(print, x) or x,
    ],
)
def test_common_functions_need_no_second_compilation(function):
    assert key(function) == key(function)


def nearest(target, args=None, **options):
    """Newton's method, which compiles soonest."""
    distance = lambda x, args: jnp.sum((x - target(args)) ** 2)  # noqa: E731
    return solve_convex(distance, jnp.zeros(1), args=args, method=Barrier(), **options).x[0]


@pytest.mark.slow
@pytest.mark.parametrize("build", [with_slope, with_reverse_slope])
def test_a_new_rule_is_used(build):
    assert_allclose([jax.grad(functools.partial(nearest, build(slope)))(2.0) for slope in (1.0, -0.5)], [1, -0.5])


@pytest.mark.slow
def test_a_new_callback_is_used():
    assert_allclose([nearest(lambda _, value=value: -with_callback(value)(0)) for value in (1, 3)], [1, 3])
    for value in (1.0, 3.0):
        found = find_feasible(lambda x, _, value=value: with_callback(value)(x) ** 2 - 0.25, jnp.zeros(1))
        assert abs(found.x[0] - value) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_effects_reach_the_host(ordered):
    iterates, arguments = [], []

    def objective(x, a):
        jax.debug.callback(arguments.append, a, ordered=ordered)
        jax.debug.callback(iterates.append, x, ordered=ordered)
        return jnp.sum((x - a) ** 2)

    solve = jax.jit(jax.value_and_grad(lambda a: solve_convex(objective, jnp.zeros(1), args=a).x[0]))
    assert_allclose(solve(2.0), [2, 1])
    jax.effects_barrier()
    assert arguments == [2]
    assert_allclose([iterates[0], iterates[-1]], [[0], [2]])


@pytest.mark.slow
@pytest.mark.parametrize("working_dtype", [None, np.float64])
@jax.enable_x64(False)
def test_a_named_axis_of_vmap_reaches_the_functions(working_dtype):
    @jax.jit
    def objective(x, a):
        return jnp.sum((x - jax.lax.pmean(a**2, "i") - jax.lax.axis_index("i")) ** 2)

    def total(a):
        solve = lambda a: solve_convex(objective, jnp.zeros(1), args=a, working_dtype=working_dtype).x[0]  # noqa: E731
        x = jax.vmap(solve, axis_name="i")(a)
        return x.sum(), x

    gradient, x = jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, 3.0]))
    assert_allclose([x, gradient], [[5, 6], [2, 6]], rtol=1e-5)


@pytest.mark.slow
def test_a_named_axis_of_shard_map_reaches_devices_that_take_different_steps():
    run("""
        jax.config.update("jax_num_cpu_devices", 2)
        jax.config.update("jax_disable_most_optimizations", True)

        def solve(a):
            def objective(x, _):
                return jnp.sum(jnp.exp(x) - x * jax.lax.pmean(a, "i") * 100.0 ** jax.lax.axis_index("i"))

            solution = jaxipm.solve_convex(objective, jnp.zeros(1), throw=True)
            return solution.x, solution.iterations[None]

        def total(a):
            x, steps = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))(a)
            return x.sum(), (x, steps)

        mesh = jax.sharding.Mesh(jax.devices(), "i")
        gradient, (x, steps) = jax.jit(jax.grad(total, has_aux=True))(jnp.array([0.5, 1.5]))
        assert steps[0] != steps[1]
        np.testing.assert_allclose([x, gradient], [[0, np.log(100)], [1, 1]], atol=1e-5)
        print("checked")
    """)


def test_a_collective_that_couples_the_members_is_refused():
    def solve(a):
        return solve_convex(lambda x, a: jax.lax.pmean(jnp.sum((x - a) ** 2), "i"), jnp.zeros(1), args=a).x

    with pytest.raises(ValueError, match="`objective`.*named axis 'i'"):
        jax.vmap(solve, axis_name="i")(jnp.ones(2))
