"""Sequential quadratic programming, with a line search on an exact penalty function.

Every row is elastic, so every QP is feasible. A hard row has a high price, which is raised if a solution still pays it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import once, repeat, select, vary
from .._native import kernel
from .._problem.program import Point, Scalar
from .._problem.solution import Status
from .._solver import pipeline
from .._solver.settings import Settings
from .._thresholds import precision_of
from .curvature import choose_curvature
from .optimality import Units, judge, units_of
from .program import Control, PerRow, PerState, Stages, Values
from .riccati import times
from .scaling import column_factors
from .subproblem import Active, Subproblem

_MAX_ITER = 200
_FIRST_PRICE, _PRICE_GROWTH, _RAISES = 1e3, 1e2, 2  # The first is in units of the whole horizon's work.
_NEAR = 1e-3  # From this error, the active set is taken to be the solution's.
_SUFFICIENT, _TRIALS = 1e-4, 12
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e8
_SHORT_STEP, _NUDGE = 0.1, 1e-2


class Iterate(NamedTuple):
    w: Stages
    y: PerState
    z: PerRow


class Memory(NamedTuple):
    """What a step leaves for the next."""

    weights: tuple[PerState, PerRow]  # Of the defects and the rows, in the merit.
    values: Values  # Where it began.
    damping: Scalar
    columns: Float[Array, "1 k"]  # The units of its QP.


class Run(NamedTuple):
    iterate: Iterate
    subproblem: Subproblem  # At the iterate, once the run has ended.
    cost: Scalar
    feasible: Bool[Array, ""]
    memory: Memory
    price: Float[Array, "1 rows"]
    raises: Int[Array, ""]
    scales: Float[Array, " 3"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    going: Bool[Array, ""]


def solve_control(control: Control, start: Iterate, status: Int[Array, ""], settings: Settings) -> Run:
    """A `status` other than `MAX_ITER` is a verdict already."""
    limit, dtype = _MAX_ITER if settings.max_iter is None else settings.max_iter, start.w.dtype
    examine = jax.jit(lambda run: _examine(control, run, limit, settings))  # So that it is traced once.

    def advance(run: Run) -> Run:
        run, units, is_saddle = examine(run)
        moved = once(
            run.going,
            lambda given: _step(control, *given, settings),
            (run, units, is_saddle),
            (run.iterate, run.memory),
            False,
        )
        iterate, memory = select(run.going, moved, (run.iterate, run.memory))
        return run._replace(iterate=iterate, memory=memory, iterations=run.iterations + run.going.astype(jnp.int32))

    zero, count, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    weights = jnp.zeros_like(start.y), jnp.zeros_like(start.z)
    memory = Memory(weights, Values(zero - jnp.inf, *weights), zero, jnp.ones_like(start.w[:1]))
    price, scales = jnp.zeros((1, control.sizes.rows), dtype), jnp.zeros(3, dtype)
    first = vary(Run(start, None, zero, no, memory, price, count, scales, status, count, ~no), control)  # pyright: ignore[reportArgumentType]
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(examine, first)[0].subproblem)
    return repeat(lambda run: run.going, advance, first._replace(subproblem=blank), limit + 1, False)


def _examine(control: Control, run: Run, limit: int, settings: Settings) -> tuple[Run, Units, Bool[Array, ""]]:
    """Judge the iterate, and set up its QP. Also return whether it is stationary but no minimum."""
    w, y, z = run.iterate
    local = control.expand(w, y, z)
    units = units_of(control, local, w, run.memory.columns)
    price = jnp.where(run.iterations == 0, _FIRST_PRICE * len(w) * units.work / units.rows, run.price)
    soft_penalty, quadratic = (jnp.broadcast_to(part, z.shape) for part in control.soft_penalties())
    columns = jnp.where(run.iterations == 0, units.variables, run.memory.columns)
    penalty = soft_penalty + control.hard[None] * price
    verdict = judge(control, local, run.iterate, penalty, run.scales, columns, settings)
    stationary, finite = (
        verdict.error <= settings.tol,
        jnp.isfinite(verdict.error + local.values.cost + local.values.rows.sum()),
    )

    pays = stationary & ~verdict.feasible
    # The active set of a solution, and so its derivative, is the one that was judged.
    price, z = jnp.where(pays, _PRICE_GROWTH * price, price), jnp.where(stationary, verdict.z, z)
    penalty = soft_penalty + control.hard[None] * price
    paid = z >= penalty * (1 - jnp.finfo(z.dtype).eps ** 0.5)
    active = Active(z, jnp.where(paid | ~control.binding, 0, penalty - z), verdict.bounds)
    damping = jnp.where(stationary, 0, run.memory.damping)
    near, wanted = verdict.error < max(_NEAR, settings.tol), finite & run.going
    found = choose_curvature(local, active, quadratic, units, damping, near, wanted, settings.rounding)

    stuck = ~found.convex.succeeded | (damping > _MOST_DAMPING) | (pays & (run.raises == _RAISES))
    status = jnp.where(stuck, Status.STALLED, Status.MAX_ITER)
    status = jnp.where(stationary & verdict.feasible & found.is_exact & ~stuck, Status.SOLVED, status)
    status = jnp.where(~finite & (run.iterations == 0), Status.INVALID_DATA, status)
    status = jnp.where(run.status == Status.MAX_ITER, status, run.status).astype(jnp.int32)
    subproblem = Subproblem(
        convex=found.convex,
        gradient=local.gradient,
        F=local.F,
        J=local.J,
        defects=local.values.defects,
        rows=local.values.rows,
        binding=control.binding,
        lower=control.lower - w,
        upper=control.upper - w,
        penalty=penalty,
        quadratic=quadratic,
        active=active,
        of_held=found.of_held,
        of_violated=found.of_violated,
        of_bounds=found.of_bounds,
        columns=column_factors(found.convex, w, units.variables),
    )
    run = run._replace(
        iterate=Iterate(w, y, z),
        subproblem=subproblem,
        cost=local.values.cost,
        feasible=verdict.feasible,
        price=price,
        raises=run.raises + pays.astype(jnp.int32),
        scales=verdict.scales,
        status=status,
        going=run.going & (status == Status.MAX_ITER) & (run.iterations < limit),
    )
    return run, units, stationary & verdict.feasible


def _step(
    control: Control, run: Run, units: Units, is_saddle: Bool[Array, ""], settings: Settings
) -> tuple[Iterate, Memory]:
    old, qp, sizes = run.iterate, run.subproblem, control.sizes
    problem = qp.problem(sizes, settings)
    # A member that has finished is refused at once, and a first step has no active set to start from.
    problem = dataclasses.replace(problem, c=jnp.where(run.going, problem.c, jnp.nan))
    warm = qp.point(sizes, jnp.where(jnp.any(old.y != 0), jnp.zeros_like(old.w), jnp.nan), old.y)
    inner = dataclasses.replace(settings, tol=precision_of(old.w.dtype).tol, max_iter=None, keeps_units=True)
    solver, factors = kernel if settings.on_kernel else pipeline, qp.units(sizes)
    outcome = solver.solve_problem(problem, None, jax.tree.map(jnp.divide, warm, factors), inner)
    point = jax.tree.map(jnp.multiply, outcome.point, factors)

    step, z = sizes.split(point.x)[0], _row_duals(qp, point, units)
    y, usable = qp.costates(step, point.y), outcome.status <= Status.STALLED
    w, length, weights = _search(control, run, Iterate(step, y, z), usable & run.going, settings)
    new = select(length > 0, Iterate(w, old.y + length * (y - old.y), z), old)

    # From a saddle point or a maximum, any step that is not symmetric leads down.
    irregular = np.random.default_rng(0).uniform(-1, 1, step.shape).astype(step.dtype)
    irregular[:, : sizes.states] = irregular[-1] = 0
    nudged = jnp.clip(old.w + _NUDGE * units.variables * irregular, control.lower, control.upper)
    damping = run.memory.damping
    eased = jnp.where(damping > _LEAST_DAMPING, damping / 10, 0)
    damping = jnp.where(length < _SHORT_STEP, jnp.maximum(10 * damping, _LEAST_DAMPING), damping)
    damping = jnp.where(length == 1, eased, damping)
    memory = Memory(weights, Values(run.cost, qp.defects, qp.rows), damping, qp.columns)
    return new._replace(w=jnp.where(is_saddle, nudged, new.w)), memory


def _row_duals(qp: Subproblem, point: Point, units: Units) -> PerRow:
    """If the polish failed, every dual and slack is positive, and the larger of each pair shows the active set."""
    z, s = (part[: qp.rows.size].reshape(qp.rows.shape) for part in (point.z, point.s))
    v, per_dual = point.x[len(point.x) - z.size :].reshape(z.shape), units.rows**2 / units.work
    z = jnp.where(v > per_dual * (qp.penalty - z), jnp.maximum(z, qp.penalty), z)
    return jnp.where(qp.binding & (per_dual * z > s), z, 0)


def _search(
    control: Control, run: Run, step: Iterate, usable: Bool[Array, ""], settings: Settings
) -> tuple[Stages, Scalar, tuple[PerState, PerRow]]:
    """Backtrack, with Powell's weights. The length is zero if no trial will do."""
    qp, old = run.subproblem, run.memory
    duals = jnp.abs(step.y), step.z
    of_defects, of_rows = (
        jnp.maximum(1.5 * dual, (dual + weight) / 2) for dual, weight in zip(duals, old.weights, strict=True)
    )
    of_rows = jnp.minimum(of_rows, qp.penalty)

    def merit(values: Values) -> Scalar:
        excess = jnp.maximum(values.rows, 0)
        charge = jnp.sum(excess * (of_rows + qp.quadratic / 2 * excess))
        return values.cost + charge + jnp.sum(of_defects * jnp.abs(values.defects))

    before = merit(Values(run.cost, qp.defects, qp.rows))
    linear = Values(run.cost + jnp.sum(qp.gradient * step.w), 0 * qp.defects, qp.rows + times(qp.J, step.w))
    fall = jnp.maximum(before - merit(linear), 0)
    w, eps = run.iterate.w, max(settings.rounding, jnp.finfo(step.w.dtype).eps)
    terms = (
        jnp.abs(run.cost) + jnp.sum(jnp.abs(qp.gradient * w)) + jnp.sum(of_defects * jnp.abs(w[:, : step.y.shape[1]]))
    )
    # A whole step need only beat the iterate before, since it may raise the merit although it converges (Maratos).
    relaxed = jnp.maximum(before, merit(old.values))

    def moved(length: Scalar) -> Stages:
        return jnp.clip(w + length * step.w, control.lower, control.upper)

    def shorten(state: tuple[Scalar, Bool[Array, ""]]) -> tuple[Scalar, Bool[Array, ""]]:
        length = state[0] / 2
        after = merit(control.evaluate(moved(length)))
        bar = jnp.where(length == 1, relaxed, before) - _SUFFICIENT * length * fall + 10 * eps * terms
        return length, ~(jnp.isfinite(after) & (after <= bar))

    length, refused = repeat(lambda state: state[1], shorten, (jnp.full_like(before, 2), usable), _TRIALS, False)
    length = jnp.where(usable & ~refused, length, 0)
    return moved(length), length, select(usable, (of_defects, of_rows), old.weights)
