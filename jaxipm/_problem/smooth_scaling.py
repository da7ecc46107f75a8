"""Units for a smooth program.

No one choice lasts: `exp(x)` changes by many orders of magnitude on the way to a solution. So the units from `x0` only
place the start, and each Newton system is balanced afresh.
"""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._cones.base import Vector
from .._jax.linalg import largest, matmul, row_norms
from .program import Point, Scalar
from .scaling import Scaled, Scaling
from .smooth import Expansion, Functions, Smooth
from .solution import Status


@final
class _Rescaled(Functions):
    original: Functions
    scaling: Scaling

    def __call__(self, x: Float[Array, " n"]) -> tuple[Scalar, Vector]:
        value, constraints = self.original(self.scaling.column * x)
        return self.scaling.cost * value, self.scaling.inequality * constraints


def prepare(program: Smooth) -> tuple[Scaled, Int[Array, ""]]:
    """The scaled program, and `INVALID_DATA` unless everything is finite at `x0`; otherwise `MAX_ITER`."""
    at_x0 = program.expand(_origin(program))
    valid = jnp.array([jnp.isfinite(array).all() for array in (*at_x0, program.x0, program.A, program.b)]).all()
    status = jnp.where(valid, Status.MAX_ITER, Status.INVALID_DATA).astype(jnp.int32)
    return rescale(program, _initial_scaling(program, at_x0)), status


def rescale(program: Smooth, scaling: Scaling) -> Scaled:
    A, b = scaling.equality[:, None] * program.A * scaling.column[None, :], scaling.equality * program.b
    functions, x0 = _Rescaled(program.functions, scaling), program.x0 / scaling.column
    return Scaled(dataclasses.replace(program, functions=functions, A=A, b=b, x0=x0, units=scaling.column), scaling)


def sizes(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """What counts as a large change in each variable."""
    return jnp.maximum(jnp.abs(x), 1)


def _origin(program: Smooth) -> Point:
    """`x0`, with no duals."""
    nothing = jnp.zeros_like(program.present, program.x0.dtype)
    return Point(program.x0, jnp.zeros_like(program.b), nothing, nothing)


def _initial_scaling(program: Smooth, at_x0: Expansion) -> Scaling:
    """Units in which the objective and each row change by about one near `x0`. The variables keep theirs."""
    x0, size = program.x0, sizes(program.x0)
    bend = jnp.diagonal(at_x0.hessian) * jnp.where(x0 == 0, 1, x0) ** 2
    rows = jnp.maximum(row_norms(at_x0.jacobian, size), jnp.abs(at_x0.slack))
    ones = jnp.ones_like(x0)
    return _scaling(program, ones, row_norms(program.A, ones), rows, largest(at_x0.gradient * size, bend))


def balance(program: Smooth, local: Expansion, point: Point) -> Scaling:
    """Units in which the terms of the Lagrangian's gradient at `point`, its Hessian's diagonal and each row are at most
    one.
    """
    size = sizes(point.x)
    bend = jnp.abs(jnp.diagonal(local.hessian)) * size**2
    terms = jnp.stack([local.gradient, matmul(point.y, program.A), matmul(point.z, local.jacobian)]) * size[None, :]
    weakest = jnp.min(jnp.where(bend > 0, bend, jnp.max(bend)))
    work = largest(terms, weakest, point.s * point.z)
    column = size * jnp.where(bend > work, jnp.sqrt(work / bend), 1)
    rows = jnp.maximum(row_norms(local.jacobian, column), point.s)
    return _scaling(program, column, row_norms(program.A, column), rows, work)


def _scaling(
    program: Smooth, column: Float[Array, " n"], equalities: Float[Array, " p"], rows: Vector, work: Scalar
) -> Scaling:
    equality, inequality = _power_of_two(1 / equalities), jnp.where(program.present, _power_of_two(1 / rows), 1)
    cost = _power_of_two(1 / work)
    one, equality_norm, inequality_norm = jax.tree.map(jnp.ones_like, (cost, equality, inequality))
    return Scaling(
        _power_of_two(column),
        equality,
        inequality,
        cost,
        one,
        equality_norm,
        inequality_norm,
        program.present,
        one,
        one,
    )


def _power_of_two(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Rounded down, so that a change of units is exact. One, if the value is of no use."""
    bits, mantissa = jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}"), jnp.finfo(value.dtype).nmant
    power = jax.lax.bitcast_convert_type(bits >> mantissa << mantissa, value.dtype)
    return jnp.where((power > 0) & jnp.isfinite(power), power, 1)
