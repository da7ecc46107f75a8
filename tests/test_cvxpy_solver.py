"""`problem.solve(solver=JAXIPM())`, against Clarabel and closed forms."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxipm

cp = pytest.importorskip("cvxpy")

from jaxipm.cvxpy import JAXIPM  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::jaxipm.SolveWarning")


# Each model holds many atoms, since every new shape is compiled.
def linear_model(rng):
    x, Y = cp.Variable(5, bounds=[-1, 2]), cp.Variable((2, 3), nonneg=True)
    A, b = rng.normal(size=(8, 5)), 3 * rng.normal(size=8)
    cost = cp.norm1(A @ x - b) + cp.norm_inf(x - 1) + cp.sum_largest(A @ x, 2) + cp.max(Y) + cp.sum(cp.pos(x - 0.3))
    gain = cp.sum(cp.multiply(rng.normal(size=(2, 3)), Y)) + 4
    constraints = [cp.sum(Y, axis=0) == [1, 2, 3], x[0] >= 0.9, x[1] <= -0.8, 2 * x[2] >= 3, Y <= 2.5]
    return cp.Problem(cp.Maximize(gain - cost), constraints)


def quadratic_model(rng):
    x, Y = cp.Variable(5), cp.Variable((2, 3))
    A, b = rng.normal(size=(8, 5)), 3 * rng.normal(size=8)
    cost = cp.quad_form(x, A.T @ A) + cp.sum(cp.huber(A @ x - b)) + cp.sum_squares(Y - A[:2, :3]) + cp.norm1(x) - 7
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= -1, x >= 0.1, Y <= 0.2, Y[0] + Y[1] >= x[:3]])


def second_order_model(rng):
    x, y, Y = cp.Variable(3), cp.Variable(3), cp.Variable((2, 2))
    cost = cp.norm(x - rng.normal(size=3)) + cp.quad_over_lin(x[:2], y[0]) + cp.inv_pos(y[1]) - cp.geo_mean(y[1:])
    cost += cp.sum_squares(Y - 3 * rng.normal(size=(2, 2))) + cp.sum_squares(y) + cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [cp.SOC(y[:2], Y, axis=1), cp.sum(x) == 2, y <= 1.2])


def semidefinite_model(rng):
    X, S = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)
    B, C = rng.normal(size=(2, 3, 3))
    cost = cp.sum_squares(X - 2 * (B + B.T)) + cp.sum_squares(S - C) + cp.lambda_max(S) - cp.lambda_min(X + S) / 3
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1, X - S >> 0.9 * np.eye(3)])


def conic_model(rng):
    return second_order_model(rng) + semidefinite_model(rng)


def answer(problem):
    parts = [variable.value for variable in problem.variables()]
    parts += [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]
    return [np.array(part) for part in parts]


@pytest.mark.parametrize("model", [linear_model, quadratic_model, conic_model])
def test_values_and_duals_agree_with_clarabel(model):
    problem = model(np.random.default_rng(0))
    value = problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    expected = answer(problem)
    assert problem.solve(solver=JAXIPM()) == pytest.approx(value, rel=1e-7)
    assert problem.status == cp.OPTIMAL
    assert problem.solution.opt_val == pytest.approx(value, rel=1e-7)
    for found, wanted in zip(answer(problem), expected, strict=True):
        assert found.shape == wanted.shape
        assert_allclose(found, wanted, atol=1e-4)


class Box:
    """One small problem whose parameters reach every status."""

    def __init__(self, sense=cp.Minimize):
        self.x, self.total = cp.Variable(3), cp.Parameter(value=1.0)
        self.weight, self.top = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(3, value=np.full(3, 0.9))
        cost = self.weight * cp.sum_squares(self.x) - np.array([1 / 3, 0.5, 4]) @ self.x
        self.constraints = [self.x[0] + self.x[1] >= self.total, self.x <= self.top]
        self.problem = cp.Problem(sense(cost if sense is cp.Minimize else -cost), self.constraints)

    def solve(self, **options):
        return self.problem.solve(solver=JAXIPM(), **options)


@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_infeasible_and_unbounded(sense, sign):
    box = Box(sense)
    box.total.value = 2.0
    assert box.solve() == sign * np.inf
    assert (box.problem.status, box.x.value) == (cp.INFEASIBLE, None)
    row, bounds = (constraint.dual_value for constraint in box.constraints)
    assert row > 0
    assert_allclose(bounds / row, [1, 1, 0], atol=1e-6)

    box.weight.value, box.top.value = 0.0, np.array([5, 5, np.inf])
    assert box.solve() == -sign * np.inf
    assert (box.problem.status, box.x.value) == (cp.UNBOUNDED, None)


def test_float64_accuracy_in_float32_mode():
    box = Box()
    with jax.enable_x64(False):
        box.solve()
        assert not jax.config.jax_enable_x64
    assert_allclose(box.x.value, [11 / 24, 13 / 24, 0.9], rtol=1e-12)


def test_iteration_limit_from_either_place():
    for built, given in (({}, {"max_iter": 1}), ({"max_iter": 1}, {}), ({"max_iter": 50}, {"max_iter": 1})):
        problem = linear_model(np.random.default_rng(0))
        with pytest.warns(UserWarning, match="inaccurate"):
            problem.solve(solver=JAXIPM(**built), **given)
        assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 1)
        assert all(np.isfinite(variable.value).all() for variable in problem.variables())


def test_unreachable_tolerance_is_inaccurate():
    problem = quadratic_model(np.random.default_rng(0))
    value = problem.solve(solver=cp.CLARABEL)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert problem.solve(solver=JAXIPM(), tol=1e-30, max_iter=500) == pytest.approx(value, rel=1e-6)
    assert problem.status == cp.OPTIMAL_INACCURATE


def test_false_promise_of_convexity_is_a_solver_error():
    x = cp.Variable(3)
    cost = cp.quad_form(x, np.diag([1.0, -1.0, 1.0]), assume_PSD=True)
    with pytest.raises(cp.SolverError, match="NONCONVEX"):
        cp.Problem(cp.Minimize(cost), [x[0] + x[1] >= 1, x <= 2]).solve(solver=JAXIPM())


def test_warm_start_survives_a_new_solver_object():
    box = Box()
    box.solve()
    cold = box.problem.solver_stats.num_iters
    box.total.value = 1.01
    box.solve()
    assert box.problem.solver_stats.num_iters < cold
    assert box.x.value[:2].sum() == pytest.approx(1.01)
    box.total.value = 1.0
    box.solve(warm_start=False)
    assert box.problem.solver_stats.num_iters == cold


def test_statistics_and_verbosity(capsys):
    box = Box()
    box.solve()
    assert capsys.readouterr().out == ""
    stats = box.problem.solver_stats
    assert stats.solver_name == "JAXIPM" and stats.solve_time > 0
    assert stats.extra_stats.status == jaxipm.Status.SOLVED
    assert stats.extra_stats.z.shape == (1,)  # The other three rows became bounds.
    box.solve(verbose=True, use_quad_obj=True)
    assert "SOLVED after" in capsys.readouterr().out


def test_no_constraints():
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(cp.sum_squares(x) + x[0] + 1)).solve(solver=JAXIPM()) == pytest.approx(0.75)


def test_refusals_give_the_reason():
    with pytest.raises(cp.SolverError, match="integer"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=JAXIPM())
    with pytest.raises(TypeError, match="Unknown option `eps`"):
        Box().solve(eps=1e-3)


def test_cvxpy_is_optional():
    script = "import sys, jaxipm; assert 'cvxpy' not in sys.modules; sys.modules['cvxpy'] = None; import jaxipm.cvxpy"
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert 'pip install ".[cvxpy]"' in errors.splitlines()[-1]
