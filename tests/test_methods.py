"""The classic methods on LPs and QPs. One batch holds every kind of problem, so that each method is compiled once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Barrier, PotentialReduction, PrimalDual, ShortStep, Status, central_path, solve_lp, solve_qp

from . import generators
from .checkers import assert_farkas, assert_optimal, assert_ray

COUNT = 6
FOR_QPS, FOR_LPS = [PrimalDual(), Barrier()], [ShortStep(), PotentialReduction()]


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


VERTEX, PINNED, CURVED = generators.planted_lp(0, COUNT), generators.planted_lp(1, COUNT), generators.planted(0, COUNT)
PINNED.data["lb"][:, 0] = PINNED.data["ub"][:, 0] = PINNED.x[:, 0]
KINDS = {
    "vertex": VERTEX.data,
    "no interior": PINNED.data,
    "infeasible": generators.infeasible(0, COUNT),
    "unbounded": generators.unbounded(0, COUNT),
    "curved": CURVED.data,
}


@functools.cache
def _solve_all(method):
    data = {name: np.concatenate([kind[name] for kind in KINDS.values()]) for name in VERTEX.data}
    data = data | dict(Q=None) if method in FOR_LPS else data

    def x_sum(h):
        solution = solve_qp(**data | dict(h=h), method=method, history=True)
        return solution.x.sum(), solution

    # The derivative rule does not depend on the method, so it is compiled for one of them.
    function = jax.grad(x_sum, has_aux=True) if method == ShortStep() else x_sum
    results = jax.device_get(jax.jit(function)(data["h"]))
    return jax.tree.map(lambda leaf: leaf.reshape(len(KINDS), COUNT, *leaf.shape[1:]) if leaf.ndim else leaf, results)


def solve(kind, method):
    return jax.tree.map(lambda leaf: leaf[list(KINDS).index(kind)], _solve_all(method)[1])


def problem(kind, method):
    return KINDS[kind] | dict(Q=None) if method in FOR_LPS else KINDS[kind]


def trajectories(method, kind="vertex"):
    """For each member: its data, and at each step x, y, and the duals and true slacks of the rows that are present."""
    solution = solve(kind, method)
    for i, steps in enumerate(solution.iterations):
        data, history = generators.member(KINDS[kind], i), jax.tree.map(lambda a, i=i: a[i], solution.history)
        G = np.vstack([data["G"], -np.eye(generators.N), np.eye(generators.N)])
        h = np.concatenate([data["h"], -data["lb"], data["ub"]])
        x, y, z, s, present = history.x[:steps], history.y[:steps], history.z[:steps], history.s[:steps], h < np.inf
        assert steps > 3
        np.testing.assert_allclose(s[:, present], h[present] - x @ G[present].T, atol=1e-9)
        yield data | dict(G=G[present]), x, y, z[:, present], s[:, present]


def assert_strictly_feasible(data, x, y, z, s):
    assert np.all(s > 0) and np.all(z > 0)
    np.testing.assert_allclose(x @ data["A"].T - data["b"], 0, atol=1e-9)
    np.testing.assert_allclose(data["c"] + y @ data["A"] + z @ data["G"], 0, atol=1e-9)


@each(FOR_QPS + FOR_LPS)
@pytest.mark.parametrize(("kind", "x"), [("vertex", VERTEX.x), ("no interior", PINNED.x)])
def test_ends_at_the_exact_vertex(kind, x, method):
    solution = solve(kind, method)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, x, atol=1e-11)
    assert_optimal(problem(kind, method), solution, 1e-11)


@each(FOR_QPS)
def test_solves_qps(method):
    solution = solve("curved", method)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, CURVED.x, atol=1e-11)


@each(FOR_QPS + FOR_LPS)
def test_infeasible_problems_get_a_certificate(method):
    solution = solve("infeasible", method)
    assert np.all(solution.status == Status.PRIMAL_INFEASIBLE)
    assert_farkas(problem("infeasible", method), solution)


def test_primal_dual_makes_no_claim_on_unbounded_problems():
    solution = solve("unbounded", PrimalDual())
    assert np.all(solution.status == Status.STALLED) and np.isfinite(solution.x).all()


@each([Barrier(), *FOR_LPS])
def test_unbounded_problems_get_a_ray(method):
    solution = solve("unbounded", method)
    assert np.all(solution.status == Status.DUAL_INFEASIBLE)
    assert_ray(problem("unbounded", method), solution)


def test_gradient_is_that_of_the_vertex():
    gradient = _solve_all(ShortStep())[0]
    assert not gradient[2:4].any()
    for i in range(COUNT):
        data, active = generators.member(VERTEX.data, i), VERTEX.z[i] > 0
        basis = np.vstack([data["G"][active], data["A"], np.eye(generators.N)[VERTEX.z_lb[i] + VERTEX.z_ub[i] > 0]])
        expected = np.zeros(generators.M)
        expected[active] = np.linalg.inv(basis).sum(axis=0)[: active.sum()]
        np.testing.assert_allclose(gradient[0, i], expected, rtol=1e-8, atol=1e-8)


def test_short_step_keeps_its_invariants_at_every_step():
    assert all(np.all(step[:count] == 1) for step, count in zip(*_steps(ShortStep()), strict=True))
    for data, x, y, z, s in trajectories(ShortStep()):
        assert_strictly_feasible(data, x, y, z, s)
        n = s.shape[1]
        eta = s[0] @ z[0] / n * (1 - 0.4 / np.sqrt(n)) ** np.arange(len(s))
        np.testing.assert_allclose((s * z).sum(axis=1), n * eta, rtol=1e-6)
        assert np.all(np.linalg.norm(s * z - eta[:, None], axis=1) <= 0.4 * eta)


def _steps(method):
    solution = solve("vertex", method)
    return solution.history.step, solution.iterations


def test_the_potential_falls_by_the_guaranteed_amount_at_every_step():
    for data, x, y, z, s in trajectories(PotentialReduction()):
        assert_strictly_feasible(data, x, y, z, s)
        n = s.shape[1]
        potential = (n + np.sqrt(n)) * np.log((s * z).sum(axis=1)) - np.log(s * z).sum(axis=1)
        assert np.all(np.diff(potential) <= -0.2)


def test_barrier_duals_are_those_of_t_and_t_grows_by_mu():
    for _, _, _, z, s in trajectories(Barrier(), "curved"):
        t = 1 / (s * z)
        np.testing.assert_allclose(t / t[:, :1], 1, rtol=1e-12)
        assert set(np.round(t[1:, 0] / t[:-1, 0], 6)) == {1, Barrier().mu}


def test_primal_dual_takes_backtracked_newton_steps_towards_a_tenth_of_the_gap():
    lengths = solve("curved", PrimalDual()).history.step
    for (_, _, _, z, s), length in zip(trajectories(PrimalDual(), "curved"), lengths, strict=True):
        length = length[1 : len(s), None]
        ds, dz, mu = np.diff(s, axis=0) / length, np.diff(z, axis=0) / length, 0.1 * (s * z).mean(axis=1)[:-1, None]
        np.testing.assert_allclose((s[:-1] * (z[:-1] + dz) + z[:-1] * ds) / mu, 1, rtol=1e-5)
        assert np.all(s > 0) and np.all(z[1:] >= 0.0099 * z[:-1]) and np.all(length <= 0.99)


def test_the_gap_on_the_central_path_is_m_over_t():
    t, data = np.logspace(-1, 5, 7), CURVED.data
    path = jax.device_get(central_path(**data, t=t))
    m = generators.M + np.isfinite(data["lb"]).sum(axis=1) + np.isfinite(data["ub"]).sum(axis=1)
    assert path.x.shape == (len(t), COUNT, generators.N) and path.solved.all()
    np.testing.assert_allclose(path.gap, m / t[:, None], rtol=1e-8)
    # The same gap, from the dual function.
    lb, ub = np.nan_to_num(data["lb"], neginf=0), np.nan_to_num(data["ub"], posinf=0)
    support = (data["b"] * path.y).sum(-1) + (data["h"] * path.z).sum(-1) + (ub * path.z_ub - lb * path.z_lb).sum(-1)
    dual = -np.einsum("tbi,bij,tbj->tb", path.x, data["Q"], path.x) / 2 - support
    np.testing.assert_allclose(path.objective - dual, m / t[:, None], rtol=1e-6)


def test_the_central_path_of_an_lp_has_its_closed_form():
    t = np.array([0.1, 1.0, 100.0])
    np.testing.assert_allclose(
        central_path(None, [1.0], lb=-1, ub=1, t=t).x[:, 0], (1 - np.hypot(1, t)) / t, atol=1e-10
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve_qp([[1.0]], [1.0], method=ShortStep()), ValueError, "only LPs.*a QP"),
        (lambda: solve_qp([[1.0]], [1.0], method=PotentialReduction()), ValueError, "only LPs.*a QP"),
        (lambda: solve_lp([1.0], lb=0, method=Barrier(), backend="native"), ValueError, "only `method`"),
        (lambda: Barrier(mu=1), ValueError, "`mu` must be above 1"),
        (lambda: Barrier(beta="half"), TypeError, "`beta` must be a Python number"),
        (lambda: PrimalDual(gamma=1.5), ValueError, "`gamma` must be between 0 and 1"),
        (lambda: central_path(None, [1.0], lb=0, t=[1, 0]), ValueError, "`t` must hold positive"),
        (lambda: central_path(None, [1.0], lb=0, t=1, smoothing=1), ValueError, "`smoothing` does not apply"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@each(FOR_QPS + FOR_LPS)
def test_curved_cones_are_refused(method):
    with pytest.raises(ValueError, match="second-order or PSD cones"):
        jaxipm.solve_conic(None, np.ones(2), G=np.eye(2), h=np.ones(2), cones=[jaxipm.SecondOrder(2)], method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Barrier(), PrimalDual()], ids=["barrier", "primal-dual"])
@pytest.mark.parametrize(("dtype", "largest", "atol"), [(np.float64, 1e10, 1e-7), (np.float32, 1e4, 1e-5)])
def test_a_large_cost_on_one_variable_leaves_a_projection_on_to_a_ball(method, dtype, largest, atol):
    def project(v, cost):
        return jaxipm.solve_convex(
            lambda x, _: jnp.sum((x[:3] - v) ** 2) / 2 + cost * x[3],
            dtype([0, 0, 0, 2]),
            inequalities=lambda x, _: jnp.array([x[:3] @ x[:3] - 1, -x[3]]),
            method=method,
        )

    points, solve = dtype(2 * np.random.default_rng(0).normal(size=(20, 3))), jax.jit(jax.vmap(project, (0, None)))
    nearest = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    for cost in np.geomspace(1e2, largest, 5, dtype=dtype):
        solution = solve(points, cost)
        assert solution.solved.all(), cost
        np.testing.assert_allclose(solution.x, np.pad(nearest, ((0, 0), (0, 1))), rtol=0, atol=atol)
