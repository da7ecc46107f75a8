"""The solve of one smooth program: iterate, polish, smooth, and look for signs that it is not convex."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cones.base import Vector
from .._jax.control import select
from .._methods.guarded import Guarded, guard, guarded_step
from .._problem.assessment import Figures, assess_model
from .._problem.program import Point, Scalar
from .._problem.scaling import Scaled
from .._problem.smooth import Smooth
from .._problem.smooth_assessment import assess_smooth, violation
from .._problem.smooth_scaling import balance, prepare, rescale
from .._problem.solution import Status
from .._thresholds import precision_of
from .convexity import visibly_nonconvex
from .loop import advance, begin
from .outcome import Outcome, as_promised
from .phase_one import as_certificate, inner_settings, phase_one
from .polish import Polished, polish
from .sensitivity import is_settled, needs_sensitivity_test
from .settings import Settings
from .smoothing import Centring, as_smoothed, smooth
from .starts import first_state
from .warm_start import try_shortcut

_CENTRING_STEPS = 100


def solve_smooth(program: Smooth, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    """`program`, `target`, `warm` and the outcome are in the user's units."""
    tol, fixed = settings.tol, settings.fixed_iter
    scaled, status = prepare(program)
    scaling = scaled.scaling

    def rebalanced(point: Point) -> tuple[Scaled, Point]:
        """The program and `point`, in the units that suit the point."""
        given = scaling.unscale(point)
        given = given.with_s(jnp.where(program.present, given.s, 1))
        near = rescale(program, balance(program, program.expand(given), given))
        return near, near.scaling.scale(given)

    def polisher(point: Point, wanted: Bool[Array, ""]) -> Polished:
        """The result is judged like any other point."""
        near, point = rebalanced(point)
        found = polish(near, point, wanted, settings, assess_model)
        point = scaling.scale(near.scaling.unscale(found.point))
        point = point.with_s(jnp.where(program.present, point.s, 1))
        judged = assess_smooth(scaled, point)
        return found._replace(point=point, error=jnp.where(jnp.isfinite(found.error), judged.error, jnp.inf))

    shortcut = try_shortcut(scaled, warm, status, polisher, settings.exact_tol)
    status, start = shortcut.status, first_state(scaled, shortcut.warm, settings)
    # At the edge of a domain the polish cannot help, and float32's tolerance alone would leave x too rough.
    goal = tol / 100 if needs_sensitivity_test(start.point) else tol
    run = advance(scaled, begin(scaled, start, status, settings, assess_smooth), goal, settings, assess_smooth)
    run = run._replace(
        status=jnp.where((status == Status.MAX_ITER) & (run.best_error <= tol), Status.SOLVED, run.status)
    )
    ended = (status == Status.MAX_ITER) & ((run.status == Status.SOLVED) | (run.status == Status.STALLED))
    polished = shortcut.or_else(polisher(run.best, ended))
    point = select(polished.error <= tol, polished.point, run.best)
    status = jnp.where(polished.error <= tol, Status.SOLVED, run.status)

    last = run.state.point
    visited = jnp.stack([program.x0, (program.x0 + point.x) / 2, point.x, last.x])
    nonconvex = visibly_nonconvex(program, visited, scaling.unscale(last).z)
    if isinstance(run.state, Guarded) and len(program.present):  # The other methods have begun with phase I.
        failed = ((status == Status.MAX_ITER) | (status == Status.STALLED)) & ~nonconvex
        inner = inner_settings(scaled, fixed, settings.max_iter)
        proof = as_certificate(
            phase_one(scaled.program, program.present, program.x0, inner, first_state, wanted=failed)[0]
        )
        proved = failed & assess_smooth(scaled, proof).proves_infeasible
        last, status = select(proved, proof, last), jnp.where(proved, Status.PRIMAL_INFEASIBLE, status)
    status = jnp.where(nonconvex & (status != Status.INVALID_DATA), Status.NONCONVEX, status)

    if needs_sensitivity_test(point):
        unsettled = (status == Status.SOLVED) & ~is_settled(*rebalanced(point), settings)
        status = jnp.where(unsettled, Status.STALLED, status)

    anchor = None
    if target is not None:
        centring = _guarded_centring(scaled, point, scaling.cost * target, fixed)
        central, failed = smooth(scaled, point, target, status == Status.SOLVED, settings, centring)
        point, anchor, status = as_smoothed(scaled, point, central, failed, status, settings)

    point, figures = _report(scaled, point, last, status)
    return Outcome(point, figures, status.astype(jnp.int32), run.iterations, anchor, run.history)


def _guarded_centring(scaled: Scaled, solution: Point, target: Scalar, fixed: bool) -> Centring:
    program = scaled.program
    assert isinstance(program, Smooth)

    def step(point: Point, residual: Point, targets: Vector, old: Guarded) -> tuple[Point, Guarded]:
        new, _ = guarded_step(program, dataclasses.replace(old, point=point), fixed, targets=targets)
        return new.point, new

    # The regularisation caps `z / s`. A row with no interior reaches that cap at `s = sqrt(shift * target)`, and then
    # hardly moves.
    precision = precision_of(target.dtype)
    negligible = jnp.maximum(precision.tol, jnp.sqrt(precision.interior.inequality * target) / 5)
    return Centring(
        assess_smooth, step, guard(program, solution), _CENTRING_STEPS, negligible, jnp.zeros_like(program.present)
    )


def _report(scaled: Scaled, best: Point, last: Point, status: Int[Array, ""]) -> tuple[Point, Figures]:
    """The contents that each status promises."""
    assert isinstance(scaled.program, Smooth)
    infeasible, weight = status == Status.PRIMAL_INFEASIBLE, scaled.scaling.cost / violation(scaled.program, last)
    point = select(infeasible, Point(last.x, weight * last.y, weight * last.z, last.s), best)
    return as_promised(scaled.scaling.unscale(point), assess_smooth(scaled, point).figures, status)
