"""The Newton system of the optimality conditions: factor once, solve many times.

    Q dx + A'dy + G'dz = rhs.x
                  A dx = rhs.y
             G dx + ds = rhs.z
       z * ds + s * dz = rhs.s     (in the coordinates of a frame)

Eliminating ds and dz leaves `Q + G' diag(z / s) G` beside A, which the problem's matrices factor. The system is
regularised, so that it has Cholesky factors whatever the ranks of the data.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp

from .._cones.base import Frame, Vector
from .._jax.elimination import SMALL
from .._matrices.base import EqualityShifts, Factors, Weights
from .._problem.program import Point, Problem, Program, Scalar, is_qp
from .._problem.proportions import Proportions, proportions
from .._thresholds import PIVOT_ROUNDING, precision_of
from .conic import ConicSystem, factor_conic
from .shifts import Shifts, shifts_for


@final
class NewtonSystem(eqx.Module):
    problem: Problem
    frame: Frame
    shifts: Shifts
    factors: Factors

    @jax.jit  # So that it is traced once.
    def solve(self, rhs: Point) -> Point:
        problem, frame, shift = self.problem, self.frame, self.shifts.inequality
        pivot = frame.s + shift * frame.z
        # This is dz for `dx = 0`. The ratio z / s is never formed: it overflows at a solution.
        general, bounds = problem.rows.duals(frame.dual_out((rhs.s - frame.z * frame.slack_in(rhs.z)) / pivot))
        dx, dy = self.factors.solve(rhs.x - bounds, general, rhs.y)
        room = frame.slack_in(rhs.z - problem.G_times(dx))
        dz = frame.dual_out((rhs.s - frame.z * room) / pivot)
        return Point(dx, dy, dz, frame.slack_out((frame.s * room + shift * rhs.s) / pivot))


@jax.jit  # So that it is traced once.
def factor(problem: Problem, frame: Frame, shifts: Shifts) -> NewtonSystem:
    """Factor the system of an equilibrated problem. The factors hold NaN if the shifts are too small."""
    general, bounds = problem.rows.weights(frame.z / (frame.s + shifts.inequality * frame.z))
    weights = Weights(general, bounds + shifts.primal, frame.slack_in)
    gain = shifts.factor * PIVOT_ROUNDING * precision_of(problem.c.dtype).eps
    # In a singular system an explicit inverse's errors lengthen the step, and a curved cone's polish then diverges.
    small = SMALL if is_qp(problem) else 0
    factors = problem.matrices.factor(weights, EqualityShifts(shifts.equality, shifts.augmentation), gain, small)
    return NewtonSystem(problem, frame, shifts, factors)


def is_small(program: Program) -> bool:
    """Whether it is a QP whose Newton system is solved by a few small products."""
    return is_qp(program) and program.matrices.order <= SMALL


def solve_both(system: NewtonSystem | ConicSystem, rhs: Point, first: Vector, second: Vector) -> tuple[Point, Point]:
    """Solve with each of two targets for `rhs.s`. They share any library calls; small products are quicker apart."""
    if is_small(system.problem):
        return system.solve(rhs.with_s(first)), system.solve(rhs.with_s(second))
    both = jax.vmap(lambda target: system.solve(rhs.with_s(target)))(jnp.stack([first, second]))
    return jax.tree.map(lambda part: part[0], both), jax.tree.map(lambda part: part[1], both)


def factor_interior(
    problem: Problem,
    frame: Frame,
    point: Point,
    shift_factor: Scalar | float = 1.0,
    fixed: bool = True,
    known: Proportions | None = None,
) -> NewtonSystem | ConicSystem:
    """Factor for a step from inside the cone. The regularisation acts as a proximal term, so it needs no refinement."""
    _, primal_weight, extra = proportions(problem, point) if known is None else known
    shifts = shifts_for(problem, precision_of(point.x.dtype).interior, primal_weight, shift_factor, extra)
    if not is_qp(problem):
        return factor_conic(problem, frame, point, shifts, fixed)
    return factor(problem, frame, shifts)
