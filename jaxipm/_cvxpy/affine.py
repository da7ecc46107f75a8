"""An array that is a sparse affine function of several others."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int


class Terms(NamedTuple):
    """`output[targets] += weights * input[sources]`, on flattened arrays."""

    targets: Int[np.ndarray, " k"]
    sources: Int[np.ndarray, " k"]
    weights: Float[np.ndarray, " k"]


class AffineMap(NamedTuple):
    shape: tuple[int, ...]
    linear: tuple[Terms, ...]  # One for each input.
    constant: Terms

    @classmethod
    def from_matrix(cls, matrix: sp.csr_array, shape: tuple[int, ...], sizes: Sequence[int]) -> Self:
        """`matrix` has a row for each entry of the output; its columns are the inputs' entries, then the constant."""
        entries = matrix.sorted_indices().tocoo()
        terms = []
        for start, stop in itertools.pairwise(np.cumsum([0, *sizes, 1])):
            kept = (start <= entries.col) & (entries.col < stop) & (entries.data != 0)
            targets, sources = np.array([entries.row[kept], entries.col[kept] - start], np.int32)
            terms.append(Terms(targets, sources, entries.data[kept]))
        return cls(shape, tuple(terms[:-1]), terms[-1])

    def __call__(self, inputs: Sequence[Float[Array, "*#batch _"]], dtype: DTypeLike) -> Float[Array, "..."]:
        """The output has the batch axes of only those inputs that it depends on."""
        constant = np.zeros(math.prod(self.shape), dtype)
        with np.errstate(over="ignore"):  # A huge bound is infinite in float32, and absent either way.
            constant[self.constant.targets] = self.constant.weights
        output = jnp.asarray(constant)
        used = [(terms, value) for terms, value in zip(self.linear, inputs, strict=True) if len(terms.targets)]
        # Shared inputs come first, so that their work is done once.
        for (targets, sources, weights), value in sorted(used, key=lambda pair: pair[1].ndim):
            picked = value.at[..., sources].get(mode="promise_in_bounds")
            update = picked * jnp.broadcast_to(weights.astype(dtype), picked.shape)
            batch = jnp.broadcast_shapes(output.shape[:-1], update.shape[:-1])
            output = jnp.broadcast_to(output, (*batch, constant.size))
            output = output.at[..., targets].add(update, indices_are_sorted=True, mode="promise_in_bounds")
        return output.reshape(output.shape[:-1] + self.shape)
