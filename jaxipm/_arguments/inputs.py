"""Check the user's arrays and bring them to one floating type, before anything is allocated for them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._jax.tensors import untensored
from .._problem.sparse import Sparse
from .shapes import MATRICES, batch_shape, check_shapes, check_size, refuse_ambiguous_columns

Data = dict[str, Any]  # Arrays, and for Q, A and G perhaps a `Sparse`.

_ROWS = (("A", "b"), ("G", "h"))
_OPEN_SIDES = {"lb": -np.inf, "ub": np.inf}


def read_arrays(given: Mapping[str, Any]) -> Data:
    """The arguments that are not `None`, checked, as dense arrays."""
    values, dtype, sizes = check_arrays(given, {})
    check_size(*(sizes[axis] for axis in "npm"))
    return {name: converted(dense(value), dtype) for name, value in values.items()}


def check_arrays(
    given: Mapping[str, Any], extras: Mapping[str, Any], sizes: Mapping[str, int] | None = None
) -> tuple[dict[str, Any], np.dtype, dict[str, int]]:
    """The arguments that are not `None`, with nothing allocated for them yet; their floating type; and n, p and m.

    `extras` take the floating type of the rest, and no part in it. `sizes` gives any of n, p and m that the arguments
    do not.
    """
    values = in_full(given) | {name: inspected(name, value) for name, value in extras.items()}
    typed = [values[name] for name in values if has_own_dtype(given.get(name))]
    dtype = common_dtype([value.values if isinstance(value, Sparse) else value for value in typed])
    found = check_shapes(values, sizes or {})
    refuse_ambiguous_columns(values, found)
    batch_shape(values)
    return values, dtype, found


def converted(value: Any, dtype: np.dtype) -> Any:
    if isinstance(value, Sparse):
        return jax.tree.map(lambda values: jnp.asarray(values, dtype), value)
    return jnp.asarray(dense(value), dtype)


def in_full(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are not `None`, inspected, and with the shorthands that people type written out."""
    values = {name: inspected(name, with_open_sides(name, value)) for name, value in given.items() if value is not None}
    for matrix, vector in _ROWS:
        if vector in given and (matrix in values) != (vector in values):
            missing, present = (vector, matrix) if matrix in values else (matrix, vector)
            raise ValueError(f"`{present}` was given without `{missing}`: give both or neither.")
        if vector not in values:
            continue
        if values[matrix].shape == values[vector].shape == (0,):  # Two empty lists.
            del values[matrix], values[vector]
            continue
        if len(values[matrix].shape) == 1 and values[vector].shape[-1:] in ((), (1,)):
            values[matrix] = values[matrix].reshape(1, -1)
        if values[vector].shape == () and values[matrix].shape[-2:-1] == (1,):
            values[vector] = values[vector].reshape(1)
    return values


def with_open_sides(name: str, value: Any) -> Any:
    """Bounds with an infinity for each `None`. Any other argument is left as it is."""
    if name not in _OPEN_SIDES:
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [with_open_sides(name, entry) for entry in value]
    return _OPEN_SIDES[name] if value is None else value


def require(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is None:
            raise TypeError(f"`{name}` must be an array, got None.")


def require_nonnegative(**arguments: Any) -> None:
    """Check the arguments whose values are known now. A traced one is checked at run time, by its member's status."""
    for name, value in arguments.items():
        value = value if isinstance(value, jax.Array) else inspected(name, value)
        if isinstance(value, Tracer):
            continue
        value = np.asarray(value) if getattr(value, "is_fully_addressable", False) else value  # No dispatch.
        if (value < 0).any():
            raise ValueError(f"`{name}` must be nonnegative, got an entry of {value.min()}.")


def inspected(name: str, value: Any) -> Any:
    """Something with a shape and a real dtype. Arrays, dense or sparse, are not copied."""
    if isinstance(value, Sparse):
        if name not in MATRICES:
            raise TypeError(f"`{name}` cannot be a `Sparse`: pass `{name}.todense()`.")
        return value
    value = untensored(name, value)
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a rectangular array of real numbers: {error}") from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"`{name}` must be an array of real numbers, got dtype {value.dtype}.")
    return value


def dense(value: Any) -> Any:
    if hasattr(value, "todense"):
        return value.toarray() if hasattr(value, "toarray") else value.todense()
    return value


def has_own_dtype(value: Any) -> bool:
    """Python numbers, and lists of them, adapt to the arrays beside them."""
    return any(hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False) for leaf in jax.tree.leaves(value))


def common_dtype(values: list[Any]) -> np.dtype:
    widths = [value.dtype.itemsize for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) <= 4 else np.float64))
