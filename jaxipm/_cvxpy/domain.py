"""Move a solution, by about its rounding error, into the domains of the model's atoms.

CVXPY evaluates the objective at the variables' values, and `x**1.5` or `entr(x)` is not finite at -1e-20. An atom's
domain is a set of linear inequalities that its cones imply, so it can be read from the standard form.
"""

import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from jaxtyping import Float
from scipy.sparse.linalg import lsmr

from .affine import picker

Vector = Float[np.ndarray, " k"]

_ROUNDING = 4 * np.finfo(float).eps
_POSITIVE = np.finfo(float).tiny ** 0.5  # For a logarithm's argument or a divisor, which may not be zero.
_ROUNDS, _KRYLOV_STEPS = 20, 200
_MOST_CHANGE = 1e-6  # Relative to x. A point that needs more is infeasible, and not by rounding.


def into_domain(x: Vector, matrix: sp.csr_array, rhs: Vector, dims: ConeDims) -> Vector:
    """A point next to `x`, where `rhs - matrix @ x` is in or next to the cones."""
    implied, floor = _implied_by_cones(dims, len(rhs))
    if not len(floor):
        return x
    # The plain rows tie an atom's argument to the variables, as in `sqrt(minimum(x, y))`. They go first, since they
    # may leave no interior.
    plain = sp.eye_array(dims.nonneg, len(rhs), k=dims.zero, format="csr")
    every = sp.vstack([plain, implied], format="csr"), np.concatenate([np.zeros(dims.nonneg), floor])
    for weights, least in (every, (implied, floor)):
        x = _meet(x, sp.csr_array(weights @ matrix), weights @ rhs - least)
    return x


def _implied_by_cones(dims: ConeDims, height: int) -> tuple[sp.csr_array, Vector]:
    """Combinations of the slacks that the curved cones keep nonnegative, and the least that each may be."""
    sizes = np.array(dims.soc, int)
    heads = dims.zero + dims.nonneg + np.cumsum(sizes) - sizes
    triples = height - 3 * np.arange(dims.exp + len(dims.p3d), 0, -1)
    rotated, exponential, power = heads[sizes == 3], triples[: dims.exp], triples[dims.exp :]

    def rows(indices: np.ndarray) -> sp.csr_array:
        return picker(np.arange(len(indices)), indices, (len(indices), height))

    # CVXPY writes `t^2 <= u v` as the second-order cone `(u + v, u - v, 2 t)`.
    closed = [rows(rotated) + rows(rotated + 1), rows(rotated) - rows(rotated + 1), rows(power), rows(power + 1)]
    weights = sp.csr_array(sp.vstack([rows(exponential + 2), rows(exponential + 1), *closed]))
    return weights, np.where(np.arange(np.shape(weights)[0]) < dims.exp, _POSITIVE, 0)


def _meet(x: Vector, G: sp.csr_array, h: Vector) -> Vector:
    """A point with `Gx <= h`. A row with one entry is met by clipping, and the rest by least-norm corrections."""
    G.eliminate_zeros()
    entries = np.diff(G.indptr)
    lb, ub = _bounds(G[entries == 1], h[entries == 1], len(x))
    kept = (entries > 0) & np.isfinite(h)
    G, h, start = G[kept], h[kept], np.maximum(np.minimum(x, ub), lb)
    norms = np.sqrt(G.power(2).sum(axis=1))
    # An atom may add a row's terms in another order.
    margin = np.where(entries[kept] > 1, _ROUNDING * (abs(G) @ np.abs(start) + np.abs(h)), 0)
    x, working = start, np.zeros(len(h), bool)
    for _ in range(_ROUNDS):
        excess = (G @ x - h + margin) / norms
        if (worst := excess.max(initial=0)) <= 0:
            break
        # Each row that has been violated is aimed as far inside as the worst is outside, so a rough solve will do.
        working |= excess > 0
        depth = max(worst, (margin / norms)[working].max())
        rows = sp.diags_array(1 / norms[working]) @ G[working]
        x = x - depth * lsmr(rows, np.maximum(excess[working] / depth + 1, 0), maxiter=_KRYLOV_STEPS)[0]
    x = np.maximum(np.minimum(x, ub), lb)
    return x if np.abs(x - start).max() <= _MOST_CHANGE * np.abs(start).max() else start


def _bounds(G: sp.csr_array, h: Vector, n: int) -> tuple[Vector, Vector]:
    """From rows with one entry each."""
    limits, is_upper = h / G.data, G.data > 0
    limits = np.where(G.data * limits > h, np.nextafter(limits, np.where(is_upper, -np.inf, np.inf)), limits)
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    np.maximum.at(lb, G.indices[~is_upper], limits[~is_upper])
    np.minimum.at(ub, G.indices[is_upper], limits[is_upper])
    return lb, ub
