"""Calls that take a whole batch at once, so that `vmap` batches them and a sharded batch stays where it lies.

The callee sees the same number of leading batch axes on every operand. An operand's batch axis has size 1 where it is
shared; results have the full batch shape. `ffi_call(vmap_method="expand_dims")` does that much, but XLA gathers the
operands of a call it knows nothing about, and its stock batch partitioner would split the axes of size 1.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.extend.core import find_top_trace, subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .control import vary

# Given the results' shapes, batch axes included, and the operands, it returns the results.
Callee = Callable[[list[jax.ShapeDtypeStruct], Sequence[Array]], Sequence[Array]]


def batch_call(
    callee: Callee, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct], split: bool = True
) -> list[Array]:
    """`operands` and `results` are one member's. With `split`, each device makes the call on its part of the batch."""
    return vary(_Call(callee, tuple(results), split=split).batchable(*operands), operands)


def one_at_a_time(function: Callable[..., Sequence[Array]], *operands: Array) -> list[Array]:
    """Call `function` on one member's operands. Under `vmap`, each device loops over its members."""
    results = tuple(jax.ShapeDtypeStruct(r.shape, r.dtype) for r in jax.eval_shape(function, *operands))

    def callee(batched_results: list[jax.ShapeDtypeStruct], batched: Sequence[Array]) -> Sequence[Array]:
        batch = batched_results[0].shape[: batched_results[0].ndim - results[0].ndim]
        if not batch:
            return function(*batched)
        own_shapes = [operand.shape[len(batch) :] for operand in batched]
        members = [
            jnp.broadcast_to(operand, batch + shape).reshape(math.prod(batch), *shape)
            for operand, shape in zip(batched, own_shapes, strict=True)
        ]
        outputs = jax.lax.map(lambda member: function(*member), members)
        return [output.reshape(result.shape) for output, result in zip(outputs, batched_results, strict=True)]

    return vary(_Call(callee, results).batchable(*operands), operands)


def keeping_batch_sharding(function: Callable[[Array], Array], value: Array) -> Array:
    """On a mesh with explicit axes, JAX must be told how the result of indexing is sharded."""
    sharding = jax.typeof(value).sharding
    if not sharding.mesh.explicit_axes:
        return function(value)
    spec = PartitionSpec(*sharding.spec[: value.ndim - 1])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        placed: Any = jax.sharding.auto_axes(function, axes=sharding.mesh.explicit_axes, out_sharding=spec)
        return placed(value)


def devices_in_step() -> bool:
    """Whether this is inside a `shard_map`, and all its devices are sure to get here equally often.

    They are not in a `while_loop` or a `cond`, nor in a `jit`, whose trace one of those may reuse. JAX has no public
    way to ask, so a trace that is not recognised counts as one of those.
    """
    trace: Any = find_top_trace(())
    while trace is not None:
        purpose = getattr(getattr(getattr(trace, "frame", None), "debug_info", None), "traced_for", None)
        if purpose == "shard_map" or type(trace).__name__ == "ShardMapTrace":
            return True
        is_transformation = type(trace).__name__ in ("JVPTrace", "LinearizeTrace", "BatchTrace")
        if not is_transformation and purpose not in ("scan", "checkpoint / remat"):
            return False
        trace = getattr(trace, "parent_trace", None)
    return False


def partitioning_notice(jaxpr: Any) -> Any:
    """A jaxpr that, among a primitive's parameters, tells JAX that lowering it may partition a call, or `None`.

    JAX searches a program for such calls beforehand, and gives the lowering its devices only if it finds one. It then
    refuses an abstract mesh, so there is a notice only if `jaxpr` holds such a call.
    """
    if not _may_partition() or not _partitions(jaxpr):
        return None
    function = custom_partitioning(lambda x: x)
    function.def_partition(lambda mesh, operands, result: None, sharding_rule="->")
    return jax.make_jaxpr(function)(np.float32(0))


def _partitions(jaxpr: Any) -> bool:
    """Whether it holds a call that is partitioned by us."""
    pending, seen = [jaxpr], set()
    while pending:
        if id(inner := pending.pop()) not in seen:
            seen.add(id(inner))
            if any(equation.primitive.name == "custom_partitioning" for equation in inner.eqns):
                return True
            pending.extend(subjaxprs(inner))
    return False


