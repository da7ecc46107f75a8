"""The polish: from near a solution to the solution itself, to rounding.

Each round splits `z - s` into its positive and negative parts, which guesses the active set, and takes a Newton step on
the optimality conditions with that guess. The result counts only if it passes the same test as any other point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.base import Cone
from .._jax.control import repeat, select, vary
from .._jax.linalg import largest
from .._newton.refinement import solve_exactly
from .._problem.assessment import Figures, Judge, assess
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import allowance
from .._problem.scaling import Scaled

_ROUNDS = {False: 6, True: 4}  # With `fixed_iter` every round is paid for.


class Polished(NamedTuple):
    point: Point
    figures: Figures
    error: Scalar


class _Round(NamedTuple):
    point: Point
    residual: Point
    dual_scale: Scalar
    best: Polished
    strict_error: Scalar  # Of `best`.
    hopeful: Bool[Array, ""]


def complementary(cone: Cone, point: Point, negligible: Scalar | float = 0.0) -> Point:
    """The nearest point whose `s` and `z` are complementary. Duals up to `negligible` become zero."""
    s, z = cone.split(point.s - point.z, negligible)
    return Point(point.x, point.y, z, s)


def polish(
    scaled: Scaled, point: Point, wanted: Bool[Array, ""], tol: float, fixed: bool, judge: Judge = assess
) -> Polished:
    """The best point with a settled active set that polishing finds. If there is none, its error is infinite."""
    program, precision = scaled.program, precision_of(point.x.dtype)
    linear = program.cone.linear_rows()

    def improve(old: _Round) -> _Round:
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        enough = jnp.where(old.hopeful, precision.eps * jnp.minimum(old.dual_scale, 1), jnp.inf)
        model = program.model(old.point)
        moved = old.point + solve_exactly(model, old.point, old.residual * -1.0, fixed, enough)
        allowed = allowance(model, moved.x)
        slack = moved.s if allowed is None else moved.s + allowed.inequality
        outside = jnp.minimum(slack / jnp.maximum(largest(moved.x), 1), moved.z / old.dual_scale)
        settled = jnp.all(~linear | (outside >= -precision.exact))
        # A dual that is only rounding is made zero, so that every kink has the same derivative.
        point = complementary(program.cone, moved, precision.exact / 4 * old.dual_scale)
        assessment = judge(scaled, point)
        error, strict = (jnp.where(settled, value, jnp.inf) for value in (assessment.error, assessment.strict_error))
        better = ~settled | (strict < old.strict_error) | ((error <= tol) & (old.best.error > tol))
        best, least = select(better, (Polished(point, assessment.figures, error), strict), (old.best, old.strict_error))
        at_rounding = (best.error <= tol) & (strict > old.strict_error / 2)
        done = (least <= min(tol, precision.exact)) | at_rounding | jnp.isinf(assessment.error)
        return _Round(point, assessment.whole_residual, assessment.dual_scale, best, least, ~done)

    point = complementary(program.cone, point)
    first = judge(scaled, point)
    nothing = Polished(point, jax.tree.map(jnp.zeros_like, first.figures), jnp.full_like(first.error, jnp.inf))
    start = _Round(point, first.whole_residual, first.dual_scale, nothing, nothing.error, wanted)
    last = repeat(lambda state: state.hopeful, improve, vary(start, scaled), _ROUNDS[fixed], fixed)
    # With the right active set a QP converges at once, so one that has not is no better than the iterate.
    unconverged = last.hopeful & isinstance(program, Problem) & linear.all()
    return last.best._replace(error=jnp.where(unconverged, jnp.inf, last.best.error))
