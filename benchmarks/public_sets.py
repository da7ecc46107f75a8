"""Scores on public problem sets, beside PIQP and Clarabel.

A solver is right if it gives the known status and, for a solved problem, the known objective. It makes a wrong claim
if it says solved, infeasible, unbounded or nonconvex and is not right. Known answers come from an index*.csv beside
or above the files (columns set, name, status, objective, tolerance), or else from the .npz file itself.
"""

import importlib.util
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import issparse

import jaxipm
from benchmarks import measure, public_solvers, readers
from benchmarks.measure import Unavailable, figure
from benchmarks.public_solvers import Outcome
from benchmarks.readers import Problem

CLAIMS = ("solved", "primal_infeasible", "dual_infeasible", "nonconvex", "invalid_data")
PEERS = {"piqp": public_solvers.piqp, "clarabel": public_solvers.clarabel}


class Score(NamedTuple):
    path: Path
    solver: str
    verdict: str  # "right", "miss", "wrong claim", or "unknown" where there is no known answer.
    status: str
    objective: float
    expected: str
    violation: float
    iterations: int
    seconds: float


def _depth(cone: object, s: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " #rows"] | float:
    """Negative by about as much as `s` lies outside the cone."""
    match cone:
        case jaxipm.PSD(k=k):
            matrix = np.zeros((k, k))
            matrix[np.tril_indices(k)] = s
            return np.linalg.eigvalsh(matrix * np.where(np.eye(k), 1.0, np.sqrt(0.5)), UPLO="L")[0]
        case jaxipm.SecondOrder():
            return s[0] - np.linalg.norm(s[1:])
        case jaxipm.Exponential():  # Of the two ways to mend it, the shorter.
            with np.errstate(all="ignore"):
                room = np.fmax(s[2] - s[1] * np.exp(s[0] / s[1]), s[1] * np.log(s[2] / s[1]) - s[0])
            return min(np.fmax(room, min(-s[0], -abs(s[1]))), s[1], s[2])
        case jaxipm.Power(alpha=alpha):
            return min(s[0], s[1], max(s[0], 0) ** alpha * max(s[1], 0) ** (1 - alpha) - abs(s[2]))
    return s


def _violation(problem: Problem, x: Float[np.ndarray, " n"]) -> float:
    """The largest violation of a constraint, relative to the largest term in any, where that exceeds 1."""
    data = public_solvers.all_blocks(problem)
    Ax, Gx = data["A"] @ x, data["G"] @ x
    slack = data["h"] - Gx
    pieces = np.split(slack, np.cumsum([cone.rows for cone in problem.cones], dtype=int))
    for cone, piece in zip(problem.cones, pieces, strict=False):
        piece[:] = _depth(cone, piece)
    violations = np.concatenate([np.abs(Ax - data["b"]), -slack, data["lb"] - x, x - data["ub"]])
    return violations.max(initial=0.0) / np.abs(np.concatenate([Ax, Gx, x])).max(initial=1.0)


def _score(path: Path, problem: Problem, solver: str, outcome: Outcome) -> Score:
    x, data, solved = outcome.x, public_solvers.all_blocks(problem), outcome.status == "solved"
    objective = problem.sense * (x @ (data["Q"] @ x / 2 + data["c"]) + problem.offset)
    if problem.status is None:
        verdict = "unknown"
    elif outcome.status == problem.status and (not solved or abs(objective - problem.objective) <= problem.tolerance):
        verdict = "right"
    else:
        verdict = "wrong claim" if outcome.status in CLAIMS else "miss"
    expected = f"{problem.objective:.9g}" if problem.status == "solved" else problem.status or ""
    violation = _violation(problem, x) if solved else np.nan
    return Score(
        path, solver, verdict, outcome.status, objective, expected, violation, outcome.iterations, outcome.seconds
    )


def _with_progress(paths: list[Path]) -> Iterable[Path]:
    if importlib.util.find_spec("tqdm") is None:
        return paths
    from tqdm import tqdm

    return tqdm(paths, unit="problem", leave=False, disable=None)


def run(paths: list[Path], backend: str, form: str, peers: list[str]) -> list[Score]:
    solvers = {"jaxipm": lambda problem, sparse: public_solvers.ours(problem, backend, sparse)}
    solvers |= {name: PEERS[name] for name in peers}
    scores, skipped = [], {}
    for path in _with_progress(paths):
        try:
            problem = readers.read(path)
        except (Unavailable, ValueError, IndexError) as reason:
            skipped[path] = reason
            continue
        sparse = form == "sparse" or (form == "stored" and any(map(issparse, problem.data.values())))
        for name, solve in solvers.items():
            try:
                outcome = solve(problem, sparse)
            except Unavailable as reason:
                skipped[name] = reason
                continue
            if outcome is not None:
                scores.append(_score(path, problem, name, outcome))
    for what, reason in skipped.items():
        print(f"Skipping {what}: {reason}")
    return scores


def print_summary(scores: list[Score]) -> None:
    groups: dict[tuple[str, str], list[Score]] = {}
    for score in scores:
        groups.setdefault((score.path.absolute().parent.name, score.solver), []).append(score)
    rows = []
    for key, group in groups.items():
        verdicts = [score.verdict for score in group]
        violations = [score.violation for score in group if score.status == "solved"]
        right = f"{verdicts.count('right')} of {len(group) - verdicts.count('unknown')}"
        iterations = np.median([score.iterations for score in group])
        seconds = np.exp(np.mean(np.log([score.seconds for score in group])))
        worst = f"{np.max(violations):.0e}" if violations else ""
        rows.append([*key, right, verdicts.count("wrong claim"), f"{iterations:g}", worst, figure(1e3 * seconds)])
    header = ["set", "solver", "right", "wrong claims", "median iterations", "worst violation when solved"]
    measure.print_table("Scores", [*header, "geometric mean, ms"], rows)


def print_problems(title: str, scores: list[Score]) -> None:
    header = ["problem", "solver", "verdict", "status", "objective", "expected", "iterations"]
    rows = [
        [s.path.stem, s.solver, s.verdict, s.status, f"{s.objective:.9g}", s.expected, s.iterations] for s in scores
    ]
    if rows:
        measure.print_table(title, header, rows)


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help=f"files ({', '.join(readers.READERS)}) or folders of them")
    parser.add_argument("--backend", choices=("auto", "native", "xla"), default="auto", help="for LPs and QPs")
    parser.add_argument("--form", choices=("stored", "dense", "sparse"), default="stored", help="of the matrices")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="give no name for none")
    parser.add_argument("--list", action="store_true", help="list every result, not only the misses")
    options = parser.parse_args()
    try:
        paths = readers.find(options.paths)
    except ValueError as error:
        parser.error(str(error))
    if options.quick:  # The two smallest files of each set.
        by_size = sorted(paths, key=lambda path: path.stat().st_size)
        paths = [path for path in paths if path in [other for other in by_size if other.parent == path.parent][:2]]

    jax.config.update("jax_enable_x64", True)
    measure.print_machine(*options.peers)
    scores = run(paths, options.backend, options.form, options.peers)
    print_summary(scores)
    if options.list:
        print_problems("Every result", scores)
    else:
        print_problems("Not right, or not known", [score for score in scores if score.verdict != "right"])


if __name__ == "__main__":
    main()
