"""What the pure-JAX path asks of Q, which is a matrix or else a vector that holds a diagonal one."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.linalg import matmul

Curvature = Float[Array, "n n"] | Float[Array, " n"]
Vector = Float[Array, " n"]


def times(Q: Curvature, x: Vector) -> Vector:
    return Q * x if Q.ndim == 1 else matmul(Q, x)


def diagonal(Q: Curvature) -> Vector:
    return Q if Q.ndim == 1 else jnp.diagonal(Q)


def row_norms(Q: Curvature, column: Vector) -> Vector:
    """The largest magnitude in each row, with the columns scaled."""
    return jnp.abs(Q) * column if Q.ndim == 1 else jnp.max(jnp.abs(Q) * column[None, :], axis=1)


def rescaled(Q: Curvature, column: Vector) -> Curvature:
    return column * Q * column if Q.ndim == 1 else column[:, None] * Q * column[None, :]
