"""Differentiable interior-point solvers for JAX."""

from . import _renamed, nn
from ._api import serialisation as _serialisation
from ._api.central_path import central_path
from ._api.conic import solve_conic
from ._api.convex import solve_convex
from ._api.failure import SolveError, SolveWarning
from ._api.feasibility import Feasibility, find_feasible
from ._api.solve import solve_elastic_qp, solve_lp, solve_qp
from ._arguments.options import Options
from ._cones.exponential import Exponential
from ._cones.nonnegative import NonNegative
from ._cones.power import Power
from ._cones.psd import PSD
from ._cones.second_order import SecondOrder
from ._cones.svec import smat, svec
from ._control.entry import solve_mpc
from ._control.plan import Plan
from ._methods.barrier import Barrier
from ._methods.potential_reduction import PotentialReduction
from ._methods.predictor_corrector import PredictorCorrector
from ._methods.primal_dual import PrimalDual
from ._methods.short_step import ShortStep
from ._native import loader as _loader
from ._problem.solution import History, Solution, Status
from ._problem.sparse import Sparse

_loader.register_early()
_renamed.keep_old_names()
_serialisation.register_for_export()

__all__ = [
    "PSD",
    "Barrier",
    "Exponential",
    "Feasibility",
    "History",
    "NonNegative",
    "Options",
    "Plan",
    "PotentialReduction",
    "Power",
    "PredictorCorrector",
    "PrimalDual",
    "SecondOrder",
    "ShortStep",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Sparse",
    "Status",
    "central_path",
    "find_feasible",
    "nn",
    "smat",
    "solve_conic",
    "solve_convex",
    "solve_elastic_qp",
    "solve_lp",
    "solve_mpc",
    "solve_qp",
    "svec",
]
