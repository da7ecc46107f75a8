"""A problem's curved cones, as the kernel takes them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._cones.base import Cone
from .._cones.exponential import Exponential
from .._cones.power import Power
from .._cones.product import curved_cones
from .._cones.psd import PSD
from .._cones.second_order import SecondOrder
from .._problem.pattern import Pattern
from .._problem.program import Point
from .matrix_variables import Patterns, eliminated

_SECOND_ORDER, _PADDED, _EXPONENTIAL, _POWER, _MATRIX, _MATRIX_VARIABLE, _ISOTROPIC_VARIABLE = range(7)
_LARGEST_MIXED = 6  # Up to this size, a sparse second-order cone's rows are given one pattern and rotated.


class Layout(NamedTuple):
    """Rotating a large second-order cone's sparse rows would fill them in, so it is padded.

    It gets a second row of zeros, and a variable that is in no row. `src/matrices/sparse/matrices.h` uses them to write
    the rotation as two dense rows and a dense column.
    """

    table: Float[np.ndarray, " 4*cones"]  # Each cone's kind, first row, size and exponent.
    pads: Int[np.ndarray, " pads"]  # The rows before which one is inserted.

    def _places(self, rows: Int[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
        return rows + np.searchsorted(self.pads, rows, side="right")

    def pad_patterns(self, Q: Pattern, A: Pattern, G: Pattern) -> tuple[Pattern, Pattern, Pattern]:
        if not len(self.pads):
            return Q, A, G
        m, n = (side + len(self.pads) for side in G.shape)
        tall = Pattern(self._places(G.rows), G.columns, (m, n))
        return Pattern(Q.rows, Q.columns, (n, n)), Pattern(A.rows, A.columns, (A.shape[0], n)), tall

    def pad_variables(self, x: Float[Array, " n"]) -> Float[Array, " n+pads"]:
        return _extended(x, len(self.pads)) if len(self.pads) and len(x) else x

    def pad_rows(self, v: Float[Array, " m"]) -> Float[Array, " m+pads"]:
        if not (len(self.pads) and len(v)):
            return v
        return _extended(v, 1)[np.insert(np.arange(len(v)), self.pads, len(v))]

    def pad(self, point: Point) -> Point:
        return Point(self.pad_variables(point.x), point.y, self.pad_rows(point.z), self.pad_rows(point.s))

    def unpad(self, point: Point) -> Point:
        if not (count := len(self.pads)):
            return point
        rows = self._places(np.arange(len(point.z) - count))
        return Point(point.x[:-count], point.y, point.z[rows], point.s[rows])


def _extended(v: Float[Array, " k"], zeros: int) -> Float[Array, " k+zeros"]:
    return jax.lax.pad(v, np.zeros((), v.dtype), [(0, zeros, 0)])


@functools.lru_cache(maxsize=64)
def layout_of(cone: Cone | None, patterns: Patterns | None, isotropic: tuple[int, ...] = ()) -> Layout:
    """`patterns` are a sparse problem's. `matrix_variables.py` explains `isotropic`."""
    table: list[Any] = []
    pads: list[int] = []
    variables = () if cone is None or patterns is None else eliminated(cone, patterns, isotropic)
    for first, factor in [] if cone is None else curved_cones(cone):
        kind = {SecondOrder: _SECOND_ORDER, Exponential: _EXPONENTIAL, Power: _POWER, PSD: _MATRIX}[type(factor)]
        if padded := kind == _SECOND_ORDER and patterns is not None and factor.rows > _LARGEST_MIXED:
            kind = _PADDED
        if first in variables:
            kind = _ISOTROPIC_VARIABLE if first in isotropic else _MATRIX_VARIABLE
        table += [kind, first + len(pads), factor.rows + padded, getattr(factor, "alpha", 0)]
        pads += [first + 1] * padded
    return Layout(np.array(table, np.float64), np.array(pads, int))
