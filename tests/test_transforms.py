"""The solver under JAX's transformations, and the program that they see."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import Status, solve_qp
from tests import checkers, generators
from tests.generators import COUNT, N, member
from tests.solving import assert_close, assert_status, cast, outputs, solve, solve_and_pull_back

KNOWN = generators.planted()
DATA = KNOWN.data

# A 4 by 8 grid of problems: c varies down it, h across it, Q both ways, and the rest is shared.
ROWS, COLUMNS = 4, COUNT // 4
GRID = member(DATA, 0) | dict(
    Q=DATA["Q"].reshape(ROWS, COLUMNS, N, N), c=DATA["c"][:ROWS], h=DATA["h"][:1] + np.abs(DATA["h"][:COLUMNS])
)
BROADCAST = GRID | {"c": GRID["c"][:, None]}
SPELT_OUT = {
    name: np.broadcast_to(value, (ROWS, COLUMNS, *DATA[name].shape[1:])).reshape(DATA[name].shape)
    for name, value in BROADCAST.items()
}


def _check_grid(function, data, backend):
    """`function(data)` solves the grid, and its gradient sums over the members that share an array."""

    def loss(data):
        solution = function(data)
        return solution.x.sum(), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(data)
    expected, each = solve_and_pull_back(SPELT_OUT, {"x": np.ones((COUNT, N))}, backend)
    assert solution.status.shape == (ROWS, COLUMNS)
    assert_status(solution, Status.SOLVED)
    on_grid = jax.tree.map(lambda array: array.reshape(ROWS, COLUMNS, *array.shape[1:]), (outputs(expected), each))
    assert_close(outputs(solution), on_grid[0], 1e-9)
    for name, value in on_grid[1].items():
        total = value.sum(axis={"Q": (), "c": 1, "h": 0}.get(name, (0, 1)))
        assert_close({name: gradient[name]}, {name: total.reshape(data[name].shape)}, 1e-8)


@pytest.mark.slow_in_pure_jax
def test_eager_equals_jit(backend):
    assert_close(outputs(solve_qp(**DATA, backend=backend)), outputs(solve(DATA, backend)), 1e-10)


def test_batch_axes_broadcast(fast_backend):
    _check_grid(lambda data: solve_qp(**data, backend=fast_backend), BROADCAST, fast_backend)


@pytest.mark.slow_in_pure_jax
def test_nested_vmap_over_some_arguments(backend):
    shared = dict.fromkeys(GRID)
    across = jax.vmap(lambda data: solve_qp(**data, backend=backend), in_axes=(shared | {"Q": 0, "h": 0},))
    _check_grid(jax.vmap(across, in_axes=(shared | {"Q": 0, "c": 0},)), GRID, backend)


def test_vmap_of_grad_over_a_trailing_axis(fast_backend):
    gradient = jax.grad(lambda data: solve_qp(**data, backend=fast_backend).x.sum())
    found = jax.jit(jax.vmap(gradient, in_axes=-1))({name: np.moveaxis(value, 0, -1) for name, value in DATA.items()})
    assert_close(found, solve_and_pull_back(DATA, {"x": np.ones((COUNT, N))}, fast_backend)[1], 1e-9)


def test_grad_through_scan(fast_backend):
    """Three proximal steps on |x|^2 / 2 within a box: each halves x, then clips it."""

    def last(start):
        def step(x, _):
            return solve_qp(2 * jnp.eye(3), -x, lb=0.25, ub=10.0, backend=fast_backend).x, None

        x = jax.lax.scan(step, start, length=3)[0]
        return x.sum(), x

    gradient, x = jax.jit(jax.grad(last, has_aux=True))(np.array([1.5, 8.0, 100.0]))
    assert_close(x, np.array([0.25, 1.0, 2.5]), 1e-9)
    assert_close(gradient, np.array([0.0, 0.125, 0.0]), 1e-9)


def test_a_batch_that_does_not_divide_into_chunks():
    """The last chunk overlaps the one before."""
    v = np.random.default_rng(0).normal(size=(1009, 2))
    assert_close(solve_qp(np.eye(2), -v, lb=0, backend="xla").x, np.maximum(v, 0), 1e-12)


def test_fixed_iter_freezes_finished_members(backend):
    fixed, free = solve(DATA, backend, fixed_iter=True, max_iter=30), solve(DATA, backend)
    assert_status(fixed, Status.SOLVED)
    assert_close(outputs(fixed), outputs(free), 1e-8)
    assert fixed.iterations.max() < 30
    assert_status(solve(generators.infeasible(), backend, fixed_iter=True, max_iter=30), Status.PRIMAL_INFEASIBLE)


def _gradient(**options):
    return jax.jit(jax.grad(lambda data: sum(map(jnp.sum, outputs(solve_qp(**data, **options)).values()))))


def test_fixed_iter_has_no_loop_that_depends_on_the_data():
    assert "while[" in str(_gradient(backend="xla").trace(DATA).jaxpr)
    program = str(_gradient(backend="xla", fixed_iter=True, max_iter=23).trace(DATA).jaxpr)
    assert "while[" not in program
    assert "length=23" in program


def test_the_default_path_has_no_host_callback(backend):
    assert "callback" not in _gradient(backend=backend).lower(DATA).as_text()


def test_auto_picks_the_kernel_on_a_cpu(kernel):
    def lowered(backend):
        return _gradient(backend=backend).trace(DATA).lower(lowering_platforms=("cpu",)).as_text()

    assert "@jaxipm_solve" in lowered("auto")
    assert "@jaxipm_solve" not in lowered("xla")


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_batched_gradient_exports_with_full_precision_products(platform):
    data = cast(generators.planted(n=40, m=50, p=10).data, np.float32)
    module = jax.export.export(_gradient(), platforms=[platform])(data).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"custom_call @(jaxipm|lapack|\w*callback)", module)
    assert ("xf64>" in module) == (platform == "cuda")


def test_a_looser_tolerance_takes_no_more_steps(fast_backend):
    data = generators.degenerate().data
    loose, tight = solve(data, fast_backend, tol=1e-2), solve(data, fast_backend)
    assert_status(loose, Status.SOLVED)
    assert loose.iterations.sum() <= tight.iterations.sum()
    checkers.assert_optimal(data, loose, 1e-1)
