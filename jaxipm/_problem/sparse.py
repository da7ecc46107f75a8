"""A sparse matrix whose pattern is static and whose values are differentiable."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Shaped

from .._jax.partition import keeping_batch_sharding
from .pattern import Indices, Pattern, full_pattern

_MOST_FOLDED = 2**12  # The entries of a constant on which the compiler may work.
KNOWN_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}  # Of indices.


@final
@jax.tree_util.register_pytree_with_keys_class
class Sparse:
    """A matrix given by its entries, or a batch of them that share one pattern. Repeated entries add.

    It is a pytree whose only leaf is `values`, and a gradient in it is a `Sparse` with the same pattern.

    Args:
        values: Shape `(..., nnz)`.
        rows: The row of each entry. It must not be traced.
        columns: The column of each entry. It must not be traced.
        shape: The numbers of rows and of columns.
    """

    __slots__ = ("_pattern", "_values")
    _values: Any
    __array_ufunc__ = None  # So that NumPy leaves `array @ sparse` to this class.

    def __init__(self, values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self._pattern, self._values = Pattern(rows, columns, shape), _real_array("values", values)
        if isinstance(self._values, np.ndarray):  # The caller may go on to change it.
            self._values = self._values.copy()
        if self._values.shape[-1:] != (len(self._pattern),):
            raise ValueError(
                f"`values` must have shape (..., {len(self._pattern)}), as `rows` has; got {self._values.shape}."
            )

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Sparse":
        """From a SciPy sparse matrix, a BCOO whose indices are not traced, or an array that is not traced.

        The stored entries of the first two are kept even if they are zero. An array's pattern is where any member of
        its batch is not zero.
        """
        if isinstance(matrix, Sparse):
            return matrix
        if hasattr(matrix, "tocoo"):
            if matrix.ndim > 2:
                return cls.from_matrix(matrix.toarray())
            entries = matrix.tocoo()
            _require_matrix("matrix", entries.shape)
            return cls(entries.data, entries.row, entries.col, entries.shape)
        if hasattr(matrix, "todense"):
            with jax.ensure_compile_time_eval():  # A matrix that a trace closes over stays known.
                return _from_bcoo(matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix)
        if isinstance(array := _real_array("matrix", matrix), Tracer):
            raise TypeError(
                "`matrix` is traced, so its zeros are not known. Give the pattern to `Sparse(values, rows, columns, "
                "shape)`, or use `Sparse.block`, which keeps every entry of a traced block."
            )
        _require_matrix("matrix", array.shape)
        known = np.asarray(jax.device_get(array))
        used = (known != 0).any(axis=tuple(range(known.ndim - 2))) if known.ndim > 2 else known != 0
        rows, columns = np.divmod(np.flatnonzero(used), max(known.shape[-1], 1))
        return cls(placed_like(known[..., rows, columns], array), rows, columns, known.shape[-2:])

    @classmethod
    def diagonal(cls, values: Any) -> "Sparse":
        """The square matrix with `values`, of shape `(..., n)`, on its diagonal."""
        values = _real_array("values", values)
        if not values.ndim:
            raise ValueError("`values` must have shape (..., n), got a scalar.")
        n = values.shape[-1]
        return cls(values, np.arange(n), np.arange(n), (n, n))

    @classmethod
    def block(cls, blocks: Sequence[Sequence[Any]]) -> "Sparse":
        """Join a grid of blocks, each a `Sparse`, an array or `None` for zeros. Batch axes broadcast.

        Every entry of a JAX array is kept, so the pattern is the same whether or not it is traced. The zeros of a NumPy
        array or a list are left out. Types are promoted as in `jnp.block`.
        """
        grid = _read_grid(blocks)
        tops, lefts = (
            np.cumsum([0, *_sides(grid, axis, count)]) for axis, count in enumerate((len(blocks), len(blocks[0])))
        )
        rows = np.concatenate([tops[i] + part.rows for (i, _), part in grid.items()])
        columns = np.concatenate([lefts[j] + part.columns for (_, j), part in grid.items()])
        values = _join([part.values for part in grid.values()], [blocks[i][j] for i, j in grid])
        return cls(values, rows, columns, (int(tops[-1]), int(lefts[-1])))

    @property
    def values(self) -> Float[Array, "*batch nnz"]:
        """The entries."""
        return self._values

    @property
    def rows(self) -> Indices:
        """The row of each entry."""
        return self._pattern.rows

    @property
    def columns(self) -> Indices:
        """The column of each entry."""
        return self._pattern.columns

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns, without any batch axes."""
        return self._pattern.shape

    @property
    def T(self) -> "Sparse":
        """The transpose of each member."""
        return on_pattern(self._pattern.transposed, self._values)

    def todense(self) -> Float[Array, "*batch rows columns"]:
        """The same matrices as an array."""

        def spread(values: Array) -> Array:
            zeros = jnp.zeros_like(values, shape=(*values.shape[:-1], *self.shape))
            rows, columns = (unfolded(index, math.prod(self.shape)) for index in (self.rows, self.columns))
            return zeros.at[..., rows, columns].add(values, **KNOWN_VALID)

        return keeping_batch_sharding(spread, jnp.asarray(self._values))

    def matvec(self, vector: Any) -> Float[Array, "*batch rows"]:
        """The product with a vector of shape `(..., columns)`. Batch axes broadcast."""
        vector = jnp.asarray(_real_array("vector", vector))
        if vector.shape[-1:] != self.shape[1:]:
            hint = " For a product with a matrix, use `matmul`." if vector.shape[-2:-1] == self.shape[1:] else ""
            raise ValueError(f"`vector` must have shape (..., {self.shape[1]}), got {vector.shape}.{hint}")
        _require_broadcast("vector", vector.shape[:-1], self)

        def add_up(terms: Array) -> Array:
            zeros = jnp.zeros_like(terms, shape=(*terms.shape[:-1], self.shape[0]))
            return zeros.at[..., unfolded(self.rows)].add(terms, **KNOWN_VALID)

        met = keeping_batch_sharding(lambda v: v.at[..., unfolded(self.columns)].get(**KNOWN_VALID), vector)
        with jax.numpy_rank_promotion("allow"):
            return keeping_batch_sharding(add_up, met * self._values)

    def matmul(self, matrix: Any) -> Float[Array, "*batch rows k"]:
        """The product with a dense matrix of shape `(..., columns, k)`. Batch axes broadcast."""
        if hasattr(matrix, "todense"):
            raise TypeError("`matrix` must be a dense array: pass `matrix.todense()`.")
        matrix = jnp.asarray(_real_array("matrix", matrix))
        if matrix.shape[-2:-1] != self.shape[1:]:
            raise ValueError(f"`matrix` must have shape (..., {self.shape[1]}, k), got {matrix.shape}.")
        _require_broadcast("matrix", matrix.shape[:-2], self)
        return on_pattern(self._pattern, self._values[..., None, :]).matvec(matrix.mT).mT

    def __matmul__(self, vector: Any) -> Float[Array, "*batch rows"]:
        """`matvec`, with a warning if `matmul` would take the same shape."""
        vector = _real_array("vector", vector)
        product = self.matvec(vector)
        if vector.shape[-2:-1] == self.shape[1:] and _broadcasts(vector.shape[:-2], self):
            warnings.warn(
                f"`S @ v` reads `v`, of shape {vector.shape}, as a batch of vectors, where NumPy would read a matrix. "
                "Write `S.matvec(v)` for the first, or `S.matmul(v)` for the second.",
                stacklevel=2,
            )
        return product

    def __rmatmul__(self, vector: Any) -> Float[Array, "*batch columns"]:
        return self.T.matvec(vector)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sparse):
            return NotImplemented
        return self._pattern == other._pattern and np.array_equal(self._values, other._values)

    def __hash__(self) -> int:
        return hash((self._pattern, self._values))  # Only a tree with no array in it, as `eqx.partition` leaves.

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, nnz={len(self._pattern)}, values={self._values!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return on_pattern, (self._pattern, self._values)  # A pytree's leaf may be anything.

    def tree_flatten_with_keys(self) -> tuple[tuple[tuple[Any, Any]], Pattern]:
        return ((jax.tree_util.GetAttrKey("values"), self._values),), self._pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, leaves: Sequence[Any]) -> "Sparse":
        return on_pattern(pattern, *leaves)


