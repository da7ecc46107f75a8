"""Time a forward and backward pass through a batch of QPs in PyTorch, beside the same under `jax.jit`.

Beyond the `torch` and `benchmarks` extras, it takes `pip install proxsuite` and `pip install --no-deps qpth`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

import jaxipm
import jaxipm.torch
from benchmarks import measure, reference, workloads
from benchmarks.measure import against, figure

TARGET = 4  # At most this many times as long as under `jax.jit`.
Layer = Callable[..., Tensor]  # From Q, c, A, b, G and h to x.


def _ours(shape: workloads.Shape) -> Layer:
    return lambda *data, **named: jaxipm.torch.solve_qp(*data, **named, throw=True).x


def _qpth(shape: workloads.Shape) -> Layer:
    measure.require("qpth")
    from qpth.qp import QPFunction

    return lambda Q, c, A, b, G, h: QPFunction(verbose=-1)(Q, c, G, h, A, b)


def _proxsuite(parallel: bool, shape: workloads.Shape) -> Layer:
    measure.require("proxsuite")
    from proxsuite.torch.qplayer import QPFunction

    return lambda Q, c, A, b, G, h: QPFunction(omp_parallel=parallel)(Q, c, A, b, G, torch.full_like(h, -1e20), h)[0]


def _moreau(method: str, shape: workloads.Shape) -> Layer:
    measure.require("moreau")
    from moreau import Cones, Settings
    from moreau.torch import Solver

    count, n, m, p = shape
    full = [(torch.arange(rows + 1) * n, torch.arange(n).repeat(rows)) for rows in (n, p + m)]
    settings = Settings(solver=method, device="cpu", batch_size=count, enable_grad=True)
    solver = Solver(n, p + m, *full[0], *full[1], Cones(num_zero_cones=p, num_nonneg_cones=m), settings)
    return lambda Q, c, A, b, G, h: (
        solver.solve(((Q + Q.mT) / 2).flatten(1), torch.cat([A, G], 1).flatten(1), c, torch.cat([b, h], 1)).x
    )


def _cvxpylayers(solver: str, shape: workloads.Shape) -> Layer:
    measure.require("cvxpylayers", solver.lower())
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    _, n, m, p = shape
    x, data = cp.Variable(n), [cp.Parameter(size) for size in ((n, n), n, (p, n), p, (m, n), m)]
    root, c, A, b, G, h = data
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + c @ x), [A @ x == b, G @ x <= h])
    layer = CvxpyLayer(problem, data, [x], solver=solver)
    return lambda Q, c, A, b, G, h: layer(torch.linalg.cholesky(Q).mT, c, A, b, G, h)[0]


LAYERS = {
    "jaxipm.torch": _ours,
    "qpth": _qpth,
    "proxsuite": functools.partial(_proxsuite, False),
    "proxsuite, parallel": functools.partial(_proxsuite, True),
    "Moreau, active set": functools.partial(_moreau, "active_set"),
    "Moreau, interior point": functools.partial(_moreau, "ipm"),
    "cvxpylayers on Moreau": functools.partial(_cvxpylayers, "MOREAU"),
    "cvxpylayers on diffcp": functools.partial(_cvxpylayers, "DIFFCP"),
}


def _passes(layer: Layer, data: workloads.Data, w: Any) -> Callable[[], tuple[Any, Any]]:
    tensors, weights = {name: torch.tensor(value, requires_grad=True) for name, value in data.items()}, torch.tensor(w)

    def run() -> tuple[Any, Any]:
        x = layer(**tensors)
        gradients = torch.autograd.grad((weights * x).sum(), list(tensors.values()))
        return {name: gradient.numpy() for name, gradient in zip(data, gradients, strict=True)}, x.detach().numpy()

    return run


def _under_jit(data: workloads.Data, w: Any) -> Callable[[], tuple[Any, Any]]:
    def loss(data: Any) -> tuple[jax.Array, jax.Array]:
        x = jaxipm.solve_qp(**data).x
        return (w * x).sum(), x

    return functools.partial(jax.jit(jax.grad(loss, has_aux=True)), jax.device_put(data))


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument(
        "--shape", choices=[name for name, shape in workloads.SHAPES.items() if shape.p], default="small"
    )
    parser.add_argument("--batch", type=int, default=128)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.print_machine("torch", "qpth", "proxsuite", "moreau", "cvxpylayers")
    data = workloads.batch(options.shape, size=options.batch)
    w, shape = workloads.cotangent(data), workloads.SHAPES[options.shape]._replace(size=options.batch)
    calls = {"jaxipm under jax.jit": _under_jit(data, w)}
    for name, build in LAYERS.items():
        try:
            calls[name] = _passes(build(shape), data, w)
        except measure.Unavailable as reason:
            print(f"Left out {name}: {reason}.")

    exact = reference.solve(data)
    exact_gradient, found = reference.gradient(data, exact, w), {name: call() for name, call in calls.items()}
    timers = {name: measure.stopwatch(call, 0.2) for name, call in calls.items()}
    seconds = measure.best_times(timers, 1 if options.quick else 7)
    rows = [
        [
            name,
            figure(1e3 * seconds[name]),
            figure(seconds[name] / seconds["jaxipm.torch"]),
            f"{np.abs(x - exact.x).max():.0e}",
            f"{reference.gradient_errors(gradient, exact_gradient).max():.0e}",
        ]
        for name, (gradient, x) in found.items()
    ]
    header = ["layer", "ms", "over jaxipm.torch", "error in x", "in the gradient"]
    measure.print_table(f"{options.batch} `{options.shape}` QPs, forward and backward", header, rows)
    ratio = seconds["jaxipm.torch"] / seconds["jaxipm under jax.jit"]
    print(f"\njaxipm.torch over jax.jit: {against(ratio, TARGET, at_most=True)}")


if __name__ == "__main__":
    main()
