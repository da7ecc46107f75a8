"""Time to solve and to differentiate CVXPY models as layers, beside cvxpylayers on Moreau."""

import argparse
import functools
import importlib
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from benchmarks import measure
from benchmarks.cvxpy_models import MODELS, Model
from benchmarks.measure import Standing, against, figure
from jaxipm.cvxpy import CvxpyLayer

TARGET = 5
_CHECKED = 8  # Members whose answers are compared with Clarabel's.


def _peer(method: str, *arguments: Any) -> Any:
    measure.require("cvxpylayers", "moreau")
    from cvxpylayers.jax import CvxpyLayer

    return CvxpyLayer(*arguments, solver="MOREAU", solver_args={"solver": method})


LAYERS = {"jaxipm": CvxpyLayer} | {
    f"cvxpylayers, {how}": functools.partial(_peer, how) for how in ("ipm", "active_set")
}


def _model(name: str, options: argparse.Namespace) -> tuple[Model, Float[np.ndarray, "batch ..."]]:
    rng = np.random.default_rng(options.seed)
    model = MODELS[name](rng, **{"count": _CHECKED} if options.quick else {})
    return model, rng.normal(size=(len(next(iter(model.values.values()))), *model.output.shape))


def _with_gradient(key: str, model: Model, w: Float[np.ndarray, "batch ..."]) -> Callable[[], tuple[Any, jax.Array]]:
    values = jax.device_put(list(model.values.values()))
    layer = LAYERS[key](model.problem, list(model.values), [model.output])

    def loss(values: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (x,) = layer(*values)
        return jnp.sum(w * x), x

    return functools.partial(jax.jit(jax.grad(loss, has_aux=True)), values)


def _first_call(key: str, name: str, options: argparse.Namespace) -> float:
    """Seconds to build the layer and to call it once, in a process that has imported both libraries and started JAX."""
    jax.config.update("jax_enable_x64", True)
    for module in ("cvxpylayers.jax", "moreau"):
        importlib.import_module(module)
    jax.jit(jnp.sin)(0.0)
    given, start = _model(name, options), time.perf_counter()
    jax.block_until_ready(_with_gradient(key, *given)())
    return time.perf_counter() - start


def _reference(model: Model, index: int) -> Float[np.ndarray, "..."]:
    for parameter, values in model.values.items():
        parameter.value = values[index]
    model.problem.solve(solver="CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14, max_step_fraction=0.9)
    return model.output.value


def race(name: str, options: argparse.Namespace) -> Standing:
    model, w = _model(name, options)
    calls = {key: _with_gradient(key, model, w) for key in LAYERS if "active_set" not in key or model.problem.is_qp()}
    exact = np.stack([_reference(model, index) for index in range(_CHECKED)])
    errors = {key: np.abs(call()[1][:_CHECKED] - exact).max() for key, call in calls.items()}
    seconds = measure.best_times({key: measure.stopwatch(call) for key, call in calls.items()}, options.repeats)
    starts = {key: functools.partial(measure.in_fresh_process, _first_call, key, name, options) for key in calls}
    first = measure.best_times(starts, 1 if options.quick else 3)
    rows = [[key, figure(1e6 * seconds[key] / len(w)), f"{errors[key]:.0e}", figure(first[key])] for key in calls]
    measure.print_table(name, ["layer", "with gradient, µs", "error in x", "first call, s"], rows)
    return Standing.of("jaxipm", {key: time / len(w) for key, time in seconds.items()}, errors)


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    measure.add_record_option(parser)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.print_machine("cvxpylayers", "moreau")
    print(f"Errors are against Clarabel at a tolerance of 1e-14, on the first {_CHECKED} members.")
    standings = {name: race(name, options) for name in options.models}
    measure.print_table("Times faster", standings, [[against(one.ratio, TARGET) for one in standings.values()]])
    measure.record(options.record, {"CVXPY models, against cvxpylayers on Moreau": standings})


if __name__ == "__main__":
    main()
