"""One member of a batch of control problems: from its arguments to a start, and from its run to a `Plan`."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._api.member import Member
from .._arguments.inputs import Data
from .._arguments.shapes import check_size
from .._arguments.structure import is_large
from .._jax.control import select, vary
from .._native import kernel
from .._newton.derivative import NewtonSolvers, attach_derivative
from .._problem.program import Point, Problem, Scalar
from .._problem.smooth import Functions, held
from .._problem.solution import Status
from .._solver import derivative
from .._solver.settings import Settings
from .plan import Plan
from .program import Conditions, Control, Sizes, Stages, then_zero
from .sqp import Iterate, solve_control
from .subproblem import Subproblem

_DIVERGED = 1e3  # A rollout whose objective is this many times that of staying at x0.


class _Outcome(NamedTuple):
    iterate: Iterate
    subproblem: Subproblem
    cost: Scalar
    feasible: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


@final
class Planner(Member):
    """Its data are the arguments of `solve_mpc`, with an entry for every stage, and flattened."""

    stage: Functions
    terminal: Functions
    sizes: Sizes = eqx.field(static=True)

    @property
    def suits_kernel(self) -> bool:
        return True

    def choose_form(self, values: Data, sizes: Mapping[str, int], on_kernel: bool) -> tuple[Member, Data]:
        if not on_kernel:
            check_size(*self._dense_sizes())
        return self, values

    def needs_sparse_factors(self, values: Data, sizes: Mapping[str, int]) -> bool:
        return is_large(*self._dense_sizes())

    def solve(self, data: Data, settings: Settings) -> _Outcome:
        settings = _with_sparse_factors(settings)

        def solve(member: Planner, data: Data) -> _Outcome:
            control = member._control(data)
            run = solve_control(control, _start(control, data), _screen(control), settings)
            return _Outcome(run.iterate, run.subproblem, run.cost, run.feasible, run.status, run.iterations)

        return vary(settings.run(solve, self, data), data)

    def finish(self, data: Data, outcome: _Outcome, settings: Settings) -> Plan:
        settings, sizes, control = _with_sparse_factors(settings), self.sizes, self._control(data)
        (w, y, z), last, status = outcome.iterate, outcome.subproblem, outcome.status
        regular = (status <= Status.MAX_ITER) | ((status == Status.STALLED) & outcome.feasible & last.convex.succeeded)
        objective = outcome.cost + jax.lax.stop_gradient(control).charge(jnp.maximum(last.rows, 0))
        program = Conditions(control=control, last=last.problem(sizes, settings))  # pyright: ignore[reportCallIssue]
        solvers = NewtonSolvers(eqx.Partial(_solve_newton, sizes, settings, last))
        point, objective = attach_derivative(program, None, last.point(sizes, w, y), objective, regular, solvers)

        moving = sizes.split(point.x)[0]
        rows = held(control, ~regular).evaluate(held(moving, ~regular)).rows
        violation = jnp.max(jnp.where(rows < 0, 0, rows), initial=0)
        duals = jnp.zeros((len(z), 2 * sizes.states + sizes.constraints), z.dtype).at[:, sizes.kept_rows].set(z)
        states, inputs = moving[:, : sizes.states], moving[:-1, sizes.states :]
        objective = jnp.where(status == Status.PRIMAL_INFEASIBLE, jnp.inf, objective)
        objective = jnp.where(status == Status.INVALID_DATA, jnp.nan, objective)
        return Plan(states, inputs, objective, violation, status, outcome.iterations, y, duals)

    def _dense_sizes(self) -> tuple[int, int, int]:
        stages = self.sizes.horizon + 1
        return self.sizes.variables, stages * self.sizes.states, stages * self.sizes.rows

    def _control(self, data: Data) -> Control:
        sizes, dtype = self.sizes, data["x0"].dtype
        u_min, u_max, x_min, x_max = (data[k].reshape(sizes.horizon, -1) for k in ("u_min", "u_max", "x_min", "x_max"))
        limits = jnp.pad(jnp.concatenate([-x_min, x_max], axis=1), ((1, 0), (0, 0)), constant_values=jnp.inf)
        zeros = jnp.zeros((sizes.horizon + 1, sizes.constraints), dtype).at[-1].set(jnp.inf)

        def of_rows(prices: Float[Array, " states+constraints"]) -> Float[Array, " rows"]:
            return jnp.concatenate([prices[: sizes.states], prices])[sizes.kept_rows]

        return Control(
            stage=self.stage,
            terminal=self.terminal,
            x0=data["x0"],
            lower=jnp.pad(u_min, ((0, 1), (sizes.states, 0)), constant_values=-jnp.inf),
            upper=jnp.pad(u_max, ((0, 1), (sizes.states, 0)), constant_values=jnp.inf),
            sides=jnp.concatenate([limits, zeros], axis=1)[:, sizes.kept_rows],
            penalty=of_rows(data["linear_penalty"]),
            quadratic=of_rows(data["quadratic_penalty"]),
            sizes=sizes,
        )


def _with_sparse_factors(settings: Settings) -> Settings:
    """Only the CPU kernel has them."""
    place = "host" if settings.kernel == "gpu" else "cpu" if settings.kernel == "emulator" else settings.kernel
    return dataclasses.replace(settings, kernel=place)


def _solve_newton(
    sizes: Sizes, settings: Settings, last: Subproblem, problem: Problem, point: Point, rhs: Point
) -> Point:
    if settings.kernel is None:
        solver = functools.partial(derivative.solve_newton, settings, None)
    else:
        solver = functools.partial(kernel.solve_newton, settings.kernel)
    return last.solve_newton(sizes, solver, problem, point, rhs)


def _screen(control: Control) -> Int[Array, ""]:
    """The verdict that the limits and penalties give by themselves, or else `MAX_ITER`."""
    signs = (control.lower < jnp.inf, control.upper > -jnp.inf, control.penalty >= 0, control.quadratic >= 0)
    status = jnp.where(jnp.any(control.lower > control.upper), Status.PRIMAL_INFEASIBLE, Status.MAX_ITER)
    return jnp.where(jnp.stack([sign.all() for sign in signs]).all(), status, Status.INVALID_DATA).astype(jnp.int32)


def _start(control: Control, data: Data) -> Iterate:
    """The warm start if it is finite. Otherwise the states follow the guess, or if that diverges stay at x0."""
    sizes, stages = control.sizes, control.sizes.horizon + 1

    def with_inputs(states: Float[Array, "stages states"], inputs: Float[Array, " _"]) -> Stages:
        inputs = then_zero(jnp.nan_to_num(inputs, posinf=0, neginf=0).reshape(sizes.horizon, -1))
        w = jnp.concatenate([states.at[0].set(control.x0), inputs], axis=1)
        return jnp.where(w < control.lower, control.lower, jnp.where(w > control.upper, control.upper, w))

    def advance(x: Float[Array, " states"], stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return control.at_stage(jnp.concatenate([x, stage[0]]), stage[1])[1][: sizes.states], x

    def objective(w: Stages) -> Scalar:
        values = control.evaluate(w)
        return values.cost + control.charge(jnp.maximum(values.rows, 0)) + 0 * values.defects.sum()

    still = vary(with_inputs(jnp.broadcast_to(control.x0, (stages, sizes.states)), data["inputs"]), control)
    last, states = jax.lax.scan(advance, still[0, : sizes.states], (still[:-1, sizes.states :], control.times()))
    rolled = with_inputs(jnp.concatenate([states, last[None]]), data["inputs"])
    of_still, of_rolled = jax.vmap(objective)(jnp.stack([still, rolled]))
    w = jnp.where(jnp.isfinite(of_rolled) & ~(of_rolled - of_still > _DIVERGED * jnp.abs(of_still)), rolled, still)
    cold = Iterate(w, jnp.zeros_like(w[:, : sizes.states]), jnp.zeros_like(control.sides))
    if "warm_start.states" not in data:
        return cold
    given = {name: data[f"warm_start.{name}"] for name in ("states", "inputs", "_costates", "_duals")}
    states, y, z = (given[name].reshape(stages, -1) for name in ("states", "_costates", "_duals"))
    warm = Iterate(with_inputs(states, given["inputs"]), y, jnp.where(control.binding, z[:, sizes.kept_rows], 0))
    return select(jnp.isfinite(jnp.concatenate(list(given.values()))).all(), warm, cold)
