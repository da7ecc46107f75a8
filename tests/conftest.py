"""Settings and fixtures shared by every test."""

import functools
import gc
import os
import re
import warnings
from pathlib import Path

import jax
import pytest

from jaxipm import SolveWarning, solve_qp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", True)  # Compiling is most of the suite's time, and this halves it.
if jax.__version_info__ < (0, 11):  # These still have a code generator that takes a third of the time.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
gc.set_threshold(100_000)  # Tracing makes many objects, and looking for cycles among them frees little.

pytest.register_assert_rewrite("tests.checkers")

_DENSE_QP_TESTS = "cases conditioning degenerate_gradients derivatives elastic kernel kernel_search rounding".split()
_DENSE_QP_TESTS += ["natural_units", "statuses", "training_options"]
# The GPU kernel has no cones. The others are too large for it, or too slow emulated.
_NOT_FOR_A_GPU = re.compile("cone|many_soft_rows|do_not_cycle|chain.native-900")


def _suits_the_gpu_kernel(item):
    backend = item.callspec.params.get("backend") if hasattr(item, "callspec") else None
    on_kernel = backend == "native" or (backend is None and "kernel" in item.fixturenames)
    listed = item.path.stem.removeprefix("test_") in _DENSE_QP_TESTS
    return on_kernel and listed and not _NOT_FOR_A_GPU.search(item.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_in_pure_jax") and item.callspec.params["backend"] == "xla":
            item.add_marker("slow")
        if _suits_the_gpu_kernel(item):
            item.add_marker("emulated")


@pytest.fixture(autouse=True)
def _within_the_limit_on_memory_mappings():
    """Each compiled program holds thousands, and Linux allows a process 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@functools.cache
def _why_no_kernel():
    try:
        solve_qp([[1.0]], [1.0], backend="native")
    except RuntimeError as error:
        return str(error)
    return None


@pytest.fixture
def kernel():
    """Skip the test where the CPU kernel is unavailable, unless JAXIPM_REQUIRE_KERNEL is set."""
    if reason := _why_no_kernel():
        (pytest.fail if os.environ.get("JAXIPM_REQUIRE_KERNEL") else pytest.skip)(reason)


def pytest_generate_tests(metafunc):
    chosen = any("backend" in mark.args[0] for mark in metafunc.definition.iter_markers("parametrize"))
    if "backend" in metafunc.fixturenames and not chosen:
        sparse = ["sparse"] if metafunc.definition.get_closest_marker("also_sparse") else []
        metafunc.parametrize("backend", ["xla", "native", *sparse], indirect=True)


@pytest.fixture
def backend(request):
    if request.param != "xla":
        request.getfixturevalue("kernel")
    return request.param


@pytest.fixture
def fast_backend():
    """The back end that compiles soonest, for tests of code that both share."""
    return "xla" if _why_no_kernel() else "native"


@pytest.fixture
def optimised():
    """Compile with XLA's optimisations on, as users do."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def quiet():
    """Silence the warning that a failed solve gives outside a trace."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)
        yield


@pytest.fixture
def single_precision():
    """JAX's default mode, on every thread."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
