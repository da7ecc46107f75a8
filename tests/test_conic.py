"""Cone programs. Compilation dominates, so most tests share one program, with one shape and one mix of cones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import PSD, NonNegative, SecondOrder, Status, solve_conic
from tests import cones
from tests.solving import assert_close, assert_status, call, cast, central_difference, dot, random_like

pytestmark = [pytest.mark.also_sparse, pytest.mark.slow_in_pure_jax]

CONES = [SecondOrder(3), NonNegative(2), PSD(3), SecondOrder(3), NonNegative(1)]
BALL, PLAIN, MATRIX = slice(0, 3), slice(3, 5), slice(5, 11)
COUNT, N, P, M = 8, 15, 2, 15
IDENTITY = np.concatenate([cones.identity(cone) for cone in CONES])
SHAPES = dict(x=(COUNT, N), y=(COUNT, P), z=(COUNT, M), s=(COUNT, M), objective=(COUNT,))


def outputs(solution):
    return {name: getattr(solution, name) for name in SHAPES}


_chosen = {}


@pytest.fixture(autouse=True)
def _on_each_back_end(backend):
    _chosen["backend"] = backend


@functools.partial(jax.jit, static_argnames="backend")
def _solve_and_pull_back(data, cotangent, backend):
    def differentiable(data):
        solution = call(solve_conic, data, backend, cones=CONES)
        return outputs(solution), solution

    _, pull_back, solution = jax.vjp(differentiable, data, has_aux=True)
    return solution, pull_back(cotangent)[0]


def run(data, **cotangent):
    """The solution, and the gradient of the outputs that `cotangent` weights."""
    cotangent = {name: np.zeros(shape) for name, shape in SHAPES.items()} | cotangent
    return jax.device_get(_solve_and_pull_back({"smoothing": np.zeros(COUNT)} | data, cotangent, **_chosen))


def planted(seed=0, **options):
    rng = np.random.default_rng(seed)
    return map(cones.stack, zip(*(cones.planted(CONES, N, P, rng, **options) for _ in range(COUNT)), strict=True))


def kkt_errors(data, solution, target=0.0):
    members = (jax.tree.map(lambda array, i=i: array[i], (data, solution)) for i in range(COUNT))
    return np.array([cones.kkt_error(CONES, one, s.x, s.y, s.z, s.s, target) for one, s in members])


def projection(points, G=None, h=0.0):
    """The nearest `x` to each point with `h - Gx` in the cones; by default, with `x` in them."""
    data = dict(Q=np.eye(N), A=np.zeros((P, N)), b=np.zeros(P), G=-np.eye(N) if G is None else G, h=h * np.ones(M))
    return cones.stack([data | {"c": -point} for point in points])


DATA, KNOWN = planted()
WEIGHTS = random_like({name: np.zeros(shape) for name, shape in SHAPES.items()})


def test_planted_solutions_are_found_to_rounding():
    solution, _ = run(DATA)
    assert_status(solution, Status.SOLVED)
    assert_close(outputs(solution), KNOWN, 1e-10)
    assert solution.iterations.max() <= 15


@pytest.mark.parametrize("rank", [0, 3])
def test_a_singular_objective(rank):
    data, _ = planted(1, rank=rank)
    solution, _ = run(data)
    assert_status(solution, Status.SOLVED)
    assert kkt_errors(data, solution).max() < 1e-7


def test_singular_objectives_are_nearly_always_polished():
    """Where x is not unique, about one polish in two thousand fails, and leaves the iterate."""
    batches = [next(planted(seed, rank=rank)) for seed in range(50) for rank in (0, 3)]
    errors = np.concatenate([kkt_errors(data, run(data)[0]) for data in batches])
    assert np.isfinite(errors).all() and np.sum(errors > 1e-7) <= 2


@pytest.mark.parametrize("smoothing", [0.0, 1e-2])
def test_gradients_of_every_output_in_all_data_agree_with_finite_differences(smoothing):
    data = DATA | {"smoothing": np.full(COUNT, smoothing)}
    direction = random_like(data if smoothing else DATA, seed=1)
    change = central_difference(lambda data: outputs(run(data)[0]), data, direction)
    assert_close(dot(direction, run(data, **WEIGHTS)[1]), dot(WEIGHTS, change), 1e-5)


def test_the_projection_onto_a_ball_and_its_derivative():
    G, points, w = np.zeros((M, N)), KNOWN["x"], WEIGHTS["x"]
    G[1:3, :2] = -np.eye(2)
    solution, gradient = run(projection(points, G, IDENTITY), x=w)
    length = np.linalg.norm(points[:, :2], axis=1, keepdims=True)
    outside, normal = length > 1, points[:, :2] / length
    assert 0 < outside.sum() < COUNT
    along = (normal * w[:, :2]).sum(axis=1, keepdims=True)
    assert_close(solution.x[:, :2], points[:, :2] / np.maximum(length, 1), 1e-12)
    assert_close(-gradient["c"][:, :2], np.where(outside, (w[:, :2] - along * normal) / length, w[:, :2]), 1e-9)
    assert_close(gradient["h"][:, :1], outside * along, 1e-9)


def with_spectra(spectra):
    rotations = np.linalg.qr(np.random.default_rng(2).normal(size=(COUNT, 3, 3)))[0]
    points = KNOWN["x"].copy()
    points[:, MATRIX] = [cones.pack(V @ np.diag(e) @ V.T) for V, e in zip(rotations, spectra, strict=True)]
    return points, rotations


def test_the_projection_onto_semidefinite_matrices_and_its_derivative_with_repeated_eigenvalues():
    spectra = np.array(
        [[3, 1, -2], [2, 2, -1], [2, -1, -1], [1, 1, 1], [-1, -1, -1], [1, 1 + 1e-9, -1], [9, 0.01, -5], [1, -0.01, -4]]
    )
    points, rotations = with_spectra(spectra)
    solution, gradient = run(projection(points), x=WEIGHTS["x"])
    assert_close(solution.x, np.stack([cones.blockwise(cones.project, CONES, point) for point in points]), 1e-12)
    for V, e, w, found in zip(rotations, spectra, WEIGHTS["x"], -gradient["c"], strict=True):
        slopes = np.add.outer(np.maximum(e, 0), np.maximum(e, 0)) / np.add.outer(np.abs(e), np.abs(e))
        assert_close(found[MATRIX], cones.pack(V @ (slopes * (V.T @ cones.unpack(w[MATRIX]) @ V)) @ V.T), 1e-9)


def test_at_a_tip_the_derivative_is_zero_and_at_a_kink_it_is_that_of_a_projection():
    points, _ = with_spectra([[0, 0, 0], [1, 0, -1], [1, 0, 0], [0, 0, -1]] * 2)
    points[:4, BALL], points[4:, BALL] = [-2, 1, 0.5], [[0, 0, 0], [5, 3, 4], [-5, 3, 4], [1, 1, 0]]
    solution, gradient = run(projection(points), x=WEIGHTS["x"])
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, np.stack([cones.blockwise(cones.project, CONES, point) for point in points]), 1e-10)
    assert all(np.isfinite(value).all() for value in gradient.values())
    assert_close(gradient["c"][:4, BALL], np.zeros((4, 3)), 1e-9)
    for block in (BALL, MATRIX):  # Every Jacobian J of a projection has |Jw|^2 <= w'Jw.
        image, w = -gradient["c"][:, block], WEIGHTS["x"][:, block]
        assert ((image * (w - image)).sum(axis=1) > -1e-8).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("names", ["Qc", "Gh"])
def test_units_change_nothing(names, factor):
    solution, gradient = run(DATA | {name: factor * DATA[name] for name in names}, x=WEIGHTS["x"])
    assert_close(solution.x, KNOWN["x"], 1e-9)
    rescaled = {name: value * (factor if name in names else 1) for name, value in gradient.items()}
    expected = run(DATA, x=WEIGHTS["x"])[1]
    assert_close(rescaled, {name: expected[name] for name in DATA}, 1e-7)


@pytest.mark.parametrize("smoothing", [1.0, 1e-3, 1e-8])
def test_smoothing_returns_the_point_of_the_central_path(smoothing):
    solution, _ = run(DATA | {"smoothing": np.full(COUNT, smoothing)})
    assert_status(solution, Status.SOLVED)
    assert kkt_errors(DATA, solution, smoothing).max() < min(1e-3 * smoothing, 1e-8)


def test_no_step_from_a_point_on_the_central_path_goes_astray():
    """There the axis of a second-order cone's frame is all rounding. That shows in about one member of a hundred."""
    for seed in range(1, 60):
        data, _ = planted(seed)
        solution, _ = run(data | {"smoothing": np.ones(COUNT)})
        assert_status(solution, Status.SOLVED)
        assert kkt_errors(data, solution, 1.0).max() < 1e-8


