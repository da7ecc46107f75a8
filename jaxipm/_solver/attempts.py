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
from .._problem.program import Point, Problem, Scalar, is_qp
from .._problem.rounding import visible_rounding, widening
from .._problem.scaling import Scaled
from .._problem.solution import Status
from .head_start import has_head_start, head_start
from .loop import Run, advance, begin
from .polish import Polished, polish
from .settings import Settings
from .starts import first_state

_EARLY, _OVERSHOOT = 2e-4, 1e-4  # The error that prompts the first polish, and the last one's share of the tolerance.
_ATTEMPTS, _SHORTER = 3, 0.8


class _Attempt(NamedTuple):
    h: Vector
    result: tuple[Run, Polished]
    next_h: Vector
    pace: Scalar  # Of the next attempt.
    wanted: Bool[Array, ""]


class _Stage(NamedTuple):
    run: Run
    polished: Polished
    goal: Scalar  # Of the next stage.
    wanted: Bool[Array, ""]


def attempt_solve(
    scaled: Scaled, warm: Point | None, status: Int[Array, ""], settings: Settings
) -> tuple[Scaled, Run, Polished]:
    """A cone program that gets stuck starts again with shorter steps, which keep further from the cones' boundaries.

    Its cones are then widened too, in case the data's rounding has left them no common point.
    """
    problem = scaled.program
    assert isinstance(problem, Problem)
    if settings.fixed_iter or is_qp(problem):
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
    """With the predictor-corrector method, an LP or a QP is polished early, and from closer if that fails."""
    tol, linear = settings.tol, scaled.program.cone.linear_rows()
    staged = isinstance(start, Embedded) and is_qp(scaled.program)
    near = max(_EARLY, tol) if staged else tol
    if isinstance(start, Embedded) and has_head_start(scaled.program, settings):
        run = head_start(scaled, start, status, near, settings)
    else:
        run = begin(scaled, start, status, settings)

    def stage(run: Run, goal: Scalar | float, wanted: Bool[Array, ""]) -> tuple[Run, Polished]:
        run = advance(scaled, run, goal, settings)
        point, undecided = run.best, (run.status == Status.SOLVED) | (run.status == Status.MAX_ITER)
        if isinstance(run.state, Embedded):
            # The indicator tells the active rows apart at any scale, which comparing z with s cannot.
            known, active = linear & (run.best_error <= near), run.state.indicator > 0
            point = Point(
                point.x, point.y, jnp.where(known & ~active, 0, point.z), jnp.where(known & active, 0, point.s)
            )
        wanted &= (run.best_error <= tol) | (undecided & (run.best_error <= near)) | (run.status == Status.STALLED)
        return run, polish(scaled, point, wanted, settings)

    if not staged:
        return stage(run, tol, status == Status.MAX_ITER)
    if settings.fixed_iter:  # Every trip is paid for, and the closer the point, the sooner the polish is done.
        return stage(run, _OVERSHOOT * tol, status == Status.MAX_ITER)

    def next_stage(old: _Stage) -> _Stage:
        resumed = old.wanted & (old.run.status == Status.SOLVED) & (old.run.best_error > old.goal)
        run = old.run._replace(status=jnp.where(resumed, jnp.int32(Status.MAX_ITER), old.run.status))
        run, polished = stage(run, old.goal, old.wanted)
        polished = select(old.wanted, polished, old.polished)
        wanted = old.wanted & (run.status == Status.SOLVED) & (polished.error > tol) & (old.goal >= tol)
        return _Stage(
            run, polished, jnp.where(run.best_error > tol, tol, jnp.full_like(old.goal, _OVERSHOOT * tol)), wanted
        )

    nothing = Polished(run.best, jnp.full_like(run.best_error, jnp.inf))
    # An accelerator's batch is large, so some member would always need every round of an early polish, and then more.
    goal = jnp.full_like(run.best_error, tol if settings.on_accelerator else near)
    first = _Stage(run, nothing, goal, status == Status.MAX_ITER)
    return repeat(lambda state: state.wanted, next_stage, first, 3, fixed=False, guard=False)[:2]
