"""Find the CPU kernel, register its handlers with XLA, and check that this jaxlib accepts them."""

import concurrent.futures
import ctypes
import functools
import importlib.metadata
import os
import sys
import threading
from pathlib import Path

import jax
import numpy as np

_LIBRARY = "_kernel" + {"darwin": ".dylib", "win32": ".dll"}.get(sys.platform, ".so")
_HANDLERS = {"jaxipm_probe": "JaxipmProbe", "jaxipm_solve": "JaxipmSolve", "jaxipm_kkt": "JaxipmKkt"}
_REINSTALL = "reinstall jaxipm-layer from its source with GCC or Clang on the PATH (pip's -v shows the build)"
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


def _outcome() -> int | str:
    with _lock:
        return _load_once()


@functools.cache
def _load_once() -> int | str:
    # The caller may be tracing. Traces, meshes and other JAX contexts belong to a thread, so a new one has none.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(_load).result()


def _load() -> int | str:
    """The SIMD width in bits, or the reason that there is no kernel."""
    path = _find()
    if path is None:
        return f"it was not built when the package was installed; {_REINSTALL}."
    try:
        library = ctypes.CDLL(str(path))
        handlers = {target: getattr(library, symbol) for target, symbol in _HANDLERS.items()}
    except (OSError, AttributeError) as error:
        remedy = "correct or unset JAXIPM_KERNEL" if os.environ.get("JAXIPM_KERNEL") else _REINSTALL
        return f"it could not be loaded ({error}); {remedy}."
    try:
        # Start the back end first: a registration queued before then would, if refused, stop it from starting at all.
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        return f"JAX has no CPU back end ({error}); add cpu to JAX_PLATFORMS."
    try:
        for target, handler in handlers.items():
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu")
        return _probe(device)
    except Exception as error:  # jaxlib has no one type for a refusal.
        return f"jax {jax.__version__} refused it ({error}); install another version of jax, or {_REINSTALL}."


def _find() -> Path | None:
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