def unfolded(constant: Shaped[np.ndarray, "*shape"], reach: int = 0) -> Shaped[np.ndarray | Array, "*shape"]:
    """Hide a constant from the compiler if it is large, or makes an array of `reach` entries that is.

    XLA works out whatever depends on constants alone, thousands of times slower than the compiled code would.
    """
    return jax.lax.optimization_barrier(constant) if max(constant.size, reach) > _MOST_FOLDED else constant


def pattern_of(matrix: Sparse) -> Pattern:
    return matrix._pattern


def on_pattern(pattern: Pattern, values: Any) -> Sparse:
    """With no checks. Stored pickles name this function."""
    matrix = object.__new__(Sparse)
    matrix._pattern, matrix._values = pattern, values
    return matrix


def with_every_entry(matrix: Any) -> Sparse:
    """An array as a `Sparse`, zeros included. A `Sparse` is left as it is."""
    if isinstance(matrix, Sparse):
        return matrix
    *batch, height, width = matrix.shape
    return on_pattern(full_pattern((height, width)), matrix.reshape(*batch, height * width))


def full_shape(value: Any) -> tuple[int, ...]:
    """The shape of an array or a `Sparse`, with its batch axes."""
    return (*value.values.shape[:-1], *value.shape) if isinstance(value, Sparse) else tuple(value.shape)


