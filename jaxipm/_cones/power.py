"""The power cone, as `|t| <= u^alpha v^(1 - alpha)`. Its angle is `log(u / v)`."""

import numbers
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._thresholds import POWER_FARTHEST, POWER_REACH
from .base import Cone, Pair, Scalar, Vector
from .hypograph import Height, Hypograph
from .triples import find_root


class _Mean(Hypograph):
    alpha: eqx.AbstractVar[Any]
    t_row, two_sided = 2, True

    def identity(self) -> Float[np.ndarray, " rows"]:
        return np.sqrt([1 + self.alpha, 2 - self.alpha, 0])

    def centre(self, like: Vector) -> Vector:
        return jnp.sqrt(jnp.array([1 + self.alpha, 2 - self.alpha, 0], like.dtype))

    def height(self, u: Scalar, v: Scalar) -> Height:
        value = v * jnp.exp(self.alpha * jnp.log(u / v))
        return Height(value, self.alpha * value, self.alpha * (1 - self.alpha) * value)

    def log_weights(self) -> tuple[Scalar, Scalar]:
        return 1 - self.alpha, self.alpha

    def outside(self, v: Vector) -> Scalar:
        """By planes that support the cone."""
        over = jnp.abs(v[2]) - self.alpha * v[0] - (1 - self.alpha) * v[1]
        return jnp.max(jnp.stack([-v[0], -v[1], over / 2]), initial=0)

    def sizes(self, s: Vector, reach: Vector) -> tuple[Scalar, Scalar]:
        """Those of u and v, each raised to the least fraction of its `reach` for which `height(u, v)` covers t."""
        weights = jnp.array([self.alpha, 1 - self.alpha], s.dtype)
        needed, own, far = jnp.log(jnp.maximum(s[2], reach[2])), weights * jnp.log(s[:2]), weights * jnp.log(reach[:2])
        share = jnp.exp(jnp.nanmin(jnp.append((needed - far - own[::-1]) / weights, needed - far.sum()), initial=0))
        u, v = jnp.maximum(s[:2], share * reach[:2])
        return u, v

    def matched(self, k: Scalar, t: Scalar, u: Scalar, transposed: bool) -> tuple[Scalar, Scalar]:
        return k ** (1 - self.alpha) * t, u

    def face(self, point: Vector, dual: bool) -> Vector:
        return jnp.where((np.arange(3) == 2) & (point[0] * point[1] == 0), 0, point)

    def dual_depth(self, z: Vector) -> Scalar:
        height = self.height(z[0] / self.alpha, z[1] / (1 - self.alpha)).value
        return jnp.where((z[0] > 0) & (z[1] > 0), 1 - jnp.abs(z[2]) / height, -1)

    def shadow(self, z: Vector) -> Vector:
        """Newton's method finds `room = (1 - (t / height)^2) / 2`."""
        a, b = self.alpha, 1 - self.alpha
        depth = jnp.maximum(self.dual_depth(z), jnp.finfo(z.dtype).eps)
        used, free = (1 - depth) ** 2, depth * (2 - depth)
        room = free / (2 + 2 * used)
        for _ in range(4):
            excess = jnp.expm1(2 * a * jnp.log1p(room * b / a) + 2 * b * jnp.log1p(room * a / b))
            slope = 2 * a * b * (1 / (a + room * b) + 1 / (b + room * a))
            room -= (used * excess - free + 2 * room) / (used * (1 + excess) * slope + 2)
        u, v = (a / room + b) / z[0], (b / room + a) / z[1]
        return jnp.stack([u, v, -z[2] * room * self.height(u, v).value ** 2])

    def onto_face(self, point: Vector) -> tuple[Bool[Array, ""], Vector]:
        return (point[0] <= 0) & (point[1] <= 0) & (point[2] == 0), jnp.zeros_like(point)

    def angle(self, point: Vector) -> Scalar:
        """A logit shares `|t|` between the slack and the dual. That gives u and v, whose height must match."""
        a, b = self.alpha, 1 - self.alpha
        size = jnp.log(jnp.maximum(jnp.abs(point[2]), jnp.finfo(point.dtype).eps ** 2))

        def logs(logit: Scalar) -> tuple[Scalar, Scalar, Scalar]:
            slack = size + jax.nn.log_sigmoid(-logit)

            def log_root(given: Scalar, weight: Scalar) -> Scalar:
                """Of `x (x - given) = weight * slack * dual`."""
                product = jnp.log(weight) + 2 * slack + logit
                square = given**2 / 4 + jnp.exp(product) + jnp.finfo(given.dtype).tiny
                larger = jnp.log(jnp.abs(given) / 2 + jnp.sqrt(square))
                return jnp.where(given > 0, larger, product - larger)

            return slack, log_root(point[0], a), log_root(point[1], b)

        def mismatch(logit: Scalar) -> Scalar:
            slack, u, v = logs(logit)
            return a * u + b * v - slack

        farthest = jnp.full_like(size, POWER_FARTHEST)
        _, u, v = logs(find_root(mismatch, -farthest, farthest, POWER_REACH))
        return u - v

    def rays(self, angle: Scalar, side: Scalar) -> Pair:
        a, b = self.alpha, 1 - self.alpha
        logs = jnp.stack([b * angle, -a * angle, jnp.zeros_like(angle)])
        along, against = (jnp.exp(part - jax.lax.stop_gradient(jnp.max(part))) for part in (logs, -logs))
        return along * jnp.array([1, 1, side], side.dtype), against * jnp.array([a, b, -side], side.dtype)

    def turns(self, s: Vector, z: Vector) -> Pair:
        rates = jnp.array([1 - self.alpha, -self.alpha, 0], s.dtype)
        return rates * s, -rates * z


@final
class _Several(_Mean):
    """Under `vmap`, so that many exponents share one program."""

    alpha: Scalar


@final
class Power(_Mean):
    """Three rows `(x, y, z)` with `x**alpha * y**(1 - alpha) >= abs(z)` and `x, y >= 0`.

    `alpha` is a Python number, strictly between 0 and 1.
    """

    alpha: float = eqx.field(static=True)

    def __init__(self, alpha: float) -> None:
        if isinstance(alpha, np.ndarray | jax.Array) and not alpha.ndim and not isinstance(alpha, Tracer):
            alpha = alpha.item()
        if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
            raise TypeError(f"`alpha` in `Power(alpha)` must be a Python number, not traced; got {alpha!r}.")
        if not 0 < float(alpha) < 1:
            raise ValueError(f"`alpha` in `Power(alpha)` must be strictly between 0 and 1, got {alpha}.")
        self.alpha = float(alpha)

    @property
    def kind(self) -> type:
        return Power

    def stack(self, members: Sequence[Any], dtype: DTypeLike) -> Cone:
        return _Several(jnp.asarray(np.array([member.alpha for member in members], dtype)))
