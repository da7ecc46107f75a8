"""`find_feasible`, on discs of radius one that must meet on a line."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import SolveError, SolveWarning, Status, find_feasible

FAR = np.array([30.0, -20.0])


def discs(x, args):
    centres, sign = args
    return sign * (jnp.sum((x[None] - centres) ** 2, axis=1) - 1)


def find(positions, x0=FAR, sign=1.0, height=0.0, **options):
    args = np.outer(positions, [1.0, 0.0]), sign
    return find_feasible(discs, x0, A=[[0.0, 1.0]], b=[height], args=args, history=True, **options)


@pytest.mark.parametrize("measure", ["max", "sum"])
@pytest.mark.parametrize("sign", [1.0, 1e-6, 1e6])
def test_stops_at_the_first_strictly_feasible_point(measure, sign):
    found = find([0, 1, 1.5], sign=sign, measure=measure)
    assert found.solved and found.strict and not found.violation.any()
    assert 0.5 < found.x[0] < 1 and abs(found.x[1]) < 1e-8
    earlier = slice(found.iterations - 1)
    assert np.all((found.history.s[earlier].min(axis=1) <= 0) | (abs(found.history.x[earlier, 1]) > 1e-11))


def test_a_strictly_feasible_start_is_returned():
    found = find([0, 1, 1.5], x0=np.array([0.9, 0.0]))
    assert found.iterations == 0 and found.x.tolist() == [0.9, 0.0]


def test_a_single_point_is_feasible_but_not_strictly():
    found = find([0, 1, 2])
    assert found.solved and not found.strict
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("measure", "x", "violation"), [("max", 1.5, [1.25, 0.44, 1.25]), ("sum", 1.3, [0.69, 0, 1.89])]
)
def test_the_least_violation_of_an_infeasible_set(measure, x, violation):
    with pytest.warns(SolveWarning, match="PRIMAL_INFEASIBLE"):
        found = find([0, 0.3, 3], measure=measure)
    assert found.status == Status.PRIMAL_INFEASIBLE and not found.strict
    np.testing.assert_allclose(found.x, [x, 0], atol=1e-6)
    np.testing.assert_allclose(found.violation, violation, atol=1e-6)


def test_failures(quiet):
    assert find([0, 0, 0], x0=np.zeros(2), sign=-1.0).status == Status.NONCONVEX
    assert find([0, 0, np.nan]).status == Status.INVALID_DATA
    with pytest.raises(SolveError, match="PRIMAL_INFEASIBLE"):
        find([0, 0, 0], height=2.0, throw=True)


@pytest.mark.parametrize("options", [dict(measure="mean"), dict(smoothing=0.1), dict(grad_smoothing=0.1)])
def test_mistakes_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        find([0, 0, 0], **options)
