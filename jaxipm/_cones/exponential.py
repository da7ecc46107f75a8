"""The exponential cone, as `t <= u log(v / u)`. Its angle is `t / u`."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._thresholds import EXPONENTIAL_FARTHEST, EXPONENTIAL_REACH
from .base import Pair, Scalar, Vector
from .hypograph import Height, Hypograph
from .triples import find_root

_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)  # Minus the barrier's gradient there.


@final
class Exponential(Hypograph):
    """Three rows `(x, y, z)` with `y * exp(x / y) <= z` and `y > 0`, or in the closure of that set."""

    t_row, two_sided = 0, False

    def identity(self) -> Float[np.ndarray, " rows"]:
        return np.array(_CENTRE)

    def centre(self, like: Vector) -> Vector:
        return jnp.array(_CENTRE, like.dtype)

    def height(self, u: Scalar, v: Scalar) -> Height:
        value = u * jnp.log(v / u)
        return Height(value, value - u, u)

    def log_weights(self) -> tuple[float, float]:
        return 1.0, 1.0

    def outside(self, v: Vector) -> Scalar:
        """By three planes that support the cone."""
        return jnp.max(jnp.stack([-v[1], -v[2], (v[0] + v[1] - v[2]) / 3]), initial=0)

    def sizes(self, s: Vector, reach: Vector) -> tuple[Scalar, Scalar]:
        """If u is not zero then `v >= u exp(t / u)` is not zero either, so it keeps its own size, however small."""
        return jnp.maximum(s[1], reach[1]), jnp.where(s[1] >= reach[1], s[2], jnp.maximum(s[2], reach[2]))

    def matched(self, k: Scalar, t: Scalar, u: Scalar, transposed: bool) -> tuple[Scalar, Scalar]:
        return (t, u + jnp.log(k) * t) if transposed else (t + jnp.log(k) * u, u)

    def face(self, point: Vector, dual: bool) -> Vector:
        t, u, v = point
        zero = jnp.zeros_like(t)
        flat = jnp.stack([zero, jnp.maximum(u, 0), v] if dual else [jnp.minimum(t, 0), zero, v])
        return jnp.where((t if dual else u) * v == 0, flat, point)

    def dual_depth(self, z: Vector) -> Scalar:
        return jnp.where((z[0] < 0) & (z[2] > 0), 1 - z[1] / z[0] + jnp.log(-z[2] / z[0]), -1)

    def shadow(self, z: Vector) -> Vector:
        depth = jnp.maximum(self.dual_depth(z), jnp.finfo(z.dtype).eps)
        omega = jnp.maximum(depth / 2, depth - jnp.log1p(depth))
        for _ in range(3):  # Newton's method, from below.
            omega += (depth - omega - jnp.log1p(omega)) * (1 + omega) / (2 + omega)
        u, v = -1 / (z[0] * omega), (1 + 1 / omega) / z[2]
        return jnp.stack([self.height(u, v).value + 1 / z[0], u, v])

    def onto_face(self, point: Vector) -> tuple[Bool[Array, ""], Vector]:
        t, u, v = point
        return (t <= 0) & (u <= 0), jnp.stack([t, jnp.zeros_like(u), jnp.maximum(v, 0)])

    def angle(self, point: Vector) -> Scalar:
        """Solve `point = a * slack ray - b * dual ray`.

        Two rows give a and b, which must be positive; the third must agree.
        """
        t, u, v = point

        def mismatch(angle: Scalar) -> Scalar:
            growth = jnp.exp(jnp.clip(angle, -EXPONENTIAL_REACH, EXPONENTIAL_REACH))
            return ((angle - 1) * t + u) * growth - (t - angle * u) / growth - (angle * (angle - 1) + 1) * v

        low = jnp.clip(jnp.where(t > 0, 1 - u / t, -jnp.inf), -EXPONENTIAL_FARTHEST, EXPONENTIAL_FARTHEST)
        high = jnp.clip(jnp.where(u > 0, t / u, jnp.inf), -EXPONENTIAL_FARTHEST, EXPONENTIAL_FARTHEST)
        angle = find_root(mismatch, low, high, EXPONENTIAL_REACH)
        # So far out, one of the lengths is lost in rounding.
        return jnp.where(low > EXPONENTIAL_REACH, low, jnp.where(high < -EXPONENTIAL_REACH, high, angle))

    def rays(self, angle: Scalar, side: Scalar) -> Pair:
        up, down = jnp.exp(jnp.where(angle < 0, angle, 0)), jnp.exp(jnp.where(angle < 0, 0, -angle))
        return jnp.stack([angle * down, down, up]), jnp.stack([-up, (angle - 1) * up, down])

    def turns(self, s: Vector, z: Vector) -> Pair:
        zero = jnp.zeros_like(s[0])
        return jnp.stack([s[1], zero, s[2]]), jnp.stack([zero, -z[0], -z[2]])
