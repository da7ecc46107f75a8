"""An array that is a sparse affine function of several others."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int


class Terms(NamedTuple):
    """`output[targets] += weights * input[sources]`, on flattened arrays. `targets` is sorted."""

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
        output = jnp.asarray(constant.reshape(self.shape))
        used = [(terms, value) for terms, value in zip(self.linear, inputs, strict=True) if len(terms.targets)]
        with jax.numpy_rank_promotion("allow"):
            for terms, value in used:
                output = output + _keeping_batch_sharding(functools.partial(_apply, terms, self.shape), value)
        return output


def _apply(terms: Terms, shape: tuple[int, ...], value: Float[Array, "*batch _"]) -> Float[Array, "..."]:
    """Most parameters are copied whole into a block of the data, and slices and pads cost far less than indexing."""
    (targets, sources, weights), batch = terms, value.shape[:-1]
    if (np.diff(sources) == 1).all():
        picked = value[..., sources[0] : sources[-1] + 1]
    else:
        picked = value.at[..., sources].get(mode="promise_in_bounds")
    update = picked * weights.astype(value.dtype)
    spans = [(int(index.min()), int(index.max()) + 1) for index in np.unravel_index(targets, shape)] if shape else []
    block = tuple(stop - start for start, stop in spans)
    if len(targets) == math.prod(block) and (np.diff(targets) > 0).all():
        margins = [(start, size - stop, 0) for (start, stop), size in zip(spans, shape, strict=True)]
        return jax.lax.pad(update.reshape(batch + block), np.zeros((), value.dtype), [(0, 0, 0)] * len(batch) + margins)
    zeros = jnp.zeros((*batch, math.prod(shape)), value.dtype)
    return zeros.at[..., targets].add(update, indices_are_sorted=True, mode="promise_in_bounds").reshape(batch + shape)


def _keeping_batch_sharding(function: Callable[[Array], Array], value: Float[Array, "*batch _"]) -> Array:
    """On a mesh with explicit axes, JAX must be told how the result of indexing is sharded."""
    sharding = jax.typeof(value).sharding
    if not sharding.mesh.explicit_axes:
        return function(value)
    spec = jax.sharding.PartitionSpec(*sharding.spec[: value.ndim - 1])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        placed: Any = jax.sharding.auto_axes(function, axes=sharding.mesh.explicit_axes, out_sharding=spec)
        return placed(value)
