"""Time the shapes of published benchmarks, each beside the solver that was made for it, and then single problems."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

import jaxipm
from benchmarks import contenders, measure, published, reference, speed
from benchmarks.contenders import Contender
from benchmarks.measure import against, figure, stopwatch
from benchmarks.workloads import Data, is_batched, member

_CHECKED = 16  # Members whose errors are measured.
_DAQP_VARIABLES = 200
_MOST_UNCOMPILED = 5  # Times as long as under `jit`.


def _solve(data: dict[str, Any]) -> Float[Array, "*batch n"]:
    return (jaxipm.solve_elastic_qp if "penalty" in data else jaxipm.solve_qp)(**data).x


def ours(data: Data) -> Contender:
    """What the batch shares is closed over, as in a layer. The gradient is in the rest."""
    shared = {name: value for name, value in data.items() if not is_batched(name, value)}
    given = jax.device_put({name: value for name, value in data.items() if name not in shared})
    count, n = len(next(iter(given.values()))), data["c"].shape[-1]
    w = jax.device_put(np.random.default_rng(0).normal(size=(count, n)))
    return contenders.from_layer(lambda given: _solve(given | shared), given, w)


def _elastiqp(data: dict[str, Any]) -> Float[Array, " n"]:
    from elastiqp.jax import solve

    return solve(*(data[name] for name in ("Q", "c", "G", "h", "penalty"))).x


def elastiqp(data: Data) -> Contender:
    measure.require("elastiqp")
    axes = {name: 0 if is_batched(name, value) else None for name, value in data.items()}
    solve = functools.partial(jax.jit(jax.vmap(_elastiqp, (axes,))), jax.device_put(data))
    return Contender(np.asarray(solve()), stopwatch(solve))


def _in_turn(solve: Callable[[Any], Any], problems: list[Any]) -> Contender:
    return Contender(np.stack([solve(one) for one in problems]), stopwatch(lambda: len(list(map(solve, problems)))))


def _members(data: Data) -> list[Data]:
    count = max(len(value) for name, value in data.items() if is_batched(name, value))
    return [member(data, i) for i in range(count)]


def daqp(data: Data) -> Contender:
    """It is set up once, and each problem then changes only the vectors."""
    measure.require("daqp")
    from daqp import Model

    problems, model = [reference.daqp_arguments(one) for one in _members(data)], Model()
    model.setup(*problems[0])

    def solve(problem: tuple[Any, ...]) -> Float[np.ndarray, " n"]:
        model.update(f=problem[1], bupper=problem[3], blower=problem[4], sense=problem[5])
        return model.solve()[0].copy()

    return _in_turn(solve, problems)


def piqp(data: Data) -> Contender:
    """Its multistage solver, set up once."""
    measure.require("piqp")
    from piqp import KKTSolver, SparseSolver

    solver, first = SparseSolver(), member(data, 0)
    solver.settings.kkt_solver = KKTSolver.sparse_multistage
    matrices = dict(P=sp.csc_matrix(first["Q"]), A=sp.csc_matrix(first["A"]))
    solver.setup(**matrices, c=first["c"], b=first["b"], x_l=first["lb"], x_u=first["ub"])

    def solve(b: Float[np.ndarray, " p"]) -> Float[np.ndarray, " n"]:
        solver.update(b=b)
        solver.solve()
        return solver.result.x.copy()

    return _in_turn(solve, list(data["b"]))


class Shape(NamedTuple):
    make: Callable[..., Data]
    peer: Callable[[Data], Contender]
    target: float


SHAPES = {
    "arm": Shape(published.arm, elastiqp, 12),
    "humanoid": Shape(published.humanoid, elastiqp, 12),
    "backup_arm": Shape(published.backup_arm, elastiqp, 15),
    "dc3": Shape(published.dc3, daqp, 5),
    "dual_cone": Shape(published.dual_cone, daqp, 3),
    "stages": Shape(published.stages, piqp, 8),
    "wide_stages": Shape(functools.partial(published.stages, states=32, inputs=8), piqp, 3),
}


def _exact(problem: Data) -> Float[np.ndarray, " n"]:
    """By DAQP if it is small and hard, and otherwise by Clarabel at a tolerance of 1e-14."""
    import cvxpy as cp

    if "penalty" not in problem and len(problem["c"]) <= _DAQP_VARIABLES:
        return reference.solve(problem | {"c": problem["c"][None]}).x[0]

    x = cp.Variable(len(problem["c"]))
    cost, rows = cp.quad_form(x, sp.csc_array(problem["Q"]), assume_PSD=True) / 2 + problem["c"] @ x, []
    if "penalty" in problem:
        cost += problem["penalty"] @ cp.pos(problem["G"] @ x - problem["h"])
    elif "G" in problem:
        rows.append(problem["G"] @ x <= problem["h"])
    rows += [sp.csr_array(problem["A"]) @ x == problem["b"]] if "A" in problem else []
    for name, sign in (("lb", -1), ("ub", 1)):
        if (held := np.flatnonzero(np.isfinite(problem.get(name, ())))).size:
            rows.append(sign * x[held] <= sign * problem[name][held])
    cp.Problem(cp.Minimize(cost), rows).solve(solver="CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14)
    return np.asarray(x.value)


def race(name: str, quick: bool, repeats: int) -> list[str]:
    make, peer, target = SHAPES[name]
    data = make(np.random.default_rng(0), **{"batch": _CHECKED} if quick else {})
    entered = speed.enter({"jaxipm": lambda: ours(data), peer.__name__: lambda: peer(data)})
    times = {solver: result.microseconds for solver, result in speed.race(entered, None, repeats).items()}
    exact = np.stack([_exact(member(data, i)) for i in range(_CHECKED)])
    errors = {solver: f"{np.abs(one.x[:_CHECKED] - exact).max():.0e}" for solver, one in entered.items()}
    row = [name, *map(figure, times["jaxipm"].values()), errors["jaxipm"], peer.__name__]
    if peer.__name__ not in times:
        return [*row, "", "", ""]
    theirs = times[peer.__name__]["solve"]
    return [*row, figure(theirs), errors[peer.__name__], against(theirs / times["jaxipm"]["solve"], target)]


def race_single(joints: int, rows: int, repeats: int) -> list[str]:
    """Each call takes the next of 64 filters."""
    measure.require("elastiqp")
    problems = jax.device_put(_members(published.safety_filter(np.random.default_rng(0), 64, joints, rows, 4)))

    def each(solve: Callable[[Data], Array]) -> int:
        return len([solve(one).block_until_ready() for one in problems])

    runs = [functools.partial(each, solve) for solve in (jax.jit(_solve), jax.jit(_elastiqp), _solve)]
    timers = {index: stopwatch(run) for index, run in enumerate(runs) if run()}
    compiled, theirs, plain = (1e6 * value / len(problems) for value in measure.best_times(timers, repeats).values())
    ratios = against(theirs / compiled, 1), against(plain / compiled, _MOST_UNCOMPILED, at_most=True)
    return [f"{joints} variables, {rows} rows", figure(compiled), figure(theirs), ratios[0], figure(plain), ratios[1]]


def seconds_to_build(horizon: int) -> float:
    """To compile `Sparse.block` over stages that all differ."""

    def build(F: Float[Array, "horizon 8 8"], B: Float[Array, "horizon 8 4"]) -> jaxipm.Sparse:
        grid: list[list[Any]] = [[None] * 2 * horizon for _ in range(horizon)]
        for t, row in enumerate(grid):
            row[2 * t], row[2 * t + 1] = -B[t], np.eye(8)
            row[max(2 * t - 1, 0)] = -F[t] if t else row[0]
        return jaxipm.Sparse.block(grid)

    start = time.perf_counter()
    jax.jit(build).lower(np.zeros((horizon, 8, 8)), np.zeros((horizon, 8, 4))).compile()
    return time.perf_counter() - start


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--shapes", nargs="+", choices=[*SHAPES, "single"], default=[*SHAPES, "single"])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    repeats = 1 if options.quick else options.repeats

    jax.config.update("jax_enable_x64", True)
    measure.print_machine("elastiqp", "daqp", "piqp")
    print(f"The peers use one core. Errors are the worst of {_CHECKED} members, against DAQP or Clarabel.")
    if rows := [race(name, options.quick, repeats) for name in options.shapes if name in SHAPES]:
        header = ["", "solve", "with gradient", "error in x", "peer", "solve", "error in x", "times faster"]
        measure.print_table("Microseconds a problem", header, rows)
    if "single" in options.shapes:
        rows = [race_single(joints, count, repeats) for joints, count in ((2, 8), (3, 12), (7, 78))]
        header = ["", "under jit", "ElastiQP", "times faster", "without jit", "times as long"]
        measure.print_table("Microseconds for one soft filter", header, rows)
        print(f"\n`Sparse.block` over 100 stages compiles in {against(seconds_to_build(100), 1, at_most=True)} s.")


if __name__ == "__main__":
    main()
