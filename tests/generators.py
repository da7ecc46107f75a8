"""Seeded batches of problems whose answers are known by construction.

Every generator has the same default shape, and gives every block, so that one compiled solver serves them all.
"""

from typing import NamedTuple

import numpy as np

COUNT, N, M, P = 32, 6, 8, 2


class Planted(NamedTuple):
    """Arguments of `solve_qp`, each with a leading batch axis, and a point that satisfies their KKT conditions."""

    data: dict
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    z_lb: np.ndarray
    z_ub: np.ndarray


def _times(matrix, vector):
    return np.einsum("bij,bj->bi", matrix, vector)


def _pull(A, y, G, z):
    return np.einsum("bij,bi->bj", A, y) + np.einsum("bij,bi->bj", G, z)


def _matrices(rng, count, n, m, p, rank=None):
    """Return Q, A and G. Q is positive definite unless `rank` is given."""
    root = rng.normal(size=(count, n, n if rank is None else rank)) / np.sqrt(n)
    Q = root @ root.transpose(0, 2, 1) + (0.5 * np.eye(n) if rank is None else 0.0)
    return Q, rng.normal(size=(count, p, n)), rng.normal(size=(count, m, n))


def _choose(rng, count, candidates, how_many):
    """Return a mask with `how_many` of the candidates set in each member."""
    return rng.random((count, candidates)).argsort(axis=1) < how_many


def _plant(rng, Q, A, G, active, pushing, bounds):
    """Choose c and the right-hand sides so that a random point is optimal.

    `active` and `pushing` mark the constraints with no slack and with a positive multiplier: G's rows, then one
    bound for each variable if there are bounds.
    """
    count, m, n = G.shape
    x, y = rng.normal(size=(count, n)), rng.normal(size=A.shape[:2])
    slack = np.where(active, 0.0, rng.uniform(0.3, 1.5, active.shape))
    dual = np.where(pushing, rng.uniform(0.3, 1.5, active.shape), 0.0)
    data = dict(Q=Q, A=A, b=_times(A, x), G=G, h=_times(G, x) + slack[:, :m])
    z, z_lb, z_ub = dual[:, :m], np.zeros((count, n)), np.zeros((count, n))
    if bounds:
        below = rng.random((count, n)) < 0.5
        other_side = np.where(rng.random((count, n)) < 0.5, np.inf, rng.uniform(0.3, 1.5, (count, n)))
        data["lb"] = x - np.where(below, slack[:, m:], other_side)
        data["ub"] = x + np.where(below, other_side, slack[:, m:])
        z_lb, z_ub = below * dual[:, m:], ~below * dual[:, m:]
    data["c"] = -_times(Q, x) - _pull(A, y, G, z) + z_lb - z_ub
    return Planted(data, x, y, z, z_lb, z_ub)


def planted(seed=0, count=COUNT, n=N, m=M, p=P, bounds=True):
    """Strongly convex QPs with independent active rows and strict complementarity: every output is smooth."""
    rng = np.random.default_rng(seed)
    active = _choose(rng, count, m + n * bounds, (n - p + 1) // 2)
    return _plant(rng, *_matrices(rng, count, n, m, p), active, active, bounds)


def planted_lp(seed=0, count=COUNT, n=N, m=M, p=P, bounds=True):
    """LPs (Q is zero) whose only solution is a nondegenerate vertex."""
    rng = np.random.default_rng(seed)
    active = _choose(rng, count, m + n * bounds, n - p)
    return _plant(rng, *_matrices(rng, count, n, m, p, rank=0), active, active, bounds)


def degenerate(seed=0, count=COUNT, n=N, m=M, p=P):
    """More active constraints than variables, about half with a zero multiplier. Only x is unique."""
    rng = np.random.default_rng(seed)
    active = _choose(rng, count, m + n, n + 1)
    pushing = active & (rng.random(active.shape) < 0.5)
    return _plant(rng, *_matrices(rng, count, n, m, p), active, pushing, True)


def rank_deficient(seed=0, count=COUNT, n=N, m=M, p=P):
    """A singular Q, a dependent equality and a repeated active inequality. Only x is unique."""
    rng = np.random.default_rng(seed)
    Q, A, G = _matrices(rng, count, n, m, p, rank=(n + 1) // 2)
    A[:, -1] = 2 * A[:, :-1].sum(axis=1)
    G[:, 1] = 4 * G[:, 0]
    active = np.concatenate([np.ones((count, 2), bool), _choose(rng, count, m + n - 2, max(n // 2 - p + 1, 0))], axis=1)
    return _plant(rng, Q, A, G, active, active, True)


def thinned(known, rng):
    """The data with about three entries left in each row, on one pattern, and with the same solution."""
    old, n = known.data, known.x.shape[1]
    new = {name: old[name] * (rng.random(old[name].shape[1:]) < 3 / n)[None] for name in "QAG"}
    new["Q"] = new["Q"] @ new["Q"].mT + np.eye(n)[None]
    change = {name: new[name] - old[name] for name in new}
    c = old["c"] - _times(change["Q"], known.x) - _pull(change["A"], known.y, change["G"], known.z)
    return old | new | dict(c=c, b=old["b"] + _times(change["A"], known.x), h=old["h"] + _times(change["G"], known.x))


def infeasible(seed=0, count=COUNT, n=N, m=M, p=P):
    """Data in which the last row of G contradicts a combination of the other constraints."""
    data, rng = planted(seed, count, n, m, p).data, np.random.default_rng([seed, 1])
    y, z = rng.normal(size=(count, p)), rng.uniform(0.3, 1.5, (count, m - 1)) * (rng.random((count, m - 1)) < 0.5)
    z_lb = np.isfinite(data["lb"]) & (rng.random((count, n)) < 0.3)
    data["G"][:, -1] = z_lb - _pull(data["A"], y, data["G"][:, :-1], z)
    implied = (data["b"] * y).sum(1) + (data["h"][:, :-1] * z).sum(1) - np.where(z_lb, data["lb"], 0.0).sum(1)
    data["h"][:, -1] = -implied - rng.uniform(0.3, 1.5, count)
    return data


def unbounded(seed=0, count=COUNT, n=N, m=M, p=P):
    """Feasible data whose objective falls without limit along one direction."""
    rng = np.random.default_rng(seed)
    Q, A, G = _matrices(rng, count, n, m, p)
    ray, inside, c = rng.normal(size=(3, count, n))
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    across = np.eye(n) - ray[:, :, None] * ray[:, None, :]
    A, G = A @ across, -G * np.sign(_times(G, ray))[:, :, None]
    return dict(
        Q=across @ Q @ across,
        c=_times(across, c) - ray * rng.uniform(0.3, 1.5, (count, 1)),
        A=A,
        b=_times(A, inside),
        G=G,
        h=_times(G, inside) + rng.uniform(0.3, 1.5, (count, m)),
        lb=np.where(ray > 0, inside - 1, -np.inf),
        ub=np.where(ray < 0, inside + 1, np.inf),
    )


def member(data, index):
    """Return one member of a batch of data, or a slice of it."""
    return {name: value[index] for name, value in data.items()}
