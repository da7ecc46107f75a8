"""The nonnegative orthant: plain inequalities."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.linalg import beyond
from .base import Balanced, InteriorFrame, Scalar, Vector, checked_size
from .symmetric import Symmetric


@final
class OrthantFrame(InteriorFrame):
    """`s * z` is diagonal as it stands."""

    s: Vector
    z: Vector

    def slack_in(self, ds: Vector) -> Vector:
        return ds

    def slack_out(self, ds: Vector) -> Vector:
        return ds

    def dual_in(self, dz: Vector) -> Vector:
        return dz

    def dual_out(self, dz: Vector) -> Vector:
        return dz

    def identity(self) -> Vector:
        return jnp.ones_like(self.s)

    def pair(self, ds: Vector, dz: Vector) -> Vector:
        return ds * dz

    def inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        return jnp.max(jnp.maximum(-ds / self.s, -dz / self.z), initial=0)


@final
class NonNegative(Symmetric):
    """`k` rows, each of them nonnegative."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int) -> None:
        self.k = checked_size("NonNegative", k, 0)

    @property
    def rows(self) -> int:
        return self.k

    @property
    def degree(self) -> int:
        return self.k

    def identity(self) -> Float[np.ndarray, " rows"]:
        return np.ones(self.k)

    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.ones(self.k, bool)

    def product(self, u: Vector, v: Vector) -> Vector:
        return u * v

    def eigenvalues(self, v: Vector) -> Vector:
        return v

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        return function(v)

    def pool(self, v: Vector) -> Vector:
        return v

    def add_up(self, v: Vector) -> Vector:
        return v

    def mapped(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        return v

    def balanced(self, stretch: Vector, s: Vector, reach: Vector, terms: Vector) -> Balanced:
        return Balanced(stretch, s, jnp.ones_like(s))

    def without_small(self, v: Vector, least: Scalar, dual: bool) -> Vector:
        return beyond(v, least)

    def interior_frame(self, s: Vector, z: Vector) -> OrthantFrame:
        return OrthantFrame(s, z)

    def eigenframe(self, s: Vector, z: Vector) -> OrthantFrame:
        return OrthantFrame(jnp.where(s + z > 0, s, 1), z)
