"""`throw=True`, export and the compilation cache on two devices, which need a fresh process."""

import textwrap

import pytest

from tests import test_ordinary_jax

PRELUDE = """
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
mesh = jax.sharding.Mesh(jax.devices(), "i")

def on_each_device(function):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))

def assert_raises(function, argument):
    try:
        jax.block_until_ready(function(argument))
    except Exception as error:
        assert "1 INVALID_DATA" in str(error), error
    else:
        raise AssertionError("It did not raise.")
"""


def run(script, *arguments):
    test_ordinary_jax.run(PRELUDE + textwrap.dedent(script) + "\nprint('checked')", *arguments)


def test_a_layer_where_devices_take_different_paths(kernel):
    run("""
        layer = jaxipm.nn.Projection(lb=0)
        jitted, v = jax.jit(lambda v: layer(v)), jnp.array([[2.0, -1], [8, -1]])

        def halve(project, v):
            return jax.lax.while_loop(lambda v: v.max() > 1, lambda v: project(v / 2), v)

        def branch(v):
            return jax.lax.cond(v.max() > 4, lambda v: layer(v), lambda v: v, v)

        for function, expected in [
            (lambda v: halve(layer, layer(v)), [[1, 0], [1, 0]]),
            (lambda v: halve(jitted, jitted(v)), [[1, 0], [1, 0]]),
            (lambda v: halve(jax.vmap(layer), v), [[1, 0], [1, 0]]),
            (branch, [[2, -1], [8, 0]]),
        ]:
            np.testing.assert_allclose(on_each_device(function)(v), expected, atol=1e-6)
        assert_raises(on_each_device(branch), v.at[1, 1].set(-jnp.inf))
    """)


def test_a_failure_raises_on_every_device_before_a_collective(kernel):
    run("""
        layer = jaxipm.nn.Projection(lb=0)

        def step(v, _):
            return v - jax.lax.pmean(jax.grad(lambda v: layer(v).sum())(v), "i"), None

        train = on_each_device(lambda v: jax.lax.scan(step, v, length=2)[0])
        assert_raises(train, jnp.array([[1, 2], [3, jnp.nan]]))
    """)


@pytest.mark.slow
def test_pure_jax_exports_on_an_abstract_mesh():
    run("""
        sharding = jax.NamedSharding(jax.sharding.AbstractMesh((2,), ("i",)), jax.P("i"))
        solve = jax.jit(lambda c: jaxipm.solve_qp(jnp.eye(3), c, lb=0, backend="xla").x)
        exported = jax.export.export(solve)(jax.ShapeDtypeStruct(c.shape, c.dtype, sharding=sharding))
        assert exported.nr_devices == 2
        check(exported.call(jax.device_put(c, jax.NamedSharding(mesh, jax.P("i")))))
    """)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["shard_map", "setting"])
def test_a_sharded_kernel_program_is_found_in_the_persistent_cache(way, kernel, tmp_path):
    script = """
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_remove_custom_partitioning_ptr_from_cache_key", sys.argv[2] == "setting")
        solve = on_each_device(project) if sys.argv[2] == "shard_map" else jax.jit(project)
        check(solve(jax.device_put(c, jax.NamedSharding(mesh, jax.P("i")))))
    """
    run(script, tmp_path, way)
    written = set(tmp_path.glob("*-cache"))
    run(script, tmp_path, way)
    assert written and set(tmp_path.glob("*-cache")) == written
