"""An array in a module that training cannot change."""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, UInt32
from scipy.sparse import coo_array

from .._problem.pattern import Pattern
from .._problem.sparse import Sparse, on_pattern, pattern_of
from .inputs import dense


class Constant(eqx.Module):
    """Known values are static. As a leaf, a float would suffer weight decay and an integer would upset `jax.grad`.

    Traced values have to be a leaf, and are held as their bits, in case the module outlives the trace.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    known: bytes = eqx.field(static=True, repr=False)
    traced: UInt32[Array, "*shape words"] | None

    def __init__(self, value: ArrayLike) -> None:
        self.shape = np.shape(value)
        if isinstance(value, Tracer):
            floats = jnp.asarray(value, jnp.result_type(value, jnp.float32))
            bits = jax.lax.bitcast_convert_type(floats, jnp.uint32)
            self.known, self.traced = b"", bits.reshape(*self.shape, floats.dtype.itemsize // 4)
        else:
            self.known, self.traced = np.asarray(value, "<f8").tobytes(), None

    def known_as(self, dtype: DTypeLike) -> Float[np.ndarray | Array, "*shape"]:
        """A NumPy array unless it was traced, so that a solve can see its zeros under `jit` too."""
        if self.traced is not None:
            return self.astype(dtype)
        with np.errstate(over="ignore"):  # A bound too large for float32 is as good as infinite.
            return np.frombuffer(self.known, "<f8").reshape(self.shape).astype(jax.dtypes.canonicalize_dtype(dtype))

    def astype(self, dtype: DTypeLike) -> Float[Array, "*shape"]:
        if self.traced is None:
            return jnp.asarray(self.known_as(dtype))
        if self.traced.shape[-1] == 1:
            return jax.lax.bitcast_convert_type(self.traced[..., 0], jnp.float32).astype(dtype)
        if jax.dtypes.canonicalize_dtype(dtype) != np.float64:
            return _round_to_float32(self.traced[..., 0], self.traced[..., 1]).astype(dtype)
        return jax.lax.bitcast_convert_type(self.traced, jnp.float64)


def _round_to_float32(low: UInt32[Array, "*shape"], high: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A float64's words, rounded to nearest even in integer arithmetic, since 64-bit types may be off."""
    exponent, rebias = (high >> 20) & 0x7FF, 1023 - 127
    truncated = ((high - (rebias << 20)) << 3) | (low >> 29)
    carry = ((low & 0x1FFFFFFF) + 0x0FFFFFFF + (truncated & 1)) >> 29
    size = jax.lax.bitcast_convert_type(truncated + carry, jnp.float32)
    size = jnp.where(exponent <= rebias, 0, jnp.where(exponent >= rebias + 0xFF, jnp.inf, size))
    is_nan = (exponent == 0x7FF) & (((high & 0xFFFFF) | low) != 0)
    return jnp.where(is_nan, jnp.nan, jnp.where(high >> 31 == 1, -size, size))


class SparseConstant(eqx.Module):
    """The same, for a matrix that is stored by its entries."""

    pattern: Pattern = eqx.field(static=True)
    values: Constant

    def __init__(self, matrix: Sparse) -> None:
        self.pattern, self.values = pattern_of(matrix), Constant(matrix.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape[:-1], *self.pattern.shape

    def known_as(self, dtype: DTypeLike) -> Sparse | coo_array:
        """SciPy's type where it serves, which leaves a solve free to choose the dense form."""
        values, pattern = self.values.known_as(dtype), self.pattern
        if isinstance(values, np.ndarray) and values.ndim == 1:
            return coo_array((values, (pattern.rows, pattern.columns)), pattern.shape)
        return on_pattern(pattern, values)

    def astype(self, dtype: DTypeLike) -> Float[Array, "*shape"]:
        return on_pattern(self.pattern, self.values.astype(dtype)).todense()


def constant(value: Any) -> Constant | SparseConstant:
    if isinstance(value, Sparse) or (hasattr(value, "tocoo") and len(value.shape) == 2):
        return SparseConstant(Sparse.from_matrix(value))
    return Constant(dense(value))
