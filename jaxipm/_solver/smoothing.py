"""Smoothing: from a solution back to the point of the central path where `s ∘ z` is a given target.

Rows that no feasible point meets strictly, such as the bounds of a fixed variable, leave no central path. They show
themselves on the way, as their slacks collapse and their duals grow. They are then pinned: the centring starts again
and takes their slacks to zero, so that they act as equalities and the rest is smoothed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.base import Cone, Vector
from .._jax.control import repeat, select, vary
from .._jax.linalg import largest
from .._newton.system import factor_interior
from .._problem.assessment import Assessment, Judge, assess
from .._problem.program import Point, Problem, Scalar
from .._problem.proportions import proportions
from .._problem.scaling import Scaled
from .._problem.solution import Status
from .._thresholds import (
    CENTRING_FRACTION,
    CENTRING_STEPS,
    COLLAPSE_GROWTH,
    COLLAPSED_SLACK,
    PINNED_DUAL,
    PINNED_SHRINK,
    SHIFT_GROWTH,
    precision_of,
)
from .settings import Settings

Rows = Bool[Array, " rows"]
# Given a point, its residual, each row's target and what the last step handed on: the next point, and what to hand on.
Step = Callable[[Point, Point, Vector, Any], tuple[Point, Any]]


class Centring(NamedTuple):
    """How to approach the central path of one kind of program."""

    judge: Judge
    step: Step
    memory: Any  # What the first step is handed.
    steps: int
    negligible: Scalar | float  # A relative primal residual that is as good as zero, or that steps hardly shrink.
    pinned: Rows  # Those that are known from the start.


class _State(NamedTuple):
    point: Point
    residual: Point
    error: Scalar
    memory: Any
    first_duals: Vector
    pinned: Rows
    collapsed: Rows  # To be pinned, in place of the next step.
    unfinished: Bool[Array, ""]


def smooth(
    scaled: Scaled, point: Point, target: Scalar, solved: Bool[Array, ""], settings: Settings, centring: Centring
) -> tuple[Point, Bool[Array, ""]]:
    """The central point for `target`, which is in the user's units, or else the solution; and whether it has none."""
    wanted = solved & (target > 0)
    central, error = _centre(scaled, point, scaled.scaling.cost * target, wanted, settings, centring)
    return select(wanted & (error <= settings.tol), central, point), wanted & (error > settings.tol)


def as_smoothed(
    scaled: Scaled, solution: Point, central: Point, failed: Bool[Array, ""], status: Int[Array, ""], settings: Settings
) -> tuple[Point, Point | None, Int[Array, ""]]:
    """The point to return; in the user's units, the one to differentiate if that is another; and the status."""
    if settings.smooth_value:
        return central, None, jnp.where(failed, Status.STALLED, status)
    return solution, scaled.scaling.unscale(central), status


def newton_centring(scaled: Scaled, fixed: bool) -> Centring:
    """Damped Newton steps, for a quadratic or conic problem. They hand on the regularisation's factor."""

    def step(point: Point, residual: Point, targets: Vector, shift_factor: Scalar) -> tuple[Point, Scalar]:
        frame = scaled.program.cone.interior_frame(point.s, point.z)
        residual = residual.with_s(frame.pair(point.s, point.z) - targets * frame.centre())
        problem = scaled.program.model(point)
        system = factor_interior(problem, frame, point, shift_factor, fixed, proportions(problem, point, residual))
        step = system.solve(residual * -1.0)
        moved = point + step * (CENTRING_FRACTION / jnp.maximum(frame.inverse_step(step.s, step.z), CENTRING_FRACTION))
        return moved, jnp.where(moved.is_finite(), shift_factor, SHIFT_GROWTH * shift_factor)

    assert isinstance(scaled.program, Problem)
    return Centring(
        assess,
        step,
        jnp.ones_like(scaled.scaling.cost),
        CENTRING_STEPS,
        precision_of(scaled.scaling.cost.dtype).tol,
        _fixing_bounds(scaled.program),
    )


