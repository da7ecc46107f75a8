"""Judge a point: how far it is from optimal, and whether it proves that there is no optimum.

A point is optimal to `tol` when its error is at most `tol` both in equilibrated units and on the data as given.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._cones.base import Vector
from ._linalg import add_diagonal, cholesky, inner, largest, matmul
from ._precision import precision_of
from ._problem import Point, Problem, Scalar
from ._scaling import Scaled, Scaling
from ._solution import Status


@final
class Figures(eqx.Module):
    """What a `Solution` reports of a point, in the user's units."""

    objective: Scalar
    primal_residual: Scalar
    dual_residual: Scalar
    gap: Scalar


@final
class Assessment(eqx.Module):
    residual: Point  # In equilibrated units; complementarity is left at zero.
    figures: Figures
    infeasibility: Scalar  # The larger of the relative primal and dual residuals.
    complementarity: Scalar  # `s'z`, relative to the objective.
    error: Scalar  # The largest of those and the relative duality gap; infinite if the point is not finite.
    dual_scale: Scalar  # The size of the forces that the duals balance.
    proves_infeasible: Bool[Array, ""]
    ray_error: Scalar  # How far x is from being a ray of descent, relative to its size.


def assess(scaled: Scaled, point: Point) -> Assessment:
    problem, scaling = scaled.program.model(point), scaled.scaling
    x, y, z, s = point.x, point.y, point.z, point.s
    resolution = precision_of(x.dtype).resolution
    Qx, Ax, Gx = problem.curvature(x), matmul(problem.A, x), problem.rows.apply(x)
    general, bounds = problem.rows.transpose_parts(z)
    reaction = matmul(y, problem.A) + general
    residual = Point(Qx + problem.c + reaction + bounds, Ax - problem.b, Gx + s - problem.h, jnp.zeros_like(s))

    # Each row answers to its own right side and to the size of x, so one far bound excuses no other row.
    size, given_size = jnp.maximum(largest(x), 1), jnp.maximum(largest(scaling.column * x), 1)
    primal = largest(
        residual.y / jnp.maximum(jnp.abs(problem.b), jnp.minimum(size, scaling.equality_norm * given_size)),
        residual.z
        / jnp.maximum(problem.cone.pool(jnp.abs(problem.h)), jnp.minimum(size, scaling.inequality_norm * given_size)),
    )

    # Likewise one huge cost excuses no other column. The floor is one in the user's units, where that is measurable.
    floor = jnp.clip(scaling.cost, resolution, 1)
    terms = largest(y, problem.rows.split(z)[0], x * (0 if problem.Q is None else jnp.diagonal(problem.Q)))
    force = jnp.maximum(jnp.abs(Qx), jnp.abs(reaction))
    noise = jnp.maximum(floor, resolution * terms)
    dual_scale = jnp.maximum(largest(force), noise)
    given_scale = jnp.maximum(jnp.minimum(dual_scale, scaling.column * largest(force / scaling.column)), noise)
    dual = largest(residual.x / jnp.maximum(jnp.abs(problem.c), given_scale))

    xQx, cx, sz = inner(x, Qx), inner(problem.c, x), inner(s, z)
    support = inner(problem.b, y) + inner(problem.h, z)
    support_terms = inner(jnp.abs(problem.b), jnp.abs(y)) + inner(jnp.abs(problem.h), jnp.abs(z))
    objective = xQx / 2 + cx
    objective_scale = jnp.maximum(jnp.abs(objective), floor)
    gap_terms = support_terms + inner(jnp.abs(x), jnp.abs(Qx) + jnp.abs(problem.c))
    gap = jnp.abs(xQx + cx + support) / jnp.maximum(objective_scale, resolution * gap_terms)
    # In a curved cone the terms of `s'z` cancel too.
    sz_terms = 0 if problem.cone.linear_rows().all() else inner(jnp.abs(s), jnp.abs(z))
    complementarity = jnp.abs(sz) / jnp.maximum(objective_scale, resolution * sz_terms)
    infeasibility = jnp.maximum(primal, dual)
    error = jnp.maximum(infeasibility, jnp.maximum(gap, complementarity))

    quadratic = isinstance(scaled.program, Problem)  # A local model proves nothing about the program.
    figures = Figures(
        objective=(objective if quadratic else scaled.program.objective(x)) / scaling.cost,
        primal_residual=largest(
            residual.y / scaling.equality, jnp.where(scaling.present, residual.z / scaling.inequality, 0)
        ),
        dual_residual=largest(residual.x / scaling.column) / (scaling.cost * scaling.unit),
        gap=inner(jnp.where(scaling.present, s, 0), z) / scaling.cost,
    )
    return Assessment(
        residual=residual,
        figures=figures,
        infeasibility=infeasibility,
        complementarity=complementarity,
        error=jnp.where(jnp.isfinite(error + residual.x.sum() + residual.z.sum()), error, jnp.inf),
        dual_scale=dual_scale,
        proves_infeasible=quadratic & _is_farkas(problem, scaling, point, reaction + bounds, support_terms),
        ray_error=_ray_error(problem, scaling, point, Qx, Ax, Gx) if quadratic else jnp.full_like(error, jnp.inf),
    )


