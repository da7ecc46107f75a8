"""The options that every solve takes, and their checks."""

import contextlib
import dataclasses
import math
import numbers
import os
from typing import Any, Literal, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float

from .._jax.platform import Platform
from .._methods.base import Method
from .._methods.predictor_corrector import PredictorCorrector
from .._problem.solution import Solution
from .._solver.settings import Place, Settings
from .._thresholds import FLOAT32_ROUNDING, precision_of

_BACKENDS = ("auto", "xla", "native", "host")
DATA_OPTIONS = ("smoothing", "grad_smoothing", "warm_start")  # Their values are no part of the compiled program.


class Options(TypedDict, total=False):
    """The keyword options of every solve and layer.

    Attributes:
        method: The algorithm. The default is `PredictorCorrector()`.
        tol: The relative tolerance on the residuals and the gap: by default 1e-8 if the working type is float64, and
            1e-4 if it is float32.
        working_dtype: The arithmetic inside a solve and its derivative. By default it is float64 on a CPU or GPU,
            whatever the inputs are, and float32 on a TPU; `solve_convex` and `find_feasible` use the type of `x0`.
            `jnp.float32` allows single precision. Results always have the inputs' type.
        max_iter: The cap on interior-point steps. The default depends on the method.
        fixed_iter: Compile loops with a fixed number of iterations, so that an accelerator never waits on the host.
        smoothing: If `k > 0`, return the central-path point with `s * z = k`, and its derivative. May be traced.
        grad_smoothing: If `k > 0`, return the exact solution with the derivative of that central-path point.
        warm_start: An earlier `Solution` of a problem of the same shape, or an array that is a guess at `x`. One
            that holds a NaN is no start. It has no gradient.
        backend: `"xla"` for pure JAX, `"native"` for the kernel of the CPU or GPU that holds the data, `"host"` for the
            CPU kernel from any device, or `"auto"` to have one chosen.
        throw: Raise, under `jit` too, if any member is not solved.
        history: Record every iterate in `Solution.history`.
        verbose: Print a line for each iteration of the first member, once the solve has ended.
    """

    method: Method
    tol: float | None
    working_dtype: DTypeLike | None
    max_iter: int | None
    fixed_iter: bool
    smoothing: Float[ArrayLike, "*batch"]
    grad_smoothing: Float[ArrayLike, "*batch"]
    warm_start: Solution | Float[ArrayLike, "*batch n"] | None
    backend: Literal["auto", "xla", "native", "host"]
    throw: bool
    history: bool
    verbose: bool


