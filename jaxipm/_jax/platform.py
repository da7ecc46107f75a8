"""A call that depends on the platform, and may use float64 whatever mode JAX is in.

`jax.enable_x64` holds only while its block runs, and JAX differentiates, transposes and batches a traced function
later, when the mode is off again. `lax.platform_dependent` traces every branch, and under `grad` it puts the types of
one platform's branch into the others. This primitive has neither fault: a transformation of it is the same primitive
around the transformed Python function, which is traced in its own mode. It is traced for one platform to find its
types, and for another only when it is lowered there.

Its derivative repeats the call, so anything costly belongs in a separate call, under `stop_gradient`.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .control import vary
from .masks import pick, place
from .partition import partitioning_notice

Result = TypeVar("Result")
Platform = Literal["cpu", "exported cpu", "gpu", "exported gpu", "tpu"]
PLATFORMS: tuple[Platform, ...] = get_args(Platform)

_call = Primitive("jaxipm_call")
_call.multiple_results = True


def host_platform() -> Platform:
    """Where JAX runs a program unless it is told otherwise."""
    name = jax.default_backend()
    return name if name in ("cpu", "tpu") else "gpu"


def likely_platform(arguments: Any) -> Platform:
    """Where a call on these will run. A tracer does not show where its value will lie."""
    arrays = (
        leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    )
    placed = (device for array in arrays if array.committed for device in array.devices())
    device = None if host_platform() == "cpu" else next(placed, jax.config.jax_default_device)  # pyright: ignore[reportAttributeAccessIssue]
    return "cpu" if getattr(device, "platform", device) == "cpu" else host_platform()


def per_platform(
    function: Callable[..., Result], wide: tuple[Platform, ...], *arguments: Any, first: Platform | None = None
) -> Result:
    """`function(platform, *arguments)`, with 64-bit types enabled on the platforms in `wide`.

    The arguments and the result hold only arrays, whose types must not depend on the platform. They are found on the
    platform `first`, or else on the default one.
    """
    operands, structure = jax.tree.flatten(arguments)
    result_structures = []

    @functools.partial(jax.jit, static_argnums=0)  # So that transformations start from its trace.
    def flat(platform: Platform, *operands: Array) -> list[Array]:
        results, result_structure = jax.tree.flatten(function(platform, *jax.tree.unflatten(structure, operands)))
        result_structures.append(result_structure)
        return vary(results, operands)

    results = _Function(flat, wide, first or host_platform()).bind(operands)
    return jax.tree.unflatten(result_structures[0], results)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Trace:
    """JAX would take a bare jaxpr's float64 constants outside, where the mode is off and the platform may be any."""

    jaxpr: Any

    def __repr__(self) -> str:
        return str(self.jaxpr)


@dataclasses.dataclass(frozen=True, repr=False)
class _Function:
    flat: Callable[..., Sequence[Array]]  # Of the platform, and then of the operands.
    wide: tuple[Platform, ...]
    first: Platform

    def __repr__(self) -> str:
        return f"float64 on {self.wide}"

    def mode(self, platform: Platform) -> contextlib.AbstractContextManager:
        return jax.enable_x64(True) if platform in self.wide else contextlib.nullcontext()

    def bind(self, operands: Sequence[Array]) -> list[Array]:
        with self.mode(self.first):
            trace = jax.make_jaxpr(functools.partial(self.flat, self.first))(*operands)
        notice = partitioning_notice(trace.jaxpr)
        return _call.bind(*operands, function=self, trace=_Trace(trace), notice=notice)

    def transformed(self, transform: Callable[..., Sequence[Array]]) -> "_Function":
        """`transform` takes the function on one platform, and then the new operands."""
        return dataclasses.replace(
            self, flat=lambda platform, *given: transform(functools.partial(self.flat, platform), *given)
        )


def _evaluate(*operands: Array, function: _Function, trace: _Trace, notice: Any) -> Sequence[Array]:
    platform = likely_platform(operands)
    with function.mode(platform):
        return _body(platform, function, trace)(*operands)


def _body(platform: Platform, function: _Function, trace: _Trace) -> Callable[..., Sequence[Array]]:
    return jaxpr_as_fun(trace.jaxpr) if platform == function.first else functools.partial(function.flat, platform)


def _lower(platform: Platform, context: Any, *operands: Any, function: _Function, trace: _Trace, notice: Any) -> Any:
    if platform != "tpu" and context.module_context.lowering_parameters.for_export:
        platform = "exported cpu" if platform == "cpu" else "exported gpu"
    if platform in function.wide and context.dim_var_values:  # Symbolic sizes are integers of the mode's width.
        long = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        context = context.replace(dim_var_values=[stablehlo.convert(long, size) for size in context.dim_var_values])
    with function.mode(platform):
        return mlir.lower_fun(_body(platform, function, trace), multiple_results=True)(context, *operands)


def _batch(
    _: Any, operands: Sequence[Array], axes: Sequence[int | None], *, function: _Function, trace: _Trace, notice: Any
) -> tuple[Sequence[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _call.bind(*operands, function=function, trace=trace, notice=notice), [None] * len(trace.jaxpr.out_avals)
    mapped = function.transformed(lambda member, *batch: jax.vmap(member, in_axes=tuple(axes))(*batch))
    return mapped.bind(operands), [0] * len(trace.jaxpr.out_avals)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, function: _Function, trace: _Trace, notice: Any
) -> tuple[Sequence[Array], list[Any]]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    floating = [bool(jnp.issubdtype(result.dtype, jnp.floating)) for result in trace.jaxpr.out_avals]

    def push_forward(original: Callable[..., Sequence[Array]], *given: Array) -> Sequence[Array]:
        point, direction = given[: len(moving)], given[len(moving) :]

        def restricted(*moved: Array) -> list[Array]:
            return pick(original(*place(moved, moving, point)), floating)

        return jax.jvp(restricted, pick(point, moving), list(direction))[1]

    results = _call.bind(*operands, function=function, trace=trace, notice=notice)
    changes = function.transformed(push_forward).bind([*operands, *pick(tangents, moving)])
    return results, place(changes, floating, [ad.Zero(result.to_tangent_aval()) for result in trace.jaxpr.out_avals])


def _transpose(
    cotangents: Sequence[Any], *operands: Any, function: _Function, trace: _Trace, notice: Any
) -> list[Array | None]:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    known = [not is_linear for is_linear in linear]
    used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    types = [operand.aval for operand in pick(operands, linear)]

    def pull_back(original: Callable[..., Sequence[Array]], *given: Array) -> Sequence[Array]:
        constants, weights = place(given, known), given[sum(known) :]

        def restricted(*unknown: Array) -> list[Array]:
            return pick(original(*place(unknown, linear, constants)), used)

        return jax.linear_transpose(restricted, *map(ad.zeros_like_aval, types))(list(weights))

    if not any(used):
        return [None] * len(operands)
    pulled = function.transformed(pull_back).bind([*pick(operands, known), *pick(cotangents, used)])
    return place(pulled, linear)


_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(lambda *operands, trace, **_: (trace.jaxpr.out_avals, trace.jaxpr.effects))
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
mlir.register_lowering(_call, functools.partial(_lower, "gpu"))
mlir.register_lowering(_call, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_call, functools.partial(_lower, "tpu"), platform="tpu")
