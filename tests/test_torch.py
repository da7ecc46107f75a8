"""The solves on tensors. `make test-torch` runs these."""

import os
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxipm
from jaxipm import SolveError, SolveWarning, Status

from . import generators

torch = pytest.importorskip("torch")
bridge = pytest.importorskip("jaxipm.torch")
pytestmark = pytest.mark.usefixtures("single_precision")


def tensor(value, dtype=torch.float64):
    return torch.tensor(np.asarray(value), dtype=dtype, requires_grad=True)


def random_qp(count=2):
    rng = np.random.default_rng(0)
    root, G, A = (rng.normal(size=(count, rows, 3)) for rows in (3, 4, 1))
    data = dict(Q=root @ root.mT + np.eye(3), c=5 * rng.normal(size=(count, 3)), A=A, b=np.zeros((count, 1)), G=G)
    return {name: tensor(value) for name, value in (data | {"h": rng.uniform(0.1, 1, (count, 4))}).items()}


def clipped(point, **options):
    """The projection onto the unit box."""
    return bridge.solve_qp(torch.eye(point.shape[-1], dtype=point.dtype), -point, lb=0, ub=1.0, **options)


POINTS = np.array([[0.25, 2.0, -1.0], [1.5, 0.5, 0.75]])
INSIDE = (POINTS > 0) & (POINTS < 1)
SQUARES_GRADIENT = 2 * POINTS * INSIDE


def squares(point):
    return clipped(point).x.square().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("x64", [False, True])
def test_values_and_gradients_keep_the_type_and_its_precision(dtype, x64):
    point = tensor(POINTS + 1e-10, dtype)
    with jax.enable_x64(x64):
        solution = clipped(point)
        solution.x.square().sum().backward()
    assert (solution.x.dtype, solution.objective.dtype, point.grad.dtype) == (dtype,) * 3
    assert solution.solved.all() and solution.explain() == "All 2 problems were solved."
    exact = point.detach().clamp(0, 1)
    assert_allclose(solution.x.detach(), exact, rtol=8 * torch.finfo(dtype).eps)
    assert_allclose(point.grad, 2 * exact.numpy() * INSIDE, atol=100 * torch.finfo(dtype).eps)


def test_a_planted_solution_is_found_on_each_back_end(backend):
    known = generators.planted()
    found = bridge.solve_qp(**{name: tensor(value) for name, value in known.data.items()}, backend=backend)
    assert_allclose(found.x.detach(), known.x, atol=1e-8)


def _outputs(solution):
    return solution.x, solution.y, solution.z, solution.s, solution.objective


SOLVES = {
    "qp": lambda *data: _outputs(bridge.solve_qp(*data)),
    "lp": lambda Q, *data: _outputs(bridge.solve_lp(*data, lb=-3, ub=3, smoothing=0.1)),
    "elastic": lambda *data: _outputs(bridge.solve_elastic_qp(*data, penalty=data[-1] + 0.5)),
    "conic": lambda Q, c, A, b, G, h: _outputs(
        bridge.solve_conic(Q, c, A, b, G, h + torch.eye(4)[1], cones=[jaxipm.NonNegative(1), jaxipm.SecondOrder(3)])
    ),
}


@pytest.mark.parametrize("kind", SOLVES)
def test_first_and_second_derivatives_match_finite_differences(kind):
    data, solve = random_qp(), SOLVES[kind]
    assert torch.autograd.gradcheck(solve, tuple(data.values()), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, tuple(data.values()), fast_mode=True)


