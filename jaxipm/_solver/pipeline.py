"""The pure-JAX solve of one problem: scale, iterate, polish, smooth, unscale."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax.control import select, vary
from .._jax.linalg import largest
from .._newton.refinement import solve_exactly
from .._newton.ties import across_ties, solve_across
from .._problem.assessment import Figures, assess
from .._problem.certificates import farkas_margin
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar, is_qp
from .._problem.rounding import convexify
from .._problem.scaling import Scaled, Scaling, find_scaling
from .._problem.solution import Status
from .attempts import attempt_solve
from .farkas import purify
from .floors import solve_unfloored
from .outcome import Outcome, as_promised
from .polish import polish
from .sensitivity import is_settled, needs_second_opinion
from .settings import Settings
from .smoothing import newton_centring, smooth
from .warm_start import try_shortcut


@functools.partial(jax.jit, static_argnums=0)  # A derivative and its transpose share one trace.
def solve_newton(settings: Settings, known: Scaling | None, problem: Problem, point: Point, rhs: Point) -> Point:
    """Solve the Newton system at a solution, in the user's units. `known` is the scaling that the solve found."""
    return settings.run(functools.partial(_solve_newton, settings), known, problem, point, rhs)


def _solve_newton(settings: Settings, known: Scaling | None, problem: Problem, point: Point, rhs: Point) -> Point:
    scaling = find_scaling(problem, settings.fixes_short_loops) if known is None else known
    model, point = scaling.apply(problem), scaling.scale(point)
    projection = across_ties(model, scaling.column, point, settings.fixed_iter)
    solve = functools.partial(solve_exactly, model, point, effort=settings.refinement(model))
    scaled_rhs = scaling.scale_residual(rhs)
    if not (products := model.cone.product_rows()).all():  # The other rows' frames have `s + z = 1` in any units.
        frame = model.cone.eigenframe(point.s, point.z)
        gain = jnp.where(products, 1, frame.z * scaling.inequality / scaling.cost + frame.s / scaling.inequality)
        scaled_rhs = scaled_rhs.with_s(frame.slack_out(gain * frame.slack_in(scaled_rhs.s)))
    step = solve_across(projection, solve, vary(scaled_rhs, model))
    finite = rhs.is_finite()
    step = jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), scaling.unscale(step))
    return vary(step, (problem, point, rhs))


def solve_problem(problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    """`target` and `warm` are in the user's units."""
    solve = functools.partial(_solve_problem, settings)
    return settings.run(solve if problem.floored else functools.partial(solve_unfloored, solve), problem, target, warm)


def _solve_problem(settings: Settings, problem: Problem, target: Scalar | None, warm: Point | None) -> Outcome:
    tol, fixed = settings.tol, settings.fixed_iter
    scaled, status = _prepare(problem, settings.fixes_short_loops)
    polisher = functools.partial(polish, scaled, settings=settings)
    shortcut = try_shortcut(scaled, warm, status, polisher, settings.exact_tol)
    status = shortcut.status

    scaled, run, polished = attempt_solve(scaled, shortcut.warm, status, settings)
    polished = shortcut.or_else(polished)
    point = select(polished.error <= tol, polished.point, run.best)
    solved = (polished.error <= tol) | ((status == Status.MAX_ITER) & (run.best_error <= tol))
    unbounded = (run.status == Status.MAX_ITER) & (run.assessment.ray_error <= precision_of(point.x.dtype).last_ray)
    status = jnp.where(solved, Status.SOLVED, jnp.where(unbounded, Status.DUAL_INFEASIBLE, run.status))
    if needs_second_opinion(point):
        status = jnp.where(solved & ~is_settled(scaled, point, settings), Status.STALLED, status)

    last = run.state.point
    if is_qp(problem) and not fixed:
        last, infeasible = purify(scaled, last, (status == Status.MAX_ITER) | (status == Status.STALLED))
        status = jnp.where(infeasible, Status.PRIMAL_INFEASIBLE, status)

    anchor = None
    if target is not None:
        centring = newton_centring(scaled, fixed)
        point, anchor, failed = smooth(scaled, point, target, status == Status.SOLVED, settings, centring)
        status = jnp.where(failed, Status.STALLED, status)

    point, figures = _report(scaled, point, last, status)
    return Outcome(point, figures, status.astype(jnp.int32), run.iterations, anchor, run.history, scaled.scaling)


def _prepare(problem: Problem, fixed: bool) -> tuple[Scaled, Int[Array, ""]]:
    """The scaled problem, with `INVALID_DATA` or `NONCONVEX` if the data show it, and otherwise `MAX_ITER`."""
    arrays = jax.tree.leaves((problem.Q, problem.c, problem.A, problem.b, problem.rows.G, problem.h))
    valid = jnp.array([jnp.isfinite(array).all() for array in arrays]).all()
    problem, ridge, convex = convexify(problem, fixed)
    status = jnp.where(valid, jnp.where(convex, Status.MAX_ITER, Status.NONCONVEX), Status.INVALID_DATA)
    return Scaled.of(problem, find_scaling(problem, fixed), ridge), status.astype(jnp.int32)


def _report(scaled: Scaled, best: Point, last: Point, status: Int[Array, ""]) -> tuple[Point, Figures]:
    """The contents that each status promises."""
    scaling, zero = scaled.scaling, jax.tree.map(jnp.zeros_like, best)
    point, proof = scaling.unscale(best), scaling.unscale(last)
    duals = last * (1 / largest(last.y, last.z))  # They may be close to overflowing.
    farkas = scaling.unscale(duals * (scaling.cost / farkas_margin(scaled.program.model(last), duals)))
    point = select(status == Status.PRIMAL_INFEASIBLE, Point(point.x, farkas.y, farkas.z, point.s), point)
    point = select(status == Status.DUAL_INFEASIBLE, Point(proof.x / largest(proof.x), zero.y, zero.z, zero.s), point)
    return as_promised(point, assess(scaled, best).figures, status)
