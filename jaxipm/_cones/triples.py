"""Frames and linear algebra for cones of three rows. Products are written out, so that they fuse."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._thresholds import BISECTIONS, ROOT_STEPS
from .base import Frame, InteriorFrame, Pair, Scalar, Vector

Square = Float[Array, "3 3"]

_ROTATIONS = 12


def dot(a: Vector, b: Vector) -> Scalar:
    return jnp.sum(a * b)


def cross(a: Vector, b: Vector) -> Vector:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def times(matrix: Square, right: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    return jnp.sum(matrix.reshape(3, 3, *[1] * (right.ndim - 1)) * right[None], axis=1)


def normalised(v: Vector) -> Vector:
    square = dot(v, v)
    return v / jnp.sqrt(jnp.where(square > 0, square, 1))


def orthogonal_rows(matrix: Square) -> Square:
    """Rows with the same Gram matrix `M'M` that are orthogonal, by Jacobi's rotations."""

    def rotate(rows: Square, _: None) -> tuple[Square, None]:
        a, b, c = rows
        overlap, spread = dot(a, b), (dot(b, b) - dot(a, a)) / 2
        slope = jnp.where(overlap != 0, overlap / (spread + jnp.copysign(jnp.hypot(spread, overlap), spread)), 0)
        cosine = jax.lax.rsqrt(1 + slope**2)
        return jnp.stack([cosine * (slope * a + b), c, cosine * (a - slope * b)]), None

    return jax.lax.scan(rotate, matrix, length=_ROTATIONS)[0]


def secant_scaling(s: Vector, z: Vector, shadow: Vector) -> tuple[Square, Square]:
    """`T` and its inverse transpose, where `T'T` is the BFGS update of I that takes `s` to `z` and `shadow` to `s`.

    `s's = s'z = 3`. On the central path the three coincide, and any second pair will do.
    """

    def conjugate(ds: Vector, dz: Vector) -> Pair:
        return ds - s * (dot(ds, z) / dot(s, z)), dz - z * (dot(dz, s) / dot(s, z))

    ds, dz = conjugate(s - shadow, z - s)
    any_other = cross(s, jnp.array([0, 1, 0], s.dtype))
    distinct = dot(ds, dz) > jnp.finfo(s.dtype).eps ** 0.4
    ds, dz = conjugate(jnp.where(distinct, ds, any_other), jnp.where(distinct, dz, any_other))
    first, second = jax.lax.rsqrt(dot(s, z)), jax.lax.rsqrt(dot(ds, dz))
    normal, axis = normalised(cross(s, ds)), cross(z, dz)
    return jnp.stack([first * z, second * dz, normal]), jnp.stack([first * s, second * ds, axis / dot(axis, normal)])


def find_root(function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, reach: float) -> Scalar:
    """Of a function that rises through zero once between the bounds. Beyond `reach` it must be nearly linear."""

    def halve(bracket: Pair, _: None) -> tuple[Pair, None]:
        above = function(middle := inside(*bracket)) > 0
        return (jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])), None

    def inside(low: Scalar, high: Scalar) -> Scalar:
        return jnp.clip((jnp.maximum(low, -reach) + jnp.minimum(high, reach)) / 2, low, high)

    def improve(x: Scalar, _: None) -> tuple[Scalar, None]:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return jnp.clip(x - jnp.where(slope > 0, value / slope, 0), low, high), None

    low, high = jax.lax.scan(halve, (low, high), length=BISECTIONS)[0]
    return jax.lax.scan(improve, inside(low, high), length=ROOT_STEPS)[0]


class _Matrices(Frame):
    s: Vector
    z: Vector
    of_slack: Square
    of_dual: Square

    def slack_in(self, ds: Vector) -> Vector:
        return times(self.of_slack, ds)

    def slack_out(self, ds: Vector) -> Vector:
        return times(self.of_dual.T, ds)

    def dual_in(self, dz: Vector) -> Vector:
        return times(self.of_dual, dz)

    def dual_out(self, dz: Vector) -> Vector:
        return times(self.of_slack.T, dz)


@final
class ThreeRows(_Matrices):
    pass


@final
class ThreeRowsInside(_Matrices, InteriorFrame):
    cone: Any  # A `Hypograph`.
    point: Pair
    inverse_root: Square  # Of the barrier's Hessian.

    def identity(self) -> Vector:
        return jnp.array([3**0.5, 0, 0], self.s.dtype)

    def centre(self) -> Vector:
        return -self.s * self.dual_in(jax.grad(self.cone.barrier)(self.point[0]))

    def pair(self, ds: Vector, dz: Vector) -> Vector:
        """Dahl and Andersen's third-order correction, which in the orthant is `ds * dz`."""
        as_slack = times(self.inverse_root, times(self.inverse_root.T, dz))

        def curvature(s: Vector) -> Vector:
            return jax.jvp(jax.grad(self.cone.barrier), (s,), (ds,))[1]

        return -self.s / 2 * self.dual_in(jax.jvp(curvature, self.point[:1], (as_slack,))[1])

    def inverse_step(self, ds: Vector, dz: Vector) -> Scalar:
        return self.cone.inverse_step(self.point, ds, dz)
