"""Quadratic programs as Equinox layers."""

import math
import numbers
from typing import Any, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ._api.entry import solve_batch
from ._api.quadratic import Quadratic
from ._api.solve import MatrixLike, VectorLike, solve_qp
from ._arguments.constant import Constant, SparseConstant, constant
from ._arguments.inputs import Data, in_full, inspected
from ._arguments.layer_options import LayerOptions
from ._arguments.options import Options
from ._arguments.shapes import batch_shape, check_shapes, check_size
from ._jax.linalg import matmul
from ._problem.solution import Solution

__all__ = ["Projection", "QPLayer"]

_CONSTRAINTS: tuple[str, ...] = ("A", "b", "G", "h", "lb", "ub")
_DENSE_IDENTITY = 32  # Up to this order, building a sparse one takes longer than the solve.
_MARGIN = 1e-3  # Saved layers depend on this, and on the order, shapes and meaning of QPLayer's fields.


class QPLayer(eqx.Module):
    """`layer(c)` minimises `0.5 x'Qx + c'x` subject to `Ax = b` and `Gx <= h`, and learns `Q`, `A`, `b`, `G` and `h`.

    Whatever its parameters, the problem is strictly convex and has a strictly feasible point.

    Attributes:
        factor: `Q = factor @ factor.T + 0.001 * I`.
        A: The equalities' matrix.
        G: The inequalities' matrix.
        point: A feasible point: `b = A @ point`.
        slack: Its distance from each inequality: `h = G @ point + softplus(slack) + 0.001`.
    """

    factor: Float[Array, "n n"]
    A: Float[Array, "n_eq n"]
    G: Float[Array, "n_ineq n"]
    point: Float[Array, " n"]
    slack: Float[Array, " n_ineq"]
    _options: LayerOptions = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        n_ineq: int,
        n_eq: int = 0,
        *,
        key: PRNGKeyArray,
        dtype: DTypeLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        """Start from `Q` near the identity and random constraints around the origin.

        Args:
            n: The number of variables.
            n_ineq: The number of inequalities.
            n_eq: The number of equalities.
            key: A JAX random key.
            dtype: The parameters' type: float32, float64, or by default JAX's default.
            **options: See `Options`. `throw` defaults to `True`.
        """
        n, n_ineq, n_eq = _count("n", n, 1), _count("n_ineq", n_ineq, 0), _count("n_eq", n_eq, 0)
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        if dtype not in (np.float32, np.float64):
            raise TypeError(f"`dtype` must be float32 or float64, got {dtype}.")
        check_size(n, n_eq, n_ineq)
        self._options = LayerOptions.read(options)
        rows = jax.random.normal(key, (n_eq + n_ineq, n), dtype) / math.sqrt(n)
        self.factor = jnp.eye(n, dtype=dtype)
        self.A, self.G = rows[:n_eq], rows[n_eq:]
        self.point, self.slack = jnp.zeros(n, dtype), jnp.zeros(n_ineq, dtype)

    @property
    def Q(self) -> Float[Array, "n n"]:
        """The objective's matrix."""
        return _matrix(self.factor)

    @property
    def b(self) -> Float[Array, " n_eq"]:
        """The equalities' right side."""
        return matmul(self.A, self.point)

    @property
    def h(self) -> Float[Array, " n_ineq"]:
        """The inequalities' right side."""
        return _right_side(self.G, self.point, self.slack)

    def __call__(self, c: VectorLike, *, key: PRNGKeyArray | None = None, **options: Unpack[Options]) -> Array:
        """The minimiser. `options` override the layer's own; `key` is ignored, and is for `eqx.nn.Sequential`."""
        return self._solve(c, self._options.for_call(options)).x

    def solve(self, c: VectorLike, *, key: PRNGKeyArray | None = None, **options: Unpack[Options]) -> Solution:
        """The whole `Solution`. A failure shows in its status, and does not raise."""
        return self._solve(c, self._options.for_solve(options))

    def _solve(self, c: VectorLike, options: Options) -> Solution:
        _check_vector("c", c, len(self.point))
        given = dict(c=c, factor=self.factor, A=self.A, G=self.G, point=self.point, slack=self.slack)
        return solve_batch(_Learned(), given, options)


@final
class _Learned(Quadratic):
    """A `QPLayer`'s problem, formed in the working type: float32 could lose the margins that make it well posed."""

    stores_matrices = False
    forgives = False  # Rounded parameters still give a valid problem.

    def arguments(self, data: Data) -> Data:
        h = _right_side(data["G"], data["point"], data["slack"])
        return data | {"Q": _matrix(data["factor"]), "b": matmul(data["A"], data["point"]), "h": h}


