"""How large a point's parts are beside one another, which sets the regularisation of a step from it."""

from typing import NamedTuple

import jax.numpy as jnp

from .._jax.linalg import largest
from .._thresholds import precision_of
from .program import Point, Problem, Scalar
from .rounding import PerRow, allowance


class Proportions(NamedTuple):
    size: Scalar  # Of x and the duals together.
    primal_weight: Scalar  # See `Regularisation`.
    row_shifts: PerRow | None  # Each row's allowance over the duals' size, to add to its regularisation.


def proportions(problem: Problem, point: Point, residual: Point | None = None) -> Proportions:
    x, duals = 1 + largest(point.x), 1 + largest(point.y, problem.over_penalties(point.z))
    primal_weight = jnp.sqrt(duals / x)
    if residual is not None:
        # As the duals grow into a certificate, the regularisation must not hide a small infeasibility.
        needed = precision_of(x.dtype).interior.inequality * duals / largest(residual.y, residual.z)
        primal_weight = jnp.maximum(primal_weight, jnp.minimum(duals / x, needed))
    allowed = allowance(problem, point.x)
    return Proportions(x + duals, primal_weight, None if allowed is None else allowed.times(1 / duals))
