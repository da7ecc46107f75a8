"""A member with a quadratic objective and linear or conic constraints, on either back end."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from .._cones.base import Cone
from .._cones.nonnegative import NonNegative
from .._jax.control import vary
from .._native import kernel
from .._problem.program import INFINITY, Point, Problem, Rows
from .._problem.solution import Solution
from .._problem.sparse import Sparse, with_every_entry
from .._solver import pipeline
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .inputs import Data, dense
from .member import BOUND_SIGNS, Member, build_solution, differentiable, smoothing_target, warm_point
from .shapes import MATRICES, check_normal_size, check_size
from .structure import is_separable


class Quadratic(Member):
    """The data are the arguments of `solve_qp`, or with `cone` of `solve_conic`. Subclasses compute those first."""

    cone: Cone | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def quadratic(self) -> bool:
        return self.cone is None or isinstance(self.cone, NonNegative)

    def arguments(self, data: Data) -> Data:
        return data

    def present(self, data: Data, solution: Solution) -> Solution:
        """The solution of the problem that the user posed, from that of `arguments`."""
        return solution

    def problem(self, arguments: Data, settings: Settings) -> Problem:
        return build_problem(
            arguments, self.cone, settings.rounding, verbatim=settings.rounding > 0, on_kernel=settings.on_kernel
        )

    def solve(self, data: Data, settings: Settings) -> Outcome:
        arguments = self.arguments(data)
        problem = self.problem(arguments, settings)
        settings.method.check(problem)
        solver = kernel.solve_problem if settings.on_kernel else pipeline.solve_problem
        return vary(solver(problem, smoothing_target(arguments), warm_point(arguments), settings), data)

    def finish(self, data: Data, outcome: Outcome, settings: Settings) -> Solution:
        arguments = self.arguments(data)
        problem, pure = (
            self.problem(arguments, settings),
            functools.partial(pipeline.solve_newton, settings.fixed_iter),
        )
        solver = kernel.solve_newton if settings.on_kernel else pure
        point, objective = differentiable(problem, smoothing_target(arguments), outcome, solver)
        # An absent row has no dual, and all of its right side for a slack.
        s, z = problem.rows.split(point.s)[0], jnp.where(problem.rows.present, point.z, 0)
        if "h" in arguments:
            s = jnp.where(problem.rows.split(problem.rows.present)[0], s, jax.lax.stop_gradient(arguments["h"]))
        z, bound_duals = problem.rows.split(z)
        bounds = dict(zip((name for name in BOUND_SIGNS if name in arguments), bound_duals, strict=True))
        return self.present(data, build_solution(Point(point.x, point.y, z, s), objective, outcome, **bounds))


def _for_backend(matrices: Data, n: int, on_kernel: bool) -> Data:
    """The kernel takes all three matrices in one form, and pure JAX takes them dense."""
    if on_kernel and any(isinstance(matrix, Sparse) for matrix in matrices.values()):
        nothing = jnp.zeros((0, n), jax.tree.leaves(matrices)[0].dtype)
        return {name: with_every_entry(matrix) for name, matrix in ({"A": nothing, "G": nothing} | matrices).items()}
    check_size(n, *(matrices[name].shape[0] if name in matrices else 0 for name in "AG"))
    return {name: matrix.todense() if isinstance(matrix, Sparse) else matrix for name, matrix in matrices.items()}


def _as_separable(matrices: Data, n: int) -> Data:
    """Q as the vector of its diagonal, and A dense."""
    check_normal_size(n, matrices["A"].shape[0] if "A" in matrices else 0)
    converted = {name: dense(matrix) for name, matrix in matrices.items() if name != "Q"}
    if "Q" in matrices:
        converted["Q"] = matrices["Q"] @ jnp.ones(n, matrices["Q"].values.dtype)
    return converted


def build_problem(
    data: Data, cone: Cone | None = None, rounding: float = 0.0, verbatim: bool = False, on_kernel: bool = False
) -> Problem:
    """Stack the bounds under the inequalities, and mark the rows that are absent."""
    c = data["c"]
    no_rows, nothing = jnp.zeros((0, len(c)), c.dtype), jnp.zeros(0, c.dtype)
    matrices = {name: data[name] for name in MATRICES if name in data}
    separable = not on_kernel and is_separable(matrices)
    data = data | (_as_separable(matrices, len(c)) if separable else _for_backend(matrices, len(c), on_kernel))
    signs = {name: sign for name, sign in BOUND_SIGNS.items() if name in data}
    bounds = (jnp.broadcast_to(sign * data[name], c.shape) for name, sign in signs.items())
    h = jnp.concatenate([data.get("h", nothing), *bounds])
    cone = NonNegative(len(h)) if cone is None else cone
    absent = (h >= INFINITY) & cone.linear_rows()
    rows = Rows(data.get("G", no_rows), ~absent, tuple(signs.values()))
    A, b, h = data.get("A", no_rows), data.get("b", nothing), jnp.where(absent, 1, h)
    return Problem(
        Q=data.get("Q"),
        c=c,
        A=A,
        b=b,
        rows=rows,
        h=h,
        cone=cone,
        rounding=rounding,
        verbatim=verbatim,
        separable=separable,
    )
