"""Choose the Hessian of a step: the first on a ladder that is definite on the dynamics' null space.

The ladder begins with the Lagrangian's. Then comes the same with ever more curvature along the active rows, which by
Finsler's lemma succeeds if it is definite on their null space. That leaves Newton's step as it is. Last comes the
cost's Hessian alone, as in Gauss and Newton's method, with ever more damping.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax.control import repeat
from .._problem.program import Scalar
from .optimality import Units
from .program import Expansion, PerRow, Stages
from .riccati import Convex, convexify, product
from .subproblem import Active

_STIFFNESS = 0.0, 1e2, 1e4, 1e6  # In units of a stage's curvature.
_FAR_RUNGS = 2  # Far from a solution, stiff rows would only keep a wrong active set.
_DAMPING, _DAMPED_RUNGS = 1e-4, 10


class Curvature(NamedTuple):
    convex: Convex
    is_exact: Bool[Array, ""]
    of_held: PerRow
    of_violated: PerRow
    of_bounds: Stages


def choose_curvature(
    local: Expansion,
    active: Active,
    quadratic: PerRow,
    units: Units,
    damping: Scalar,
    near: Bool[Array, ""],
    wanted: Bool[Array, ""],
    rounding: float,
) -> Curvature:
    dtype = local.F.dtype
    ladder = _STIFFNESS if dtype == jnp.float64 else _STIFFNESS[:_FAR_RUNGS]  # The rest would swamp float32.
    exact_rungs = len(ladder)
    held, violated = (active.rows > 0) & (active.floors > 0), (active.rows > 0) & (active.floors == 0)

    def on(rung: Int[Array, ""]) -> Curvature:
        is_exact = rung < exact_rungs
        multiple = jnp.asarray((*ladder, 0), dtype)[jnp.minimum(rung, exact_rungs)]
        stiffness = multiple * units.curvature
        of_held = jnp.where(held, stiffness / units.rows**2, 0)
        of_violated = jnp.where(violated & (stiffness > 0), quadratic, 0)
        of_bounds = jnp.where(active.bounds != 0, stiffness / units.variables**2, 0)
        added = damping + jnp.where(rung > exact_rungs, _DAMPING * 10 ** (rung - exact_rungs).astype(dtype), 0)
        diagonal = of_bounds + added * units.curvature / units.variables**2
        hessian = jnp.where(is_exact, local.hessian, local.cost_hessian)
        hessian += product(local.J.mT, (of_held + of_violated)[..., None] * local.J)
        hessian += diagonal[..., None] * jnp.eye(diagonal.shape[1], dtype=dtype)[None]
        convex = convexify(hessian, local.F, rounding / jnp.maximum(multiple, 1))  # What was added is exact.
        return Curvature(convex, is_exact & (damping == 0), of_held, of_violated, of_bounds)

    def climb(state: tuple[Int[Array, ""], Bool[Array, ""], Curvature]) -> tuple[Array, Array, Curvature]:
        rung, found = state[0], on(state[0])
        following = jnp.where(~near & (rung + 1 == _FAR_RUNGS), exact_rungs, rung + 1)
        return following, ~found.convex.succeeded, found

    on = jax.jit(on)  # So that it is traced once.
    first = jnp.int32(0)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(on, first))
    return repeat(lambda state: state[1], climb, (first, wanted, blank), exact_rungs + _DAMPED_RUNGS, False)[2]
