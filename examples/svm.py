"""Tune an SVM's C and kernel width by gradient, through its dual QP, beside a grid search with scikit-learn's SVC.

The data are the Wisconsin diagnostic breast-cancer measurements (Wolberg, Street and Mangasarian), from scikit-learn.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, progress, save
from jaxtyping import Array, ArrayLike, Float
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

import jaxipm

jax.config.update("jax_enable_x64", True)

RANGES = [(-1.0, 3.0), (-4.0, 0.0)]  # Of log10 C and log10 gamma, for both searches.
GRID, STEPS = 15, 25
Logs = Float[ArrayLike, "2"]


class Samples(NamedTuple):
    features: Float[np.ndarray, "count 30"]
    labels: Float[np.ndarray, " count"]  # -1 or 1.


def load(size: int) -> tuple[Samples, Samples]:
    features, labels = load_breast_cancer(return_X_y=True)
    fit, held, *labels = train_test_split(features, 2.0 * labels - 1, train_size=size, random_state=0)
    mean, scale = fit.mean(axis=0), fit.std(axis=0)
    return Samples((fit - mean) / scale, labels[0]), Samples((held - mean) / scale, labels[1])


def scores(logs: Logs, fit: Samples, held: Samples) -> Float[Array, " held"]:
    """Fit an SVM, and evaluate its decision function on the held-out samples."""
    C, gamma = 10.0**logs

    def kernel(samples: Samples) -> Float[Array, "count fit"]:
        return jnp.exp(-gamma * jnp.sum((samples.features[:, None] - fit.features[None]) ** 2, axis=2))

    y = fit.labels
    dual = jaxipm.solve_qp(jnp.outer(y, y) * kernel(fit), -jnp.ones_like(y), y[None], [0], lb=0, ub=C, throw=True)
    return kernel(held) @ (dual.x * y) + dual.y[0]  # The equality's multiplier is the intercept.


def reference_scores(logs: Logs, fit: Samples, held: Samples) -> Float[np.ndarray, " held"]:
    C, gamma = 10.0 ** np.asarray(logs)
    return SVC(C=C, gamma=gamma, tol=1e-7).fit(*fit).decision_function(held.features)


def log_loss(scores: Float[ArrayLike, " held"], held: Samples) -> Float[Array, ""]:
    return jax.nn.softplus(-held.labels * scores).mean()


def main(quick: bool) -> None:
    fit, held = load(120 if quick else 350)
    axes = [np.linspace(*limits, GRID) for limits in RANGES]
    points = progress(list(itertools.product(*axes)), "Grid search")
    grid = np.array([log_loss(reference_scores(point, fit, held), held) for point in points])

    evaluate = jax.jit(jax.value_and_grad(lambda logs: log_loss(scores(logs, fit, held), held)))
    logs = jnp.log10(jnp.array([1, 1 / 30]))  # SVC's defaults, for standardised features.
    # The loss has a kink wherever the support vectors change. A line search sticks at them; Adam steps over.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.5, STEPS), b1=0.5, b2=0.9)
    state, path, losses = optimiser.init(logs), [], []
    for step in range(1, STEPS + 1):
        loss, gradient = evaluate(logs)
        path.append(np.asarray(logs))
        losses.append(float(loss))
        print(f"Solve {step:2}: C = {10 ** logs[0]:7.2f}, gamma = {10 ** logs[1]:.5f}, validation loss {loss:.5f}")
        update, state = optimiser.update(gradient, state)
        logs = jnp.clip(logs + update, *np.transpose(RANGES))
    best = path[np.argmin(losses)]

    figure, (left, right) = panels(2)
    surface = left.contourf(*axes, np.log10(grid).reshape(GRID, GRID).T, levels=20)
    figure.colorbar(surface, label="log10 validation loss")
    left.plot(*np.transpose(path), "w.-", label="gradient search")
    left.plot(*best, "r*", markersize=12, label="its best")
    left.set(title="The grid's losses", xlabel="log10 C", ylabel="log10 gamma")
    left.legend(facecolor="lightgrey")
    shuffled = np.random.default_rng(0).permutation(grid)
    for label, values in (("gradient search", losses), ("grid search, in random order", shuffled)):
        right.loglog(np.arange(1, len(values) + 1), np.minimum.accumulate(values), drawstyle="steps-post", label=label)
    right.set(title="Best validation loss so far", xlabel="SVMs fitted")
    right.legend()
    save(figure, "svm")

    error = np.abs(scores(best, fit, held) - reference_scores(best, fit, held)).max()
    check(error < 1e-3, f"the decision function matches SVC's, to {error:.0e}")
    check(min(losses) <= grid.min(), f"the validation loss is {min(losses):.5f}; the grid's best is {grid.min():.5f}")
    solves = 1 + np.argmax(np.array(losses) <= grid.min())
    check(solves <= grid.size / 8, f"it reached the grid's best in {solves} solves; the grid took {grid.size}")


if __name__ == "__main__":
    main(is_quick(__doc__))
