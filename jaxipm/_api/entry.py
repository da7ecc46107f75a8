"""What every entry point does: check the arguments, solve each member, and report failures."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from .._jax.platform import host_platform
from .._problem.solution import Solution
from .backend import choose_backend
from .batching import map_members
from .failure import report
from .inputs import read_arrays
from .member import Member
from .options import Options, read_options, smoothing_option


def solve_batch(
    member: Member, given: Mapping[str, Any], options: Options, sizes: Mapping[str, int] | None = None
) -> Any:
    """Solve each member of the arguments `given`. `sizes` gives any of n, p and m that they do not."""
    extras, warm = smoothing_option(options), options.get("warm_start")
    if isinstance(warm, Solution):
        extras |= {f"warm_start.{name}": getattr(warm, name) for name in ("x", "y", "z", "s", "z_lb", "z_ub", "status")}
    backend = choose_backend(read_options(options, np.float32), member.quadratic)
    on_kernel = backend == "native" or (backend == "auto" and host_platform() == "cpu")
    data, member = read_arrays(given, extras, sizes, on_kernel), member.for_backend(on_kernel)
    request = read_options(options, jax.tree.leaves(data)[0].dtype)
    # The check is compiled in only under a trace: outside one, an ordinary exception is clearer.
    traced = request.throw and (_staging() or any(map(_is_traced, jax.tree.leaves((member, data)))))
    solve = eqx.Partial(member, request=dataclasses.replace(request, backend=backend, throw=traced))
    solution = map_members(solve, data, on_kernel=backend != "xla")
    if not _is_traced(solution.status):
        report(solution.status, request.throw)
    return solution


def _is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def _staging() -> bool:
    """Whether a `jit` or the like is tracing, which it may be even if every argument is a constant."""
    with jax.transfer_guard("allow"):
        return _is_traced(jax.lax.neg(0))
