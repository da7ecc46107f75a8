"""Units in which the Newton matrix at a point is well conditioned.

From the matrices alone, an entry that is small in any units cannot be told from one that the units made small. A point
shows which entries matter: each variable must be determined by an active row or by its own curvature. Sinkhorn's
iteration finds such a matching. It makes each row and column of this matrix sum to one:

    [diag Q    |A|'    |G|' ]
    [ |A|        0       0  ]
    [ |G|        0     s / z]

There is no such scaling if rows are dependent or costs tie, and the iteration then diverges. So a variable's unit may
only grow, and by a bounded factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.control import repeat, vary
from .._jax.linalg import largest, normaliser
from .._matrices.base import PerVariable
from .._thresholds import FITTED, GROWING_PASSES, MOST_GROWTH, ROW_SHARE
from .program import Point, Problem, Scalar
from .rounding import PerRow


class _Growth(NamedTuple):
    factors: PerVariable
    least: Scalar  # Among the variables that the matrix holds.
    moving: Bool[Array, ""]


def newton_units(problem: Problem, point: Point, wanted: Bool[Array, ""], shares: PerRow | None) -> PerVariable:
    """A power of two for each variable of an equilibrated problem. They are all one unless `wanted`."""
    sizes, (curvature, softness) = problem.magnitudes(), _diagonal(problem, point)
    of_y, of_z = shares or (1, 1)
    # A cone's row stands in for a curvature, which determines all of a variable. It needs a share above one for that.
    of_z *= jnp.where(problem.cone.linear_rows(), 1, 2)

    def sinkhorn_pass(old: _Growth) -> _Growth:
        y, z = _factor(sizes.matrices.A_times(old.factors), 0), _factor(sizes.G_times(old.factors), softness)
        own = _factor(ROW_SHARE * (sizes.matrices.A_transposed(of_y * y) + sizes.G_transposed(of_z * z)), curvature)
        new = jnp.clip(own, 1, MOST_GROWTH * old.least)
        return _Growth(new, jnp.min(new, where=own > 0, initial=jnp.inf), largest(new / old.factors - 1) > FITTED)

    ones = jnp.ones_like(problem.c)
    start = vary(_Growth(ones, ones[0], wanted), (problem, point, wanted))
    last = repeat(lambda state: state.moving, sinkhorn_pass, start, GROWING_PASSES, False)
    return 1 / normaliser(jnp.maximum(last.factors / last.least, 1))


def _diagonal(problem: Problem, point: Point) -> tuple[PerVariable, Vector]:
    """Q's diagonal and `s / z`, with the objective scaled so that the strongest curvature is one."""
    cone, curvature = problem.cone, problem.matrices.Q_diagonal()
    s, z = cone.pool(jnp.abs(point.s)), cone.pool(jnp.where(problem.rows.present, jnp.abs(point.z), 0))
    strongest = largest(curvature, jnp.where(~cone.linear_rows() & (s > 0), z / s, 0))
    strongest = jnp.where(strongest > 0, strongest, 1)
    return jnp.maximum(curvature / strongest, 0), jnp.where(z > 0, strongest * s / z, jnp.inf)


def _factor(others: Float[Array, " k"], diagonal: Float[Array, " k"] | float) -> Float[Array, " k"]:
    """The root of `f (others + diagonal f) = 1`, or zero if there is none."""
    total = others + jnp.sqrt(others**2 + 4 * diagonal)
    return jnp.where(total > 0, 2 / total, 0)
