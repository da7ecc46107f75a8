"""One problem, in the form that every method works on.

minimise f(x)   subject to   Ax = b,   s = slack(x) in the cone
"""

import abc
import dataclasses
from typing import NamedTuple, Self, TypeGuard, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone, Vector
from .._jax.linalg import inner, matmul
from .curvature import Curvature
from .rows import Rows

Scalar = Float[Array, ""]

INFINITY = 1e20  # A bound this far out on its open side is absent.


@final
class Point(eqx.Module):
    """A primal-dual point, or a step from one.

    It also holds residuals, each in the place of the variable of its size: stationarity in `x`, `Ax - b` in `y`,
    `s - slack(x)` in `z` and complementarity in `s`.
    """

    x: Float[Array, " n"]
    y: Float[Array, " p"]
    z: Vector
    s: Vector

    def __add__(self, other: "Point") -> "Point":
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, factor: Scalar | float) -> "Point":
        return jax.tree.map(lambda part: factor * part, self)

    def with_s(self, s: Vector) -> "Point":
        return Point(self.x, self.y, self.z, s)

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(jnp.concatenate(jax.tree.leaves(self))).all()


class Forgiveness(NamedTuple):
    """The share of its own terms by which a row may miss. `rounding.py` says when it is not zero."""

    equalities: Scalar
    inequalities: Scalar | None  # Of the plain ones.


class Program(eqx.Module):
    """A convex program whose arrays are its differentiable data."""

    A: eqx.AbstractVar[Float[Array, "p n"]]
    b: eqx.AbstractVar[Float[Array, " p"]]
    cone: eqx.AbstractVar[Cone]

    @abc.abstractmethod
    def objective(self, x: Float[Array, " n"]) -> Scalar: ...

    @abc.abstractmethod
    def slack(self, x: Float[Array, " n"]) -> Vector: ...

    @abc.abstractmethod
    def stationarity(self, point: Point) -> Float[Array, " n"]:
        """The Lagrangian's gradient in x."""

    @abc.abstractmethod
    def model(self, point: Point) -> "Problem":
        """The quadratic program that has the same residuals and Newton system at `point`."""

    def held(self, failed: Bool[Array, ""]) -> Self:
        """The program with no derivative flowing to its data if `failed`, where a zero cotangent would not do."""
        return self

    def residual(self, point: Point, target: Vector | None = None) -> Point:
        """The optimality conditions, or those of the central point for `target`."""
        return self.infeasibility(point).with_s(self.cone.complementarity(point.s, point.z, target))

    def infeasibility(self, point: Point) -> Point:
        """`residual`, with zero for complementarity."""
        equality = matmul(self.A, point.x) - self.b
        return Point(self.stationarity(point), equality, point.s - self.slack(point.x), jnp.zeros_like(point.s))

    def cone_identity(self) -> Vector:
        return jnp.asarray(self.cone.identity(), self.b.dtype)


@final
class Problem(Program):
    """Minimise `0.5 x'Qx + c'x` subject to `Ax = b` and `h - rows(x)` in the cone. An absent row reads `0 <= 1`."""

    Q: Curvature | None
    c: Float[Array, " n"]
    A: Float[Array, "p n"]
    b: Float[Array, " p"]
    rows: Rows
    h: Vector
    cone: Cone
    rounding: float = eqx.field(static=True, default=0.0)  # The relative error that storing the data may have caused.
    separable: bool = eqx.field(static=True, default=False)  # Q is diagonal, and the only inequalities are bounds.
    slacks: int = eqx.field(static=True, default=0)  # How many of the last variables are an elastic problem's.
    floored: bool = eqx.field(static=True, default=True)  # Whether any other variable may have a lower bound.
    verbatim: bool = eqx.field(static=True, default=False)  # Whether the matrices' entries are float32 numbers.
    forgiveness: Forgiveness | None = None

    @property
    def slack_floors(self) -> slice:
        """The rows that bound an elastic problem's slacks from below."""
        stop = self.rows.G.shape[0] + len(self.c) - self.rows.skipped
        return slice(stop - self.slacks, stop)

    def curvature(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """`Qx`."""
        return jnp.zeros_like(x) if self.Q is None else self.Q @ x

    def reaction(self, point: Point) -> Float[Array, " n"]:
        """`A'y + G'z`, with the bounds among the rows of G."""
        return matmul(point.y, self.A) + self.rows.transpose(point.z)

    def over_penalties(self, v: Vector) -> Vector:
        """Divide the entry of each slack's bound by its penalty, if that is large. Its dual is then of order one."""
        if not self.slacks:
            return v
        floors, penalties = self.slack_floors, jnp.maximum(self.c[-self.slacks :], 1)
        return v / jnp.pad(penalties, (floors.start, len(v) - floors.stop), constant_values=1)

    def magnitudes(self) -> "Problem":
        """With each datum's magnitude in its place, for the sizes of the terms that make up a sum."""
        Q, c, A, b, h = jax.tree.map(jnp.abs, (self.Q, self.c, self.A, self.b, self.h))
        return dataclasses.replace(self, Q=Q, c=c, A=A, b=b, rows=self.rows.magnitudes(), h=h)

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return inner(x, self.curvature(x) / 2 + self.c)

    def slack(self, x: Float[Array, " n"]) -> Vector:
        return self.h - self.rows.apply(x)

    def stationarity(self, point: Point) -> Float[Array, " n"]:
        return self.curvature(point.x) + self.c + self.reaction(point)

    def model(self, point: Point) -> "Problem":
        return self


def is_qp(program: Program) -> TypeGuard[Problem]:
    """Whether its optimality conditions are linear once the active rows are known. An LP's are."""
    return isinstance(program, Problem) and bool(program.cone.linear_rows().all())
