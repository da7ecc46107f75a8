"""Choose between the pure-JAX path and the CPU kernel."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from . import _pipeline
from ._cones.nonnegative import NonNegative
from ._control import vary
from ._deferred import deferred
from ._methods.predictor_corrector import PredictorCorrector
from ._native import kernel, loader
from ._options import Settings
from ._outcome import Outcome
from ._problem import Point, Problem, Program, Scalar

Result = TypeVar("Result")


def choose_backend(program: Program, settings: Settings) -> str:
    """`"xla"`, `"native"`, or `"auto"` for the kernel on a CPU and pure JAX elsewhere."""
    if settings.backend == "xla":
        return "xla"
    quadratic = isinstance(program, Problem) and isinstance(program.cone, NonNegative)
    if obstacle := _obstacle(settings) if quadratic else "the kernel solves only LPs and QPs.":
        if settings.backend == "native":
            raise ValueError(f'`backend="native"` does not apply: {obstacle}')
        return "xla"
    if reason := loader.unavailable():
        if settings.backend == "native":
            raise RuntimeError(f'`backend="native"` needs the CPU kernel, but {reason}')
        _warn_once(reason)
        return "xla"
    return settings.backend


def expects_kernel(settings: Settings) -> bool:
    """Whether an LP or a QP with these settings will run on the kernel."""
    return settings.backend != "xla" and not _obstacle(settings) and not loader.unavailable()


def solve(backend: str, problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    xla = functools.partial(_pipeline.solve_problem, settings=settings)
    return _run(backend, functools.partial(kernel.solve_problem, settings=settings), xla, problem, target, warm)


def solve_newton(backend: str, fixed: bool, problem: Problem, point: Point, rhs: Point) -> Point:
    return _run(
        backend, kernel.solve_newton, functools.partial(_pipeline.solve_newton, fixed=fixed), problem, point, rhs
    )


def _run(backend: str, native: Callable[..., Result], xla: Callable[..., Result], *arguments: Any) -> Result:
    def portable(*arguments: Any) -> Result:
        return vary(xla(*arguments), arguments)

    def portable_when_needed(*arguments: Any) -> Result:
        shapes = jax.eval_shape(native, *arguments)
        like = jax.tree.map(lambda result: jnp.zeros(result.shape, result.dtype), shapes)
        return deferred(portable, vary(like, arguments), *arguments)

    if backend != "auto":
        return native(*arguments) if backend == "native" else portable(*arguments)
    elsewhere = portable_when_needed if jax.default_backend() == "cpu" else portable
    return jax.lax.platform_dependent(*arguments, cpu=native, default=elsewhere)


def _obstacle(settings: Settings) -> str | None:
    if not isinstance(settings.method, PredictorCorrector):
        return "the kernel's only `method` is `PredictorCorrector`."
    if settings.history:
        return "the kernel records no `history`."
    return None


@functools.cache
def _warn_once(reason: str) -> None:
    if jax.default_backend() == "cpu":
        warnings.warn(f"jaxipm is using its slower pure-JAX path, since there is no CPU kernel: {reason}", stacklevel=1)
