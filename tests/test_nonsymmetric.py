"""Exponential and power cones, mixed with the others, on every path. The planted pairs owe nothing to the solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from jaxipm import Exponential, NonNegative, Power, SecondOrder, Status, solve_conic
from tests import cones
from tests.solving import assert_close, assert_status, call, cast, central_difference, dot, random_like

pytestmark = [pytest.mark.also_sparse, pytest.mark.slow_in_pure_jax]

CONES = (Exponential(), Power(0.3), SecondOrder(7), NonNegative(2), Exponential(), Power(0.8))
COUNT, N, P, M = 32, 23, 2, 21
SHAPES = dict(x=(COUNT, N), y=(COUNT, P), z=(COUNT, M), s=(COUNT, M), objective=(COUNT,))


def outputs(solution):
    return {name: getattr(solution, name) for name in SHAPES}


@functools.partial(jax.jit, static_argnums=0)
def _solve_and_pull_back(backend, data, cotangent):
    def differentiable(data):
        solution = call(solve_conic, data, backend, cones=CONES)
        return outputs(solution), solution

    _, pull_back, solution = jax.vjp(differentiable, data, has_aux=True)
    return solution, pull_back(cotangent)[0]


def run(backend, data, dtype=np.float64, **cotangent):
    cotangent = {name: np.zeros(shape) for name, shape in SHAPES.items()} | cotangent
    data = {"smoothing": np.zeros(COUNT)} | data
    return jax.device_get(_solve_and_pull_back(backend, cast(data, dtype), cast(cotangent, dtype)))


def planted(seed=0):
    rng = np.random.default_rng(seed)
    return map(cones.stack, zip(*(cones.planted(CONES, N, P, rng, rank=2 * N) for _ in range(COUNT)), strict=True))


DATA, KNOWN = planted()
WEIGHTS = random_like({name: np.zeros(shape) for name, shape in SHAPES.items()})


def test_planted_solutions_are_found_to_rounding(backend):
    solution, _ = run(backend, DATA)
    assert_status(solution, Status.SOLVED)
    assert_close(outputs(solution), KNOWN, 1e-9)
    assert solution.iterations.max() <= 20


@pytest.mark.parametrize("smoothing", [0.0, 1e-2])
@pytest.mark.parametrize("unit", [1, 1e3])
def test_gradients_of_every_output_in_all_data_agree_with_finite_differences(backend, smoothing, unit):
    data = DATA | {"smoothing": np.full(COUNT, smoothing), "G": unit * DATA["G"], "h": unit * DATA["h"]}
    direction = {name: value * np.abs(data[name]).max() for name, value in random_like(data, seed=1).items()}
    weights = WEIGHTS | {"s": WEIGHTS["s"] / unit, "z": WEIGHTS["z"] * unit}
    change = central_difference(lambda data: outputs(run(backend, data)[0]), data, direction, 1e-7)
    assert_close(dot(direction, run(backend, data, **weights)[1]), dot(weights, change), 1e-4)


def test_a_smoothed_point_is_central(backend):
    solution, _ = run(backend, DATA | {"smoothing": np.full(COUNT, 0.05)})
    assert_status(solution, Status.SOLVED)
    assert_close(solution.z, 0.05 * np.stack([cones.blockwise(cones.central_dual, CONES, s) for s in solution.s]), 1e-7)


def test_certificates(backend):
    rng = np.random.default_rng(0)
    data = cones.stack([cones.infeasible(CONES, N, P, rng) for _ in range(COUNT)])
    solution, gradient = run(backend, data, **WEIGHTS)
    assert_status(solution, Status.PRIMAL_INFEASIBLE)
    assert_close(np.einsum("bij,bi->bj", data["A"], solution.y), -np.einsum("bij,bi->bj", data["G"], solution.z), 1e-7)
    assert_close(dot(dict(b=solution.y, h=solution.z), data), -np.ones(COUNT), 1e-9)
    assert np.max([cones.distance(CONES, z, dual=True) for z in solution.z]) < 1e-9
    assert not gradient["c"].any()

    data = cones.stack([cones.unbounded(CONES, N, P, rng) for _ in range(COUNT)])
    solution, _ = run(backend, data)
    assert_status(solution, Status.DUAL_INFEASIBLE)
    assert np.max([cones.distance(CONES, -G @ x) for G, x in zip(data["G"], solution.x, strict=True)]) < 1e-6
    assert (dot(dict(c=solution.x), data) < 0).all()


def test_bad_members_spoil_no_other(backend):
    data = {name: value.copy() for name, value in DATA.items()}
    data["h"][1, 0], data["h"][2, 4], data["G"][3, 7, 0] = np.inf, -np.inf, np.nan
    (solution, gradient), expected = run(backend, data, **WEIGHTS), run(backend, DATA, **WEIGHTS)[1]
    assert_status(solution, np.where(np.isin(np.arange(COUNT), [1, 2, 3]), Status.INVALID_DATA, Status.SOLVED))
    assert_close(gradient["c"], expected["c"] * solution.solved[:, None], 1e-12)


def test_float32_gives_what_float64_does(backend):
    expected, expected_gradient = run(backend, cast(DATA, np.float32), x=WEIGHTS["x"])
    with jax.enable_x64(False):
        solution, gradient = run(backend, DATA, np.float32, x=WEIGHTS["x"])
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, expected.x, 1e-6)
    assert_close(gradient["c"], expected_gradient["c"], 1e-5)


def _softmax(scores, backend, **options):
    """Maximise `scores'x + sum(t)` with `(t, x, 1)` in the cone, which bounds t by the entropy."""
    n = scores.shape[-1]
    G = -np.hstack([np.kron(np.eye(n), np.eye(3)[:, [row]]) for row in (1, 0)])
    data = dict(c=-jnp.concatenate([scores, jnp.ones_like(scores)], -1), A=np.repeat([[1.0, 0.0]], n, 1), b=np.ones(1))
    data |= dict(G=G, h=np.tile([0.0, 0, 1], n))
    return call(functools.partial(solve_conic, None), data, backend, cones=[Exponential()] * n, **options)


def test_a_softmax_and_its_gradient_where_shares_underflow(backend):
    rng = np.random.default_rng(0)
    scores, w = rng.normal(size=(64, 6)) * np.logspace(-1, 3, 64)[:, None], rng.normal(size=(64, 6))

    def loss(scores):
        solution = _softmax(scores, backend)
        return jnp.sum(w * solution.x[:, :6]), solution

    (gradient, solution), shares = jax.jit(jax.grad(loss, has_aux=True))(scores), softmax(scores, axis=1)
    assert shares.min() == 0
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x[:, :6], shares, 1e-9)
    assert_close(gradient, shares * (w - np.sum(shares * w, axis=1, keepdims=True)), 1e-8)


def test_a_warm_start(backend):
    scores = np.random.default_rng(0).normal(size=(8, 4))
    previous = _softmax(scores, "auto")
    solution = _softmax(scores + 1e-3 * scores**2, backend, warm_start=previous)
    assert_close(solution.x[:, :4], softmax(scores + 1e-3 * scores**2, axis=1), 1e-10)
    assert not solution.iterations.any()


def _spend(prices, backend):
    """The most of `x^0.3 y^0.7` that one unit of money buys."""
    data = dict(c=np.array([0.0, 0, -1]), A=jnp.append(prices, 0)[None], b=np.ones(1), G=-np.eye(3), h=np.zeros(3))
    return call(functools.partial(solve_conic, None), data, backend, cones=[Power(0.3)]).x[2]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native"], indirect=True)
def test_higher_derivatives(backend):
    """The rule is the same on every path."""
    point = jnp.array([0.5, 2.0])
    for found, expected in (
        (lambda p: _spend(p, backend), lambda p: (0.3 / p[0]) ** 0.3 * (0.7 / p[1]) ** 0.7),
        (lambda v: _softmax(v, backend).x[0], lambda v: jax.nn.softmax(v)[0]),
    ):
        assert_close(jax.jit(jax.hessian(found))(point), jax.hessian(expected)(point), 1e-8)
    third = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(found))))(point)
    assert_close(third, jax.jacfwd(jax.hessian(expected))(point), 1e-8)


def test_projections_onto_the_edges_have_finite_derivatives(backend):
    """Every point with entries of -1, 0 and 1, and so every face, the tip and the kinks between them."""
    points = np.indices((3, 3, 3)).reshape(3, -1).T - 1.0
    points = np.resize(np.hstack([points, points, np.zeros((27, 9)), points, points]), (COUNT, M))
    data = dict(Q=np.eye(N), A=np.zeros((P, N)), b=np.zeros(P), G=-np.eye(M, N), h=np.zeros(M))
    solution, gradient = run(
        backend, cones.stack([data | {"c": -np.pad(point, (0, N - M))} for point in points]), x=WEIGHTS["x"]
    )
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x[:, :M], np.stack([cones.blockwise(cones.project, CONES, point) for point in points]), 1e-3)
    # A projection shortens every vector.
    assert (np.linalg.norm(gradient["c"], axis=1) <= np.linalg.norm(WEIGHTS["x"], axis=1)).all()
