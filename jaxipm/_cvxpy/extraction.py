"""Canonicalise a DPP problem once, into affine maps from its parameters to the data and from `x` to its variables."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.reductions.cvx_attr2constr import lower_value
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from .affine import AffineMap, picker
from .parameters import thawed, values_hidden
from .recovery import Inverse, complex_recovery, dual_recovery, primal_recovery
from .refusals import READS_A_VALUE, require_canonical
from .solver import JAXIPM
from .standard_form import Cones, Layout, find_layout


@dataclasses.dataclass(frozen=True)
class Model:
    """All that a layer keeps of a problem. Equal problems give equal models, and so share compiled code."""

    names: tuple[str, ...] = dataclasses.field(compare=False, repr=False)
    shapes: tuple[tuple[int, ...], ...]  # Of the parameters.
    data: dict[str, AffineMap] = dataclasses.field(compare=False, repr=False)  # The solver's arguments, by name.
    offset: AffineMap = dataclasses.field(compare=False, repr=False)  # The constant term of what is minimised.
    variables: tuple[AffineMap, ...] = dataclasses.field(compare=False, repr=False)
    cones: Cones | None
    maximise: bool
    digest: bytes = dataclasses.field(repr=False)  # Stands for the maps in comparisons.
    geometric: bool = False  # Whether the maps give the logarithms of the objective and of the primal variables.
    logged: tuple[int, ...] = ()  # The parameters whose logarithms are further inputs of the maps to the data.
    paired: tuple[int, ...] = ()  # The variables whose maps give real and imaginary parts.


class _Extractor(JAXIPM):
    """Stops short of putting in the parameters' values, which they need not have."""

    REQUIRES_PARAM_TENSORS = True

    def apply(self, problem: ParamConeProg) -> tuple[dict[str, Any], dict[str, Any]]:
        require_canonical(problem)
        # Since CVXPY 1.10, the rows arrive in the cones' order.
        formatted = problem if problem.formatted else self.format_constraints(problem, self.EXP_CONE_ORDER)
        return {keys.PARAM_PROB: formatted}, {}


def extract(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable], gp: bool
) -> Model:
    program, chain, inverse_data = _canonicalise(problem, parameters, gp)
    own, logarithms = _final_ids(chain.reductions, parameters)
    logged = tuple(logarithms)
    inputs = [(parameters[index], identifier) for ids in (own, logarithms) for index, identifier in ids.items()]
    lift, sizes, n = _lift(program, inputs), [parameter.size for parameter, _ in inputs], program.x.size

    # Entry (i, j) of CVXPY's m by n + 1 matrix is row i + j * m of its tensor. The last column is the right side.
    m = program.constr_size
    tensor = sp.coo_array(_times(program.A, lift) if m else (0, np.shape(lift)[1]))
    layout = find_layout(_known_entries(tensor, m, n), program.cone_dims)
    data = _constraint_maps(tensor, layout, m, n, sizes)
    objective = sp.csr_array(program.q @ lift)
    data["c"], offset = (
        AffineMap.from_matrix(objective[:n], (n,), sizes),
        AffineMap.from_matrix(objective[n:], (), sizes),
    )
    if program.P is not None:  # Its order does not matter: only the symmetric part is used.
        data["Q"] = AffineMap.from_matrix(_times(program.P, lift), (n, n), sizes)
    duals = {dual.id: (rule, k) for rule in problem.constraints for k, dual in enumerate(rule.dual_variables)}
    inverse = Inverse(program, list(zip(chain.reductions, inverse_data, strict=True))[:-1])

    def recovery(variable: cp.Variable) -> AffineMap:
        if variable.id in duals:
            return dual_recovery(inverse, layout, *duals[variable.id])
        if variable.is_complex():
            return complex_recovery(inverse, variable)
        return primal_recovery(program, variable, chain.compose_var_id_map())

    recoveries = tuple(map(recovery, variables))
    return Model(
        names=tuple(parameter.name() for parameter in parameters),
        shapes=tuple(parameter.shape for parameter in parameters),
        data=data,
        offset=offset,
        variables=recoveries,
        cones=layout.cones,
        maximise=isinstance(problem.objective, cp.Maximize),
        digest=_digest((data, offset, recoveries)),
        geometric=gp,
        logged=logged,
        paired=tuple(k for k, variable in enumerate(variables) if recoveries[k].shape != variable.shape),
    )


def _canonicalise(problem: cp.Problem, parameters: Sequence[cp.Parameter], gp: bool) -> tuple[ParamConeProg, Any, Any]:
    try:
        with values_hidden(parameters):
            # It is a new problem, so the user's keeps what it has cached for its own solver.
            copy = cp.Problem(problem.objective, problem.constraints) if gp else thawed(problem)
            canonical, chain, inverse_data = copy.get_problem_data(_Extractor(), gp=gp)
    except cp.SolverError as error:
        raise ValueError(str(error)) from None
    except (TypeError, AttributeError, ParameterError) as error:  # What comes of computing with `None`.
        raise ValueError(READS_A_VALUE) from error
    assert isinstance(canonical, dict)
    program: ParamConeProg = canonical[keys.PARAM_PROB]
    tensors: list[Any] = [program.q, program.A, program.P]
    if any(np.isnan(tensor.data).any() for tensor in tensors if sp.issparse(tensor)):
        raise ValueError(f"The model's data hold NaN: check its constants. Otherwise {READS_A_VALUE}")
    return program, chain, inverse_data


