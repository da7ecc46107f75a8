"""Keep a CPU's compiler from fusing a function with its callers.

It spends about 20 ms on each fused loop that it has not met before, and next to nothing on a repeat. So a function that
is called in several places should be the same loops in each. A GPU would pay for that in launches, and is left alone.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

Tree = TypeVar("Tree")
Parameters = ParamSpec("Parameters")

_fence = Primitive("jaxipm_fence")
_fence.multiple_results = True


def compiled_once(function: Callable[Parameters, Tree]) -> Callable[Parameters, Tree]:
    """For a function of arrays that is never differentiated. It is traced once too."""

    @jax.jit
    @functools.wraps(function)
    def fenced(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Tree:
        arguments, keywords = _fenced((arguments, keywords))
        return _fenced(function(*arguments, **keywords))

    return fenced


def _fenced(tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _fence.bind(*leaves))


_fence.def_impl(lambda *arrays: arrays)
_fence.def_abstract_eval(lambda *types: types)
batching.fancy_primitive_batchers[_fence] = lambda _, arrays, axes: (_fence.bind(*arrays), axes)
mlir.register_lowering(_fence, lambda _, *values: values)
mlir.register_lowering(_fence, lambda _, *values: stablehlo.OptimizationBarrierOp(values).results, platform="cpu")
