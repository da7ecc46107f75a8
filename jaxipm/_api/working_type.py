"""Run a member's solve in the working type, between arguments and results that have the storage type."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._arguments.options import Request
from .._jax.platform import PLATFORMS, Platform, per_platform

Tree = TypeVar("Tree")


def in_working_type(function: Callable[..., Tree], request: Request, *arguments: Any) -> Tree:
    """`function(settings, *arguments)`, with the settings of the platform that runs it.

    It must convert its arguments to `settings.dtype` and its results to `request.storage`, or else `pack` them.
    """
    settings = {platform: request.on(platform) for platform in PLATFORMS}
    wide: tuple[Platform, ...] = tuple(name for name in PLATFORMS if settings[name].dtype > request.storage)
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def on(platform: Platform, arrays: Any) -> Tree:
        return function(settings[platform], *eqx.combine(arrays, rest))

    # The CPU kernel is quick to trace, and takes problems that another platform would refuse.
    return per_platform(on, wide, arrays, first="cpu" if settings["cpu"].on_kernel else None)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert the floating arrays."""
    return jax.tree.map(lambda array: array.astype(dtype) if eqx.is_inexact_array(array) else array, tree)


def pack(tree: Tree, storage: np.dtype) -> Tree:
    """Keep working values whole between two calls. Beside float32 data they go as two words each, on any platform."""

    def words(array: Array) -> Array:
        # A bitcast that changed the width would be shorter, but cannot be exported with a symbolic batch size.
        bits = jax.lax.bitcast_convert_type(array, _unsigned(array.dtype))
        high = bits >> 32 if array.dtype == np.float64 else bits
        return jnp.stack([bits.astype(jnp.uint32), high.astype(jnp.uint32)], axis=-1)

    if storage == np.float64:
        return cast(tree, storage)
    return jax.tree.map(lambda array: words(array) if eqx.is_inexact_array(array) else array, tree)


def unpack(tree: Tree, dtype: np.dtype) -> Tree:
    """The inverse of `pack`, for values of the working type `dtype`."""

    def value(words: Array) -> Array:
        low, high = (words[..., index].astype(_unsigned(dtype)) for index in range(2))
        return jax.lax.bitcast_convert_type(high << 32 | low if dtype == np.float64 else low, dtype)

    return cast(jax.tree.map(lambda array: value(array) if array.dtype == np.uint32 else array, tree), dtype)


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")
