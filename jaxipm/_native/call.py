"""Call a kernel handler for one member, so that `vmap` batches the call and a sharded batch stays where it lies.

The handler sees the same number of leading batch axes on every operand and result. An operand's batch axis has size 1
where it is shared; results have the full batch shape. `ffi_call(vmap_method="expand_dims")` does that much, but XLA
gathers the operands of a call it knows nothing about, and its stock batch partitioner would split the axes of size 1.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array


def call(
    target: str, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct], **attributes: np.generic
) -> list[Array]:
    """Run the handler `target` on one member's `operands`. `results` gives one member's shapes and types."""
    outputs = _Call(target, tuple(results), attributes).batchable(*operands)
    # Under `shard_map`, a result varies over every mesh axis that an operand varies over.
    varying = frozenset().union(*(jax.typeof(operand).manual_axis_type.varying for operand in operands))
    return jax.lax.pcast(outputs, tuple(sorted(varying, key=str)), to="varying") if varying else outputs


def _may_partition() -> bool:
    # Inside `shard_map` the batch is split already, and `custom_partitioning` cannot describe any axes left over.
    manual = jax.sharding.get_abstract_mesh().manual_axes
    # The old partitioner, which jax 0.10 still offers, cannot read a sharding rule.
    shardy = getattr(jax.config, "jax_use_shardy_partitioner", True)
    return jax.device_count() > 1 and shardy and not manual


@dataclasses.dataclass(frozen=True)
class _Call:
    """A call whose operands have `rank` leading batch axes."""

    target: str
    results: tuple[jax.ShapeDtypeStruct, ...]
    attributes: dict[str, np.generic]
    rank: int = 0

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
        if self.rank == 0 or not _may_partition():
            return self.local(*operands)
        function = custom_partitioning(lambda *operands: self.local(*operands))
        function.def_partition(self.partition, sharding_rule=self.sharding_rule(operands))
        return function(*operands)

    def local(self, *operands: Array) -> list[Array]:
        """The plain FFI call."""
        batch = self.batch_shape(operands)
        # Explicit mesh axes are part of an array's type, so the results must declare them.
        shardings = [jax.typeof(operand).sharding for operand in operands]
        spec = self.batch_spec(shardings)
        mesh = next((sharding.mesh for sharding in shardings if not sharding.mesh.empty), None)
        sharding = None if mesh is None else NamedSharding(mesh, spec)
        results = [jax.ShapeDtypeStruct(batch + r.shape, r.dtype, sharding=sharding) for r in self.results]
        return list(jax.ffi.ffi_call(self.target, results)(*operands, **self.attributes))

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
