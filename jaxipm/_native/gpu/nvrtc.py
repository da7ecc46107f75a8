"""Compile the GPU kernel with NVRTC, which comes with JAX's CUDA wheels, and keep the results on disk."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from .. import sources

_LEAST_ARCHITECTURE = 70  # The first whose lanes have a barrier of their own.
_OPTIONS = ("-std=c++17", "-default-device", "--ptxas-options=-v")
_NAMES = ("libnvrtc.so.13", "libnvrtc.so.12")


class Compiled(NamedTuple):
    image: bytes
    log: str  # It gives the registers, the spills and the stack.


def cached_image(sizes: str, architecture: int) -> bytes:
    """A file holds the image's digest and then the image, so one that was damaged is compiled again."""
    key = repr((sources.digest(), _OPTIONS, _version(), sizes, architecture))
    path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.cubin"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    image = compile_image(sizes, architecture).image
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # Other processes see the whole file, or none.
            Path(folder, "new").write_bytes(hashlib.sha256(image).digest() + image)
            Path(folder, "new").replace(path)
    return image


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxipm")
    return Path(os.environ.get("JAXIPM_CACHE") or usual)


def compile_image(sizes: str, architecture: int) -> Compiled:
    """`sizes` initialises the `Sizes` of `src/job.h`, and `architecture` is 90 for sm_90."""
    _check_architecture(architecture)
    source = f'#define JAXIPM_SIZES {sizes}\n#include "gpu/kernel.cu"\n'.encode()
    options, program = [*_OPTIONS, f"-arch=sm_{architecture}", f"-I{sources.FOLDER}"], ctypes.c_void_p()
    header = _strings([sources.thresholds_header()]), _strings(["thresholds.h"])
    _call("nvrtcCreateProgram", ctypes.byref(program), source, b"jaxipm.cu", 1, *header)
    try:
        try:
            _call("nvrtcCompileProgram", program, len(options), _strings(options))
        except RuntimeError as error:
            raise RuntimeError(f"{error}\n{_output(program, 'ProgramLog').decode()}") from None
        return Compiled(_output(program, "CUBIN"), _output(program, "ProgramLog").decode())
    finally:
        _call("nvrtcDestroyProgram", ctypes.byref(program))


def _check_architecture(architecture: int) -> None:
    count = ctypes.c_int()
    _call("nvrtcGetNumSupportedArchs", ctypes.byref(count))
    _call("nvrtcGetSupportedArchs", listed := (ctypes.c_int * count.value)())
    known = [number for number in listed if number >= _LEAST_ARCHITECTURE]
    if architecture not in known:
        raise RuntimeError(
            f"The GPU kernel cannot be compiled for this card, which is sm_{architecture}: with NVRTC {_version()} it "
            f'needs one from sm_{min(known)} to sm_{max(known)}. Use `backend="host"` or `"xla"`.'
        )


def _version() -> str:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _call("nvrtcVersion", ctypes.byref(major), ctypes.byref(minor))
    return f"{major.value}.{minor.value}"


def _strings(strings: list[str]) -> Any:
    return (ctypes.c_char_p * len(strings))(*map(os.fsencode, strings))


def _output(program: ctypes.c_void_p, name: str) -> bytes:
    size = ctypes.c_size_t()
    _call(f"nvrtcGet{name}Size", program, ctypes.byref(size))
    _call(f"nvrtcGet{name}", program, buffer := ctypes.create_string_buffer(size.value))
    return buffer.raw


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library(), name)(*arguments):
        describe = ctypes.CFUNCTYPE(ctypes.c_char_p, ctypes.c_int)(("nvrtcGetErrorString", _library()))
        raise RuntimeError(f"The GPU kernel could not be compiled: {name} failed with {describe(code).decode()}.")


@functools.cache
def _library() -> ctypes.CDLL:
    """From NVIDIA's wheels if they are installed, and otherwise from the system."""
    wheels = importlib.util.find_spec("nvidia")
    roots = map(Path, (wheels and wheels.submodule_search_locations) or ())
    folders = [folder for root in roots for folder in root.glob("*/lib")]
    folders += [Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "lib64")]
    for path in [*(folder / name for name in _NAMES for folder in folders), *map(Path, _NAMES)]:
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(str(path))
            for builtins in path.parent.glob("libnvrtc-builtins.so.*") if path.is_absolute() else ():
                ctypes.CDLL(str(builtins))  # NVRTC asks for it by name, and does not look beside itself.
            return library
    raise RuntimeError(
        "The GPU kernel needs NVRTC, which was not found. Install it with `pip install nvidia-cuda-nvrtc` "
        '(for CUDA 12, `nvidia-cuda-nvrtc-cu12`), or use `backend="host"` or `"xla"`.'
    )
