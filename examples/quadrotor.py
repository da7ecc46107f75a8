"""Recover a quadrotor's mass and an expert's cost weights from its flights, by gradient through nonlinear MPC.

Each flight is a plan of 30 steps, with hard limits on the thrusts and soft ones on the roll and the speed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float

import jaxipm

HORIZON, DT, GRAVITY, ARM, INERTIA = 30, 0.05, 9.81, 0.2, 0.02
LIMITS = np.array([np.inf, np.inf, 0.6, 2, 2, np.inf])
NAMES = ("mass", "weight on position", "weight on roll", "weight on speed")  # Thrust has a known weight.
EXPERT, GUESS = np.log([1.2, 5.0, 1.0, 0.5]), np.log([0.9, 1.5, 3.0, 1.5])

State = Float[Array, "6"]  # Position in a vertical plane, roll, and their rates.
Thrusts = Float[Array, "2"]
Unknowns = Float[Array, "4"]


def rates(x: State, u: Thrusts, mass: Float[Array, ""]) -> State:
    lift, spin = u.sum() / mass, ARM * (u[1] - u[0]) / INERTIA
    return jnp.stack([*x[3:], -lift * jnp.sin(x[2]), lift * jnp.cos(x[2]) - GRAVITY, spin])


def dynamics(x: State, u: Thrusts, t: Array, unknowns: Unknowns) -> State:
    """The midpoint rule."""
    return x + DT * rates(x + DT / 2 * rates(x, u, unknowns[0]), u, unknowns[0])


def state_cost(x: State, unknowns: Unknowns) -> Float[Array, ""]:
    _, position, roll, speed = unknowns
    return position * jnp.sum(x[:2] ** 2) + roll * x[2] ** 2 + speed * jnp.sum(x[3:5] ** 2) + 0.05 * x[5] ** 2


def cost(x: State, u: Thrusts, t: Array, unknowns: Unknowns) -> Float[Array, ""]:
    return state_cost(x, unknowns) + 0.1 * jnp.sum((u - unknowns[0] * GRAVITY / 2) ** 2)


@jax.jit
def fly(log_unknowns: Unknowns, starts: Float[Array, "flights 6"]) -> jaxipm.Plan:
    return jaxipm.solve_mpc(
        dynamics,
        cost,
        starts,
        jnp.full((HORIZON, 2), GRAVITY / 2),
        terminal_cost=state_cost,
        u_min=0,
        u_max=10,
        x_min=-LIMITS,
        x_max=LIMITS,
        penalty=200.0,
        args=jnp.exp(log_unknowns),
        throw=True,
    )


def main(quick: bool) -> None:
    starts, unseen = np.random.default_rng(0).uniform(-1, 1, (2, 8 if quick else 32, 6)) * [2, 2, 0.5, 1, 1, 1]
    expert = fly(EXPERT, starts)

    def mismatch(log_unknowns: Unknowns, shown: jaxipm.Plan) -> Float[Array, ""]:
        ours = fly(log_unknowns, starts)
        return jnp.mean((ours.states - shown.states) ** 2) + 0.1 * jnp.mean((ours.inputs - shown.inputs) ** 2)

    steps = 200 if quick else 300
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.8, b2=0.9)
    learned, losses = train(mismatch, jnp.asarray(GUESS), optimiser, [expert] * steps)
    for name, ours, theirs in zip(NAMES, np.exp(learned), np.exp(EXPERT), strict=True):
        print(f"{name:>18}: learned {ours:.3f}, true {theirs:.3f}")

    figure, (left, right) = panels(2)
    for label, unknowns, style in (("expert", EXPERT, "C0-"), ("learned", learned, "k:"), ("guess", GUESS, "C1--")):
        paths = np.asarray(fly(np.asarray(unknowns), unseen).states[:6])
        left.plot(paths[..., 0].T, paths[..., 1].T, style)[0].set_label(label)
    left.set(title="Flights to the origin, from unseen starts", xlabel="metres across", ylabel="metres up")
    left.legend()
    right.semilogy(losses)
    right.set(title="Distance from the expert's flights", xlabel="training step", ylabel="mean square")
    save(figure, "quadrotor")

    check(np.abs(np.exp(learned - EXPERT) - 1) < 0.02, "the mass and the weights are within 2% of the expert's")
    check(np.abs(fly(learned, unseen).states - fly(EXPERT, unseen).states) < 0.05, "new flights match the expert's")


if __name__ == "__main__":
    main(is_quick(__doc__))
