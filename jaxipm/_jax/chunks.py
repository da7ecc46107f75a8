"""Under `vmap` on a CPU, run a function on a few members at a time.

A batched loop goes on until its slowest member is done, and a large batch nearly always has one that takes twice the
usual number of iterations. A CPU gains nothing from such a batch: a small one fills its vectors, and fits in its cache.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

Result = TypeVar("Result")

_CHUNK = max(64, 16 * (os.cpu_count() or 1))


def in_chunks(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, which hold only arrays. The innermost `vmap` around it takes its members in chunks."""
    if jax.device_count() > 1:  # The batch may be sharded, and slices would gather it.
        return function(*arguments)
    operands, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *operands: function(*jax.tree.unflatten(structure, operands)))
    chunked = custom_vmap(flat)

    @chunked.def_vmap
    def _(count: Any, batched: list[bool], *operands: Array) -> tuple[Result, Any]:
        mapped = jax.vmap(flat, in_axes=tuple(0 if has_axis else None for has_axis in batched))
        if jax.export.is_symbolic_dim(count) or count <= _CHUNK:
            results = mapped(*operands)
        else:
            results = _map_chunks(mapped, count, batched, operands)
        return results, jax.tree.map(lambda _: True, results)

    return chunked(*operands)


def _map_chunks(mapped: Callable[..., Result], count: int, batched: list[bool], operands: tuple[Array, ...]) -> Result:
    """The chunks are of one size, so the last may overlap the one before."""
    chunks = -(-count // _CHUNK)
    size = -(-count // chunks)

    def chunk(start: Array) -> Result:
        cut = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=size, allow_negative_indices=False)
        parts = (cut(x, start) if has_axis else x for x, has_axis in zip(operands, batched, strict=True))
        return mapped(*parts)

    def join(stacked: Array) -> Array:
        members, before_last = stacked.reshape(chunks * size, *stacked.shape[2:]), (chunks - 1) * size
        if len(members) == count:
            return members
        return jnp.concatenate([members[:before_last], members[before_last - count :]])

    return jax.tree.map(join, jax.lax.map(chunk, jnp.minimum(size * jnp.arange(chunks), count - size)))
