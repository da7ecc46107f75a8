"""Where a sparse matrix has entries."""

import functools
import hashlib
import math
import numbers
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Int

Indices = Int[np.ndarray, " nnz"]

_LONGEST_SIDE = 2**31 - 1


class Pattern:
    """Immutable and hashable, so that it can be static. Equal patterns compare equal."""

    def __init__(self, rows: Any, columns: Any, shape: Any) -> None:
        self.shape = read_pair("shape", shape)
        self.rows = _read_indices("rows", rows, self.shape[0])
        self.columns = _read_indices("columns", columns, self.shape[1])
        if len(self.rows) != len(self.columns):
            raise ValueError(
                f"`rows` and `columns` must have one length, got {len(self.rows)} and {len(self.columns)}."
            )
        self._key = self.shape, hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __len__(self) -> int:
        return len(self.rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries in {self.shape})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.rows, self.columns, self.shape)

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.shape[::-1])

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return bool(np.array_equal(self.rows, self.columns))


def full_pattern(shape: tuple[int, int]) -> Pattern:
    """Every entry, row by row."""
    rows, columns = np.indices(shape, np.int32).reshape(2, math.prod(shape))
    return Pattern(rows, columns, shape)


def read_pair(name: str, shape: Any) -> tuple[int, int]:
    sides = tuple(shape) if isinstance(shape, tuple | list | np.ndarray) else ()
    if len(sides) != 2 or not all(isinstance(side, numbers.Integral) and not isinstance(side, bool) for side in sides):
        raise TypeError(f"`{name}` must be two Python integers, without any batch axes; got {shape!r}.")
    if not all(0 <= side <= _LONGEST_SIDE for side in sides):
        raise ValueError(f"`{name}` must be between 0 and {_LONGEST_SIDE:,} each way, got {sides}.")
    return int(sides[0]), int(sides[1])


def _read_indices(name: str, given: Any, bound: int) -> Indices:
    if not isinstance(given, np.ndarray) and any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(given)):
        raise TypeError(f"`{name}` must not be traced, since a pattern is static: build it with NumPy.")
    try:
        indices = np.asarray(jax.device_get(given) if isinstance(given, jax.Array) else given)
    except ValueError as error:
        raise TypeError(f"`{name}` must be a vector of integers: {error}") from None
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"`{name}` must be a vector of integers, got shape {indices.shape} and dtype {indices.dtype}.")
    if indices.size and not (0 <= indices.min() and indices.max() < bound):
        wrong = indices.min() if indices.min() < 0 else indices.max()
        raise ValueError(f"`{name}` must be at least 0 and less than {bound}, got {wrong}.")
    indices = indices.astype(np.int32)
    indices.flags.writeable = False
    return indices
