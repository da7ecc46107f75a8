"""What shapes the compiled solve on one platform."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np

from .._jax.chunks import in_chunks
from .._methods.base import Method
from .._newton.refinement import Effort
from .._newton.system import is_small
from .._problem.program import Program, is_qp
from .._thresholds import REFINEMENT_STEPS, precision_of

Result = TypeVar("Result")
# Where the kernel runs. "host" is the CPU, from another device; "emulator" is the CPU, with the GPU's source.
Place = Literal["cpu", "host", "gpu", "emulator"]

_STRIDE = 4
_STEPS_PER_EXTRA = 6  # With `fixed_iter`, a small QP gets a polish round and a refining solve for this many steps.


@dataclasses.dataclass(frozen=True)
class Settings:
    method: Method
    tol: float
    dtype: np.dtype  # The working type.
    max_iter: int | None = None
    fixed_iter: bool = False
    smooth_value: bool = False  # Whether the smoothing target, if any, changes the value as well as the derivative.
    history: bool = False
    figures_only: bool = False  # Whether the history need not hold the iterates themselves.
    kernel: Place | None = None
    on_accelerator: bool = False
    rounding: float = 0.0  # The relative error that storing the data may have caused.
    keeps_units: bool = False  # Whether the variables' units have been chosen, so that a solve fits no others.

    @property
    def on_kernel(self) -> bool:
        return self.kernel is not None

    @property
    def exact_tol(self) -> float:
        """What a polished point must meet to cut the iterations short."""
        return min(self.tol, precision_of(self.dtype).exact)

    @property
    def fixes_short_loops(self) -> bool:
        """On an accelerator, a few idle iterations cost less than waiting for the host to say whether to make them."""
        return self.fixed_iter or self.on_accelerator

    @property
    def may_refit(self) -> bool:
        """Newton units may put the variables many decades apart, which takes refinement in float64 to resolve."""
        return not self.fixed_iter and self.dtype == np.float64

    def stride(self, program: Program) -> int:
        """Iterations between an accelerator's waits on the host. A small QP's are too short to wait after each."""
        return _STRIDE if self.on_accelerator and is_small(program) else 1

    def refinement(self, program: Program) -> Effort:
        """For a Newton system at a solution."""
        if not self.fixed_iter:
            return Effort(attempts=8, solves=1 + REFINEMENT_STEPS, fixed=False, stride=self.stride(program))
        solves = self.iteration_limit(program) // _STEPS_PER_EXTRA if is_small(program) else 5
        return Effort(attempts=2, solves=min(max(solves, 2), 5), fixed=True)

    def polishing(self, program: Program) -> tuple[int, Effort]:
        """The polish's iterations, and the refinement in each.

        A QP's step is refined by the next one, in one flat loop.
        """
        if not is_qp(program):  # The Newton system changes with the point.
            return 4 if self.fixed_iter else 16, self.refinement(program)
        if not is_small(program):
            return 8 if self.fixed_iter else 16, self.refinement(program)._replace(attempts=1)
        # To factor again for every two solves costs less than a loop of solves.
        limit = self.iteration_limit(program) // _STEPS_PER_EXTRA if self.fixed_iter else 16
        return min(max(limit, 2), 16), Effort(attempts=1, solves=2, fixed=self.fixed_iter)

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a function of one member that has loops in it."""
        return function(*arguments) if self.on_accelerator else in_chunks(function, *arguments)

    def iteration_limit(self, program: Program) -> int:
        return self.method.default_max_iter(program) if self.max_iter is None else self.max_iter
