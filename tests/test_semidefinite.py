"""Semidefinite cones on the kernel: every layout, matrix variables that are eliminated, and their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxipm import PSD, NonNegative, SecondOrder, Sparse, Status, solve_conic
from jaxipm._cones.product import product_of
from jaxipm._native.analysis import analyse
from jaxipm._problem.sparse import pattern_of
from tests import cones
from tests.solving import (
    assert_close,
    assert_status,
    cast,
    central_difference,
    dot,
    outputs,
    random_like,
    solve_and_pull_back,
)

pytestmark = pytest.mark.usefixtures("kernel")


def _symmetric(count, k, seed=0):
    entries = np.random.default_rng(seed).normal(size=(count, k, k))
    return entries + entries.mT


def _packed(matrices):
    return np.stack([cones.pack(matrix) for matrix in matrices])


def _with_gradient(solve, v, w):
    def loss(v):
        solution = solve(v)
        return jnp.where(solution.solved, (w * solution.x).sum(axis=-1), 0).sum(), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(v)
    return solution, gradient


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("count", "k"), [(9, 2), (9, 5), (1, 9), (9, 17), (2, 60)])
def test_the_projection_and_its_derivative(count, k, dtype):
    """At order 60 a dense step would take 1e10 multiplications."""
    v, w, n = _packed(_symmetric(count, k)).astype(dtype), _packed(_symmetric(count, k, 1)), PSD(k).rows
    data = dict(Q=sp.eye_array(n, dtype=dtype), G=-sp.eye_array(n, dtype=dtype), h=np.zeros(n, dtype))
    solution, gradient = _with_gradient(lambda v: solve_conic(c=-v, **data, cones=[PSD(k)]), v, w)
    assert_status(solution, Status.SOLVED)
    tol = 1e-5 if dtype == np.float32 else 1e-9
    for member in range(count):
        e, V = np.linalg.eigh(cones.unpack(np.float64(v[member])))
        slopes = np.add.outer(np.maximum(e, 0), np.maximum(e, 0)) / np.add.outer(np.abs(e), np.abs(e))
        assert_close(solution.x[member], cones.pack(V * np.maximum(e, 0) @ V.T), tol)
        assert_close(gradient[member], cones.pack(V @ (slopes * (V.T @ cones.unpack(w[member]) @ V)) @ V.T), tol)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("count", "k", "form"), [(9, 6, np.asarray), (9, 6, Sparse.from_matrix), (1, 40, sp.csr_array)]
)
def test_redundant_equalities_and_a_solution_of_rank_one(count, k, form, dtype):
    """The least of `<C, X>` with a trace of one is at `u u'`, for the eigenvector u of the least eigenvalue."""
    c, w, n = _packed(_symmetric(count, k)).astype(dtype), _packed(_symmetric(count, k, 1)), PSD(k).rows
    units = np.random.default_rng(0).choice([0.5, 1, 4], n).astype(dtype)  # The variables are X's entries over these.
    trace = np.outer([1, 3, -2], cones.pack(np.eye(k)) * units).astype(dtype)
    data = dict(A=form(trace), b=np.array([1, 3, -2], dtype), G=form(-np.diag(units)), h=np.zeros(n, dtype))
    solution, gradient = _with_gradient(
        lambda c: solve_conic(None, c * units[None], **data, cones=[PSD(k)]), c, w * units
    )
    assert_status(solution, Status.SOLVED)
    tol = 1e-5 if dtype == np.float32 else 1e-9
    for member in range(count):
        e, V = np.linalg.eigh(cones.unpack(np.float64(c[member])))
        u, rest = V[:, 0], V[:, 1:]
        turn = rest / (e[0] - e[1:]) @ rest.T @ cones.unpack(w[member]) @ u
        assert_close(solution.x[member] * units, cones.pack(np.outer(u, u)), tol)
        assert_close(gradient[member], cones.pack(np.outer(u, turn) + np.outer(turn, u)), tol)


KINDS = (PSD(5), NonNegative(2), SecondOrder(8), PSD(6), PSD(3))


def _two_matrix_variables(count):
    """They share equalities and plain rows with ten other variables, which are in other cones."""
    rng, (first, second, others) = np.random.default_rng(0), (slice(0, 15), slice(15, 36), slice(36, 46))
    Q, A, G = np.zeros((46, 46)), rng.normal(size=(9, 46)), np.zeros((52, 46))
    Q[others, others], G[:15, first], G[25:46, second] = (
        np.eye(10),
        -np.diag(rng.uniform(0.5, 2, 15)),
        -np.eye(21)[::-1],
    )
    G[15:17], G[17:25, others], G[46:, others] = (rng.normal(size=shape) for shape in [(2, 46), (8, 10), (6, 10)])
    A[0, first], A[1, second] = 0, 0
    inside, x = np.concatenate([cones.identity(cone) for cone in KINDS]), rng.normal(size=46)
    c = -(inside + 0.05 * rng.normal(size=(count, 52))) @ G - rng.normal(size=(count, 9)) @ A
    shared = dict(Q=Q, A=A, b=A @ x, G=G, h=G @ x + inside)
    return {name: np.repeat(value[None], count, axis=0) for name, value in shared.items()} | {"c": c}


@pytest.mark.parametrize("options", [{}, {"smoothing": 1e-2}])
@pytest.mark.parametrize("count", [1, 9])
def test_matrix_variables_among_other_cones(count, options):
    dense = _two_matrix_variables(count)
    matrices = {name: Sparse.from_matrix(dense[name]) for name in "QAG"}
    w, direction = random_like({"x": dense["c"]}), random_like({name: dense[name] for name in "cbh"}, seed=1)

    def run(data):
        return solve_and_pull_back(data, w, "native", solve_conic, cones=KINDS, **options)

    (solution, gradient), (expected, dense_gradient) = run(dense | matrices), run(dense)
    assert_status(solution, Status.SOLVED)
    for i in range(count):
        one, point = jax.tree.map(
            lambda array, i=i: array[i], (dense, (solution.x, solution.y, solution.z, solution.s))
        )
        assert cones.kkt_error(KINDS, one, *point, options.get("smoothing", 0.0)) < 1e-9
    assert_close(outputs(solution), outputs(expected), 1e-7)
    assert_close(gradient["G"].todense(), dense_gradient["G"] * (dense["G"] != 0), 1e-6)
    slopes = central_difference(lambda data: {"x": run(data)[0].x}, dense | matrices, direction)
    assert_close(dot(direction, gradient), dot(w, slopes), 1e-5)


@pytest.mark.usefixtures("quiet")
def test_a_member_does_not_depend_on_its_neighbours():
    data = _two_matrix_variables(9)
    other = data | {"c": data["c"] * np.r_[1, np.nan, -1e6, 0, np.full(5, 7.0)][:, None]}
    first, second = (solve_conic(**given, cones=KINDS, throw=False).x[0] for given in (data, other))
    np.testing.assert_array_equal(first, second)


def _work(k):
    n = PSD(k).rows
    diagonal = sp.eye_array(n).tocsr()[np.cumsum(np.arange(1, k + 1)) - 1]
    patterns = (pattern_of(Sparse.from_matrix(M)) for M in (sp.coo_array((n, n)), diagonal, -sp.eye_array(n)))
    return analyse(*patterns, product_of([PSD(k)])).work


def test_a_matrix_variable_with_few_equalities_costs_the_fourth_power_of_its_order():
    assert _work(60) < 60**4 and _work(60) / _work(30) < 2**4.2


def test_a_small_matrix_leaves_a_large_problem_sparse():
    """It holds the first three variables, and the rest have bounds. Dense, this would be refused."""
    n, v = 30_000, np.random.default_rng(0).normal(size=30_000)
    solution = solve_conic(sp.eye_array(n), -v, G=-sp.eye_array(n), h=np.zeros(n), cones=[PSD(2), NonNegative(n - 3)])
    assert_close(solution.x, np.r_[cones.project(PSD(2), v[:3]), np.maximum(v[3:], 0)], 1e-10)


def test_too_much_fill_is_refused_before_it_is_made():
    n = PSD(160).rows
    Q = sp.diags_array(np.linspace(1, 2, n))  # It is no multiple of the identity.
    with pytest.raises(ValueError, match="`PSD` cones fill in 165,894,400 entries"):
        solve_conic(Q, np.ones(n), G=-sp.eye_array(n), h=np.zeros(n), cones=[PSD(160)])


@pytest.mark.parametrize("form", [np.asarray, Sparse.from_matrix])
def test_columns_that_are_nearly_dependent(form):
    """The Newton matrix squares their condition number, past what Cholesky factors resolve."""
    rng, kinds = np.random.default_rng(0), (PSD(6),)
    data, known = map(cones.stack, zip(*(cones.planted(kinds, 8, 0, rng, rank=0) for _ in range(16)), strict=True))
    mixing = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.logspace(0, -6, 8) @ np.linalg.qr(rng.normal(size=(8, 8)))[0]
    solution = solve_conic(None, data["c"] @ mixing, G=form(data["G"] @ mixing), h=data["h"], cones=kinds)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.objective, (data["c"] * known["x"]).sum(axis=1), 1e-6)


def _with_residuals(k):
    """The nearest correlation matrix as CVXPY poses it: `min |t|^2` with `2 t - X = -C`, entry by entry."""
    n, place = PSD(k).rows, cones.unpack(np.arange(PSD(k).rows) * cones.pack(np.ones((k, k)))).round().astype(int)
    entries, weights = np.eye(n)[place.ravel()], cones.pack(np.ones((k, k)))
    A = np.block([[2 * np.eye(k * k), -entries], [np.zeros((k, k * k)), entries[:: k + 1]]])
    G = np.c_[np.zeros((n, k * k)), -np.diag(weights)]
    return dict(Q=np.diag(np.r_[np.full(k * k, 3.0), np.zeros(n)]), A=A, G=G, h=np.zeros(n))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_residuals_that_are_substituted_come_back_with_every_status(dtype):
    k, rng, tol = 6, np.random.default_rng(0), 1e-4 if dtype == np.float32 else 1e-8
    fixed = cast(_with_residuals(k), dtype)
    given = dict(b=np.c_[rng.normal(size=(4, k * k)), np.ones((4, k))], c=0.1 * rng.normal(size=(4, len(fixed["Q"]))))
    given["b"][2, -1], given["b"][3, 0] = -1, np.nan
    given, w = cast(given, dtype), rng.normal(size=given["c"].shape)

    def loss(given, fixed, start=None):
        solution = solve_conic(**given, **fixed, cones=[PSD(k)], warm_start=start)
        total = (w * solution.x).sum(axis=1) + solution.objective + (solution.y**2).sum(axis=1)
        return total[:2].sum() + solution.x[2:].sum(), solution

    gradient, solution = jax.jit(jax.grad(lambda given: loss(given, fixed), has_aux=True))(given)
    plain_gradient, plain = jax.jit(jax.grad(loss, has_aux=True))(given, fixed)  # Traced, they show no structure.
    assert_status(solution, [Status.SOLVED, Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.INVALID_DATA])
    assert_close(*({name: value[:2] for name, value in outputs(one).items()} for one in (solution, plain)), tol)
    assert_close(gradient, plain_gradient, 10 * tol)
    y, z = solution.y[2], solution.z[2]
    assert np.abs(y @ fixed["A"] + z @ fixed["G"]).max() < 1e-6 and abs(given["b"][2] @ y + 1) < tol
    assert np.isnan(solution.x[3]).all() and np.isnan(solution.y[3]).all()
    if dtype == np.float64:
        np.testing.assert_array_equal(loss(given, fixed, solution)[1].iterations[:2], 0)


def test_cvxpys_nearest_correlation_matrix_is_eliminated():
    """With its residuals left in, this order would be refused for its fill."""
    cp = pytest.importorskip("cvxpy")
    from jaxipm.cvxpy import CvxpyLayer

    k = 110
    X, given = cp.Variable((k, k), PSD=True), cp.Parameter((k, k))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - given)), [cp.diag(X) == 1]), [given], [X])
    # By symmetry the answer has one value off its diagonal, and the least that is allowed is -1 / (k - 1).
    assert_close(layer(-np.ones((k, k)))[0], (k * np.eye(k) - 1) / (k - 1), 1e-9)
