"""Judge a point: how far it is from optimal, and whether it proves that there is no optimum.

The error here is the largest of the normwise measures that docs/statuses.md lists: the primal error, the dual error,
the duality gap and complementarity, each both in equilibrated units and on the data as given. It is cheap enough for
every step. A solution must also pass the componentwise test of `componentwise.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.linalg import inner, largest
from .._thresholds import RESIDUAL_IN_GAP, SMALL_COST, precision_of
from .certificates import proves_infeasible, ray_error
from .program import Point, Problem, Scalar, is_qp
from .proportions import Proportions, proportions
from .rounding import allowance, forgive, visible_rounding
from .scaling import Scaled, Scaling


@final
class Figures(eqx.Module):
    """What a `Solution` reports of a point, in the user's units."""

    objective: Scalar
    primal_residual: Scalar
    dual_residual: Scalar
    gap: Scalar


@final
class Assessment(eqx.Module):
    whole_residual: Point  # In equilibrated units; complementarity is left at zero.
    residual: Point  # The same, less what the data's rounding explains.
    figures: Figures
    infeasibility: Scalar  # The larger of the primal and dual errors.
    complementarity: Scalar  # `s'z`, relative to the objective.
    error: Scalar  # The largest of those and the relative duality gap; infinite if the point is not finite.
    strict_error: Scalar  # The same, with nothing forgiven in the rows.
    dual_scale: Scalar  # The size of `Qx` and `A'y + G'z`, against which the dual residual is measured.
    proves_infeasible: Bool[Array, ""]
    ray_error: Scalar  # How far x is from being a ray of descent, relative to its size.
    proportions: Proportions | None = None  # Of a quadratic or conic problem's point.


Judge = Callable[[Scaled, Point], Assessment]


class _Products(NamedTuple):
    """The matrices times the point."""

    Qx: Float[Array, " n"]
    Ax: Float[Array, " p"]
    Gx: Vector
    transposed: Float[Array, " n"]  # `A'y + G'z`, without the bounds.
    bounds: Float[Array, " n"] | int


@jax.jit  # So that it is traced once.
def assess(scaled: Scaled, point: Point) -> Assessment:
    """Judge a point of a quadratic or conic problem."""
    problem = scaled.program.model(point)
    products = _multiply(problem, point)
    assessment = _measure(problem, scaled.scaling, point, products)
    ray = ray_error(scaled, point, products.Qx, products.Ax, products.Gx)
    duals, bounds = point, products.bounds
    # The duals of the slacks' bounds are as large as the penalties, but have no part in a certificate.
    if problem.slacks:
        duals = dataclasses.replace(point, z=problem.over_penalties(point.z))
        bounds = problem.rows.duals(duals.z)[1]
    infeasible = proves_infeasible(problem, scaled.scaling, duals, products.transposed + bounds)
    # Rounding can give a problem with no optimum one, very far out. That is no solution.
    least = ((visible_rounding(problem) > 0) & (infeasible | (ray == 0))).astype(ray.dtype)
    error, strict_error = jnp.maximum(assessment.error, least), jnp.maximum(assessment.strict_error, least)
    return dataclasses.replace(
        assessment, error=error, strict_error=strict_error, proves_infeasible=infeasible, ray_error=ray
    )


def assess_model(scaled: Scaled, point: Point) -> Assessment:
    """Judge a point by the program's quadratic model there, which can prove nothing about the program."""
    problem = scaled.program.model(point)
    return _measure(problem, scaled.scaling, point, _multiply(problem, point))


def _multiply(problem: Problem, point: Point) -> _Products:
    matrices, x, (general, bounds) = problem.matrices, point.x, problem.rows.duals(point.z)
    transposed = matrices.A_transposed(point.y) + matrices.G_transposed(general)
    return _Products(matrices.Q_times(x), matrices.A_times(x), problem.G_times(x), transposed, bounds)


def _measure(problem: Problem, scaling: Scaling, point: Point, products: _Products) -> Assessment:
    Qx, Ax, Gx, transposed, bounds = products
    whole = Point(
        Qx + problem.c + transposed + bounds, Ax - problem.b, Gx + point.s - problem.h, jnp.zeros_like(point.s)
    )
    residual = forgive(whole, allowance(problem, point.x))
    objective = inner(point.x, Qx / 2 + problem.c)

    primal = _primal_error(problem, scaling, point.x, residual)
    dual, dual_scale = _dual_error(problem, scaling, point, products, residual)
    objective_scale = jnp.maximum(jnp.abs(objective), objective_floor(scaling))
    gap = _duality_gap(problem, point, Qx, whole, residual, objective_scale)
    complementarity = _complementarity(problem, point, objective_scale)

    infeasibility = jnp.maximum(primal, dual)
    error = jnp.maximum(infeasibility, jnp.maximum(gap, complementarity))
    error = jnp.where(jnp.isfinite(error + whole.x.sum() + whole.z.sum()), error, jnp.inf)
    return Assessment(
        whole_residual=whole,
        residual=residual,
        proportions=proportions(problem, point, residual),
        figures=_figures(scaling, point, whole, objective),
        infeasibility=infeasibility,
        complementarity=complementarity,
        error=error,
        strict_error=jnp.fmax(error, _primal_error(problem, scaling, point.x, whole)),
        dual_scale=dual_scale,
        proves_infeasible=jnp.zeros_like(error, bool),
        ray_error=jnp.full_like(error, jnp.inf),
    )


