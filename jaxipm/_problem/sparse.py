"""A sparse matrix whose pattern is static and whose values are differentiable."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._jax.indexing import KNOWN_VALID, gather, unfolded
from .._jax.partition import keeping_batch_sharding
from .._jax.tensors import untensored
from .blocks import join
from .pattern import Indices, Pattern, full_pattern, read_pair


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
        types = [part.values if isinstance(blocks[i][j], Sparse) else blocks[i][j] for (i, j), part in grid.items()]
        values = join([part.values for part in grid.values()], types)
        return cls(values, rows, columns, (int(tops[-1]), int(lefts[-1])))

    @classmethod
    def block_diagonal(
        cls, blocks: Any, shape: tuple[int, int] | None = None, offset: tuple[int, int] = (0, 0)
    ) -> "Sparse":
        """Lay `blocks`, of shape `(..., count, rows, columns)`, corner to corner. Zeros are treated as in `block`.

        Args:
            blocks: An array, or a `Sparse` whose last batch axis counts the blocks.
            shape: The whole matrix's. By default it ends where the last block does.
            offset: The row and column at which the first block begins.
        """
        block = _read_block("blocks", blocks)
        if block.values.ndim < 2:
            raise ValueError(f"`blocks` must have shape (..., count, rows, columns), got {block.shape}.")
        offset, (*batch, count, entries) = read_pair("offset", offset), block.values.shape
        end = offset[0] + count * block.shape[0], offset[1] + count * block.shape[1]
        shape = end if shape is None else read_pair("shape", shape)
        if end[0] > shape[0] or end[1] > shape[1]:
            raise ValueError(f"`shape` must be at least {end}, where the blocks end; got {shape}.")
        rows, columns = (
            np.add.outer(offset[axis] + block.shape[axis] * np.arange(count), index).ravel()
            for axis, index in enumerate((block.rows, block.columns))
        )
        return cls(block.values.reshape(*batch, count * entries), rows, columns, shape)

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

        met = gather(vector, self.columns)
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

    def __add__(self, other: "Sparse") -> "Sparse":
        """The sum has the entries of both. Batch axes broadcast."""
        if not isinstance(other, Sparse):
            return NotImplemented
        if other.shape != self.shape:
            raise ValueError(f"Sparse matrices must have one shape to be added, got {self.shape} and {other.shape}.")
        parts = [self._values, other._values]
        values = join(parts, parts)
        if other._pattern == self._pattern:
            return on_pattern(self._pattern, values[..., : len(self.rows)] + values[..., len(self.rows) :])
        return Sparse(values, np.r_[self.rows, other.rows], np.r_[self.columns, other.columns], self.shape)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return self + -other if isinstance(other, Sparse) else NotImplemented

    def __neg__(self) -> "Sparse":
        return on_pattern(self._pattern, -self._values)

    def __mul__(self, scalar: Any) -> "Sparse":
        """A scalar may be traced."""
        is_number = isinstance(scalar, numbers.Real)
        if not is_number and (isinstance(scalar, Sparse) or _real_array("scalar", scalar).ndim):
            raise TypeError("A `Sparse` can be multiplied only by a scalar. For a product, use `matvec` or `matmul`.")
        return on_pattern(self._pattern, self._values * scalar)

    __rmul__ = __mul__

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
    value = untensored(name, value)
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
