"""Modes and habits of JAX that a solve must not mind. Those that need a fresh process get one."""

import subprocess
import sys
import textwrap

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import (
    PSD,
    Feasibility,
    History,
    NonNegative,
    SecondOrder,
    SolveError,
    Sparse,
    solve_conic,
    solve_convex,
    solve_elastic_qp,
    solve_qp,
)
from jaxipm.nn import Projection
from tests.solving import assert_close

PRELUDE = """
import sys
import jax
import jax.numpy as jnp
import numpy as np
import jaxipm

c = np.float32([[-1, 2, -3]] * 4)

def project(c):
    return jaxipm.solve_qp(jnp.eye(3), c, lb=0).x

def check(x):
    np.testing.assert_allclose(x, np.maximum(-c, 0), atol=1e-6)
    print("checked")
"""


def run(script, *arguments):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0 and "checked" in result.stdout, result.stderr


def test_a_mesh_is_set_and_no_argument_is_on_it(kernel):
    run("""
        jax.config.update("jax_num_cpu_devices", 2)
        for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
            with jax.set_mesh(jax.make_mesh((2,), ("batch",), axis_types=(kind,))):
                check(project(c))
                check(jax.jit(jax.vmap(project))(c))
                check(-jax.jit(jax.grad(lambda c: jnp.sum(project(c) ** 2) / 2))(c))
    """)


def test_a_first_solve_in_a_thread_that_outlives_the_main_one(kernel):
    run("""
        import threading, warnings

        def later():
            threading.main_thread().join()
            warnings.simplefilter("error", UserWarning)
            check(jax.jit(project)(c))

        threading.Thread(target=later).start()
    """)


def test_an_executable_is_reloaded_before_any_solve(kernel, tmp_path):
    prelude = "import pickle, pathlib\nfrom jax.experimental import serialize_executable as executables\n"
    run(
        prelude
        + "compiled = jax.jit(project).lower(c).compile()\n"
        + "pathlib.Path(sys.argv[1]).write_bytes(pickle.dumps(executables.serialize(compiled)))\ncheck(compiled(c))",
        tmp_path / "solve",
    )
    load = "check(executables.deserialize_and_load(*pickle.loads(pathlib.Path(sys.argv[1]).read_bytes()))(c))"
    run(prelude + load, tmp_path / "solve")


@pytest.mark.slow_in_pure_jax
@jax.enable_x64(False)
def test_a_model_is_exported_for_any_batch_size(backend):
    model = eqx.nn.Sequential(
        [eqx.nn.Linear(3, 3, key=jax.random.key(0)), Projection(lb=0, throw=False, backend=backend)]
    )
    checks = [jax.export.DisabledSafetyCheck.custom_call(name) for name in ("jaxipm_solve", "jaxipm_kkt")]
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 3"), jnp.float32)
    exported = jax.export.export(jax.jit(jax.vmap(model)), disabled_checks=checks * (backend == "native"))(shape)
    reloaded = jax.export.deserialize(exported.serialize(vjp_order=1))
    inputs = np.float32(np.random.default_rng(0).normal(size=(5, 3)))

    def plain(inputs):
        return jax.nn.relu(jax.vmap(model[0])(inputs))

    assert_close(reloaded.call(inputs[:2]), plain(inputs[:2]), 1e-6)
    assert_close(*(jax.grad(lambda v, f=f: f(v).sum())(inputs) for f in (reloaded.call, plain)), 1e-6)


@pytest.mark.slow
@jax.enable_x64(False)
def test_one_export_serves_platforms_with_different_working_types():
    project = jax.jit(lambda c: solve_qp(jnp.eye(2), c, lb=0, backend="xla").x)
    c = jnp.array([[-1.0, 2.0]])
    assert_close(jax.export.export(project, platforms=["tpu", "cpu"])(c).call(c), [[1, 0]], 1e-6)


def test_a_symbolic_batch_axis_broadcasts():
    rows, columns = jax.export.symbolic_shape("rows, columns")
    c, lb = jax.ShapeDtypeStruct((rows, 1, 3), jnp.float32), jax.ShapeDtypeStruct((columns, 1), jnp.float32)
    assert jax.eval_shape(lambda c, lb: solve_qp(jnp.eye(3), c, lb=lb).x, c, lb).shape == (rows, columns, 3)


