"""Solve a problem as it is given, and then again where some change may help.

- If the variables' sizes differ much, or a cone's rows do, it is solved in units that suit the last attempt's point.
- If rounding may explain a failure, or does explain the duals, the rows are forgiven it.
- A cone program that is stuck takes shorter steps, which keep further from the boundaries. With rounded data its cones
  are widened too.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import once, repeat, select, vary
from .._jax.linalg import inner, largest
from .._problem.precision import precision_of
from .._problem.program import Forgiveness, Point, Problem, Scalar, is_qp
from .._problem.rounding import visible_rounding, widening
from .._problem.scaling import Scaled, Units, find_scaling
from .._problem.solution import Status
from .._problem.units import Proposal, as_given, propose
from .duals import come_from_rounding
from .outcome import Outcome
from .settings import Settings

_ATTEMPTS, _SHORTER, _LEAST_PACE = 6, 0.8, 0.7
_LONG_RUN = 50  # A run that ends sooner as `MAX_ITER` was cut short by the user, and is not stuck.
_LARGE_DUALS, _SMALL_OBJECTIVE = 100, 1e-3


class Attempt(NamedTuple):
    """Its points are in equilibrated units."""

    outcome: Outcome
    best: Point
    last: Point
    smoothed: Point  # `best`, if there is no smoothing.
    error: Scalar  # Of `best`, if it is solved.
    dual_scale: Scalar
    polished: Bool[Array, ""]
    conflict: Bool[Array, ""]  # Whether it ended because rows disagree by their rounding, or could not be smoothed.


# Of the problem to solve, the one to report on, what multiplies the step fraction, and the status so far.
Solver = Callable[[Scaled, Scaled, Scalar, Int[Array, ""]], Attempt]


class _Plan(NamedTuple):
    units: Units
    forgiveness: Scalar
    pace: Scalar
    widened_at: Float[Array, " n"]  # In the user's units.
    widened: Bool[Array, ""]
    number: Int[Array, ""]
    wanted: Bool[Array, ""]


def attempt_solve(
    solve: Solver, problem: Problem, ridge: Scalar, status: Int[Array, ""], settings: Settings
) -> Outcome:
    """The first attempt's outcome stands, unless a later one has a verdict."""
    one, rounding = jnp.ones_like(ridge), visible_rounding(problem)
    if settings.fixed_iter:  # There is only one attempt, whose steps forgive the equalities.
        problem = dataclasses.replace(problem, forgiveness=Forgiveness(rounding * one, None) if rounding else None)
        scaled = Scaled.of(problem, find_scaling(problem, True), ridge)
        attempt = solve(scaled, scaled, one, status)
        if is_qp(problem):
            return attempt.outcome
        return _unless(_is_doubtful(scaled, attempt, propose(problem, scaled, attempt.best), settings), attempt.outcome)

    @jax.jit  # So that it is traced once.
    def follow(plan: _Plan) -> tuple[Outcome, _Plan]:
        forgiveness = Forgiveness(plan.forgiveness, plan.forgiveness) if rounding else None
        scaling = find_scaling(problem, settings.fixes_short_loops, plan.units)
        scaled = wider = Scaled.of(dataclasses.replace(problem, forgiveness=forgiveness), scaling, ridge)
        if rounding and not is_qp(problem):
            assert isinstance(program := scaled.program, Problem)
            more = jnp.where(plan.widened, widening(program, plan.widened_at / (scaling.unit * scaling.column)), 0)
            wider = dataclasses.replace(scaled, program=dataclasses.replace(program, h=program.h + more))
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        attempt = solve(wider, scaled, plan.pace, jnp.where(plan.wanted, status, jnp.int32(Status.INVALID_DATA)))
        return _diagnose(problem, scaled, attempt, plan, settings)

    def again(state: tuple[Outcome, _Plan]) -> tuple[Outcome, _Plan]:
        kept, plan = state
        outcome, following = follow(plan)
        undecided = (outcome.status == Status.MAX_ITER) | (outcome.status == Status.STALLED)
        return select(plan.wanted & ((plan.number == 1) | ~undecided), outcome, kept), following

    no = jnp.array(False)
    first = vary(_Plan(as_given(problem), 0 * one, one, problem.c, no, jnp.int32(1), ~no), (problem, status))
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(follow, first)[0])
    return repeat(lambda state: state[1].wanted, again, (blank, first), _ATTEMPTS, False, guard=False)[0]


