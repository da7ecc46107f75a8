"""Project off the null space of a dense semidefinite matrix M, with Cholesky factors alone.

For a small diagonal D, the filter `F = (M + D)^-1 D` has the eigenvalue one on that null space, and small ones
elsewhere. So `(I - F^4)^4` is the projection, to rounding.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import once
from .._jax.factors import factor_definite, is_definite, solve_definite
from .._jax.linalg import add_diagonal, largest, matmul
from .._thresholds import CLEAR_OF_ROUNDING, precision_of
from .base import PerVariable, Scalar, Ties

Square = Float[Array, "n n"]


def null_space_ties(Q: Square, gram: Square, metric: PerVariable, rounding: float, fixed: bool) -> Ties:
    """M is Q plus the Gram matrix of the active constraints."""
    n, dtype = len(metric), metric.dtype
    eps, identity, Q = precision_of(dtype).eps, jnp.eye(n, dtype=dtype), _unweighted(Q)
    noise = 2 * (4 + n**0.5) * eps
    singular = ~is_definite(add_diagonal(Q + gram, -rounding / 4 * jnp.diagonal(Q), -noise))

    def projection(matrix: Square) -> tuple[Square, Scalar]:
        blur = jnp.zeros((), dtype)
        if rounding:  # Unless M is singular exactly, D must exceed the eigenvalues that rounding gave Q.
            margins = jnp.array([[noise, noise], [0, -noise]], dtype)
            above, below = jax.vmap(lambda margin: is_definite(add_diagonal(matrix, margin[:1], margin[1])))(margins)
            blur = jnp.where(above & ~below, 0, CLEAR_OF_ROUNDING * rounding * _off_diagonal(Q))
        shift = eps**0.5 * metric + blur
        along = solve_definite(factor_definite(add_diagonal(matrix, shift, noise)), jnp.diag(shift))
        across = _fourth_power(identity - _fourth_power(along))
        return jnp.where(jnp.isfinite(across).all(), across, identity), blur

    across, blur = once(singular, projection, Q + gram, (identity, jnp.zeros((), dtype)), fixed)
    return Ties(
        of_step=lambda step: matmul(across, step),
        of_gradient=lambda gradient: matmul(gradient, across),
        spread=lambda errors: matmul(errors, jnp.abs(identity - across)),
        blurred=blur > 0,
    )


def _unweighted(Q: Square) -> Square:
    """Q, scaled so that a small diagonal entry is not taken for zero, as far as its other entries allow."""
    diagonal = jnp.diagonal(Q)
    weakest = jnp.min(jnp.where(diagonal > 0, diagonal, largest(diagonal)))
    scale = jnp.maximum(weakest, _off_diagonal(Q))
    return Q / jnp.where(scale > 0, scale, 1)


def _off_diagonal(Q: Square) -> Scalar:
    return largest(Q - jnp.diag(jnp.diagonal(Q)))


def _fourth_power(matrix: Square) -> Square:
    square = matmul(matrix, matrix)
    return matmul(square, square)
