"""Iterate and polish a quadratic or conic problem, in stages.

The first stage steps until the normwise error is small, and then polishes. If that fails, each later one
judges its iterates componentwise too, lowers their error a thousand times, and polishes again.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax.control import once, repeat, select, vary
from .._methods.base import State
from .._methods.predictor_corrector import Embedded
from .._problem.assessment import assess
from .._problem.certificates import holds_without_small
from .._problem.componentwise import componentwise_errors
from .._problem.program import Point, Problem, Scalar, is_qp
from .._problem.scaling import Scaled
from .._problem.solution import Status
from .._thresholds import FIRST_POLISH, LAST_GOAL, NEXT_POLISH, precision_of
from .duals import are_valid, maximise_curvature
from .loop import Run, advance, begin
from .polish import Polished, polish_exactly
from .sensitivity import needs_sensitivity_test
from .settings import Settings

_FIXED_GOAL = 1e-4  # With `fixed_iter`, in units of the tolerance.
_STAGES = 12


class _Choice(NamedTuple):
    """Of duals, by `maximise_curvature`."""

    point: Point
    pending: Bool[Array, ""]  # Whether it is to be polished next.
    ambiguous: Bool[Array, ""]  # Whether the solution has other duals than the last choice.


class _Stage(NamedTuple):
    run: Run
    polished: Polished
    goal: Scalar  # Of the next stage.
    closely: Bool[Array, ""]  # Whether its iterates are judged componentwise too.
    tried: Scalar  # The error of the last point that was polished.
    choice: _Choice | None
    wanted: Bool[Array, ""]


def iterate_and_polish(
    scaled: Scaled, start: State, status: Int[Array, ""], polished: Polished | None, settings: Settings
) -> tuple[Run, Polished, Bool[Array, ""]]:
    """`polished` is the solution if `status` is `SOLVED`. The run's best error is componentwise too.

    The last result says whether other valid duals would give another derivative.
    """
    problem, tol = scaled.program, settings.tol
    linear = isinstance(start, Embedded) and is_qp(problem)
    near = max(FIRST_POLISH, tol) if linear else tol
    run = begin(scaled, start, status, settings)
    chooses_duals = not (is_qp(problem) or settings.fixed_iter or needs_sensitivity_test(run.best))
    last_goal = (_FIXED_GOAL if linear else 1) * tol if needs_sensitivity_test(run.best) else LAST_GOAL * tol
    stage = functools.partial(_stage, scaled, settings, near, last_goal)

    # With `fixed_iter` the steps are taken anyway, and a closer point needs fewer rounds of the polish.
    # Otherwise it is tried early, before the duals of rows with no interior have grown large. But on an accelerator
    # the whole batch would wait for the members where that fails.
    goal = _FIXED_GOAL * tol if settings.fixed_iter and linear else tol if settings.on_accelerator else near
    infinite, no = jnp.full_like(run.best_error, jnp.inf), jnp.array(False)
    nothing = Polished(run.best, infinite, no)
    polished = nothing if polished is None else select(status == Status.SOLVED, polished, nothing)
    choice = _Choice(run.best, no, no) if chooses_duals else None
    first = _Stage(run, polished, jnp.full_like(infinite, goal), no, infinite, choice, status <= Status.MAX_ITER)
    if settings.fixed_iter:
        return *stage(first)[:2], no
    last = repeat(lambda state: state.wanted, stage, vary(first, scaled), _STAGES, fixed=False, guard=False)
    status = jnp.where(last.wanted & (last.run.status == Status.MAX_ITER), jnp.int32(Status.STALLED), last.run.status)
    return last.run._replace(status=status), last.polished, no if last.choice is None else last.choice.ambiguous


def _stage(scaled: Scaled, settings: Settings, near: float, last_goal: float, old: _Stage) -> _Stage:
    """Step to `old.goal`, and polish if the error is then at most `near`, or the steps gain no more."""
    problem, tol = scaled.program, settings.tol
    assert isinstance(problem, Problem)
    run = advance(scaled, old.run, old.goal, settings, closely=None if settings.fixed_iter else old.closely)
    run, refused = _confirm(scaled, run, old.wanted, settings)
    arrived, undecided = run.status == Status.SOLVED, run.status <= Status.MAX_ITER
    wanted = (run.best_error <= tol) | (undecided & (run.best_error <= near)) | (run.status == Status.STALLED)
    wanted = old.wanted & ~refused & (wanted | arrived) & (run.best_error < old.tried) & (old.polished.error > tol)
    point = _with_active_set(problem, run, (run.best_error <= near) | arrived)
    polished, wanted = _polish(scaled, settings, point, wanted, old.choice)
    renewed = wanted & (polished.error <= tol)
    polished = select(renewed | (wanted & (old.polished.error > tol)), polished, old.polished)
    exact = polished.error <= tol

    def judged(best: Point) -> Scalar:
        assessment = assess(scaled, best)
        return componentwise_errors(scaled, best, assessment.residual).rank(assessment.error, tol)

    unjudged = old.wanted & ~old.closely & ~exact & jnp.isfinite(run.best_error)
    error = once(unjudged, judged, run.best, run.best_error, settings.fixes_short_loops)
    resumed = old.wanted & ~exact & ~polished.disagreeing & ((arrived & (error > last_goal)) | refused)
    ended = jnp.where(arrived & ~exact & (error > tol), Status.STALLED, run.status)
    status = jnp.where(resumed & (not settings.fixed_iter), Status.MAX_ITER, ended).astype(jnp.int32)
    if (choice := old.choice) is not None:
        # The polish may undo part of a choice where rows are only nearly dependent, so it is made again.
        new = old.wanted & ~resumed & (renewed | ~choice.pending) & (exact | (error <= tol))
        point, moved = maximise_curvature(problem, found := select(exact, polished.point, run.best), new)
        choice = _Choice(point, moved, jnp.where(new, moved & are_valid(problem, point, found), choice.ambiguous))
    return _Stage(
        run=run._replace(status=status, best_error=error),
        polished=polished,
        goal=jnp.maximum(NEXT_POLISH * jnp.minimum(error, 1), last_goal),
        closely=jnp.ones_like(old.closely),
        tried=jnp.where(wanted, error, old.tried),
        choice=choice,
        wanted=resumed if choice is None else resumed | choice.pending,
    )


def _polish(
    scaled: Scaled, settings: Settings, point: Point, wanted: Bool[Array, ""], choice: _Choice | None
) -> tuple[Polished, Bool[Array, ""]]:
    """Polish a pending choice, keeping its zero duals, or else `point` if `wanted`. Also return whether either was."""
    if choice is None:
        return polish_exactly(scaled, point, wanted, settings), wanted
    precision, wanted = precision_of(point.x.dtype), wanted | choice.pending
    negligible = jnp.where(choice.pending, precision.tol, precision.exact / 4).astype(point.x.dtype)
    return polish_exactly(scaled, select(choice.pending, choice.point, point), wanted, settings, negligible), wanted


def _confirm(scaled: Scaled, run: Run, wanted: Bool[Array, ""], settings: Settings) -> tuple[Run, Bool[Array, ""]]:
    """A certificate that is not confirmed leaves the run `STALLED`. Also return whether that happened."""
    last = run.state.point
    unbounded = (run.status == Status.MAX_ITER) & (run.assessment.ray_error <= precision_of(last.x.dtype).last_ray)
    status = jnp.where(wanted & unbounded & (run.best_error > settings.tol), Status.DUAL_INFEASIBLE, run.status)
    infeasible = status == Status.PRIMAL_INFEASIBLE

    def fails(point: Point) -> Bool[Array, ""]:
        return ~holds_without_small(scaled.program.model(point), point, infeasible)

    claimed = wanted & (infeasible | (status == Status.DUAL_INFEASIBLE))
    refused = once(claimed, fails, last, jnp.zeros_like(claimed), settings.fixes_short_loops)
    return run._replace(status=jnp.where(refused, Status.STALLED, status).astype(jnp.int32)), refused


def _with_active_set(problem: Problem, run: Run, near: Bool[Array, ""]) -> Point:
    """Tapia's indicator tells the active rows apart at any scale, which comparing z with s cannot."""
    point = run.best
    if not isinstance(run.state, Embedded):
        return point
    known, active = problem.cone.linear_rows() & near, run.state.indicator > 0
    return Point(point.x, point.y, jnp.where(known & ~active, 0, point.z), jnp.where(known & active, 0, point.s))