def test_a_huge_cost_hides_no_force_along_a_curved_boundary(backend):
    """The cost only presses the last variable on to zero. The others have a planted solution on the unit sphere."""
    rng, count, n = np.random.default_rng(5), 512, 5
    x, root = rng.normal(size=(count, n)), rng.normal(size=(count, n, n))
    x, Q = x / np.linalg.norm(x, axis=1, keepdims=True), root @ root.mT / n + np.eye(n) / 5
    c = np.column_stack([-np.einsum("bij,bj->bi", Q, x) - 3 * x, np.logspace(8, 11, count)])
    G, h = -np.eye(n + 2, n + 1, k=-1), np.eye(n + 2)[0]
    Q, ball = np.pad(Q, [(0, 0), (0, 1), (0, 1)]), [SecondOrder(n + 1), NonNegative(1)]
    solution = call(solve_conic, dict(Q=Q, c=c, G=G, h=h), backend, cones=ball)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x[:, :n], x, 2e-4)  # Unpolished, it may be off by about `sqrt(tol)`.


def test_infeasibility_has_a_certificate():
    rng = np.random.default_rng(3)
    data = cones.stack([cones.infeasible(CONES, N, P, rng) for _ in range(COUNT)])
    solution, gradient = run(data, x=WEIGHTS["x"])
    assert_status(solution, Status.PRIMAL_INFEASIBLE)
    assert not any(value.any() for value in gradient.values())
    for A, b, G, h, y, z in zip(*(data[name] for name in "AbGh"), solution.y, solution.z, strict=True):
        assert np.max([np.abs(y @ A + z @ G).max(), cones.distance(CONES, z)]) < -1e-7 * (b @ y + h @ z)


