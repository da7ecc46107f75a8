"""Units that suit a point: each variable is of order one there, and each cone is balanced.

Equilibration sees only the data, and gives all the rows of a cone one factor. But `(t, 1, x)` with `t = x^3` spans many
decades at the solution, and in a sparse matrix no row sees the units of every variable. A rough iterate shows both.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.linalg import inner, largest, normaliser
from .._thresholds import (
    CANCELLED_SIDE,
    FLOAT64,
    LEAST_VARIABLE,
    SMALL_OBJECTIVE,
    UNEVEN_SIZES,
    precision_of,
)
from .assessment import objective_floor
from .certificates import least_size
from .natural_units import has_faint_entries, has_weak_curvature, natural_units
from .newton_units import newton_units
from .program import Point, Problem, Scalar, is_qp
from .rounding import PerRow, row_terms, visible_rounding
from .scaling import Balance, Scaled, Scaling, Units


class Proposal(NamedTuple):
    units: Units
    uneven: Bool[Array, ""]  # Whether the variables' sizes differ much.
    unbalanced: Bool[Array, ""]  # Whether the rows of some cone do.
    symmetric_ratio: Scalar  # The most by which they do in a symmetric cone.
    hidden_error: Scalar  # The error that the test of optimality may have missed because of it.


def first_units(problem: Problem, as_given: bool = False) -> Units:
    if as_given:
        return Units(jnp.ones_like(problem.c), Balance.none(problem))
    wanted = has_faint_entries(problem)
    if problem.c.dtype == jnp.float32:  # It loses a weak curvature at once, and has no `refit`.
        wanted |= has_weak_curvature(problem)
    return Units(natural_units(problem, wanted)[0], Balance.none(problem))


def refit(
    problem: Problem,
    scaling: Scaling,
    point: Point,
    may_grow: Bool[Array, ""],
    worthwhile: Scalar | float,
    shares: PerRow | None = None,
) -> tuple[Units, Bool[Array, ""]]:
    """Natural units if the matrices show them, and else Newton units if it `may_grow`.

    `problem` and `point` have had `scaling`, and `shares` are those of its rows in Newton units. Also return
    whether they change some variable against another by more than `worthwhile`.
    """
    # Beside faint entries a fit may only seem sound. But with rounded data, needless growth hides dependent rows.
    natural, sound = natural_units(problem, ~has_faint_entries(problem) | bool(visible_rounding(problem)))
    if not is_qp(problem):  # The matrices do not show a cone's curvature.
        sound = jnp.max(natural) > worthwhile * jnp.min(natural)
    change = natural * newton_units(problem, point, may_grow & ~sound, shares)
    return Units(scaling.column * change, scaling.balance), jnp.max(change) > worthwhile * jnp.min(change)


def propose(given: Problem, scaled: Scaled, point: Point, exact: Bool[Array, ""] | bool) -> Proposal:
    """`point` is in the units of `scaled`, which are those of the problem `given`.

    If it is an `exact` solution, its small entries need no units of their own, unless a large dual makes them matter.
    Their curvature would be lost in such units. Only a cone that is not symmetric still needs its own sizes.
    """
    problem, scaling, size = scaled.program.model(point), scaled.scaling, largest(point.x)
    side = jnp.minimum(scaling.least_side, jnp.maximum(size, 1))
    least = jnp.clip(size, LEAST_VARIABLE * side, side)  # A smaller variable may as well be zero.
    zero = jnp.maximum(LEAST_VARIABLE * side, FLOAT64.exact)  # Rounding leaves that much of any solution at rest.
    others = jnp.where(size > zero, jnp.minimum(size, 1), 1)
    duals = jnp.maximum(largest(problem.rows.split(point.z)[0]), 1)
    floor = jnp.where(exact, jnp.maximum(least, others / duals), least)
    sizes, to_given = jnp.maximum(jnp.abs(point.x), floor), scaling.unit * scaling.column
    column, uneven = to_given * sizes, jnp.max(sizes) > UNEVEN_SIZES * jnp.min(sizes)
    if scaling.balance is None:
        units = Units(1 / normaliser(column), None)
        return Proposal(units, uneven, jnp.zeros_like(uneven), jnp.ones_like(size), jnp.zeros_like(size))

    cone = problem.cone
    reach = problem.G_times(jnp.asarray(irregular(point.x))) * jnp.where(cone.product_rows(), floor, least)
    # x is capped, so that the large terms of diverging iterates are not taken for harmless cancellation.
    terms = problem.G_times(CANCELLED_SIDE * jnp.minimum(jnp.abs(point.x), least_size(problem)) * irregular(point.x))
    found = cone.balanced(scaling.balance.stretch, point.s, reach, terms)
    balance = Balance(cone, found.stretch)
    # A cone may hold a variable far below the floor, as `t >= x^3` does t. So limit each column's factor, until none of
    # its terms exceeds its cone's size.
    balanced = balance.apply(given)
    rows = cone.pool(jnp.maximum(row_terms(balanced, to_given * point.x).inequality, found.size / scaling.inequality))
    weights = jnp.where(~cone.linear_rows() & (rows > 0), 1 / rows, 0)
    column = jnp.minimum(column, 1 / balanced.matrices.column_norms(jnp.zeros_like(problem.b), weights))
    symmetric = largest(jnp.where(cone.product_rows(), found.ratio, 1))
    # A symmetric cone's rows were all measured against its largest, so measure them again once balanced.
    residual = balance.rows_in(scaling.balance.rows_out(point.s - problem.slack(point.x)))
    errors = jnp.where(cone.product_rows() & ~cone.linear_rows() & (found.size > 0), residual / found.size, 0)
    hidden = jnp.where(symmetric > 1, largest(errors, 16 * precision_of(size.dtype).eps * symmetric), 0)
    unbalanced = largest(found.ratio) > 1
    hidden = jnp.where(unbalanced & _has_tiny_objective(problem, scaling, point.x), jnp.inf, hidden)
    return Proposal(Units(1 / normaliser(column), balance), uneven, unbalanced, symmetric, hidden)


def _has_tiny_objective(problem: Problem, scaling: Scaling, x: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether only variables far smaller than the largest have a cost, and the gap is not measured against it."""
    x = jnp.abs(x)
    terms = inner(x, jnp.abs(problem.c) + problem.matrices.Q_diagonal() * x)
    return (terms > 0) & (
        terms < jnp.minimum(SMALL_OBJECTIVE * scaling.least_cost * largest(x), objective_floor(scaling))
    )


def irregular(like: Float[Array, " k"]) -> Float[np.ndarray, " k"]:
    """Fixed numbers with magnitudes between a half and one, and no pattern that a problem is likely to share."""
    numbers = np.random.default_rng(0).uniform(-1, 1, len(like))
    return ((numbers + np.sign(numbers)) / 2).astype(like.dtype)
