"""Timing and reporting, shared by the benchmarks."""

import argparse
import concurrent.futures
import importlib.metadata
import importlib.util
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

Key = TypeVar("Key", bound=Hashable)
Timer = Callable[[], float]  # Does the work, and returns the seconds that one call took.

_RIGHT = 1e-3  # The largest error in x of a peer that counts as right.


class Unavailable(Exception):
    """A solver cannot take part, for the reason given."""


class Standing(NamedTuple):
    """Seconds for one problem and its gradient. The peer is the fastest that is right, or the fastest if none is."""

    ours: float
    peer: float

    @classmethod
    def of(cls, ours: str, seconds: Mapping[str, float], x_errors: Mapping[str, float]) -> "Standing":
        peers = [name for name in seconds if name != ours]
        right = [name for name in peers if x_errors[name] <= _RIGHT]
        return cls(seconds[ours], min(seconds[name] for name in right or peers))

    @property
    def ratio(self) -> float:
        return self.peer / self.ours


Panels = dict[str, dict[str, Standing]]  # By title, and then by batch.


def add_record_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--record", type=Path, metavar="JSON", help="add the results to a file, for the chart")


def record(path: Path | None, panels: Panels) -> Panels:
    """Add to the file, if there is one. Returns all that it then holds."""
    stored = json.loads(path.read_text()) if path is not None and path.exists() else {}
    earlier = {title: {name: Standing(*one) for name, one in found.items()} for title, found in stored.items()}
    panels = earlier | {title: found for title, found in panels.items() if found}
    if path is not None:
        path.write_text(json.dumps(panels))
    return panels


def require(*packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise Unavailable(f'{package} is not installed (pip install ".[benchmarks]")')


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short run that shows it works; not for quoting")
    return parser


def stopwatch(function: Callable[[], Any], at_least: float = 0.05) -> Timer:
    """Time `function`, averaging over as many calls as fill `at_least` seconds."""

    def timer() -> float:
        start, calls = time.perf_counter(), 0
        while True:
            jax.block_until_ready(function())
            calls += 1
            if (elapsed := time.perf_counter() - start) >= at_least:
                return elapsed / calls

    return timer


def best_times(timers: Mapping[Key, Timer], repeats: int) -> dict[Key, float]:
    """The best of `repeats` for each timer. They take turns, so that a busy spell on the machine slows all alike."""
    rounds = [{key: timer() for key, timer in timers.items()} for _ in range(repeats)]
    return {key: min(times[key] for times in rounds) for key in timers}


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` where nothing is compiled or allocated yet."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Both processes must fit on one GPU.
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def against(value: float, target: float, *, at_most: bool = False) -> str:
    met = value <= target if at_most else value >= target
    return f"{figure(value)} (target {target:g}{'' if met else ', missed'})"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def hardware() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{_processor()}, {cores} cores; JAX device: {jax.devices()[0].device_kind}"


def print_machine(*peers: str) -> None:
    installed = [name for name in ("jax", *peers) if importlib.util.find_spec(name)]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in installed)
    print(f"{hardware()}. Python {platform.python_version()}, {versions}.", flush=True)


def megabytes(field: str) -> float:
    """This process's memory: "VmRSS" now, or "VmHWM" at its peak. Without /proc, both are the peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith(field)) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
