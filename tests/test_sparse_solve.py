"""Sparse problems give the answers, statuses and gradients of dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxipm import Sparse, Status, solve_elastic_qp, solve_qp
from jaxipm.nn import Projection
from tests import checkers, generators, test_degenerate_gradients, test_rounding
from tests.solving import assert_close, assert_status, cast, outputs, solve_and_pull_back

MATRICES = ("Q", "A", "G")


def with_full_patterns(data):
    """One pattern for every family, so that one compiled solver serves them all."""

    def convert(matrix):
        shape = matrix.shape[-2:]
        return Sparse(matrix.reshape(*matrix.shape[:-2], -1), *np.indices(shape).reshape(2, -1), shape)

    return {name: convert(value) if name in MATRICES else value for name, value in data.items()}


def densified(tree):
    return {name: np.asarray(value.todense()) if name in MATRICES else value for name, value in tree.items()}


def both_ways(data, dtype=np.float64, **options):
    data, cotangent = cast(data, dtype), {"x": np.cos(np.indices(data["c"].shape)[-1])}
    solution, gradient = solve_and_pull_back(with_full_patterns(data), cotangent, "native", **options)
    return (solution, densified(gradient)), solve_and_pull_back(data, cotangent, "native", **options)


@pytest.mark.parametrize(
    "size", [dict(), dict(count=2), dict(count=9, n=40, m=30, p=14)], ids=["lanes", "alone", "tail"]
)
@pytest.mark.parametrize("family", [generators.planted, generators.planted_lp])
def test_everything_agrees_where_it_is_unique(kernel, family, size):
    (solution, gradient), (expected, expected_gradient) = both_ways(family(**size).data)
    assert_status(solution, Status.SOLVED)
    assert_close(outputs(solution), outputs(expected), 1e-7)
    assert_close(gradient, expected_gradient, 1e-7)


@pytest.mark.parametrize("family", [generators.degenerate, generators.rank_deficient])
def test_degenerate_problems(kernel, family):
    known = family()
    (solution, _), _ = both_ways(known.data)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-7)
    checkers.assert_optimal(known.data, solution)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_failures(kernel, dtype):
    bent, poisoned = generators.planted().data, generators.planted().data
    bent["Q"] -= 0.9 * np.linalg.eigvalsh(bent["Q"])[:, 2, None, None] * np.eye(generators.N)[None]
    poisoned["G"][::2, 0, 0] = np.nan
    for data in (generators.infeasible(), generators.unbounded(), bent, poisoned):
        (solution, gradient), (expected, _) = both_ways(data, dtype)
        assert not expected.solved.all()
        assert_status(solution, expected.status)
        assert np.isfinite(gradient["c"]).all()


@pytest.mark.parametrize("family", test_rounding.MEANT)
def test_rounding_is_forgiven(kernel, family):
    (solution, gradient), (expected, expected_gradient) = both_ways(family(np.random.default_rng(0)), np.float32)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, expected.x, 1e-4)
    assert_close(gradient["c"], expected_gradient["c"], 1e-3)


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_ties(kernel, rank):
    data, expected = test_degenerate_gradients.tied_problems(rank)
    assert_close(both_ways(data)[0][1]["c"], expected[:, : generators.N], 1e-4)


@pytest.mark.parametrize("kind", ["fixed variable", "opposite rows", "implied"])
def test_smoothing(kernel, kind):
    (solution, gradient), expected = both_ways(test_degenerate_gradients.without_an_interior(kind)[0], smoothing=0.01)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, expected[0].x, 1e-7)
    assert_close(gradient["c"], expected[1]["c"], 1e-6)


def test_soft_rows(kernel):
    data = generators.infeasible() | {"penalty": np.array(3.0)}
    (solution, gradient), (expected, expected_gradient) = both_ways(data, function=solve_elastic_qp)
    assert_close(outputs(solution), outputs(expected), 1e-7)
    assert_close(gradient, expected_gradient, 1e-7)


def _onto_simplex(v):
    thresholds = (jnp.cumsum(jnp.sort(v)[::-1]) - 1) / jnp.arange(1, len(v) + 1)
    return jnp.maximum(v - thresholds.max(), 0)


def test_a_size_that_no_dense_solve_could_take(backend):
    v = np.random.default_rng(0).normal(size=20_000)

    def project(v):
        return solve_qp(Sparse.diagonal(np.ones(len(v))), -v, np.ones(len(v)), 1, lb=0, backend=backend).x

    found, expected = (
        jax.jit(jax.value_and_grad(lambda v, f=f: f(v) @ jnp.cos(v)))(v) for f in (project, _onto_simplex)
    )
    assert_close(found[0], expected[0], 1e-8)
    assert_close(found[1], expected[1], 1e-8)


@pytest.mark.slow_in_pure_jax
def test_second_derivatives_in_the_values(backend):
    """The minimiser of `sum(q x^2) / 2` with `sum(x) = 1` is proportional to `1 / q`."""

    def first(q):
        return solve_qp(Sparse.diagonal(q), jnp.zeros(3), [1, 1, 1], 1, lb=0, backend=backend).x[0]

    q = jnp.array([1.0, 2.0, 4.0])
    assert_close(jax.jit(jax.hessian(first))(q), jax.hessian(lambda q: 1 / q[0] / jnp.sum(1 / q))(q), 1e-8)


def _is_solved_as_sparse(function, *arguments):
    (call,) = (line for line in jax.jit(function).lower(*arguments).as_text().splitlines() if "@jaxipm_solve" in line)
    return "pattern = array<i32: 0>" not in call


@pytest.mark.parametrize("convert", [np.array, jnp.array, scipy.sparse.csr_array, BCOO.fromdense])
def test_known_zeros_are_used_where_that_is_less_work(kernel, convert):
    rng = np.random.default_rng(0)
    for n, expected in ((4, False), (300, True)):
        Q, v = convert(np.eye(n)), rng.normal(size=n)

        def project(v, Q=Q):
            return solve_qp(Q, -v, np.ones(len(v)), 1, lb=0).x

        assert _is_solved_as_sparse(project, v) == expected
        assert_close(project(v), _onto_simplex(v), 1e-9)


def test_a_projection_is_sparse_and_a_traced_bcoo_still_works(kernel):
    v = np.random.default_rng(0).normal(size=301)
    assert _is_solved_as_sparse(Projection(np.ones(301), 1, lb=0).__call__, v)
    found = jax.jit(lambda Q: solve_qp(Q, -v, np.ones(301), 1, lb=0).x)(BCOO.fromdense(np.eye(301)))
    assert_close(found, _onto_simplex(v), 1e-9)


def test_zeros_that_move_do_not_compile_without_bound(kernel):
    def sparse_with_row(index):
        return _is_solved_as_sparse(lambda c: solve_qp(np.eye(302), c, np.eye(302)[index], 1).x, np.ones(302))

    assert [sparse_with_row(index) for index in (0, 1, 2, 3, 4, 0)] == [True, True, True, False, False, True]


def test_a_factor_that_would_fill_memory_is_refused(kernel, monkeypatch):
    monkeypatch.setattr("jaxipm._native.analysis.MOST_FACTOR_ENTRIES", 10_000)
    A = Sparse.from_matrix(scipy.sparse.random_array((500, 1000), density=0.02, rng=0))
    with pytest.raises(ValueError, match="too large.*GB"):
        jax.eval_shape(lambda: solve_qp(None, np.ones(1000), A, np.ones(500), lb=0))
