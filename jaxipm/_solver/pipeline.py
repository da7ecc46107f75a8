"""The pure-JAX solve of one problem: scale, iterate, polish, smooth, unscale."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.base import Vector
from .._jax.control import repeat, select, vary
from .._jax.linalg import largest
from .._methods.predictor_corrector import Embedded
from .._newton.refinement import solve_exactly
from .._newton.ties import across_ties, solve_across
from .._problem.assessment import Figures, assess
from .._problem.certificates import farkas_margin
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import convexify, visible_rounding, widening
from .._problem.scaling import Scaled, equilibrate
from .._problem.solution import Status
from .loop import Run, advance, begin
from .outcome import Outcome, as_promised
from .polish import Polished, polish
from .sensitivity import is_settled, needs_second_opinion
from .settings import Settings
from .smoothing import newton_centring, smooth
from .starts import first_state
from .warm_start import try_shortcut

_OVERSHOOT = 1e-4


class _Attempt(NamedTuple):
    h: Vector
    result: tuple[Run, Polished]
    next_h: Vector
    first: Bool[Array, ""]
    wanted: Bool[Array, ""]


def solve_newton(fixed: bool, problem: Problem, point: Point, rhs: Point) -> Point:
    """Solve the Newton system at a solution, in the user's units."""
    scaled = equilibrate(problem, fixed)
    scaling = scaled.scaling
    point = scaling.scale(point)
    model = scaled.program.model(point)
    projection = across_ties(model, scaling.column, point, fixed)
    solve = functools.partial(solve_exactly, model, point, fixed=fixed)
    step = solve_across(projection, solve, vary(scaling.scale_residual(rhs), scaled))
    return vary(scaling.unscale(step), (problem, point, rhs))


def solve_problem(problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    """`target` and `warm` are in the user's units."""
    tol, fixed = settings.tol, settings.fixed_iter
    scaled, status = _prepare(problem, fixed)
    polisher = functools.partial(polish, scaled, tol=tol, fixed=fixed)
    shortcut = try_shortcut(scaled, warm, status, polisher, settings.exact_tol)
    status = shortcut.status

    scaled, run, polished = _solve_or_widen(scaled, shortcut.warm, status, settings)
    polished = shortcut.or_else(polished)
    point, figures = select(polished.error <= tol, (polished.point, polished.figures), (run.best, run.best_figures))
    solved = (polished.error <= tol) | ((status == Status.MAX_ITER) & (run.best_error <= tol))
    unbounded = (run.status == Status.MAX_ITER) & (run.assessment.ray_error <= precision_of(point.x.dtype).last_ray)
    status = jnp.where(solved, Status.SOLVED, jnp.where(unbounded, Status.DUAL_INFEASIBLE, run.status))
    if needs_second_opinion(point):
        status = jnp.where(solved & ~is_settled(scaled, point, tol, fixed), Status.STALLED, status)

    anchor = None
    if target is not None:
        centring = newton_centring(scaled, fixed)
        point, anchor, failed = smooth(scaled, point, target, status == Status.SOLVED, settings, centring)
        status = jnp.where(failed, Status.STALLED, status)
        figures = assess(scaled, point).figures if settings.smooth_value else figures

    point, figures = _report(scaled, point, figures, run.state.point, status)
    return Outcome(point, figures, status.astype(jnp.int32), run.iterations, anchor, run.history)


def _prepare(problem: Problem, fixed: bool) -> tuple[Scaled, Int[Array, ""]]:
    """The scaled problem, with `INVALID_DATA` or `NONCONVEX` if the data show it, and otherwise `MAX_ITER`."""
    arrays = (problem.Q, problem.c, problem.A, problem.b, problem.rows.G, problem.h)
    valid = jnp.array([jnp.isfinite(array).all() for array in arrays if array is not None]).all()
    problem, ridge, convex = convexify(problem, fixed)
    status = jnp.where(valid, jnp.where(convex, Status.MAX_ITER, Status.NONCONVEX), Status.INVALID_DATA)
    return dataclasses.replace(equilibrate(problem, fixed), ridge=ridge), status.astype(jnp.int32)


def _solve_or_widen(
    scaled: Scaled, warm: Point | None, status: Int[Array, ""], settings: Settings
) -> tuple[Scaled, Run, Polished]:
    """If rounding may have left curved cones with no common point, try again with them widened by as much."""
    problem = scaled.program
    assert isinstance(problem, Problem)
    if settings.fixed_iter or problem.cone.linear_rows().all() or not visible_rounding(problem):
        return scaled, *_iterate_and_polish(scaled, warm, status, settings)

    def with_h(h: Vector) -> Scaled:
        return eqx.tree_at(lambda scaled: scaled.program.h, scaled, h)

    @jax.jit  # So that it is traced once.
    def solve(h: Vector, status: Int[Array, ""]) -> tuple[Run, Polished]:
        return _iterate_and_polish(with_h(h), warm, status, settings)

    def attempt(old: _Attempt) -> _Attempt:
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        run, polished = solve(old.next_h, jnp.where(old.wanted, status, jnp.int32(Status.INVALID_DATA)))
        solved = jnp.minimum(polished.error, run.best_error) <= settings.tol
        stuck = (run.status == Status.STALLED) | ((run.status == Status.MAX_ITER) & (settings.max_iter is None))
        kept = select(old.first | solved, (old.next_h, (run, polished)), (old.h, old.result))
        return _Attempt(*kept, problem.h + widening(problem, run.best.x), jnp.array(False), stuck & ~solved)

    h, status = vary((problem.h, status), scaled)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(solve, h, status))
    last = repeat(
        lambda state: state.wanted, attempt, _Attempt(h, blank, h, jnp.array(True), jnp.array(True)), 2, False
    )
    return with_h(last.h), *last.result


