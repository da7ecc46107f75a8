"""The unregularised Newton system at a solution, for the polish and the derivative.

An attempt factors a regularised system, which preconditions conjugate residuals: they remove the few directions that it
distorts most. One attempt is nearly always enough. Attempts stop when they gain nothing, so a singular system gets a
finite answer.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Frame
from .._jax.control import repeat, select, vary
from .._jax.linalg import inner, largest, matmul
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import PerRow, allowance, forgive, visible_rounding
from .dense import NewtonSystem, factor
from .shifts import shifts_for

_FAST, _WORTHWHILE, _PROGRESS = 1e-2, 0.25, 0.9  # Falls in the residual's squared norm.
_GIVE = 32  # A row's regularisation, in units of its relative allowance.

_Excuse = Callable[[Point, Point], Point]  # Of a residual, and the solution that left it.


class Effort(NamedTuple):
    """The most that refinement may do. If `fixed`, all of it is paid for."""

    attempts: int
    solves: int  # In each attempt.
    fixed: bool
    stride: int = 1  # Solves between the tests of whether to go on.

    @property
    def is_resumed(self) -> bool:
        """Whether the caller makes any further attempts, in a loop of its own, as a QP's polish does."""
        return self.attempts == 1


class Plan(NamedTuple):
    """What one attempt tells the next."""

    left: Scalar  # The norm of the residual that it must improve on.
    shift_factor: Scalar
    mild: Bool[Array, ""]
    plain: Bool[Array, ""]  # Whether plain solves still gain much.
    wanted: Bool[Array, ""]

    @classmethod
    def first(cls, like: Scalar, wanted: Bool[Array, ""]) -> "Plan":
        return cls(jnp.full_like(like, jnp.inf), jnp.ones_like(like), jnp.array(False), jnp.array(True), wanted)


class _Task(NamedTuple):
    """A system, and how its residual is measured once the right side has been divided by `size`."""

    problem: Problem
    frame: Frame
    primal_weight: Scalar
    size: Scalar
    goal: Scalar
    extra: PerRow | None
    excuse: _Excuse | None

    def dot(self, u: Point, v: Point) -> Scalar:
        return inner(u.x / self.primal_weight, v.x / self.primal_weight) + inner(u.y, v.y) + inner(u.z, v.z)


class _Attempt(NamedTuple):
    solution: Point
    residual: Point
    plan: Plan


class _Refinement(NamedTuple):
    solution: Point
    residual: Point
    direction: Point
    image: Point  # Of `direction`, under the system.
    norm: Scalar  # Of `residual`, squared; infinite until a solve succeeds.
    fall: Scalar  # The factor by which the last solve changed it.
    plain: Bool[Array, ""]  # Whether the next solve is.


def solve_exactly(problem: Problem, point: Point, rhs: Point, effort: Effort) -> Point:
    """Solve at a solution, or on the central path, to a residual that is negligible beside the right side.

    `rhs.s` is in natural coordinates. Rounded data are forgiven by the result's own size.
    """
    task, rhs = _prepare(problem, point, rhs, None)
    return _attempts(task, rhs, Plan.first(task.size, jnp.isfinite(task.size + task.primal_weight)), effort)[0]


def correction(
    problem: Problem, point: Point, rhs: Point, enough: Scalar, plan: Plan, effort: Effort
) -> tuple[Point, Plan]:
    """A step to add to `point`, which is forgiven as that is. It aims at a residual of `enough`."""
    return _attempts(*_prepare(problem, point, rhs, enough), plan, effort)


def _attempts(task: _Task, rhs: Point, plan: Plan, effort: Effort) -> tuple[Point, Plan]:
    attempt = functools.partial(_attempt, task, effort=effort)
    start = _Attempt(jax.tree.map(jnp.zeros_like, rhs), rhs, plan)
    if effort.is_resumed:
        last = attempt(start)
    else:
        last = repeat(lambda old: old.plan.wanted, attempt, vary(start, task.size), effort.attempts, effort.fixed)
    return last.solution * task.size, last.plan


def _prepare(problem: Problem, point: Point, rhs: Point, enough: Scalar | None) -> tuple[_Task, Point]:
    precision, frame = precision_of(point.x.dtype), problem.cone.eigenframe(point.s, point.z)
    barrier = jnp.minimum(frame.s, frame.z) / jnp.maximum(frame.s, frame.z)
    primal_weight = largest(barrier) if problem.Q is None else largest(barrier, problem.Q.diagonal())
    # Curvature is lost in the rounding of the largest cost, which is one unless a larger penalty is paid.
    cost = jnp.maximum(largest(problem.rows.split(point.z)[0]), 1) if problem.slacks else 1
    primal_weight = jnp.where(primal_weight > 0, jnp.maximum(primal_weight, precision.eps * cost), 1)

    # Work at unit size, since squares of cotangents may overflow or vanish.
    rhs = rhs.with_s(frame.slack_in(rhs.s))
    size = largest(rhs.x / primal_weight, rhs.y, rhs.z, rhs.s / (frame.s * primal_weight + frame.z))
    size = jnp.where(size > 0, size, 1)
    goal = jnp.full_like(size, 10 * precision.exact)
    if enough is not None:
        goal = jnp.maximum(enough / jnp.maximum(primal_weight, 1) / size, precision.eps)

    shares, excuse = _forgiveness(problem, None if enough is None else point.x, size)
    extra = None if shares is None else shares.times(_GIVE / primal_weight)
    return _Task(problem, frame, primal_weight, size, goal, extra, excuse), rhs * (1 / size)


