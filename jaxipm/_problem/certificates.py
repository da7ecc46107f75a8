"""Whether a point proves that a problem is infeasible, or unbounded."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.linalg import inner, largest, matmul
from .precision import precision_of
from .program import Point, Problem, Scalar
from .rounding import beyond, visible_rounding
from .scaling import Scaled, Scaling

_REACH = 10  # What is forgiven in a certificate must not undo it within this many times the least size of x.
_BORROWING = 30  # The most by which a column's allowance may exceed the rounding of its own terms.
_STOPPED_RAY = 1e-4  # How much the constraints may block a ray that the rounding of Q has cut short.


def farkas_margin(problem: Problem, point: Point) -> Scalar:
    """`-(b'y + h'z)`, over the rows that are present."""
    return -inner(problem.b, point.y) - inner(jnp.where(problem.rows.present, problem.h, 0), point.z)


def forced_size(problem: Problem) -> Scalar:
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
        parts = matmul(y, jnp.abs(problem.A)) + problem.rows.magnitudes().transpose(z)
        # A column with small entries may borrow from the others, since the objective's pull on it is not small.
        allowed = rounding * jnp.clip(largest(y, z), parts, _BORROWING * parts)
        whole, combination = combination, beyond(combination, allowed)
        doubt += _REACH * forced_size(problem) * jnp.abs(whole - combination).sum()
    margin, leftover, size = farkas_margin(problem, point), largest(combination), largest(y, z)
    small_as_given = largest(combination / scaling.column) <= precision.certificate * margin
    return (
        (margin > doubt)
        & jnp.isfinite(margin + combination.sum())
        & (leftover <= precision.certificate * size)
        & (leftover * forced_size(problem) <= precision.margin * margin)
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
        Ax = beyond(Ax, rounding * matmul(jnp.abs(problem.A), jnp.abs(x)))
        blocked = beyond(blocked, rounding * problem.cone.pool(problem.rows.magnitudes().apply(jnp.abs(x))))
    leftover, as_given = largest(Ax, blocked), largest(Ax / scaling.equality_norm, blocked / scaling.inequality_norm)
    error = jnp.maximum(leftover / size, as_given / given_size)
    descends = descent > (16 * precision.eps + rounding) * inner(jnp.abs(problem.c), jnp.abs(x))
    descends &= jnp.maximum(leftover, largest(Qx)) <= precision.margin * descent
    if problem.Q is None:
        return jnp.where(descends, error, jnp.inf)

    # Each row of Q is held to its own size, and the curvature to rounding: a weak curvature is still a curvature.
    norms, direction = scaled.curvature_norms, x / size
    assert norms is not None
    bend = inner(direction, Qx / size)
    flat = jnp.all(jnp.abs(Qx) <= precision.flat * norms * size)
    flat &= bend <= 4 * precision.eps * largest(norms) * inner(direction, direction)
    if rounding:
        ridge = 0 if scaled.ridge is None else scaled.ridge
        only_rounding = bend <= (rounding + 2 * ridge) * inner(problem.Q.diagonal(), direction**2)
        flat |= only_rounding
        # That curvature stops the iterates before they are far enough out to meet the usual test.
        stopped = only_rounding & (bend * size**2 > descent / 100)
        error = jnp.where(stopped & (error <= _STOPPED_RAY), 0, error)
    return jnp.where(descends & flat, error, jnp.inf)
