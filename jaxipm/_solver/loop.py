"""The one loop that drives every method: it judges each iterate, keeps the best, and decides when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax.control import once, repeat, select, vary
from .._jax.linalg import inner, largest
from .._methods.base import State
from .._problem.assessment import Assessment, Judge, assess
from .._problem.certificates import farkas_margin
from .._problem.componentwise import ComponentwiseErrors, componentwise_errors
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import rank_tolerance
from .._problem.scaling import Scaled
from .._problem.solution import History, Status
from .._thresholds import LAST_PATIENCE, PATIENCE, ROUNDED_MARGIN, SHORT_STEP, precision_of
from .settings import Settings


class Run(NamedTuple):
    state: State
    assessment: Assessment  # Of `state`.
    best: Point
    best_error: Scalar
    status: Int[Array, ""]  # `MAX_ITER` until something else ends the run.
    iterations: Int[Array, ""]
    idle: Int[Array, ""]
    history: History | None


Enough = Callable[[Point], Bool[Array, ""]]


def iterate(
    scaled: Scaled,
    state: State,
    status: Int[Array, ""],
    settings: Settings,
    judge: Judge = assess,
    enough: Enough | None = None,
) -> Run:
    """Step from `state` until there is a verdict, or a point that is `enough`, which counts as solved.

    A `status` other than `MAX_ITER` is a verdict already.
    """
    return advance(scaled, begin(scaled, state, status, settings, judge, enough), settings.tol, settings, judge, enough)


def begin(
    scaled: Scaled,
    state: State,
    status: Int[Array, ""],
    settings: Settings,
    judge: Judge = assess,
    enough: Enough | None = None,
) -> Run:
    first, zero = judge(scaled, state.point), jnp.int32(0)
    history = None
    if settings.history:
        limit = settings.iteration_limit(scaled.program)
        row = _record(scaled, state, first, jnp.zeros_like(first.error))
        history = jax.tree.map(lambda row: jnp.broadcast_to(row, (limit, *row.shape)), row)
    status = jnp.where(
        status == Status.MAX_ITER, _verdict(state, first, first.error, jnp.array(False), settings.tol, enough), status
    )
    best = select(jnp.isfinite(first.error), state.point, jax.tree.map(jnp.zeros_like, state.point))
    return vary(Run(state, first, best, first.error, status, zero, zero, history), scaled)


def advance(
    scaled: Scaled,
    run: Run,
    goal: Scalar | float,
    settings: Settings,
    judge: Judge = assess,
    enough: Enough | None = None,
    closely: Bool[Array, ""] | None = None,
) -> Run:
    """Go on with a run, where an error of `goal` counts as solved. With `closely` that error is componentwise too."""
    limit, tol = settings.iteration_limit(scaled.program), settings.tol

    def unfinished(run: Run) -> Bool[Array, ""]:
        return (run.status == Status.MAX_ITER) & (run.iterations < limit)

    def step(run: Run) -> Run:
        """A finished run keeps its state, and so its assessment and its best point."""
        moving = jax.lax.optimization_barrier(unfinished(run))  # Or else the compiler copies the counts to repeat it.
        state, length = settings.method.step(scaled, run.state, run.assessment, settings.fixed_iter)
        state = select(moving, state, run.state)
        assessment = judge(scaled, state.point)
        # On the way to a certificate the error grows, so a lack of progress counts only once the gap has closed.
        error, closed, stuck = assessment.error, assessment.complementarity < tol, jnp.array(False)
        if closely is not None:
            zero, judged = jnp.zeros_like(error), (state.point, assessment.residual)
            own = once(
                moving & closely,
                lambda pair: componentwise_errors(scaled, *pair),
                judged,
                ComponentwiseErrors(zero, zero),
                settings.on_accelerator,
            )
            error = jnp.where(closely, own.rank(error, tol), error)
            closed &= (own.complementarity <= goal) | (2 * assessment.figures.gap > run.assessment.figures.gap)
            stuck = is_rounded_conflict(scaled, state.point, assessment)
        # Without the barrier, XLA copies the iterate at each step on a GPU.
        improved = jax.lax.optimization_barrier(moving & (error < run.best_error))
        if not isinstance(scaled.program, Problem):  # A curved function's relative error can stand still far away.
            closed &= assessment.error < settings.tol**0.5
        closed &= jnp.logical_not(state.has_moved_on(run.state.point))
        wasted = ~(length > SHORT_STEP) | (~improved & closed)
        idle = jnp.where(moving, jnp.where(wasted, run.idle + 1, 0), run.idle)
        history = run.history
        if history is not None:
            row, index = _record(scaled, state, assessment, length), jnp.where(moving, run.iterations, limit)
            history = jax.tree.map(lambda rows, row: rows.at[index].set(row, mode="drop"), history, row)
        best = select(improved, (state.point, error), (run.best, run.best_error))
        stuck |= idle >= (PATIENCE if closely is None else jnp.where(best[1] <= tol, LAST_PATIENCE, PATIENCE))
        status = jnp.where(moving, _verdict(state, assessment, error, stuck, goal, enough), run.status)
        return Run(state, assessment, *best, status, run.iterations + moving.astype(jnp.int32), idle, history)

    run = repeat(unfinished, step, run, limit, settings.fixed_iter, guard=False, stride=settings.stride(scaled.program))
    return run if run.history is None else run._replace(history=_repeat_last(run.history, run.iterations))


def is_rounded_conflict(scaled: Scaled, point: Point, assessment: Assessment) -> Bool[Array, ""]:
    """Whether the duals are huge, and all that they prove is within the rounding of the data, which is not forgiven."""
    problem = scaled.program
    if not isinstance(problem, Problem) or problem.forgiveness is None:
        return jnp.array(False)
    z = jnp.where(problem.rows.present, point.z, 0)
    terms = inner(jnp.abs(problem.b), jnp.abs(point.y)) + inner(jnp.abs(problem.h), jnp.abs(z))
    left = jnp.maximum(largest(assessment.residual.x), 1)  # Huge duals must cancel in `A'y + G'z` to this.
    huge = rank_tolerance(problem) * largest(point.y, problem.rows.split(z)[0]) > left
    within = jnp.abs(farkas_margin(problem, point)) < ROUNDED_MARGIN * problem.rounding * terms
    return huge & within & (problem.forgiveness.equalities == 0)


def _record(scaled: Scaled, state: State, assessment: Assessment, length: Scalar) -> History:
    point, figures = scaled.scaling.unscale(state.point), assessment.figures
    return History(
        point.x, point.y, point.z, point.s, figures.gap, figures.primal_residual, figures.dual_residual, length
    )


def _verdict(
    state: State,
    assessment: Assessment,
    error: Scalar,
    stuck: Bool[Array, ""],
    goal: Scalar | float,
    enough: Enough | None,
) -> Int[Array, ""]:
    status = jnp.where(stuck | jnp.isinf(assessment.error), Status.STALLED, Status.MAX_ITER)
    status = jnp.where(
        assessment.ray_error <= precision_of(assessment.error.dtype).certificate, Status.DUAL_INFEASIBLE, status
    )
    status = jnp.where(assessment.proves_infeasible, Status.PRIMAL_INFEASIBLE, status)
    solved = error <= goal if enough is None else (error <= goal) | enough(state.point)
    return jnp.where(solved, Status.SOLVED, status).astype(jnp.int32)


def _repeat_last(history: History, iterations: Int[Array, ""]) -> History:
    index = jnp.clip(jnp.arange(len(history.step)), 0, jnp.maximum(iterations - 1, 0))
    return History(*(rows[index] for rows in jax.tree.leaves(history)[:-1]), step=history.step)
