"""The CPU kernel from another device, and which problems a GPU leaves to it. A GPU's program is run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.as_gpu import gpu_program
from jaxipm import Exponential, SecondOrder, Sparse, solve_conic, solve_elastic_qp, solve_qp
from jaxipm._jax import platform
from tests import cones, generators, test_devices
from tests.solving import assert_close, cast, outputs

pytestmark = pytest.mark.usefixtures("kernel")


def _problems():
    kinds, rng = (SecondOrder(9), Exponential()), np.random.default_rng(0)
    conic = cones.stack([cones.planted(kinds, 14, 2, rng)[0] for _ in range(5)])
    data = generators.planted(count=37).data
    return [
        (solve_qp, data | {"Q": data["Q"][0]}, {}),
        (solve_elastic_qp, data | {"penalty": np.array(0.3)}, dict(grad_smoothing=1e-3)),
        (solve_conic, conic | {"G": Sparse.from_matrix(conic["G"])}, dict(cones=kinds)),
    ]


@pytest.mark.parametrize("wide", [True, False])
def test_the_callback_gives_the_kernels_own_results(wide):
    def run(backend, function, data, options):
        def loss(data):
            solution = function(**data, **options, backend=backend)
            return (solution.x**2).sum(), outputs(solution)

        program = jax.jit(jax.grad(loss, has_aux=True)).lower(data)
        assert ("callback" in program.as_text()) == (backend == "host")
        return jax.tree.leaves(program.compile()(data))

    problems = _problems()
    with jax.enable_x64(wide):
        problems = [(function, jax.tree.map(jnp.asarray, data), options) for function, data, options in problems]
        expected = [run("native", *problem) for problem in problems]
        with gpu_program():
            for problem, wanted in zip(problems, expected, strict=True):
                for found, value in zip(run("host", *problem), wanted, strict=True):
                    assert_close(found, value, 1e-12 if wide else 1e-6)


def test_the_callback_under_vmap_and_on_two_devices():
    test_devices.run("""
        from benchmarks.as_gpu import gpu_program

        v = jnp.array([[[2.0, -1], [8, -1]], [[-3, 1], [4, 5]]])
        project = jax.vmap(jax.vmap(lambda v: jaxipm.solve_qp(jnp.eye(2), -v, lb=0, backend="host").x))
        slope = jax.grad(lambda v: (project(v) ** 2).sum() / 2)
        with gpu_program():
            for function in (on_each_device(slope), jax.jit(slope)):
                found = function(jax.device_put(v, jax.NamedSharding(mesh, jax.P("i"))))
                np.testing.assert_allclose(found, np.maximum(v, 0), atol=1e-6)
    """)


def _chain(n, **options):
    """The nearest rising sequence."""
    rises = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    return jax.jit(lambda v: solve_qp(sp.eye_array(n), -v, G=rises, h=np.zeros(n - 1), **options).x)


@pytest.fixture
def beside_a_gpu(monkeypatch):
    """JAX's default device is taken to be a GPU. Programs that run are still lowered for the CPU."""
    monkeypatch.setattr(platform.jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_a_gpu_leaves_a_large_sparse_problem_to_the_host():
    v = np.arange(30_000.0)[::-1]
    with gpu_program():
        assert_close(_chain(len(v))(v), np.full_like(v, v.mean()), 1e-6)
        with pytest.raises(ValueError, match="too large"):
            _chain(len(v), fixed_iter=True)(v)


@pytest.mark.slow
def test_a_gpu_keeps_a_small_sparse_problem():
    with gpu_program():
        assert "callback" not in _chain(20).lower(np.ones(20)).as_text()


def test_an_exported_program_has_no_callback(beside_a_gpu):
    with pytest.raises(ValueError, match="too large"):  # As pure JAX says.
        jax.export.export(_chain(30_000), platforms=["cuda"])(np.ones(30_000))


@pytest.mark.parametrize("backend", ["auto", "native"])
def test_data_on_the_cpu_of_a_gpu_machine_get_the_kernel(beside_a_gpu, backend):
    v = np.arange(30_000.0)[::-1]
    assert_close(_chain(len(v), backend=backend, fixed_iter=True)(v), np.full_like(v, v.mean()), 1e-6)
    ball = dict(G=[[0.0], [1]], h=[1.0, 0], cones=[SecondOrder(2)])
    c = jax.device_put(cast({"c": [1.0]}, np.float32)["c"], jax.devices("cpu")[0])
    assert platform.likely_platform(c) == "cpu" != platform.likely_platform(np.ones(1))
    assert_close(solve_conic(None, c, **ball, backend=backend).x, [-1], 1e-6)
