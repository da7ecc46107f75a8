"""Iterate and polish a quadratic or conic problem, and try again where that may help."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.base import Vector
from .._jax.control import repeat, select, vary
from .._methods.base import State
from .._methods.predictor_corrector import Embedded
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import visible_rounding, widening
from .._problem.scaling import Scaled
from .._problem.solution import Status
from .loop import Run, advance, begin
from .polish import Polished, polish
from .settings import Settings
from .starts import first_state

_OVERSHOOT = 1e-4
_ATTEMPTS, _SHORTER = 3, 0.8


class _Attempt(NamedTuple):
    h: Vector
    result: tuple[Run, Polished]
    next_h: Vector
    pace: Scalar  # Of the next attempt.
    wanted: Bool[Array, ""]


def attempt_solve(
    scaled: Scaled, warm: Point | None, status: Int[Array, ""], settings: Settings
) -> tuple[Scaled, Run, Polished]:
    """A cone program that gets stuck starts again with shorter steps, which keep further from the cones' boundaries.

    Its cones are then widened too, in case the data's rounding has left them no common point.
    """
    problem = scaled.program
    assert isinstance(problem, Problem)
    if settings.fixed_iter or problem.cone.linear_rows().all():
        return scaled, *_iterate_and_polish(scaled, first_state(scaled, warm, settings), status, settings)

    def with_h(h: Vector) -> Scaled:
        return eqx.tree_at(lambda scaled: scaled.program.h, scaled, h)

    @jax.jit  # So that it is traced once.
    def solve(h: Vector, pace: Scalar, status: Int[Array, ""]) -> tuple[Run, Polished]:
        start = dataclasses.replace(first_state(with_h(h), warm, settings), pace=pace)
        return _iterate_and_polish(with_h(h), start, status, settings)

    def attempt(old: _Attempt) -> _Attempt:
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        run, polished = solve(old.next_h, old.pace, jnp.where(old.wanted, status, jnp.int32(Status.INVALID_DATA)))
        solved = jnp.minimum(polished.error, run.best_error) <= settings.tol
        rounding_may_explain = settings.max_iter is None and visible_rounding(problem) > 0
        stuck = (run.status == Status.STALLED) | ((run.status == Status.MAX_ITER) & rounding_may_explain)
        kept = select((old.pace == 1) | solved, (old.next_h, (run, polished)), (old.h, old.result))
        return _Attempt(*kept, problem.h + widening(problem, run.best.x), _SHORTER * old.pace, stuck & ~solved)

    h, pace, status = vary((problem.h, jnp.ones((), problem.h.dtype), status), scaled)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(solve, h, pace, status))
    last = repeat(lambda state: state.wanted, attempt, _Attempt(h, blank, h, pace, jnp.array(True)), _ATTEMPTS, False)
    return with_h(last.h), *last.result


def _iterate_and_polish(
    scaled: Scaled, start: State, status: Int[Array, ""], settings: Settings
) -> tuple[Run, Polished]:
    """If an LP or a QP fails its polish, the predictor-corrector method goes past the tolerance and tries again."""
    tol, fixed, linear = settings.tol, settings.fixed_iter, scaled.program.cone.linear_rows()
    run = begin(scaled, start, status, settings)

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
