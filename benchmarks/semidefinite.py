"""Time semidefinite CVXPY models: as layers beside cvxpylayers, and through `problem.solve` beside Clarabel."""

import argparse
import functools
import logging
import os
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks import measure
from benchmarks.cvxpy_models import Model
from benchmarks.measure import Standing, against, figure
from benchmarks.semidefinite_models import ellipsoid, graphical_lasso, named
from jaxipm.cvxpy import JAXIPM, CvxpyLayer

Batch = Float[np.ndarray, "batch k k"]
WithGradient = Callable[[Batch], tuple[Float[Array, "batch k k"], Float[Array, "batch k k"]]]  # The gradient, and x.

TARGETS = {"lyapunov": 40, "rotation": 15, "correlation_10": 10, "correlation_20": 5, "correlation_40": 2, "max_cut": 2}
FIRST_CALL_TARGET, GRADIENT_TARGET = 3, 1e-5
PEERS: dict[str, dict[str, Any]] = {
    "diffcp on SCS": {"solver": "DIFFCP", "solver_args": {"eps": 1e-9}},
    "diffcp on Clarabel": {"solver": "DIFFCP", "solver_args": {"solve_method": "Clarabel"}},
    "Moreau": {"solver": "MOREAU", "solver_args": {"solver": "ipm"}},
}
SINGLE = {"graphical_lasso": (graphical_lasso, 20, 3), "ellipsoid": (ellipsoid, 600, 10)}  # The full and quick sizes.

_QUICK = ["lyapunov_3", "correlation_4"]
_CHECKED = 4  # Members whose answers and gradients are checked.
_DIRECTIONS, _STEP = 4, 1e-5  # Of the finite differences.
_PEER_CALL, _PEER_TOTAL = 1.0, 3.0  # Seconds: what a peer's batch is cut down to, and when its repeats stop.
_LARGEST_FOR_IPM = 60  # Past this order, a peer that pays `k^6` a step would take most of the run.


class Entry(NamedTuple):
    timer: measure.Timer
    members: int
    seconds: float  # Of a call, so far.
    x_error: float
    gradient_error: float


class Result(NamedTuple):
    standing: Standing | None  # `None` if no peer is right.
    first_call: float
    gradient_error: float


def _model(name: str, options: argparse.Namespace) -> tuple[Model, Batch, Batch]:
    """The model, its parameter's values, and the weights of a loss."""
    family, rng = named(name), np.random.default_rng(options.seed)
    model = family.make(rng, _CHECKED if options.quick else family.count, family.order)
    (values,) = model.values.values()
    return model, values, rng.normal(size=values.shape)


def _with_gradient(key: str, model: Model, w: Batch) -> WithGradient:
    """It takes the first members of the batch, or all."""
    make = CvxpyLayer
    if key in PEERS:
        measure.require("cvxpylayers", "moreau" if key == "Moreau" else "diffcp")
        from cvxpylayers.jax import CvxpyLayer as Peer

        make = functools.partial(Peer, **PEERS[key])
    layer = make(model.problem, list(model.values), [model.output])

    def loss(values: Float[Array, "batch k k"]) -> tuple[Float[Array, ""], Float[Array, "batch k k"]]:
        (x,) = layer(values)
        return jnp.sum(w[: len(x)] * x), x

    gradient = jax.grad(loss, has_aux=True)
    call = gradient if key.startswith("diffcp") else jax.jit(gradient)  # diffcp cannot be compiled.
    return lambda values: jax.block_until_ready(call(jnp.asarray(values)))


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), call()
    return time.perf_counter() - start, result


def _first_call(name: str, options: argparse.Namespace) -> float:
    """Seconds to build the layer and to call it, less those of a later call, in a process that has started JAX."""
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(0.0)
    model, values, w = _model(name, options)
    building, call = _timed(lambda: _with_gradient("jaxipm", model, w))
    first, later = (_timed(lambda: call(values))[0] for _ in range(2))
    return building + first - later


def _judge(name: str, ours: WithGradient, values: Batch, w: Batch) -> Callable[[Any, Any], tuple[float, float]]:
    """A function that gives the worst member's error in x, and the worst relative error in a gradient."""
    exact = np.stack([named(name).exact(value) for value in values[:_CHECKED]])
    directions = np.random.default_rng(1).normal(size=(_DIRECTIONS, *values.shape)) / values.shape[-1]
    changes = np.stack([ours(values + _STEP * d)[1] - ours(values - _STEP * d)[1] for d in directions])
    differences = np.sum(w * changes, axis=(2, 3)) / (2 * _STEP)

    def errors(gradient: Float[Array, "some k k"], x: Float[Array, "some k k"]) -> tuple[float, float]:
        some = slice(min(len(x), _CHECKED))
        slopes = np.sum(np.asarray(gradient)[some] * directions[:, some], axis=(2, 3))
        relative = np.linalg.norm(slopes - differences[:, some], axis=0) / np.linalg.norm(differences[:, some], axis=0)
        return np.abs(np.asarray(x)[some] - exact[some]).max(), relative.max()

    return errors


def _enter_peer(call: WithGradient, values: Batch, errors: Callable[[Any, Any], tuple[float, float]]) -> Entry:
    """On as many members as it has time for, and at least one for each of its threads."""
    members = min(len(values), os.cpu_count() or 1, _CHECKED)
    while True:
        given = functools.partial(call, values[:members])
        seconds, result = _timed(given)
        if seconds < 2 * _PEER_TOTAL:  # Or else little of that was compiling.
            seconds, result = _timed(given)
        more = min(len(values), int(members * _PEER_CALL / seconds))
        if more == members or more < min(2 * members, len(values)):
            return Entry(measure.stopwatch(given), members, seconds, *errors(*result))
        members = more


