"""The program that a GPU is given, run on the CPU, and the count of its launches."""

import jax
import numpy as np
import pytest

from benchmarks import gpu_compiler, reference, workloads
from benchmarks.as_gpu import count_waits, gpu_program
from jaxipm import Status, solve_qp
from jaxipm._jax import elimination
from tests import generators
from tests.solving import assert_close, assert_status, cast, solve, solve_and_pull_back

FORMS = [elimination.in_blocks, elimination.in_a_loop]


def _saddle(size, positive):
    root = np.random.default_rng(size).normal(size=(size, size))
    matrix = root @ root.T + np.eye(size)
    matrix[positive:, positive:] *= -1
    return matrix


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("size", "positive"), [(1, 1), (4, 3), (7, 7), (13, 6), (elimination.SMALL, 9)])
def test_an_inverted_factor_gives_the_inverse(form, size, positive):
    matrix = _saddle(size, positive)
    inverse, rhs = form(np.tril(matrix), np.float64(0), positive), np.random.default_rng(0).normal(size=size)
    assert_close(np.concatenate(inverse.solve(rhs[:positive], rhs[positive:])), np.linalg.solve(matrix, rhs), 1e-11)


@pytest.mark.parametrize("form", FORMS)
def test_a_pivot_of_the_wrong_sign_is_not_hidden(form):
    assert not np.isfinite(form(_saddle(7, 5), np.float64(0), 7).primal).all()


def test_the_forms_enlarge_the_schur_complement_alike():
    matrix, gain = _saddle(13, 6), np.float64(0.01)
    coupling = matrix[6:, :6]
    enlarged = matrix - gain * np.diag(
        np.r_[np.zeros(6), np.diag(coupling @ np.linalg.solve(matrix[:6, :6], coupling.T))]
    )
    for form in FORMS:
        assert_close(form(matrix, gain, 6).reduction, form(enlarged, np.float64(0), 6).reduction, 1e-11)


def _check_exact(data, **options):
    w, exact = workloads.cotangent(data), reference.solve(data)
    solution, gradient = solve_and_pull_back(data, {"x": w}, "xla", **options)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, exact.x, 1e-10)
    assert reference.gradient_errors(gradient, reference.gradient(data, exact, w)).max() <= 1e-6


@pytest.mark.parametrize("shape", ["tiny", "small"])
@pytest.mark.slow
def test_fifteen_fixed_steps_are_exact(shape):
    with gpu_program():
        for seed in range(2):
            _check_exact(workloads.batch(shape, seed), fixed_iter=True, max_iter=15)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["small", "medium"])
def test_default_options_are_exact(shape):
    with gpu_program():
        _check_exact(workloads.batch(shape, size=200))


@pytest.mark.slow
def test_statuses_and_hard_families():
    with gpu_program():
        for family in (generators.planted_lp, generators.degenerate, generators.rank_deficient):
            solution = solve(family().data, "xla")
            assert_status(solution, Status.SOLVED)
            assert_close(solution.x, family().x, 1e-8)
        assert_status(solve(generators.infeasible(), "xla"), Status.PRIMAL_INFEASIBLE)
        assert_status(solve(generators.unbounded(), "xla"), Status.DUAL_INFEASIBLE)
        barely = generators.planted().data  # Its duals grow a long way before they prove anything.
        barely["G"][:, -1], barely["h"][:, -1] = -barely["G"][:, 0], -barely["h"][:, 0] - 1e-5
        assert_status(solve(barely, "xla"), Status.PRIMAL_INFEASIBLE)


@pytest.mark.slow
def test_a_batch_waits_on_the_host_at_most_twenty_times():
    gradient = jax.grad(lambda data: solve_qp(**data).x.sum())
    assert 5 <= count_waits(gradient, cast(workloads.batch("tiny"), np.float32)) <= 20


def test_launches_are_counted_by_trip():
    program = gpu_compiler.count("""
%fused (a: f32[]) -> f32[] {
  %a = f32[] parameter(0)
  ROOT %b = f32[] negate(%a)
}
%body (state: (f32[])) -> (f32[]) {
  %state = (f32[]) parameter(0)
  %c = f32[] get-tuple-element(%state), index=0
  %d = f32[] fusion(%c), kind=kLoop, calls=%fused
  ROOT %e = (f32[]) custom-call(%d), custom_call_target="potrf"
}
%test (same: (f32[])) -> pred[] {
  ROOT %f = pred[] constant(true)
}
ENTRY %main (x: (f32[])) -> (f32[]) {
  %x = (f32[]) parameter(0)
  %g = (f32[]) while(%x), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"7"}}
  %h = (f32[]) while(%g), condition=%test, body=%body
  ROOT %i = (f32[]) copy(%h)
}""")
    assert [loop.trips for loop in program.walk()] == [1, 7, None]
    assert (program.total("launches"), program.total("library_calls")) == (1 + 7 * 2 + 2, 7 + 1)
