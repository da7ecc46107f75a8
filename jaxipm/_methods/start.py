"""Starting points inside the cone, for methods that need no feasible one."""

import jax.numpy as jnp

from .._cones.nonnegative import OrthantFrame
from .._jax.control import select
from .._jax.linalg import inner, largest
from .._newton.dense import factor
from .._problem.assessment import assess
from .._problem.certificates import forced_size
from .._problem.precision import precision_of
from .._problem.program import Point, Problem
from .._problem.rounding import PerRow, visible_rounding
from .._problem.scaling import Scaled

_FAR = 1e3  # A right side this many times the forced size of x does not attract the start.
_CLEARANCE = 1e-2  # The least distance from the boundary.
_LEAST_COLD, _MOST_COLD = 1e-4, 0.5


def cold_start(problem: Problem) -> Point:
    """Minimise the objective plus half the squared slacks, then move into the cone and make all products equal."""
    cone = problem.cone
    distance = cone.pool(jnp.maximum(problem.h / (_FAR * forced_size(problem)), 1))
    one = jnp.ones((), problem.c.dtype)
    extra = PerRow(jnp.ones_like(problem.b), jnp.zeros_like(problem.h)).times(visible_rounding(problem))
    system = factor(problem, OrthantFrame(distance, 1 / distance), precision_of(one.dtype).interior, one, 100.0, extra)
    fit = system.solve(Point(-problem.c, problem.b, problem.h, jnp.zeros_like(problem.h)))
    present = problem.rows.present.astype(one.dtype)
    typical = inner(present / distance / distance, jnp.abs(fit.s)) / jnp.maximum(present.sum(), 1)
    clearance = jnp.max(-cone.eigenvalues(fit.s), initial=jnp.maximum(typical / 2, _CLEARANCE))
    force = jnp.maximum(largest(problem.curvature(fit.x) + problem.c), _CLEARANCE) / 2
    s = cone.map_eigenvalues(lambda v: jnp.maximum(v, clearance), fit.s)
    return Point(fit.x, fit.y, cone.map_eigenvalues(lambda v: clearance * force / v, s), s)


def blend(scaled: Scaled, warm: Point, cold: Point) -> Point:
    """Move a warm point off the boundary, towards the cold one, as far as it is wrong (Skajaa, Andersen and Ye)."""
    error = assess(scaled, warm).error
    share = jnp.maximum(error, _LEAST_COLD)
    return select(error < _MOST_COLD, warm * (1 - share) + cold * share, cold)