def _primal_error(problem: Problem, scaling: Scaling, x: Float[Array, " n"], residual: Point) -> Scalar:
    """Each row is measured against its own right side or the size of x, so that one far bound loosens no other row."""
    size, given_size = jnp.maximum(largest(x), 1), jnp.maximum(largest(scaling.column * x), 1)

    def scale(right_side: Array, norm: Array) -> Array:
        return jnp.maximum(right_side, jnp.minimum(size, norm * given_size))

    return largest(
        residual.y / scale(jnp.abs(problem.b), scaling.equality_norm),
        residual.z / scale(problem.cone.pool(jnp.abs(problem.h)), scaling.inequality_norm),
    )


def _dual_error(
    problem: Problem, scaling: Scaling, point: Point, products: _Products, residual: Point
) -> tuple[Scalar, Scalar]:
    """Each column is measured against its own cost or the size of `Qx` and `A'y + G'z`, which is returned too."""
    terms = largest(point.y, problem.rows.split(point.z)[0], point.x * problem.matrices.Q_diagonal())
    noise = jnp.maximum(objective_floor(scaling), precision_of(terms.dtype).resolution * terms)
    terms_of_column = jnp.maximum(jnp.abs(products.Qx), jnp.abs(products.transposed))
    dual_scale = jnp.maximum(largest(terms_of_column), noise)
    given_scale = jnp.maximum(
        jnp.minimum(dual_scale, scaling.column * largest(terms_of_column / scaling.column)), noise
    )
    return largest(residual.x / jnp.maximum(jnp.abs(problem.c), given_scale)), dual_scale


def _duality_gap(
    problem: Problem, point: Point, Qx: Float[Array, " n"], whole: Point, residual: Point, scale: Scalar
) -> Scalar:
    """Relative to `scale`, for the problem whose right sides have been moved by the residuals that were forgiven."""
    x, y, z, forgiven = point.x, point.y, point.z, whole + residual * -1.0
    gap = jnp.abs(inner(x, Qx + problem.c) + inner(problem.b + forgiven.y, y) + inner(problem.h + forgiven.z, z))
    if not is_qp(problem):  # A dual residual along a curved boundary can cancel in the gap, however large it is.
        gap = jnp.maximum(gap, RESIDUAL_IN_GAP * inner(jnp.abs(x), jnp.abs(residual.x)))
    terms = inner(jnp.abs(problem.b), jnp.abs(y)) + inner(jnp.abs(problem.h), jnp.abs(z))
    terms += inner(jnp.abs(x), jnp.abs(Qx) + jnp.abs(problem.c))
    return gap / jnp.maximum(scale, precision_of(x.dtype).resolution * terms)


def _complementarity(problem: Problem, point: Point, scale: Scalar) -> Scalar:
    """`s'z`, relative to `scale`. In a curved cone its terms cancel."""
    terms = 0 if problem.cone.linear_rows().all() else inner(jnp.abs(point.s), jnp.abs(point.z))
    return jnp.abs(inner(point.s, point.z)) / jnp.maximum(scale, precision_of(scale.dtype).resolution * terms)


def objective_floor(scaling: Scaling) -> Scalar:
    """The least value against which the gap is measured: one in the user's units, kept within what can be resolved.

    It is lowered if some cost is far below the largest, so that the gap still depends on that cost's variable.
    """
    lowest = precision_of(scaling.cost.dtype).resolution * jnp.minimum(scaling.least_cost / SMALL_COST, 1)
    return jnp.clip(scaling.cost, lowest, 1)


def _figures(scaling: Scaling, point: Point, residual: Point, objective: Scalar) -> Figures:
    rows = jnp.where(scaling.present, residual.z / scaling.inequality, 0)
    rows = rows if scaling.balance is None else scaling.balance.rows_out(rows)
    return Figures(
        objective=objective / scaling.cost,
        primal_residual=largest(residual.y / scaling.equality, rows),
        dual_residual=largest(residual.x / scaling.column) / (scaling.cost * scaling.unit),
        gap=inner(jnp.where(scaling.present, point.s, 0), point.z) / scaling.cost,
    )
