"""A CVXPY model as a differentiable JAX function."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack, final

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api.entry import solve_batch
from .._api.member import Member
from .._api.quadratic import Quadratic
from .._arguments.inputs import Data, common_dtype, converted, dense, has_own_dtype, inspected
from .._arguments.layer_options import LayerOptions
from .._arguments.options import Options
from .._arguments.shapes import MATRICES, broadcast_batches, check_size
from .._arguments.structure import is_large, is_large_and_sparse, is_less_work, suits_normal_equations
from .._arguments.substitution import Substitution, find_substitution
from .._cones.product import product_of
from .._problem.pattern import Pattern
from .._problem.solution import Solution
from .._problem.sparse import Sparse, on_pattern
from .affine import AffineMap
from .extraction import Model, extract
from .recovery import FIELDS
from .refusals import why_no_layer


class CvxpyLayer(eqx.Module):
    """A DPP problem as a function from its parameters to its optimal variables, for `jit`, `vmap` and `grad`.

    CVXPY is used only to build the layer. The layer has no leaves, so an optimiser leaves it alone.

    Args:
        problem: A continuous DPP problem.
        parameters: All of its parameters, in the order in which calls give their values.
        variables: The variables to return, in order. They may include a constraint's `dual_variables`.
        gp: Whether the problem is a geometric program.
        **options: See `Options`. Here `throw` defaults to `True`.

    Raises:
        ValueError: If the problem is not DPP, has integer variables or complex parameters, or the lists do not fit it.
    """

    _model: Model = eqx.field(static=True)
    _options: LayerOptions = eqx.field(static=True)

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Iterable[cp.Parameter],
        variables: Iterable[cp.Variable],
        *,
        gp: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"`problem` must be a `cvxpy.Problem`, got {type(problem).__name__}.")
        parameters = _read_leaves("parameters", parameters, cp.Parameter, problem.parameters())
        if not isinstance(gp, bool | np.bool_):
            raise TypeError(f"`gp` must be True or False, got {gp!r}.")
        duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
        variables = _read_leaves("variables", variables, cp.Variable, problem.variables() + duals)
        listed = {parameter.id for parameter in parameters}
        if missing := [parameter.name() for parameter in problem.parameters() if parameter.id not in listed]:
            raise ValueError(f"`parameters` must list every parameter of the problem, but lacks {', '.join(missing)}.")
        if not variables:
            raise ValueError("`variables` must list at least one variable.")
        if reason := why_no_layer(problem, gp):
            raise ValueError(reason)
        self._options = LayerOptions.read(options)
        self._model = extract(problem, parameters, variables, bool(gp))

    def __call__(self, *values: Any, **options: Unpack[Options]) -> tuple[Float[Array, "..."], ...]:
        """Solve the problem, and raise if a member is not solved.

        Args:
            *values: One for each parameter, of its shape. Leading axes are batch axes, and broadcast. Only the upper
                triangle of a symmetric parameter is read, and only the diagonal of a diagonal one.
            **options: These override the layer's own.

        Returns:
            The optimal value of each variable, with the batch axes in front.
        """
        return self.unpack(self._solve(values, self._options.for_call(options)))

    def solve(self, *values: Any, **options: Unpack[Options]) -> Solution:
        """Take the same arguments as a call, and return the `Solution` without raising.

        Its `objective` is the model's own, with its constant term, and with its sign if it is maximised. The other
        fields belong to CVXPY's canonical form; `unpack` gives the variables.
        """
        return self._solve(values, self._options.for_solve(options))

    def unpack(self, solution: Solution) -> tuple[Float[Array, "..."], ...]:
        """The layer's variables, from a `Solution` that `solve` returned."""
        if not isinstance(solution, Solution) or solution.x.shape[-1:] != self._model.data["c"].shape:
            raise ValueError("`solution` must be a `Solution` from this layer's `solve`.")
        return _variables(self._model, [getattr(solution, name) for name in FIELDS])

    def _solve(self, values: Sequence[Any], options: Options) -> Solution:
        model, given = self._model, _read_values(self._model, values)
        member = _Parametrised(model, cone=None if model.cones is None else product_of(model.cones))
        sizes = {axis: model.data[name].shape[0] for axis, name in zip("npm", "cbh", strict=True) if name in model.data}
        return solve_batch(member, given, options, sizes)


@final
class _Parametrised(Quadratic):
    """Its data are the flattened values, so that the map from them is applied in the working type."""

    model: Model = eqx.field(static=True)
    sparse: bool = eqx.field(static=True, default=False)
    stores_matrices = False

    def arguments(self, data: Data) -> Data:
        sparse = _sparse_maps(self.model) if self.sparse else {}
        arguments = {name: self._apply(affine, data) for name, affine in self.model.data.items() if name not in sparse}
        return (
            data
            | arguments
            | {name: on_pattern(at, self._apply(affine, data)) for name, (at, affine) in sparse.items()}
        )

    def choose_form(self, values: Data, sizes: Mapping[str, int], on_kernel: bool) -> tuple[Member, Data]:
        substitution = _substitution(self.model) if on_kernel else None
        sparse = substitution is not None or _is_better_sparse(self.model, on_kernel)
        if not sparse:
            check_size(*(sizes[axis] for axis in "npm"))
        return dataclasses.replace(self, sparse=sparse, substitution=substitution), values

    def needs_sparse_factors(self, values: Data, sizes: Mapping[str, int]) -> bool:
        patterns = {name: pattern for name, (pattern, _) in _sparse_maps(self.model).items()}
        if _substitution(self.model) is not None:
            return is_large(*(sizes[axis] for axis in "npm"))
        return is_large_and_sparse(patterns, sizes["n"], self.cone)

    def present(self, data: Data, solution: Solution) -> Solution:
        objective = solution.objective + self._apply(self.model.offset, data)
        objective = -objective if self.model.maximise else objective
        return dataclasses.replace(solution, objective=jnp.exp(objective) if self.model.geometric else objective)

    def _apply(self, affine: AffineMap, data: Data) -> Array:
        values = [data[f"value {index}"] for index in range(len(self.model.shapes))]
        return affine(values + [jnp.log(values[index]) for index in self.model.logged], data["value 0"].dtype)


