"""CVXPY evaluates the objective at the solution, which must be in its atoms' domains even where it is on their edge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

cp = pytest.importorskip("cvxpy")

from jaxipm.cvxpy import JAXIPM  # noqa: E402

N = 10
SHARES = {
    "variable": lambda x, rng: x,
    "scaled": lambda x, rng: 0.3 - 0.7 * x,
    "differences": lambda x, rng: cp.hstack([x[0], cp.diff(x)]),
    "dense": lambda x, rng: rng.normal(size=(N, N)) @ x + rng.normal(size=N),
}


def solved_value(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(solver=JAXIPM())
    assert problem.status == "optimal"
    return problem.value


@pytest.mark.parametrize("approx", [True, False])
@pytest.mark.parametrize("form", SHARES)
def test_a_three_halves_power_at_a_vertex(form, approx):
    for seed in range(5):
        shares = SHARES[form](cp.Variable(N), np.random.default_rng(seed))
        cost = np.r_[0, 2 + seed + np.arange(N - 1)] @ shares + cp.sum(cp.power(shares, 1.5, approx=approx))
        assert_allclose(solved_value(cost, [shares >= 0, cp.sum(shares) == 1]), 1, rtol=1e-6)


@pytest.mark.parametrize("form", SHARES)
def test_a_cold_softmax(form):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        shares, costs = SHARES[form](cp.Variable(N), rng), 100 * rng.uniform(size=N)
        value = solved_value(costs @ shares - cp.sum(cp.entr(shares)), [cp.sum(shares) == 1])
        assert_allclose(value, -logsumexp(-costs), rtol=1e-6)


@pytest.mark.parametrize("divergence", [cp.rel_entr, cp.kl_div])
def test_a_divergence_between_two_vanishing_shares(divergence):
    p, q, costs = cp.Variable(N), cp.Variable(N), 1 + 5 * np.arange(N)
    assert_allclose(solved_value(cp.sum(divergence(p, q)) + costs @ (p + q), [cp.sum(p) == 1, cp.sum(q) == 1]), 2, 1e-6)


def test_an_entropic_transport_plan():
    costs, plan = np.subtract.outer(np.arange(6.0), np.arange(6.0)) ** 2, cp.Variable((6, 6))
    cost = cp.sum(cp.multiply(costs, plan)) - 0.02 * cp.sum(cp.entr(plan))
    rules = [cp.sum(plan, axis=0) == 1 / 6, cp.sum(plan, axis=1) == 1 / 6]
    assert_allclose(solved_value(cost, rules), -0.02 * np.log(6), rtol=1e-4)
