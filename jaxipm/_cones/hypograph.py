"""Cones of three rows `(t, u, v)` in which `t`, or `|t|`, is at most a concave and homogeneous `height(u, v)`.

They are not symmetric, so complementarity is no product. At a solution it is `s = projection(s - z)`, and on the
central path `z = -target * barrier'(s)`. The boundary is a family of rays with one parameter, the `angle`. Each ray of
slacks meets one ray of duals at a right angle, and a projection is a search for that pair.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.linalg import beyond
from .base import Balanced, Cone, Pair, Scalar, Vector, disparity, stretch_by, unit
from .triples import Square, ThreeRows, ThreeRowsInside, cross, dot, normalised, orthogonal_rows, secant_scaling, times

_LONGEST, _HALVINGS = 1.25, 12  # Of a step, and of the search for its end.


class Height(NamedTuple):
    value: Scalar
    by_u: Scalar  # `u` times the derivative in `u`.
    bend: Scalar  # The second derivative is `-bend * (du / u - dv / v)^2`.


class Hypograph(Cone):
    t_row: ClassVar[int]  # `u` and `v` follow it, cyclically.
    two_sided: ClassVar[bool]

    @abc.abstractmethod
    def height(self, u: Scalar, v: Scalar) -> Height: ...

    @abc.abstractmethod
    def log_weights(self) -> tuple[Scalar | float, Scalar | float]:
        """Those of `-log u` and `-log v` in the barrier."""

    @abc.abstractmethod
    def centre(self, like: Vector) -> Vector:
        """`identity`, as an array."""

    @abc.abstractmethod
    def dual_depth(self, z: Vector) -> Scalar:
        """Positive inside the dual cone. Outside it may be NaN."""

    @abc.abstractmethod
    def shadow(self, z: Vector) -> Vector:
        """The shadow iterate: the slack `s` with `z = -barrier'(s)`."""

    @abc.abstractmethod
    def angle(self, point: Vector) -> Scalar:
        """That of the projection of a point that is in neither the cone nor its polar."""

    @abc.abstractmethod
    def rays(self, angle: Scalar, side: Scalar) -> Pair:
        """Along the boundaries of the cone and of its dual, with entries that cannot overflow."""

    @abc.abstractmethod
    def turns(self, s: Vector, z: Vector) -> Pair:
        """The derivatives of a pair on those rays in the angle, up to multiples of themselves."""

    @abc.abstractmethod
    def onto_face(self, point: Vector) -> tuple[Bool[Array, ""], Vector]:
        """Whether the projection lies on a face that no angle reaches, and then that projection."""

    @abc.abstractmethod
    def sizes(self, s: Vector, reach: Vector) -> tuple[Scalar, Scalar]:
        """Those of the rows u and v, from magnitudes, as `balanced` takes them."""

    @abc.abstractmethod
    def matched(self, k: Scalar, t: Scalar, u: Scalar, transposed: bool) -> tuple[Scalar, Scalar]:
        """What `mapped` does to the rows t and u as it multiplies v by k."""

    @abc.abstractmethod
    def face(self, point: Vector, dual: bool) -> Vector:
        """Move a point, some of whose entries have been made zero, back into the cone or its dual."""

    @property
    def rows(self) -> int:
        return 3

    @property
    def degree(self) -> int:
        return 3

    def linear_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.zeros(3, bool)

    def product_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.zeros(3, bool)

    def pool(self, v: Vector) -> Vector:
        return jnp.broadcast_to(jnp.max(v), v.shape)

    def mapped(self, stretch: Vector, v: Vector, transposed: bool = False) -> Vector:
        t, u, last = self.named(v)
        return self.from_named(*self.matched(stretch[0], t, u, transposed), stretch[0] * last)

    def balanced(self, stretch: Vector, s: Vector, reach: Vector, terms: Vector) -> Balanced:
        u, v = self.sizes(jnp.abs(s), jnp.abs(reach))
        k = stretch_by(u / v, ratio := disparity(u, v))
        return Balanced(k * stretch, jnp.full(3, jnp.maximum(u, k * v)), jnp.full(3, jnp.where(k == 1, 1, ratio)))

    def without_small(self, v: Vector, least: Scalar, dual: bool) -> Vector:
        return self.face(beyond(v, least), dual)

    def named(self, v: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return v[self.t_row], v[self.t_row - 2], v[self.t_row - 1]

    def from_named(self, t: Array | float, u: Array | float, v: Array | float) -> Vector:
        entries = jnp.broadcast_arrays(t, u, v)
        return jnp.stack(entries[-self.t_row :] + entries[: -self.t_row])

    def contains(self, s: Vector) -> Bool[Array, ""]:
        """Strictly."""
        t, u, v = self.named(s)
        return (u > 0) & (v > 0) & (self.height(u, v).value > (jnp.abs(t) if self.two_sided else t))

    def barrier(self, s: Vector) -> Scalar:
        (t, u, v), (of_u, of_v) = self.named(s), self.log_weights()
        height = self.height(u, v).value
        ceiling = jnp.log(height - t) + (jnp.log(height + t) if self.two_sided else 0)
        return -ceiling - of_u * jnp.log(u) - of_v * jnp.log(v)

    def centred(self, v: Vector, clearance: Scalar, target: Scalar) -> Pair:
        size = jnp.maximum(jnp.max(jnp.abs(v)), clearance)
        return size * self.centre(v), target / size * self.centre(v)

    def smoothed(self, s: Vector, z: Vector, target: Scalar) -> Pair:
        lift = jnp.sqrt(target) * self.centre(s)
        return s + lift, z + lift

    @eqx.filter_jit
    def split(self, v: Vector, negligible: Vector) -> Pair:
        fixed = jax.lax.stop_gradient(v)
        inside, polar, (flat, on_face) = self.contains(fixed), self.dual_depth(-fixed) > 0, self.onto_face(v)
        curved = ~inside & ~polar & ~flat
        # The other cases get a harmless point, so that no NaN reaches a derivative.
        point = jnp.where(curved, v, self.from_named(*jnp.array([1, 0.5, 0.5], v.dtype)))
        side = jnp.where(self.named(point)[0] < 0, -1, 1).astype(v.dtype)
        along, against = map(normalised, self.rays(_angle(self, point, side), side))
        s, z = jnp.maximum(dot(point, along), 0) * along, jnp.maximum(-dot(point, against), 0) * against
        plain = jnp.where(inside, v, jnp.where(flat & ~polar, on_face, 0))
        s, z = jnp.where(curved, s, plain), jnp.where(curved, z, plain - v)
        return s, jnp.where(jnp.max(jnp.abs(z)) > negligible, z, 0)

    def complementarity(self, s: Vector, z: Vector, target: Vector | None) -> Vector:
        at_solution = s - self.split(s - z, jnp.zeros_like(s))[0]
        if target is None:
            return at_solution
        fixed_s, fixed_z = jax.lax.stop_gradient((s, z))
        central = (target[0] > 0) & self._is_interior_pair(fixed_s, fixed_z)
        off_centre = z + target * jax.grad(self.barrier)(jnp.where(central, s, self.centre(s)))
        frame = self.eigenframe(fixed_s, fixed_z)
        return jnp.where(central, frame.slack_out(frame.s * frame.dual_in(off_centre)), at_solution)

    def linearisation(self, s: Vector, z: Vector, target: Vector | None, ds: Vector, dz: Vector) -> Vector:
        by_slack, by_dual = _change_in_jacobians(self, s, z, target)
        return times(by_slack, ds) + times(by_dual, dz)

    def interior_frame(self, s: Vector, z: Vector) -> ThreeRowsInside:
        """Dahl and Andersen's scaling, found in coordinates where the barrier's Hessian is the identity."""
        root, inverse = self._hessian_root(s)
        mu = jnp.maximum(dot(s, z), jnp.finfo(s.dtype).eps * dot(jnp.abs(s), jnp.abs(z))) / 3
        of_slack, of_dual = secant_scaling(times(root, s), times(inverse.T, z) / mu, mu * times(root, self.shadow(z)))
        size = jnp.sqrt(mu)
        of_slack, of_dual = size * times(of_slack, root), times(of_dual, inverse.T) / size
        return ThreeRowsInside(jnp.full(3, size), jnp.full(3, size), of_slack, of_dual, self, (s, z), inverse)

    def inverse_step(self, pair: Pair, ds: Vector, dz: Vector) -> Scalar:
        """By bisection on the logit of the length, which resolves both short steps and nearly whole ones."""

        def halve(logit: Scalar, width: Scalar) -> tuple[Scalar, None]:
            length = _LONGEST * jax.nn.sigmoid(logit + width)
            fits = self.contains(pair[0] + length * ds) & (self.dual_depth(pair[1] + length * dz) > 0)
            return jnp.where(fits, logit + width, logit), None

        widths = jnp.asarray(16 * 0.5 ** np.arange(_HALVINGS), ds.dtype)
        return 1 / (_LONGEST * jax.nn.sigmoid(jax.lax.scan(halve, jnp.full_like(dot(ds, dz), -24), widths)[0]))

    @eqx.filter_jit
    def eigenframe(self, s: Vector, z: Vector) -> ThreeRows:
        """Its `s` and `z` add up to one: `s` holds the eigenvalues of the projection's derivative."""
        along, against = normalised(unit(s)), normalised(unit(z))
        across = normalised(cross(along, against))
        slack_turn, dual_turn = (jnp.abs(dot(across, turn)) for turn in self.turns(s, z))
        one, both = jnp.ones_like(slack_turn), jnp.any(s != 0) & jnp.any(z != 0)
        basis = jnp.where(both, jnp.stack([along, against, across]), jnp.eye(3, dtype=s.dtype))
        alone = jnp.where(jnp.any(z != 0), 0, one)
        share = jnp.where(
            both, jnp.stack([one, 0 * one, jnp.where(dual_turn > 0, slack_turn / (slack_turn + dual_turn), 1)]), alone
        )
        rest = jnp.where(
            both,
            jnp.stack([0 * one, one, jnp.where(dual_turn > 0, dual_turn / (slack_turn + dual_turn), 0)]),
            1 - alone,
        )

        rows = orthogonal_rows(self._hessian_root(s, z)[0])
        weight = jnp.sum(rows**2, axis=1)
        inside = self._is_interior_pair(s, z) & jnp.all(jnp.isfinite(weight) & (weight > 0))
        basis = jnp.where(inside, rows / jnp.sqrt(weight)[:, None], basis)
        share, rest = jnp.where(inside, 1 / (1 + weight), share), jnp.where(inside, weight / (1 + weight), rest)
        return ThreeRows(share, rest, basis, basis)

    def _is_interior_pair(self, s: Vector, z: Vector) -> Bool[Array, ""]:
        return self.contains(s) & (dot(s, z) > 64 * jnp.finfo(s.dtype).eps * dot(jnp.abs(s), jnp.abs(z)))

    def _hessian_root(self, s: Vector, z: Vector | None = None) -> tuple[Square, Square]:
        """`R` with `R'R` the barrier's Hessian, and its inverse. Each is accurate however near the boundary `s` is.

        With `z` it is that Hessian times `s'z / 3`, except that the term `-log(height - |t|)` is weighted by the dual
        of t. The curvature along the boundary is then right off the central path too.
        """
        (t, u, v), (of_u, of_v) = self.named(s), self.log_weights()
        height, by_u, bend = self.height(u, v)
        side = jnp.where(t < 0, -1, 1).astype(t.dtype) if self.two_sided else 1
        near = jnp.maximum(height - side * t, jnp.finfo(t.dtype).eps * (jnp.abs(height) + jnp.abs(t)))
        mu = 1 if z is None else dot(s, z) / 3
        far_dual, far = (mu / (height + side * t), height + side * t) if self.two_sided else (0, 1)
        near_dual = 1 / near if z is None else jnp.maximum(far_dual - side * self.named(z)[0], mu / near / 1e3)
        total = near_dual / near + far_dual / far
        lean, left = (
            side * (near_dual / near - far_dual / far) / total,
            4 * (near_dual / near) * (far_dual / far) / total,
        )
        # What is left after t, in the coordinates `du / u - dv / v` and `dv / v`.
        first = left * by_u**2 + (near_dual + far_dual) * bend + mu * of_u
        mixed = (left * by_u * height + mu * of_u) / first
        sizes = jnp.sqrt(jnp.stack([total, first, left * height**2 + mu * (of_u + of_v) - mixed**2 * first]))

        dt, du, dv = self.named(jnp.eye(3, dtype=s.dtype))
        ratio, common = du / u - dv / v, dv / v
        root = sizes[:, None] * jnp.stack(
            [dt - lean * (by_u * ratio + height * common), ratio + mixed * common, common]
        )
        ceiling, ratio, common = jnp.diag(1 / sizes)
        ratio -= mixed * common
        return root, self.from_named(
            ceiling + lean * (by_u * ratio + height * common), u * (ratio + common), v * common
        )


