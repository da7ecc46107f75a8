"""The order of a problem's inequalities: the m rows of G, and then `sign * x <= h` for each kind of bound."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._matrices.base import PerInequality, PerVariable


@final
class Rows(eqx.Module):
    present: Bool[Array, " rows"]  # An absent row acts as zeros.
    n: int = eqx.field(static=True)
    bound_signs: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def m(self) -> int:
        return len(self.present) - len(self.bound_signs) * self.n

    def split(self, v: Vector) -> tuple[PerInequality, Float[Array, "bounds n"]]:
        return v[: self.m], v[self.m :].reshape(len(self.bound_signs), self.n)

    def join(self, general: PerInequality, bounds: list[PerVariable]) -> Vector:
        """The inverse of `split`."""
        return jnp.concatenate([general, *bounds])

    def image(self, general: PerInequality, x: PerVariable) -> Vector:
        """Every row's value at x, given `Gx`."""
        return jnp.where(self.present, self.join(general, [sign * x for sign in self.bound_signs]), 0)

    def duals(self, z: Vector) -> tuple[PerInequality, PerVariable | int]:
        """The duals of G's rows, and the bounds' part of `G'z`."""
        general, bounds = self.split(jnp.where(self.present, z, 0))
        return general, sum(sign * bounds[i] for i, sign in enumerate(self.bound_signs))

    def weights(self, weights: Vector) -> tuple[PerInequality, PerVariable]:
        """Those of G's rows, and the sum of each variable's bounds'."""
        general, bounds = self.split(jnp.where(self.present, weights, 0))
        return general, bounds.sum(axis=0)
