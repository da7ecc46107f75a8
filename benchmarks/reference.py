"""Exact answers to strongly convex QPs: the solution by DAQP, and the gradient on its active set by NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from benchmarks.workloads import Data, is_batched, member

_DAQP_EQUALITY, _DAQP_INFINITY, _DAQP_SOLVED, _DAQP_INFEASIBLE = 5, 1e30, 1, -1


class Exact(NamedTuple):
    """Solutions and duals with the signs of `Solution`. They are NaN for an infeasible member."""

    x: Float[np.ndarray, "batch n"]
    y: Float[np.ndarray, "batch p"]
    z: Float[np.ndarray, "batch m"]
    z_lb: Float[np.ndarray, "batch n"]
    z_ub: Float[np.ndarray, "batch n"]


def _with_all_rows(problem: Data) -> Data:
    no_rows = np.zeros((0, len(problem["c"])))
    return {"A": no_rows, "b": np.zeros(0), "G": no_rows, "h": np.zeros(0)} | problem


def daqp_arguments(problem: Data) -> tuple[Any, ...]:
    """One problem as `daqp.solve` takes it: bounds first, if there are any, then equalities, then inequalities."""
    problem = _with_all_rows(problem)
    open_side = np.full(len(problem["c"]) if problem.keys() & {"lb", "ub"} else 0, np.inf)
    lb, ub, b, h = problem.get("lb", -open_side), problem.get("ub", open_side), problem["b"], problem["h"]
    upper = np.concatenate([ub, b, h]).clip(max=_DAQP_INFINITY)
    lower = np.concatenate([lb, b, np.full_like(h, -np.inf)]).clip(min=-_DAQP_INFINITY)
    sense = np.repeat(np.array([0, _DAQP_EQUALITY, 0], dtype=np.intc), [len(ub), len(b), len(h)])
    return problem["Q"], problem["c"], np.concatenate([problem["A"], problem["G"]]), upper, lower, sense


def _solve_one(problem: Data) -> list[Float[np.ndarray, " _"]]:
    import daqp  # Imported here so that `gradient` works without it.

    x, _, flag, info = daqp.solve(*daqp_arguments(problem), primal_tol=1e-11, dual_tol=1e-13)
    if flag not in (_DAQP_SOLVED, _DAQP_INFEASIBLE):
        raise RuntimeError(f"DAQP gave no reference answer: exit flag {flag}")
    z_box, y, z = np.split(info["lam"], np.cumsum([len(problem.get("ub", ())), len(problem.get("b", ()))]))
    z_box = z_box if z_box.size else np.zeros_like(x)
    answer = [x, y, z, np.maximum(-z_box, 0.0), np.maximum(z_box, 0.0)]
    return answer if flag == _DAQP_SOLVED else [np.full_like(part, np.nan) for part in answer]


def solve(data: Data) -> Exact:
    answers = [_solve_one(member(data, i)) for i in range(len(data["c"]))]
    return Exact(*map(np.stack, zip(*answers, strict=True)))


def _gradient_one(problem: Data, exact: Exact, w: Float[np.ndarray, " n"]) -> Data:
    """Hold the constraints with a positive multiplier as equalities, and solve the adjoint of that KKT system."""
    problem, (x, y, z, z_lb, z_ub) = _with_all_rows(problem), exact
    n, p, m = len(x), len(y), len(z)
    rows = np.concatenate([problem["A"], problem["G"], np.eye(n), np.eye(n)])
    active = np.concatenate([np.ones(p, bool), z > 0, z_lb > 0, z_ub > 0])
    k = active.sum()
    kkt = np.block([[problem["Q"], rows[active].T], [rows[active], np.zeros((k, k))]])
    u, on_active = np.split(np.linalg.solve(kkt, np.concatenate([w, np.zeros(k)])), [n])
    v = np.zeros(len(rows))
    v[active] = on_active
    b, h, lb, ub = np.split(v, np.cumsum([p, m, n]))
    Q, A, G = -(np.outer(u, x) + np.outer(x, u)) / 2, -np.outer(y, u) - np.outer(b, x), -np.outer(z, u) - np.outer(h, x)
    return {"Q": Q, "c": -u, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub}


def gradient(data: Data, exact: Any, w: Float[np.ndarray, "batch n"]) -> Data:
    """The gradient of sum(w * x) in all data. `exact` has the fields of `Exact`; infeasible members add nothing."""
    total = {name: np.zeros(value.shape) for name, value in data.items()}
    for i in np.flatnonzero(np.isfinite(exact.x).all(axis=1)):
        one = _gradient_one(member(data, i), Exact(*(getattr(exact, name)[i] for name in Exact._fields)), w[i])
        for name, value in member(total, i).items():
            value += one[name]
    return total


def gradient_errors(found: Data, exact: Data) -> Float[np.ndarray, " batch"]:
    """Each member's largest error in its own data, relative to its largest exact entry where that exceeds 1."""
    names = [name for name in exact if is_batched(name, exact[name])]

    def flat(arrays: Data) -> Float[np.ndarray, "batch entries"]:
        return np.concatenate([np.reshape(arrays[name], (len(exact["c"]), -1)) for name in names], axis=1)

    return np.abs(flat(found) - flat(exact)).max(axis=1) / np.abs(flat(exact)).max(axis=1).clip(min=1.0)