def _cones(c, **options):
    cones = [NonNegative(1), SecondOrder(2), SecondOrder(3), PSD(2)]
    return solve_conic(None, c, np.ones(3, c.dtype), 1, np.ones((9, 3), c.dtype), [1] * 9, cones=cones, **options)


def _elastic(c, **options):
    return solve_elastic_qp(jnp.diag(c), c, G=c, h=1, lb=0, ub=1, penalty=1, backend="xla", **options)


def _functions(c, **options):
    return solve_convex(lambda x, _: x @ jnp.log(x) + c @ x, c, inequalities=lambda x, _: x - 1, **options)


@pytest.mark.parametrize("solve", [_cones, _elastic, _functions])
def test_strict_dtype_promotion(solve):
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.eval_shape(jax.grad(lambda c: solve(c, smoothing=0.1).x[0]), np.ones(3, np.float32))
    assert gradient.dtype == np.float32


def test_throw_under_a_transfer_guard(fast_backend):
    Q, c, lb, ub = jax.device_put((np.eye(2), np.ones(2), np.zeros(2), np.array([[1.0, 1.0], [1.0, -1.0]])))
    with jax.transfer_guard("disallow"):
        x = solve_qp(Q, c, lb=lb, throw=True, backend=fast_backend).x
        jitted = jax.jit(lambda c: solve_qp(Q, c, lb=lb, throw=True, backend=fast_backend).x)(c)
        with pytest.raises(SolveError, match="1 of 2"):
            solve_qp(Q, c, lb=lb, ub=ub, throw=True, backend=fast_backend)
    assert_close(np.stack([x, jitted]), np.zeros((2, 2)), 1e-12)


@pytest.mark.slow_in_pure_jax
def test_finding_zeros_leaves_the_result_on_the_matrixs_device(backend):
    run(
        """
        jax.config.update("jax_num_cpu_devices", 2)
        second, v = jax.devices()[1], np.linspace(-1, 1, 200, dtype="f")
        Q = jax.device_put(np.eye(200, dtype="f"), second)
        assert jaxipm.Sparse.from_matrix(Q).todense().devices() == {second}
        x = jaxipm.solve_qp(Q, -v, lb=0, backend=sys.argv[1]).x
        assert x.devices() == {second}
        np.testing.assert_allclose(x, np.maximum(v, 0), atol=1e-6)
        closed_over = jax.jit(lambda v: jaxipm.solve_qp(Q, -v, lb=0, backend=sys.argv[1]).x)
        np.testing.assert_allclose(closed_over(v), x, atol=1e-6)
        print("checked")
        """,
        backend,
    )


def test_an_export_takes_and_returns_our_pytrees(fast_backend):
    def solve(Q, c, warm):
        solution = solve_qp(Q, c, lb=0, warm_start=warm, backend=fast_backend)
        return solution, Feasibility(*[solution.x] * 5, History(*[c] * 8))

    Q, c = Sparse([4.0, 2.0], [1, 0], [1, 0], (2, 2)), jnp.array([-1.0, 1.0])
    warm, checks = solve(Q, c, None)[0], [jax.export.DisabledSafetyCheck.custom_call("jaxipm_solve")]
    stored = jax.export.export(jax.jit(solve), disabled_checks=checks)(Q, c, warm).serialize()
    solution, found = jax.export.deserialize(stored).call(Q, -c, warm)
    assert solution.solved and solution.history is None
    assert_close(np.stack([solution.x, found.x, found.history.step]), [[0, 0.25], [0, 0.25], -c], 1e-9)


def test_under_vmap_a_branch_that_is_not_taken_needs_data_that_can_be_solved(fast_backend):
    def clip(v, ub):
        usable = ub >= 0

        def project():
            return solve_qp(jnp.eye(1), -v, lb=0, ub=jnp.where(usable, ub, 0), throw=True, backend=fast_backend).x

        return jax.lax.cond(usable, project, lambda: v)

    assert_close(jax.jit(jax.vmap(clip))(jnp.full((2, 1), 3.0), jnp.array([1.0, -1.0])), [[1], [3]], 1e-9)
