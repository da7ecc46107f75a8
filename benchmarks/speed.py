"""Time to solve and to differentiate batches of QPs, beside qpax, Moreau and DAQP, with each one's error."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from benchmarks import contenders, measure, reference, workloads
from benchmarks.applications import DENSE
from benchmarks.contenders import Contender, Weights
from benchmarks.measure import Standing, Unavailable, figure
from benchmarks.moreau_contender import moreau
from benchmarks.workloads import SHAPES, TRAINING, Data

SOLVERS: dict[str, Callable[[Data, Weights, str], Contender]] = {
    "jaxipm-native": lambda data, w, dtype: contenders.ours("native", data, w, dtype),
    "jaxipm-xla": lambda data, w, dtype: contenders.ours("xla", data, w, dtype),
    "qpax": contenders.qpax,
    "moreau-active-set": lambda data, w, _: moreau("active_set", data, w),
    "moreau-ipm": lambda data, w, _: moreau("ipm", data, w),
    "daqp": lambda data, w, _: contenders.daqp(data),
}
GRADIENT_TOLERANCE = {"float64": 1e-6, "float32": 1e-2}
BATCHES = [*SHAPES, *DENSE, *TRAINING]
LEVEL = dict.fromkeys(BATCHES, 1)
TENFOLD = LEVEL | dict.fromkeys([*SHAPES, *DENSE], 10) | dict(large=8)
TARGETS = [  # Our solver, the peer, what is timed, and how many times faster ours should be.
    ("jaxipm-native", "moreau-active-set", "solve_and_gradient", TENFOLD),
    ("jaxipm-native", "moreau-ipm", "solve_and_gradient", TENFOLD),
    ("jaxipm-native", "daqp", "solve", LEVEL),
    ("jaxipm-xla", "qpax", "solve_and_gradient", LEVEL),
]
PANELS = [  # Of the chart: the title, the batches, our solver, and how the peers' names begin.
    ("Dense QPs and applications, against Moreau", [*SHAPES, *DENSE], "jaxipm-native", "moreau"),
    ("With no kernel, against Moreau", SHAPES, "jaxipm-xla", "moreau"),
    ("With no kernel, against qpax", SHAPES, "jaxipm-xla", "qpax"),
]


class Result(NamedTuple):
    microseconds: dict[str, float]  # For one problem: "solve", and "solve_and_gradient" if the solver has it.
    x_error: float | None
    gradient_errors: Float[np.ndarray, " members"] | None
    compile_seconds: float | None


def enter(builders: dict[str, Callable[[], Contender]]) -> dict[str, Contender]:
    """Run each solver once, leaving out those that are unavailable."""
    entered = {}
    for name, build in builders.items():
        try:
            entered[name] = build()
        except Unavailable as reason:
            print(f"Skipping {name}: {reason}")
    return entered


def race(
    entered: dict[str, Contender], exact: tuple[Float[np.ndarray, "batch n"], Data] | None, repeats: int
) -> dict[str, Result]:
    """Time the contenders, and compare them with the exact x and gradient on the members that have a solution."""
    tasks = ("solve", "solve_and_gradient")
    timers = {(name, task): getattr(one, task) for name, one in entered.items() for task in tasks if getattr(one, task)}
    seconds, results = measure.best_times(timers, repeats), {}
    for name, one in entered.items():
        microseconds = {task: 1e6 * seconds[name, task] / len(one.x) for task in tasks if (name, task) in seconds}
        x_error = gradient_errors = None
        if exact is not None:
            feasible = np.isfinite(exact[0]).all(axis=1)
            x_error = np.abs(one.x - exact[0])[feasible].max()
            if one.gradient is not None:
                gradient_errors = reference.gradient_errors(one.gradient, exact[1])[feasible]
        results[name] = Result(microseconds, x_error, gradient_errors, one.compile_seconds)
    return results


def print_results(title: str, results: dict[str, Result], tolerance: float) -> None:
    def row(name: str, result: Result) -> list[str]:
        both, errors = result.microseconds.get("solve_and_gradient"), result.gradient_errors
        return [
            name,
            figure(result.microseconds["solve"]),
            "" if both is None else figure(both),
            "" if result.x_error is None else f"{result.x_error:.0e}",
            "" if errors is None else f"{np.mean(errors <= tolerance):.2%}",
            "" if errors is None else f"{np.median(errors):.0e}",
            "" if result.compile_seconds is None else figure(result.compile_seconds),
        ]

    header = ["solver", "solve, µs", "with gradient, µs", "largest error in x", f"gradients within {tolerance:.0e}"]
    header += ["median gradient error", "compile, s"]
    measure.print_table(title, header, (row(name, result) for name, result in results.items()))


def print_ratios(results: dict[str, dict[str, Result]]) -> None:
    rows = []
    for ours, peer, task, targets in TARGETS:
        cells = [
            measure.against(found[peer].microseconds[task] / found[ours].microseconds[task], targets[shape])
            if ours in found and peer in found
            else ""
            for shape, found in results.items()
        ]
        if any(cells):
            rows.append([f"{ours} against {peer}, {task.replace('_', ' ')}", *cells])
    if rows:
        measure.print_table("Times faster", ["", *results], rows)


def standing(results: dict[str, Result], ours: str, peer: str) -> Standing | None:
    """Against the solvers whose names begin with `peer`, if any took part."""
    raced = {name: one for name, one in results.items() if name == ours or name.startswith(peer)}
    if ours not in raced or len(raced) < 2 or raced[ours].x_error is None:
        return None
    seconds = {name: 1e-6 * one.microseconds["solve_and_gradient"] for name, one in raced.items()}
    return Standing.of(ours, seconds, {name: one.x_error for name, one in raced.items()})


def _exact(data: Data, w: Weights) -> tuple[Float[np.ndarray, "batch n"], Data] | None:
    try:
        measure.require("daqp")
    except Unavailable as reason:
        print(f"Errors are left out: {reason}")
        return None
    exact = reference.solve(data)
    return exact.x, reference.gradient(data, exact, w)


def _batch(shape: str, options: argparse.Namespace) -> Data:
    if shape in DENSE:
        return DENSE[shape](np.random.default_rng(options.seed), **{"count": 32} if options.quick else {})
    base = options.training_base if shape in TRAINING else shape
    size = SHAPES[base].size // (16 if options.quick else 1)
    if shape in TRAINING:
        return workloads.training_batch(shape, base, options.seed, size)
    return workloads.batch(shape, options.seed, size)


def run(shape: str, options: argparse.Namespace) -> dict[str, Result]:
    data = _batch(shape, options)
    solvers = [name for name in options.solvers if shape in SHAPES or name.startswith(("jaxipm-native", "moreau"))]
    w = workloads.cotangent(data, options.seed)
    entered = enter({name: lambda name=name: SOLVERS[name](data, w, options.dtype) for name in solvers})
    results = race(entered, _exact(data, w), 1 if options.quick else options.repeats)
    sizes = ", ".join(
        f"{name} {'×'.join(map(str, data[name].shape))}" for name in ("c", "A", "G", "lb") if name in data
    )
    print_results(f"{shape} ({sizes}), {options.dtype}", results, GRADIENT_TOLERANCE[options.dtype])
    return results


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--shapes", nargs="+", choices=BATCHES, default=BATCHES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--training-base", choices=SHAPES, default="small", help=f"the size of {', '.join(TRAINING)}")
    parser.add_argument("--dtype", choices=GRADIENT_TOLERANCE, default="float64", help="for jaxipm and qpax")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--chart", type=Path, metavar="PNG", help="save a chart of these results and any recorded")
    measure.add_record_option(parser)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.print_machine("qpax", "moreau", "daqp")
    print("Times are for one problem. The gradient is in all data. DAQP uses one core and its own timer.")
    print("jaxipm-native, Moreau and DAQP run on the CPU; Moreau and DAQP always work in float64.")
    print("qpax differentiates a smoothed problem by design, so its gradients differ from the exact ones.")
    results = {shape: run(shape, options) for shape in options.shapes}
    print_ratios(results)
    panels = {
        title: {shape: one for shape in shapes if (one := standing(results.get(shape, {}), ours, peer))}
        for title, shapes, ours, peer in PANELS
    }
    panels = measure.record(options.record, panels)
    if options.chart and panels:
        from benchmarks import chart

        dense_first = dict(sorted(panels.items(), key=lambda panel: panel[0] != PANELS[0][0]))
        chart.save(options.chart, dense_first, f"{options.dtype}; {measure.hardware()}")


if __name__ == "__main__":
    main()