def test_vmap_composes_with_gradients_in_either_order():
    point = tensor(POINTS)
    assert_allclose(torch.func.vmap(clipped)(point).x.detach(), POINTS.clip(0, 1))
    assert_allclose(torch.func.vmap(clipped, in_dims=1)(point.T).x.detach(), POINTS.clip(0, 1))
    assert_allclose(torch.func.vmap(torch.func.grad(squares))(point).detach(), SQUARES_GRADIENT, atol=1e-12)
    assert_allclose(
        torch.func.grad(lambda p: torch.func.vmap(squares)(p).sum())(point).detach(), SQUARES_GRADIENT, atol=1e-12
    )
    torch.func.vmap(squares)(point).sum().backward()
    assert_allclose(point.grad, SQUARES_GRADIENT, atol=1e-12)
    assert_allclose(torch.func.hessian(squares)(point[0]).detach(), 2 * np.diag(INSIDE[0]), atol=1e-12)


def test_an_outer_gradient_may_be_in_another_argument():
    def x(curvature, c):
        return bridge.solve_qp(curvature[None, None], c[None]).x[0]  # -c / curvature

    mixed = torch.func.grad(torch.func.grad(x, argnums=1))(*torch.tensor([2.0, 3.0]))
    assert_allclose(mixed, 1 / 4, rtol=1e-6)


@pytest.mark.parametrize("differentiate", [lambda f, p: f(p).backward(), lambda f, p: torch.func.grad(f)(p)])
def test_a_forward_and_backward_pass_solve_once(differentiate, capsys):
    differentiate(lambda point: clipped(point, verbose=True).x.sum(), tensor(POINTS))
    jax.effects_barrier()
    assert capsys.readouterr().out.count("SOLVED after") == 1


@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
def test_compile_holds_a_solve_in_one_graph(compiler):
    @torch.compile(fullgraph=True, backend=compiler)
    def loss(point):
        solution = clipped(point + 0)
        return torch.where(solution.solved, solution.x.square().sum(-1), 0).sum()

    for count in (2, 1, 3):
        point = tensor(np.resize(POINTS, (count, 3)), torch.float32)
        loss(point).backward()
        assert_allclose(point.grad, np.resize(SQUARES_GRADIENT, (count, 3)), atol=1e-6)


def test_compile_sees_a_change_of_cones_or_of_a_number():
    @torch.compile(fullgraph=True, backend="aot_eager")
    def project(point, cones):
        return bridge.solve_conic(torch.eye(2), -point, G=-torch.eye(2), h=torch.zeros(2), cones=cones).x

    point = torch.tensor([1.0, -3.0])
    assert_allclose(project(point, [jaxipm.NonNegative(2)]), [1, 0], atol=1e-6)
    assert_allclose(project(point, [jaxipm.SecondOrder(2)]), [2, -2], atol=1e-6)
    floored = torch.compile(lambda floor: bridge.solve_lp(torch.ones(1), lb=floor).x, backend="aot_eager")
    assert_allclose([floored(floor).item() for floor in (1.0, 2.0, 3.0)], [1, 2, 3])


def test_a_numpy_array_adapts_to_the_tensors_when_compiled_too():
    Q = np.eye(2)

    def solve(c):
        return bridge.solve_qp(Q, c).x

    assert solve(torch.ones(2)).dtype == torch.compile(solve, backend="aot_eager")(torch.ones(2)).dtype == torch.float32


def test_compile_goes_around_what_a_graph_cannot_hold():
    @torch.compile(backend="aot_eager")
    def loss(point):
        cones = [jaxipm.NonNegative(3)]
        eye, method = torch.eye(3).double(), jaxipm.PredictorCorrector()
        return bridge.solve_conic(eye, -point, G=-eye, h=0 * eye[0], cones=cones, method=method, history=True).x.sum()

    loss(point := tensor(POINTS)).backward()
    assert_allclose(point.grad, POINTS > 0, atol=1e-12)


def test_strided_and_expanded_tensors():
    wide, curvature = tensor(np.repeat(POINTS, 2, axis=1).T), tensor([1.0])
    Q = (curvature * torch.eye(3)).expand(2, 3, 3)
    x = bridge.solve_qp(Q, -wide.T[:, 1::2], lb=torch.zeros(1).expand(3), ub=torch.ones(4)[1:]).x
    assert_allclose(x.detach(), POINTS.clip(0, 1))
    x.sum().backward()  # Its cotangent is expanded too.
    assert_allclose(wide.grad.T, np.stack([0 * INSIDE, INSIDE], axis=-1).reshape(2, 6), atol=1e-12)
    assert_allclose(curvature.grad, -np.sum(POINTS * INSIDE))


