"""The entry point for control problems, and the checks of its arguments."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._api.entry import solve_batch
from .._api.solve import VectorLike
from .._arguments.inputs import (
    Data,
    common_dtype,
    converted,
    has_own_dtype,
    inspected,
    require,
    require_nonnegative,
    with_open_sides,
)
from .._arguments.options import PlanOptions, read_options
from .._arguments.tracing import Traced, checked_result, trace
from .._thresholds import INFINITY
from .member import Planner
from .plan import Plan
from .program import Sizes

StageFunction = Callable[[Float[Array, " states"], Float[Array, " inputs"], Array, Any], ArrayLike]

_LIMITS = {"u_min": "lb", "u_max": "ub", "x_min": "lb", "x_max": "ub"}
_FLOAT32_TOL = 1e-5  # For functions that are evaluated in float32.
_FUNCTIONS = "`dynamics`, a cost or `constraints`"


def solve_mpc(
    dynamics: StageFunction,
    cost: StageFunction,
    x0: VectorLike,
    inputs: VectorLike,
    *,
    terminal_cost: Callable[[Float[Array, " states"], Any], ArrayLike] | None = None,
    constraints: StageFunction | None = None,
    u_min: VectorLike | None = None,
    u_max: VectorLike | None = None,
    x_min: VectorLike | None = None,
    x_max: VectorLike | None = None,
    penalty: VectorLike | None = None,
    quadratic_penalty: VectorLike | None = None,
    args: Any = None,
    warm_start: Plan | None = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """Find inputs that locally minimise the costs along the trajectory from `x0`.

    The functions must be twice differentiable in `x` and `u`, and `t` is a traced integer. Leading axes of `x0` and
    `inputs` are batch axes; use `jax.vmap` for a batch of `args`.

    Args:
        dynamics: Of `(x, u, t, args)`. Returns the next state.
        cost: Of `(x, u, t, args)`, for `t` from 0 to `horizon - 1`. Returns a scalar.
        x0: Shape `(..., states)`.
        inputs: Shape `(..., horizon, inputs)`: the first guess, which also gives the sizes.
        terminal_cost: Of `(x, args)`, for the last state. Returns a scalar.
        constraints: Of `(x, u, t, args)`. Returns a vector that must be at most zero.
        u_min: A scalar, a vector, or a vector for each stage. It is always met.
        u_max: The same.
        x_min: The same shapes, for every state after the first.
        x_max: The same.
        penalty: Makes the states' limits and `constraints` soft, at this price for a unit of violation. It is a scalar,
            or has an entry for each state and then for each constraint. `inf` is hard.
        quadratic_penalty: The same, for half the square of a violation. The two add.
        args: Any pytree.
        warm_start: An earlier `Plan` of the same shape, in place of the guess. It has no gradient.
        **options: `tol`, `max_iter`, `throw`, `backend` and `working_dtype`, as in `Options`. `max_iter` counts QPs.

    Returns:
        A `Plan`, differentiable in `x0`, `args`, values that the functions close over, the limits and the penalties.
    """
    require(x0=x0, inputs=inputs)
    for name in options.keys() - PlanOptions.__annotations__.keys():
        raise TypeError(f"Unknown option `{name}`; `solve_mpc` takes {', '.join(PlanOptions.__annotations__)}.")
    functions = dict(dynamics=dynamics, cost=cost, terminal_cost=terminal_cost, constraints=constraints)
    for name, function in functions.items():
        if not callable(function) and (function is not None or name in ("dynamics", "cost")):
            raise TypeError(f"`{name}` must be a function, got {type(function).__name__}.")
    given = dict(x0=x0, inputs=inputs, u_min=u_min, u_max=u_max, x_min=x_min, x_max=x_max)
    given |= dict(penalty=penalty, quadratic_penalty=quadratic_penalty)
    arrays = {k: inspected(k, with_open_sides(_LIMITS.get(k, k), v)) for k, v in given.items() if v is not None}
    storage = common_dtype([array for name, array in arrays.items() if has_own_dtype(given[name])])
    (horizon, width), states = _own_shape("inputs", arrays, "horizon, inputs"), *_own_shape("x0", arrays, "states")

    # The functions keep the data's type unless another is asked for, since they may fix their own.
    asked = read_options({**options}, storage).working_dtype
    dtype = storage if asked is None else asked
    stage, terminal = _trace(functions, args, arrays, dtype)
    sizes = Sizes(horizon, states, width, _finite_limits(arrays, states), stage.m - states)
    data = {"x0": converted(arrays["x0"], storage), "inputs": _flat(converted(arrays["inputs"], storage))}
    data |= _limits(arrays, sizes, storage) | _penalties(arrays, sizes, storage) | _warm(warm_start, sizes, storage)
    if options.get("tol") is None and dtype == np.float32:
        options["tol"] = _FLOAT32_TOL
    return solve_batch(Planner(stage, terminal, sizes), data, {**options})


def _own_shape(name: str, arrays: Data, axes: str) -> tuple[int, ...]:
    shape, rank = tuple(arrays[name].shape), axes.count(",") + 1
    if len(shape) < rank or 0 in shape[-rank:]:
        raise ValueError(f"`{name}` must have shape (..., {axes}), with none of those zero; got {shape}.")
    return shape[-rank:]


def _trace(functions: dict[str, Any], args: Any, arrays: Data, dtype: np.dtype) -> tuple[Traced, Traced]:
    states, k = arrays["x0"].shape[-1], arrays["x0"].shape[-1] + arrays["inputs"].shape[-1]

    def call(name: str, most_axes: int, w: Float[Array, " k+1"], args: Any) -> Array:
        return checked_result(name, functions[name](w[:states], w[states:k], w[k].astype(jnp.int32), args), most_axes)

    def results(w: Float[Array, " k+1"], args: Any) -> Array:
        if (following := call("dynamics", 1, w, args)).shape != (states,):
            raise ValueError(f"`dynamics` must return shape ({states},), as `x0` has; got {following.shape}.")
        rows = [] if functions["constraints"] is None else [call("constraints", 1, w, args).reshape(-1)]
        return jnp.concatenate([part.astype(w.dtype) for part in (following, *rows)])

    def last(x: Float[Array, " states"], args: Any) -> Array:
        return checked_result("terminal_cost", (functions["terminal_cost"] or (lambda x, args: 0))(x, args), 0)

    like = [array for array in arrays.values() if isinstance(array, jax.Array)]
    stage = trace(lambda w, args: call("cost", 0, w, args), results, args, k + 1, like, dtype, _FUNCTIONS)
    return stage, trace(last, None, args, states, like, dtype, _FUNCTIONS)


def _finite_limits(arrays: Data, states: int) -> tuple[int, ...]:
    """A limit that is known to be absent from every stage costs no row."""
    finite = np.zeros((2, states), bool)
    for side, name, sign in zip(finite, ("x_min", "x_max"), (-1, 1), strict=True):
        if name not in arrays:
            continue
        limit = arrays[name]
        if (
            isinstance(limit, Tracer)
            or limit.shape[-1:] != (states,)
            or not getattr(limit, "is_fully_addressable", True)
        ):
            side[:] = True
        else:
            side[:] = ~(sign * np.asarray(jax.device_get(limit), float) >= INFINITY).reshape(-1, states).all(axis=0)
    return tuple(np.flatnonzero(finite).tolist())


def _flat(array: Float[Array, "*batch stages k"]) -> Float[Array, "*batch stages*k"]:
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def _limits(arrays: Data, sizes: Sizes, dtype: np.dtype) -> Data:
    limits = {}
    for name, side in _LIMITS.items():
        limit = converted(arrays.get(name, with_open_sides(side, None)), dtype)
        own = sizes.horizon, sizes.inputs if name[0] == "u" else sizes.states
        if any(size not in (1, wanted) for size, wanted in zip(limit.shape[::-1], own[::-1], strict=False)):
            raise ValueError(f"`{name}` must be a scalar, or have shape ({own[1]},) or {own}; got {limit.shape}.")
        limits[name] = _flat(jnp.broadcast_to(limit, (*limit.shape[:-2], *own)))
    return limits


def _penalties(arrays: Data, sizes: Sizes, dtype: np.dtype) -> Data:
    given = {name: arrays[name] for name in ("penalty", "quadratic_penalty") if name in arrays}
    require_nonnegative(**given)
    length = sizes.states + sizes.constraints
    for name, array in given.items():
        if tuple(array.shape) not in ((), (1,), (length,)):
            raise ValueError(
                f"`{name}` must be a scalar, or have an entry for each of the {sizes.states} states and "
                f"{sizes.constraints} constraints; got shape {array.shape}."
            )
    linear, quadratic = given.get("penalty", 0.0 if given else np.inf), given.get("quadratic_penalty", 0.0)
    prices = {"linear_penalty": linear, "quadratic_penalty": quadratic}
    return {name: jnp.broadcast_to(converted(price, dtype), (length,)) for name, price in prices.items()}


def _warm(plan: Any, sizes: Sizes, dtype: np.dtype) -> Data:
    if plan is None:
        return {}
    if not isinstance(plan, Plan):
        raise TypeError(f"`warm_start` must be an earlier `Plan`, got {type(plan).__name__}. Give a guess as `inputs`.")
    stages, rows = sizes.horizon + 1, 2 * sizes.states + sizes.constraints
    shapes = {"states": (stages, sizes.states), "inputs": (sizes.horizon, sizes.inputs), "_duals": (stages, rows)}
    if any(getattr(plan, name).shape[-2:] != shape for name, shape in shapes.items()):
        raise ValueError(
            f"`warm_start` must be the plan of a problem with a horizon of {sizes.horizon}, {sizes.states} states, "
            f"{sizes.inputs} inputs and {sizes.constraints} constraints."
        )
    return {f"warm_start.{name}": _flat(converted(getattr(plan, name), dtype)) for name in (*shapes, "_costates")}
