"""The unregularised Newton system at a solution, for the polish and the derivative.

The regularised factors precondition conjugate residuals, which remove the few directions that they distort most.
Refinement stops when it gains nothing, so a singular system gets a finite answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.control import repeat, select
from .._jax.linalg import inner, largest, matmul
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import PerRow, allowance, forgive, visible_rounding
from .dense import NewtonSystem, factor
from .shifts import shifts_for

# With `fixed_iter` every trip is paid for, so there are fewer.
_ATTEMPTS = {False: 5, True: 2}
_REFINEMENTS = {False: 11, True: 5}
_GAIN = 1e-2
_GIVE = 32  # A row's regularisation, in units of its relative allowance.

_Excuse = Callable[[Point, Point], Point]  # Of a residual, and the solution that left it.


class _Attempt(NamedTuple):
    solution: Point
    residual: Point
    norm: Scalar  # Of `residual`, squared.
    shift_factor: Scalar
    mild: Bool[Array, ""]
    unfinished: Bool[Array, ""]


class _Refinement(NamedTuple):
    solution: Point
    residual: Point
    direction: Point
    image: Point  # Of `direction`, under the system.
    norm: Scalar  # Of `residual`, squared; infinite until a solve succeeds.
    plain: Bool[Array, ""]  # Whether the next solve is.
    progressing: Bool[Array, ""]


def solve_exactly(problem: Problem, point: Point, rhs: Point, fixed: bool, enough: Scalar | None = None) -> Point:
    """Solve at a solution, or on the central path. `rhs.s` is in natural coordinates.

    It stops at a residual of `enough`, or by default at one that is negligible beside the right side. With
    `enough` the step is to be added to `point`, and is forgiven as that is; otherwise it is forgiven by its own size.
    """
    precision, frame = precision_of(point.x.dtype), problem.cone.eigenframe(point.s, point.z)
    barrier = jnp.minimum(frame.s, frame.z) / jnp.maximum(frame.s, frame.z)
    primal_weight = largest(barrier) if problem.Q is None else largest(barrier, problem.Q.diagonal())
    primal_weight = jnp.where(primal_weight > 0, jnp.maximum(primal_weight, precision.eps), 1)

    # Work at unit size, since squares of cotangents may overflow or vanish.
    rhs = rhs.with_s(frame.slack_in(rhs.s))
    size = largest(rhs.x / primal_weight, rhs.y, rhs.z, rhs.s / (frame.s * primal_weight + frame.z))
    size = jnp.where(size > 0, size, 1)
    goal = jnp.full_like(size, 10 * precision.exact)
    if enough is not None:
        goal = jnp.maximum(enough / jnp.maximum(primal_weight, 1) / size, precision.eps)

    shares, excuse = _forgiveness(problem, None if enough is None else point.x, size)
    extra = None if shares is None else shares.times(_GIVE / primal_weight)
    mild, boundary = jax.tree.map(rhs.x.dtype.type, (precision.mild, precision.boundary))

    def attempt(old: _Attempt) -> _Attempt:
        regularisation = select(old.mild, mild, boundary)
        system = factor(problem, frame, shifts_for(problem, regularisation, primal_weight, old.shift_factor, extra))
        aim = jnp.where(old.unfinished, goal, jnp.inf)
        new = _refine(system, old.solution, old.residual, primal_weight, aim, fixed, excuse)
        failed = jnp.isinf(new.norm)
        # What is left in the stationarity rows is weak curvature, lost in the rounding of the active rows' weights.
        curvature_lost = (
            ~failed
            & ~old.mild
            & (new.norm > goal**2)
            & (2 * inner(new.residual.x, new.residual.x) > new.norm * primal_weight**2)
        )
        shift_factor = jnp.where(failed, 100 * old.shift_factor, old.shift_factor)
        # If mild shifts do not help, the system is singular, and they would only inflate the solution.
        kept = select(new.norm < _GAIN * old.norm, (new.solution, new.residual, new.norm), old[:3])
        return _Attempt(*kept, shift_factor, old.mild | curvature_lost, (failed | curvature_lost) & valid)

    valid = jnp.isfinite(size + primal_weight + goal)
    start = _Attempt(
        jax.tree.map(jnp.zeros_like, rhs),
        rhs * (1 / size),
        jnp.full_like(size, jnp.inf),
        jnp.ones_like(size),
        jnp.array(False),
        valid,
    )
    return repeat(lambda state: state.unfinished, attempt, start, _ATTEMPTS[fixed], fixed).solution * size


def _forgiveness(problem: Problem, x: Float[Array, " n"] | None, size: Scalar) -> tuple[PerRow | None, _Excuse | None]:
    """Each row's allowance for an x of unit size, and how to forgive a residual whose unit is `size`."""
    if not (rounding := visible_rounding(problem)):
        return None, None
    if x is None or (allowed := allowance(problem, x)) is None:
        shares = PerRow(jnp.ones_like(problem.b), jnp.ones_like(problem.h)).times(rounding)
        return shares, lambda residual, solution: forgive(residual, shares.times(largest(solution.x)))
    shares = allowed.times(1 / jnp.maximum(largest(x, problem.b), 1))
    return shares, lambda residual, _: forgive(residual, allowed.times(1 / size))


