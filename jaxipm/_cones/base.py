"""What the solver needs from a cone.

Every cone is symmetric: its vectors have eigenvalues and a product `∘`, normalised so that `identity'(s ∘ z) = s'z`.
"""

import abc
import numbers
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " rows"]


class Frame(eqx.Module):
    """Coordinates in which the linearisation of `s ∘ z` is diagonal.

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
        """The cone's identity, in the frame's coordinates."""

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
    def identity(self) -> Float[np.ndarray, " rows"]: ...

    @abc.abstractmethod
    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        """The rows that are plain inequalities, and so may be absent."""

    @abc.abstractmethod
    def product(self, u: Vector, v: Vector) -> Vector:
        """`u ∘ v`, differentiable to any order."""

    @abc.abstractmethod
    def eigenvalues(self, v: Vector) -> Float[Array, " eigenvalues"]:
        """`v` is in the cone if none is negative."""

    def shortfall(self, v: Vector) -> Float[Array, ""]:
        """The size of the most negative eigenvalue of `v`, or a lower bound on it that is cheaper."""
        return jnp.max(-self.eigenvalues(v), initial=0)

    @abc.abstractmethod
    def map_eigenvalues(self, function: Callable[[Array], Array], v: Vector) -> Vector:
        """Apply an elementwise function to the eigenvalues of `v`, keeping its eigenvectors."""

    @abc.abstractmethod
    def pool(self, v: Vector) -> Vector:
        """Give each row the largest value among the rows that must be scaled with it."""

    @abc.abstractmethod
    def interior_frame(self, s: Vector, z: Vector) -> InteriorFrame:
        """The Nesterov-Todd scaling at a pair inside the cone."""

    @abc.abstractmethod
    def eigenframe(self, s: Vector, z: Vector) -> Frame:
        """The orthogonal frame of a pair that share eigenvectors, as at a solution or on the central path.

        Where the pair is zero together, at a kink, the frame has `s = 1` and `z = 0`: the constraint is inactive.
        """


def checked_size(cone: str, k: int, least: int) -> int:
    if isinstance(k, bool) or not isinstance(k, numbers.Integral):
        raise TypeError(f"`k` in `{cone}(k)` must be a Python integer, got {k!r}.")
    if k < least:
        raise ValueError(f"`k` in `{cone}(k)` must be at least {least}, got {k}.")
    return int(k)


def unit(v: Vector) -> Vector:
    """`v` with a largest entry of one, unless it is zero."""
    size = jnp.max(jnp.abs(v))
    return v / jnp.where(size > 0, size, 1)


def without_rounding(eigenvalues: Float[Array, " k"]) -> Float[Array, " k"]:
    """Make zero the eigenvalues of a point of the cone that cannot be told from it."""
    rounding = 4 * len(eigenvalues) ** 0.5 * float(jnp.finfo(eigenvalues.dtype).eps) * jnp.max(eigenvalues)
    return jnp.where(eigenvalues > rounding, eigenvalues, 0)
