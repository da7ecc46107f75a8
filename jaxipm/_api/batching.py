"""Run a function of one member's data over the leading batch axes, compiled, wherever the batch lies."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from .._arguments.inputs import Data
from .._arguments.shapes import batch_shape, batch_shapes
from .._jax.control import vary

Result = TypeVar("Result")


def program_for(member: Callable[[Data], Result], data: Data, is_light: bool) -> Callable[[Data], Result]:
    """The compiled map over the members of any data that are typed and placed as these are.

    `member` is a pytree: its arrays are shared by the batch, and the rest of it keys the compilation cache.
    """
    shared, static = eqx.partition(member, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    types = tuple((array.shape, array.dtype) for array in jax.tree.leaves((shared, data)))
    types += (jax.tree.structure(data),)
    programs = _many_programs if is_light else _few_programs
    function = programs((tuple(leaves), structure), types)
    meshes = [jax.typeof(array).sharding.mesh for array in jax.tree.leaves((shared, data))]
    mesh = next((mesh for mesh in (*meshes, jax.sharding.get_abstract_mesh()) if mesh.explicit_axes), None)
    if mesh is None:
        return functools.partial(function, shared)
    spec = _batch_spec(data)

    # JAX cannot batch a loop over an explicitly sharded axis, so the compiler places everything inside the solve.
    def on_mesh(data: Data) -> Result:
        with jax.sharding.use_abstract_mesh(mesh):
            placed: Any = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)
            return placed(shared, data)

    return on_mesh


def _program(static: tuple[tuple[Any, ...], Any], types: tuple[Any, ...]) -> Callable[[Any, Data], Any]:
    return jax.jit(lambda shared, data: _map(static, shared, data))


# On a CPU a compiled pure-JAX solve holds thousands of memory mappings, and a process that runs out of them crashes.
_few_programs = functools.lru_cache(maxsize=12)(_program)
_many_programs = functools.lru_cache(maxsize=256)(_program)


def _map(static: tuple[tuple[Any, ...], Any], shared: Any, data: Data) -> Any:
    leaves, structure = static
    data = vary(data, (shared, data))
    function = eqx.combine(shared, jax.tree.unflatten(structure, leaves))
    batch, shapes = batch_shape(data), batch_shapes(data)
    # An argument that is broadcast along an axis is not mapped over it, and so is not copied.
    for depth in range(1, len(batch) + 1):
        mapped = {name: len(shape) >= depth and shape[-depth] == batch[-depth] for name, shape in shapes.items()}
        function = jax.vmap(function, in_axes=({name: 0 if mapped[name] else None for name in data},))
    broadcast = {
        name: [axis for axis, size in enumerate(shape) if size != batch[axis - len(shape)]]
        for name, shape in shapes.items()
    }
    return function(
        {name: jax.tree.map(functools.partial(jnp.squeeze, axis=broadcast[name]), data[name]) for name in data}
    )


def _batch_spec(data: Data) -> PartitionSpec:
    """Shard each batch axis of the result as the first argument that shards it does."""
    spec: list[Any] = [None] * len(batch_shape(data))
    for name, shape in batch_shapes(data).items():
        (array,) = jax.tree.leaves(data[name])
        for axis, partition in zip(range(-len(shape), 0), jax.typeof(array).sharding.spec, strict=False):
            spec[axis] = spec[axis] or partition
    return PartitionSpec(*spec)
