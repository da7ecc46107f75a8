"""The modules that stored pickles name, and where their classes are now. An entry is never removed."""

import importlib
import sys

_MOVED = {
    # Format 1.
    "_constant": "_arguments.constant",
    "_failure": "_api.failure",
    "_feasibility": "_api.feasibility",
    "_layer": "_arguments.layer_options",
    "_solution": "_problem.solution",
    # Format 2.
    "_api.constant": "_arguments.constant",
    "_api.layer_options": "_arguments.layer_options",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
