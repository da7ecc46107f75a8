"""Find the CPU kernel, register its handlers with XLA, and check that this jaxlib accepts them."""

import concurrent.futures
import contextlib
import ctypes
import functools
import importlib.metadata
import os
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np

from . import sources

Result = TypeVar("Result")

_LIBRARY = "_kernel" + {"darwin": ".dylib", "win32": ".dll"}.get(sys.platform, ".so")
_HANDLERS = {f"jaxipm_{name}": f"Jaxipm{name.title()}" for name in ("probe", "solve", "kkt", "judge")}
_REINSTALL = "reinstall jaxipm-layer from its source with GCC or Clang on the PATH (pip's -v shows the build)"
_NEWEST_TESTED_API = 6  # Of XLA's FFI, as 1000 * major + minor.
_lock = threading.Lock()


def unavailable() -> str | None:
    """`None` if the kernel works, or else why it does not and what to do."""
    outcome = _outcome()
    return outcome if isinstance(outcome, str) else None


def simd_bits() -> int:
    """The width of the vectors that the kernel chose for this processor."""
    outcome = _outcome()
    if isinstance(outcome, str):
        raise RuntimeError(f"The CPU kernel is unavailable: {outcome}")
    return outcome


@functools.cache
def library() -> ctypes.CDLL:
    """The kernel must be available."""
    return ctypes.CDLL(str(library_path()))


def call(name: str, *arguments: Any) -> None:
    """Call one of its functions that return null, or else a message."""
    function = getattr(library(), name)
    function.restype = ctypes.c_char_p
    if message := function(*arguments):
        raise RuntimeError(message.decode())


def analyse(description: np.ndarray, n: int, p: int, m: int, cones: np.ndarray, most_entries: int) -> float:
    """Call `JaxipmAnalyse`, which writes the order into `description`. The kernel must be available."""
    function = library().JaxipmAnalyse
    integer, pointer = ctypes.c_int64, ctypes.c_void_p
    function.argtypes, function.restype = [pointer, *[integer] * 4, pointer, integer, integer], ctypes.c_double
    return function(description.ctypes.data, len(description), n, p, m, cones.ctypes.data, len(cones), most_entries)


def register_early() -> None:
    """Queue the handlers without starting JAX, so that a reloaded executable finds them before any solve has run.

    A queued handler that jaxlib refuses would stop its CPU back end from starting. So this acts only on versions of
    the interface that are known to accept it, and leaves the rest, and every complaint, to the first solve.
    """
    with contextlib.suppress(OSError, AttributeError, ValueError):
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
        major, minor = map(int, re.findall(r"#define XLA_FFI_API_M\w+ (\d+)", header))
        if (path := library_path()) is None:
            return
        library = ctypes.CDLL(str(path))
        built, running = library.JaxipmApiVersion(), 1000 * major + minor
        if built == running or built <= running <= _NEWEST_TESTED_API:
            _register(_handlers(library))


def _outcome() -> int | str:
    with _lock:
        return _load_once()


@functools.cache
def _load_once() -> int | str:
    return outside_any_trace(_load)


def outside_any_trace(function: Callable[[], Result]) -> Result:
    """The caller may be tracing. Traces, meshes and other JAX contexts belong to a thread, so a new one has none."""
    future: concurrent.futures.Future[Result] = concurrent.futures.Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run).start()  # An executor would refuse the work once the main thread has ended.
    except RuntimeError:  # Python 3.12 starts no thread by then either.
        with jax.core.eval_context():
            return function()
    return future.result()


def _load() -> int | str:
    """The SIMD width in bits, or the reason that there is no kernel."""
    path = library_path()
    if path is None:
        return f"it was not built when the package was installed; {_REINSTALL}."
    try:
        handlers = _handlers(ctypes.CDLL(str(path)))
    except (OSError, AttributeError) as error:
        remedy = "correct or unset JAXIPM_KERNEL" if os.environ.get("JAXIPM_KERNEL") else _REINSTALL
        return f"it could not be loaded ({error}); {remedy}."
    try:
        # Start the back end first: a registration queued before then would, if refused, stop it from starting at all.
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        return f"JAX has no CPU back end ({error}); add cpu to JAX_PLATFORMS."
    _keep_freed_memory()
    try:
        _register(handlers)
        return _probe(device)
    except Exception as error:  # jaxlib has no one type for a refusal.
        return f"jax {jax.__version__} refused it ({error}); install another version of jax, or {_REINSTALL}."


def _keep_freed_memory() -> None:
    """Allocate and free one block, untouched, which raises glibc's thresholds for the whole process.

    From then on it keeps up to twice that much for reuse. Otherwise each call's results go back to the system, and to
    fault them in again takes a batch of small QPs as long as its solve. Limits that the user has set for `malloc` are
    not affected.
    """
    np.empty(16 << 20, np.uint8)


def _handlers(library: ctypes.CDLL) -> dict[str, Any]:
    """Raise if it was built from other sources: its arguments or its thresholds could differ from the Python's."""
    built_from = getattr(library, "JaxipmSources", None)
    if built_from is None or ctypes.cast(built_from, ctypes.CFUNCTYPE(ctypes.c_char_p))().decode() != sources.digest():
        raise OSError("it was built from other sources than this package has")
    return {target: getattr(library, symbol) for target, symbol in _HANDLERS.items()}


def _register(handlers: dict[str, Any]) -> None:
    for target, handler in handlers.items():
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu")


def library_path() -> Path | None:
    if override := os.environ.get("JAXIPM_KERNEL"):
        return Path(override).absolute()
    # An editable install, or a checkout that shadows an install, has its Python files here and its kernel there.
    installs = importlib.metadata.distributions(name="jaxipm-layer")
    folders = [Path(__file__).parent, *(Path(str(install.locate_file("jaxipm/_native"))) for install in installs)]
    return next((folder / _LIBRARY for folder in folders if (folder / _LIBRARY).is_file()), None)


def _probe(device: jax.Device) -> int:  # pyright: ignore[reportInvalidTypeForm]
    """Make one call, since a jaxlib may accept a registration and refuse the handler only when it runs."""
    probe = jax.ffi.ffi_call("jaxipm_probe", jax.ShapeDtypeStruct((), np.int32))
    with jax.default_device(device), jax.transfer_guard("allow"):
        return int(jax.jit(probe)())
