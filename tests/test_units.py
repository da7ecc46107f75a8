"""A change of units changes x and its gradient only as the mathematics says."""

import functools
import itertools

import numpy as np
import pytest

from jaxipm import Status, solve_conic
from tests import units
from tests.solving import assert_close, cast, central_difference, solve_and_pull_back

COUNT = 100
TOLERANCE = {np.float64: 1e-5, np.float32: 2e-3}


def x_and_gradient(data, weights, cones, backend):
    """Also return the statuses. The gradient is that of `weights @ x` in c."""
    solution, gradient = solve_and_pull_back(data, {"x": weights}, backend, solve_conic, cones=cones)
    return solution.status, np.float64(solution.x), np.float64(gradient["c"])


def assert_right_or_unsolved(status, errors, dtype, note=""):
    solved = status == Status.SOLVED
    assert (solved | (status == Status.MAX_ITER) | (status == Status.STALLED)).all(), note
    assert solved.mean() >= 0.98, note
    for error in errors:
        assert np.abs(error[solved]).max() < TOLERANCE[dtype], note


@functools.cache
def model_with_gradient(name, backend):
    """The gradient is checked by differences in the model's own units, where everything is of order one."""
    rng = np.random.default_rng(0)
    model = units.MODELS[name](COUNT, rng)
    weights, direction = rng.normal(size=(2, *model.x.shape))
    _, x, gradient = x_and_gradient(model.data, weights, model.cones, backend)

    def loss(data):
        return {"": (weights * x_and_gradient(data, weights, model.cones, backend)[1]).sum(axis=1)}

    assert_close(x, model.x, 1e-8)
    assert_close((gradient * direction).sum(axis=1), central_difference(loss, model.data, {"c": direction})[""], 1e-5)
    return model, weights, gradient


def errors_after(kind, name, dtype, backend, reference_backend, seed=1):
    model, weights, gradient = model_with_gradient(name, reference_backend)
    x, changed = model.x, units.change(model, kind, np.random.default_rng(seed), dtype)
    if kind == "origin" and dtype == np.float32:  # Storing the moved data changed the problem.
        back = units.moved(cast(changed.data, np.float64), -changed.origin)
        _, x, gradient = x_and_gradient(back, weights, model.cones, reference_backend)
    status, new_x, new_gradient = x_and_gradient(changed.data, weights * changed.column, model.cones, backend)
    found = changed.column * (new_x - changed.origin), changed.cost * changed.column * new_gradient
    return status, [
        (a - b) / (1 + np.abs(b).max(axis=1, keepdims=True)) for a, b in zip(found, (x, gradient), strict=True)
    ]


def errors_of_allocation(name, dtype, backend, seed=0, budgets=None, beside=None):
    """`beside` is the budget of a second allocation, which shares nothing with the first."""
    allocation, rng = units.ALLOCATIONS[name], np.random.default_rng(seed)
    weights, probe = rng.uniform(0.5, 2, (COUNT, 4)), rng.normal(size=(COUNT, 4))
    budgets = np.geomspace(*(budgets or allocation.budgets), COUNT)[:, None]
    data = units.allocate(allocation, weights, budgets)
    if beside is not None:
        data = units.joined(data, units.allocate(allocation, weights[::-1], beside + 0 * budgets))
    n = data["c"].shape[1]
    cotangent, cones = np.pad(probe, [(0, 0), (0, n - 4)]), (allocation.cone,) * (n // 2)
    status, x, gradient = x_and_gradient(cast(data, dtype), cotangent, cones, backend)
    gradient = gradient[:, :8]

    shares, steps = allocation.shares(weights, budgets), weights + 1e-30j * np.eye(4)[:, None]
    found = [(gradient * units.allocate(allocation, step, budgets)["c"].imag).sum(axis=1) / 1e-30 for step in steps]
    slopes = np.stack([allocation.shares(step, budgets).imag / 1e-30 for step in steps])
    size = np.abs(slopes).max(axis=(0, 2))
    wrong_x = (x[:, :4] - shares) / np.abs(shares).max(axis=1, keepdims=True)
    return status, [wrong_x, ((found - (slopes * probe[None]).sum(axis=2)) / size[None]).T]


def on_every_back_end(names, in_pure_jax):
    """Pure JAX compiles each model for half a minute, so it takes a few, and each in one precision."""
    on_kernel = itertools.product(names, TOLERANCE, ["native", "sparse"])
    pure = [pytest.param(name, dtype, "xla", marks=pytest.mark.slow) for name, dtype in in_pure_jax.items()]
    return pytest.mark.parametrize("name, dtype, backend", [*on_kernel, *pure], indirect=["backend"])


@on_every_back_end(units.MODELS, dict(lp=np.float64, banded=np.float32, semidefinite=np.float64))
def test_no_change_of_units_origin_or_unrelated_cost_matters(name, dtype, backend, fast_backend):
    for kind in units.CHANGES:
        assert_right_or_unsolved(*errors_after(kind, name, dtype, backend, fast_backend), dtype, kind)


@on_every_back_end(
    units.ALLOCATIONS, dict(entropy=np.float32, cubes=np.float64, squares=np.float32, matrices=np.float32)
)
def test_an_allocation_at_any_budget(name, dtype, backend):
    assert_right_or_unsolved(*errors_of_allocation(name, dtype, backend), dtype)


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_tiny_allocation_beside_one_of_order_one(backend):
    assert_right_or_unsolved(
        *errors_of_allocation("cubes", np.float64, backend, budgets=(1e-6, 1e-3), beside=1), np.float64
    )


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_boost_does_not_make_unique_duals_look_ambiguous(backend, fast_backend):
    for seed in (4, 6):
        assert_right_or_unsolved(
            *errors_after("rows", "second_order", np.float64, backend, fast_backend, seed), np.float64
        )
