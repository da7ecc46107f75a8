"""A diagonal Q and no G. With bounds for its only inequalities, such a problem is solved by the normal equations."""

import dataclasses
from typing import NamedTuple, Self, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.factors import Saddle, factor_definite, factor_saddle, solve_definite
from .._jax.linalg import add_diagonal, largest, matmul, row_norms
from .._thresholds import Regularisation, precision_of
from .base import Convexified, EqualityShifts, Matrices, PerEquality, PerInequality, PerVariable, Scalar, Ties, Weights

_NORMAL_GAIN = 100  # What rounding may take from a pivot of `A D A'`, in units of eps.


@final
class Separable(Matrices):
    diagonal: PerVariable | None
    A: Float[Array, "p n"]

    @property
    def quadratic(self) -> bool:
        return self.diagonal is not None

    @property
    def order(self) -> int:
        return sum(self.A.shape)

    def whole_A(self) -> Float[Array, "p n"]:
        return self.A

    def Q_times(self, x: PerVariable) -> PerVariable:
        return jnp.zeros_like(x) if self.diagonal is None else self.diagonal * x

    def A_times(self, x: PerVariable) -> PerEquality:
        return matmul(self.A, x)

    def G_times(self, x: PerVariable) -> PerInequality:
        return x[:0]

    def A_transposed(self, y: PerEquality) -> PerVariable:
        return matmul(y, self.A)

    def G_transposed(self, z: PerInequality) -> PerVariable:
        return jnp.zeros(self.A.shape[1], z.dtype)

    def constraint_entries(self) -> tuple[Float[Array, "..."], ...]:
        return (self.A,)

    def Q_diagonal(self) -> PerVariable:
        return jnp.zeros(self.A.shape[1], self.A.dtype) if self.diagonal is None else self.diagonal

    def Q_norm(self) -> Scalar:
        return largest(self.Q_diagonal())

    def Q_row_norms(self, column: PerVariable) -> PerVariable:
        return jnp.abs(self.Q_times(column))

    def row_norms(self, column: PerVariable) -> tuple[PerEquality, PerInequality]:
        return row_norms(self.A, column), column[:0]

    def column_norms(self, equality: PerEquality, inequality: PerInequality) -> PerVariable:
        return row_norms(self.A.T, equality)

    def rescaled(self, cost: Scalar, column: PerVariable, equality: PerEquality, inequality: PerInequality) -> Self:
        diagonal = None if self.diagonal is None else cost * (column * self.diagonal * column)
        return dataclasses.replace(self, diagonal=diagonal, A=equality[:, None] * self.A * column[None, :])

    def convexified(self, rounding: float, side_by_side: bool) -> Convexified:
        """Rounding changes no entry's sign."""
        least = -precision_of(self.A.dtype).indefinite * self.Q_norm()
        return Convexified(self, jnp.zeros_like(least), jnp.min(self.Q_diagonal()) >= least)

    def adjusted(self, regularisation: Regularisation) -> Regularisation:
        """`A'A` would fill the diagonal matrix in, so a larger shift holds the variables that only A determines."""
        return regularisation._replace(primal=regularisation.separable, augmentation=0)

    def factor(self, weights: Weights, equalities: EqualityShifts, gain: Scalar | float, small: int) -> "NormalFactors":
        return NormalFactors(factor_saddle(weights.diagonal + self.Q_diagonal(), self.A, equalities.shift, gain, small))

    def ties(self, active: Weights, metric: PerVariable, rounding: float, fixed: bool) -> Ties:
        """They are the null space of A, among the variables that have no curvature and no active bound."""
        A, eps = self.A, precision_of(metric.dtype).eps
        free = (active.diagonal == 0) & (self.Q_diagonal() <= 0)
        freedom = jnp.where(free, 1 / metric, 0)
        normal = add_diagonal(matmul(A * freedom[None, :], A.T), jnp.full(1, eps, A.dtype), _NORMAL_GAIN * eps)
        factor = factor_definite(normal)

        def along(step: PerVariable) -> PerVariable:
            step = jnp.where(free, step, 0)
            for _ in range(3 if len(A) else 0):  # Each pass removes what the regularisation left.
                step -= freedom * matmul(solve_definite(factor, matmul(A, step)), A)
            return step

        return Ties(
            of_step=lambda step: step - along(step),
            of_gradient=lambda gradient: gradient - metric * along(gradient / metric),
            spread=lambda errors: jnp.where(free, largest(jnp.where(free, errors, 0)), 0),
            blurred=jnp.array(False),
        )


class NormalFactors(NamedTuple):
    saddle: Saddle

    def solve(self, top: PerVariable, duals: PerInequality, bottom: PerEquality) -> tuple[PerVariable, PerEquality]:
        return self.saddle.solve(top, bottom)
