"""One problem, in the form that every method works on.

minimise f(x)   subject to   Ax = b,   s = slack(x) in the cone
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, TypeGuard, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone, Vector
from .._jax.linalg import inner, matmul
from .._matrices.base import Matrices
from .rows import Rows

Scalar = Float[Array, ""]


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
    """The residual that a row is allowed, as a fraction of its terms. `rounding.py` says when it is not zero."""

    equalities: Scalar
    inequalities: Scalar | None  # Of the plain ones.


class Given(NamedTuple):
    """The kernel finds the absent rows and adds the slacks itself, which spares XLA several copies of each vector."""

    h: Vector  # With the bounds stacked under it, but none for a slack.
    penalty: Float[Array, " slacks"]  # Empty unless the matrices are dense.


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

    def equalities(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """`Ax - b`."""
        return matmul(self.A, x) - self.b

    def residual(self, point: Point, target: Vector | None = None) -> Point:
        """The optimality conditions, or those of the central point for `target`."""
        return self.infeasibility(point).with_s(self.cone.complementarity(point.s, point.z, target))

    def infeasibility(self, point: Point) -> Point:
        """`residual`, with zero for complementarity."""
        rows = point.s - self.slack(point.x)
        return Point(self.stationarity(point), self.equalities(point.x), rows, jnp.zeros_like(point.s))

    def cone_identity(self) -> Vector:
        return jnp.asarray(self.cone.identity(), self.b.dtype)


@final
class Problem(Program):
    """Minimise `0.5 x'Qx + c'x` subject to `Ax = b` and `h - Gx` in the cone. An absent row reads `0 <= 1`.

    Here G has the rows of `matrices`, and then those of the bounds.
    """

    matrices: Matrices
    rows: Rows
    c: Float[Array, " n"]
    b: Float[Array, " p"]
    h: Vector
    cone: Cone
    rounding: float = eqx.field(static=True, default=0.0)  # The relative error that storing the data may have caused.
    slacks: int = eqx.field(static=True, default=0)  # How many of the last variables are an elastic problem's.
    floored: bool = eqx.field(static=True, default=True)  # Whether any other variable may have a lower bound.
    verbatim: bool = eqx.field(static=True, default=False)  # Whether the matrices' entries are float32 numbers.
    forgiveness: Forgiveness | None = None
    given: Given | None = None  # For the kernel.
    # The first rows of the matrix variables whose cost is known to be a multiple of the identity.
    isotropic: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def A(self) -> Float[Array, "p n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """For the methods that take any program."""
        return self.matrices.whole_A()

    @property
    def slack_floors(self) -> slice:
        """The rows that bound an elastic problem's slacks from below."""
        stop = self.rows.m + len(self.c)
        return slice(stop - self.slacks, stop)

    def G_times(self, x: Float[Array, " n"]) -> Vector:
        return self.rows.image(self.matrices.G_times(x), x)

    def G_transposed(self, z: Vector) -> Float[Array, " n"]:
        general, bounds = self.rows.duals(z)
        return self.matrices.G_transposed(general) + bounds

    def transposed(self, point: Point) -> Float[Array, " n"]:
        """`A'y + G'z`."""
        return self.matrices.A_transposed(point.y) + self.G_transposed(point.z)

    def over_penalties(self, v: Vector) -> Vector:
        """Divide the entry of each slack's bound by its penalty, if that is large. Its dual is then of order one."""
        if not self.slacks:
            return v
        floors, penalties = self.slack_floors, jnp.maximum(self.c[-self.slacks :], 1)
        return v / jnp.pad(penalties, (floors.start, len(v) - floors.stop), constant_values=1)

    def magnitudes(self) -> "Problem":
        """With each datum's magnitude in its place, for the sizes of the terms that make up a sum."""
        rows = dataclasses.replace(self.rows, bound_signs=(1,) * len(self.rows.bound_signs))
        c, b, h = map(jnp.abs, (self.c, self.b, self.h))
        return dataclasses.replace(self, matrices=self.matrices.magnitudes(), rows=rows, c=c, b=b, h=h)

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return inner(x, self.matrices.Q_times(x) / 2 + self.c)

    def equalities(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        return self.matrices.A_times(x) - self.b

    def slack(self, x: Float[Array, " n"]) -> Vector:
        return self.h - self.G_times(x)

    def stationarity(self, point: Point) -> Float[Array, " n"]:
        return self.matrices.Q_times(point.x) + self.c + self.transposed(point)

    def model(self, point: Point) -> "Problem":
        return self


NewtonSolver = Callable[[Problem, Point, Point], Point]  # The step at a point, for a right side.


def is_qp(program: Program) -> TypeGuard[Problem]:
    """Whether its optimality conditions are linear once the active rows are known. An LP's are."""
    return isinstance(program, Problem) and bool(program.cone.linear_rows().all())
