"""Large constants stay small in the program, and the compiler does no arithmetic on them."""

import math
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxipm import PSD, NonNegative, Power, SecondOrder, Sparse, solve_qp
from jaxipm._cones.product import product_of
from jaxipm._jax.platform import per_platform

cp = pytest.importorskip("cvxpy")

from jaxipm._cvxpy.affine import AffineMap  # noqa: E402
from jaxipm.cvxpy import CvxpyLayer  # noqa: E402


def _constants(function, *arguments):
    """The shapes of the constants that are left once XLA has folded what it will."""

    def as_in_a_solve(*arguments):  # Anywhere else, a new JAX passes constants in as arguments.
        return per_platform(lambda _, *given: function(*given), (), *arguments)

    text = jax.jit(as_in_a_solve).lower(*arguments).compile().as_text()
    return {tuple(map(int, shape.split(","))) for shape in re.findall(r"\[([\d,]+)\]\S* constant\(", text)}


def _matrix(shape, density):
    return sp.random_array(shape, density=density, rng=np.random.default_rng(0)).toarray()


def _constant_map(matrix):
    return AffineMap.from_matrix(sp.coo_array(matrix.reshape(-1, 1)), matrix.shape, [])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape, density", [((5, 7), 0.5), ((90, 70), 1), ((400, 300), 0.01), ((400, 300), 0)])
def test_a_constant_map_gives_its_matrix(shape, density, dtype):
    matrix = _matrix(shape, density)
    found = jax.jit(lambda: _constant_map(matrix)([], dtype))()
    np.testing.assert_array_equal(found, matrix.astype(dtype), strict=True)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("source", ["constant", "closed-over parameter", "sparse"])
@pytest.mark.parametrize("shape, density", [((90, 70), 1), ((90, 70), 0.01), ((1000, 70), 0.001)])
def test_work_on_a_large_matrix_is_left_to_the_compiled_code(shape, density, source):
    matrix = _matrix(shape, density)
    scaled = AffineMap.from_matrix(sp.coo_array(np.c_[matrix.ravel(), np.zeros(matrix.size)]), shape, [1])
    make = {
        "constant": lambda: _constant_map(matrix)([], np.float64),
        "closed-over parameter": lambda: scaled([jnp.ones(1)], np.float64),
        "sparse": Sparse.from_matrix(matrix).todense,
    }[source]
    assert (70, 70) not in _constants(lambda x: x * jnp.sin(make().T @ make()), 1.0)


def test_what_a_solve_closes_over_is_hidden_too(kernel):
    def barriers(n):
        return jax.jit(lambda c: solve_qp(np.eye(n) + 1, c).x).lower(np.ones(n)).as_text().count("optimization_barrier")

    assert barriers(80) == barriers(8) + 1


def _bounded(n):
    x, target = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [2 * x <= 1])
    return CvxpyLayer(problem, [target], [x])


def test_the_program_holds_only_the_entries_of_a_model_that_is_solved_as_dense():
    layer = _bounded(1000)
    assert len(jax.jit(lambda t: layer(t, backend="xla")).lower(np.ones(1000)).as_text()) < 2 * 1000**2


@pytest.mark.usefixtures("kernel")
def test_a_large_layer_is_transformed_as_any_other():
    layer, targets = _bounded(5000), np.random.default_rng(0).choice([-1.0, 0.2, 2.0], (2, 5000))
    gradient = jax.vmap(jax.grad(lambda target: layer(target)[0].sum()))
    mesh, split = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), jax.P("i")
    for function in (gradient, jax.shard_map(gradient, mesh=mesh, in_specs=split, out_specs=split)):
        np.testing.assert_allclose(jax.jit(function)(targets), targets < 0.5, atol=1e-7)


@pytest.mark.usefixtures("optimised")
def test_what_the_derivative_asks_of_a_large_matrix_cone_needs_no_table_and_no_factors():
    cone = product_of([NonNegative(2), PSD(80), NonNegative(3)])

    def asked(s, z):
        return cone.pool(s), cone.complementarity(s, z, None), cone.linearisation(s, z, None, z, s)

    point = np.ones(cone.rows)
    assert "custom_call" not in jax.jit(asked).lower(point, point).as_text()
    assert max(map(math.prod, _constants(asked, point, point))) <= 2 * 80**2


def test_a_product_of_many_cones_is_built_once():
    def product(alpha):
        return product_of([*(SecondOrder(4) for _ in range(600)), PSD(3), Power(0.3), Power(alpha), SecondOrder(4)])

    cone = product(0.3)
    assert cone is product(0.3)
    assert cone != product(0.4)
    assert cone.layout.shapes == ((601, 4), (1, 6), (2, 3))
    assert {cone: "found"}[pickle.loads(pickle.dumps(cone))] == "found"
