"""Markowitz portfolios: the efficient frontier in one batch, and a return model trained through the decision.

The prices are those of 20 S&P 500 stocks from 1990 to 2022, from skfolio. They were chosen with hindsight, and
trading is free here: this shows a method, and is no guide to investing. Training raises the utility in the years that
it sees; the later years, which are printed too, show that these simple signals do not carry the gain forward.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, ArrayLike, Float
from skfolio.datasets import load_sp500_dataset

import jaxipm

jax.config.update("jax_enable_x64", True)

AVERSION = 5.0
WINDOWS = (1, 4, 13, 52)  # In weeks.
Covariance = Float[np.ndarray, "assets assets"]
Model = Float[Array, " features"]
Weeks = tuple[Float[np.ndarray, "weeks assets features"], Float[np.ndarray, "weeks assets"]]  # Signals, next returns.


def allocate(gain: Float[ArrayLike, "*batch assets"], covariance: Covariance) -> Float[Array, "*batch assets"]:
    """The long-only weights that maximise `gain @ weights - variance / 2`."""
    return jaxipm.solve_qp(covariance, -gain, np.ones((1, len(covariance))), [1], lb=0, throw=True).x


def reference_allocation(gain: Float[np.ndarray, " assets"], covariance: Covariance) -> Float[np.ndarray, " assets"]:
    weights = cp.Variable(len(gain), nonneg=True)
    objective = cp.Maximize(1e4 * (gain @ weights - cp.quad_form(weights, covariance) / 2))  # In basis points.
    cp.Problem(objective, [weights.sum() == 1]).solve(cp.CLARABEL)
    return weights.value


def with_signals(returns: Float[np.ndarray, "weeks assets"]) -> Weeks:
    """Each week's returns, beside the earlier weeks' trends and volatility, standardised across the assets."""
    past = np.lib.stride_tricks.sliding_window_view(returns[:-1], max(WINDOWS), axis=0)
    signals = np.stack([*(past[..., -window:].mean(axis=2) for window in WINDOWS), past.std(axis=2)], axis=2)
    signals = (signals - signals.mean(axis=1, keepdims=True)) / signals.std(axis=1, keepdims=True)
    return signals, returns[max(WINDOWS) :]


def utility(earned: Float[ArrayLike, " weeks"]) -> Float[Array, ""]:
    """The mean return less the price of its variance, in per cent a year."""
    return 5200 * (jnp.mean(earned) - AVERSION / 2 * jnp.var(earned))


def main(quick: bool) -> None:
    returns = load_sp500_dataset().resample("W").last().pct_change().dropna().to_numpy()
    signals, outcomes = with_signals(returns)
    split = 2 * len(outcomes) // 3
    early, late = (signals[:split], outcomes[:split]), (signals[split:], outcomes[split:])
    mean, covariance = early[1].mean(axis=0), np.cov(early[1].T)

    gains = np.geomspace(1e-3, 10, 100 if quick else 1000)[:, None] * mean
    frontier = allocate(gains, covariance)
    sample = slice(None, None, len(gains) // 10)
    error = np.abs(frontier[sample] - np.stack([reference_allocation(g, covariance) for g in gains[sample]])).max()

    def earnings(model: Model, weeks: Weeks) -> Float[Array, " weeks"]:
        return jnp.sum(allocate(weeks[0] @ model / AVERSION, covariance) * weeks[1], axis=1)

    fitted = jnp.linalg.lstsq(early[0].reshape(-1, signals.shape[2]), early[1].ravel())[0]
    steps = 25 if quick else 150
    optimiser = optax.adam(optax.cosine_decay_schedule(2e-4, steps))
    trained, losses = train(lambda model, weeks: -utility(earnings(model, weeks)), fitted, optimiser, [early] * steps)
    results = {
        "equal weights": [utility(weeks[1].mean(axis=1)) for weeks in (early, late)],
        "least squares": [utility(earnings(fitted, weeks)) for weeks in (early, late)],
        "trained through the QP": [utility(earnings(trained, weeks)) for weeks in (early, late)],
    }

    figure, (left, middle, right) = panels(3)
    risk = np.sqrt(52 * np.einsum("bi,ij,bj->b", frontier, covariance, frontier))
    left.plot(100 * risk, 5200 * frontier @ mean, label=f"{len(gains)} portfolios, one call")
    left.plot(100 * np.sqrt(52 * np.diag(covariance)), 5200 * mean, "k.", label="single stocks")
    left.set(title="Efficient frontier", xlabel="volatility, % a year", ylabel="return, % a year")
    left.legend()
    middle.plot(-losses)
    middle.set(title="Training, from the least-squares fit", xlabel="step", ylabel="utility, % a year")
    for index, (name, (seen, unseen)) in enumerate(results.items()):
        print(f"{name:>22}: utility {seen:5.2f}% a year in the training years, {unseen:5.2f}% in the later years")
        right.bar(np.arange(2) + (index - 1) / 4, [seen, unseen], 1 / 4, label=name)
    right.set(title="Utility, % a year", xticks=[0, 1], xticklabels=["training years", "later years"], ymargin=0.35)
    right.legend()
    save(figure, "portfolio")

    check(error < 1e-4, f"the frontier's weights match Clarabel's, to {error:.0e}")
    ours, *baselines = (results[name][0] for name in reversed(results))
    check(ours > max(baselines), "in the training years, training through the decision beats both baselines")


if __name__ == "__main__":
    main(is_quick(__doc__))