def _change_in_jacobians(cone: Hypograph, s: Vector, z: Vector, target: Vector | None) -> tuple[Square, Square]:
    """Zero, with the derivatives of the Jacobians of `complementarity`. A first derivative thus never traces those."""

    @jax.custom_jvp
    def change(*arguments: Any) -> tuple[Square, Square]:
        zero = 0 * jnp.outer(*arguments[1:3])
        return zero, zero

    @change.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        jacobians = jax.jacfwd(lambda cone, s, z, target: cone.complementarity(s, z, target), argnums=(1, 2))
        return change(*primals), jax.jvp(functools.partial(jacobians, primals[0]), primals[1:], tangents[1:])[1]

    return change(cone, s, z, target)


@eqx.filter_custom_jvp
def _angle(cone: Hypograph, point: Vector, side: Scalar) -> Scalar:
    return cone.angle(unit(point))


@_angle.def_jvp
def _angle_jvp(
    primals: tuple[Hypograph, Vector, Scalar], tangents: tuple[None, Float[Array, "3"] | None, None]
) -> tuple[Scalar, Scalar]:
    """By implicit differentiation: the point lies in the plane of the two rays."""
    cone, point, side = primals
    angle = _angle(*primals)
    normal, turn = jax.jvp(lambda angle: cross(*cone.rays(angle, side)), (angle,), (jnp.ones_like(angle),))
    slope = dot(turn, point)
    change = jnp.zeros_like(point) if tangents[1] is None else tangents[1]
    return angle, -dot(normal, change) * jnp.where(slope != 0, 1 / jnp.where(slope != 0, slope, 1), 0)
