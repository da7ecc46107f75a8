"""Choose between the pure-JAX path and the kernel."""

import functools
import warnings

import jax

from .._methods.predictor_corrector import PredictorCorrector
from .._native import loader
from .options import Request


def choose_backend(request: Request, suits_kernel: bool) -> str:
    """The one requested, or `"xla"` where `"auto"` has no kernel to choose."""
    if request.backend == "xla":
        return "xla"
    if obstacle := _obstacle(request, suits_kernel):
        if request.backend != "auto":
            raise ValueError(f'`backend="{request.backend}"` does not apply: {obstacle}')
        return "xla"
    if reason := loader.unavailable():
        if request.backend != "auto":
            raise RuntimeError(f'`backend="{request.backend}"` needs the CPU kernel, but {reason}')
        _warn_once(reason)
        return "xla"
    return request.backend


def _obstacle(request: Request, suits_kernel: bool) -> str | None:
    if not suits_kernel:
        return "the kernel does not search for feasible points."
    if not isinstance(request.method, PredictorCorrector):
        return "the kernel's only `method` is `PredictorCorrector`."
    return None


@functools.cache
def _warn_once(reason: str) -> None:
    if jax.default_backend() == "cpu":
        warnings.warn(f"jaxipm is using its slower pure-JAX path, since there is no CPU kernel: {reason}", stacklevel=1)
