"""Let `jax.export` serialise a function that takes or returns our pytrees. Files hold these names and layouts."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._problem.pattern import Pattern
from .._problem.solution import History, Solution
from .._problem.sparse import Sparse
from .feasibility import Feasibility


def register_for_export() -> None:
    for result in (Solution, History, Feasibility):
        _register_result(result)
    jax.export.register_pytree_node_serialization(
        Sparse, serialized_name="jaxipm.Sparse", serialize_auxdata=_write_pattern, deserialize_auxdata=_read_pattern
    )


def _register_result(kind: type) -> None:
    """Its fields are all children, in the order of its constructor's arguments."""

    def build(aux_data: None, children: Sequence[Any]) -> Any:
        return kind(*children)

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxipm.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
        from_children=build,
    )


def _write_pattern(pattern: Pattern) -> bytes:
    """A column for the shape, and then one for each entry."""
    return np.column_stack([pattern.shape, [pattern.rows, pattern.columns]]).astype("<i4").tobytes()


def _read_pattern(stored: bytes) -> Pattern:
    table = np.frombuffer(stored, "<i4").reshape(2, -1)
    return Pattern(table[0, 1:], table[1, 1:], table[:, 0])
