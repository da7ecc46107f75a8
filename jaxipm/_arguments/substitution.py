"""Find the matrix variables whose cost is a multiple of the identity, and remove the residuals that hide it.

CVXPY writes `sum_squares(X - C)` with a new variable t for each entry: a cost `q t^2 / 2`, and a row `e t + a x = b`.
Substituting `t = (b - a x) / e` leaves a diagonal cost on X, and none of those rows.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._cones.base import Cone
from .._native.matrix_variables import candidates, large_matrices
from .._problem.pattern import Pattern
from .._problem.solution import Solution, Status
from .._problem.sparse import Sparse, on_pattern, pattern_of
from .inputs import Data
from .shapes import MATRICES
from .structure import is_known, known_sparse

Known = tuple[Pattern, Float[np.ndarray, " entries"]]  # With NaN for an entry that is not known yet.

_ISOTROPIC = 1e-6  # The most by which the costs may differ: that of a float32 `svec`. Refinement makes up for it.


class _Residuals(NamedTuple):
    t: Int[np.ndarray, " k"]
    rows: Int[np.ndarray, " k"]
    x: Int[np.ndarray, " k"]
    q: Float[np.ndarray, " k"]
    e: Float[np.ndarray, " k"]
    a: Float[np.ndarray, " k"]


@dataclasses.dataclass(frozen=True)
class Substitution:
    isotropic: tuple[int, ...]  # Those cones' first rows.
    residuals: _Residuals = dataclasses.field(compare=False, repr=False)
    key: bytes = dataclasses.field(repr=False)  # Stands for them in comparisons.

    def reduce(self, data: Data) -> Data:
        """The arguments without the residuals. Their matrices are `Sparse`."""
        t, rows, x, q, e, a = self._in(data["c"].dtype)
        if not len(t):
            return data
        variables, equalities = _others(t, len(data["c"])), _others(rows, len(data["b"]))
        every_row = np.ones(data["G"].shape[0], bool)
        Q, x = _part(data["Q"], variables, variables), (np.cumsum(variables) - 1)[x]
        pattern = Pattern(np.r_[Q.rows, x], np.r_[Q.columns, x], Q.shape)
        reduced = {
            "Q": on_pattern(pattern, jnp.concatenate([Q.values, q * (a / e) ** 2])),
            "c": data["c"][variables].at[x].add(-a / e * (q / e * data["b"][rows] + data["c"][t])),
            "A": _part(data["A"], equalities, variables),
            "G": _part(data["G"], every_row, variables),
        }
        kept = {"b": equalities, "warm_start.y": equalities, "warm_start.x": variables, "warm_start": variables}
        return data | reduced | {name: data[name][mask] for name, mask in kept.items() if name in data}

    def restore(self, data: Data, solution: Solution) -> Solution:
        """A certificate has no right side and no cost in it, and a failed member's data may be NaN."""
        t, rows, _, q, e, _ = self._in(data["c"].dtype)
        if not len(t):
            return solution
        b, c = (jnp.where(solution.status <= Status.STALLED, part, 0) for part in (data["b"][rows], data["c"][t]))
        x, y = self._whole(data, solution.status, solution.x, solution.y)
        if (history := solution.history) is not None:
            expand = functools.partial(self._whole, jax.lax.stop_gradient(data), jnp.int32(Status.MAX_ITER))
            xs, ys = jax.vmap(expand)(history.x, history.y)
            history = dataclasses.replace(history, x=xs, y=ys)
        objective, zeros = solution.objective + jnp.sum(b / e * (q / e * b / 2 + c)), jnp.zeros_like(x)
        return dataclasses.replace(solution, x=x, y=y, objective=objective, z_lb=zeros, z_ub=zeros, history=history)

    def _whole(
        self, data: Data, status: Int[Array, ""], kept_x: Float[Array, " n-k"], kept_y: Float[Array, " p-k"]
    ) -> tuple[Float[Array, " n"], Float[Array, " p"]]:
        t, rows, x, q, e, a = self._in(data["c"].dtype)
        variables, regular = _others(t, len(data["c"])), status <= Status.STALLED
        b, c = (jnp.where(regular, part, 0) for part in (data["b"][rows], data["c"][t]))
        b_held = jnp.where(status == Status.PRIMAL_INFEASIBLE, jax.lax.stop_gradient(data["b"][rows]), b)
        values = (b_held - a * kept_x[(np.cumsum(variables) - 1)[x]]) / e
        duals = jnp.where(regular, -(q * values + c) / e, jnp.where(jnp.isnan(values), jnp.nan, 0))
        return _merged(kept_x, variables, values, t), _merged(kept_y, _others(rows, len(data["b"])), duals, rows)

    def _in(self, dtype: np.dtype) -> _Residuals:
        return self.residuals._replace(**{name: getattr(self.residuals, name).astype(dtype) for name in "qea"})


