"""The cone of positive semidefinite matrices, held as `svec`, with the product `U ∘ V = (UV + VU) / 2`."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.linalg import add_diagonal, beyond, cholesky, lapack, matmul, solve_lower
from .base import (
    Balanced,
    Frame,
    InteriorFrame,
    Scalar,
    Vector,
    checked_size,
    disparity,
    stretch_by,
    unit,
    without_rounding,
)
from .svec import smat, svec, triangle
from .symmetric import Symmetric

Matrix = Float[Array, "k k"]

_TABULATED = 6  # Up to this side, one product with a table costs less than two with small matrices.


def _eigh(matrix: Matrix) -> tuple[Float[Array, " k"], Matrix]:
    """The eigenvalues, and the eigenvectors as columns."""
    vectors, values = lapack(lambda matrix: list(jax.lax.linalg.eigh(matrix, symmetrize_input=False)), matrix)
    return values, vectors


def _congruence(outer: Matrix) -> Float[Array, "side side"]:
    """The map from `svec(V)` to `svec(outer @ V @ outer')`, as `_apply` takes it. Transposing it transposes the map."""
    if len(outer) > _TABULATED:
        return outer
    row, column = triangle(len(outer))
    weight = np.where(row == column, 0.5**0.5, 1)
    top, bottom = outer[row], outer[column]
    table = top[:, row] * bottom[:, column] + top[:, column] * bottom[:, row]
    return table * np.outer(weight, weight).astype(outer.dtype)


def _apply(congruence: Float[Array, "side side"], v: Vector) -> Vector:
    if len(congruence) == len(v):
        return matmul(congruence, v)
    return svec(matmul(matmul(congruence, smat(v)), congruence.T))


def _spectrum(eigenvalues: Float[Array, " k"]) -> Vector:
    """The eigenvalues of multiplication by a matrix whose own are given."""
    row, column = triangle(len(eigenvalues))
    return (eigenvalues[row] + eigenvalues[column]) / 2


@final
class Eigenbasis(Frame):
    s: Vector
    z: Vector
    rotation: Float[Array, "side side"]

    def slack_in(self, ds: Vector) -> Vector:
        return _apply(self.rotation, ds)

    def slack_out(self, ds: Vector) -> Vector:
        return _apply(self.rotation.T, ds)

    def dual_in(self, dz: Vector) -> Vector:
        return self.slack_in(dz)

    def dual_out(self, dz: Vector) -> Vector:
        return self.slack_out(dz)


@final
class Congruence(InteriorFrame):
    """The Nesterov-Todd scaling: a congruence of S, and the inverse one of Z, that make both `diag(eigenvalues)`."""

    s: Vector
    z: Vector
    eigenvalues: Float[Array, " k"]
    of_slack: Float[Array, "side side"]
    of_dual: Float[Array, "side side"]

    def slack_in(self, ds: Vector) -> Vector:
        return _apply(self.of_slack, ds)

    def slack_out(self, ds: Vector) -> Vector:
        return _apply(self.of_dual.T, ds)

    def dual_in(self, dz: Vector) -> Vector:
        return _apply(self.of_dual, dz)

    def dual_out(self, dz: Vector) -> Vector:
        return _apply(self.of_slack.T, dz)

    def identity(self) -> Vector:
        return jnp.asarray(np.equal(*triangle(len(self.eigenvalues))), self.s.dtype)

    def pair(self, ds: Vector, dz: Vector) -> Vector:
        return svec(matmul(smat(self.slack_in(ds)), smat(self.dual_in(dz))))

    def inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        return jnp.max(-jax.vmap(self._rates)(jnp.stack([self.slack_in(ds), self.dual_in(dz)])), initial=0)

    def affine_inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        rates = self._rates(self.slack_in(ds))  # The dual's are `-1 - rates`.
        return jnp.max(jnp.maximum(-rates, 1 + rates))

    def _rates(self, step: Vector) -> Float[Array, " k"]:
        """The eigenvalues of a step, relative to the point."""
        root = jnp.sqrt(self.eigenvalues)
        return _eigh(smat(step) / (root[:, None] * root[None, :]))[0]


@final
class PSD(Symmetric):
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
        return _eigh(smat(v))[0]

    def shortfall(self, v: Vector) -> Float[Array, ""]:
        """From the principal submatrices of sides one and two."""
        matrix = smat(v)
        down, across = jnp.diagonal(matrix)[:, None] / 2, jnp.diagonal(matrix)[None, :] / 2
        radius = jnp.hypot(down - across, jnp.where(np.eye(self.k, dtype=bool), 0, matrix))
        return jnp.max(radius - down - across, initial=0)

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        values, vectors = _eigh(smat(v))
        return svec(matmul(vectors * function(values)[None, :], vectors.T))

    def pool(self, v: Vector) -> Vector:
        return jnp.broadcast_to(jnp.max(v), v.shape)

    def mapped(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        """`D V D`, for a diagonal D."""
        return stretch * v

    def balanced(self, stretch: Vector, s: Vector, reach: Vector, terms: Vector) -> Balanced:
        (row, column), sizes = triangle(self.k), smat(jnp.maximum(jnp.abs(s), jnp.abs(reach)))
        whole = jnp.diagonal(sizes)
        # A diagonal entry is raised towards its `reach`, but only as far as `S_ii S_jj >= S_ij^2` requires.
        needed = jnp.where(np.eye(self.k, dtype=bool) | (whole[None] == 0), 0, sizes**2 / whole[None]).max(axis=1)
        diagonal = jnp.maximum(jnp.diagonal(smat(s)), jnp.where(needed > 0, jnp.minimum(whole, needed), whole))
        size = jnp.max(diagonal)
        diagonal = jnp.where(diagonal > 0, jnp.clip(jnp.abs(jnp.diagonal(smat(terms))), diagonal, size), size)
        ratio = disparity(size, jnp.min(diagonal))
        sides = stretch_by(jnp.sqrt(size / diagonal), ratio)
        ratio = jnp.where(jnp.all(sides == 1), 1, ratio)
        return Balanced(stretch * sides[row] * sides[column], jnp.full_like(s, size), jnp.full_like(s, ratio))

    def without_small(self, v: Vector, least: Scalar, dual: bool) -> Vector:
        (row, column), kept = triangle(self.k), jnp.diagonal(smat(v)) > least
        return jnp.where(kept[row] & kept[column], beyond(v, least), 0)

    def interior_frame(self, s: Vector, z: Vector) -> Congruence:
        # A point that rounding has put on the boundary counts as just inside.
        nothing, rounding = jnp.zeros(1, s.dtype), 4 * float(jnp.finfo(s.dtype).eps)
        s_root, z_root = jax.vmap(lambda v: cholesky(add_diagonal(smat(v), nothing, rounding)))(jnp.stack([s, z]))
        # Near the central path the singular values of this product are close together, so squaring it loses little.
        product = matmul(z_root.T, s_root)
        squares, right = _eigh(matmul(product.T, product))
        eigenvalues = jnp.sqrt(squares)
        root, spectrum = jnp.sqrt(eigenvalues)[None, :], _spectrum(eigenvalues)
        of_slack, of_dual = solve_lower(s_root, right * root, transpose=True), matmul(s_root, right) / root
        return Congruence(spectrum, spectrum, eigenvalues, _congruence(of_slack.T), _congruence(of_dual.T))

    def eigenframe(self, s: Vector, z: Vector) -> Eigenbasis:
        _, basis = _eigh(smat(unit(z) - unit(s)))
        s, z = (_spectrum(without_rounding(jnp.sum(basis * matmul(smat(v), basis), axis=0))) for v in (s, z))
        return Eigenbasis(jnp.where(s + z > 0, s, 1), z, _congruence(basis.T))
