"""float32 is a storage type: a call gives what float64 gives on the same data, rounded."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from benchmarks.families import FAMILIES
from jaxipm import Status, find_feasible, solve_convex, solve_elastic_qp, solve_lp, solve_qp
from jaxipm.nn import Projection, QPLayer
from tests import generators
from tests.solving import assert_close, assert_status, call, cast

COUNT = 400


@pytest.fixture(autouse=True)
def _in_the_default_mode():
    with jax.enable_x64(False):
        yield


def _with_gradient(solve, data, **options):
    def loss(data):
        solution = call(solve, data, **options)
        return jnp.sum(solution.x @ jnp.cos(jnp.arange(solution.x.shape[-1]))), solution

    gradient, solution = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(data))
    return solution, gradient


@functools.cache
def _family(name):
    solve, data = FAMILIES[name](np.random.default_rng(1), COUNT)
    with jax.enable_x64(True):
        return solve, data, *_with_gradient(solve, cast(data, np.float64))


def _errors(found, expected, floor):
    found, expected = found.reshape(COUNT, -1), expected.reshape(COUNT, -1)
    return np.abs(found - expected).max(axis=1) / (floor + np.abs(expected).max(axis=1))


def _assert_as_in_float64(name, **options):
    solve, data, expected, expected_gradient = _family(name)
    solution, gradient = _with_gradient(solve, data, **options)
    assert solution.x.dtype == gradient["c"].dtype == np.float32
    assert_status(expected, Status.SOLVED)
    assert_status(solution, Status.SOLVED)
    assert _errors(solution.x, expected.x, 1e-6).max() < 1e-6
    for argument in data:
        assert _errors(gradient[argument], expected_gradient[argument], 1e-2).max() < 1e-4, argument


@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "risk_limit"])
def test_families_in_users_units(backend, name):
    _assert_as_in_float64(name, backend=backend)


@pytest.mark.slow
def test_a_family_of_cone_programs():
    _assert_as_in_float64("risk_limit")


def _in_float32_arithmetic(name):
    solve, data, expected, _ = _family(name)
    solution = jax.device_get(jax.jit(lambda data: solve(**data, backend="xla", working_dtype=jnp.float32))(data))
    return solution, _errors(solution.x, expected.x, 1e-2)


@pytest.mark.slow
def test_float32_arithmetic_sees_past_large_penalties():
    solution, errors = _in_float32_arithmetic("penalties")
    assert set(solution.status) <= {Status.SOLVED, Status.STALLED}
    assert errors.max() < 1e-3
    assert solution.solved.mean() > 0.98


@pytest.mark.slow
def test_in_float32_arithmetic_a_miss_is_stalled():
    solution, errors = _in_float32_arithmetic("safety_filter")
    assert set(solution.status) <= {Status.SOLVED, Status.STALLED}
    assert errors[solution.solved].max() < 1e-2
    assert solution.solved.mean() > 0.8


@pytest.mark.slow
def test_float32_arithmetic_solves_and_certifies_ordinary_problems():
    solve = jax.jit(lambda data: solve_qp(**data, backend="xla", working_dtype=jnp.float32))
    for family in (generators.planted, generators.planted_lp, generators.degenerate):
        known = family()
        assert_status(solve(known.data), Status.SOLVED)
        assert_close(solve(known.data).x, known.x, 1e-3)
    assert_status(solve(known.data | {name: 0 * known.data[name] for name in "Qc"}), Status.SOLVED)
    assert_status(solve(generators.infeasible()), Status.PRIMAL_INFEASIBLE)
    assert_status(solve(generators.unbounded()), Status.DUAL_INFEASIBLE)


SIGNED = np.array([600.0, -300.0, 200.0])
BOX = dict(lb=-1, ub=1)
KNOWN_ANSWERS = {
    "heavy slack": (solve_qp, dict(Q=np.diag([1, 1e8]), c=[-1, 0], G=[1, -1], h=3, lb=[-2, 0], ub=[2, None]), [1, 0]),
    "conflicting rows": (
        solve_elastic_qp,
        dict(Q=np.eye(2), c=[-0.45, 0.55], G=[[1, -2], [-1, 3]], h=[-2.5, -2.5], penalty=1e4, **BOX),
        [-0.5, -1],
    ),
    "huge penalty": (
        solve_elastic_qp,
        dict(Q=np.eye(2), c=[-0.45, 0.55], G=[[1, -2], [-1, 3]], h=[1.05, 0], penalty=1e15, **BOX),
        [0.35, -0.35],
    ),
    "unscaled features": (
        solve_qp,
        dict(Q=np.outer(SIGNED, SIGNED), c=-np.ones(3), A=[1, -1, 1], b=0, lb=0, ub=100),
        [25, 100, 75],
    ),
    "close ratios": (solve_lp, dict(c=[-8, -52, -23], G=[2.1, 4.3, 1.9], h=2.1, lb=0, ub=1), [0, 0.2 / 4.3, 1]),
}


@pytest.mark.slow_in_pure_jax
@pytest.mark.parametrize("name", KNOWN_ANSWERS)
def test_known_answers(backend, name):
    solve, data, x = KNOWN_ANSWERS[name]
    assert_close(solve(**data, backend=backend, throw=True).x, x, 1e-6)


def test_every_order_and_mode_of_derivative_with_64_bit_types_off(fast_backend, recwarn):
    """The minimiser of `q x^2 / 2 - x` is `1 / q`."""

    def x(q):
        return solve_qp(q.reshape(1, 1), [-1], lb=-5, backend=fast_backend).x[0]

    def twice(q):
        return jax.lax.scan(lambda q, _: (jax.checkpoint(x)(q), None), q, length=2)[0]

    q = jnp.array([0.5, 2.0])
    assert_close(jax.vmap(jax.jacfwd(x))(q), -1 / q**2, 1e-6)
    assert_close(jax.jit(jax.vmap(jax.hessian(x)))(q), 2 / q**3, 1e-6)
    assert_close(jax.grad(jax.grad(jax.grad(x)))(q[1]), -6 / q[1] ** 4, 1e-6)
    assert_close(jax.grad(twice)(q[0]), 1.0, 1e-6)
    assert not jax.config.jax_enable_x64
    assert not recwarn.list


@pytest.mark.parametrize(
    ("platform", "working_dtype", "wide"), [("cuda", None, True), ("cuda", jnp.float32, False), ("tpu", None, False)]
)
def test_the_working_type_follows_the_platform(platform, working_dtype, wide):
    function = jax.jit(lambda c: solve_lp(c, lb=0, working_dtype=working_dtype).x)
    assert ("xf64>" in function.trace(jnp.ones(2)).lower(lowering_platforms=(platform,)).as_text()) == wide


def test_results_keep_the_inputs_type_in_float32_arithmetic(fast_backend):
    with jax.enable_x64(True):
        x = solve_qp(np.eye(2), np.array([-0.1, 1]), lb=0, working_dtype="float32", backend=fast_backend).x
    assert x.dtype == np.float64
    assert_close(np.asarray(x), [np.float32(0.1), 0], 1e-12)


def test_a_layer_forms_its_problem_in_the_working_type(fast_backend):
    """Beside this factor's square, float32 would lose the margin that makes Q definite."""
    layer = QPLayer(2, 0, key=jax.random.key(0), backend=fast_backend)
    layer = jax.tree.map(lambda leaf: jnp.full((2, 2), 1e3) if leaf.shape == (2, 2) else leaf, layer)
    assert_close(layer(jnp.array([1.0, -1.0])), [-1e3, 1e3], 1e-5)
    assert_close(jax.grad(lambda c: layer(c)[0])(jnp.array([1.0, -1.0])), [-500, 500], 1e-5)


