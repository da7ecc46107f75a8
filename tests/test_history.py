"""`history` and `verbose` show the run that gave the result, on the back end that would have run without them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxipm import (
    PSD,
    NonNegative,
    SecondOrder,
    SolveError,
    Status,
    find_feasible,
    solve_conic,
    solve_convex,
    solve_elastic_qp,
    solve_qp,
)
from tests import cones, generators
from tests.generators import COUNT, M, N, P, member
from tests.solving import assert_close, assert_status, cast, solve

QP, LP = generators.planted(), generators.planted_lp()


def _times(matrix, rows):
    return np.einsum("...ij,...kj->...ki", matrix, rows)


def _recorded(data, backend, function=solve_qp, **options):
    """A solution with its history. On the kernel it must be bit for bit the one without."""
    solution = solve(data, backend, function, history=True, **options)
    plain = solve(data, backend, function, **options)
    same = functools.partial(assert_close, tol=1e-10 if backend == "xla" else 0)
    jax.tree.map(same, dataclasses.replace(solution, history=None), plain)
    steps = solution.history.step
    taken = np.arange(steps.shape[-1])[None] < solution.iterations[:, None]
    assert not steps[~taken].any() and ((0 < steps[taken]) & (steps[taken] <= 1)).all()
    return solution


def _assert_figures_are_the_iterates(data, history, tol=1e-9):
    m, n = data["G"].shape[-2:]
    stationarity = data["c"][:, None] + _times(data["Q"], history.x) + history.y @ data["A"]
    stationarity += history.z[..., :m] @ data["G"]
    if "lb" in data:
        stationarity += history.z[..., m + n :] - history.z[..., m : m + n]
    assert_close(history.dual_residual, np.abs(stationarity).max(axis=-1), tol)
    assert_close(history.gap, (history.s * history.z).sum(axis=-1), tol)
    equalities = np.abs(_times(data["A"], history.x) - data["b"][:, None]).max(axis=-1)
    assert np.all(history.primal_residual >= equalities - tol)


@pytest.mark.also_sparse
def test_history_has_a_row_for_each_step(backend):
    solution = _recorded(LP.data, backend, max_iter=25)
    history, iterations = solution.history, solution.iterations
    sizes = dict(x=(N,), y=(P,), z=(M + 2 * N,), s=(M + 2 * N,), gap=(), primal_residual=(), dual_residual=())
    for name, size in sizes.items():
        rows = getattr(history, name)
        assert rows.shape == (COUNT, 25, *size), name
        for row, count in zip(rows, iterations, strict=True):
            assert (row[count:] == row[count - 1]).all(), name
    assert (np.diff(history.x, axis=1).any(axis=2) == (history.step > 0)[:, 1:]).all()
    error = np.abs(history.x - LP.x[:, None]).max(axis=2)
    assert np.median(error[:, -1]) < 0.1 * np.median(error[:, 0])
    assert np.median(history.gap[:, -1]) < 0.1 * np.median(history.gap[:, 0])
    _assert_figures_are_the_iterates(LP.data, history)


def test_history_is_absent_by_default(backend):
    assert solve(QP.data, backend).history is None


@pytest.mark.parametrize("count", [1, COUNT])
def test_pivots_are_dual_feasible_and_end_at_the_solution(kernel, count):
    data = member(QP.data, slice(count))
    history = _recorded(data, "auto").history
    _assert_figures_are_the_iterates(data, history)
    assert history.dual_residual.max() < 1e-9 and history.z.min() >= 0
    assert history.primal_residual[:, 0].min() > 1e-3
    assert_close(history.x[:, -1], QP.x[:count], 1e-8)


def test_soft_rows_in_float32(kernel):
    data = cast({name: QP.data[name] for name in "QcGh"}, np.float32) | {"penalty": np.float32(0.1)}
    solution = _recorded(data, "native", solve_elastic_qp)
    assert solution.history.x.dtype == np.float32 and solution.history.dual_residual[:, -1].max() < 1e-3
    assert_close(solution.history.x[:, -1], solution.x, 1e-3)


def test_rows_outside_a_working_set_hold_zeros(kernel):
    known = generators.planted(n=4, m=400, p=1, bounds=False)
    history = _recorded(known.data, "native").history
    _assert_figures_are_the_iterates(known.data, history)
    assert_close(history.x[:, -1], known.x, 1e-3)
    assert np.median(np.count_nonzero(history.s[:, -1], axis=1)) < 40


@pytest.mark.parametrize("backend", ["native", "sparse"], indirect=True)
def test_cones(backend):
    kinds, rng = (NonNegative(2), SecondOrder(9), PSD(3)), np.random.default_rng(0)
    data = cones.stack([cones.planted(kinds, 6, 2, rng)[0] for _ in range(5)])
    solution = _recorded(data, backend, solve_conic, cones=kinds)
    _assert_figures_are_the_iterates(data, solution.history)
    assert_close(solution.history.x[:, -1], solution.x, 0.1)


def test_residuals_that_were_substituted_come_back(kernel):
    """The nearest PSD matrix, as CVXPY writes it: minimise t't / 2 subject to t = X - C."""
    given = np.random.default_rng(0).normal(size=(30, 30))
    C, one = cones.pack(given + given.T), scipy.sparse.eye(465)
    Q, A, G = scipy.sparse.block_diag([0 * one, one]), scipy.sparse.hstack([one, -one]), -scipy.sparse.eye(465, 930)
    run = solve_conic(scipy.sparse.csr_array(Q), np.zeros(930), A, C, G, 0 * C, cones=[PSD(30)], history=True)
    X, t = np.split(np.asarray(run.history.x), 2, axis=1)
    assert_close(t, X - C[None], 1e-12)
    assert_close(run.history.y, t, 1e-12)
    assert_close(run.history.x[-1], run.x, 0.1)


