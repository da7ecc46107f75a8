"""Look for negative curvature. Finding it proves that a program is not convex; finding none proves nothing."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._jax.factors import is_definite
from .._jax.linalg import add_diagonal, largest, matmul
from .._problem.program import Point
from .._problem.smooth import Smooth
from .._thresholds import precision_of

_DIRECTIONS = 8  # A whole Hessian for every row would cost more than the solve.


def visibly_nonconvex(program: Smooth, points: Float[Array, "k n"], z: Vector) -> Bool[Array, ""]:
    """Examine the objective, the Lagrangian with duals `z`, and each row in a fixed subspace, at each of `points`."""
    n = points.shape[1]
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, min(n, _DIRECTIONS))))[0].astype(points.dtype)

    def whole(x: Float[Array, " n"], z: Vector) -> Bool[Array, ""]:
        local = program.expand(Point(x, program.b, z, z))
        return _bends_down(local.hessian, jnp.abs(local.gradient) + matmul(z, jnp.abs(local.jacobian)))

    def each_row(x: Float[Array, " n"]) -> Bool[Array, ""]:
        def rows(u: Float[Array, " k"]) -> Vector:
            return -program.slack(x + matmul(jnp.asarray(basis), u))

        hessians, slopes = jax.jacfwd(lambda u: (jax.jacfwd(rows)(u),) * 2, has_aux=True)(
            jnp.zeros_like(x, shape=basis.shape[1])
        )
        return jax.vmap(_bends_down)(hessians, slopes).any()

    if not len(z):
        return jax.lax.map(lambda x: whole(x, z), points).any()
    duals = jnp.concatenate([jnp.broadcast_to(weights, (len(points), len(z))) for weights in (jnp.zeros_like(z), z)])
    found = jax.lax.map(lambda pair: whole(*pair), (jnp.concatenate([points, points]), duals))
    return found.any() | jax.lax.map(each_row, points).any()


def _bends_down(hessian: Float[Array, "k k"], slope: Float[Array, " k"]) -> Bool[Array, ""]:
    """The slope counts towards rounding, since a Hessian that should vanish is often a difference of its squares."""
    scale = largest(hessian, slope)
    shift = jnp.full(1, precision_of(hessian.dtype).eps ** 0.5, hessian.dtype)
    definite = is_definite(add_diagonal(hessian / jnp.where(scale > 0, scale, 1), shift))
    return jnp.isfinite(hessian).all() & jnp.isfinite(scale) & ~definite