@functools.lru_cache(maxsize=64)
def _sparse_maps(model: Model) -> dict[str, tuple[Pattern, AffineMap]]:
    return {name: model.data[name].on_its_pattern() for name in MATRICES if name in model.data}


@functools.lru_cache(maxsize=64)
def _substitution(model: Model) -> Substitution | None:
    matrices = {}
    for name, (pattern, affine) in _sparse_maps(model).items():
        values = np.zeros(len(pattern))
        values[affine.constant.targets] = affine.constant.weights
        for terms in affine.linear:
            values[terms.targets] = np.nan
        matrices[name] = pattern, values
    return find_substitution(
        matrices, model.data["c"].shape[0], None if model.cones is None else product_of(model.cones)
    )


@functools.lru_cache(maxsize=64)
def _is_better_sparse(model: Model, on_kernel: bool) -> bool:
    patterns, (n,) = {name: pattern for name, (pattern, _) in _sparse_maps(model).items()}, model.data["c"].shape
    if on_kernel:
        return is_less_work(patterns, n, None if model.cones is None else product_of(model.cones))
    if "G" in patterns or ("Q" in patterns and not patterns["Q"].is_diagonal):
        return False
    curved, bounded = np.isin(np.arange(n), patterns["Q"].rows if "Q" in patterns else []), np.zeros(n, bool)
    for targets, _, weights in (model.data[name].constant for name in ("lb", "ub") if name in model.data):
        bounded |= ~np.isin(np.arange(n), targets[np.isinf(weights)])
    return suits_normal_equations(curved, bounded, patterns["A"].shape[0] if "A" in patterns else 0)


@functools.partial(jax.jit, static_argnums=0)
def _variables(model: Model, fields: list[Float[Array, "*batch _"]]) -> tuple[Array, ...]:
    # Adding zeros gives a constant variable its batch axes, and unlike `broadcast_to` follows the sharding.
    zeros = jnp.zeros_like(fields[0][..., 0])

    def recover(index: int, affine: AffineMap) -> Array:
        value = affine(fields[: len(affine.linear)], zeros.dtype) + zeros[..., *[None] * len(affine.shape)]
        if index in model.paired:
            return jax.lax.complex(*jnp.unstack(value, axis=zeros.ndim))
        return jnp.exp(value) if model.geometric and len(affine.linear) == 1 else value

    with jax.numpy_rank_promotion("allow"):
        return tuple(recover(*numbered) for numbered in enumerate(model.variables))


def _read_leaves(name: str, given: Any, kind: type, present: Sequence[Any]) -> list[Any]:
    expected = f"`{name}` must be a list of `cvxpy.{kind.__name__}`"
    if isinstance(given, cp.Expression) or not isinstance(given, Iterable):
        raise TypeError(f"{expected}, got one {type(given).__name__}.")
    leaves, known, seen = list(given), {leaf.id for leaf in present}, set()
    for leaf in leaves:
        if not isinstance(leaf, kind):
            raise TypeError(f"{expected}, but holds {leaf!r}.")
        if leaf.id not in known:
            raise ValueError(f"`{name}` lists {leaf.name()}, which is not in the problem.")
        if leaf.id in seen:
            raise ValueError(f"`{name}` lists {leaf.name()} twice.")
        if kind is cp.Parameter and leaf.is_complex():
            raise ValueError(f"`{name}` must be real, but {leaf.name()} is complex: split it into two real parts.")
        seen.add(leaf.id)
    return leaves


def _read_values(model: Model, given: Sequence[Any]) -> Data:
    """The values in one floating type, each with its own axes flattened. An empty one stands in if there are none."""
    if len(given) != len(model.names):
        raise TypeError(
            f"The layer takes one value for each of its {len(model.names)} parameters ({', '.join(model.names)}), "
            f"got {len(given)}."
        )
    given = [dense(value) if isinstance(value, Sparse) else value for value in given]
    values = [inspected(name, value) for name, value in zip(model.names, given, strict=True)]
    dtype = common_dtype([value for value, original in zip(values, given, strict=True) if has_own_dtype(original)])
    batches, flattened = [], []
    for position, (name, shape, value) in enumerate(zip(model.names, model.shapes, values, strict=True)):
        batch = tuple(value.shape[: max(len(value.shape) - len(shape), 0)])
        if batch + shape != tuple(value.shape):
            raise ValueError(
                f"Value {position}, for `{name}`, must have shape {shape} after any batch axes; got {value.shape}."
            )
        batches.append((name, batch))
        flattened.append(converted(value, dtype).reshape(*batch, math.prod(shape)))
    broadcast_batches(batches)
    return {f"value {index}": value for index, value in enumerate(flattened or [jnp.zeros(0, dtype)])}