def _may_partition() -> bool:
    # Inside `shard_map` the batch is split already, and `custom_partitioning` cannot describe any axes left over.
    manual = jax.sharding.get_abstract_mesh().manual_axes
    # The old partitioner, which jax 0.10 still offers, cannot read a sharding rule.
    shardy = getattr(jax.config, "jax_use_shardy_partitioner", True)
    return jax.device_count() > 1 and shardy and not manual


@dataclasses.dataclass(frozen=True)
class _Call:
    """A call whose operands have `rank` leading batch axes."""

    callee: Callee
    results: tuple[jax.ShapeDtypeStruct, ...]
    rank: int = 0
    split: bool = True

    def batchable(self, *operands: Array) -> list[Array]:
        """The call, with a `vmap` rule that adds a batch axis and copies nothing."""
        function = custom_vmap(self.partitionable)

        @function.def_vmap
        def _(size: int, batched: list[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
            expanded = (x if has_axis else x[None] for x, has_axis in zip(operands, batched, strict=True))
            outputs = dataclasses.replace(self, rank=self.rank + 1).batchable(*expanded)
            return outputs, [True] * len(outputs)

        return function(*operands)

    def partitionable(self, *operands: Array) -> list[Array]:
        """The call, with what XLA needs to split it along the batch axes."""
        if self.rank == 0 or not self.split or not _may_partition():
            return self.local(*operands)
        function = custom_partitioning(lambda *operands: self.local(*operands))
        function.def_partition(self.partition, sharding_rule=self.sharding_rule(operands))
        return function(*operands)

    def local(self, *operands: Array) -> list[Array]:
        """The plain call."""
        batch = self.batch_shape(operands)
        # Explicit mesh axes are part of an array's type, so the results must declare them.
        shardings = [jax.typeof(operand).sharding for operand in operands]
        spec = self.batch_spec(shardings)
        mesh = next((sharding.mesh for sharding in shardings if not sharding.mesh.empty), None)
        sharding = None if mesh is None else NamedSharding(mesh, spec)
        results = [jax.ShapeDtypeStruct(batch + r.shape, r.dtype, sharding=sharding) for r in self.results]
        return list(self.callee(results, operands))

    def sharding_rule(self, operands: Sequence[Array]) -> SdyShardingRule:
        """Batch axes correspond across arrays; every other axis, shared ones included, stays whole."""
        batch = self.batch_shape(operands)
        shapes = [operand.shape for operand in operands] + [batch + result.shape for result in self.results]
        factors = [
            [f"batch{i}" if i < self.rank and size == batch[i] else f"whole{k}_{i}" for i, size in enumerate(shape)]
            for k, shape in enumerate(shapes)
        ]
        mappings = tuple(ArrayMapping(*names) for names in factors)
        whole = tuple(name for names in factors for name in names if name.startswith("whole"))
        return SdyShardingRule(mappings[: len(operands)], mappings[len(operands) :], need_replication_factors=whole)

    def partition(self, mesh: Mesh, operands: Sequence[Any], results: Sequence[Any]) -> tuple[Any, ...]:
        """Each device makes the plain call on its own part of the batch."""
        if not isinstance(operands[0].sharding, NamedSharding):  # Nothing in the program is on a mesh, or split.
            return mesh, self.local, [array.sharding for array in results], tuple(array.sharding for array in operands)
        batch = self.batch_shape(operands)
        spec = self.batch_spec([array.sharding for array in (*operands, *results)])

        def sharding(array: Any) -> NamedSharding:
            axes = (axis if size == full else None for axis, size, full in zip(spec, array.shape, batch, strict=False))
            return NamedSharding(mesh, PartitionSpec(*axes))

        return mesh, self.local, [sharding(result) for result in results], tuple(map(sharding, operands))

    def batch_shape(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        return jax.lax.broadcast_shapes((), *(operand.shape[: self.rank] for operand in operands))

    def batch_spec(self, shardings: Sequence[Any]) -> PartitionSpec:
        """Split each batch axis as the first array that splits it does, using no mesh axis twice."""
        spec: list[Any] = [None] * self.rank
        used: set[str] = set()
        for sharding in shardings:
            for i, axis in enumerate(tuple(sharding.spec)[: self.rank]):
                names = set(axis) if isinstance(axis, tuple) else {axis} - {None}
                if spec[i] is None and names and not names & used:
                    spec[i] = axis
                    used |= names
        return PartitionSpec(*spec)
