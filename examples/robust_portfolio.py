"""Train a robust portfolio rule through its own SOCP, written in CVXPY, on the prices of S&P 500 stocks.

Each month the rule maximises the worst expected return in an ellipsoid round last quarter's mean, less a charge for
risk. Training chooses the ellipsoid, and how far to shrink the covariance, by the returns that the decisions go on to
earn.
"""

from typing import NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float
from skfolio.datasets import load_sp500_dataset

from jaxipm.cvxpy import CvxpyLayer

PAST, HELD, AVERSION = 63, 21, 0.05  # Trading days, and the price of variance with daily returns in per cent.


class Month(NamedTuple):
    mean: Float[Array, "*months n"]
    covariance: Float[Array, "*months n n"]
    returns: Float[Array, "*months days n"]  # Those that follow the decision.


def load_months(n: int) -> tuple[Month, np.ndarray]:
    """Every month's data, and its first day."""
    frame = 100 * load_sp500_dataset().iloc[:, :n].pct_change().dropna()
    returns, starts = frame.to_numpy(), np.arange(PAST, len(frame) - HELD, HELD)
    months = [(returns[t - PAST : t].mean(0), np.cov(returns[t - PAST : t].T), returns[t : t + HELD]) for t in starts]
    return Month(*map(np.array, zip(*months, strict=True))), frame.index[starts].to_numpy()


def robust_problem(n: int) -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable]]:
    weights = cp.Variable(n, nonneg=True)
    mean, radii, covariance = cp.Parameter(n), cp.Parameter(n), cp.Parameter((n, n), PSD=True)
    worst_return = mean @ weights - cp.norm(cp.multiply(radii, weights))
    objective = cp.Maximize(worst_return - AVERSION * cp.quad_form(weights, covariance))
    return cp.Problem(objective, [cp.sum(weights) == 1]), [mean, radii, covariance], [weights]


class Rule(eqx.Module):
    log_radii: Float[Array, " n"]  # Of the ellipsoid, in standard errors of each mean.
    shrinkage_logit: Float[Array, ""]
    layer: CvxpyLayer

    def parameter_values(self, month: Month) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, "n n"]]:
        variances, shrinkage = jnp.diag(month.covariance), jax.nn.sigmoid(self.shrinkage_logit)
        covariance = (1 - shrinkage) * month.covariance + shrinkage * jnp.diag(variances)
        return month.mean, jnp.exp(self.log_radii) * jnp.sqrt(variances / PAST), covariance

    def __call__(self, month: Month) -> Float[Array, " n"]:
        (weights,) = self.layer(*self.parameter_values(month))
        return weights


def utility(weights: Float[Array, "months n"], months: Month) -> Float[Array, " months"]:
    daily = jnp.einsum("mdn,mn->md", months.returns, weights)
    return jnp.mean(daily - AVERSION * daily**2, axis=1)


def main() -> None:
    n, steps = (5, 30) if is_quick(__doc__) else (12, 120)
    jax.config.update("jax_enable_x64", True)
    months, dates = load_months(n)
    split, rng = 2 * len(dates) // 3, np.random.default_rng(0)

    problem, parameters, variables = robust_problem(n)
    untrained = Rule(jnp.full(n, np.log(0.3)), jnp.zeros(()), CvxpyLayer(problem, parameters, variables))
    batches = [Month(*(part[chosen] for part in months)) for chosen in rng.integers(split, size=(steps, 32))]
    trained, _ = train(
        lambda rule, batch: -utility(jax.vmap(rule)(batch), batch).mean(), untrained, optax.adam(6 / steps), batches
    )

    decide = jax.jit(lambda rule: jax.vmap(rule)(months))
    weights = {
        "untrained": decide(untrained),
        "trained": decide(trained),
        "equal weights": np.full_like(months.mean, 1 / n),
    }
    scores = {}
    figure, (history, ellipsoid) = panels(2)
    for name, chosen in weights.items():
        monthly = utility(chosen, months)
        scores[name] = monthly[:split].mean(), monthly[split:].mean()
        print(f"{name:>14}: utility {scores[name][0]:.4f} a day in training, {scores[name][1]:.4f} held out")
        history.plot(dates, HELD * np.cumsum(monthly), label=name)
    history.axvspan(dates[split], dates[-1], color="0.92", label="held out")
    history.set(title="Return less the charge for risk", ylabel="cumulative utility (%)")
    history.legend()
    for rule in (untrained, trained):
        ellipsoid.semilogy(np.exp(rule.log_radii), "o")
    ellipsoid.set(title="The ellipsoid, before and after", xlabel="stock", ylabel="radius (standard errors)")
    save(figure, "robust_portfolio")

    values = trained.parameter_values(Month(*(part[split] for part in months)))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.asarray(value)
    problem.solve(solver=cp.CLARABEL)
    check(np.abs(weights["trained"][split] - variables[0].value) < 1e-4, "the layer's weights match Clarabel's")
    check(scores["trained"][0] > scores["untrained"][0], "training raises the utility")
    check(scores["trained"][1] > scores["untrained"][1], "it does so in the held-out years too")


if __name__ == "__main__":
    main()
