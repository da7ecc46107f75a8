"""What the loop needs from a method."""

import abc
import math
import numbers
from typing import Generic, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool

from .._problem.assessment import Assessment
from .._problem.program import Point, Program, Scalar
from .._problem.scaling import Scaled


class State(eqx.Module):
    """What a method carries from one step to the next."""

    point: eqx.AbstractVar[Point]

    def has_moved_on(self, earlier: Point) -> Bool[Array, ""] | bool:
        """Whether the last step made progress of a kind that the error does not show."""
        return False


MethodState = TypeVar("MethodState", bound=State)


class Method(eqx.Module, Generic[MethodState]):
    """An algorithm and its constants, which are all static. It works in equilibrated units."""

    @abc.abstractmethod
    def default_max_iter(self, program: Program) -> int: ...

    def check(self, program: Program) -> None:
        """Raise if the method does not suit the program."""

    @abc.abstractmethod
    def step(
        self, scaled: Scaled, state: MethodState, assessment: Assessment, fixed: bool
    ) -> tuple[MethodState, Scalar]:
        """Take one Newton step from `state`, which `assessment` describes. Return the new state and the step length."""

    def _require(self, name: str, low: float, high: float = math.inf, closed: bool = False) -> None:
        """Raise unless the constant `name` is a number between `low` and `high`; with `closed`, it may be either."""
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"`{name}` must be a Python number, got {value!r}.")
        if not (low < float(value) < high or (closed and value in (low, high) and math.isfinite(value))):
            lower = f"at least {low}" if closed else f"above {low}"
            raise ValueError(
                f"`{name}` must be {lower if high == math.inf else f'between {low} and {high}'}, got {value!r}."
            )


class InfeasibleStart(Method[MethodState]):
    """A method that chooses its own first point. The others are `FeasibleStart` methods."""

    @abc.abstractmethod
    def start(self, scaled: Scaled, warm: Point | None) -> MethodState:
        """The first state. `warm` is in the cone, but may be far from the solution, or NaN."""
