"""Read public test problems: .npz archives, MPS and QPS files, and SDPA's sparse format."""

import csv
import dataclasses
import itertools
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

import jaxipm
from benchmarks.measure import require
from benchmarks.workloads import Data

# Of the ways to write this section, HiGHS reads only some rightly, and minimises after the others.
_OBJSENSE = re.compile(rb"^OBJSENSE?\s+(MAX|MIN)\w*", re.MULTILINE | re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise 0.5 x'Qx + c'x + offset. The file's own objective is that times `sense`."""

    data: Data  # Arguments of `solve_qp`, or of `solve_conic`. Matrices are arrays, or SciPy's.
    offset: float = 0.0
    sense: float = 1.0
    blocks: tuple[int, ...] = ()  # Of an SDP: k for a k by k semidefinite block, -k for k inequalities.
    cones: tuple[Any, ...] = ()
    status: str | None = None  # The known answer, if there is one.
    objective: float = np.nan
    tolerance: float = np.nan  # On the objective, absolute.


def _cone(kind: str, argument: float) -> Any:
    if kind in ("exponential", "power"):
        return jaxipm.Power(argument) if kind == "power" else jaxipm.Exponential()
    sized = {"nonnegative": jaxipm.NonNegative, "second_order": jaxipm.SecondOrder}
    if kind not in sized:
        raise ValueError(f"it has a cone of the kind {kind}")
    return sized[kind](int(argument))


def _read_npz(path: Path) -> Problem:
    with np.load(path) as archive:
        data = {name: archive[name] for name in ("Q", "c", "A", "b", "G", "h", "lb", "ub") if name in archive}
        for name, side in zip("QAG", "cbh", strict=True):
            if f"{name}_data" in archive:
                parts = tuple(archive[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
                data[name] = csr_array(parts, (len(data[side]), len(data["c"])))
        cones = tuple(map(_cone, archive.get("cone_kinds", ()), archive.get("cone_arguments", ())))
        objective = float(archive.get("objective", np.nan))
        status = str(archive["status"]) if "status" in archive else None
        offset = float(archive.get("offset", 0.0))
    return Problem(
        data, offset, cones=cones, status=status, objective=objective, tolerance=1e-6 * max(1.0, abs(objective))
    )


def _read_mps(path: Path) -> Problem:
    require("highspy")
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by the suffix, and does not know .qps.
        copy = Path(folder, "model.mps")
        copy.write_bytes(_OBJSENSE.sub(lambda found: b"OBJSENSE\n    " + found[1].upper(), path.read_bytes()))
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise ValueError("HiGHS cannot read it as MPS")
    model = highs.getModel()
    lp, hessian, n = model.lp_, model.hessian_, model.lp_.num_col_
    if any(kind != highspy.HighsVarType.kContinuous for kind in lp.integrality_):
        raise ValueError("it has integer variables")
    rows = csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, n)).toarray()
    Q = np.zeros((n, n))
    if hessian.dim_:
        Q = np.tril(csc_array((hessian.value_, hessian.index_, hessian.start_), (n, n)).toarray())
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = lower == upper
    capped, floored = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    sense = -1.0 if lp.sense_ == highspy.ObjSense.kMaximize else 1.0
    data = {
        "Q": sense * (Q + np.tril(Q, -1).T),
        "c": sense * np.array(lp.col_cost_),
        "A": rows[equal],
        "b": upper[equal],
        "G": np.concatenate([rows[capped], -rows[floored]]),
        "h": np.concatenate([upper[capped], -lower[floored]]),
        "lb": np.array(lp.col_lower_),
        "ub": np.array(lp.col_upper_),
    }
    return Problem(data, sense * lp.offset_, sense)


def block_rows(block: int) -> int:
    return block * (block + 1) // 2 if block > 0 else -block


def _read_sdpa(path: Path) -> Problem:
    """Minimise c'x with sum_i x_i F_i - F_0 semidefinite: G's columns are -svec(F_i), and h is -svec(F_0)."""
    lines = (re.sub(r"[,(){}]", " ", line).strip() for line in path.read_text().splitlines())
    # A line's numbers may be followed by a remark, as in `2=mDIM`.
    lines = [list(itertools.takewhile(_NUMBER.fullmatch, re.split(r"\s+|(?==)", line))) for line in lines]
    lines = [words for words in lines if words]
    n, count = int(lines[0][0]), int(lines[1][0])
    blocks = tuple(int(word) for word in lines[2][:count])
    numbers = np.array([word for words in lines[3:] for word in words], dtype=float)
    entries = numbers[n:].reshape(-1, 5)
    matrix, block, row, column = entries[:, :4].astype(int).T
    block, row, column = block - 1, np.minimum(row, column) - 1, np.maximum(row, column) - 1
    starts = np.cumsum([0, *map(block_rows, blocks)])
    position = starts[block] + np.where(np.array(blocks)[block] > 0, column * (column + 1) // 2 + row, row)
    F = np.zeros((starts[-1], n + 1))
    F[position, matrix] = entries[:, 4] * np.where(row == column, 1.0, np.sqrt(2))
    cones = tuple(jaxipm.PSD(k) if k > 0 else jaxipm.NonNegative(-k) for k in blocks)
    return Problem({"c": numbers[:n], "G": -F[:, 1:], "h": -F[:, 0]}, blocks=blocks, cones=cones)


READERS = {".npz": _read_npz, ".mps": _read_mps, ".qps": _read_mps, ".dat-s": _read_sdpa}


def _listed(path: Path) -> dict[str, str] | None:
    """The problem's row in an index*.csv beside it or one folder up: set, name, status, objective, tolerance."""
    for index in (index for folder in path.parents[:2] for index in sorted(folder.glob("index*.csv"))):
        with index.open(newline="") as file:
            for row in csv.DictReader(file):
                in_set = index.parent == path.parent or row.get("set") == path.parent.name
                if in_set and row["name"] in (path.name, path.stem):
                    return row
    return None


def read(path: Path) -> Problem:
    problem = READERS[path.suffix.lower()](path)
    if row := _listed(path.absolute()):
        objective, tolerance = (float(row[name] or "nan") for name in ("objective", "tolerance"))
        return dataclasses.replace(problem, status=row["status"], objective=objective, tolerance=tolerance)
    return problem


def find(paths: list[Path]) -> list[Path]:
    """The files named, and every problem file under the folders named."""
    found = []
    for path in paths:
        files = sorted(path.rglob("*")) if path.is_dir() else [path]
        files = [file for file in files if file.is_file() and file.suffix.lower() in READERS]
        if not files:
            raise ValueError(f"{path} is not a problem file ({', '.join(READERS)}) or a folder that holds one")
        found += files
    return found
