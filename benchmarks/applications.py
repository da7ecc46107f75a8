"""Batches shaped like the layers that people train. An array with no batch axis is shared by the batch."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.linalg import expm

Arguments = dict[str, Any]


def plant(masses: int = 6) -> tuple[Float[np.ndarray, "states states"], Float[np.ndarray, "states inputs"]]:
    """Masses joined by springs, with a force on every other one, sampled twice a second."""
    springs = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(masses, masses)).toarray()
    pushes, zero = np.eye(masses)[:, ::2], np.zeros((masses, masses))
    rates = np.block([[zero, np.eye(masses), 0 * pushes], [springs, zero, pushes]])
    step = expm(0.5 * np.pad(rates, ((0, pushes.shape[1]), (0, 0))))[: 2 * masses]
    return step[:, : 2 * masses], step[:, 2 * masses :]


def safety_filter(rng: np.random.Generator, count: int = 8192) -> Arguments:
    """The command for 7 joints that is nearest to a wish, under 12 barrier conditions of each member's own."""
    conditions = dict(G=rng.normal(size=(count, 12, 7)), h=rng.uniform(0.05, 4, (count, 12)))
    return dict(Q=np.eye(7), c=rng.normal(0, 0.5, (count, 7)), lb=np.full(7, -2.0), ub=np.full(7, 2.0), **conditions)


def mpc_condensed(rng: np.random.Generator, count: int = 1024, horizon: int = 10) -> Arguments:
    """Control of `plant` with only the inputs for variables. The positions' limits are dense rows."""
    (F, B), n = plant(), 3 * horizon
    state, states = np.eye(12, 12 + n), []  # As a map from the first state and all the inputs.
    for stage in range(horizon):
        state = F @ state + B @ np.eye(3, 12 + n, 12 + 3 * stage)
        states.append(state)
    (unforced, response), position = np.hsplit(np.vstack(states), [12]), np.arange(12 * horizon) % 12 < 6
    drift = rng.uniform(-0.8, 0.8, (count, 12)) @ unforced.T
    G, h = np.kron([[1], [-1]], response[position]), 2.5 - np.kron([1, -1], drift[:, position])
    return dict(
        Q=np.eye(n) + response.T @ response, c=drift @ response, G=G, h=h, lb=np.full(n, -0.5), ub=np.full(n, 0.5)
    )


def portfolio(rng: np.random.Generator, count: int = 512, n: int = 50) -> Arguments:
    """Weights of at most a fifth, for each member's forecast, under one five-factor covariance."""
    factors = rng.normal(0, 0.15, (n, 5))
    covariance = factors @ factors.T + np.diag(rng.uniform(0.02, 0.1, n))
    rules = dict(A=np.ones((1, n)), b=np.ones(1), lb=np.zeros(n), ub=np.full(n, 0.2))
    return dict(Q=4 * covariance, c=-rng.normal(0, 0.05, (count, n)), **rules)


def top_k(rng: np.random.Generator, count: int = 256, n: int = 500) -> Arguments:
    """Ten of n scores, softly."""
    rules = dict(A=sp.csr_array(np.ones((1, n))), b=np.full(1, 10.0), lb=np.zeros(n), ub=np.ones(n))
    return dict(Q=sp.eye_array(n), c=rng.normal(size=(count, n)), **rules)


def matching(rng: np.random.Generator, count: int = 256, side: int = 20) -> Arguments:
    """The nearest doubly stochastic matrix."""
    line, each, n = np.ones((1, side)), sp.eye_array(side), side * side
    A = sp.vstack([sp.kron(each, line, "csr"), sp.kron(line, each, "csr")])
    return dict(Q=sp.eye_array(n), c=rng.normal(size=(count, n)), A=A, b=np.ones(2 * side), lb=np.zeros(n))


def shortest_path(rng: np.random.Generator, count: int = 256, side: int = 12) -> Arguments:
    """An LP: a unit of flow between opposite corners of a grid."""
    steps, each = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1), sp.eye_array(side)
    forward = sp.hstack([sp.kron(each, steps, "csr"), sp.kron(steps, each, "csr")])
    A, b = sp.hstack([forward, -forward]), np.zeros(side * side)
    b[[0, -1]] = 1, -1
    return dict(c=rng.uniform(0.5, 9, (count, A.shape[1])), A=A, b=b, lb=np.zeros(A.shape[1]))


def sudoku(rng: np.random.Generator, count: int = 64) -> Arguments:
    """A relaxed 9 by 9 grid, whose 324 rules are dependent."""
    row, column, digit = np.unravel_index(np.arange(729), (9, 9, 9))
    pairs = (row, column), (row, digit), (column, digit), (3 * (row // 3) + column // 3, digit)
    A = sp.vstack([sp.csr_array((np.ones(729), (9 * u + v, np.arange(729)))) for u, v in pairs])
    return dict(Q=0.1 * sp.eye_array(729), c=0.1 * rng.normal(size=(count, 729)), A=A, b=np.ones(324), lb=np.zeros(729))


def mpc_long(rng: np.random.Generator, count: int = 64, horizon: int = 50) -> Arguments:
    """Control of `plant`, with an input and the next state for variables at each stage."""
    F, B = plant()
    now, before = np.hstack([-B, np.eye(12)]), np.hstack([0 * B, -F])
    A = sp.kron(sp.eye_array(horizon), now, "csr") + sp.kron(sp.eye_array(horizon, k=-1), before, "csr")
    b = np.pad(rng.uniform(-0.8, 0.8, (count, 12)) @ F.T, ((0, 0), (0, 12 * horizon - 12)))
    limits = np.tile(np.repeat([0.5, 2.5, np.inf], [3, 6, 6]), horizon)
    return dict(Q=sp.eye_array(15 * horizon), c=np.zeros(15 * horizon), A=A, b=b, lb=-limits, ub=limits)


DENSE = {make.__name__: make for make in (safety_filter, mpc_condensed, portfolio)}
SPARSE = {make.__name__: make for make in (top_k, matching, shortest_path, sudoku, mpc_long)}
