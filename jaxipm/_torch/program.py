"""A jitted function of arrays of fixed types, and the programs that PyTorch's transformations derive from it."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct
from jaxtyping import Array

from .._jax.masks import pick, place
from .packing import Unpack, pack

Flat = Callable[..., Sequence[Array]]
Check = Callable[[Sequence[Array], Sequence[Array]], None]  # Of a run's inputs and results.
Mask = tuple[bool, ...]


class Mode(NamedTuple):
    """JAX keeps these for each thread, and a backward pass may run on another."""

    x64: bool
    device: Any

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), jax.default_device(self.device):
            yield


def _kept(derive: Callable[..., "Program"]) -> Callable[..., "Program"]:
    """Cache a derived program on its parent, so that both are freed together."""

    @functools.wraps(derive)
    def cached(parent: "Program", *key: Hashable) -> "Program":
        if (derive, key) not in parent.derived:
            parent.derived[derive, key] = derive(parent, *key)
        return parent.derived[derive, key]

    return cached


class Program:
    """`function`, compiled. If there is a `shortcut`, that is what runs, and `function` serves only for derivatives."""

    def __init__(
        self,
        function: Flat,
        inputs: Sequence[ShapeDtypeStruct],
        mode: Mode,
        check: Check | None = None,
        shortcut: Flat | None = None,
    ) -> None:
        self.function, self.inputs, self.mode, self.check, self.shortcut = function, inputs, mode, check, shortcut
        self.derived: dict[Hashable, Program] = {}
        self.compiled = jax.jit(shortcut or function)
        with mode.entered():
            self.results = [ShapeDtypeStruct(r.shape, r.dtype) for r in self.compiled.eval_shape(*inputs)]

    @property
    def origin(self) -> "Program":
        """The program whose results are the differentiable ones of this."""
        return self

    @_kept
    def saving(self, moving: Mask) -> "Program":
        """Also return what the derivative in the `moving` inputs needs, so that it does not solve again."""
        return self if self.shortcut or not any(moving) else _Saving(self, moving)

    @_kept
    def batched(self, axes: tuple[int | None, ...], size: int) -> "Program":
        def mapped(function: Flat) -> Flat:
            return jax.vmap(function, in_axes=axes)

        inputs = [
            one if axis is None else one.update(shape=(*one.shape[:axis], size, *one.shape[axis:]))
            for one, axis in zip(self.inputs, axes, strict=True)
        ]
        return Program(mapped(self.function), inputs, self.mode, self.check, self.shortcut and mapped(self.shortcut))

    @_kept
    def pushforward(self, moving: Mask, used: Mask) -> "Program":
        """From the inputs and the `moving` ones' tangents to the tangents of the `used` results."""

        def push(*given: Array) -> Sequence[Array]:
            inputs, tangents = given[: len(moving)], list(given[len(moving) :])
            return jax.jvp(self._restricted(inputs, moving, used), pick(inputs, moving), tangents)[1]

        return Program(push, [*self.inputs, *pick(self.inputs, moving)], self.mode)

    @_kept
    def pullback(self, moving: Mask, used: Mask) -> "Program":
        """From the inputs, the `used` results' cotangents and what was saved, to the `moving` inputs' gradients."""
        origin, count, end = self.origin, len(moving), len(moving) + sum(used)

        def pull(*given: Array) -> Sequence[Array]:
            inputs, cotangents = given[:count], given[count:end]
            _, transposed = jax.vjp(origin._restricted(inputs, moving, used), *pick(inputs, moving))
            return _conjugates(transposed(_conjugates(cotangents)))

        inputs = [*self.inputs, *pick(origin.results, used), *self.results[len(used) :]]
        return Program(pull, inputs, self.mode, shortcut=self._pull_from_saved(moving, used))

    def _pull_from_saved(self, moving: Mask, used: Mask) -> Flat | None:
        return None

    def _restricted(self, inputs: Sequence[Array], moving: Mask, used: Mask) -> Flat:
        return lambda *moved: pick(self.function(*place(moved, moving, inputs)), used)


class _Saving(Program):
    _unpack: Unpack  # Known once it is traced.

    def __init__(self, origin: Program, moving: Mask) -> None:
        def run(*inputs: Array) -> Sequence[Array]:
            whole = origin._restricted(inputs, moving, (True,) * len(origin.results))
            results, linear = jax.linearize(whole, *pick(inputs, moving))
            saved, self._unpack = pack(linear, inputs)
            return [*results, *jax.lax.stop_gradient(saved)]

        self._origin, self._moving = origin, moving
        super().__init__(run, origin.inputs, origin.mode, origin.check)

    @property
    def origin(self) -> Program:
        return self._origin

    def _pull_from_saved(self, moving: Mask, used: Mask) -> Flat | None:
        count, end = len(moving), len(moving) + sum(used)

        def pull(*given: Array) -> Sequence[Array]:
            linear = self._unpack(given[end:], given[:count])
            # Unused results get no cotangent, not zeros: the gradient of an objective then takes no linear solve.
            transposed = jax.linear_transpose(
                lambda *moved: pick(linear(*moved), used), *pick(self.inputs, self._moving)
            )
            return _conjugates(pick(place(transposed(_conjugates(given[count:end])), self._moving), moving))

        # An outer `torch.func.grad` may ask for more than was foreseen.
        return pull if all(pick(self._moving, moving)) else None


def _conjugates(arrays: Sequence[Array]) -> list[Array]:
    """PyTorch's complex gradients are the conjugates of JAX's."""
    return [jnp.conj(array) for array in arrays]
