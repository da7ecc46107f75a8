"""Why a CVXPY model cannot be solved, or cannot be a layer."""

import cvxpy as cp
from cvxpy.constraints.psd import SvecPSD
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg

from .parameters import hides_quad_form, nodes

CONES = (cp.Zero, cp.NonNeg, cp.SOC, SvecPSD, cp.ExpCone, cp.PowCone3D)

_INTEGERS = "The model has integer or boolean variables, and jaxipm solves only continuous convex problems."
_USE_FUNCTIONS = "If its objective and constraints are smooth, write them as JAX functions for `jaxipm.solve_convex`."
_DPP_RULES = (
    "a product may have parameters in one factor only, nothing may be divided by a parameter, and `quad_form(x, P)` "
    "with a parameter P must be a term of the objective. Give each such expression a parameter of its own and compute "
    "its value in JAX"
)
_GEOMETRIC_DPP_RULES = "parameters must be positive, except as exponents, and a power may not have them in both places"
READS_A_VALUE = (
    "CVXPY needs a parameter's value to canonicalise this model, so a layer would freeze it. Give the expression that "
    "holds the parameter a parameter of its own, and compute its value in JAX."
)


def why_unsolvable(problem: cp.Problem, form: ProblemForm) -> str | None:
    """What shows before canonicalisation, and would crash it or be relaxed by it."""
    for node in nodes(problem):
        if isinstance(node, cp.FiniteSet):
            return "`FiniteSet` needs integer variables, and jaxipm solves only continuous convex problems."
    return _INTEGERS if form.is_mixed_integer() else None


def require_canonical(program: ParamConeProg) -> None:
    """Check the canonical form itself: CVXPY's forecast of the cones misses some atoms and transforms."""
    if program.is_mixed_integer():
        raise cp.SolverError(_INTEGERS)
    if others := {type(constraint) for constraint in program.constraints} - set(CONES):
        names = ", ".join(sorted(kind.__name__ for kind in others))
        raise cp.SolverError(f"CVXPY leaves {names} in this model's canonical form, and jaxipm lacks that cone.")


def why_no_layer(problem: cp.Problem, gp: bool) -> str | None:
    if reason := why_unsolvable(problem, ProblemForm(problem)):
        return reason
    if gp:
        if not problem.is_dgp():
            return "The model is not DGP: CVXPY cannot show that it is convex in logarithms, as `gp=True` needs."
        is_dpp = problem.is_dpp("dgp")  # pyright: ignore[reportCallIssue]
        return None if is_dpp else f"The model is not DPP: {_GEOMETRIC_DPP_RULES}."
    if not problem.is_dcp():
        advice = "It is a geometric program, so pass `gp=True`." if problem.is_dgp() else _USE_FUNCTIONS
        return f"The model is not DCP: CVXPY cannot show that it is convex. {advice}"
    is_dpp = problem.is_dpp(quad_form_dpp="qp")  # pyright: ignore[reportCallIssue]
    if not is_dpp or hides_quad_form(problem):
        return f"The model is not DPP, so its data are not affine in its parameters: {_DPP_RULES}. {_USE_FUNCTIONS}"
    return None
