"""Seeded batches in users' units, with weights, penalties and features from 1e-6 to 1e8. The data are float32.

Each family takes a random generator and a count, and returns an entry point and its arguments.
"""

import functools
from collections.abc import Callable

import numpy as np

import jaxipm
from benchmarks.workloads import Data

Batch = tuple[Callable[..., jaxipm.Solution], Data]


def _magnitudes(rng: np.random.Generator, shape: int | tuple[int, ...], low: float = -6, high: float = 8) -> np.ndarray:
    return 10 ** rng.uniform(low, high, shape)


def _single(**data: np.ndarray) -> Data:
    return {name: np.asarray(value, np.float32) for name, value in data.items()}


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[:, :, None] * np.eye(values.shape[1])


def safety_filter(rng: np.random.Generator, count: int) -> Batch:
    """The control nearest to a wish, within limits, with one weighted slack for three barrier rows."""
    ones = np.ones((count, 2))
    G = np.concatenate([rng.normal(size=(count, 3, 2)), -np.ones((count, 3, 1))], axis=2)
    return jaxipm.solve_qp, _single(
        Q=_diagonal(np.hstack([ones, _magnitudes(rng, (count, 1))])),
        c=rng.normal(size=(count, 3)) * [2, 2, 0],
        G=G,
        h=rng.normal(size=(count, 3)) + 1,
        lb=np.tile([-2, -2, 0], (count, 1)),
        ub=np.tile([2, 2, np.inf], (count, 1)),
    )


def penalties(rng: np.random.Generator, count: int) -> Batch:
    """Soft rows that often conflict, in a box."""
    return jaxipm.solve_elastic_qp, _single(
        Q=_diagonal(np.ones((count, 3))),
        c=rng.normal(size=(count, 3)),
        G=rng.normal(size=(count, 4, 3)),
        h=2 * rng.normal(size=(count, 4)),
        lb=-np.ones((count, 3)),
        ub=np.ones((count, 3)),
        penalty=np.repeat(_magnitudes(rng, (count, 1)), 4, axis=1),
    )


def knapsack(rng: np.random.Generator, count: int) -> Batch:
    """Items whose ratios of value to weight are within a thousandth, in any currency."""
    weights = rng.uniform(1, 5, (count, 5))
    values = weights * (1 + 1e-3 * rng.normal(size=(count, 5))) * _magnitudes(rng, (count, 1))
    box = dict(lb=np.zeros((count, 5)), ub=np.ones((count, 5)))
    return jaxipm.solve_lp, _single(c=-values, G=weights[:, None], h=rng.uniform(2, 6, (count, 1)), **box)


def regression(rng: np.random.Generator, count: int) -> Batch:
    """Nonnegative least squares on features that nobody scaled."""
    features = rng.normal(size=(count, 12, 4)) * _magnitudes(rng, (count, 1, 4), -3, 4)
    moments = np.einsum("bki,bk->bi", features, rng.normal(size=(count, 12)))
    return jaxipm.solve_qp, _single(Q=features.swapaxes(1, 2) @ features, c=-moments, lb=np.zeros((count, 4)))


def portfolio(rng: np.random.Generator, count: int) -> Batch:
    """Daily returns, with any aversion to risk."""
    returns = 0.01 * rng.normal(size=(count, 20, 6))
    Q = returns.swapaxes(1, 2) @ returns / 20 * _magnitudes(rng, (count, 1, 1), -2, 8)
    rules = dict(A=np.ones((count, 1, 6)), b=np.ones((count, 1)), lb=np.zeros((count, 6)), ub=np.full((count, 6), 0.4))
    return jaxipm.solve_qp, _single(Q=Q, c=-5e-4 * rng.normal(size=(count, 6)), **rules)


def risk_limit(rng: np.random.Generator, count: int) -> Batch:
    """The best daily return within a limit on its deviation: a second-order cone."""
    root = _diagonal(rng.uniform(0.008, 0.02, (count, 4)))
    G = np.concatenate([np.tile(-np.eye(4), (count, 1, 1)), np.zeros((count, 1, 4)), -root], axis=1)
    h = np.zeros((count, 9))
    h[:, 4] = rng.uniform(0.0101, 0.012, count)
    c = -rng.uniform(1e-4, 1e-3, (count, 4)) * _magnitudes(rng, (count, 1), -2, 8)
    solve = functools.partial(jaxipm.solve_conic, None, cones=(jaxipm.NonNegative(4), jaxipm.SecondOrder(5)))
    return solve, _single(c=c, A=np.ones((count, 1, 4)), b=np.ones((count, 1)), G=G, h=h)


FAMILIES = {
    family.__name__: family for family in (safety_filter, penalties, knapsack, regression, portfolio, risk_limit)
}
