"""Differentiable interior-point solvers for JAX."""

from ._cones.nonnegative import NonNegative
from ._failure import SolveError, SolveWarning
from ._methods.predictor_corrector import PredictorCorrector
from ._options import Options
from ._solution import History, Solution, Status
from ._solve import solve_elastic_qp, solve_lp, solve_qp

__all__ = [
    "History",
    "NonNegative",
    "Options",
    "PredictorCorrector",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "solve_elastic_qp",
    "solve_lp",
    "solve_qp",
]
