"""Moreau as a contender. It takes Ax + s = b with s in a cone, and sparse matrices.

It is called through its NumPy interface, which is faster than its JAX one, a host callback round the same code.
Matrices that the batch shares are given once. They are set up in every call, as in training, where they keep changing.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from benchmarks.contenders import Contender, Weights
from benchmarks.measure import require, stopwatch
from benchmarks.workloads import Data


def _compressed_rows(pattern: Bool[np.ndarray, "rows n"]) -> tuple[Int[np.ndarray, " _"], Int[np.ndarray, " _"]]:
    return np.concatenate([[0], pattern.sum(axis=1).cumsum()]), np.nonzero(pattern)[1]


def _bounded(sides: Float[np.ndarray, "... rows"]) -> Bool[np.ndarray, " rows"]:
    return np.isfinite(sides).all(axis=tuple(range(sides.ndim - 1)))


def _blocks(data: Data) -> list[tuple[str | None, str, float, Float[np.ndarray, "... rows n"]]]:
    """For each block of rows: the names of its matrix and right-hand side, the sign they take, and the matrix."""
    identity = np.broadcast_to(np.eye(data["c"].shape[1]), data["Q"].shape)
    blocks = [("A", "b", 1.0), ("G", "h", 1.0), (None, "lb", -1.0), (None, "ub", 1.0)]
    # An infinite bound has no row.
    bounds = {side: identity[..., _bounded(data[side]), :] for side in ("lb", "ub") if side in data}
    return [
        (name, side, sign, data[name] if name else sign * bounds[side]) for name, side, sign in blocks if side in data
    ]


def moreau(method: str, data: Data, w: Weights, cones: dict[str, Any] | None = None) -> Contender:
    """`method` is "active_set" or "ipm". `cones` describes G's rows to `moreau.Cones`, if they are not inequalities."""
    require("moreau")
    from moreau import CompiledSolver, Cones, Settings

    (count, n), blocks = w.shape, _blocks(data)
    pattern = np.concatenate([np.any(matrix, axis=tuple(range(matrix.ndim - 2))) for *_, matrix in blocks])
    P_pattern = np.eye(n, dtype=bool) | np.any(data["Q"].reshape(-1, n, n), axis=0)
    P_values = np.ascontiguousarray(data["Q"][..., P_pattern])
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for *_, matrix in blocks))
    stacked = np.concatenate([np.broadcast_to(M, batch + M.shape[-2:]) for *_, M in blocks], axis=-2)
    A_values = np.ascontiguousarray(stacked[..., pattern])
    if method == "ipm" and P_values.ndim < A_values.ndim:  # It shares both matrices or neither.
        P_values = np.tile(P_values, (count, 1))
    sides = np.hstack(
        [
            sign * np.broadcast_to(data[side][..., _bounded(data[side])], (count, M.shape[-2]))
            for _, side, sign, M in blocks
        ]
    )
    sides, p = np.ascontiguousarray(sides), data["b"].shape[-1] if "b" in data else 0
    all_cones = Cones(num_zero_cones=p, **(cones or {"num_nonneg_cones": len(pattern) - p}))

    def build(enable_grad: bool) -> Any:
        settings = Settings(solver=method, device="cpu", batch_size=count, enable_grad=enable_grad)
        structure = (*_compressed_rows(P_pattern), *_compressed_rows(pattern))
        return CompiledSolver(n, len(pattern), *structure, all_cones, settings)

    plain, differentiable = build(False), build(True)

    def solve(solver: Any) -> Float[np.ndarray, "batch n"]:
        solver.setup(P_values, A_values)
        return solver.solve(data["c"], sides).x

    def solve_and_gradient() -> Data:
        solve(differentiable)
        found = differentiable.backward(w)
        shared = {"dP_values": P_values.ndim == 1, "dA_values": A_values.ndim == 1}
        shared["db"] = all(data[side].ndim == 1 for _, side, *_ in blocks)
        return found | {name: found[name].sum(axis=0) for name in shared if shared[name]}

    gradient = _unpack(solve_and_gradient(), data, P_pattern, pattern)
    return Contender(solve(plain), stopwatch(lambda: solve(plain)), gradient, stopwatch(solve_and_gradient))


def _unpack(found: Data, data: Data, P_pattern: Bool[np.ndarray, "n n"], pattern: Bool[np.ndarray, "rows n"]) -> Data:
    """Moreau's gradients under the names and shapes of `data`."""
    Q, rows = (
        np.zeros(found["dP_values"].shape[:-1] + P_pattern.shape),
        np.zeros(found["dA_values"].shape[:-1] + pattern.shape),
    )
    Q[..., P_pattern], rows[..., pattern] = found["dP_values"], found["dA_values"]
    gradient, start = {"Q": Q, "c": found["dq"]}, 0
    for name, side, sign, matrix in _blocks(data):
        block = slice(start, start := start + matrix.shape[-2])
        gradient[side] = np.zeros((*found["db"].shape[:-1], data[side].shape[-1]))
        gradient[side][..., _bounded(data[side])] = sign * found["db"][..., block]
        if name:
            gradient[name] = rows[..., block, :]
    return {name: value.sum(axis=0) if value.ndim > data[name].ndim else value for name, value in gradient.items()}
