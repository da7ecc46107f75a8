"""Solve a model-predictive controller from thousands of initial states in one call, and differentiate through it.

A cart must stop at the origin, with limits on its force and speed. Each initial state gives one QP in the forces.
"""

import argparse
import collections
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxipm

jax.config.update("jax_enable_x64", True)

HORIZON, MAX_FORCE, MAX_SPEED = 10, 1.0, 1.5
DYNAMICS, PUSH = np.array([[1.0, 0.3], [0.0, 1.0]]), np.array([0.045, 0.3])  # The state is (position, speed).
WEIGHTS = np.array([1.0, 0.3, 0.2])  # The costs of position, speed and force.

# The state after step t is COAST[t] @ start + RESPONSE[t] @ forces.
POWERS = [np.linalg.matrix_power(DYNAMICS, t) for t in range(HORIZON + 1)]
COAST = np.stack(POWERS[1:])
RESPONSE = np.array([[POWERS[t - k] @ PUSH * (k <= t) for k in range(HORIZON)] for t in range(HORIZON)]).swapaxes(1, 2)

Weights = Float[Array, "3"]
States = Float[Array, "batch 2"]


def plan(weights: Weights, start: Float[Array, "2"]) -> jaxipm.Solution:
    """The best forces from one initial state."""
    coasting = COAST @ start
    Q = jnp.einsum("tik,i,til->kl", RESPONSE, weights[:2], RESPONSE) + weights[2] * jnp.eye(HORIZON)
    c = jnp.einsum("tik,i,ti->k", RESPONSE, weights[:2], coasting)
    G = jnp.concatenate([RESPONSE[:, 1], -RESPONSE[:, 1]])
    h = jnp.concatenate([MAX_SPEED - coasting[:, 1], MAX_SPEED + coasting[:, 1]])
    return jaxipm.solve_qp(Q, c, G=G, h=h, lb=-MAX_FORCE, ub=MAX_FORCE)


plan_all = jax.jit(jax.vmap(plan, in_axes=(None, 0)))


def effort(weights: Weights, starts: States) -> Float[Array, ""]:
    """The mean square force, over the plans that exist."""
    plans = plan_all(weights, starts)
    return jnp.mean(jnp.where(plans.solved[:, None], plans.x, 0) ** 2)


def riccati_gain() -> Float[np.ndarray, "2"]:
    """Where no limit binds, the first force is `-gain @ start`."""
    cost = value = np.diag(WEIGHTS[:2])
    for _ in range(HORIZON):
        gain = PUSH @ value @ DYNAMICS / (WEIGHTS[2] + PUSH @ value @ PUSH)
        value = cost + DYNAMICS.T @ value @ (DYNAMICS - np.outer(PUSH, gain))
    return gain


def backend_in_use() -> str:
    """The default, `backend="auto"`, is the kernel on a CPU wherever `backend="native"` works."""
    if jax.default_backend() != "cpu":
        return f"xla (pure JAX on {jax.default_backend()})"
    try:
        jaxipm.solve_qp([[1.0]], [1.0], backend="native")
    except RuntimeError:
        return "xla (pure JAX; the CPU kernel is not available)"
    return "native (the CPU kernel)"


def timed(label: str, function: Callable[[Weights, States], Any], starts: States) -> Any:
    print(f"{label + ':':<20}", end="", flush=True)
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        result = jax.block_until_ready(function(WEIGHTS, starts))
        seconds.append(time.perf_counter() - began)
    print(f"{len(starts) / min(seconds):,.0f} QPs a second (the first call, which compiles, took {seconds[0]:.1f} s)")
    return result


def main(count: int) -> None:
    starts = jnp.asarray(np.random.default_rng(0).uniform([-4, -1.85], [4, 1.85], (count, 2)))
    print(f"Model-predictive control from {count:,} initial states: {HORIZON} variables, {4 * HORIZON} limits each.")
    print(f"Back end:           {backend_in_use()}")
    plans = timed("Solve", plan_all, starts)
    gradient = timed("Solve and gradient", jax.jit(jax.grad(effort)), starts)
    counts = collections.Counter(jaxipm.Status(status).name for status in plans.status.tolist())
    print("Statuses:           " + ", ".join(f"{number:,} {name}" for name, number in counts.most_common()))
    print(f"Gradient:           {np.round(gradient, 5)}, of the mean square force in the three cost weights")

    too_fast = np.abs(starts[:, 1]) > MAX_SPEED + PUSH[1] * MAX_FORCE
    expected = np.where(too_fast, jaxipm.Status.PRIMAL_INFEASIBLE, jaxipm.Status.SOLVED)
    free = plans.solved & (plans.s.min(axis=1) > 1e-6) & (np.abs(plans.x).max(axis=1) < MAX_FORCE - 1e-6)
    error = np.abs(plans.x[free, 0] + starts[free] @ riccati_gain()).max()
    differences = [(effort(WEIGHTS + d, starts) - effort(WEIGHTS - d, starts)) / 2e-6 for d in 1e-6 * np.eye(3)]
    checks = {
        "the infeasible carts are those too fast to brake to the speed limit in one step": plans.status == expected,
        f"the {free.sum():,} plans that touch no limit match the Riccati recursion": error < 1e-6,
        "the gradient matches finite differences": np.allclose(gradient, differences, rtol=1e-4),
    }
    for claim, holds in checks.items():
        if not np.all(holds):
            sys.exit(f"FAILED: {claim}")
        print(f"ok: {claim}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    main(512 if parser.parse_args().quick else 8192)
