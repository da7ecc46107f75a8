"""Solve a problem as it is given, and then again where some change may help.

- Before anything else, the variables' units are fitted to the matrices again, since they may be all that is wrong.
  So they are once more after the rounding is forgiven, since only then may a point show the active rows.
- If the variables' sizes differ much, or a cone's rows do, it is solved in units that suit the last attempt's point.
- If the rounding of float32 data may explain a failure, or does explain the duals, each row gets an allowance for it.
- A cone program that stalls takes shorter steps, which keep further from the boundaries. With rounded data its cones
  are widened too.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import once, repeat, select, vary
from .._jax.linalg import inner, largest
from .._problem.assessment import objective_floor
from .._problem.program import Forgiveness, Point, Problem, Scalar, is_qp
from .._problem.rounding import visible_rounding, widening
from .._problem.scaling import Scaled, Scaling, Units, find_scaling
from .._problem.solution import Status
from .._problem.units import first_units, propose, refit
from .._thresholds import (
    ATTEMPTS,
    HIDDEN_ERROR,
    LARGE_DUALS,
    LARGE_SUPPORT,
    LEAST_STEP_SCALE,
    LONG_RUN,
    OBJECTIVE_AGREEMENT,
    SHORTER_STEPS,
    WORTH_CHANGING,
)
from .duals import come_from_rounding
from .outcome import Outcome
from .settings import Settings


class Attempt(NamedTuple):
    """Its points are in equilibrated units."""

    outcome: Outcome
    best: Point
    last: Point
    smoothed: Point  # `best`, if there is no smoothing.
    error: Scalar  # Of `best`.
    dual_scale: Scalar
    polished: Bool[Array, ""]
    conflict: Bool[Array, ""]  # Whether it ended because rows disagree by their rounding, or could not be smoothed.


# Of the problem to solve, the one to report on, what multiplies the step fraction, and the status so far.
Solver = Callable[[Scaled, Scaled, Scalar, Int[Array, ""]], Attempt]


class _Plan(NamedTuple):
    units: Units
    forgiveness: Scalar
    step_scale: Scalar
    widened_at: Float[Array, " n"]  # In the user's units.
    widened: Bool[Array, ""]
    objective: Scalar  # Of the first attempt that came near a solution, or NaN,
    margin: Scalar  # and by how much a solution's may differ from it.
    number: Int[Array, ""]  # A refit does not count.
    refit: Bool[Array, ""]  # Whether nothing has changed but the variables' units, which come from the matrices.
    may_refit: Bool[Array, ""]  # After the first attempt, and after the first that forgives.
    to_polish: Bool[Array, ""]  # Whether it counts only if it is polished, since the last one was a solution already.
    wanted: Bool[Array, ""]


def attempt_solve(
    solve: Solver, problem: Problem, ridge: Scalar, status: Int[Array, ""], settings: Settings
) -> Outcome:
    """The first attempt's outcome stands, unless a later one has a verdict."""
    one, rounding = jnp.ones_like(ridge), visible_rounding(problem)
    if settings.fixed_iter:  # There is only one attempt, so the equalities have their allowance from the first step.
        problem = dataclasses.replace(problem, forgiveness=Forgiveness(rounding * one, None) if rounding else None)
        scaled = Scaled.of(problem, find_scaling(problem, True), ridge)
        attempt = solve(scaled, scaled, one, status)
        if is_qp(problem):
            return attempt.outcome
        hidden = propose(problem, scaled, attempt.best, attempt.polished).hidden_error
        return _unless(hidden > HIDDEN_ERROR * settings.tol, attempt.outcome)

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
        attempt = solve(wider, scaled, plan.step_scale, jnp.where(plan.wanted, status, jnp.int32(Status.INVALID_DATA)))
        return _diagnose(problem, scaled, attempt, plan, settings)

    def again(state: tuple[Outcome, _Plan]) -> tuple[Outcome, _Plan]:
        kept, plan = state
        outcome, following = follow(plan)
        undecided = (outcome.status == Status.MAX_ITER) | (outcome.status == Status.STALLED)
        first = (plan.number == 1) & ~plan.refit
        # The derivative fits its own Newton units. Applied twice, they would magnify rounding or noise in the matrices.
        regrown = plan.refit & ((plan.forgiveness > 0) | (not is_qp(problem)))
        outcome = outcome._replace(scaling=select(regrown, kept.scaling, outcome.scaling))
        return select(plan.wanted & (first | ~undecided), outcome, kept), following

    no, nan = jnp.array(False), jnp.nan * one
    units = first_units(problem, settings.keeps_units)
    first = vary(_Plan(units, 0 * one, one, problem.c, no, nan, nan, jnp.int32(1), no, ~no, no, ~no), (problem, status))
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(follow, first)[0])
    return repeat(lambda state: state[1].wanted, again, (blank, first), ATTEMPTS + 2, False, guard=False)[0]


