"""The componentwise error of a point: each row's and each column's residual over the magnitudes of its own terms.

This is Oettli and Prager's backward error. It does not depend on the units of any row or variable, so a large number in
one place loosens the test nowhere else. A row or a column whose terms all vanish at the solution is measured against
the smallest right side or cost in the data.

Complementarity is measured in the same way. `s * z` over a row's terms is the part of its dual that its slack
contradicts, and that part must be small in each column of `G'z`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.linalg import largest
from .._thresholds import COMPONENTWISE_WEIGHT, MET_WEIGHT, precision_of
from .assessment import objective_floor
from .program import Point, Scalar
from .rounding import row_terms
from .scaling import Scaled


class ComponentwiseErrors(NamedTuple):
    residuals: Scalar
    complementarity: Scalar

    def rank(self, normwise: Scalar, tol: float) -> Scalar:
        """For choosing among iterates.

        Once `tol` is met, complementarity counts for more, since the polish depends on it.
        """
        if normwise.dtype == jnp.float32:  # There are no componentwise errors.
            return normwise
        residuals = jnp.fmax(normwise, COMPONENTWISE_WEIGHT * self.residuals)
        return jnp.maximum(jnp.where(residuals <= tol, MET_WEIGHT * residuals, residuals), self.complementarity)


@jax.jit  # So that it is traced once.
def componentwise_errors(scaled: Scaled, point: Point, residual: Point) -> ComponentwiseErrors:
    """They are zero in float32 arithmetic, which has the test of `_solver/sensitivity.py` in their place."""
    problem, scaling = scaled.program.model(point), scaled.scaling
    cone, sizes, resolution = problem.cone, problem.magnitudes(), precision_of(point.x.dtype).resolution
    if point.x.dtype == jnp.float32:
        return ComponentwiseErrors(jnp.zeros_like(scaling.cost), jnp.zeros_like(scaling.cost))
    side_floor = jnp.maximum(scaling.least_side, resolution / jnp.maximum(scaling.unit, 1))
    side_floor = jnp.minimum(side_floor, jnp.maximum(largest(point.x), 1))
    cost_floor = jnp.maximum(scaling.least_cost, jnp.minimum(resolution, objective_floor(scaling)))

    equalities, rows = (jnp.maximum(terms, side_floor) for terms in row_terms(problem, point.x))
    rows = jnp.where(cone.product_rows(), cone.pool(rows), rows)  # A symmetric cone's rows mix in its eigenvalues.
    transposed = sizes.transposed(jax.tree.map(jnp.abs, point))
    columns = sizes.matrices.Q_times(jnp.abs(point.x)) + sizes.c + transposed
    residuals = largest(residual.x / jnp.maximum(columns, cost_floor), residual.y / equalities, residual.z / rows)

    # Moving the origin changes the terms of `Qx + c`, and not their sum.
    gradient = jnp.abs(problem.matrices.Q_times(point.x) + problem.c)
    floor = jnp.maximum(jnp.minimum(cost_floor, largest(gradient)), resolution * cost_floor)
    terms: Float[Array, " n"] = jnp.maximum(jnp.maximum(gradient + transposed, resolution * columns), floor)
    implied = sizes.G_transposed(jnp.abs(cone.add_up(point.s * point.z)) / rows)
    return ComponentwiseErrors(residuals, jnp.nan_to_num(largest(implied / terms), nan=jnp.inf))
