"""Evaluate part of a jaxpr, to take its effects out of the loop that will call it.

A collective inside a loop deadlocks unless every device makes the same number of iterations.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core


class Split(NamedTuple):
    """A jaxpr's equations, as those that can run before its last argument is known, and the rest."""

    early: list[Any]  # Those with effects, which include the use of a named axis, and whatever they need.
    late: list[Any]
    passed: list[Any]  # The variables that `late` and the results read, apart from the last argument.


def apply(equation: Any, operands: Sequence[Any]) -> list[Any]:
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return results if equation.primitive.multiple_results else [results]


def evaluate(equations: Iterable[Any], given: dict[Any, Any], results: Iterable[Any]) -> list[Any]:
    """The values of the variables `results`. A call that has effects is inlined, so that a trace of this shows them."""
    values = dict(given)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in equations:
        operands = list(map(read, equation.invars))
        if equation.effects and equation.primitive.name in ("jit", "remat2"):
            called = equation.params["jaxpr"]
            inner, constants = getattr(called, "jaxpr", called), getattr(called, "consts", ())
            arguments = dict(zip([*inner.constvars, *inner.invars], [*constants, *operands], strict=True))
            outputs = evaluate(inner.eqns, arguments, inner.outvars)
        else:
            outputs = apply(equation, operands)
        values |= zip(equation.outvars, outputs, strict=True)
    return list(map(read, results))


def with_effects_inlined(closed: Any) -> Any:
    if not closed.effects:
        return closed
    jaxpr = closed.jaxpr

    def inlined(*arguments: Any) -> list[Any]:
        given = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
        return evaluate(jaxpr.eqns, dict(given), jaxpr.outvars)

    return jax.make_jaxpr(inlined)(*closed.in_avals)


def split_off_effects(jaxpr: Any) -> Split:
    unknown = {jaxpr.invars[-1]}
    for equation in jaxpr.eqns:
        if not unknown.isdisjoint(_variables(equation.invars)):
            unknown.update(equation.outvars)
    early, late, needed = [], [], set()
    for equation in reversed(jaxpr.eqns):
        inputs = _variables(equation.invars)
        if unknown.isdisjoint(inputs) and (equation.effects or not needed.isdisjoint(equation.outvars)):
            early.append(equation)
            needed.update(inputs)
        else:
            late.append(equation)
    read = {*_variables(jaxpr.outvars), *(variable for equation in late for variable in _variables(equation.invars))}
    computed = [variable for equation in early for variable in equation.outvars if variable in read]
    return Split(early[::-1], late[::-1], [*jaxpr.constvars, *jaxpr.invars[:-1], *computed])


def named_axes(equations: Iterable[Any]) -> set[Any]:
    """The axes of an enclosing `vmap` or `shard_map` that the equations use."""
    effects = (effect for equation in equations for effect in equation.effects)
    return {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]
