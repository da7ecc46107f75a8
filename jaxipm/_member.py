"""One member of a batch: from its arrays to a problem, and from a back end's outcome to a differentiable `Solution`."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import _backend
from ._cones.base import Cone
from ._cones.nonnegative import NonNegative
from ._derivative import attach_derivative
from ._failure import checked
from ._inputs import Data
from ._options import Settings
from ._outcome import Outcome
from ._problem import INFINITY, Point, Problem, Program, Rows, Scalar
from ._solution import Solution, Status

_BOUND_SIGNS = {"lb": -1, "ub": 1}


def solve_member(data: Data, settings: Settings, cone: Cone | None = None) -> Solution:
    """Solve a QP, or with `cone` a cone program."""
    problem = build_problem(data, cone)
    settings.method.check(problem)
    backend = _backend.choose_backend(problem, settings)
    arguments = jax.lax.stop_gradient((problem, smoothing_target(data), warm_point(data)))
    outcome = _backend.solve(backend, *arguments, settings)
    point, objective, status = differentiable(problem, data, outcome, backend, settings)
    # An absent row has no dual, and all of its right side for a slack.
    s, z = problem.rows.split(point.s)[0], jnp.where(problem.rows.present, point.z, 0)
    if "h" in data:
        s = jnp.where(problem.rows.split(problem.rows.present)[0], s, jax.lax.stop_gradient(data["h"]))
    z, bound_duals = problem.rows.split(z)
    bounds = dict(zip((name for name in _BOUND_SIGNS if name in data), bound_duals, strict=True))
    return build_solution(Point(point.x, point.y, z, s), objective, status, outcome, **bounds)


def build_problem(data: Data, cone: Cone | None = None) -> Problem:
    """Stack the bounds under the inequalities, and mark the rows that are absent."""
    c = data["c"]
    no_rows, nothing = jnp.zeros((0, len(c)), c.dtype), jnp.zeros(0, c.dtype)
    signs = {name: sign for name, sign in _BOUND_SIGNS.items() if name in data}
    bounds = (jnp.broadcast_to(sign * data[name], c.shape) for name, sign in signs.items())
    h = jnp.concatenate([data.get("h", nothing), *bounds])
    cone = NonNegative(len(h)) if cone is None else cone
    absent = (h >= INFINITY) & cone.linear_rows()
    rows = Rows(data.get("G", no_rows), ~absent, tuple(signs.values()))
    A, b = data.get("A", no_rows), data.get("b", nothing)
    return Problem(Q=data.get("Q"), c=c, A=A, b=b, rows=rows, h=jnp.where(absent, 1, h), cone=cone)


def smoothing_target(data: Data) -> Scalar | None:
    return data.get("smoothing", data.get("grad_smoothing"))


def warm_point(data: Data) -> Point | None:
    """The warm start with its bounds stacked. It is NaN, and so is ignored, if it holds no iterate."""
    if "warm_start.x" not in data:
        return None
    x, bounds = data["warm_start.x"], [name for name in _BOUND_SIGNS if name in data]
    z = jnp.concatenate([data["warm_start.z"], *(data[f"warm_start.z_{name}"] for name in bounds)])
    room = (jnp.where(data[f"warm_start.z_{name}"] > 0, 0, _BOUND_SIGNS[name] * (data[name] - x)) for name in bounds)
    s = jnp.minimum(jnp.concatenate([data["warm_start.s"], *room]), INFINITY)
    return Point(jnp.where(data["warm_start.status"] <= Status.STALLED, x, jnp.nan), data["warm_start.y"], z, s)


def differentiable(
    program: Program, data: Data, outcome: Outcome, backend: str, settings: Settings
) -> tuple[Point, Scalar, Array]:
    """The outcome's point and objective with their derivatives, and its status."""
    point, objective, status = outcome.point, outcome.figures.objective, outcome.status
    if settings.throw:
        # Everything is made to depend on the check, so that the compiler cannot drop it.
        status = checked(status)
        point, objective = jax.tree.map(lambda v: jnp.where(status == Status.SOLVED, v, jnp.nan), (point, objective))
    solver = functools.partial(_backend.solve_newton, backend, settings.fixed_iter)
    anchor = point if outcome.anchor is None else outcome.anchor
    moving, objective = attach_derivative(
        program, smoothing_target(data), anchor, objective, status <= Status.STALLED, solver
    )
    if outcome.anchor is not None:
        moving = jax.tree.map(lambda exact, smooth: exact + (smooth - jax.lax.stop_gradient(smooth)), point, moving)
    return moving, objective, status


def build_solution(
    point: Point,
    objective: Scalar,
    status: Array,
    outcome: Outcome,
    lb: Float[Array, " n"] | None = None,
    ub: Float[Array, " n"] | None = None,
) -> Solution:
    """`point` holds the general inequalities alone; `lb` and `ub` are the bounds' duals."""
    figures, zeros = outcome.figures, jnp.zeros_like(point.x)
    return Solution(
        x=point.x,
        objective=objective,
        y=point.y,
        z=point.z,
        s=point.s,
        z_lb=zeros if lb is None else lb,
        z_ub=zeros if ub is None else ub,
        status=status,
        iterations=outcome.iterations,
        primal_residual=figures.primal_residual,
        dual_residual=figures.dual_residual,
        gap=figures.gap,
        history=outcome.history,
    )
