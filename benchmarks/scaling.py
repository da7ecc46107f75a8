"""How time and memory grow with the batch, with the number of calls, and over a million QPs taken in chunks."""

import argparse
import time
from collections import Counter

import jax
import numpy as np

import jaxipm
from benchmarks import contenders, measure, workloads
from benchmarks.measure import Unavailable, against, figure

CHUNK = 10_000


def _cost(backend: str, size: int, repeats: int) -> tuple[float, float, float]:
    """Seconds for solve plus gradient, the megabytes of XLA's buffers for it, and the process's peak megabytes."""
    jax.config.update("jax_enable_x64", True)
    data = workloads.batch("small", size=size)
    arguments = contenders.place((data, workloads.cotangent(data)), backend)
    del data
    compiled = contenders.with_gradient(contenders.jaxipm_layer(backend)).lower(*arguments).compile()
    use = compiled.memory_analysis()
    seconds = measure.best_times({"": measure.stopwatch(lambda: compiled(*arguments))}, repeats)[""]
    buffers = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    return seconds, buffers / 2**20, measure.megabytes("VmHWM")


def batch_size(backends: list[str], options: argparse.Namespace) -> None:
    sizes, rows = (200, 2_000) if options.quick else (1_000, 10_000, 100_000), []
    for backend in backends:
        costs = [measure.in_fresh_process(_cost, backend, size, 1 if options.quick else 3) for size in sizes]
        for size, (seconds, buffers, peak), before in zip(sizes, costs, [None, *costs], strict=False):
            growth = [f" (×{seconds / before[0]:.1f})", f" (×{buffers / before[1]:.1f})"] if before else ["", ""]
            rows.append([backend, size, figure(1e3 * seconds) + growth[0], figure(buffers) + growth[1], figure(peak)])
    header = ["", "batch", "ms", "arrays, MB", "whole process at its peak, MB"]
    measure.print_table("Ten times the batch: solve plus gradient of small QPs", header, rows)


def _many_calls(backend: str, calls: int) -> tuple[float, float, int, int]:
    """Megabytes after a warm-up and after `calls` more calls, and the compilations during each."""
    jax.config.update("jax_enable_x64", True)
    events: Counter[str] = Counter()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.update([event]))
    batches = [workloads.batch("small", seed, size=8) for seed in range(10)]
    batches = contenders.place([(data, workloads.cotangent(data)) for data in batches], backend)
    layer = contenders.jaxipm_layer(backend)
    with_gradient = contenders.with_gradient(layer)

    def run(count: int) -> tuple[float, int]:
        events.clear()
        for call in range(count):
            data, w = batches[call % len(batches)]
            jax.block_until_ready((layer(data), with_gradient(data, w)))
        return measure.megabytes("VmRSS"), events["/jax/core/compile/backend_compile_duration"]

    (before, first_compilations), (after, later_compilations) = run(100), run(calls)
    return before, after, first_compilations, later_compilations


def many_calls(backends: list[str], options: argparse.Namespace) -> None:
    calls, rows = 300 if options.quick else 10_000, []
    for backend in backends:
        before, after, *compilations = measure.in_fresh_process(_many_calls, backend, calls)
        rows.append([backend, f"{before:.1f}", f"{after:.1f}", *compilations])
    header = ["", "MB after warm-up", "MB at the end", "compilations in warm-up", "compilations after"]
    measure.print_table(f"{calls:,} calls each of a plain solve and a jitted gradient, on changing data", header, rows)


def _in_chunks(backend: str, total: int) -> tuple[int, float, float]:
    """The number solved, the seconds spent solving, and the peak megabytes. Only x is kept from each chunk."""
    jax.config.update("jax_enable_x64", True)
    x, solved, seconds = np.empty((total, workloads.SHAPES["small"].n)), 0, 0.0
    for start in range(0, total, CHUNK):
        data = contenders.place(workloads.batch("small", seed=start, size=CHUNK), backend)
        clock = time.perf_counter()
        solution = jaxipm.solve_qp(**data, backend=backend)
        x[start : start + CHUNK] = solution.x
        seconds += time.perf_counter() - clock
        solved += int(solution.solved.sum())
    return solved, seconds, measure.megabytes("VmHWM")


def chunks(backends: list[str], options: argparse.Namespace) -> None:
    total, rows = 2 * CHUNK if options.quick else 1_000_000, []
    for backend in backends:
        solved, seconds, peak = measure.in_fresh_process(_in_chunks, backend, total)
        rows.append([backend, f"{solved:,}", figure(seconds), against(peak, 2000, at_most=True)])
    header = ["", "solved", "seconds, with compilation", "whole process at its peak, MB"]
    measure.print_table(f"{total:,} small QPs in chunks of {CHUNK:,}", header, rows)


_PARTS = {part.__name__: part for part in (batch_size, many_calls, chunks)}


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--backends", nargs="+", choices=("native", "xla"), default=["native", "xla"])
    options = parser.parse_args()

    measure.print_machine()
    backends = []
    for backend in options.backends:
        try:
            contenders.device_for(backend)
            backends.append(backend)
        except Unavailable as reason:
            print(f"Skipping {backend}: {reason}")
    for name in options.parts:
        _PARTS[name](backends, options)


if __name__ == "__main__":
    main()
