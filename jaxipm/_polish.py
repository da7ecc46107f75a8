"""The polish: from near a solution to the solution itself, to rounding.

Each round splits `z - s` into its positive and negative parts, which guesses the active set, and takes a Newton step on
the optimality conditions with that guess. The result counts only if it passes the same test as any other point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._assessment import assess
from ._cones.base import Cone
from ._control import repeat, select, vary
from ._kkt import solve_exactly
from ._precision import precision_of
from ._problem import Point, Scalar
from ._scaling import Scaled

_ROUNDS = 6


class Polished(NamedTuple):
    point: Point
    error: Scalar


class _Round(NamedTuple):
    point: Point
    residual: Point
    dual_scale: Scalar
    best: Polished
    hopeful: Bool[Array, ""]


def complementary(cone: Cone, point: Point, negligible: Scalar | float = 0.0) -> Point:
    """The nearest point with `s` and `z` in the cone and `s ∘ z = 0`. Duals up to `negligible` become zero."""
    difference = point.z - point.s
    z = cone.map_eigenvalues(lambda v: jnp.where(v > negligible, v, 0), difference)
    return Point(point.x, point.y, z, cone.map_eigenvalues(lambda v: jnp.maximum(-v, 0), difference))


def polish(scaled: Scaled, point: Point, wanted: Bool[Array, ""], tol: float, fixed: bool) -> Polished:
    """The best point that polishing finds. Its error is infinite unless `wanted`."""
    program, precision = scaled.program, precision_of(point.x.dtype)

    def improve(old: _Round) -> _Round:
        point = old.point
        point = point + solve_exactly(program.model(point), point.s, point.z, old.residual * -1.0, fixed)
        # A dual that is only rounding is made zero, so that every kink has the same derivative.
        point = complementary(program.cone, point, precision.exact / 4 * old.dual_scale)
        assessment = assess(scaled, point)
        best = select(assessment.error < old.best.error, Polished(point, assessment.error), old.best)
        at_rounding = (best.error <= tol) & (assessment.error > old.best.error / 2)
        done = (best.error <= min(tol, precision.exact)) | at_rounding | jnp.isinf(assessment.error)
        return _Round(point, assessment.residual, assessment.dual_scale, best, ~done)

    point = complementary(program.cone, point)
    first = assess(scaled, point)
    start = _Round(
        point, first.residual, first.dual_scale, Polished(point, jnp.full_like(first.error, jnp.inf)), wanted
    )
    return repeat(lambda state: state.hopeful, improve, vary(start, scaled), _ROUNDS, fixed).best
