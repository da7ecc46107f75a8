"""Elastic inequalities, as a larger QP: `Gx - v <= h` with `v >= 0`, at the cost `penalty'v`.

Its matrices are never formed, unless they are sparse: each Newton system eliminates v. The derivative needs no v at
all, unless it is smoothed, since near the solution a violated row is only a linear cost.
"""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.linalg import inner, largest, matmul
from .._problem.program import INFINITY, Point
from .._problem.solution import Solution, Status
from .._problem.sparse import Sparse
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .inputs import Data
from .member import smoothing_target
from .quadratic import Quadratic


@final
class Elastic(Quadratic):
    def arguments(self, data: Data) -> Data:
        return _lift(data) if "G" in data else data

    def finish(self, data: Data, outcome: Outcome, settings: Settings) -> Solution:
        if "G" not in data or smoothing_target(data) is not None:
            return super().finish(data, outcome, settings)
        point, give = _without_slacks(data, outcome)

        def given_way(values: Float[Array, " m"]) -> Float[Array, " m"]:
            return jnp.where(give > 0, values, 0)  # The others may not be finite.

        m, penalty = len(give), given_way(data["penalty"])
        force = given_way(give * (point.z[:m] + _change(penalty)))
        point = Point(point.x, point.y, point.z.at[:m].add(-jax.lax.stop_gradient(force)), point.s)
        hard = data | {"c": data["c"] + matmul(force, data["G"]), "h": _right_side(data)}
        solution = Quadratic().finish(hard, outcome._replace(point=point, scaling=None), settings)
        objective = solution.objective - _change(inner(force, given_way(data["h"])))
        z, s = solution.z + force, solution.s - give * _change(given_way(solution.s))
        return self.present(data, dataclasses.replace(solution, objective=objective, z=z, s=s))

    def present(self, data: Data, solution: Solution) -> Solution:
        if "G" not in data:
            return solution
        n, history = len(data["c"]), solution.history
        x = solution.x[:n]
        s = jnp.where(data["penalty"] == 0, jnp.maximum(data["h"] - matmul(data["G"], x), 0), solution.s)
        history = None if history is None else dataclasses.replace(history, x=history.x[:, :n])
        return dataclasses.replace(solution, x=x, s=s, z_lb=solution.z_lb[:n], z_ub=solution.z_ub[:n], history=history)


def _change(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


def _is_soft(data: Data) -> Bool[Array, " m"]:
    return (data["penalty"] != 0) & ~(data["penalty"] >= INFINITY) & ~(data["h"] >= INFINITY)


def _right_side(data: Data) -> Float[Array, " m"]:
    """A row that is free to violate is absent."""
    return jnp.where(data["penalty"] == 0, jnp.inf, data["h"])


def _without_slacks(data: Data, outcome: Outcome) -> tuple[Point, Float[Array, " m"]]:
    """The point, and the share of a rise in each row that its slack would take up: at a solution, one or zero."""
    (m, n), point = data["G"].shape, outcome.point
    starts = [start for name, start in (("lb", m), ("ub", 2 * m + n)) if name in data]
    z, s = (jnp.concatenate([v[:m], *(v[start : start + n] for start in starts)]) for v in (point.z, point.s))
    floor_z, floor_s = (v[m + n : 2 * m + n] for v in (point.z, point.s))
    taken, whole = z[:m] * floor_s, z[:m] * floor_s + s[:m] * floor_z
    tight = whole <= 0  # As a sum, since a CPU would branch on a choice.
    give = (taken + (tight & (floor_z == 0)).astype(z.dtype)) / (whole + tight.astype(z.dtype))
    # A row that is free to violate is absent from the solve, but a rise in its penalty would be paid.
    free = (data["penalty"] == 0) & (matmul(jax.lax.stop_gradient(data["G"]), point.x[:n]) > data["h"])
    give = jnp.where(outcome.status <= Status.STALLED, jnp.where(_is_soft(data), give, free), 0)
    return Point(point.x[:n], point.y, z, s), give


def _lift(data: Data) -> Data:
    G, dtype = data["G"], data["c"].dtype
    m, n = G.shape
    penalty = jnp.broadcast_to(data["penalty"], (m,))
    soft = _is_soft(data)  # Any other row keeps its variable, cut off from the row and held at zero.
    cost = jnp.where(penalty >= 0, jnp.where(soft, penalty, 0), jnp.nan)

    def extend(name: str, default: float, tail: Float[Array, " #m"] | float) -> Float[Array, " n+m"]:
        parts = (data.get(name, default), n), (tail, m)
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(part, dtype), (size,)) for part, size in parts])

    lifted = data | {
        "c": extend("c", 0, cost),
        "h": _right_side(data),
        "lb": extend("lb", -jnp.inf, jnp.where(soft, 0, -jnp.inf)),
        "floored": "lb" in data,
    }
    # Curvature of the objective's own size holds the cut-off variables, and leaves the scaling as it was.
    lifted |= {"coupling": -soft.astype(dtype), "holding": jnp.where(soft, 0, _objective_size(data, cost))}
    if "ub" in data:
        lifted["ub"] = extend("ub", jnp.inf, jnp.inf)
    if "warm_start.x" in data:
        violation = jnp.where(soft, jnp.maximum(matmul(G, data["warm_start.x"]) - data["h"], 0), 0)
        violated = data["warm_start.z"] >= cost * (1 - jnp.finfo(dtype).eps ** 0.5)
        lifted["warm_start.x"] = extend("warm_start.x", 0, jnp.where(violated, violation, 0))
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