def _refine(
    system: NewtonSystem,
    solution: Point,
    residual: Point,
    primal_weight: Scalar,
    goal: Scalar,
    fixed: bool,
    excuse: _Excuse | None,
) -> _Refinement:
    """One plain solve, then conjugate residuals.

    With rounded data plain solves go on while they gain much, which settles all that is well posed. What is then left
    in the rows, within their allowances, is excused: conjugate residuals would remove it at any price.
    """
    problem, zero = system.problem, jax.tree.map(jnp.zeros_like, residual)

    def dot(u: Point, v: Point) -> Scalar:
        return inner(u.x / primal_weight, v.x / primal_weight) + inner(u.y, v.y) + inner(u.z, v.z)

    def apply(step: Point) -> Point:
        force = problem.curvature(step.x) + matmul(step.y, problem.A) + problem.rows.transpose(step.z)
        return Point(force, matmul(problem.A, step.x), problem.rows.apply(step.x) + step.s, zero.s)

    def project(u: Point, onto: Point) -> Scalar:
        norm = dot(onto, onto)
        return jnp.where(norm > 0, dot(u, onto) / norm, 0)

    def refine(old: _Refinement) -> _Refinement:
        plain = old.plain
        direction = system.solve(old.residual)
        image = apply(direction)
        overlap = project(image, old.image)
        direction, image = direction + old.direction * -overlap, image + old.image * -overlap
        length = jnp.where(plain, 1, project(old.residual, image))
        solution = old.solution + direction * length
        residual = (old.residual + image * -length).with_s(zero.s)  # Each solve meets those rows exactly.
        still_plain = (excuse is not None) & plain & (dot(residual, residual) < _GAIN**2 * old.norm)
        residual = residual if excuse is None else select(still_plain, residual, excuse(residual, solution))
        norm = dot(residual, residual)
        progressing = norm < jnp.where(plain, jnp.inf, 0.9 * old.norm)
        kept = select(progressing, (solution, residual, norm), (old.solution, old.residual, old.norm))
        return _Refinement(kept[0], kept[1], direction, select(plain, zero, image), kept[2], still_plain, progressing)

    start = _Refinement(
        solution, residual, zero, zero, jnp.full_like(primal_weight, jnp.inf), jnp.array(True), jnp.array(True)
    )

    def unfinished(state: _Refinement) -> Bool[Array, ""]:
        # Plain solves converge so fast that going further costs little, and a large dual multiplies what is left.
        aim = jnp.where(state.plain & jnp.isfinite(goal), precision_of(goal.dtype).eps, goal)
        return state.progressing & (state.norm > aim**2)

    return repeat(unfinished, refine, start, _REFINEMENTS[fixed], fixed)
