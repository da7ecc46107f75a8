"""The predictor-corrector step for a smooth program, with the safeguards that curvature calls for.

The slacks are variables of their own, so an iterate need not be feasible. A step must lower the merit

    f(x) - mu * sum(log s) + weights' |residuals of the constraints|

for which the plain Newton step is a descent direction when the weights are the new duals. Mehrotra's correction is
used only if it descends too, and a trust radius damps the directions in which the functions look flat.

A variable that cannot change sign, as in `x log x`, approaches zero along a curve. On a straight line the smallest such
variable would hold back all the others.
"""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.control import select
from .._jax.linalg import inner, largest, matmul
from .._newton.linearisation import Newton, linearise, longest, next_shift_factor
from .._problem.program import Point, Program, Scalar
from .._problem.smooth import Smooth, underflow
from .._problem.smooth_scaling import sizes
from .._thresholds import precision_of
from .base import State
from .line_search import backtrack

_SUFFICIENT = 1e-4  # The fraction of the predicted fall that a step must achieve.
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 10.0, 1e-2, 1e4
_CLEARANCE = 1e-3  # A slack at x0 below this does not count as one.
# `m * mu` stays above this fraction of `dx'H dx`, or else the iterate reaches a boundary too early, and stalls.
_LAG = 1e-2
_MOST_FOLDS = 8.0  # The most by which one step lowers the logarithm of a variable that cannot change sign.
_NEGLIGIBLE = 1e-3  # Beside the largest variable.
_DRIFT = 0.1  # The fraction of its terms by which the curve may take a step off an equality.
_SPREAD = 1e10  # The most by which a product `s * z` may differ from mu.


@final
class Guarded(State):
    point: Point
    shift_factor: Scalar
    radius: Scalar
    length: Scalar  # Of the last step.
    signed: Bool[Array, " n"]  # The variables that cannot change sign.

    def has_moved_on(self, earlier: Point) -> Bool[Array, ""]:
        """On the way to zero, a variable's residual falls only with its logarithm."""
        return jnp.any(
            self.signed & (self.point.x / earlier.x < 0.9) & (jnp.abs(earlier.x) > 2 * underflow(earlier.x.dtype))
        )


def guard(program: Smooth, point: Point) -> Guarded:
    def leaves_domain(index: Array) -> Bool[Array, ""]:
        value, slack = program.evaluate(program.x0.at[index].multiply(-_CLEARANCE))
        return ~jnp.isfinite(value + slack.sum())

    one = jnp.ones((), point.x.dtype)
    return Guarded(point, one, _FIRST_RADIUS * one, one, signed=jax.vmap(leaves_domain)(jnp.arange(len(point.x))))


def guarded_start(program: Smooth, warm: Point | None) -> Guarded:
    slack = program.slack(program.x0)
    s = jnp.where(slack > _CLEARANCE, slack, 1)
    point = Point(program.x0, jnp.zeros_like(program.b), 1 / s, s)
    if warm is not None:
        # Its x and duals are kept, off the boundary by as much as they are wrong.
        residual = program.residual(warm)
        error = jnp.maximum(largest(residual.x, residual.y, residual.z), _CLEARANCE)
        lifted = Point(warm.x, warm.y, jnp.maximum(warm.z, error), jnp.maximum(warm.s, error))
        usable = (error < 1) & lifted.is_finite() & residual.is_finite() & jnp.isfinite(program.objective(warm.x))
        point = select(usable, lifted, point)
    return guard(program, point)


def guarded_step(
    program: Program, state: Guarded, fixed: bool, fraction: float = 0.99, targets: Vector | None = None
) -> tuple[Guarded, Scalar]:
    """Step towards the solution, or else towards the point where `s * z = targets`."""
    point = state.point
    newton = linearise(program, point, state.shift_factor, state.radius)
    if targets is None and len(point.s):
        mu, step = _predict_and_correct(newton, point, state.length, fraction)
    else:
        mu = jnp.zeros_like(point.s) if targets is None else targets
        step = newton.towards(mu)

    row_weights, equality_weights = _weights(point, step)
    slope = _slope(newton, point, step, mu)
    x_terms = matmul(jnp.abs(program.A), jnp.abs(point.x))
    eps = precision_of(mu.dtype).eps
    noise = newton.value_noise + inner(row_weights, newton.slack_noise) + 4 * eps * inner(equality_weights, x_terms)
    noise += 4 * eps * jnp.broadcast_to(mu, point.s.shape).sum()
    before = program.objective(point.x) + _penalty(newton.residual, row_weights, equality_weights)

    def trial(length: Scalar) -> tuple[Point, Bool[Array, ""]]:
        moved = _along_curve(program, newton, state, point + step * length)
        slack, s = program.slack(moved.x), moved.s
        # Reset a slack to its row's true value, if that lowers the merit.
        s = jnp.where(mu * jnp.log(s / slack) < row_weights * (jnp.abs(s - slack) - newton.slack_noise), slack, s)
        s = jnp.where(s > (1 - fraction) * moved.s, s, moved.s)
        residual = Point(moved.x, matmul(program.A, moved.x) - program.b, s - slack, s)
        after = program.objective(moved.x) + _penalty(residual, row_weights, equality_weights)
        change = after - before - jnp.sum(mu * jnp.log(s / point.s))
        on_course = jnp.all(jnp.abs(residual.y) <= jnp.abs(newton.residual.y) + _DRIFT * x_terms) | ~state.signed.any()
        return moved.with_s(s), on_course & jnp.isfinite(after) & (change <= _SUFFICIENT * length * slope + noise)

    first = jnp.where(step.is_finite(), longest(point.s, step.s, fraction), 0)
    moved, length = backtrack(trial, point, first, 0.5, fixed)

    # The duals take their own step length, unless the line search had to backtrack. On the curve they take that of x,
    # since a gradient like `log x` changes with the length however small x is.
    free = (length == first) & ~state.signed.any()
    dual_length = jnp.minimum(longest(point.z, step.z, fraction), jnp.where(free, 1, length))
    z = jnp.maximum(point.z + dual_length * step.z, mu / (_SPREAD * moved.s))
    moved = select(length > 0, Point(moved.x, point.y + dual_length * step.y, z, moved.s), point)
    travelled = length * largest(step.x / sizes(point.x))
    radius = jnp.where(length == first, 10 * state.radius, jnp.fmax(2 * travelled, state.radius / 100))
    radius = jnp.clip(radius, _LEAST_RADIUS, _MOST_RADIUS)
    return Guarded(moved, next_shift_factor(state.shift_factor, length > 0), radius, length, state.signed), length


