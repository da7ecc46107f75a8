"""Semidefinite cones whose rows each hold one variable of their own, as in `X >> 0`.

The kernel rotates such a cone's variables into its frame, and not its rows. They are then eliminated one by one, which
leaves a system in the other rows that hold them. That needs their cost to be the same in every frame: linear, or else
isotropic, which is a multiple of the identity. A pattern cannot show the latter, so those cones' first rows are given.
"""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from .._cones.base import Cone
from .._cones.product import curved_cones
from .._cones.psd import PSD
from .._problem.pattern import Pattern

Patterns = tuple[Pattern, Pattern, Pattern]  # Of Q, A and G.

MOST_FILL = 2**25  # Each entry takes about 100 bytes while the pattern is analysed.
_LEAST_ORDER = 4  # A smaller matrix gains nothing.


def large_matrices(cone: Cone) -> list[tuple[int, PSD]]:
    return [(first, one) for first, one in curved_cones(cone) if isinstance(one, PSD) and one.k >= _LEAST_ORDER]


def candidates(cone: Cone, G: Pattern) -> Iterator[tuple[int, Int[np.ndarray, " rows"]]]:
    """The first row of each such cone, and the place among G's entries of each row's one."""
    if not (matrices := large_matrices(cone)):
        return
    counts, entry, curved = np.bincount(G.rows, minlength=G.shape[0]), np.zeros(G.shape[0], int), ~cone.linear_rows()
    entry[G.rows] = np.arange(len(G))
    in_cones = np.bincount(G.columns[curved[G.rows]], minlength=G.shape[1])
    for first, matrix in matrices:
        rows = slice(first, first + matrix.rows)
        if (counts[rows] == 1).all() and (in_cones[G.columns[entry[rows]]] == 1).all():
            yield first, entry[rows]


@functools.lru_cache(maxsize=64)
def eliminated(cone: Cone, patterns: Patterns, isotropic: tuple[int, ...]) -> dict[int, int]:
    """Those that are worth it, by their first rows, with the number of other rows that hold each."""
    Q, A, G = patterns
    found = {}
    for first, entries in candidates(cone, G):
        own = np.zeros(G.shape[1], bool)
        own[G.columns[entries]] = True
        others = sum(len(np.unique(M.rows[own[M.columns]])) for M in (A, G)) - len(entries)
        if others < len(entries) and (first in isotropic or not (own[Q.rows] | own[Q.columns]).any()):
            found[first] = others
    return found


def rotation_fill(cone: Cone, patterns: Patterns, isotropic: tuple[int, ...]) -> int:
    """The entries of A and G that the semidefinite cones fill, counted without making them."""
    G, variables, total = patterns[2], eliminated(cone, patterns, isotropic), 0
    order = np.argsort(G.rows, kind="stable")
    for first, factor in curved_cones(cone):
        if isinstance(factor, PSD):
            start, stop = np.searchsorted(G.rows, [first, first + factor.rows], sorter=order)
            total += factor.rows * variables.get(first, len(np.unique(G.columns[order[start:stop]])))
    return total
