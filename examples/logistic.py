"""Tune the lasso and ridge penalties of a logistic regression by gradient, beside a grid search.

The fit is a CVXPY model with exponential cones. Both searches see only the training and validation rows.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float
from sklearn.datasets import load_breast_cancer

from jaxipm.cvxpy import CvxpyLayer

Signed = Float[np.ndarray, "rows features+1"]  # Each row's features and a one, times its label of plus or minus one.
LogPenalties = Float[Array, "*batch 2"]


def split() -> list[Signed]:
    """Training, validation and test rows."""
    features, labels = load_breast_cancer(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(labels)), [150, 360])
    features = (features - features[parts[0]].mean(axis=0)) / features[parts[0]].std(axis=0)
    signed = (2 * labels - 1)[:, None] * np.pad(features, ((0, 0), (0, 1)), constant_values=1)
    return [signed[rows] for rows in parts]


def model(rows: Signed) -> tuple[cp.Problem, cp.Variable, list[cp.Parameter]]:
    w, lasso, ridge = cp.Variable(rows.shape[1]), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    cost = cp.sum(cp.logistic(-rows @ w)) + lasso * cp.norm1(w[:-1]) + ridge * cp.sum_squares(w[:-1]) / 2
    return cp.Problem(cp.Minimize(cost)), w, [lasso, ridge]


def main(quick: bool) -> None:
    training, validation, test = split()
    problem, weights, penalties = model(training)
    fit = CvxpyLayer(problem, penalties, [weights])

    def loss(log_penalties: LogPenalties, rows: Signed) -> Float[Array, "*batch"]:
        (w,) = fit(*jnp.exp(jnp.moveaxis(log_penalties, -1, 0)))
        return jax.nn.softplus(-w @ rows.T).mean(axis=-1)

    axis, steps = np.linspace(-7, 3, 8 if quick else 20), 40
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    losses = np.asarray(loss(grid, validation))
    by_grid = grid.reshape(-1, 2)[losses.argmin()]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.8, steps), b1=0.6, b2=0.8)
    by_gradient, history = train(loss, jnp.full(2, 2.0), optimiser, [validation] * steps)

    for name, found, fits in (("grid", by_grid, losses.size), ("gradient", by_gradient, steps)):
        lasso, ridge = np.exp(found)
        scores = f"validation loss {loss(found, validation):.4f}, test loss {loss(found, test):.4f}"
        print(f"{name:>8}: {fits:3} fits, lasso {lasso:.3f}, ridge {ridge:.3f}, {scores}")

    figure, (left, right) = panels(2)
    figure.colorbar(left.contourf(axis, axis, losses, 20))
    left.plot(*by_grid, "ws", label="grid")
    left.plot(*by_gradient, "r*", label="gradient")
    left.set(title="Validation loss", xlabel="log lasso", ylabel="log ridge")
    left.legend()
    right.plot(history, label="gradient")
    right.axhline(losses.min(), color="grey", label=f"best of {losses.size} on the grid")
    right.set(title="Validation loss", xlabel="fits")
    right.legend()
    save(figure, "logistic")

    for parameter, value in zip(penalties, np.exp(by_gradient), strict=True):
        parameter.value = value
    problem.solve(solver=cp.CLARABEL)
    check(np.abs(fit(*np.exp(by_gradient))[0] - weights.value) < 1e-3, "the fit matches Clarabel's")
    check(
        loss(by_gradient, validation) < 1.01 * losses.min(), "the gradient's validation loss is within 1% of the grid's"
    )


if __name__ == "__main__":
    main(is_quick(__doc__))
