"""Eigenvalues of symmetric matrices."""

import jax
from jaxtyping import Array, Float

Decomposition = tuple[Float[Array, " k"], Float[Array, "k k"]]

# Older CPU back ends share a batch among their threads and then block one, so two such calls at once can deadlock.
_BATCHES_ARE_SAFE = jax.__version_info__ >= (0, 12)


def eigh(matrix: Float[Array, "k k"]) -> Decomposition:
    """The eigenvalues, in ascending order, and the eigenvectors as columns. It has no derivative."""
    if _BATCHES_ARE_SAFE:
        return _eigh(matrix)
    return jax.lax.platform_dependent(matrix, cpu=jax.custom_batching.sequential_vmap(_eigh), default=_eigh)


def _eigh(matrix: Float[Array, "k k"]) -> Decomposition:
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
