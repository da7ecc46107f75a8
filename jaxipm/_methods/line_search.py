"""Backtracking."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import repeat, select, vary
from .._problem.program import Point, Scalar

_TRIALS = 60


def backtrack(
    trial: Callable[[Scalar], tuple[Point, Bool[Array, ""]]], point: Point, first: Scalar, beta: float, fixed: bool
) -> tuple[Point, Scalar]:
    """The first of the lengths `first * beta**k` that `trial` accepts, with its point; or `point` and zero.

    A comparison with NaN is false, so a trial that tests for success also keeps to the functions' domain.
    """

    def shorten(state: tuple[Point, Scalar, Bool[Array, ""]]) -> tuple[Point, Scalar, Bool[Array, ""]]:
        moved, accepted = trial(state[1])
        accepted &= moved.is_finite()
        return moved, jnp.where(accepted, state[1], beta * state[1]), accepted

    start = vary((point, first, jnp.array(False)), (point, first))
    moved, length, accepted = repeat(lambda state: ~state[2] & (state[1] > 0), shorten, start, _TRIALS, fixed)
    return select(accepted, moved, point), jnp.where(accepted, length, 0)
