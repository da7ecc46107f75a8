"""Markowitz portfolios: the efficient frontier in one batch, and a return model trained through the decision.

The prices are those of 20 S&P 500 stocks from 1990 to 2022, from skfolio. They were chosen with hindsight, and
trading is free here: this shows a method, and is no guide to investing. The validation years choose when training
stops, and a penalty that pulls the weights towards equal ones. The last years choose nothing.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, descend, is_quick, panels, periods, print_scores, save
from jaxtyping import Array, ArrayLike, Float
from skfolio.datasets import load_sp500_dataset

import jaxipm

jax.config.update("jax_enable_x64", True)

AVERSION = 5.0
PENALTIES = (0.0, 1e-3, 1e-2, 1e-1)  # Beside weekly variances of about 2e-3.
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
    years = {name: (signals[weeks], outcomes[weeks]) for name, weeks in periods(len(outcomes)).items()}
    early = years["training"]
    mean, covariance = early[1].mean(axis=0), np.cov(early[1].T)

    gains = np.geomspace(1e-3, 10, 100 if quick else 1000)[:, None] * mean
    frontier = allocate(gains, covariance)
    sample = slice(None, None, len(gains) // 10)
    error = np.abs(frontier[sample] - np.stack([reference_allocation(g, covariance) for g in gains[sample]])).max()

    @jax.jit
    def score(model: Model, penalty: float, weeks: Weeks) -> Float[Array, ""]:
        weights = allocate(weeks[0] @ model / AVERSION, covariance + penalty * jnp.eye(len(covariance)))
        return utility(jnp.sum(weights * weeks[1], axis=1))

    fitted = jnp.linalg.lstsq(early[0].reshape(-1, signals.shape[2]), early[1].ravel())[0]
    steps = 25 if quick else 150

    def path(penalty: float) -> list[Model]:
        optimiser = optax.adam(optax.cosine_decay_schedule(2e-4, steps))
        trained = descend(lambda model, weeks: -score(model, penalty, weeks), fitted, optimiser, [early] * steps)
        return [fitted, *(model for model, _ in trained)]

    paths = {penalty: path(penalty) for penalty in PENALTIES}
    curves = np.array([[score(model, penalty, years["validation"]) for model in paths[penalty]] for penalty in paths])
    best, stop = np.unravel_index(curves.argmax(), curves.shape)
    rules = {
        "least squares": (fitted, PENALTIES[curves[:, 0].argmax()]),
        "trained through the QP": (paths[PENALTIES[best]][stop], PENALTIES[best]),
    }
    results = {"equal weights": [utility(weeks[1].mean(axis=1)) for weeks in years.values()]}
    results |= {name: [score(*rule, weeks) for weeks in years.values()] for name, rule in rules.items()}
    print(f"The validation years choose a penalty of {PENALTIES[best]:g}, and step {stop} of {steps}.")
    print_scores("Utility, % a year", results)

    figure, (left, middle, right) = panels(3)
    risk = np.sqrt(52 * np.einsum("bi,ij,bj->b", frontier, covariance, frontier))
    left.plot(100 * risk, 5200 * frontier @ mean, label=f"{len(gains)} portfolios, one call")
    left.plot(100 * np.sqrt(52 * np.diag(covariance)), 5200 * mean, "k.", label="single stocks")
    left.set(title="Efficient frontier", xlabel="volatility, % a year", ylabel="return, % a year")
    left.legend()
    middle.plot(curves.T, label=[f"penalty {penalty:g}" for penalty in PENALTIES])
    middle.set(title="Validation, from the least-squares fit", xlabel="step", ylabel="utility, % a year")
    middle.legend()
    for index, (name, scores) in enumerate(results.items()):
        right.bar(np.arange(3) + (index - 1) / 4, scores, 1 / 4, label=name)
    right.set(title="Utility, % a year", xticks=range(3), xticklabels=list(years), ymargin=0.35)
    right.legend()
    save(figure, "portfolio")

    check(error < 1e-4, f"the frontier's weights match Clarabel's, to {error:.0e}")
    gains = [score(models[-1], penalty, early) - score(fitted, penalty, early) for penalty, models in paths.items()]
    check(np.array(gains) > 0, "in the training years, training through the decision beats least squares")


if __name__ == "__main__":
    main(is_quick(__doc__))
