"""The batches on which every back end must agree with the CPU kernel."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

import jaxipm
from benchmarks import published, workloads
from benchmarks.workloads import Data
from jaxipm import Status

BACKENDS = ("native", "host", "xla")


class Case(NamedTuple):
    data: dict[str, Any]  # The arguments that are differentiated.
    statuses: Int[np.ndarray, " batch"]  # Known from how the data were made.
    options: Mapping[str, Any] = {}
    backends: tuple[str, ...] = BACKENDS
    warm: bool = False


def solve(data: Mapping[str, Any], **options: Any) -> jaxipm.Solution:
    if "cones" in options:
        return jaxipm.solve_conic(**data, **options)
    return (jaxipm.solve_elastic_qp if "penalty" in data else jaxipm.solve_qp)(**data, **options)


def _solvable(data: dict[str, Any], **fields: Any) -> Case:
    return Case(data, np.full(len(data["c"]), Status.SOLVED), **fields)


def _with_failures(data: Data) -> Case:
    """Spoil members 1 to 3, and 4 if there is a Q. Their neighbours must not notice."""
    case, (c, A, b, G, h) = _solvable(data), (data[name] for name in ("c", "A", "b", "G", "h"))
    G[1, -1], h[1, -1] = -G[1, :3].sum(axis=0), -h[1, :3].sum() - 1
    A[2, :, 0], G[2, :, 0], b[2], h[2], c[2, 0] = 0, -abs(G[2, :, 0]), 0, 1, -1  # Nothing stops x[0] from rising.
    G[3, -1, -1] = np.nan
    case.statuses[1:4] = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_DATA
    if "ub" in data:
        data["ub"][2, 0] = np.inf
    if data["Q"] is not None:
        data["Q"][2, 0] = data["Q"][2, :, 0] = 0
        data["Q"][4, 0, 0], case.statuses[4] = -1, Status.NONCONVEX
    return case


def _lp(size: int) -> Case:
    data = workloads.batch("small", 1, size)
    limit = np.full(data["c"].shape, 6.0)
    return _with_failures(data | dict(Q=None, lb=-limit, ub=limit))


def _bounds(size: int) -> Case:
    data = workloads.training_batch("bounds", "small", 2, size)
    data["ub"][:, ::3] = np.inf
    return _solvable(data | dict(Q=data["Q"][0]))  # A shared array is read with no stride, and its gradient summed.


def _elastic(size: int) -> Case:
    data = published.arm(np.random.default_rng(3), size)
    data["G"][1, 1], data["h"][1, :2] = -data["G"][1, 0], -1  # Two rows conflict, so one must give.
    data["c"][3, 0] = np.nan
    case = _solvable(data | dict(penalty=data["penalty"] * np.linspace(1, 2, len(data["penalty"]))))
    case.statuses[3] = Status.INVALID_DATA
    return case


def _sparse(size: int) -> Case:
    data = published.stages(np.random.default_rng(4), size, horizon=6)
    matrices = {name: jaxipm.Sparse.from_matrix(data[name]) for name in ("Q", "A")}
    return _solvable(data | matrices | dict(c=np.tile(data["c"], (size, 1))), backends=("host",))


def _cone(size: int) -> Case:
    data = workloads.batch("tiny", 5, size)
    n = data["c"].shape[1]
    ball = dict(Q=data["Q"], c=data["c"], G=np.vstack([np.zeros(n), -np.eye(n)]), h=np.eye(n + 1)[0])
    return _solvable(ball, options=dict(cones=[jaxipm.SecondOrder(n + 1)]), backends=("host",))


def _plain(shape: str, **fields: Any) -> Callable[[int], Case]:
    return lambda size: _solvable(workloads.batch(shape, 6, size), **fields)


CASES: dict[str, Callable[[int], Case]] = {
    "QP with failures": lambda size: _with_failures(workloads.batch("small", 0, size)),
    "LP with failures": _lp,
    "bounds": _bounds,
    "elastic": _elastic,
    "warm start": _plain("small", warm=True),
    "smoothing": _plain("small", options=dict(smoothing=1e-2)),
    "grad_smoothing": _plain("tiny", options=dict(grad_smoothing=1e-2)),
    "large": _plain("large", backends=("native", "host")),  # More variables than a warp has lanes.
    "sparse": _sparse,
    "cone": _cone,
}
