"""Keep CVXPY from baking a parameter's present value into a canonical form that is used again.

Its DPP test passes two things whose canonicalisers read a value: a square of parameters alone, and a parameter as the
matrix of a `quad_form` that becomes a cone.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

try:
    from cvxpy.atoms.perspective import PerspectiveAtom  # pyright: ignore[reportAttributeAccessIssue]
except ImportError:  # CVXPY 1.9, where `perspective` is the class itself.
    PerspectiveAtom: Any = cp.perspective


def nodes(root: Any) -> Iterator[Any]:
    """Everything in a problem or expression, once, with the insides of `indicator` and the like."""
    pending, seen = [root], set()
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            yield node
            pending.extend(_children(node))


def reads_values(problem: cp.Problem) -> bool:
    return hides_quad_form(problem) or any(map(_is_frozen, nodes(problem)))


def hides_quad_form(problem: cp.Problem) -> bool:
    """Whether a `quad_form` with a parameter for its matrix is anything but a term of the objective."""

    def below_terms(expression: Any) -> list[Any]:
        if _keeps_quadratics(expression):
            return [node for argument in expression.args for node in below_terms(argument)]
        return list(expression.args) if isinstance(expression, QuadForm) else [expression]

    return has_matrix_parameter([*below_terms(problem.objective.expr), *problem.constraints])


def has_matrix_parameter(root: Any) -> bool:
    """Whether any `quad_form` has a parameter for its matrix."""
    return any(isinstance(node, QuadForm) and node.args[1].parameters() for node in nodes(root))


def thawed(problem: cp.Problem) -> cp.Problem:
    """An equal problem, in which CVXPY takes the arguments that it would freeze for functions of a variable."""
    zero = cp.Variable()

    def thaw(expression: Any) -> Any:
        if _is_frozen(expression):
            if expression.p_used in (0, 1):  # These may multiply a variable, so they must stay free of one.
                return thaw(expression.args[0]) if expression.p_used else cp.Constant(np.ones(expression.shape))
            return expression.copy([expression.args[0] + 0 * zero])
        if not _keeps_quadratics(expression):  # Below these, everything becomes a cone and stays symbolic.
            return expression
        arguments = [thaw(argument) for argument in expression.args]
        same = all(new is old for new, old in zip(arguments, expression.args, strict=True))
        return expression if same else expression.copy(arguments)

    objective = thaw(problem.objective.expr)
    pinned = [zero == 0] if any(variable is zero for variable in objective.variables()) else []
    return cp.Problem(type(problem.objective)(objective), [*problem.constraints, *pinned])


@contextlib.contextmanager
def values_hidden(parameters: Sequence[cp.Parameter]) -> Iterator[None]:
    """Whatever else reads a value then fails, or gives NaN, where it would have been silently wrong."""
    values = [parameter._value for parameter in parameters]  # The public setter warns about sparse ones.
    try:
        for parameter in parameters:
            parameter._value = None
        yield
    finally:
        for parameter, value in zip(parameters, values, strict=True):
            parameter._value = value


def _children(node: Any) -> Sequence[Any]:
    if isinstance(node, cp.Problem):
        return [node.objective, *node.constraints]
    if isinstance(node, PerspectiveAtom):
        return [node.f, *node.args]
    return node if isinstance(node, list) else getattr(node, "args", ())


def _keeps_quadratics(expression: Any) -> bool:
    """Whether a quadratic below it can stay in the objective. CVXPY rewrites some affine atoms, such as `cumsum`."""
    return isinstance(expression, AffAtom) and type(expression) not in CANON_METHODS


def _is_frozen(expression: Any) -> bool:
    return isinstance(expression, Power) and not expression.variables() and bool(expression.parameters())
