"""CVXPY models with semidefinite cones. The layers have exact answers, which no conic solver gave."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from benchmarks.cvxpy_models import Model

Matrix = Float[np.ndarray, "k k"]


def correlation(rng: np.random.Generator, count: int, order: int) -> Model:
    """The nearest correlation matrix: a matrix variable under a quadratic cost."""
    X, given = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - given)), [cp.diag(X) == 1])
    upper = np.triu(rng.uniform(-1, 1, (count, order, order)), 1)
    return Model(problem, {given: upper + upper.mT + np.eye(order)}, X)


def rotation(rng: np.random.Generator, count: int, order: int = 10) -> Model:
    """The relaxation of fitting a rotation to 10 pairs of points. Rows are redundant, and the solution has rank one."""
    X, cost, unit = cp.Variable((order, order), PSD=True), cp.Parameter((order, order)), np.eye(order)
    R, one, cycles = unit[:9].reshape(3, 3, order), unit[9], [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]
    forms = [S[i].T @ S[j] - (i == j) * np.outer(one, one) for S in (R, R.swapaxes(0, 1)) for i, j in pairs]
    forms += [
        np.outer(R[a, i], R[b, j]) - np.outer(R[b, i], R[a, j]) - np.outer(R[c, k], one)
        for i, j, k in cycles
        for a, b, c in cycles
    ]
    rules = [cp.sum(cp.multiply(form, X)) == 0 for form in forms] + [X[9, 9] == 1]

    def squares() -> Matrix:
        turn, points = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(10, 3))
        images = points @ (turn * np.linalg.det(turn)).T + 0.1 * rng.normal(size=(10, 3))
        J = np.vstack([np.c_[np.kron(np.eye(3), p), -q] for p, q in zip(points, images, strict=True)])
        return J.T @ J / 10

    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), rules)
    return Model(problem, {cost: np.array([squares() for _ in range(count)])}, X)


def lyapunov(rng: np.random.Generator, count: int, order: int) -> Model:
    """The least Lyapunov function of a stable plant: a parameter inside a matrix inequality."""
    P, F = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    plants = rng.normal(size=(count, order, order)) / np.sqrt(order)
    plants -= (np.linalg.eigvals(plants).real.max(1) + 0.3)[:, None, None] * np.eye(order)
    return Model(cp.Problem(cp.Minimize(cp.trace(P)), [F.T @ P + P @ F << -np.eye(order)]), {F: plants}, P)


def max_cut(rng: np.random.Generator, count: int, order: int) -> Model:
    """The relaxation of a maximum cut: a large matrix variable, a linear cost and few equalities."""
    X, weights = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, X))), [cp.diag(X) == 1])
    return Model(problem, {weights: rng.normal(size=(count, order, order))}, X)


def _fixed_point(step: Callable[[np.ndarray], np.ndarray], state: Float[np.ndarray, "*shape"]) -> np.ndarray:
    for _ in range(10**6):
        last, state = state, step(state)
        if np.abs(state - last).max() < 1e-13:
            return state
    raise RuntimeError("The iteration for an exact answer did not converge.")


def _exact_correlation(given: Matrix) -> Matrix:
    """Ascend the dual, whose variables shift the diagonal."""

    def projected(shift: Float[np.ndarray, " k"]) -> Matrix:
        values, vectors = np.linalg.eigh(given + np.diag(shift))
        return (vectors * np.maximum(values, 0)) @ vectors.T

    return projected(_fixed_point(lambda shift: shift + 1 - np.diag(projected(shift)), np.zeros(len(given))))


def _exact_rotation(cost: Matrix) -> Matrix:
    """On rotations only the cost's linear part varies, and the SVD minimises that."""
    U, _, Vt = np.linalg.svd(-cost[:9, 9].reshape(3, 3))
    lifted = np.append((U * [1, 1, np.linalg.det(U @ Vt)]) @ Vt, 1)
    return np.outer(lifted, lifted)


def _exact_lyapunov(F: Matrix) -> Matrix:
    return scipy.linalg.solve_continuous_lyapunov(F.T, -np.eye(len(F)))


def _exact_max_cut(weights: Matrix) -> Matrix:
    """Descend on a factor of X with unit rows. With this many columns, a generic cost has no false minimum."""
    order, cost = len(weights), weights + weights.T
    descent = np.linalg.eigvalsh(cost)[-1] * np.eye(order) - cost

    def step(V: Float[np.ndarray, "k rank"]) -> Float[np.ndarray, "k rank"]:
        V = descent @ V
        return V / np.linalg.norm(V, axis=1, keepdims=True)

    V = _fixed_point(step, np.random.default_rng(0).normal(size=(order, math.isqrt(2 * order) + 2)))
    return V @ V.T


class Family(NamedTuple):
    make: Callable[[np.random.Generator, int, int], Model]
    exact: Callable[[Matrix], Matrix]  # The output, from one member's parameter.
    order: int
    count: int

    def of_order(self, order: int) -> "Family":
        """With about as many entries in a batch."""
        return self._replace(order=order, count=min(max(self.count * self.order**2 // order**2, 4), 256))


FAMILIES = {
    "lyapunov": Family(lyapunov, _exact_lyapunov, 6, 256),
    "rotation": Family(rotation, _exact_rotation, 10, 64),
    "correlation": Family(correlation, _exact_correlation, 10, 64),
    "max_cut": Family(max_cut, _exact_max_cut, 80, 4),
}


def named(name: str) -> Family:
    """A name in `FAMILIES`, or one with an order after it, as in `max_cut_30`."""
    if name in FAMILIES:
        return FAMILIES[name]
    family, _, order = name.rpartition("_")
    if family not in FAMILIES or family == "rotation" or not order.isdecimal() or int(order) < 2:
        raise ValueError(f"{name} is not one of {', '.join(FAMILIES)}. All but rotation take an order: max_cut_30.")
    return FAMILIES[family].of_order(int(order))


def graphical_lasso(rng: np.random.Generator, order: int = 20) -> Model:
    """A sparse inverse covariance, from samples of a chain."""
    precision = np.eye(order) + 0.4 * (np.eye(order, k=1) + np.eye(order, k=-1))
    samples = rng.multivariate_normal(np.zeros(order), np.linalg.inv(precision), 10 * order)
    X = cp.Variable((order, order), symmetric=True)
    loss = cp.sum(cp.multiply(np.cov(samples.T), X)) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X))
    return Model(cp.Problem(cp.Minimize(loss)), {}, X)


def ellipsoid(rng: np.random.Generator, points: int = 600) -> Model:
    """The smallest ellipsoid round points in three dimensions: one small matrix cone among many second-order ones."""
    cloud = rng.normal(size=(points, 3)) @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3)))
    A, b = cp.Variable((3, 3), PSD=True), cp.Variable((1, 3))
    inside = cp.norm(cloud @ A + np.ones((points, 1)) @ b, axis=1) <= 1
    return Model(cp.Problem(cp.Maximize(cp.log_det(A)), [inside]), {}, A)
