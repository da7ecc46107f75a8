"""jaxipm as a solver for `cvxpy.Problem.solve`."""

import functools
import time
import warnings
from typing import Any, NamedTuple, Unpack

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints.power import PowConeND
from cvxpy.constraints.psd import PSD
from cvxpy.error import SolverError
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind
from jaxtyping import Float

from .._api.conic import solve_conic
from .._api.failure import SolveWarning
from .._api.solve import solve_qp
from .._arguments.layer_options import LayerOptions
from .._arguments.options import Options
from .._problem.solution import Solution, Status
from .domain import into_domain
from .parameters import PerspectiveAtom, has_matrix_parameter, nodes, reads_values
from .refusals import CONES, require_canonical, why_unsolvable
from .standard_form import Layout, find_layout

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.PRIMAL_INFEASIBLE: keys.INFEASIBLE,
    Status.DUAL_INFEASIBLE: keys.UNBOUNDED,
}
_INACCURATE_TOL = 1e-4  # A stalled solve that meets this is `optimal_inaccurate`; any other is an error.


class _Result(NamedTuple):
    status: str
    solution: Solution  # Of NumPy arrays, which stay float64 whatever mode JAX is in.
    x: Float[np.ndarray, " n"]  # The solution's, inside the atoms' domains.
    layout: Layout
    seconds: float


