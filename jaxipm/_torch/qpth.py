"""qpth's layer, with its arguments."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

from jaxtyping import Float
from torch import Tensor

from .._arguments.options import Options
from .._thresholds import FLOAT64
from .functions import solve_qp


def QPFunction(
    eps: float = 1e-12,
    verbose: int = 0,
    notImprovedLim: int = 3,
    maxIter: int | None = None,
    solver: Any = None,
    check_Q_spd: bool = True,
    **options: Unpack[Options],  # pyright: ignore[reportGeneralTypeIssues]
) -> Callable[..., Float[Tensor, "batch n"]]:
    """A function from `Q, p, G, h, A, b` to `x`, which has a batch axis. An empty tensor is an absent constraint.

    Args:
        eps: It is `tol` if it is above the default, 1e-8.
        verbose: If positive, print the first member's iterations.
        notImprovedLim: It has no effect.
        maxIter: `max_iter`.
        solver: It has no effect.
        check_Q_spd: It has no effect: a singular `Q` is solved, and an indefinite one fails.
        **options: See `jaxipm.Options`. Here `throw` defaults to `True`.
    """
    return partial(
        _solve, {"tol": max(eps, FLOAT64.tol), "max_iter": maxIter, "verbose": verbose > 0, "throw": True} | options
    )


def _solve(options: Any, Q: Tensor, p: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Float[Tensor, "batch n"]:
    rows = [None if value is None or not value.numel() else value for value in (A, b, G, h)]
    x = solve_qp(Q, p, *rows, **options).x
    return x if x.ndim > 1 else x[None]
