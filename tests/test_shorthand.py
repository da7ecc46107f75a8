"""Data as people type them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import central_path, solve_convex, solve_elastic_qp, solve_qp
from jaxipm.nn import Projection
from tests.solving import assert_close

EYE = np.eye(2)


@pytest.mark.parametrize(
    "row", [dict(A=[1, 1], b=1), dict(A=[[1, 1]], b=1.0), dict(A=jnp.ones(2), b=[1]), dict(G=[1, 1], h=np.float64(1))]
)
def test_one_row_as_a_vector_and_a_number(row):
    assert_close(solve_qp(EYE, [-1, -1], **row).x, [0.5, 0.5], 1e-9)
    assert_close(Projection(**row)(jnp.ones(2)), [0.5, 0.5], 1e-9)


def test_such_a_row_has_gradients_of_its_own_shapes():
    in_row, in_number = jax.grad(lambda a, b: solve_qp(EYE, [0, 0], a, b).x.sum(), argnums=(0, 1))(jnp.ones(2), 1.0)
    assert_close(in_row, [-0.5, -0.5], 1e-9)
    assert_close(in_number, 1.0, 1e-9)


def test_a_number_does_not_stand_for_several_rows():
    with pytest.raises(ValueError, match="`h`"):
        solve_qp(EYE, [0, 0], G=EYE, h=1)


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_none_inside_bounds(kind):
    bounds = dict(lb=kind([0, None]), ub=kind([None, -2]))
    assert_close(solve_qp(EYE, [1, 1], **bounds).x, [0, -2], 1e-9)
    assert_close(Projection(**bounds)(jnp.array([5.0, -9.0])), [5, -9], 1e-9)


def test_none_beside_a_traced_bound_and_in_a_batch():
    assert_close(jax.grad(lambda low: solve_qp(EYE, [1, 1], lb=[low, None]).x.sum())(0.0), 1.0, 1e-9)
    assert_close(solve_qp(EYE, [1, 1], lb=[[0, None], [None, 0]]).x, [[0, -1], [-1, 0]], 1e-9)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda column: solve_qp(EYE, [1, 1], lb=column), "lb"),
        (lambda column: solve_qp(EYE, np.ones((3, 1, 2)), ub=column), "ub"),
        (lambda column: solve_qp(EYE, [1, 1], lb=column, ub=column), "lb"),
        (lambda column: solve_elastic_qp(EYE, [1, 1], G=EYE, h=[1, 1], penalty=column), "penalty"),
        (lambda column: central_path(EYE, [1, 1], lb=column, t=[1, 2]), "lb"),
        (lambda column: Projection(lb=column)(jnp.ones(2)), "lb"),
    ],
)
def test_a_column_is_refused_with_both_readings(call, name):
    with pytest.raises(ValueError, match=f"^`{name}`.*column.*batch"):
        call([[3], [0]])


def test_it_is_a_batch_if_another_argument_has_that_axis_or_it_can_be_nothing_else():
    assert_close(solve_qp(EYE, np.ones((2, 2)), lb=[[3], [0]]).x, [[3, 3], [0, 0]], 1e-9)
    assert jax.eval_shape(lambda: solve_qp(EYE, [1, 1], lb=[[3], [0], [1]])).x.shape == (3, 2)
    assert jax.eval_shape(lambda: Projection(lb=[[3], [0]])(jnp.ones((2, 2)))).shape == (2, 2)


def test_a_column_of_costs_or_a_start_is_blamed_itself():
    for others in (dict(Q=EYE), dict(Q=None, G=np.ones((3, 2)), h=np.ones(3)), dict(Q=None, lb=[0, 0])):
        with pytest.raises(ValueError, match="^`c`.*column"):
            solve_qp(c=[[1], [2]], **others)
    with pytest.raises(ValueError, match="^`x0`.*column"):
        solve_convex(lambda x, _: x @ x, [[1], [2]], A=[1, 1], b=1)