def _final_ids(reductions: Sequence[Any], parameters: Sequence[cp.Parameter]) -> tuple[dict[int, int], dict[int, int]]:
    """By position, the ID in the canonical form of each parameter, and of each logarithm of one.

    A geometric program holds a parameter's logarithm, and where it is an exponent the parameter itself. A later
    reduction replaces either by its free entries, if it is symmetric, diagonal or sparse.
    """
    own, logarithms = {index: parameter.id for index, parameter in enumerate(parameters)}, {}
    for reduction in reductions:
        renamed = reduction.param_id_map
        if isinstance(reduction, Dgp2Dcp):
            logarithms = {index: renamed[old][0] for index, old in own.items() if old in renamed}
        else:
            own, logarithms = ({k: renamed.get(old, [old])[0] for k, old in ids.items()} for ids in (own, logarithms))
    return own, logarithms


def _lift(program: ParamConeProg, inputs: Sequence[tuple[cp.Parameter, int]]) -> sp.csc_array:
    """The matrix that picks CVXPY's parameter vector out of the row-major values, followed by a 1.

    CVXPY's is column-major, and holds only the free entries of symmetric, diagonal and sparse parameters. `inputs`
    gives each value's ID in it.
    """
    rows, columns, start = [], [], 0
    for parameter, identifier in inputs:
        if identifier in program.param_id_to_col:
            positions = np.arange(parameter.size).reshape(parameter.shape)
            kept = np.ravel(lower_value(parameter, positions), order="F")
            rows.append(program.param_id_to_col[identifier] + np.arange(len(kept)))
            columns.append(start + kept)
        start += parameter.size
    rows, columns = np.hstack([*rows, program.param_id_to_col[CONSTANT_ID]]), np.hstack([*columns, start])
    if len(rows) != program.total_param_size + 1:
        raise ValueError("CVXPY's canonical form of this model has parameters of its own, so it cannot be a layer.")
    return sp.csc_array(picker(rows, columns, (len(rows), start + 1)))


def _times(tensor: Any, lift: sp.csc_array) -> sp.coo_array:
    """`tensor @ lift`, with nothing allocated for each of the tensor's rows: it has one for every entry of a matrix."""
    entries, picks = sp.coo_array(tensor), lift.tocsr()
    return sp.coo_array(
        (entries.data, (entries.row, picks.indices[entries.col])), (np.shape(entries)[0], np.shape(picks)[1])
    )


def _known_entries(tensor: sp.coo_array, m: int, n: int) -> sp.csr_array:
    """The constraint matrix, with NaN wherever it depends on a parameter."""
    kept = (tensor.row < m * n) & (tensor.data != 0)
    values = np.where(tensor.col == np.shape(tensor)[1] - 1, -tensor.data, np.nan)
    columns, rows = np.divmod(tensor.row[kept], m)
    return sp.csr_array((values[kept], (rows, columns)), shape=(m, n))


def _constraint_maps(tensor: Any, layout: Layout, m: int, n: int, sizes: Sequence[int]) -> dict[str, AffineMap]:
    maps, constant, (columns, lines) = {}, sum(sizes), np.divmod(tensor.row.astype(np.int64), max(m, 1))
    last = columns == n
    rhs = sp.csr_array((tensor.data[last], (lines[last], tensor.col[last])), shape=(m, constant + 1))
    for matrix, vector, rows in (("A", "b", layout.equalities), ("G", "h", layout.inequalities)):
        if len(rows):
            place = np.full(m, -1)
            place[rows] = np.arange(len(rows))
            kept = ~last & (place[lines] >= 0)
            where = place[lines[kept]] * n + columns[kept], tensor.col[kept]
            entries = sp.coo_array((-tensor.data[kept], where), shape=(len(rows) * n, constant + 1))
            maps[matrix] = AffineMap.from_matrix(entries, (len(rows), n), sizes)
            maps[vector] = AffineMap.from_matrix(sp.csr_array(rhs[rows]), rows.shape, sizes)
    for name, (sign, rows, columns) in layout.bounds.items():
        free = np.setdiff1d(np.arange(n), columns)
        absent = np.inf * picker(free, np.full_like(free, constant), (n, constant + 1))
        maps[name] = AffineMap.from_matrix(
            sp.csr_array(sign * (picker(columns, rows, (n, m)) @ rhs + absent)), (n,), sizes
        )
    return maps


def _digest(maps: Any) -> bytes:
    leaves, structure = jax.tree.flatten(maps)
    digest = hashlib.sha256(f"{structure}{[np.size(leaf) for leaf in leaves]}".encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes())
    return digest.digest()
