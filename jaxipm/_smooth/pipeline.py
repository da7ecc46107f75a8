"""The solve of one smooth program: iterate, polish, smooth, and look for signs that it is not convex."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._assessment import Figures
from .._control import repeat, select, vary
from .._linalg import largest
from .._loop import iterate
from .._methods.guarded import Guarded, guard, guarded_step
from .._methods.phase_one import as_certificate, inner_settings, phase_one
from .._options import Settings
from .._outcome import Outcome, as_promised
from .._polish import complementary, polish
from .._precision import precision_of
from .._problem import Point, Scalar
from .._scaling import Scaled
from .._smoothing import with_product
from .._solution import Status
from .assessment import assess_smooth, violation
from .convexity import visibly_nonconvex
from .program import Smooth
from .scaling import balance, prepare, rescale

_CENTRING_STEPS = 100


def solve_smooth(program: Smooth, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    """`program`, `target`, `warm` and the outcome are in the user's units."""
    tol, fixed = settings.tol, settings.fixed_iter
    scaled, status = prepare(program)
    scaling = scaled.scaling

    def polished(point: Point, wanted: Bool[Array, ""]) -> tuple[Point, Scalar]:
        """The polish works in the units that suit `point`, and its result is judged like any other."""
        given = scaling.unscale(point)
        given = given.with_s(jnp.where(program.present, given.s, 1))
        near = rescale(program, balance(program, program.expand(given), given))
        found = polish(near, near.scaling.scale(given), wanted, tol, fixed)
        point = scaling.scale(near.scaling.unscale(found.point))
        point = point.with_s(jnp.where(program.present, point.s, 1))
        return point, jnp.where(jnp.isfinite(found.error), assess_smooth(scaled, point).error, jnp.inf)

    shortcut = None
    if warm is not None:
        warm = complementary(program.cone, scaling.scale(warm.with_s(jnp.where(program.present, warm.s, 1))))
        shortcut, error = polished(warm, warm.is_finite() & (status == Status.MAX_ITER))
        status = jnp.where(error <= settings.exact_tol, Status.SOLVED, status).astype(jnp.int32)

    run = iterate(scaled, settings.method.start(scaled, warm, fixed), status, settings, assess_smooth)
    point, error = polished(
        run.best, (status == Status.MAX_ITER) & ((run.status == Status.SOLVED) | (run.status == Status.STALLED))
    )
    point = select(error <= tol, point, run.best)
    if shortcut is not None:
        point = select(status == Status.SOLVED, shortcut, point)
    status = jnp.where(error <= tol, Status.SOLVED, run.status)

    last = run.state.point
    visited = jnp.stack([program.x0, (program.x0 + point.x) / 2, point.x, last.x])
    nonconvex = visibly_nonconvex(program, visited, scaling.unscale(last).z)
    if isinstance(run.state, Guarded) and len(program.present):  # The other methods have begun with phase I.
        failed = ((status == Status.MAX_ITER) | (status == Status.STALLED)) & ~nonconvex
        inner = inner_settings(scaled, fixed, settings.max_iter)
        proof = as_certificate(phase_one(scaled.program, program.present, program.x0, inner, wanted=failed)[0])
        proved = failed & assess_smooth(scaled, proof).proves_infeasible
        last, status = select(proved, proof, last), jnp.where(proved, Status.PRIMAL_INFEASIBLE, status)
    status = jnp.where(nonconvex & (status != Status.INVALID_DATA), Status.NONCONVEX, status)

    anchor = None
    if target is not None:
        wanted = (status == Status.SOLVED) & (target > 0)
        centred = _centre(scaled, point, scaling.cost * target, wanted, tol, fixed)
        central = select(wanted & (centred.error <= tol), centred.state.point, point)
        if settings.smooth_value:
            point, status = central, jnp.where(wanted & (centred.error > tol), Status.STALLED, status)
        else:
            anchor = scaling.unscale(central)

    point, figures = _report(scaled, point, last, status)
    return Outcome(point, figures, status.astype(jnp.int32), run.iterations, anchor, run.history)


class _Centred(NamedTuple):
    state: Guarded
    error: Scalar
    unfinished: Bool[Array, ""]


def _centre(
    scaled: Scaled, solution: Point, target: Scalar, wanted: Bool[Array, ""], tol: float, fixed: bool
) -> _Centred:
    """Guarded steps to where `s * z = target`, from the pair that has that product and the solution's `z - s`."""
    program, exact = scaled.program, min(tol, precision_of(target.dtype).exact)
    assert isinstance(program, Smooth)

    def improve(old: _Centred) -> _Centred:
        state, _ = guarded_step(program, old.state, fixed, target=target)
        assessment = assess_smooth(scaled, state.point)
        error = largest(assessment.infeasibility, state.point.s * state.point.z / target - 1)
        error = jnp.where(jnp.isfinite(assessment.error), error, jnp.inf)
        at_rounding = (old.error <= tol) & (error > old.error / 2)
        return select(at_rounding, old._replace(unfinished=~at_rounding), _Centred(state, error, error > exact))

    start = _Centred(
        guard(program, with_product(program.cone, solution, target)), jnp.full_like(target, jnp.inf), wanted
    )
    return repeat(lambda centred: centred.unfinished, improve, vary(start, scaled), _CENTRING_STEPS, fixed)


def _report(scaled: Scaled, best: Point, last: Point, status: Int[Array, ""]) -> tuple[Point, Figures]:
    """The contents that each status promises."""
    assert isinstance(scaled.program, Smooth)
    infeasible, weight = status == Status.PRIMAL_INFEASIBLE, scaled.scaling.cost / violation(scaled.program, last)
    point = select(infeasible, Point(last.x, weight * last.y, weight * last.z, last.s), best)
    return as_promised(scaled.scaling.unscale(point), assess_smooth(scaled, point).figures, status)
