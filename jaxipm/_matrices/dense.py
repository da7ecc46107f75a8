"""Matrices with no structure."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.factors import Saddle, factor_saddle
from .._jax.linalg import add_diagonal, cross_product, largest, matmul, row_norms
from .base import Convexified, EqualityShifts, Matrices, PerEquality, PerInequality, PerVariable, Scalar, Ties, Weights
from .convexity import least_ridge
from .null_space import null_space_ties


@final
class Dense(Matrices):
    """For the kernel all three may be `Sparse`. Only their products are then taken, by the derivative rule."""

    Q: Float[Array, "n n"] | None
    A: Float[Array, "p n"]
    G: Float[Array, "m n"]
    symmetric: bool = eqx.field(static=True, default=False)  # Whether `Q` is known to be.

    @property
    def quadratic(self) -> bool:
        return self.Q is not None

    @property
    def order(self) -> int:
        return sum(self.A.shape)

    def whole_A(self) -> Float[Array, "p n"]:
        return self.A

    def Q_times(self, x: PerVariable) -> PerVariable:
        if self.Q is None or not jax.tree.leaves(self.Q)[0].size:  # A sparse LP has a Q with no entries.
            return jnp.zeros_like(x)
        return matmul(self.Q, x) if self.symmetric else matmul(self.Q, x / 2) + matmul(x / 2, self.Q)

    def A_times(self, x: PerVariable) -> PerEquality:
        return matmul(self.A, x)

    def G_times(self, x: PerVariable) -> PerInequality:
        return matmul(self.G, x)

    def A_transposed(self, y: PerEquality) -> PerVariable:
        return matmul(y, self.A)

    def G_transposed(self, z: PerInequality) -> PerVariable:
        return matmul(z, self.G)

    def constraint_entries(self) -> tuple[Float[Array, "..."], ...]:
        return self.A, self.G

    def Q_diagonal(self) -> PerVariable:
        return jnp.zeros(self.A.shape[1], self.A.dtype) if self.Q is None else jnp.diagonal(self.Q)

    def Q_norm(self) -> Scalar:
        return jnp.zeros((), self.A.dtype) if self.Q is None else largest(self.Q)

    def Q_row_norms(self, column: PerVariable) -> PerVariable:
        return jnp.zeros_like(column) if self.Q is None else row_norms(self.Q, column)

    def row_norms(self, column: PerVariable) -> tuple[PerEquality, PerInequality]:
        return row_norms(self.A, column), row_norms(self.G, column)

    def column_norms(self, equality: PerEquality, inequality: PerInequality) -> PerVariable:
        return jnp.maximum(row_norms(self.A.T, equality), row_norms(self.G.T, inequality))

    def rescaled(self, cost: Scalar, column: PerVariable, equality: PerEquality, inequality: PerInequality) -> Self:
        Q = None if self.Q is None else cost * (column[:, None] * self.Q * column[None, :])
        A, G = equality[:, None] * self.A * column[None, :], inequality[:, None] * self.G * column[None, :]
        return dataclasses.replace(self, Q=Q, A=A, G=G)

    def symmetrised(self) -> Self:
        if self.Q is None or self.symmetric:
            return self
        return dataclasses.replace(self, Q=(self.Q + self.Q.T) / 2, symmetric=True)

    def mapped(self, transform: Callable[[PerInequality], PerInequality]) -> Self:
        """With a linear map applied to each column of G. Curved cones, which need this, always come with these."""
        return dataclasses.replace(self, G=jax.vmap(transform, in_axes=1, out_axes=1)(self.G))

    def convexified(self, rounding: float, side_by_side: bool) -> Convexified:
        matrices, zero = self.symmetrised(), jnp.zeros((), self.A.dtype)
        if matrices.Q is None:
            return Convexified(self, zero, jnp.array(True))
        ridge, convex = least_ridge(matrices.Q, rounding > 0, side_by_side)
        Q = add_diagonal(matrices.Q, zero[None], ridge) if rounding else matrices.Q
        return Convexified(dataclasses.replace(matrices, Q=Q), ridge, convex)

    def factor(self, weights: Weights, equalities: EqualityShifts, gain: Scalar | float, small: int) -> "DenseFactors":
        A, H = self.A, self._gram(weights) if self.Q is None else self._gram(weights) + self.Q
        H = add_diagonal(H + equalities.augmentation * cross_product(A, A) if len(A) else H, weights.diagonal, gain)
        return DenseFactors(self, equalities, factor_saddle(H, A, equalities.shift, gain, small))

    def ties(self, active: Weights, metric: PerVariable, rounding: float, fixed: bool) -> Ties:
        gram = add_diagonal(cross_product(self.A, self.A) + self._gram(active), active.diagonal)
        return null_space_ties(jnp.zeros_like(gram) if self.Q is None else self.Q, gram, metric, rounding, fixed)

    def _gram(self, weights: Weights) -> Float[Array, "n n"]:
        G = self.mapped(weights.transform).G
        return matmul(G.T, weights.rows[:, None] * G)


class DenseFactors(NamedTuple):
    matrices: Dense
    equalities: EqualityShifts
    saddle: Saddle

    def solve(self, top: PerVariable, duals: PerInequality, bottom: PerEquality) -> tuple[PerVariable, PerEquality]:
        top, (shift, augmentation) = top - self.matrices.G_transposed(duals), self.equalities
        dx, dy = self.saddle.solve(
            top + augmentation * self.matrices.A_transposed(bottom) if len(bottom) else top, bottom
        )
        # The augmentation added `augmentation * A'(A dx - bottom)`, which is `augmentation * shift * A'dy`.
        return dx, dy * (1 + augmentation * shift)
