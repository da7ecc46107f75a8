"""Directions in which a solution is not unique: those that Q, the equalities and the active rows all ignore.

The Newton system is singular along them. The derivative is taken across them: it is that of the pseudo-inverse, with
lengths in the user's units, so it is zero where an LP's costs tie.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import repeat, vary
from .._jax.factors import factor_definite, is_definite, solve_definite
from .._jax.linalg import add_diagonal, cross_product, largest, matmul
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.rounding import visible_rounding

Square = Float[Array, "n n"]
Vector = Float[Array, " n"]

_LEAST_METRIC = 1e-4
_SEPARABLE_GAIN = 100  # In units of eps.
_CLEAR_OF_ROUNDING = 400  # If rounding has blurred a singular Q, the filter's edge lies this far above the blur.


class Projection(NamedTuple):
    """Removes the part along the ties."""

    of_step: Callable[[Vector], Vector]
    of_force: Callable[[Vector], Vector]  # The transpose.
    spread: Callable[[Vector], Vector]  # From errors in a force, a bound on those of its part along the ties.


def across_ties(problem: Problem, column: Vector, point: Point, fixed: bool) -> Projection:
    """`problem` and `point` are equilibrated, with the factors `column`."""
    metric = jnp.maximum((column / largest(column)) ** 2, _LEAST_METRIC)
    if problem.separable:
        return _separable_projection(problem, metric, point)
    if problem.rows.coupling is not None:
        return _elastic_projection(problem, metric, point, fixed)
    frame = problem.cone.eigenframe(point.s, point.z)
    active, bounds = problem.rows.weights((frame.z > 0).astype(metric.dtype))
    return _dense_projection(problem, metric, problem.rows.gram(active, frame.slack_in), bounds, fixed)


def _elastic_projection(problem: Problem, metric: Vector, point: Point, fixed: bool) -> Projection:
    """A violated row holds nothing back, since its slack follows it."""
    rows, k = problem.rows, problem.rows.G.shape[1]
    assert rows.coupling is not None
    active, bounds = rows.weights((point.z > 0).astype(metric.dtype))
    follows = (bounds[k:] == 0) & (rows.coupling != 0)
    slope = jnp.where(follows, -1 / rows.coupling, 0)  # Of a slack, in its row's value.
    gram = rows.gram(jnp.where(follows, 0, active), lambda column: column)
    of_x = _dense_projection(problem, metric[:k], gram, bounds[:k], fixed)

    def of_step(step: Vector) -> Vector:
        along = step[:k] - of_x.of_step(step[:k])
        return step - jnp.concatenate([along, slope * matmul(rows.G, along)])

    def of_force(force: Vector) -> Vector:
        whole = force[:k] + matmul(slope * force[k:], rows.G)
        return force.at[:k].add(of_x.of_force(whole) - whole)

    def spread(errors: Vector) -> Vector:
        return jnp.pad(of_x.spread(errors[:k] + matmul(jnp.abs(slope) * errors[k:], jnp.abs(rows.G))), (0, len(slope)))

    return Projection(of_step, of_force, spread)


def _separable_projection(problem: Problem, metric: Vector, point: Point) -> Projection:
    """The ties are the null space of A, among the variables that have no curvature and no active bound."""
    A, eps = problem.A, precision_of(metric.dtype).eps
    held = problem.rows.split(problem.rows.present & (point.z > 0))[1].any(axis=0)
    free = ~held if problem.Q is None else ~held & (problem.Q.diagonal() <= 0)
    freedom = jnp.where(free, 1 / metric, 0)
    normal = add_diagonal(matmul(A * freedom[None, :], A.T), jnp.full(1, eps, A.dtype), _SEPARABLE_GAIN * eps)
    factor = factor_definite(normal)

    def along(step: Vector) -> Vector:
        step = jnp.where(free, step, 0)
        for _ in range(3 if len(A) else 0):  # Each pass removes what the regularisation left.
            step -= freedom * matmul(solve_definite(factor, matmul(A, step)), A)
        return step

    return Projection(
        of_step=lambda step: step - along(step),
        of_force=lambda force: force - metric * along(force / metric),
        spread=lambda errors: jnp.where(free, largest(jnp.where(free, errors, 0)), 0),
    )


def _dense_projection(problem: Problem, metric: Vector, active: Square, bounds: Vector, fixed: bool) -> Projection:
    """`active` is the Gram matrix of the active rows, and `bounds` counts each variable's active bounds."""
    n, dtype = len(metric), metric.dtype
    eps, rounding, identity = precision_of(dtype).eps, visible_rounding(problem), jnp.eye(n, dtype=dtype)
    Q, A = jnp.zeros_like(identity) if problem.Q is None else _unweighted(problem.Q.block), problem.A[:, :n]
    gram = add_diagonal(Q + cross_product(A, A) + active, bounds)
    noise = 2 * (4 + n**0.5) * eps
    tied = ~is_definite(add_diagonal(gram, -rounding / 4 * jnp.diagonal(Q), -noise))

    def project(state: tuple[Square, Array]) -> tuple[Square, Array]:
        # The barrier keeps the compiler from moving this work out of the loop, where it would always be done.
        state, matrix = jax.lax.optimization_barrier((state, gram))
        shift = eps**0.5 * metric
        if rounding:
            margins = jnp.array([[noise, noise], [0, -noise]], dtype)
            above, below = jax.vmap(lambda margin: is_definite(add_diagonal(matrix, margin[:1], margin[1])))(margins)
            shift += jnp.where(above & ~below, 0, _CLEAR_OF_ROUNDING * rounding * _off_diagonal(Q))
        # This has the eigenvalue one along the ties, and small ones across them. Powers make them exactly one and zero.
        along = solve_definite(factor_definite(add_diagonal(matrix, shift, noise)), jnp.diag(shift))
        across = _fourth_power(identity - _fourth_power(along))
        return jnp.where(jnp.isfinite(across).all(), across, identity), state[1]

    across = repeat(lambda state: state[1], project, vary((identity, tied), tied), 1, fixed)[0]
    return Projection(
        of_step=lambda step: matmul(across, step),
        of_force=lambda force: matmul(force, across),
        spread=lambda errors: matmul(errors, jnp.abs(identity - across)),
    )


def solve_across(projection: Projection, solve: Callable[[Point], Point], rhs: Point) -> Point:
    step = solve(Point(projection.of_force(rhs.x), rhs.y, rhs.z, rhs.s))
    return Point(projection.of_step(step.x), step.y, step.z, step.s)


def _unweighted(Q: Square) -> Square:
    """Q, scaled so that a small weight is not taken for none, as far as its entries off the diagonal allow."""
    diagonal = jnp.diagonal(Q)
    weakest = jnp.min(jnp.where(diagonal > 0, diagonal, largest(diagonal)))
    scale = jnp.maximum(weakest, _off_diagonal(Q))
    return Q / jnp.where(scale > 0, scale, 1)


def _off_diagonal(Q: Square) -> Scalar:
    return largest(Q - jnp.diag(jnp.diagonal(Q)))


def _fourth_power(matrix: Square) -> Square:
    square = matmul(matrix, matrix)
    return matmul(square, square)
