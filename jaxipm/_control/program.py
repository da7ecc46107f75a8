"""One control problem, in multiple shooting.

    minimise    sum(cost(w_t)) + sum(penalty * v + quadratic * v^2 / 2)
    subject to  x_0 = x0,   x_t+1 = dynamics(w_t),   rows(w_t) <= v,   0 <= v,   lower <= w <= upper

Each stage has `w_t = (x_t, u_t)`. Arrays have one more stage for the last state, whose inputs are zeros that nothing
reads. A stage's rows are its state's limits, and then the user's constraints.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone, Vector
from .._cones.nonnegative import NonNegative
from .._jax.linalg import inner
from .._problem.program import Point, Problem, Program, Scalar
from .._problem.smooth import Functions, held
from .._thresholds import INFINITY

Stages = Float[Array, "stages k"]
PerState = Float[Array, "stages states"]
PerRow = Float[Array, "stages rows"]
Blocks = Float[Array, "stages k k"]


@dataclasses.dataclass(frozen=True)
class Sizes:
    horizon: int
    states: int
    inputs: int
    limits: tuple[int, ...]  # Those that may be finite, among the lower limits and then the upper ones.
    constraints: int

    @property
    def rows(self) -> int:
        return len(self.limits) + self.constraints

    @property
    def variables(self) -> int:
        """Without the slacks."""
        return self.horizon * (self.states + self.inputs) + self.states

    @property
    def kept_rows(self) -> np.ndarray:
        """Their places among all the limits and the constraints."""
        return np.array([*self.limits, *range(2 * self.states, 2 * self.states + self.constraints)], int)

    @functools.cached_property
    def limit_matrix(self) -> Float[np.ndarray, "limits k"]:
        identity = np.eye(self.states, self.states + self.inputs)
        return np.concatenate([-identity, identity])[list(self.limits)]

    def join(self, w: Stages, v: PerRow) -> Float[Array, " n"]:
        """The variables as one vector."""
        return jnp.concatenate([w.reshape(-1)[: self.variables], v.reshape(-1)])

    def split(self, x: Float[Array, " n"]) -> tuple[Stages, PerRow]:
        w = jnp.pad(x[: self.variables], (0, self.inputs))
        return w.reshape(self.horizon + 1, -1), x[self.variables :].reshape(self.horizon + 1, self.rows)


class Values(NamedTuple):
    cost: Scalar
    defects: PerState  # Each state, less what the stage before it gives.
    rows: PerRow  # An absent one is zero.


class Expansion(NamedTuple):
    values: Values
    gradient: Stages  # Of the cost.
    F: Float[Array, "horizon states k"]  # The Jacobians of the dynamics,
    J: Float[Array, "stages rows k"]  # and of the rows.
    hessian: Blocks  # Of the Lagrangian.
    cost_hessian: Blocks


@final
class Control(eqx.Module):
    stage: Functions  # Of (x, u, t): the cost, and then the next state with the constraints.
    terminal: Functions
    x0: Float[Array, " states"]
    lower: Stages
    upper: Stages
    sides: PerRow  # The rows' right sides.
    penalty: Float[Array, " rows"]  # Infinite for a hard row.
    quadratic: Float[Array, " rows"]
    sizes: Sizes = eqx.field(static=True)

    @property
    def hard(self) -> Bool[Array, " rows"]:
        return (self.penalty >= INFINITY) | (self.quadratic >= INFINITY)

    @property
    def present(self) -> Bool[Array, "stages rows"]:
        return ~(self.sides >= INFINITY)

    @property
    def binding(self) -> Bool[Array, "stages rows"]:
        """The rows that are present, and that cost something to violate."""
        return self.present & ((self.penalty != 0) | (self.quadratic != 0))[None]

    def soft_penalties(self) -> tuple[Float[Array, "1 rows"], Float[Array, "1 rows"]]:
        return jnp.where(self.hard, 0, self.penalty)[None], jnp.where(self.hard, 0, self.quadratic)[None]

    def charge(self, violations: PerRow) -> Scalar:
        penalty, quadratic = self.soft_penalties()
        return jnp.sum(violations * (penalty + quadratic / 2 * violations))

    def at_stage(self, w: Float[Array, " k"], t: Float[Array, ""]) -> tuple[Scalar, Vector]:
        return self.stage(jnp.append(w, t))

    def times(self) -> Float[Array, " horizon"]:
        return jnp.arange(self.sizes.horizon, dtype=self.x0.dtype)

    def evaluate(self, w: Stages) -> Values:
        costs, results = jax.vmap(self.at_stage)(w[:-1], self.times())
        return self._values(w, costs.sum() + self.terminal(w[-1, : self.sizes.states])[0], results)

    def expand(self, w: Stages, y: PerState, z: PerRow) -> Expansion:
        """To second order, with the duals `y` of the defects and `z` of the rows."""
        states, limits = self.sizes.states, self.sizes.limit_matrix.astype(w.dtype)

        def of_stage(w: Float[Array, " k"], t: Scalar, duals: Vector) -> tuple[Array, ...]:
            def first_order(w: Float[Array, " k"]) -> tuple[tuple[Array, Array], Array]:
                results, pull_back = jax.vjp(lambda w: self.at_stage(w, t)[1], w)
                return (pull_back(duals)[0], results), results

            (curvature, jacobian), results = jax.jacfwd(first_order, has_aux=True)(w)
            return results, jacobian, curvature, *_second_order(lambda w: self.at_stage(w, t)[0], w)

        duals = jnp.concatenate([-y[1:], z[:-1, len(limits) :]], axis=1)
        results, jacobian, curvature, *of_costs = jax.vmap(of_stage)(w[:-1], self.times(), duals)
        of_last = _second_order(lambda w: self.terminal(w[:states])[0], w[-1])
        costs, gradient, cost_hessian = (jnp.concatenate([a, b[None]]) for a, b in zip(of_costs, of_last, strict=True))
        J = jnp.concatenate([jnp.broadcast_to(limits, (len(w), *limits.shape)), then_zero(jacobian[:, states:])], 1)
        return Expansion(
            values=self._values(w, costs.sum(), results),
            gradient=gradient,
            F=jacobian[:, :states],
            J=jnp.where(self.present[..., None], J, 0),
            hessian=cost_hessian + then_zero(curvature),
            cost_hessian=cost_hessian,
        )

    def _values(self, w: Stages, cost: Scalar, results: Float[Array, "horizon _"]) -> Values:
        states, places = self.sizes.states, np.array(self.sizes.limits, int)
        limited = w[:, places % states] * np.where(places < states, -1, 1).astype(w.dtype)[None]
        rows = jnp.concatenate([limited, then_zero(results[:, states:])], axis=1)
        defects = w[:, :states] - jnp.concatenate([self.x0[None], results[:, :states]])
        return Values(cost, defects, jnp.where(self.present, rows - self.sides, 0))


def then_zero(stages: Float[Array, "horizon ..."]) -> Float[Array, "stages ..."]:
    return jnp.pad(stages, [(0, 1)] + [(0, 0)] * (stages.ndim - 1))


def _second_order(
    function: Callable[[Vector], Scalar], w: Float[Array, " k"]
) -> tuple[Scalar, Vector, Float[Array, "k k"]]:
    def slope(w: Float[Array, " k"]) -> tuple[Vector, tuple[Scalar, Vector]]:
        value, gradient = jax.value_and_grad(function)(w)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(w)
    return value, gradient, hessian


@final
class Conditions(Program):
    """The same problem as the derivative rule sees it, in the variables and rows of its last QP."""

    control: Control
    last: Problem

    @property
    def A(self) -> Float[Array, "p n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.last.A

    @property
    def b(self) -> Float[Array, " p"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.last.b

    @property
    def cone(self) -> Cone:  # pyright: ignore[reportIncompatibleVariableOverride]
        return NonNegative(len(self.last.h))

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return self._parts(x)[0]

    def equalities(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        return self._parts(x)[1]

    def slack(self, x: Float[Array, " n"]) -> Vector:
        return self._parts(x)[2]

    def stationarity(self, point: Point) -> Float[Array, " n"]:
        def lagrangian(x: Float[Array, " n"]) -> Scalar:
            objective, equalities, slack = self._parts(x)
            return objective + inner(point.y, equalities) - inner(point.z, slack)

        return jax.grad(lagrangian)(point.x)

    def model(self, point: Point) -> Problem:
        return self.last

    def held(self, failed: Bool[Array, ""]) -> Self:
        return dataclasses.replace(self, control=held(self.control, failed))

    @jax.jit  # So that it is traced once.
    def _parts(self, x: Float[Array, " n"]) -> tuple[Scalar, Float[Array, " p"], Vector]:
        control, sizes = self.control, self.control.sizes
        w, v = sizes.split(x)
        cost, defects, rows = control.evaluate(w)
        # A row whose penalties are zero has no slack. Its charge is zero, but the derivative of that is not.
        charged = jnp.where(control.binding, v, jnp.maximum(rows, 0))
        slack = [(v - rows).reshape(-1), sizes.join(w - control.lower, v), sizes.join(control.upper - w, v)]
        slack = jnp.where(self.last.rows.present, jnp.concatenate(slack), 1)
        return cost + control.charge(charged), defects.reshape(-1), slack
