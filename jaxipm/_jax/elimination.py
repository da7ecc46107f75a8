"""Invert the Cholesky factor of a small matrix with no library call, so that each solve is two products.

A batch of small library calls is slow on a CPU, and on a GPU it also breaks a captured graph. Both forms here eliminate
on the matrix beside an identity, which turns into the inverse, and read only the matrix's lower triangle.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .control import vary
from .platform import Platform, per_platform

Square = Float[Array, "k k"]
Scalar = Float[Array, ""]

SMALL = 16  # The largest matrix for which this pays.
_BLOCK = 6  # Pivots in one pass. Each pass is three launches, and its code grows as the cube of this.
_STRAIGHT_ON_A_CPU = 4  # Past this size, straight-line code takes too long to compile there.


def signs(size: int, positive: int, dtype: np.dtype) -> Float[np.ndarray, " k"]:
    return np.where(np.arange(size) < positive, 1, -1).astype(dtype)


def inverse_factor(matrix: Square, positive: int, gain: Scalar | float = 0.0) -> Square:
    """The lower triangular W with `matrix^-1 = W' diag(signs) W`. It is not finite if a pivot has the wrong sign.

    The pivots after the first `positive` are negative, and what those first ones take from them grows by `gain`.
    """

    def invert(platform: Platform, matrix: Square, gain: Scalar) -> Square:
        return (in_a_loop if prefers_a_loop(platform, len(matrix)) else in_blocks)(matrix, gain, positive)

    return per_platform(invert, (), matrix, jnp.asarray(gain, matrix.dtype))


def prefers_a_loop(platform: Platform, size: int) -> bool:
    return platform == "cpu" and size > _STRAIGHT_ON_A_CPU


@functools.partial(jax.jit, static_argnums=2)
def in_a_loop(matrix: Square, gain: Scalar, positive: int) -> Square:
    """Each trip finishes one row, with one product."""
    size, dtype = len(matrix), matrix.dtype
    sign, wide = signs(size, positive, dtype), jnp.concatenate([matrix.T, jnp.eye(size, dtype=dtype)], axis=1)
    pick = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def finish(rows: Float[Array, "k 2*k"], j: Array) -> tuple[Array, None]:
        column = pick(rows, j, 1)
        row = pick(wide, j, 0) - jnp.matmul(sign * column, rows, precision=jax.lax.Precision.HIGHEST)
        pivot = pick(row, j, 0)
        if positive < size:
            pivot = jnp.where(j < positive, pivot, gain * jnp.square(column[:positive]).sum() - pivot)
        row *= jax.lax.rsqrt(pivot)
        return jax.lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False), None

    start = vary(jnp.zeros_like(wide), (matrix, gain))
    return jax.lax.scan(finish, start, np.arange(size, dtype=np.int32))[0][:, size:]


@functools.partial(jax.jit, static_argnums=2)
def in_blocks(matrix: Square, gain: Scalar, positive: int) -> Square:
    """Straight-line code. Each pass factors a corner entry by entry, finishes its columns, and updates the rest."""
    size, finished = len(matrix), []
    rest = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)])
    for first in range(0, size, _BLOCK):
        count, leading = min(_BLOCK, size - first), positive - first
        lower, columns = _factor_corner(rest, count, gain, leading), []
        for j in range(count):
            column = rest[count:, j : j + 1]
            for q in range(j):
                column = column - lower[j, q] * columns[q] if q < leading else column + lower[j, q] * columns[q]
            columns.append(column * lower[j, j])
        finished += [column[-size:] for column in columns]

        rest = rest[count:, count:]
        negative_pivots = np.eye(*rest.shape, dtype=bool) & (np.arange(count, size - first) >= leading)[None, :]
        for q, column in enumerate(columns if rest.size else []):
            taken = column * column[:-size].T
            rest = rest - jnp.where(negative_pivots, 1 + gain, 1) * taken if q < leading else rest + taken
    return jnp.concatenate(finished, axis=1).T


def _factor_corner(matrix: Array, size: int, gain: Scalar, positive: int) -> dict[tuple[int, int], Float[Array, "1 1"]]:
    """The lower factor's entries, with the reciprocals of their magnitudes on the diagonal."""
    lower: dict[tuple[int, int], Array] = {}
    for j in range(size):
        for i in range(j, size):
            entry = matrix[i : i + 1, j : j + 1]
            for q in range(j):
                taken = lower[i, q] * lower[j, q]
                taken = (1 + gain) * taken if q < positive <= j == i else taken
                entry = entry - taken if q < positive else entry + taken
            lower[i, j] = entry * lower[j, j] if i > j else jax.lax.rsqrt(entry if j < positive else -entry)
    return lower
