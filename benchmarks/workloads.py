"""The batches of QPs on which speed is measured, as arguments of `solve_qp`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Data = dict[str, Float[np.ndarray, "..."]]


class Shape(NamedTuple):
    size: int
    n: int  # variables
    m: int  # inequalities
    p: int  # equalities


SHAPES = {
    "tiny": Shape(8192, 4, 8, 0),
    "small": Shape(4096, 10, 20, 2),
    "medium": Shape(1024, 32, 64, 8),
    "large": Shape(128, 100, 100, 10),
}
TRAINING = ("shared", "batch-32", "bounds", "infeasible")


def batch(name: str, seed: int = 0, size: int | None = None) -> Data:
    """Strictly feasible, strongly convex QPs: Q, c, A, b, G and h, each with a leading batch axis."""
    count, n, m, p = SHAPES[name]
    count = size or count
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(count, n, n)) / np.sqrt(n)
    G = rng.normal(size=(count, m, n))
    A = rng.normal(size=(count, p, n))
    inside = rng.normal(size=(count, n))
    return {
        "Q": root @ root.transpose(0, 2, 1) + 0.1 * np.eye(n),
        "c": rng.normal(size=(count, n)),
        "A": A,
        "b": np.einsum("bij,bj->bi", A, inside),
        "G": G,
        "h": np.einsum("bij,bj->bi", G, inside) + rng.uniform(0.1, 1.0, size=(count, m)),
    }


def training_batch(kind: str, name: str = "small", seed: int = 0, size: int | None = None) -> Data:
    """The batch `name`, changed into a form that training often has."""
    data = batch(name, seed, 32 if kind == "batch-32" else size)
    match kind:
        case "batch-32":
            return data
        case "shared":  # Only c has a batch axis.
            return member(data, 0) | {"c": data["c"]}
        case "bounds":
            below, above = np.random.default_rng([seed, 1]).uniform(0.1, 1.0, size=(2, *data["c"].shape))
            return {"Q": data["Q"], "c": data["c"], "lb": -below, "ub": above}
        case "infeasible":  # In one member of each hundred, the last row contradicts the sum of the first three.
            data["G"][::100, -1] = -data["G"][::100, :3].sum(axis=1)
            data["h"][::100, -1] = -data["h"][::100, :3].sum(axis=1) - 1.0
            return data
    raise ValueError(f"kind must be one of {TRAINING}, not {kind!r}")


def cotangent(data: Data, seed: int = 0) -> Float[np.ndarray, "batch n"]:
    """The weights w of the loss sum(w * x), whose gradient the benchmarks take."""
    return np.random.default_rng([seed, 2]).normal(size=data["c"].shape)


def is_batched(name: str, value: Float[np.ndarray, "..."]) -> bool:
    return value.ndim > (2 if name in ("Q", "A", "G") else 1)


def member(data: Data, index: int) -> Data:
    return {name: value[index] if is_batched(name, value) else value for name, value in data.items()}
