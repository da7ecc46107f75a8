"""Iterate and polish a quadratic or conic problem, in stages.

The first stage steps until the normwise error is small, and then polishes. If that fails, each later one
judges its iterates componentwise too, lowers their error a thousand times, and polishes again.
"""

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
from .duals import maximise_curvature
from .loop import Run, advance, begin
from .polish import Polished, complementary, cone_weights, polish_exactly
from .sensitivity import needs_sensitivity_test
from .settings import Settings

_FIXED_GOAL = 1e-4  # With `fixed_iter`, in units of the tolerance.
_STAGES = 12


class _Stage(NamedTuple):
    run: Run
    polished: Polished
    goal: Scalar  # Of the next stage.
    closely: Bool[Array, ""]  # Whether its iterates are judged componentwise too.
    tried: Scalar  # The error of the last point that was polished.
    other_duals: tuple[Point, Bool[Array, ""]] | None  # A solution to polish next, and whether there is one.
    wanted: Bool[Array, ""]


def iterate_and_polish(
    scaled: Scaled, start: State, status: Int[Array, ""], polished: Polished | None, settings: Settings
) -> tuple[Run, Polished]:
    """`polished` is the solution if `status` is `SOLVED`. The run's best error is componentwise too."""
    problem, tol = scaled.program, settings.tol
    assert isinstance(problem, Problem)
    linear = isinstance(start, Embedded) and is_qp(problem)
    near = max(FIRST_POLISH, tol) if linear else tol
    run = begin(scaled, start, status, settings)
    chooses_duals = not (is_qp(problem) or settings.fixed_iter or needs_sensitivity_test(run.best))
    last_goal = (_FIXED_GOAL if linear else 1) * tol if needs_sensitivity_test(run.best) else LAST_GOAL * tol

    def stage(old: _Stage) -> _Stage:
        run = advance(scaled, old.run, old.goal, settings, closely=None if settings.fixed_iter else old.closely)
        run, refused = _confirm(scaled, run, old.wanted, settings)
        arrived, undecided = run.status == Status.SOLVED, run.status <= Status.MAX_ITER
        wanted = (run.best_error <= tol) | (undecided & (run.best_error <= near)) | (run.status == Status.STALLED)
        wanted = old.wanted & ~refused & (wanted | arrived) & (run.best_error < old.tried) & (old.polished.error > tol)
        point, negligible = _with_active_set(problem, run, (run.best_error <= near) | arrived), None
        if old.other_duals is not None:
            precision, (other, pending) = precision_of(point.x.dtype), old.other_duals
            point, wanted = select(pending, other, point), wanted | pending
            negligible = jnp.where(pending, precision.tol, jnp.full_like(old.goal, precision.exact / 4))
        polished = polish_exactly(scaled, point, wanted, settings, negligible)
        renewed = wanted & (polished.error <= tol)
        polished = select(wanted & ((polished.error <= tol) | (old.polished.error > tol)), polished, old.polished)
        exact = polished.error <= tol

        def judged(best: Point) -> Scalar:
            assessment = assess(scaled, best)
            return componentwise_errors(scaled, best, assessment.residual).rank(assessment.error, tol)

        unjudged = old.wanted & ~old.closely & ~exact & jnp.isfinite(run.best_error)
        error = once(unjudged, judged, run.best, run.best_error, settings.fixes_short_loops)
        resumed = old.wanted & ~exact & ~polished.disagreeing & ((arrived & (error > last_goal)) | refused)
        ended = jnp.where(arrived & ~exact & (error > tol), Status.STALLED, run.status)
        status = jnp.where(resumed & (not settings.fixed_iter), Status.MAX_ITER, ended).astype(jnp.int32)
        other_duals = None
        if old.other_duals is not None:
            found = select(
                exact, polished.point, complementary(problem.cone, run.best, cone_weights(problem.cone, run.best))
            )
            # The polish may undo part of a choice where rows are only nearly dependent, so it is made again.
            new = old.wanted & ~resumed & (renewed | ~old.other_duals[1])
            other_duals = maximise_curvature(problem, found, new & (exact | (error <= tol)))
        return _Stage(
            run=run._replace(status=status, best_error=error),
            polished=polished,
            goal=jnp.maximum(NEXT_POLISH * jnp.minimum(error, 1), last_goal),
            closely=jnp.ones_like(old.closely),
            tried=jnp.where(wanted, error, old.tried),
            other_duals=other_duals,
            wanted=resumed if other_duals is None else resumed | other_duals[1],
        )

    # With `fixed_iter` the steps are taken anyway, and a closer point needs fewer rounds of the polish.
    # Otherwise it is tried early, before the duals of rows with no interior have grown large. But on an accelerator
    # the whole batch would wait for the members where that fails.
    goal = _FIXED_GOAL * tol if settings.fixed_iter and linear else tol if settings.on_accelerator else near
    infinite, no = jnp.full_like(run.best_error, jnp.inf), jnp.array(False)
    nothing = Polished(run.best, infinite, no)
    polished = nothing if polished is None else select(status == Status.SOLVED, polished, nothing)
    other_duals = (run.best, no) if chooses_duals else None
    first = _Stage(run, polished, jnp.full_like(infinite, goal), no, infinite, other_duals, status <= Status.MAX_ITER)
    if settings.fixed_iter:
        return stage(first)[:2]
    last = repeat(lambda state: state.wanted, stage, vary(first, scaled), _STAGES, fixed=False, guard=False)
    status = jnp.where(last.wanted & (last.run.status == Status.MAX_ITER), jnp.int32(Status.STALLED), last.run.status)
    return last.run._replace(status=status), last.polished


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
