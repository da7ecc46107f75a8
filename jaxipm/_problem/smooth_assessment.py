"""Judge a point of a smooth program.

The terms of a quadratic model are no measure here: near the edge of a logarithm's domain they dwarf a residual that is
far from zero. So each residual is measured against first derivatives at the point itself, and curvature only says how
much rounding to allow. The program's variables must be in the user's units.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.linalg import inner, largest, matmul
from .._thresholds import SMALL_COST, precision_of
from .assessment import Assessment, Figures
from .program import Point, Scalar
from .scaling import Scaled
from .smooth import Expansion, Smooth
from .smooth_scaling import sizes

_ROUNDING_SHARE = 1e-3  # A residual whose removal would change the objective by this share is not rounding.


def assess_smooth(scaled: Scaled, point: Point) -> Assessment:
    program, scaling = scaled.program, scaled.scaling
    assert isinstance(program, Smooth)
    local, precision = program.expand(point), precision_of(point.x.dtype)
    x, size, resolution = jnp.abs(point.x), sizes(point.x), precision.resolution
    A, J, H, g = jnp.abs(program.A), jnp.abs(local.jacobian), jnp.abs(local.hessian), jnp.abs(local.gradient)
    z, value = jnp.where(program.present, point.z, 0), jnp.abs(local.value)
    transposed = matmul(point.y, program.A) + matmul(z, local.jacobian)
    equality = matmul(program.A, point.x) - program.b
    residual = Point(local.gradient + transposed, equality, point.s - local.slack, jnp.zeros_like(z))

    # A floor is one in the user's units, or the function's own scale if that is less. Its scale at x0 is one.
    reach = matmul(J, size)
    row_noise = jnp.maximum(matmul(J, x), jnp.minimum(reach, 1))
    row_floor = jnp.minimum(scaling.inequality, jnp.maximum(reach, resolution))
    primal = largest(
        equality / jnp.maximum(jnp.abs(program.b), jnp.maximum(matmul(A, x), jnp.minimum(scaling.equality, 1))),
        residual.z / jnp.maximum(jnp.maximum(local.slack, row_floor), 4 * resolution * row_noise),
    )

    bend, bend_at_size = matmul(H, x), matmul(H, size)
    floor = jnp.minimum(scaling.cost, jnp.maximum(largest(g, bend, jnp.minimum(bend_at_size, 1)), resolution))
    work = inner(g, size) + inner(bend, x)
    objective_scale = jnp.maximum(jnp.minimum(value, work), floor)
    terms = g + matmul(jnp.abs(point.y), A) + matmul(z, J)
    from_rounding_x = jnp.minimum(
        resolution * jnp.maximum(bend, jnp.minimum(bend_at_size, value)),
        jnp.sqrt(_ROUNDING_SHARE * jnp.maximum(value, floor) * jnp.diagonal(H)) / precision.tol,
    )
    # Solving spreads one variable's rounding to the others. That is allowed for, up to 1e6 times the smallest cost.
    costs = jnp.maximum(g, jnp.diagonal(H) * size) * size
    most_shared = jnp.maximum(jnp.min(jnp.where(costs > 0, costs, jnp.inf)), floor) / SMALL_COST
    shared = jnp.minimum(largest(terms * size), most_shared)
    noise = jnp.maximum(resolution * jnp.maximum(terms, shared / size), from_rounding_x)
    # Far out, a small gradient is not enough: `|gradient| * |x|` must be small beside the objective too.
    dual_scale = jnp.maximum(jnp.minimum(jnp.maximum(g, floor), objective_scale / x), noise)
    dual = largest(residual.x / dual_scale)

    gap = inner(point.s, z)
    gap_terms = jnp.maximum(inner(g, x), jnp.minimum(inner(g, size), most_shared))
    complementarity = jnp.abs(gap) / jnp.maximum(objective_scale, resolution * gap_terms)
    infeasibility = jnp.maximum(primal, dual)
    error = jnp.maximum(infeasibility, complementarity)
    figures = Figures(
        objective=local.value / scaling.cost,
        primal_residual=largest(equality / scaling.equality, residual.z / scaling.inequality),
        dual_residual=largest(residual.x) / scaling.cost,
        gap=gap / scaling.cost,
    )
    error = jnp.where(jnp.isfinite(error + residual.x.sum() + residual.z.sum() + bend.sum()), error, jnp.inf)
    return Assessment(
        whole_residual=residual,
        residual=residual,
        figures=figures,
        infeasibility=infeasibility,
        complementarity=complementarity,
        error=error,
        strict_error=error,
        dual_scale=largest(dual_scale),
        proves_infeasible=_is_farkas(program, local, point),
        ray_error=jnp.full_like(error, jnp.inf),  # Nothing at one point shows that a function falls for ever.
    )


def violation(program: Smooth, point: Point) -> Scalar:
    """`z'h(x) + y'(Ax - b)`, which is at most zero at any feasible `x`."""
    z = jnp.where(program.present, point.z, 0)
    return inner(point.y, matmul(program.A, point.x) - program.b) - inner(z, program.slack(point.x))


def _is_farkas(program: Smooth, local: Expansion, point: Point) -> Bool[Array, ""]:
    """Whether `x` minimises the violation, a convex function, and leaves it positive."""
    precision, size = precision_of(point.x.dtype), sizes(point.x)
    z, margin = jnp.where(program.present, point.z, 0), violation(program, point)
    leftover = inner(jnp.abs(matmul(point.y, program.A) + matmul(z, local.jacobian)), size)
    terms = inner(matmul(jnp.abs(point.y), jnp.abs(program.A)) + matmul(z, jnp.abs(local.jacobian)), size)
    # The slope vanishes because rows cancel, or because the constraints' curvature turns it round within a tiny step.
    bend = jnp.minimum(jnp.abs(jnp.diagonal(local.hessian)) * size**2, margin).sum()
    outweighs_objective = inner(jnp.abs(local.gradient), size) <= precision.margin * margin
    return (
        (margin > precision.tol * terms)
        & (leftover <= precision.margin * margin)
        & (leftover <= precision.certificate * (terms + jnp.where(outweighs_objective, bend, 0)))
    )
