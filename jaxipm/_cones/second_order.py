"""The second-order cone, with the product `u ∘ v = (u'v, u0 v1 + v0 u1)`. Everything here has a closed form.

A vector is a head and a tail, and its eigenvalues are `head ± |tail|`.
"""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.linalg import beyond, inner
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
from .symmetric import Symmetric

_ROOT_HALF = 0.5**0.5


def _row(index: int, like: Vector) -> Bool[np.ndarray, " rows"]:
    """A mask. Selecting by it fuses with the arithmetic around it, where slicing and joining would not."""
    return np.arange(len(like)) == index


def _tail(v: Vector) -> Vector:
    return jnp.where(_row(0, v), 0, v)


def _norm(v: Vector) -> Float[Array, ""]:
    return jnp.sqrt(inner(v, v))


def _product(u: Vector, v: Vector) -> Vector:
    return jnp.where(_row(0, u), inner(u, v), u[0] * v + v[0] * u)


def _spectrum(first: Float[Array, ""], second: Float[Array, ""], like: Vector) -> Vector:
    """The eigenvalues of multiplication by a vector whose own are `first` and `second`."""
    return jnp.where(_row(0, like), first, jnp.where(_row(1, like), second, (first + second) / 2))


def _mirror(v: Vector) -> Vector:
    """The normal, of length root two, of the reflection that turns the tail of `v` onto its first axis."""
    tail = _tail(v)
    length = _norm(tail)
    axis = jnp.where(length > 0, tail / length, _row(1, v).astype(v.dtype))
    return jnp.where(_row(1, v), axis + jnp.copysign(1, axis), axis) / jnp.sqrt(1 + jnp.abs(axis[1]))


def _reflect(mirror: Vector, v: Vector) -> Vector:
    return v - mirror * inner(mirror, v)


def _mix(v: Vector) -> Vector:
    """Replace the first two entries by their sum and difference, orthogonally. It is its own inverse."""
    return jnp.where(_row(0, v), (v[0] + v[1]) * _ROOT_HALF, jnp.where(_row(1, v), (v[0] - v[1]) * _ROOT_HALF, v))


def _hyperbolic(w: Vector, v: Vector, sign: int) -> Vector:
    """The hyperbolic rotation that takes the identity to `w`, or with `sign = -1` its inverse."""
    along = sign * inner(_tail(w), v)
    return jnp.where(_row(0, v), w[0] * v[0] + along, v + sign * w * (v[0] + along / (1 + w[0])))


def _boost(k: Scalar, p: int, total: Scalar, difference: Scalar, v: Vector) -> Vector:
    """Multiply `total = v[0] + v[p]` by k, and divide `difference = v[0] - v[p]` by k."""
    total, difference = total * k / 2, difference / k / 2
    boosted = jnp.where(_row(0, v), total + difference, jnp.where(_row(p, v), total - difference, v))
    return jnp.where(k == 1, v, boosted)


def _root_determinant(v: Vector) -> Float[Array, ""]:
    """The geometric mean of the eigenvalues. A point that rounding has put on the boundary counts as just inside."""
    length = _norm(_tail(v))
    return jnp.sqrt(v[0] + length) * jnp.sqrt(jnp.maximum(v[0] - length, jnp.finfo(v.dtype).eps * v[0]))


@final
class Rotation(Frame):
    s: Vector
    z: Vector
    mirror: Vector

    def slack_in(self, ds: Vector) -> Vector:
        return _mix(_reflect(self.mirror, ds))

    def slack_out(self, ds: Vector) -> Vector:
        return _reflect(self.mirror, _mix(ds))

    def dual_in(self, dz: Vector) -> Vector:
        return self.slack_in(dz)

    def dual_out(self, dz: Vector) -> Vector:
        return self.slack_out(dz)


