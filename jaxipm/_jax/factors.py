"""Factors of a positive definite or a saddle-point matrix, in the form that suits its size."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .elimination import SMALL, Inverse, Scalar, Square, invert
from .linalg import add_diagonal, cholesky, matmul, solve_lower

Columns = Float[Array, "k ..."]
Primal = Float[Array, " k"]
Dual = Float[Array, " p"]


class _Diagonal(NamedTuple):
    root: Primal

    def solve_lower(self, rhs: Columns, transpose: bool = False) -> Columns:
        return rhs / self.root.reshape(-1, *[1] * (rhs.ndim - 1))


class _Triangular(NamedTuple):
    lower: Square

    def solve_lower(self, rhs: Columns, transpose: bool = False) -> Columns:
        return solve_lower(self.lower, rhs, transpose)


class _Inverted(NamedTuple):
    inverse: Square

    def solve_lower(self, rhs: Columns, transpose: bool = False) -> Columns:
        return matmul(rhs.T, self.inverse).T if transpose else matmul(self.inverse, rhs)


Cholesky = _Diagonal | _Triangular | _Inverted


def factor_definite(matrix: Square | Primal, small: int = SMALL) -> Cholesky:
    """Of a matrix, or of a diagonal one given as a vector. It is not finite unless that is positive definite."""
    if matrix.ndim == 1:
        return _Diagonal(jnp.sqrt(matrix))
    return _Inverted(invert(matrix, len(matrix)).primal) if 0 < len(matrix) <= small else _Triangular(cholesky(matrix))


def solve_definite(factor: Cholesky, rhs: Columns) -> Columns:
    return factor.solve_lower(factor.solve_lower(rhs), transpose=True)


def is_definite(matrix: Square) -> Bool[Array, ""]:
    return jnp.isfinite(factor_definite(matrix)[0]).all()


class _InBlocks(NamedTuple):
    primal: Cholesky
    coupling: Float[Array, "k p"]  # `L^-1 A'`, where L is the primal factor.
    dual: Cholesky | None  # Of the Schur complement.

    def solve(self, top: Primal, bottom: Dual) -> tuple[Primal, Dual]:
        reduced = self.primal.solve_lower(top)
        if self.dual is not None:
            bottom = solve_definite(self.dual, matmul(reduced, self.coupling) - bottom)
            reduced = reduced - matmul(self.coupling, bottom)
        return self.primal.solve_lower(reduced, transpose=True), bottom


Saddle = Inverse | _InBlocks


def factor_saddle(H: Square | Primal, A: Float[Array, "p k"], shift: Dual, gain: Scalar | float, small: int) -> Saddle:
    """Of `[[H, A'], [A, -diag(shift)]]`. The diagonal of the Schur complement `A H^-1 A'` grows by the fraction `gain`.

    Factors up to the size `small` are inverted.
    """
    if len(A) and H.ndim == 2 and len(H) + len(A) <= small:
        return invert(jnp.block([[jnp.pad(H, ((0, 0), (0, len(A))))], [A, -jnp.diag(shift)]]), len(H), gain)
    primal = factor_definite(H, small)
    if not len(A):
        return _InBlocks(primal, A.T, None)
    coupling = primal.solve_lower(A.T)
    return _InBlocks(primal, coupling, factor_definite(add_diagonal(matmul(coupling.T, coupling), shift, gain), small))
