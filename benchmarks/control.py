"""Time `solve_mpc` with its gradient beside fatrop without one, and compare its local minima with IPOPT's."""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxipm
from benchmarks import measure
from benchmarks.measure import against, figure, stopwatch
from benchmarks.plants import HORIZON, PENALTY, PLANTS, Plant

_TARGET, _CLOSE = 4, 1e-3
_QUIET = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}},
    "fatrop": {"fatrop": {"print_level": 0, "tol": 1e-6}, "structure_detection": "auto"},
}


def plan(plant: Plant, x0: Any, physical: Any, weights: Any, horizon: int = HORIZON, **options: Any) -> jaxipm.Plan:
    states = len(plant.start)
    given = dict(u_min=plant.u_min, u_max=plant.u_max, x_min=-plant.x_max, x_max=plant.x_max, penalty=PENALTY)
    return jaxipm.solve_mpc(
        lambda x, u, t, args: plant.step(x, u, args[0], jnp),
        lambda x, u, t, args: args[1] @ (jnp.concatenate([x, u]) - plant.target) ** 2 / 2,
        x0,
        np.tile(plant.target[states:], (horizon, 1)),
        terminal_cost=lambda x, args: args[1][:states] @ (x - plant.target[:states]) ** 2 / 2,
        args=(physical, weights),
        **given | options,
    )


def peer(plant: Plant, solver: str) -> Callable[[Float[np.ndarray, " states"]], float]:
    """From a first state to the objective, or NaN. A stage's controls are its inputs, and the slacks of its limits."""
    import casadi

    xp = types.SimpleNamespace(sin=casadi.sin, cos=casadi.cos, stack=lambda parts: casadi.vertcat(*parts))
    states, limited = len(plant.start), np.flatnonzero(np.isfinite(plant.x_max)).tolist()
    x0, x = casadi.SX.sym("x0", states), [casadi.SX.sym("x", states) for _ in range(HORIZON + 1)]
    variables, guess, rows, cost = [], [], [], 0
    for t in range(HORIZON + 1):
        u, v = casadi.SX.sym("u", len(plant.u_min) * (t < HORIZON)), casadi.SX.sym("v", len(limited) * (t > 0))
        w = casadi.vertcat(x[t], u)
        variables, guess = [*variables, w, v], [*guess, x0, plant.target[states : w.numel()], np.zeros(v.numel())]
        cost += casadi.dot(plant.weights[: w.numel()], (w - plant.target[: w.numel()]) ** 2) / 2
        cost += PENALTY * casadi.sum1(v)
        if t < HORIZON:
            rows += [(x[t + 1] - plant.step(x[t], u, plant.physical, xp), 0, 0), (u, plant.u_min, plant.u_max)]
        if t:
            rows += [(sign * x[t][limited] - v, -np.inf, plant.x_max[limited]) for sign in (1, -1)]
        rows.append((v, 0, np.inf) if t else (x[0] - x0, 0, 0))
    lower, upper = (np.concatenate([np.broadcast_to(row[k], row[0].numel()) for row in rows]) for k in (1, 2))
    program = dict(x=casadi.vertcat(*variables), p=x0, f=cost, g=casadi.vertcat(*(row[0] for row in rows)))
    options = _QUIET[solver] | {"print_time": False, "equality": (lower == upper).tolist()}
    solve, first = (
        casadi.nlpsol("peer", solver, program, options),
        casadi.Function("guess", [x0], [casadi.vertcat(*guess)]),
    )

    def objective(start: Float[np.ndarray, " states"]) -> float:
        found = solve(x0=first(start), p=start, lbg=lower, ubg=upper)
        return float(found["f"]) if solve.stats()["success"] else np.nan

    return objective


def with_gradient(plant: Plant, starts: Array, horizon: int = HORIZON) -> Callable[[], Any]:
    """The gradient is in the first states, the physical constants and the weights."""

    def loss(*given: Array) -> tuple[Array, jaxipm.Plan]:
        found = plan(plant, *given, horizon)
        return jnp.sum(found.inputs[:, 0] ** 2), found

    given = starts, *(jnp.asarray(part, starts.dtype) for part in (plant.physical, plant.weights))
    return functools.partial(jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True)), *given)


def race(name: str, count: int, repeats: int) -> list[str]:
    plant = PLANTS[name]
    starts = plant.starts(np.random.default_rng(0), count)
    ours, fatrop = with_gradient(plant, jnp.asarray(starts)), peer(plant, "fatrop")
    first_call, found = stopwatch(ours)(), ours()[1]
    reference = np.array(list(map(peer(plant, "ipopt"), starts)))
    as_good = np.sum(found.solved & ~(found.objective > (1 + _CLOSE) * reference))
    timers = {"ours": stopwatch(ours), "fatrop": stopwatch(lambda: len(list(map(fatrop, starts))))}
    own, theirs = (1e3 * seconds / count for seconds in measure.best_times(timers, repeats).values())
    steps = f"{np.median(found.iterations):.0f}, {found.iterations.max()}"
    counts = str(found.solved.sum()), str(as_good), steps
    return [name, *counts, figure(own), figure(theirs), against(theirs / own, _TARGET), figure(first_call)]


def by_horizon(horizon: int, count: int, repeats: int) -> list[str]:
    plant = PLANTS["quadrotor"]
    timer = stopwatch(with_gradient(plant, jnp.asarray(plant.starts(np.random.default_rng(0), count)), horizon))
    first_call, seconds = timer(), measure.best_times({"ours": timer}, repeats)["ours"]
    return [str(horizon), figure(first_call - seconds), figure(1e3 * seconds / count)]


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    count, repeats = (8, 1) if options.quick else (64, 3)

    jax.config.update("jax_enable_x64", options.dtype == "float64")
    measure.require("casadi")
    measure.print_machine("casadi")
    header = [
        "",
        "solved",
        "as good as IPOPT",
        "QPs: median, most",
        "jaxipm",
        "fatrop",
        "times faster",
        "first call, s",
    ]
    measure.print_table(
        f"Milliseconds a problem, {count} cold starts", header, [race(n, count, repeats) for n in PLANTS]
    )
    rows = [by_horizon(horizon, count, repeats) for horizon in (30, 120, 480)[: 1 if options.quick else None]]
    measure.print_table("The quadrotor", ["horizon", "seconds to compile", "milliseconds a problem"], rows)


if __name__ == "__main__":
    main()
