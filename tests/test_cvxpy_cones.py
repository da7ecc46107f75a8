"""CVXPY's own solver tests, and layers with exponential and power cones, logarithms and dual variables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from cvxpy.tests import solver_test_helpers  # noqa: E402

from jaxipm.cvxpy import JAXIPM, CvxpyLayer  # noqa: E402


def _standard_tests():
    suites = {name: suite for name, suite in vars(solver_test_helpers).items() if name.startswith("StandardTest")}
    for suite in suites.values():
        for name in filter(lambda name: name.startswith("test_"), vars(suite)):
            # These need integers, native bounds on variables, and the SDPA solver.
            if not ("_mi_" in name or name.endswith(("bound_attr", "bounds_attr")) or name == "test_lp_7"):
                yield pytest.param(getattr(suite, name), id=name)


@pytest.mark.parametrize("test", list(_standard_tests()))
def test_standard(test):
    test(solver=JAXIPM())


def _assert_same_function(layer, function, point, tol=1e-8):
    assert_allclose(layer(point)[0], function(point), atol=tol)
    assert_allclose(jax.jacrev(lambda point: layer(point)[0])(point), jax.jacfwd(function)(point), atol=tol)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-6)])
def test_a_softmax(dtype, tol):
    share, score = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(score @ share + cp.sum(cp.entr(share))), [cp.sum(share) == 1])
    layer = pickle.loads(pickle.dumps(CvxpyLayer(problem, [score], [share])))
    with jax.enable_x64(dtype == np.float64):
        _assert_same_function(layer, jax.nn.softmax, np.array([1, 0.5, -2, -800], dtype), tol)


def test_a_logistic_fit():
    rng = np.random.default_rng(0)
    signed, w, ridge = rng.normal(size=(40, 3)) * [1, 5, 30] + [1, 1, 40], cp.Variable(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-signed @ w)) + ridge * cp.sum_squares(w)))

    def by_newton(ridge):
        def loss(w):
            return jax.nn.softplus(-signed @ w).sum() + ridge * w @ w

        return jax.lax.fori_loop(
            0, 40, lambda _, w: w - jnp.linalg.solve(jax.hessian(loss)(w), jax.grad(loss)(w)), jnp.zeros(3)
        )

    _assert_same_function(CvxpyLayer(problem, [ridge], [w]), by_newton, 0.1)


def test_a_geometric_mean_of_many():
    x, prices, weights = cp.Variable(5), cp.Parameter(5, nonneg=True), np.arange(1, 6) / 15
    problem = cp.Problem(cp.Maximize(cp.geo_mean(x, weights, approx=False)), [prices @ x <= 1])
    _assert_same_function(CvxpyLayer(problem, [prices], [x]), lambda p: weights / p, np.array([1, 0.5, 2, 3, 0.1]))


def test_a_log_determinant():
    X, S = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2))
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X))), [S], [X])
    _assert_same_function(layer, lambda S: jnp.linalg.inv((S + S.T) / 2), np.array([[2.0, 0.3], [0.5, 1]]), 1e-6)


def test_a_geometric_program_with_a_parameter_as_factor_and_as_exponent():
    """The largest `u^a v` with `u + v <= a` has `u = a^2 / (1 + a)`."""
    u, v, a = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(pos=True)
    budget = u + v <= a
    problem = cp.Problem(cp.Maximize(u**a * v), [budget])
    layer = CvxpyLayer(problem, [a], [u, budget.dual_variables[0]], gp=True)
    _assert_same_function(layer, lambda a: a**2 / (1 + a), 2.0)
    assert_allclose(layer(2.0)[1], 3)  # It is the dual of the constraint in logarithms.
    assert_allclose(layer.solve(2.0).objective, (4 / 3) ** 2 * 2 / 3)
    assert not layer.solve(-1.0, throw=False).solved
    with pytest.raises(ValueError, match="pass `gp=True`"):
        CvxpyLayer(problem, [a], [u])
    with pytest.raises(ValueError, match="not DGP"):
        CvxpyLayer(cp.Problem(cp.Minimize(u - a)), [a], [u], gp=True)


def _linear(X):
    return [X[0] >= 0.5, X[1] <= np.array([0.1, 9, -1]), X[:, :2].T @ np.ones(2) == 1, X + X[::-1] <= 1.5]


def _curved(X):
    cones = [cp.SOC(np.array([0.7, 1.0, 2]), X), cp.ExpCone(X[0, :2], np.ones(2), X[1, :2] + 1)]
    return [*cones, cp.PowCone3D(X[0, 1:] + 1, 1 - X[1, 1:], X[0, :2] + 0.9, [0.3, 0.6]), X[1, 2] >= 0]


def _many(X):
    return [cp.PowConeND(X[0] + 1, X[1, 0] + 2, np.array([0.2, 0.3, 0.5]))]


def _semidefinite(X):
    return [X[:, :2] + X[:, :2].T >> 3 * np.eye(2)]


@pytest.mark.parametrize("rules", [_linear, _curved, _many, _semidefinite])
def test_dual_variables_agree_with_clarabel_and_are_differentiable(rules):
    X, T = cp.Variable((2, 3)), cp.Parameter((2, 3), value=np.array([[0.3, 1.1, -0.9], [0.8, -1.2, -0.4]]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - T)), rules(X))
    duals = [dual for rule in problem.constraints for dual in rule.dual_variables]
    layer = CvxpyLayer(problem, [T], duals)
    assert all(dual.value is None for dual in duals)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    shifts = 1e-6 * np.array([0, 1, -1])[:, None, None] * np.cos(np.arange(6)).reshape(1, 2, 3)
    found, changes = jax.jvp(layer, (T.value[None] + shifts,), (np.stack([1e6 * shifts[1]] * 3),))
    assert max(np.abs(dual.value).max() for dual in duals) > 0.1
    for dual, value, change in zip(duals, found, changes, strict=True):
        assert value.shape[1:] == dual.shape
        assert_allclose(value[0].ravel(), np.ravel(dual.value), atol=1e-4)
        assert_allclose(change[0], (value[1] - value[2]) / 2e-6, atol=1e-5)


def test_complex_variables_and_their_duals():
    z, H, p = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True), cp.Parameter()
    rules = [cp.sum(z) == 1j * p + 2, H == np.array([[1, 1j], [-1j, 0]]) * p]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), rules)
    layer = CvxpyLayer(problem, [p], [z, H, rules[0].dual_variables[0]])
    (found, matrix, dual), p.value = layer(np.array([3.0, 4.0])), 4.0
    problem.solve(solver="CLARABEL")
    assert_allclose(found, [[1 + 1.5j] * 2, [1 + 2j] * 2], atol=1e-9)
    assert_allclose(matrix[1], H.value, atol=1e-6)
    assert_allclose(dual[1], rules[0].dual_value, atol=1e-6)
    assert_allclose(jax.grad(lambda p: layer(p)[0][0].imag)(1.0), 0.5)
