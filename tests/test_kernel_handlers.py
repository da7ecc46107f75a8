"""The kernel's own guards, reached by calling its handler directly, and its builds for each instruction set."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm import _thresholds
from jaxipm._native import loader

pytestmark = pytest.mark.usefixtures("kernel")


def _solve_newton(n=2, batch=(3,), result_batch=None, pattern=(0,), slacks=0, cones=(), **replaced):
    """The Newton system of an unconstrained problem with Q = I, whose solution is its right side."""
    vector, empty, no_rows = np.ones((*batch, n)), np.zeros((*batch, 0)), np.zeros((*batch, 0, n))
    Q = replaced.pop("Q") if "Q" in replaced else np.broadcast_to(np.eye(n), (*batch, n, n))
    operands = dict(Q=Q, c=vector, A=no_rows, b=empty, G=no_rows, h=empty, penalty=empty)
    operands |= dict(x=vector, z=empty, s=empty, rhs_x=vector, rhs_y=empty, rhs_z=empty, rhs_s=empty) | replaced
    results = [jax.ShapeDtypeStruct((*(result_batch or batch), size), np.float64) for size in (n, 0, 0, 0)]
    call = jax.ffi.ffi_call("jaxipm_kkt", results)
    given = [operand for operand in operands.values() if operand is not None]
    flags = dict(lower=np.bool_(False), upper=np.bool_(False), floored=np.bool_(True), slacks=np.int64(slacks))
    flags |= dict(cones=np.array(cones, float), transposed=np.bool_(False))
    return np.asarray(call(*given, **flags, rounding=np.float64(0), pattern=np.array(pattern, np.int32))[0])


def test_right_shapes_are_solved():
    np.testing.assert_allclose(_solve_newton(), np.ones((3, 2)), rtol=1e-12)


@pytest.mark.parametrize(
    ("wrong", "name"),
    [
        (dict(Q=np.zeros((3, 1, 2))), "Q"),
        (dict(Q=np.zeros((3, 2, 2), np.int32)), "Q"),
        (dict(A=np.zeros((3, 1, 2))), "A"),
        (dict(h=np.zeros((3, 5))), "G"),
        (dict(c=np.zeros((2, 2))), "c"),
        (dict(c=np.zeros(2)), "c"),
        (dict(rhs_x=np.zeros((3, 1))), "the right side"),
        (dict(rhs_s=None), "the number of arrays"),
        (dict(result_batch=(1,)), "Q"),
        (dict(slacks=1, h=np.zeros((3, 2))), "the slacks"),
        (dict(slacks=-1, h=np.zeros((3, 2))), "the slacks"),
    ],
)
def test_a_wrong_shape_is_an_error(wrong, name):
    with pytest.raises(Exception, match=f"wrong shape or type for {name}"):
        _solve_newton(**wrong)


# The counts of Q, A and G, then Q's rows and columns, then the order.
IDENTITY = (2, 0, 0, 0, 1, 0, 1, 1, 0)
VALUES = dict(Q=np.ones((3, 2)), A=np.zeros((3, 0)), G=np.zeros((3, 0)))


def test_a_right_pattern_is_solved():
    np.testing.assert_allclose(_solve_newton(pattern=IDENTITY, **VALUES), np.ones((3, 2)), rtol=1e-12)


@pytest.mark.parametrize("value", [-(2**31), -1, 3, 2**31 - 1])
@pytest.mark.parametrize("place", range(len(IDENTITY)))
def test_a_number_out_of_range_anywhere_in_a_pattern_is_an_error(place, value):
    with pytest.raises(Exception, match="bad sparsity pattern"):
        _solve_newton(pattern=(*IDENTITY[:place], value, *IDENTITY[place + 1 :]), **VALUES)


@pytest.mark.parametrize("pattern", [IDENTITY[:2], IDENTITY[:-1], (*IDENTITY, 0), (*IDENTITY[:-1], 1)])
def test_a_pattern_of_the_wrong_length_or_order_is_an_error(pattern):
    with pytest.raises(Exception, match="bad sparsity pattern"):
        _solve_newton(pattern=pattern, **VALUES)


@pytest.mark.parametrize(
    "cones",
    [
        (2, 0, 3),
        (7, 0, 3, 0),
        (4, 0, 4, 0),
        (5, 0, 3, 0),
        (2, 2, 3, 0),
        (0, -1, 3, 0),
        (0, 0, 1, 0),
        (3, 0, 4, 0.5),
        (1, 0, 4, 0),
        (0, np.nan, 3, 0),
        (0, 0, 2, 0, 0, 1, 2, 0),
    ],
)
def test_a_bad_list_of_cones_is_an_error(cones):
    rows = dict.fromkeys(("h", "z", "s"), np.ones((3, 4)))
    with pytest.raises(Exception, match="bad list of cones"):
        _solve_newton(cones=cones, G=np.ones((3, 4, 2)), **rows)


@pytest.mark.parametrize(("rows", "columns"), [((0, 1, 1), (0, 1, 2)), ((0, 1, 2), (0, 1, 1))])
def test_a_matrix_variable_without_a_column_for_each_row_is_an_error(rows, columns):
    sides, values = dict.fromkeys(("h", "z", "s", "G"), np.ones((3, 3))), dict.fromkeys("QA", np.ones((3, 0)))
    with pytest.raises(Exception, match="bad sparsity pattern: a matrix variable"):
        _solve_newton(3, pattern=(0, 0, 3, *rows, *columns, *range(6)), cones=(5, 0, 3, 0), **sides, **values)


def test_values_that_do_not_fit_the_pattern_are_an_error():
    with pytest.raises(Exception, match="wrong shape or type for Q"):
        _solve_newton(pattern=IDENTITY, **VALUES | dict(Q=np.ones((3, 1))))


def test_a_failed_allocation_is_an_error():
    with pytest.raises(Exception, match="could not allocate"):
        _solve_newton(n=2**23, batch=(1,), Q=np.zeros((1, 0, 0)))  # Its factors would outgrow the address space.
    np.testing.assert_allclose(_solve_newton(), np.ones((3, 2)), rtol=1e-12)


def test_the_widest_instruction_set_is_chosen():
    info = Path("/proc/cpuinfo")
    if not info.exists() or "JAXIPM_SIMD_BITS" in os.environ:
        pytest.skip("It needs Linux's list of the processor's features, and no cap.")
    flags = set(info.read_text().split())
    widest = (
        512 if {"avx512f", "avx512dq", "avx512vl", "avx512bw"} <= flags else 256 if {"avx2", "fma"} <= flags else 128
    )
    assert loader.simd_bits() == widest


@pytest.mark.parametrize("bits", [128, 256])
def test_narrower_instruction_sets(bits):
    script = f"""
