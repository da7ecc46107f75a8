"""A linear map that is traced only once it is differentiated or run.

`custom_linear_solve` traces its matrix, transposes it and batches both, though only a second derivative uses them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Vector = Float[Array, " k"]
_Flat = Callable[..., Array]  # Of the vector, and then of the coefficients' arrays.

_map = Primitive("jaxipm_deferred")


def deferred(function: Callable[[Any, Vector], Vector], coefficients: Any) -> Callable[[Vector], Vector]:
    """`function` is linear in its vector, keeps its type, and takes all that is traced from `coefficients`."""
    arrays, structure = jax.tree.flatten(coefficients)

    def flat(vector: Vector, *arrays: Array) -> Vector:
        return function(jax.tree.unflatten(structure, arrays), vector)

    return lambda vector: _map.bind(vector, *arrays, function=flat)


def _evaluate(*operands: Array, function: _Flat) -> Array:
    return function(*operands)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, function: _Flat) -> tuple[Array, Array]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def restricted(moved: dict[int, Array]) -> Array:
        return function(*(moved.get(i, operand) for i, operand in enumerate(operands)))

    return jax.jvp(restricted, ({i: operands[i] for i in moving},), (moving,))


def _transpose(cotangent: Any, _: Any, *arrays: Array, function: _Flat) -> list[Array | None]:
    def transposed(vector: Array, *arrays: Array) -> Array:
        return jax.linear_transpose(lambda unknown: function(unknown, *arrays), vector)(vector)[0]

    return [_map.bind(ad.instantiate_zeros(cotangent), *arrays, function=transposed), *[None] * len(arrays)]


def _batch(mapped: Any, operands: Sequence[Array], axes: Sequence[int | None], *, function: _Flat) -> tuple[Array, Any]:
    if all(axis is None for axis in axes):
        return _map.bind(*operands, function=function), None
    vector, axis = operands[0], axes[0]
    vector = jax.lax.broadcast(vector, (mapped.size,)) if axis is None else jnp.moveaxis(vector, axis, 0)
    return _map.bind(vector, *operands[1:], function=jax.vmap(function, in_axes=(0, *axes[1:]))), 0


_map.def_impl(_evaluate)
_map.def_abstract_eval(lambda vector, *arrays, function: vector)
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
batching.fancy_primitive_batchers[_map] = _batch
mlir.register_lowering(_map, mlir.lower_fun(_evaluate, multiple_results=False))
