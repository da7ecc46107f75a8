"""Outside a trace, a call like an earlier one goes straight to that one's program.

Checking the arguments takes fifty times as long as solving a small problem, and most checks read only their types.
"""

import contextlib
import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.inputs import Data
from .._arguments.options import DATA_OPTIONS
from .._jax.control import is_eager
from .._problem.sparse import Sparse, full_shape, pattern_of
from .member import Member

_REMEMBERED = 256


class Repeat(NamedTuple):
    program: Callable[[Data], Any]
    form: Any  # The structure of the member that was chosen, or `None` if no zeros are looked for at this size.
    dtype: np.dtype
    sizes: Mapping[str, int]
    throw: bool

    def suits(self, member: Member, values: Data) -> bool:
        """Whether the matrices' zeros leave the problem in the same form."""
        if self.form is None:
            return True
        chosen, formed = type(member).choose_form(member, values, self.sizes, True)  # Equinox binds methods slowly.
        return is_as_given(values, formed) and jax.tree.structure(chosen) == self.form

    def __call__(self, values: Data) -> Any:
        if all(map(self._is_ready, values.values())):
            return self.program(values)
        with jax.transfer_guard_host_to_device("allow"), np.errstate(over="ignore"):  # As in `jnp.asarray`.
            return self.program(jax.tree.map(self._converted, values))

    def _is_ready(self, value: Any) -> bool:
        return isinstance(value, jax.Array) and value.dtype == self.dtype and not value.weak_type

    def _converted(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return value if self._is_ready(value) else jnp.asarray(value, self.dtype)
        return np.asarray(value, self.dtype)


_repeats: dict[Hashable, Repeat] = {}


def signature(member: Member, values: Data, options: Mapping[str, Any]) -> Hashable | None:
    """All that decides a call's program, apart from the matrices' zeros. It is `None` if that is not plain to see."""
    leaves, structure = jax.tree_util.tree_flatten(member)
    if leaves or not is_eager():
        return None
    types = []
    for name, value in values.items():
        name, array = ((name, pattern_of(value)), value.values) if isinstance(value, Sparse) else (name, value)
        if isinstance(array, jax.Array):
            types.append((name, array.aval, array.sharding, array.committed))  # pyright: ignore[reportAttributeAccessIssue]
        elif type(array) in (np.ndarray, np.float32, np.float64, float, int):
            types.append((name, type(array), np.shape(array), getattr(array, "dtype", None)))
        else:
            return None
    chosen = tuple((name, type(value), value) for name, value in options.items() if name not in DATA_OPTIONS)
    config: Any = jax.config
    context = config.jax_enable_x64, config.jax_default_device, jax.sharding.get_abstract_mesh()
    return structure, tuple(types), chosen, context, os.environ.get("JAXIPM_EMULATE_GPU")


def recall(key: Hashable | None) -> Repeat | None:
    try:
        return _repeats.get(key)
    except TypeError:  # An option is not hashable.
        return None


def remember(key: Hashable, repeat: Repeat) -> None:
    if len(_repeats) >= _REMEMBERED:
        _repeats.clear()
    with contextlib.suppress(TypeError):
        _repeats[key] = repeat


def is_as_given(given: Data, values: Data) -> bool:
    """Whether no shorthand has been written out, and no matrix has changed its form."""

    def form(value: Any) -> tuple[Any, ...]:
        return (True, full_shape(value)) if isinstance(value, Sparse) else (False, np.shape(value))

    return given.keys() == values.keys() and all(v is given[k] or form(v) == form(given[k]) for k, v in values.items())
