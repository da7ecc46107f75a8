"""The axes of each argument, and the checks that they fit together."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp

from .._problem.sparse import full_shape

Shape = tuple[int, ...]

# Each argument's own axes; any before them are batch axes. There are n variables, p equalities and m inequalities.
_AXES = {
    "c": "n", "x0": "n", "Q": "nn", "A": "pn", "b": "p", "G": "mn", "h": "m", "lb": "n", "ub": "n", "penalty": "m",
    "factor": "nn", "point": "n", "slack": "m", "smoothing": "", "grad_smoothing": "", "t": "",
    "warm_start": "n", "warm_start.x": "n", "warm_start.y": "p", "warm_start.z": "m", "warm_start.s": "m",
    "warm_start.z_lb": "n", "warm_start.z_ub": "n", "warm_start.status": "",
}  # fmt: skip
MATRICES = ("Q", "A", "G")
BOUND_SIGNS = {"lb": -1, "ub": 1}  # A bound is the row `sign * x <= sign * bound`.
_MAY_BE_SCALAR = ("lb", "ub", "penalty")
_MEANINGS = {"n": "variables", "p": "equalities", "m": "inequalities"}

MAX_ENTRIES = 2**28  # In one problem's Newton system and G.
_WORKING_COPIES = 6


def batch_shapes(data: Mapping[str, Any]) -> dict[str, Shape]:
    """Any name that is not an argument's is that of a model's parameter, flattened."""
    ranks = {name: len(_AXES[name]) if name in _AXES else 1 for name in data}
    return {name: full_shape(value)[: -ranks[name] or None] for name, value in data.items()}


def batch_shape(data: Mapping[str, Any]) -> Shape:
    return broadcast_batches(batch_shapes(data).items())


def broadcast_batches(named: Collection[tuple[str, Shape]]) -> Shape:
    try:
        return jnp.broadcast_shapes(*(shape for _, shape in named))
    except ValueError:
        listed = ", ".join(f"`{name}` has {shape}" for name, shape in named if shape)
        raise ValueError(f"The batch axes must broadcast together, but {listed}.") from None


def fits_dense(n: int, p: int, m: int) -> bool:
    return (n + p) ** 2 + m * n <= MAX_ENTRIES


def check_size(n: int, p: int, m: int) -> None:
    if not fits_dense(n, p, m):
        entries = (n + p) ** 2 + m * n
        raise ValueError(
            f"The problem is too large: with {n} variables, {p} equalities and {m} inequalities, a dense solve would "
            f"need about {_WORKING_COPIES * entries * 8 / 1e9:,.1f} GB of memory. The limit is "
            f"(n + p)^2 + m * n <= {MAX_ENTRIES:,}; past it, give `Sparse` matrices to the CPU kernel."
        )


def check_normal_size(n: int, p: int) -> None:
    if (entries := p * (n + p)) > MAX_ENTRIES:
        raise ValueError(
            f"The problem is too large for pure JAX: with {n} variables and {p} equalities, the normal equations would "
            f"need about {_WORKING_COPIES * entries * 8 / 1e9:,.1f} GB of memory. The limit is p * (n + p) <= "
            f"{MAX_ENTRIES:,}; past it, use the CPU kernel."
        )


def check_shapes(values: Mapping[str, Any], known: Mapping[str, int]) -> dict[str, int]:
    """Return n, p and m. `known` gives any of them that the arguments do not."""
    shapes, sizes = {name: full_shape(values[name]) for name in _AXES if name in values}, dict(known)
    _refuse_column_of_variables(shapes)
    for axis, matrix in (("p", "A"), ("m", "G")):
        if matrix not in shapes:
            sizes.setdefault(axis, 0)
    sources: dict[str, str] = {}
    for name, shape in shapes.items():
        axes = _AXES[name]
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


def refuse_ambiguous_columns(values: Mapping[str, Any], sizes: Mapping[str, int]) -> None:
    """A column of bounds would pass for a batch of scalars. It is one only if another argument has that batch axis."""
    columns = [name for name in _MAY_BE_SCALAR if name in values and _is_column(values[name].shape, sizes[_AXES[name]])]
    others = [shape[-1:] for name, shape in batch_shapes(values).items() if name not in columns]
    for name in columns:
        shape, size = tuple(values[name].shape), sizes[_AXES[name]]
        if (size,) not in others:
            raise ValueError(
                f"`{name}` has shape {shape}, which could be a column with an entry for each of the {size} "
                f"{_MEANINGS[_AXES[name]]}, or a batch of {size} scalars. For the first, pass `{name}[..., 0]`; for "
                f"the second, broadcast it to {(*shape[:-1], size)}."
            )


def _refuse_column_of_variables(shapes: Mapping[str, Shape]) -> None:
    """`c` or `x0` sets n, so as a column it would put the blame on the arguments that are right."""
    widths = {other: shapes[other][-1] for other in ("Q", "A", "G", "lb", "ub") if shapes.get(other)}
    for name in ("c", "x0"):
        for other, n in widths.items():
            if _is_column(shapes.get(name, ()), n):
                raise ValueError(
                    f"`{name}` must have shape (..., {n}), since `{other}` gives {n} variables; got a column, "
                    f"{shapes[name]}. Pass `{name}[..., 0]`."
                )


def _is_column(shape: Shape, length: int) -> bool:
    return length != 1 and tuple(shape[-2:]) == (length, 1)
