"""Count what a GPU would launch, and how often it would wait for the host, beside qpax. No GPU is needed.

`make launches` runs this in an environment of its own. Nothing is timed.
"""

import argparse
import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import measure, workloads
from benchmarks.as_gpu import count_waits
from benchmarks.contenders import qpax_layer, with_gradient
from benchmarks.gpu_compiler import Count, compile_and_count
from benchmarks.measure import against
from benchmarks.workloads import SHAPES
from jaxipm.nn import QPLayer

STEPS, MOST_LAUNCHES, MOST_WAITS = 15, 1000, 20
FREE_OF_LIBRARIES = ("tiny", "small")
FIXED: dict[str, Any] = dict(fixed_iter=True, max_iter=STEPS)


def _batch(shape: str, dtype: str) -> tuple[dict[str, jax.Array], jax.Array]:
    data = workloads.batch(shape)
    return jax.tree.map(lambda array: jnp.asarray(array, dtype), (data, workloads.cotangent(data)))


def _solve(data: dict[str, Any], **options: Any) -> jax.Array:
    return jaxipm.solve_qp(**data, **options).x


def _step(program: Count, trips: int | None) -> list[int]:
    step = max((loop for loop in program.loops if loop.trips == trips), key=lambda loop: loop.launches)
    return [step._replace(trips=1).total(field) for field in ("launches", "library_calls")]


def _lean(name: str, program: Count, most_launches: float = np.inf) -> list[str]:
    """What is wrong with a program that one CUDA graph should hold."""
    faults = {
        "waits for the host": any(loop.trips is None for loop in program.walk()),
        "calls a library": program.total("library_calls") > 0,
        f"has over {most_launches} launches": program.total("launches") > most_launches,
    }
    return [f"{name} {fault}" for fault, found in faults.items() if found]


def compare(options: argparse.Namespace) -> None:
    measure.require("qpax")
    rows = []
    for shape in options.shapes:
        batch, small = _batch(shape, options.dtype), shape in FREE_OF_LIBRARIES
        ours = compile_and_count(with_gradient(functools.partial(_solve, **FIXED)), *batch)
        launches, waits = ours.total("launches"), count_waits(with_gradient(_solve), *batch)
        whole = [against(launches, MOST_LAUNCHES, at_most=True) if small else launches, ours.total("library_calls")]
        waits = against(waits, MOST_WAITS, at_most=True) if small else waits
        rows.append([shape, "jaxipm", *_step(ours, STEPS), *whole, waits])

        peer = compile_and_count(with_gradient(qpax_layer), *batch)
        step = _step(peer, None)
        longest = max(peer.loops, key=lambda loop: loop.launches)
        peer = peer._replace(loops=[loop._replace(trips=STEPS) if loop is longest else loop for loop in peer.loops])
        waits = count_waits(with_gradient(qpax_layer), *batch)
        rows.append([shape, "qpax", *step, peer.total("launches"), peer.total("library_calls"), waits])
    header = ["", "", "launches a step", "library calls a step", f"launches with {STEPS} steps", "library calls"]
    measure.print_table(f"Solve and gradient, on {options.dtype} data", [*header, "waits by default"], rows)


def check() -> None:
    """Compile each kind of program with its gradient, and hold the small QP to its limits."""
    n, layer = 4, QPLayer(3, 4, key=jax.random.key(0), throw=False, **FIXED)
    c, ball = jnp.ones((64, n)), jnp.vstack([jnp.zeros(n), -jnp.eye(n)])

    def sparse_qp(weights: jax.Array) -> jax.Array:
        return jaxipm.solve_qp(jaxipm.Sparse.diagonal(weights), c, A=np.ones(n), b=1, lb=0, ub=1).x

    def socp(c: jax.Array) -> jax.Array:
        return jaxipm.solve_conic(None, c, G=ball, h=jnp.eye(n + 1)[0], cones=[jaxipm.SecondOrder(n + 1)]).x

    cases: dict[str, tuple[Any, ...]] = {
        "QP": (functools.partial(_solve, **FIXED), *_batch("small", "float32")),
        "sparse QP": (sparse_qp, c, c),
        "SOCP": (socp, c, c),
        "layer": (lambda layer: layer(c[:, :3]), layer, c[:, :3]),
    }
    programs = {name: compile_and_count(with_gradient(solve), *given) for name, (solve, *given) in cases.items()}
    rows = [[name, program.total("launches"), program.total("library_calls")] for name, program in programs.items()]
    measure.print_table("With one trip of each loop that the host ends", ["", "launches", "library calls"], rows)
    if faults := _lean("The QP", programs["QP"], MOST_LAUNCHES) + _lean("The layer", programs["layer"]):
        sys.exit("; ".join(faults))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32", help="of the data")
    parser.add_argument("--check", action="store_true", help="compile a QP, a sparse QP, an SOCP and a layer instead")
    options = parser.parse_args()

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    measure.print_machine("qpax")
    check() if options.check else compare(options)


if __name__ == "__main__":
    main()
