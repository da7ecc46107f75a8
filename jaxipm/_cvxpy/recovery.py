"""Maps from a `Solution` of the canonical form to a model's variables and dual variables.

A complex one's map has a first axis of two, for the real and imaginary parts.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution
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


class Inverse(NamedTuple):
    """CVXPY's own way back from the canonical form."""

    program: ParamConeProg
    steps: Sequence[tuple[Any, Any]]  # The reductions, each with the data that undo it.

    def __call__(self, x: Float[np.ndarray, " n"], duals: Float[np.ndarray, " m"]) -> Solution:
        by_constraint = get_dual_values(duals, extract_dual_value, self.program.constraints)
        found = Solution(keys.OPTIMAL, 0.0, {self.program.x.id: x}, by_constraint, {})
        for reduction, data in reversed(self.steps):
            found = reduction.invert(found, data)
        return found


def complex_recovery(inverse: Inverse, variable: cp.Variable) -> AffineMap:
    n, no_duals = inverse.program.x.size, np.zeros(inverse.program.constr_size)
    matrix = _matrix_of(lambda x: _real_parts(inverse(x, no_duals).primal_vars[variable.id], True), n)
    return AffineMap.from_matrix(matrix @ sp.eye_array(n, n + 1), (2, *variable.shape), [n])


def dual_recovery(inverse: Inverse, layout: Layout, constraint: cp.Constraint, index: int) -> AffineMap:
    variable, m, n = constraint.dual_variables[index], inverse.program.constr_size, inverse.program.x.size
    is_complex = any(argument.is_complex() for argument in constraint.args)

    def recover(duals: Float[np.ndarray, " m"]) -> Float[np.ndarray, " k"]:
        found = inverse(np.zeros(n), duals).dual_vars or {}
        if constraint.id not in found:
            raise ValueError(f"`variables` lists a dual variable of {constraint}, which CVXPY does not recover.")
        copy = constraint.copy()  # The user's own keeps its value.
        copy.save_dual_value(found[constraint.id])
        return _real_parts(copy.dual_variables[index].value, is_complex)

    rows = [layout.equalities, layout.inequalities]
    sources = [n + np.arange(sum(map(len, rows)))]
    for side, name in enumerate(("lb", "ub")):
        if name in layout.bounds:
            rows.append(layout.bounds[name].rows)
            sources.append((1 + side) * n + len(sources[0]) + layout.bounds[name].columns)
    sizes = [n, len(layout.equalities), len(layout.inequalities), n, n]
    stacked = picker(np.concatenate(rows), np.concatenate(sources), (m, sum(sizes) + 1))
    return AffineMap.from_matrix(_matrix_of(recover, m) @ stacked, (2,) * is_complex + variable.shape, sizes)


def _real_parts(value: Any, is_complex: bool) -> Float[np.ndarray, " k"]:
    return np.ravel([np.real(value), np.imag(value)] if is_complex else value)


def _matrix_of(function: Linear, m: int) -> sp.csr_array:
    """Mostly each output is a multiple of one input, which two calls show. Otherwise it takes a call an input."""
    weights, trial = function(np.ones(m)), np.random.default_rng(0).normal(size=m)
    (rows,) = np.nonzero(weights)
    columns = np.clip(np.rint(function(np.arange(m, dtype=float))[rows] / weights[rows]), 0, m - 1).astype(int)
    matrix = sp.csr_array((weights[rows], (rows, columns)), shape=(len(weights), m))
    if np.allclose(matrix @ trial, function(trial), rtol=1e-12, atol=0):
        return matrix
    return sp.csr_array(sp.vstack([sp.csr_array(function(np.eye(1, m, k)[0])[None]) for k in range(m)]).T)
