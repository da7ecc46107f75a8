"""What a solve returns, in tensors."""

import dataclasses
from typing import Any

import jax
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from .._problem import solution


@dataclasses.dataclass(frozen=True)
class Solution:
    """The fields of `jaxipm.Solution`, as tensors. `torch.func.vmap` and `torch.compile` can return it."""

    x: Float[Tensor, "*batch n"]
    objective: Float[Tensor, "*batch"]
    y: Float[Tensor, "*batch p"]
    z: Float[Tensor, "*batch m"]
    s: Float[Tensor, "*batch m"]
    z_lb: Float[Tensor, "*batch n"]
    z_ub: Float[Tensor, "*batch n"]
    status: Int[Tensor, "*batch"]
    iterations: Int[Tensor, "*batch"]
    primal_residual: Float[Tensor, "*batch"]
    dual_residual: Float[Tensor, "*batch"]
    gap: Float[Tensor, "*batch"]
    history: solution.History | None = None

    @property
    def solved(self) -> Bool[Tensor, "*batch"]:
        """Whether each member's status is `SOLVED`."""
        return self.status == int(solution.Status.SOLVED)

    def explain(self) -> str:
        """Which members failed and why, their residuals, and the rows that weigh most in a certificate."""
        return solution.Solution(*jax.tree.map(lambda tensor: tensor.numpy(force=True), fields_of(self))).explain()


torch.export.register_dataclass(Solution, serialized_type_name="jaxipm.torch.Solution")

_FIELDS = tuple(field.name for field in dataclasses.fields(Solution))


def fields_of(found: Solution | solution.Solution) -> tuple[Any, ...]:
    """Without a history it is a tuple of arrays, which a graph can hold."""
    return tuple(getattr(found, name) for name in _FIELDS if getattr(found, name) is not None)
