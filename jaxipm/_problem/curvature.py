"""The objective's matrix Q."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.linalg import largest, matmul, row_norms

Vector = Float[Array, " n"]


@final
class Curvature(eqx.Module):
    """The symmetric part of a matrix for the first k variables, and a diagonal for the rest.

    The rest are the slacks of an elastic problem, or all the variables of a separable one.
    """

    block: Float[Array, "k k"] | Any  # On the kernel, perhaps a `Sparse`.
    tail: Float[Array, " n-k"] | None = None
    symmetric: bool = eqx.field(static=True, default=False)  # Whether `block` is known to be.

    def __matmul__(self, x: Vector) -> Vector:
        def product(x: Array) -> Array:
            if not jax.tree.leaves(self.block)[0].size:  # A sparse LP's, which is not worth tracing.
                return jnp.zeros_like(x)
            return matmul(self.block, x) if self.symmetric else matmul(self.block, x / 2) + matmul(x / 2, self.block)

        return self._by_parts(x, product, jnp.multiply)

    def symmetrised(self) -> "Curvature":
        return self if self.symmetric else Curvature((self.block + self.block.T) / 2, self.tail, symmetric=True)

    def diagonal(self) -> Vector:
        return jnp.concatenate(jax.tree.leaves((jnp.diagonal(self.block), self.tail)))

    def norm(self) -> Float[Array, ""]:
        return largest(*jax.tree.leaves(self))

    def row_norms(self, column: Vector) -> Vector:
        """The largest magnitude in each row, with the columns scaled."""
        return self._by_parts(column, lambda head: row_norms(self.block, head), lambda tail, rest: jnp.abs(tail) * rest)

    def rescaled(self, column: Vector) -> "Curvature":
        head, rest = jnp.split(column, [len(self.block)])
        tail = None if self.tail is None else rest * self.tail * rest
        return Curvature(head[:, None] * self.block * head[None, :], tail, self.symmetric)

    def _by_parts(self, v: Vector, of_block: Callable[..., Array], of_tail: Callable[..., Array]) -> Vector:
        if self.tail is None:
            return of_block(v)
        head, rest = jnp.split(v, [self.block.shape[0]])
        return jnp.concatenate([of_block(head), of_tail(self.tail, rest)])
