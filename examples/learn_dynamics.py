"""Learn a plant's dynamics from an expert's moves, by gradient through a controller that plans 100 steps ahead.

Each plan is a QP with 500 variables, whose equalities are the model. `Sparse.block` builds them from the matrices that
are being learned, so the gradient reaches those through every stage.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float

from jaxipm import Sparse, solve_qp

HORIZON, DT, MAX_FORCE = 100, 0.2, 0.5
TRUTH = np.log([1.5, 0.6, 0.1])  # Two springs and the damping.

Constants = Float[Array, "3"]
States = Float[Array, "samples 4"]
Plans = Float[Array, "samples horizon"]


def dynamics(log_constants: Constants) -> tuple[Float[Array, "4 4"], Float[Array, "4 1"]]:
    """A wall, a mass that is pushed, and a second mass. The state is their positions, then their speeds."""
    wall, link, damping = jnp.exp(log_constants)
    springs = jnp.array([[-wall - link, link], [link, -link]])
    rates = jnp.block([[jnp.zeros((2, 2)), jnp.eye(2)], [springs, -damping * jnp.eye(2)]])
    step = jax.scipy.linalg.expm(DT * jnp.pad(rates, (0, 1)).at[2, 4].set(1))
    return step[:4, :4], step[:4, 4:]


@jax.jit
def plan(log_constants: Constants, starts: States) -> Plans:
    """The variables are all the forces, and then all the states."""
    F, B = dynamics(log_constants)
    identity, F_block, B_block = np.eye(4), -F, -B
    stages = range(HORIZON)
    A = Sparse.block(
        [
            [B_block if j == k else None for j in stages]
            + [identity if j == k else F_block if j == k - 1 else None for j in stages]
            for k in stages
        ]
    )
    b = jnp.pad(starts @ F.T, ((0, 0), (0, 4 * HORIZON - 4)))
    limit = np.r_[np.full(HORIZON, MAX_FORCE), np.full(4 * HORIZON, np.inf)]
    Q = Sparse.diagonal(jnp.ones(5 * HORIZON))
    return solve_qp(Q, jnp.zeros(5 * HORIZON), A, b, lb=-limit, ub=limit, throw=True).x[:, :HORIZON]


def main(quick: bool) -> None:
    starts, unseen = np.random.default_rng(0).uniform(-1, 1, (2, 16 if quick else 128, 4))
    expert = plan(TRUTH, starts)

    def mismatch(log_constants: Constants, moves: Plans) -> Float[Array, ""]:
        return jnp.mean((plan(log_constants, starts) - moves) ** 2)

    steps, guess = 200 if quick else 300, jnp.log(jnp.array([1.0, 1.0, 0.3]))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.8, b2=0.9)
    learned, losses = train(mismatch, guess, optimiser, [expert] * steps)
    for name, ours, theirs in zip(
        ("wall spring", "link spring", "damping"), np.exp(learned), np.exp(TRUTH), strict=True
    ):
        print(f"{name:>12}: learned {ours:.3f}, true {theirs:.3f}")

    figure, (left, right) = panels(2)
    for label, constants, style in (("expert", TRUTH, "C0-"), ("learned", learned, "k:"), ("first", guess, "C1--")):
        left.plot(plan(constants, unseen)[0], style, label=label)
    left.set(title="A plan from a start not seen in training", xlabel="step", ylabel="force")
    left.legend()
    right.semilogy(losses)
    right.set(title="Distance from the expert's plans", xlabel="training step", ylabel="mean square")
    save(figure, "learn_dynamics")

    check(np.abs(np.exp(learned - TRUTH) - 1) < 0.02, "the learned constants are within 2% of the plant's")
    check(np.abs(plan(learned, unseen) - plan(TRUTH, unseen)) < 0.02, "plans from new starts match the expert's")


if __name__ == "__main__":
    main(is_quick(__doc__))
