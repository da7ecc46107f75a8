"""What the solver needs from a cone."""

import abc
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax.linalg import normaliser
from .._thresholds import WORTH_BALANCING

Scalar = Float[Array, ""]
Vector = Float[Array, " rows"]
Pair = tuple[Vector, Vector]  # A slack and a dual.


class Balanced(NamedTuple):
    """What `Cone.balanced` finds. The last two are the same in all the rows of one cone."""

    stretch: Vector
    size: Vector  # That the rows will have.
    ratio: Vector  # Between the sizes that they had, or one if the stretch is unchanged.


class Frame(eqx.Module):
    """Coordinates in which the linearisation of complementarity is diagonal.

    It is `frame.z * frame.slack_in(ds) + frame.s * frame.dual_in(dz)`. The two maps are linear, and each is the
    inverse transpose of the other, so `ds'dz` is the same inside and outside.
    """

    s: eqx.AbstractVar[Vector]
    z: eqx.AbstractVar[Vector]

    @abc.abstractmethod
    def slack_in(self, ds: Vector) -> Vector: ...

    @abc.abstractmethod
    def slack_out(self, ds: Vector) -> Vector: ...

    @abc.abstractmethod
    def dual_in(self, dz: Vector) -> Vector: ...

    @abc.abstractmethod
    def dual_out(self, dz: Vector) -> Vector: ...


class InteriorFrame(Frame):
    """A frame at a pair inside the cone, from which a step can be taken."""

    @abc.abstractmethod
    def identity(self) -> Vector:
        """The vector whose inner product with that linearisation is `z'ds + s'dz`."""

    def centre(self) -> Vector:
        """What `pair(s, z)` is on the central path, for a target of one."""
        return self.identity()

    @abc.abstractmethod
    def pair(self, ds: Vector, dz: Vector) -> Vector:
        """The product of a slack and a dual, taken in the frame's coordinates."""

    @abc.abstractmethod
    def inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        """The reciprocal of the longest step that stays in the cone, or zero if every step does."""

    def affine_inverse_step(self, ds: Vector, dz: Vector) -> Float[Array, ""]:
        """`inverse_step`, for a step that aims at `s ∘ z = 0`."""
        return self.inverse_step(ds, dz)


