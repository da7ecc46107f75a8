"""The Newton system of `system.py`, for steps from inside curved cones, whose matrices are always `Dense`.

There `Q + G' W^-2 G` is often so ill-conditioned that its Cholesky factor gives steps that miss their equations. If a
trial step does, the system is solved with an orthonormal basis of `W^-1 G` instead, as by a QR factorisation. The basis
comes from repeated Cholesky factorisations (shifted Cholesky QR).
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Frame, Vector
from .._jax.control import once, select, vary
from .._jax.linalg import add_diagonal, cholesky, inner, largest, matmul, solve_lower
from .._matrices.dense import Dense
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import allowance, forgive
from .._thresholds import precision_of
from .shifts import Shifts

Square = Float[Array, "n n"]
Long = Float[Array, " m"]
Short = Float[Array, " n"]

_PASSES = 2  # After the first. Three in all reach the accuracy of Householder's QR.
_MISS = 1e-3  # The fraction of a residual by which a step may miss its equation.


class _Gram(NamedTuple):
    """The factor of `M M' + extra`, for a wide matrix M."""

    lower: Square
    matrix: Float[Array, "n m"]  # M, or if `sharp` the basis `lower^-1 M`.
    sharp: Bool[Array, ""]

    def forward(self, rhs: Short, v: Long) -> Short:
        """`lower^-1 (rhs - M v)`."""
        image = matmul(self.matrix, v)
        return solve_lower(self.lower, rhs - jnp.where(self.sharp, 0, image)) - jnp.where(self.sharp, image, 0)

    def backward(self, u: Short) -> tuple[Short, Long]:
        """`x = lower^-T u`, and `M'x`."""
        x = solve_lower(self.lower, u, transpose=True)
        return x, matmul(jnp.where(self.sharp, u, x), self.matrix)


def _gram(matrix: Float[Array, "n m"], extra: Square, shift: Float[Array, "*n"], gain: Scalar) -> _Gram:
    lower = cholesky(add_diagonal(matmul(matrix, matrix.T) + extra, shift.reshape(-1), gain))
    return _Gram(lower, matrix, jnp.array(False))


def _sharpen(gram: _Gram, extra: Square, gain: Scalar) -> _Gram:
    """Orthonormalise, with `extra` in place of all that the first factorisation added."""

    def again(old: _Gram, _: None) -> tuple[_Gram, None]:
        inside = solve_lower(old.lower, solve_lower(old.lower, extra).T)
        lower = _gram(old.matrix, inside, jnp.zeros_like(gain), gain).lower
        new = _Gram(matmul(old.lower, lower), solve_lower(lower, old.matrix), old.sharp)
        return select(jnp.isfinite(lower).all(), new, old), None

    first = _Gram(gram.lower, solve_lower(gram.lower, gram.matrix), jnp.array(True))
    return jax.lax.scan(again, vary(first, (first, extra)), length=_PASSES)[0]


@final
class ConicSystem(eqx.Module):
    problem: Problem
    frame: Frame
    weight: Vector  # The square root of `z / s`.
    inequality_shift: Vector  # The regularisation of the plain inequalities.
    augmentation: Scalar
    primal: _Gram
    dual: _Gram | None

    def solve(self, rhs: Point) -> Point:
        problem, frame, dy = self.problem, self.frame, rhs.y
        free = self.weight * (rhs.s / frame.z - frame.slack_in(rhs.z))
        reduced = self.primal.forward(rhs.x + self.augmentation * problem.matrices.A_transposed(rhs.y), free)
        if self.dual is not None:
            dy, transposed = self.dual.backward(-self.dual.forward(rhs.y, reduced))
            reduced = reduced - transposed
        dx, image = self.primal.backward(reduced)
        # Each of dz and ds comes from the equation that it must meet, so that no residual grows by rounding.
        dz = frame.dual_out(self.weight * (free + image))
        return Point(dx, dy, dz, rhs.z - problem.G_times(dx) + self.inequality_shift * dz)


def factor_conic(problem: Problem, frame: Frame, point: Point, shifts: Shifts, fixed: bool) -> ConicSystem:
    """The system at `point`."""
    A, p, dtype = problem.A, len(problem.b), problem.c.dtype
    gain = jnp.asarray(shifts.factor * _rounding(problem), dtype)
    inequality_shift = jnp.where(problem.cone.linear_rows(), shifts.inequality, 0)
    augmentation, shift, slack = shifts.augmentation, shifts.primal, shifts.equality
    weight = jnp.sqrt(frame.z) / jnp.sqrt(frame.s + inequality_shift * frame.z)
    curvature = _Q(problem) + augmentation * matmul(A.T, A) if p else _Q(problem)

    def schur(primal: _Gram) -> _Gram:
        return _gram(solve_lower(primal.lower, A.T).T, jnp.zeros((p, p), dtype), slack, gain)

    def sharpen(given: tuple[_Gram, Problem]) -> tuple[_Gram, _Gram | None]:
        rough, data = given
        # The shift stays only where no datum determines x. Elsewhere it would stop x from growing large.
        added = add_diagonal(curvature + shift * _undetermined(data), jnp.zeros(1, dtype), gain)
        primal = _sharpen(rough, added, gain)
        return primal, _sharpen(schur(primal), jnp.diag(slack), gain) if p else None

    primal = _gram(jax.vmap(frame.slack_in)(_columns(problem)) * weight[None, :], curvature, shift, gain)
    dual = schur(primal) if p else None
    misses = _misses(ConicSystem(problem, frame, weight, inequality_shift, augmentation, primal, dual), point)
    primal, dual = once(misses, sharpen, (primal, problem), (primal, dual), fixed)
    return ConicSystem(problem, frame, weight, inequality_shift, augmentation, primal, dual)


def _misses(system: ConicSystem, point: Point) -> Bool[Array, ""]:
    """Whether a step towards the solution misses its equations by enough to matter, in them or in the gap."""
    problem, frame, tol = system.problem, system.frame, precision_of(point.x.dtype).tol
    residual = forgive(problem.infeasibility(point), allowance(problem, point.x)).with_s(
        frame.z * frame.slack_in(point.s)
    )
    step = system.solve(residual)
    stationarity = problem.matrices.Q_times(step.x) + problem.transposed(step)

    def misses(found: Short, wanted: Short, multiplier: Short) -> Bool[Array, ""]:
        return largest(found - wanted) > jnp.maximum(_MISS * largest(wanted), tol / 10 / (1 + largest(multiplier)))

    # Under `vmap` a finished member still comes here, and must not make the others wait.
    left = inner(1 + jnp.abs(point.x), jnp.abs(residual.x)) + inner(1 + jnp.abs(point.y), jnp.abs(residual.y))
    unfinished = left + inner(point.s, point.z) > tol * jnp.abs(problem.objective(point.x))
    return unfinished & (
        misses(stationarity, residual.x, point.x) | misses(problem.matrices.A_times(step.x), residual.y, point.y)
    )


def _Q(problem: Problem) -> Square:
    assert isinstance(matrices := problem.matrices, Dense)
    return jnp.zeros(2 * problem.c.shape, problem.c.dtype) if matrices.Q is None else matrices.Q


def _columns(problem: Problem) -> Float[Array, "n m"]:
    assert isinstance(matrices := problem.matrices, Dense)
    return jnp.where(problem.rows.present[None, :], matrices.G.T, 0)


def _rounding(problem: Problem) -> float:
    """The fraction of a pivot that rounding may take."""
    return (4 + len(problem.c) ** 0.5) * precision_of(problem.c.dtype).eps


def _undetermined(problem: Problem) -> Square:
    """Nearly the projection onto the directions that Q, A and G all ignore."""
    data, dtype = jnp.concatenate([_columns(problem), problem.A.T], axis=1), problem.c.dtype
    shift, identity = jnp.asarray(precision_of(dtype).interior.primal, dtype), jnp.eye(len(data), dtype=dtype)
    gram = _gram(data, _Q(problem), shift, jnp.asarray(_rounding(problem), dtype))
    inverse = solve_lower(gram.lower, identity)
    return shift * matmul(inverse.T, inverse)
