"""Join the entries of many blocks, in a program that compiles quickly however many there are."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.indexing import gather

_STACKED = 10


def join(parts: Sequence[Any], types: Sequence[Any]) -> Any:
    """`parts`, each of shape `(..., entries)`, end to end. If any is a JAX array, it is promoted as `types` are."""
    try:
        batch: Any = jnp.broadcast_shapes(*{part.shape[:-1] for part in parts})
    except ValueError:
        raise ValueError("The batch axes of the matrices must broadcast together.") from None
    if not any(isinstance(part, jax.Array) for part in parts):
        return _join_known(parts, batch)
    # Each distinct part is joined once, beside those that are like it, and an index then puts them in their places.
    groups: dict[Any, dict[int, Any]] = {}
    for part in parts:
        groups.setdefault((isinstance(part, jax.Array), part.shape), {})[id(part)] = part
    dtype, pieces, starts, length = _promoted(types), [], {}, 0
    for (is_jax, shape), group in groups.items():
        starts |= {key: length + k * shape[-1] for k, key in enumerate(group)}
        length, alike = length + len(group) * shape[-1], list(group.values())
        pieces += _stacks([jnp.asarray(v, dtype) for v in alike]) if is_jax else [_join_known(alike, shape[:-1])]
    joined = jnp.concatenate([jnp.broadcast_to(jnp.asarray(v, dtype), (*batch, v.shape[-1])) for v in pieces], -1)
    index = np.concatenate([starts[id(part)] + np.arange(part.shape[-1]) for part in parts])
    return joined if np.array_equal(index, np.arange(length)) else gather(joined, index)


def _join_known(parts: Sequence[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    with jax.numpy_dtype_promotion("standard"):
        dtype = functools.reduce(jnp.promote_types, {part.dtype for part in parts})
    return np.concatenate([np.broadcast_to(v.astype(dtype), (*batch, v.shape[-1])) for v in parts], axis=-1)


def _stacks(parts: list[Float[Array, "*batch entries"]]) -> list[Float[Array, "*batch _"]]:
    """XLA compiles a kernel for each operand of a concatenation, but only one for a selection and all its operands."""

    def stack(few: list[Array]) -> Array:
        *batch, entries = few[0].shape
        places, stacked = np.arange(len(few)).reshape(*[1] * len(batch), -1, 1), few[0][..., None, :]
        for k, part in enumerate(few[1:], 1):
            stacked = jnp.where(places == k, part[..., None, :], stacked)
        return stacked.reshape(*batch, len(few) * entries)

    return parts if len(parts) <= _STACKED else [stack(parts[k : k + _STACKED]) for k in range(0, len(parts), _STACKED)]


def _promoted(arrays: Sequence[Any]) -> np.dtype:
    """The floating type that `jnp.block` would give. A list has no type, and asks only for float32."""
    canonical = jax.dtypes.canonicalize_dtype
    typed = [a if isinstance(a, jax.Array) else canonical(getattr(a, "dtype", np.float32)) for a in arrays]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*typed, float)
