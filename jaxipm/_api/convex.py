"""The entry point for smooth convex programs."""

import dataclasses
import functools
from typing import Any, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.inputs import Data, read_arrays, require
from .._arguments.options import Options, read_options
from .._arguments.tracing import Function, trace
from .._native.kernel import ModelSolver
from .._newton.derivative import NewtonSolvers
from .._problem.smooth import Functions, build_smooth
from .._problem.smooth_scaling import balance, rescale
from .._problem.solution import Solution
from .._solver.derivative import solve_newton
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .._solver.smooth_pipeline import solve_smooth
from .entry import solve_batch
from .member import Member, build_solution, differentiable, smoothing_target, warm_point
from .solve import MatrixLike, VectorLike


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
    data = read_arrays(dict(x0=x0, A=A, b=b))
    dtype = smooth_working_type(data, options)
    functions = trace(objective, inequalities, args, data["x0"].shape[-1], data, dtype)
    return solve_batch(_Convex(functions), data, {**options, "working_dtype": dtype}, {"m": functions.m})


def smooth_working_type(data: Data, options: Options) -> np.dtype:
    """The user's functions may fix their own types, so they get `x0`'s unless another is asked for."""
    asked = read_options(options, data["x0"].dtype).working_dtype
    return data["x0"].dtype if asked is None else asked


@final
class _Convex(Member):
    functions: Functions

    @property
    def suits_kernel(self) -> bool:
        return True

    def solve(self, data: Data, settings: Settings) -> Outcome:
        program = build_smooth(self.functions, data, settings.kernel and ModelSolver(settings.kernel))
        settings.method.check(program)
        if "warm_start" in data:  # It takes the place of x0, if it is in the domain.
            value, slack = program.evaluate(guess := data["warm_start"])
            inside = jnp.isfinite(guess).all() & jnp.isfinite(value) & jnp.isfinite(slack).all()
            program = dataclasses.replace(program, x0=jnp.where(inside, guess, program.x0))
        return solve_smooth(program, smoothing_target(data), warm_point(data), settings)

    def finish(self, data: Data, outcome: Outcome, settings: Settings) -> Solution:
        # The derivative is taken in the units that suit its point, where curvatures may differ by many orders.
        program, target = build_smooth(self.functions, data), smoothing_target(data)
        constant, anchor = jax.lax.stop_gradient(program), outcome.point if outcome.anchor is None else outcome.anchor
        scaling = balance(constant, constant.expand(anchor), anchor)
        scaled = outcome._replace(
            point=scaling.scale(outcome.point),
            figures=eqx.tree_at(lambda f: f.objective, outcome.figures, scaling.cost * outcome.figures.objective),
            anchor=None if outcome.anchor is None else scaling.scale(anchor),
        )
        in_jax = functools.partial(solve_newton, settings, None)
        solvers = NewtonSolvers(in_jax if settings.kernel is None else ModelSolver(settings.kernel))
        target = None if target is None else scaling.cost * target
        point, objective = differentiable(rescale(program, scaling).program, target, scaled, solvers)
        point = scaling.unscale(point)
        return build_solution(
            point.with_s(jnp.where(program.present, point.s, jnp.inf)), objective / scaling.cost, outcome
        )