class JAXIPM(ConicSolver):
    """A CVXPY solver for continuous convex models: `problem.solve(solver=JAXIPM(), tol=1e-9)`.

    It works in float64, whatever mode JAX is in. `problem.solver_stats.extra_stats` is the `Solution`.

    Args:
        **options: See `Options`. Those given to `problem.solve` override them. `method` can only be given here, since
            `problem.solve` has an argument of that name.
    """

    SUPPORTED_CONSTRAINTS = list(CONES)
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True
    _may_cache = True  # Until it meets a model whose canonical form holds a parameter's value.
    _may_cache_cones = True  # The same, where the objective becomes a cone too, as with `use_quad_obj=False`.

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__()
        self._options = LayerOptions.read(options)

    # CVXPY keeps a problem's canonical form and warm start only for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, JAXIPM) and type(other) is type(self) and other._options == self._options

    def __hash__(self) -> int:
        return hash(self._options)

    def name(self) -> str:
        return "JAXIPM"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: dict[str, Any]) -> str:
        return "@misc{jaxipm,\n  title = {jaxipm: differentiable interior-point solvers for {JAX}}\n}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: ProblemForm) -> bool:
        problem = problem_form._problem
        if reason := why_unsolvable(problem, problem_form):
            raise SolverError(reason)  # On `False`, CVXPY raises the same error, but gives no reason.
        self._may_cache &= not reads_values(problem)
        self._may_cache_cones &= not has_matrix_parameter(problem)
        if any(isinstance(node, PerspectiveAtom) for node in nodes(problem)):
            SOLVER_MAP_CONIC.setdefault(self.name(), JAXIPM())  # That atom's canonicaliser looks its solver up by name.
        # CVXPY converts only the cones that it foresees, and misses one inside `indicator` or `partial_optimize`.
        for quadratic in (False, True):
            problem_form.cones(quad_obj=quadratic).update((PSD, PowConeND))
        return super().can_solve(problem_form)

    def apply(self, problem: ParamConeProg) -> tuple[dict[str, Any], dict[str, Any]]:
        require_canonical(problem)
        data, inverse_data = super().apply(problem)
        if not self._may_cache or (keys.P not in data and not self._may_cache_cones):
            del data[keys.PARAM_PROB]
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: Any,
        solver_cache: dict[str, Any] | None = None,
    ) -> _Result:
        matrix = sp.csr_array(data[keys.A])
        matrix.eliminate_zeros()
        layout = find_layout(matrix, data[self.DIMS])
        arguments = _arguments(data, matrix, layout)
        cache = {} if solver_cache is None else solver_cache
        overrides: Any = {name: value for name, value in (solver_opts or {}).items() if name != "use_quad_obj"}
        if layout.cones is None:  # For a cone program, a warm start seldom saves what it costs.
            overrides["warm_start"] = _start(cache.get(self.name()) if warm_start else None, arguments)
        if verbose:
            overrides["verbose"] = True
        began = time.perf_counter()
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", SolveWarning)
            solve = solve_qp if layout.cones is None else functools.partial(solve_conic, cones=layout.cones)
            solution = jax.device_get(solve(**arguments, **self._options.for_solve(overrides)))
        seconds = time.perf_counter() - began
        cache[self.name()] = solution
        if verbose:
            print(_summary(solution))
        status, x = _cvxpy_status(solution, arguments), np.array(solution.x)
        if status in keys.SOLUTION_PRESENT:
            x = into_domain(x, matrix, data[keys.B], data[self.DIMS])
        return _Result(status, solution, x, layout, seconds)

    def invert(self, solution: _Result, inverse_data: Any) -> CvxpySolution:
        status, found, x, layout, seconds = solution
        if status == keys.SOLVER_ERROR:
            reason = Status(int(found.status))
            raise SolverError(f"Solver '{self.name()}' failed with {reason.name}. {reason.message}")
        stats = {keys.SOLVE_TIME: seconds, keys.NUM_ITERS: int(found.iterations), keys.EXTRA_STATS: found}
        if status == keys.UNBOUNDED:
            return failure_solution(status, stats)
        stacked, p = _stacked_duals(found, layout), len(layout.equalities)
        duals = get_dual_values(stacked[:p], extract_dual_value, inverse_data[self.EQ_CONSTR])
        duals |= get_dual_values(stacked[p:], extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if status == keys.INFEASIBLE:
            return failure_solution(status, stats, duals)
        value = float(found.objective) + inverse_data[keys.OFFSET]
        return CvxpySolution(status, value, {inverse_data[self.VAR_ID]: x}, duals, stats)


def _arguments(data: dict[str, Any], matrix: sp.csr_array, layout: Layout) -> dict[str, Any]:
    rhs, equalities, inequalities = data[keys.B], layout.equalities, layout.inequalities
    arguments = {"Q": data.get(keys.P), "c": data[keys.C]}
    arguments |= {"A": matrix[equalities], "b": rhs[equalities], "G": matrix[inequalities], "h": rhs[inequalities]}
    for name, (sign, rows, columns) in layout.bounds.items():
        arguments[name] = np.full(len(data[keys.C]), sign * np.inf)
        arguments[name][columns] = sign * rhs[rows]
    return arguments


def _start(previous: Solution | None, arguments: dict[str, Any]) -> Solution:
    """The last solution if it fits, or else a failed one, which is ignored: one compilation then serves both."""
    x, y, z = (np.zeros(len(arguments[name])) for name in "cbh")
    if previous is not None and (previous.x.shape, previous.y.shape, previous.z.shape) == (x.shape, y.shape, z.shape):
        return previous
    fields: dict[str, Any] = dict(x=x, y=y, z=z, s=z, z_lb=x, z_ub=x, status=np.int32(Status.INVALID_DATA))
    fields |= dict.fromkeys(("objective", "iterations", "primal_residual", "dual_residual", "gap"), 0)
    return Solution(**fields)


def _stacked_duals(solution: Solution, layout: Layout) -> Float[np.ndarray, " rows"]:
    parts = [(layout.equalities, solution.y), (layout.inequalities, solution.z)]
    parts += [(bound.rows, getattr(solution, f"z_{name}")[bound.columns]) for name, bound in layout.bounds.items()]
    rows, duals = map(np.concatenate, zip(*parts, strict=True))
    return duals[np.argsort(rows)]


def _cvxpy_status(solution: Solution, arguments: dict[str, Any]) -> str:
    status = Status(int(solution.status))
    if status != Status.STALLED:
        return _STATUSES.get(status, keys.SOLVER_ERROR)
    x, Q = np.asarray(solution.x), arguments["Q"]
    errors_and_scales = (
        (solution.primal_residual, [arguments["A"] @ x, arguments["G"] @ x]),
        (solution.dual_residual, [arguments["c"], 0 if Q is None else Q @ x]),
        (solution.gap, [solution.objective]),
    )
    near = all(
        abs(error) <= _INACCURATE_TOL * max(np.abs(term).max(initial=1) for term in terms)
        for error, terms in errors_and_scales
    )
    return keys.OPTIMAL_INACCURATE if near else keys.SOLVER_ERROR


def _summary(solution: Solution) -> str:
    sizes = f"{len(solution.x)} variables, {len(solution.y)} equalities and {len(solution.z)} inequality rows"
    return f"{Status(int(solution.status)).message}\nThe canonical form has {sizes}."
