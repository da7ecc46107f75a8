"""The primal-dual method of Boyd and Vandenberghe, section 11.7: Newton's method on the perturbed KKT residual."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._newton.linearisation import follow, linearise, longest
from .._problem.assessment import Assessment
from .._problem.program import Point, Program, Scalar
from .._problem.scaling import Scaled
from .feasible import Feasible, FeasibleStart, mean_product, require_orthant
from .line_search import backtrack


@final
class PrimalDual(FeasibleStart[Feasible]):
    """The textbook primal-dual method, with strictly feasible iterates. It takes LPs, QPs and smooth programs.

    Attributes:
        gamma: Each step aims at `gamma` times the surrogate gap.
        alpha: A step of length `a` must shrink the residual's norm by the factor `1 - alpha * a`.
        beta: What backtracking multiplies the length by.
    """

    gamma: float = eqx.field(static=True, default=0.1)
    alpha: float = eqx.field(static=True, default=0.01)
    beta: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        self._require("gamma", 0, 1)
        self._require("alpha", 0, 0.5)
        self._require("beta", 0, 1)

    def default_max_iter(self, program: Program) -> int:
        return 200 + round(30 / (1 - self.gamma))

    def check(self, program: Program) -> None:
        require_orthant(self, program)

    def step(self, scaled: Scaled, state: Feasible, assessment: Assessment, fixed: bool) -> tuple[Feasible, Scalar]:
        program, point = scaled.program, state.point
        mu = self.gamma * mean_product(scaled, point)  # The surrogate gap is `-h'z`, and s is `-h`.
        newton = linearise(program, point, state.shift_factor)
        step = newton.towards(mu)

        def norm(point: Point) -> Scalar:
            residual = program.residual(point, mu)
            return jnp.linalg.norm(jnp.concatenate([residual.x, residual.s, residual.y]))

        def trial(length: Scalar) -> tuple[Point, Bool[Array, ""]]:
            moved = follow(program, newton, point + step * length)
            inside = jnp.all(moved.s > 0) & jnp.isfinite(program.objective(moved.x))
            return moved, inside & (norm(moved) <= (1 - self.alpha * length) * before)

        before = norm(point)
        moved, length = backtrack(trial, point, 0.99 * longest(point.z, step.z, 1.0), self.beta, fixed)
        return state.moved(moved, mu, length)