def _along_curve(program: Program, newton: Newton, state: Guarded, straight: Point) -> Point:
    """Shorten the step of the variables that cannot change sign, and move the others to restore `Ax = b`."""
    old = state.point
    x = jnp.where(state.signed, _short_of_zero(old.x, straight.x), straight.x)
    if not len(program.b):
        return Point(x, straight.y, straight.z, straight.s)
    nothing = jax.tree.map(jnp.zeros_like, old)
    repair = newton.solve(Point(nothing.x, matmul(program.A, straight.x - x), nothing.z, nothing.s))
    bent = state.signed & (x / old.x < 0.5)
    repaired = x + jnp.where(bent, 0, repair.x)
    safe = ~state.signed | ((repaired / x > 0.5) & (jnp.abs(repaired) >= underflow(x.dtype)))
    return Point(jnp.where(safe, repaired, x), straight.y, straight.z, straight.s)


def _short_of_zero(old: Float[Array, " n"], new: Float[Array, " n"]) -> Float[Array, " n"]:
    """`new`, unless it is over half way to zero: the rest of the way is then taken in the logarithm.

    A variable too small to matter to the constraints moves in the logarithm all the way, and upwards too,
    since an entropy's gradient is linear in it.
    """
    ratio, size, negligible = new / old, jnp.abs(old), _NEGLIGIBLE * largest(old)
    turn = jnp.where(size < negligible, 1, 0.5).astype(old.dtype)
    curved = turn * size * jnp.exp(jnp.clip(ratio - turn, -_MOST_FOLDS, _MOST_FOLDS))
    shrunk = jnp.maximum(curved, jnp.minimum(size, underflow(old.dtype)))
    grown = jnp.maximum(ratio * size, jnp.minimum(curved, jnp.where(size < negligible, negligible, 0)))
    return jnp.sign(old) * jnp.where(ratio < turn, shrunk, grown)


def _predict_and_correct(newton: Newton, point: Point, last_length: Scalar, fraction: float) -> tuple[Scalar, Point]:
    m, gap = len(point.s), inner(point.s, point.z)

    def room(step: Point) -> Scalar:
        return jnp.minimum(longest(point.s, step.s, fraction), longest(point.z, step.z, fraction))

    affine = newton.towards(jnp.zeros_like(gap))
    centring = (1 - jnp.minimum(room(affine), last_length)) ** 3
    mu = jnp.clip(_LAG * newton.curvature(affine.x), jnp.maximum(centring, 1e-3) * gap, gap) / m
    plain, corrected = newton.towards(mu), newton.towards(mu - affine.s * affine.z)
    descends = _slope(newton, point, corrected, mu) <= _slope(newton, point, plain, mu) / 10
    return mu, select(descends & (room(corrected) >= room(plain) / 2), corrected, plain)


def _weights(point: Point, step: Point) -> tuple[Array, Array]:
    return jnp.maximum(point.z, point.z + step.z), 1.5 * jnp.abs(point.y + step.y)


def _penalty(residual: Point, row_weights: Array, equality_weights: Array) -> Scalar:
    return inner(row_weights, jnp.abs(residual.z)) + inner(equality_weights, jnp.abs(residual.y))


def _slope(newton: Newton, point: Point, step: Point, mu: Scalar | Vector) -> Scalar:
    """Of the merit along `step`, which removes the constraints' residuals at unit length."""
    barrier = inner(newton.gradient, step.x) - jnp.sum(mu * step.s / point.s)
    return barrier - _penalty(newton.residual, *_weights(point, step))
