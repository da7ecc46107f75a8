"""The options of a layer: checked when it is built, and held outside its leaves."""

import dataclasses
from typing import Any, cast

import jax
import jax.core
import numpy as np
from jax.core import Tracer

from .options import Options, read_options


@dataclasses.dataclass(frozen=True)
class LayerOptions:
    """Hashable, so that it can be a static field, which no optimiser updates and no checkpoint holds."""

    items: tuple[tuple[str, Any], ...]

    @classmethod
    def read(cls, options: Options) -> "LayerOptions":
        if options.get("warm_start") is not None:
            raise TypeError("`warm_start` belongs to one call: pass it when you call the layer, not when you build it.")
        read_options(options, np.float32)
        return cls(tuple((name, _constant(name, value)) for name, value in sorted(options.items())))

    def for_call(self, overrides: Options) -> Options:
        """The options of `layer(...)`, which hides the status and so raises unless told not to."""
        return cast(Options, {"throw": True, **dict(self.items), **overrides})

    def for_solve(self, overrides: Options) -> Options:
        """The options of `layer.solve(...)`, which returns the status and so never raises."""
        return cast(Options, {**dict(self.items), **overrides, "throw": False})


def _constant(name: str, value: Any) -> Any:
    if name == "working_dtype" and value is not None:
        return np.dtype(value).name
    if isinstance(value, Tracer) or np.ndim(value) > 0:
        raise TypeError(f"A layer's `{name}` must be one fixed number. To vary it, pass it when you call the layer.")
    return value.item() if isinstance(value, jax.Array | np.ndarray | np.generic) else value
