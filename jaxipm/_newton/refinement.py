"""The unregularised Newton system at a solution, for the polish and the derivative.

An attempt factors a regularised system, which preconditions conjugate residuals: they remove the few directions that it
distorts most. One attempt is nearly always enough. If not, where the residual is left says what the next must change:

- In the stationarity rows it is weak curvature, lost in the rounding of the active rows' weights. Those get milder.
- In the others it is a small singular value of the active rows, which their regularisation hides. That gets sharper.
- If a combination of those rows is zero but for rounding, nothing can remove it: the answer is by least squares.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Frame
from .._jax.control import repeat, select, vary
from .._jax.linalg import inner, largest, matmul
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar, is_qp
from .._problem.rounding import PerRow, allowance, rank_tolerance, visible_rounding
from .dense import NewtonSystem, factor, is_small
from .shifts import shifts_for

_FAST, _WORTHWHILE, _PROGRESS = 1e-2, 0.25, 0.9  # Falls in the residual's squared norm.
_SHARING = 32  # A forgiven row's regularisation, in units of its relative allowance.
_ROUNDED_EQUALITY = 1 / 16  # Any equality's, in units of the data's rounding.
_SHARPER = 1e5
_NOISE = 64  # A polish's residual up to this many times its goal is rounding.
_BLUR, _MOST_BLUR = 10, 1e-4  # A curved cone's normal is known only as well as the point is.
_UNMET = 1e-9
_ALONG_FACE = 1e-7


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
    sharp: Bool[Array, ""]
    dependent: Bool[Array, ""]  # Whether it ended at rows that are dependent, and that disagree.
    wanted: Bool[Array, ""]

    @classmethod
    def first(cls, like: Scalar, wanted: Bool[Array, ""]) -> "Plan":
        no = jnp.array(False)
        return cls(jnp.full_like(like, jnp.inf), jnp.ones_like(like), no, no, no, wanted)


class Descent(NamedTuple):
    """A step that keeps the active rows, along which the objective falls for a length of `reach`, which may be zero."""

    step: Point
    reach: Scalar


class _Task(NamedTuple):
    """A system, and how its residual is measured once the right side has been divided by `size`."""

    problem: Problem
    frame: Frame
    primal_weight: Scalar
    size: Scalar
    goal: Scalar
    noise: Scalar  # A residual that is worth no second factorisation.
    extra: PerRow  # Added to the rows' shifts, for a primal weight of one.
    rank_tolerance: Scalar

    def dot(self, u: Point, v: Point) -> Scalar:
        return inner(u.x / self.primal_weight, v.x / self.primal_weight) + inner(u.y, v.y) + inner(u.z, v.z)

    def is_in_stationarity(self, residual: Point, norm: Scalar) -> Bool[Array, ""]:
        """Whether most of a residual, whose squared norm is given, is in those rows."""
        return 2 * inner(residual.x / self.primal_weight, residual.x / self.primal_weight) > norm


class _Direction(NamedTuple):
    step: Point
    image: Point  # Under the system.
    reaction: Float[Array, " n"]  # The duals' part of `image.x`.


class _Attempt(NamedTuple):
    solution: Point
    residual: Point
    last: _Direction
    plan: Plan


class _Refinement(NamedTuple):
    solution: Point
    residual: Point
    last: _Direction
    norm: Scalar  # Of `residual`, squared; infinite until a solve succeeds.
    fall: Scalar  # The factor by which the last solve changed it; infinite if no other should follow.
    solves: Array
    dependent: Bool[Array, ""]


def solve_exactly(problem: Problem, point: Point, rhs: Point, effort: Effort) -> Point:
    """Solve at a solution, or on the central path, to a residual that is negligible beside the right side.

    `rhs.s` is in natural coordinates. The result is NaN if independent active rows could not be met.
    """
    task, rhs = _prepare(problem, point, rhs, None)
    last = _attempts(task, rhs, Plan.first(task.size, jnp.isfinite(task.size + task.primal_weight)), effort)
    if effort.fixed or rhs.x.dtype == jnp.float32:
        return last.solution * task.size
    unmet = last.plan.sharp & ~last.plan.dependent & (largest(last.residual.y, last.residual.z) > _UNMET)
    return last.solution * jnp.where(unmet & (inner(task.frame.s, task.frame.z) == 0), jnp.nan, task.size)


def correction(
    problem: Problem, point: Point, rhs: Point, enough: Scalar, plan: Plan, effort: Effort
) -> tuple[Point, Plan, Descent]:
    """A step to add to `point`, which aims at a residual of `enough`."""
    task, rhs = _prepare(problem, point, rhs, enough)
    last = _attempts(task, rhs, plan, effort)
    return last.solution * task.size, last.plan, _descent(task, last)


def primal_weight_at(problem: Problem, point: Point, frame: Frame) -> Scalar:
    """The size of the Lagrangian's curvature, or one if it has none."""
    barrier = jnp.minimum(frame.s, frame.z) / jnp.maximum(frame.s, frame.z)
    weight = largest(barrier) if problem.Q is None else largest(barrier, problem.Q.diagonal())
    # Curvature is lost in the rounding of the largest cost, which is one unless a larger penalty is paid.
    cost = jnp.maximum(largest(problem.rows.split(point.z)[0]), 1) if problem.slacks else 1
    return jnp.where(weight > 0, jnp.maximum(weight, precision_of(weight.dtype).eps * cost), 1)


