"""Models with known answers, and changes of units that must leave those answers as they are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxipm import PSD, Exponential, NonNegative, Power, SecondOrder
from tests import cones as conic
from tests import generators


class Model(NamedTuple):
    """A batch of `solve_conic` data. Its last variable and its last row are an unrelated block: `x[-1] >= 1`."""

    data: dict
    cones: tuple
    x: np.ndarray


class Changed(NamedTuple):
    """The model's x is `column * (new x - origin)`, and the new c is `cost * column * c` plus a constant."""

    data: dict
    column: np.ndarray
    origin: np.ndarray
    cost: np.ndarray


def _times(matrix, vector):
    return np.einsum("bij,bj->bi", matrix, vector)


def _with_block(data, cones, x):
    wide = {name: np.pad(data[name], ((0, 0), (0, name != "A"), (0, 1))) for name in "QAG"}
    wide["G"][:, -1, -1] = -1
    ones = np.ones((len(x), 1))
    vectors = dict(c=np.c_[data["c"], ones], b=data["b"], h=np.c_[data["h"], -ones])
    return Model(wide | vectors, (*cones, NonNegative(1)), np.c_[x, ones])


def _quadratic(known, data=None):
    return _with_block(data or known.data, [NonNegative(known.z.shape[1])], known.x)


def _conic(*cones):
    def build(count, rng):
        data, known = zip(*(conic.planted(cones, 8, 1, rng) for _ in range(count)), strict=True)
        data, x = conic.stack(data), conic.stack(known)["x"]
        return _with_block(data | dict(Q=data["Q"] + np.eye(8)[None] / 2, c=data["c"] - x / 2), cones, x)

    return build


def _banded(count, rng, n=24):
    """Three entries a row, so that no row or column sees the units of all the rest."""
    band = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 1
    G = (band[None] * rng.normal(size=(count, n, n)) + 3 * np.eye(n)[None])[:, :-4]
    A, x = (band[None] * rng.normal(size=(count, n, n)))[:, -2:], rng.normal(size=(count, n))
    Q, active = rng.uniform(0.5, 2, (count, 1, n)) * np.eye(n)[None], rng.random((count, n - 4)) < 0.4
    s, z = rng.uniform(0.3, 1.5, (2, count, n - 4)) * [~active, active]
    c = -_times(Q, x) - _times(G.mT, z) - _times(A.mT, rng.normal(size=(count, 2)))
    return _with_block(dict(Q=Q, c=c, A=A, b=_times(A, x), G=G, h=_times(G, x) + s), [NonNegative(n - 4)], x)


MODELS = {
    "qp": lambda count, rng: _quadratic(generators.planted(rng.integers(99), count, bounds=False)),
    "lp": lambda count, rng: _quadratic(generators.planted_lp(rng.integers(99), count, bounds=False)),
    "banded": _banded,
    "second_order": _conic(SecondOrder(3), SecondOrder(7)),
    "exponential": _conic(Exponential(), Exponential()),
    "power": _conic(Power(0.3), Power(0.75)),
    "semidefinite": _conic(PSD(3)),
}


def _spread(rng, decades, *shape):
    return 10 ** rng.uniform(-decades / 2, decades / 2, shape)


def _cone_map(cone, rng, decades, boost):
    """A matrix that takes the cone onto itself."""
    a, b = _spread(rng, decades, 2)
    if isinstance(cone, NonNegative):
        return np.diag(_spread(rng, decades, cone.k))
    if isinstance(cone, Exponential):
        return a * np.array([[1, np.log(b / a), 0], [0, 1, 0], [0, 0, b / a]])
    if isinstance(cone, Power):
        return np.diag([a, b, a**cone.alpha * b ** (1 - cone.alpha)])
    if isinstance(cone, PSD):
        sides = _spread(rng, decades / 2, cone.k)
        return np.diag(np.outer(sides, sides)[np.tril_indices(cone.k)])
    angle = np.log(_spread(rng, boost))
    return a * block_diag([[np.cosh(angle), np.sinh(angle)], [np.sinh(angle), np.cosh(angle)]], np.eye(cone.k - 2))