def _matrix(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return matmul(factor, factor.T) + _MARGIN * jnp.eye(len(factor), dtype=factor.dtype)


def _right_side(G: Float[Array, "m n"], point: Float[Array, " n"], slack: Float[Array, " m"]) -> Float[Array, " m"]:
    return matmul(G, point) + jax.nn.softplus(slack) + _MARGIN


class Projection(eqx.Module):
    """`layer(v)` is the nearest point to `v` that has `Ax = b`, `Gx <= h` and `lb <= x <= ub`.

    The constraints are part of the architecture, like a network's sizes, and are not leaves. No optimiser changes them,
    even if it decays weights.
    """

    _constraints: tuple[Constant | SparseConstant | None, ...]
    _options: LayerOptions = eqx.field(static=True)

    def __init__(
        self,
        A: MatrixLike | None = None,
        b: VectorLike | None = None,
        G: MatrixLike | None = None,
        h: VectorLike | None = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        """The arguments are those of `solve_qp`. `throw` defaults to `True`."""
        given = dict(zip(_CONSTRAINTS, (A, b, G, h, lb, ub), strict=True))
        arrays = in_full(given)
        check_shapes(arrays, {"n": _variables(arrays) or 1})
        batch_shape(arrays)
        self._options = LayerOptions.read(options)
        self._constraints = tuple(constant(arrays[name]) if name in arrays else None for name in given)

    @property
    def constraints(self) -> dict[str, Float[Array, "..."]]:
        """Whichever of `A`, `b`, `G`, `h`, `lb` and `ub` were given, by name."""
        return {name: value.astype(float) for name, value in self._given().items()}

    def __call__(
        self,
        v: VectorLike,
        *,
        b: VectorLike | None = None,
        h: VectorLike | None = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        key: PRNGKeyArray | None = None,
        **options: Unpack[Options],
    ) -> Array:
        """The nearest point.

        `b`, `h`, `lb` and `ub` take the place of the layer's own, and have gradients. `options` override the layer's;
        `key` is ignored, and is for `eqx.nn.Sequential`.
        """
        return self._solve(v, dict(b=b, h=h, lb=lb, ub=ub), self._options.for_call(options)).x

    def solve(
        self,
        v: VectorLike,
        *,
        b: VectorLike | None = None,
        h: VectorLike | None = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        key: PRNGKeyArray | None = None,
        **options: Unpack[Options],
    ) -> Solution:
        """The `Solution` of the QP with `Q = I` and `c = -v`. A failure shows in its status, and does not raise."""
        return self._solve(v, dict(b=b, h=h, lb=lb, ub=ub), self._options.for_solve(options))

    def _solve(self, v: VectorLike, sides: Data, options: Options) -> Solution:
        _check_vector("v", v, _variables(self._given()))
        v = jnp.asarray(v)
        dtype = jnp.promote_types(v.dtype, jnp.float32) if jnp.issubdtype(v.dtype, jnp.floating) else float
        own = {name: value.known_as(dtype) for name, value in self._given().items()}
        arguments: Data = own | {name: side for name, side in sides.items() if side is not None}
        eye = np.eye if v.shape[-1] <= _DENSE_IDENTITY else scipy.sparse.eye_array
        identity = eye(v.shape[-1]).astype(jax.dtypes.canonicalize_dtype(dtype))
        return solve_qp(identity, -v.astype(dtype), **arguments, **options)

    def _given(self) -> dict[str, Constant | SparseConstant]:
        return {name: value for name, value in zip(_CONSTRAINTS, self._constraints, strict=True) if value is not None}


def _variables(constraints: dict[str, Any]) -> int | None:
    """The number of variables, unless scalar bounds are all that there is."""
    for name in ("A", "G", "lb", "ub"):
        shape = constraints[name].shape if name in constraints else ()
        if shape and shape[-1] > (1 if name in ("lb", "ub") else 0):
            return shape[-1]
    return None


def _check_vector(name: str, value: Any, n: int | None) -> None:
    shape = inspected(name, value).shape
    if not shape or shape[-1] == 0 or n not in (None, shape[-1]):
        raise ValueError(f"`{name}` must have shape (..., {n or 'n'}), one entry a variable; got {shape}.")


def _count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return int(value)
