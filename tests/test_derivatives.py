"""Every output's derivative in all data, in both modes and to second order."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxipm import solve_lp, solve_qp
from tests import generators
from tests.generators import COUNT
from tests.solving import (
    OUTPUTS,
    assert_close,
    central_difference,
    dot,
    outputs,
    random_like,
    solve,
    solve_and_pull_back,
)

KNOWN = generators.planted()
DATA = KNOWN.data


@pytest.mark.parametrize("name", DATA)
def test_reverse_mode_matches_finite_differences(backend, name):
    direction = random_like({name: DATA[name]})
    slopes = central_difference(lambda data: outputs(solve(data, backend)), DATA, direction)
    for output in OUTPUTS:
        cotangent = random_like({output: slopes[output]}, seed=1)
        gradient = solve_and_pull_back(DATA, cotangent, backend)[1]
        assert_close({output: dot(direction, gradient)}, {output: dot(cotangent, slopes)}, 1e-5)


@pytest.mark.slow_in_pure_jax
def test_forward_mode_and_forward_over_reverse_match_finite_differences(backend):
    direction, cotangent = random_like(DATA), random_like(outputs(solve(DATA, backend)), seed=1)

    def values_and_gradient(data):
        values, pull_back = jax.vjp(lambda data: outputs(solve_qp(**data, backend=backend)), data)
        return values | pull_back(cotangent)[0]

    def by_reverse_mode(data):
        solution, gradient = solve_and_pull_back(data, cotangent, backend)
        return outputs(solution) | gradient

    slopes = jax.jit(lambda data, direction: jax.jvp(values_and_gradient, (data,), (direction,))[1])(DATA, direction)
    assert_close(slopes, central_difference(by_reverse_mode, DATA, direction), 1e-5)


@pytest.mark.slow_in_pure_jax
def test_solve_lp_matches_finite_differences(backend):
    data = {name: value for name, value in generators.planted_lp().data.items() if name != "Q"}
    direction = random_like(data)
    slopes = central_difference(lambda data: outputs(solve(data, backend, solve_lp)), data, direction, step=1e-7)
    cotangent = random_like(slopes, seed=1)
    gradient = solve_and_pull_back(data, cotangent, backend, solve_lp)[1]
    assert_close(dot(direction, gradient), dot(cotangent, slopes), 1e-4)


def test_the_objective_has_the_duals_as_its_gradient(backend):
    gradient = solve_and_pull_back(DATA, {"objective": np.ones(COUNT)}, backend)[1]
    x = KNOWN.x
    expected = dict(Q=x[:, :, None] * x[:, None, :] / 2, c=x, b=-KNOWN.y, h=-KNOWN.z, lb=KNOWN.z_lb, ub=-KNOWN.z_ub)
    assert_close(gradient, expected, 1e-8)


def test_dependent_rows_leave_the_gradient_in_c_exact(backend):
    known = generators.rank_deficient()
    direction, cotangent = random_like({"c": known.x}), random_like({"x": known.x}, seed=1)
    slopes = central_difference(lambda data: outputs(solve(data, backend)), known.data, direction)
    gradient = solve_and_pull_back(known.data, cotangent, backend)[1]
    assert_close(dot(direction, gradient), dot(cotangent, slopes), 1e-5)
    assert all(np.isfinite(value).all() for value in gradient.values())


def test_degenerate_problems_have_finite_gradients(backend):
    for known in map(generators.degenerate, range(8)):
        gradient = solve_and_pull_back(known.data, random_like({"x": known.x}), backend)[1]
        assert all(np.isfinite(value).all() for value in gradient.values())


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_gradient_follows_a_change_of_units(backend, factor):
    factors = dict(Q=factor, c=factor, A=1 / factor, b=1 / factor, G=factor, h=factor, lb=1.0, ub=1.0)
    cotangent = random_like({"x": KNOWN.x})
    gradient = solve_and_pull_back({name: factors[name] * DATA[name] for name in DATA}, cotangent, backend)[1]
    expected = solve_and_pull_back(DATA, cotangent, backend)[1]
    assert_close({name: factors[name] * gradient[name] for name in DATA}, expected, 1e-6)


@pytest.mark.slow_in_pure_jax
def test_second_order(backend):
    data = generators.member(DATA, 0)
    data |= dict(lb=data["lb"].clip(-100), ub=data["ub"].clip(max=100))  # check_grads subtracts its arguments.
    function = jax.jit(lambda data: outputs(solve_qp(**data, backend=backend)))
    modes = ("rev",) if backend == "xla" else ("fwd", "rev")  # Each pairing of modes is compiled anew.
    check_grads(function, (data,), order=2, modes=modes, eps=1e-5, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("fixed_iter", [False, True])
@pytest.mark.slow_in_pure_jax
def test_what_the_backward_pass_keeps_does_not_grow_with_max_iter(backend, fixed_iter):
    def numbers_kept(max_iter):
        def x(data):
            return solve_qp(**data, backend=backend, max_iter=max_iter, fixed_iter=fixed_iter).x

        pull_back = jax.eval_shape(lambda data: jax.vjp(x, data)[1], DATA)
        return sum(np.prod(leaf.shape, dtype=int) for leaf in jax.tree.leaves(pull_back))

    assert 0 < numbers_kept(5) == numbers_kept(500)
