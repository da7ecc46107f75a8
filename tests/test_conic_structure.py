"""What needs no cone program to be compiled: the arguments, `svec`, the Newton system and the traced program."""

import re

import jax
import numpy as np
import pytest

from jaxipm import PSD, Exponential, NonNegative, Power, SecondOrder, smat, solve_conic, svec
from jaxipm._arguments.assembly import build_problem
from jaxipm._newton.system import factor_interior
from jaxipm._problem.program import Point
from tests import cones
from tests.solving import assert_close, cast


def test_svec_lists_the_upper_triangle_by_columns():
    root = np.sqrt(2)
    assert_close(svec([[1, 2, 4], [2, 3, 5], [4, 5, 6]]), np.array([1, 2 * root, 3, 4 * root, 5 * root, 6]), 1e-15)


def test_smat_undoes_svec_in_a_batch_and_keeps_the_symmetric_part():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 4, 4)).astype(np.float32)
    found = jax.jit(lambda matrices: smat(svec(matrices)))(matrices)
    assert found.dtype == np.float32
    assert_close(found, (matrices + matrices.swapaxes(2, 3)) / 2, 1e-6)


def with_cones(kinds, **rows):
    return lambda: solve_conic(None, np.ones(2), **rows, cones=kinds)


FOUR_ROWS = dict(G=np.ones((4, 2)), h=np.ones(4))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: svec(np.ones((2, 3))), ValueError, r"`matrix` must have shape \(..., k, k\)"),
        (lambda: svec(1j * np.eye(2)), TypeError, "`matrix` must be an array of real numbers"),
        (lambda: smat(np.ones(4)), ValueError, "`vector` must have shape"),
        (lambda: smat(1.0), ValueError, "`vector` must have shape"),
        (lambda: NonNegative(-1), ValueError, r"`NonNegative\(k\)` must be at least 0"),
        (lambda: SecondOrder(0), ValueError, r"`SecondOrder\(k\)` must be at least 1"),
        (lambda: PSD(2.0), TypeError, r"`PSD\(k\)` must be a Python integer"),
        (with_cones([PSD(2)], **FOUR_ROWS), ValueError, "they take 3 rows and `G` has 4"),
        (with_cones([], **FOUR_ROWS), ValueError, "they take 0 rows and `G` has 4"),
        (with_cones([SecondOrder(2)]), ValueError, "there is no `G`"),
        (with_cones(SecondOrder(4), **FOUR_ROWS), TypeError, "`cones` must be a sequence"),
        (with_cones([NonNegative(1), 3], **FOUR_ROWS), TypeError, r"`cones\[1\]` is 3"),
        (lambda: Power(1), ValueError, r"`Power\(alpha\)` must be strictly between 0 and 1"),
        (lambda: Power(np.nan), ValueError, r"`Power\(alpha\)` must be strictly between 0 and 1"),
        (lambda: jax.eval_shape(Power, 0.5), TypeError, "must be a Python number, not traced"),
        (with_cones([Exponential], **FOUR_ROWS), TypeError, r"`cones\[0\]` is <class"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_plain_inequalities_or_none_reach_the_kernel(kernel):
    plain = [NonNegative(1), NonNegative(0), SecondOrder(1), PSD(1)]
    solution = solve_conic(np.eye(3), [1, -2, 3], G=-np.eye(3), h=np.zeros(3), cones=plain, backend="native")
    assert_close(solution.x, np.array([0, 2, 0]), 1e-12)
    assert_close(solve_conic(np.eye(2), [1, -2], cones=[], backend="native").x, np.array([-1, 2]), 1e-12)


def test_a_step_meets_its_equations_where_the_normal_equations_are_singular_to_rounding():
    rng, cone = np.random.default_rng(1), SecondOrder(8)
    left, right = np.linalg.qr(rng.normal(size=(8, 4)))[0], np.linalg.qr(rng.normal(size=(4, 4)))[0]
    G, s, z = left @ right, np.r_[1 + 1e-10, 1, np.zeros(6)], np.r_[1 + 1e-10, -1, np.zeros(6)]
    G[:2] = np.outer([1, 0.3], G[0])
    G[2:] *= 1e-4
    force = rng.normal(size=4)

    @jax.jit
    def step(G, s, z):
        problem, point = (
            build_problem(dict(c=force - z @ G, G=G, h=s), cone, None),
            Point(np.zeros(4), np.zeros(0), z, s),
        )
        system = factor_interior(problem, cone.interior_frame(s, z), point, 1.0, False)
        return system.solve(Point(force, np.zeros(0), np.zeros(8), np.zeros(8)))

    assert np.abs(G.T @ step(G, s, z).z - force).max() < 1e-7 * np.abs(force).max()


def batch(kinds):
    rng = np.random.default_rng(2)
    return cast(cones.stack([cones.planted(kinds, 3, 1, rng)[0]] * 2), np.float32)


@pytest.mark.slow_in_pure_jax
def test_the_program_does_not_grow_with_the_number_of_cones_or_of_exponents(backend):
    def operations(copies):
        exponents = np.linspace(0.1, 0.9, copies)
        kinds = [cone for alpha in exponents for cone in (SecondOrder(3), NonNegative(1), Exponential(), Power(alpha))]
        solve = jax.jit(lambda data: solve_conic(**data, cones=kinds, backend=backend))
        return solve.lower(batch(kinds)).as_text().count("stablehlo.")

    assert operations(200) < 1.05 * operations(2)


@pytest.mark.slow
def test_the_gradient_has_fixed_loops_and_exports_with_full_precision_products():
    kinds = [SecondOrder(3), PSD(2), Exponential()]
    options = dict(cones=kinds, fixed_iter=True, grad_smoothing=1e-2)
    gradient, data = jax.jit(jax.grad(lambda data: solve_conic(**data, **options).x.sum())), batch(kinds)
    assert "while[" not in str(gradient.trace(data).jaxpr)
    module = jax.export.export(gradient, platforms=["tpu"])(data).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"custom_call @(jaxipm|lapack|\w*callback)", module)
    assert "xf64>" not in module
