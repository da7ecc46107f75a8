"""The Newton system of `_kkt`, for steps from inside second-order and semidefinite cones.

There `Q + G' W^-2 G` is often too ill-conditioned to be formed, so the system is solved with an orthonormal basis of
`W^-1 G`, as by a QR factorisation. The basis comes from one Cholesky factorisation, and from more of the basis
itself if that one lost too much (shifted Cholesky QR).
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._cones.base import Frame, Vector
from ._control import repeat, select, vary
from ._linalg import add_diagonal, cholesky, inner, matmul, solve_lower
from ._precision import precision_of
from ._problem import Point, Problem, Scalar

Square = Float[Array, "n n"]

_PASSES = 2  # After the first. Three in all reach the accuracy of Householder's QR.


class _Factors(NamedTuple):
    """`matrix = lower @ basis`, and `lower @ lower' = matrix @ matrix' + extra`."""

    lower: Square
    basis: Float[Array, "n m"]
    rough: Bool[Array, ""]  # Whether the shift that made the factorisation safe has distorted it.


@final
class ConicSystem(eqx.Module):
    problem: Problem
    frame: Frame
    softness: Vector  # The regularisation of the plain inequalities.
    augmentation: Scalar
    primal: _Factors
    dual: _Factors | None

    def solve(self, rhs: Point) -> Point:
        problem, frame, primal, dual = self.problem, self.frame, self.primal, self.dual
        weight = _weight(frame, self.softness)
        free = weight * (rhs.s / frame.z - frame.slack_in(rhs.z))
        force = rhs.x + self.augmentation * matmul(rhs.y, problem.A)
        reduced, dy = solve_lower(primal.lower, force) - matmul(primal.basis, free), rhs.y
        if dual is not None:
            excess = matmul(dual.basis, reduced) - solve_lower(dual.lower, rhs.y)
            reduced, dy = reduced - matmul(excess, dual.basis), solve_lower(dual.lower, excess, transpose=True)
        dx = solve_lower(primal.lower, reduced, transpose=True)
        # Each of dz and ds comes from the equation that it must meet, so that no residual grows by rounding.
        dz = frame.dual_out(weight * (free + matmul(reduced, primal.basis)))
        return Point(dx, dy, dz, rhs.z - problem.rows.apply(dx) + self.softness * dz)


def factor_conic(problem: Problem, frame: Frame, stiffness: Scalar, boost: Scalar | float, fixed: bool) -> ConicSystem:
    """The arguments are those of `_kkt.factor`."""
    A, dtype, n = problem.A, problem.c.dtype, len(problem.c)
    precision = precision_of(dtype)
    regularisation, gain = precision.interior, boost * (4 + n**0.5) * precision.eps
    softness = jnp.where(problem.cone.linear_rows(), boost * regularisation.inequality / stiffness, 0)
    augmentation, shift = regularisation.augmentation * stiffness, boost * regularisation.primal * stiffness
    columns = jnp.where(problem.rows.present[None, :], problem.rows.G.T, 0)
    scaled = jax.vmap(frame.slack_in)(columns) * _weight(frame, softness)[None, :]
    curvature = jnp.zeros((n, n), dtype) if problem.Q is None else problem.Q
    curvature = curvature + augmentation * matmul(A.T, A) if len(A) else curvature

    def sharpen(rough: _Factors) -> _Factors:
        # Only directions that no datum determines keep their regularisation: it would stop x from growing large.
        data = cholesky(
            add_diagonal(curvature + matmul(columns, columns.T), regularisation.primal * jnp.ones(1, dtype), gain)
        )
        free = solve_lower(data, jnp.eye(n, dtype=dtype)) * regularisation.primal**0.5
        return _again(rough, add_diagonal(curvature + shift * matmul(free.T, free), jnp.zeros(1, dtype), gain), gain)

    primal = _orthonormalise(scaled, curvature, shift, gain)
    primal = repeat(lambda factors: factors.rough, sharpen, vary(primal, problem), _PASSES, fixed)
    dual = None
    if len(A):
        slack, identity = boost * regularisation.equality / stiffness, jnp.eye(len(A), dtype=dtype)
        dual = _orthonormalise(solve_lower(primal.lower, A.T).T, jnp.zeros_like(identity), slack, gain)
        dual = repeat(
            lambda factors: factors.rough, lambda rough: _again(rough, slack * identity, gain), dual, _PASSES, fixed
        )
    return ConicSystem(problem, frame, softness, augmentation, primal, dual)


def _weight(frame: Frame, softness: Vector) -> Vector:
    return jnp.sqrt(frame.z) / jnp.sqrt(frame.s + softness * frame.z)


def _orthonormalise(matrix: Float[Array, "n m"], extra: Square, shift: Scalar, gain: Scalar | float) -> _Factors:
    gram = matmul(matrix, matrix.T) + extra
    lower = cholesky(add_diagonal(gram, shift[None], gain))
    # The shift's size beside the matrix, estimated along an irregular vector.
    probe = solve_lower(
        lower, jnp.sqrt(shift + gain * jnp.diagonal(gram)) * jnp.cos(jnp.arange(len(gram), dtype=gram.dtype))
    )
    return _Factors(lower, solve_lower(lower, matrix), inner(probe, probe) > precision_of(gram.dtype).eps ** (1 / 3))


def _again(first: _Factors, extra: Square, gain: Scalar | float) -> _Factors:
    """Orthonormalise the basis once more, with `extra` in place of all that the first pass added."""
    extra = solve_lower(first.lower, solve_lower(first.lower, extra).T)
    second = _orthonormalise(first.basis, extra, jnp.zeros((), extra.dtype), gain)
    both = _Factors(matmul(first.lower, second.lower), second.basis, second.rough)
    return select(jnp.isfinite(second.lower).all(), both, first._replace(rough=second.rough))
