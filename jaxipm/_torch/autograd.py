"""A program as a node of PyTorch's autograd. Each derivative or batch of it is another program, so they compose."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import torch
from torch import Tensor

from .._jax.masks import pick, place
from .operator import run
from .program import Program


def call(program: Program, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    moving = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
    results: Any = _Call.apply(program.saving(moving), *tensors)
    return results[: len(program.results)]


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(program: Program, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(run(program, tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.program, *tensors = inputs
        saved = output[len(ctx.program.origin.results) :]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*saved)
        ctx.save_for_backward(*tensors, *saved)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        cotangents, moving = cotangents[: len(ctx.program.origin.results)], ctx.needs_input_grad[1:]
        used, kept = tuple(cotangent is not None for cotangent in cotangents), ctx.saved_tensors
        if not any(used):
            return None, *[None] * len(moving)
        given = [*kept[: len(moving)], *pick(cotangents, used), *kept[len(moving) :]]
        return None, *place(call(ctx.program.pullback(moving, used), given), moving)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        origin, tangents = ctx.program.origin, tangents[1:]
        moving = tuple(tangent is not None for tangent in tangents)
        used = tuple(bool(jnp.issubdtype(result.dtype, jnp.inexact)) for result in origin.results)
        changes = call(origin.pushforward(moving, used), [*ctx.saved_tensors, *pick(tangents, moving)])
        return *place(changes, used), *[None] * (len(ctx.program.results) - len(used))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
        program, *tensors = arguments
        return call(program.batched(tuple(in_dims[1:]), int(info.batch_size)), tensors), 0


# `apply` asks for this signature at every call, and working it out is slow beside a small solve.
setattr(_Call.forward, "__signature__", inspect.signature(_Call.forward))  # noqa: B010
