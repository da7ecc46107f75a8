"""Make a QP of stages convex without changing its solution (Verschueren, Zanon, Quirynen and Diehl, 2017).

Where the linearised dynamics hold, `x_t+1' P x_t+1` equals `w_t' F'PF w_t`, so that cost can be moved from a stage to
the one before. With Riccati's P, what stays in each stage is `L L'`, for the columns L that eliminate its inputs. Their
pivots are all positive exactly if the Hessian is definite on the dynamics' null space.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.control import vary
from .._jax.linalg import matmul
from .program import Blocks

_SHORT = 12
_LEAST_PIVOT = 2e-13  # Of its terms. A smaller one counts as zero.


class Convex(NamedTuple):
    hessian: Float[Array, "horizon k k"]  # The last state has none.
    P: Float[Array, "stages states states"]
    succeeded: Bool[Array, ""]


def convexify(hessian: Blocks, F: Float[Array, "horizon states k"], rounding: Float[Array, ""]) -> Convex:
    """`rounding` is the relative error of the data, if they were computed in float32."""
    _, states, k = F.shape
    least = max(_LEAST_PIVOT, 4 * float(jnp.finfo(F.dtype).eps))

    def step_back(P: Float[Array, "states states"], stage: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        H, F = stage
        whole = H + product(F.T, product(P, F))
        rest = (whole + whole.T) / 2
        rows, noise = rest[states:], least * _terms(H, F, P)[states:]
        columns, pivot_rows = [], []
        for j in range(k - states):
            row = rows[j]
            scale = jnp.where(row[states + j] > noise[j], jax.lax.rsqrt(row[states + j]), 0)
            pivot_rows.append(row)
            columns.append(row * scale)
            rows -= columns[-1][states:, None] * columns[-1][None, :]
        L = jnp.stack(columns)
        return rest[:states, :states] - product(L[:, :states].T, L[:, :states]), (L, jnp.stack(pivot_rows), P)

    last = vary(hessian[-1, :states, :states], F)
    first, (L, rows, P) = jax.lax.scan(step_back, last, (hessian[:-1], F), reverse=True)
    terms, pivots = jax.vmap(_terms)(hessian[:-1], F, P), jnp.diagonal(rows, states, 1, 2)
    positive, noise = pivots > least * terms[:, states:], jnp.maximum(least, rounding) * terms[:, states:]
    # A semidefinite matrix has nothing but zeros beside a zero pivot.
    is_zero = (pivots >= -noise)[..., None] & (rows**2 <= noise[..., None] * terms[:, None, :])
    succeeded = jnp.all(positive[..., None] | is_zero) & jnp.isfinite(first).all()
    return Convex(product(L.mT, L), jnp.concatenate([first[None], P]), succeeded)


def _terms(H: Float[Array, "k k"], F: Float[Array, "states k"], P: Float[Array, "states states"]) -> Float[Array, " k"]:
    """Of the diagonal of `H + F'PF`."""
    return jnp.abs(_diagonal(H)) + product(jnp.abs(_diagonal(P))[None], F**2)[0]


def _diagonal(matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    return matrix.reshape(-1)[:: len(matrix) + 1]


def product(a: Float[Array, "*stages i j"], b: Float[Array, "*stages j k"]) -> Float[Array, "*stages i k"]:
    """A short sum is written out, so that the compiler fuses it. A library call for each stage is much slower."""
    if not 0 < a.shape[-1] <= _SHORT:
        return matmul(a, b)
    return functools.reduce(jnp.add, (a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1])))


def times(matrices: Float[Array, "stages i j"], vectors: Float[Array, "stages j"]) -> Float[Array, "stages i"]:
    return product(vectors[:, None, :], matrices.mT)[:, 0]