def _centre(
    scaled: Scaled, solution: Point, target: Scalar, wanted: Bool[Array, ""], settings: Settings, centring: Centring
) -> tuple[Point, Scalar]:
    """The central point and its error."""
    program, cone = scaled.program, scaled.program.cone
    s, z = cone.smoothed(solution.s, solution.z, target)
    start, identity = Point(solution.x, solution.y, z, s), program.cone_identity()

    def size(v: Vector) -> Vector:
        return cone.pool(jnp.abs(v))

    def restart(point: Point, pinned: Rows) -> Point:
        dual = PINNED_DUAL * jnp.maximum(largest(jnp.where(pinned, 0, point.z), start.z, start.y), 1)
        z, s = jnp.where(pinned, dual * identity, start.z), jnp.where(pinned, target / dual * identity, start.s)
        return Point(start.x, start.y, z, s)

    def improve(old: _State) -> _State:
        pinned_target = PINNED_SHRINK * largest(jnp.where(old.pinned, size(old.point.s) * size(old.point.z), 0))
        point, memory = centring.step(old.point, old.residual, jnp.where(old.pinned, pinned_target, target), old.memory)
        again = old.collapsed.any()
        pinned = old.pinned | old.collapsed
        point, memory = select(again, (restart(old.point, pinned), centring.memory), (point, memory))
        first_duals = jnp.where(again, size(point.z), old.first_duals)

        assessment = centring.judge(scaled, point)
        grown = ~pinned & (size(point.z) > COLLAPSE_GROWTH * first_duals)
        collapsed = _collapsed(
            point, assessment, jnp.where(grown, target / size(point.z), jnp.inf), centring.negligible
        )
        error = jnp.where(collapsed.any(), 1, _error(cone, point, assessment, target, pinned))
        at_rounding = (old.error <= settings.tol) & (error > old.error / 2)
        new = _State(
            point, assessment.residual, error, memory, first_duals, pinned, collapsed, error > settings.exact_tol
        )
        return select(at_rounding | jnp.isinf(error), old._replace(memory=memory, unfinished=~at_rounding), new)

    point, pinned, infinite = restart(start, centring.pinned), centring.pinned, jnp.full_like(target, jnp.inf)
    residual, none = centring.judge(scaled, point).residual, jnp.zeros_like(pinned)
    first = _State(point, residual, infinite, centring.memory, size(point.z), pinned, none, wanted)
    last = repeat(lambda state: state.unfinished, improve, vary(first, scaled), centring.steps, settings.fixed_iter)
    return last.point.with_s(jnp.where(last.pinned, 0, last.point.s)), last.error


def _error(cone: Cone, point: Point, assessment: Assessment, target: Scalar, pinned: Rows) -> Scalar:
    frame = cone.interior_frame(point.s, point.z)
    off_centre = frame.pair(point.s, point.z) - target * frame.centre()
    # In a curved cone the terms of `s ∘ z` cancel.
    terms = jnp.where(cone.linear_rows(), 0, cone.pool(jnp.abs(point.s)) * cone.pool(jnp.abs(point.z)))
    off_centre /= jnp.maximum(target, precision_of(target.dtype).resolution * terms)
    error = largest(assessment.infeasibility, jnp.where(pinned, point.s / jnp.maximum(largest(point.x), 1), off_centre))
    return jnp.where(jnp.isfinite(error + assessment.error), error, jnp.inf)


def _collapsed(point: Point, assessment: Assessment, slack: Vector, negligible: Scalar | float) -> Rows:
    """The rows whose `slack` is no larger than the primal residual, once that is itself negligible."""
    residual, whole = assessment.residual, assessment.whole_residual
    closed = largest(residual.y, residual.z) <= negligible * jnp.maximum(largest(point.x), 1)
    limit = COLLAPSED_SLACK * largest(whole.y, whole.z)
    return closed & jnp.any(slack <= limit) & (slack <= COLLAPSED_SLACK * limit)


def _fixing_bounds(problem: Problem) -> Rows:
    """The bounds of variables with `lb == ub`. Most collapses are these, and finding them here saves many steps."""
    (general, bounds), present = problem.rows.split(problem.h), problem.rows.split(problem.rows.present)[1]
    fixed = (len(bounds) == 2) & present.all(axis=0) & (bounds.sum(axis=0) <= 0)
    return problem.rows.join(jnp.zeros_like(general, bool), [fixed] * len(bounds))
