"""Each solver behind one interface, called in the fastest way it offers.

Putting data into a solver's own format, and reading its answer back, is never timed.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxipm
from benchmarks.measure import Timer, Unavailable, require, stopwatch
from benchmarks.reference import daqp_arguments
from benchmarks.workloads import Data, member

Weights = Float[np.ndarray, "batch n"]
Layer = Callable[[dict[str, Array]], Float[Array, "batch n"]]


class Contender(NamedTuple):
    """A solver that has run once on one batch: its answers, and timers that run it again."""

    x: Float[np.ndarray, "batch n"]
    solve: Timer
    gradient: Data | None = None  # Of sum(w * x), in all data.
    solve_and_gradient: Timer | None = None
    compile_seconds: float | None = None


def device_for(backend: str) -> Any:
    """The kernel runs on the CPU even where there is a GPU; everything else runs on JAX's default device."""
    if backend != "native":
        return jax.devices()[0]
    device = jax.devices("cpu")[0]
    try:
        with jax.default_device(device):
            jax.eval_shape(lambda: jaxipm.solve_qp([[1.0]], [1.0], backend="native"))
    except RuntimeError as error:
        raise Unavailable(str(error)) from error
    return device


def place(arrays: Any, backend: str, dtype: str = "float64") -> Any:
    return jax.device_put(jax.tree.map(lambda array: array.astype(dtype), arrays), device_for(backend))


def jaxipm_layer(backend: str) -> Layer:
    return lambda data: jaxipm.solve_qp(**data, backend=backend).x


def with_gradient(layer: Layer) -> Any:
    """The jitted function from (data, w) to x and the gradient of sum(w * x) in all data."""

    def both(data: dict[str, Array], w: Float[Array, "batch n"]) -> tuple[Array, dict[str, Array]]:
        x, pull_back = jax.vjp(layer, data)
        return x, pull_back(w)[0]

    return jax.jit(both)


def from_layer(layer: Layer, data: dict[str, Array], w: Float[Array, "batch n"]) -> Contender:
    solve, both = jax.jit(layer), with_gradient(layer)
    start = time.perf_counter()
    both.lower(data, w).compile()
    compile_seconds = time.perf_counter() - start
    x, gradient = jax.device_get((solve(data), both(data, w)[1]))
    return Contender(x, stopwatch(lambda: solve(data)), gradient, stopwatch(lambda: both(data, w)), compile_seconds)


def ours(backend: str, data: Data, w: Weights, dtype: str = "float64") -> Contender:
    return from_layer(jaxipm_layer(backend), *place((data, w), backend, dtype))


def qpax_layer(data: dict[str, Array]) -> Float[Array, "batch n"]:
    from qpax import solve_qp_primal

    return jax.vmap(solve_qp_primal)(*(data[name] for name in ("Q", "c", "A", "b", "G", "h")))


def qpax(data: Data, w: Weights, dtype: str = "float64") -> Contender:
    """qpax at its defaults: at tighter tolerances it never stops early."""
    require("qpax")
    if jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu":
        raise Unavailable("its batched LAPACK calls can hang on jaxlib 0.10")
    return from_layer(qpax_layer, *jax.tree.map(lambda array: jnp.asarray(array, dtype), (data, w)))


def daqp(data: Data) -> Contender:
    """DAQP at its defaults, one problem at a time on one core, by its own clock: Python's share is left out."""
    require("daqp")
    from daqp import solve

    problems = [daqp_arguments(member(data, i)) for i in range(len(data["c"]))]

    def timer() -> float:
        reports = (solve(*problem)[3] for problem in problems)
        return sum(report["setup_time"] + report["solve_time"] for report in reports)

    return Contender(np.stack([solve(*problem)[0] for problem in problems]), timer)
