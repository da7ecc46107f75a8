"""The duals of a solution whose active rows are dependent.

They are then not unique, and with curved cones the derivative of x depends on which are used, since each cone's
curvature is in proportion to its dual. Under a perturbation the duals jump to those that give the Lagrangian most
curvature along the step (Bonnans and Shapiro). Where x is smooth, the same duals do so for every step, and one typical
step finds them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.base import Frame, Vector
from .._jax.control import repeat, select, vary
from .._jax.linalg import inner, largest
from .._newton.refinement import primal_weight_at, transposed_terms
from .._newton.shifts import shifts_for
from .._newton.system import NewtonSystem, factor
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import PerRow, rank_tolerance
from .._problem.units import irregular
from .._thresholds import (
    DUAL_STEP_FRACTION,
    DUAL_STEPS,
    LEAST_DUAL_GAIN,
    LEAST_DUAL_SLOPE,
    ROUNDED_DUALS,
    VANISHING_DUAL,
    precision_of,
)


class _Ascent(NamedTuple):
    point: Point
    slope: Vector  # Of the curvature, in the duals.
    moved: Bool[Array, ""]
    wanted: Bool[Array, ""]


def come_from_rounding(problem: Problem, point: Point) -> Bool[Array, ""]:
    """Whether much of the duals is a combination of rows that is zero but for the rounding of the data."""
    system = _factor(problem, point, problem.cone.eigenframe(point.s, point.z), jnp.ones_like(point.z))
    part = _dependent_part(system, point)
    cancels = largest(problem.transposed(part)) <= rank_tolerance(problem) * transposed_terms(problem, part)
    return cancels & (largest(part.y, part.z) > ROUNDED_DUALS * largest(point.y, point.z))


def maximise_curvature(problem: Problem, solution: Point, wanted: Bool[Array, ""]) -> tuple[Point, Bool[Array, ""]]:
    """Solve that linear program in the duals, by affine scaling. Also return whether they changed."""
    cone, zero = problem.cone, jax.tree.map(jnp.zeros_like, solution)
    frame, given = cone.eigenframe(solution.s, solution.z), cone.add_up(solution.z**2)
    on_boundary = ~cone.linear_rows() & (cone.pool(jnp.abs(solution.s)) > 0) & (given > 0)

    def ascend(old: _Ascent) -> _Ascent:
        point = old.point
        squares = cone.add_up(point.z**2)
        # Affine scaling: each dual's step is in proportion to its square.
        shifts = jnp.where(old.moved & (squares > 0), largest(squares) / squares, 1)
        system = _factor(problem, solution, frame, shifts)
        typical = system.solve(Point(jnp.asarray(irregular(point.x)), zero.y, zero.z, zero.s))
        curvatures = -cone.add_up(typical.s * typical.z)
        slope = jnp.where(old.moved, old.slope, jnp.where(on_boundary, curvatures * point.z / squares, 0))

        rough = _dependent_part(system, Point(zero.x, zero.y, slope / shifts, zero.s))
        step, size = _dependent_part(system, rough), largest(rough.y, rough.z)
        length = DUAL_STEP_FRACTION / jnp.max(
            jnp.where(squares > 0, -cone.add_up(step.z * point.z) / squares, 0), initial=0
        )
        going = (old.moved | (size > LEAST_DUAL_SLOPE * largest(slope))) & (2 * largest(step.y, step.z) > size)
        going &= jnp.isfinite(length) & (length * inner(slope, step.z) > LEAST_DUAL_GAIN * inner(slope, solution.z))
        moved = Point(point.x, point.y + length * step.y, jnp.where(squares > 0, point.z + length * step.z, 0), point.s)
        return _Ascent(select(going, moved, point), slope, old.moved | going, going)

    start = _Ascent(solution, zero.z, jnp.array(False), wanted & on_boundary.any())
    point, _, moved, _ = repeat(lambda state: state.wanted, ascend, vary(start, solution), DUAL_STEPS, False)
    # Those on their way to zero are made so, and the polish then finds the vertex exactly.
    return Point(
        point.x, point.y, jnp.where(cone.add_up(point.z**2) < VANISHING_DUAL**2 * given, 0, point.z), point.s
    ), moved


def _factor(problem: Problem, point: Point, frame: Frame, shifts: Vector) -> NewtonSystem:
    """With `shifts` times an inequality's usual regularisation in each, and that itself in the equalities."""
    usual, weight = precision_of(point.x.dtype).boundary, primal_weight_at(problem, point, frame)
    extra = PerRow(jnp.ones_like(problem.b), shifts).times(usual.inequality / weight)
    one: Scalar = jnp.ones_like(weight)
    return factor(problem, frame, shifts_for(problem, usual._replace(equality=0, inequality=0), weight, one, extra))


def _dependent_part(system: NewtonSystem, duals: Point) -> Point:
    """A regularised solve keeps the part of the duals that combines the active rows to zero, and little of the rest."""
    shifts, zero = system.shifts, jax.tree.map(jnp.zeros_like, duals)
    return system.solve(Point(zero.x, -shifts.equality * duals.y, -shifts.inequality * duals.z, zero.s))
