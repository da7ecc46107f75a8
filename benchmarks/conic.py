"""Time to solve and to differentiate batches of small SOCPs and SDPs, beside cvxpylayers and Moreau.

Each problem is: minimise 0.5 |x|^2 + c'x with h - Gx in the cones. Its solution is planted, so errors are exact.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxipm
from benchmarks import contenders, measure, speed, workloads
from benchmarks.contenders import Contender, Weights
from benchmarks.measure import against, stopwatch
from benchmarks.moreau_contender import moreau
from benchmarks.workloads import Data

VARIABLES, SIDE, ROWS = 16, 5, 15  # The rows hold three second-order cones of size 5, or one 5 by 5 matrix.
TARGETS = {"cvxpylayers": 5, "moreau": 1}
Vector = Float[Array, " rows"]


def _unpacking() -> Float[np.ndarray, "side*side rows"]:
    """The matrix that takes svec(S) to S's entries. Its transpose takes them back."""
    column, row = np.tril_indices(SIDE)
    matrix, k = np.zeros((SIDE, SIDE, ROWS)), np.arange(ROWS)
    matrix[row, column, k] = matrix[column, row, k] = np.where(row == column, 1.0, np.sqrt(0.5))
    return matrix.reshape(-1, ROWS)


def _onto_second_order(v: Vector) -> Vector:
    head, tail = jnp.split(v.reshape(-1, SIDE), [1], axis=1)
    norm = jnp.linalg.norm(tail, axis=1, keepdims=True)
    high, low = jnp.maximum(head + norm, 0.0), jnp.maximum(head - norm, 0.0)
    return jnp.hstack([high + low, (high - low) * tail / norm]).ravel() / 2


def _onto_semidefinite(v: Vector) -> Vector:
    values, vectors = jnp.linalg.eigh((_unpacking() @ v).reshape(SIDE, SIDE))
    return _unpacking().T @ (vectors @ jnp.diag(jnp.maximum(values, 0.0)) @ vectors.T).ravel()


class Family(NamedTuple):
    size: int
    project: Callable[[Vector], Vector]
    cones: Callable[[], list[Any]]
    moreau_cones: dict[str, list[int]]
    constraints: Callable[[Any, Any], list[Any]]  # From the cvxpy module and the expression h - Gx.


