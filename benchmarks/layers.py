"""Time to solve and to differentiate CVXPY models as layers, beside cvxpylayers on Moreau."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from benchmarks import measure
from benchmarks.cvxpy_models import MODELS, Model
from benchmarks.measure import against, figure
from jaxipm.cvxpy import CvxpyLayer

TARGET = 5
_CHECKED = 8  # Members whose answers are compared with Clarabel's.
_RIGHT = 1e-3  # A method whose x is further off than this is compared with only if the other's is too.


class Entrant(NamedTuple):
    first_call: float  # Seconds to build the layer and to call it once, with the gradient.
    x: Float[np.ndarray, "batch ..."]
    timer: measure.Timer


def _peer(method: str, *arguments: Any) -> Any:
    measure.require("cvxpylayers", "moreau")
    from cvxpylayers.jax import CvxpyLayer

    return CvxpyLayer(*arguments, solver="MOREAU", solver_args={"solver": method})


def enter(build: Callable[..., Any], model: Model, w: Float[np.ndarray, "batch ..."]) -> Entrant:
    values, start = jax.device_put(list(model.values.values())), time.perf_counter()
    layer = build(model.problem, list(model.values), [model.output])

    def loss(values: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (x,) = layer(*values)
        return jnp.sum(w * x), x

    both = jax.jit(jax.grad(loss, has_aux=True))
    _, x = jax.device_get(both(values))
    return Entrant(time.perf_counter() - start, x, measure.stopwatch(lambda: both(values)))


def _reference(model: Model, index: int) -> Float[np.ndarray, "..."]:
    for parameter, values in model.values.items():
        parameter.value = values[index]
    model.problem.solve(solver="CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14, max_step_fraction=0.9)
    return model.output.value


def race(name: str, options: argparse.Namespace) -> str:
    rng = np.random.default_rng(options.seed)
    model = MODELS[name](rng, **{"count": _CHECKED} if options.quick else {})
    w = rng.normal(size=(len(next(iter(model.values.values()))), *model.output.shape))
    entered = {
        "jaxipm": enter(CvxpyLayer, model, w),
    }
    for method in ("ipm", "active_set") if model.problem.is_qp() else ("ipm",):
        entered[f"cvxpylayers, {method}"] = enter(functools.partial(_peer, method), model, w)
    seconds = measure.best_times({key: one.timer for key, one in entered.items()}, options.repeats)
    exact = np.stack([_reference(model, index) for index in range(_CHECKED)])
    errors = {key: np.abs(one.x[:_CHECKED] - exact).max() for key, one in entered.items()}
    rows = [[k, figure(1e6 * seconds[k] / len(w)), f"{errors[k]:.0e}", figure(entered[k].first_call)] for k in entered]
    measure.print_table(name, ["layer", "with gradient, µs", "error in x", "first call, s"], rows)
    ours = seconds.pop("jaxipm")
    right = [seconds[key] for key in seconds if errors[key] <= _RIGHT]
    return against(min(right or seconds.values()) / ours, TARGET)


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.print_machine("cvxpylayers", "moreau")
    print(f"Errors are against Clarabel at a tolerance of 1e-14, on the first {_CHECKED} members.")
    measure.print_table("Times faster", options.models, [[race(name, options) for name in options.models]])


if __name__ == "__main__":
    main()
