"""A JAX function of pytrees as a PyTorch one: find its tensors, its device and its program."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array
from torch import Tensor

from .._jax.masks import place
from .autograd import call
from .operator import refuse_a_fork
from .program import Mode, Program

Function = TypeVar("Function", bound=Callable[..., Any])
_SYMBOLIC = {torch.SymInt: int, torch.SymFloat: float, torch.SymBool: bool}


def wrap(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a JAX function of arrays a differentiable PyTorch function of tensors.

    Arguments and results may be pytrees. The function is compiled as by `jax.jit`, once for each set of shapes and of
    arguments that are not arrays. If any tensor is float64, it runs in JAX's 64-bit mode.
    """
    if not callable(function):
        raise TypeError(f"`function` must be callable, got {function!r}.")
    return opaque(bridged(function))


def opaque(function: Function) -> Function:
    """Keep Dynamo out of JAX. It puts the call in its graph if the arguments are plain, and otherwise runs it as is."""
    hidden = torch.compiler.disable(function)
    return cast(Function, torch.compiler.allow_in_graph(lambda *args, **kwargs: hidden(*args, **kwargs)))


def bridged(function: Callable[..., Any], check: Callable[..., None] | None = None) -> Callable[..., Any]:
    """`check` is called after each run, with the result and then the arguments, as JAX arrays."""

    @functools.lru_cache(maxsize=64)
    def trace(structure: Any, others: tuple[Any, ...], types: tuple[Any, ...], mode: Mode) -> tuple[Program, Any]:
        is_array, constants, found = [kind is Tensor for kind, _ in others], [value for _, value in others], []

        def applied(target: Callable[..., Any], arrays: Sequence[Array]) -> Any:
            args, kwargs = jax.tree.unflatten(structure, place(arrays, is_array, constants))
            return target(*args, **kwargs)

        def flat(*arrays: Array) -> list[Array]:
            results, result_structure = jax.tree.flatten(applied(function, arrays))
            found.append(result_structure)
            return results

        def checked(arrays: Sequence[Array], results: Sequence[Array]) -> None:
            assert check is not None
            applied(functools.partial(check, jax.tree.unflatten(found[0], results[: found[0].num_leaves])), arrays)

        with mode.entered():
            inputs = [jax.ShapeDtypeStruct(shape, _jax_dtype(dtype)) for shape, dtype in types]
        return Program(flat, inputs, mode, check and checked), found[0]

    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        refuse_a_fork()
        leaves, structure = jax.tree.flatten((args, kwargs))
        leaves = [torch.tensor(np.asarray(a)) if isinstance(a, np.ndarray | jax.Array) else a for a in leaves]
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)] or [torch.empty(0)]  # An operator needs one.
        home = next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), tensors[0].device)
        shared, device = _shared_device(home)
        is_wide = any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors)
        mode = Mode(is_wide or jax.config.jax_enable_x64, device)  # pyright: ignore[reportAttributeAccessIssue]
        types = tuple((tuple(map(int, tensor.shape)), tensor.dtype) for tensor in tensors)
        program, result_structure = trace(structure, tuple(map(_key, leaves)), types, mode)
        results = call(program, [tensor.to(shared) for tensor in tensors])
        return jax.tree.unflatten(result_structure, [result.to(home) for result in results])

    return on_tensors


def _key(leaf: Any) -> tuple[type, Hashable]:
    """With its type, since `1 == True`. Reading a symbolic number makes `torch.compile` guard on its value."""
    if isinstance(leaf, Tensor):
        return Tensor, None
    leaf = _SYMBOLIC[type(leaf)](leaf) if type(leaf) in _SYMBOLIC else leaf
    if not isinstance(leaf, Hashable):
        raise TypeError(f"An argument must be a tensor, an array or hashable, got {type(leaf).__name__}.")
    return type(leaf), leaf


def _jax_dtype(dtype: torch.dtype) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(jnp.dtype(str(dtype).removeprefix("torch.")))


@functools.cache
def _shared_device(device: torch.device) -> tuple[torch.device, Any]:
    """As each library names it: the tensors' own device if JAX has it too, or else the CPU."""
    if device.type == "cuda" and jax.default_backend() == "gpu":
        for own in jax.local_devices():
            if own.local_hardware_id == device.index:
                return device, own
    return torch.device("cpu"), jax.local_devices(backend="cpu")[0]
