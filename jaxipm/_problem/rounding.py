"""Forgive what storing the data in float32 did to them, when the arithmetic is fine enough to see it.

Rounding makes dependent rows independent, empties a set that was one point, and bends a singular Q downwards. A problem
is first solved as it is stored. If that fails, or its duals show that rows disagree only by their rounding, it is
solved again, and each row has an allowance, the most that rounding its own terms could change it by:

- A residual within the allowance counts as zero, and no step chases it.
- Each row is regularised in proportion to its allowance, so that rows which nearly depend on one another share their
  disagreement, and their duals stay moderate.
- The polish still aims at the data as given, and reaches them wherever they are well posed.

A curved cone has no allowance: CVXPY writes `|x|^2 <= t` with the rows `1 + t` and `1 - t`, whose terms dwarf a small
t. It is balanced, and then widened.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.control import repeat, vary
from .._jax.factors import is_definite
from .._jax.linalg import add_diagonal, beyond, largest, matmul
from .precision import precision_of
from .program import Point, Problem, Scalar

_FEW_DIGITS = 11  # Bits of a mantissa.
_CONE_REACH = 2  # The errors of a cone's rows add up.
_FIRST_RIDGE, _RIDGE_GROWTH, _RIDGES = 2.0**-24, 8, 4


class PerRow(NamedTuple):
    equality: Float[Array, " p"]
    inequality: Float[Array, " #rows"]

    def times(self, factor: Scalar | float) -> "PerRow":
        return PerRow(factor * self.equality, factor * self.inequality)


def visible_rounding(problem: Problem) -> float:
    """The data's rounding, or zero if the arithmetic's own is as coarse: its tolerances then forgive both."""
    return problem.rounding if problem.rounding > precision_of(problem.c.dtype).tol else 0.0


def rank_tolerance(problem: Problem) -> Scalar | float:
    """Rows are dependent if some combination of them is zero to this share of its terms.

    That is the data's rounding, unless every entry of A and G has so few digits that none was rounded.
    """
    least = precision_of(problem.c.dtype).dependent
    if not (rounding := visible_rounding(problem)):
        return least
    lost = (M - jax.lax.reduce_precision(M, jnp.finfo(M.dtype).nexp, _FEW_DIGITS) for M in (problem.A, problem.rows.G))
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
    reach = visible_rounding(problem) * _CONE_REACH * problem.cone.pool(row_terms(problem, x).inequality)
    return jnp.where(problem.cone.linear_rows(), 0, reach * problem.cone_identity())


def row_terms(problem: Problem, x: Float[Array, " n"]) -> PerRow:
    """The sum of the magnitudes of each row's terms."""
    sizes, x = problem.magnitudes(), jnp.abs(x)
    return PerRow(matmul(sizes.A, x) + sizes.b, sizes.rows.apply(x) + sizes.h)


def forgive(residual: Point, allowed: PerRow | None) -> Point:
    if allowed is None:
        return residual
    return Point(residual.x, beyond(residual.y, allowed.equality), beyond(residual.z, allowed.inequality), residual.s)


def convexify(problem: Problem, side_by_side: bool) -> tuple[Problem, Scalar, Bool[Array, ""]]:
    """Enlarge Q's diagonal by the least share that undoes rounding. Also return the share, and whether Q is convex."""
    zero = jnp.zeros((), problem.c.dtype)
    if problem.Q is None:
        return problem, zero, jnp.array(True)
    if problem.separable:  # Rounding changes no entry's sign.
        return problem, zero, jnp.min(problem.Q.diagonal()) >= -precision_of(zero.dtype).indefinite * problem.Q.norm()
    Q, nothing = problem.Q.symmetrised().block, zero[None]
    if not visible_rounding(problem):
        return problem, zero, _is_semidefinite(Q)

    ridges = jnp.array([0, *(_FIRST_RIDGE * _RIDGE_GROWTH**k for k in range(_RIDGES))], zero.dtype)

    def suffices(ridge: Scalar) -> Bool[Array, ""]:
        return _is_semidefinite(add_diagonal(Q, nothing, ridge))

    if side_by_side:
        verdicts = jax.vmap(suffices)(ridges)
        ridge, convex = jnp.min(jnp.where(verdicts, ridges, ridges[-1])), verdicts.any()
    else:
        start = vary((jnp.int32(0), jnp.array(False)), Q)
        tried, convex = repeat(
            lambda old: ~old[1], lambda old: (old[0] + 1, suffices(ridges[old[0]])), start, len(ridges), False
        )
        ridge = ridges[tried - 1]
    return eqx.tree_at(lambda problem: problem.Q.block, problem, add_diagonal(Q, nothing, ridge)), ridge, convex


def _is_semidefinite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix has no negative eigenvalue beyond the arithmetic's rounding."""
    precision, norm = precision_of(matrix.dtype), largest(matrix)
    matrix = matrix / jnp.where(norm > 0, norm, 1)
    shift = precision.indefinite + 4 * precision.eps * jnp.abs(jnp.trace(matrix))
    return is_definite(add_diagonal(matrix, shift[None]))
