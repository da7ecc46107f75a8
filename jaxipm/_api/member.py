"""One member of a batch: solved under `stop_gradient`, checked, and then given its derivative."""

import abc
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments.inputs import Data
from .._arguments.options import Request
from .._arguments.shapes import BOUND_SIGNS, check_size
from .._jax.control import select
from .._newton.derivative import NewtonSolvers, attach_derivative
from .._problem.program import Point, Problem, Program, Scalar
from .._problem.solution import Solution, Status
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .._thresholds import INFINITY
from .failure import checked
from .progress import shown, without_iterates
from .working_type import cast, in_working_type, pack, unpack

_MET = 1e-6  # Of a row's terms: a little more than rounding a solution to float32 leaves.
_TOKEN_DUAL = 1e-12


class Member(eqx.Module):
    """A kind of problem. Its arrays are shared by the batch, and the rest of it keys the compilation cache."""

    loops_in_jax: ClassVar[bool] = True  # Whether it does even on the kernel, and so is a large program.

    @property
    def suits_kernel(self) -> bool:
        return False

    def choose_form(self, values: Data, sizes: Mapping[str, int], on_kernel: bool) -> tuple["Member", Data]:
        """The member and its checked arguments, dense or sparse, once it is known what is likely to solve them."""
        check_size(*(sizes[axis] for axis in "npm"))
        return self, values

    def reads_zeros(self, values: Data, sizes: Mapping[str, int]) -> bool:
        """Whether `choose_form` may depend on more than the arguments' types."""
        return False

    def needs_sparse_factors(self, values: Data, sizes: Mapping[str, int]) -> bool:
        """Whether it is too large to be made dense without need."""
        return False

    @abc.abstractmethod
    def solve(self, data: Data, settings: Settings) -> Any:
        """The `Outcome`, or anything else with a `status`. Nothing here is differentiated."""

    @abc.abstractmethod
    def finish(self, data: Data, outcome: Any, settings: Settings) -> Any:
        """What the user gets, with its derivative in `data`. It must be cheap, since derivatives repeat it."""

    def __call__(self, data: Data, request: Request) -> Any:
        def solve(settings: Settings, member: Member, data: Data) -> Any:
            outcome = member.solve(cast(data, settings.dtype), settings)
            if settings.figures_only:
                outcome = eqx.tree_at(lambda outcome: outcome.history, outcome, replace_fn=without_iterates)
            return pack(outcome, request.storage)

        def finish(settings: Settings, member: Member, data: Data, outcome: Any) -> Any:
            outcome = unpack(outcome, settings.dtype)
            if request.throw:  # Everything is made to depend on the check, so that the compiler cannot drop it.
                blank = functools.partial(_nan_unless, outcome.status == Status.SOLVED)
                outcome = jax.tree.map(blank, outcome)
            return cast(member.finish(cast(data, settings.dtype), outcome, settings), request.storage)

        outcome = jax.lax.stop_gradient(in_working_type(solve, request, *jax.lax.stop_gradient((self, data))))
        if request.verbose:
            outcome = shown(outcome, request, self.loops_in_jax)
        if request.throw:
            outcome = eqx.tree_at(lambda outcome: outcome.status, outcome, checked(outcome.status, request.in_step))
        return in_working_type(finish, request, self, data, outcome)


def _nan_unless(solved: Array, array: Array) -> Array:
    return select(solved, array, jnp.full_like(array, jnp.nan)) if eqx.is_inexact_array(array) else array


def smoothing_target(data: Data) -> Scalar | None:
    return data.get("smoothing", data.get("grad_smoothing"))


def warm_point(data: Data) -> Point | None:
    """The warm start with its bounds stacked. It is NaN, and so is ignored, if it holds no iterate."""
    if "warm_start.x" not in data:
        return None
    x, bounds = data["warm_start.x"], [name for name in BOUND_SIGNS if name in data]
    z = jnp.concatenate([data["warm_start.z"], *(data[f"warm_start.z_{name}"] for name in bounds)])
    room = (jnp.where(data[f"warm_start.z_{name}"] > 0, 0, BOUND_SIGNS[name] * (data[name] - x)) for name in bounds)
    s = jnp.minimum(jnp.concatenate([data["warm_start.s"], *room]), INFINITY)
    return Point(jnp.where(data["warm_start.status"] <= Status.STALLED, x, jnp.nan), data["warm_start.y"], z, s)


def guessed_point(problem: Problem, x: Float[Array, " n"]) -> Point:
    """A warm start from x alone. The rows that it meets or violates get a token dual, which marks them as active."""
    sizes = problem.magnitudes()
    rounding = _MET * (sizes.h + sizes.G_times(jnp.abs(x)))
    if k := problem.slacks:  # A soft row that is just met is not violated.
        x = x.at[-k:].multiply(x[-k:] > rounding[:k])
    s = problem.slack(x)
    active = (s <= rounding) & problem.rows.present & problem.cone.linear_rows()
    z = jnp.where(active, _TOKEN_DUAL, jnp.zeros_like(s))
    return Point(x, jnp.zeros_like(problem.b), z, jnp.where(active, 0, s))


def differentiable(
    program: Program, target: Scalar | None, outcome: Outcome, solvers: NewtonSolvers
) -> tuple[Point, Scalar]:
    """The outcome's point and objective, with their derivatives."""
    point, regular = outcome.point, outcome.status <= Status.STALLED
    anchor = point if outcome.anchor is None else outcome.anchor
    if outcome.ambiguous is not None:  # A central point's duals are unique.
        solvers = solvers.refusing(outcome.ambiguous if target is None else outcome.ambiguous & (target == 0))
    moving, objective = attach_derivative(program, target, anchor, outcome.figures.objective, regular, solvers)
    if outcome.anchor is not None:
        moving = jax.tree.map(lambda exact, smooth: exact + (smooth - jax.lax.stop_gradient(smooth)), point, moving)
    return moving, objective


def build_solution(
    point: Point,
    objective: Scalar,
    outcome: Outcome,
    lb: Float[Array, " n"] | None = None,
    ub: Float[Array, " n"] | None = None,
) -> Solution:
    """`point` holds the general inequalities alone; `lb` and `ub` are the bounds' duals."""
    figures, zeros = outcome.figures, jnp.zeros_like(point.x)
    return Solution(
        x=point.x,
        objective=objective,
        y=point.y,
        z=point.z,
        s=point.s,
        z_lb=zeros if lb is None else lb,
        z_ub=zeros if ub is None else ub,
        status=outcome.status,
        iterations=outcome.iterations,
        primal_residual=figures.primal_residual,
        dual_residual=figures.dual_residual,
        gap=figures.gap,
        history=outcome.history,
    )