class PlanOptions(TypedDict, total=False):
    """Those that `solve_mpc` takes."""

    tol: float | None
    max_iter: int | None
    throw: bool
    backend: Literal["auto", "xla", "native", "host"]
    working_dtype: DTypeLike | None


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked options of a call, before the platform is known."""

    method: Method
    tol: float | None
    working_dtype: np.dtype | None
    max_iter: int | None
    fixed_iter: bool
    smooth_value: bool
    backend: str
    throw: bool
    history: bool
    verbose: bool
    storage: np.dtype  # The type of the arguments and the results.
    in_step: bool = False  # Whether every device of a `shard_map` is known to make this call.
    large_and_sparse: bool = False  # Whether a GPU had better leave the problem to the CPU kernel.
    emulated: bool = False
    portable: bool = False  # Whether an exported program does without the kernel, unless that was asked for.

    def on(self, platform: Platform) -> Settings:
        """The one place that decides whether a platform uses the kernel, and in which type it works."""
        default = np.dtype(np.float32 if platform == "tpu" else np.float64)
        dtype = default if self.working_dtype is None else self.working_dtype
        return Settings(
            method=self.method,
            tol=precision_of(dtype).tol if self.tol is None else self.tol,
            dtype=dtype,
            max_iter=self.max_iter,
            fixed_iter=self.fixed_iter,
            on_accelerator=platform not in ("cpu", "exported cpu"),
            smooth_value=self.smooth_value,
            history=self.history or self.verbose,
            figures_only=self.verbose and not self.history,
            kernel=self._kernel(platform),
            rounding=FLOAT32_ROUNDING if np.float32 in (dtype, self.storage) else 0.0,
        )

    def _kernel(self, platform: Platform) -> Place | None:
        if self.backend == "xla" or (self.portable and self.backend == "auto" and platform == "exported cpu"):
            return None
        if platform in ("cpu", "exported cpu"):
            return "emulator" if self.emulated else "cpu"
        if self.backend == "auto":  # A callback cannot be exported, and `fixed_iter` promises no wait on the host.
            return "host" if self.large_and_sparse and platform == "gpu" and not self.fixed_iter else None
        return "host" if self.backend == "host" or platform == "tpu" else "gpu"


def read_options(options: Options, storage: DTypeLike) -> Request:
    """Check the options of a call whose data have the type `storage`."""
    for name in options:
        if name not in Options.__annotations__:
            raise TypeError(f"Unknown option `{name}`; the options are {', '.join(Options.__annotations__)}.")
    method, backend = options.get("method", PredictorCorrector()), options.get("backend", "auto")
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a method object, such as `jaxipm.PredictorCorrector()`, got {method!r}.")
    if not isinstance(backend, str) or backend not in _BACKENDS:
        raise ValueError(f"`backend` must be one of {_BACKENDS}, got {backend!r}.")
    tol, max_iter, smoothing = options.get("tol"), options.get("max_iter"), smoothing_option(options)
    return Request(
        method=method,
        tol=None if tol is None else float(_positive("tol", tol, numbers.Real, "number")),
        working_dtype=_working_dtype(options.get("working_dtype")),
        max_iter=None if max_iter is None else int(_positive("max_iter", max_iter, numbers.Integral, "integer")),
        fixed_iter=_flag(options, "fixed_iter"),
        smooth_value="smoothing" in smoothing,
        backend=backend,
        throw=_flag(options, "throw"),
        history=_flag(options, "history"),
        verbose=_flag(options, "verbose"),
        storage=np.dtype(storage),
        emulated=backend == "native" and os.environ.get("JAXIPM_EMULATE_GPU") == "1",
    )


def data_options(options: Options) -> dict[str, Any]:
    """The arrays among the options, by the names under which `shapes.py` knows them."""
    arrays, warm = smoothing_option(options), options.get("warm_start")
    if not isinstance(warm, Solution):
        return arrays if warm is None else arrays | {"warm_start": warm}
    fields = "x", "y", "z", "s", "z_lb", "z_ub", "status"
    return arrays | {f"warm_start.{name}": getattr(warm, name) for name in fields}


def smoothing_option(options: Options) -> dict[str, Any]:
    """Whichever of `smoothing` and `grad_smoothing` may be positive, by name."""
    chosen = {}
    for name in ("smoothing", "grad_smoothing"):
        if name not in options:
            continue
        value = options.get(name)
        if not isinstance(value, Tracer):
            known = np.asarray(value)
            if known.dtype.kind not in "fiu":
                raise TypeError(f"`{name}` must be a nonnegative number, got {value!r}.")
            if not np.all(np.isfinite(known) & (known >= 0)):
                raise ValueError(f"`{name}` must be a finite nonnegative number, got {value!r}.")
            if known.ndim == 0 and known == 0:
                continue
        chosen[name] = value
    if len(chosen) > 1:
        raise ValueError("Give `smoothing` or `grad_smoothing`, not both: `smoothing` smooths the derivative too.")
    return chosen


def _working_dtype(value: Any) -> np.dtype | None:
    if value is None:
        return None
    if isinstance(value, str | type | np.dtype):
        with contextlib.suppress(TypeError):
            if jnp.dtype(value) in (np.float32, np.float64):
                return jnp.dtype(value)
    raise TypeError(f"`working_dtype` must be `jnp.float32`, `jnp.float64` or None, got {value!r}.")


def _positive(name: str, value: Any, kind: type, noun: str) -> Any:
    if isinstance(value, Tracer):
        raise TypeError(f"`{name}` must be a positive Python {noun}, not a traced value: make it a static argument.")
    value = value.item() if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0 else value
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a positive {noun}, got {value!r}.")
    if not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be a positive {noun}, got {value!r}.")
    return value


def _flag(options: Options, name: str) -> bool:
    value = options.get(name, False)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)
