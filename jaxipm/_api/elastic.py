"""Elastic inequalities, as a larger QP: `Gx - v <= h` with `v >= 0`, at the cost `penalty'v`.

Its matrices are never formed, unless they are sparse: each Newton system eliminates v.
"""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.linalg import largest, matmul
from .._problem.program import INFINITY
from .._problem.solution import Solution
from .._problem.sparse import Sparse
from .inputs import Data
from .quadratic import Quadratic


@final
class Elastic(Quadratic):
    def arguments(self, data: Data) -> Data:
        return _lift(data) if "G" in data else data

    def present(self, data: Data, solution: Solution) -> Solution:
        if "G" not in data:
            return solution
        n, history = len(data["c"]), solution.history
        x = solution.x[:n]
        s = jnp.where(data["penalty"] == 0, jnp.maximum(data["h"] - matmul(data["G"], x), 0), solution.s)
        history = None if history is None else dataclasses.replace(history, x=history.x[:, :n])
        return dataclasses.replace(solution, x=x, s=s, z_lb=solution.z_lb[:n], z_ub=solution.z_ub[:n], history=history)


def _lift(data: Data) -> Data:
    G, dtype = data["G"], data["c"].dtype
    m, n = G.shape
    penalty = jnp.broadcast_to(data["penalty"], (m,))
    # A hard row keeps its variable, cut off from the row and held at zero; a free row is absent.
    hard, free = penalty >= INFINITY, penalty == 0
    soft = ~hard & ~free & ~(data["h"] >= INFINITY)
    cost = jnp.where(penalty >= 0, jnp.where(soft, penalty, 0), jnp.nan)

    def extend(name: str, default: float, tail: Float[Array, " #m"] | float) -> Float[Array, " n+m"]:
        parts = (data.get(name, default), n), (tail, m)
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(part, dtype), (size,)) for part, size in parts])

    lifted = data | {
        "c": extend("c", 0, cost),
        "h": jnp.where(free, jnp.inf, data["h"]),
        "lb": extend("lb", -jnp.inf, jnp.where(soft, 0, -jnp.inf)),
        "floored": "lb" in data,
    }
    # Curvature of the objective's own size holds the cut-off variables, and leaves the scaling as it was.
    size = _objective_size(data)
    lifted |= {"coupling": -soft.astype(dtype), "holding": jnp.where(soft, 0, jnp.where(size > 0, size, 1))}
    if "ub" in data:
        lifted["ub"] = extend("ub", jnp.inf, jnp.inf)
    if "warm_start.x" in data:
        violation = jnp.where(soft, jnp.maximum(matmul(G, data["warm_start.x"]) - data["h"], 0), 0)
        violated = data["warm_start.z"] >= cost * (1 - jnp.finfo(dtype).eps ** 0.5)
        lifted["warm_start.x"] = extend("warm_start.x", 0, jnp.where(violated, violation, 0))
        lifted["warm_start.z_lb"] = extend("warm_start.z_lb", 0, jnp.where(violated, 0, cost - data["warm_start.z"]))
        lifted["warm_start.z_ub"] = extend("warm_start.z_ub", 0, 0)
    return lifted


def _objective_size(data: Data) -> Float[Array, ""]:
    """The solution does not depend on it. A convex Q has its largest entry on the diagonal."""
    term = data.get("Q", data["c"])
    entries = term.values if isinstance(term, Sparse) else jnp.diagonal(term) if term.ndim == 2 else term
    return largest(jax.lax.stop_gradient(entries))
