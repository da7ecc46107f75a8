"""The entry points for quadratic and linear programs."""

from typing import Any, Unpack

from .._arguments.inputs import require, require_nonnegative
from .._arguments.options import Options
from .._problem.solution import Solution
from .elastic import Elastic
from .entry import solve_batch
from .quadratic import Quadratic

MatrixLike = Any  # Anything that `jnp.asarray` takes, or a sparse matrix.
VectorLike = Any

_QUADRATIC, _ELASTIC = Quadratic(), Elastic()  # Making one takes as long as a small solve.


def solve_qp(
    Q: MatrixLike,
    c: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise `0.5 x'Qx + c'x` subject to `Ax = b`, `Gx <= h` and `lb <= x <= ub`.

    Leading axes are batch axes, and broadcast. A bound or an entry of `h` at or beyond 1e20 on its open side is absent,
    and so is a bound that is `None`. One row may be given as a vector and a number.

    Args:
        Q: Shape `(..., n, n)`. Its symmetric part is used, and must be positive semidefinite.
        c: Shape `(..., n)`.
        A: Shape `(..., p, n)`. Its rows may be dependent.
        b: Shape `(..., p)`.
        G: Shape `(..., m, n)`.
        h: Shape `(..., m)`.
        lb: Shape `(..., n)`, or a scalar.
        ub: Shape `(..., n)`, or a scalar.
        **options: See `Options`.

    Returns:
        A `Solution`, differentiable in all the data.
    """
    require(c=c)
    return solve_batch(_QUADRATIC, dict(Q=Q, c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub), options)


def solve_lp(
    c: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise `c'x` subject to `Ax = b`, `Gx <= h` and `lb <= x <= ub`. The arguments are those of `solve_qp`.

    The solution of an LP is piecewise constant in `c`: to train through it, set `grad_smoothing` or `smoothing`.
    """
    return solve_qp(None, c, A, b, G, h, lb, ub, **options)


def solve_elastic_qp(
    Q: MatrixLike,
    c: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    *,
    penalty: VectorLike,
    **options: Unpack[Options],
) -> Solution:
    """`solve_qp`, except that each row of `Gx <= h` may be violated at the cost `penalty * violation`.

    `penalty` is a nonnegative scalar or has shape `(..., m)`; `inf` makes a row hard. Equalities and bounds are always
    hard. The objective includes the penalties, `s` is `max(h - Gx, 0)`, and `z` is at most `penalty`.
    """
    require(c=c, penalty=penalty)
    require_nonnegative(penalty=penalty)
    given = dict(Q=Q, c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub, penalty=penalty)
    return solve_batch(_ELASTIC, given, options)
