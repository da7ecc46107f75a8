"""Whether a point proves that a problem is infeasible, or unbounded."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.linalg import beyond, inner, largest
from .._thresholds import (
    CANCELLED,
    CERTIFICATE_REACH,
    COLUMN_ALLOWANCE,
    DOMINANT_DUALS,
    DROP_EXPONENTS,
    STOPPED_RAY,
    precision_of,
)
from .program import Point, Problem, Scalar
from .rounding import rank_tolerance, visible_rounding
from .scaling import Scaled, Scaling


def farkas_margin(problem: Problem, point: Point) -> Scalar:
    """`-(b'y + h'z)`, over the rows that are present."""
    return -inner(problem.b, point.y) - inner(jnp.where(problem.rows.present, problem.h, 0), point.z)


def least_size(problem: Problem) -> Scalar:
    """A lower bound on the size of a feasible x, and at least one: the most by which the origin violates a row."""
    return jnp.maximum(largest(problem.b, problem.cone.shortfall(problem.h)), 1)


def proves_infeasible(
    problem: Problem, scaling: Scaling, point: Point, combination: Float[Array, " n"]
) -> Bool[Array, ""]:
    """Whether the duals combine the constraints into `0 <= -margin`. `combination` is `A'y + G'z`."""
    precision, rounding = precision_of(point.x.dtype), visible_rounding(problem)
    y, z = jnp.abs(point.y), jnp.where(problem.rows.present, jnp.abs(point.z), 0)
    noise, terms = 16 * precision.eps, inner(jnp.abs(problem.b), y) + inner(jnp.abs(problem.h), z)
    doubt = (noise + rounding) * terms
    if rounding:
        parts = problem.magnitudes().transposed(Point(point.x, y, z, point.s))
        # A column's residual includes its cost, which need not be small where its entries are, so it is allowed more.
        allowed = rounding * jnp.clip(largest(y, z), parts, COLUMN_ALLOWANCE * parts)
        whole, combination = combination, beyond(combination, allowed)
        doubt += CERTIFICATE_REACH * least_size(problem) * jnp.abs(whole - combination).sum()
    margin, leftover, size = farkas_margin(problem, point), largest(combination), largest(y, z)
    small_as_given = largest(combination / scaling.column) <= precision.certificate * margin
    return (
        (margin > doubt)
        & jnp.isfinite(margin + combination.sum())
        & (leftover <= precision.certificate * size)
        & (leftover * least_size(problem) <= precision.margin * margin)
        & (small_as_given | (leftover <= noise * size))
    )


def ray_error(scaled: Scaled, point: Point, Qx: Float[Array, " n"], Ax: Float[Array, " p"], Gx: Vector) -> Scalar:
    """By how much the constraints block `x` as a direction. Infinite unless the objective falls linearly along it."""
    problem, scaling, x = scaled.program.model(point), scaled.scaling, point.x
    precision, rounding = precision_of(x.dtype), visible_rounding(problem)
    size, given_size, descent = largest(x), largest(scaling.column * x), -inner(problem.c, x)
    # `-Gx` is no further from a cone than from `s`, which lies in it. That bound needs no eigenvalues.
    blocked = jnp.where(problem.cone.linear_rows(), jnp.maximum(Gx, 0), Gx + point.s)
    if rounding:
        sizes = problem.magnitudes()
        Ax = beyond(Ax, rounding * sizes.matrices.A_times(jnp.abs(x)))
        blocked = beyond(blocked, rounding * problem.cone.pool(sizes.G_times(jnp.abs(x))))
    leftover, as_given = largest(Ax, blocked), largest(Ax / scaling.equality_norm, blocked / scaling.inequality_norm)
    error = jnp.maximum(leftover / size, as_given / given_size)
    descends = descent > (16 * precision.eps + rounding) * inner(jnp.abs(problem.c), jnp.abs(x))
    descends &= jnp.maximum(leftover, largest(Qx)) <= precision.margin * descent
    if not problem.matrices.quadratic:
        return jnp.where(descends, error, jnp.inf)

    # Each row of `Qx` must vanish beside that row of Q, and `x'Qx` to rounding: any true curvature bounds the
    # objective.
    norms, direction = scaled.curvature_norms, x / size
    assert norms is not None
    bend = inner(direction, Qx / size)
    flat = jnp.all(jnp.abs(Qx) <= precision.flat * norms * size)
    flat &= bend <= 4 * precision.eps * largest(norms) * inner(direction, direction)
    if rounding:
        ridge = 0 if scaled.ridge is None else scaled.ridge
        only_rounding = bend <= (rounding + 2 * ridge) * inner(problem.matrices.Q_diagonal(), direction**2)
        flat |= only_rounding
        # The curvature that rounding added stops the iterates before they are far enough out to meet the usual test.
        stopped = only_rounding & (bend * size**2 > descent / 100)
        error = jnp.where(stopped & (error <= STOPPED_RAY), 0, error)
    return jnp.where(descends & flat, error, jnp.inf)


@jax.jit  # So that it is traced once.
def holds_without_small(problem: Problem, point: Point, infeasible: Bool[Array, ""]) -> Bool[Array, ""]:
    """Confirm a Farkas certificate, or else a ray, that has passed the normwise tests above.

    A problem whose solution is merely far away has iterates that pass them, but only by their smallest entries. So
    those are dropped, and each row or column must then cancel beside its own terms.
    """
    point = Point(point.x, point.y, jnp.where(problem.rows.present, point.z, 0), point.s)
    sizes, cone, eps = problem.magnitudes(), problem.cone, precision_of(point.x.dtype).eps

    def blocking(x: Float[Array, " n"], s: Vector) -> Vector:
        Gx = problem.G_times(x)
        return jnp.where(cone.linear_rows(), jnp.maximum(Gx, 0), jnp.abs(Gx + s))

    def cancels(total: Float[Array, " k"], terms: Float[Array, " k"]) -> Bool[Array, ""]:
        return jnp.all(jnp.abs(total) <= CANCELLED * terms)

    def conflicts(least: Scalar) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        kept = Point(point.x, beyond(point.y, least), cone.without_small(point.z, least, True), point.s)
        cancelled = cancels(problem.transposed(kept), sizes.transposed(jax.tree.map(jnp.abs, kept)))
        return cancelled, 2 * farkas_margin(problem, kept) > farkas_margin(problem, point)

    def descends(least: Scalar) -> Bool[Array, ""]:
        x, s = beyond(point.x, least), cone.without_small(point.s, least, False)
        totals = problem.matrices.Q_times(x), problem.matrices.A_times(x), blocking(x, s)
        terms = sizes.matrices.Q_times(jnp.abs(x)), sizes.matrices.A_times(jnp.abs(x)), sizes.G_times(jnp.abs(x))
        cancelled = cancels(jnp.concatenate(totals), jnp.concatenate(terms))
        return cancelled & (2 * inner(problem.c, x) < inner(problem.c, point.x))

    size = jnp.where(infeasible, largest(point.y, point.z), largest(point.x))
    blocked = jnp.maximum(largest(problem.matrices.A_times(point.x), blocking(point.x, point.s)), 1)
    error = jnp.maximum(jnp.where(infeasible, largest(problem.transposed(point)), blocked) / size, eps)
    thresholds = size * error ** jnp.array(DROP_EXPONENTS, size.dtype)
    cancelled, margins = jax.vmap(conflicts)(jnp.append(thresholds, DOMINANT_DUALS * size))
    # Large duals that cancel and add no margin are on dependent rows. The rest rests on what rounding left of those.
    rounded = cancelled[-1] & ~margins[-1] & (rank_tolerance(problem) == visible_rounding(problem))
    return jnp.where(infeasible, (cancelled & margins)[:-1].any() & ~rounded, jax.vmap(descends)(thresholds).any())
