"""A cache key for a jaxpr: two with equal keys compute the same values and derivatives, with the same effects.

A printed jaxpr is no such key. It omits constants, and shows only the names of callbacks and of derivative rules.
Whatever cannot be shown equal here is compared by identity, which at worst costs a compilation.
"""

import dataclasses
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend import core
from jax.extend.core import ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]

from .equations import apply

# The parameters in which each primitive holds its derivative rule, as Python closures that are new at every trace.
_RULES = {"custom_jvp_call": ("jvp_jaxpr_fun",), "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees")}
_MOST_ORDERS, _MOST_EQUATIONS = 4, 2000  # How far one rule is followed into the rules that it calls.

_known: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()  # For the jaxprs that `jit` keeps.


def fingerprint(jaxpr: Any) -> Hashable:
    return _value(jaxpr, None)


class _Identity:
    """It keeps its object alive, so that the address is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


@dataclasses.dataclass
class _Expansion:
    """The state of following one custom rule."""

    equations: int = 0
    open_rules: list[Hashable] = dataclasses.field(default_factory=list)
    follows: bool = True  # Or else the rules that it calls are only named.


def _jaxpr(jaxpr: Any, expansion: _Expansion | None) -> Hashable:
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def atom(value: Any) -> Hashable:
        return (value.aval, _value(value.val, expansion)) if isinstance(value, core.Literal) else numbers[value]

    equations = []
    for equation in jaxpr.eqns:
        equations.append((_equation(equation, expansion), *map(atom, equation.invars)))
        numbers |= {variable: (len(equations), k) for k, variable in enumerate(equation.outvars)}
    return tuple(variable.aval for variable in numbers), tuple(equations), tuple(map(atom, jaxpr.outvars))


def _equation(equation: Any, expansion: _Expansion | None) -> Hashable:
    rules = [name for name in _RULES.get(equation.primitive.name, ()) if name in equation.params]
    parameters = {name: value for name, value in equation.params.items() if name not in rules}
    call = equation.primitive, repr(equation.ctx), _value(parameters, expansion)
    if expansion is not None:
        expansion.equations += 1
        if expansion.equations > _MOST_EQUATIONS:
            raise RecursionError
        return (call, _rule(equation, rules, expansion)) if rules else call
    if not rules:
        return call
    try:
        return call, _rule(equation, rules, _Expansion())
    except Exception:  # The rule has no end, or raises. That is no error unless it is used.
        return call, *(_Identity(equation.params[name]) for name in rules)


def _rule(equation: Any, names: Sequence[str], expansion: _Expansion) -> Hashable:
    """The key of the rule's own trace.

    Most rules call the function that they belong to. That is recognised when a rule from the same line of source, for
    the same function, gives the same trace as one that is being followed.
    """
    source = equation.params[names[0]].debug_info.func_src_info
    if not expansion.follows:
        return source
    if equation.params["symbolic_zeros"] or len(expansion.open_rules) > _MOST_ORDERS:
        raise RecursionError  # With symbolic zeros, each pattern of them has a rule of its own.
    derivative = _derivative(equation)
    outline = source, _value([equation.params["call_jaxpr"], derivative], _Expansion(follows=False))
    if outline in expansion.open_rules:
        return expansion.open_rules.index(outline)
    expansion.open_rules.append(outline)
    key = _value(derivative, expansion)
    expansion.open_rules.pop()
    return key


def _derivative(equation: Any) -> Any:
    operands, first = [atom.aval for atom in equation.invars], equation.params["num_consts"]
    moving = [k for k in range(first, len(operands)) if jnp.issubdtype(operands[k].dtype, jnp.inexact)]

    def differentiate(operands: list[Any], tangents: list[Any]) -> Any:
        def function(*moved: Any) -> list[Any]:
            given = dict(zip(moving, moved, strict=True))
            results = apply(equation, [given.get(k, operand) for k, operand in enumerate(operands)])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        point = [operands[k] for k in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, point, tangents)
        results, pull_back = jax.vjp(function, *point)
        return results, pull_back(results)

    return jax.make_jaxpr(differentiate)(operands, [operands[k] for k in moving])


def _value(value: Any, expansion: _Expansion | None) -> Hashable:
    if isinstance(value, core.Jaxpr | ClosedJaxpr):
        if expansion is None and value in _known:
            return _known[value]
        inner = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        key = _jaxpr(inner, expansion), _value(getattr(value, "consts", []), expansion)
        return key if expansion is not None else _known.setdefault(value, key)
    if isinstance(value, dict):
        return dict, *((name, _value(item, expansion)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), *(_value(item, expansion) for item in value)
    if isinstance(value, Tracer):
        return _Identity(value)
    if isinstance(value, float | complex):  # As numbers, -0.0 equals 0.0 and NaN nothing.
        return type(value), np.asarray(value).tobytes()
    if hasattr(value, "dtype") and hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        entries = np.asarray(jax.device_get(jax.random.key_data(value) if is_key else value))
        return value.dtype, entries.shape, entries.tobytes()
    if callable(value):
        return _callable(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _callable(function: Any) -> Hashable:
    """JAX wraps a callback anew at every trace, and a `lambda` inside a traced function is new too."""
    is_wrapper = str(getattr(function, "__module__", "")).startswith("jax._src.")
    if is_wrapper and dataclasses.is_dataclass(function) and not isinstance(function, type):
        return type(function), _value([getattr(function, field.name) for field in dataclasses.fields(function)], None)
    if isinstance(function, types.MethodType):
        return _Identity(function.__self__), _callable(function.__func__)
    if isinstance(function, types.BuiltinMethodType):
        return function  # These compare their objects by identity.
    if not isinstance(function, types.FunctionType) or function.__defaults__ or function.__kwdefaults__:
        return _Identity(function)
    cells = function.__closure__ or ()
    if is_wrapper and function.__name__ == "_flat_callback":
        return function.__code__, _value([cell.cell_contents for cell in cells], None)
    # A user's variable may be assigned again, so it is not enough that two cells hold the same value now.
    return function.__code__, _Identity(function.__globals__), *map(_Identity, cells)
