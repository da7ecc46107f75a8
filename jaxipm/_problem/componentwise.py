"""The componentwise error of a point: each row's and each column's residual against its own terms.

It does not depend on the units of any row or variable, so one large number excuses nothing else. A row or a column
whose terms all vanish at the solution is measured against the smallest right side or cost in the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.fusion import compiled_once
from .._jax.linalg import largest
from .assessment import objective_floor
from .precision import precision_of
from .program import Point, Scalar
from .rounding import row_terms
from .scaling import Scaled

_OWN_SHARE = 1e-2  # An iterate's componentwise residuals may be a hundred times the tolerance.
_MET_SHARE = 1e-4


class OwnErrors(NamedTuple):
    residuals: Scalar
    complementarity: Scalar

    def with_normwise(self, normwise: Scalar) -> Scalar:
        """An iterate's whole error."""
        return jnp.maximum(self._all_residuals(normwise), self.complementarity)

    def rank(self, normwise: Scalar, tol: float) -> Scalar:
        """The whole error, but that once `tol` is met, complementarity counts for more: the polish depends on it."""
        residuals = self._all_residuals(normwise)
        return jnp.maximum(jnp.where(residuals <= tol, _MET_SHARE * residuals, residuals), self.complementarity)

    def _all_residuals(self, normwise: Scalar) -> Scalar:
        return jnp.fmax(normwise, _OWN_SHARE * self.residuals)


@compiled_once
def own_errors(scaled: Scaled, point: Point, residual: Point) -> OwnErrors:
    """They are zero in float32 arithmetic, which has the test of `_solver/sensitivity.py` in their place."""
    problem, scaling = scaled.program.model(point), scaled.scaling
    cone, sizes, resolution = problem.cone, problem.magnitudes(), precision_of(point.x.dtype).resolution
    if point.x.dtype == jnp.float32:
        return OwnErrors(jnp.zeros_like(scaling.cost), jnp.zeros_like(scaling.cost))
    side_floor = jnp.maximum(scaling.least_side, resolution / jnp.maximum(scaling.unit, 1))
    side_floor = jnp.minimum(side_floor, jnp.maximum(largest(point.x), 1))
    cost_floor = jnp.maximum(scaling.least_cost, jnp.minimum(resolution, objective_floor(scaling)))

    equalities, rows = (jnp.maximum(terms, side_floor) for terms in row_terms(problem, point.x))
    rows = jnp.where(cone.product_rows(), cone.pool(rows), rows)  # A symmetric cone's rows mix in its eigenvalues.
    reaction = sizes.reaction(jax.tree.map(jnp.abs, point))
    columns = sizes.curvature(jnp.abs(point.x)) + sizes.c + reaction
    residuals = largest(residual.x / jnp.maximum(columns, cost_floor), residual.y / equalities, residual.z / rows)

    # Moving the origin changes the terms of `Qx + c`, and not their sum.
    gradient = jnp.abs(problem.curvature(point.x) + problem.c)
    floor = jnp.maximum(jnp.minimum(cost_floor, largest(gradient)), resolution * cost_floor)
    forces: Float[Array, " n"] = jnp.maximum(jnp.maximum(gradient + reaction, resolution * columns), floor)
    unbalanced = sizes.rows.transpose(jnp.abs(cone.add_up(point.s * point.z)) / rows)
    return OwnErrors(residuals, jnp.nan_to_num(largest(unbalanced / forces), nan=jnp.inf))
