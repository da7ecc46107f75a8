"""Directions in which a solution is not unique: those that Q, the equalities and the active rows all ignore.

The Newton system is singular along them. The derivative is taken across them: it is that of the pseudo-inverse, with
lengths in the user's units, so it is zero where an LP's costs tie.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.linalg import largest
from .._matrices.base import PerVariable, Ties, Weights
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import visible_rounding
from .._problem.units import irregular
from .._thresholds import LEAST_METRIC, SHARP_METRIC, precision_of


def find_ties(
    problem: Problem, column: PerVariable, point: Point, fixed: bool, sharp: Bool[Array, ""] | bool = False
) -> Ties:
    """`problem` and `point` are equilibrated, with the factors `column`. If `sharp`, so are the lengths."""
    metric = jnp.where(sharp, SHARP_METRIC, jnp.maximum((column / largest(column)) ** 2, LEAST_METRIC))
    frame = problem.cone.eigenframe(point.s, point.z)
    active = Weights(*problem.rows.weights((frame.z > 0).astype(metric.dtype)), frame.slack_in)
    return problem.matrices.ties(active, metric, visible_rounding(problem), fixed)


def ties_move_rows(problem: Problem, point: Point, ties: Ties, tolerance: Scalar | float) -> Bool[Array, ""]:
    """The filter also takes a small singular value for a tie, but a step along that one moves the active rows."""
    probe, frame = jnp.asarray(irregular(point.x)), problem.cone.eigenframe(point.s, point.z)
    along = probe - ties.of_step(probe)
    rows = jnp.where(frame.z > 0, frame.slack_in(problem.G_times(along)), 0)
    return largest(problem.matrices.A_times(along), rows) > tolerance * largest(along) + precision_of(rows.dtype).exact


def side_across(ties: Ties, rhs: Point) -> Point:
    return Point(ties.of_gradient(rhs.x), rhs.y, rhs.z, rhs.s)


def step_across(ties: Ties, step: Point) -> Point:
    return Point(ties.of_step(step.x), step.y, step.z, step.s)
