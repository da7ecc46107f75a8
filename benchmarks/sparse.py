"""Time to solve and to differentiate sparse batches, beside Moreau; and how control grows with its horizon."""

import argparse
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxipm
from benchmarks import contenders, measure, speed
from benchmarks.applications import SPARSE, Arguments, mpc_long
from benchmarks.contenders import Contender, Weights
from benchmarks.measure import Standing, against, figure
from benchmarks.moreau_contender import moreau

TARGETS = dict(top_k=20, matching=20, shortest_path=20, sudoku=10, mpc_long=10)
_CHECKED = 8  # Members whose answers are compared with the dense path's.


def _layer(data: dict[str, Any]) -> jax.Array:
    return jaxipm.solve_qp(**{"Q": None} | data, backend="native").x


def _batch(data: Arguments) -> int:
    return max(len(data[name]) for name in "cb" if data[name].ndim > 1)


def ours(data: Arguments, w: Weights) -> Contender:
    given = {name: jaxipm.Sparse.from_matrix(value) if sp.issparse(value) else value for name, value in data.items()}
    return contenders.from_layer(_layer, *contenders.place((given, w), "native"))


def _errors(found: Contender, exact: Contender, varying: str) -> tuple[float, float]:
    assert found.gradient is not None and exact.gradient is not None
    return np.abs(found.x[:_CHECKED] - exact.x).max(), np.abs(
        found.gradient[varying][:_CHECKED] - exact.gradient[varying]
    ).max()


def race(name: str, options: argparse.Namespace) -> Standing:
    rng = np.random.default_rng(options.seed)
    data = SPARSE[name](rng, **{"count": 16} if options.quick else {})
    w, varying = rng.normal(size=(_batch(data), data["c"].shape[-1])), "c" if data["c"].ndim > 1 else "b"
    dense = {key: value.toarray() if sp.issparse(value) else value for key, value in data.items()}
    exact = contenders.from_layer(_layer, dense | {varying: data[varying][:_CHECKED]}, w[:_CHECKED])
    for_moreau = {"Q": np.zeros((w.shape[1],) * 2)} | dense | {"c": np.broadcast_to(data["c"], w.shape).copy()}
    peers = {f"moreau-{how}": lambda how=how: moreau(how, for_moreau, w) for how in ("active_set", "ipm")}
    entered = speed.enter({"jaxipm": lambda: ours(data, w)} | peers)
    seconds = measure.best_times({key: one.solve_and_gradient for key, one in entered.items()}, options.repeats)
    errors = {key: _errors(one, exact, varying) for key, one in entered.items()}
    rows = [[key, figure(1e6 * seconds[key] / len(w)), *(f"{e:.0e}" for e in errors[key])] for key in entered]
    measure.print_table(name, ["solver", "with gradient, µs", "error in x", f"in the gradient in {varying}"], rows)
    each = {key: time / len(w) for key, time in seconds.items()}
    return Standing.of("jaxipm", each, {key: error[0] for key, error in errors.items()})


def _at_horizon(horizon: int) -> Contender:
    return ours(mpc_long(np.random.default_rng(0), 16, horizon), np.ones((16, 15 * horizon)))


def _memory(horizon: int) -> float:
    """The megabytes by which solving a batch raises a new process's peak."""
    jax.config.update("jax_enable_x64", True)
    _at_horizon(2)
    before = measure.megabytes("VmRSS")
    _at_horizon(horizon)
    return measure.megabytes("VmHWM") - before


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--applications", nargs="*", choices=SPARSE, default=list(SPARSE))
    parser.add_argument("--horizons", nargs="*", type=int, default=[50, 500, 5000])
    parser.add_argument("--seed", type=int, default=0)
    measure.add_record_option(parser)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.require("moreau")
    measure.print_machine("moreau")
    print(f"The gradient is in all data. Errors are against the dense path, on the first {_CHECKED} members.")
    standings = {name: race(name, options) for name in options.applications}
    ratios = [against(one.ratio, TARGETS[name]) for name, one in standings.items()]
    measure.print_table("Times faster than Moreau's faster method that is right", standings, [ratios])
    measure.record(options.record, {"Sparse applications, against Moreau": standings})
    timers = {horizon: _at_horizon(horizon).solve_and_gradient for horizon in options.horizons}
    seconds = measure.best_times(timers, options.repeats)
    rows = [[key, figure(1e3 * seconds[key]), figure(measure.in_fresh_process(_memory, key))] for key in timers]
    measure.print_table("16 control problems, with gradient", ["horizon", "milliseconds", "megabytes"], rows)


if __name__ == "__main__":
    main()
