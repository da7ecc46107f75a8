"""Fly a batch of drones by warm-started model-predictive control, and learn an expert's cost weights from its flights.

The gradient passes through the whole closed loop: one QP for each drone at each time step. A warm start often needs
no interior-point iteration at all, since the last plan's active limits are right or nearly so.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float, Int

import jaxipm

jax.config.update("jax_enable_x64", True)

HORIZON, STEPS, DT, MAX_THRUST = 8, 24, 0.25, 1.0
NAMES = ("east", "north", "speed east", "speed north")  # The state. Thrust has weight 1.
EXPERT = np.array([4.0, 0.6, 0.3, 2.0])

State = Float[Array, "4"]
Weights = Float[Array, "4"]
Flights = Float[Array, "drones steps 4"]


def advance(state: State, thrust: Float[Array, "2"]) -> State:
    return jnp.concatenate([state[:2] + DT * state[2:] + DT**2 / 2 * thrust, state[2:] + DT * thrust])


def cost(thrusts: Float[Array, " 2*horizon"], state: State, weights: Weights) -> Float[Array, ""]:
    states = jax.lax.scan(lambda now, thrust: (advance(now, thrust),) * 2, state, thrusts.reshape(HORIZON, 2))[1]
    return jnp.sum(states**2 @ weights) + jnp.sum(thrusts**2)


@functools.partial(jax.jit, static_argnames="warm")
def fly(
    weights: Weights, starts: Float[Array, "drones 4"], warm: bool = True
) -> tuple[Flights, Int[Array, "steps drones"]]:
    """The flights, and the iterations that each solve after the first took."""
    # The cost is quadratic, so its second derivatives are the QP's data.
    Q, coupling = jax.jacfwd(jax.grad(cost), argnums=(0, 1))(jnp.zeros(2 * HORIZON), jnp.zeros(4), weights)

    def control(states: Array, previous: jaxipm.Solution | None) -> tuple[Array, jaxipm.Solution]:
        plans = jaxipm.solve_qp(Q, states @ coupling.T, lb=-MAX_THRUST, ub=MAX_THRUST, warm_start=previous, throw=True)
        return jax.vmap(advance)(states, plans.x[:, :2]), plans

    def step(carry: tuple[Array, jaxipm.Solution], _: None) -> tuple[tuple[Array, jaxipm.Solution], tuple]:
        states, plans = control(carry[0], carry[1] if warm else None)
        return (states, plans), (states, plans.iterations)

    first = control(starts, None)
    states, iterations = jax.lax.scan(step, first, length=STEPS - 1)[1]
    return jnp.concatenate([starts[None], first[0][None], states]).swapaxes(0, 1), iterations


def mismatch(log_weights: Weights, observed: Flights) -> Float[Array, ""]:
    return jnp.mean((fly(jnp.exp(log_weights), observed[:, 0])[0] - observed) ** 2)


def main(quick: bool) -> None:
    starts = np.random.default_rng(0).uniform(-1, 1, (16 if quick else 128, 4)) * [3, 3, 1.5, 1.5]
    observed, warm_iterations = fly(EXPERT, starts)
    cold, cold_iterations = fly(EXPERT, starts, warm=False)

    steps = 150 if quick else 250
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.8, b2=0.9)
    log_weights, losses = train(mismatch, jnp.zeros(4), optimiser, [observed] * steps)
    learned = np.exp(log_weights)
    for name, ours, theirs in zip(NAMES, learned, EXPERT, strict=True):
        print(f"{name:>12}: learned weight {ours:.3f}, the expert's {theirs:.3f}")

    figure, (left, middle, right) = panels(3)
    for label, weights, style in (("expert", EXPERT, "C0-"), ("learned", learned, "k:"), ("first", np.ones(4), "C1--")):
        left.plot(*fly(weights, starts)[0][:5, :, :2].T, style)[0].set_label(f"{label} weights")
    left.set(title="Five flights to the origin", xlabel="east", ylabel="north")
    left.legend()
    middle.semilogy(losses)
    middle.set(title="Distance from the expert's flights", xlabel="training step", ylabel="mean square")
    for label, iterations in (("cold", cold_iterations), ("warm", warm_iterations)):
        right.plot(np.arange(1, STEPS), iterations.mean(axis=1), ".-", label=label)
    right.set(title="Iterations", xlabel="time step", ylabel="mean over drones")
    right.legend()
    save(figure, "mpc")

    check(np.abs(observed - cold) < 1e-6, "warm and cold starts give the same flights")
    warm, cold = warm_iterations.mean(), cold_iterations.mean()
    check(warm < 0.6 * cold, f"a warm solve takes {warm:.2f} iterations, a cold one {cold:.2f}")
    check(np.abs(learned / EXPERT - 1) < 0.02, "the learned weights are within 2% of the expert's")


if __name__ == "__main__":
    main(is_quick(__doc__))
