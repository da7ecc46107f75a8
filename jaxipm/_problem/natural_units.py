"""Units for the variables that do not depend on those given.

Ruiz's method stops once every row and column has one large entry, and which those are depends on the user's units. In
a sparse matrix that can leave independent rows nearly parallel, and a curvature too small to tell from a tie.

Sinkhorn's iteration has only one fixed point. Here it makes the mean of `|entry|^(1/4)` one, over the nonzero entries
of each row and column of `[sqrt(diag Q)'; A; G]`. The root shortens the way there, and an entry that is small in any
units can move the others only by a bounded factor. Many such entries can do more, as in a matrix of Gaussian weights,
so a fit is kept only if it leaves few entries of A and G faint. A first fit leaves out those that may be rounding,
and must make none of them clear.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone
from .._jax.control import repeat, vary
from .._jax.linalg import inner, largest, normaliser
from .._matrices.base import Matrices, PerEquality, PerInequality, PerVariable, Scalar
from .._thresholds import EVEN_CURVATURE, FAINT, FAINT_BY_CHANCE, FAINT_LEFT, FITTED, FITTING_PASSES, NEGLIGIBLE
from .program import Problem

_Rows = tuple[Scalar, PerEquality, PerInequality]


class _Entries(NamedTuple):
    curvature: PerVariable  # The objective's row.
    matrices: Matrices

    def mapped(self, function: Callable[[Float[Array, "..."]], Float[Array, "..."]]) -> "_Entries":
        return jax.tree.map(function, self)

    def above(self, least: float) -> "_Entries":
        return self.mapped(lambda entries: (jnp.abs(entries) > least).astype(entries.dtype))

    def normalised(self, column: PerVariable, cone: Cone) -> "_Entries":
        equality, general = self.matrices.row_norms(column)
        factors = column, normaliser(equality), normaliser(cone.pool(general))
        curvature = self.curvature * column
        return _Entries(curvature * normaliser(largest(curvature)), self.matrices.rescaled(column[0], *factors))

    def row_sums(self, column: PerVariable, cone: Cone) -> _Rows:
        general = cone.add_up(self.matrices.G_times(column))
        return inner(self.curvature, column), self.matrices.A_times(column), general

    def column_sums(self, rows: _Rows) -> PerVariable:
        return rows[0] * self.curvature + self.matrices.A_transposed(rows[1]) + self.matrices.G_transposed(rows[2])

    def constraints_above(self, least: float) -> Scalar:
        """The number of entries of A and G that are above `least`."""
        ones, marked = jnp.ones_like(self.curvature), self.above(least).matrices
        return marked.A_times(ones).sum() + marked.G_times(ones).sum()


def has_faint_entries(problem: Problem) -> Bool[Array, ""]:
    """Whether more nonzeros are below `FAINT` than chance explains, and Q's diagonal varies widely."""
    entries = _entries(problem, jnp.ones_like(problem.c))
    arrays = entries.curvature, *entries.matrices.constraint_entries()
    nonzero, clear = (
        sum(jnp.sum(jnp.abs(array) > least, dtype=array.dtype) for array in arrays) for least in (0, FAINT)
    )
    even = jnp.min(entries.curvature[: len(problem.c) - problem.slacks]) ** 2 > EVEN_CURVATURE
    return ~even & (nonzero - clear > 1 + FAINT_BY_CHANCE * nonzero)


def has_weak_curvature(problem: Problem) -> Bool[Array, ""]:
    curvature = _entries(problem, jnp.ones_like(problem.c)).curvature[: len(problem.c) - problem.slacks]
    return jnp.any((curvature > 0) & (curvature**2 < EVEN_CURVATURE))


@jax.jit  # So that it is traced once.
def natural_units(problem: Problem, wanted: Bool[Array, ""]) -> tuple[PerVariable, Bool[Array, ""]]:
    """A power of two for each variable, and whether some fit was kept. They are all one if not."""

    def next_round(state: tuple[PerVariable, Scalar, Array]) -> tuple[PerVariable, Scalar, Array]:
        column, least, sound = state
        every = _entries(problem, column).mapped(jnp.abs)
        entries = every.mapped(lambda entry: jnp.where(entry > least, entry, 0))
        change, count = _fit(entries, problem.cone, wanted), entries.constraints_above(0)
        clear, all_clear = (e.normalised(change, problem.cone).constraints_above(FAINT) for e in (entries, every))
        better = (count - clear <= FAINT_LEFT * (count - entries.constraints_above(FAINT))) & (all_clear == clear)
        return jnp.where(better, column * change, column), 0 * least, sound | better

    ones = jnp.ones_like(problem.c)
    start = vary((ones, NEGLIGIBLE * ones[0], jnp.array(False)), (problem.matrices, wanted))
    column, _, sound = repeat(lambda _: wanted, next_round, start, 2, False)
    return column, sound


def _entries(problem: Problem, column: PerVariable) -> _Entries:
    curvature = jnp.sqrt(jnp.maximum(problem.matrices.Q_diagonal(), 0))
    return _Entries(curvature, problem.matrices).normalised(column, problem.cone)


def _fit(entries: _Entries, cone: Cone, wanted: Bool[Array, ""]) -> PerVariable:
    pattern, roots = entries.above(0), entries.mapped(lambda entry: jnp.sqrt(jnp.sqrt(entry)))
    ones = jnp.ones_like(entries.curvature)
    row_counts = pattern.row_sums(ones, cone)
    counts = pattern.column_sums(jax.tree.map(jnp.ones_like, row_counts))

    def sinkhorn_pass(state: tuple[PerVariable, Array]) -> tuple[PerVariable, Array]:
        column = _ratio(counts, roots.column_sums(jax.tree.map(_ratio, row_counts, roots.row_sums(state[0], cone))))
        return column, largest(column / state[0] - 1) > FITTED

    root, _ = repeat(lambda state: state[1], sinkhorn_pass, vary((ones, wanted), entries), FITTING_PASSES, False)
    middle = jnp.sqrt(jnp.max(root, where=counts > 0, initial=0) * jnp.min(root, where=counts > 0, initial=jnp.inf))
    return jnp.where(counts > 0, normaliser((middle / root) ** 4), 1)


def _ratio(count: Float[Array, "*k"], total: Float[Array, "*k"]) -> Float[Array, "*k"]:
    return jnp.where(total > 0, count / total, 1)
