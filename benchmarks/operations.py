"""Count the operations in one iteration of the solver as it is lowered for a GPU. No GPU is needed."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax

from benchmarks import workloads
from benchmarks.contenders import jaxipm_layer

# These only name or rearrange values.
FREE = {"constant", "return", "reshape", "broadcast_in_dim", "convert", "iota", "transpose", "slice"}
# Each of these is a kernel of its own on a GPU, or ends a fused one; XLA fuses the rest into them.
HEAVY = ("dot_general", "custom_call", "cholesky", "triangular_solve", "reduce", "while", "case")


def _kind(operation: Any) -> str:
    return operation.operation.name.rpartition(".")[2]


def _inside(operation: Any, functions: dict[str, Any]) -> Iterator[Any]:
    """Every operation within `operation`, with calls inlined. A reduction counts as one."""
    for child in (child for region in operation.regions for block in region.blocks for child in block.operations):
        if _kind(child) == "call":
            yield from _inside(functions[child.attributes["callee"].value], functions)
        else:
            yield child
            if _kind(child) in ("while", "case"):
                yield from _inside(child, functions)


def per_iteration(shape: str) -> Counter[str]:
    """The operations, by kind, in the largest innermost loop of the batched solve, which is the method's step."""
    data = workloads.batch(shape, size=1)
    shapes = {
        name: jax.ShapeDtypeStruct((workloads.SHAPES[shape].size, *a.shape[1:]), a.dtype) for name, a in data.items()
    }
    module = jax.jit(jaxipm_layer("xla")).trace(shapes).lower(lowering_platforms=("cuda",)).compiler_ir("stablehlo")
    functions = {op.attributes["sym_name"].value: op for op in module.body.operations if _kind(op) == "func"}
    loops = (op for op in _inside(functions["main"], functions) if _kind(op) == "while")
    counts = (Counter(kind for op in _inside(loop, functions) if (kind := _kind(op)) not in FREE) for loop in loops)
    return max((count for count in counts if not count["while"]), key=Counter.total)