def test_changes_in_place_never_give_a_wrong_result():
    c = -torch.tensor(np.resize(POINTS, (4096, 3)))
    x = bridge.solve_qp(torch.eye(3), c, lb=0, ub=1).x
    c.zero_()
    assert_allclose(x, np.resize(POINTS, (4096, 3)).clip(0, 1))

    curvature = tensor(np.eye(3))
    x = bridge.solve_qp(curvature, -torch.tensor(POINTS[0])).x
    x.mul_(2).sum().backward()
    assert_allclose(curvature.grad, -np.add.outer(POINTS[0], POINTS[0]))

    c = -tensor(POINTS)
    x = bridge.solve_qp(torch.eye(3), c).x
    c.zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


def test_several_solves_before_one_backward_pass_and_a_second_pass():
    point = tensor(POINTS)
    loss = squares(point) + clipped(clipped(point).x / 2).x.sum() + clipped(-point).x.sum()
    for _ in range(2):
        (gradient,) = torch.autograd.grad(loss, point, retain_graph=True)
        assert_allclose(gradient[POINTS != -1], (SQUARES_GRADIENT + INSIDE / 2)[POINTS != -1], atol=1e-12)


def test_a_backward_pass_on_another_thread_stays_in_float64():
    point = tensor(POINTS + 1e-10)
    thread = threading.Thread(target=squares(point).backward)
    thread.start()
    thread.join()
    assert_allclose(point.grad, 2 * (POINTS + 1e-10) * INSIDE, atol=1e-14)


