"""Run a program on tensors, through DLPack, as an operator that `torch.compile` can hold in a graph."""

import os
import uuid
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import torch
from torch import Tensor

from .program import Program

# An operator's arguments are plain data, so a program goes by a name: a unique one, since graphs are cached on disk.
_names: weakref.WeakKeyDictionary[Program, str] = weakref.WeakKeyDictionary()
_programs: weakref.WeakValueDictionary[str, Program] = weakref.WeakValueDictionary()
_in_graphs: set[Program] = set()
_first_process: list[int] = []


def run(program: Program, tensors: Sequence[Tensor]) -> list[Tensor]:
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
    program = _programs[name]
    with program.mode.entered():
        # Memory is shared, so JAX must be done before a tensor can change.
        inputs = list(map(_shared, tensors))
        results = [result.block_until_ready() for result in program.compiled(*inputs)]
        if program.check is not None:
            program.check(inputs, results)
    return [torch.from_dlpack(result) for result in results]


@_run.register_fake
def _(name: str, tensors: list[Tensor]) -> list[Tensor]:
    _in_graphs.add(program := _programs[name])
    return [tensors[0].new_empty(result.shape, dtype=getattr(torch, result.dtype.name)) for result in program.results]


def _shared(tensor: Tensor) -> Any:
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64, torch.int32, torch.uint32, torch.bool):
        return tensor.numpy(force=True)  # `jit` takes this ten times as fast.
    return jax.dlpack.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())
