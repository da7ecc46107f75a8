"""Before the GPU kernel is first used in a process, it must solve and differentiate problems with known answers."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._problem.solution import Status
from .. import loader
from . import programs

_X, _SLOPE = [0, 0.25, 0.75], [0, 1, 0]  # The solution, and its derivative in b.
_STATUSES = [Status.SOLVED, Status.SOLVED, Status.PRIMAL_INFEASIBLE]


@functools.cache
def check(emulated: bool) -> None:
    for device in jax.local_devices(backend="cpu")[:1] if emulated else programs.cuda_devices()[:1]:
        x, status, slope = loader.outside_any_trace(functools.partial(_run, emulated, device))
        if not (list(status) == _STATUSES and np.allclose([x[:2] - _X, slope[:2] - _SLOPE], 0, atol=1e-6)):
            raise RuntimeError(
                f"The GPU kernel gave wrong answers to known problems on {device.device_kind}, so it is not used: "
                f'x was {x.tolist()}, with statuses {status.tolist()}. Use `backend="host"` or `"xla"`.'
            )


def _run(emulated: bool, device: Any) -> Any:
    with jax.default_device(device), jax.transfer_guard("allow"):
        return jax.device_get(jax.jit(functools.partial(_solve_and_differentiate, emulated))())


def _solve_and_differentiate(emulated: bool) -> tuple[Array, Array, Array]:
    """A projection, which takes pivots; an LP, which takes steps; and a problem with no solution."""
    Q, G = (
        [np.eye(3), np.zeros((3, 3)), np.eye(3)],
        [[first, [0, 0, 1]] for first in ([-1, 0, 0], [-1, 0, 0], [1, 1, 1])],
    )
    data = Q, [[-1, -2, -3]], [[[1, 1, 1]]], [[1]], G, [[0, 0.75]], [[]]
    problem: list[Any] = [np.array(array, np.float32) for array in data]
    nothing, no, point = problem[-1], np.bool_(False), [jax.ShapeDtypeStruct((3, k), np.float32) for k in (3, 1, 2, 2)]
    flags = dict(lower=no, upper=no, floored=no, slacks=np.int64(0), rounding=np.float64(0))
    flags |= dict(pattern=np.zeros(1, np.int32), cones=np.zeros(0))

    scalars = [jax.ShapeDtypeStruct((3,), kind) for kind in [np.float32] * 4 + [np.int32] * 3]
    results = [*point, *[jax.ShapeDtypeStruct((3, 0), np.float32)] * 4, *scalars]
    options = dict(tol=np.float64(1e-8), step_fraction=np.float64(0.99), max_iter=np.int64(50), keeps_units=np.False_)
    x, _, z, s, *rest = programs.launch(emulated, "solve", flags | options, results, problem + [nothing] * 5)
    rhs: list[Any] = [np.full(part.shape, part is point[1], np.float32) for part in point]
    step = programs.launch(emulated, "kkt", flags | dict(transposed=no), point, [*problem, x, z, s, *rhs])
    return x, rest[8], step[0]
