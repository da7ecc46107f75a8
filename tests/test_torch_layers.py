"""The layers that stand in for qpth's and cvxpylayers'. `make test-torch` runs these."""

import copy
import io

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import SolveError, Status

torch = pytest.importorskip("torch")
bridge = pytest.importorskip("jaxipm.torch")
pytestmark = pytest.mark.usefixtures("single_precision")

NONE = torch.Tensor()


def test_qpfunction_takes_qpths_order_and_empty_tensors():
    eye, p = torch.eye(2).double(), torch.tensor([-2.0, 1.0]).double()
    layer = bridge.QPFunction(1e-12, -1, 3, 20, "any", False)
    G, h, A, b = -eye, torch.zeros(2).double(), torch.ones(1, 2).double(), torch.ones(1).double()
    assert_allclose(layer(eye, p, G, h, NONE, NONE), [[2, 0]], atol=1e-12)
    assert_allclose(layer(eye, p, NONE, NONE, A, b), [[2, -1]], atol=1e-12)
    assert_allclose(layer(eye, p.expand(3, 2), G, h, A, b), [[1, 0]] * 3, atol=1e-12)
    data = [value.clone().requires_grad_() for value in (eye, torch.stack([p, p / 10]), G, h, A, b)]
    assert torch.autograd.gradcheck(layer, data)


def test_qpfunction_raises_unless_told_not_to():
    data = torch.eye(1), torch.zeros(1), torch.tensor([[1.0], [-1.0]]), -torch.ones(2), NONE, NONE
    with pytest.raises(SolveError, match="PRIMAL_INFEASIBLE"):
        bridge.QPFunction()(*data)
    with pytest.warns(RuntimeWarning, match="PRIMAL_INFEASIBLE"):
        bridge.QPFunction(throw=False)(*data)


def ball(*arguments, **options):
    """Project a point onto a ball."""
    x, point, radius = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= radius])
    return bridge.CvxpyLayer(problem, [point, radius], [x], *arguments, **options)


def test_one_layer_serves_each_type_in_turn():
    layer = ball("SCS", False, False, None, {"eps": 1e-3, "acceleration_lookback": 0})
    for dtype in (torch.float32, torch.float64, torch.float32):
        radius = torch.tensor(1.0, dtype=dtype, requires_grad=True)
        (x,) = layer(torch.tensor([[3.0, 4.0], [0.1, 0.2]], dtype=dtype), radius, solver_args={}, warm_start=True)
        x.sum().backward()
        assert x.dtype == dtype
        assert_allclose(x.detach(), [[0.6, 0.8], [0.1, 0.2]], rtol=1e-6)
        assert_allclose(radius.grad, 1.4, rtol=1e-6)


def test_a_layer_passes_gradient_checks_and_agrees_with_cvxpylayers():
    from cvxpylayers.torch import CvxpyLayer

    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm(x)), [x >= -0.1]), [A, b], [x]
    rng = np.random.default_rng(0)
    values = [torch.tensor(3 * rng.normal(size=shape), requires_grad=True) for shape in ((3, 2), (4, 3))]
    ours, theirs = bridge.CvxpyLayer(*model), CvxpyLayer(*model, "DIFFCP", solver_args={"eps": 1e-11, "mode": "dense"})
    assert torch.autograd.gradcheck(ours, values)
    assert torch.autograd.gradgradcheck(ours, values)
    (found,), (expected,) = ours(*values), theirs(*values)
    for one, other in zip(*(torch.autograd.grad(x.square().sum(), values) for x in (found, expected)), strict=True):
        assert_allclose(one, other, atol=1e-6)


def test_a_layer_raises_and_its_solve_does_not():
    layer, point, radii = ball(), torch.tensor([3.0, 4.0]), torch.tensor([1.0, -1.0])
    with pytest.raises(SolveError, match=r"PRIMAL_INFEASIBLE.* Member: 1\."):
        layer(point, radii)
    with pytest.warns(RuntimeWarning):
        solution = layer.solve(point, radii)
    assert solution.status.tolist() == [Status.SOLVED, Status.PRIMAL_INFEASIBLE]
    assert_allclose(layer.unpack(solution)[0][0], [0.6, 0.8], rtol=1e-6)
    assert_allclose(solution.objective[0], 16, rtol=1e-6)
    with pytest.raises(SolveError, match="MAX_ITER"):
        layer(point, 1.0, solver_args={"max_iter": 1})


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.radius, self.ball, self.box = torch.nn.Parameter(torch.tensor(1.0)), ball(), bridge.QPFunction()

    def forward(self, points):
        (x,) = self.ball(points, self.radius)
        return self.box(torch.eye(2), -x, torch.eye(2), torch.full((2,), 0.7), NONE, NONE)


def _saved(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "transform", [copy.deepcopy, _saved, lambda model: torch.compile(model, fullgraph=True, backend="aot_eager")]
)
def test_a_model_with_both_layers_is_copied_saved_and_compiled(transform):
    model = transform(Model())
    x = model(torch.tensor([[3.0, 4.0]]))
    x.sum().backward()
    assert_allclose(x.detach(), [[0.6, 0.7]], rtol=1e-6)
    assert_allclose(model.radius.grad, 0.6, rtol=1e-6)