def reaction_terms(problem: Problem, duals: Point) -> Scalar:
    """The size of the terms of `A'y + G'z`."""
    if is_small(problem):  # Each sum has few terms, and no entry is above two.
        return 2 * largest(duals.y, duals.z)
    return largest(problem.magnitudes().reaction(jax.tree.map(jnp.abs, duals)))


def _attempts(task: _Task, rhs: Point, plan: Plan, effort: Effort) -> _Attempt:
    attempt, zero = functools.partial(_attempt, task, effort=effort), jax.tree.map(jnp.zeros_like, rhs)
    start = _Attempt(zero, rhs, _Direction(zero, zero, zero.x), plan)
    if effort.is_resumed:
        return attempt(start)
    return repeat(lambda old: old.plan.wanted, attempt, vary(start, task.size), effort.attempts, effort.fixed)


def _prepare(problem: Problem, point: Point, rhs: Point, enough: Scalar | None) -> tuple[_Task, Point]:
    precision, frame = precision_of(point.x.dtype), problem.cone.eigenframe(point.s, point.z)
    primal_weight = primal_weight_at(problem, point, frame)

    # Work at unit size, since squares of cotangents may overflow or vanish.
    rhs = rhs.with_s(frame.slack_in(rhs.s))
    given = largest(rhs.x / primal_weight, rhs.y, rhs.z, rhs.s / (frame.s * primal_weight + frame.z))
    size = jnp.where(given > 0, given, 1)
    goal = noise = jnp.full_like(size, 10 * precision.exact)
    tolerance = jnp.asarray(rank_tolerance(problem), size.dtype)
    extra = PerRow(jnp.full_like(problem.b, _ROUNDED_EQUALITY * visible_rounding(problem)), jnp.zeros_like(problem.h))
    if enough is not None:
        goal = jnp.maximum(enough / jnp.maximum(primal_weight, 1) / size, precision.eps)
        noise = _NOISE * goal
        if not is_qp(problem):
            tolerance = jnp.maximum(tolerance, jnp.minimum(_BLUR * given, _MOST_BLUR))
        if (allowed := allowance(problem, point.x)) is not None:
            extra = jax.tree.map(jnp.add, extra, allowed.times(_SHARING / jnp.maximum(largest(point.x, problem.b), 1)))
    return _Task(problem, frame, primal_weight, size, goal, noise, extra, tolerance), rhs * (1 / size)


def _attempt(task: _Task, old: _Attempt, effort: Effort) -> _Attempt:
    problem, plan, precision = task.problem, old.plan, precision_of(task.size.dtype)
    task = task._replace(primal_weight=jnp.where(plan.sharp, _SHARPER * task.primal_weight, task.primal_weight))
    regularisation = select(plan.mild, *jax.tree.map(task.size.dtype.type, (precision.mild, precision.boundary)))
    extra = task.extra.times(1 / task.primal_weight)
    shifts = shifts_for(problem, regularisation, task.primal_weight, plan.shift_factor, extra)
    new = _refine(task, factor(problem, task.frame, shifts), old, effort)

    failed, left, changed = jnp.isinf(new.norm), jnp.sqrt(new.norm) * task.size, plan.mild | plan.sharp
    # If other shifts do not help much, the system is singular, and they would only inflate the solution.
    fall = jnp.square(left / plan.left)
    gained = jnp.where(changed, fall < _FAST, fall < _WORTHWHILE)
    in_forces = task.is_in_stationarity(new.residual, new.norm)
    on_course = gained & (new.fall < _FAST) & (effort.is_resumed and not effort.fixed)
    stuck = ~failed & ~changed & ~on_course
    mild, sharp = stuck & in_forces, stuck & ~in_forces & (new.norm > task.noise**2) & (left.dtype == jnp.float64)
    # With room for all its solves, an attempt is not repeated: that too would inflate a singular system's solution.
    going_on = gained & (new.fall < _PROGRESS) & (effort.is_resumed or effort.fixed)
    short = (new.norm > task.goal**2) & ~new.dependent
    plan = Plan(
        left=jnp.where(gained, left, plan.left),
        shift_factor=jnp.where(failed, 100 * plan.shift_factor, jnp.where(mild | sharp, 1, plan.shift_factor)),
        mild=plan.mild | mild,
        sharp=plan.sharp | sharp,
        dependent=new.dependent,
        wanted=plan.wanted & (failed | (short & (mild | sharp | going_on))),
    )
    return _Attempt(*select(gained, (new.solution, new.residual), (old.solution, old.residual)), new.last, plan)


