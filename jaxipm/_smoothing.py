"""Smoothing: from a solution back to the point of the central path where `s ∘ z` is a given target."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._assessment import assess
from ._cones.base import Cone
from ._control import repeat, select, vary
from ._kkt import factor_interior
from ._linalg import largest
from ._precision import precision_of
from ._problem import Point, Scalar
from ._scaling import Scaled

_STEPS = 50
_STEP_FRACTION = 0.95


class Centred(NamedTuple):
    point: Point
    residual: Point
    error: Scalar
    boost: Scalar
    unfinished: Bool[Array, ""]


def with_product(cone: Cone, point: Point, target: Scalar) -> Point:
    """The point with the same `z - s`, and with `s ∘ z = target`."""

    def positive_part(v: Array) -> Array:
        """The positive root of `u * (u - v) = target`, without cancellation."""
        larger = (jnp.abs(v) + jnp.hypot(v, 2 * jnp.sqrt(target))) / 2
        return jnp.where(v > 0, larger, target / larger)

    z, s = (cone.map_eigenvalues(positive_part, sign * (point.z - point.s)) for sign in (1, -1))
    return Point(point.x, point.y, z, s)


def centre(
    scaled: Scaled, solution: Point, target: Scalar, wanted: Bool[Array, ""], tol: float, fixed: bool
) -> Centred:
    """Damped Newton steps, from the pair that has the solution's `z - s` and the target's product."""
    program, cone = scaled.program, scaled.program.cone
    precision = precision_of(target.dtype)
    exact = min(tol, precision.exact)

    def judge(point: Point) -> tuple[Point, Scalar]:
        assessment, frame = assess(scaled, point), cone.interior_frame(point.s, point.z)
        off_centre = frame.pair(point.s, point.z) - target * frame.identity()
        # In a curved cone the terms of `s ∘ z` cancel.
        terms = jnp.where(cone.linear_rows(), 0, cone.pool(jnp.abs(point.s)) * cone.pool(jnp.abs(point.z)))
        scale = jnp.maximum(target, precision.resolution * terms)
        error = jnp.maximum(assessment.infeasibility, largest(off_centre / scale))
        return assessment.residual.with_s(off_centre), jnp.where(jnp.isfinite(error + assessment.error), error, jnp.inf)

    def improve(old: Centred) -> Centred:
        frame = cone.interior_frame(old.point.s, old.point.z)
        step = factor_interior(program.model(old.point), frame, old.point, old.boost, fixed).solve(old.residual * -1.0)
        point = old.point + step * (_STEP_FRACTION / jnp.maximum(frame.crowding(step.s, step.z), _STEP_FRACTION))
        residual, error = judge(point)
        at_rounding = (old.error <= tol) & (error > old.error / 2)
        moved = Centred(point, residual, error, old.boost, error > exact)
        return select(
            at_rounding | jnp.isinf(error), old._replace(boost=30 * old.boost, unfinished=~at_rounding), moved
        )

    point = with_product(cone, solution, target)
    start = Centred(point, *judge(point), boost=jnp.ones_like(target), unfinished=wanted)
    return repeat(lambda state: state.unfinished, improve, vary(start, scaled), _STEPS, fixed)
