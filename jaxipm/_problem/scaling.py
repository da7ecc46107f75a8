"""Equilibration: a change of units after which the data are of order one.

Every factor is a power of two, so a residual in the new units converts exactly to one on the data as given. Only the
maps that balance exponential and power cones are not exact.
"""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone, Vector
from .._jax.control import repeat, vary
from .._jax.linalg import largest, normaliser
from .._matrices.dense import Dense
from .._thresholds import LARGEST_SIDE, LARGEST_VIOLATION, RUIZ_BALANCED, RUIZ_PASSES, precision_of
from .program import Point, Problem, Program, Scalar


@final
class Balance(eqx.Module):
    """A map of each curved cone onto itself. It acts on slacks, and its inverse transpose on duals."""

    cone: Cone
    stretch: Vector

    @classmethod
    def none(cls, problem: Problem) -> "Balance | None":
        """`None` if no cone is curved."""
        return None if problem.cone.linear_rows().all() else cls(problem.cone, jnp.ones_like(problem.h))

    def apply(self, problem: Problem) -> Problem:
        assert isinstance(problem.matrices, Dense)
        return dataclasses.replace(problem, matrices=problem.matrices.mapped(self.rows_in), h=self.rows_in(problem.h))

    def rows_in(self, v: Vector) -> Vector:
        return self.cone.mapped(self.stretch, v)

    def rows_out(self, v: Vector) -> Vector:
        return self.cone.mapped(1 / self.stretch, v)

    def point_in(self, point: Point) -> Point:
        z, s = self.cone.mapped_point(1 / self.stretch, point.z, True), self.cone.mapped_point(self.stretch, point.s)
        return Point(point.x, point.y, z, s)

    def point_out(self, point: Point) -> Point:
        return Point(point.x, point.y, self.cone.mapped(self.stretch, point.z, True), self.rows_out(point.s))


class Units(NamedTuple):
    """Where equilibration starts from."""

    column: Float[Array, " n"]
    balance: Balance | None


@final
class Scaling(eqx.Module):
    """`x = unit * column * scaled x`. Rows are balanced, then take their factors; the objective takes `cost`."""

    column: Float[Array, " n"]
    equality: Float[Array, " p"]
    inequality: Vector
    cost: Scalar
    unit: Scalar  # One, unless the data say that all of x is tiny, or that some of it is huge.
    equality_norm: Float[Array, " p"]  # The rows' norms with their factors applied, and not the columns'.
    inequality_norm: Vector
    present: Bool[Array, " rows"]
    least_side: Scalar  # The smallest magnitudes that the scaled data hold, other than zero.
    least_cost: Scalar
    balance: Balance | None = None

    @classmethod
    def none(cls, like: Point, balance: Balance | None = None) -> "Scaling":
        x, y, z = jnp.ones_like(like.x), jnp.ones_like(like.y), jnp.ones_like(like.z)
        one = jnp.ones((), x.dtype)
        return cls(x, y, z, one, one, y, z, z > 0, one, one, balance)

    def apply(self, problem: Problem) -> Problem:
        problem = problem if self.balance is None else self.balance.apply(problem)
        column, unit, gain = self.column, self.unit, self.cost * self.unit * self.unit
        general = problem.rows.split(self.inequality)[0]
        return dataclasses.replace(
            problem,
            matrices=problem.matrices.symmetrised().rescaled(gain, column, unit * self.equality, unit * general),
            rows=dataclasses.replace(problem.rows, present=self.present),
            c=gain / unit * (column * problem.c),
            b=self.equality * problem.b,
            h=jnp.where(self.present, jnp.minimum(self.inequality * problem.h, LARGEST_SIDE), 1),
        )

    def scale(self, point: Point) -> Point:
        point = point if self.balance is None else self.balance.point_in(point)
        y, z = self.cost * point.y / self.equality, self.cost * point.z / self.inequality
        return Point(point.x / (self.unit * self.column), y, z, point.s * self.inequality)

    def unscale(self, point: Point) -> Point:
        """The point in the user's units, with zeros in the absent rows."""
        y, z = self.equality * point.y / self.cost, self.inequality * point.z / self.cost
        s = point.s / self.inequality
        point = Point(
            self.unit * self.column * point.x, y, jnp.where(self.present, z, 0), jnp.where(self.present, s, 0)
        )
        return point if self.balance is None else self.balance.point_out(point)

    def scale_residual(self, residual: Point) -> Point:
        x = self.cost * self.unit * self.column * residual.x
        rows = residual.z if self.balance is None else self.balance.rows_in(residual.z)
        return Point(x, self.equality * residual.y, self.inequality * rows, self.cost * residual.s)


