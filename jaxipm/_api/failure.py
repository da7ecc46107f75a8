"""Tell the user that members failed: a warning, or with `throw=True` an error."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from .._jax.control import vary
from .._problem.explanation import members_by_status, summary
from .._problem.solution import Status, count_statuses


class SolveWarning(RuntimeWarning):
    """A member was not solved. It is issued once for a call, and only outside a trace."""


class SolveError(RuntimeError):
    """A member was not solved, and `throw=True`. Under `jit`, JAX raises an error of its own with this message."""


def report(status: Int[Array, "*batch"], throw: bool, data: Mapping[str, Any]) -> None:
    """Warn or raise, given statuses that are not traced, and the arguments."""
    if not status.is_fully_addressable:  # Each process speaks for its own members.
        shards = [np.ravel(jax.device_get(shard.data)) for shard in status.addressable_shards if shard.replica_id == 0]
        known = np.concatenate([np.zeros(0, np.int32), *shards])
    else:
        with jax.transfer_guard_device_to_host("allow"):  # As in `jax.device_get`, which is slower.
            known = np.asarray(status)
    if not np.count_nonzero(known):
        return
    notes = members_by_status(known) if status.is_fully_addressable else {}
    if Status.INVALID_DATA in known and (names := _holding_nan(data)):
        notes[Status.INVALID_DATA] = f"{notes.get(Status.INVALID_DATA, '')} There is a NaN in {', '.join(names)}."
    message = summary(count_statuses(known), notes)
    if throw:
        raise SolveError(message)
    warnings.warn(message, SolveWarning, stacklevel=_frames_inside_package())


def _holding_nan(data: Mapping[str, Any]) -> list[str]:
    """A warm start may hold one."""
    arrays = {name: jax.tree.leaves(value)[0] for name, value in data.items() if not name.startswith("warm_start")}
    readable = {name: array for name, array in arrays.items() if getattr(array, "is_fully_addressable", True)}
    known = {name: array for name, array in readable.items() if not isinstance(array, Tracer)}
    return [f"`{name}`" for name, array in known.items() if np.isnan(jax.device_get(array)).any()]


def checked(status: Int[Array, "*batch"], in_step: bool = False) -> Int[Array, "*batch"]:
    """`status`, or a run-time error if a member failed. Only then is the host called.

    `in_step` says that every device of a `shard_map` makes this call, so that it may hold a collective.
    """
    check = custom_vmap(lambda status: _check(status, in_step))
    # One check of the whole batch, so that the message can count.
    check.def_vmap(lambda size, batched, status: (checked(status, in_step), batched[0]))
    return check(status)


def _check(status: Int[Array, "*batch"], in_step: bool) -> Int[Array, "*batch"]:
    members = status.reshape(-1, 1)
    counts = jnp.sum(members == jnp.arange(len(Status), dtype=status.dtype)[None], axis=0, dtype=jnp.int32)
    # Every device should raise, or the others wait for it in their next collective until XLA aborts the process.
    mesh, varying = jax.typeof(counts).sharding.mesh, jax.typeof(counts).manual_axis_type.varying
    if mesh.manual_axes and in_step:
        counts = jax.lax.psum(counts, tuple(axis for axis in mesh.manual_axes if axis in varying or not varying))
    others, whole = set(mesh.axis_names) - set(mesh.manual_axes), PartitionSpec()
    if not others:
        # The host is given each status too, unless that would gather them, or they are only one device's.
        return status + _raise_if_failed(counts, *[status] * (jax.device_count() == 1 and not mesh.manual_axes))
    everywhere = jax.shard_map(_raise_if_failed, mesh=mesh, in_specs=whole, out_specs=whole, axis_names=others)
    try:
        return status + everywhere(counts)
    except ValueError:  # JAX refuses it inside a `vmap` over an explicitly sharded axis.
        return status + _raise_by_effect(counts)


def _raise_if_failed(counts: Int[Array, " statuses"], *status: Int[Array, "*batch"]) -> Int[Array, ""]:
    zero = jnp.zeros_like(counts[0])
    return jax.lax.cond(
        counts[Status.SOLVED] < counts.sum(),
        lambda: vary(jax.pure_callback(_raise, jax.ShapeDtypeStruct((), jnp.int32), counts, *status), zero),
        lambda: zero,
    )


def _raise_by_effect(counts: Int[Array, " statuses"]) -> Int[Array, ""]:
    """This runs on every device with no `shard_map`, but a program that has an effect is slower to launch."""

    def fail() -> Int[Array, ""]:
        jax.debug.callback(_raise, counts, partitioned=True)
        return counts[Status.SOLVED]

    return jax.lax.cond(counts[Status.SOLVED] < counts.sum(), fail, lambda: jnp.zeros_like(counts[0]))


def _raise(counts: Int[Array, " statuses"], status: Int[Array, "*batch"] | None = None) -> None:
    found = {kind: int(count) for kind, count in zip(Status, np.asarray(counts), strict=True) if count}
    raise SolveError(summary(found, None if status is None else members_by_status(np.asarray(status))))


def _frames_inside_package() -> int:
    """The `stacklevel` that points a warning at the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxipm", "equinox", "torch"):
        frame, level = frame.f_back, level + 1
    return level