def _forgiveness(problem: Problem, x: Float[Array, " n"] | None, size: Scalar) -> tuple[PerRow | None, _Excuse | None]:
    """Each row's allowance for an x of unit size, and how to forgive a residual whose unit is `size`."""
    if not (rounding := visible_rounding(problem)):
        return None, None
    if x is None or (allowed := allowance(problem, x)) is None:
        shares = PerRow(jnp.ones_like(problem.b), jnp.ones_like(problem.h)).times(rounding)
        return shares, lambda residual, solution: forgive(residual, shares.times(largest(solution.x)))
    shares = allowed.times(1 / jnp.maximum(largest(x, problem.b), 1))
    return shares, lambda residual, _: forgive(residual, allowed.times(1 / size))


def _attempt(task: _Task, old: _Attempt, effort: Effort) -> _Attempt:
    problem, plan, precision = task.problem, old.plan, precision_of(task.size.dtype)
    regularisation = select(plan.mild, *jax.tree.map(task.size.dtype.type, (precision.mild, precision.boundary)))
    shifts = shifts_for(problem, regularisation, task.primal_weight, plan.shift_factor, task.extra)
    new = _refine(task, factor(problem, task.frame, shifts), old, effort)

    failed, short, left = jnp.isinf(new.norm), new.norm > task.goal**2, jnp.sqrt(new.norm) * task.size
    # If mild shifts do not help much, the system is singular, and they would only inflate the solution.
    fall = jnp.square(left / plan.left)
    gained = jnp.where(plan.mild, fall < _FAST, fall < _WORTHWHILE)
    # What is left in the stationarity rows is weak curvature, lost in the rounding of the active rows' weights.
    stationarity = inner(new.residual.x, new.residual.x) / task.primal_weight**2
    on_course = gained & (new.fall < _FAST) & (effort.is_resumed and not effort.fixed)
    curvature_lost = ~failed & ~plan.mild & (2 * stationarity > new.norm) & ~on_course
    going_on = gained & ((new.fall < _PROGRESS) | (plan.plain & (task.excuse is not None)))
    # With room for all its solves, an attempt is not repeated: that too would inflate a singular system's solution.
    going_on &= effort.is_resumed or effort.fixed
    plan = Plan(
        left=jnp.where(gained, left, plan.left),
        shift_factor=jnp.where(failed, 100 * plan.shift_factor, jnp.where(curvature_lost, 1, plan.shift_factor)),
        mild=plan.mild | curvature_lost,
        plain=new.plain | curvature_lost,
        wanted=plan.wanted & (failed | (short & (curvature_lost | going_on))),
    )
    return _Attempt(*select(gained, (new.solution, new.residual), (old.solution, old.residual)), plan)


def _refine(task: _Task, system: NewtonSystem, start: _Attempt, effort: Effort) -> _Refinement:
    """One plain solve, then conjugate residuals.

    With rounded data plain solves go on while they gain much, which settles all that is well posed. What is then left
    in the rows, within their allowances, is excused: conjugate residuals would remove it at any price.
    """
    problem, dot, excuse, zero = task.problem, task.dot, task.excuse, jax.tree.map(jnp.zeros_like, start.residual)

    def apply(step: Point) -> Point:
        force = problem.curvature(step.x) + problem.reaction(step)
        return Point(force, matmul(problem.A, step.x), problem.rows.apply(step.x) + step.s, zero.s)

    def project(u: Point, onto: Point) -> Scalar:
        norm = dot(onto, onto)
        return jnp.where(norm > 0, dot(u, onto) / norm, 0)

    def refine(old: _Refinement) -> _Refinement:
        plain = old.plain
        direction = system.solve(old.residual)
        image = apply(direction)
        if effort.solves > 2:  # Otherwise there is no earlier direction.
            overlap = project(image, old.image)
            direction, image = direction + old.direction * -overlap, image + old.image * -overlap
        length = jnp.where(plain, 1, project(old.residual, image))
        solution = old.solution + direction * length
        residual = (old.residual + image * -length).with_s(zero.s)  # Each solve meets those rows exactly.
        still_plain = jnp.zeros_like(plain)
        if excuse is not None:
            still_plain = plain & start.plan.plain & (dot(residual, residual) < _FAST**2 * old.norm)
            residual = select(still_plain, residual, excuse(residual, solution))
        norm = dot(residual, residual)
        taken = norm < jnp.where(plain, jnp.inf, _PROGRESS * old.norm)
        kept = select(taken, (solution, residual, norm), (old.solution, old.residual, old.norm))
        fall = jnp.where(taken, norm / old.norm, jnp.inf)
        return _Refinement(*kept[:2], direction, select(plain, zero, image), kept[2], fall, still_plain)

    def unfinished(state: _Refinement) -> Bool[Array, ""]:
        # Plain solves converge so fast that going further costs little, and a large dual multiplies what is left.
        aim = jnp.where(state.plain, precision_of(task.goal.dtype).eps, task.goal)
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        return start.plan.wanted & jnp.isfinite(state.fall) & (state.norm > aim**2)

    infinite = jnp.full_like(task.goal, jnp.inf)
    first = _Refinement(start.solution, start.residual, zero, zero, infinite, jnp.zeros_like(infinite), jnp.array(True))
    fixed = effort.fixed or effort.solves <= 2  # A second solve is nearly always needed, so it is not worth a test.
    return repeat(unfinished, refine, first, effort.solves, fixed, unroll=effort.solves <= 3, stride=effort.stride)
