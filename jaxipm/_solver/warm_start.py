"""The shortcut from a warm start. After a small change in the data, its active set is often right or nearly so."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax.control import select
from .._problem.program import Point
from .._problem.scaling import Scaled
from .._problem.solution import Status
from .polish import Polished, complementary, cone_weights

Polisher = Callable[[Point, Bool[Array, ""]], Polished]  # Of a point, and whether its polish is wanted.


class Shortcut(NamedTuple):
    status: Int[Array, ""]  # `SOLVED` if the shortcut led to the solution, so that no step is taken.
    warm: Point | None = None  # Equilibrated, for the method to start from otherwise.
    polished: Polished | None = None

    def or_else(self, polished: Polished) -> Polished:
        return polished if self.polished is None else select(self.status == Status.SOLVED, self.polished, polished)


def try_shortcut(scaled: Scaled, warm: Point | None, status: Int[Array, ""], polish: Polisher, goal: float) -> Shortcut:
    """Polish `warm`, which is in the user's units."""
    if warm is None:
        return Shortcut(status)
    warm = scaled.scaling.scale(warm)
    cone, warm = scaled.program.cone, warm.with_s(jnp.where(scaled.scaling.present, warm.s, 1))
    warm = complementary(cone, warm, cone_weights(cone, warm))
    usable = warm.is_finite()
    polished = polish(select(usable, warm, jax.tree.map(jnp.zeros_like, warm)), usable & (status == Status.MAX_ITER))
    return Shortcut(jnp.where(polished.error <= goal, Status.SOLVED, status).astype(jnp.int32), warm, polished)