def farkas_margin(problem: Problem, point: Point) -> Scalar:
    """`-(b'y + h'z)`, over the rows that are present."""
    return -inner(problem.b, point.y) - inner(jnp.where(problem.rows.present, problem.h, 0), point.z)


def forced_size(problem: Problem) -> Scalar:
    """A lower bound on the size of a feasible x, and at least one: the most by which the origin violates a row."""
    return jnp.maximum(largest(problem.b, problem.cone.shortfall(problem.h)), 1)


def _is_farkas(
    problem: Problem, scaling: Scaling, point: Point, combination: Float[Array, " n"], terms: Scalar
) -> Bool[Array, ""]:
    """Whether the duals combine the constraints into `0 <= -margin`."""
    precision = precision_of(point.x.dtype)
    rounding = 16 * precision.eps
    margin, leftover = farkas_margin(problem, point), largest(combination)
    size = largest(point.y, jnp.where(problem.rows.present, point.z, 0))
    small_as_given = largest(combination / scaling.column) <= precision.certificate * margin
    return (
        (margin > rounding * terms)
        & jnp.isfinite(margin + combination.sum())
        & (leftover <= precision.certificate * size)
        & (leftover * forced_size(problem) <= precision.margin * margin)
        & (small_as_given | (leftover <= rounding * size))
    )


def _ray_error(
    problem: Problem,
    scaling: Scaling,
    point: Point,
    Qx: Float[Array, " n"],
    Ax: Float[Array, " p"],
    Gx: Vector,
) -> Scalar:
    """By how much the constraints block `x` as a direction. Infinite unless the objective falls linearly along it."""
    x, precision = point.x, precision_of(point.x.dtype)
    size, descent = largest(x), -inner(problem.c, x)
    # `-Gx` is no further from a cone than from `s`, which lies in it. That bound needs no eigenvalues.
    blocked = jnp.where(problem.cone.linear_rows(), jnp.maximum(Gx, 0), Gx + point.s)
    leftover, as_given = largest(Ax, blocked), largest(Ax / scaling.equality_norm, blocked / scaling.inequality_norm)
    error = jnp.maximum(leftover / size, as_given / largest(scaling.column * x))
    descends = descent > 16 * precision.eps * inner(jnp.abs(problem.c), jnp.abs(x))
    descends &= jnp.maximum(leftover, largest(Qx)) <= precision.margin * descent
    if problem.Q is None:
        return jnp.where(descends, error, jnp.inf)
    # Each row of Q is held to its own size, and the curvature to rounding: a weak curvature is still a curvature.
    norms, direction = jnp.max(jnp.abs(problem.Q), axis=0), x / size
    flat_rows = jnp.all(jnp.abs(Qx) <= precision.flat * norms * size)
    flat = inner(direction, Qx / size) <= 4 * precision.eps * largest(norms) * inner(direction, direction)
    return jnp.where(descends & flat_rows & flat, error, jnp.inf)


def screen(problem: Problem) -> Int[Array, ""]:
    """`INVALID_DATA` or `NONCONVEX` if the data alone show it; otherwise `MAX_ITER`, the status of work in progress."""
    arrays = (problem.Q, problem.c, problem.A, problem.b, problem.rows.G, problem.h)
    valid = jnp.array([jnp.isfinite(array).all() for array in arrays if array is not None]).all()
    convex = True if problem.Q is None else is_semidefinite((problem.Q + problem.Q.T) / 2)
    return jnp.where(valid, jnp.where(convex, Status.MAX_ITER, Status.NONCONVEX), Status.INVALID_DATA).astype(jnp.int32)


def is_semidefinite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix has no negative eigenvalue beyond rounding."""
    precision, norm = precision_of(matrix.dtype), largest(matrix)
    matrix = matrix / jnp.where(norm > 0, norm, 1)
    shift = precision.indefinite + 4 * precision.eps * jnp.abs(jnp.trace(matrix))
    return jnp.isfinite(cholesky(add_diagonal(matrix, shift[None]))).all()
