"""One of jaxipm's solves on tensors: its data are inputs of the program, and it reports failures in Python."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import torch
from jaxtyping import Array
from torch import Tensor

from .._api.failure import report
from .._arguments.inputs import inspected, with_open_sides
from .._arguments.options import read_options
from .._problem import solution
from .._problem.pattern import Pattern
from .._problem.sparse import Sparse, on_pattern
from .solution import Solution, fields_of
from .wrap import bridged, opaque

Named = dict[str, Any]
_NONNEGATIVE = ("penalty", "smoothing", "grad_smoothing")


def solver(
    solve: Callable[..., solution.Solution], present: Callable[[solution.Solution], tuple[Any, ...]] = fields_of
) -> Callable[[Named, Named], tuple[Any, ...]]:
    """`present(solve(data, **options))`, as a function of tensors and `plain_options`."""

    def quietly(data: Named, options: Named) -> tuple[Array, tuple[Any, ...]]:
        read_options({"throw": options.get("throw", False)}, np.float32)
        warm = options.get("warm_start")
        warm = solution.Solution(*warm["fields"]) if isinstance(warm, dict) else warm
        found = solve(data, **options | {"throw": False, "warm_start": warm})
        return found.status, present(found)

    def check(result: tuple[Array, Any], data: Named, options: Named) -> None:
        if options.get("verbose"):
            jax.effects_barrier()
        given = {name: value for name, value in data.items() if jax.tree.leaves(value)}
        report(result[0], options.get("throw", False), given)

    on_tensors = bridged(quietly, check)

    @opaque
    def converting(data: Named, options: Named, tensors: list[str]) -> tuple[Any, ...]:
        is_wide = any(data[name].dtype == torch.float64 for name in tensors)
        dtype = torch.float64 if is_wide else torch.float32 if tensors else torch.get_default_dtype()
        inputs = {name: _readable(name, data[name]) for name in tensors}
        inputs |= {name: _adapted(name, value, dtype) for name, value in data.items() if name not in tensors}
        levels = {name: _adapted(name, options[name], dtype) for name in _NONNEGATIVE if name in options}
        return on_tensors(inputs, options | levels)[1]

    # Inside `torch.compile`, NumPy's arrays have become tensors too by the time that they reach `converting`.
    return lambda data, options: converting(data, options, [name for name in data if isinstance(data[name], Tensor)])


def plain_options(options: Mapping[str, Any]) -> Named:
    plain = dict(options)
    if isinstance(warm := plain.get("warm_start"), Solution):
        plain["warm_start"] = {"fields": fields_of(warm)}
    if isinstance(dtype := plain.get("working_dtype"), torch.dtype):
        plain["working_dtype"] = str(dtype).removeprefix("torch.")
    return plain


def _adapted(name: str, value: Any, dtype: torch.dtype) -> Any:
    """In the tensors' type. A number becomes a tensor, so that a new value does not compile again."""
    if isinstance(value, Tensor):
        return value.to(dtype)
    value = float(value) if isinstance(value, torch.SymFloat | torch.SymInt) else value
    if value is None or (name in _NONNEGATIVE and isinstance(value, int | float) and not value > 0):
        return value  # The solver reads a smoothing of zero as none, and refuses what is negative.
    value = Sparse.from_matrix(value) if hasattr(value, "todense") else inspected(name, with_open_sides(name, value))
    return jax.tree.map(lambda array: torch.tensor(np.asarray(array), dtype=dtype), value)


def _readable(name: str, tensor: Tensor) -> Tensor | Sparse:
    if tensor.layout == torch.strided:
        return tensor
    if tensor.ndim != 2 or tensor.dense_dim():
        raise ValueError(f"A sparse `{name}` must be one matrix, which the batch shares; got {tuple(tensor.shape)}.")
    entries = (tensor if tensor.is_sparse else tensor.to_sparse_coo()).coalesce()
    rows, columns = entries.indices().numpy(force=True)
    return on_pattern(Pattern(rows, columns, (tensor.shape[0], tensor.shape[1])), entries.values())
