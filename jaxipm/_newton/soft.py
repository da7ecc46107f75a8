"""The Newton system of a `SoftProblem`: the hard problem's, with each row giving way in proportion to `v / w`."""

from typing import final

import equinox as eqx
import jax.numpy as jnp

from .._cones.nonnegative import OrthantFrame
from .._problem.precision import precision_of
from .._problem.program import Point, Problem, Scalar
from .._problem.proportions import Proportions
from .._problem.rows import General
from .._problem.soft import SoftProblem
from .dense import NewtonSystem, factor
from .shifts import shifts_for


@final
class SoftSystem(eqx.Module):
    soft: SoftProblem
    hard: NewtonSystem
    v: General
    w: General

    @property
    def problem(self) -> Problem:
        return self.soft.hard

    def solve(self, rhs: Point) -> Point:
        soft, v, w = self.soft, self.v, self.w
        own, on_price, target = soft.parts(rhs)
        room = own.z - soft.in_rows(soft.coupling * (target - v * on_price) / w)
        step = self.hard.solve(Point(own.x, own.y, room, own.s))
        dw = on_price + soft.coupling * step.z[: len(w)]
        dv = (target - v * dw) / w
        return Point(step.x, step.y, jnp.concatenate([step.z, dv]), jnp.concatenate([step.s, dw]))


def factor_soft(soft: SoftProblem, point: Point, known: Proportions, shift_factor: Scalar) -> SoftSystem:
    """Factor for a step from inside the cone."""
    own, v, w = soft.parts(point)
    shifts = shifts_for(soft.hard, precision_of(v.dtype).interior, known.primal_weight, shift_factor, known.give)
    shifts = shifts._replace(inequality=shifts.inequality + soft.in_rows(soft.coupling**2 * v / w))
    return SoftSystem(soft, factor(soft.hard, OrthantFrame(own.s, own.z), shifts), v, w)
