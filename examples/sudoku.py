"""Learn the rules of 4x4 Sudoku from solved puzzles, as the constraints of a QP, beside a plain network.

The task and the layer follow Amos and Kolter's OptNet (2017). No test puzzle's solution is seen in training.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float, Int, PRNGKeyArray

import jaxipm

Board = Float[Array, "64"]  # For each of 16 cells, a one-hot digit, or zeros for a blank.
Puzzles = tuple[Float[np.ndarray, "count 64"], Float[np.ndarray, "count 64"]]  # Clues and answers.


class LearnedRules(eqx.Module):
    """The nonnegative board that best agrees with the clues, among those that obey learned linear rules."""

    A: Float[Array, "rules 64"]
    log_point: Float[Array, "64"]  # A positive board that obeys the rules, so that one always exists.

    def __init__(self, rules: int, key: PRNGKeyArray) -> None:
        self.A, self.log_point = jax.random.normal(key, (rules, 64)), jnp.log(jnp.full(64, 0.25, float))

    def __call__(self, clues: Board, smoothing: float = 0) -> Board:
        b = self.A @ jnp.exp(self.log_point)
        return jaxipm.solve_qp(0.1 * jnp.eye(64), -clues, self.A, b, lb=0, smoothing=smoothing).x


def all_grids() -> Int[np.ndarray, "288 16"]:
    rows = np.array(list(itertools.permutations(range(4))))
    grids = rows[np.indices((24,) * 4).reshape(4, -1).T]
    boxes = grids.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)
    groups = np.concatenate([grids.swapaxes(1, 2), boxes], axis=1)
    return grids[((1 << groups).sum(axis=2) == 15).all(axis=1)].reshape(-1, 16)


def make_puzzles(answers: Int[np.ndarray, "count 16"], grids: Int[np.ndarray, "288 16"], seed: int) -> Puzzles:
    """Reveal cells in a random order until one grid alone fits."""
    rng, shown = np.random.default_rng(seed), np.zeros(answers.shape, bool)
    for answer, cells in zip(answers, shown, strict=True):
        fitting = grids
        for cell in rng.permutation(16):
            cells[cell], fitting = True, fitting[fitting[:, cell] == answer[cell]]
            if len(fitting) == 1:
                break
    digits = np.eye(4, dtype=np.float32)[answers]
    return (digits * shown[..., None]).reshape(-1, 64), digits.reshape(-1, 64)


def smoothed_error(model: LearnedRules, batch: Puzzles) -> Float[Array, ""]:
    return jnp.mean((jax.vmap(lambda clues: model(clues, smoothing=1e-3))(batch[0]) - batch[1]) ** 2)


def cross_entropy(model: eqx.nn.MLP, batch: Puzzles) -> Float[Array, ""]:
    return optax.softmax_cross_entropy(jax.vmap(model)(batch[0]).reshape(-1, 4), batch[1].reshape(-1, 4)).mean()


def share_solved(model: LearnedRules | eqx.nn.MLP, puzzles: Puzzles) -> float:
    """The share of puzzles with every cell right."""
    guess = jax.jit(lambda clues: jax.vmap(model)(clues))(puzzles[0]).reshape(-1, 16, 4).argmax(axis=2)
    return float((guess == puzzles[1].reshape(-1, 16, 4).argmax(axis=2)).all(axis=1).mean())


def main(quick: bool) -> None:
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0))
    grids = rng.permutation(all_grids())
    training = make_puzzles(rng.choice(grids[:200], 2000), grids, seed=1)
    test = make_puzzles(rng.choice(grids[200:], 200 if quick else 1000), grids, seed=2)

    def batches(steps: int) -> list[Puzzles]:
        return [(training[0][rows], training[1][rows]) for rows in rng.integers(2000, size=(steps, 32))]

    steps = 300 if quick else 1000
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    layer, losses = train(smoothed_error, LearnedRules(40, keys[0]), optimiser, batches(steps), "QP layer")
    plain = eqx.nn.MLP(64, 64, width_size=256, depth=2, key=keys[1])
    optimiser = optax.adamw(optax.cosine_decay_schedule(3e-3, 5 * steps), weight_decay=0.1)
    plain, _ = train(cross_entropy, plain, optimiser, batches(5 * steps), "Plain network")
    seen = (training[0][: len(test[0])], training[1][: len(test[0])])
    scores = np.array([[share_solved(model, puzzles) for model in (layer, plain)] for puzzles in (seen, test)])

    figure, (left, right) = panels(2)
    left.semilogy(losses)
    left.set(title="Training the QP layer", xlabel="step", ylabel="mean square error")
    for offset, label, shares in zip((-0.2, 0.2), ("training puzzles", "unseen grids"), 100 * scores, strict=True):
        right.bar_label(right.bar(np.arange(2) + offset, shares, 0.4, label=label), fmt="%.0f")
    right.set(title="Puzzles with every cell right", ylabel="per cent", ylim=(0, 125))
    right.set_xticks([0, 1], ["QP layer", "plain network"])
    right.legend(ncols=2, loc="upper center")
    save(figure, "sudoku")

    check(scores[1, 0] > 0.8, f"the QP layer solves {scores[1, 0]:.0%} of the puzzles on unseen grids")
    check(scores[1, 0] > scores[1, 1] + 0.2, f"the plain network, with five times the steps, solves {scores[1, 1]:.0%}")


if __name__ == "__main__":
    main(is_quick(__doc__))
