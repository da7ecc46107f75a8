"""From duals that nearly prove a QP infeasible to a certificate.

Iterates leave the rows outside a conflict with duals of about `sqrt(eps)` times the largest, and no less: their weights
are then lost in the Newton matrix. That spoils the proof of a narrow conflict. So those duals are dropped, and one
solve projects the rest onto `A'y + G'z = 0`. The result counts only if it passes the same test as any certificate.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.nonnegative import OrthantFrame
from .._jax.control import once, select
from .._jax.linalg import largest
from .._newton.shifts import shifts_for
from .._newton.system import factor
from .._problem.assessment import assess
from .._problem.certificates import farkas_margin, holds_without_small, least_size
from .._problem.program import Point, Problem
from .._problem.scaling import Scaled
from .._thresholds import FARKAS_CLEAR, FARKAS_SUPPORT, precision_of


def purify(scaled: Scaled, point: Point, wanted: Bool[Array, ""]) -> tuple[Point, Bool[Array, ""]]:
    """`point`, with a certificate in its duals if one is found, and whether one is."""
    problem, precision = scaled.program.model(point), precision_of(point.x.dtype)

    def attempt(old: Point) -> tuple[Point, Bool[Array, ""]]:
        size = largest(old.y, old.z)
        unit = Point(old.x, old.y / size, jnp.where(problem.rows.present, old.z / size, 0), old.s)
        margin, leftover = farkas_margin(problem, unit), largest(problem.transposed(unit))
        near = margin > jnp.maximum(precision.certificate, FARKAS_CLEAR * leftover * least_size(problem))
        pure = _project(problem, unit, FARKAS_SUPPORT * precision.certificate)
        found = near & assess(scaled, pure).proves_infeasible & (2 * farkas_margin(problem, pure) > margin)
        found &= holds_without_small(problem, pure, found)
        return select(found, pure, old), found

    return once(wanted, attempt, point, (point, jnp.zeros_like(wanted)), False)


def _project(problem: Problem, point: Point, least: float) -> Point:
    kept, zero = (point.z > least).astype(point.z.dtype), jax.tree.map(jnp.zeros_like, point)
    point = Point(point.x, point.y, kept * point.z, point.s)
    one = jnp.ones_like(point.z, shape=())
    shifts = shifts_for(problem, precision_of(one.dtype).boundary, one, one)
    step = factor(problem, OrthantFrame(1 - kept, kept), shifts).solve(
        Point(problem.transposed(point), zero.y, zero.z, zero.s)
    )
    return Point(point.x, point.y - step.y, jnp.maximum(point.z - step.z, 0), point.s)
