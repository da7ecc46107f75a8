"""The kernel built for Arm gives this machine's answers and gradients. `make test-arm` builds it and runs these.

JAX runs here. The `"host"` back end hands each call of the kernel to `arm/driver.cc`, under qemu.
"""

import ctypes
import math
import os
import shlex
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import workloads
from benchmarks.as_gpu import gpu_program
from jaxipm import PSD, Exponential, NonNegative, Power, SecondOrder, Sparse, Status, solve_conic, solve_qp
from jaxipm._native import loader
from tests import cones, generators
from tests.checkers import assert_farkas, assert_ray
from tests.solving import assert_close

DRIVER = shlex.split(os.environ.get("JAXIPM_ARM_DRIVER", ""))
pytestmark = [pytest.mark.skipif(not DRIVER, reason="needs `make test-arm`"), pytest.mark.usefixtures("kernel")]


@pytest.fixture
def calls_on_arm(monkeypatch):
    calls = []

    def call(name, task, buffers, operands, results, reference, threads):
        given = reference._obj
        shapes = [ctypes.string_at(buffer.dimensions or 0, 8 * buffer.rank) for buffer in buffers]
        sizes = [
            math.prod(np.frombuffer(shape, np.int64)) * (8 if buffer.type == 1 else 4)
            for buffer, shape in zip(buffers, shapes, strict=True)
        ]
        blocks = [
            b"".join(map(bytes, (task, operands, results, threads))),
            bytes(given),
            ctypes.string_at(given.pattern, 4 * given.pattern_length),
            ctypes.string_at(given.cones, 8 * given.cones_length),
            bytes(buffers),
            *shapes,
            *(ctypes.string_at(buffer.data, size) for buffer, size in zip(buffers, sizes, strict=True)),
        ]
        request = b"".join(np.int64(len(block)).tobytes() + block for block in blocks)
        reply = subprocess.run(DRIVER, input=request, stdout=subprocess.PIPE, check=True, timeout=300).stdout
        for buffer, size in zip(buffers[operands.value :], sizes[operands.value :], strict=True):
            ctypes.memmove(buffer.data, reply, int(size))
            reply = reply[size:]
        calls.append(name)

    monkeypatch.setattr(loader, "call", call)
    return calls


def conic(*kinds, sparse=False):
    rng = np.random.default_rng(0)
    data = cones.stack([cones.planted(kinds, 14, 2, rng)[0] for _ in range(5)])
    return solve_conic, data | {"G": Sparse.from_matrix(data["G"])} if sparse else data, dict(cones=kinds)


def sparse(data):
    return data | {name: Sparse.from_matrix(data[name]) for name in "QAG"}


def nearest_semidefinite():
    identity, c = Sparse.diagonal(np.ones(21)), np.random.default_rng(0).normal(size=(5, 21))
    return solve_conic, dict(Q=identity, c=c, G=-identity, h=np.zeros(21)), dict(cones=[PSD(6)])


def many_rows():
    rng = np.random.default_rng(0)
    data = dict(Q=np.eye(4), c=5 * rng.normal(size=(9, 4)), G=rng.normal(size=(9, 600, 4)))
    return solve_qp, data | {"h": rng.uniform(1, 30, (9, 600))}, {}


def softmax(c, **options):
    return jaxipm.solve_convex(
        lambda x, c: c @ x + x @ jnp.log(x), jnp.ones(3) / 3, A=jnp.ones((1, 3)), b=jnp.ones(1), args=c, **options
    )


def pendulum(x0, **options):
    def dynamics(x, u, t, args):
        return x + 0.1 * jnp.array([x[1], u[0] - jnp.sin(x[0])])

    return jaxipm.solve_mpc(dynamics, lambda x, u, *_: x @ x + u @ u, x0, jnp.zeros((8, 1)), u_max=0.1, **options)


PROBLEMS = {
    "qp": lambda: (solve_qp, generators.planted(count=37).data, {}),
    "large qp": lambda: (solve_qp, workloads.batch("large", size=2), {}),
    "shared matrices": lambda: (solve_qp, workloads.training_batch("shared", size=64), {}),
    "many rows": many_rows,
    "float32 arithmetic": lambda: (solve_qp, generators.planted().data, dict(working_dtype=np.float32)),
    "lp": lambda: (solve_qp, generators.planted_lp().data, {}),
    "smoothed lp": lambda: (solve_qp, generators.planted_lp().data, dict(smoothing=0.01)),
    "elastic": lambda: (jaxipm.solve_elastic_qp, generators.planted().data | {"penalty": np.array(0.3)}, {}),
    "sparse": lambda: (solve_qp, sparse(generators.planted().data), {}),
    "second-order": lambda: conic(SecondOrder(9), NonNegative(3)),
    "sparse second-order": lambda: conic(SecondOrder(9), NonNegative(3), sparse=True),
    "exponential and power": lambda: conic(Exponential(), Exponential(), Power(0.3)),
    "semidefinite": lambda: conic(PSD(4)),
    "matrix variable": nearest_semidefinite,
    "smooth": lambda: (softmax, dict(c=np.array([0.0, 1, 2])), {}),
    "control": lambda: (pendulum, dict(x0=np.array([0.5, -1])), {}),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_answers_and_gradients_agree(kind, calls_on_arm):
    function, data, options = PROBLEMS[kind]()

    def run(backend):
        def loss(data):
            found = function(**data, **options, backend=backend)
            x = found.inputs if kind == "control" else found.x
            return jnp.sum(x**2), (x, found.solved)

        gradients, (x, solved) = jax.jit(jax.grad(loss, has_aux=True))(data)
        assert solved.all()
        return [x, *jax.tree.leaves(gradients)]

    expected = run("native")
    with gpu_program():
        for found, value in zip(run("host"), expected, strict=True):
            assert_close(found, value, 1e-3 if "working_dtype" in options else 1e-7)
    assert calls_on_arm


@pytest.mark.parametrize(
    "family, status",
    [(generators.infeasible, Status.PRIMAL_INFEASIBLE), (generators.unbounded, Status.DUAL_INFEASIBLE)],
)
def test_certificates_hold(family, status, calls_on_arm):
    data = family()
    with gpu_program():
        solution = jax.device_get(jax.jit(lambda data: solve_qp(**data, backend="host"))(data))
    assert calls_on_arm and np.all(solution.status == status)
    (assert_farkas if status == Status.PRIMAL_INFEASIBLE else assert_ray)(data, solution)
