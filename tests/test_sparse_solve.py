"""Sparse problems give the answers, statuses and gradients of dense ones."""

import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from benchmarks.applications import SPARSE
from jaxipm import SecondOrder, Sparse, Status, solve_conic, solve_convex, solve_elastic_qp, solve_qp
from jaxipm.nn import Projection
from tests import generators
from tests.solving import assert_close, assert_status, call, outputs, solve_and_pull_back


def both_ways(data, **options):
    cotangent = {"x": np.cos(np.indices(data["c"].shape)[-1])}
    return (solve_and_pull_back(data, cotangent, backend, **options) for backend in ("sparse", "native"))


@pytest.mark.parametrize(
    "size", [dict(), dict(count=1), dict(count=9, n=40, m=30, p=14)], ids=["lanes", "alone", "tail"]
)
@pytest.mark.parametrize("family", [generators.planted, generators.planted_lp])
def test_everything_agrees_where_it_is_unique(kernel, family, size):
    (solution, gradient), (expected, expected_gradient) = both_ways(family(**size).data)
    assert_status(solution, Status.SOLVED)
    assert_close(outputs(solution), outputs(expected), 1e-7)
    assert_close(gradient, expected_gradient, 1e-7)


SMALL = dict(top_k=dict(n=40), matching=dict(side=5), shortest_path=dict(side=4), mpc_long=dict(horizon=3))


@pytest.mark.slow_in_pure_jax
@pytest.mark.parametrize("name", SMALL)
def test_applications(backend, fast_backend, name):
    """Each is separable, so pure JAX factors its normal equations."""
    data = SPARSE[name](np.random.default_rng(0), 5, **SMALL[name])
    data = {key: Sparse.from_matrix(value) if key in "QA" else value for key, value in data.items()}
    dense = data | {key: data[key].todense() for key in "QA" if key in data}

    def run(data, backend):
        def loss(data):
            solution = solve_qp(**{"Q": None} | data, backend=backend)
            return jnp.sum(jnp.sin(solution.x + 1)), solution

        return jax.jit(jax.grad(loss, has_aux=True))(data)

    (gradient, solution), (expected_gradient, expected) = run(data, backend), run(dense, fast_backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, expected.x, 1e-7)
    assert_close(gradient["c"], expected_gradient["c"], 1e-7)
    if "Q" in data:
        assert_close(gradient["Q"].values, np.diagonal(expected_gradient["Q"]), 1e-7)


def test_soft_rows(kernel):
    data = generators.infeasible() | {"penalty": np.array(3.0)}
    (solution, gradient), (expected, expected_gradient) = both_ways(data, function=solve_elastic_qp)
    assert_close(outputs(solution), outputs(expected), 1e-7)
    assert_close(gradient, expected_gradient, 1e-7)


def test_a_warm_start(kernel):
    known = generators.planted()
    warm = call(solve_qp, known.data, "sparse", warm_start=call(solve_qp, known.data, "sparse"))
    assert_close(warm.x, known.x, 1e-9)
    assert not warm.iterations.any()


def test_other_entry_points_take_a_sparse_matrix():
    A, G = Sparse.from_matrix([[1.0, 1]]), Sparse.from_matrix([[0.0, 0], [-1, 0], [0, -1]])
    found = solve_convex(lambda x, _: x @ x, jnp.zeros(2), A=A, b=[1])
    assert_close(found.x, np.full(2, 0.5), 1e-8)
    found = solve_conic(None, [-3, -4], G=G, h=[1, 0, 0], cones=[SecondOrder(3)])
    assert_close(found.x, np.array([0.6, 0.8]), 1e-8)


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
    """A dense call's pattern is a single zero."""
    (line,) = (line for line in jax.jit(function).lower(*arguments).as_text().splitlines() if "@jaxipm_solve" in line)
    return not re.search(r"pattern = (array<i32: 0>|dense<0>)", line)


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


def test_zeros_that_move_do_not_compile_without_bound(kernel, caplog):
    def compiles(index):
        caplog.clear()
        with jax.log_compiles():
            assert_close(solve_qp(np.eye(302), np.zeros(302), np.eye(302)[index], 1).x, np.eye(302)[index], 1e-9)
        return "Compiling" in caplog.text

    assert [compiles(index) for index in (0, 1, 2, 3, 4, 5, 0)] == [True] * 4 + [False] * 3


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, Sparse.from_matrix])
def test_a_projection_keeps_sparse_constraints_by_their_entries(kernel, convert):
    """Onto the vectors that never fall. One dip is pooled with its neighbour."""
    n = 30_000
    layer = Projection(
        G=convert(scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)), h=np.zeros(n - 1)
    )
    v, expected = np.arange(n, dtype=float), np.arange(n, dtype=float)
    v[5], expected[4:6] = 3.5, 3.75
    assert not jax.tree.leaves(layer) and len(stored := pickle.dumps(layer)) < 100 * n
    assert_close(pickle.loads(stored)(v), expected, 1e-8)


def test_cvxpy_models_are_sparse(kernel):
    """The nearest point with a 1-norm of one."""
    cp = pytest.importorskip("cvxpy")
    from jaxipm.cvxpy import JAXIPM, CvxpyLayer

    v = np.random.default_rng(0).normal(size=8000)
    x, target = cp.Variable(len(v)), cp.Parameter(len(v), value=v)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm1(x) <= 1])
    layer = CvxpyLayer(problem, [target], [x])

    def expected(v):
        return jnp.sign(v) * _onto_simplex(jnp.abs(v))

    problem.solve(solver=JAXIPM())
    assert_close(x.value, expected(v), 1e-8)
    assert_close(
        jax.grad(lambda v: layer(v)[0] @ np.cos(np.arange(8000)))(v),
        jax.grad(lambda v: expected(v) @ np.cos(np.arange(8000)))(v),
        1e-8,
    )


def test_a_factor_that_would_fill_memory_is_refused(kernel, monkeypatch):
    monkeypatch.setattr("jaxipm._native.analysis.MOST_FACTOR_ENTRIES", 10_000)
    A = Sparse.from_matrix(scipy.sparse.random_array((500, 1000), density=0.02, rng=0))
    with pytest.raises(ValueError, match="too large.*GB"):
        jax.eval_shape(lambda: solve_qp(None, np.ones(1000), A, np.ones(500), lb=0))


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array, functools.partial(BCOO.fromdense, n_batch=1)])
def test_a_batch_in_another_sparse_type(kernel, convert):
    Q = convert(np.stack([np.eye(100), 2 * np.eye(100)]))
    assert_close(jax.jit(lambda c: solve_qp(Q, c).x)(-np.ones(100)), np.repeat([[1], [0.5]], 100, axis=1), 1e-12)


def test_a_large_second_order_cone_does_not_fill_the_factor(kernel):
    n = 50_000
    v, G = np.random.default_rng(0).normal(size=n), -scipy.sparse.eye_array(n + 1, n, k=-1)

    def onto_ball(v):
        return solve_conic(Sparse.diagonal(np.ones(n)), -v, G=G, h=np.eye(1, n + 1)[0], cones=[SecondOrder(n + 1)]).x

    found, expected = (jax.jvp(f, (v,), (np.cos(v),)) for f in (onto_ball, lambda v: v / jnp.linalg.norm(v)))
    assert_close(np.stack(found), np.stack(expected), 1e-9)
