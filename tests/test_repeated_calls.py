"""Calls outside `jit` that are like an earlier one, and warm starts from an array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import SecondOrder, SolveError, SolveWarning, Sparse, solve_conic, solve_convex, solve_elastic_qp, solve_qp
from tests import generators
from tests.solving import assert_close, assert_status, cast, solve


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray])
def test_a_repeated_call_follows_its_data_types_and_options(kernel, wrap):
    def nearest(v, dtype, ub, **options):
        return solve_qp(wrap(np.eye(2, dtype=dtype)), wrap(-np.array(v, dtype)), ub=ub, **options).x

    for dtype in (np.float64, np.float32, np.float64):
        for v, ub in (([3, 0], 1.0), ([0, 5], 2.0), ([4, 4], 3)):
            assert (x := nearest(v, dtype, ub)).dtype == dtype
            assert_close(x, np.minimum(v, ub), 1e-6)
    for k in (0.25, 4.0):  # (v - x) (ub - x) = k.
        assert_close(nearest([0, 0], float, 0.0, smoothing=k), np.full(2, -np.sqrt(k)), 1e-6)
    with pytest.raises(ValueError, match="`smoothing`"):
        nearest([0, 0], float, 0.0, smoothing=-1.0)
    with jax.enable_x64(False):
        assert nearest([3, 0], np.float64, 1.0).dtype == np.float32


def test_a_repeated_call_still_reports_and_checks(kernel):
    data = dict(Q=np.eye(2), c=np.ones(2), G=np.ones((1, 2)), h=np.ones(1))
    for _ in range(2):
        with pytest.warns(SolveWarning):
            solve_qp(**data, lb=1.0)
        with pytest.raises(SolveError):
            solve_qp(**data, lb=1.0, throw=True)
        assert solve_elastic_qp(**data, lb=1.0, penalty=jnp.ones(1), throw=True).solved
        with pytest.raises(ValueError, match="`penalty`"):
            solve_elastic_qp(**data, lb=1.0, penalty=-jnp.ones(1), throw=True)
        assert solve_qp(**data, max_iter=1).solved
        with pytest.raises(TypeError, match="`max_iter`"):
            solve_qp(**data, max_iter=True)


def test_a_repeated_call_follows_the_zeros(kernel):
    c, diagonal = np.ones(150), np.arange(1.0, 151)
    for Q in (np.diag(diagonal) + 1, np.diag(diagonal), np.diag(diagonal) + 2):
        assert_close(solve_qp(Q, c).x, -np.linalg.solve(Q, c), 1e-9)
    for order in (np.arange(150), np.arange(150)[::-1], np.arange(150)):
        assert_close(solve_qp(Sparse(diagonal, order, order, (150, 150)), c).x, -1 / diagonal[order], 1e-9)


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_array_is_a_guess_at_x(backend, dtype):
    known = generators.planted()
    guess, data = known.x.astype(dtype), cast(known.data, dtype)
    guess[1], guess[2], guess[3, 0] = 1e6, np.inf, np.nan
    solution = solve(data | {"warm_start": guess}, backend)
    assert_status(solution, 0)
    assert_close(solution.x, known.x, 1e-9 if dtype == np.float64 else 1e-4)
    assert not solution.iterations[4:].any() and solution.iterations[3] == solve(data, backend).iterations[3] > 0


def test_a_guess_serves_soft_rows_and_cones(kernel):
    data = generators.planted().data | {"penalty": np.array(0.5)}
    cold = solve(data, "native", solve_elastic_qp)
    warm = solve(data | {"warm_start": cold.x}, "native", solve_elastic_qp)
    assert (cold.z == 0.5).any() and not warm.iterations.any()
    assert_close(warm.x, cold.x, 1e-9)

    ball = dict(G=-np.eye(3, 2, k=-1), h=[1, 0, 0], cones=[SecondOrder(3)])
    guesses = np.array([[0.6, 0.8], [5, 5], [0, 0], [np.nan, 0]])
    assert_close(solve_conic(None, [-3, -4], **ball, warm_start=guesses).x, np.tile([0.6, 0.8], (4, 1)), 1e-8)
    for bad, error in ((np.zeros(3), ValueError), ("cold", TypeError)):
        with pytest.raises(error, match="`warm_start`"):
            solve_conic(None, [-3, -4], **ball, warm_start=bad)


@pytest.mark.slow
def test_a_guess_serves_a_smooth_program_if_it_is_in_the_domain():
    guesses = np.array([[1.0], [-1], [np.nan]])
    solution = solve_convex(lambda x, _: jnp.sum(x - jnp.log(x)), np.array([30.0]), warm_start=guesses)
    assert_close(solution.x, np.ones((3, 1)), 1e-8)
    assert solution.iterations[0] < solution.iterations[1] == solution.iterations[2]
