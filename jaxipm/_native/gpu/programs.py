"""The GPU kernel's programs, one for each shape: their memory, their loading and their launch."""

import concurrent.futures
import ctypes
import functools
import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .. import loader
from ..direct import TASKS
from . import nvrtc

MOST_BYTES = 32 << 20  # For one problem. A warp would take seconds over a larger one.
_MOST_WORKSPACE = 512 << 20
_MOST_BLOCKS = 1056  # Eight on each multiprocessor of an H100, which is what its registers allow.
_lock = threading.Lock()


class Sizes(NamedTuple):
    """As in `src/job.h`."""

    task: int
    n: int
    p: int
    m: int
    lower: int
    upper: int
    slacks: int
    columns: int
    first_floored: int
    quadratic: int
    warm_started: int
    smoothed: int
    anchored: int
    rounding: float

    @classmethod
    def of(cls, task: str, given: Mapping[str, Any], results: Sequence[Any], operands: Sequence[Any]) -> "Sizes":
        """Of a call, as `src/reader.h` will find them."""
        order, k, _, p, _, rows, slacks, *rest = (operand.shape[-1] for operand in operands)
        lower, upper, floored = (int(given[name]) for name in ("lower", "upper", "floored"))
        m, first_floored = slacks or rows - (lower + upper) * k, k if slacks and not floored else 0
        options = (rest[1], rest[0], results[4].shape[-1]) if task == "solve" else (0, 0, 0)
        problem = k + slacks, p, m, lower, upper, slacks, k, first_floored, int(order > 0)
        return cls(TASKS.index(task), *problem, *(int(size > 0) for size in options), float(given["rounding"]))  # pyright: ignore[reportCallIssue]

    def packed(self) -> bytes:
        return np.array(self[:-1], np.int64).tobytes() + np.float64(self.rounding).tobytes()

    def initialiser(self) -> str:
        return ", ".join([f"Sizes::Task({self.task})", *map(repr, self[1:])])


class Needs(NamedTuple):
    """A problem's working memory in bytes: what belongs in shared memory, and the rest."""

    usual: int
    rare: int


def launch(
    emulated: bool,
    task: str,
    attributes: Mapping[str, Any],
    results: Sequence[jax.ShapeDtypeStruct],
    operands: Sequence[Array],
) -> Sequence[Array]:
    if len(attributes["cones"]):
        raise ValueError(
            'On a GPU, `backend="native"` solves only LPs and QPs. For `cones`, use `backend="host"` or `"xla"`.'
        )
    sizes = Sizes.of(task, attributes, results, operands)
    each, members = sum(needs(sizes)), math.prod(results[0].shape[:-1])
    with _lock:
        _load(emulated, sizes)
    blocks = min(_MOST_BLOCKS, _MOST_WORKSPACE // each, *[members] * isinstance(members, int))
    workspace = jax.ShapeDtypeStruct((blocks * each // 4,), np.int32)
    return jax.ffi.ffi_call(_target(emulated, task), [*results, workspace])(*operands, **attributes)[:-1]


@functools.cache
def needs(sizes: Sizes) -> Needs:
    found = (ctypes.c_int64 * 2)()
    try:
        loader.call("JaxipmGpuMeasure", sizes.packed(), ctypes.c_int64(MOST_BYTES), found)
    except RuntimeError:
        found[0] = MOST_BYTES + 1
    if sum(found) > MOST_BYTES:
        raise ValueError(
            f"The problem is too large for the GPU kernel: with {sizes.columns} variables, {sizes.p} equalities and "
            f'{sizes.m} inequalities it needs over {MOST_BYTES >> 20} MB. Use `backend="host"` or `"xla"`.'
        )
    return Needs(*found)


def cuda_devices() -> list[Any]:
    """There are none where a program is only compiled for one."""
    devices = [device for device in jax.local_devices() if device.platform == "gpu"]
    if not all("cuda" in device.client.platform_version.lower() for device in devices):
        raise RuntimeError('The GPU kernel needs an NVIDIA card. Use `backend="host"` or `"xla"`.')
    return devices


def compile_beside_derivative(sizes: Sizes, architecture: int) -> bytes:
    """A solve's derivative is usually wanted next, so another thread puts that in the cache meanwhile."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        if sizes.task == TASKS.index("solve"):
            derivative = sizes._replace(task=TASKS.index("kkt"), warm_started=0, smoothed=0, anchored=0)
            pool.submit(nvrtc.cached_image, derivative.initialiser(), architecture)
        return nvrtc.cached_image(sizes.initialiser(), architecture)


def _target(emulated: bool, task: str) -> str:
    return f"jaxipm_{'emulated' if emulated else 'gpu'}_{task}"


@functools.cache
def _register(emulated: bool) -> None:
    for task in TASKS[:2]:
        target = _target(emulated, task)
        handler = getattr(loader.library(), target.title().replace("_", ""))
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu" if emulated else "CUDA")


@functools.cache
def _load(emulated: bool, sizes: Sizes) -> None:
    _register(emulated)
    images = {0: sizes.packed()} if emulated else {}
    for device in [] if emulated else cuda_devices():
        architecture = int(device.compute_capability.replace(".", ""))
        images[device.local_hardware_id] = compile_beside_derivative(sizes, architecture)
    for ordinal, image in images.items():
        memory = (ctypes.c_int64 * 2)(*needs(sizes))
        loader.call("JaxipmGpuLoad", ctypes.c_bool(emulated), ctypes.c_int(ordinal), sizes.packed(), memory, image)
