"""Dense linear algebra for one member of a batch."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .partition import one_at_a_time

# Older CPU back ends share a batched LAPACK call among their threads and then block one, so two at once can deadlock.
_BATCHED_LAPACK_IS_SAFE = jax.__version_info__ >= (0, 12)


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round the factors by default."""
    if hasattr(a, "todense") or hasattr(b, "todense"):  # A sparse product is made of exact multiplications.
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def inner(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    return matmul(a, b)


def largest(*arrays: Float[Array, "..."]) -> Float[Array, ""]:
    """The largest magnitude in any of the arrays, or zero if they are empty."""
    return jnp.max(jnp.abs(jnp.concatenate([array.ravel() for array in arrays])), initial=0)


def row_norms(matrix: Float[Array, "rows columns"], column: Float[Array, " columns"]) -> Float[Array, " rows"]:
    """The largest magnitude in each row, with the columns scaled."""
    return jnp.max(jnp.abs(matrix) * column[None, :], axis=1, initial=0)


def add_diagonal(
    matrix: Float[Array, "k k"], diagonal: Float[Array, " #k"], gain: Float[Array, ""] | float = 0.0
) -> Float[Array, "k k"]:
    """Add `diagonal` to the diagonal, then enlarge it by the share `gain`."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), (matrix + diagonal[None]) * (1 + gain), matrix)


def cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower factor `L`, with NaN in it if the matrix is not positive definite."""
    return lapack(lambda matrix: [jax.lax.linalg.cholesky(matrix, symmetrize_input=False)], matrix)[0]


def is_definite(matrix: Float[Array, "k k"]) -> Bool[Array, ""]:
    return jnp.isfinite(cholesky(matrix)).all()


def solve_lower(
    factor: Float[Array, "k k"], rhs: Float[Array, "k ..."], transpose: bool = False
) -> Float[Array, "k ..."]:
    """Solve with the result of `cholesky`, or with its transpose."""
    solve = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)
    return lapack(lambda factor, rhs: [solve(factor, rhs)], factor, rhs)[0]


def lapack(routine: Callable[..., Sequence[Array]], *operands: Array) -> Sequence[Array]:
    """Call something that becomes a LAPACK routine on a CPU, in a way that is safe under `vmap`."""
    if _BATCHED_LAPACK_IS_SAFE:
        return routine(*operands)
    return jax.lax.platform_dependent(*operands, cpu=functools.partial(one_at_a_time, routine), default=routine)
