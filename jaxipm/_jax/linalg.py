"""Dense linear algebra for one member of a batch."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .partition import one_at_a_time

# Older CPU back ends share a batched LAPACK call among their threads and then block one, so two at once can deadlock.
_BATCHED_LAPACK_IS_SAFE = jax.__version_info__ >= (0, 12)
_FEW, _SHORT = 4, 32


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round the factors by default."""
    if hasattr(a, "todense") or hasattr(b, "todense"):  # A sparse product is made of exact multiplications.
        return a.matvec(b) if hasattr(a, "todense") else b.T.matvec(a)  # pyright: ignore[reportAttributeAccessIssue]
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def cross_product(left: Float[Array, "rows k"], right: Float[Array, "rows l"]) -> Float[Array, "k l"]:
    """`left' right`. With few rows it is a sum, which the compiler can join to its neighbours."""
    if not 0 < len(left) <= _FEW:
        return matmul(left.T, right)
    return functools.reduce(jnp.add, (u[:, None] * v[None, :] for u, v in zip(left, right, strict=True)))


def inner(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    return matmul(a, b)


def largest(*arrays: Float[Array, "..."]) -> Float[Array, ""]:
    """The largest magnitude in any of the arrays, or zero if they are empty."""
    return functools.reduce(jnp.maximum, map(_largest_along, [array for array in arrays if array.size] or arrays[:1]))


def row_norms(matrix: Float[Array, "rows columns"], column: Float[Array, " columns"]) -> Float[Array, " rows"]:
    """The largest magnitude in each row, with the columns scaled."""
    return _largest_along(matrix * column[None, :], 1)


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _largest_along(array: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """Nonnegative floats sort as their bits do, with NaN last, and on a CPU a short maximum of integers is faster."""
    if (array.size if axis is None else array.shape[axis]) > _SHORT:
        return jnp.max(jnp.abs(array), axis)
    bits = jax.lax.bitcast_convert_type(jnp.abs(array), f"int{8 * array.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jnp.max(bits, axis, initial=0), array.dtype)


def beyond(values: Float[Array, " k"], allowed: Float[Array, "*k"]) -> Float[Array, " k"]:
    """`values`, with zero for each that is within what is allowed."""
    return jnp.where(jnp.abs(values) <= allowed, 0, values)


def normaliser(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The power of two that takes a positive value nearest to one. Zero is left alone."""
    power = jax.lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, mantissa_bits=0)
    return jnp.where((power > 0) & jnp.isfinite(power), 1 / power, 1)


def add_diagonal(
    matrix: Float[Array, "k k"], diagonal: Float[Array, " #k"], gain: Float[Array, ""] | float = 0.0
) -> Float[Array, "k k"]:
    """Add `diagonal` to the diagonal, then enlarge it by the fraction `gain`."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), (matrix + diagonal[None]) * (1 + gain), matrix)


def cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower factor `L` of a symmetric matrix, with NaN in it if that is not positive definite."""
    # The libraries read by columns, so the transpose needs no copy.
    return lapack(lambda matrix: [jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)], matrix)[0]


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
