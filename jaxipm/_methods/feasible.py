"""What the classic methods share. Their iterates are strictly feasible, so the solver must first find such a point."""

from typing import ClassVar, final

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import select
from .._jax.linalg import inner
from .._newton.linearisation import next_shift_factor
from .._problem.program import Point, Problem, Program, Scalar
from .._problem.scaling import Scaled
from .base import Method, MethodState, State


@final
class Feasible(State):
    point: Point
    mu: Scalar  # The product `s * z` that the method aims at.
    shift_factor: Scalar
    stuck: Bool[Array, ""]  # There is no start. `point` is then for the loop to judge, not to step from.

    def moved(self, point: Point, mu: Scalar, length: Scalar) -> tuple["Feasible", Scalar]:
        """The next state and the step length. A step that failed is not taken."""
        taken = point.is_finite() & (length > 0) & jnp.all(point.s > 0) & jnp.all(point.z > 0) & ~self.stuck
        point, mu = select(taken, (point, mu), (self.point, self.mu))
        return Feasible(point, mu, next_shift_factor(self.shift_factor, taken), self.stuck), jnp.where(taken, length, 0)


class FeasibleStart(Method[MethodState]):
    # `None` asks for a strictly feasible x. A radius asks for feasible duals too, with `|s * z - mu| <= radius * mu`.
    neighbourhood: ClassVar[float | None] = None

    def start_from(self, feasible: Feasible) -> State:
        """The first state."""
        return feasible


def require_orthant(method: object, program: Program) -> None:
    if not program.cone.linear_rows().all():
        raise ValueError(
            f"`method={type(method).__name__}()` does not take second-order or PSD cones, nor exponential or power "
            "ones: use `PredictorCorrector()`."
        )


def require_linear(method: object, program: Program) -> None:
    require_orthant(method, program)
    if not (isinstance(program, Problem) and not program.matrices.quadratic):
        kind = "a QP (`Q` was given)" if isinstance(program, Problem) else "a smooth program"
        raise ValueError(
            f"`method={type(method).__name__}()` solves only LPs, given to `solve_lp`, and this is {kind}: use "
            "`PredictorCorrector()`, `PrimalDual()` or `Barrier()`."
        )


def count_rows(scaled: Scaled) -> Scalar:
    """The number of inequalities that are present, and at least one."""
    return jnp.maximum(scaled.scaling.present.sum(), 1).astype(scaled.program.b.dtype)


def mean_product(scaled: Scaled, point: Point) -> Scalar:
    """The mean of `s * z` over the rows that are present."""
    return inner(jnp.where(scaled.scaling.present, point.s, 0), point.z) / count_rows(scaled)