def test_the_history_is_that_of_the_attempt_that_was_kept(kernel):
    """The rows agree only to float32's rounding, so the first attempt ends in a conflict."""
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(COUNT, 2, 5)), rng.uniform(1, 2, size=(COUNT, 5))
    A = np.concatenate([A, A[:, :1] / 3 + A[:, 1:] / 7], axis=1)
    data = cast(dict(Q=np.zeros((5, 5)), c=x, A=A, b=np.einsum("bij,bj->bi", A, x), lb=0), np.float32)
    solution = _recorded(data, "native")
    assert_status(solution, Status.SOLVED)
    assert_close((solution.history.x[:, -1] * x).sum(axis=1), solution.objective, 1e-2)


def test_a_member_that_takes_no_step_has_its_result_in_every_row(kernel, quiet):
    data = member(QP.data, slice(2))
    start = solve_qp(**data)
    solution = solve_qp(**data | dict(c=data["c"] * [[1], [np.nan]]), warm_start=start, history=True, max_iter=3)
    np.testing.assert_array_equal(solution.iterations, 0)
    np.testing.assert_array_equal(solution.history.x, np.repeat(solution.x[:, None], 3, axis=1))
    assert not solution.history.step.any()


def test_the_host_records_and_the_gpu_kernel_says_that_it_does_not(kernel, monkeypatch):
    jax.tree.map(np.testing.assert_array_equal, *(solve(QP.data, name, history=True) for name in ("host", "native")))
    monkeypatch.setenv("JAXIPM_EMULATE_GPU", "1")
    with pytest.raises(ValueError, match="`history`"):
        solve_qp(**QP.data, history=True, backend="native")


def _table(text):
    title, heading, *rows, end = text.splitlines()
    assert heading.split() == "iteration primal residual dual residual gap step".split()
    return title, np.array([row.split() for row in rows if "result" not in row], float), end


def test_verbose_prints_the_first_member(backend, capsys):
    assert solve_qp(**LP.data, backend=backend, verbose=True, max_iter=25).history is None
    title, table, end = _table(capsys.readouterr().out)
    run = jax.tree.map(lambda array: array[0], solve(LP.data, backend, history=True, max_iter=25))
    assert title == f"jaxipm: {'pure JAX' if backend == 'xla' else 'the CPU kernel'}, in float64"
    assert end == f"SOLVED after {run.iterations} iterations."
    columns = np.arange(1, 26), run.history.primal_residual, run.history.dual_residual, run.history.gap
    np.testing.assert_allclose(table, np.stack([*columns, run.history.step], 1)[: run.iterations], 1e-2, 1e-12)


def test_verbose_prints_once_a_call_under_transformations(kernel, capsys):
    data = cast(member(LP.data, 0), np.float32)
    costs = jnp.stack([data["c"], 2 * data["c"]])[None]
    solve_qp(**data, verbose=True)
    expected = capsys.readouterr().out
    solve_qp(**data, verbose=True)
    assert capsys.readouterr().out == expected
    slopes = jax.jit(jax.vmap(jax.grad(lambda c: solve_qp(**data | {"c": c}, verbose=True).objective.sum())))
    assert_close(slopes(costs)[0, 0], LP.x[0], 1e-4)
    jax.effects_barrier()
    assert _table(capsys.readouterr().out)[1].shape == _table(expected)[1].shape
    solve_qp(**data | {"c": costs[0, :0]}, verbose=True)
    assert capsys.readouterr().out == ""


def test_verbose_prints_before_a_failure_is_raised(kernel, capsys):
    def conflict(h):
        return solve_qp(None, [1.0], G=[[1.0]], h=h, lb=0.0, verbose=True, throw=True).x

    with pytest.raises(SolveError):
        conflict(-np.ones(1))
    assert "PRIMAL_INFEASIBLE after" in capsys.readouterr().out
    with pytest.raises(Exception, match="PRIMAL_INFEASIBLE"):
        jax.block_until_ready(jax.jit(jax.vmap(jax.jacrev(conflict)))(-np.ones((2, 1))))
    assert capsys.readouterr().out.count("PRIMAL_INFEASIBLE after") == 1


@pytest.mark.slow
def test_verbose_smooth_programs(capsys):
    def disc(x, _):
        return (x @ x - 1)[None]

    run = solve_convex(lambda x, _: x.sum(), np.zeros(2), inequalities=disc, verbose=True, history=True)
    title, table, _ = _table(capsys.readouterr().out)
    assert title == "jaxipm: pure JAX, in float64"
    np.testing.assert_allclose(table[:, 3], run.history.gap[: run.iterations], 1e-2)
    found = find_feasible(disc, np.full(2, 3.0), verbose=True)
    assert len(_table(capsys.readouterr().out)[1]) == found.iterations > 0 and found.history is None
