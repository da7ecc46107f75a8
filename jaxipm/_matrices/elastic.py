"""The matrices of an elastic problem, whose variables are x and then a slack v for each row of G:

    Q = diag(hard.Q, holding),    A = [hard.A, 0],    G = [hard.G, diag(coupling)]

Each slack meets one row, so eliminating it from a Newton system only changes that row's weight.
"""

import dataclasses
from typing import NamedTuple, Self, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.linalg import largest
from .base import Convexified, EqualityShifts, Matrices, PerEquality, PerInequality, PerVariable, Scalar, Ties, Weights
from .dense import Dense, DenseFactors


@final
class Elastic(Matrices):
    hard: Dense
    coupling: PerInequality  # Negative in a soft row, and zero in any other.
    holding: PerInequality  # The curvature that keeps the slack of any other row at zero.

    @property
    def quadratic(self) -> bool:
        return True

    @property
    def order(self) -> int:
        return self.hard.order

    def whole_A(self) -> Float[Array, "p n"]:
        return jnp.pad(self.hard.A, ((0, 0), (0, len(self.coupling))))

    def split(self, variables: PerVariable) -> tuple[Float[Array, " n-m"], PerInequality]:
        k = self.hard.A.shape[1]
        return variables[:k], variables[k:]

    def Q_times(self, x: PerVariable) -> PerVariable:
        own, slacks = self.split(x)
        return jnp.concatenate([self.hard.Q_times(own), self.holding * slacks])

    def A_times(self, x: PerVariable) -> PerEquality:
        return self.hard.A_times(self.split(x)[0])

    def G_times(self, x: PerVariable) -> PerInequality:
        own, slacks = self.split(x)
        return self.hard.G_times(own) + self.coupling * slacks

    def A_transposed(self, y: PerEquality) -> PerVariable:
        return jnp.pad(self.hard.A_transposed(y), (0, len(self.coupling)))

    def G_transposed(self, z: PerInequality) -> PerVariable:
        return jnp.concatenate([self.hard.G_transposed(z), self.coupling * z])

    def constraint_entries(self) -> tuple[Float[Array, "..."], ...]:
        return self.hard.constraint_entries()

    def Q_diagonal(self) -> PerVariable:
        return jnp.concatenate([self.hard.Q_diagonal(), self.holding])

    def Q_norm(self) -> Scalar:
        return largest(self.hard.Q_norm(), self.holding)

    def Q_row_norms(self, column: PerVariable) -> PerVariable:
        own, slacks = self.split(column)
        return jnp.concatenate([self.hard.Q_row_norms(own), jnp.abs(self.holding) * slacks])

    def row_norms(self, column: PerVariable) -> tuple[PerEquality, PerInequality]:
        own, slacks = self.split(column)
        equalities, inequalities = self.hard.row_norms(own)
        return equalities, jnp.maximum(inequalities, jnp.abs(self.coupling) * slacks)

    def column_norms(self, equality: PerEquality, inequality: PerInequality) -> PerVariable:
        return jnp.concatenate([self.hard.column_norms(equality, inequality), jnp.abs(self.coupling) * inequality])

    def rescaled(self, cost: Scalar, column: PerVariable, equality: PerEquality, inequality: PerInequality) -> Self:
        own, slacks = self.split(column)
        hard = self.hard.rescaled(cost, own, equality, inequality)
        coupling, holding = inequality * self.coupling * slacks, cost * (slacks * self.holding * slacks)
        return dataclasses.replace(self, hard=hard, coupling=coupling, holding=holding)

    def symmetrised(self) -> Self:
        return dataclasses.replace(self, hard=self.hard.symmetrised())

    def convexified(self, rounding: float, side_by_side: bool) -> Convexified:
        found = self.hard.convexified(rounding, side_by_side)
        return found._replace(matrices=dataclasses.replace(self, hard=found.matrices))

    def factor(self, weights: Weights, equalities: EqualityShifts, gain: Scalar | float, small: int) -> "SlackFactors":
        diagonal, of_slacks = self.split(weights.diagonal)
        own = of_slacks + self.holding
        pivot = own + weights.rows * self.coupling**2
        rest = Weights(weights.rows * (own / pivot), diagonal, weights.transform)
        multiplier = weights.rows * self.coupling / pivot
        return SlackFactors(self, self.hard.factor(rest, equalities, gain, small), pivot, multiplier)

    def ties(self, active: Weights, metric: PerVariable, rounding: float, fixed: bool) -> Ties:
        """A violated row does not constrain x, since its slack follows it: `dv = slope * G dx`."""
        hard, (held, floored) = self.hard, self.split(active.diagonal)
        follows = (floored == 0) & (self.coupling != 0)
        slope, padding = jnp.where(follows, -1 / self.coupling, 0), (0, len(self.coupling))
        binding = Weights(jnp.where(follows, 0, active.rows), held, active.transform)
        of_x = hard.ties(binding, self.split(metric)[0], rounding, fixed)

        def of_step(step: PerVariable) -> PerVariable:
            own = self.split(step)[0]
            along = own - of_x.of_step(own)
            return step - jnp.concatenate([along, slope * hard.G_times(along)])

        def of_gradient(gradient: PerVariable) -> PerVariable:
            own, slacks = self.split(gradient)
            reduced = own + hard.G_transposed(slope * slacks)
            return gradient + jnp.pad(of_x.of_gradient(reduced) - reduced, padding)

        def spread(errors: PerVariable) -> PerVariable:
            own, slacks = self.split(errors)
            return jnp.pad(of_x.spread(own + hard.magnitudes().G_transposed(jnp.abs(slope) * slacks)), padding)

        return Ties(of_step, of_gradient, spread, of_x.blurred)


class SlackFactors(NamedTuple):
    """A slack's equation is `pivot * (dv + multiplier * G dx) = its right side`."""

    matrices: Elastic
    hard: DenseFactors
    pivot: PerInequality
    multiplier: PerInequality

    def solve(self, top: PerVariable, duals: PerInequality, bottom: PerEquality) -> tuple[PerVariable, PerEquality]:
        own, of_slacks = self.matrices.split(top)
        of_slacks -= self.matrices.coupling * duals
        dx, dy = self.hard.solve(own, duals + self.multiplier * of_slacks, bottom)
        return jnp.concatenate([dx, of_slacks / self.pivot - self.multiplier * self.matrices.hard.G_times(dx)]), dy
