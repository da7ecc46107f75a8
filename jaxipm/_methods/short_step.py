"""The short-step path-following method for LPs.

Every iterate is feasible for the primal and the dual, and has `|s * z - eta| <= 0.4 eta`. One full Newton step towards
a slightly smaller eta keeps it so, and leaves `s'z = n eta`, where n counts the inequalities and bounds.
"""

import math
from typing import ClassVar, final

import jax.numpy as jnp

from .._newton.linearisation import linearise
from .._problem.assessment import Assessment
from .._problem.program import Program, Scalar
from .._problem.scaling import Scaled
from .feasible import Feasible, FeasibleStart, count_rows, require_linear

_RADIUS = 0.4  # Of the neighbourhood of the central path.
_SHRINK = 0.4  # The proof that a step stays in the neighbourhood needs these two values, so they are not options.


@final
class ShortStep(FeasibleStart[Feasible]):
    """Full Newton steps along the central path of an LP, with the gap shrunk by `1 - 0.4 / sqrt(n)` each time.

    It has the best known bound on the number of steps, and always takes that many.
    """

    neighbourhood: ClassVar[float | None] = _RADIUS

    def default_max_iter(self, program: Program) -> int:
        return math.ceil(45 * math.sqrt(max(program.cone.degree, 1)) / _SHRINK)  # Enough to shrink the gap by e^45.

    def check(self, program: Program) -> None:
        require_linear(self, program)

    def step(self, scaled: Scaled, state: Feasible, assessment: Assessment, fixed: bool) -> tuple[Feasible, Scalar]:
        eta = (1 - _SHRINK / jnp.sqrt(count_rows(scaled))) * state.mu
        step = linearise(scaled.program, state.point, state.shift_factor).towards(eta)
        return state.moved(state.point + step, eta, jnp.ones_like(eta))
