"""Maps from a `Solution` of the canonical form to a model's variables and dual variables."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from jaxtyping import Float

from .affine import AffineMap, picker
from .standard_form import Layout

FIELDS = ("x", "y", "z", "z_lb", "z_ub")  # The maps' inputs. A primal variable's has only the first.

Linear = Callable[[Float[np.ndarray, " m"]], Float[np.ndarray, " k"]]


def primal_recovery(program: ParamConeProg, variable: cp.Variable, renamed: dict[int, list[int]]) -> AffineMap:
    """Find where each entry lies in `x` by having CVXPY recover a vector of positions. Zero marks a fixed zero."""
    (identifier,) = renamed.get(variable.id, [variable.id])
    positions = np.zeros(variable.size, int)
    if identifier in program.var_id_to_col:
        stored = program.id_to_var[identifier]
        numbered = program.var_id_to_col[identifier] + 1 + np.arange(stored.size, dtype=float)
        full: Any = recover_value_for_leaf(variable, numbered.reshape(stored.shape, order="F"), project=False)
        positions = np.ravel(full.toarray() if sp.issparse(full) else full).astype(int)
    entries, n = np.flatnonzero(positions), program.x.size
    return AffineMap.from_matrix(picker(entries, positions[entries] - 1, (variable.size, n + 1)), variable.shape, [n])


def dual_recovery(
    program: ParamConeProg, inverses: Sequence[tuple[Any, Any]], layout: Layout, constraint: cp.Constraint, index: int
) -> AffineMap:
    """`inverses` holds CVXPY's reductions, each with the data that undo it."""
    variable, m, n = constraint.dual_variables[index], program.constr_size, program.x.size

    def recover(duals: Float[np.ndarray, " m"]) -> Float[np.ndarray, " k"]:
        # A certificate goes back through the reductions as duals do, and needs no primal values.
        found = failure_solution(keys.INFEASIBLE, {}, get_dual_values(duals, extract_dual_value, program.constraints))
        for reduction, data in reversed(inverses):
            found = reduction.invert(found, data)
        if constraint.id not in (found.dual_vars or {}):
            raise ValueError(f"`variables` lists a dual variable of {constraint}, which CVXPY does not recover.")
        copy = constraint.copy()  # The user's own keeps its value.
        copy.save_dual_value(found.dual_vars[constraint.id])
        return np.ravel(copy.dual_variables[index].value)

    rows = [layout.equalities, layout.inequalities]
    sources = [n + np.arange(sum(map(len, rows)))]
    for side, name in enumerate(("lb", "ub")):
        if name in layout.bounds:
            rows.append(layout.bounds[name].rows)
            sources.append((1 + side) * n + len(sources[0]) + layout.bounds[name].columns)
    sizes = [n, len(layout.equalities), len(layout.inequalities), n, n]
    stacked = picker(np.concatenate(rows), np.concatenate(sources), (m, sum(sizes) + 1))
    return AffineMap.from_matrix(_matrix_of(recover, m) @ stacked, variable.shape, sizes)


def _matrix_of(function: Linear, m: int) -> sp.csr_array:
    """Mostly each output is a multiple of one input, which two calls show. Otherwise it takes a call an input."""
    weights, trial = function(np.ones(m)), np.random.default_rng(0).normal(size=m)
    (rows,) = np.nonzero(weights)
    columns = np.clip(np.rint(function(np.arange(m, dtype=float))[rows] / weights[rows]), 0, m - 1).astype(int)
    matrix = sp.csr_array((weights[rows], (rows, columns)), shape=(len(weights), m))
    if np.allclose(matrix @ trial, function(trial), rtol=1e-12, atol=0):
        return matrix
    return sp.csr_array(sp.vstack([sp.csr_array(function(np.eye(1, m, k)[0])[None]) for k in range(m)]).T)
