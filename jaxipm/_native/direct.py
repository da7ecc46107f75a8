"""The CPU kernel from any device: a callback hands it NumPy arrays, with no call of JAX on the host."""

import ctypes
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import loader

TASKS = ("solve", "kkt", "judge")  # As `Sizes::Task` numbers them.
_TYPES = (np.float32, np.float64, np.int32)  # As `Buffer::Type` does.
_Index, _Pointer = ctypes.c_int64, ctypes.c_void_p


class _Buffer(ctypes.Structure):
    _fields_ = [("type", _Index), ("data", _Pointer), ("rank", _Index), ("dimensions", _Pointer)]


class _Attributes(ctypes.Structure):
    _fields_ = [
        *((name, _Index) for name in ("lower", "upper", "floored", "slacks", "max_iter", "keeps_units", "transposed")),
        *((name, ctypes.c_double) for name in ("rounding", "tol", "step_fraction")),
        *[("pattern", _Pointer), ("pattern_length", _Index), ("cones", _Pointer), ("cones_length", _Index)],
    ]


def call_back(
    task: str, attributes: Mapping[str, Any], results: Sequence[jax.ShapeDtypeStruct], operands: Sequence[Array]
) -> list[Array]:
    """Outside 64-bit mode JAX would round a callback's float64 arrays, so they travel as pairs of words."""
    types = [operand.dtype for operand in operands]
    as_words = [
        jax.ShapeDtypeStruct((*r.shape, 2), np.uint32)
        if r.dtype == np.float64
        else jax.ShapeDtypeStruct(r.shape, r.dtype)
        for r in results
    ]

    def run(*given: Array) -> list[np.ndarray]:
        found = [np.empty(result.shape, result.dtype) for result in as_words]
        arrays = [np.ascontiguousarray(array) for array in given] + found
        kinds = [*types, *(result.dtype for result in results)]
        _run(task, attributes, [_viewed(*pair) for pair in zip(arrays, kinds, strict=True)], len(given))
        return found

    words = (jax.lax.bitcast_convert_type(x, jnp.uint32) if x.dtype == np.float64 else x for x in operands)
    found = jax.pure_callback(run, as_words, *words)
    return [jax.lax.bitcast_convert_type(x, result.dtype) for x, result in zip(found, results, strict=True)]


def _viewed(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return array.view(dtype)[..., 0] if dtype == np.float64 else array


def _run(task: str, attributes: Mapping[str, Any], arrays: Sequence[np.ndarray], operands: int) -> None:
    shapes = [np.array(array.shape, np.int64) for array in arrays]
    buffers = (
        _Buffer(_TYPES.index(array.dtype.type), array.ctypes.data, array.ndim, shape.ctypes.data)
        for array, shape in zip(arrays, shapes, strict=True)
    )
    given = _Attributes(**{name: value.item() for name, value in attributes.items() if value.ndim == 0})
    for name in ("pattern", "cones"):
        setattr(given, name, attributes[name].ctypes.data)
        setattr(given, f"{name}_length", len(attributes[name]))
    counts = _Index(operands), _Index(len(arrays) - operands)
    listed = (_Buffer * len(arrays))(*buffers)
    loader.call("JaxipmRun", _Index(TASKS.index(task)), listed, *counts, ctypes.byref(given), _Index(_cores()))


@functools.cache
def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
