"""What each status holds, what its derivative is, and how a failure is reported."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import SolveError, Status, solve_qp
from tests import checkers, generators
from tests.generators import COUNT, N, member
from tests.solving import assert_close, assert_status, cast, outputs, random_like, solve, solve_and_pull_back

FAILURES = {
    Status.PRIMAL_INFEASIBLE: [1, 9, 10, 20, 31],
    Status.DUAL_INFEASIBLE: [2, 17],
    Status.NONCONVEX: [4],
    Status.INVALID_DATA: [0, 6, 25],
}
GOOD = generators.planted().data


def _mixed():
    """The batch GOOD with some members spoilt, and the status that each should get."""
    data, statuses = {name: value.copy() for name, value in GOOD.items()}, np.full(COUNT, Status.SOLVED)
    for status, source in (
        (Status.PRIMAL_INFEASIBLE, generators.infeasible()),
        (Status.DUAL_INFEASIBLE, generators.unbounded()),
    ):
        for name in data:
            data[name][FAILURES[status]] = source[name][FAILURES[status]]
    data["Q"][FAILURES[Status.NONCONVEX], 0, 0] = -1.0
    data["G"][FAILURES[Status.INVALID_DATA], 3, 2] = np.nan
    for status, members in FAILURES.items():
        statuses[members] = status
    return data, statuses


MIXED, STATUSES = _mixed()
SOLVED = STATUSES == Status.SOLVED


def _part(solution, members):
    return jax.tree.map(lambda array: array[members], solution)


def test_every_status_has_its_own_message():
    names = {"SOLVED", "MAX_ITER", "STALLED", "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE", "NONCONVEX", "INVALID_DATA"}
    assert names <= {status.name for status in Status}
    assert len({status.message for status in Status} - {""}) == len(Status)


def test_each_member_gets_its_status(backend):
    solution = solve(MIXED, backend)
    assert jnp.issubdtype(solution.status.dtype, jnp.integer)
    assert_status(solution, STATUSES)
    np.testing.assert_array_equal(solution.solved, SOLVED)


def test_solved_members_report_small_residuals(backend):
    solution = _part(solve(MIXED, backend), SOLVED)
    checkers.assert_optimal(member(MIXED, SOLVED), solution)
    assert np.abs([solution.primal_residual, solution.dual_residual, solution.gap]).max() <= 1e-7


def test_primal_infeasible_holds_a_certificate(backend):
    members = FAILURES[Status.PRIMAL_INFEASIBLE]
    solution = _part(solve(MIXED, backend), members)
    checkers.assert_farkas(member(MIXED, members), solution)
    assert np.isfinite(solution.x).all()
    assert (solution.objective == np.inf).all()


def test_dual_infeasible_holds_a_ray(backend):
    members = FAILURES[Status.DUAL_INFEASIBLE]
    solution = _part(solve(MIXED, backend), members)
    checkers.assert_ray(member(MIXED, members), solution)
    assert (solution.objective == -np.inf).all()


def test_nonconvex_is_finite_and_invalid_data_is_nan(backend):
    solution = solve(MIXED, backend)
    assert np.isfinite(solution.x[FAILURES[Status.NONCONVEX]]).all()
    invalid = _part(solution, FAILURES[Status.INVALID_DATA])
    for name in ("x", "objective", "y", "z", "s"):
        assert np.isnan(getattr(invalid, name)).all(), name


def test_nonconvex_means_indefinite_beyond_rounding(backend):
    known = generators.rank_deficient()
    assert_status(solve(known.data | {"Q": known.data["Q"] - 1e-15 * np.eye(N)[None]}, backend), Status.SOLVED)
    assert_status(solve(known.data | {"Q": known.data["Q"] - 1e-3 * np.eye(N)[None]}, backend), Status.NONCONVEX)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, np.nan) for name in GOOD]
    + [(name, np.inf) for name in ("Q", "c", "A", "b", "G", "lb")]
    + [(name, -np.inf) for name in ("c", "h", "ub")],
)
def test_a_nan_or_a_meaningless_infinity_is_invalid(backend, name, value):
    data = GOOD | {name: GOOD[name].copy()}
    data[name][7].flat[-1] = value
    assert_status(solve(data, backend), np.where(np.arange(COUNT) == 7, Status.INVALID_DATA, Status.SOLVED))


@pytest.mark.parametrize("far", [1e20, 1e30, np.inf])
@pytest.mark.slow_in_pure_jax
def test_absent_rows_are_per_member(backend, far):
    known = generators.planted()
    absent = (known.z == 0) & (np.arange(COUNT) % 2 == 0)[:, None]
    data = known.data | dict(h=np.where(absent, far, GOOD["h"]), lb=GOOD["lb"].clip(-far), ub=GOOD["ub"].clip(max=far))
    cotangent = random_like({"x": known.x, "z": known.z, "objective": np.zeros(COUNT)})
    solution, gradient = solve_and_pull_back(data, cotangent, backend)
    assert_close(solution.x, known.x, 1e-8)
    assert not solution.z[absent].any()
    np.testing.assert_allclose(solution.s[absent], far)
    assert_close(gradient, solve_and_pull_back(GOOD, cotangent, backend)[1], 1e-7)


def test_failed_members_have_zero_gradient_and_change_no_other(backend):
    cotangent = random_like(outputs(solve(GOOD, backend)))
    (clean, clean_gradient), (mixed, gradient) = (solve_and_pull_back(d, cotangent, backend) for d in (GOOD, MIXED))
    assert_close(member(outputs(mixed), SOLVED), member(outputs(clean), SOLVED), 1e-12)
    assert_close(member(gradient, SOLVED), member(clean_gradient, SOLVED), 1e-12)
    np.testing.assert_array_equal(mixed.iterations[SOLVED], clean.iterations[SOLVED])
    for name, value in member(gradient, ~SOLVED).items():
        assert not value.any(), name


@pytest.mark.slow_in_pure_jax
def test_masking_failed_members_gives_a_shared_parameter_the_gradient_of_the_rest(backend):
    def loss(shift):
        solution = solve_qp(**MIXED | {name: MIXED[name] + shift[name][None] for name in shift}, backend=backend)
        return jnp.sum(jnp.where(solution.solved, solution.objective + jnp.sum(solution.x**2, axis=1), 0.0))

    gradient = jax.jit(jax.grad(loss))(jax.tree.map(np.zeros_like, member(MIXED, 0)))
    cotangent = {"objective": np.ones(COUNT), "x": 2 * solve(GOOD, backend).x}
    each = member(solve_and_pull_back(GOOD, cotangent, backend)[1], SOLVED)
    assert_close(gradient, {name: value.sum(axis=0) for name, value in each.items()}, 1e-8)


@pytest.mark.slow_in_pure_jax
def test_max_iter_holds_a_finite_iterate_with_a_derivative(backend):
    data = generators.planted_lp().data
    solution, gradient = solve_and_pull_back(data, {"x": np.ones((COUNT, N))}, backend, max_iter=1)
    stopped = solution.status == Status.MAX_ITER
    assert stopped.sum() > COUNT / 2
    assert (stopped | solution.solved).all()
    assert (solution.iterations <= 1).all()
    assert all(np.isfinite(value).all() for value in (*outputs(solution).values(), *gradient.values()))
    assert gradient["b"][stopped].any(axis=1).all()
    checkers.assert_optimal(member(data, ~stopped), _part(solution, ~stopped))


@pytest.mark.slow_in_pure_jax
def test_an_unreachable_tolerance_gives_the_best_iterate(backend):
    known = generators.planted()
    solution = solve(cast(known.data, np.float32), backend, tol=1e-30)
    exact = (solution.dual_residual == 0) & (solution.gap == 0)  # Rounding now and then leaves no error at all.
    assert exact.mean() < 0.2
    assert np.isin(solution.status[~exact], [Status.STALLED, Status.MAX_ITER]).all()
    assert_close(solution.x, known.x, 1e-5)


def _warnings_from(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return caught


@pytest.mark.slow_in_pure_jax
def test_a_failed_solve_warns_once_with_the_message(backend):
    (warning,) = _warnings_from(lambda: solve_qp(**generators.infeasible(), backend=backend))
    assert issubclass(warning.category, RuntimeWarning)
    assert Status.PRIMAL_INFEASIBLE.message in str(warning.message)
    assert warning.filename == __file__


def test_no_warning_when_all_is_solved_or_under_a_trace(backend):
    assert not _warnings_from(lambda: solve_qp(**GOOD, backend=backend))
    assert not _warnings_from(lambda: solve(MIXED, backend))


def _x_or_raise(data, backend):
    return solve_qp(**data, backend=backend, throw=True).x


TRANSFORMS = {
    "eager": lambda function: function,
    "jit": jax.jit,
    "vmap": lambda function: jax.jit(jax.vmap(function)),
    "grad": lambda function: jax.jit(jax.grad(lambda data: jax.vmap(function)(data).sum())),
}


@pytest.mark.parametrize(
    ("backend", "transform"),
    [("xla", "eager"), ("xla", "grad")] + [("native", transform) for transform in TRANSFORMS],
    indirect=["backend"],
)
@pytest.mark.slow_in_pure_jax
def test_throw_says_how_many_failed_and_why(backend, transform):
    function = TRANSFORMS[transform](lambda data: _x_or_raise(data, backend))
    solution, gradient = solve_and_pull_back(GOOD, {"x": np.ones((COUNT, N))}, backend)
    assert_close(function(GOOD), gradient if transform == "grad" else solution.x, 1e-9)
    # From compiled code, JAX reports the error as a RuntimeError on a function's first call and a ValueError later.
    expected = SolveError if transform == "eager" else (RuntimeError, ValueError)
    with pytest.raises(expected, match=f"{(~SOLVED).sum()} of {COUNT}") as raised:
        jax.block_until_ready(function(MIXED))
    for status in FAILURES:
        assert status.name in str(raised.value)
        assert status.message in str(raised.value)
