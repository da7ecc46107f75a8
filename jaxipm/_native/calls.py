"""One call of the kernel, wherever it runs."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array

from .._jax.partition import batch_call
from .._solver.settings import Place
from . import direct
from .gpu import known_answers, programs


def call(
    place: Place, task: str, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct], **attributes: Any
) -> list[Array]:
    """`operands` and `results` are one member's."""
    if place == "host":  # XLA cannot split a callback among devices, unless it is inside a `shard_map`.
        return batch_call(functools.partial(direct.call_back, task, attributes), operands, results, split=False)
    if place == "cpu":
        return batch_call(functools.partial(_on_cpu, task, attributes), operands, results)
    known_answers.check(place == "emulator")
    return batch_call(functools.partial(programs.launch, place == "emulator", task, attributes), operands, results)


def _on_cpu(
    task: str, attributes: dict[str, Any], results: Sequence[jax.ShapeDtypeStruct], operands: Sequence[Array]
) -> Sequence[Array]:
    return jax.ffi.ffi_call(f"jaxipm_{task}", results)(*operands, **attributes)
