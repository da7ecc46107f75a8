"""Words for the members of a batch that failed."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .solution import Status, count_statuses

_NAMED, _EXPLAINED, _ENTRIES = 5, 3, 5  # For each status: members that are listed, and detailed; and a proof's entries.
_DUALS = {"y": "A[{}]", "z": "G[{}]", "z_lb": "lb[{}]", "z_ub": "ub[{}]"}


def summary(counts: Mapping[Status, int], notes: Mapping[Status, str] | None = None) -> str:
    failures = {status: count for status, count in counts.items() if status != Status.SOLVED}
    lines = [f"  {n} {status.name}: {status.message}{(notes or {}).get(status, '')}" for status, n in failures.items()]
    return "\n".join([f"{sum(failures.values())} of {sum(counts.values())} problems were not solved.", *lines])


def members_by_status(statuses: Int[np.ndarray, "*batch"]) -> dict[Status, str]:
    """A sentence for each status, that names the first members to have it."""
    notes = {}
    for status, count in count_statuses(statuses).items() if statuses.ndim else ():
        names = ", ".join(map(_name, np.argwhere(statuses == status)[:_NAMED])) + ", ..." * (count > _NAMED)
        notes[status] = f" {'Member' if count == 1 else 'Members'}: {names}."
    return notes


def explain(solution: Any) -> str:
    statuses = np.asarray(jax.device_get(solution.status))
    if not statuses.any():
        return f"All {statuses.size} problems were solved." if statuses.ndim else "The problem was solved."
    solution, lines = jax.device_get(solution), [summary(count_statuses(statuses), members_by_status(statuses))]
    for status in sorted(set(count_statuses(statuses)) - {Status.SOLVED, Status.NONCONVEX, Status.INVALID_DATA}):
        for index in map(tuple, np.argwhere(statuses == status)[:_EXPLAINED].tolist()):
            title = f"Member {_name(index)}" if index else "The problem"
            lines += [f"{title}, {status.name} after {solution.iterations[index]} iterations:"]
            lines += [f"  {line}" for line in _details(solution, index, status)]
    return "\n".join(lines)


def _details(solution: Any, index: tuple[int, ...], status: Status) -> list[str]:
    names = "primal_residual", "dual_residual", "gap"
    lines = [", ".join(f"{name.replace('_', ' ')} {getattr(solution, name)[index]:.2g}" for name in names)]
    if status == Status.PRIMAL_INFEASIBLE:
        duals = {label: getattr(solution, name)[index] for name, label in _DUALS.items()}
        lines.append(f"rows that conflict, with their weights: {_largest(duals)}")
    if status == Status.DUAL_INFEASIBLE:
        lines.append(f"the direction of descent is mostly: {_largest({'x[{}]': solution.x[index]})}")
    return lines


def _largest(vectors: Mapping[str, Float[np.ndarray, " _"]]) -> str:
    entries = [
        (float(vector[i]), label.format(i))
        for label, vector in vectors.items()
        for i in np.argsort(-np.abs(vector), kind="stable")[:_ENTRIES]
    ]
    entries.sort(key=lambda entry: -abs(entry[0]))
    shown = [(value, name) for value, name in entries[:_ENTRIES] if abs(value) > 1e-6 * abs(entries[0][0])]
    return ", ".join(f"{name} {value:.3g}" for value, name in shown)


def _name(index: Any) -> str:
    return str(int(index[0]) if len(index) == 1 else tuple(map(int, index)))