FAMILIES = {
    "socp": Family(
        1024,
        _onto_second_order,
        lambda: [jaxipm.SecondOrder(SIDE)] * (ROWS // SIDE),
        {"so_cone_dims": [SIDE] * (ROWS // SIDE)},
        lambda cp, s: [cp.SOC(s[k], s[k + 1 : k + SIDE]) for k in range(0, ROWS, SIDE)],
    ),
    "sdp": Family(
        256,
        _onto_semidefinite,
        lambda: [jaxipm.PSD(SIDE)],
        {"psd_dims": [SIDE]},
        lambda cp, s: [cp.reshape(_unpacking() @ s, (SIDE, SIDE), order="C") >> 0],
    ),
}


def planted(family: Family, size: int, seed: int) -> tuple[Data, Weights, tuple[Weights, Data]]:
    """Return c, G and h; the weights w; and the exact x and gradient of sum(w * x).

    Any v splits into a slack s = P(v) and a dual z = s - v that are complementary, where P projects onto the cones.
    The gradient is that of the equations x + c + G'z = 0 and Gx + s = h in the unknowns x and v.
    """
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=(size, VARIABLES)), rng.normal(size=(size, ROWS))
    G = rng.normal(size=(size, ROWS, VARIABLES)) / np.sqrt(VARIABLES)
    one_by_one = jax.jit(lambda v: jax.lax.map(lambda v: (family.project(v), jax.jacfwd(family.project)(v)), v))
    s, slope = jax.device_get(one_by_one(v))
    z = s - v
    data = {"c": -x - np.einsum("bij,bi->bj", G, z), "G": G, "h": np.einsum("bij,bj->bi", G, x) + s}
    w, identity = workloads.cotangent(data, seed), np.broadcast_to(np.eye(VARIABLES), (size, VARIABLES, VARIABLES))
    jacobian = np.block([[identity, G.swapaxes(1, 2) @ (slope - np.eye(ROWS))], [G, slope]])
    adjoint = np.linalg.solve(jacobian.swapaxes(1, 2), np.hstack([w, np.zeros_like(v)])[..., None])[..., 0]
    u, t = np.split(adjoint, [VARIABLES], axis=1)
    return data, w, (x, {"c": -u, "G": -z[:, :, None] * u[:, None, :] - t[:, :, None] * x[:, None, :], "h": t})


def ours(family: Family, data: Data, w: Weights) -> Contender:
    def layer(data: dict[str, Array]) -> Float[Array, "batch n"]:
        return jaxipm.solve_conic(jnp.eye(VARIABLES), **data, cones=family.cones()).x

    return contenders.from_layer(layer, *jax.device_put((data, w)))


def cvxpylayers(family: Family, data: Data, w: Weights) -> Contender:
    """Its JAX layer on diffcp, which cannot be jitted."""
    measure.require("cvxpylayers")
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, c, G, h = cp.Variable(VARIABLES), cp.Parameter(VARIABLES), cp.Parameter((ROWS, VARIABLES)), cp.Parameter(ROWS)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + c @ x), family.constraints(cp, h - G @ x))
    layer, arrays = CvxpyLayer(problem, [c, G, h], [x], "DIFFCP"), jax.device_put(data)

    def solve(data: dict[str, Array]) -> Float[Array, "batch n"]:
        return layer(data["c"], data["G"], data["h"])[0]

    gradient = jax.grad(lambda data: jnp.sum(w * solve(data)))
    x, found = jax.device_get((solve(arrays), gradient(arrays)))
    return Contender(x, stopwatch(lambda: solve(arrays)), found, stopwatch(lambda: gradient(arrays)))


def _moreau(family: Family, data: Data, w: Weights) -> Contender:
    identity = np.broadcast_to(np.eye(VARIABLES), (len(w), VARIABLES, VARIABLES))
    return moreau("ipm", data | {"Q": identity}, w, family.moreau_cones)


SOLVERS = {"jaxipm": ours, "cvxpylayers": cvxpylayers, "moreau": _moreau}


def run(name: str, options: argparse.Namespace) -> dict[str, speed.Result]:
    family = FAMILIES[name]
    data, w, exact = planted(family, family.size // (16 if options.quick else 1), options.seed)
    entered = speed.enter({solver: lambda s=solver: SOLVERS[s](family, data, w) for solver in options.solvers})
    results = speed.race(entered, exact, 1 if options.quick else options.repeats)
    speed.print_results(f"{name} ({len(w)} problems, {VARIABLES} variables, {ROWS} rows), float64", results, 1e-4)
    return results


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    measure.add_record_option(parser)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.print_machine("cvxpylayers", "moreau")
    print("Times are for one problem. The gradient is in c, G and h. cvxpylayers and Moreau run on the CPU.")
    results = {name: run(name, options) for name in options.families}
    times = {
        name: {solver: one.microseconds["solve_and_gradient"] for solver, one in found.items()}
        for name, found in results.items()
    }
    rows = [
        [f"jaxipm against {peer}", *(against(found[peer] / found["jaxipm"], target) for found in times.values())]
        for peer, target in TARGETS.items()
        if all({peer, "jaxipm"} <= found.keys() for found in times.values())
    ]
    if rows:
        measure.print_table("Times faster, solve and gradient", ["", *times], rows)
    standings = {name: one for name, found in results.items() if (one := speed.standing(found, "jaxipm", "moreau"))}
    measure.record(options.record, {"Cone programs, against Moreau": standings})


if __name__ == "__main__":
    main()
