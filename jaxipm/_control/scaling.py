"""The units in which a step's QP is posed.

Equilibration cannot find them. If states differ in units, a row of the dynamics has one large entry, and Ruiz's method
stops with the rows nearly dependent.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.linalg import normaliser
from .program import Stages, then_zero
from .riccati import Convex

_AT_REST = 1e-8  # Of its unit by curvature. A variable that stays within this has no size of its own.


def column_factors(convex: Convex, w: Stages, otherwise: Float[Array, "1 k"]) -> Float[Array, "1 k"]:
    """A power of two for each state and input. `otherwise` serves for those that have no curvature.

    A variable's size along the plan is too small a unit if it is near rest. The change in it that costs as much as the
    others do is too large a unit if it is nearly free. So the user's own unit is kept where it lies between the two.
    """
    of_states = jnp.abs(jnp.diagonal(convex.P, 0, 1, 2))
    curvatures = then_zero(jnp.diagonal(convex.hessian, 0, 1, 2))
    curvatures += jnp.pad(of_states, ((0, 0), (0, w.shape[1] - of_states.shape[1])))
    # The geometric mean, since a few stages may have been stiffened.
    count = jnp.sum(curvatures > 0, axis=0, keepdims=True, dtype=w.dtype)
    logarithms = jnp.log(jnp.where(curvatures > 0, curvatures, 1)).sum(axis=0, keepdims=True)
    root = jnp.where(count > 0, jnp.exp(logarithms / (2 * count)), 0)
    size = jnp.abs(w).max(axis=0, keepdims=True)
    costliest = jnp.max(size * root)
    by_cost = jnp.where(costliest > 0, costliest, 1) / root
    unit = jnp.where(size > _AT_REST * by_cost, jnp.clip(1, size, by_cost), by_cost)
    return 1 / normaliser(jnp.where(count > 0, unit, otherwise))


def row_factors(J: Float[Array, "stages rows k"], columns: Float[Array, "1 k"]) -> Float[Array, "1 rows"]:
    """The units of the rows, and of their slacks."""
    return 1 / normaliser(jnp.abs(J * columns[None]).max(axis=(0, 2)))[None]
