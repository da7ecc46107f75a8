"""An LP with many variables and few rows is sparse, however its rows are given: its Q is all zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import solve_elastic_qp, solve_lp

N = 20_000  # Past the dense limit.
WORTH, ROW, BEST_TEN = np.linspace(1, 2, N), np.ones(N), np.arange(N) >= N - 10


@pytest.mark.parametrize(
    "solve",
    [
        lambda: solve_lp(-WORTH, G=ROW, h=10, lb=0, ub=1),
        lambda: solve_lp(-WORTH, A=jnp.asarray(ROW), b=10, lb=0, ub=1),
        lambda: jax.jit(lambda G: solve_lp(-WORTH, G=G, h=10, lb=0, ub=1))(ROW),
        lambda: solve_elastic_qp(None, -WORTH, G=ROW, h=10, lb=0, ub=1, penalty=5),
        lambda: solve_lp(WORTH[-11:-9].mean() - WORTH, lb=0, ub=1),
    ],
    ids=["inequality", "equality", "traced", "elastic", "no rows"],
)
@jax.enable_x64(False)
def test_a_knapsack_takes_the_best_items(solve, kernel):
    solution = solve()
    assert solution.solved
    assert_allclose(solution.x, BEST_TEN, atol=1e-6)


def test_a_knapsacks_value_falls_with_each_weight_at_the_marginal_price(kernel):
    gradient = jax.grad(lambda G: solve_lp(-WORTH, G=G, h=10.5, lb=0, ub=1).objective)(ROW)
    assert_allclose(gradient, WORTH[-11] * (BEST_TEN + 0.5 * (np.arange(N) == N - 11)), atol=1e-6)
