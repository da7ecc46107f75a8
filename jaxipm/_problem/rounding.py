"""Allow for the rounding of data that were stored in float32, when the arithmetic is fine enough to see it.

Rounding makes dependent rows independent, and empties a set that was one point. A problem is first solved as it is
stored. If that fails, or its duals show that rows disagree only by their rounding, it is solved again with an allowance
for each row, `rounding * (|a|'|x| + |b|)`. A residual within it is said to be forgiven:

- It counts as zero, in the test of optimality and in the steps.
- Each row is regularised in proportion to its allowance, so that rows which nearly depend on one another share their
  disagreement, and their duals stay moderate.
- The polish still aims at the data as given, and reaches them wherever they are well posed.

A curved cone has no allowance: CVXPY writes `|x|^2 <= t` with the rows `1 + t` and `1 - t`, whose terms dwarf a small
t. It is balanced, and then widened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cones.base import Vector
from .._jax.linalg import beyond, largest
from .._thresholds import CONE_WIDENING, EXACT_BITS, precision_of
from .program import Point, Problem, Scalar


class PerRow(NamedTuple):
    equality: Float[Array, " p"]
    inequality: Float[Array, " #rows"]

    def times(self, factor: Scalar | float) -> "PerRow":
        return PerRow(factor * self.equality, factor * self.inequality)


def visible_rounding(problem: Problem) -> float:
    """The data's rounding, or zero if the arithmetic's own is as coarse, since its tolerances then cover both."""
    return problem.rounding if problem.rounding > precision_of(problem.c.dtype).tol else 0.0


def rank_tolerance(problem: Problem) -> Scalar | float:
    """Rows are dependent if some combination of them is zero to this fraction of its terms.

    That is the data's rounding, unless every entry of A and G has so few digits that none was rounded.
    """
    least = precision_of(problem.c.dtype).dependent
    if not (rounding := visible_rounding(problem)):
        return least
    entries = problem.matrices.constraint_entries()
    lost = (M - jax.lax.reduce_precision(M, jnp.finfo(M.dtype).nexp, EXACT_BITS) for M in entries)
    return jnp.where(largest(*lost) > 0, rounding, least)


def allowance(problem: Problem, x: Float[Array, " n"]) -> PerRow | None:
    """`None` if nothing is forgiven."""
    if problem.forgiveness is None:
        return None
    (equalities, inequalities), terms = problem.forgiveness, row_terms(problem, x)
    if inequalities is None:
        return PerRow(equalities * terms.equality, jnp.zeros(1, x.dtype))
    return PerRow(
        equalities * terms.equality, jnp.where(problem.cone.linear_rows(), inequalities * terms.inequality, 0)
    )


def widening(problem: Problem, x: Float[Array, " n"]) -> Vector:
    """What to add to `h` so that each curved cone takes in all that rounding may have moved out of it."""
    reach = visible_rounding(problem) * CONE_WIDENING * problem.cone.pool(row_terms(problem, x).inequality)
    return jnp.where(problem.cone.linear_rows(), 0, reach * problem.cone_identity())


def row_terms(problem: Problem, x: Float[Array, " n"]) -> PerRow:
    """The sum of the magnitudes of each row's terms."""
    sizes, x = problem.magnitudes(), jnp.abs(x)
    return PerRow(sizes.matrices.A_times(x) + sizes.b, sizes.G_times(x) + sizes.h)


def forgive(residual: Point, allowed: PerRow | None) -> Point:
    if allowed is None:
        return residual
    return Point(residual.x, beyond(residual.y, allowed.equality), beyond(residual.z, allowed.inequality), residual.s)
