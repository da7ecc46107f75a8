"""An array that is a sparse affine function of several others."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._jax.indexing import KNOWN_VALID, unfolded
from .._jax.partition import keeping_batch_sharding
from .._problem.pattern import Pattern

_MOST_ZEROS = 2**16  # In a constant that the program holds whole.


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
    def from_matrix(cls, matrix: sp.coo_array | sp.csr_array, shape: tuple[int, ...], sizes: Sequence[int]) -> Self:
        """`matrix` has a row for each entry of the output; its columns are the inputs' entries, then the constant."""
        entries = sp.coo_array(matrix)
        entries.sum_duplicates()  # This sorts them too.
        kind = np.int32 if math.prod(shape) < 2**31 else np.int64
        terms = []
        for start, stop in itertools.pairwise(np.cumsum([0, *sizes, 1])):
            kept = (start <= entries.col) & (entries.col < stop) & (entries.data != 0)
            targets, sources = np.array([entries.row[kept], entries.col[kept] - start], kind)
            terms.append(Terms(targets, sources, entries.data[kept]))
        return cls(shape, tuple(terms[:-1]), terms[-1])

    def on_its_pattern(self) -> tuple[Pattern, "AffineMap"]:
        """The entries of a matrix that can be nonzero, and the map to those alone."""
        used = np.unique(np.concatenate([terms.targets for terms in (*self.linear, self.constant)]))
        *linear, constant = (
            t._replace(targets=np.searchsorted(used, t.targets)) for t in (*self.linear, self.constant)
        )
        return Pattern(*np.divmod(used, self.shape[1]), self.shape), AffineMap((len(used),), tuple(linear), constant)

    def __call__(self, inputs: Sequence[Float[Array, "*#batch _"]], dtype: DTypeLike) -> Float[Array, "..."]:
        """The output has the batch axes of only those inputs that it depends on."""
        output = _constant(self.constant, self.shape, dtype)
        used = [(terms, value) for terms, value in zip(self.linear, inputs, strict=True) if len(terms.targets)]
        with jax.numpy_rank_promotion("allow"):
            for terms, value in used:
                output = output + keeping_batch_sharding(functools.partial(_apply, terms, self.shape), value)
        return output


def _constant(terms: Terms, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """The program's size follows the number of entries, whatever the shape."""
    size = math.prod(shape)
    with np.errstate(over="ignore"):  # A huge bound is infinite in float32, and absent either way.
        weights = terms.weights.astype(dtype)
    if size - len(weights) > max(_MOST_ZEROS, len(weights)):
        zeros, targets = jnp.zeros(size, dtype), unfolded(terms.targets, size)
        return zeros.at[targets].set(weights, indices_are_sorted=True, **KNOWN_VALID).reshape(shape)
    whole = np.zeros(size, dtype)
    whole[terms.targets] = weights
    return jnp.asarray(unfolded(whole.reshape(shape)))


def _apply(terms: Terms, shape: tuple[int, ...], value: Float[Array, "*batch _"]) -> Float[Array, "..."]:
    """Most parameters are copied whole into a block of the data, and slices and pads cost far less than indexing."""
    (targets, sources, weights), batch = terms, value.shape[:-1]
    if (np.diff(sources) == 1).all():
        picked = value[..., sources[0] : sources[-1] + 1]
    else:
        picked = value.at[..., unfolded(sources)].get(**KNOWN_VALID)
    # The value is a constant too if the caller's `jit` closes over it.
    update = picked * unfolded(weights.astype(value.dtype), math.prod(shape))
    spans = [(int(index.min()), int(index.max()) + 1) for index in np.unravel_index(targets, shape)] if shape else []
    block = tuple(stop - start for start, stop in spans)
    if len(targets) == math.prod(block) and (np.diff(targets) > 0).all():
        margins = [(start, size - stop, 0) for (start, stop), size in zip(spans, shape, strict=True)]
        return jax.lax.pad(update.reshape(batch + block), np.zeros((), value.dtype), [(0, 0, 0)] * len(batch) + margins)
    zeros = jnp.zeros((*batch, math.prod(shape)), value.dtype)
    return zeros.at[..., unfolded(targets)].add(update, indices_are_sorted=True, **KNOWN_VALID).reshape(batch + shape)


def picker(rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " k"], shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
