"""A smooth program: minimise `f(x)` subject to `h(x) <= 0` and `Ax = b`, with derivatives from autodiff."""

import abc
from collections.abc import Mapping
from typing import NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cones.base import Cone, Vector
from .._cones.nonnegative import NonNegative
from .._jax.linalg import inner, matmul
from .._matrices.dense import Dense
from .program import NewtonSolver, Point, Problem, Program, Scalar
from .rows import Rows

Tree = TypeVar("Tree")


class Functions(eqx.Module):
    @abc.abstractmethod
    def __call__(self, x: Float[Array, " n"]) -> tuple[Scalar, Vector]:
        """`f(x)` and `h(x)`. Outside their domain one of them is not finite."""


class Expansion(NamedTuple):
    """A program to second order at a point."""

    value: Scalar
    slack: Vector
    gradient: Float[Array, " n"]  # Of the objective.
    jacobian: Float[Array, "m n"]
    hessian: Float[Array, "n n"]  # Of the Lagrangian.


@final
class Smooth(Program):
    functions: Functions
    A: Float[Array, "p n"]
    b: Float[Array, " p"]
    x0: Float[Array, " n"]
    present: Bool[Array, " m"]  # An absent row reads `0 <= 1`.
    cone: Cone
    units: Float[Array, " n"] | None = None  # Of x, if they are not the user's.
    solver: NewtonSolver | None = eqx.field(static=True, default=None)  # The kernel's, in place of factors in JAX.

    def evaluate(self, x: Float[Array, " n"]) -> tuple[Scalar, Vector]:
        value, constraints = self.functions(x)
        return value, jnp.where(self.present, -constraints, 1)

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return self.evaluate(x)[0]

    def slack(self, x: Float[Array, " n"]) -> Vector:
        return self.evaluate(x)[1]

    def lagrangian(self, x: Float[Array, " n"], z: Vector) -> Scalar:
        """Without the equalities."""
        value, slack = self.evaluate(x)
        return value - inner(z, slack)

    def stationarity(self, point: Point) -> Float[Array, " n"]:
        return jax.grad(self.lagrangian)(point.x, point.z) + matmul(point.y, self.A)

    def expand(self, point: Point) -> Expansion:
        """The gradient is NaN outside the domain, although the formula for it may be finite there."""
        local = _expand(self, point.x, point.z)
        # In `x log x` a variable's optimum may be too small to represent. The edge of the domain then acts as a bound,
        # whose dual cancels the residual that is left.
        residual = local.gradient + matmul(point.y, self.A) + matmul(point.z, local.jacobian)
        least = underflow(point.x.dtype) / (1 if self.units is None else self.units)
        stiff = jnp.abs(residual) <= jnp.diagonal(local.hessian) * least / jnp.finfo(residual.dtype).eps
        held = (jnp.abs(point.x) <= 2 * least) & (residual * jnp.sign(point.x) > 0) & stiff
        return local._replace(gradient=jnp.where(held, local.gradient - residual, local.gradient))

    def model(self, point: Point) -> Problem:
        _, slack, gradient, G, Q = self.expand(point)
        c, h = gradient - matmul(Q, point.x), slack + matmul(G, point.x)
        matrices, rows = Dense(Q, self.A, G, symmetric=True), Rows(self.present, len(c))
        return Problem(matrices=matrices, rows=rows, c=c, b=self.b, h=h, cone=self.cone)  # pyright: ignore[reportCallIssue]

    def held(self, failed: Bool[Array, ""]) -> Self:
        return held(self, failed)


def held(tree: Tree, failed: Bool[Array, ""]) -> Tree:
    """With no derivative flowing to its arrays if `failed`."""

    def hold(array: Array) -> Array:
        # Under `shard_map`, a replicated array must stay replicated, as it was when the functions were traced.
        if not eqx.is_inexact_array(array) or _varying(failed) - _varying(array):
            return array
        return jax.lax.select(failed, jax.lax.stop_gradient(array), array)

    return jax.tree.map(hold, tree)


def solver_of(program: Program) -> NewtonSolver | None:
    return program.solver if isinstance(program, Smooth) else None


def underflow(dtype: np.dtype) -> float:
    """How near to zero a variable that cannot change sign is taken. Derivatives may hold its square."""
    return 4 * float(jnp.finfo(dtype).tiny) ** 0.5


def build_smooth(functions: Functions, data: Mapping[str, Array], solver: NewtonSolver | None = None) -> Smooth:
    """One member's program. A row that is `-inf` at `x0` is absent."""
    x0 = jax.lax.stop_gradient(data["x0"])
    present = jax.lax.stop_gradient(functions)(x0)[1] != -jnp.inf
    A, b = data.get("A", jnp.zeros((0, len(x0)), x0.dtype)), data.get("b", jnp.zeros(0, x0.dtype))
    return Smooth(functions=functions, A=A, b=b, x0=x0, present=present, cone=NonNegative(len(present)), solver=solver)


@jax.jit  # So that the functions are differentiated once, however many places use the result.
def _expand(program: Smooth, x: Float[Array, " n"], z: Vector) -> Expansion:
    def first_order(x: Float[Array, " n"]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        (value, slack), pull_back = jax.vjp(program.evaluate, x)
        one = jnp.ones_like(value)
        return (pull_back((one, -z))[0], -slack), (value, slack, pull_back((one, jnp.zeros_like(slack)))[0])

    (hessian, jacobian), (value, slack, gradient) = jax.jacfwd(first_order, has_aux=True)(x)
    inside = jnp.isfinite(value) & jnp.isfinite(slack).all()
    return Expansion(value, slack, jnp.where(inside, gradient, jnp.nan), jacobian, (hessian + hessian.T) / 2)


def _varying(array: Array) -> frozenset:
    return jax.typeof(array).manual_axis_type.varying
