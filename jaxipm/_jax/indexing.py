"""Indexing by constants, which the compiler must neither check nor fold."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .partition import keeping_batch_sharding

_MOST_FOLDED = 2**12  # The entries of a constant on which the compiler may work.
KNOWN_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}  # Of indices.


def unfolded(constant: Shaped[np.ndarray, "*shape"], reach: int = 0) -> Shaped[np.ndarray | Array, "*shape"]:
    """Hide a constant from the compiler if it is large, or makes an array of `reach` entries that is.

    XLA works out whatever depends on constants alone, thousands of times slower than the compiled code would.
    """
    return jax.lax.optimization_barrier(constant) if max(constant.size, reach) > _MOST_FOLDED else constant


def gather(values: Float[Array, "*batch _"], index: Int[np.ndarray, " k"]) -> Float[Array, "*batch k"]:
    return keeping_batch_sharding(lambda v: v.at[..., unfolded(index)].get(**KNOWN_VALID), values)
