"""A pytree as one vector of each type. Every array that passes between the libraries costs microseconds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._jax.masks import pick, place

Unpack = Callable[[Sequence[Array], Sequence[Array]], Any]


def pack(tree: Any, inputs: Sequence[Array]) -> tuple[list[Array], Unpack]:
    """The vectors, and the way back from them and `inputs`. Constants, and the inputs themselves, are left out."""
    leaves, structure = jax.tree.flatten(tree)
    positions = {id(array): position for position, array in enumerate(inputs)}
    sources = [positions.get(id(leaf)) for leaf in leaves]
    kinds = [leaf.dtype.name if isinstance(leaf, Tracer) and id(leaf) not in positions else "" for leaf in leaves]
    masks = [[kind == name for kind in kinds] for name in sorted(set(kinds) - {""})]
    packed = [ravel_pytree(pick(leaves, mask)) for mask in masks]
    constants, unravels = [None if isinstance(leaf, Tracer) else leaf for leaf in leaves], [pair[1] for pair in packed]

    def unpack(vectors: Sequence[Array], inputs: Sequence[Array]) -> Any:
        found = [leaf if source is None else inputs[source] for leaf, source in zip(constants, sources, strict=True)]
        for vector, unravel, mask in zip(vectors, unravels, masks, strict=True):
            found = place(unravel(vector), mask, found)
        return jax.tree.unflatten(structure, found)

    return [pair[0] for pair in packed], unpack
