"""A CVXPY model as a PyTorch module, with cvxpylayers' arguments."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import torch
from torch import Tensor

from .._arguments.options import Options
from .._problem import solution
from .solution import Solution, fields_of
from .solver import Named, plain_options, solver
from .wrap import wrap

_SOLVER_ARGUMENTS = ("tol", "max_iter", "verbose")


class CvxpyLayer(torch.nn.Module):
    """`jaxipm.cvxpy.CvxpyLayer`, on tensors.

    Args:
        problem: A continuous DPP problem.
        parameters: All of its parameters, in the order in which calls give their values.
        variables: The variables to return, in order. They may include a constraint's `dual_variables`.
        solver: It has no effect.
        gp: Whether the problem is a geometric program.
        verbose: Print the first member's iterations.
        canon_backend: It has no effect.
        solver_args: `tol`, `max_iter` and `verbose` are read. The rest tune other solvers, and have no effect.
        **options: See `jaxipm.Options`. Here `throw` defaults to `True`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Iterable[Any],
        variables: Iterable[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **options: Unpack[Options],  # pyright: ignore[reportGeneralTypeIssues]
    ) -> None:
        from .. import cvxpy  # The rest of `jaxipm.torch` works without CVXPY.

        super().__init__()
        chosen = plain_options({"verbose": verbose} | _ours(solver_args) | options)
        self._layer = cvxpy.CvxpyLayer(problem, parameters, variables, gp=gp, **chosen)
        self._defaults = {"throw": bool(chosen.get("throw", True)), "verbose": bool(chosen["verbose"])}
        self._bridge()

    def forward(self, *values: Any, solver_args: Mapping[str, Any] | None = None, **options: Any) -> tuple[Tensor, ...]:
        """The optimal value of each variable. It raises if a member is not solved.

        `warm_start` may be an earlier `Solution` from `solve`. `True` and `False` have no effect.
        """
        if isinstance(options.get("warm_start"), bool):
            del options["warm_start"]
        chosen = plain_options(self._defaults | _ours(solver_args) | options)
        return self._variables(_named(values), chosen)

    def solve(self, *values: Any, **options: Unpack[Options]) -> Solution:
        """The `Solution` of CVXPY's canonical form, without raising. Its `objective` is the model's own."""
        chosen = plain_options(self._defaults | options | {"throw": False})
        return Solution(*self._solution(_named(values), chosen))

    def unpack(self, solution: Solution) -> tuple[Tensor, ...]:
        """The layer's variables, from a `Solution` that `solve` returned."""
        if not isinstance(solution, Solution):
            raise ValueError("`solution` must be a `Solution` from this layer's `solve`.")
        return self._unpack(fields_of(solution))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_solution", "_variables", "_unpack")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._bridge()

    def _bridge(self) -> None:
        layer = self._layer

        def solve(data: Named, **options: Any) -> solution.Solution:
            return layer.solve(*(data[f"value {index}"] for index in range(len(data))), **options)

        self._solution, self._variables = solver(solve), solver(solve, layer.unpack)
        self._unpack = wrap(lambda fields: layer.unpack(solution.Solution(*fields)))


def _ours(solver_args: Mapping[str, Any] | None) -> dict[str, Any]:
    return {name: value for name, value in (solver_args or {}).items() if name in _SOLVER_ARGUMENTS}


def _named(values: tuple[Any, ...]) -> Named:
    return {f"value {index}": value for index, value in enumerate(values)}