def race(name: str, options: argparse.Namespace) -> Result:
    model, values, w = _model(name, options)
    ours = _with_gradient("jaxipm", model, w)
    errors, on_device = _judge(name, ours, values, w), jax.device_put(values)
    entries = {"jaxipm": Entry(measure.stopwatch(lambda: ours(on_device)), len(values), np.inf, *errors(*ours(values)))}
    absent = {}
    for key in PEERS:
        if "SCS" not in key and named(name).order > _LARGEST_FOR_IPM and not options.every_peer:
            absent[key] = "not run: see --every-peer"
            continue
        try:
            entries[key] = _enter_peer(_with_gradient(key, model, w), values, errors)
        except measure.Unavailable as error:
            absent[key] = str(error)
        except Exception as error:  # A peer may raise anything.
            absent[key] = f"raises {type(error).__name__}"

    right = [key for key in entries if key in PEERS and entries[key].x_error <= measure._RIGHT]
    seconds = {key: entry.seconds for key, entry in entries.items()}
    for done in range(options.repeats):  # They take turns, as in `best_times`, but a slow peer drops out.
        for key in ["jaxipm", *(key for key in right if (done + 1) * seconds[key] < _PEER_TOTAL)]:
            seconds[key] = min(seconds[key], entries[key].timer())
    each = {key: seconds[key] / entry.members for key, entry in entries.items()}

    rows = [
        [key, entry.members, figure(1e3 * each[key]), f"{entry.x_error:.0e}", f"{entry.gradient_error:.0e}"]
        + ["wrong: not counted" if key in PEERS and key not in right else ""]
        for key, entry in entries.items()
    ] + [[key, "", "", "", "", reason] for key, reason in absent.items()]
    measure.print_table(name, ["layer", "members", "with gradient, ms", "error in x", "in gradient", "note"], rows)
    standing = Standing(each["jaxipm"], min(each[key] for key in right)) if right else None
    return Result(standing, measure.in_fresh_process(_first_call, name, options), entries["jaxipm"].gradient_error)


def _summary(name: str, result: Result) -> list[str]:
    if result.standing is None:
        ratio = "no peer is right"
    else:
        ratio = against(result.standing.ratio, TARGETS[name]) if name in TARGETS else figure(result.standing.ratio)
    first_call = against(result.first_call, FIRST_CALL_TARGET, at_most=True)
    return [name, ratio, first_call, against(result.gradient_error, GRADIENT_TARGET, at_most=True)]


def race_single(name: str, options: argparse.Namespace) -> list[list[str]]:
    """Each solver is timed from CVXPY's standard form to its answer, with no warm start, and as a whole call too."""
    make, full, quick = SINGLE[name]

    def fresh() -> Model:  # A problem keeps the standard form of only one solver.
        return make(np.random.default_rng(options.seed), quick if options.quick else full)

    reference, timers, errors = fresh(), {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It stops short of these tolerances, and says so.
        reference.problem.solve("CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14, max_step_fraction=0.9)
    for key, solver in {"jaxipm": JAXIPM(), "Clarabel": "CLARABEL"}.items():
        problem, _, output = fresh()
        whole = functools.partial(problem.solve, solver=solver, warm_start=False)
        whole()
        errors[key] = np.abs(output.value - reference.output.value).max()
        data, chain, _ = problem.get_problem_data(solver, solver_opts={})
        timers[key, "solver"] = measure.stopwatch(functools.partial(chain.solve_via_data, problem, data))
        timers[key, "whole"] = measure.stopwatch(whole)
    seconds = measure.best_times(timers, options.repeats)
    ratio = against(seconds["Clarabel", "solver"] / seconds["jaxipm", "solver"], 1)
    return [
        [name, key, *(figure(1e3 * seconds[key, part]) for part in ("solver", "whole")), f"{error:.0e}"]
        + [ratio if key == "jaxipm" else ""]
        for key, error in errors.items()
    ]


def _known(name: str) -> str:
    try:
        if name not in SINGLE:
            named(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{error} Single solves are {' and '.join(SINGLE)}.") from None
    return name


def main() -> None:
    parser = measure.parser(__doc__)
    choices = f"any of {', '.join([*TARGETS, *SINGLE])}, or another order, as in lyapunov_10 or max_cut_30"
    parser.add_argument("--models", nargs="+", type=_known, help=choices)
    parser.add_argument("--every-peer", action="store_true", help=f"past order {_LARGEST_FOR_IPM} too; it is slow")
    parser.add_argument("--seed", type=int, default=0)
    measure.add_record_option(parser)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    names = options.models or [*(_QUICK if options.quick else TARGETS), *SINGLE]

    jax.config.update("jax_enable_x64", True)
    logging.getLogger("jax._src.callback").disabled = True  # It prints the traceback of a peer that raises.
    measure.print_machine("cvxpylayers", "diffcp", "scs", "clarabel", "moreau")
    print(f"Times are for one problem. Errors are the worst of a layer's first {_CHECKED} members: in x against exact")
    print("answers, and in the gradient relative to central differences of jaxipm's x.")
    if results := {name: race(name, options) for name in names if name not in SINGLE}:
        header = ["model", "times faster", "first call less a later one, s", "error in gradient"]
        measure.print_table("Against the fastest right peer", header, [_summary(*pair) for pair in results.items()])
        standings = {name: result.standing for name, result in results.items() if result.standing}
        measure.record(options.record, {"SDPs, against the fastest right cvxpylayers": standings})
    if rows := [row for name in names if name in SINGLE for row in race_single(name, options)]:
        header = ["model", "solver", "solver, ms", "problem.solve, ms", "error in x", "times faster"]
        measure.print_table("Repeated solves. Errors are against Clarabel at a tolerance of 1e-14", header, rows)


if __name__ == "__main__":
    main()
