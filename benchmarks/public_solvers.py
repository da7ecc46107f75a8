"""jaxipm, PIQP and Clarabel on one public problem, each at its default settings."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

import jaxipm
from benchmarks.contenders import place
from benchmarks.measure import Unavailable, require
from benchmarks.readers import Problem
from benchmarks.workloads import Data
from jaxipm._cones.product import product_of
from jaxipm._native.analysis import analyse
from jaxipm._problem.sparse import pattern_of

ABSENT = 1e20


class Outcome(NamedTuple):
    status: str  # A `Status` name in lower case, or the solver's own word where none fits.
    x: Float[np.ndarray, " n"]
    iterations: int
    seconds: float  # For any ordering and analysis and the solve, but not for compiling.


def all_blocks(problem: Problem) -> Data:
    """The data with every block present, sparse matrices, and no rows that have no finite side."""
    n = len(problem.data["c"])
    data = {"Q": (n, n), "A": (0, n), "b": np.zeros(0), "G": (0, n), "h": np.zeros(0)}
    data |= {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)} | problem.data
    data |= {name: sp.csr_array(data[name], dtype=float) for name in "QAG"}
    present = data["h"] < ABSENT
    lb, ub = np.where(data["lb"] > -ABSENT, data["lb"], -np.inf), np.where(data["ub"] < ABSENT, data["ub"], np.inf)
    return data | {"G": data["G"][present], "h": data["h"][present], "lb": lb, "ub": ub}


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def ours(problem: Problem, backend: str, sparse: bool) -> Outcome:
    matrices, analysing = {name: all_blocks(problem)[name] for name in "QAG"}, 0.0
    matrices = {name: jaxipm.Sparse.from_matrix(M) if sparse else M.toarray() for name, M in matrices.items()}
    if sparse and backend != "xla":
        Q, A, G = map(pattern_of, matrices.values())
        analysing = _timed(lambda: analyse(Q, A, G, product_of(problem.cones)))[1]
    if problem.cones:
        data = {name: value for name, value in (problem.data | matrices).items() if name in problem.data}
        solve = jax.jit(lambda data: jaxipm.solve_conic(**{"Q": None} | data, cones=problem.cones, backend=backend))
    else:
        data = place(all_blocks(problem) | matrices, backend)
        solve = jax.jit(lambda data: jaxipm.solve_qp(**data, backend=backend))
    try:
        compiled = solve.lower(data).compile()
    except ValueError as error:
        if "too large" not in str(error):
            raise
        raise Unavailable(f"it refuses some problems as too large, and they are not counted. {error}") from None
    solution, seconds = _timed(lambda: jax.device_get(compiled(data)))
    jax.clear_caches()  # No two problems have one shape.
    status = jaxipm.Status(int(solution.status)).name.lower()
    return Outcome(status, solution.x, int(solution.iterations), analysing + seconds)


def piqp(problem: Problem, sparse: bool) -> Outcome | None:
    """Its dense or its sparse solver, as ours is. It has no cones."""
    require("piqp")
    from piqp import DenseSolver, SparseSolver

    if problem.cones:
        return None
    data, solver = all_blocks(problem), SparseSolver() if sparse else DenseSolver()
    Q, A, G = (sp.csc_matrix(data[name]) if sparse else data[name].toarray(order="F") for name in "QAG")
    arguments = Q, data["c"], A, data["b"], G, np.full_like(data["h"], -np.inf), data["h"], data["lb"], data["ub"]
    (_, status), seconds = _timed(lambda: (solver.setup(*arguments), solver.solve()))
    name = status.name.removeprefix("PIQP_").lower()
    return Outcome(name, np.array(solver.result.x), solver.result.info.iter, seconds)


def clarabel(problem: Problem, sparse: bool) -> Outcome:
    """It is sparse either way."""
    require("clarabel")
    import clarabel as peer

    data, identity = all_blocks(problem), sp.eye_array(len(problem.data["c"]), format="csr")
    floored, capped = np.isfinite(data["lb"]), np.isfinite(data["ub"])
    rows = sp.csc_matrix(sp.vstack([data["A"], data["G"], -identity[floored], identity[capped]]))
    sides = np.concatenate([data["b"], data["h"], -data["lb"][floored], data["ub"][capped]])
    kinds = {jaxipm.NonNegative: peer.NonnegativeConeT, jaxipm.SecondOrder: peer.SecondOrderConeT}
    kinds |= {
        jaxipm.PSD: peer.PSDTriangleConeT,
        jaxipm.Exponential: peer.ExponentialConeT,
        jaxipm.Power: peer.PowerConeT,
    }
    cones = [kinds[type(cone)](*vars(cone).values()) for cone in problem.cones]
    cones = [peer.ZeroConeT(len(data["b"])), *(cones or [peer.NonnegativeConeT(len(sides) - len(data["b"]))])]
    settings, Q = peer.DefaultSettings(), sp.csc_matrix(sp.triu(data["Q"]))
    settings.verbose = False
    solution, seconds = _timed(lambda: peer.DefaultSolver(Q, data["c"], rows, sides, cones, settings).solve())
    names = {"Solved": "solved", "PrimalInfeasible": "primal_infeasible", "DualInfeasible": "dual_infeasible"}
    status = names.get(str(solution.status), str(solution.status))
    return Outcome(status, np.array(solution.x), solution.iterations, seconds)
