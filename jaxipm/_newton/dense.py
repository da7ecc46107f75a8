"""The Newton system of the optimality conditions: factor once, solve many times.

    Q dx + A'dy + G'dz = rhs.x
                  A dx = rhs.y
             G dx + ds = rhs.z
       z * ds + s * dz = rhs.s     (in the coordinates of a frame)

Eliminating ds and dz leaves `H = Q + G' diag(z / s) G`, and eliminating dx leaves `A H^-1 A'`. Both are regularised, so
that they have Cholesky factors whatever the ranks of the data. In a separable problem H is diagonal, and only the
second, the normal equations' matrix, is formed.
"""

from typing import NamedTuple, Protocol, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cones.base import Frame, Vector
from .._jax.elimination import SMALL
from .._jax.factors import Saddle, factor_saddle
from .._jax.fusion import compiled_once
from .._jax.linalg import add_diagonal, cross_product, matmul
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Program, Scalar, is_qp
from .._problem.proportions import Proportions, proportions
from .conic import ConicSystem, factor_conic
from .shifts import Shifts, shifts_for

_DIAGONAL_GAIN = 4  # In units of eps: what rounding may take from a pivot.


class System(Protocol):
    """A factored Newton system of `problem`."""

    @property
    def problem(self) -> Problem: ...

    def solve(self, rhs: Point) -> Point: ...


class _Slacks(NamedTuple):
    """The rows of H for an elastic problem's slacks. Each meets one row of G, so eliminating it only reweighs that."""

    coupling: Float[Array, " m"]
    pivot: Float[Array, " m"]
    pull: Float[Array, " m"]  # By how much a slack gives way as its row's value rises.


@final
class NewtonSystem(eqx.Module):
    """The factors of the regularised system. They are of the first k variables, which are all but any slacks."""

    problem: Problem
    frame: Frame
    shifts: Shifts
    slacks: _Slacks | None
    factors: Saddle

    @compiled_once
    def solve(self, rhs: Point) -> Point:
        rows, frame, shift = self.problem.rows, self.frame, self.shifts.inequality
        pivot = frame.s + shift * frame.z
        # z / s is never formed: it overflows at a solution, and long before that in float32.
        free = frame.dual_out((rhs.s - frame.z * frame.slack_in(rhs.z)) / pivot)
        if self.slacks is None:
            dx, dy = self._solve_condensed(rhs.x - rows.transpose(free), rhs.y)
        else:
            dx, dy = self._solve_past_slacks(self.slacks, rhs, free)
        room = frame.slack_in(rhs.z - rows.apply(dx))
        dz = frame.dual_out((rhs.s - frame.z * room) / pivot)
        return Point(dx, dy, dz, frame.slack_out((frame.s * room + shift * rhs.s) / pivot))

    def _solve_condensed(self, force: Float[Array, " k"], dy: Float[Array, " p"]) -> tuple[Array, Array]:
        """`dy` is at first the equalities' right side."""
        augmentation, A = self.shifts.augmentation, self.problem.A[:, : len(force)]
        dx, dy = self.factors.solve(force + augmentation * matmul(dy, A) if dy.size else force, dy)
        return dx, dy * (1 + augmentation * self.shifts.equality)  # The augmentation bears part of the force.

    def _solve_past_slacks(self, slacks: _Slacks, rhs: Point, free: Vector) -> tuple[Array, Array]:
        rows = self.problem.rows
        general, k = rows.split(jnp.where(rows.present, free, 0))[0], rows.G.shape[1]
        force, on_slacks = jnp.split(rhs.x - rows.transpose_parts(free)[1], [k])
        on_slacks -= slacks.coupling * general
        dx, dy = self._solve_condensed(force - matmul(general + slacks.pull * on_slacks, rows.G), rhs.y)
        return jnp.concatenate([dx, on_slacks / slacks.pivot - slacks.pull * matmul(rows.G, dx)]), dy


@compiled_once
def factor(problem: Problem, frame: Frame, shifts: Shifts) -> NewtonSystem:
    """Factor the system of an equilibrated problem. The factors hold NaN if the shifts are too small."""
    rows, Q, k = problem.rows, problem.Q, problem.rows.G.shape[1]
    A, gain = problem.A[:, :k], shifts.factor * _DIAGONAL_GAIN * precision_of(problem.c.dtype).eps
    weights, diagonal = rows.weights(frame.z / (frame.s + shifts.inequality * frame.z))
    diagonal, slacks = diagonal + shifts.primal, None
    if rows.coupling is not None:
        own = diagonal[k:] if Q is None else diagonal[k:] + Q.diagonal()[k:]
        pivot = own + weights * rows.coupling**2
        slacks, weights = _Slacks(rows.coupling, pivot, weights * rows.coupling / pivot), weights * (own / pivot)
    if problem.separable:
        H = diagonal if Q is None else diagonal + Q.diagonal()
    else:
        H = rows.gram(weights, frame.slack_in)
        H = H if Q is None else H + Q.block
        H = add_diagonal(H + shifts.augmentation * cross_product(A, A) if len(A) else H, diagonal[:k], gain)
    # In a singular system an inverse's errors lengthen the step, which a curved cone's polish does not survive.
    small = SMALL if is_qp(problem) else 0
    return NewtonSystem(problem, frame, shifts, slacks, factor_saddle(H, A, shifts.equality, gain, small))


def is_small(program: Program) -> bool:
    """Whether it is a QP whose Newton system is solved by a few small products."""
    return is_qp(program) and program.rows.G.shape[1] + len(program.b) <= SMALL


def solve_both(system: System, rhs: Point, first: Vector, second: Vector) -> tuple[Point, Point]:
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
    _, primal_weight, give = proportions(problem, point) if known is None else known
    shifts = shifts_for(problem, precision_of(point.x.dtype).interior, primal_weight, shift_factor, give)
    if not is_qp(problem):
        return factor_conic(problem, frame, point, shifts, fixed)
    return factor(problem, frame, shifts)
