"""Take some entries of a flat list of operands, and put them back."""

from collections.abc import Iterable, Sequence
from typing import Any


def pick(values: Sequence[Any], chosen: Sequence[bool]) -> list[Any]:
    return [value for value, wanted in zip(values, chosen, strict=True) if wanted]


def place(values: Iterable[Any], chosen: Sequence[bool], others: Sequence[Any] | None = None) -> list[Any]:
    """`others`, or else `None`s, with `values` in the chosen places."""
    supply, others = iter(values), [None] * len(chosen) if others is None else others
    return [next(supply) if wanted else other for other, wanted in zip(others, chosen, strict=True)]
