"""The pure-JAX solve of one problem: scale, iterate, polish, smooth, unscale."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax.control import select
from .._jax.linalg import largest
from .._methods.predictor_corrector import Embedded
from .._problem.assessment import Figures, assess
from .._problem.certificates import farkas_margin
from .._problem.program import Point, Problem, Scalar, is_qp
from .._problem.rounding import visible_rounding
from .._problem.scaling import Scaled, with_all_forgiven
from .._problem.solution import Status
from .attempts import Attempt, attempt_solve
from .farkas import purify
from .loop import is_rounded_conflict
from .outcome import Outcome, as_promised
from .polish import polish_exactly, snap
from .sensitivity import is_settled, needs_sensitivity_test
from .settings import Settings
from .smoothing import as_smoothed, newton_centring, smooth
from .stages import iterate_and_polish
from .starts import first_state
from .warm_start import try_shortcut


def solve_problem(problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    """`target` and `warm` are in the user's units."""
    return settings.run(functools.partial(_solve_problem, settings), problem, target, warm)


def _solve_problem(settings: Settings, problem: Problem, target: Scalar | None, warm: Point | None) -> Outcome:
    arrays = jax.tree.leaves((problem.matrices, problem.c, problem.b, problem.h))
    valid = jnp.array([jnp.isfinite(array).all() for array in arrays]).all()
    matrices, ridge, convex = problem.matrices.convexified(visible_rounding(problem), settings.fixes_short_loops)
    problem = dataclasses.replace(problem, matrices=matrices)
    status = jnp.where(valid, jnp.where(convex, Status.MAX_ITER, Status.NONCONVEX), Status.INVALID_DATA)
    solve = functools.partial(_attempt, settings, target, warm)
    return attempt_solve(solve, problem, ridge, status.astype(jnp.int32), settings)


def _attempt(
    settings: Settings,
    target: Scalar | None,
    warm: Point | None,
    scaled: Scaled,
    as_given: Scaled,
    step_scale: Scalar,
    status: Int[Array, ""],
) -> Attempt:
    tol, fixed = settings.tol, settings.fixed_iter
    polisher = functools.partial(polish_exactly, scaled, settings=settings)
    shortcut = try_shortcut(scaled, warm, status, polisher, settings.exact_tol)
    start = first_state(scaled, shortcut.warm, settings)
    start = dataclasses.replace(start, step_scale=step_scale) if isinstance(start, Embedded) else start

    run, polished, ambiguous = iterate_and_polish(scaled, start, shortcut.status, shortcut.polished, settings)
    exact = polished.error <= tol
    point, conflict = select(exact, polished.point, run.best), polished.disagreeing
    conflict |= (run.status == Status.STALLED) & is_rounded_conflict(scaled, run.state.point, run.assessment)
    solved = exact | ((status == Status.MAX_ITER) & (run.best_error <= tol))
    status = jnp.where(solved, Status.SOLVED, run.status)
    if is_qp(scaled.program) and not fixed:
        point = select(solved & ~exact, snap(scaled, point, tol), point)
    if needs_sensitivity_test(point):
        status = jnp.where(solved & ~is_settled(scaled, point, settings), Status.STALLED, status)

    last = run.state.point
    if is_qp(scaled.program) and not fixed:
        last, infeasible = purify(scaled, last, (status == Status.MAX_ITER) | (status == Status.STALLED))
        status = jnp.where(infeasible, Status.PRIMAL_INFEASIBLE, status)

    best, smoothed, anchor = point, point, None
    if target is not None:
        wanted, forgiving = status == Status.SOLVED, with_all_forgiven(scaled)
        smoothed, failed = smooth(forgiving, point, target, wanted, settings, newton_centring(forgiving, fixed))
        point, anchor, status = as_smoothed(scaled, point, smoothed, failed, status, settings)
        conflict |= failed

    assessment = assess(as_given, point)
    point, figures = _report(scaled, point, last, assessment.figures, status)
    outcome = Outcome(point, figures, status.astype(jnp.int32), run.iterations, anchor, run.history, scaled.scaling)
    outcome = outcome if is_qp(scaled.program) else outcome._replace(ambiguous=ambiguous)
    error = jnp.where(
        exact, polished.error, jnp.where(solved, jnp.clip(assessment.error, run.best_error, tol), run.best_error)
    )
    return Attempt(outcome, best, last, smoothed, error, assessment.dual_scale, exact, conflict)


def _report(
    scaled: Scaled, best: Point, last: Point, figures: Figures, status: Int[Array, ""]
) -> tuple[Point, Figures]:
    """The contents that each status promises."""
    scaling, zero = scaled.scaling, jax.tree.map(jnp.zeros_like, best)
    point, proof = scaling.unscale(best), scaling.unscale(last)
    duals = last * (1 / largest(last.y, last.z))  # They may be close to overflowing.
    farkas = scaling.unscale(duals * (scaling.cost / farkas_margin(scaled.program.model(last), duals)))
    point = select(status == Status.PRIMAL_INFEASIBLE, Point(point.x, farkas.y, farkas.z, point.s), point)
    point = select(status == Status.DUAL_INFEASIBLE, Point(proof.x / largest(proof.x), zero.y, zero.z, zero.s), point)
    return as_promised(point, figures, status)
