"""Compile the GPU kernel for each benchmark shape, and report what it asks of a card. No GPU is needed.

`make launches` runs this in an environment of its own.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxipm
from benchmarks import measure, workloads
from benchmarks.contenders import with_gradient
from benchmarks.gpu_compiler import compile_and_count
from benchmarks.measure import against
from benchmarks.published import PUBLISHED
from benchmarks.workloads import SHAPES
from jaxipm._native.gpu import nvrtc, programs
from jaxipm._native.gpu.programs import Sizes

FILTERS = ("arm", "humanoid", "backup_arm")
MOST_LAUNCHES, MOST_SECONDS = 30, 10


def _solve(data: dict[str, Any], **options: Any) -> jax.Array:
    return (jaxipm.solve_elastic_qp if "penalty" in data else jaxipm.solve_qp)(**data, **options, backend="native").x


def lower(name: str, **options: Any) -> tuple[int, list[Sizes]]:
    """The launches of a solve with its gradient, and its two programs. Exits unless one CUDA graph can hold them."""
    data = workloads.batch(name, size=64) if name in SHAPES else PUBLISHED[name](np.random.default_rng(0), 64)
    data = {key: value.astype(np.float32) for key, value in data.items()}
    jax.clear_caches()
    with mock.patch.object(programs, "needs", wraps=programs.needs) as measured:
        program = compile_and_count(with_gradient(lambda data: _solve(data, **options)), data, data["c"])
    if program.loops or program.library_calls != 2:
        sys.exit(f"{name} has {len(program.loops)} loops and {program.library_calls} custom calls, not 0 and 2")
    return program.launches, sorted({call.args[0] for call in measured.call_args_list})


def describe(both: list[Sizes], architecture: int, check: bool) -> tuple[list[list[int]], float]:
    """Each one's registers, spilled and stack bytes, and kilobytes of shared memory; and the seconds they took."""
    logs, compile_image = {}, nvrtc.compile_image

    def recording(sizes: str, architecture: int) -> nvrtc.Compiled:
        logs[sizes] = (compiled := compile_image(sizes, architecture)).log
        return compiled

    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, JAXIPM_CACHE=folder):
        with mock.patch.object(nvrtc, "compile_image", recording):
            start = time.perf_counter()
            images = [programs.compile_beside_derivative(sizes, architecture) for sizes in both]
            seconds = time.perf_counter() - start
        if check:
            _check_cache(both[0].initialiser(), architecture, images[0])
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes cumulative stack"
    figures = [[sum(map(int, re.findall(text, logs[sizes.initialiser()]))) for text in patterns] for sizes in both]
    return [
        [*row, round(programs.needs(sizes).usual / 1024)] for row, sizes in zip(figures, both, strict=True)
    ], seconds


def _check_cache(sizes: str, architecture: int, image: bytes) -> None:
    """A file must be read if it is whole, and replaced if it is not."""
    with mock.patch.object(nvrtc, "compile_image", return_value=nvrtc.Compiled(b"new", "")):
        whole = nvrtc.cached_image(sizes, architecture)
        for path in nvrtc.cache_folder().iterdir():
            path.write_bytes(path.read_bytes()[:-1])
        if not image.startswith(b"\x7fELF") or (whole, nvrtc.cached_image(sizes, architecture)) != (image, b"new"):
            sys.exit("The cache of compiled programs is broken")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="take fewer shapes, for sm_80 too, and fail on a miss")
    check = parser.parse_args().check
    jax.config.update("jax_platforms", "cpu")
    measure.print_machine()

    cases: list[tuple[str, int, dict[str, Any]]] = [(name, 90, {}) for name in (*SHAPES, *FILTERS)]
    if check:
        cases = [("small", 90, {}), ("large", 80, {}), ("arm", 80, dict(grad_smoothing=1e-3))]
    rows, most = [], 0
    for name, architecture, options in cases:
        launches, both = lower(name, **options)
        figures, seconds = describe(both, architecture, check)
        cells = [f"{solve} / {derivative}" for solve, derivative in zip(*figures, strict=True)]
        cells += [against(launches, MOST_LAUNCHES, at_most=True), against(seconds, MOST_SECONDS, at_most=True)]
        rows.append([f"{name}, sm_{architecture}", *cells])
        most = max(most, launches if name in SHAPES else 0)
    header = ["", "registers", "spills, bytes", "stack, bytes", "shared memory wanted, KB", "launches", "compile, s"]
    measure.print_table("The solve / the derivative, on float32 data", header, rows)
    if check:
        sys.exit(f"A solve with its gradient takes {most} launches" if most > MOST_LAUNCHES else 0)


if __name__ == "__main__":
    main()
