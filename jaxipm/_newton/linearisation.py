"""The Newton system at a point inside the orthant, for a quadratic or a smooth program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.nonnegative import OrthantFrame
from .._jax.linalg import add_diagonal, inner, largest, matmul
from .._matrices.dense import Dense
from .._problem.program import Point, Problem, Program, Scalar
from .._problem.rounding import allowance, forgive
from .._problem.rows import Rows
from .._problem.smooth import Smooth
from .._problem.smooth_scaling import balance, sizes
from .._thresholds import SHIFT_GROWTH, precision_of
from .shifts import shifts_for
from .system import factor, factor_interior


class Newton(NamedTuple):
    residual: Point  # With `s * z` for complementarity.
    solve: Callable[[Point], Point]
    curvature: Callable[[Float[Array, " n"]], Scalar]  # `dx' H dx`, for the Lagrangian's Hessian.
    gradient: Float[Array, " n"]  # Of the objective.
    value_noise: Scalar  # What rounding may do to the objective,
    slack_noise: Float[Array, " m"]  # and to each slack.

    def towards(self, mu: Scalar | Float[Array, " m"]) -> Point:
        """The step that aims at zero residuals and `s * z = mu`."""
        return self.solve((self.residual * -1.0).with_s(mu - self.residual.s))


def linearise(program: Program, point: Point, shift_factor: Scalar, radius: Scalar | float = jnp.inf) -> Newton:
    """Factor the system. A smooth program's is damped, so that no variable moves by much over `radius` of its size."""
    x, eps = jnp.abs(point.x), precision_of(point.x.dtype).eps
    if isinstance(program, Problem):
        system = factor_interior(program, OrthantFrame(point.s, point.z), point, shift_factor)
        Qx = program.matrices.Q_times(point.x)
        return Newton(
            residual=forgive(program.residual(point), allowance(program, point.x)),
            solve=system.solve,
            curvature=lambda dx: inner(dx, program.matrices.Q_times(dx)),
            gradient=Qx + program.c,
            value_noise=4 * eps * inner(x, jnp.abs(program.c) + program.magnitudes().matrices.Q_times(x)),
            slack_noise=4 * eps * (jnp.abs(program.h) + largest(x)),  # Its rows are equilibrated.
        )

    assert isinstance(program, Smooth)
    local = program.expand(point)
    stationarity = local.gradient + matmul(point.y, program.A) + matmul(point.z, local.jacobian)
    residual = Point(stationarity, matmul(program.A, point.x) - program.b, point.s - local.slack, point.s * point.z)
    size = sizes(point.x)
    hessian = add_diagonal(local.hessian, largest(stationarity * size) / (radius * size**2))

    scaling = eqx.tree_at(lambda s: s.present, balance(program, local, point), jnp.ones_like(program.present))
    inside = scaling.scale(point)
    matrices = Dense(hessian, program.A, local.jacobian, symmetric=True)
    matrices = matrices.rescaled(scaling.cost, scaling.column, scaling.equality, scaling.inequality)
    # Only the shapes of its vectors are used. An absent row reads `0 <= 1`, and its dual must fall with the others.
    rows = Rows(scaling.present, len(x))
    model = Problem(matrices=matrices, rows=rows, c=inside.x, b=inside.y, h=inside.s, cone=program.cone)  # pyright: ignore[reportCallIssue]
    shifts = shifts_for(model, precision_of(x.dtype).interior, jnp.ones_like(shift_factor), shift_factor)
    if program.solver is None:
        solve = factor(model, OrthantFrame(inside.s, inside.z), shifts).solve
    else:
        assert matrices.Q is not None
        shifted = dataclasses.replace(matrices, Q=add_diagonal(matrices.Q, shifts.primal[None]))
        solve = functools.partial(program.solver, dataclasses.replace(model, matrices=shifted), inside)
    return Newton(
        residual=residual,
        solve=lambda rhs: scaling.unscale(solve(scaling.scale_residual(rhs))),
        curvature=lambda dx: inner(dx, matmul(hessian, dx)),
        gradient=local.gradient,
        value_noise=4 * eps * (jnp.abs(local.value) + inner(size, jnp.abs(local.gradient)) + _bend(local.hessian, x)),
        slack_noise=4 * eps * (jnp.abs(local.slack) + matmul(jnp.abs(local.jacobian), x)),
    )


def _bend(hessian: Float[Array, "n n"], x: Float[Array, " n"]) -> Scalar:
    return inner(x, matmul(jnp.abs(hessian), x))


def follow(program: Program, newton: Newton, point: Point) -> Point:
    """`point` with the slack that its x really has, unless only rounding tells that from the one that was stepped."""
    if isinstance(program, Problem):
        return point
    slack = program.slack(point.x)
    return point.with_s(jnp.where(jnp.abs(slack - point.s) <= newton.slack_noise, point.s, slack))


def longest(values: Float[Array, " m"], steps: Float[Array, " m"], fraction: float) -> Scalar:
    """The step length that goes `fraction` of the way to zero, or one if that is shorter."""
    return fraction / jnp.max(-steps / values, initial=fraction)


def next_shift_factor(shift_factor: Scalar, succeeded: Bool[Array, ""]) -> Scalar:
    """The regularisation's factor: raised when a step fails, then let down again."""
    return jnp.where(succeeded, jnp.maximum(shift_factor / 3, 1), SHIFT_GROWTH * shift_factor)
