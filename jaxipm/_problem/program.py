"""One problem, in the form that every method works on.

minimise f(x)   subject to   Ax = b,   s = slack(x) in the cone
"""

import abc
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone, Vector
from .._jax.linalg import inner, matmul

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


@final
class Rows(eqx.Module):
    """The inequalities' matrix: `G`, then `sign * I` for each kind of bound. Absent rows act as zeros."""

    G: Float[Array, "m n"]
    present: Bool[Array, " rows"]
    bound_signs: tuple[int, ...] = eqx.field(static=True, default=())

    def split(self, v: Vector) -> tuple[Float[Array, " m"], Float[Array, "bounds n"]]:
        m, n = self.G.shape
        return v[:m], v[m:].reshape(len(self.bound_signs), n)

    def magnitudes(self) -> "Rows":
        return Rows(jnp.abs(self.G), self.present, (1,) * len(self.bound_signs))

    def apply(self, x: Float[Array, " n"]) -> Vector:
        return jnp.where(
            self.present, jnp.concatenate([matmul(self.G, x), *(sign * x for sign in self.bound_signs)]), 0
        )

    def transpose_parts(self, z: Vector) -> tuple[Float[Array, " n"], Float[Array, " n"] | int]:
        """`G'z`, and what the bounds add to it."""
        general, bounds = self.split(jnp.where(self.present, z, 0))
        return matmul(general, self.G), sum(sign * bounds[i] for i, sign in enumerate(self.bound_signs))

    def transpose(self, z: Vector) -> Float[Array, " n"]:
        general, bounds = self.transpose_parts(z)
        return general + bounds

    def gram(
        self, weights: Vector, transform: Callable[[Vector], Vector]
    ) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
        """`(TG)' diag(weights) (TG)`, and the diagonal that the bounds add to it."""
        general, bounds = self.split(jnp.where(self.present, weights, 0))
        transformed = jax.vmap(transform, in_axes=1, out_axes=1)(self.G)
        return matmul(transformed.T, general[:, None] * transformed), bounds.sum(axis=0)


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

    def residual(self, point: Point, target: Vector | Scalar | float = 0.0) -> Point:
        """The optimality conditions, with `s ∘ z = target`. They are zero at a solution."""
        complementarity = self.cone.product(point.s, point.z) - target * self.cone_identity()
        equality = matmul(self.A, point.x) - self.b
        return Point(self.stationarity(point), equality, point.s - self.slack(point.x), complementarity)

    def cone_identity(self) -> Vector:
        return jnp.asarray(self.cone.identity(), self.b.dtype)


@final
class Problem(Program):
    """Minimise `0.5 x'Qx + c'x` subject to `Ax = b` and `h - rows(x)` in the cone. An absent row reads `0 <= 1`."""

    Q: Any  # `None`, a matrix, on the kernel perhaps a `Sparse`, and if `separable` a vector for a diagonal matrix.
    c: Float[Array, " n"]
    A: Float[Array, "p n"]
    b: Float[Array, " p"]
    rows: Rows
    h: Vector
    cone: Cone
    symmetric: bool = eqx.field(static=True, default=False)  # Whether `Q` is known to equal its symmetric part.
    rounding: float = eqx.field(static=True, default=0.0)  # The relative error that storing the data may have caused.
    separable: bool = eqx.field(static=True, default=False)  # Q is diagonal, and the only inequalities are bounds.
    verbatim: bool = eqx.field(static=True, default=False)  # Whether the matrices' entries are float32 numbers.

    def curvature(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """`Qx`."""
        if self.Q is None:
            return jnp.zeros_like(x)
        if self.separable:
            return self.Q * x
        return matmul(self.Q, x) if self.symmetric else matmul(self.Q, x / 2) + matmul(x / 2, self.Q)

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return inner(x, self.curvature(x) / 2 + self.c)

    def slack(self, x: Float[Array, " n"]) -> Vector:
        return self.h - self.rows.apply(x)

    def stationarity(self, point: Point) -> Float[Array, " n"]:
        return self.curvature(point.x) + self.c + matmul(point.y, self.A) + self.rows.transpose(point.z)

    def model(self, point: Point) -> "Problem":
        return self
