"""Products of cones. Equal cones form one group, handled by `vmap`, so their number costs no compile time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .base import Cone, InteriorFrame, Vector
from .nonnegative import NonNegative


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where each group's rows lie."""

    shapes: tuple[tuple[int, int], ...]  # Each group's number of cones, and the rows of one.
    order: tuple[int, ...] | None  # The rows, group after group; `None` if they already are.

    @functools.cached_property
    def _places(self) -> Int[np.ndarray, " rows"]:
        return np.argsort(self.order or ())

    def split(self, v: Vector) -> list[Float[Array, "cones size"]]:
        v = v if self.order is None else v[np.array(self.order)]
        ends = np.cumsum([count * size for count, size in self.shapes])
        return [part.reshape(shape) for part, shape in zip(jnp.split(v, ends[:-1]), self.shapes, strict=True)]

    def join(self, parts: Sequence[Any], library: Any = jnp) -> Any:
        v = library.concatenate([part.ravel() for part in parts])
        return v if self.order is None else v[self._places]

    def each(self, groups: Sequence[Any], function: Callable[..., Any], *vectors: Vector) -> list[Any]:
        """`function(member, *its rows)`, for every member of every group."""
        return [jax.vmap(function)(*arguments) for arguments in zip(groups, *map(self.split, vectors), strict=True)]

    def map(self, groups: Sequence[Any], function: Callable[..., Vector], *vectors: Vector) -> Vector:
        return self.join(self.each(groups, function, *vectors))


@final
class ProductFrame(InteriorFrame):
    """It can take a step if its parts can."""

    s: Vector
    z: Vector
    parts: list[Any]  # A frame for each group, with a leading axis.
    layout: _Layout = eqx.field(static=True)

    def __init__(self, parts: list[Any], layout: _Layout) -> None:
        self.s, self.z = layout.join([part.s for part in parts]), layout.join([part.z for part in parts])
        self.parts, self.layout = parts, layout

    def slack_in(self, ds: Vector) -> Vector:
        return self.layout.map(self.parts, lambda frame, ds: frame.slack_in(ds), ds)

    def slack_out(self, ds: Vector) -> Vector:
        return self.layout.map(self.parts, lambda frame, ds: frame.slack_out(ds), ds)

    def dual_in(self, dz: Vector) -> Vector:
        return self.layout.map(self.parts, lambda frame, dz: frame.dual_in(dz), dz)

    def dual_out(self, dz: Vector) -> Vector:
        return self.layout.map(self.parts, lambda frame, dz: frame.dual_out(dz), dz)

    def identity(self) -> Vector:
        return self.layout.map(self.parts, lambda frame: frame.identity())

    def pair(self, ds: Vector, dz: Vector) -> Vector:
        return self.layout.map(self.parts, lambda frame, ds, dz: frame.pair(ds, dz), ds, dz)

    def inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        return jnp.concatenate(
            self.layout.each(self.parts, lambda frame, ds, dz: frame.inverse_step(ds, dz), ds, dz)
        ).max()

    def affine_inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        parts = self.layout.each(self.parts, lambda frame, ds, dz: frame.affine_inverse_step(ds, dz), ds, dz)
        return jnp.concatenate(parts).max()


@final
class Product(Cone):
    kinds: tuple[Cone, ...]  # One cone of each group.
    layout: _Layout = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return sum(count * size for count, size in self.layout.shapes)

    @property
    def degree(self) -> int:
        return sum(count * cone.degree for cone, (count, _) in zip(self.kinds, self.layout.shapes, strict=True))

    def identity(self) -> Float[np.ndarray, " rows"]:
        return self._tile([cone.identity() for cone in self.kinds])

    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        return self._tile([cone.linear_rows() for cone in self.kinds])

    def product(self, u: Vector, v: Vector) -> Vector:
        return self.layout.map(self.kinds, lambda cone, u, v: cone.product(u, v), u, v)

    def eigenvalues(self, v: Vector) -> Float[Array, " eigenvalues"]:
        parts = self.layout.each(self.kinds, lambda cone, v: cone.eigenvalues(v), v)
        return jnp.concatenate([part.ravel() for part in parts])

    def shortfall(self, v: Vector) -> Float[Array, ""]:
        return jnp.concatenate(self.layout.each(self.kinds, lambda cone, v: cone.shortfall(v), v)).max()

    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        return self.layout.map(self.kinds, lambda cone, v: cone.map_eigenvalues(function, v), v)

    def pool(self, v: Vector) -> Vector:
        return self.layout.map(self.kinds, lambda cone, v: cone.pool(v), v)

    def interior_frame(self, s: Vector, z: Vector) -> ProductFrame:
        return ProductFrame(
            self.layout.each(self.kinds, lambda cone, s, z: cone.interior_frame(s, z), s, z), self.layout
        )

    def eigenframe(self, s: Vector, z: Vector) -> ProductFrame:
        return ProductFrame(self.layout.each(self.kinds, lambda cone, s, z: cone.eigenframe(s, z), s, z), self.layout)

    def _tile(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        tiled = [np.broadcast_to(part, shape) for part, shape in zip(parts, self.layout.shapes, strict=True)]
        return self.layout.join(tiled, np)


def product_of(cones: Sequence[Cone]) -> Cone:
    """The simplest cone that equals the product. All plain inequalities become one `NonNegative`."""
    groups: dict[Cone | None, list[int]] = {}
    start = 0
    for cone in cones:
        if cone.rows:
            plain = isinstance(cone, NonNegative) or cone.rows == 1
            groups.setdefault(None if plain else cone, []).extend(range(start, start + cone.rows))
            start += cone.rows
    kinds = tuple(NonNegative(len(rows)) if cone is None else cone for cone, rows in groups.items()) or (
        NonNegative(0),
    )
    if kinds[0].rows == start:
        return kinds[0]
    shapes = tuple((len(rows) // cone.rows, cone.rows) for cone, rows in zip(kinds, groups.values(), strict=True))
    order = tuple(row for rows in groups.values() for row in rows)
    return Product(kinds, _Layout(shapes, None if order == tuple(range(start)) else order))
