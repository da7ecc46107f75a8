"""The polish: from near a solution to the solution itself, to rounding.

Each round splits `z - s` into its positive and negative parts, which guesses the active set, and takes a Newton step on
the optimality conditions with that guess. If a QP's step falls short of its equations, the next trip of the same loop
refines it. The result counts only if it passes the same test as any other point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.base import Cone
from .._jax.control import repeat, select, vary
from .._jax.linalg import largest
from .._newton.refinement import Plan, correction
from .._problem.assessment import Judge, assess
from .._problem.precision import precision_of
from .._problem.program import Point, Scalar, is_qp
from .._problem.rounding import allowance
from .._problem.scaling import Scaled
from .settings import POLISH_ROUNDS, Settings


class Polished(NamedTuple):
    point: Point
    error: Scalar


class _Round(NamedTuple):
    point: Point
    residual: Point
    dual_scale: Scalar
    best: Polished
    strict_error: Scalar  # Of `best`.
    converged: Bool[Array, ""]
    rounds: Int[Array, ""]
    plan: Plan


def complementary(cone: Cone, point: Point, negligible: Scalar | float = 0.0) -> Point:
    """The nearest point whose `s` and `z` are complementary. Duals up to `negligible` become zero."""
    s, z = cone.split(point.s - point.z, negligible)
    return Point(point.x, point.y, z, s)


def polish(
    scaled: Scaled, point: Point, wanted: Bool[Array, ""], settings: Settings, judge: Judge = assess
) -> Polished:
    """The best point with a settled active set that polishing finds. If there is none, its error is infinite."""
    program, precision, tol = scaled.program, precision_of(point.x.dtype), settings.tol
    linear, (trips, effort) = program.cone.linear_rows(), settings.polishing(program)

    def improve(old: _Round) -> _Round:
        model, enough = program.model(old.point), precision.eps * jnp.minimum(old.dual_scale, 1)
        step, plan = correction(model, old.point, old.residual * -1.0, enough, old.plan, effort)
        moved = old.point + step
        allowed = allowance(model, moved.x)
        slack = moved.s if allowed is None else moved.s + allowed.inequality
        outside = jnp.minimum(slack / jnp.maximum(largest(moved.x), 1), moved.z / old.dual_scale)
        settled = largest(jnp.where(linear, jnp.minimum(outside, 0), 0)) <= precision.exact
        # A dual that is only rounding is made zero, so that every kink has the same derivative.
        point = complementary(program.cone, moved, precision.exact / 4 * old.dual_scale)
        assessment = judge(scaled, point)
        error, strict = (jnp.where(settled, value, jnp.inf) for value in (assessment.error, assessment.strict_error))

        # Along a weak curvature, refinement gains more than the error can show.
        refined = jnp.isfinite(old.plan.left) & (error <= jnp.maximum(old.best.error, settings.exact_tol))
        better = ~settled | refined | (strict < old.strict_error) | ((error <= tol) & (old.best.error > tol))
        best, least = select(better, (Polished(point, error), strict), (old.best, old.strict_error))
        at_rounding = (best.error <= tol) & (strict > old.strict_error / 2)
        converged = (least <= settings.exact_tol) | at_rounding | jnp.isinf(assessment.error)
        refining = settled & plan.wanted & jnp.isfinite(assessment.error) & is_qp(program)
        rounds = jnp.where(refining, old.rounds, old.rounds + 1)
        plan = select(refining, plan, Plan.first(error, ~converged & (rounds < POLISH_ROUNDS)))
        return _Round(point, assessment.whole_residual, assessment.dual_scale, best, least, converged, rounds, plan)

    point = complementary(program.cone, point)
    first = judge(scaled, point)
    nothing = Polished(point, jnp.full_like(first.error, jnp.inf))
    plan, no = Plan.first(first.error, wanted), jnp.array(False)
    start = _Round(point, first.whole_residual, first.dual_scale, nothing, nothing.error, no, jnp.int32(0), plan)
    last = repeat(
        lambda old: old.plan.wanted,
        improve,
        vary(start, scaled),
        trips,
        effort.fixed,
        stride=min(settings.stride(program), 2),
    )
    # With the right active set a QP converges at once, so one that has not is no better than the iterate.
    unconverged = ~last.converged & is_qp(program)
    return last.best._replace(error=jnp.where(unconverged, jnp.inf, last.best.error))
