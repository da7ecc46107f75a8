"""Train a robust portfolio rule through its own SOCP, written in CVXPY, on the prices of S&P 500 stocks.

Each month the rule maximises the worst expected return in an ellipsoid round last quarter's mean, less a charge for
risk. Training chooses the ellipsoid, and how far to shrink the covariance, by the returns that the decisions go on to
earn. The validation years choose when it stops, and a penalty that pulls the weights towards equal ones. The last years
choose nothing.
"""

from typing import NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, descend, is_quick, panels, periods, print_scores, save
from jaxtyping import Array, Float
from skfolio.datasets import load_sp500_dataset

from jaxipm.cvxpy import CvxpyLayer

PAST, HELD, AVERSION = 63, 21, 0.05  # Trading days, and the price of variance with daily returns in per cent.
PENALTIES = (0.0, 3.0, 30.0)  # Beside daily variances of about 4.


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
    penalty: float
    layer: CvxpyLayer

    def parameter_values(self, month: Month) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, "n n"]]:
        variances, shrinkage = jnp.diag(month.covariance), jax.nn.sigmoid(self.shrinkage_logit)
        covariance = (1 - shrinkage) * month.covariance + jnp.diag(shrinkage * variances + self.penalty)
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
    years, rng = periods(len(dates)), np.random.default_rng(0)

    def during(chosen: slice | np.ndarray) -> Month:
        return Month(*(part[chosen] for part in months))

    problem, parameters, variables = robust_problem(n)
    layer = CvxpyLayer(problem, parameters, variables)
    batches = [during(chosen) for chosen in rng.integers(years["training"].stop, size=(steps, 32))]

    @eqx.filter_jit
    def score(rule: Rule, months: Month) -> Float[Array, ""]:
        return utility(jax.vmap(rule)(months), months).mean()

    def path(penalty: float) -> list[Rule]:
        start = Rule(jnp.full(n, np.log(0.3), float), jnp.zeros(()), penalty, layer)
        trained = descend(lambda rule, batch: -score(rule, batch), start, optax.adam(6 / steps), batches)
        return [start, *(rule for rule, _ in trained)]

    paths = [path(penalty) for penalty in PENALTIES]
    curves = np.array([[score(rule, during(years["validation"])) for rule in rules] for rules in paths])
    best, stop = np.unravel_index(curves.argmax(), curves.shape)
    untrained, trained = paths[curves[:, 0].argmax()][0], paths[best][stop]
    print(f"The validation years choose a penalty of {trained.penalty:g}, and step {stop} of {steps}.")

    weights = {"equal weights": np.full_like(months.mean, 1 / n)}
    weights |= {"untrained": jax.vmap(untrained)(months), "trained": jax.vmap(trained)(months)}
    monthly = {name: utility(chosen, months) for name, chosen in weights.items()}
    scores = {name: [252 * earned[period].mean() for period in years.values()] for name, earned in monthly.items()}
    print_scores("Utility, % a year", scores)

    figure, (history, ellipsoid) = panels(2)
    for name, earned in monthly.items():
        history.plot(dates, HELD * np.cumsum(earned), label=name)
    for name, shade in (("validation", "0.95"), ("last", "0.88")):
        history.axvspan(*dates[years[name]][[0, -1]], color=shade, label=f"{name} years")
    history.set(title="Return less the charge for risk", ylabel="cumulative utility (%)")
    history.legend()
    for rule in (untrained, trained):
        ellipsoid.semilogy(np.exp(rule.log_radii), "o")
    ellipsoid.set(title="The ellipsoid, before and after", xlabel="stock", ylabel="radius (standard errors)")
    save(figure, "robust_portfolio")

    values = trained.parameter_values(during(np.array(-1)))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.asarray(value)
    problem.solve(solver=cp.CLARABEL)
    check(np.abs(weights["trained"][-1] - variables[0].value) < 1e-4, "the layer's weights match Clarabel's")
    gains = [
        score(rules[-1], during(years["training"])) - score(rules[0], during(years["training"])) for rules in paths
    ]
    check(np.array(gains) > 0, "training raises the utility in the training years")


if __name__ == "__main__":
    main()
