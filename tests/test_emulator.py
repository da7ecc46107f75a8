"""The GPU kernel's source under the emulator: its barriers, its memory and its refusals."""

import functools
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxipm import SecondOrder, Status, solve_conic, solve_elastic_qp, solve_qp
from jaxipm._native import loader, sources
from jaxipm._native.gpu import known_answers, nvrtc, programs
from tests import generators
from tests.solving import assert_close, cast, outputs

pytestmark = pytest.mark.usefixtures("kernel")


@pytest.fixture(autouse=True)
def _emulated(monkeypatch):
    monkeypatch.setenv("JAXIPM_EMULATE_GPU", "1")


def _mixed(n, count=1):
    """Members that take pivots, steps, a certificate of each kind, the filter of ties, and a second attempt."""
    kinds = generators.planted, generators.planted_lp, generators.degenerate, generators.rank_deficient
    parts = [kind(count=count, n=n).data for kind in kinds]
    parts += [generators.infeasible(count=count, n=n), generators.unbounded(count=count, n=n)]
    parts += [parts[1] | {"c": 0 * parts[1]["c"]}, parts[0] | {"Q": -parts[0]["Q"]}]
    single = {name: value.copy() for name, value in parts[0].items()}
    single["G"][:, -1], single["h"][:, -1] = -single["G"][:, 0] / 3, -single["h"][:, 0] / 3
    return {name: np.concatenate([part[name] for part in [*parts, single]]) for name in single}


def _program(function, **options):
    def run(backend, data):
        def loss(data):
            cold = function(**data, backend=backend, **options)
            warm = function(**data | {"c": 1.01 * data["c"]}, backend=backend, warm_start=cold)
            return jax.numpy.where(cold.solved, (cold.x**2 + warm.x).sum(axis=1), 0).sum(), cold

        gradient, solution = jax.grad(loss, has_aux=True)(data)
        return outputs(solution) | {"status": solution.status}, gradient

    return jax.jit(run, static_argnums=0)


@functools.cache
def _case(name):
    soft = {"penalty": np.array(0.3)}
    function, data, options = {
        "narrow": (solve_qp, _mixed(6), {}),
        "wide": (solve_qp, cast(_mixed(37), np.float32), {}),
        "soft": (solve_elastic_qp, cast(_mixed(6) | soft, np.float32), dict(grad_smoothing=1e-3)),
        "wide and soft": (solve_elastic_qp, _mixed(35) | soft, {}),
    }[name]
    program = _program(function, **options)
    return lambda backend="native": jax.device_get(program(backend, data))


def _identical(first, second):
    return all(a.tobytes() == b.tobytes() for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True))


@pytest.mark.parametrize("name", ["narrow", "wide", "soft", "wide and soft"])
def test_no_order_of_lanes_or_old_memory_changes_a_bit(name, monkeypatch):
    run = _case(name)
    first, expected = run(), run("auto")
    np.testing.assert_array_equal(first[0]["status"], expected[0]["status"])
    assert {Status.SOLVED, Status.NONCONVEX} <= set(first[0]["status"].tolist())
    for found, wanted in [(first[0]["x"], expected[0]["x"]), (first[1]["c"], expected[1]["c"])]:
        assert_close(found[:2], wanted[:2], 1e-5)  # These two have unique solutions.
    for order, poison in [("falling", 0), ("shuffled", 127)]:
        monkeypatch.setenv("JAXIPM_EMULATOR_ORDER", order)
        monkeypatch.setenv("JAXIPM_EMULATOR_POISON", str(poison))
        assert _identical(run(), first), order


@pytest.mark.parametrize(
    ("file", "text"), [("dense/products.h", "const Meeting meeting;"), ("dense/ldl.h", "const Meeting after_reading;")]
)
def test_without_a_barrier_the_order_shows(file, text, monkeypatch):
    run, lines = _case("narrow"), (sources.FOLDER / "matrices" / file).read_text().splitlines()
    right = run()
    monkeypatch.setenv("JAXIPM_EMULATOR_SKIP", f"{file}:{1 + [line.strip() for line in lines].index(text)}")
    try:
        assert not _identical(run(), right)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        assert "parted ways" in str(error)


def test_a_problem_that_does_not_fit_in_shared_memory_uses_the_workspace():
    known = generators.planted(count=3, n=70, m=150)
    sizes = programs.Sizes(0, 70, generators.P, 150, 1, 1, 0, 70, 0, 1, 0, 0, 0, 0.0)
    assert programs.needs(sizes).usual > 227 << 10 > programs.needs(sizes._replace(n=6, columns=6)).usual
    assert_close(solve_qp(**known.data, backend="native").x, known.x, 1e-8)


def test_shared_axes_and_more_members_than_blocks():
    c, ub = np.random.default_rng(0).normal(size=(7, 1, 3)), np.linspace(0.1, 1, 9).reshape(1, 3, 3)
    assert_close(solve_qp(np.eye(3), c, lb=0, ub=ub, backend="native").x, np.clip(-c, 0, ub), 1e-12)


def test_cones_are_refused():
    with pytest.raises(ValueError, match='only LPs and QPs.*backend="host"'):
        solve_conic(None, [1.0], G=[[0.0], [1]], h=[1.0, 0], cones=[SecondOrder(2)], backend="native")


def test_a_problem_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="too large for the GPU kernel: with 1500 variables"):
        jax.eval_shape(lambda Q: solve_qp(Q, Q[0], backend="native"), jax.ShapeDtypeStruct((1500, 1500), float))


def test_wrong_known_answers_stop_the_first_use(monkeypatch):
    monkeypatch.setattr(known_answers, "_X", [0, 0.26, 0.75])
    known_answers.check.cache_clear()
    with pytest.raises(RuntimeError, match="wrong answers to known problems"):
        solve_qp(np.eye(2), np.ones(2), max_iter=41, backend="native")


def test_a_call_of_the_driver_that_fails_is_reported():
    sizes, needs = programs.Sizes(0, 2, 0, 0, 0, 0, 0, 2, 0, 1, 0, 0, 0, 0.0).packed(), np.array([999, 0]).tobytes()
    with pytest.raises(RuntimeError, match="cuDeviceGet failed with 1: invalid device ordinal"):
        loader.call("JaxipmGpuLoad", True, 5, sizes, needs, sizes)


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setattr(nvrtc, "_NAMES", ("libnvrtc.so.0",))
    with pytest.raises(RuntimeError, match="pip install nvidia-cuda-nvrtc"):
        nvrtc._library.__wrapped__()


def test_an_old_card_is_refused(monkeypatch):
    def answer(name, first, *_):
        if name == "nvrtcGetNumSupportedArchs":
            first._obj.value = 3
        if name == "nvrtcGetSupportedArchs":
            first[:] = 61, 75, 90

    monkeypatch.setattr(nvrtc, "_call", answer)
    with pytest.raises(RuntimeError, match="which is sm_61.*from sm_75 to sm_90"):
        nvrtc.compile_image("", 61)


@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's list of what a process has loaded.")
def test_a_cpu_solve_loads_nothing_of_cuda():
    script = "import jaxipm; jaxipm.solve_qp([[1.0]], [1.0], backend='native'); print(open('/proc/self/maps').read())"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAXIPM_EMULATE_GPU": "0"}
    loaded = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True).stdout
    assert loader.library_path().name in loaded and not re.search("libcuda|libnvrtc", loaded)
