"""The one derivative rule, for every method, cone and back end.

A solution w makes the optimality conditions `F(w, data)` zero, so `dw = -J^-1 dF`, where J is the Newton system at w
and dF is the change in F at fixed w. JAX transposes this linear rule into the VJP. The rule is written in terms of the
differentiable solution, so it can be differentiated again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._cones.base import Vector
from .._jax.control import select, vary
from .._jax.linalg import inner
from .._problem.program import NewtonSolver, Point, Problem, Program, Scalar

LinearMap = Callable[[Point], Point]


class NewtonSolvers(NamedTuple):
    """They answer NaN to a right side that is not finite, so that an optimiser sees its loss diverge."""

    forward: NewtonSolver
    transposed: NewtonSolver | None = None  # By default it is made from the other.

    def refusing(self, refused: Bool[Array, ""]) -> "NewtonSolvers":
        """Solvers whose answer is NaN if `refused`, unless the right side is zero."""
        transposed = self.transposed and eqx.Partial(_refusing, refused, self.transposed)
        return NewtonSolvers(eqx.Partial(_refusing, refused, self.forward), transposed)


def _refusing(refused: Bool[Array, ""], solver: NewtonSolver, problem: Problem, point: Point, rhs: Point) -> Point:
    return solver(problem, point, jax.tree.map(lambda part: jnp.where(refused & (part != 0), jnp.nan, part), rhs))


def attach_derivative(
    program: Program,
    target: Scalar | None,
    point: Point,
    objective: Scalar,
    regular: Bool[Array, ""],
    solvers: NewtonSolvers,
) -> tuple[Point, Scalar]:
    """Give `point` and `objective` their derivatives in `program` and `target`; zero unless `regular`."""
    # The rule multiplies by the point, and a failed member's may be NaN.
    safe = select(regular, point, jax.tree.map(jnp.zeros_like, point))
    attached = _implicit((program.held(~regular), target), safe, objective, regular, solvers)
    return select(regular, attached, (point, objective))


@eqx.filter_custom_jvp
def _implicit(
    data: tuple[Program, Scalar | None],
    point: Point,
    objective: Scalar,
    regular: Bool[Array, ""],
    solvers: NewtonSolvers,
) -> tuple[Point, Scalar]:
    return point, objective


@_implicit.def_jvp
def _implicit_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[tuple[Point, Scalar], tuple[Point, Scalar]]:
    data, found, _, regular, solvers = primals
    program, target = data
    point, objective = _implicit(*primals)
    zero = jax.tree.map(jnp.zeros_like, point)

    # Smoothing leaves no slack only in the rows that it treats as equalities.
    pinned = None if target is None else (target > 0) & (program.cone.pool(jnp.abs(found.s)) == 0)

    def conditions(data: tuple[Program, Scalar | None]) -> tuple[Point, Scalar]:
        program, target = data
        equalities = inner(point.y, program.equalities(point.x))
        lagrangian = program.objective(point.x) + equalities - inner(point.z, program.slack(point.x))
        # Complementarity depends on no datum but the target.
        residual = program.infeasibility(point) if target is None else program.residual(point, _targets(target, pinned))
        return residual, lagrangian

    _, changes = eqx.filter_jvp(conditions, (data,), (tangents[0],))
    change, objective_change = jax.tree.map(
        lambda zero, tangent: zero if tangent is None else tangent,
        (zero, jnp.zeros_like(objective)),
        changes,
        is_leaf=lambda leaf: leaf is None,
    )

    def solve(rhs: Point, solver: NewtonSolver = solvers.forward) -> Point:
        return select(regular, solver(jax.lax.stop_gradient(program).model(found), found, rhs), zero)

    def solve_transposed(rhs: Point) -> Point:
        if solvers.transposed is not None:
            return solve(rhs, solvers.transposed)
        # J'u = rhs is the Newton system in (u.x, u.y, u.z, s ∘ u.s), with `s ∘ rhs.s` for its last right side.
        frame = program.cone.eigenframe(found.s, found.z)
        step = solve(rhs.with_s(frame.slack_out(frame.s * frame.slack_in(rhs.s))))
        by_slack, by_dual = frame.slack_in(step.s), frame.slack_in(rhs.s - step.z)
        return step.with_s(
            frame.slack_out(jnp.where(frame.s > frame.z, by_slack, by_dual) / jnp.maximum(frame.s, frame.z))
        )

    def jacobian(step: Point) -> Point:
        last = program.cone.linearisation(point.s, point.z, _targets(target, pinned), step.s, step.z)
        return jax.jvp(program.infeasibility, (point,), (step,))[1].with_s(last)

    step = _linear_solve(jacobian, vary(change * -1.0, point), solve, solve_transposed)
    # The envelope theorem: at a solution the objective changes as the Lagrangian does, with no solve.
    if target is not None:
        objective_change = objective_change + inner(point.z, step.s)
    return (point, objective), (step, objective_change)


def _targets(target: Scalar | None, pinned: Bool[Array, " rows"] | None) -> Vector | None:
    return None if target is None or pinned is None else jnp.where(pinned, 0, target)


def _linear_solve(jacobian: LinearMap, rhs: Point, solve: LinearMap, solve_transposed: LinearMap) -> Point:
    """`custom_linear_solve` on one vector: it cannot transpose a tree in which only some leaves have tangents."""
    vector, unravel = ravel_pytree(rhs)

    def on_vector(function: LinearMap) -> Callable[..., Array]:
        # Under `shard_map`, JAX marks the constants of these functions as varying after tracing them, and then cannot
        # lower them, unless each is a single call.
        compiled = jax.jit(lambda vector: ravel_pytree(function(unravel(vector)))[0])
        return lambda *arguments: compiled(arguments[-1])

    matrix, forward, transposed = map(on_vector, (jacobian, solve, solve_transposed))
    return unravel(jax.lax.custom_linear_solve(matrix, vector, forward, transposed))
