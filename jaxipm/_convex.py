"""The entry point for smooth convex programs."""

from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp

from ._backend import choose_backend
from ._entry import solve_batch
from ._inputs import Data, read_arrays, require
from ._member import build_solution, differentiable, smoothing_target, warm_point
from ._options import Options, Settings
from ._smooth.pipeline import solve_smooth
from ._smooth.program import Functions, build_smooth
from ._smooth.scaling import balance, rescale
from ._smooth.tracing import Function, trace
from ._solution import Solution
from ._solve import MatrixLike, VectorLike


def solve_convex(
    objective: Function,
    x0: VectorLike,
    *,
    inequalities: Function | None = None,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    args: Any = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise `objective(x, args)` subject to `inequalities(x, args) <= 0` and `Ax = b`.

    The functions must be convex and twice differentiable, and NaN or infinite outside their domain. Leading axes of
    `x0`, `A` and `b` are batch axes; use `jax.vmap` for a batch of `args`.

    Args:
        objective: Returns a scalar.
        x0: Shape `(..., n)`. It must be inside the functions' domain, but need not be feasible.
        inequalities: Returns a vector of shape `(m,)`. An entry that is `-inf` at `x0` is absent.
        A: Shape `(..., p, n)`. Its rows may be dependent.
        b: Shape `(..., p)`.
        args: Any pytree.
        **options: See `Options`.

    Returns:
        A `Solution`, differentiable in `args`, in values that the functions close over, and in `A` and `b`.
    """
    require(x0=x0)
    if objective is None:
        raise TypeError(
            "`objective` must be a function of `(x, args)`, got None. For no objective, use `find_feasible`."
        )
    data = read_arrays(dict(x0=x0, A=A, b=b), {})
    functions = trace(objective, inequalities, args, data)
    return solve_batch(eqx.Partial(_solve_member, functions), data, options, {"m": functions.m})


def _solve_member(functions: Functions, data: Data, settings: Settings) -> Solution:
    program = build_smooth(functions, data)
    settings.method.check(program)
    backend = choose_backend(program, settings)
    constant, target, warm = jax.lax.stop_gradient((program, smoothing_target(data), warm_point(data)))
    outcome = solve_smooth(constant, target, warm, settings)

    # The derivative is taken in the units that suit its point, where curvatures may differ by many orders.
    anchor = outcome.point if outcome.anchor is None else outcome.anchor
    scaling = balance(constant, constant.expand(anchor), anchor)
    scaled = outcome._replace(
        point=scaling.scale(outcome.point),
        figures=eqx.tree_at(lambda figures: figures.objective, outcome.figures, replace_fn=lambda f: scaling.cost * f),
        anchor=None if outcome.anchor is None else scaling.scale(anchor),
    )
    targets = {name: scaling.cost * data[name] for name in ("smoothing", "grad_smoothing") if name in data}
    point, objective, status = differentiable(rescale(program, scaling).program, targets, scaled, backend, settings)
    point = scaling.unscale(point)
    point = point.with_s(jnp.where(program.present, point.s, jnp.inf))
    return build_solution(point, objective / scaling.cost, status, outcome)
