"""PyTorch's tensors as plain data, without importing PyTorch."""

import sys
from typing import Any


def untensored(name: str, value: Any) -> Any:
    """A tensor as a NumPy array. Anything else is left as it is."""
    if not isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ())):
        return value
    if value.requires_grad and sys.modules["torch"].is_grad_enabled():
        raise TypeError(f"`{name}` is a tensor that needs a gradient: use `jaxipm.torch`, or pass `{name}.detach()`.")
    is_narrow = value.is_floating_point() and value.element_size() < 4  # NumPy has no bfloat16.
    return (value.float() if is_narrow else value).to_dense().numpy(force=True)
