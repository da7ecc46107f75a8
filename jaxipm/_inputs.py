"""Check the user's arrays and bring them to one floating type, before anything is allocated for them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

Data = dict[str, Array]

# Each argument's own axes; any before them are batch axes. There are n variables, p equalities and m inequalities.
AXES = {
    "c": "n", "x0": "n", "Q": "nn", "A": "pn", "b": "p", "G": "mn", "h": "m", "lb": "n", "ub": "n", "penalty": "m",
    "smoothing": "", "grad_smoothing": "", "t": "",
    "warm_start.x": "n", "warm_start.y": "p", "warm_start.z": "m", "warm_start.s": "m",
    "warm_start.z_lb": "n", "warm_start.z_ub": "n", "warm_start.status": "",
}  # fmt: skip
_MAY_BE_SCALAR = ("lb", "ub", "penalty")
_MEANINGS = {"n": "variables", "p": "equalities", "m": "inequalities"}

MAX_ENTRIES = 2**28  # In one problem's Newton system and G.
_WORKING_COPIES = 6


def read_arrays(given: Mapping[str, Any], extras: Mapping[str, Any], sizes: Mapping[str, int] | None = None) -> Data:
    """The arguments that are not `None`, checked. `extras` take the floating type of the rest, and no part in it.

    `sizes` gives any of n, p and m that the arguments do not.
    """
    for matrix, vector in (("A", "b"), ("G", "h")):
        if (given.get(matrix) is None) != (given.get(vector) is None):
            missing, present = (matrix, vector) if given.get(matrix) is None else (vector, matrix)
            raise ValueError(f"`{present}` was given without `{missing}`: give both or neither.")
    values = {name: inspected(name, value) for name, value in {**given, **extras}.items() if value is not None}
    for matrix, vector in (("A", "b"), ("G", "h")):
        if matrix in values and values[matrix].shape == values[vector].shape == (0,):  # Two empty lists.
            del values[matrix], values[vector]
    dtype = common_dtype([value for name, value in values.items() if has_own_dtype(given.get(name))])
    found = _check_shapes({name: tuple(value.shape) for name, value in values.items()}, dict(sizes or {}))
    check_size(found["n"], found["p"], found["m"], dtype)
    batch_shape(values)
    return {name: jnp.asarray(dense(value), dtype) for name, value in values.items()}


def require(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is None:
            raise TypeError(f"`{name}` must be an array, got None.")


def require_nonnegative(**arguments: Any) -> None:
    """Check the arguments whose values are known now. A traced one is checked at run time, by its member's status."""
    for name, value in arguments.items():
        value = inspected(name, value)
        if not isinstance(value, Tracer) and (value < 0).any():
            raise ValueError(f"`{name}` must be nonnegative, got an entry of {value.min()}.")


def batch_shapes(data: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(value.shape[: max(len(value.shape) - len(AXES[name]), 0)]) for name, value in data.items()}


def batch_shape(data: Mapping[str, Any]) -> tuple[int, ...]:
    shapes = batch_shapes(data)
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The batch axes must broadcast together, but {listed}.") from None


def check_size(n: int, p: int, m: int, dtype: np.dtype) -> None:
    entries = (n + p) ** 2 + m * n
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"The problem is too large: with {n} variables, {p} equalities and {m} inequalities, a dense solve would "
            f"need about {_WORKING_COPIES * entries * dtype.itemsize / 1e9:,.1f} GB of memory. The limit is "
            f"(n + p)^2 + m * n <= {MAX_ENTRIES:,}; past it, use a sparse solver such as Clarabel or PIQP."
        )


def inspected(name: str, value: Any) -> Any:
    """Something with a shape and a real dtype. Arrays, dense or sparse, are not copied."""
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


def _check_shapes(shapes: dict[str, tuple[int, ...]], sizes: dict[str, int]) -> dict[str, int]:
    """Return n, p and m."""
    for axis, matrix in (("p", "A"), ("m", "G")):
        if matrix not in shapes:
            sizes.setdefault(axis, 0)
    sources: dict[str, str] = {}
    for name in sorted(shapes, key=list(AXES).index):
        shape, axes = shapes[name], AXES[name]
        if name in _MAY_BE_SCALAR and shape[-1:] in ((), (1,)):
            continue
        own = shape[len(shape) - len(axes) :] if len(shape) >= len(axes) else None
        for axis, size in zip(axes, own or (), strict=False):
            if axis not in sizes:
                sizes[axis], sources[axis] = size, name
        if own is None or own != tuple(sizes[axis] for axis in axes):
            expected = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
            reasons = [
                f"`{sources[axis]}` gives {sizes[axis]} {_MEANINGS[axis]}"
                for axis in dict.fromkeys(axes)
                if sources.get(axis, name) != name
            ]
            since = f", since {' and '.join(reasons)}" if reasons else ""
            raise ValueError(f"`{name}` must have shape (..., {expected}){since}; got {shape}.")
    if sizes["n"] == 0:
        raise ValueError(f"`{sources['n']}` must have at least one entry: there are no variables.")
    return sizes
