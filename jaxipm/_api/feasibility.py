"""Phase I as an entry point: find a feasible point, or show which constraints cannot hold."""

import dataclasses
from typing import Any, Literal, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arguments.inputs import Data, read_arrays, require
from .._arguments.options import Options, smoothing_option
from .._arguments.tracing import Function, trace
from .._jax.linalg import largest
from .._problem.smooth import Functions, Smooth, build_smooth
from .._problem.solution import History, Status
from .._solver.convexity import visibly_nonconvex
from .._solver.phase_one import meets_equalities, phase_one
from .._solver.settings import Settings
from .._solver.starts import first_state
from .convex import smooth_working_type
from .entry import solve_batch
from .member import Member
from .solve import MatrixLike, VectorLike


class Feasibility(eqx.Module):
    """What `find_feasible` returns. It has no derivative: a feasible point is not unique.

    Attributes:
        x: A feasible point if there is one; otherwise the point of least violation.
        violation: `max(inequalities(x), 0)`, row by row.
        status: `SOLVED` if `x` is feasible to `tol`, `PRIMAL_INFEASIBLE` if no point is, or why neither is known.
        strict: Whether `x` is feasible with every inequality strictly below zero.
        iterations: Interior-point steps taken.
        history: The iterates, if `history=True`. Its gap and residuals are those of the phase I program.
    """

    x: Float[Array, "*batch n"]
    violation: Float[Array, "*batch m"]
    status: Int[Array, "*batch"]
    strict: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    history: History | None = None

    @property
    def solved(self) -> Bool[Array, "*batch"]:
        """Whether each member's `x` is feasible."""
        return self.status == Status.SOLVED


def find_feasible(
    inequalities: Function,
    x0: VectorLike,
    *,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    args: Any = None,
    measure: Literal["max", "sum"] = "max",
    **options: Unpack[Options],
) -> Feasibility:
    """Find an `x` with `inequalities(x, args) <= 0` and `Ax = b`, stopping as soon as one is strictly feasible.

    Args:
        inequalities: Returns a vector of convex functions, as for `solve_convex`.
        x0: Shape `(..., n)`, inside the functions' domain. It is returned if it is strictly feasible.
        A: Shape `(..., p, n)`. Equalities are never relaxed.
        b: Shape `(..., p)`.
        args: Any pytree.
        measure: `"max"` minimises the largest violation. `"sum"` minimises the total, which leaves few rows violated.
        **options: See `Options`. Smoothing and `warm_start` do not apply.
    """
    require(x0=x0)
    if inequalities is None:
        raise TypeError("`inequalities` must be a function of `(x, args)`, got None.")
    if not isinstance(measure, str) or measure not in ("max", "sum"):
        raise ValueError(f'`measure` must be "max" or "sum", got {measure!r}.')
    for name in smoothing_option(options):
        raise ValueError(f"`{name}` does not apply to `find_feasible`, whose result has no derivative.")
    if options.get("warm_start") is not None:
        raise ValueError("`warm_start` does not apply to `find_feasible`: pass the earlier `x` as `x0`.")
    data = read_arrays(dict(x0=x0, A=A, b=b))
    dtype = smooth_working_type(data, options)
    functions = trace(None, inequalities, args, data["x0"].shape[-1], data, dtype)
    member = _Search(functions, each_row=measure == "sum" and functions.m > 0)
    return solve_batch(member, data, {**options, "working_dtype": dtype}, {"m": functions.m})


@final
class _Search(Member):
    functions: Functions
    each_row: bool = eqx.field(static=True)

    def solve(self, data: Data, settings: Settings) -> Feasibility:
        return _search(build_smooth(self.functions, data), settings, self.each_row)

    def finish(self, data: Data, outcome: Feasibility, settings: Settings) -> Feasibility:
        return outcome


def _search(program: Smooth, settings: Settings, each_row: bool) -> Feasibility:
    settings.method.check(program)
    # The least violation is found more exactly than it is judged, so that a set with no interior counts as feasible.
    tighter = dataclasses.replace(settings, tol=max(settings.tol / 100, settings.exact_tol))
    point, run = phase_one(program, program.present, program.x0, tighter, first_state, each_row=each_row)

    x, violation = point.x, jnp.maximum(-point.s, 0)
    jacobian = program.expand(point).jacobian
    reach = jnp.abs(jacobian * jnp.maximum(jnp.abs(x), 1)[None, :]).sum(axis=1)
    equal = meets_equalities(program, x, settings.tol)
    feasible = equal & jnp.all(violation <= settings.tol * jnp.maximum(reach, jnp.minimum(largest(point.s), 1)))
    converged = (run.assessment.error <= settings.tol) | (run.status == Status.PRIMAL_INFEASIBLE)
    status = jnp.where(converged, Status.PRIMAL_INFEASIBLE, run.status)
    # A feasible point speaks for itself, but the claim that there is none rests on convexity.
    nonconvex = visibly_nonconvex(program, jnp.stack([program.x0, (program.x0 + x) / 2, x]), point.z)
    status = jnp.where(feasible, Status.SOLVED, jnp.where(nonconvex, Status.NONCONVEX, status))

    invalid = run.status == Status.INVALID_DATA
    status = jnp.where(invalid, Status.INVALID_DATA, status).astype(jnp.int32)
    n, m, history = len(x), len(violation), run.history
    if history is not None:
        slacks = jax.vmap(program.slack)(history.x[:, :n])
        history = dataclasses.replace(history, x=history.x[:, :n], z=history.z[:, :m], s=slacks)
    strict = (status == Status.SOLVED) & jnp.all(point.s > 0)
    x, violation = jnp.where(invalid, jnp.nan, x), jnp.where(invalid, jnp.nan, violation)
    return Feasibility(x, violation, status, strict, run.iterations, history)
