"""Why a CVXPY model cannot be solved, or cannot be a layer."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.problems.problem_form import ProblemForm

_USE_FUNCTIONS = "If its objective and constraints are smooth, write them as JAX functions for `jaxipm.solve_convex`."
_DPP_RULES = (
    "a product may have parameters in one factor only, nothing may be divided by a parameter, and `quad_form(x, P)` "
    "with a parameter P must be a term of the objective. Give each such expression a parameter of its own and compute "
    "its value in JAX"
)


def why_unsolvable(form: ProblemForm) -> str | None:
    if form.is_mixed_integer():
        return "The model has integer or boolean variables, and jaxipm solves only continuous convex problems."
    cones = form.cones(quad_obj=True)
    if cp.ExpCone in cones:
        needed = "the exponential cone (as exp, log, entr, logistic, log_det and geometric programs do)"
    elif cones & {cp.PowCone3D, cp.PowConeND}:
        needed = "a power cone (with `approx=True`, power, pnorm and geo_mean use second-order cones instead)"
    else:
        return None
    return f"The model needs {needed}; jaxipm has the nonnegative, second-order and PSD cones. {_USE_FUNCTIONS}"


def why_no_layer(problem: cp.Problem) -> str | None:
    if reason := why_unsolvable(ProblemForm(problem)):
        return reason
    if not problem.is_dcp():
        return f"The model is not DCP: CVXPY cannot show that it is convex. {_USE_FUNCTIONS}"
    is_dpp = problem.is_dpp(quad_form_dpp="qp")  # pyright: ignore[reportCallIssue]
    if not is_dpp or _hides_quad_form(problem.objective.expr):
        return f"The model is not DPP, so its data are not affine in its parameters: {_DPP_RULES}. {_USE_FUNCTIONS}"
    return None


def _hides_quad_form(expression: Any, nested: bool = False) -> bool:
    """Whether a parametrised `quad_form` is inside a nonlinear atom, where CVXPY would freeze its present value."""
    if nested and isinstance(expression, QuadForm) and expression.args[1].parameters():
        return True
    return any(_hides_quad_form(arg, nested or not isinstance(expression, AffAtom)) for arg in expression.args)
