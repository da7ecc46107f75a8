"""The convex QP for a step from an iterate, and the Newton system of the exact Hessian by way of it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments.assembly import build_problem
from .._jax.indexing import gather
from .._jax.linalg import largest
from .._problem.program import NewtonSolver, Point, Problem
from .._problem.sparse import Sparse
from .._solver.settings import Settings
from .program import PerRow, PerState, Sizes, Stages, then_zero
from .riccati import Convex, times
from .scaling import row_factors


class Active(NamedTuple):
    """The duals of the inequalities, which are positive in the active set."""

    rows: PerRow
    floors: PerRow  # Of `0 <= v`.
    bounds: Stages  # Negative for a lower bound.


class Subproblem(NamedTuple):
    """In the step of w, and in v itself."""

    convex: Convex
    gradient: Stages
    F: Float[Array, "horizon states k"]
    J: Float[Array, "stages rows k"]
    defects: PerState
    rows: PerRow
    binding: Bool[Array, "stages rows"]
    lower: Stages
    upper: Stages
    penalty: PerRow
    quadratic: PerRow
    active: Active
    # The curvature that has been added along active rows and bounds. A violated row's is taken from its slack.
    of_held: PerRow
    of_violated: PerRow
    of_bounds: Stages
    columns: Float[Array, "1 k"]  # The units of w in `problem`. All else here is in the user's.

    def problem(self, sizes: Sizes, settings: Settings) -> Problem:
        n, (horizon, states, k) = sizes.variables, self.F.shape
        p, dtype, binding = (horizon + 1) * states, self.F.dtype, self.binding
        places = np.arange(p)
        arrivals = Sparse(np.ones(p, dtype), places, places // states * k + places % states, (p, n))
        penalty = jnp.where(binding, self.penalty + self.of_violated * jnp.maximum(self.rows, 0), 0)
        d, r = self.columns, row_factors(self.J, self.columns)
        hessian, F = self.convex.hessian * (d.T * d)[None], self.F * (d / d.T[:states])[None]
        data = {
            "Q": Sparse.block_diagonal(hessian, (n, n)),
            "c": sizes.join(d * (self.gradient - self._moved(self.defects)), r * penalty),
            "A": arrivals - Sparse.block_diagonal(F, (p, n), (states, 0)),
            "b": -(self.defects / d[:, :states]).reshape(-1),
            "lb": sizes.join(self.lower / d, jnp.where(penalty > 0, jnp.zeros_like(penalty), -jnp.inf)),
            "ub": sizes.join(self.upper / d, jnp.full_like(penalty, jnp.inf)),
        }
        if sizes.rows:  # These are as in `_api/elastic.py`.
            size = largest(hessian)
            holding = jnp.where(binding, r**2 * (self.quadratic - self.of_violated), jnp.where(size > 0, size, 1))
            data |= {
                "G": _G(sizes, self.J * (d / r.T)[None]),
                "h": jnp.where(binding, -self.rows / r, jnp.inf).reshape(-1),
            }
            data |= {"coupling": -binding.astype(dtype).reshape(-1), "holding": holding.reshape(-1)}
        problem = build_problem(data | {"unlifted": data}, None, settings.kernel)
        return dataclasses.replace(problem, rounding=settings.rounding * (dtype == np.float32))

    def units(self, sizes: Sizes) -> Point:
        """A point of `problem` times these is in the user's units."""
        d, r = (
            jnp.broadcast_to(self.columns, self.gradient.shape),
            jnp.broadcast_to(row_factors(self.J, self.columns), self.rows.shape),
        )
        slacks = _stacked(sizes, r, (d, r), (d, r))
        return Point(sizes.join(d, r), 1 / d[:, : sizes.states].reshape(-1), 1 / slacks, slacks)

    def point(self, sizes: Sizes, w: Stages, y: PerState) -> Point:
        """The complementary point that has these variables and costates, and the active set."""
        rows, floors, bounds = self.active
        v = jnp.where((floors > 0) | ~self.binding, 0, jnp.maximum(self.rows, 0))
        z = _stacked(sizes, rows, (jnp.maximum(-bounds, 0), floors), (jnp.maximum(bounds, 0), 0 * v))
        s = _stacked(sizes, v - self.rows, (-self.lower, v), (self.upper, 0 * v))
        return Point(sizes.join(w, v), y.reshape(-1), z, jnp.where((z > 0) | jnp.isinf(s), 0, jnp.maximum(s, 0)))

    def costates(self, step: Stages, y: Float[Array, " p"]) -> PerState:
        """From the convex QP's, which include the slope of the cost that was moved."""
        return y.reshape(self.defects.shape) - times(self.convex.P, step[:, : self.defects.shape[1]])

    def solve_newton(self, sizes: Sizes, solver: NewtonSolver, problem: Problem, point: Point, rhs: Point) -> Point:
        """Undo each change to the Hessian. All are multiples of active rows, so their duals make up for them."""
        m, nothing = self.rows.size, jnp.zeros_like(self.rows)
        gaps = (rhs.z - rhs.s / jnp.where(point.z > 0, point.z, 1))[:m].reshape(nothing.shape)
        change = sizes.join(-self._moved(rhs.y.reshape(self.defects.shape)), self.of_violated * gaps)
        at_origin = dataclasses.replace(point, x=jnp.zeros_like(point.x))  # The step is zero, and suggests no units.
        units = self.units(sizes)
        scaled = Point(units.x * (rhs.x + change), units.y * rhs.y, units.z * rhs.z, rhs.s)
        found = jax.tree.map(jnp.multiply, solver(problem, jax.tree.map(jnp.divide, at_origin, units), scaled), units)
        step = sizes.split(found.x)[0]
        along, pushed, upper = times(self.J, step), self.of_bounds * step, self.active.bounds > 0
        at_lower = jnp.where(upper, 0, -pushed), -self.of_held * along
        dz = _stacked(sizes, (self.of_held + self.of_violated) * along, at_lower, (pushed * upper, nothing))
        return Point(found.x, self.costates(step, found.y).reshape(-1), found.z + dz, found.s)

    def _moved(self, sides: PerState) -> Stages:
        """`F'P sides`: the slope of the moved cost, where the linearised dynamics have that right side."""
        return then_zero(times(self.F.mT, times(self.convex.P, sides)[1:]))


def _G(sizes: Sizes, J: Float[Array, "stages rows k"]) -> Sparse:
    entries = np.zeros(J.shape, bool)
    entries[1:, : len(sizes.limits)] = sizes.limit_matrix != 0
    entries[:-1, len(sizes.limits) :] = True
    t, row, column = np.nonzero(entries)
    values = gather(J.reshape(-1), np.flatnonzero(entries))
    return Sparse(values, t * sizes.rows + row, t * J.shape[2] + column, (len(J) * sizes.rows, sizes.variables))


def _stacked(sizes: Sizes, rows: PerRow, lower: tuple[Stages, PerRow], upper: tuple[Stages, PerRow]) -> Array:
    return jnp.concatenate([rows.reshape(-1), sizes.join(*lower), sizes.join(*upper)])
