"""The unregularised Newton system at a solution, for the polish and the derivative.

An attempt factors a regularised system, and uses it to precondition conjugate residuals. One attempt is nearly always
enough. If not, the place of the residual that is left says what the next must change:

- In the stationarity rows, a weak curvature was lost in the rounding of `Q + G'WG`. The active rows' weights W are
  lowered (`mild`).
- In the constraints, a small singular value of the active rows is hidden by their regularisation, which is lowered
  (`sharp`).
- If some combination of those rows is zero but for rounding, nothing can remove it: the answer is by least squares.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Frame
from .._jax.control import repeat, select, vary
from .._jax.linalg import inner, largest
from .._problem.program import Point, Problem, Scalar, is_qp
from .._problem.rounding import PerRow, allowance, cancellation, visible_rounding
from .._thresholds import (
    ALLOWANCE_SHIFT,
    ALONG_FACE,
    CLEAR_FALL,
    EQUALITY_SHIFT,
    LEAST_FALL,
    MOST_NORMAL_ERROR,
    NORMAL_ERROR,
    REFINEMENT_NOISE,
    SHARPER,
    THOROUGH_AIM,
    UNMET_RESIDUAL,
    USUAL_AIM,
    precision_of,
)
from .shifts import shifts_for
from .system import NewtonSystem, factor, is_small

_WORTHWHILE = 0.25  # The fall in the squared residual for which an attempt with the same shifts is kept.


class Effort(NamedTuple):
    """The most that refinement may do. If `fixed`, it always does that much."""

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
    aim: Scalar  # At most the goal. To fall short of this alone is no failure.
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
    transposed: Float[Array, " n"]  # The duals' part of `image.x`.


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


class Solved(NamedTuple):
    step: Point
    fell_short: Bool[Array, ""]  # Whether the first factors did not lead to the goal.


def solve_exactly(
    problem: Problem,
    point: Point,
    rhs: Point,
    effort: Effort,
    thorough: Bool[Array, ""] | bool = False,
    projected: Bool[Array, ""] | bool = False,
) -> Solved:
    """Solve at a solution, or on the central path, to a residual that is negligible beside the right side.

    `rhs.s` is in natural coordinates. The step is NaN if independent active rows could not be met. A `thorough`
    solve aims lower, and is NaN if stationarity could not be met either, unless `rhs` was `projected` off ties,
    which leaves a residual there.
    """
    task, rhs = _prepare(problem, point, rhs, None)
    first = Plan.first(task.size, jnp.isfinite(task.size + task.primal_weight))
    if effort.fixed or rhs.x.dtype == jnp.float32:
        return Solved(_attempts(task, rhs, first, effort).solution * task.size, jnp.array(False))
    last = _attempts(task._replace(aim=jnp.where(thorough, THOROUGH_AIM, USUAL_AIM)), rhs, first, effort)
    plan, left = last.plan, task.dot(last.residual, last.residual)
    unmet = plan.sharp & (largest(last.residual.y, last.residual.z) > UNMET_RESIDUAL)
    unmet |= thorough & jnp.logical_not(projected) & (left > UNMET_RESIDUAL**2)
    unmet &= ~plan.dependent & (inner(task.frame.s, task.frame.z) == 0)
    return Solved(last.solution * jnp.where(unmet, jnp.nan, task.size), plan.mild | plan.sharp | (left > task.goal**2))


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
    weight = largest(barrier, problem.matrices.Q_diagonal())
    # A curvature is lost in the rounding of the largest dual, which is about one unless a row with a larger penalty is
    # violated.
    cost = jnp.maximum(largest(problem.rows.split(point.z)[0]), 1) if problem.slacks else 1
    return jnp.where(weight > 0, jnp.maximum(weight, precision_of(weight.dtype).eps * cost), 1)


def transposed_terms(problem: Problem, duals: Point) -> Scalar:
    """The size of the terms of `A'y + G'z`."""
    if is_small(problem):  # Each sum has few terms, and no entry is above two.
        return 2 * largest(duals.y, duals.z)
    return largest(problem.magnitudes().transposed(jax.tree.map(jnp.abs, duals)))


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
    tolerance = jnp.asarray(cancellation(problem), size.dtype)
    extra = PerRow(jnp.full_like(problem.b, EQUALITY_SHIFT * visible_rounding(problem)), jnp.zeros_like(problem.h))
    if enough is not None:
        goal = jnp.maximum(enough / jnp.maximum(primal_weight, 1) / size, precision.eps)
        noise = REFINEMENT_NOISE * goal
        if not is_qp(problem):
            tolerance = jnp.maximum(tolerance, jnp.minimum(NORMAL_ERROR * given, MOST_NORMAL_ERROR))
        if (allowed := allowance(problem, point.x)) is not None:
            extra = jax.tree.map(
                jnp.add, extra, allowed.times(ALLOWANCE_SHIFT / jnp.maximum(largest(point.x, problem.b), 1))
            )
    return _Task(problem, frame, primal_weight, size, goal, goal, noise, extra, tolerance), rhs * (1 / size)


def _attempt(task: _Task, old: _Attempt, effort: Effort) -> _Attempt:
    problem, plan, precision = task.problem, old.plan, precision_of(task.size.dtype)
    task = task._replace(primal_weight=jnp.where(plan.sharp, SHARPER * task.primal_weight, task.primal_weight))
    regularisation = select(plan.mild, *jax.tree.map(task.size.dtype.type, (precision.mild, precision.boundary)))
    extra = task.extra.times(1 / task.primal_weight)
    shifts = shifts_for(problem, regularisation, task.primal_weight, plan.shift_factor, extra)
    new = _refine(task, factor(problem, task.frame, shifts), old, effort)

    failed, left, changed = jnp.isinf(new.norm), jnp.sqrt(new.norm) * task.size, plan.mild | plan.sharp
    # If other shifts do not help much, the system is singular, and they would only inflate the solution.
    fall = jnp.square(left / plan.left)
    gained = jnp.where(changed, fall < CLEAR_FALL, fall < _WORTHWHILE)
    in_stationarity = task.is_in_stationarity(new.residual, new.norm)
    on_course = gained & (new.fall < CLEAR_FALL) & (effort.is_resumed and not effort.fixed)
    short = (new.norm > task.goal**2) & ~new.dependent
    stuck = short & ~failed & ~changed & ~on_course
    mild = stuck & in_stationarity
    sharp = stuck & ~in_stationarity & (new.norm > task.noise**2) & (left.dtype == jnp.float64)
    # An attempt that had all the solves it could use is not repeated, since that too would inflate a singular system's
    # solution.
    going_on = gained & (new.fall < 1 - LEAST_FALL) & (effort.is_resumed or effort.fixed)
    plan = Plan(
        left=jnp.where(gained, left, plan.left),
        shift_factor=jnp.where(failed, 100 * plan.shift_factor, jnp.where(mild | sharp, 1, plan.shift_factor)),
        mild=plan.mild | mild,
        sharp=plan.sharp | sharp,
        dependent=new.dependent,
        wanted=plan.wanted & (failed | mild | sharp | (short & going_on)),
    )
    return _Attempt(*select(gained, (new.solution, new.residual), (old.solution, old.residual)), new.last, plan)


def _refine(task: _Task, system: NewtonSystem, start: _Attempt, effort: Effort) -> _Refinement:
    """One plain solve, then conjugate residuals."""
    problem, dot, zero = task.problem, task.dot, jax.tree.map(jnp.zeros_like, start.residual)

    def direction_for(residual: Point) -> _Direction:
        step = system.solve(residual)
        transposed, rows = problem.transposed(step), problem.G_times(step.x) + step.s
        image = Point(problem.matrices.Q_times(step.x) + transposed, problem.matrices.A_times(step.x), rows, zero.s)
        return _Direction(step, image, transposed)

    def project(u: Point, onto: Point) -> Scalar:
        norm = dot(onto, onto)
        return jnp.where(norm > 0, dot(u, onto) / norm, 0)

    def is_dependent(found: _Direction, residual: Point, norm: Scalar) -> Bool[Array, ""]:
        """Whether its duals combine the rows to zero, but for rounding, with no slack to take up a difference."""
        step, slow = found.step, (4 * dot(found.image, found.image) < norm) & (norm > task.noise**2)
        negligible = task.rank_tolerance * largest(step.y, step.z)
        rigid = jnp.abs(inner(step.s, step.z)) * task.primal_weight <= negligible**2
        cancels = largest(found.transposed) <= task.rank_tolerance * transposed_terms(problem, step)
        return slow & rigid & cancels & ~task.is_in_stationarity(residual, norm)

    def refine(old: _Refinement) -> _Refinement:
        plain, found = old.solves == 0, direction_for(old.residual)
        if effort.solves > 2:  # Otherwise there is no earlier direction.
            overlap = jnp.where(old.solves > 1, project(found.image, old.last.image), 0)
            found = jax.tree.map(lambda new, last: new - overlap * last, found, old.last)
        step, dependent = found.step, ~plain & is_dependent(found, old.residual, old.norm)
        # When dependent rows disagree, each solve adds a multiple of this step to the duals. Projecting it out leaves
        # the least-squares solution.
        drift = (inner(old.solution.y, step.y) + inner(old.solution.z, step.z)) / (
            inner(step.y, step.y) + inner(step.z, step.z)
        )
        length = jnp.where(plain, 1, jnp.where(dependent, -drift, project(old.residual, found.image)))
        residual = (old.residual + found.image * -length).with_s(zero.s)  # Each solve meets those rows exactly.
        norm = dot(residual, residual)
        taken = norm < jnp.where(plain | dependent, jnp.inf, (1 - LEAST_FALL) * old.norm)
        solution, residual, kept = select(
            taken, (old.solution + step * length, residual, norm), (old.solution, old.residual, old.norm)
        )
        fall = jnp.where(taken & ~dependent, norm / old.norm, jnp.inf)
        return _Refinement(solution, residual, found, kept, fall, old.solves + 1, dependent)

    def unfinished(state: _Refinement) -> Bool[Array, ""]:
        # Under `vmap` a finished member still comes here, and must not make the others wait.
        return start.plan.wanted & jnp.isfinite(state.fall) & (state.norm > task.aim**2)

    infinite, nothing = jnp.full_like(task.goal, jnp.inf), _Direction(zero, zero, zero.x)
    first = _Refinement(
        start.solution, start.residual, nothing, infinite, jnp.zeros_like(infinite), jnp.int32(0), jnp.array(False)
    )
    fixed = effort.fixed or effort.solves <= 2  # A second solve is nearly always needed, so it is not worth a test.
    return repeat(unfinished, refine, first, effort.solves, fixed, unroll=effort.solves <= 3, stride=effort.stride)


def _descent(task: _Task, attempt: _Attempt) -> Descent:
    """A stationarity residual lies along a face if the step that it causes keeps the active rows, and meets no
    curvature.
    """
    (step, image, transposed), left = attempt.last, attempt.residual.x
    slope, curvature = inner(left, step.x), inner(step.x, image.x - transposed) + jnp.abs(inner(step.s, step.z))
    flat = largest(image.y, image.z) < ALONG_FACE * largest(step.x)
    flat &= (largest(left) > task.noise * task.primal_weight) & (curvature < CLEAR_FALL * jnp.abs(slope))
    reach = task.size * jnp.abs(slope) / jnp.maximum(curvature, 0)
    return Descent(step * jnp.sign(slope), jnp.where(flat, reach, 0))
