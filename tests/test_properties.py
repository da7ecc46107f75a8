"""Seeded families of problems with known answers, and the changes to a problem that must not matter."""

import types

import numpy as np
import pytest

from jaxipm import Status, solve_lp
from tests import checkers, generators
from tests.generators import COUNT, M, N, P
from tests.solving import assert_close, assert_status, cast, outputs, solve

pytestmark = pytest.mark.also_sparse

SEEDS = range(8)
SOLVABLE = [generators.planted, generators.planted_lp, generators.degenerate, generators.rank_deficient]
UNSOLVABLE = [(generators.infeasible, Status.PRIMAL_INFEASIBLE), (generators.unbounded, Status.DUAL_INFEASIBLE)]
CERTIFIED = {Status.PRIMAL_INFEASIBLE: checkers.assert_farkas, Status.DUAL_INFEASIBLE: checkers.assert_ray}


def _powers(rng, *shape):
    return 10.0 ** rng.uniform(-6, 6, (COUNT, *shape))


def scale_rows(data, rng):
    A, G = _powers(rng, P), _powers(rng, M)
    return data | dict(A=A[..., None] * data["A"], b=A * data["b"], G=G[..., None] * data["G"], h=G * data["h"])


def scale_objective(data, rng):
    factor = _powers(rng, 1)
    return data | dict(Q=factor[..., None] * data["Q"], c=factor * data["c"])


def scale_both(data, rng):
    return scale_rows(scale_objective(data, rng), rng)


def permute_rows(data, rng):
    A, G = rng.permutation(P), rng.permutation(M)
    return data | dict(A=data["A"][:, A], b=data["b"][:, A], G=data["G"][:, G], h=data["h"][:, G])


CHANGES = [scale_rows, scale_objective, scale_both, permute_rows]


@pytest.mark.parametrize("family", SOLVABLE)
def test_the_planted_solution_is_found(backend, family):
    for known in map(family, SEEDS):
        solution = solve(known.data, backend)
        assert_status(solution, Status.SOLVED)
        assert_close(solution.x, known.x, 1e-6)
        checkers.assert_optimal(known.data, solution)


@pytest.mark.parametrize("family", [generators.planted, generators.planted_lp])
def test_unique_duals_are_found(backend, family):
    known = family()
    duals = {name: getattr(known, name) for name in ("y", "z", "z_lb", "z_ub")}
    assert_close(outputs(solve(known.data, backend)), duals, 1e-6)


@pytest.mark.parametrize(("family", "status"), UNSOLVABLE)
def test_unsolvable_problems_are_certified(backend, family, status):
    for data in map(family, SEEDS):
        solution = solve(data, backend)
        assert_status(solution, status)
        CERTIFIED[status](data, solution)


def _slab(seed, width):
    """Two opposite rows, a few that are slack, and nothing else that holds x."""
    known = generators.planted(seed)
    G, lb = known.data["G"].copy(), np.full_like(known.data["lb"], -np.inf)
    G[:, 1] = -G[:, 0]
    room = np.concatenate([[0, width, 1], np.full(M - 3, np.inf)])
    return known.data | dict(G=G, h=np.einsum("bij,bj->bi", G, known.x) + room, lb=lb, ub=-lb)


@pytest.mark.parametrize("overlap", [1e-2, 1e-3, 1e-4])
def test_a_narrow_conflict_is_certified(backend, overlap):
    for seed in SEEDS:
        data = _slab(seed, -overlap)
        solution = solve(data, backend)
        assert_status(solution, Status.PRIMAL_INFEASIBLE)
        checkers.assert_farkas(data, solution, 1e-8)


@pytest.mark.parametrize("width", [0, 1e-10, 1e-6])
def test_a_narrow_slab_is_no_conflict(backend, width):
    for seed in SEEDS:
        data = _slab(seed, width)
        solution = solve(data, backend)
        assert_status(solution, Status.SOLVED)
        checkers.assert_optimal(data, solution)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("family", SOLVABLE)
def test_units_and_order_do_not_change_the_solution(backend, family, change):
    for seed in SEEDS:
        known = family(seed)
        data = change(known.data, np.random.default_rng(seed))
        solution = solve(data, backend)
        assert_status(solution, Status.SOLVED)
        assert_close(solution.x, known.x, 1e-6)
        checkers.assert_optimal(data, solution)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("family", "status"), UNSOLVABLE)
def test_units_and_order_do_not_change_a_certificate(backend, family, status, change):
    for seed in SEEDS:
        data = change(family(seed), np.random.default_rng(seed))
        solution = solve(data, backend)
        assert_status(solution, status)
        CERTIFIED[status](data, solution)


def test_a_member_alone_equals_the_member_in_a_batch(backend):
    data = generators.planted().data
    together = solve(data, backend)
    for index in range(COUNT):
        alone = solve(generators.member(data, index), backend)
        assert_close(outputs(alone), generators.member(outputs(together), index), 1e-10)
        assert alone.iterations == together.iterations[index]


def test_solve_lp(backend):
    def without_Q(data):
        return {name: value for name, value in data.items() if name != "Q"}

    known = generators.planted_lp()
    solution = solve(without_Q(known.data), backend, solve_lp)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-8)
    checkers.assert_optimal(without_Q(known.data), solution)

    data = without_Q(generators.unbounded())
    solution = solve(data, backend, solve_lp)
    assert_status(solution, Status.DUAL_INFEASIBLE)
    checkers.assert_ray(data, solution)


@pytest.mark.parametrize("family", SOLVABLE)
def test_float32_solves(backend, family):
    known = family()
    solution = solve(cast(known.data, np.float32), backend)
    assert_status(solution, Status.SOLVED)
    checkers.assert_optimal(known.data, solution, 1e-3)


@pytest.mark.parametrize(("family", "status"), UNSOLVABLE)
def test_float32_certifies(backend, family, status):
    solution = solve(cast(family(), np.float32), backend)
    assert_status(solution, status)
    CERTIFIED[status](family(), solution, 1e-2)


@pytest.mark.parametrize("field", ["x", "objective", "y", "z", "s", "z_lb", "z_ub"])
def test_the_optimality_checker_notices_a_wrong_answer(field):
    known = generators.planted()
    Q, c, G, h = (known.data[name] for name in "QcGh")
    objective = np.einsum("bi,bij,bj->b", known.x, Q, known.x) / 2 + np.sum(c * known.x, axis=1)
    right = known._asdict() | dict(s=h - np.einsum("bij,bj->bi", G, known.x), objective=objective)
    checkers.assert_optimal(known.data, types.SimpleNamespace(**right))
    with pytest.raises(AssertionError):
        checkers.assert_optimal(known.data, types.SimpleNamespace(**right | {field: right[field] + 1e-4}))


@pytest.mark.parametrize("check", CERTIFIED.values())
@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_the_certificate_checkers_refuse_a_solvable_problem(check, scale):
    sizes = dict(x=N, y=P, z=M, z_lb=N, z_ub=N)
    claim = types.SimpleNamespace(**{name: np.full((COUNT, size), scale) for name, size in sizes.items()})
    with pytest.raises(AssertionError):
        check(generators.planted().data, claim)