class Cone(eqx.Module):
    """The set in which the slacks `h - Gx` and their duals lie."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """The number of rows of `G` that the cone takes."""

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """`identity'identity`: on the central path, `s'z = degree * mu`."""

    @abc.abstractmethod
    def identity(self) -> Float[np.ndarray, " rows"]:
        """The point that is central with itself, for a target of one."""

    @abc.abstractmethod
    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        """The rows that are plain inequalities, and so may be absent."""

    def product_rows(self) -> Bool[np.ndarray, " rows"]:
        """The rows whose `complementarity` is bilinear, and so has the units of the objective."""
        return np.ones(self.rows, bool)

    @property
    def kind(self) -> Hashable:
        """Cones of one kind are handled together."""
        return self

    def stack(self, members: Sequence[Any], dtype: DTypeLike) -> "Cone":
        """Cones of this kind as one, for `vmap`."""
        return self

    @abc.abstractmethod
    def complementarity(self, s: Vector, z: Vector, target: Vector | None) -> Vector:
        """Zero at a solution, or at the central pair for a positive `target`. Differentiable to any order."""

    def linearisation(self, s: Vector, z: Vector, target: Vector | None, ds: Vector, dz: Vector) -> Vector:
        """The change in `complementarity`. Only its derivatives in the first three arguments need be right."""
        return jax.jvp(lambda s, z: self.complementarity(s, z, target), (s, z), (ds, dz))[1]

    @abc.abstractmethod
    def outside(self, v: Vector) -> Scalar:
        """About how far `v` must move to enter the cone, and no more than that."""

    def shortfall(self, v: Vector) -> Scalar:
        """`outside`, or a lower bound on it that is cheaper."""
        return self.outside(v)

    @abc.abstractmethod
    def centred(self, v: Vector, clearance: Scalar, target: Scalar) -> Pair:
        """A central pair whose slack is like `v`, and at least `clearance` inside."""

    @abc.abstractmethod
    def split(self, v: Vector, negligible: Vector) -> Pair:
        """The complementary pair with `s - z = v`. A dual up to `negligible` (one value a cone) becomes zero."""

    @abc.abstractmethod
    def smoothed(self, s: Vector, z: Vector, target: Scalar) -> Pair:
        """From a complementary pair, one inside that is near the central pair for `target`."""

    @abc.abstractmethod
    def pool(self, v: Vector) -> Vector:
        """Give each row the largest value among the rows that must be scaled with it."""

    def add_up(self, v: Vector) -> Vector:
        """Give each row the sum over those rows."""
        return jnp.broadcast_to(jnp.sum(v), v.shape)

    @abc.abstractmethod
    def mapped(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        """Apply a linear map of the cone onto itself, whose parameters are `stretch`. Their reciprocals invert it."""

    def mapped_point(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        """`mapped`, for a point of the cone or, if `transposed`, of its dual."""
        return self.mapped(stretch, v, transposed)

    @abc.abstractmethod
    def balanced(self, stretch: Vector, s: Vector, reach: Vector, terms: Vector) -> Balanced:
        """Change `stretch`, which has already been applied to `s`, so that the rows of `s` get one size.

        `reach` is `Gx` for a typical x. An entry of `s` far below it is zero by chance, and does not show its row's
        size. `terms` is a fraction of `Gx` for the point's own x, with its signs mixed. A symmetric cone must not scale
        up an entry that is smaller only because those cancel, since all its rows are measured against the largest.
        """

    @abc.abstractmethod
    def without_small(self, v: Vector, least: Scalar, dual: bool) -> Vector:
        """Make zero the entries up to `least`, and whatever must go with them to keep `v` in the cone or its dual."""

    @abc.abstractmethod
    def interior_frame(self, s: Vector, z: Vector) -> InteriorFrame:
        """A primal-dual scaling at a pair inside the cone."""

    @abc.abstractmethod
    def eigenframe(self, s: Vector, z: Vector) -> Frame:
        """The orthogonal frame of `complementarity`, at a solution or on the central path.

        Where the pair is zero together, at a kink, the frame has `s = 1` and `z = 0`: the constraint is inactive.
        """


def checked_size(cone: str, k: int, least: int) -> int:
    if isinstance(k, bool) or not isinstance(k, numbers.Integral):
        raise TypeError(f"`k` in `{cone}(k)` must be a Python integer, got {k!r}.")
    if k < least:
        raise ValueError(f"`k` in `{cone}(k)` must be at least {least}, got {k}.")
    return int(k)


def stretch_by(factor: Float[Array, "*shape"], ratio: Scalar) -> Float[Array, "*shape"]:
    """The power of two near `factor`, or one if the `ratio` between the rows is not worth removing."""
    most = 2.0 ** (jnp.finfo(factor.dtype).maxexp // 5)
    return jnp.where(ratio > WORTH_BALANCING, 1 / normaliser(jnp.clip(factor, 1 / most, most)), 1)


def disparity(a: Scalar, b: Scalar) -> Scalar:
    """The larger over the smaller, or one if either is zero or NaN."""
    return jnp.where(jnp.minimum(a, b) > 0, jnp.maximum(a / b, b / a), 1)


def unit(v: Vector) -> Vector:
    """`v` with a largest entry of one, unless it is zero."""
    size = jnp.max(jnp.abs(v))
    return v / jnp.where(size > 0, size, 1)


def without_rounding(eigenvalues: Float[Array, " k"]) -> Float[Array, " k"]:
    """Make zero the eigenvalues of a point of the cone that cannot be told from it."""
    rounding = 4 * len(eigenvalues) ** 0.5 * float(jnp.finfo(eigenvalues.dtype).eps) * jnp.max(eigenvalues)
    return jnp.where(eigenvalues > rounding, eigenvalues, 0)
