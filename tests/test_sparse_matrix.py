"""`Sparse` as a matrix and as a pytree."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxipm import Sparse
from tests.solving import assert_close

MATRIX = np.array([[1.0, 0, 2], [0, 0, -3]])
REPEATED = dict(rows=[1, 0, 0, 1], columns=[2, 0, 2, 2], shape=(2, 3))


def test_repeated_entries_add_and_batches_broadcast():
    matrix, vectors = Sparse([[-1, 1, 2, -2], [-2, 2, 4, -4]], **REPEATED), np.arange(9.0).reshape(3, 1, 3)
    dense = np.stack([MATRIX, 2 * MATRIX])
    assert_close(matrix.todense(), dense, 0)
    assert_close(matrix.T.todense(), dense.mT, 0)
    assert_close(matrix @ vectors, (dense[None] @ vectors[..., None])[..., 0], 0)
    assert (matrix.shape, matrix.T.shape) == ((2, 3), (3, 2))


@pytest.mark.parametrize(
    "convert", [np.array, np.ndarray.tolist, jnp.array, scipy.sparse.csc_matrix, scipy.sparse.lil_array, BCOO.fromdense]
)
def test_from_matrix(convert):
    matrix = Sparse.from_matrix(convert(MATRIX))
    assert len(matrix.rows) == 3
    assert_close(matrix.todense(), MATRIX, 0)


def test_a_bcoo_loses_its_padding():
    assert len(Sparse.from_matrix(BCOO.fromdense(MATRIX, nse=5)).rows) == 3


def test_a_gradient_has_the_same_pattern_and_equal_patterns_compile_once():
    traces = []

    @jax.jit
    @jax.grad
    def gradient(matrix):
        traces.append(matrix)
        return jnp.sum(matrix @ jnp.arange(3.0))

    for values in ([1.0, 2, 3, 4], [0.0, 0, 0, 0]):
        found = gradient(Sparse(values, **REPEATED))
        assert found == Sparse([2, 0, 2, 2], **REPEATED) == pickle.loads(pickle.dumps(found))
    assert len(traces) == 1 and len(jax.tree.leaves(found)) == 1


def test_block_takes_every_kind_of_block():
    def build(traced):
        return Sparse.block(
            [[traced, None, MATRIX], [None, Sparse.diagonal([5, 6]), MATRIX], [traced, np.eye(2), None]]
        )

    batch = jnp.array([[[0.0], [1.0]], [[2.0], [3.0]]])
    for found, block in zip(jax.jit(build)(batch).todense(), batch, strict=True):
        zero = np.zeros((2, 3))
        rows = [[block, zero[:, :2], MATRIX], [zero[:, :1], np.diag([5, 6]), MATRIX], [block, np.eye(2), zero]]
        assert_close(found, np.block(rows), 0)
    assert jax.tree.structure(build(batch)) == jax.tree.structure(jax.eval_shape(build, batch))


@pytest.mark.parametrize(
    ("wrong", "name"),
    [
        (dict(rows=[0, 0, 0, 2]), "rows"),
        (dict(rows=[0, 0, 0, -1]), "rows"),
        (dict(rows=[0.0, 0, 0, 1]), "rows"),
        (dict(rows=[0, 0, 0, 2**32]), "rows"),
        (dict(columns=[0, 1]), "columns"),
        (dict(columns=[[0, 1], [0, 1]]), "columns"),
        (dict(shape=(4, 2, 3)), "shape"),
        (dict(shape=(2, -3)), "shape"),
        (dict(values=[1, 2]), "values"),
        (dict(values=[1j] * 4), "values"),
    ],
)
def test_a_bad_pattern_names_the_argument(wrong, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        Sparse(**dict(values=np.ones(4), **REPEATED) | wrong)


def test_a_pattern_cannot_be_traced():
    with pytest.raises(TypeError, match="`rows` must not be traced"):
        jax.eval_shape(lambda rows: Sparse([1.0], rows, [0], (1, 1)), jnp.zeros(1, int))
    with pytest.raises(TypeError, match="`matrix` is traced"):
        jax.eval_shape(Sparse.from_matrix, MATRIX)


@pytest.mark.parametrize(
    "blocks", [[[MATRIX, np.eye(3)]], [[MATRIX, None]], [[MATRIX], [MATRIX, MATRIX]], [MATRIX], []]
)
def test_a_bad_grid_is_refused(blocks):
    with pytest.raises(ValueError, match="`blocks"):
        Sparse.block(blocks)
