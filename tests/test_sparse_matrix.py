"""`Sparse` as a matrix and as a pytree."""

import copy
import pickle
import warnings

import equinox as eqx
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


@pytest.mark.parametrize("shape", [(3, 3), (3, 4), (2, 3, 1), (5, 1, 3, 2)])
def test_matmul_is_numpys(shape):
    matrix, dense = Sparse([[-1, 1, 2, -2], [-2, 2, 4, -4]], **REPEATED), np.stack([MATRIX, 2 * MATRIX])
    factor = np.random.default_rng(0).normal(size=shape)
    assert_close(matrix.matmul(factor), dense @ factor, 1e-14)
    gradient = jax.grad(lambda matrix: Sparse.matmul(matrix, factor).sum())(Sparse([-1.0, 1, 2, -2], **REPEATED))
    assert_close(gradient.values, factor.sum(axis=-1).reshape(-1, 3).sum(axis=0)[REPEATED["columns"]], 1e-14)


def test_only_a_product_that_could_be_a_matrix_product_warns():
    matrix, square = Sparse.from_matrix(MATRIX), np.arange(9.0).reshape(3, 3)
    with pytest.warns(UserWarning, match="matmul") as caught:
        assert_close(matrix @ square, square @ MATRIX.T, 0)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(matrix.matvec(square), square @ MATRIX.T, 0)
        assert_close(matrix @ square[:2], square[:2] @ MATRIX.T, 0)
        assert_close(square[:2, :2] @ matrix, square[:2, :2] @ MATRIX, 0)
        assert_close(jax.vmap(lambda v: matrix @ v)(square), square @ MATRIX.T, 0)


@pytest.mark.parametrize(
    ("method", "operand", "message"),
    [
        ("matvec", np.ones((3, 2)), "`vector` must have shape.*`matmul`"),
        ("matvec", np.ones((5, 3)), "batch axes of `vector`"),
        ("matmul", np.ones(3), "`matrix` must have shape"),
        ("matmul", np.ones((5, 3, 1)), "batch axes of `matrix`"),
        ("matmul", Sparse.diagonal([1, 2, 3]), "`matrix` must be a dense"),
    ],
)
def test_a_bad_factor_is_named(method, operand, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(Sparse(np.ones((2, 4)), **REPEATED), method)(operand)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("first", [jnp.bfloat16, jnp.float32, jnp.int32])
def test_blocks_are_promoted_as_in_jnp_block(first, x64):
    with jax.enable_x64(x64):
        for second in (np.array([[1.003]]), np.float32([[1.003]]), np.array([[3]]), jnp.full((1, 1), 1.003, "float16")):
            blocks = [[jnp.ones((1, 1), first), second]]
            found, expected = Sparse.block(blocks).todense(), jnp.block(blocks) * 1.0
            assert found.dtype == expected.dtype or jnp.block(blocks).dtype.kind == "i"
            np.testing.assert_array_equal(found, expected)


def test_values_are_not_shared_with_their_source():
    entries, compressed, listed = np.ones(2), scipy.sparse.csr_array(np.eye(2)), scipy.sparse.coo_array(np.eye(2))
    matrices = [Sparse.diagonal(entries), Sparse.from_matrix(compressed), Sparse.from_matrix(listed)]
    for source in (entries, compressed.data, listed.data):
        source *= 2
    for matrix in matrices:
        assert_close(matrix.todense(), np.eye(2), 0)


def test_a_tree_with_any_leaf_is_pickled_and_copied():
    matrix = Sparse.diagonal(jnp.ones(3))
    arrays, static = eqx.partition(matrix, eqx.is_array)
    for tree in (static, jax.eval_shape(lambda: matrix), jax.tree.map(lambda _: True, matrix)):
        for again in (pickle.loads(pickle.dumps(tree)), copy.deepcopy(tree)):
            assert jax.tree.flatten(again) == jax.tree.flatten(tree)
    assert jax.jit(eqx.combine, static_argnums=1)(arrays, static) == matrix


def test_arithmetic_is_that_of_arrays():
    other = np.array([[[0.0, 4, 1], [5, 0, 0]], [[0, 1, 2], [3, 0, 0]]])
    S, T = Sparse([-1, 1, 2, -2], **REPEATED), Sparse.from_matrix(other)
    assert_close((S + T).todense(), MATRIX[None] + other, 0)
    assert_close((S - T).todense(), MATRIX[None] - other, 0)
    assert_close((-S * 2 + np.float64(3) * S).todense(), MATRIX, 0)
    assert len((S + S).rows) == len(S.rows)
    assert jax.grad(lambda a: (a * S - T).todense()[:, 1].sum())(2.0) == -6


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda S: S + S.T, ValueError, "one shape"),
        (lambda S: S + MATRIX, TypeError, None),
        (lambda S: S * S, TypeError, "only by a scalar"),
        (lambda S: np.ones(3) * S, TypeError, "only by a scalar"),
        (lambda S: Sparse.block_diagonal(MATRIX), ValueError, "`blocks`"),
        (lambda S: Sparse.block_diagonal([MATRIX] * 2, shape=(4, 6), offset=(0, 1)), ValueError, "`shape`"),
        (lambda S: Sparse.block_diagonal([MATRIX], offset=(-1, 0)), ValueError, "`offset`"),
    ],
)
def test_arithmetic_and_block_diagonal_refuse_what_does_not_fit(call, error, words):
    with pytest.raises(error, match=words):
        call(Sparse.from_matrix(MATRIX))


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["known", "traced"])
def test_block_diagonal_lays_blocks_from_an_offset(wrap):
    blocks = np.random.default_rng(0).normal(size=(2, 4, 2, 3))
    plain = np.stack([scipy.sparse.block_diag(list(member)).toarray() for member in blocks])
    assert_close(wrap(Sparse.block_diagonal)(blocks).todense(), plain, 0)
    moved = wrap(lambda blocks: Sparse.block_diagonal(blocks, (11, 14), (2, 1)))(blocks)
    assert_close(moved.todense(), np.pad(plain, ((0, 0), (2, 1), (1, 1))), 0)


def test_many_blocks_keep_their_places_and_gradients():
    rng, count = np.random.default_rng(0), 23
    F, known, w = rng.normal(size=(2, count, 2, 3)), rng.normal(size=(count, 2, 1)), rng.normal(size=(2, 2, 4 * count))
    F[0, 5, 0, 0] = np.inf

    def row(F):
        return Sparse.block([[block for t in range(count) for block in (-F[:, t], known[t])]]).todense()

    joined, pull_back = jax.vjp(jax.jit(row), F)
    expected = np.concatenate([-F, np.stack([known] * 2)], -1).transpose(0, 2, 1, 3).reshape(w.shape)
    np.testing.assert_array_equal(joined, expected)
    assert_close(pull_back(w)[0], -w.reshape(2, 2, count, 4).transpose(0, 2, 1, 3)[..., :3], 0)
