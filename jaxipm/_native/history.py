"""The iterates, as `src/solver/recorder.h` writes them: a row for each, of four figures and then the point."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._problem.assessment import Figures
from .._problem.program import Point
from .._problem.solution import History
from .._solver.settings import Settings
from .cones import Layout

_FIGURES = 4


def shapes(padded: Point, settings: Settings, limit: int) -> list[jax.ShapeDtypeStruct]:
    """The result that asks for a history, if one is wanted."""
    if not settings.history:
        return []
    if settings.kernel not in ("cpu", "host"):
        raise ValueError('The GPU kernel has no `history` and no `verbose`: use `backend="host"` or `"xla"` for those.')
    entries = 0 if settings.figures_only else sum(map(len, jax.tree.leaves(padded)))
    return [jax.ShapeDtypeStruct((limit, _FIGURES + entries), padded.x.dtype)]


def read(
    rows: Float[Array, "max_iter width"], result: Point, figures: Figures, iterations: Int[Array, ""], layout: Layout
) -> History:
    """`result` is padded. It stands in for the iterates of a member that took no step."""
    parts, (limit, width) = jax.tree.leaves(result), rows.shape
    own = jnp.stack([figures.gap, figures.primal_residual, figures.dual_residual, jnp.zeros_like(figures.gap)])
    index = jnp.arange(limit, dtype=jnp.int32)
    rows = rows[jnp.clip(index, 0, jnp.maximum(iterations - 1, 0))]
    rows = jnp.where(iterations > 0, rows, jnp.concatenate([own, *parts])[None, :width])
    point = jnp.split(rows[:, _FIGURES:], np.cumsum([len(part) * (width > _FIGURES) for part in parts[:-1]]), axis=1)
    if width > _FIGURES:
        point = jax.tree.leaves(jax.vmap(layout.unpad)(Point(*point)))
    return History(*point, *rows.T[:3], step=jnp.where(index < iterations, rows[:, 3], 0))
