"""The Newton system at a solution, in the user's units: the pure-JAX solve that the derivative rule calls."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import once, repeat, select, vary
from .._jax.linalg import inner
from .._matrices.base import Ties
from .._newton.refinement import solve_exactly
from .._newton.ties import find_ties, side_across, step_across, ties_move_rows
from .._problem.natural_units import has_faint_entries
from .._problem.program import Point, Problem, is_qp
from .._problem.rounding import cancellation, visible_rounding
from .._problem.scaling import Scaled, Scaling, find_scaling
from .._problem.units import first_units, propose, refit
from .._thresholds import UNEVEN_SIZES, WORTH_CHANGING, precision_of
from .duals import row_shares
from .settings import Settings


class _Solved(NamedTuple):
    step: Point
    fell_short: Bool[Array, ""]  # Of the refinement.
    tied: Bool[Array, ""]
    ties: Ties


class _Retry(NamedTuple):
    step: Point  # The latest.
    sharp: Bool[Array, ""]  # See `find_ties`.
    wanted: Bool[Array, ""]


@functools.partial(jax.jit, static_argnums=0)  # A derivative and its transpose share one trace.
def solve_newton(settings: Settings, known: Scaling | None, problem: Problem, point: Point, rhs: Point) -> Point:
    """`known` is the scaling that the solve found."""
    return settings.run(functools.partial(_solve_newton, settings), known, problem, point, rhs)


def _solve_newton(settings: Settings, known: Scaling | None, problem: Problem, given: Point, rhs: Point) -> Point:
    if known is None:
        units = None if settings.fixed_iter else first_units(problem)
        scaling = find_scaling(problem, settings.fixes_short_loops, units)
    else:
        scaling = known if is_qp(problem) else _balanced(problem, given, known, settings)
    faint, no = has_faint_entries(scaling.apply(problem)), jnp.array(False)
    solve = functools.partial(_solve_scaled, settings, problem, given, rhs, faint)
    step, fell_short, tied, ties = solve(scaling, no)
    # Poor units may make the system look singular, hide a cone's curvature, or make rounding look like a row.
    suspect = fell_short | tied | (faint & (bool(visible_rounding(problem)) or not is_qp(problem)))

    def in_new_units(step: Point) -> Point:
        model, point = scaling.apply(problem), scaling.scale(given)
        inexact = tied & ties_move_rows(model, point, ties, precision_of(point.x.dtype).dependent)
        worthwhile = jnp.where(tied & ~inexact, UNEVEN_SIZES, WORTH_CHANGING)  # New units may clip the ties' metric.
        shares = row_shares(model, point, ~tied) if visible_rounding(problem) else None
        units, changed = refit(model, scaling, point, suspect, worthwhile, shares)
        refitted = select(changed, find_scaling(problem, settings.fixes_short_loops, units), scaling)
        retry = functools.partial(
            _retry, functools.partial(solve, refitted), refitted.apply(problem), refitted.scale(given)
        )
        first = vary(_Retry(step, inexact & ~changed, suspect & (inexact | changed)), (problem, given, rhs))
        return repeat(lambda state: state.wanted, retry, first, 2, False).step

    if settings.may_refit:
        step = once(suspect, in_new_units, step, step, False)
    finite = rhs.is_finite()
    return vary(jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), step), (problem, given, rhs))


def _retry(solve: Callable[[Bool[Array, ""]], _Solved], model: Problem, point: Point, old: _Retry) -> _Retry:
    """Ties that move the rows get a sharp filter, and if that fails too the step is NaN."""
    step, _, tied, ties = solve(old.sharp)
    tolerance = jnp.where(old.sharp, cancellation(model), precision_of(point.x.dtype).dependent)
    inexact, frame = tied & ties_move_rows(model, point, ties, tolerance), model.cone.eigenframe(point.s, point.z)
    unresolved = old.sharp & inexact & ~ties.blurred & (inner(frame.s, frame.z) == 0)
    return _Retry(select(unresolved, step * jnp.nan, step), inexact, inexact & ~old.sharp)


def _solve_scaled(
    settings: Settings,
    problem: Problem,
    given: Point,
    rhs: Point,
    faint: Bool[Array, ""],
    scaling: Scaling,
    sharp: Bool[Array, ""],
) -> _Solved:
    particular = None
    if not is_qp(problem):
        particular = _particular(problem, given, rhs, scaling)
        rhs = Point(rhs.x - problem.G_transposed(particular.z), rhs.y, rhs.z - particular.s, jnp.zeros_like(rhs.s))

    model, point = scaling.apply(problem), scaling.scale(given)
    ties = find_ties(model, scaling.column, point, settings.fixed_iter, sharp)
    tied = jnp.any(ties.spread(jnp.ones_like(point.x)) > 0)
    rhs = side_across(ties, vary(scaling.scale_residual(rhs), model))
    step, fell_short = solve_exactly(model, point, rhs, settings.refinement(model), faint, tied)
    step = scaling.unscale(step_across(ties, step))
    step = step if particular is None else step + particular
    return _Solved(step, fell_short, tied, ties)


def _balanced(problem: Problem, given: Point, scaling: Scaling, settings: Settings) -> Scaling:
    """Cones may be balanced enough for a solve to succeed, and still make this system look singular."""
    proposal = propose(problem, Scaled(scaling.apply(problem), scaling), scaling.scale(given), True)
    short = settings.fixes_short_loops
    return once(proposal.unbalanced, functools.partial(find_scaling, problem, short), proposal.units, scaling, short)


def _particular(problem: Problem, point: Point, rhs: Point, scaling: Scaling) -> Point:
    """A solution of the last equation, `z ds + s dz = rhs.s`.

    That is written in the frame of the user's rows, which balancing does not keep. It does keep the solutions for a
    right side of zero.
    """
    frame = problem.cone.eigenframe(point.s, point.z)
    side = jnp.where(scaling.present, frame.slack_in(rhs.s), 0)
    active = frame.z * scaling.cost > frame.s * scaling.inequality**2
    ds, dz = jnp.where(active, side / frame.z, 0), jnp.where(active, 0, side / frame.s)
    return Point(jnp.zeros_like(rhs.x), jnp.zeros_like(rhs.y), frame.dual_out(dz), frame.slack_out(ds))
