"""Cones whose vectors have eigenvalues and a product `∘`, normalised so that `identity'(s ∘ z) = s'z`."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import Cone, Pair, Scalar, Vector


class Symmetric(Cone):
    @abc.abstractmethod
    def product(self, u: Vector, v: Vector) -> Vector:
        """`u ∘ v`."""

    @abc.abstractmethod
    def eigenvalues(self, v: Vector) -> Float[Array, " eigenvalues"]:
        """`v` is in the cone if none is negative."""

    @abc.abstractmethod
    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        """Apply an elementwise function to the eigenvalues of `v`, keeping its eigenvectors."""

    def complementarity(self, s: Vector, z: Vector, target: Vector | None) -> Vector:
        product = self.product(s, z)
        return product if target is None else product - target * jnp.asarray(self.identity(), s.dtype)

    def outside(self, v: Vector) -> Scalar:
        return jnp.max(-self.eigenvalues(v), initial=0)

    def centred(self, v: Vector, clearance: Scalar, target: Scalar) -> Pair:
        s = self.map_eigenvalues(lambda v: jnp.maximum(v, clearance), v)
        return s, self.map_eigenvalues(lambda v: target / v, s)

    def split(self, v: Vector, negligible: Vector) -> Pair:
        s, least = self.map_eigenvalues(lambda v: jnp.maximum(v, 0), v), self._for_eigenvalues(negligible)
        return s, self.map_eigenvalues(lambda v: jnp.where(-v > least, -v, 0), v)

    def _for_eigenvalues(self, v: Vector) -> Array:
        return v if self.linear_rows().all() else v[0]

    def smoothed(self, s: Vector, z: Vector, target: Scalar) -> Pair:
        """The central pair with the same `s - z`."""

        def positive_part(v: Array) -> Array:
            """The positive root of `u * (u - v) = target`, without cancellation."""
            larger = (jnp.abs(v) + jnp.hypot(v, 2 * jnp.sqrt(target))) / 2
            return jnp.where(v > 0, larger, target / larger)

        return self.map_eigenvalues(positive_part, s - z), self.map_eigenvalues(lambda v: positive_part(-v), s - z)