def _others(removed: Int[np.ndarray, " k"], size: int) -> Bool[np.ndarray, " size"]:
    return ~np.isin(np.arange(size), removed)


def _part(matrix: Sparse, rows: Bool[np.ndarray, " m"], columns: Bool[np.ndarray, " n"]) -> Sparse:
    kept = rows[matrix.rows] & columns[matrix.columns]
    places = (np.cumsum(rows) - 1)[matrix.rows[kept]], (np.cumsum(columns) - 1)[matrix.columns[kept]]
    return on_pattern(Pattern(*places, (int(rows.sum()), int(columns.sum()))), matrix.values[kept])


def _merged(
    kept: Float[Array, " n-k"], mask: Bool[np.ndarray, " n"], others: Float[Array, " k"], places: Int[np.ndarray, " k"]
) -> Float[Array, " n"]:
    return jnp.concatenate([kept, others])[np.argsort(np.r_[np.flatnonzero(mask), places])]


def with_substitution(values: Data, n: int, cone: Cone | None) -> tuple[Substitution, Data] | None:
    """For a call's own arguments, which are returned with `Sparse` matrices. Q and G must be known."""
    if cone is None or "Q" not in values or "G" not in values or not large_matrices(cone):
        return None
    sparse: dict[str, Any] = {name: known_sparse(values[name]) for name in MATRICES if name in values}
    if sparse.get("A", ...) is None:  # Its rows hold no residual that can be seen, and it stays as it is.
        sparse.pop("A")
    if any(matrix is None for matrix in sparse.values()):
        return None
    matrices = {name: (pattern_of(matrix), _entries(matrix)) for name, matrix in sparse.items()}
    found = find_substitution(matrices, n, cone)
    return found and (found, dict(values) | sparse)


def _entries(matrix: Sparse) -> Float[np.ndarray, " entries"]:
    known = is_known(matrix.values) and matrix.values.ndim == 1
    return np.asarray(jax.device_get(matrix.values), float) if known else np.full(len(matrix.rows), np.nan)


def find_substitution(matrices: Mapping[str, Known], n: int, cone: Cone | None) -> Substitution | None:
    if cone is None or "Q" not in matrices or "G" not in matrices:
        return None
    (Q, curvatures), (G, coefficients) = matrices["Q"], matrices["G"]
    on_diagonal = Q.rows == Q.columns
    diagonal = np.bincount(Q.rows[on_diagonal], curvatures[on_diagonal], n).astype(float)
    diagonal[np.r_[Q.rows[~on_diagonal], Q.columns[~on_diagonal]]] = np.nan
    residuals = _residuals(matrices.get("A", (Pattern([], [], (0, n)), np.zeros(0))), G, diagonal)
    cost = diagonal + np.bincount(residuals.x, residuals.q * (residuals.a / residuals.e) ** 2, n)

    isotropic, chosen = [], np.zeros(n, bool)
    for first, entries in candidates(cone, G):
        with np.errstate(all="ignore"):
            ratios = cost[G.columns[entries]] / coefficients[entries] ** 2
        if 0 < ratios.min() and ratios.max() <= min(ratios.min() * (1 + _ISOTROPIC), np.finfo(float).max):
            isotropic.append(first)
            chosen[G.columns[entries]] = True
    residuals = _Residuals(*(part[chosen[residuals.x]] for part in residuals))
    return (
        Substitution(tuple(isotropic), residuals, b"".join(part.tobytes() for part in residuals)) if isotropic else None
    )


def _residuals(known: Known, G: Pattern, diagonal: Float[np.ndarray, " n"]) -> _Residuals:
    """Variables with a cost of their own, that are only in one equality, with one other variable."""
    (A, values), n = known, len(diagonal)
    free = (np.bincount(A.columns, minlength=n) == 1) & (np.bincount(G.columns, minlength=n) == 0) & (diagonal > 0)
    in_pairs = np.flatnonzero(np.bincount(A.rows, minlength=A.shape[0])[A.rows] == 2)
    first, second = in_pairs[np.argsort(A.rows[in_pairs], kind="stable")].reshape(-1, 2).T
    own, other = np.r_[first, second], np.r_[second, first]
    kept = (
        free[A.columns[own]] & (values[own] != 0) & np.isfinite(values[own] + values[other] + diagonal[A.columns[own]])
    )
    own, other = own[kept], other[kept]
    return _Residuals(
        A.columns[own], A.rows[own], A.columns[other], diagonal[A.columns[own]], values[own], values[other]
    )
