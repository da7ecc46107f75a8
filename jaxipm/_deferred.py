"""A call that is traced only if it is lowered.

`platform_dependent` traces every branch, though only one is compiled. On a machine with only a CPU, the pure-JAX branch
is needed just for export, and tracing it would be most of the first call's time.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

Result = TypeVar("Result")
FlatFunction = Callable[..., Sequence[Array]]

# Its operands are `count` arrays of the results' types, and then the function's own.
_deferred = Primitive("jaxipm_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[..., Result], like: Result, *arguments: Any) -> Result:
    """`function(*arguments)`, whose result has the types of `like`. It has no derivative."""
    templates, result_structure = jax.tree.flatten(like)
    operands, structure = jax.tree.flatten(arguments)

    def flat(*operands: Array) -> Sequence[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, operands)))

    results = _deferred.bind(*templates, *operands, function=flat, count=len(templates))
    return jax.tree.unflatten(result_structure, results)


def _call(*operands: Array, function: FlatFunction, count: int) -> Sequence[Array]:
    return function(*operands[count:])


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, function: FlatFunction, count: int
) -> tuple[Sequence[Array], list[int]]:
    # Mapping the identity gives each template its batch axis, in front.
    templates = jax.vmap(lambda *operands: operands[:count], in_axes=tuple(axes))(*operands)
    mapped = jax.vmap(function, in_axes=tuple(axes[count:]), axis_size=len(templates[0]))
    return _deferred.bind(*templates, *operands[count:], function=mapped, count=count), [0] * count


_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *operands, function, count: operands[:count])
batching.primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))
