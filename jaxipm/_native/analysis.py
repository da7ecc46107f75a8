"""Order and analyse the Newton system of a sparse problem, once for each pattern."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._problem.pattern import Pattern
from . import loader

MOST_FACTOR_ENTRIES = 2**27
_BYTES_AN_ENTRY = 20  # Its value, and the indices that find it by column and by row.


class Analysis(NamedTuple):
    description: Int[np.ndarray, " length"]  # As `src/pattern.h` takes it.
    work: float  # Multiplications in one factorisation. Infinite if the factor is too large.


@functools.lru_cache(maxsize=64)
def analyse(Q: Pattern, A: Pattern, G: Pattern) -> Analysis:
    (p, n), m = A.shape, G.shape[0]
    indices = [part for pattern in (Q, A, G) for part in (pattern.rows, pattern.columns)]
    rows, columns = np.concatenate([Q.rows, n + A.rows, n + p + G.rows]), np.concatenate(indices[1::2])
    description = np.concatenate([[len(Q), len(A), len(G)], *indices, _order(rows, columns, n + p + m)], dtype=np.int32)
    work = loader.analyse(description, n, p, m, MOST_FACTOR_ENTRIES)
    if math.isnan(work):
        raise MemoryError("jaxipm could not allocate the memory to analyse this sparsity pattern.")
    return Analysis(description, work)


def checked_description(Q: Pattern, A: Pattern, G: Pattern) -> Int[np.ndarray, " length"]:
    description, work = analyse(Q, A, G)
    if math.isinf(work):
        raise ValueError(
            f"The problem is too large: with {A.shape[1]} variables, {A.shape[0]} equalities and {G.shape[0]} "
            f"inequalities, its sparse factor fills in to more than {MOST_FACTOR_ENTRIES:,} entries, which would need "
            f"over {MOST_FACTOR_ENTRIES * _BYTES_AN_ENTRY / 1e9:.1f} GB of memory. Try a first-order solver."
        )
    return description


def _order(rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " k"], size: int) -> Int[np.ndarray, " size"]:
    """SuperLU's minimum-degree order of the symmetric matrix with these entries."""
    # Few programs need these, and they take a while to import.
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spilu

    graph = coo_array((np.ones(2 * len(rows)), (np.r_[rows, columns], np.r_[columns, rows])), (size, size)).tocsc()
    degrees = np.diff(graph.indptr)
    # Dense rows and columns would come last anyway, and make the search quadratic.
    dense = degrees > max(16, 10 * math.sqrt(size))
    if len(kept := np.flatnonzero(~dense)) < 2:
        return np.argsort(degrees, kind="stable")
    graph = graph[kept][:, kept] if dense.any() else graph
    graph.data[:] = -1e-3 / size
    # SciPy gives the order only with a factor. This one drops every entry off the diagonal, so it costs no fill.
    matrix = (graph + diags_array(np.ones(len(kept)))).tocsc()
    options = dict(diag_pivot_thresh=0, options=dict(SymmetricMode=True, Equil=False), relax=1, panel_size=1)
    step = spilu(matrix, drop_tol=0.5, fill_factor=1, drop_rule="basic", permc_spec="MMD_AT_PLUS_A", **options).perm_c
    return np.r_[kept[np.argsort(step)], np.flatnonzero(dense)]