def test_a_forked_process_gets_an_error_and_does_not_hang():
    squares(tensor(POINTS))
    with warnings.catch_warnings(action="ignore"):  # JAX warns of any fork.
        child = os.fork()
    if not child:
        try:
            squares(tensor(POINTS))
        except RuntimeError as error:
            os._exit(7 if "spawn" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


@pytest.mark.parametrize("transform", [lambda f: f, torch.func.vmap, lambda f: torch.compile(f, backend="aot_eager")])
def test_a_failure_warns_or_raises_and_names_its_member(transform):
    def solve(floor, **options):
        return bridge.solve_lp(torch.ones(1), lb=floor, ub=1.0, **options)

    floors = torch.tensor([[0.0], [2.0]])
    with pytest.warns(SolveWarning, match=r"PRIMAL_INFEASIBLE.* Member: 1\."):
        solution = transform(solve)(floors)
    assert solution.status.tolist() == [Status.SOLVED, Status.PRIMAL_INFEASIBLE]
    assert "lb[0]" in solution.explain()
    with pytest.raises(SolveError, match="NaN in `lb`"):
        transform(lambda floor: solve(floor, throw=True).x)(floors * torch.nan)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(SolveWarning) as caught:
        bridge.solve_lp(torch.ones(1))
    assert caught[0].filename == __file__


def test_a_schedule_of_numbers_compiles_once(caplog):
    def x(level):
        return bridge.solve_lp(torch.ones(1).double(), lb=level, smoothing=level).x.item()

    x(0.5)
    with jax.log_compiles():
        assert_allclose([x(0.25), x(0.125)], [0.5, 0.25], rtol=1e-7)
    assert "Compiling" not in caplog.text


def test_warm_starts_history_and_the_working_type():
    point = tensor(POINTS, torch.float32)
    first = clipped(point, history=True, working_dtype=torch.float32)
    assert isinstance(first.history.gap, torch.Tensor) and first.iterations.min() > 0
    assert clipped(point, warm_start=first).iterations.max() <= 1
    assert_allclose(clipped(point, warm_start=first.x).x.detach(), POINTS.clip(0, 1))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_matrices(layout):
    diagonal = tensor([1.0, 2.0, 4.0])
    Q = torch.diag(diagonal).to_sparse(layout=layout)
    x = bridge.solve_qp(Q, -torch.ones(3), G=sp.eye_array(3, format="csr"), h=[0.75] * 3, lb=[0, None, 0]).x
    assert_allclose(x.detach(), [0.75, 0.5, 0.25])
    assert_allclose(torch.autograd.grad(x.sum(), diagonal)[0], [0, -1 / 4, -1 / 16], atol=1e-12)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        (dict(G=torch.ones(2, 2), h=torch.ones(2)), ValueError, "`G`"),
        (dict(lb="low"), TypeError, "`lb`"),
        (dict(smoothing=-1.0), ValueError, "`smoothing`"),
        (dict(tolerance=1e-3), TypeError, "`tolerance`"),
        (dict(throw="yes"), TypeError, "`throw`"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        bridge.solve_qp(torch.eye(3), torch.ones(3), **arguments)


def test_the_plain_solver_takes_tensors_that_need_no_gradient():
    Q, c = torch.eye(3).expand(2, 3, 3), -torch.tensor(POINTS.T, dtype=torch.bfloat16).T
    solution = jaxipm.solve_qp(Q, c, lb=torch.tensor(0), ub=torch.ones(3), warm_start=torch.zeros(3))
    assert isinstance(solution.x, jax.Array)
    assert_allclose(solution.x, POINTS.clip(0, 1))
    assert_allclose(jaxipm.solve_qp(jaxipm.Sparse.diagonal(torch.ones(3)), c).x, POINTS)
    with pytest.raises(TypeError, match="`c` is a tensor that needs a gradient: use `jaxipm.torch`"):
        jaxipm.solve_qp(Q, tensor(POINTS))


def test_wrap_takes_pytrees_constants_integers_and_custom_rules():
    @jax.custom_vjp
    def sine(x):
        return jnp.sin(x)

    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, weight: (weight * jnp.cos(x),))

    @bridge.wrap
    def function(pair, *, power):
        return {"value": sine(pair[0][pair[1]]) ** power, "same": pair[0], "best": jnp.argmax(pair[0])}

    x = tensor([0.1, 0.2, 0.3])
    for power in (1, 2):
        found = function((x, np.array([2, 0])), power=power)
        assert_allclose(found["value"].detach(), np.sin([0.3, 0.1]) ** power)
    assert found["best"] == 2 and torch.equal(found["same"], x)
    assert torch.autograd.gradcheck(lambda x: function((x, torch.tensor([2, 0])), power=2)["value"], x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("size", [3, 100_000])
def test_results_share_memory_with_nothing_else(size, dtype):
    x = torch.ones(size, dtype=dtype)
    first, second = bridge.wrap(lambda x: (x, x))(x)
    first.zero_()
    assert first.dtype == dtype and x.all() and second.all()


def test_wrap_follows_pytorchs_convention_for_complex_gradients():
    z = tensor([1 + 2j, -0.5j], torch.complex128)
    assert torch.autograd.gradcheck(bridge.wrap(lambda z: (z**2, jnp.abs(z))), z, check_forward_ad=True)


def test_wrap_brings_the_other_solvers_and_layers():
    def step(price):  # Minimise price * u**2 + (1 + u)**2.
        arguments = dict(terminal_cost=lambda x, _: x @ x, args=price)
        plan = jaxipm.solve_mpc(
            lambda x, u, *_: x + u, lambda x, u, t, p: p * u @ u, jnp.ones(1), jnp.zeros((1, 1)), **arguments
        )
        return plan.inputs[0, 0]

    u = bridge.wrap(step)(price := tensor(1.0))
    assert_allclose([u.item(), torch.autograd.grad(u, price)[0]], [-1 / 2, 1 / 4], rtol=1e-7)
