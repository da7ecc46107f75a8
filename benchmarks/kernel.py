"""Where the time goes: precision, pivots, cores, latency, compilation and share of peak."""

import argparse
import functools
import os
import time

import jax
import numpy as np

import jaxipm
from benchmarks import contenders, measure, workloads
from benchmarks.measure import Unavailable, against, figure, stopwatch
from benchmarks.workloads import SHAPES, Data


def _batch(shape: str, options: argparse.Namespace) -> tuple[Data, contenders.Weights]:
    data = workloads.batch(shape, size=SHAPES[shape].size // (8 if options.quick else 1))
    return data, workloads.cotangent(data)


def precision(options: argparse.Namespace) -> None:
    rows = []
    for shape in options.shapes:
        entered = {dtype: contenders.ours("native", *_batch(shape, options), dtype) for dtype in ("float64", "float32")}
        timers = {(dtype, task): getattr(one, task) for dtype, one in entered.items() for task in _TASKS}
        seconds = measure.best_times(timers, options.repeats)
        rows.append([shape, *(figure(seconds["float64", task] / seconds["float32", task]) for task in _TASKS)])
    measure.print_table(
        "The kernel on float32 data: times faster than on float64", ["", "solve", "with gradient"], rows
    )


def _with_singular_Q(data: Data) -> Data:
    """The same problems, with a last variable that has no curvature, and that an equality holds at zero."""
    count, n = data["c"].shape
    given = {"A": np.zeros((count, 0, n)), "b": np.zeros((count, 0))} | data
    wider = {name: np.pad(given[name], ((0, 0), (0, int(name != "G")), (0, 1))) for name in "QAG"}
    wider["A"][:, -1, -1] = 1
    return given | wider | {name: np.pad(given[name], ((0, 0), (0, 1))) for name in "cb"}


def pivots(options: argparse.Namespace) -> None:
    """The pivots need a definite Q, so one more variable makes the kernel take interior steps."""
    rows = []
    for shape in options.shapes:
        data = _batch(shape, options)[0]
        forms = {"pivots": data, "steps": _with_singular_Q(data)}
        entered = {name: contenders.ours("native", one, workloads.cotangent(one)) for name, one in forms.items()}
        seconds = measure.best_times({name: one.solve_and_gradient for name, one in entered.items()}, options.repeats)
        each = [figure(1e6 * seconds[name] / len(data["c"])) for name in forms]
        rows.append([shape, *each, figure(seconds["steps"] / seconds["pivots"])])
    measure.print_table("The kernel with gradient, µs a problem", ["", "by pivots", "by interior steps", "ratio"], rows)


def _seconds_on(cores: list[int], options: argparse.Namespace) -> dict[tuple[str, str], float]:
    os.sched_setaffinity(0, cores)  # Before JAX starts its threads, which inherit it.
    jax.config.update("jax_enable_x64", True)
    entered = {shape: contenders.ours("native", *_batch(shape, options)) for shape in options.shapes}
    timers = {(shape, task): getattr(one, task) for shape, one in entered.items() for task in _TASKS}
    return measure.best_times(timers, options.repeats)


def cores(options: argparse.Namespace) -> None:
    contenders.device_for("native")
    available = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_setaffinity") else []
    if len(available) < 2:
        raise Unavailable("it needs two cores and a system that can pin a process to them")
    counts = (1, 2) if options.quick else (1, 2, 1, 2)
    runs = [measure.in_fresh_process(_seconds_on, available[:count], options) for count in counts]
    ratio = {key: min(run[key] for run in runs[0::2]) / min(run[key] for run in runs[1::2]) for key in runs[0]}
    rows = [[shape, *(against(ratio[shape, task], 1.7) for task in _TASKS)] for shape in options.shapes]
    measure.print_table("The kernel on two cores: times faster than on one", ["", "solve", "with gradient"], rows)


def latency(options: argparse.Namespace) -> None:
    problem = contenders.place(workloads.member(workloads.batch("small", size=1), 0), "native")
    solve = jax.jit(contenders.jaxipm_layer("native"))
    solve(problem)
    seconds = measure.best_times({"": stopwatch(lambda: solve(problem))}, options.repeats)[""]
    measure.print_table("One small QP under jit", ["µs"], [[against(1e6 * seconds, 100, at_most=True)]])


def _first_call_seconds(backend: str, shape: str, options: argparse.Namespace) -> float:
    jax.config.update("jax_enable_x64", True)
    arguments = _batch(shape, options)
    device = jax.devices("cpu" if backend == "native" else None)[0]
    arguments = jax.block_until_ready(jax.device_put(arguments, device))
    start = time.perf_counter()
    contenders.with_gradient(contenders.jaxipm_layer(backend)).lower(*arguments).compile()
    return time.perf_counter() - start


def compilation(options: argparse.Namespace) -> None:
    rows = []
    for backend, shown in (("native", functools.partial(against, target=1, at_most=True)), ("xla", figure)):
        try:
            contenders.device_for(backend)
        except Unavailable as reason:
            print(f"Skipping {backend}: {reason}")
            continue
        times = (measure.in_fresh_process(_first_call_seconds, backend, shape, options) for shape in options.shapes)
        rows.append([backend, *map(shown, times)])
    measure.print_table(
        "Seconds to trace and compile solve plus gradient, in a new process", ["", *options.shapes], rows
    )


def _peak_flops(options: argparse.Namespace) -> float:
    """The CPU's rate on a large float64 matrix product, by the faster of NumPy and XLA."""
    n = 1024 if options.quick else 2048
    matrix = np.random.default_rng(0).normal(size=(n, n))
    on_cpu, square = jax.device_put(matrix, jax.devices("cpu")[0]), jax.jit(lambda a: a @ a)
    square(on_cpu)
    timers = {"numpy": stopwatch(lambda: matrix @ matrix), "xla": stopwatch(lambda: square(on_cpu))}
    return 2 * n**3 / min(measure.best_times(timers, options.repeats).values())


def useful_flops(shape: str, iterations: float) -> float:
    """About the arithmetic that one problem needs: a start, the pivots that `iterations` stands for, and a polish."""
    _, n, m, p = SHAPES[shape]
    pivots = p + (iterations - 1) * max(1, n // 4)
    factorisation = n**2 * (m + p) + n**3 / 3
    solve_or_residual = 2 * n**2 + 4 * n * (m + p)
    return 2 * n**3 / 3 + pivots * 2 * n * (4 * n + m) + factorisation + 4 * solve_or_residual


def peak(options: argparse.Namespace) -> None:
    contenders.device_for("native")
    peak_rate, rows = _peak_flops(options), []
    solve = jax.jit(lambda data: jaxipm.solve_qp(**data, backend="native"))
    for shape in options.shapes:
        data = contenders.place(_batch(shape, options)[0], "native")
        iterations = np.asarray(solve(data).iterations)
        seconds = measure.best_times({"": stopwatch(lambda data=data: solve(data))}, options.repeats)[""]
        flops = useful_flops(shape, iterations.mean())
        rate = flops * iterations.size / seconds
        rows.append([shape, figure(iterations.mean()), figure(flops), figure(rate / 1e9), f"{rate / peak_rate:.0%}"])
    header = ["", "mean iterations", "useful flops for one QP", "GFLOP/s", "share of peak"]
    measure.print_table(
        f"The kernel's solve against a measured peak of {figure(peak_rate / 1e9)} GFLOP/s", header, rows
    )


_TASKS = ("solve", "solve_and_gradient")
_PARTS = {part.__name__: part for part in (precision, pivots, cores, latency, compilation, peak)}


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--shapes", nargs="+", choices=SHAPES)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    options.shapes = options.shapes or (["small"] if options.quick else list(SHAPES))

    jax.config.update("jax_enable_x64", True)
    measure.print_machine()
    for name in options.parts:
        try:
            _PARTS[name](options)
        except Unavailable as reason:
            print(f"\nSkipping {name}: {reason}")


if __name__ == "__main__":
    main()