def _diagnose(
    given: Problem, scaled: Scaled, attempt: Attempt, plan: _Plan, settings: Settings
) -> tuple[Outcome, _Plan]:
    """The attempt's outcome, and the next plan."""
    problem, outcome, curved = scaled.program.model(attempt.best), attempt.outcome, not is_qp(given)
    solved, stuck = outcome.status == Status.SOLVED, outcome.status == Status.STALLED
    failed = (stuck | ((outcome.status == Status.MAX_ITER) & (outcome.iterations >= LONG_RUN))) & (
        attempt.error > settings.tol
    )
    # If the solution is far away, the best point may be the start. The last iterate then shows its units better.
    near = settings.tol**0.5
    far = failed & ~attempt.conflict & ~(attempt.error <= near) & attempt.last.is_finite()
    point = select(far, attempt.last, attempt.best) if curved else attempt.best
    proposal = propose(given, scaled, point, solved & attempt.polished)
    doubtful = solved & (proposal.hidden_error > HIDDEN_ERROR * settings.tol)
    rough = ~attempt.polished | (proposal.symmetric_ratio * attempt.error > settings.tol)
    if outcome.ambiguous is not None:  # In an unbalanced cone, independent rows may look dependent.
        rough |= outcome.ambiguous
    unbalanced = proposal.unbalanced & (failed | doubtful | (solved & rough))
    rescale = unbalanced | (failed & proposal.uneven & (plan.number == 1))

    forgive = large = rounded = jnp.zeros_like(solved)
    if rounding := visible_rounding(given):
        strict = (plan.forgiveness == 0) & (outcome.status <= Status.STALLED)
        large = strict & ~unbalanced & _has_large_duals(problem, scaled.scaling, attempt)
        test = functools.partial(come_from_rounding, problem)
        rounded = (strict & attempt.conflict) | once(large, test, attempt.smoothed, rounded, settings.fixes_short_loops)
        rescale &= unbalanced | ~rounded
        forgive = rounded | (strict & failed & (~rescale | (plan.number > 1)))
    shorter = failed & ~unbalanced & (plan.step_scale > LEAST_STEP_SCALE) & curved
    wanted = (rescale | forgive | shorter) & (plan.number < ATTEMPTS)

    # Any other change might only make up for poor units, in which rounding cannot be told from a small singular value.
    units, changed = select(rescale, proposal.units, plan.units), jnp.zeros_like(solved)
    if settings.may_refit and not settings.keeps_units:
        may_grow = ((failed | (solved & ~attempt.polished)) & ~rounded) | unbalanced
        suspect = plan.wanted & plan.may_refit & (may_grow | large | rounded)
        fit = functools.partial(refit, problem, scaled.scaling, may_grow=may_grow & suspect, worthwhile=WORTH_CHANGING)
        fitted, changed = once(suspect, fit, attempt.best, (units, changed), False)
        units, forgive, shorter = select(changed, fitted, units), forgive & ~changed, shorter & ~changed
    forgiveness = jnp.where(forgive, rounding, plan.forgiveness)

    # If the optimum is not attained, each change of units lets x run further, until any violation is small beside it.
    # So a solution must have the objective of the first attempt that came near one.
    objective = outcome.figures.objective
    doubtful |= ~plan.widened & (jnp.abs(objective - plan.objective) > plan.margin)
    first = jnp.isnan(plan.objective) & (jnp.maximum(attempt.error, proposal.hidden_error) <= near) & curved
    size = jnp.maximum(jnp.abs(objective), objective_floor(scaled.scaling) / scaled.scaling.cost)
    needless = plan.to_polish & ~(solved & attempt.polished)
    outcome = outcome._replace(status=jnp.where(needless, jnp.int32(Status.STALLED), outcome.status))
    return _unless(doubtful, outcome), _Plan(
        units=units,
        forgiveness=forgiveness,
        step_scale=jnp.where(shorter, SHORTER_STEPS * plan.step_scale, plan.step_scale),
        widened_at=scaled.scaling.unit * scaled.scaling.column * attempt.best.x,
        widened=shorter & (forgiveness > 0),
        objective=jnp.where(first, objective, plan.objective),
        margin=jnp.where(first, OBJECTIVE_AGREEMENT * near * size, plan.margin),
        number=jnp.where(changed, plan.number, plan.number + 1),
        refit=changed,
        may_refit=forgive,
        to_polish=changed & solved & ~attempt.polished & ~wanted,
        wanted=plan.wanted & ~needless & (wanted | changed),
    )


def _has_large_duals(problem: Problem, scaling: Scaling, attempt: Attempt) -> Bool[Array, ""]:
    """The first sign holds at rest too, and the second in any units."""
    point, x = attempt.smoothed, jnp.abs(attempt.smoothed.x)
    duals, support = largest(point.y, problem.over_penalties(point.z)), inner(jnp.abs(problem.b), jnp.abs(point.y))
    terms = jnp.maximum(inner(x, jnp.abs(problem.c) + problem.matrices.Q_diagonal() * x), objective_floor(scaling))
    costs = jnp.maximum(largest(problem.c), attempt.dual_scale)
    return (duals > LARGE_DUALS * costs) | (support > LARGE_SUPPORT * terms)


def _unless(doubtful: Bool[Array, ""], outcome: Outcome) -> Outcome:
    """Withdraw a solution that is in doubt."""
    withdrawn = doubtful & (outcome.status == Status.SOLVED)
    return outcome._replace(status=jnp.where(withdrawn, jnp.int32(Status.STALLED), outcome.status))
