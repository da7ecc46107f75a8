"""The Newton system at a solution, in the user's units: the pure-JAX solve that the derivative rule calls."""

import functools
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


class _Try(NamedTuple):
    scaling: Scaling
    sharp: Bool[Array, ""]  # See `find_ties`.
    step: Point  # From the last try.
    first: Bool[Array, ""]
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
    if settings.may_refit:
        first = vary(_Try(scaling, no, jax.tree.map(jnp.zeros_like, rhs), ~no, ~no), (problem, given, rhs))
        attempt = functools.partial(_try, settings, problem, given, rhs, faint)
        step = repeat(lambda state: state.wanted, attempt, first, 3, False).step
    else:
        step = _solve_scaled(settings, problem, given, rhs, scaling, faint, no)[0]
    finite = rhs.is_finite()
    return vary(jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), step), (problem, given, rhs))


def _try(settings: Settings, problem: Problem, given: Point, rhs: Point, faint: Bool[Array, ""], old: _Try) -> _Try:
    """Poor units may make the system look singular, hide a cone's curvature, or make rounding look like a row.

    So they are fitted again. Ties that still move the rows get a sharp filter, and if that fails too the step is NaN.
    """
    step, fell_short, tied, ties = _solve_scaled(settings, problem, given, rhs, old.scaling, faint, old.sharp)
    doubtful = faint & (bool(visible_rounding(problem)) or not is_qp(problem))
    suspect = old.wanted & (tied | (old.first & (fell_short | doubtful)))

    def plan(last: _Try) -> _Try:
        model, point = last.scaling.apply(problem), last.scaling.scale(given)
        tolerance = jnp.where(old.sharp, cancellation(model), precision_of(point.x.dtype).dependent)
        inexact = tied & ties_move_rows(model, point, ties, tolerance)
        worthwhile = jnp.where(tied & ~inexact, UNEVEN_SIZES, WORTH_CHANGING)  # New units may clip the ties' metric.
        shares = row_shares(model, point, ~tied) if visible_rounding(problem) else None
        units, changed = refit(model, last.scaling, point, suspect & old.first, worthwhile, shares)
        changed &= old.first
        scaling = select(changed, find_scaling(problem, settings.fixes_short_loops, units), last.scaling)
        frame = model.cone.eigenframe(point.s, point.z)
        unresolved = old.sharp & inexact & ~ties.blurred & (inner(frame.s, frame.z) == 0)
        checked = select(unresolved, last.step * jnp.nan, last.step)
        return _Try(scaling, inexact & ~changed, checked, last.first, changed | (inexact & ~old.sharp))

    no = jnp.array(False)
    done = _Try(old.scaling, no, step, no, no)
    return once(suspect, plan, done, done, False)


def _solve_scaled(
    settings: Settings,
    problem: Problem,
    given: Point,
    rhs: Point,
    scaling: Scaling,
    faint: Bool[Array, ""],
    sharp: Bool[Array, ""],
) -> tuple[Point, Bool[Array, ""], Bool[Array, ""], Ties]:
    """Also return whether the refinement fell short, whether there are ties, and those."""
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
    return step, fell_short, tied, ties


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
