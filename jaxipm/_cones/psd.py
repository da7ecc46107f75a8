"""The cone of positive semidefinite matrices, held as `svec`, with the product `U ∘ V = (UV + VU) / 2`."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import add_diagonal, cholesky, matmul, solve_lower
from .base import Cone, InteriorFrame, Vector, checked_size, unit, without_rounding
from .eigen import eigh
from .svec import smat, svec, triangle

Matrix = Float[Array, "k k"]


def _sandwich(outer: Matrix, v: Vector) -> Matrix:
    return matmul(matmul(outer, smat(v)), outer.T)


def _spectrum(eigenvalues: Float[Array, " k"]) -> Vector:
    """The eigenvalues of multiplication by a matrix whose own are given."""
    row, column = triangle(len(eigenvalues))
    return (eigenvalues[row] + eigenvalues[column]) / 2


@final
class Congruence(InteriorFrame):
    """Slacks enter as `inverse @ dS @ inverse'` and duals as `basis' @ dZ @ basis`, which makes S and Z diagonal."""

    s: Vector
    z: Vector
    basis: Matrix
    inverse: Matrix

    def slack_in(self, ds: Vector) -> Vector:
        return svec(_sandwich(self.inverse, ds))

    def slack_out(self, ds: Vector) -> Vector:
        return svec(_sandwich(self.basis, ds))

    def dual_in(self, dz: Vector) -> Vector:
        return svec(_sandwich(self.basis.T, dz))

    def dual_out(self, dz: Vector) -> Vector:
        return svec(_sandwich(self.inverse.T, dz))

    def identity(self) -> Vector:
        return jnp.asarray(np.equal(*triangle(len(self.basis))), self.s.dtype)

    def pair(self, ds: Vector, dz: Vector) -> Vector:
        return svec(matmul(_sandwich(self.inverse, ds), _sandwich(self.basis.T, dz)))

    def crowding(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        diagonal = np.flatnonzero(np.equal(*triangle(len(self.basis))))
        by_slack = _sandwich(self.inverse / jnp.sqrt(self.s[diagonal, None]), ds)
        by_dual = _sandwich(self.basis.T / jnp.sqrt(self.z[diagonal, None]), dz)
        return jnp.maximum(-jnp.minimum(eigh(by_slack)[0][0], eigh(by_dual)[0][0]), 0)


@final
class PSD(Cone):
    """`k * (k + 1) / 2` rows, which are the `svec` of a positive semidefinite `k` by `k` matrix."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int) -> None:
        self.k = checked_size("PSD", k, 1)

    @property
    def rows(self) -> int:
        return self.k * (self.k + 1) // 2

    @property
    def degree(self) -> int:
        return self.k

    def identity(self) -> Float[np.ndarray, " rows"]:
        return np.equal(*triangle(self.k)).astype(float)

    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.zeros(self.rows, bool)

    def product(self, u: Vector, v: Vector) -> Vector:
        return svec(matmul(smat(u), smat(v)))

    def eigenvalues(self, v: Vector) -> Float[Array, " k"]:
        return eigh(smat(v))[0]

    def shortfall(self, v: Vector) -> Float[Array, ""]:
        """From the principal submatrices of sides one and two."""
        matrix = smat(v)
        down, across = jnp.diagonal(matrix)[:, None] / 2, jnp.diagonal(matrix)[None, :] / 2
        radius = jnp.hypot(down - across, jnp.where(np.eye(self.k, dtype=bool), 0, matrix))
        return jnp.max(radius - down - across, initial=0)

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        values, vectors = eigh(smat(v))
        return svec(matmul(vectors * function(values)[None, :], vectors.T))

    def pool(self, v: Vector) -> Vector:
        return jnp.broadcast_to(jnp.max(v), v.shape)

    def interior_frame(self, s: Vector, z: Vector) -> Congruence:
        # A point that rounding has put on the boundary counts as just inside.
        nothing, rounding = jnp.zeros(1, s.dtype), 4 * float(jnp.finfo(s.dtype).eps)
        s_root, z_root = (cholesky(add_diagonal(smat(v), nothing, rounding)) for v in (s, z))
        # Near the central path the singular values of this product are close together, so squaring it loses little.
        product = matmul(z_root.T, s_root)
        squares, right = eigh(matmul(product.T, product))
        root = squares[None, :] ** 0.25
        basis, inverse = matmul(s_root, right) / root, solve_lower(s_root, right * root, transpose=True).T
        spectrum = _spectrum(jnp.sqrt(squares))
        return Congruence(spectrum, spectrum, basis, inverse)

    def eigenframe(self, s: Vector, z: Vector) -> Congruence:
        _, basis = eigh(smat(unit(z) - unit(s)))
        s, z = (_spectrum(without_rounding(jnp.sum(basis * matmul(smat(v), basis), axis=0))) for v in (s, z))
        return Congruence(jnp.where(s + z > 0, s, 1), z, basis, basis.T)