@final
class NesterovTodd(InteriorFrame):
    """The Nesterov-Todd scaling `gain * _hyperbolic(w)`, then a rotation onto the scaled point's eigenvectors."""

    s: Vector
    z: Vector
    mirror: Vector
    w: Vector
    gain: Float[Array, ""]

    def slack_in(self, ds: Vector) -> Vector:
        return _mix(_reflect(self.mirror, _hyperbolic(self.w, ds, -1))) / self.gain

    def slack_out(self, ds: Vector) -> Vector:
        return _hyperbolic(self.w, _reflect(self.mirror, _mix(ds)), 1) * self.gain

    def dual_in(self, dz: Vector) -> Vector:
        return _mix(_reflect(self.mirror, _hyperbolic(self.w, dz, 1))) * self.gain

    def dual_out(self, dz: Vector) -> Vector:
        return _hyperbolic(self.w, _reflect(self.mirror, _mix(dz)), -1) / self.gain

    def identity(self) -> Vector:
        return jnp.asarray((np.arange(len(self.s)) < 2) * _ROOT_HALF, self.s.dtype)

    def pair(self, ds: Vector, dz: Vector) -> Vector:
        return _mix(_product(_mix(self.slack_in(ds)), _mix(self.dual_in(dz))))

    def inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        # Dividing by this takes the point to the identity, and the cone onto itself.
        point = jnp.where(np.arange(len(ds)) < 2, self.s, jnp.sqrt(self.s[0] * self.s[1]))
        ds, dz = _mix(self.slack_in(ds) / point), _mix(self.dual_in(dz) / point)
        return jnp.maximum(jnp.maximum(_norm(_tail(ds)) - ds[0], _norm(_tail(dz)) - dz[0]), 0)


