"""What every entry point does: check the arguments, solve each member, and report failures."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from .._arguments.backend import choose_backend
from .._arguments.inputs import check_arrays, converted
from .._arguments.options import Options, data_options, read_options
from .._arguments.shapes import fits_dense
from .._jax.control import is_staging
from .._jax.indexing import unfolded
from .._jax.partition import devices_in_step
from .._jax.platform import likely_platform
from . import repeats
from .batching import program_for
from .failure import report
from .member import Member


def solve_batch(
    member: Member, given: Mapping[str, Any], options: Options, sizes: Mapping[str, int] | None = None
) -> Any:
    """Solve each member of the arguments `given`. `sizes` gives any of n, p and m that they do not."""
    extras = data_options(options)
    present = {name: value for name, value in {**given, **extras}.items() if value is not None}
    key = repeats.signature(member, present, options)
    if (repeat := repeats.recall(key)) is not None and repeat.suits(member, present):
        report((solution := repeat(present)).status, repeat.throw, present)
        return solution

    request = read_options(options, np.float32)
    backend = choose_backend(request, member.suits_kernel)
    values, dtype, sizes = check_arrays(given, extras, sizes)
    request = dataclasses.replace(request, backend=backend, storage=dtype, portable=member.loops_in_jax)
    platform = likely_platform((member, values))
    if platform == "gpu" and backend == "auto":
        request = dataclasses.replace(request, large_and_sparse=member.needs_sparse_factors(values, sizes))
    settings = request.on(platform)
    # What a GPU would refuse is left in the kernel's form, since the data may turn out to lie on the CPU.
    only_the_kernel = request.large_and_sparse and not fits_dense(*(sizes[axis] for axis in "npm"))
    member, values = member.choose_form(values, sizes, settings.on_kernel or only_the_kernel)
    staging = is_staging()
    data = {name: _as_data(value, dtype, staging) for name, value in values.items()}
    # The check is compiled in only under a trace: outside one, an ordinary exception is clearer.
    traced = request.throw and (staging or any(map(_is_traced, jax.tree.leaves((member, data)))))
    compiled = dataclasses.replace(request, throw=traced, in_step=traced and devices_in_step())
    is_small = settings.on_kernel and not member.loops_in_jax
    program = program_for(eqx.Partial(member, request=compiled), data, is_small or settings.on_accelerator)
    solution = program(data)
    if key is not None and is_small and not request.verbose and repeats.is_as_given(present, values):
        form = jax.tree.structure(member) if member.reads_zeros(values, sizes) else None
        repeats.remember(key, repeats.Repeat(program, form, dtype, sizes, request.throw))
    if not _is_traced(solution.status):
        if request.verbose:
            jax.effects_barrier()
        report(solution.status, request.throw, data)
    return solution


def _as_data(value: Any, dtype: np.dtype, staging: bool) -> Any:
    """What the caller's `jit` closes over is a constant of its program."""
    is_constant = staging and not any(map(_is_traced, jax.tree.leaves(value)))
    return jax.tree.map(unfolded, converted(value, dtype)) if is_constant else converted(value, dtype)


def _is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)
