"""Models whose canonical form is not what it seems: each is solved rightly, or refused with the reason."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from cvxpy.transforms import indicator  # noqa: E402
from cvxpy.transforms.partial_optimize import partial_optimize  # noqa: E402

from jaxipm._cvxpy import extraction  # noqa: E402
from jaxipm.cvxpy import JAXIPM, CvxpyLayer  # noqa: E402

x, t = cp.Variable(name="x"), cp.Variable(name="t")


def _inner(objective, constraints, over=t):
    return partial_optimize(cp.Problem(cp.Minimize(objective), constraints), opt_vars=[over])


def _refused():
    whole = cp.Variable(integer=True)
    return [
        (_inner(cp.abs(whole - x), [], whole), [x == 0.4], "integer"),
        (cp.abs(x - 1.4), [cp.FiniteSet(x, [0, 1, 3])], "FiniteSet"),
        (cp.abs(x - 1.4) + indicator([cp.FiniteSet(x, [0, 1, 3])]), [], "FiniteSet"),
    ]


@pytest.mark.parametrize(("cost", "constraints", "reason"), _refused())
def test_refusals(cost, constraints, reason):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.raises(cp.SolverError, match=reason):
        problem.solve(solver=JAXIPM())
    with pytest.raises(ValueError, match=reason):
        CvxpyLayer(problem, [], [x])


def test_geometric_programs():
    u, v = cp.Variable(pos=True), cp.Variable(pos=True)
    for objective, constraints, expected in (
        (cp.Maximize(u * v), [u <= 2, v <= 3 * u], 12),
        (cp.Maximize(u * v), [u + v <= 2], 1),
        (cp.Minimize(cp.norm(cp.hstack([u, 1 / u]))), [], 2**0.5),
    ):
        assert_allclose(cp.Problem(objective, constraints).solve(solver=JAXIPM(), gp=True), expected)


def _hidden():
    scale = cp.Variable(nonneg=True)
    return [
        (indicator([cp.bmat([[1, x], [x, 4]]) >> 0]) - x, 2),
        (_inner(t, [cp.SOC(t, cp.hstack([x - 1, 1]))]), 1),
        (indicator([cp.PowCone3D(1, 4, x, 0.5)]) - x, 2),
        (indicator([cp.PowConeND(np.array([1.0, 8, 1]), x, np.full(3, 1 / 3))]) - x, 2),
        (indicator([cp.ExpCone(x, 1, 2)]) - x, np.log(2)),
        (_inner(t, [cp.ExpCone(x, 1, t)]) - 3 * x, np.log(3)),
        (cp.perspective(cp.abs(x - 1), scale) + cp.abs(scale - 2), 2),
        (cp.perspective(cp.exp(x), scale) + indicator([scale == 2]) - 3 * x, 2 * np.log(3)),
    ]


@pytest.mark.parametrize(("cost", "expected"), _hidden())
def test_cones_are_solved_inside_transforms(cost, expected):
    problem = cp.Problem(cp.Minimize(cost), [x <= 10])
    assert_allclose(CvxpyLayer(problem, [], [x])()[0], expected, atol=1e-6)
    problem.solve(solver=JAXIPM(), warm_start=False)
    assert_allclose(x.value, expected, atol=1e-6)


@pytest.mark.parametrize("value", [None, 1.0])
def test_a_square_of_a_parameter_is_not_frozen(value):
    p = cp.Parameter(value=value)
    problem = cp.Problem(cp.Minimize(x**2 - 2 * p * x + 2 * cp.square(cp.abs(p))))
    layer = CvxpyLayer(problem, [p], [x])
    assert p.value == value
    assert_allclose(jax.value_and_grad(lambda p: layer.solve(p).objective)(-3.0), [9, -6], atol=1e-6)


def test_nor_are_other_functions_of_parameters_alone():
    p = cp.Parameter(2, value=np.ones(2))
    cost = x**2 + cp.sum_squares(p) + cp.sum(cp.huber(p)) + cp.sum(p**2) + cp.max(p)
    layer, p.value = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [p], [x]), np.array([3, -0.5])
    assert_allclose(layer.solve(p.value).objective, 9.25 + 5.25 + 9.25 + 3)


def test_the_solver_reads_such_parameters_afresh():
    p, solver = cp.Parameter(pos=True), JAXIPM()
    problem = cp.Problem(cp.Minimize(x**2 - p * x + p**2))
    for p.value in (1.0, 6.0):
        problem.solve(solver=solver)
        assert_allclose([x.value, problem.solution.opt_val], [p.value / 2, 0.75 * p.value**2], atol=1e-7)


def test_a_matrix_that_becomes_a_cone_is_refused_wherever_it_hides():
    v, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    with pytest.raises(ValueError, match="not DPP"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(v) + indicator([cp.quad_form(v, P) <= 1]))), [P], [v])


def test_any_other_reading_of_a_value_is_refused(monkeypatch):
    monkeypatch.setattr(extraction, "thawed", lambda problem: problem)
    p = cp.Parameter(value=1.0)
    with pytest.raises(ValueError, match="needs a parameter's value"):
        CvxpyLayer(cp.Problem(cp.Minimize(x**2 + p**2)), [p], [x])
    assert p.value == 1


def test_small_limits_and_costs_survive_float32():
    w, mean, limit = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True)
    rules = [cp.sum_squares(cp.multiply([0.010, 0.011, 0.018], w)) <= limit, cp.sum(w) == 1]
    with jax.enable_x64(False):
        (found,) = CvxpyLayer(cp.Problem(cp.Maximize(mean @ w), rules), [mean, limit], [w])([6e-4, 8e-4, 1e-4], 1e-4)
    assert found.dtype == np.float32
    assert_allclose(found, [21 / 221, 200 / 221, 0], atol=1e-6)


def test_a_models_constants_stay_in_float64():
    v, shift, large = cp.Variable(300), cp.Parameter(), 1e8 + np.linspace(0, 1, 300)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(v)), [v >= large - shift]), [shift], [v])
    with jax.enable_x64(False):
        assert_allclose(jax.jit(layer)(1e8)[0], np.linspace(0, 1, 300), atol=1e-6)


def test_the_map_from_parameters_is_applied_in_the_working_type():
    large, small = cp.Parameter(), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= large + small - 1e8]), [large, small], [x])
    with jax.enable_x64(False):
        assert_allclose(layer(1e8, 0.25)[0], 0.25, rtol=1e-6)


@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        (dict(diag=True), [[2, 0], [0, 3]]),
        (dict(symmetric=True), [[2, -1], [-1, 3]]),
        (dict(PSD=True), [[2, -1], [-1, 3]]),
        (dict(sparsity=([0, 0, 1], [0, 1, 1])), [[2, -1], [0, 3]]),
    ],
)
def test_a_structured_exponent_is_not_replaced_by_its_logarithm(attributes, value):
    u, powers, level = cp.Variable(2, pos=True), cp.Parameter((2, 2), **attributes), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(cp.prod(u)), [cp.gmatmul(powers, u) == level])
    (found,) = CvxpyLayer(problem, [powers, level], [u], gp=True)(value, 8)
    assert_allclose(found, 8 ** np.linalg.solve(value, [1, 1]))


def test_a_symmetric_parameter_is_both_an_exponent_and_a_factor():
    u, S = cp.Variable(2, pos=True), cp.Parameter((2, 2), symmetric=True, pos=True)
    problem, value = cp.Problem(cp.Minimize(cp.prod(u)), [cp.gmatmul(S, u) == S[0]]), np.array([[2, 0.5], [0.5, 3]])
    assert_allclose(CvxpyLayer(problem, [S], [u], gp=True)(value)[0], np.exp(np.linalg.solve(value, np.log(value[0]))))


@pytest.mark.parametrize(
    ("factor", "expected"),
    [
        (lambda p: p**1, 3),
        (lambda p: (2 * p**1 + 1) ** 1, 7),
        (lambda p: p**0 + p, 4),
        (lambda p: cp.power(p, 1, approx=False), 3),
        (lambda p: cp.cumsum(cp.hstack([p**1, p**1]))[1], 6),
    ],
)
def test_an_affine_power_of_a_parameter_may_multiply_a_variable(factor, expected):
    p = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x**2 - 2 * factor(p) * x))
    assert_allclose(CvxpyLayer(problem, [p], [x])(3.0)[0], expected, atol=1e-7)
    for p.value in (1.0, 3.0):
        problem.solve(solver=JAXIPM())
    assert_allclose(x.value, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (lambda form: cp.cumsum(cp.hstack([0, form]))[1], {}),
        (lambda form: cp.maximum(form, -1), {}),
        (lambda form: cp.sum(cp.hstack([0, form])[[1]]), {}),
        (lambda form: cp.trace(cp.diag(cp.hstack([0, form]))), {}),
        (lambda form: form, dict(use_quad_obj=False)),
    ],
)
def test_a_second_solve_reads_the_matrix_of_a_quad_form_afresh(wrap, options):
    v, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(wrap(cp.quad_form(v, P)) + cp.sum(v)))
    for P.value in (np.eye(2), 4 * np.eye(2)):
        problem.solve(solver=JAXIPM(), **options)
    assert_allclose(v.value, -1 / 8, atol=1e-6)


def test_a_layer_refuses_a_matrix_below_cumsum():
    v, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    with pytest.raises(ValueError, match="must be a term of the objective"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(cp.cumsum(cp.hstack([cp.quad_form(v, P), v[0]]))))), [P], [v])


def test_a_second_solve_reads_a_divisor_and_a_square_afresh():
    p = cp.Parameter(pos=True)
    for cost, expected in ((cp.quad_over_lin(x, p) - x, -1), (x**2 - 2 * x + cp.square(p**1), 15)):
        problem = cp.Problem(cp.Minimize(cost))
        for p.value in (1.0, 4.0):
            problem.solve(solver=JAXIPM())
        assert_allclose([problem.value, problem.solution.opt_val], expected, atol=1e-6)
