"""Learn a road network's costs through a min-cost flow LP, by smoothing and by the SPO+ loss.

Each road's cost depends on the day's conditions. An LP's solution is piecewise constant in its costs, so its exact
gradient is zero. `smoothing` gives one that can be followed, and needs only the flows that were observed. SPO+ needs
the costs too. At full size the LP has 1104 variables and 576 equalities, and each training run solves it 32,000 times.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Float
from scipy.optimize import linprog

import jaxipm

jax.config.update("jax_enable_x64", True)

QUICK = is_quick(__doc__)
SIDE, CONDITIONS, DEMAND, CAPACITY = 5 if QUICK else 24, 3, 1.0, 0.6
NODES = np.indices((SIDE, SIDE)).reshape(2, -1).T
ROADS = np.array([(i, j) for i, j in itertools.combinations(range(SIDE**2), 2) if abs(NODES[j] - NODES[i]).sum() == 1])
# Each road leaves one junction and enters another. The rows are dependent, which is fine.
INCIDENCE = jaxipm.Sparse(
    np.tile([1, -1], len(ROADS)), ROADS.ravel(), np.repeat(np.arange(len(ROADS)), 2), (len(NODES), len(ROADS))
)
SUPPLY = DEMAND * np.r_[1, np.zeros(len(NODES) - 2), -1]  # From one corner to the opposite one.

Model = Float[Array, "conditions roads"]
PerRoad = Float[Array, "days roads"]
Days = tuple[Float[Array, "days conditions"], PerRoad, PerRoad]  # The conditions, the best flows and the true costs.


def costs(model: Model, conditions: Float[Array, "days conditions"]) -> PerRoad:
    return jax.nn.softplus(conditions @ model)


@functools.partial(jax.jit, static_argnames="smoothing")
def solve(costs: PerRoad, smoothing: float = 0) -> jaxipm.Solution:
    return jaxipm.solve_lp(costs, INCIDENCE, SUPPLY, lb=0, ub=CAPACITY, smoothing=smoothing, throw=True)


def route(costs: PerRoad, smoothing: float = 0) -> PerRoad:
    return solve(costs, smoothing).x


def mismatch(model: Model, days: Days, smoothing: float) -> Float[Array, ""]:
    return jnp.mean((route(costs(model, days[0]), smoothing) - days[1]) ** 2)


def spo_plus(model: Model, days: Days) -> Float[Array, ""]:
    conditions, best, true = days
    contrast = 2 * costs(model, conditions) - true
    return jnp.mean(jnp.sum(contrast * best, axis=1) - solve(contrast).objective)


LOSSES = {f"smoothing {k}": functools.partial(mismatch, smoothing=k) for k in (0.001, 0.02)} | {"SPO+": spo_plus}


def main(quick: bool) -> None:
    rng = np.random.default_rng(0)
    truth, first = rng.normal(size=(2, CONDITIONS + 1, len(ROADS))) * np.array([1, 0.1])[:, None, None]
    conditions = np.hstack([rng.normal(size=(1200, CONDITIONS)), np.ones((1200, 1))])
    true_costs = np.asarray(costs(truth, conditions))
    flows = np.asarray(route(true_costs))
    test = slice(1000, None)

    steps = 200 if quick else 1000
    batches = [(conditions[days], flows[days], true_costs[days]) for days in rng.integers(1000, size=(steps, 32))]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))
    runs = {name: train(loss, jnp.asarray(first), optimiser, batches, name) for name, loss in LOSSES.items()}
    exact_gradient = jax.grad(mismatch)(first, batches[0], smoothing=0)

    guesses = {"best fixed flow": np.broadcast_to(true_costs[:1000].mean(axis=0), true_costs.shape)}
    guesses |= {name: costs(model, conditions) for name, (model, _) in runs.items()}
    chosen = {name: np.asarray(route(guess))[test] for name, guess in guesses.items()}
    least = np.sum(true_costs * flows, axis=1)
    regrets = {name: np.sum(true_costs[test] * flow) / least[test].sum() - 1 for name, flow in chosen.items()}
    for name, regret in regrets.items():
        print(f"{name:>16}: costs {regret:.2%} too much")
    incidence = np.asarray(INCIDENCE.todense())
    highs = [linprog(cost, A_eq=incidence, b_eq=SUPPLY, bounds=(0, CAPACITY)).fun for cost in true_costs[:20]]

    figure, (left, middle, right) = panels(3)
    for name, (_, losses) in runs.items():
        left.semilogy(losses / losses[0], label=name)
    left.set(title="Training losses", xlabel="step", ylabel="relative to the first")
    left.legend()
    for road, actual, guess in zip(ROADS, flows[test][0], chosen["SPO+"][0], strict=True):
        for layer, (width, colour) in enumerate(
            [(0.5, "lightgrey"), (100 / SIDE * actual, "C0"), (35 / SIDE * guess, "C1")]
        ):
            middle.plot(*NODES[road].T, color=colour, linewidth=round(width, 2), zorder=layer)
    middle.set(title="An unseen day: best flow (blue), learned (orange)", aspect="equal", xticks=[], yticks=[])
    bars = right.bar(list(regrets), [100 * regret for regret in regrets.values()], color="C1")
    right.bar_label(bars, fmt="%.1f")
    right.set(title="Excess cost on unseen days", ylabel="per cent")
    save(figure, "network_flow")

    check(np.abs(least[:20] - highs) < 1e-6, "the least costs match HiGHS's")
    check(np.abs(exact_gradient) < 1e-6, "without smoothing, the gradient is zero")
    for name in ("smoothing 0.02", "SPO+"):
        check(regrets[name] < regrets["best fixed flow"] / 5, f"{name} has under a fifth of a fixed flow's regret")


if __name__ == "__main__":
    main(QUICK)
