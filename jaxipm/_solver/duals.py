"""The duals of a solution whose active rows are dependent.

They are then not unique, and with curved cones the derivative of x depends on which are used, since each cone's
curvature is in proportion to its dual. Under a perturbation the duals jump to those that give the Lagrangian most
curvature along the step (Bonnans and Shapiro). Where x is smooth, the same duals do so for every step, so typical
steps find them. That is a linear program, which an active-set method solves: the duals follow the projected gradient
until one is zero, and at a vertex the cone with the largest reduced cost joins again.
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
from .._problem.rounding import PerRow, cancellation
from .._problem.units import irregular
from .._thresholds import (
    ABSENT_SHIFT,
    DUAL_PIVOTS,
    LEAST_CURVATURE,
    LEAST_DUAL_SLOPE,
    RANK_SHIFT,
    REPEATED_SHARE,
    REPEATING,
    ROUNDED_DUALS,
    TOUCHING,
    TYPICAL_STEPS,
    VALID_DUALS,
    Regularisation,
    precision_of,
)
from .polish import complementary, cone_weights


class _Ascent(NamedTuple):
    point: Point
    absent: Bool[Array, " rows"]  # The cones whose duals have been taken to zero.
    slope: Vector  # Of the curvature, in the duals.
    moved: Bool[Array, ""]
    wanted: Bool[Array, ""]


def come_from_rounding(problem: Problem, point: Point) -> Bool[Array, ""]:
    """Whether much of the duals is a combination of rows that is zero but for the rounding of the data."""
    part = _dependent_part(_factor_rows(problem, point), point)
    cancels = largest(problem.transposed(part)) <= cancellation(problem) * transposed_terms(problem, part)
    return cancels & (largest(part.y, part.z) > ROUNDED_DUALS * largest(point.y, point.z))


def row_shares(problem: Problem, point: Point, wanted: Bool[Array, ""]) -> PerRow:
    """Each row's share in Newton units: less if `wanted`, and it is part of such a combination."""
    system, (y, z) = _factor_rows(problem, point), jnp.split(irregular(jnp.append(point.y, point.z)), [len(point.y)])
    part = _dependent_part(system, _dependent_part(system, Point(point.x, y, z, point.s)))
    duals = part.y, problem.cone.pool(jnp.abs(part.z))
    return PerRow(*(jnp.where(wanted & (jnp.abs(dual) > REPEATING), REPEATED_SHARE, 1) for dual in duals))


