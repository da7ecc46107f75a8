"""From CVXPY's standard form, `rhs - matrix @ x` in a product of cones, to the arguments of our solvers."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from jaxtyping import Int

from .._cones.base import Cone
from .._cones.exponential import Exponential
from .._cones.nonnegative import NonNegative
from .._cones.power import Power
from .._cones.psd import PSD
from .._cones.second_order import SecondOrder

Cones = tuple[Cone, ...]


class Bound(NamedTuple):
    """The rows that read `sign * x[column] <= rhs[row]`, at most one for each column."""

    sign: int
    rows: Int[np.ndarray, " k"]
    columns: Int[np.ndarray, " k"]


class Layout(NamedTuple):
    """Where each row of the standard form goes."""

    equalities: Int[np.ndarray, " p"]
    inequalities: Int[np.ndarray, " m"]
    bounds: dict[str, Bound]  # Under "lb" and "ub", if there are any.
    cones: Cones | None  # `None` for an LP or QP.


def find_layout(matrix: sp.csr_array, dims: ConeDims) -> Layout:
    """Sort the rows of `matrix`, which holds NaN wherever an entry is not known yet."""
    height, _ = np.shape(matrix)
    equalities, rows = np.arange(dims.zero), np.arange(dims.zero, height)
    if dims.soc or dims.psd or dims.exp or dims.p3d:
        linear = [NonNegative(dims.nonneg)] if dims.nonneg else []
        symmetric = *linear, *map(functools.cache(SecondOrder), dims.soc), *map(functools.cache(PSD), dims.psd)
        return Layout(equalities, rows, {}, (*symmetric, *[Exponential()] * dims.exp, *map(Power, dims.p3d)))
    singletons, bounds = rows[np.diff(matrix.indptr)[rows] == 1], {}
    for name, sign in (("lb", -1), ("ub", 1)):
        candidates = singletons[matrix.data[matrix.indptr[singletons]] == sign]
        columns, first = np.unique(matrix.indices[matrix.indptr[candidates]], return_index=True)
        if len(columns):
            bounds[name] = Bound(sign, candidates[first], columns)
            rows = np.setdiff1d(rows, candidates[first])
    return Layout(equalities, rows, bounds, None)
