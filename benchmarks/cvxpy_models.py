"""CVXPY models of the kinds that people train through. Each has a batch of values for its parameters."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.applications import plant


class Model(NamedTuple):
    problem: cp.Problem
    values: dict[cp.Parameter, Any]
    output: cp.Variable


def denoising(rng: np.random.Generator, count: int = 64) -> Model:
    """A sparse QP: total variation on 200 samples of a staircase."""
    x, signal, weight = cp.Variable(200), cp.Parameter(200), cp.Parameter(nonneg=True)
    signals = np.repeat(rng.normal(size=(count, 10)), 20, axis=1) + 0.3 * rng.normal(size=(count, 200))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + weight * cp.tv(x)))
    return Model(problem, {signal: signals, weight: rng.uniform(0.5, 2, count)}, x)


def control(rng: np.random.Generator, count: int = 64, horizon: int = 20) -> Model:
    """A sparse QP: control of `plant`, with bounded forces."""
    (F, B), x, u, first = plant(), cp.Variable((12, horizon + 1)), cp.Variable((3, horizon)), cp.Parameter(12)
    rules = [x[:, 0] == first, x[:, 1:] == F @ x[:, :-1] + B @ u, cp.abs(u) <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules)
    return Model(problem, {first: rng.uniform(-0.8, 0.8, (count, 12))}, u)


MODELS = {make.__name__: make for make in (denoising, control)}
