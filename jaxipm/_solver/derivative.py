"""The Newton system at a solution, in the user's units: the pure-JAX solve that the derivative rule calls."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import once, select, vary
from .._newton.refinement import solve_exactly
from .._newton.ties import find_ties, side_across, step_across, ties_move_rows
from .._problem.natural_units import has_faint_entries
from .._problem.program import Point, Problem, is_qp
from .._problem.scaling import Scaled, Scaling, find_scaling
from .._problem.units import first_units, propose, refit
from .._thresholds import UNEVEN_SIZES, WORTH_CHANGING
from .settings import Settings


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
    faint = has_faint_entries(scaling.apply(problem))
    step, suspect, exact_ties = _solve_scaled(settings, problem, given, rhs, scaling, faint)
    if settings.may_refit:  # The variables' units may be all that makes the system look singular.

        def again(scaling: Scaling) -> Point:
            worthwhile = jnp.where(exact_ties, UNEVEN_SIZES, WORTH_CHANGING)  # New units may clip the ties' metric.
            units, changed = refit(scaling.apply(problem), scaling, scaling.scale(given), suspect, worthwhile)
            refitted = find_scaling(problem, settings.fixes_short_loops, units)
            return select(changed, _solve_scaled(settings, problem, given, rhs, refitted, faint)[0], step)

        step = once(suspect, again, scaling, step, False)
    finite = rhs.is_finite()
    return vary(jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), step), (problem, given, rhs))


@functools.partial(jax.jit, static_argnums=0)  # So that it is traced once.
def _solve_scaled(
    settings: Settings, problem: Problem, given: Point, rhs: Point, scaling: Scaling, faint: Bool[Array, ""]
) -> tuple[Point, Bool[Array, ""], Bool[Array, ""]]:
    """Also return whether the system looks singular, and whether it has ties that are exact."""
    particular = None
    if not is_qp(problem):
        particular = _particular(problem, given, rhs, scaling)
        rhs = Point(rhs.x - problem.G_transposed(particular.z), rhs.y, rhs.z - particular.s, jnp.zeros_like(rhs.s))

    model, point = scaling.apply(problem), scaling.scale(given)
    ties = find_ties(model, scaling.column, point, settings.fixed_iter)
    tied = jnp.any(ties.spread(jnp.ones_like(point.x)) > 0)
    rhs = side_across(ties, vary(scaling.scale_residual(rhs), model))
    step, fell_short = solve_exactly(model, point, rhs, settings.refinement(model), faint, tied)
    step = scaling.unscale(step_across(ties, step))
    step = step if particular is None else step + particular
    return step, fell_short | tied, tied & ~ties_move_rows(model, point, ties)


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
