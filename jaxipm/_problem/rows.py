"""The inequalities' matrix."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.linalg import matmul, row_norms

PerVariable = Float[Array, " n"]
General = Float[Array, " m"]


@final
class Rows(eqx.Module):
    """The general rows, then `sign * I` for each kind of bound. Absent rows act as zeros.

    The general rows are `G`, or in an elastic problem `[G, diag(coupling)]`: each then has a slack variable of its own.
    """

    G: Float[Array, "m k"]  # On the kernel, perhaps a `Sparse`.
    present: Bool[Array, " rows"]
    bound_signs: tuple[int, ...] = eqx.field(static=True, default=())
    coupling: General | None = None
    skipped: int = eqx.field(static=True, default=0)  # How many of the first variables have no row in the first bound.

    def split(self, v: Vector) -> tuple[General, Float[Array, "bounds n"]]:
        """Skipped rows are zeros."""
        m, k = self.G.shape
        bounds = jnp.pad(v[m:], (self.skipped, 0)) if self.skipped else v[m:]
        return v[:m], bounds.reshape(len(self.bound_signs), k if self.coupling is None else k + m)

    def join(self, general: General, bounds: list[PerVariable]) -> Vector:
        """The inverse of `split`."""
        return jnp.concatenate([general, *(part[self.skipped :] for part in bounds[:1]), *bounds[1:]])

    def magnitudes(self) -> "Rows":
        G, coupling = jax.tree.map(jnp.abs, (self.G, self.coupling))
        return Rows(G, self.present, (1,) * len(self.bound_signs), coupling, self.skipped)

    def apply(self, x: PerVariable) -> Vector:
        k = self.G.shape[1]
        general = matmul(self.G, x) if self.coupling is None else matmul(self.G, x[:k]) + self.coupling * x[k:]
        return jnp.where(self.present, self.join(general, [sign * x for sign in self.bound_signs]), 0)

    def transpose_parts(self, z: Vector) -> tuple[PerVariable, PerVariable | int]:
        """The general rows' share of `transpose`, and the bounds'."""
        general, bounds = self.split(jnp.where(self.present, z, 0))
        reaction = matmul(general, self.G)
        if self.coupling is not None:
            reaction = jnp.concatenate([reaction, self.coupling * general])
        return reaction, sum(sign * bounds[i] for i, sign in enumerate(self.bound_signs))

    def transpose(self, z: Vector) -> PerVariable:
        general, bounds = self.transpose_parts(z)
        return general + bounds

    def weights(self, weights: Vector) -> tuple[General, PerVariable]:
        """Those of the general rows that are present, and the sum of each variable's bounds'."""
        general, bounds = self.split(jnp.where(self.present, weights, 0))
        return general, bounds.sum(axis=0)

    def gram(self, weights: General, transform: Callable[[Vector], Vector]) -> Float[Array, "k k"]:
        """`(TG)' diag(weights) (TG)`."""
        transformed = jax.vmap(transform, in_axes=1, out_axes=1)(self.G)
        return matmul(transformed.T, weights[:, None] * transformed)

    def row_norms(self, column: PerVariable) -> General:
        """The largest magnitude in each general row, with the columns scaled."""
        k = self.G.shape[1]
        norms = row_norms(self.G, column[:k])
        return norms if self.coupling is None else jnp.maximum(norms, jnp.abs(self.coupling) * column[k:])

    def column_norms(self, row: General) -> PerVariable:
        norms = row_norms(self.G.T, row)
        return norms if self.coupling is None else jnp.concatenate([norms, jnp.abs(self.coupling) * row])

    def rescaled(self, row: General, column: PerVariable, present: Bool[Array, " rows"]) -> "Rows":
        k = self.G.shape[1]
        coupling = None if self.coupling is None else row * self.coupling * column[k:]
        return Rows(row[:, None] * self.G * column[None, :k], present, self.bound_signs, coupling, self.skipped)