def _diagnose(
    given: Problem, scaled: Scaled, attempt: Attempt, plan: _Plan, settings: Settings
) -> tuple[Outcome, _Plan]:
    """The attempt's outcome, and the next plan."""
    problem, outcome, curved = scaled.program.model(attempt.best), attempt.outcome, not is_qp(given)
    solved, stuck = outcome.status == Status.SOLVED, outcome.status == Status.STALLED
    failed = (stuck | ((outcome.status == Status.MAX_ITER) & (outcome.iterations >= _LONG_RUN))) & (
        attempt.error > settings.tol
    )
    # A cone program's error may be least at the start, while its iterates head for a solution that is far away.
    point = (
        select(failed & ~attempt.conflict & attempt.last.is_finite(), attempt.last, attempt.best)
        if curved
        else attempt.best
    )
    proposal = propose(given, scaled, point)
    doubtful = _is_doubtful(scaled, attempt, proposal, settings) if curved else jnp.zeros_like(solved)
    unbalanced = doubtful | (proposal.unbalanced & (failed | (solved & ~attempt.polished)))
    rescale = unbalanced | (failed & proposal.uneven & (plan.number == 1))

    forgive = jnp.zeros_like(solved)
    if rounding := visible_rounding(given):
        strict, smoothed = (plan.forgiveness == 0) & (outcome.status <= Status.STALLED), attempt.smoothed
        duals = largest(smoothed.y, problem.over_penalties(smoothed.z))
        large = strict & ~unbalanced & (duals > _LARGE_DUALS * jnp.maximum(largest(problem.c), attempt.dual_scale))
        rounded = once(
            large, lambda point: come_from_rounding(problem, point), smoothed, forgive, settings.fixes_short_loops
        )
        rounded |= strict & attempt.conflict
        rescale &= unbalanced | ~rounded
        forgive = rounded | (strict & failed & (~rescale | (plan.number > 1)))
    shorter = failed & ~unbalanced & (plan.pace > _LEAST_PACE) & curved
    forgiveness = jnp.where(forgive, rounding, plan.forgiveness)
    return _unless(doubtful, outcome), _Plan(
        units=select(rescale, proposal.units, plan.units),
        forgiveness=forgiveness,
        pace=jnp.where(shorter, _SHORTER * plan.pace, plan.pace),
        widened_at=scaled.scaling.unit * scaled.scaling.column * attempt.best.x,
        widened=shorter & (forgiveness > 0),
        number=plan.number + 1,
        wanted=plan.wanted & (rescale | forgive | shorter),
    )


def _is_doubtful(scaled: Scaled, attempt: Attempt, proposal: Proposal, settings: Settings) -> Bool[Array, ""]:
    """Whether unbalanced cones may have hidden an error in a solution.

    They do if they make the whole objective tiny. In a symmetric cone the large rows also excuse the small ones.
    """
    problem, x = scaled.program.model(attempt.best), jnp.abs(attempt.best.x)
    work = inner(x, jnp.abs(problem.c) + (0 if problem.Q is None else problem.Q.diagonal() * x))
    small = (work > 0) & (work < _SMALL_OBJECTIVE * scaled.scaling.least_cost * largest(x))
    hidden = proposal.symmetric_ratio * jnp.maximum(attempt.error, precision_of(x.dtype).exact) > settings.tol
    return (attempt.outcome.status == Status.SOLVED) & proposal.unbalanced & (small | hidden)


def _unless(doubtful: Bool[Array, ""], outcome: Outcome) -> Outcome:
    return outcome._replace(status=jnp.where(doubtful, jnp.int32(Status.STALLED), outcome.status))
