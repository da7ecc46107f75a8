"""Choose between dense and sparse matrices.

A `Sparse` is always solved as one on the kernel. Anything else whose zeros are known is, if that is less work.
"""

import collections
import math
import threading
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Bool

from .._cones.base import Cone
from .._jax.control import is_staging
from .._native.analysis import analyse
from .._problem.pattern import Pattern, full_pattern
from .._problem.sparse import Sparse, full_shape, pattern_of, placed_like
from .._thresholds import INFINITY
from .shapes import MATRICES, MAX_ENTRIES, fits_dense

_LEAST_WORK = 1e5  # Below this many multiplications a step, it is not worth looking for zeros.
_LEAST_WORK_IF_FULL = 1e7  # The same for an LP with full rows, whose only zeros are those of Q.
_WORTH_THE_HOST = 1e7  # From this many, about 250 variables, a GPU leaves a sparse problem to the CPU kernel.
_MOST_DENSITY = 0.25
_MARGIN = 4  # An indexed multiplication costs about this many dense ones.
_PRODUCTS = 8  # With each matrix, in a step.
_PATTERNS, _WORTH_COMPILING = 3, 1e10  # For each set of shapes, unless a dense step is this much work.

_seen: collections.OrderedDict[Any, set[Any]] = collections.OrderedDict()
_lock = threading.Lock()


def find_sparsity(
    values: Mapping[str, Any], sizes: Mapping[str, int], cone: Cone | None, on_kernel: bool
) -> dict[str, Any]:
    """`values`, with a `Sparse` for each matrix whose zeros are known, if the problem is better solved so."""
    if not looks_for_zeros(values, sizes):
        return dict(values)
    matrices = {name: values[name] for name in MATRICES if name in values}
    n, p, m = (sizes[axis] for axis in "npm")
    asked = any(isinstance(matrix, Sparse) for matrix in matrices.values())
    if not on_kernel:
        return {**values, **({} if m else _known_diagonal(values, n, p, insist=asked))}
    found = {name: sparse for name, matrix in matrices.items() if (sparse := known_sparse(matrix)) is not None}
    if not asked:
        if not found and "Q" not in matrices and _dense_work(n, p, m) >= _LEAST_WORK_IF_FULL:
            found["Q"] = matrices["Q"] = _no_curvature(n)
        entries = sum(len(found[k].rows) if k in found else math.prod(matrices[k].shape[-2:]) for k in matrices)
        if not found or entries > _MOST_DENSITY * n * (n + p + m):
            return dict(values)
        patterns = patterns_of(matrices | found)
        optional = fits_dense(n, p, m) and _dense_work(n, p, m) < _WORTH_COMPILING and not is_staging()
        if (optional and _zeros_move(matrices, patterns)) or not is_less_work(patterns, n, cone):
            return dict(values)
    return {**values, **found}


def looks_for_zeros(values: Mapping[str, Any], sizes: Mapping[str, int]) -> bool:
    asked = any(isinstance(value, Sparse) for value in values.values())
    return asked or _dense_work(*(sizes[axis] for axis in "npm")) >= _LEAST_WORK


def is_separable(matrices: Mapping[str, Any]) -> bool:
    """Whether a sparse problem has a diagonal Q, or none, and only bounds for inequalities."""
    if ("G" in matrices and matrices["G"].shape[0]) or not any(isinstance(m, Sparse) for m in matrices.values()):
        return False
    return "Q" not in matrices or (isinstance(matrices["Q"], Sparse) and pattern_of(matrices["Q"]).is_diagonal)


def is_less_work(patterns: Mapping[str, Pattern], n: int, cone: Cone | None) -> bool:
    """Whether the kernel had better solve a problem with these patterns as sparse."""
    p, m = (patterns[name].shape[0] if name in patterns else 0 for name in "AG")
    return not fits_dense(n, p, m) or _sparse_work(patterns, n, cone) < _dense_work(n, p, m)


def is_large_and_sparse(patterns: Mapping[str, Pattern], n: int, cone: Cone | None) -> bool:
    """Whether pure JAX would refuse a problem with these patterns, or do much more work on it than the CPU kernel."""
    p, m = (patterns[name].shape[0] if name in patterns else 0 for name in "AG")
    if m or ("Q" in patterns and not patterns["Q"].is_diagonal):
        return is_large(n, p, m) and is_less_work(patterns, n, cone)
    work = p * p * (n / 2 + p / 6) + _PRODUCTS * n * p  # Of the normal equations.
    return p * (n + p) > MAX_ENTRIES or (work >= _WORTH_THE_HOST and _sparse_work(patterns, n, cone) < work)


