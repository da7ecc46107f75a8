"""What the solver needs from Q, A and G. Bounds are not rows of G here: the problem adds them."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._thresholds import Regularisation

Scalar = Float[Array, ""]
PerVariable = Float[Array, " n"]
PerEquality = Float[Array, " p"]
PerInequality = Float[Array, " m"]


class Weights(NamedTuple):
    """The matrix `(TG)' diag(rows) (TG) + diag(diagonal)`, to which a Newton system condenses the inequalities."""

    rows: PerInequality
    diagonal: PerVariable
    transform: Callable[[PerInequality], PerInequality]  # T, which mixes only the rows of curved cones.


class EqualityShifts(NamedTuple):
    """The regularisation `A dx - shift * dy = rhs`, and the weight of `A'A` in the augmented Lagrangian."""

    shift: PerEquality
    augmentation: Scalar


class Factors(Protocol):
    def solve(self, top: PerVariable, duals: PerInequality, bottom: PerEquality) -> tuple[PerVariable, PerEquality]:
        """The `dx` and `dy` with `(Q + weights) dx + A'dy = top - G'duals` and `A dx - shift * dy = bottom`."""
        ...


class Ties(NamedTuple):
    """The projection that removes the directions in which a solution is not unique."""

    of_step: Callable[[PerVariable], PerVariable]
    of_gradient: Callable[[PerVariable], PerVariable]  # Its transpose.
    spread: Callable[[PerVariable], PerVariable]  # From a gradient's errors, a bound on those of the part removed.
    blurred: Bool[Array, ""]  # Whether Q is singular only to within its rounding, so that the filter must be wide.


class Convexified(NamedTuple):
    matrices: "Matrices"
    ridge: Scalar  # The fraction by which Q's diagonal was enlarged.
    convex: Bool[Array, ""]


class Matrices(eqx.Module):
    """Q means its symmetric part, and is zero unless `quadratic`."""

    @property
    @abc.abstractmethod
    def quadratic(self) -> bool: ...

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """Of the system that `factor` factors."""

    @abc.abstractmethod
    def whole_A(self) -> Float[Array, "p n"]: ...

    # Products.

    @abc.abstractmethod
    def Q_times(self, x: PerVariable) -> PerVariable: ...

    @abc.abstractmethod
    def A_times(self, x: PerVariable) -> PerEquality: ...

    @abc.abstractmethod
    def G_times(self, x: PerVariable) -> PerInequality: ...

    @abc.abstractmethod
    def A_transposed(self, y: PerEquality) -> PerVariable: ...

    @abc.abstractmethod
    def G_transposed(self, z: PerInequality) -> PerVariable: ...

    def magnitudes(self) -> Self:
        """With the absolute value of each entry."""
        return jax.tree.map(jnp.abs, self)

    @abc.abstractmethod
    def constraint_entries(self) -> tuple[Float[Array, "..."], ...]:
        """The arrays that hold the user's A and G."""

    # Scaling. Each norm is the largest magnitude, with the other axis scaled by the argument.

    @abc.abstractmethod
    def Q_diagonal(self) -> PerVariable: ...

    @abc.abstractmethod
    def Q_norm(self) -> Scalar: ...

    @abc.abstractmethod
    def Q_row_norms(self, column: PerVariable) -> PerVariable: ...

    @abc.abstractmethod
    def row_norms(self, column: PerVariable) -> tuple[PerEquality, PerInequality]: ...

    @abc.abstractmethod
    def column_norms(self, equality: PerEquality, inequality: PerInequality) -> PerVariable:
        """Of A and G together."""

    @abc.abstractmethod
    def rescaled(self, cost: Scalar, column: PerVariable, equality: PerEquality, inequality: PerInequality) -> Self:
        """`cost * CQC`, `diag(equality) AC` and `diag(inequality) GC`, for `C = diag(column)`."""

    def symmetrised(self) -> Self:
        """With Q's symmetric part stored, as the norms and the factors need."""
        return self

    # Convexity, factors and ties. `rounding` is the relative error that storing the data may have caused.

    @abc.abstractmethod
    def convexified(self, rounding: float, side_by_side: bool) -> Convexified:
        """Enlarge Q's diagonal by the least fraction that undoes rounding. `side_by_side` tries all at once."""

    def adjusted(self, regularisation: Regularisation) -> Regularisation:
        """The regularisation that suits these factors."""
        return regularisation

    @abc.abstractmethod
    def factor(self, weights: Weights, equalities: EqualityShifts, gain: Scalar | float, small: int) -> Factors:
        """The factors hold NaN if the shifts are too small.

        Each pivot is enlarged by the fraction `gain`, for its rounding. Factors up to the order `small` are inverted.
        """

    @abc.abstractmethod
    def ties(self, active: Weights, metric: PerVariable, rounding: float, fixed: bool) -> Ties:
        """Project along the null space of Q, A and the `active` rows and bounds, orthogonally in a diagonal metric."""