import numpy as np
from tests import conftest, generators, test_kernel
from jaxipm._native import loader

assert loader.simd_bits() <= {bits}
for count, n in ((19, 7), (3, 70)):
    for dtype in (np.float32, np.float64):
        test_kernel.check(generators.planted(0, count, n, n + 2, 3), dtype)
    test_kernel.test_interior_steps(n, n + 2, 3, True, np.float64)
for count in (11, 1):
    test_kernel.test_random_patterns(count, 37, 30, 9)
    for backend in ("native", "sparse"):
        test_kernel.test_cones(backend, count)
"""
    environment = os.environ | {"JAXIPM_SIMD_BITS": str(bits)}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[1], check=True)


@pytest.mark.parametrize("changed", ["_thresholds.py", "_native/src/solver/polish.h"])
def test_a_kernel_from_other_sources_is_refused(changed, tmp_path):
    package = shutil.copytree(Path(jaxipm.__file__).parent, tmp_path / "jaxipm")
    (package / changed).write_text((package / changed).read_text() + "\n")
    script = f"""
import sys
sys.meta_path = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
import jaxipm
from jaxipm import _thresholds
assert jaxipm.__file__.startswith({str(package)!r})
jaxipm.solve_qp([[1.0]], [1.0], backend="native")
"""
    environment = os.environ | {"JAXIPM_KERNEL": str(loader.library_path())}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert "built from other sources" in result.stderr


def test_both_solvers_use_every_threshold():
    package = Path(jaxipm.__file__).parent
    python, kernel = ("".join(path.read_text() for path in package.rglob(glob)) for glob in ("_*/*.py", "*.h"))
    names = {name for name in vars(_thresholds) if name.isupper() and not name.startswith("FLOAT")}
    assert len(names) > 60
    assert names - set(re.findall(r"\w+", python)) == set()
    assert {"k" + name.title().replace("_", "") for name in names} - set(re.findall(r"\w+", kernel)) == set()
