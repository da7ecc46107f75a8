"""Equilibration: a change of units after which the data are of order one.

Every factor is a power of two, so a residual in the new units converts exactly to one on the data as given.
"""

import dataclasses
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.control import repeat, vary
from .._jax.linalg import largest, row_norms
from .precision import precision_of
from .program import Point, Problem, Program, Scalar

_RUIZ_PASSES = 4
_ROOM = 100  # The most by which the origin may violate a scaled row.
_FARTHEST = 1e30  # A right side is capped here, so that scaling cannot make it overflow.
FAINT = 1e-6  # A cost or a curvature this far below the largest force would be lost in the allowance for rounding.


@final
class Scaling(eqx.Module):
    """`x = unit * column * scaled x`. Each row is multiplied by its factor, and the objective by `cost`."""

    column: Float[Array, " n"]
    equality: Float[Array, " p"]
    inequality: Vector
    cost: Scalar
    unit: Scalar  # One, unless the data say that all of x is tiny, or that some of it is huge.
    equality_norm: Float[Array, " p"]  # The rows' norms with their factors applied, and not the columns'.
    inequality_norm: Vector
    present: Bool[Array, " rows"]
    faintness: Scalar  # One, unless some variable's scaled cost and curvature are tiny, and then in proportion to them.

    @classmethod
    def none(cls, like: Point) -> "Scaling":
        x, y, z = jnp.ones_like(like.x), jnp.ones_like(like.y), jnp.ones_like(like.z)
        one = jnp.ones((), x.dtype)
        return cls(x, y, z, one, one, y, z, z > 0, one)

    def apply(self, problem: Problem) -> Problem:
        column, unit, gain = self.column, self.unit, self.cost * self.unit * self.unit
        Q = None if problem.Q is None else problem.Q.symmetrised().rescaled(column)
        return dataclasses.replace(
            problem,
            Q=jax.tree.map(lambda part: gain * part, Q),
            c=gain / unit * (column * problem.c),
            A=(unit * self.equality)[:, None] * problem.A * column[None, :],
            b=self.equality * problem.b,
            rows=problem.rows.rescaled(unit * problem.rows.split(self.inequality)[0], column, self.present),
            h=jnp.where(self.present, jnp.minimum(self.inequality * problem.h, _FARTHEST), 1),
        )

    def scale(self, point: Point) -> Point:
        y, z = self.cost * point.y / self.equality, self.cost * point.z / self.inequality
        return Point(point.x / (self.unit * self.column), y, z, point.s * self.inequality)

    def unscale(self, point: Point) -> Point:
        """The point in the user's units, with zeros in the absent rows."""
        y, z = self.equality * point.y / self.cost, self.inequality * point.z / self.cost
        s = point.s / self.inequality
        return Point(self.unit * self.column * point.x, y, jnp.where(self.present, z, 0), jnp.where(self.present, s, 0))

    def scale_residual(self, residual: Point) -> Point:
        x = self.cost * self.unit * self.column * residual.x
        return Point(x, self.equality * residual.y, self.inequality * residual.z, self.cost * residual.s)


@final
class Scaled(eqx.Module):
    """A program in equilibrated units, with the way back."""

    program: Program
    scaling: Scaling
    ridge: Scalar | None = None  # The share by which Q's diagonal was enlarged to undo rounding.
    curvature_norms: Float[Array, " n"] | None = None  # Of Q's rows, so that no step need find them.

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling, ridge: Scalar) -> "Scaled":
        problem = scaling.apply(problem)
        norms = None if problem.Q is None else problem.Q.row_norms(jnp.ones_like(problem.c))
        return cls(problem, scaling, ridge, norms)


def find_scaling(problem: Problem, fixed: bool) -> Scaling:
    """Normalise the rows and the objective, which makes their given units irrelevant, then balance the columns."""
    cone, rows, A = problem.cone, problem.rows, problem.A
    bounds = len(rows.bound_signs)
    Q = None if problem.Q is None else problem.Q.symmetrised()

    def row_factors(column: Float[Array, " n"]) -> tuple[Float[Array, " p"], Float[Array, " m"]]:
        return _reciprocal(row_norms(A, column)), _reciprocal(cone.pool(rows.row_norms(column)))

    ones = jnp.ones(A.shape[1], A.dtype)
    given_equality, given_general = row_factors(ones)
    weight = jnp.ones((), A.dtype) if Q is None else _reciprocal(Q.norm())

    def ruiz_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
        column, equality, general, _ = state
        norms = jnp.maximum(row_norms(A.T, equality), rows.column_norms(general))
        norms = norms if Q is None else jnp.maximum(norms, weight * Q.row_norms(column))
        # Columns within a factor of four of balance are left alone, so well-scaled data take one pass.
        change = jnp.where(norms * column < 0.25, _reciprocal(jnp.sqrt(norms * column)), 1)
        return column * change, *row_factors(column * change), jnp.any(change != 1)

    start = vary((ones, given_equality, given_general, jnp.array(True)), problem)
    column, equality, general, _ = repeat(lambda state: state[-1], ruiz_pass, start, _RUIZ_PASSES, fixed, unroll=True)
    inequality = rows.join(general, [1 / column] * bounds)
    given_inequality = rows.join(given_general, [ones] * bounds)

    # A row that reads `0 <= 0` is padding, and would leave the problem no interior.
    empty = rows.join(rows.row_norms(ones) == 0, [jnp.zeros(len(ones), bool)] * bounds)
    present = rows.present & ~(empty & (problem.h == 0) & cone.linear_rows())

    Q = None if Q is None else Q.rescaled(column)
    c, b = column * problem.c, equality * problem.b
    h = jnp.minimum(inequality * jnp.where(present, problem.h, 0), _FARTHEST)
    Q_norm = jnp.zeros((), A.dtype) if Q is None else Q.norm()
    c_norm = _cost_norm(c, Q_norm, problem.slacks)
    extent = jnp.maximum(largest(b, h), jnp.where(Q_norm > 0, c_norm / Q_norm, 0))
    forced = largest(b, cone.shortfall(h))
    unit = jnp.minimum(1 / _reciprocal(extent), 1) / jnp.minimum(_reciprocal(forced / _ROOM), 1)
    gain = _reciprocal(jnp.maximum(Q_norm, c_norm / unit))

    norms = equality / given_equality, inequality / given_inequality
    pulls = gain * (jnp.abs(c) / unit if Q is None else jnp.maximum(jnp.abs(c) / unit, Q.diagonal()))
    faintness = jnp.min(jnp.where(pulls > 0, pulls / FAINT, 1), initial=1)
    return Scaling(column, equality / unit, inequality / unit, gain / unit / unit, unit, *norms, present, faintness)


def _cost_norm(c: Float[Array, " n"], Q_norm: Scalar, slacks: int) -> Scalar:
    """Penalties count only if they are the whole objective: a large one would push the rest below every tolerance."""
    if not slacks:
        return largest(c)
    own, penalty = largest(c[:-slacks]), largest(c[-slacks:])
    return jnp.maximum(own, jnp.where(jnp.maximum(own, Q_norm) > 0, penalty / precision_of(c.dtype).dearest, penalty))


def _reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The power of two that takes a positive value nearest to one. Zero is left alone."""
    power = jax.lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, mantissa_bits=0)
    return jnp.where((power > 0) & jnp.isfinite(power), 1 / power, 1)
