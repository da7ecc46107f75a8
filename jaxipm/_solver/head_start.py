"""An elastic problem's first steps, taken on a `SoftProblem`, where they cost much less.

They give no verdict. The loop judges the point that they reach, and goes on from it if it must.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.nonnegative import OrthantFrame
from .._jax.control import repeat, select, vary
from .._jax.fusion import compiled_once
from .._jax.linalg import inner, largest
from .._methods.predictor_corrector import Embedded, PredictorCorrector
from .._newton.soft import factor_soft
from .._problem.assessment import objective_floor
from .._problem.program import Point, Problem, Program, Scalar
from .._problem.proportions import Proportions, proportions
from .._problem.scaling import Scaled
from .._problem.soft import SoftProblem
from .._problem.solution import Status
from .loop import Run, begin
from .settings import Settings

_MOST_STEPS = 20
_LARGEST = 1e4  # A point that outgrows this may be turning into a certificate, which only the loop can tell.
_MARGIN = 8  # One more of these steps costs less than one of the loop's, or than a second round of the polish.


class _Estimate(NamedTuple):
    residual: Point
    proportions: Proportions
    error: Scalar


class _Progress(NamedTuple):
    state: Embedded
    estimate: _Estimate  # Of `state`.
    steps: Int[Array, ""]


def has_head_start(program: Program, settings: Settings) -> bool:
    """A second loop would double what a fixed one or an accelerator pays for, and it keeps no history or best point."""
    plain = not (settings.fixes_short_loops or settings.history)
    elastic = isinstance(program, Problem) and program.slacks > 0
    return elastic and plain and settings.iteration_limit(program) > _MOST_STEPS


def head_start(scaled: Scaled, start: Embedded, status: Int[Array, ""], goal: float, settings: Settings) -> Run:
    """`begin`, from as near an error of `goal` as these steps get. That error counts as solved."""
    method = settings.method
    assert isinstance(method, PredictorCorrector) and isinstance(scaled.program, Problem)
    soft, floor = SoftProblem.of(scaled.program), objective_floor(scaled.scaling)

    def unfinished(old: _Progress) -> Bool[Array, ""]:
        _, known, error = old.estimate
        return (status == Status.MAX_ITER) & (error > goal / _MARGIN) & (known.size < _LARGEST)

    def step(old: _Progress) -> _Progress:
        point, (residual, known, _), moving = old.state.point, old.estimate, unfinished(old)
        frame, system = OrthantFrame(point.s, point.z), factor_soft(soft, point, known, old.state.shift_factor)
        state, _ = method.embedded_step(old.state, residual, frame, system, len(point.s), known.size)
        state = select(jax.lax.optimization_barrier(moving), state, old.state)  # So that it is computed once.
        return _Progress(state, _estimate(soft, state.point, floor), old.steps + moving.astype(jnp.int32))

    point = soft.lower(start.point)
    state = dataclasses.replace(start, point=point, indicator=point.z - point.s)
    first = _Progress(state, _estimate(soft, point, floor), jnp.int32(0))
    state, _, steps = repeat(unfinished, step, vary(first, scaled), _MOST_STEPS, fixed=False, guard=False)

    state = dataclasses.replace(state, point=soft.lift(state.point), indicator=soft.lift_indicator(state.indicator))
    run = begin(scaled, state, status, settings)
    arrived = (run.status == Status.MAX_ITER) & (run.best_error <= goal)
    return run._replace(status=jnp.where(arrived, jnp.int32(Status.SOLVED), run.status), iterations=steps)


@compiled_once
def _estimate(soft: SoftProblem, point: Point, floor: Scalar) -> _Estimate:
    residual = soft.infeasibility(point)
    gap = inner(point.s, point.z) / jnp.maximum(jnp.abs(soft.objective(point)), floor)
    own, left = soft.parts(point)[0], soft.parts(residual)[0]  # The rest holds the rounding of the prices.
    error = jnp.maximum(largest(left.x, left.y, left.z), gap)
    return _Estimate(residual, proportions(soft.hard, own), error)