def change(model, kind, rng, dtype, decades=8):
    """The model in other units. `kind` is one of `CHANGES`."""
    data, (count, n), single = dict(model.data), model.x.shape, dtype == np.float32
    column, origin, cost = np.ones((count, n)), np.zeros((count, n)), np.ones((count, 1))
    if kind in ("variables", "all"):
        column = _spread(rng, decades, count, n) * _spread(rng, decades, count, 1)
    if kind in ("objective", "all"):
        cost = _spread(rng, 2 * decades, count, 1)
    if kind == "origin":  # float32 data would not survive a larger move.
        origin = rng.normal(size=(count, n)) * 10 ** rng.uniform(0, 2 if single else decades, (count, 1))
    if kind in ("paid cost", "stiff block"):
        huge = np.c_[np.zeros((count, n - 1)), 10 ** rng.uniform(decades / 2, decades, count)]
        data["c"] = data["c"] + huge
        data["Q"] = data["Q"] + (kind == "stiff block") * huge[:, None] * np.eye(n)[None]
    if kind in ("rows", "all"):
        # A boost adds rows of unlike sizes, so storing them loses as many digits as it spans.
        maps = [[_cone_map(cone, rng, decades, 2 if single else decades) for cone in model.cones] for _ in range(count)]
        rows = np.stack([block_diag(*member) for member in maps]) * _spread(rng, decades, count, 1, 1)
        equalities = _spread(rng, 2 * decades, *data["b"].shape)
        data |= dict(G=rows @ data["G"], h=_times(rows, data["h"]))
        data |= dict(A=equalities[..., None] * data["A"], b=equalities * data["b"])
    Q, A, G = (data[name] * column[:, None] for name in "QAG")
    changed = moved(data | dict(Q=(cost * column)[..., None] * Q, c=cost * column * data["c"], A=A, G=G), origin)
    return Changed({name: value.astype(dtype) for name, value in changed.items()}, column, origin, cost)


def moved(data, origin):
    """The data whose solution is further on by `origin`."""
    Q, c, A, b, G, h = (data[name] for name in "QcAbGh")
    return data | dict(c=c - _times(Q, origin), b=b + _times(A, origin), h=h + _times(G, origin))


CHANGES = ("variables", "rows", "objective", "all", "origin", "paid cost", "stiff block")


class Allocation(NamedTuple):
    """Shares `x` of a budget, each with a variable `t` in a cone: minimise `sum(cost)` over `sum(x) = budget`."""

    cone: object
    rows: list  # The cone's rows, as coefficients of (x, t, 1).
    cost: Callable  # From the weights, the costs of x and of t.
    shares: Callable  # From the weights and the budget, the solution.
    budgets: tuple = (1e-4, 1e8)


def _proportional(exponent):
    return lambda w, budget: budget * w**exponent / (w**exponent).sum(axis=-1, keepdims=True)


def _on_t(sign):
    return lambda w: (0 * w, sign * w)


def _equal_marginals(w, budget):
    return budget / w.shape[-1] + np.log(w).mean(axis=-1, keepdims=True) - np.log(w)


X, T, ONE = np.eye(3)
ALLOCATIONS = {
    "entropy": Allocation(Exponential(), [T, X, ONE], lambda w: (-np.log(w), -(w**0)), _proportional(1)),
    "logarithm": Allocation(Exponential(), [T, ONE, X], _on_t(-1), _proportional(1)),
    "growth": Allocation(Exponential(), [X, ONE, T], _on_t(1), _equal_marginals, (1, 150)),
    "decay": Allocation(Exponential(), [-X, ONE, T], _on_t(1), lambda w, b: -_equal_marginals(w, -b), (1, 150)),
    "cubes": Allocation(Power(1 / 3), [T, ONE, X], _on_t(1), _proportional(-1 / 2)),
    "roots": Allocation(Power(0.4), [X, ONE, T], _on_t(-1), _proportional(1 / 0.6)),
    "squares": Allocation(SecondOrder(3), [ONE + T, ONE - T, 2 * X], _on_t(1), _proportional(-1)),
    "reciprocals": Allocation(SecondOrder(3), [X + T, 2 * ONE, X - T], _on_t(1), _proportional(1 / 2)),
    "matrices": Allocation(PSD(2), [T, 2**0.5 * X, ONE], _on_t(1), _proportional(-1)),
}


def allocate(allocation, weights, budgets):
    """The data of a batch. `weights` may be complex, for a complex-step derivative of `c`."""
    (count, k), rows = weights.shape, np.array(allocation.rows)
    G = -np.hstack([np.kron(np.eye(k), rows[:, :1]), np.kron(np.eye(k), rows[:, 1:2])])
    shared = dict(Q=np.zeros((2 * k, 2 * k)), A=np.repeat([[1.0, 0]], k, axis=1), G=G, h=np.tile(rows[:, 2], k))
    data = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in shared.items()}
    return data | dict(c=np.hstack(allocation.cost(weights)), b=budgets)


def joined(first, second):
    """Two batches of data, as the blocks of one."""
    matrices = {name: np.stack(list(map(block_diag, first[name], second[name]))) for name in "QAG"}
    return matrices | {name: np.c_[first[name], second[name]] for name in "cbh"}
