"""The pure-JAX solve of one problem: scale, iterate, polish, smooth, unscale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ._assessment import Figures, assess, farkas_margin, screen
from ._control import select, vary
from ._kkt import solve_exactly
from ._linalg import largest
from ._loop import iterate
from ._options import Settings
from ._polish import complementary, polish
from ._problem import Point, Problem, Scalar
from ._scaling import Scaled, equilibrate
from ._smoothing import centre
from ._solution import History, Status


class Outcome(NamedTuple):
    """What a back end finds, in the user's units. Absent rows hold zeros."""

    point: Point
    figures: Figures
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    anchor: Point | None  # With `grad_smoothing`, the point whose derivative is used.
    history: History | None


def solve_problem(problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    return solve_scaled(equilibrate(problem, settings.fixed_iter), screen(problem), target, warm, settings)


def solve_newton(problem: Problem, point: Point, rhs: Point, fixed: bool) -> Point:
    """Solve the Newton system at a solution, in the user's units."""
    scaled = equilibrate(problem, fixed)
    scaling = scaled.scaling
    point = scaling.scale(point)
    step = solve_exactly(
        scaled.program.model(point), point.s, point.z, vary(scaling.scale_residual(rhs), scaled), fixed
    )
    return scaling.unscale(step)


def solve_scaled(
    scaled: Scaled, status: Int[Array, ""], target: Scalar | None, warm: Point | None, settings: Settings
) -> Outcome:
    """Solve unless `status`, from `screen`, already rules it out. `target` and `warm` are in the user's units."""
    tol, fixed, scaling = settings.tol, settings.fixed_iter, scaled.scaling
    shortcut = None
    if warm is not None:
        # After a small change in the data, the old active set is often right or one correction away.
        warm = scaling.scale(warm)
        warm = complementary(scaled.program.cone, warm.with_s(jnp.where(scaling.present, warm.s, 1)))
        usable = warm.is_finite()
        warm = select(usable, warm, jax.tree.map(jnp.zeros_like, warm))
        shortcut = polish(scaled, warm, usable & (status == Status.MAX_ITER), tol, fixed)
        status = jnp.where(shortcut.error <= settings.exact_tol, Status.SOLVED, status).astype(jnp.int32)

    run = iterate(scaled, settings.method.start(scaled, warm, fixed), status, settings)
    stepped = status == Status.MAX_ITER
    wanted = stepped & ((run.status == Status.SOLVED) | (run.status == Status.STALLED))
    polished = polish(scaled, run.best, wanted, tol, fixed)
    if shortcut is not None:
        polished = select(status == Status.SOLVED, shortcut, polished)
    point = select(polished.error <= tol, polished.point, run.best)
    status = jnp.where(polished.error <= tol, Status.SOLVED, run.status)

    anchor = None
    if target is not None:
        wanted = (status == Status.SOLVED) & (target > 0)
        centred = centre(scaled, point, scaling.cost * target, wanted, tol, fixed)
        central = select(wanted & (centred.error <= tol), centred.point, point)
        if settings.smooth_value:
            point, status = central, jnp.where(wanted & (centred.error > tol), Status.STALLED, status)
        else:
            anchor = scaling.unscale(central)

    point, figures = _report(scaled, point, run.state.point, status)
    return Outcome(point, figures, status.astype(jnp.int32), run.iterations, anchor, run.history)


def _report(scaled: Scaled, best: Point, last: Point, status: Int[Array, ""]) -> tuple[Point, Figures]:
    """The contents that each status promises."""
    scaling, figures = scaled.scaling, assess(scaled, best).figures
    point, zero = scaling.unscale(best), jax.tree.map(jnp.zeros_like, best)
    if isinstance(scaled.program, Problem):
        proof = scaling.unscale(last)
        farkas = proof * (scaling.cost / farkas_margin(scaled.program, last))
        point = select(status == Status.PRIMAL_INFEASIBLE, Point(point.x, farkas.y, farkas.z, point.s), point)
        point = select(
            status == Status.DUAL_INFEASIBLE, Point(proof.x / largest(proof.x), zero.y, zero.z, zero.s), point
        )
    objective = jnp.where(status == Status.PRIMAL_INFEASIBLE, jnp.inf, figures.objective)
    objective = jnp.where(status == Status.DUAL_INFEASIBLE, -jnp.inf, objective)
    result = point, Figures(objective, figures.primal_residual, figures.dual_residual, figures.gap)
    filler = jnp.where(status == Status.INVALID_DATA, jnp.nan, 0).astype(objective.dtype)
    return jax.tree.map(lambda array: jnp.where(status >= Status.NONCONVEX, filler, array), result)
