"""The Newton system of the optimality conditions: factor once, solve many times.

    Q dx + A'dy + G'dz = rhs.x
                  A dx = rhs.y
             G dx + ds = rhs.z
       z * ds + s * dz = rhs.s     (in the coordinates of a frame)

Eliminating ds and dz leaves `H = Q + G' diag(z / s) G`, and eliminating dx leaves `A H^-1 A'`. Both are regularised, so
that they have Cholesky factors whatever the ranks of the data. In a separable problem H is diagonal, and only the
second, the normal equations' matrix, is formed.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cones.base import Frame, Vector
from .._jax.linalg import add_diagonal, cholesky, largest, matmul, solve_lower
from .._problem.precision import Regularisation, precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import PerRow, allowance
from .conic import ConicSystem, factor_conic

_DIAGONAL_GAIN = 4  # In units of eps: what rounding may take from a pivot.


@final
class NewtonSystem(eqx.Module):
    """The factors of the regularised system."""

    problem: Problem
    frame: Frame
    inequality_shift: Vector
    augmentation: Scalar
    equality_shift: Float[Array, " p"]
    primal_factor: Float[Array, "n n"] | Float[Array, " n"]
    coupling: Float[Array, "n p"]  # `primal_factor^-1 A'`
    dual_factor: Float[Array, "p p"]

    def solve(self, rhs: Point) -> Point:
        problem, frame = self.problem, self.frame
        pivot = frame.s + self.inequality_shift * frame.z
        # z / s is never formed: it overflows at a solution, and long before that in float32.
        free = frame.dual_out((rhs.s - frame.z * frame.slack_in(rhs.z)) / pivot)
        force = rhs.x - problem.rows.transpose(free) + self.augmentation * matmul(rhs.y, problem.A)
        reduced, dy = _solve_primal(self.primal_factor, force), rhs.y
        if dy.size:
            dy = solve_lower(self.dual_factor, matmul(reduced, self.coupling) - rhs.y)
            dy = solve_lower(self.dual_factor, dy, transpose=True)
            reduced = reduced - matmul(self.coupling, dy)
        dx = _solve_primal(self.primal_factor, reduced, transpose=True)
        room = frame.slack_in(rhs.z - problem.rows.apply(dx))
        dz = frame.dual_out((rhs.s - frame.z * room) / pivot)
        dy = dy * (1 + self.augmentation * self.equality_shift)  # The augmentation bears part of the force.
        return Point(dx, dy, dz, frame.slack_out((frame.s * room + self.inequality_shift * rhs.s) / pivot))


def factor(
    problem: Problem,
    frame: Frame,
    regularisation: Regularisation,
    primal_weight: Scalar,
    shift_factor: Scalar | float = 1.0,
    extra: PerRow | None = None,
) -> NewtonSystem:
    """Factor the system of an equilibrated problem. The factors hold NaN if `shift_factor` is too small.

    `Regularisation` explains that and `primal_weight`. `extra` adds to the rows' shifts.
    """
    A, gain = problem.A, shift_factor * _DIAGONAL_GAIN * precision_of(problem.c.dtype).eps
    extra = PerRow(jnp.zeros_like(problem.b), jnp.zeros_like(problem.h)) if extra is None else extra
    inequality_shift = shift_factor * regularisation.inequality / primal_weight + extra.inequality
    shift = shift_factor * regularisation.equality / primal_weight + extra.equality
    weights = frame.z / (frame.s + inequality_shift * frame.z)
    if problem.separable:
        augmentation = jnp.zeros_like(primal_weight)
        bounds = problem.rows.split(jnp.where(problem.rows.present, weights, 0))[1].sum(axis=0)
        H = bounds if problem.Q is None else bounds + problem.Q
        primal_factor = jnp.sqrt(H + shift_factor * regularisation.separable * primal_weight)
    else:
        augmentation = regularisation.augmentation * primal_weight
        H, diagonal = problem.rows.gram(weights, frame.slack_in)
        H = H if problem.Q is None else H + problem.Q
        H = H + augmentation * matmul(A.T, A) if len(A) else H
        primal_factor = cholesky(add_diagonal(H, diagonal + shift_factor * regularisation.primal * primal_weight, gain))
    coupling, dual_factor = A.T, A[:, :0]
    if len(A):
        coupling = _solve_primal(primal_factor, A.T)
        dual_factor = cholesky(add_diagonal(matmul(coupling.T, coupling), shift, gain))
    return NewtonSystem(problem, frame, inequality_shift, augmentation, shift, primal_factor, coupling, dual_factor)


def _solve_primal(factor: Array, rhs: Float[Array, "n ..."], transpose: bool = False) -> Float[Array, "n ..."]:
    return solve_lower(factor, rhs, transpose) if factor.ndim == 2 else rhs / factor.reshape(-1, *[1] * (rhs.ndim - 1))


def factor_interior(
    problem: Problem,
    frame: Frame,
    point: Point,
    shift_factor: Scalar | float = 1.0,
    fixed: bool = True,
    residual: Point | None = None,
) -> NewtonSystem | ConicSystem:
    """Factor for a step from inside the cone. The regularisation acts as a proximal term, so it needs no refinement."""
    regularisation, duals = precision_of(point.x.dtype).interior, 1 + largest(point.y, point.z)
    ratio = duals / (1 + largest(point.x))
    primal_weight = jnp.sqrt(ratio)
    if residual is not None:
        # As the duals grow into a certificate, the regularisation must not hide a small infeasibility.
        needed = regularisation.inequality * duals / largest(residual.y, residual.z)
        primal_weight = jnp.maximum(primal_weight, jnp.minimum(ratio, needed))
    allowed = allowance(problem, point.x)
    extra = None if allowed is None else allowed.times(1 / duals)
    if not problem.cone.linear_rows().all():
        return factor_conic(problem, frame, point, primal_weight, shift_factor, fixed, extra)
    return factor(problem, frame, regularisation, primal_weight, shift_factor, extra)
