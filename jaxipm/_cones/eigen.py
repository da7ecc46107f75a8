"""Eigenvalues of symmetric matrices."""

import jax
from jaxtyping import Array, Float


def eigh(matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The eigenvalues, in ascending order, and the eigenvectors as columns."""
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
