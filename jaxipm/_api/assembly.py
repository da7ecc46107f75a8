"""From the arguments of `solve_qp` to a `Problem`, in the form that the back end takes."""

from typing import Any

import jax.numpy as jnp

from .._cones.base import Cone
from .._cones.nonnegative import NonNegative
from .._problem.curvature import Curvature
from .._problem.program import INFINITY, Problem
from .._problem.rows import Rows
from .._problem.sparse import Sparse, with_every_entry
from .inputs import Data, dense
from .member import BOUND_SIGNS
from .shapes import MATRICES, check_normal_size, check_size
from .structure import is_separable


def build_problem(data: Data, cone: Cone | None, on_kernel: bool) -> Problem:
    """Stack the bounds under the inequalities, and mark the rows that are absent.

    An elastic problem's `c` and bounds go on to its slacks, which have a `coupling` to their rows and a `holding`
    curvature. `floored` says whether it had lower bounds of its own.
    """
    c, nothing = data["c"], jnp.zeros(0, data["c"].dtype)
    signs = {name: sign for name, sign in BOUND_SIGNS.items() if name in data}
    bounds = (jnp.broadcast_to(sign * data[name], c.shape) for name, sign in signs.items())
    h = jnp.concatenate([data.get("h", nothing), *bounds])
    cone = NonNegative(len(h)) if cone is None else cone
    absent = (h >= INFINITY) & cone.linear_rows()

    matrices = {name: data[name] for name in MATRICES if name in data}
    separable = not on_kernel and is_separable(matrices)
    sparse = on_kernel and any(isinstance(matrix, Sparse) for matrix in matrices.values())
    slacks = len(data.get("coupling", ()))
    no_rows = jnp.zeros((0, len(c) - slacks), c.dtype)
    convert = _separable if separable else _sparse if sparse else _dense
    Q, A, G, coupling = convert({"A": no_rows, "G": no_rows} | data)
    rows = Rows(G, ~absent, tuple(signs.values()), coupling)
    b, h, floored = data.get("b", nothing), jnp.where(absent, 1, h), data.get("floored", True)
    return Problem(Q=Q, c=c, A=A, b=b, rows=rows, h=h, cone=cone, separable=separable, slacks=slacks, floored=floored)


_Matrices = tuple[Curvature | None, Any, Any, Any]  # Q, A, G and any coupling.


def _dense(data: Data) -> _Matrices:
    (p, k), m = data["A"].shape, data["G"].shape[0]
    check_size(k, p, m)
    A, G = dense(data["A"]), dense(data["G"])
    if "coupling" not in data:
        return Curvature(dense(data["Q"])) if "Q" in data else None, A, G, None
    Q = dense(data["Q"]) if "Q" in data else jnp.zeros((k, k), A.dtype)
    return Curvature(Q, data["holding"]), jnp.pad(A, ((0, 0), (0, m))), G, data["coupling"]


def _separable(data: Data) -> _Matrices:
    (p, n), dtype = data["A"].shape, data["c"].dtype
    check_normal_size(n, p)
    Q = None
    if "Q" in data and len(data["Q"].rows):
        Q = Curvature(jnp.zeros((0, 0), dtype), data["Q"].matvec(jnp.ones(n, dtype)))
    return Q, dense(data["A"]), dense(data["G"]), None


def _sparse(data: Data) -> _Matrices:
    """All three alike. The order of elimination then takes care of any slacks."""
    A, G = with_every_entry(data["A"]), with_every_entry(data["G"])
    (p, k), m = A.shape, G.shape[0]

    def zeros(height: int, width: int) -> Sparse:
        return Sparse(jnp.zeros(0, data["c"].dtype), [], [], (height, width))

    Q = with_every_entry(data["Q"]) if "Q" in data else zeros(k, k)
    if "coupling" in data:
        Q = Sparse.block([[Q, None], [None, Sparse.diagonal(data["holding"])]])
        A, G = Sparse.block([[A, zeros(p, m)]]), Sparse.block([[G, Sparse.diagonal(data["coupling"])]])
    return Curvature(Q), A, G, None
