"""A further test of a point that met the tolerance in float32 arithmetic.

That tolerance is relative to the largest terms of `Qx + c + A'y + G'z`, and in float32 a small one can be missed
altogether: beside a large weight or penalty, or between costs that nearly tie. So each entry must also vanish to the
rounding of its own terms, and a Newton step from a residual perturbed by that rounding must hardly move x.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.control import vary
from .._jax.linalg import largest
from .._newton.refinement import solve_exactly
from .._newton.ties import find_ties, side_across, step_across
from .._problem.program import Point, Problem
from .._problem.rounding import row_terms
from .._problem.scaling import Scaled
from .._problem.smooth import solver_of
from .._thresholds import precision_of
from .settings import Settings

_MOST_ERROR = 10  # In x, relative to its size and in units of the tolerance.
_LEAST_SIZE = 1e-2  # Of x, in units where the data are of order one.
_TIE = 4  # Costs that agree to this many roundings tie.


def needs_sensitivity_test(point: Point) -> bool:
    return point.x.dtype == np.float32


def is_settled(scaled: Scaled, point: Point, settings: Settings) -> Bool[Array, ""]:
    """Whether `point.x` is within about `10 * tol` of a solution, relative to its size."""
    problem, column, eps = scaled.program.model(point), scaled.scaling.column, precision_of(point.x.dtype).eps
    point = Point(point.x, point.y, jnp.where(problem.rows.present, point.z, 0), point.s)
    residual, terms = problem.residual(point), _terms(problem, point)
    ties, tol = find_ties(problem, column, point, settings.fixed_iter), settings.tol

    shaken = (jax.tree.map(lambda r, t: r + eps * _signs(t) * t, residual, terms)).with_s(residual.s)
    solver, rhs, effort = (
        solver_of(scaled.program),
        side_across(ties, vary(shaken, scaled)),
        settings.refinement(problem),
    )
    step = solve_exactly(problem, point, rhs, effort).step if solver is None else solver(problem, point, rhs)
    step = step_across(ties, step)
    limit = _MOST_ERROR * tol * jnp.maximum(largest(column * point.x), _LEAST_SIZE) / column
    # The step cannot show a curvature that is lost in rounding, but that column's own residual does.
    bend = problem.matrices.Q_diagonal() * limit
    # An elastic problem's penalties are left out: where its row holds, a penalty is cancelled exactly.
    rounding = eps * largest(terms.x[: len(column) - problem.slacks])
    balanced = jnp.abs(residual.x) <= _MOST_ERROR * tol * terms.x + bend + rounding
    # A residual along a direction that looks like a tie shows that it is not one, and that x is far from optimal.
    along = residual.x - ties.of_gradient(residual.x)
    noise = _TIE * eps * (ties.spread(terms.x) + rounding)
    settled = jnp.all((jnp.abs(step.x) <= limit) & balanced & (jnp.abs(along) <= noise))
    # With no objective any feasible point will do, and the duals are nothing but rounding.
    return settled | (largest(problem.c, problem.matrices.Q_times(point.x)) == 0)


def _terms(problem: Problem, point: Point) -> Point:
    """The magnitudes of the terms of each optimality condition."""
    return Point(problem.magnitudes().stationarity(jax.tree.map(jnp.abs, point)), *row_terms(problem, point.x), point.s)


def _signs(like: Float[Array, " k"]) -> Float[np.ndarray, " k"]:
    """Fixed and irregular, as rounding errors are."""
    return np.random.default_rng(0).uniform(-1, 1, len(like)).astype(like.dtype)
