"""Products of cones. Cones of one kind form one group, handled by `vmap`, so their number costs no compile time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .base import Balanced, Cone, InteriorFrame, Pair, Scalar, Vector
from .nonnegative import NonNegative


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where each group's rows lie."""

    shapes: tuple[tuple[int, int], ...]  # Each group's number of cones, and the rows of one.
    order: tuple[int, ...] | None  # The rows, group after group; `None` if they already are.

    @functools.cached_property
    def _places(self) -> Int[np.ndarray, " rows"]:
        return np.argsort(self.order or ())

    def split(self, v: Vector | None) -> list[Any]:
        if v is None:
            return [None] * len(self.shapes)
        v = v if self.order is None else v[np.array(self.order)]
        ends = np.cumsum([count * size for count, size in self.shapes])
        return [part.reshape(shape) for part, shape in zip(jnp.split(v, ends[:-1]), self.shapes, strict=True)]

    def join(self, parts: Sequence[Any], library: Any = jnp) -> Any:
        v = library.concatenate([part.ravel() for part in parts])
        return v if self.order is None else v[self._places]

    def each(self, groups: Sequence[Any], function: Callable[..., Any], *vectors: Vector | None) -> list[Any]:
        """`function(member, *its rows)`, for every member of every group."""
        return [jax.vmap(function)(*arguments) for arguments in zip(groups, *map(self.split, vectors), strict=True)]

    def map(self, groups: Sequence[Any], function: Callable[..., Vector], *vectors: Vector) -> Vector:
        return self.join(self.each(groups, function, *vectors))


class _Group(tuple[Cone, ...]):
    """Cones of one kind. They key the caches of every call, so they are hashed only once."""

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple(self))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (list(self),)  # The hash would be wrong in another process.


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

    def centre(self) -> Vector:
        return self.layout.map(self.parts, lambda frame: frame.centre())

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
    groups: tuple[tuple[Cone, ...], ...] = eqx.field(static=True)
    layout: _Layout = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return sum(count * size for count, size in self.layout.shapes)

    @property
    def degree(self) -> int:
        return sum(len(group) * group[0].degree for group in self.groups)

    def identity(self) -> Float[np.ndarray, " rows"]:
        return self.layout.join([np.stack([cone.identity() for cone in group]) for group in self.groups], np)

    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        return self.layout.join([np.tile(group[0].linear_rows(), len(group)) for group in self.groups], np)

    def product_rows(self) -> Bool[np.ndarray, " rows"]:
        return self.layout.join([np.tile(group[0].product_rows(), len(group)) for group in self.groups], np)

    def complementarity(self, s: Vector, z: Vector, target: Vector | None) -> Vector:
        return self._map(lambda cone, *parts: cone.complementarity(*parts), s, z, target)

    def linearisation(self, s: Vector, z: Vector, target: Vector | None, ds: Vector, dz: Vector) -> Vector:
        return self._map(lambda cone, *parts: cone.linearisation(*parts), s, z, target, ds, dz)

    def outside(self, v: Vector) -> Scalar:
        return jnp.concatenate(self._each(lambda cone, v: cone.outside(v), v)).max()

    def shortfall(self, v: Vector) -> Scalar:
        return jnp.concatenate(self._each(lambda cone, v: cone.shortfall(v), v)).max()

    def centred(self, v: Vector, clearance: Scalar, target: Scalar) -> Pair:
        return self._map(lambda cone, v: cone.centred(v, clearance, target), v)

    def split(self, v: Vector, negligible: Vector) -> Pair:
        return self._map(lambda cone, *parts: cone.split(*parts), v, negligible)

    def smoothed(self, s: Vector, z: Vector, target: Scalar) -> Pair:
        return self._map(lambda cone, s, z: cone.smoothed(s, z, target), s, z)

    def pool(self, v: Vector) -> Vector:
        return self._map(lambda cone, v: cone.pool(v), v)

    def add_up(self, v: Vector) -> Vector:
        return self._map(lambda cone, v: cone.add_up(v), v)

    def mapped(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        return self._map(lambda cone, *parts: cone.mapped(*parts, transposed), stretch, v)

    def mapped_point(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        return self._map(lambda cone, *parts: cone.mapped_point(*parts, transposed), stretch, v)

    def balanced(self, stretch: Vector, s: Vector, reach: Vector, terms: Vector) -> Balanced:
        return self._map(lambda cone, *parts: cone.balanced(*parts), stretch, s, reach, terms)

    def without_small(self, v: Vector, least: Scalar, dual: bool) -> Vector:
        return self._map(lambda cone, v: cone.without_small(v, least, dual), v)

    def interior_frame(self, s: Vector, z: Vector) -> ProductFrame:
        return ProductFrame(self._each(lambda cone, s, z: cone.interior_frame(s, z), s, z), self.layout)

    def eigenframe(self, s: Vector, z: Vector) -> ProductFrame:
        return ProductFrame(self._each(lambda cone, s, z: cone.eigenframe(s, z), s, z), self.layout)

    def _each(self, function: Callable[..., Any], first: Vector, *rest: Vector | None) -> list[Any]:
        return self.layout.each([group[0].stack(group, first.dtype) for group in self.groups], function, first, *rest)

    def _map(self, function: Callable[..., Any], first: Vector, *rest: Vector | None) -> Any:
        return jax.tree.map(lambda *parts: self.layout.join(parts), *self._each(function, first, *rest))


def product_of(cones: Sequence[Cone]) -> Cone:
    """The simplest cone that equals the product. All plain inequalities become one `NonNegative`."""
    # A model may have thousands, and to hash or compare each as a module would take longer than the solve.
    runs = (list(run) for _, run in itertools.groupby(cones, lambda cone: (type(cone), vars(cone))))
    return _product_of_runs(tuple((run[0], len(run)) for run in runs))


@functools.lru_cache(maxsize=64)
def _product_of_runs(runs: tuple[tuple[Cone, int], ...]) -> Cone:
    members: dict[Hashable, list[Cone]] = {}
    rows: dict[Hashable, list[int]] = {}
    start = 0
    for cone, count in runs:
        if cone.rows:
            kind = None if isinstance(cone, NonNegative) or cone.rows == 1 else cone.kind
            members.setdefault(kind, []).extend([cone] * count)
            rows.setdefault(kind, []).extend(range(start, start := start + count * cone.rows))
    groups = tuple((NonNegative(len(rows[kind])),) if kind is None else _Group(members[kind]) for kind in members)
    if not groups or groups[0][0].rows == start:
        return groups[0][0] if groups else NonNegative(0)
    order = tuple(row for taken in rows.values() for row in taken)
    shapes = tuple((len(group), group[0].rows) for group in groups)
    return Product(groups, _Layout(shapes, None if order == tuple(range(start)) else order))


def curved_cones(cone: Cone) -> list[tuple[int, Cone]]:
    """Each factor that is not `NonNegative`, after its first row, in the order of the rows."""
    if not isinstance(cone, Product):
        return [] if isinstance(cone, NonNegative) else [(0, cone)]
    factors = [factor for group in cone.groups for factor in group]
    starts = np.cumsum([0, *(factor.rows for factor in factors[:-1])])
    starts = starts if cone.layout.order is None else np.array(cone.layout.order)[starts]
    found = zip(starts.tolist(), factors, strict=True)
    return sorted((pair for pair in found if not isinstance(pair[1], NonNegative)), key=lambda pair: pair[0])
