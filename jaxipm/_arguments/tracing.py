"""Turn the user's functions into one pytree, whose leaves are all the arrays that they use.

The functions are traced at every call, so a value they close over is differentiable and never stale. Two traces of the
same computation compare equal, so neither new values nor new function objects cause a compilation.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]
from jaxtyping import Array, ArrayLike, Float

from .._cones.base import Vector
from .._jax.control import vary
from .._jax.equations import evaluate, named_axes, split_off_effects, with_effects_inlined
from .._jax.fingerprint import fingerprint
from .._problem.program import Scalar
from .._problem.smooth import Functions

Function = Callable[[Float[Array, " n"], Any], ArrayLike]


@dataclasses.dataclass(frozen=True)
class _Computation:
    jaxpr: ClosedJaxpr = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)


@final
class Traced(Functions):
    arrays: list[Array]
    computation: _Computation = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"]) -> tuple[Scalar, Vector]:
        jaxpr = self.computation.jaxpr
        # With 64-bit types off, the arrays arrive narrower than a float64 trace expects them.
        kinds: list[Any] = list(jaxpr.in_avals)
        pairs = zip(self.arrays, kinds, strict=False)
        arrays = [array if array.dtype == kind.dtype else array.astype(kind.dtype) for array, kind in pairs]
        value, constraints = core.jaxpr_as_fun(jaxpr)(*arrays, x.astype(kinds[-1].dtype))
        return value.astype(x.dtype), constraints.astype(x.dtype)

    @property
    def m(self) -> int:
        return self.computation.jaxpr.out_avals[1].shape[0]  # pyright: ignore[reportAttributeAccessIssue]


def trace(
    objective: Function | None,
    inequalities: Function | None,
    args: Any,
    n: int,
    like: Any,
    dtype: np.dtype,
    names: str = "`objective` or `inequalities`",
) -> Traced:
    """Check and trace the functions for an x of `n` entries, which varies as `like` does. No `objective` means zero."""
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        with jax.enable_x64(True):
            wide = trace(objective, inequalities, args, n, like, dtype, names)
        return Traced([_canonical(array) for array in wide.arrays], wide.computation)
    for name, function in (("objective", objective), ("inequalities", inequalities)):
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function of `(x, args)`, got {type(function).__name__}.")
    dynamic, static = eqx.partition(args, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    leaves, structure = jax.tree.flatten(dynamic)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    def traced(like: Any) -> tuple[Any, list[Array], Array, Any]:
        def both(leaves: list[Array], x: Float[Array, " n"]) -> tuple[Scalar, Vector]:
            args = eqx.combine(jax.tree.unflatten(structure, leaves), static)
            value = jnp.zeros(()) if objective is None else checked_result("objective", objective(x, args), 0)
            rows = jnp.zeros(0) if inequalities is None else checked_result("inequalities", inequalities(x, args), 1)
            return vary((value.astype(x.dtype), rows.reshape(-1).astype(x.dtype)), x)

        given, x = vary((leaves, jnp.zeros(n, dtype)), like)
        closed, results = jax.make_jaxpr(both, return_shape=True)(given, x)
        closed = with_effects_inlined(closed)
        return closed, [*map(jnp.asarray, closed.consts), *given], x, results

    # Accelerators round the factors of a matrix product by default, which no tolerance would survive.
    with jax.default_matmul_precision("highest"):
        closed, arrays, x, results = traced((leaves, like))
        # Under `shard_map`, x varies as the closed-over values and the results do.
        if jax.typeof(widest := vary(x, (arrays, results))) != jax.typeof(x):
            closed, arrays, x, _ = traced(widest)
        return _without_constants(closed.jaxpr, arrays, x, names)


def _without_constants(jaxpr: Any, arrays: list[Array], x: Float[Array, " n"], names: str) -> Traced:
    """`jaxpr` takes `arrays` and `x`. Its collectives and other effects that do not depend on `x` run here, once."""
    early, late, passed = split_off_effects(jaxpr)
    if axes := named_axes(late):
        raise ValueError(
            f"{names} uses the named axis {axes.pop()!r} on a value that depends on `x`, or in "
            "a loop, branch or custom rule that does. Each member has its own `x` and takes its own steps: apply the "
            "collective to `args` alone. To fit one `x` to every member's data, `all_gather` the data."
        )
    arrays = evaluate(early, dict(zip([*jaxpr.constvars, *jaxpr.invars[:-1]], arrays, strict=True)), passed)

    def rest(*given: Array) -> list[Array]:
        return evaluate(late, dict(zip([*passed, jaxpr.invars[-1]], given, strict=True)), jaxpr.outvars)

    closed = jax.make_jaxpr(rest)(*arrays, x)
    return Traced(list(map(jnp.asarray, arrays)), _Computation(closed, fingerprint(closed)))


def _canonical(array: Array) -> Array:
    return jax.lax.convert_element_type(array, jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True))


def checked_result(name: str, result: Any, most_axes: int) -> Array:
    expected = "a real vector" if most_axes else "a real scalar"
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must return {expected}, got {result!r}.") from None
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        hint = " Write `a <= b` as `a - b`." if array.dtype == bool else ""
        raise TypeError(f"`{name}` must return {expected}, got dtype {array.dtype}.{hint}")
    if array.ndim > most_axes:
        raise ValueError(f"`{name}` must return {expected}, got shape {array.shape}.")
    return array