def test_unboundedness_has_a_ray():
    rng = np.random.default_rng(4)
    data = cones.stack([cones.unbounded(CONES, N, P, rng) for _ in range(COUNT)])
    solution, _ = run(data)
    assert_status(solution, Status.DUAL_INFEASIBLE)
    for Q, c, A, G, x in zip(*(data[name] for name in "QcAG"), solution.x, strict=True):
        assert np.max([np.abs(Q @ x).max(), np.abs(A @ x).max(), cones.distance(CONES, -G @ x)]) < -1e-6 * (c @ x)


def test_only_a_plain_row_can_be_absent_and_a_bad_member_harms_no_other():
    points = -np.abs(KNOWN["x"])
    data = projection(points)
    data["h"][0, PLAIN], data["h"][1, 0], data["G"][2, 7, 0] = np.inf, np.inf, np.nan
    solution, gradient = run(data, x=WEIGHTS["x"])
    np.testing.assert_array_equal(solution.status == Status.INVALID_DATA, np.isin(np.arange(COUNT), [1, 2]))
    assert_close(solution.x[0, PLAIN], points[0, PLAIN], 1e-12)
    assert_close(
        solution.x[3:], np.stack([cones.blockwise(cones.project, CONES, point) for point in points[3:]]), 1e-12
    )
    assert np.isfinite(gradient["G"]).all()


@pytest.mark.parametrize("backend", ["native"], indirect=True)
def test_second_derivatives_of_the_projection_onto_a_ball():
    G, w, point = -np.eye(3, 2, k=-1), np.array([0.3, -1.1]), np.array([1.5, 0.7])

    def found(point):
        return w @ solve_conic(np.eye(2), -point, G=G, h=np.eye(3)[0], cones=[SecondOrder(3)]).x

    expected = jax.jit(jax.hessian(lambda point: w @ point / jnp.linalg.norm(point)))
    assert_close(jax.jit(jax.hessian(found))(point), expected(point), 1e-10)


def test_a_larger_matrix_in_float32_from_a_warm_start(backend):
    rng, kinds = np.random.default_rng(5), [PSD(7)]
    members = [cones.planted(kinds, 20, 0, rng) for _ in range(COUNT)]
    data, known = map(cones.stack, zip(*members, strict=True))
    solve = jax.jit(lambda data, start: call(solve_conic, data, backend, cones=kinds, warm_start=start))
    data = cast(data, np.float32)
    layout = jax.eval_shape(lambda data: solve_conic(**data, cones=kinds), data)
    failed = jax.tree.map(lambda like: np.full(like.shape, int(Status.PRIMAL_INFEASIBLE), like.dtype), layout)
    cold = solve(data, failed)
    assert_status(cold, Status.SOLVED)
    assert cold.x.dtype == np.float32
    assert_close(cold.x, known["x"], 1e-3)
    moved = data | {"c": data["c"] * (1 + 0.01 * rng.normal(size=(COUNT, 20))).astype(np.float32)}
    warm, again = solve(moved, cold), solve(moved, failed)
    assert_status(warm, Status.SOLVED)
    assert_close(warm.x, again.x, 1e-3)
    assert warm.iterations.sum() <= 0.6 * again.iterations.sum()
