"""Symmetric matrices as vectors, with the same inner product."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def svec(matrix: Any) -> Float[Array, "*batch rows"]:
    """The upper triangle of a symmetric matrix, by columns, with the entries off the diagonal times `sqrt(2)`.

    Args:
        matrix: Shape `(..., k, k)`. Its symmetric part is used.

    Returns:
        Shape `(..., k * (k + 1) / 2)`. `svec(A) @ svec(B)` is `trace(A @ B)`.
    """
    matrix = _real_array("matrix", matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"`matrix` must have shape (..., k, k); got {matrix.shape}.")
    row, column = triangle(matrix.shape[-1])
    return _weighted(matrix[..., row, column] + matrix[..., column, row], np.where(row == column, 0.5, 0.5**0.5))


def smat(vector: Any) -> Float[Array, "*batch k k"]:
    """The symmetric matrix whose `svec` is `vector`.

    Args:
        vector: Shape `(..., k * (k + 1) / 2)`.

    Returns:
        Shape `(..., k, k)`.
    """
    vector = _real_array("vector", vector)
    k = math.isqrt(2 * vector.shape[-1]) if vector.ndim else 0
    if vector.shape[-1:] != (k * (k + 1) // 2,):
        raise ValueError(f"`vector` must have shape (..., k * (k + 1) / 2) for a whole number k; got {vector.shape}.")
    row, column = triangle(k)
    place = np.zeros((k, k), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    return _weighted(vector, np.where(row == column, 1, 0.5**0.5))[..., place]


def triangle(k: int) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """The row and the column of each entry of an `svec`."""
    column, row = np.tril_indices(k)
    return row, column


def _weighted(vector: Float[Array, "*batch rows"], weights: Float[np.ndarray, " rows"]) -> Float[Array, "*batch rows"]:
    return vector * jnp.broadcast_to(jnp.asarray(weights, vector.dtype), vector.shape)


def _real_array(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of real numbers: {error}") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be an array of real numbers, got dtype {array.dtype}.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
