"""Mehrotra's predictor-corrector method on the homogeneous embedding.

The embedding multiplies b, c and h by a variable tau, and adds `kappa = -(x'Qx / tau + c'x + b'y + h'z)` with
`tau * kappa = 0`. If there is no optimum, tau goes to zero and the iterate turns into a certificate.

The iterate is divided by tau after each step, so it is always a point of the problem itself. A step is then
`solve(residual, target) + dtau * (point + solve(residual, -2 s ∘ z))`, and every right side shrinks with the
residuals: none holds b, c or h, whose rounding would swamp the last steps.

A smooth program has no such embedding, and takes the step in `guarded`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp

from .._cones.base import Vector
from .._jax.control import select
from .._jax.linalg import inner, largest
from .._newton.linearisation import next_shift_factor
from .._newton.system import factor_interior, solve_both
from .._problem.assessment import Assessment
from .._problem.program import Point, Program, Scalar
from .._problem.rounding import softness
from .._problem.scaling import Scaled
from .._problem.smooth import Smooth
from .._thresholds import CORRECTOR_WEIGHT, INDICATOR_FALL, STEP_CAUTION
from .base import InfeasibleStart, State
from .guarded import Guarded, guarded_start, guarded_step
from .start import blend, cold_start


@final
class Embedded(State):
    point: Point
    kappa: Scalar
    shift_factor: Scalar
    step_scale: Scalar  # Multiplies the step fraction.
    indicator: Vector  # Tapia's: `dz / z - ds / s`, times `s * z`. It is positive in a row that looks active.


class _Direction(NamedTuple):
    point: Point
    tau: Scalar
    kappa: Scalar


@final
class PredictorCorrector(InfeasibleStart[Embedded | Guarded]):
    """Mehrotra's predictor-corrector method from an infeasible start. The default, and the only one with a kernel.

    Attributes:
        step_fraction: The fraction of the way to the boundary that a step goes.
    """

    step_fraction: float = eqx.field(static=True, default=0.99)

    def __check_init__(self) -> None:
        self._require("step_fraction", 0, 1)

    def default_max_iter(self, program: Program) -> int:
        return 200 if isinstance(program, Smooth) else 100

    def start(self, scaled: Scaled, warm: Point | None) -> Embedded | Guarded:
        if isinstance(scaled.program, Smooth):
            return guarded_start(scaled.program, warm)
        point = cold_start(scaled.program)  # pyright: ignore[reportArgumentType]
        point = point if warm is None else blend(scaled, warm, point)
        degree = scaled.program.cone.degree
        one = jnp.ones((), point.x.dtype)
        return Embedded(
            point,
            # With no inequality there is no `s'z` to match. A large start then means that the problem is nearly
            # infeasible or unbounded, and tau falls only if kappa is as large.
            kappa=inner(point.s, point.z) / degree if degree else largest(one, point.x, point.y),
            shift_factor=one,
            step_scale=one,
            indicator=point.z - point.s,
        )

    def step(
        self, scaled: Scaled, state: Embedded | Guarded, assessment: Assessment, fixed: bool
    ) -> tuple[Embedded | Guarded, Scalar]:
        if isinstance(state, Guarded):
            return guarded_step(scaled.program, state, fixed, self.step_fraction)
        point, kappa, cone = state.point, state.kappa, scaled.program.cone
        frame, residual, known = cone.interior_frame(point.s, point.z), assessment.residual, assessment.proportions
        assert known is not None
        problem = scaled.program.model(point)
        if (soft := softness(problem, point)) is not None and known.row_shifts is not None:
            residual = Point(residual.x, assessment.whole_residual.y - soft * point.y, residual.z, residual.s)
            known = known._replace(row_shifts=known.row_shifts._replace(equality=soft))
        system = factor_interior(problem, frame, point, state.shift_factor, fixed, known)
        products, total = frame.pair(point.s, point.z), inner(point.s, point.z) + kappa

        def gap_change(step: Point, extra: Vector | float = 0.0) -> Scalar:
            return inner(residual.x, step.x) - inner(residual.y, step.y) + jnp.sum(extra - residual.z * step.z)

        per_tau, prediction = solve_both(system, residual * -1.0, -2 * products, -products)

        def direction(step: Point, reduction: Scalar | float, target: Vector, kappa_target: Scalar) -> _Direction:
            dtau = (reduction * total + kappa_target + gap_change(step, frame.identity() * target)) / (
                total - gap_change(per_tau)
            )
            return _Direction(step + (point + per_tau) * dtau, dtau, kappa_target - kappa * dtau)

        def inverse_step(d: _Direction, of_cone: Callable[[Vector, Vector], Scalar] = frame.inverse_step) -> Scalar:
            return jnp.maximum(of_cone(d.point.s, d.point.z), jnp.maximum(-d.tau, -d.kappa / kappa))

        # The affine step aims at `s ∘ z = 0`. Its longest length alpha sets the centring parameter, `(1 - alpha)^3`.
        affine = direction(prediction, 1.0, -products, -kappa)
        alpha = 1 / jnp.maximum(inverse_step(affine, frame.affine_inverse_step), 1)
        centring = (1 - alpha) ** 3
        mu = centring * total / (cone.degree + 1)
        # The shorter alpha is, the less the corrector is worth: weight it by min(1, 2 alpha), and stop further from the
        # boundary. Without that, the iterates can cycle.
        weight = jnp.minimum(CORRECTOR_WEIGHT * alpha, 1)
        fraction = state.step_scale * self.step_fraction * (1 - STEP_CAUTION * (1 - alpha))
        target = mu * frame.centre() - products - weight * frame.pair(affine.point.s, affine.point.z)
        kappa_target = mu - kappa - weight * affine.tau * affine.kappa
        corrector = system.solve((residual * (centring - 1)).with_s(target))
        d = direction(corrector, 1 - centring, target, kappa_target)

        length = fraction / jnp.maximum(inverse_step(d, frame.inverse_step), fraction)
        tau = 1 + length * d.tau
        new = (point + d.point * length) * (1 / tau)
        reliable = new.s * new.z < INDICATOR_FALL * point.s * point.z
        moved = Embedded(
            point=new,
            kappa=(kappa + length * d.kappa) / tau,
            shift_factor=state.shift_factor,
            step_scale=state.step_scale,
            indicator=jnp.where(reliable, d.point.z * point.s - d.point.s * point.z, state.indicator),
        )
        # A NaN anywhere in the step reaches its length or tau. The last term stops a diverging point before it
        # overflows.
        finite = jnp.isfinite(moved.kappa + length + 4 * known.size / tau)
        moved = dataclasses.replace(
            select(finite, moved, state), shift_factor=next_shift_factor(state.shift_factor, finite)
        )
        return moved, jnp.where(finite, length, 0)
