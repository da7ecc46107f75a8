"""The polish: from near a solution to the solution itself, to rounding.

Each round splits `z - s` into its positive and negative parts, which guesses the active set, and takes a Newton step on
the optimality conditions with that guess. If a QP's step leaves a residual, the next iteration of the same loop refines
it. The result counts only if it passes the same test as any other point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.base import Cone, Vector
from .._jax.control import repeat, select, vary
from .._jax.linalg import largest, normaliser
from .._newton.refinement import Descent, Plan, correction
from .._problem.assessment import Judge, assess
from .._problem.componentwise import componentwise_errors
from .._problem.program import Point, Scalar, is_qp
from .._problem.rounding import allowance, forgiven_cost, visible_rounding
from .._problem.scaling import Scaled, with_all_forgiven
from .._problem.smooth import solver_of
from .._thresholds import (
    BLOCKING,
    JUST_PAST,
    MOST_DUAL_GROWTH,
    NEARLY_ORTHOGONAL,
    POLISH_ROUNDS,
    ROUNDED_DISAGREEMENT,
    SETTLED_MOVE,
    STALLED_POLISH,
    precision_of,
)
from .settings import Settings


class Polished(NamedTuple):
    point: Point
    error: Scalar
    disagreeing: Bool[Array, ""]  # Whether it failed only because dependent rows differ by their rounding.


class _Round(NamedTuple):
    point: Point
    residual: Point
    dual_scale: Scalar
    best: Polished
    best_residual: Point
    strict_error: Scalar  # Of `best`.
    converged: Bool[Array, ""]
    move: Scalar | None  # See `_excess_move`.
    rounds: Int[Array, ""]
    plan: Plan


def cone_weights(cone: Cone, point: Point) -> Vector | None:
    """For `complementary`. On a curved boundary they make s and z one size, so that rounding loses neither.

    There the cosine between them is small. Its square must also be below the ratio of their sizes: otherwise the larger
    may be just inside its cone, and the smaller on its way to zero.
    """
    if cone.linear_rows().all():
        return None
    ss, sz, zz = (cone.add_up(product) for product in (point.s**2, point.s * point.z, point.z**2))
    limit = jnp.minimum(NEARLY_ORTHOGONAL**2 * ss * zz, jnp.sqrt(ss * zz) * jnp.minimum(ss, zz))
    return jnp.where(~cone.linear_rows() & (sz**2 < limit), normaliser(jnp.sqrt(zz / ss)), 1)


def complementary(cone: Cone, point: Point, weights: Vector | None, negligible: Scalar | float = 0.0) -> Point:
    """The complementary pair with the same `s - weights * z`. Duals up to `negligible` become zero."""
    scale = jnp.ones_like(point.z) if weights is None else weights
    s, z = cone.split(point.s - scale * point.z, scale * negligible)
    return Point(point.x, point.y, z / scale, s)


def polish_exactly(
    scaled: Scaled, point: Point, wanted: Bool[Array, ""], settings: Settings, negligible: Scalar | None = None
) -> Polished:
    """`polish`, for a quadratic or conic problem, with an infinite error unless the result is exact componentwise."""
    scaled = with_all_forgiven(scaled)
    last = _rounds(scaled, point, wanted, settings, assess, negligible)
    polished, problem = last.best, scaled.program.model(point)
    own = componentwise_errors(scaled, polished.point, last.best_residual).residuals
    # A wrong active set can stall within the tolerance too.
    exact = (own <= settings.tol) & ((last.strict_error <= settings.exact_tol) | (own <= STALLED_POLISH))
    if not settings.fixed_iter:
        most = MOST_DUAL_GROWTH * forgiven_cost(problem, point) + precision_of(point.x.dtype).eps
        exact &= forgiven_cost(problem, polished.point) <= most
    error = jnp.where(exact, polished.error, jnp.inf)
    disagreeing = polished.disagreeing & (last.strict_error <= ROUNDED_DISAGREEMENT * visible_rounding(problem))
    strict = problem.forgiveness is not None and problem.forgiveness.equalities == 0
    return Polished(polished.point, error, disagreeing & (error > settings.tol) & strict)


def snap(scaled: Scaled, point: Point, tol: float) -> Point:
    """Make a QP's iterate complementary, if it then still meets the tolerance. Its derivative needs that."""
    active = point.z > point.s
    snapped = Point(point.x, point.y, jnp.where(active, point.z, 0), jnp.where(active, 0, point.s))
    assessment = assess(scaled, snapped)
    error = componentwise_errors(scaled, snapped, assessment.residual).rank(assessment.error, tol)
    return select(error <= tol, snapped, point)


def polish(scaled: Scaled, point: Point, wanted: Bool[Array, ""], settings: Settings, judge: Judge) -> Polished:
    """The best point with a settled active set that polishing finds. If there is none, its error is infinite."""
    return _rounds(scaled, point, wanted, settings, judge, None).best


