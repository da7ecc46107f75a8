"""An elastic problem with its slacks kept out of x, so that each is held once.

    Gx + coupling * v + s = h,    w = price + coupling * z,    s ∘ z = 0,    w ∘ v = 0

`v` follows the duals in a point's `z`, and `w` follows the slacks in its `s`. The terms in `coupling` are then skew,
and cancel in `s'z`, so the homogeneous embedding holds as it stands. A row that is not soft has `w = 1`, like the slack
of an absent row.
"""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._cones.nonnegative import NonNegative
from .._jax.linalg import inner
from .curvature import Curvature
from .program import Point, Problem, Scalar
from .rounding import allowance, forgive
from .rows import General, Rows

Pairs = Float[Array, " rows+m"]


@final
class SoftProblem(eqx.Module):
    hard: Problem  # With no slacks.
    lifted: Problem  # With the slacks in x.
    coupling: General
    price: General
    soft: Bool[Array, " m"]

    @classmethod
    def of(cls, lifted: Problem) -> "SoftProblem":
        rows, Q, k = lifted.rows, lifted.Q, lifted.rows.G.shape[1]
        assert Q is not None and rows.coupling is not None
        (h, _), (present, soft) = _apart(lifted, lifted.h), _apart(lifted, rows.present)
        hard = dataclasses.replace(
            lifted,
            Q=Curvature(Q.block, symmetric=Q.symmetric),
            c=lifted.c[:k],
            A=lifted.A[:, :k],
            rows=Rows(rows.G, present, rows.bound_signs[_first_bound(lifted) :]),
            h=h,
            cone=NonNegative(len(h)),
            slacks=0,
        )
        return cls(hard, lifted, rows.coupling, jnp.where(soft, lifted.c[k:], 1), soft)

    def split(self, pairs: Pairs) -> tuple[Vector, General]:
        return pairs[: len(self.hard.h)], pairs[len(self.hard.h) :]

    def parts(self, point: Point) -> tuple[Point, General, General]:
        """The hard problem's point, `v` and `w`."""
        (z, v), (s, w) = self.split(point.z), self.split(point.s)
        return Point(point.x, point.y, z, s), v, w

    def in_rows(self, general: General) -> Vector:
        """With zeros for the bounds."""
        return jnp.pad(general, (0, len(self.hard.h) - len(general)))

    def objective(self, point: Point) -> Scalar:
        return self.hard.objective(point.x) + inner(self.price, self.split(point.z)[1])

    def infeasibility(self, point: Point) -> Point:
        """Less what the data's rounding explains."""
        own, v, w = self.parts(point)
        residual = self.hard.infeasibility(own.with_s(own.s + self.in_rows(self.coupling * v)))
        residual = forgive(residual, allowance(self.hard, point.x))
        rows = jnp.concatenate([residual.z, w - self.price - self.coupling * own.z[: len(w)]])
        return Point(residual.x, residual.y, rows, jnp.zeros_like(rows))

    def lower(self, point: Point) -> Point:
        """From a point of the lifted problem."""
        (z, floor_z), (s, floor_s) = _apart(self.lifted, point.z), _apart(self.lifted, point.s)
        v, w = self._swapped(floor_z, floor_s)
        return Point(point.x[: len(self.hard.c)], point.y, jnp.concatenate([z, v]), jnp.concatenate([s, w]))

    def lift(self, point: Point) -> Point:
        """The rows that only the lifted problem has are absent, and are put on the central path."""
        own, v, w = self.parts(point)
        (floor_z, floor_s), mu = self._swapped(v, w), inner(point.s, point.z) / len(point.s)
        x = jnp.concatenate([point.x, jnp.where(self.soft, v, 0)])
        return Point(x, point.y, self._together(own.z, floor_z, mu), self._together(own.s, floor_s, 1))

    def lift_indicator(self, indicator: Pairs) -> Vector:
        """It is positive where a pair's `s` goes to zero, and not its `z`."""
        own, floors = self.split(indicator)
        return self._together(own, jnp.where(self.soft, -floors, floors), -1)

    def _swapped(self, a: General, b: General) -> tuple[General, General]:
        return jnp.where(self.soft, b, a), jnp.where(self.soft, a, b)

    def _together(self, own: Vector, floors: General, filler: Scalar | float) -> Vector:
        """The inverse of `_apart`."""
        rows, (general, bounds) = self.lifted.rows, self.hard.rows.split(own)
        (m, k), count = rows.G.shape, len(rows.bound_signs)
        whole = jnp.full((count, k + m), filler, own.dtype).at[_first_bound(self.lifted) :, :k].set(bounds)
        return rows.join(general, list(whole.at[0, k:].set(floors)))


def _first_bound(lifted: Problem) -> int:
    """The first of its kinds of bound that x has too."""
    return 0 if lifted.floored else 1


def _apart(lifted: Problem, rows: Vector) -> tuple[Vector, General]:
    """The hard problem's rows, and the slacks' lower bounds."""
    (general, bounds), k = lifted.rows.split(rows), lifted.rows.G.shape[1]
    return jnp.concatenate([general, bounds[_first_bound(lifted) :, :k].ravel()]), rows[lifted.slack_floors]
