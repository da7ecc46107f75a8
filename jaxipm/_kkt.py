"""The Newton system of the optimality conditions: factor once, solve many times, refine.

    Q dx + A'dy + G'dz = rhs.x
                  A dx = rhs.y
             G dx + ds = rhs.z
       z * ds + s * dz = rhs.s     (in the coordinates of a frame)

Eliminating ds and dz leaves `H = Q + G' diag(z / s) G`, and eliminating dx leaves `A H^-1 A'`. Both are regularised, so
that they have Cholesky factors whatever the ranks of the data.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._cones.base import Frame, Vector
from ._control import repeat
from ._kkt_conic import ConicSystem, factor_conic
from ._linalg import add_diagonal, cholesky, inner, largest, matmul, solve_lower
from ._precision import Regularisation, precision_of
from ._problem import Point, Problem, Scalar

_REFINEMENTS = 10
_DIAGONAL_GAIN = 4  # In units of eps: what rounding may take from a pivot.


@final
class NewtonSystem(eqx.Module):
    """The factors of the regularised system."""

    problem: Problem
    frame: Frame
    softness: Scalar  # The inequalities' regularisation.
    augmentation: Scalar
    primal_factor: Float[Array, "n n"]
    coupling: Float[Array, "n p"]  # `primal_factor^-1 A'`
    dual_factor: Float[Array, "p p"]

    def solve(self, rhs: Point) -> Point:
        problem, frame = self.problem, self.frame
        pivot = frame.s + self.softness * frame.z
        # z / s is never formed: it overflows at a solution, and long before that in float32.
        free = frame.dual_out((rhs.s - frame.z * frame.slack_in(rhs.z)) / pivot)
        force = rhs.x - problem.rows.transpose(free) + self.augmentation * matmul(rhs.y, problem.A)
        reduced, dy = solve_lower(self.primal_factor, force), rhs.y
        if dy.size:
            dy = solve_lower(self.dual_factor, matmul(reduced, self.coupling) - rhs.y)
            dy = solve_lower(self.dual_factor, dy, transpose=True)
            reduced = reduced - matmul(self.coupling, dy)
        dx = solve_lower(self.primal_factor, reduced, transpose=True)
        room = frame.slack_in(rhs.z - problem.rows.apply(dx))
        dz = frame.dual_out((rhs.s - frame.z * room) / pivot)
        return Point(dx, dy, dz, frame.slack_out((frame.s * room + self.softness * rhs.s) / pivot))


def factor(
    problem: Problem, frame: Frame, regularisation: Regularisation, stiffness: Scalar, boost: Scalar | float = 1.0
) -> NewtonSystem:
    """Factor the system of an equilibrated problem. The factors hold NaN if that fails; a larger `boost` cures it.

    `stiffness` is the typical ratio of duals to primals, which the regularisation follows.
    """
    A, gain = problem.A, boost * _DIAGONAL_GAIN * precision_of(problem.c.dtype).eps
    softness = boost * regularisation.inequality / stiffness
    augmentation = regularisation.augmentation * stiffness
    H, diagonal = problem.rows.gram(frame.z / (frame.s + softness * frame.z), frame.slack_in)
    H = H if problem.Q is None else H + problem.Q
    H = H + augmentation * matmul(A.T, A) if len(A) else H
    primal_factor = cholesky(add_diagonal(H, diagonal + boost * regularisation.primal * stiffness, gain))
    coupling, dual_factor = A.T, A[:, :0]
    if len(A):
        coupling = solve_lower(primal_factor, A.T)
        shift = boost * regularisation.equality / stiffness
        dual_factor = cholesky(add_diagonal(matmul(coupling.T, coupling), shift[None], gain))
    return NewtonSystem(problem, frame, softness, augmentation, primal_factor, coupling, dual_factor)


def factor_interior(
    problem: Problem, frame: Frame, point: Point, boost: Scalar | float = 1.0, fixed: bool = True
) -> NewtonSystem | ConicSystem:
    """Factor for a step from inside the cone. The regularisation acts as a proximal term, so it needs no refinement."""
    stiffness = jnp.sqrt((1 + largest(point.y, point.z)) / (1 + largest(point.x)))
    if not problem.cone.linear_rows().all():
        return factor_conic(problem, frame, point, stiffness, boost, fixed)
    return factor(problem, frame, precision_of(point.x.dtype).interior, stiffness, boost)


class _Refinement(NamedTuple):
    solution: Point
    residual: Point
    direction: Point
    image: Point  # Of `direction`, under the system.
    norm: Scalar  # Of `residual`, squared; infinite before the first solve.
    progressing: Bool[Array, ""]


def solve_exactly(problem: Problem, s: Vector, z: Vector, rhs: Point, fixed: bool) -> Point:
    """Solve the unregularised system at a solution, or on the central path. `rhs.s` is in natural coordinates.

    Refinement is by conjugate residuals, which removes the few directions that the regularisation distorts most. It
    stops when it gains nothing, so a singular system gets a finite answer.
    """
    precision, frame = precision_of(s.dtype), problem.cone.eigenframe(s, z)
    barrier = largest(jnp.minimum(frame.s, frame.z) / jnp.maximum(frame.s, frame.z))
    stiffness = barrier if problem.Q is None else jnp.maximum(barrier, largest(jnp.diagonal(problem.Q)))
    stiffness = jnp.where(stiffness > 0, jnp.maximum(stiffness, precision.eps), 1)
    system = factor(problem, frame, precision.boundary, stiffness)

    # Work at unit size, since squares of cotangents may overflow or vanish.
    rhs = rhs.with_s(frame.slack_in(rhs.s))
    size = largest(rhs.x / stiffness, rhs.y, rhs.z, rhs.s / (frame.s * stiffness + frame.z))
    size = jnp.where(size > 0, size, 1)

    def dot(u: Point, v: Point) -> Scalar:
        return inner(u.x / stiffness, v.x / stiffness) + inner(u.y, v.y) + inner(u.z, v.z)

    def apply(step: Point) -> Point:
        force = problem.curvature(step.x) + matmul(step.y, problem.A) + problem.rows.transpose(step.z)
        return Point(force, matmul(problem.A, step.x), problem.rows.apply(step.x) + step.s, jnp.zeros_like(s))

    def ratio(u: Point, v: Point) -> Scalar:
        return jnp.where(dot(v, v) > 0, dot(u, v) / dot(v, v), 0)

    def refine(old: _Refinement) -> _Refinement:
        first = jnp.isinf(old.norm)
        direction = system.solve(old.residual)
        image = apply(direction)
        overlap = ratio(image, old.image)
        direction, image = direction + old.direction * -overlap, image + old.image * -overlap
        length = jnp.where(first, 1, ratio(old.residual, image))
        residual = (old.residual + image * -length).with_s(jnp.zeros_like(s))  # Each solve meets that row exactly.
        norm = dot(residual, residual)
        progressing = norm < 0.9 * old.norm
        solution = jax.tree.map(lambda x, dx: jnp.where(progressing, x + length * dx, x), old.solution, direction)
        keep = jnp.where(first, 0, 1).astype(s.dtype)
        return _Refinement(solution, residual, direction * keep, image * keep, norm, progressing)

    zero = jax.tree.map(jnp.zeros_like, rhs)
    start = _Refinement(zero, rhs * (1 / size), zero, zero, jnp.full_like(size, jnp.inf), jnp.array(True))
    target = (10 * precision.exact) ** 2
    return repeat(lambda r: r.progressing & (r.norm > target), refine, start, _REFINEMENTS, fixed).solution * size