def placed_like(values: Float[np.ndarray, "*batch nnz"], source: Any) -> Float[np.ndarray | Array, "*batch nnz"]:
    """`values` on the devices that `source`, which has the same batch axes, is committed to, if there are any."""
    if not (isinstance(source, jax.Array) and source.committed):
        return values
    sharding = source.sharding
    if isinstance(sharding, NamedSharding):
        sharding = sharding.update(spec=PartitionSpec(*sharding.spec[: values.ndim - 1]))
    with jax.ensure_compile_time_eval():  # A matrix that a trace closes over stays known.
        return jax.device_put(values, sharding)


def _broadcasts(batch: tuple[int, ...], matrix: Sparse) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(batch[::-1], matrix.values.shape[-2::-1], strict=False))


def _require_broadcast(name: str, batch: tuple[int, ...], matrix: Sparse) -> None:
    if not _broadcasts(batch, matrix):
        raise ValueError(
            f"The batch axes of `{name}`, {batch}, must broadcast with the sparse matrix's, {matrix.values.shape[:-1]}."
        )


def _real_array(name: str, value: Any) -> Any:
    """NumPy's arrays stay so, and keep their precision until a solve's type is known."""
    try:
        if not isinstance(value, jax.Array | np.ndarray):
            traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of real numbers: {error}") from None
    if jnp.issubdtype(value.dtype, jnp.floating):
        return np.asarray(value) if isinstance(value, np.ndarray) else value
    if not (jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool):
        raise TypeError(f"`{name}` must be an array of real numbers, got dtype {value.dtype}.")
    return value.astype(float)


def _require_matrix(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"`{name}` must have shape (..., rows, columns), got {shape}.")


