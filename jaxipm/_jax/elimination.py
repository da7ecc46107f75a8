"""Invert the Cholesky factor of a small matrix with no library call, so that each solve is two products.

A batch of small library calls is slow on a CPU, and on a GPU it also breaks a captured graph. Both forms here eliminate
on the matrix beside an identity, which turns into the inverse, and read only the matrix's lower triangle.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .control import vary
from .linalg import cross_product, matmul
from .platform import Platform, per_platform

Square = Float[Array, "k k"]
Scalar = Float[Array, ""]

SMALL = 16  # The largest matrix for which this pays.
_BLOCK = 6  # Pivots in one pass. Each pass is three launches, and its code grows as the cube of this.
_STRAIGHT_ON_A_CPU = 4  # Past this size, straight-line code takes too long to compile there.


class Inverse(NamedTuple):
    """The inverse of a matrix with k positive pivots and then p negative ones, as a product of two.

    They are not multiplied together: large duals must cancel in the first, or the second would magnify their rounding.
    """

    reduction: Float[Array, "k+p k+p"]  # From a right side to what `primal` takes, and to the duals.
    primal: Square  # The inverse of the leading block's Cholesky factor.

    def solve(self, top: Float[Array, " k"], bottom: Float[Array, " p"]) -> tuple[Array, Array]:
        both = matmul(self.reduction, jnp.concatenate([top, bottom]))
        both = jax.lax.optimization_barrier(both)  # Or else the compiler makes a product of each part.
        return matmul(both[: len(top)], self.primal), both[len(top) :]


def invert(matrix: Square, positive: int, gain: Scalar | float = 0.0) -> Inverse:
    """The result is not finite if a pivot has the wrong sign.

    The pivots after the first `positive` are negative. The diagonal of their Schur complement grows by the fraction
    `gain`.
    """

    def on(platform: Platform, matrix: Square, gain: Scalar) -> Inverse:
        return (in_a_loop if prefers_a_loop(platform, len(matrix)) else in_blocks)(matrix, gain, positive)

    return per_platform(on, (), matrix, jnp.asarray(gain, matrix.dtype))


def prefers_a_loop(platform: Platform, size: int) -> bool:
    return platform.endswith("cpu") and size > _STRAIGHT_ON_A_CPU


@functools.partial(jax.jit, static_argnums=2)
def in_a_loop(matrix: Square, gain: Scalar, positive: int) -> Inverse:
    """Each iteration finishes one row, with one product."""
    size, dtype = len(matrix), matrix.dtype
    sign = np.where(np.arange(size) < positive, 1, -1).astype(dtype)
    wide = jnp.concatenate([matrix.T, jnp.eye(size, dtype=dtype)], axis=1)
    pick = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def finish(rows: Float[Array, "k 2*k"], j: Array) -> tuple[Array, None]:
        column = pick(rows, j, 1)
        row = pick(wide, j, 0) - matmul(column * sign, rows)
        pivot = pick(row, j, 0)
        if positive < size:
            pivot = jnp.where(j < positive, pivot, gain * jnp.square(column[:positive]).sum() - pivot)
        row *= jax.lax.rsqrt(pivot)
        return jax.lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False), None

    start = vary(jnp.zeros_like(wide), (matrix, gain))
    upper, inverse = jnp.hsplit(jax.lax.scan(finish, start, jnp.arange(size, dtype=np.int32))[0], 2)
    if positive == size:
        return Inverse(inverse, inverse)
    duals = -cross_product(inverse[positive:, positive:], inverse[positive:])
    reduced = inverse[:positive] - cross_product(upper[:positive, positive:].T, duals)
    return Inverse(jnp.concatenate([reduced, duals]), inverse[:positive, :positive])


@functools.partial(jax.jit, static_argnums=2)
def in_blocks(matrix: Square, gain: Scalar, positive: int) -> Inverse:
    """Straight-line code. Each pass factors a corner entry by entry, finishes its columns, and updates the rest."""
    size, finished, factor = len(matrix), [], {}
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
        lower |= {
            (i, j): columns[j][i - count][None] for i in range(max(count, leading), size - first) for j in range(count)
        }
        factor |= {(first + i, first + j): entry for (i, j), entry in lower.items()}

        rest = rest[count:, count:]
        negative_pivots = np.eye(*rest.shape, dtype=bool) & (np.arange(count, size - first) >= leading)[None, :]
        for q, column in enumerate(columns if rest.size else []):
            taken = column * column[:-size].T
            rest = rest - jnp.where(negative_pivots, 1 + gain, 1) * taken if q < leading else rest + taken

    reduction = list(finished)
    for i in reversed(range(positive, size)):  # Back-substitution, of the duals alone.
        reduction[i] = -factor[i, i] * reduction[i]
        reduction[:i] = [column - factor[i, j] * reduction[i] for j, column in enumerate(reduction[:i])]
    return Inverse(jnp.hstack(reduction).T, jnp.hstack(finished[:positive])[:positive].T)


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
