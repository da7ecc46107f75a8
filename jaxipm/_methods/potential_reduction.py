"""Potential reduction for LPs: Karmarkar's idea, in the primal-dual form of Tanabe, Todd and Ye.

With n inequalities and bounds, and `q = n + sqrt(n)`, the potential of a strictly feasible pair is

    q log(s'z) - sum(log(s * z))

It goes to minus infinity only as the gap closes. Along the Newton step towards `s * z = s'z / q`, a known length lowers
it by at least 0.2, and a search does no worse.
"""

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp

from .._newton.linearisation import linearise
from .._problem.assessment import Assessment
from .._problem.program import Point, Program, Scalar
from .._problem.scaling import Scaled
from .feasible import Feasible, FeasibleStart, count_rows, mean_product, require_linear

_SAFE = 0.4  # The scaled length for which the fall is proved.
_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)  # Of the way to the boundary.


@final
class PotentialReduction(FeasibleStart[Feasible]):
    """The Tanabe-Todd-Ye method for LPs. A step lowers `(n + sqrt(n)) log(s'z) - sum(log(s * z))` by 0.2 or more."""

    neighbourhood: ClassVar[float | None] = math.inf

    def default_max_iter(self, program: Program) -> int:
        return 100 + math.ceil(20 * math.sqrt(program.cone.degree))

    def check(self, program: Program) -> None:
        require_linear(self, program)

    def step(self, scaled: Scaled, state: Feasible, assessment: Assessment, fixed: bool) -> tuple[Feasible, Scalar]:
        point, present, n = state.point, scaled.scaling.present, count_rows(scaled)
        q, products = n + jnp.sqrt(n), point.s * point.z
        mu = n * mean_product(scaled, point) / q
        newton = linearise(scaled.program, point, state.shift_factor)
        # A step may be longer than one, so what rounding has left of the residuals is removed by a separate one.
        repair = newton.towards(products)
        step = newton.solve((newton.residual * 0.0).with_s(jnp.where(present, mu - products, 0)))
        miss = scaled.program.residual(point + step) + newton.residual * -1.0  # What the regularisation leaves.
        step = step + newton.solve((miss * -1.0).with_s(jnp.zeros_like(products)))

        def along(length: Scalar) -> Point:
            moved = point + repair + step * length
            return Point(moved.x, moved.y, jnp.where(present, moved.z, mean_product(scaled, moved)), moved.s)

        def potential(length: Scalar) -> Scalar:
            moved = along(length)
            logs = jnp.where(present, jnp.log(moved.s / point.s) + jnp.log(moved.z / point.z), 0)
            return jnp.nan_to_num(q * jnp.log(mean_product(scaled, moved) / mu) - logs.sum(), nan=jnp.inf)

        roots = jnp.sqrt(products)
        smallest = jnp.min(roots, where=present, initial=jnp.inf)
        safe = _SAFE * smallest / jnp.linalg.norm(jnp.where(present, mu / roots - roots, 0))
        inverse_step = scaled.program.cone.interior_frame(point.s, point.z).inverse_step(step.s, step.z)
        lengths = jnp.append(jnp.array(_SHARES, mu.dtype) / inverse_step, safe)
        length = lengths[jnp.argmin(jax.vmap(potential)(lengths))]
        return state.moved(along(length), mu, length)