@final
class Scaled(eqx.Module):
    """A program in equilibrated units, with the way back."""

    program: Program
    scaling: Scaling
    ridge: Scalar | None = None  # The fraction by which Q's diagonal was enlarged to undo rounding.
    curvature_norms: Float[Array, " n"] | None = None  # Of Q's rows, so that no step need find them.

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling, ridge: Scalar) -> "Scaled":
        problem = scaling.apply(problem)
        norms = problem.matrices.Q_row_norms(jnp.ones_like(problem.c)) if problem.matrices.quadratic else None
        return cls(problem, scaling, ridge, norms)


def with_all_forgiven(scaled: Scaled) -> Scaled:
    """With the inequalities given the same allowance as the equalities."""
    problem = scaled.program
    if not isinstance(problem, Problem) or problem.forgiveness is None:
        return scaled
    forgiveness = problem.forgiveness._replace(inequalities=problem.forgiveness.equalities)
    return dataclasses.replace(scaled, program=dataclasses.replace(problem, forgiveness=forgiveness))


def find_scaling(problem: Problem, fixed: bool, units: Units | None = None) -> Scaling:
    """Normalise the rows and the objective, which makes their given units irrelevant, then balance the columns."""
    balance = Balance.none(problem) if units is None else units.balance
    problem = problem if units is None or balance is None else balance.apply(problem)
    cone, rows, matrices = problem.cone, problem.rows, problem.matrices.symmetrised()
    bounds, ones = len(rows.bound_signs), jnp.ones_like(problem.c)

    def row_factors(column: Float[Array, " n"]) -> tuple[Float[Array, " p"], Float[Array, " m"]]:
        equality, general = matrices.row_norms(column)
        return normaliser(equality), normaliser(cone.pool(general))

    given_equality, given_general = row_factors(ones)
    first = (ones, given_equality, given_general) if units is None else (units.column, *row_factors(units.column))
    weight = normaliser((matrices if units is None else matrices.rescaled(ones[0], *first)).Q_norm())

    def ruiz_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
        column, equality, general, _ = state
        norms = column * jnp.maximum(matrices.column_norms(equality, general), weight * matrices.Q_row_norms(column))
        change = jnp.where(norms < RUIZ_BALANCED, normaliser(jnp.sqrt(norms)), 1)
        return column * change, *row_factors(column * change), jnp.any(change != 1)

    start = vary((*first, jnp.array(True)), problem)
    column, equality, general, _ = repeat(lambda state: state[-1], ruiz_pass, start, RUIZ_PASSES, fixed, unroll=True)
    inequality = rows.join(general, [1 / column] * bounds)
    given_inequality = rows.join(given_general, [ones] * bounds)

    # A row that reads `0 <= 0` is padding, and would leave the problem no interior.
    empty = rows.join(matrices.row_norms(ones)[1] == 0, [jnp.zeros(len(ones), bool)] * bounds)
    present = rows.present & ~(empty & (problem.h == 0) & cone.linear_rows())

    matrices = matrices.rescaled(ones[0], column, equality, general)
    c, b = column * problem.c, equality * problem.b
    h = jnp.minimum(inequality * jnp.where(present, problem.h, 0), LARGEST_SIDE)
    Q_norm = matrices.Q_norm()
    c_norm = _cost_norm(c, Q_norm, problem.slacks)
    extent = jnp.maximum(largest(b, h), jnp.where(Q_norm > 0, c_norm / Q_norm, 0))
    violation = largest(b, cone.shortfall(h))
    unit = jnp.minimum(1 / normaliser(extent), 1) / jnp.minimum(normaliser(violation / LARGEST_VIOLATION), 1)
    gain = normaliser(jnp.maximum(Q_norm, c_norm / unit))

    norms = equality / given_equality, inequality / given_inequality
    costs = gain * jnp.maximum(jnp.abs(c) / unit, matrices.Q_diagonal())
    sides = jnp.abs(jnp.concatenate([b, h, jnp.where(Q_norm > 0, c_norm / Q_norm, 0)[None]])) / unit
    least = jnp.min(jnp.where(sides > 0, sides, jnp.inf)), jnp.min(jnp.where(costs > 0, costs, 1), initial=1)
    return Scaling(
        column, equality / unit, inequality / unit, gain / unit / unit, unit, *norms, present, *least, balance
    )


def _cost_norm(c: Float[Array, " n"], Q_norm: Scalar, slacks: int) -> Scalar:
    """The size of c, without an elastic problem's penalties unless they are all of the objective.

    Scaling by a large penalty would push the other costs below every tolerance.
    """
    if not slacks:
        return largest(c)
    own, penalty = largest(c[:-slacks]), largest(c[-slacks:])
    return jnp.maximum(
        own, jnp.where(jnp.maximum(own, Q_norm) > 0, penalty / precision_of(c.dtype).largest_penalty, penalty)
    )
