"""Run a program on tensors, through DLPack. For `torch.compile` that is an operator, which a graph can hold."""

import os
import uuid
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import torch
from jaxtyping import Array
from torch import Tensor

from .program import Program

# An operator's arguments are plain data, so a program goes by a name: a unique one, since graphs are cached on disk.
_names: weakref.WeakKeyDictionary[Program, str] = weakref.WeakKeyDictionary()
_programs: weakref.WeakValueDictionary[str, Program] = weakref.WeakValueDictionary()
_in_graphs: set[Program] = set()  # A graph holds only the name, so these are kept alive here.
_first_process: list[int] = []
_SMALL = 1 << 16  # Bytes that are quicker to copy than to share.


def run(program: Program, tensors: Sequence[Tensor]) -> list[Tensor]:
    if all(type(tensor) in (Tensor, torch.nn.Parameter) for tensor in tensors):  # Or else they are being traced.
        return _execute(program, tensors)
    if program not in _names:
        _names[program] = name = uuid.uuid4().hex
        _programs[name] = program
    return _run(_names[program], list(tensors))


def refuse_a_fork() -> None:
    """JAX's threads do not survive one, so the solve would hang."""
    _first_process[:] = _first_process or [os.getpid()]
    if _first_process != [os.getpid()]:
        raise RuntimeError(
            "JAX cannot run in a process that was forked after it started. Solve in the main process, or give the "
            '`DataLoader` `multiprocessing_context="spawn"`.'
        )


@torch.library.custom_op("jaxipm::run", mutates_args=())
def _run(name: str, tensors: list[Tensor]) -> list[Tensor]:
    return _execute(_programs[name], tensors)


@_run.register_fake
def _(name: str, tensors: list[Tensor]) -> list[Tensor]:
    _in_graphs.add(program := _programs[name])
    return [tensors[0].new_empty(result.shape, dtype=getattr(torch, result.dtype.name)) for result in program.results]


def _execute(program: Program, tensors: Sequence[Tensor]) -> list[Tensor]:
    with program.mode.entered():
        # Memory is shared, so JAX must be done before a tensor can change.
        inputs = list(map(_as_array, tensors))
        results = jax.block_until_ready(program.compiled(*inputs))
        if program.check is not None:
            program.check(inputs, results)
    return [_as_tensor(result, tensors[0].is_cpu) for result in results]


def _as_array(tensor: Tensor) -> Any:
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64, torch.int32, torch.uint32, torch.bool):
        return tensor.numpy(force=True)  # `jit` takes this ten times as fast.
    return jax.dlpack.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())


def _as_tensor(array: Array, on_cpu: bool) -> Tensor:
    if on_cpu and (view := np.asarray(array)).nbytes <= _SMALL and view.dtype.isbuiltin == 1:
        return torch.from_numpy(view.copy())
    return torch.from_dlpack(array)
