"""Dense linear algebra for one member of a batch."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round the factors by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def inner(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    return jnp.sum(a * b)


def largest(*arrays: Float[Array, "..."]) -> Float[Array, ""]:
    """The largest magnitude in any of the arrays, or zero if they are empty."""
    return jnp.max(jnp.abs(jnp.concatenate([array.ravel() for array in arrays])), initial=0)


def add_diagonal(
    matrix: Float[Array, "k k"], diagonal: Float[Array, " #k"], gain: Float[Array, ""] | float = 0.0
) -> Float[Array, "k k"]:
    """Add `diagonal` to the diagonal, then enlarge it by the share `gain`."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), (matrix + diagonal[None]) * (1 + gain), matrix)


def cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower factor `L`, with NaN in it if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(
    factor: Float[Array, "k k"], rhs: Float[Array, "k ..."], transpose: bool = False
) -> Float[Array, "k ..."]:
    """Solve with the result of `cholesky`, or with its transpose."""
    return jax.lax.linalg.triangular_solve(factor, rhs, left_side=True, lower=True, transpose_a=transpose)
