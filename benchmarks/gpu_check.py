"""Check every back end against the CPU kernel on a GPU, and then time each beside qpax.

`make gpu-check` runs this. It needs no network, and exits with 1 unless every comparison ran and agreed.
"""

import argparse
import functools
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax

from benchmarks import gpu_agreement, gpu_times, measure
from benchmarks.gpu_agreement import TOLERANCE, Disagreement
from benchmarks.gpu_cases import BACKENDS, CASES
from benchmarks.gpu_times import SHAPES, SOLVERS, TARGET_BATCH, Cell, Timing
from jaxipm._native import loader

SKIPPED = "skipped"
BATCHES = (TARGET_BATCH, 32, 65_536, 512)  # The most important first.


class Comparison(NamedTuple):
    case: str
    dtype: str
    backend: str


class Check:
    """The work, and its results so far. Each starts as "skipped", so they can be printed at any moment."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.start = options, time.monotonic()
        # An odd size leaves part of the last block of threads, and of the last vector, with no problem.
        self.cases = {name: make(7 if options.rehearse else 67) for name, make in CASES.items()}
        comparisons = [
            Comparison(name, dtype, backend)
            for index, (name, case) in enumerate(self.cases.items())
            for turn, dtype in enumerate(TOLERANCE)
            for backend in case.backends
            if not options.rehearse or (turn == index % 2 and (backend != "xla" or index == 0))
        ]
        solvers = [solver for solver in SOLVERS if solver != "xla" or not options.rehearse]
        cells = [Cell(batch, shape, one) for batch in options.batches for shape in options.shapes for one in solvers]
        self.errors: dict[Comparison, float | str] = dict.fromkeys(comparisons, SKIPPED)
        self.times: dict[Cell, Timing | str] = dict.fromkeys(cells, SKIPPED)
        self.faults: list[str] = []
        self.pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 1 if options.rehearse else 16))

    def elapsed(self) -> float:
        return time.monotonic() - self.start

    def attempt(self, task: Comparison | Cell, work: Callable[[], Any]) -> Any:
        """The result of `work`, or what a table should say in its place."""
        try:
            return work()
        except measure.Unavailable as reason:
            outcome, detail = "unavailable", str(reason)
        except Disagreement as difference:
            outcome, detail = "WRONG", str(difference)
        except Exception as error:
            full = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
            full |= "out of memory" in str(error).lower().replace("_", " ")
            outcome, detail = ("out of memory", "") if full else ("FAILED", traceback.format_exc(-3))
        # A peer's trouble is not ours, but a rehearsal is there to run every line.
        excused = isinstance(task, Cell) and (outcome == "out of memory" or task.solver == "qpax")
        if self.options.rehearse or not excused:
            self.faults.append(f"{_name(task)}: {(detail or outcome).splitlines()[-1]}")
        self.log(task, f"{outcome} {detail}")
        return outcome

    def log(self, task: Comparison | Cell, message: str) -> None:
        """Results appear as they come, since a fault on the card can end the process."""
        sys.stderr.write(f"[{self.elapsed():3.0f} s] {_name(task)}: {message}\n")

    def compare(self) -> None:
        def one(task: Comparison, reference: Future) -> None:
            arguments = self.cases[task.case], task.dtype, task.backend
            self.errors[task] = self.attempt(task, lambda: gpu_agreement.compare(*arguments, reference.result()))

        pairs = dict.fromkeys(task[:2] for task in self.errors)
        known = {pair: self.pool.submit(gpu_agreement.reference, self.cases[pair[0]], pair[1]) for pair in pairs}
        tasks = sorted(self.errors, key=lambda task: task.backend != "xla")  # The slowest to compile start first.
        wait([self.pool.submit(one, task, known[task[:2]]) for task in tasks])

    def race(self) -> None:
        size, dtype = 4 if self.options.rehearse else 512, self.options.dtype
        samples = {shape: self.pool.submit(gpu_times.sample, shape, size, dtype) for shape in self.options.shapes}

        def prepare(cell: Cell) -> Any:
            return gpu_times.prepare(cell, samples[cell.shape].result())

        def run(cell: Cell, program: Future) -> Timing:
            timing = gpu_times.run(cell, samples[cell.shape].result(), program.result())
            self.log(cell, f"{measure.figure(1e3 * timing.seconds)} ms")
            return timing

        for batch in self.options.batches:
            cells = sorted((cell for cell in self.times if cell.batch == batch), key=lambda cell: cell.solver != "xla")
            programs = {cell: self.pool.submit(prepare, cell) for cell in cells}
            wait(programs.values())  # Compiling would disturb the times: it holds the GIL, and tunes on the card.
            for cell in sorted(cells, key=self.forecast):
                self.times[cell] = self.attempt(cell, functools.partial(run, cell, programs[cell]))

    def forecast(self, cell: Cell) -> float:
        """Cheap cells go first, so that the deadline costs the fewest."""
        earlier = self.times.get(cell._replace(batch=self.options.batches[0]))
        return earlier.seconds if isinstance(earlier, Timing) else float("inf")

    def work(self) -> None:
        try:
            self.compare()
            self.print_errors()
            self.race()
        except Exception as error:
            traceback.print_exc()
            self.faults.append(f"The check itself failed: {error!r}")

    def print_errors(self) -> None:
        rows: dict[tuple[str, str], dict[str, str]] = {}
        for task, error in self.errors.items():
            rows.setdefault(task[:2], {})[task.backend] = error if isinstance(error, str) else f"{error:.0e}"
        lines = ([*pair, *(found.get(backend, "") for backend in BACKENDS)] for pair, found in rows.items())
        title = "The largest relative difference from the CPU kernel, in values and gradients"
        measure.print_table(title, ["", "data", *(f'`"{backend}"`' for backend in BACKENDS)], lines)

    def report(self) -> bool:
        """Print the times and the verdict, and return whether the check passed."""
        faults = list(self.faults)
        if unchecked := sum(error == SKIPPED for error in self.errors.values()):
            self.print_errors()
            faults.append(f"{unchecked} comparisons did not end before the deadline.")
        if self.options.rehearse and SKIPPED in self.times.values():
            faults.append("The rehearsal did not end before the deadline.")
        card = "a CPU, in rehearsal; not for quoting" if self.options.rehearse else jax.devices()[0].device_kind
        title = f"Milliseconds to solve a batch of {self.options.dtype} data, with the gradient, on {card}"
        gpu_times.print_times(title, dict(self.times))
        verdict = "FAILED" if faults else f"Passed: {len(self.errors)} comparisons agree"
        print(f"\n{verdict}, after {self.elapsed():.0f} s.", *faults, sep="\n", flush=True)
        return not faults


def _name(task: Comparison | Cell) -> str:
    return ", ".join(map(str, task))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="a short run on the CPU, with the GPU emulated")
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, help="to time")
    parser.add_argument("--batches", nargs="+", type=int, help="to time, the most important first")
    parser.add_argument("--dtype", choices=TOLERANCE, default="float32", help="of the timed data")
    parser.add_argument("--deadline", type=float, default=540, help="seconds, after which the rest is skipped")
    options = parser.parse_args()
    options.shapes = options.shapes or (["tiny", "arm"] if options.rehearse else SHAPES)
    options.batches = options.batches or ([6] if options.rehearse else BATCHES)

    if options.rehearse:
        os.environ["JAXIPM_EMULATE_GPU"] = "1"
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_disable_most_optimizations", True)
    elif jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU. Install its CUDA plugin, or pass --rehearse to emulate one on the CPU.")
    if reason := loader.unavailable():
        sys.exit(f"There is no CPU kernel to compare with: {reason} With no network, see `make gpu-wheels`.")
    measure.print_machine("qpax")

    check = Check(options)
    worker = threading.Thread(target=check.work, daemon=True)
    worker.start()
    worker.join(options.deadline - check.elapsed())
    status = 0 if check.report() else 1
    if worker.is_alive():  # Nothing can interrupt a compiler or a kernel, and a normal exit would wait for them.
        os._exit(status)
    sys.exit(status)


if __name__ == "__main__":
    main()