@final
class SecondOrder(Symmetric):
    """`k` rows, of which the first is at least the Euclidean norm of the rest."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int) -> None:
        self.k = checked_size("SecondOrder", k, 1)

    @property
    def rows(self) -> int:
        return self.k

    @property
    def degree(self) -> int:
        return 1

    def identity(self) -> Float[np.ndarray, " rows"]:
        return np.eye(1, self.k)[0]

    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.zeros(self.k, bool)

    def product(self, u: Vector, v: Vector) -> Vector:
        return _product(u, v)

    def eigenvalues(self, v: Vector) -> Float[Array, " 2"]:
        return v[0] + jnp.array([1, -1], v.dtype) * _norm(_tail(v))

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        length = _norm(_tail(v))
        high, low = function(v[0] + length), function(v[0] - length)
        return jnp.where(_row(0, v), high + low, (high - low) * (v / jnp.where(length > 0, length, 1))) / 2

    def pool(self, v: Vector) -> Vector:
        return jnp.broadcast_to(jnp.max(v), v.shape)

    @property
    def _pivots(self) -> tuple[int, ...]:
        """The rows along which it may be boosted, which is where a rotated cone has its `1 - t`."""
        return (1, self.k - 1) if self.k > 2 else ()

    def mapped(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        for p in self._pivots:
            v = _boost(stretch[p], p, v[0] + v[p], v[0] - v[p], v)
        return v

    def mapped_point(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        """Where `v[0] - |v[p]|` is lost in rounding, the other rows still give it."""
        for p in self._pivots:
            rest, high, low = jnp.where(_row(p, v), 0, _tail(v)), v[0] + jnp.abs(v[p]), v[0] - jnp.abs(v[p])
            on_boundary = jnp.where(high > 0, inner(rest, rest) / high, 0)
            low = jnp.where(jnp.abs(low - on_boundary) <= 16 * jnp.finfo(v.dtype).eps * high, on_boundary, low)
            v = _boost(stretch[p], p, jnp.where(v[p] > 0, high, low), jnp.where(v[p] > 0, low, high), v)
        return v

    def balanced(self, stretch: Vector, s: Vector, reach: Vector, terms: Vector) -> Balanced:
        if not self._pivots:
            return Balanced(stretch, self.pool(jnp.maximum(s, jnp.abs(reach))), jnp.ones_like(s))
        by_last = (stretch[-1] != 1) | ((stretch[1] == 1) & (jnp.abs(s[-1]) > jnp.abs(s[1])))
        pivot = jnp.where(by_last, _row(self.k - 1, s), _row(1, s))
        rest = jnp.sum(jnp.where(pivot, 0, _tail(jnp.maximum(s**2, reach**2))))
        signs = jnp.array([1, -1], s.dtype)
        sides = jnp.maximum(s[0] + signs * jnp.sum(jnp.where(pivot, s, 0)), 0)
        far, own = (jnp.abs(v[0] + signs * jnp.sum(jnp.where(pivot, v, 0))) for v in (reach, terms))
        # Raise `s[0] + s[p]` and `s[0] - s[p]` towards their `reach`, until their product covers the other rows'
        # squares.
        share = jnp.nanmin(jnp.append(rest / (far * sides[::-1]), jnp.sqrt(rest / far.prod())), initial=1)
        sides = jnp.maximum(sides, share * far)
        high, low = jnp.clip(own, sides, sides.max())
        ratio = jnp.where(rest > 0, disparity(high, low), 1)
        k = stretch_by(jnp.sqrt(low / high), ratio)
        size, ratio = (
            jnp.full_like(s, value) for value in (jnp.maximum(high * k, low / k), jnp.where(k == 1, 1, ratio))
        )
        return Balanced(jnp.where(pivot, k * stretch, stretch), size, ratio)

    def without_small(self, v: Vector, least: Scalar, dual: bool) -> Vector:
        largest = jnp.max(jnp.abs(_tail(v)))
        on_axis = jnp.where(_row(0, v) | (jnp.abs(v) == largest), jnp.sign(v) * v[0], 0)
        return jnp.where(v[0] <= least, 0, jnp.where(v[0] - largest <= least, on_axis, beyond(v, least)))

    def interior_frame(self, s: Vector, z: Vector) -> NesterovTodd:
        s_size, z_size = _root_determinant(s), _root_determinant(z)
        s, z, head = s / s_size, z / z_size, _row(0, s)
        gamma = jnp.sqrt((1 + jnp.maximum(inner(s, z), 1)) / 2)
        w = _tail(s - z) / (2 * gamma)
        w = jnp.where(head, jnp.sqrt(1 + inner(w, w)), w)
        # The tail of the scaled point, at determinant one. Its eigenvalues are thus reciprocals.
        tail = _tail((gamma + z[0]) * s + (gamma + s[0]) * z) / (s[0] + z[0] + 2 * gamma)
        # On the central path that tail is rounding noise, and the compiler may recompute it differently in each use. A
        # Householder vector made from two versions of it would not give a reflection.
        tail = jnp.where(inner(tail, tail) > jnp.finfo(s.dtype).eps * jnp.minimum(s[0], z[0]), tail, 0)
        mirror, length = _mirror(tail), _norm(tail)
        high = jnp.sqrt(1 + length**2) + length
        first = jnp.where(_reflect(mirror, tail)[1] > 0, high, 1 / high)
        spectrum = jnp.sqrt(s_size) * jnp.sqrt(z_size) * _spectrum(first, 1 / first, s)
        return NesterovTodd(spectrum, spectrum, mirror, w, jnp.sqrt(s_size) / jnp.sqrt(z_size))

    def eigenframe(self, s: Vector, z: Vector) -> Rotation:
        mirror = _mirror(unit(z) - unit(s))

        def spectrum(v: Vector) -> Vector:
            first, second = without_rounding(_mix(_reflect(mirror, v))[:2] / _ROOT_HALF)
            return _spectrum(first, second, v)

        s, z = spectrum(s), spectrum(z)
        return Rotation(jnp.where(s + z > 0, s, 1), z, mirror)
