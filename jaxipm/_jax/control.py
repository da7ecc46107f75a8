"""Control flow that works alike under `vmap`, under `shard_map` and with a fixed number of iterations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jax.extend.core import find_top_trace
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")
Argument = TypeVar("Argument")


def is_staging() -> bool:
    """Whether a `jit` or the like is tracing, which it may be even if every argument is a constant."""
    with jax.transfer_guard("allow"):
        return isinstance(jax.lax.neg(0), Tracer)


def is_eager() -> bool:
    """Whether no transformation at all is under way."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf."""

    def choose(a: Any, b: Any) -> Array:
        # `jnp.where` is a call, which every transformation traces again.
        alike = jnp.shape(a) == jnp.shape(b) and jax.typeof(a).dtype == jax.typeof(b).dtype
        return jax.lax.select(condition, a, b) if alike else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def vary(tree: Tree, like: Any) -> Tree:
    """Mark `tree` as varying over every `shard_map` axis that `like` varies over. Elsewhere it does nothing."""

    def varying(array: Array) -> frozenset:
        return jax.typeof(array).manual_axis_type.varying

    axes = frozenset().union(*map(varying, jax.tree.leaves(like)))

    def mark(array: Array) -> Array:
        missing = tuple(axes - varying(array))
        return jax.lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(mark, tree) if axes else tree


def repeat(
    unfinished: Callable[[Tree], Bool[Array, ""]],
    body: Callable[[Tree], Tree],
    state: Tree,
    limit: int,
    fixed: bool,
    guard: bool = True,
    unroll: bool = False,
    stride: int = 1,
) -> Tree:
    """Apply `body` while `unfinished`, at most `limit` times. With `fixed` the compiled loop always runs that often.

    Otherwise it tests whether to go on once in `stride` iterations. Either way, and under `vmap`, a finished state may
    pass through the loop. It is unchanged if `body` leaves it so, or with `guard`.

    Some leaf of `state` must be computed from the data, so that under `shard_map` the rest can be marked as varying
    too.
    """

    def guarded(going: Bool[Array, ""], old: Tree) -> Tree:
        return vary(select(going, body(old), old) if guard else body(old), old)

    # `vmap` traces a loop's body at least twice, unless it is a jitted call. But a call costs a GPU a few more
    # launches, so the fixed and strided loops, which exist to save launches, do without.
    advance = guarded if fixed or stride > 1 else jax.jit(guarded)

    def with_flag(state: Tree) -> tuple[Bool[Array, ""], Tree]:
        return vary(unfinished(state), state), state

    state = _batched_alike(vary(state, state))
    if fixed:
        return jax.lax.scan(lambda old, _: (advance(unfinished(old), old), None), state, length=limit, unroll=unroll)[0]

    def iteration(carry: tuple[Array, Array, Tree]) -> tuple[Array, Array, Tree]:
        count, going, old = carry
        return count + 1, *with_flag(advance(going if limit % stride == 0 else going & (count < limit), old))

    return jax.lax.while_loop(
        lambda carry: (carry[0] < limit) & _in_any_member(carry[1]),
        iteration
        if stride == 1
        else lambda carry: jax.lax.scan(lambda old, _: (iteration(old), None), carry, length=stride)[0],
        (jnp.int32(0), *with_flag(state)),
    )[2]


def once(
    wanted: Bool[Array, ""], function: Callable[[Argument], Tree], argument: Argument, otherwise: Tree, always: bool
) -> Tree:
    """`function(argument)` if `wanted`, and else `otherwise`.

    Unlike a `cond` under `vmap`, it is skipped if no member wants it, unless `always`.
    """
    if always:
        return select(wanted, function(argument), otherwise)

    def apply(state: tuple[Tree, Array]) -> tuple[Tree, Array]:
        # The barrier keeps the compiler from moving the work out of the loop, where it would always be done.
        (_, going), given = jax.lax.optimization_barrier((state, argument))
        return function(given), going

    return repeat(lambda state: state[1], apply, vary((otherwise, wanted), (argument, wanted)), 1, False)[0]


@custom_vmap
def _batched_alike(tree: Tree) -> Tree:
    """Under `vmap`, every leaf is batched if any is. Otherwise JAX finds which are by tracing the loop repeatedly."""
    return tree


@_batched_alike.def_vmap
def _(size: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
    def whole(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

    return _batched_alike(jax.tree.map(whole, tree, batched[0])), jax.tree.map(lambda _: True, tree)


@custom_vmap
def _in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " members"]) -> tuple[Bool[Array, ""], bool]:
    return _in_any_member(flags.any()), False
