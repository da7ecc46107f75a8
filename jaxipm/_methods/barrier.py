"""The barrier method of Boyd and Vandenberghe, section 11.3: minimise `t f - sum(log(-h))` for ever larger t.

Everything here is divided by t, which changes no step. The state holds `1 / t`.
"""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.base import Vector
from .._jax.linalg import inner, matmul
from .._newton.linearisation import follow, linearise
from .._problem.assessment import Assessment
from .._problem.program import Point, Program, Scalar
from .._problem.scaling import Scaled
from .._thresholds import precision_of
from .base import State
from .feasible import Feasible, FeasibleStart, require_orthant
from .line_search import backtrack

_QUADRATIC = 0.1  # Below this, the squared decrement falls quadratically, unless rounding or drift has taken over.


@final
class Centring(State):
    feasible: Feasible
    estimate: Vector  # Of the duals, from the last Newton system.
    decrement: Scalar  # Squared, before the last step.
    centred: Bool[Array, ""]
    levelled: Bool[Array, ""]  # Whether the decrement has stopped falling.

    @property
    def point(self) -> Point:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.feasible.point


@final
class Barrier(FeasibleStart[Centring]):
    """The logarithmic barrier method, for LPs, QPs and smooth programs. With no inequalities it is Newton's.

    Attributes:
        mu: What t is multiplied by after each centring.
        centring_tol: A centring ends when half the squared Newton decrement is at most this.
        alpha: The fraction of the predicted fall that a step must achieve.
        beta: What backtracking multiplies the length by.
    """

    mu: float = eqx.field(static=True, default=15.0)
    centring_tol: float = eqx.field(static=True, default=1e-3)
    alpha: float = eqx.field(static=True, default=0.01)
    beta: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        self._require("mu", 1)
        self._require("centring_tol", 0)
        self._require("alpha", 0, 0.5)
        self._require("beta", 0, 1)

    def default_max_iter(self, program: Program) -> int:
        return 300 + math.ceil(150 / math.log(self.mu))

    def check(self, program: Program) -> None:
        require_orthant(self, program)

    def start_from(self, feasible: Feasible) -> Centring:
        no = jnp.array(False)
        return Centring(feasible, feasible.point.z, jnp.full_like(feasible.mu, jnp.inf), no, no)  # pyright: ignore[reportCallIssue]

    def step(self, scaled: Scaled, state: Centring, assessment: Assessment, fixed: bool) -> tuple[Centring, Scalar]:
        program, (x, y, s) = scaled.program, (state.point.x, state.point.y, state.point.s)
        precision = precision_of(x.dtype)
        # The loop stops the method once the gap, m / t, and the residuals are small. So a centring goes on until
        # the residuals have caught up.
        advance = state.centred & (state.levelled | (assessment.infeasibility <= assessment.complementarity))
        weight = jnp.where(advance, state.feasible.mu / self.mu, state.feasible.mu)

        # With `z = -1 / (t h)`, the primal-dual system is the barrier function's Newton system, and y is `w / t`.
        point = Point(x, y, weight / s, s)
        newton = linearise(program, point, state.feasible.shift_factor)
        # The regularisation relaxes each row in proportion to its dual's step. From `weight / s`, which falls by `mu`
        # whenever t rises, that exceeds a small slack. So the duals' step is taken from their last estimate.
        stationarity = newton.residual.x + jax.vjp(program.slack, x)[1](point.z - state.estimate)[0]
        step = newton.solve(Point(-stationarity, -newton.residual.y, -newton.residual.z, weight - s * state.estimate))
        fall = newton.curvature(step.x) + weight * inner(step.s / s, step.s / s)
        y, z = y + step.y, state.estimate + step.z

        def merit(point: Point) -> Scalar:
            """The barrier function, plus the duals times the residuals, so that the Newton step descends."""
            residuals = inner(y, matmul(program.A, point.x) - program.b) + inner(z, point.s - program.slack(point.x))
            return program.objective(point.x) - weight * jnp.log(point.s / s).sum() + residuals

        def trial(length: Scalar) -> tuple[Point, Bool[Array, ""]]:
            moved = follow(program, newton, point + step * length)
            after = merit(moved)
            return moved, jnp.isfinite(after) & (after <= before - self.alpha * length * fall + noise)

        before = merit(point)
        terms = inner(jnp.abs(y), matmul(jnp.abs(program.A), jnp.abs(x))) + weight * len(s)
        noise = newton.value_noise + inner(jnp.abs(z), newton.slack_noise) + 4 * precision.eps * terms
        moved, length = backtrack(trial, point, jnp.ones_like(weight), self.beta, fixed)

        decrement = fall / weight
        levelled = ~advance & (decrement < _QUADRATIC) & (decrement > state.decrement / 2)
        centred = ((decrement / 2 <= self.centring_tol) | levelled) & (length > 0) & scaled.scaling.present.any()
        # Only a centred point proves the gap m / t, so until then the duals keep the t before.
        duals = jnp.where(centred, weight, state.point.s * state.point.z) / moved.s
        feasible, length = state.feasible.moved(Point(moved.x, y, duals, moved.s), weight, length)
        estimate = jnp.where(length > 0, jnp.maximum(z, 0), feasible.point.z)
        return Centring(feasible, estimate, decrement, centred, levelled), length  # pyright: ignore[reportCallIssue]
