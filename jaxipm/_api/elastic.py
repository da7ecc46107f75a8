"""Elastic inequalities, as a larger QP: `Gx - v <= h` with `v >= 0`, at the cost `penalty'v`.

Its matrices are never formed, unless they are sparse: each Newton system eliminates v.
"""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments.inputs import Data
from .._jax.linalg import inner, largest, matmul
from .._problem.solution import Solution, Status
from .._problem.sparse import Sparse
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .._thresholds import INFINITY
from .quadratic import Quadratic


@final
class Elastic(Quadratic):
    def arguments(self, data: Data) -> Data:
        return _lift(data) if "G" in data else data

    def finish(self, data: Data, outcome: Outcome, settings: Settings) -> Solution:
        if "G" not in data:
            return super().finish(data, outcome, settings)
        # A row with a penalty of zero is absent from the solve. Where it is violated, a rise in its penalty adds the
        # linear cost `penalty * (Gx - h)`. That cost is zero here, but its derivative is not.
        G, h = jax.lax.stop_gradient((data["G"], data["h"]))
        violated = (matmul(G, outcome.point.x[: G.shape[1]]) > h) & (outcome.status <= Status.STALLED)
        free = violated & (data["penalty"] == 0)
        penalty = jnp.where(free, data["penalty"], 0)
        solution = super().finish(data | {"c": data["c"] + matmul(penalty, data["G"])}, outcome, settings)
        objective = solution.objective - inner(penalty, jnp.where(free, data["h"], 0))
        return dataclasses.replace(solution, objective=objective, z=solution.z + penalty)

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
    # Any other row keeps its variable, cut off from the row and held at zero.
    soft = (penalty != 0) & ~(penalty >= INFINITY) & ~(data["h"] >= INFINITY)
    cost = jnp.where(penalty >= 0, jnp.where(soft, penalty, 0), jnp.nan)

    def extend(name: str, default: float, tail: Float[Array, " #m"] | float) -> Float[Array, " n+m"]:
        parts = (data.get(name, default), n), (tail, m)
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(part, dtype), (size,)) for part, size in parts])

    lifted = data | {
        "c": extend("c", 0, cost),
        "h": jnp.where(penalty == 0, jnp.inf, data["h"]),  # A row that is free to violate is absent.
        "lb": extend("lb", -jnp.inf, jnp.where(soft, 0, -jnp.inf)),
        "penalty": penalty,
        "unlifted": data,
    }
    # Curvature of the objective's own size holds the cut-off variables, and leaves the scaling as it was.
    lifted |= {"coupling": -soft.astype(dtype), "holding": jnp.where(soft, 0, _objective_size(data, cost))}
    if "ub" in data:
        lifted["ub"] = extend("ub", jnp.inf, jnp.inf)

    def violation(x: Float[Array, " n"]) -> Float[Array, " m"]:
        return jnp.where(soft, jnp.maximum(matmul(G, x) - data["h"], 0), 0)

    if "warm_start" in data:
        lifted["warm_start"] = extend("warm_start", 0, violation(data["warm_start"]))
    if "warm_start.x" in data:
        violated = data["warm_start.z"] >= cost * (1 - jnp.finfo(dtype).eps ** 0.5)
        lifted["warm_start.x"] = extend("warm_start.x", 0, jnp.where(violated, violation(data["warm_start.x"]), 0))
        lifted["warm_start.z_lb"] = extend("warm_start.z_lb", 0, jnp.where(violated, 0, cost - data["warm_start.z"]))
        lifted["warm_start.z_ub"] = extend("warm_start.z_ub", 0, 0)
    return lifted


def _objective_size(data: Data, penalty: Float[Array, " m"]) -> Float[Array, ""]:
    """Of its first term that is not zero, or else one. The solution does not depend on it."""
    term = data.get("Q", data["c"])
    # A convex Q has its largest entry on the diagonal.
    entries = term.values if isinstance(term, Sparse) else jnp.diagonal(term) if term.ndim == 2 else term
    sizes = [largest(part) for part in jax.lax.stop_gradient((entries, data["c"], penalty))]
    return jnp.select([size > 0 for size in sizes], sizes, 1)