def maximise_curvature(problem: Problem, found: Point, wanted: Bool[Array, ""]) -> tuple[Point, Bool[Array, ""]]:
    """The solution with those duals, and whether they differ from its own."""
    cone, zero = problem.cone, jax.tree.map(jnp.zeros_like, found)
    # A cone whose slack is on its boundary may take a dual, though it has none. Its slack is moved just outside, so
    # that the projection shows its normal, and it starts absent.
    idle = ~cone.linear_rows() & (cone.pool(jnp.abs(found.z)) == 0)
    nudge = jnp.where(idle, TOUCHING * cone.pool(jnp.abs(found.s)) * problem.cone_identity(), 0)
    solution = complementary(cone, found.with_s(found.s - nudge), cone_weights(cone, found))
    frame, squares = cone.eigenframe(solution.s, solution.z), cone.add_up(solution.z**2)
    inverse = jnp.where(squares > 0, jax.lax.rsqrt(squares), 0)
    rays, normals = inverse * solution.z, frame.s <= precision_of(inverse.dtype).eps * frame.z
    on_ray = ~cone.linear_rows() & (cone.add_up(normals.astype(inverse.dtype)) == 1)
    weight = primal_weight_at(problem, solution, frame)
    sides = irregular(jnp.tile(found.x, TYPICAL_STEPS)).reshape(TYPICAL_STEPS, -1)

    def pivot(old: _Ascent) -> _Ascent:
        point, shifts = old.point, jnp.where(old.absent, ABSENT_SHIFT, jnp.ones_like(rays))
        system = _factor(problem, solution, frame, shifts, precision_of(weight.dtype).boundary)
        # Along a typical step a cone's curvature is `-ds'dz`, which is in proportion to a dual that lies on a ray.
        typical = jax.vmap(lambda side: system.solve(Point(side, zero.y, zero.z, zero.s)))(sides)
        slope = jnp.where(on_ray, -cone.add_up((typical.s * typical.z).sum(axis=0)) * inverse * rays, 0)
        slope = jnp.where(old.slope.any(), old.slope, slope)
        least, matters = LEAST_DUAL_SLOPE * largest(slope), inner(slope, solution.z) * weight > LEAST_CURVATURE

        rough = _dependent_part(system, Point(zero.x, zero.y, slope / shifts, zero.s))
        step, size = _dependent_part(system, rough), largest(rough.y, rough.z)
        ascends = matters & (size > least) & (2 * largest(step.y, step.z) > size)
        costs = jnp.where(old.absent, ABSENT_SHIFT * cone.add_up(rough.z * rays), 0)
        enters = matters & ~ascends & (costs == costs.max()) & (costs > least)

        along = cone.add_up(step.z * rays)
        falls = jnp.where(~old.absent & (along < 0), -along / jnp.abs(cone.add_up(point.z * rays)), 0)
        ascends &= (most := falls.max()) > 0
        absent = (old.absent & ~enters) | (ascends & (falls == most))
        moved = Point(point.x, point.y + step.y / most, jnp.where(absent, 0, point.z + step.z / most), point.s)
        return _Ascent(select(ascends, moved, point), absent, slope, old.moved | ascends, ascends | enters.any())

    first = Point(found.x, found.y, jnp.where(idle, 0, solution.z), jnp.where(idle, found.s, solution.s))
    start = _Ascent(first, jnp.asarray(idle), zero.z, jnp.array(False), wanted & on_ray.any())
    last = repeat(lambda state: state.wanted, pivot, vary(start, solution), DUAL_PIVOTS, False)
    return last.point, last.moved


def are_valid(problem: Problem, chosen: Point, solution: Point) -> Bool[Array, ""]:
    """Whether the chosen duals balance each variable nearly as the solution's do.

    If they do not, the rows only looked dependent, because of their units.
    """
    terms = problem.magnitudes().transposed(jax.tree.map(jnp.abs, solution))
    change = jnp.abs(problem.transposed(chosen + solution * -1.0))
    return jnp.all(change <= VALID_DUALS * terms + precision_of(terms.dtype).exact * largest(terms))


def _factor_rows(problem: Problem, point: Point) -> NewtonSystem:
    """Every variable gets a curvature, since along one that has none even rounding would make the rows independent."""
    usual, frame = precision_of(point.x.dtype).boundary, problem.cone.eigenframe(point.s, point.z)
    regularisation = usual._replace(primal=1.0, separable=1.0, inequality=RANK_SHIFT * usual.inequality)
    return _factor(problem, point, frame, jnp.ones_like(point.z), regularisation)


def _factor(problem: Problem, point: Point, frame: Frame, shifts: Vector, usual: Regularisation) -> NewtonSystem:
    """With `shifts` times an inequality's `usual` regularisation in each, and that itself in the equalities."""
    weight = primal_weight_at(problem, point, frame)
    extra = PerRow(jnp.ones_like(problem.b), shifts).times(usual.inequality / weight)
    one: Scalar = jnp.ones_like(weight)
    return factor(problem, frame, shifts_for(problem, usual._replace(equality=0, inequality=0), weight, one, extra))


def _dependent_part(system: NewtonSystem, duals: Point) -> Point:
    """A regularised solve keeps the part of the duals that combines the active rows to zero, and little of the rest."""
    shifts, zero = system.shifts, jax.tree.map(jnp.zeros_like, duals)
    return system.solve(Point(zero.x, -shifts.equality * duals.y, -shifts.inequality * duals.z, zero.s))
