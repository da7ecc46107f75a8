"""Allow for the rounding of data that were stored in float32, when the arithmetic is fine enough to see it.

Rounding makes dependent rows independent, and empties a set that was one point. A problem is first solved as it is
stored. If that fails, or its duals show that rows disagree only by their rounding, it is solved again with an allowance
for each row, `rounding * (|a|'|x| + |b|)`. A residual within it is said to be forgiven:

- It counts as zero, in the test of optimality and in the steps.
- Each row is regularised in proportion to its allowance, so that rows which nearly depend on one another share their
  disagreement, and their duals stay moderate. The steps also use an equality's allowance to lower its dual.
- The polish still aims at the data as given, and reaches them wherever they are well posed.

A curved cone has no allowance: CVXPY writes `|x|^2 <= t` with the rows `1 + t` and `1 - t`, whose terms dwarf a small
t. It is balanced, and then widened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cones.base import Vector
from .._jax.linalg import beyond, inner, largest
from .._thresholds import CONE_WIDENING, EXACT_BITS, IMPURE_DIRECTION, SOFT_SHARE, precision_of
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


def cancellation(problem: Problem) -> Scalar | float:
    """The same for a combination that a solve has found."""
    return IMPURE_DIRECTION * rank_tolerance(problem)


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


def softness(problem: Problem, point: Point) -> Float[Array, " p"] | None:
    """Steps aim at `a'x - b = softness * y` in each forgiven equality, which is within its allowance.

    That penalises the duals, each against the largest that would matter in any of its columns. So a combination of
    rows that is zero but for rounding loses its duals, in any units. With `fixed_iter` it is `None`, to save launches.
    """
    if problem.forgiveness is None or problem.forgiveness.inequalities is None or not len(point.y):
        return None
    sizes, y = problem.magnitudes(), jnp.abs(point.y)
    terms = jnp.maximum(sizes.matrices.A_transposed(y) + sizes.c, precision_of(y.dtype).exact * (1 + largest(y)))
    allowed = problem.forgiveness.equalities * row_terms(problem, point.x).equality
    return SOFT_SHARE * allowed * problem.matrices.row_norms(1 / terms)[0]


def forgiven_cost(problem: Problem, point: Point) -> Scalar | float:
    """`allowance'|y|`: what the equalities' allowance may take off the objective."""
    allowed = allowance(problem, point.x)
    return 0.0 if allowed is None else inner(allowed.equality, jnp.abs(point.y))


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