def _refine(task: _Task, system: NewtonSystem, start: _Attempt, effort: Effort) -> _Refinement:
    """One plain solve, then conjugate residuals."""
    problem, dot, zero = task.problem, task.dot, jax.tree.map(jnp.zeros_like, start.residual)

    def direction_for(residual: Point) -> _Direction:
        step = system.solve(residual)
        reaction, rows = problem.reaction(step), problem.rows.apply(step.x) + step.s
        image = Point(problem.curvature(step.x) + reaction, matmul(problem.A, step.x), rows, zero.s)
        return _Direction(step, image, reaction)

    def project(u: Point, onto: Point) -> Scalar:
        norm = dot(onto, onto)
        return jnp.where(norm > 0, dot(u, onto) / norm, 0)

    def is_dependent(found: _Direction, residual: Point, norm: Scalar) -> Bool[Array, ""]:
        """Whether its duals combine the rows to zero, but for rounding, with no slack to take up a difference."""
        step, slow = found.step, (4 * dot(found.image, found.image) < norm) & (norm > task.noise**2)
        rigid = (
            jnp.abs(inner(step.s, step.z)) * task.primal_weight <= (task.rank_tolerance * largest(step.y, step.z)) ** 2
        )
        cancels = largest(found.reaction) <= task.rank_tolerance * reaction_terms(problem, step)
        return slow & rigid & cancels & ~task.is_in_stationarity(residual, norm)

    def refine(old: _Refinement) -> _Refinement:
        plain, found = old.solves == 0, direction_for(old.residual)
        if effort.solves > 2:  # Otherwise there is no earlier direction.
            overlap = jnp.where(old.solves > 1, project(found.image, old.last.image), 0)
            found = jax.tree.map(lambda new, last: new - overlap * last, found, old.last)
        step, dependent = found.step, ~plain & is_dependent(found, old.residual, old.norm)
        # Dependent rows that disagree add this same combination to the duals at each solve, so it is taken out again.
        drift = (inner(old.solution.y, step.y) + inner(old.solution.z, step.z)) / (
            inner(step.y, step.y) + inner(step.z, step.z)
        )
        length = jnp.where(plain, 1, jnp.where(dependent, -drift, project(old.residual, found.image)))
        residual = (old.residual + found.image * -length).with_s(zero.s)  # Each solve meets those rows exactly.
        norm = dot(residual, residual)
        taken = norm < jnp.where(plain | dependent, jnp.inf, _PROGRESS * old.norm)
        solution, residual, kept = select(
            taken, (old.solution + step * length, residual, norm), (old.solution, old.residual, old.norm)
        )
        fall = jnp.where(taken & ~dependent, norm / old.norm, jnp.inf)
        return _Refinement(solution, residual, found, kept, fall, old.solves + 1, dependent)

    def unfinished(state: _Refinement) -> Bool[Array, ""]:
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        return start.plan.wanted & jnp.isfinite(state.fall) & (state.norm > task.goal**2)

    infinite, nothing = jnp.full_like(task.goal, jnp.inf), _Direction(zero, zero, zero.x)
    first = _Refinement(
        start.solution, start.residual, nothing, infinite, jnp.zeros_like(infinite), jnp.int32(0), jnp.array(False)
    )
    fixed = effort.fixed or effort.solves <= 2  # A second solve is nearly always needed, so it is not worth a test.
    return repeat(unfinished, refine, first, effort.solves, fixed, unroll=effort.solves <= 3, stride=effort.stride)


def _descent(task: _Task, attempt: _Attempt) -> Descent:
    """A force that is left acts along a face if the step that it causes keeps the active rows."""
    (step, image, reaction), force = attempt.last, attempt.residual.x
    slope, curvature = inner(force, step.x), inner(step.x, image.x - reaction) + jnp.abs(inner(step.s, step.z))
    flat = largest(image.y, image.z) < _ALONG_FACE * largest(step.x)
    flat &= (largest(force) > task.noise * task.primal_weight) & (curvature < _FAST * jnp.abs(slope))
    reach = task.size * jnp.abs(slope) / jnp.maximum(curvature, 0)
    return Descent(step * jnp.sign(slope), jnp.where(flat, reach, 0))
