"""Repair correlation matrices of stock returns that were estimated pair by pair from data with gaps: an SDP in CVXPY.

Such estimates have negative eigenvalues. A `CvxpyLayer` finds the nearest true correlation matrix to each in one batch,
and its gradient says which estimates the repair depends on.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from _common import check, is_quick, panels, progress, save
from jaxtyping import Array, Float
from skfolio.datasets import load_sp500_dataset

from jaxipm.cvxpy import CvxpyLayer

DAYS, MISSING = 40, 0.45


def nearest_correlation_layer(n: int) -> CvxpyLayer:
    estimate, X = cp.Parameter((n, n)), cp.Variable((n, n), PSD=True)
    # This is |X - estimate|^2 less a constant, and needs no extra variables for the difference.
    distance = cp.sum_squares(X) - 2 * cp.sum(cp.multiply(estimate, X))
    return CvxpyLayer(cp.Problem(cp.Minimize(distance), [cp.diag(X) == 1]), [estimate], [X])


def estimates(count: int, n: int) -> tuple[Float[np.ndarray, "count n n"], Float[np.ndarray, "count n n"]]:
    """The correlations in each of `count` windows: from the data with gaps, and from all of it."""
    returns, rng = load_sp500_dataset().iloc[:, :n].pct_change(), np.random.default_rng(0)
    windows = [returns.iloc[-DAYS * (index + 1) :].head(DAYS) for index in range(count)]
    with_gaps = [window.mask(rng.random(window.shape) < MISSING).corr() for window in windows]
    return np.array(with_gaps), np.array([window.corr() for window in windows])


def alternating_projections(estimate: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    """The same answer with no solver: Dykstra's projections onto the PSD cone and the unit diagonal, in turn."""
    X, correction = estimate, np.zeros_like(estimate)
    for _ in range(300):
        values, vectors = np.linalg.eigh(X - correction)
        projected = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)
        correction = projected - (X - correction)
        X = np.where(np.eye(X.shape[-1], dtype=bool), 1, projected)
    return X


def main() -> None:
    count, n = (4 if is_quick(__doc__) else 32), 8
    jax.config.update("jax_enable_x64", True)
    layer = nearest_correlation_layer(n)
    broken, complete = estimates(count, n)

    def portfolio_variance(estimate: Float[Array, "n n"]) -> tuple[Float[Array, ""], Float[Array, "n n"]]:
        """That of equal weights on stocks of unit variance, after the repair."""
        (X,) = layer(estimate)
        return jnp.mean(X), X

    repair = jax.jit(jax.vmap(jax.grad(portfolio_variance, has_aux=True)))
    results = [repair(batch) for batch in progress(np.split(broken, count // 4), "Repairing")]
    gradients, repaired = map(np.concatenate, zip(*results, strict=True))

    before, after = np.linalg.eigvalsh(broken), np.linalg.eigvalsh(repaired)
    errors = [np.linalg.norm(matrices - complete, axis=(1, 2)) for matrices in (broken, repaired)]
    print(
        f"{np.sum(before[:, 0] < 0)} of {count} estimates were indefinite, with eigenvalues down to {before.min():.2f}."
    )
    print(f"Mean distance from the correlations with no gaps: {errors[0].mean():.3f}, then {errors[1].mean():.3f}.")

    worst = np.argmin(before[:, 0])
    figure, (spectrum, change, sensitivity) = panels(3)
    spectrum.axhline(0, color="grey", linewidth=0.5)
    spectrum.plot(before[worst], "o", label="estimate")
    spectrum.plot(after[worst], "x", label="nearest correlation matrix")
    spectrum.set(title="The most indefinite estimate", xlabel="index", ylabel="eigenvalue")
    spectrum.legend()
    for axes, matrix, title in (
        (change, repaired[worst] - broken[worst], "The repair"),
        (sensitivity, gradients[worst], "Gradient of a portfolio's variance"),
    ):
        limit = np.abs(matrix).max()
        figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit))
        axes.set(title=title, xlabel="stock", ylabel="stock")
    save(figure, "nearest_correlation")

    direction = np.random.default_rng(1).normal(size=broken.shape)
    direction += direction.swapaxes(1, 2)
    ahead, behind = (alternating_projections(broken + step * direction).mean(axis=(1, 2)) for step in (1e-6, -1e-6))
    slopes = np.sum(gradients * direction, axis=(1, 2))
    check(before.min() < -0.01 and after.min() > -1e-7, "the repair removes the negative eigenvalues")
    check(np.abs(repaired - alternating_projections(broken)) < 1e-5, "it matches alternating projections")
    check(np.abs(slopes - (ahead - behind) / 2e-6) < 1e-4, "its gradient matches their finite differences")


if __name__ == "__main__":
    main()
