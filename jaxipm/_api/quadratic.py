"""A member with a quadratic objective and linear or conic constraints, on either back end."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arguments.assembly import build_problem
from .._arguments.inputs import Data
from .._arguments.shapes import BOUND_SIGNS, MATRICES
from .._arguments.structure import find_sparsity, is_large, is_large_and_sparse, looks_for_zeros, patterns_of
from .._arguments.substitution import Substitution, with_substitution
from .._cones.base import Cone
from .._jax.control import vary
from .._native import kernel
from .._newton.derivative import NewtonSolvers
from .._problem.program import Point, Problem, is_qp
from .._problem.solution import Solution, Status
from .._problem.sparse import Sparse
from .._solver import derivative, pipeline
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .member import Member, build_solution, differentiable, guessed_point, smoothing_target, warm_point


class Quadratic(Member):
    """The data are the arguments of `solve_qp`, or with `cone` of `solve_conic`. Subclasses compute those first."""

    cone: Cone | None = eqx.field(static=True, default=None, kw_only=True)
    substitution: Substitution | None = eqx.field(static=True, default=None, kw_only=True)
    loops_in_jax: ClassVar[bool] = False
    stores_matrices: ClassVar[bool] = True  # Or else it computes them, in the working type.
    forgives: ClassVar[bool] = True  # Whether rounding its data can spoil the problem.

    @property
    def suits_kernel(self) -> bool:
        return True

    def choose_form(self, values: Data, sizes: Mapping[str, int], on_kernel: bool) -> tuple[Member, Data]:
        if on_kernel and self.stores_matrices and (found := with_substitution(values, sizes["n"], self.cone)):
            return dataclasses.replace(self, substitution=found[0]), found[1]
        values = find_sparsity(values, sizes, self.cone, on_kernel) if self.stores_matrices else values
        if values.keys() & MATRICES and not any(isinstance(value, Sparse) for value in values.values()):
            return super().choose_form(values, sizes, on_kernel)
        return self, values

    def reads_zeros(self, values: Data, sizes: Mapping[str, int]) -> bool:
        return self.stores_matrices and (self.cone is not None or looks_for_zeros(values, sizes))

    def needs_sparse_factors(self, values: Data, sizes: Mapping[str, int]) -> bool:
        if not (self.stores_matrices and is_large(*(sizes[axis] for axis in "npm"))):
            return False
        if with_substitution(values, sizes["n"], self.cone):
            return True
        found = find_sparsity(values, sizes, self.cone, True)
        is_sparse = any(isinstance(value, Sparse) for value in found.values())
        return is_sparse and is_large_and_sparse(patterns_of(found), sizes["n"], self.cone)

    def arguments(self, data: Data) -> Data:
        return data

    def present(self, data: Data, solution: Solution) -> Solution:
        """The solution of the problem that the user posed, from that of `arguments`."""
        return solution

    def problem(self, arguments: Data, settings: Settings) -> Problem:
        problem, rounding = build_problem(arguments, self.cone, settings.kernel), settings.rounding * self.forgives
        if self.substitution is not None:
            return dataclasses.replace(problem, rounding=rounding, isotropic=self.substitution.isotropic)
        return dataclasses.replace(problem, rounding=rounding, verbatim=rounding > 0 and self.stores_matrices)

    def _reduced(self, arguments: Data) -> Data:
        return arguments if self.substitution is None else self.substitution.reduce(arguments)

    def solve(self, data: Data, settings: Settings) -> Outcome:
        arguments = self._reduced(self.arguments(data))
        problem = self.problem(arguments, settings)
        settings.method.check(problem)
        solver = kernel.solve_problem if settings.on_kernel else pipeline.solve_problem
        warm = guessed_point(problem, arguments["warm_start"]) if "warm_start" in arguments else warm_point(arguments)
        outcome = solver(problem, smoothing_target(arguments), warm, settings)
        return vary(_within_bounds(outcome, arguments.get("unlifted", arguments)), data)

    def finish(self, data: Data, outcome: Outcome, settings: Settings) -> Solution:
        arguments = self._reduced(whole := self.arguments(data))
        problem = self.problem(arguments, settings)
        solvers = _solvers(problem, outcome, settings)
        point, objective = differentiable(problem, smoothing_target(arguments), outcome, solvers)
        # An absent row has no dual, and all of its right side for a slack.
        s, z = problem.rows.split(point.s)[0], jnp.where(problem.rows.present, point.z, 0)
        if "h" in arguments:
            s = jnp.where(problem.rows.split(problem.rows.present)[0], s, jax.lax.stop_gradient(arguments["h"]))
        z, bound_duals = problem.rows.split(z)
        bounds = dict(zip((name for name in BOUND_SIGNS if name in arguments), bound_duals, strict=True))
        solution = build_solution(Point(point.x, point.y, z, s), objective, outcome, **bounds)
        return self.present(data, solution if self.substitution is None else self.substitution.restore(whole, solution))


def _within_bounds(outcome: Outcome, arguments: Data) -> Outcome:
    """Clip x to those of its bounds that are consistent, unless it is a ray."""
    if not arguments.keys() & BOUND_SIGNS:
        return outcome
    x, slacks = jnp.split(outcome.point.x, [len(arguments["c"])])
    lb, ub = arguments.get("lb", -jnp.inf), arguments.get("ub", jnp.inf)
    x = jnp.where((lb <= ub) & (outcome.status != Status.DUAL_INFEASIBLE), jnp.clip(x, lb, ub), x)
    return outcome._replace(point=dataclasses.replace(outcome.point, x=jnp.concatenate([x, slacks])))


def _solvers(problem: Problem, outcome: Outcome, settings: Settings) -> NewtonSolvers:
    if settings.kernel is None:
        return NewtonSolvers(eqx.Partial(derivative.solve_newton, settings, outcome.scaling))
    # The frames of curved cones are costly to compile, and the kernel has them anyway.
    solve = functools.partial(kernel.solve_newton, settings.kernel)
    return NewtonSolvers(solve, None if is_qp(problem) else functools.partial(solve, transposed=True))
