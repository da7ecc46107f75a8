"""Directions in which a solution is not unique: those that Q, the equalities and the active rows all ignore.

The Newton system is singular along them. The derivative is taken across them: it is that of the pseudo-inverse, with
lengths in the user's units, so it is zero where an LP's costs tie.
"""

from collections.abc import Callable

import jax.numpy as jnp

from .._jax.linalg import largest
from .._matrices.base import PerVariable, Ties, Weights
from .._problem.program import Point, Problem
from .._problem.rounding import visible_rounding
from .._thresholds import LEAST_METRIC


def find_ties(problem: Problem, column: PerVariable, point: Point, fixed: bool) -> Ties:
    """`problem` and `point` are equilibrated, with the factors `column`."""
    metric = jnp.maximum((column / largest(column)) ** 2, LEAST_METRIC)
    frame = problem.cone.eigenframe(point.s, point.z)
    active = Weights(*problem.rows.weights((frame.z > 0).astype(metric.dtype)), frame.slack_in)
    return problem.matrices.ties(active, metric, visible_rounding(problem), fixed)


def solve_across(ties: Ties, solve: Callable[[Point], Point], rhs: Point) -> Point:
    step = solve(Point(ties.of_gradient(rhs.x), rhs.y, rhs.z, rhs.s))
    return Point(ties.of_step(step.x), step.y, step.z, step.s)
