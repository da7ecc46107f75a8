"""What a back end finds for one member."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._problem.assessment import Figures
from .._problem.program import Point
from .._problem.scaling import Scaling
from .._problem.solution import History, Status


class Outcome(NamedTuple):
    """In the user's units. Absent rows hold zeros."""

    point: Point
    figures: Figures
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    anchor: Point | None  # With `grad_smoothing`, the point whose derivative is used.
    history: History | None
    scaling: Scaling | None = None  # For the derivative, if it can use the same.
    ambiguous: Bool[Array, ""] | None = None  # Whether other valid duals of curved cones would change the derivative.


def as_promised(point: Point, figures: Figures, status: Int[Array, ""]) -> tuple[Point, Figures]:
    """Give a member with no optimum its infinite objective, and blank one whose data were refused."""
    objective = jnp.where(status == Status.PRIMAL_INFEASIBLE, jnp.inf, figures.objective)
    objective = jnp.where(status == Status.DUAL_INFEASIBLE, -jnp.inf, objective)
    result = point, Figures(objective, figures.primal_residual, figures.dual_residual, figures.gap)
    filler = jnp.where(status == Status.INVALID_DATA, jnp.nan, jnp.zeros_like(objective))
    return jax.tree.map(lambda array: jnp.where(status >= Status.NONCONVEX, filler, array), result)
