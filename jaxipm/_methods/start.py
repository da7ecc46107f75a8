"""Starting points inside the cone, for methods that need no feasible one."""

import dataclasses

import jax.numpy as jnp

from .._cones.nonnegative import OrthantFrame
from .._jax.control import select
from .._jax.linalg import inner, largest
from .._newton.shifts import shifts_for
from .._newton.system import factor
from .._problem.assessment import assess
from .._problem.certificates import least_size
from .._problem.program import Point, Problem
from .._problem.rounding import PerRow
from .._problem.scaling import Scaled
from .._thresholds import FAR_SIDE, LEAST_COLD, MOST_COLD, START_CLEARANCE, precision_of


def cold_start(problem: Problem) -> Point:
    return _elastic_start(problem) if problem.slacks else _fitted_start(problem)


def _elastic_start(problem: Problem) -> Point:
    """Start with the penalties capped at one, and then add what was cut off to the duals of the slacks' bounds."""
    k = len(problem.c) - problem.slacks
    bounds, capped = problem.slack_floors, problem.c.at[k:].min(1)
    point, excess = _fitted_start(dataclasses.replace(problem, c=capped)), (problem.c - capped)[k:]
    s = point.s[bounds] * (point.z[bounds] / (point.z[bounds] + excess))
    x = point.x.at[k:].set(jnp.where(excess > 0, s, point.x[k:]))
    return Point(x, point.y, point.z.at[bounds].add(excess), point.s.at[bounds].set(s))


def _fitted_start(problem: Problem) -> Point:
    """Minimise the objective plus half the squared slacks, then move into the cone and make all products equal."""
    cone = problem.cone
    distance = cone.pool(jnp.maximum(problem.h / (FAR_SIDE * least_size(problem)), 1))
    one = jnp.ones((), problem.c.dtype)
    allowed = 0 if problem.forgiveness is None else problem.forgiveness.equalities
    extra = PerRow(jnp.full_like(problem.b, allowed), jnp.zeros_like(problem.h))
    shifts = shifts_for(problem, precision_of(one.dtype).interior, one, 100.0, extra)
    system = factor(problem, OrthantFrame(distance, 1 / distance), shifts)
    fit = system.solve(Point(-problem.c, problem.b, problem.h, jnp.zeros_like(problem.h)))
    present = problem.rows.present.astype(one.dtype)
    typical = inner(present / distance / distance, jnp.abs(fit.s)) / jnp.maximum(present.sum(), 1)
    clearance = jnp.maximum(cone.outside(fit.s), jnp.maximum(typical / 2, START_CLEARANCE))
    gradient = jnp.maximum(largest(problem.matrices.Q_times(fit.x) + problem.c), START_CLEARANCE) / 2
    s, z = cone.centred(fit.s, clearance, clearance * gradient)
    return Point(fit.x, fit.y, z, s)


def blend(scaled: Scaled, warm: Point, cold: Point) -> Point:
    """Move a warm point off the boundary, towards the cold one, as far as it is wrong (Skajaa, Andersen and Ye)."""
    error = assess(scaled, warm).error
    share = jnp.maximum(error, LEAST_COLD)
    return select(error < MOST_COLD, warm * (1 - share) + cold * share, cold)
