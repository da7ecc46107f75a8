"""What every entry point does: check the arguments, solve each member, and report failures."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer

from ._backend import expects_kernel
from ._batching import map_members
from ._failure import report
from ._inputs import read_arrays
from ._options import Options, read_options, smoothing_option
from ._solution import Solution


def solve_batch(
    member: Callable[..., Solution],
    given: Mapping[str, Any],
    options: Options,
    sizes: Mapping[str, int] | None = None,
    quadratic: bool = False,
) -> Solution:
    """Call `member(data, settings=...)` on each member. `member` may be a pytree that holds shared arrays.

    `quadratic` says that the members are LPs or QPs.
    """
    extras, warm = smoothing_option(options), options.get("warm_start")
    if isinstance(warm, Solution):
        extras |= {f"warm_start.{name}": getattr(warm, name) for name in ("x", "y", "z", "s", "z_lb", "z_ub", "status")}
    data = read_arrays(given, extras, sizes)
    settings = read_options(options, next(iter(data.values())).dtype)
    # The check is compiled in only under a trace: outside one, an ordinary exception is clearer.
    traced = settings.throw and (_staging() or any(map(_is_traced, jax.tree.leaves((member, data)))))
    on_kernel = quadratic and expects_kernel(settings)
    solution = map_members(eqx.Partial(member, settings=dataclasses.replace(settings, throw=traced)), data, on_kernel)
    if not _is_traced(solution.status):
        report(solution.status, settings.throw)
    return solution


def _is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def _staging() -> bool:
    """Whether a `jit` or the like is tracing, which it may be even if every argument is a constant."""
    return _is_traced(jax.lax.neg(0))
