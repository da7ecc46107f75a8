"""Whether a symmetric matrix is semidefinite, but for rounding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.control import repeat, vary
from .._jax.factors import is_definite
from .._jax.linalg import add_diagonal, largest
from .._thresholds import FIRST_RIDGE, RIDGE_GROWTH, RIDGES, precision_of
from .base import Scalar


def least_ridge(Q: Float[Array, "n n"], rounded: bool, side_by_side: bool) -> tuple[Scalar, Bool[Array, ""]]:
    """The least `r` of a few that makes `Q + r diag(Q)` semidefinite, and whether any does. Unless `rounded`, zero."""
    if not rounded:
        return jnp.zeros((), Q.dtype), _is_semidefinite(Q)
    ridges = jnp.array([0, *(FIRST_RIDGE * RIDGE_GROWTH**k for k in range(RIDGES))], Q.dtype)

    def suffices(ridge: Scalar) -> Bool[Array, ""]:
        return _is_semidefinite(add_diagonal(Q, jnp.zeros(1, Q.dtype), ridge))

    if side_by_side:
        verdicts = jax.vmap(suffices)(ridges)
        return jnp.min(jnp.where(verdicts, ridges, ridges[-1])), verdicts.any()
    start = vary((jnp.int32(0), jnp.array(False)), Q)
    tried, convex = repeat(
        lambda old: ~old[1], lambda old: (old[0] + 1, suffices(ridges[old[0]])), start, len(ridges), False
    )
    return ridges[tried - 1], convex


def _is_semidefinite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether it has no negative eigenvalue beyond the arithmetic's rounding."""
    precision, norm = precision_of(matrix.dtype), largest(matrix)
    matrix = matrix / jnp.where(norm > 0, norm, 1)
    shift = precision.indefinite + 4 * precision.eps * jnp.abs(jnp.trace(matrix))
    return is_definite(add_diagonal(matrix, shift[None]))
