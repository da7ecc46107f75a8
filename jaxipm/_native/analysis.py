"""Order and analyse the Newton system of a sparse problem, once for each pattern."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._cones.base import Cone
from .._cones.nonnegative import NonNegative
from .._problem.pattern import Pattern
from . import loader
from .cones import layout_of
from .matrix_variables import MOST_FILL, Patterns, rotation_fill

MOST_FACTOR_ENTRIES = 2**27
_BYTES_AN_ENTRY = 24  # Its value, and the indices that find it by column and by row.


class Analysis(NamedTuple):
    description: Int[np.ndarray, " length"]  # As `src/matrices/sparse/pattern.h` takes it.
    work: float  # Multiplications in one factorisation. Infinite if the factor is too large.


def analyse(Q: Pattern, A: Pattern, G: Pattern, cone: Cone | None = None, isotropic: tuple[int, ...] = ()) -> Analysis:
    return _analyse(Q, A, G, None if isinstance(cone, NonNegative) else cone, isotropic)


@functools.lru_cache(maxsize=64)
def _analyse(Q: Pattern, A: Pattern, G: Pattern, cone: Cone | None, isotropic: tuple[int, ...]) -> Analysis:
    if cone is not None and rotation_fill(cone, (Q, A, G), isotropic) > MOST_FILL:
        return Analysis(np.zeros(0, np.int32), math.inf)
    layout = layout_of(cone, (Q, A, G), isotropic)
    Q, A, G = layout.pad_patterns(Q, A, G)
    (p, n), m = A.shape, G.shape[0]
    indices = [part for pattern in (Q, A, G) for part in (pattern.rows, pattern.columns)]
    description = np.concatenate([[len(Q), len(A), len(G)], *indices, np.arange(n + p + m)], dtype=np.int32)
    work = loader.analyse(description, n, p, m, layout.table, MOST_FACTOR_ENTRIES)
    if math.isnan(work):
        raise MemoryError("jaxipm could not allocate the memory to analyse this sparsity pattern.")
    return Analysis(description, work)


def checked_description(patterns: Patterns, cone: Cone, isotropic: tuple[int, ...]) -> Int[np.ndarray, " length"]:
    (_, A, G), (description, work) = patterns, analyse(*patterns, cone, isotropic)
    if not len(description):
        fill = rotation_fill(cone, patterns, isotropic)
        raise ValueError(
            f"The problem is too large: its `PSD` cones fill in {fill:,} entries of `A` and `G`, and the limit is "
            f"{MOST_FILL:,}. A cone fills its rows times the variables that they hold, or if it is a matrix variable, "
            "times the other rows that hold it. Try a first-order solver."
        )
    if math.isinf(work):
        raise ValueError(
            f"The problem is too large: with {A.shape[1]} variables, {A.shape[0]} equalities and {G.shape[0]} "
            f"inequalities, its sparse factor fills in to more than {MOST_FACTOR_ENTRIES:,} entries, which would need "
            f"over {MOST_FACTOR_ENTRIES * _BYTES_AN_ENTRY / 1e9:.1f} GB of memory. Try a first-order solver."
        )
    return description
