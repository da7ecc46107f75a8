"""The regularisation of one Newton system."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cones.base import Vector
from .._problem.program import Problem, Scalar
from .._problem.rounding import PerRow
from .._thresholds import Regularisation


class Shifts(NamedTuple):
    primal: Scalar
    equality: Float[Array, " p"]
    inequality: Vector
    augmentation: Scalar
    factor: Scalar | float  # By which they have been enlarged.


def shifts_for(
    problem: Problem,
    regularisation: Regularisation,
    primal_weight: Scalar,
    shift_factor: Scalar | float = 1.0,
    extra: PerRow | None = None,
) -> Shifts:
    """`Regularisation` explains the weight and the factor. `extra` adds to the rows' shifts."""
    extra = PerRow(jnp.zeros_like(problem.b), jnp.zeros_like(problem.h)) if extra is None else extra
    regularisation = problem.matrices.adjusted(regularisation)
    inequality = shift_factor * regularisation.inequality / primal_weight + extra.inequality
    inequality = jnp.broadcast_to(inequality, problem.h.shape)
    return Shifts(
        primal=shift_factor * regularisation.primal * primal_weight,
        equality=shift_factor * regularisation.equality / primal_weight + extra.equality,
        inequality=problem.over_penalties(inequality),  # A slack's bound has a dual as large as its penalty.
        augmentation=regularisation.augmentation * primal_weight,
        factor=shift_factor,
    )
