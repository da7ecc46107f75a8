"""From the arguments of `solve_qp` to a `Problem`, in the form that the back end takes."""

import jax.numpy as jnp

from .._cones.base import Cone, Vector
from .._cones.nonnegative import NonNegative
from .._matrices.base import Matrices
from .._matrices.dense import Dense
from .._matrices.elastic import Elastic
from .._matrices.separable import Separable
from .._problem.program import Given, Problem
from .._problem.rows import Rows
from .._problem.sparse import Sparse, with_every_entry
from .._solver.settings import Place
from .._thresholds import INFINITY
from .inputs import Data, dense
from .shapes import BOUND_SIGNS, MATRICES, check_normal_size, check_size
from .structure import is_separable


def build_problem(data: Data, cone: Cone | None, kernel: Place | None) -> Problem:
    """Stack the bounds under the inequalities, and mark the rows that are absent.

    An elastic problem's `c` and bounds include its slacks, and `coupling` and `holding` are those of `Elastic`.
    `unlifted` holds its arguments as they were given.
    """
    c, nothing, h = data["c"], jnp.zeros(0, data["c"].dtype), _stacked(data)
    cone = NonNegative(len(h)) if cone is None else cone
    absent = (h >= INFINITY) & cone.linear_rows()

    slacks = len(data.get("coupling", ()))
    no_rows = jnp.zeros((0, len(c) - slacks), c.dtype)
    given = {name: data[name] for name in MATRICES if name in data}
    if kernel in ("gpu", "emulator"):
        form = _dense
    elif kernel:
        form = _sparse if any(isinstance(matrix, Sparse) for matrix in given.values()) else _dense
    else:
        form = _separable if is_separable(given) else _dense
    lifts = slacks and form is _dense
    return Problem(  # pyright: ignore[reportCallIssue]
        matrices=form({"A": no_rows, "G": no_rows} | data),
        rows=Rows(~absent, len(c), tuple(sign for name, sign in BOUND_SIGNS.items() if name in data)),
        c=c,
        b=data.get("b", nothing),
        h=jnp.where(absent, 1, h),
        cone=cone,
        slacks=slacks,
        floored=not slacks or "lb" in data["unlifted"],
        given=kernel and (Given(_stacked(data["unlifted"]), data["penalty"]) if lifts else Given(h, nothing)),
    )


def _stacked(data: Data) -> Vector:
    c = data["c"]
    bounds = (jnp.broadcast_to(sign * data[name], c.shape) for name, sign in BOUND_SIGNS.items() if name in data)
    return jnp.concatenate([data.get("h", jnp.zeros(0, c.dtype)), *bounds])


def _dense(data: Data) -> Matrices:
    (p, k), m = data["A"].shape, data["G"].shape[0]
    check_size(k, p, m)
    Q, A, G = dense(data.get("Q")), dense(data["A"]), dense(data["G"])
    if "coupling" not in data:
        return Dense(Q, A, G)
    return Elastic(Dense(jnp.zeros((k, k), A.dtype) if Q is None else Q, A, G), data["coupling"], data["holding"])


def _separable(data: Data) -> Matrices:
    (p, n), Q = data["A"].shape, data.get("Q")
    check_normal_size(n, p)
    return Separable(Q.matvec(jnp.ones_like(data["c"])) if Q is not None and len(Q.rows) else None, dense(data["A"]))


def _sparse(data: Data) -> Matrices:
    """All three alike. The order of elimination then takes care of any slacks."""
    A, G = with_every_entry(data["A"]), with_every_entry(data["G"])
    (p, k), m = A.shape, G.shape[0]

    def zeros(height: int, width: int) -> Sparse:
        return Sparse(jnp.zeros(0, data["c"].dtype), [], [], (height, width))

    Q = with_every_entry(data["Q"]) if "Q" in data else zeros(k, k)
    if "coupling" in data:
        Q = Sparse.block([[Q, None], [None, Sparse.diagonal(data["holding"])]])
        A, G = Sparse.block([[A, zeros(p, m)]]), Sparse.block([[G, Sparse.diagonal(data["coupling"])]])
    return Dense(Q, A, G)  # pyright: ignore[reportArgumentType]
