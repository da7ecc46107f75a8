"""jaxipm, PIQP and Clarabel on one public problem, each at its default settings."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxipm
from benchmarks.contenders import place
from benchmarks.measure import require
from benchmarks.readers import Problem
from benchmarks.workloads import Data

ABSENT = 1e20


class Outcome(NamedTuple):
    status: str  # A `Status` name in lower case, or the solver's own word where none fits.
    x: Float[np.ndarray, " n"]
    iterations: int


def all_blocks(problem: Problem) -> Data:
    """The data with every block present, and without rows that have no finite side."""
    n = len(problem.data["c"])
    data = {"Q": np.zeros((n, n)), "lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
    data |= {"A": np.zeros((0, n)), "b": np.zeros(0), "G": np.zeros((0, n)), "h": np.zeros(0)} | problem.data
    present = data["h"] < ABSENT
    lb, ub = np.where(data["lb"] > -ABSENT, data["lb"], -np.inf), np.where(data["ub"] < ABSENT, data["ub"], np.inf)
    return data | {"G": data["G"][present], "h": data["h"][present], "lb": lb, "ub": ub}


def ours(problem: Problem, backend: str) -> Outcome:
    if problem.blocks:  # Cones have only the pure-JAX path.
        cones = [jaxipm.PSD(k) if k > 0 else jaxipm.NonNegative(-k) for k in problem.blocks]
        solution = jax.jit(lambda data: jaxipm.solve_conic(None, **data, cones=cones))(problem.data)
    else:
        data = place({"Q": all_blocks(problem)["Q"]} | problem.data, backend)
        solution = jax.jit(lambda data: jaxipm.solve_qp(**data, backend=backend))(data)
    outcome = Outcome(jaxipm.Status(int(solution.status)).name.lower(), np.array(solution.x), int(solution.iterations))
    jax.clear_caches()  # No two problems have one shape.
    return outcome


def piqp(problem: Problem) -> Outcome | None:
    """PIQP's dense solver, as ours is dense. It has no semidefinite cone."""
    require("piqp")
    from piqp import DenseSolver

    if problem.blocks:
        return None
    data, solver = all_blocks(problem), DenseSolver()
    Q, A, G = (np.asfortranarray(data[name]) for name in "QAG")
    solver.setup(Q, data["c"], A, data["b"], G, np.full_like(data["h"], -np.inf), data["h"], data["lb"], data["ub"])
    status = solver.solve().name.removeprefix("PIQP_").lower()
    return Outcome(status, np.array(solver.result.x), solver.result.info.iter)


def clarabel(problem: Problem) -> Outcome:
    require("clarabel", "scipy")
    from clarabel import DefaultSettings, DefaultSolver, NonnegativeConeT, PSDTriangleConeT, ZeroConeT
    from scipy.sparse import csc_matrix

    data, identity = all_blocks(problem), np.eye(len(problem.data["c"]))
    floored, capped = np.isfinite(data["lb"]), np.isfinite(data["ub"])
    rows = csc_matrix(np.concatenate([data["A"], data["G"], -identity[floored], identity[capped]]))
    sides = np.concatenate([data["b"], data["h"], -data["lb"][floored], data["ub"][capped]])
    cones = [PSDTriangleConeT(k) if k > 0 else NonnegativeConeT(-k) for k in problem.blocks]
    cones = cones or [ZeroConeT(len(data["b"])), NonnegativeConeT(len(sides) - len(data["b"]))]
    settings = DefaultSettings()
    settings.verbose = False
    solution = DefaultSolver(csc_matrix(np.triu(data["Q"])), data["c"], rows, sides, cones, settings).solve()
    names = {"Solved": "solved", "PrimalInfeasible": "primal_infeasible", "DualInfeasible": "dual_infeasible"}
    return Outcome(names.get(str(solution.status), str(solution.status)), np.array(solution.x), solution.iterations)
