"""CVXPY models of the kinds that people train through. Each has a batch of values for its parameters."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.applications import plant


class Model(NamedTuple):
    problem: cp.Problem
    values: dict[cp.Parameter, Any]
    output: cp.Variable


def grasp(rng: np.random.Generator, count: int = 1024) -> Model:
    """An SOCP: the forces on four feet, within their friction cones, that best give a wrench."""
    feet = [(a, b, -0.4) for a in (0.3, -0.3) for b in (0.2, -0.2)]
    total = np.vstack([np.tile(np.eye(3), 4), np.hstack([np.cross(foot, np.eye(3)).T for foot in feet])])
    f, wanted = cp.Variable(12), cp.Parameter(6)
    friction = [cp.norm(f[3 * k : 3 * k + 2]) <= 0.6 * f[3 * k + 2] for k in range(4)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(total @ f - wanted) + 0.01 * cp.sum_squares(f)), friction)
    return Model(problem, {wanted: rng.normal(size=(count, 6)) + 3 * np.eye(6)[2]}, f)


def risk_limit(rng: np.random.Generator, count: int = 256) -> Model:
    """An SOCP: 30 assets, four factors, and a cap on volatility."""
    exposure = np.vstack([0.1 * rng.normal(size=(4, 30)), np.diag(rng.uniform(0.1, 0.3, 30))])
    w, mean = cp.Variable(30, nonneg=True), cp.Parameter(30)
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, cp.norm(exposure @ w) <= 0.1])
    return Model(problem, {mean: 0.05 * rng.normal(size=(count, 30))}, w)


def capped_softmax(rng: np.random.Generator, count: int = 512) -> Model:
    """Exponential cones: 20 shares, none above a fifth."""
    p, logits = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(logits @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= 0.2])
    return Model(problem, {logits: 1.5 * rng.normal(size=(count, 20))}, p)


def logistic(rng: np.random.Generator, count: int = 64) -> Model:
    """Exponential cones: a fit to 60 samples, under an elastic net."""
    X = rng.normal(size=(60, 8))
    signed = np.sign(X @ rng.normal(size=8) + rng.normal(size=60))[:, None] * X
    w, l1, l2 = cp.Variable(8), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-signed @ w)) + l1 * cp.norm1(w) + l2 * cp.sum_squares(w)))
    return Model(problem, {l1: rng.uniform(0.1, 4, count), l2: rng.uniform(0.1, 2, count)}, w)


def allocation(rng: np.random.Generator, count: int = 512) -> Model:
    """Power cones: a budget over 10 uses whose returns diminish."""
    x, prices = cp.Variable(10), cp.Parameter(10, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.power(x, 0.4, approx=False))), [prices @ x <= 10])
    return Model(problem, {prices: rng.uniform(0.5, 2, (count, 10))}, x)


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


MODELS = {make.__name__: make for make in (grasp, risk_limit, capped_softmax, logistic, allocation, denoising, control)}