def is_large(n: int, p: int, m: int) -> bool:
    return _dense_work(n, p, m) >= _WORTH_THE_HOST


def patterns_of(values: Mapping[str, Any]) -> dict[str, Pattern]:
    given = {name: values[name] for name in MATRICES if name in values}
    return {k: pattern_of(M) if isinstance(M, Sparse) else full_pattern(M.shape[-2:]) for k, M in given.items()}


def _sparse_work(patterns: Mapping[str, Pattern], n: int, cone: Cone | None) -> float:
    """In dense multiplications."""
    Q, A, G = (patterns[name] if name in patterns else Pattern([], [], (n * (name == "Q"), n)) for name in MATRICES)
    return _MARGIN * (analyse(Q, A, G, cone).work + _PRODUCTS * sum(map(len, (Q, A, G))))


def suits_normal_equations(curved: Bool[np.ndarray, " n"], bounded: Bool[np.ndarray, " n"], p: int) -> bool:
    """Whether a separable problem had better be solved as one.

    A variable with no curvature and no bound costs it accuracy.
    """
    n = len(curved)
    return not fits_dense(n, p, 0) or (_dense_work(n, p, 0) >= _LEAST_WORK and bool(np.all(curved | bounded)))


def _known_diagonal(values: Mapping[str, Any], n: int, p: int, insist: bool) -> dict[str, Sparse]:
    """For pure JAX, a Q that makes the problem separable. Its pattern is the whole diagonal, whatever its zeros."""
    Q = known_sparse(values["Q"]) if "Q" in values else _no_curvature(n)
    if Q is None or not is_known(Q.values) or not pattern_of(Q).is_diagonal:
        return {}
    entries = np.asarray(jax.device_get(Q.values))
    diagonal = np.zeros((*entries.shape[:-1], n), entries.dtype)
    np.add.at(diagonal.T, Q.rows, entries.T)
    bounded = np.zeros(n, bool)
    for bound in (values[name] for name in ("lb", "ub") if name in values and is_known(values[name])):
        bounded |= _in_every_member(np.abs(jax.device_get(bound)) < INFINITY)
    wanted = insist or suits_normal_equations(_in_every_member(diagonal > 0), bounded, p)
    return {"Q": Sparse.diagonal(placed_like(diagonal, Q.values)) if "Q" in values else Q} if wanted else {}


def _no_curvature(n: int) -> Sparse:
    return Sparse(np.zeros(0), [], [], (n, n))


def _in_every_member(holds: Bool[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    return holds.all(axis=tuple(range(holds.ndim - 1)))


def _dense_work(n: int, p: int, m: int) -> float:
    return n * n * (m + p) / 2 + (n + p) ** 3 / 6 + _PRODUCTS * n * (n + p + m)


def known_sparse(matrix: Any) -> Sparse | None:
    """`None` if its zeros are not known here and now, or are few."""
    if hasattr(matrix, "todense"):
        # Of a plain BCOO only the indices need be known. Any other kind is read whole.
        plain = hasattr(matrix, "n_sparse") and not hasattr(matrix, "indptr") and matrix.n_sparse == matrix.ndim == 2
        parts = [matrix.indices] if plain else jax.tree.leaves(matrix)
        return Sparse.from_matrix(matrix) if all(map(is_known, parts)) else None
    if not is_known(matrix) or not matrix.size:
        return None
    known = np.asarray(jax.device_get(matrix))
    first = known[(0,) * (known.ndim - 2)]  # One member shows that a batch is dense.
    return None if np.count_nonzero(first) > 2 * _MOST_DENSITY * first.size else Sparse.from_matrix(matrix)


def is_known(array: Any) -> bool:
    """Whether its entries can be read here and now, with no transfer."""
    if isinstance(array, Tracer) or not isinstance(array, jax.Array):
        return not isinstance(array, Tracer)
    return [device.platform for device in array.devices()] == ["cpu"] and jax.typeof(array).sharding.mesh.empty


def _zeros_move(matrices: Mapping[str, Any], patterns: Mapping[str, Pattern]) -> bool:
    """Whether these shapes have had too many other patterns. Each costs a compilation, where dense arrays need one."""
    shapes, key = tuple((name, full_shape(matrix)) for name, matrix in matrices.items()), hash(tuple(patterns.values()))
    with _lock:
        known = _seen.setdefault(shapes, set())
        if len(_seen) > 1024:
            _seen.popitem(last=False)
        if len(known) < _PATTERNS:
            known.add(key)
        return key not in known