def _rounds(
    scaled: Scaled, point: Point, wanted: Bool[Array, ""], settings: Settings, judge: Judge, negligible: Scalar | None
) -> _Round:
    """A dual below `negligible * dual_scale` is made zero, so that at a kink the row is always taken as inactive."""
    program, precision, tol = scaled.program, precision_of(point.x.dtype), settings.tol
    linear, (limit, effort) = program.cone.linear_rows(), settings.polishing(program)
    least_dual, weights = precision.exact / 4 if negligible is None else negligible, cone_weights(program.cone, point)
    exactly = judge is assess and not effort.fixed and point.x.dtype == jnp.float64

    def improve(old: _Round) -> _Round:
        model, enough = program.model(old.point), precision.eps * jnp.minimum(old.dual_scale, 1)
        if (solver := solver_of(program)) is not None:
            moved, plan, pivoted = old.point + solver(model, old.point, old.residual * -1.0), old.plan, jnp.array(False)
        else:
            step, plan, descent = correction(model, old.point, old.residual * -1.0, enough, old.plan, effort)
            moved, pivoted = old.point + step, jnp.array(False)
            if exactly:
                moved, pivoted = _along_face(moved, (old.point.z == 0) & linear, descent, old.dual_scale)
        allowed = allowance(model, moved.x)
        slack = moved.s if allowed is None else moved.s + allowed.inequality
        outside = jnp.minimum(slack / jnp.maximum(largest(moved.x), 1), moved.z / old.dual_scale)
        settled = ~pivoted & (largest(jnp.where(linear, jnp.minimum(outside, 0), 0)) <= precision.exact)
        new = complementary(program.cone, moved, weights, least_dual * old.dual_scale)
        assessment = judge(scaled, new)
        error, strict = (jnp.where(settled, value, jnp.inf) for value in (assessment.error, assessment.strict_error))

        # Along a weak curvature, refinement improves x without lowering the error.
        refined = jnp.isfinite(old.plan.left) & (error <= jnp.maximum(old.best.error, settings.exact_tol))
        move, sharpening = None, jnp.array(False)
        if old.move is not None:
            move = _excess_move(old.point, new)
            sharpening = (move > precision.exact) & (2 * move < old.move)
            refined |= old.converged & (error <= jnp.maximum(2 * old.best.error, settings.exact_tol))
        better = ~settled | refined | (strict < old.strict_error) | ((error <= tol) & (old.best.error > tol))
        found = Polished(new, error, plan.dependent), assessment.residual, strict
        best, residual, least = select(better, found, (old.best, old.best_residual, old.strict_error))
        best = best._replace(disagreeing=plan.dependent)
        stalled = ((best.error <= tol) | plan.dependent) & settled & (strict > old.strict_error / 2)
        converged = (least <= settings.exact_tol) | stalled | jnp.isinf(assessment.error)
        refining = settled & plan.wanted & jnp.isfinite(assessment.error) & is_qp(program)
        rounds = jnp.where(refining | pivoted, old.rounds, old.rounds + 1)
        plan = select(refining, plan, Plan.first(error, (~converged | sharpening) & (rounds < POLISH_ROUNDS)))
        return _Round(
            new, assessment.whole_residual, assessment.dual_scale, best, residual, least, converged, move, rounds, plan
        )

    point = complementary(program.cone, point, weights, 0.0 if negligible is None else negligible * largest(point.z))
    first = judge(scaled, point)
    plan, no = Plan.first(first.error, wanted), jnp.array(False)
    nothing = Polished(point, jnp.full_like(first.error, jnp.inf), no)
    move = None if program.cone.product_rows().all() or not exactly else nothing.error
    start = _Round(
        point,
        first.whole_residual,
        first.dual_scale,
        nothing,
        first.residual,
        nothing.error,
        no,
        move,
        jnp.int32(0),
        plan,
    )
    last = repeat(
        lambda old: old.plan.wanted,
        improve,
        vary(start, scaled),
        limit,
        effort.fixed,
        stride=min(settings.stride(program), 2),
    )
    # With the right active set a QP converges at once, so one that has not is no better than the iterate.
    unconverged = ~last.converged & is_qp(program)
    return last._replace(best=last.best._replace(error=jnp.where(unconverged, jnp.inf, last.best.error)))


def _excess_move(old: Point, new: Point) -> Scalar:
    """How far a step moved any variable, beyond a small fraction of itself.

    In an exponential or a power cone, a small variable's terms may be far below every floor of the test of optimality.
    So the polish goes on while this is more than rounding, and falling.
    """
    return jnp.max(jnp.abs(new.x - old.x) - SETTLED_MOVE * jnp.abs(new.x), initial=0)


def _along_face(
    point: Point, inactive: Bool[Array, " rows"], descent: Descent, dual_scale: Scalar
) -> tuple[Point, Bool[Array, ""]]:
    """A row whose dual is tiny looks inactive, which leaves a face along which the objective still falls.

    As in the simplex method, the point then goes along it to the first row in the way, and just past, so that the row
    becomes active. Also return whether it did.
    """
    step, past = descent.step, JUST_PAST * jnp.maximum(dual_scale, 1)
    blocks = inactive & (-step.s > BLOCKING * largest(step.x))
    length = jnp.min(jnp.where(blocks, (point.s + past) / -step.s, jnp.inf), initial=jnp.inf)
    moved = (descent.reach > 0) & (length < descent.reach)
    return select(moved, Point(point.x + length * step.x, point.y, point.z, point.s + length * step.s), point), moved