def test_a_layer_keeps_its_working_type():
    assert Projection(lb=0, working_dtype=jnp.float32) == Projection(lb=0, working_dtype="float32")


def _entropic(logits, temperature, **options):
    def objective(x, _):
        return temperature * x @ jnp.log(x) - logits @ x

    return solve_convex(objective, jnp.full(len(logits), 0.1), A=np.ones(len(logits)), b=1, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(dict(inequalities=lambda x, _: -x), marks=pytest.mark.slow),
        pytest.param(dict(working_dtype=jnp.float64), marks=pytest.mark.slow),
    ],
    ids=["plain", "nonnegative", "widened"],
)
def test_softmax_at_any_temperature(options):
    rng = np.random.default_rng(0)
    logits, temperature = np.float32(rng.normal(size=(200, 5))), np.float32(10 ** rng.uniform(-3, 1, 200))

    def first(logits, temperature):
        solution = _entropic(logits, temperature, **options)
        return solution.x[0], solution

    gradient, solution = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(logits, temperature)
    x = softmax(np.float64(logits) / temperature[:, None], axis=1)
    assert (x < 1e-40).any() and solution.x.dtype == np.float32
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, x, 1e-6 if "working_dtype" in options else 1e-4)
    assert_close(gradient, x[:, :1] * (np.eye(5)[:1] - x) / temperature[:, None], 2e-3)


@pytest.mark.slow
def test_find_feasible_in_a_wider_type():
    """In float32 these two rows would meet."""
    rows = lambda x, _: jnp.array([x[0] - 1, 1 + 1e-6 - x[0]])  # noqa: E731
    found = jax.jit(lambda x0: find_feasible(rows, x0, working_dtype=jnp.float64))(jnp.zeros(1))
    assert found.status == Status.PRIMAL_INFEASIBLE and found.x.dtype == np.float32
