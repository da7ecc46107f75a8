"""Batches with the sizes and recipes of published benchmarks. The data are random; the shapes are other people's.

Each function returns float64 arguments of `solve_qp`, or with `penalty` of `solve_elastic_qp`. An array with no batch
axis is shared by the batch.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from benchmarks.workloads import Data


def safety_filter(rng: np.random.Generator, batch: int, joints: int, rows: int, near: int) -> Data:
    """Soft barrier rows and torque limits around a command. About `near` barriers are close, and the rest far."""
    root = rng.normal(size=(batch, joints, joints)) / np.sqrt(joints) * np.logspace(0, 1.2, joints)[:, None]
    Q = root @ root.transpose(0, 2, 1) + np.eye(joints)
    barriers, command = rows - 2 * joints, rng.normal(size=(batch, joints))
    normals = rng.normal(size=(batch, barriers, joints)) / np.sqrt(joints)
    close = rng.random((batch, barriers)) < near / barriers
    room = np.where(close, rng.normal(0.0, 0.5, close.shape), rng.uniform(2, 40, close.shape))
    limits = np.broadcast_to(np.vstack([np.eye(joints), -np.eye(joints)]), (batch, 2 * joints, joints))
    G, h = np.hstack([normals, limits]), np.hstack([room, np.full((batch, 2 * joints), 3.0)])
    penalty = np.r_[np.full(barriers, 1e3), np.full(2 * joints, 1e5)]
    return dict(Q=Q, c=-np.einsum("bij,bj->bi", Q, command), G=G, h=h, penalty=penalty)


def arm(rng: np.random.Generator, batch: int = 4096) -> Data:
    """A 7-joint arm's safety filter, as cbfpy builds it: 78 soft rows."""
    return safety_filter(rng, batch, 7, 78, 4)


def humanoid(rng: np.random.Generator, batch: int = 1024) -> Data:
    """The same for 29 joints: 213 soft rows."""
    return safety_filter(rng, batch, 29, 213, 11)


def backup_arm(rng: np.random.Generator, batch: int = 512) -> Data:
    """The arm with barriers along a whole backup trajectory: 1358 soft rows."""
    return safety_filter(rng, batch, 7, 1358, 12)


def dc3(rng: np.random.Generator, batch: int = 1024, n: int = 100) -> Data:
    """The projection of a network's output in the benchmark of Donti, Rolnick and Kolter. Only `c` and `b` vary."""
    A, G = rng.normal(size=(2, n // 2, n))
    inverse = np.linalg.pinv(A)
    b = rng.uniform(-1, 1, (batch, n // 2))
    return dict(Q=np.eye(n), c=-1.5 * rng.normal(size=(batch, n)), A=A, b=b, G=G, h=abs(G @ inverse).sum(1))


def dual_cone(rng: np.random.Generator, batch: int = 128) -> Data:
    """Multi-task gradient aggregation: one Gram matrix, and a problem for each task."""
    gradients = rng.normal(size=(batch, 4 * batch))
    return dict(Q=gradients @ gradients.T / (4 * batch), c=np.zeros(batch), lb=np.eye(batch))


def stages(rng: np.random.Generator, batch: int = 128, horizon: int = 20, states: int = 8, inputs: int = 4) -> Data:
    """The control problem of Frey et al., arXiv:2505.01353. A stage is (input, next state); only the start varies."""
    F = np.eye(states) + 0.2 * rng.normal(size=(states, states)) * np.sqrt(8 / states)
    B = rng.normal(size=(states, inputs))
    A = block_diag(*[np.hstack([-B, np.eye(states)])] * horizon)
    A -= np.kron(np.eye(horizon, k=-1), np.hstack([0 * B, F]))
    b = np.tile(rng.normal(size=states), (batch, horizon))
    b[:, :states] += rng.normal(size=(batch, states)) @ F.T
    limit = np.tile(np.r_[np.ones(inputs), np.full(states, np.inf)], horizon)
    return dict(Q=np.eye(len(limit)), c=np.zeros(len(limit)), A=A, b=b, lb=-limit, ub=limit)


FILTERS: dict[str, Callable[..., Data]] = {make.__name__: make for make in (arm, humanoid, backup_arm)}
PUBLISHED = FILTERS | {make.__name__: make for make in (dc3, dual_cone, stages)}