def _from_bcoo(matrix: Any) -> Sparse:
    if not hasattr(matrix, "n_batch") or matrix.n_batch or matrix.n_dense or matrix.ndim != 2:
        return Sparse.from_matrix(matrix.todense())
    if isinstance(matrix.indices, Tracer):
        raise TypeError("`matrix` has traced indices, and a pattern is static: convert it outside the trace.")
    rows, columns = np.asarray(jax.device_get(matrix.indices)).T
    real = (rows < matrix.shape[0]) & (columns < matrix.shape[1])  # The rest is padding.
    return Sparse(
        matrix.data if real.all() else matrix.data[np.flatnonzero(real)], rows[real], columns[real], matrix.shape
    )


def _read_grid(blocks: Any) -> dict[tuple[int, int], Sparse]:
    lists = isinstance(blocks, list | tuple) and all(isinstance(row, list | tuple) for row in blocks)
    if not lists or len({len(row) for row in blocks}) != 1 or not blocks[0]:
        raise ValueError("`blocks` must be a list of rows, each a list with the same number of blocks.")
    grid, seen = {}, {}
    for i, row in enumerate(blocks):
        for j, block in enumerate(row):
            if block is not None:
                if id(block) not in seen:  # One block often serves many stages.
                    seen[id(block)] = _read_block(f"blocks[{i}][{j}]", block)
                grid[i, j] = seen[id(block)]
    return grid


def _read_block(name: str, block: Any) -> Sparse:
    if hasattr(block, "todense"):
        return Sparse.from_matrix(block)
    _require_matrix(name, (block := _real_array(name, block)).shape)
    return with_every_entry(block) if isinstance(block, jax.Array) else Sparse.from_matrix(block)


def _sides(grid: dict[tuple[int, int], Sparse], axis: int, count: int) -> list[int]:
    """The height of each row of blocks, or the width of each column."""
    sides: dict[int, int] = {}
    noun = ("row", "column")[axis]
    for place, part in grid.items():
        if sides.setdefault(place[axis], part.shape[axis]) != part.shape[axis]:
            raise ValueError(
                f"`blocks[{place[0]}][{place[1]}]` has {part.shape[axis]} {noun}s, but an earlier block in its {noun} "
                f"has {sides[place[axis]]}."
            )
    if missing := set(range(count)) - set(sides):
        raise ValueError(f"{noun.title()} {min(missing)} of `blocks` is all `None`, so its size is not known.")
    return [sides[index] for index in range(count)]


def _promoted(blocks: list[Any]) -> np.dtype:
    """The floating type that `jnp.block` would give. A list has no type, and asks only for float32."""
    arrays = [block.values if isinstance(block, Sparse) else block for block in blocks]
    canonical = jax.dtypes.canonicalize_dtype
    typed = [a if isinstance(a, jax.Array) else canonical(getattr(a, "dtype", np.float32)) for a in arrays]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*typed, float)


def _join(parts: list[Any], blocks: list[Any]) -> Any:
    """Join the values of `blocks` end to end."""
    try:
        batch: Any = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        raise ValueError("The batch axes of `blocks` must broadcast together.") from None
    if not any(isinstance(part, jax.Array) for part in parts):
        with jax.numpy_dtype_promotion("standard"):
            dtype = functools.reduce(jnp.promote_types, {part.dtype for part in parts})
        return np.concatenate([np.broadcast_to(v.astype(dtype), (*batch, v.shape[-1])) for v in parts], axis=-1)
    dtype = _promoted(blocks)
    # Each distinct block is joined once and then repeated by index, so the program does not grow with the grid.
    distinct = {id(part): part for part in parts}
    starts = dict(zip(distinct, np.cumsum([0, *(part.shape[-1] for part in distinct.values())]), strict=False))
    joined = jnp.concatenate(
        [jnp.broadcast_to(jnp.asarray(v, dtype), (*batch, v.shape[-1])) for v in distinct.values()], -1
    )
    if len(distinct) == len(parts):
        return joined
    index = np.concatenate([starts[id(part)] + np.arange(part.shape[-1]) for part in parts])
    return keeping_batch_sharding(lambda v: v.at[..., unfolded(index)].get(**KNOWN_VALID), joined)
