"""The solves, with the arguments of their JAX namesakes."""

from collections.abc import Sequence
from typing import Unpack

from .._api import conic, solve
from .._api.solve import MatrixLike, VectorLike
from .._arguments.options import Options
from .._cones.base import Cone
from .._cones.exponential import Exponential
from .._cones.nonnegative import NonNegative
from .._cones.power import Power
from .._cones.psd import PSD
from .._cones.second_order import SecondOrder
from .solution import Solution
from .solver import plain_options, solver

_CONES = {kind.__name__: kind for kind in (NonNegative, SecondOrder, Exponential, Power, PSD)}

_quadratic = solver(lambda data, **options: solve.solve_qp(**data, **options))
_elastic = solver(lambda data, **options: solve.solve_elastic_qp(**data, **options))
_conic = solver(
    lambda data, cones, **options: conic.solve_conic(
        **data, cones=[_CONES[name](*size) for name, *size in cones], **options
    )
)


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
    """`jaxipm.solve_qp`, on tensors."""
    return Solution(*_quadratic(dict(Q=Q, c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub), plain_options(options)))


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
    """`jaxipm.solve_lp`, on tensors."""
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
    """`jaxipm.solve_elastic_qp`, on tensors."""
    data = dict(Q=Q, c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub, penalty=penalty)
    return Solution(*_elastic(data, plain_options(options)))


def solve_conic(
    Q: MatrixLike | None,
    c: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    *,
    cones: Sequence[Cone],
    **options: Unpack[Options],
) -> Solution:
    """`jaxipm.solve_conic`, on tensors."""
    plain = [(type(cone).__name__, *vars(cone).values()) for cone in conic.checked_cones(cones)]
    return Solution(*_conic(dict(Q=Q, c=c, A=A, b=b, G=G, h=h), plain_options(options) | {"cones": plain}))