def _iterate_and_polish(
    scaled: Scaled, warm: Point | None, status: Int[Array, ""], settings: Settings
) -> tuple[Run, Polished]:
    """If an LP or a QP fails its polish, the predictor-corrector method goes past the tolerance and tries again."""
    tol, fixed, linear = settings.tol, settings.fixed_iter, scaled.program.cone.linear_rows()
    run = begin(scaled, first_state(scaled, warm, settings), status, settings)

    def stage(run: Run, goal: Scalar | float, wanted: Bool[Array, ""]) -> tuple[Run, Polished]:
        run = advance(scaled, run, goal, settings)
        point = run.best
        if isinstance(run.state, Embedded):
            # The indicator tells the active rows apart at any scale, which comparing z with s cannot.
            known, active = linear & (run.status == Status.SOLVED), run.state.indicator > 0
            point = Point(
                point.x, point.y, jnp.where(known & ~active, 0, point.z), jnp.where(known & active, 0, point.s)
            )
        wanted &= (run.best_error <= tol) | (run.status == Status.STALLED)
        return run, polish(scaled, point, wanted, tol, fixed)

    if fixed or not (isinstance(run.state, Embedded) and linear.all()):
        return stage(run, tol, status == Status.MAX_ITER)

    def next_stage(state: tuple[Run, Polished, Scalar]) -> tuple[Run, Polished, Scalar]:
        (run, _, goal), wanted = state, unfinished(state)
        resumed = jnp.where(wanted & (goal < tol) & (run.best_error > goal), jnp.int32(Status.MAX_ITER), run.status)
        return *stage(run._replace(status=resumed), goal, wanted), _OVERSHOOT * goal

    def unfinished(state: tuple[Run, Polished, Scalar]) -> Bool[Array, ""]:
        run, polished, goal = state
        return (status == Status.MAX_ITER) & ((goal >= tol) | ((run.status == Status.SOLVED) & (polished.error > tol)))

    nothing = Polished(run.best, run.best_figures, jnp.full_like(run.best_error, jnp.inf))
    return repeat(unfinished, next_stage, (run, nothing, jnp.full_like(run.best_error, tol)), 2, fixed)[:2]


def _report(
    scaled: Scaled, best: Point, figures: Figures, last: Point, status: Int[Array, ""]
) -> tuple[Point, Figures]:
    """The contents that each status promises."""
    scaling, zero = scaled.scaling, jax.tree.map(jnp.zeros_like, best)
    point, proof = scaling.unscale(best), scaling.unscale(last)
    duals = last * (1 / largest(last.y, last.z))  # They may be close to overflowing.
    farkas = scaling.unscale(duals * (scaling.cost / farkas_margin(scaled.program.model(last), duals)))
    point = select(status == Status.PRIMAL_INFEASIBLE, Point(point.x, farkas.y, farkas.z, point.s), point)
    point = select(status == Status.DUAL_INFEASIBLE, Point(proof.x / largest(proof.x), zero.y, zero.z, zero.s), point)
    return as_promised(point, figures, status)
