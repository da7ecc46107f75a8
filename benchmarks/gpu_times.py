"""Time a solve with its gradient on JAX's default device, and check what the timed program returns."""

import functools
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks import measure, published, workloads
from benchmarks.contenders import Layer, qpax_layer, with_gradient
from benchmarks.gpu_agreement import error, on_cpu_kernel, require_close
from benchmarks.gpu_cases import BACKENDS, solve
from benchmarks.measure import Unavailable, against, figure
from benchmarks.workloads import Data

SHAPES = (*workloads.SHAPES, *published.FILTERS)
SOLVERS = (*BACKENDS, "qpax")
TARGET_BATCH, TARGETS = 4096, {"qpax": 10, "xla": 3}  # How many times faster the GPU kernel should be.
_TOLERANCE = 1e-3
_HOST_COPIES = 8  # The data and their gradient, each as given and in float64, with room to spare.


class Cell(NamedTuple):
    batch: int
    shape: str
    solver: str


class Timing(NamedTuple):
    seconds: float  # For the whole batch.
    right: float  # The share of members whose x is the CPU kernel's.


class Sample(NamedTuple):
    """A small batch that is repeated to fill the large ones, with the CPU kernel's answers."""

    data: Data
    shared: Data
    w: Float[np.ndarray, "size n"]
    x: Float[np.ndarray, "size n"]
    gradient_in_c: Float[np.ndarray, "size n"]

    def mode(self) -> Any:
        return jax.enable_x64(self.w.dtype == np.float64)


def _layer(solver: str, shared: Data) -> Layer:
    if solver != "qpax":
        return lambda data: solve(data | shared, backend=solver).x
    measure.require("qpax")
    if jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu":
        raise Unavailable("qpax can hang on the CPU with jaxlib 0.10")
    if not shared:
        return qpax_layer
    from qpax import solve_qp_elastic_primal

    batched = jax.vmap(solve_qp_elastic_primal, in_axes=(0, 0, 0, 0, None))
    return lambda data: batched(*(data[name] for name in "QcGh"), shared["penalty"])


def sample(shape: str, size: int, dtype: str) -> Sample:
    make = published.FILTERS.get(shape)
    data = make(np.random.default_rng(0), size) if make else workloads.batch(shape, 0, size)
    data, w = jax.tree.map(lambda array: array.astype(dtype), (data, workloads.cotangent(data)))
    shared = {"penalty": data.pop("penalty")} if make else {}
    with jax.enable_x64(dtype == "float64"):
        x, gradient = on_cpu_kernel(with_gradient(_layer("auto", shared)), data, w)
    return Sample(data, shared, w, x, gradient["c"])


@functools.partial(jax.jit, static_argnums=1)
def _tile(arrays: Any, batch: int) -> Any:
    def tile(array: Float[Array, "size *rest"]) -> Float[Array, "batch *rest"]:
        return jnp.tile(array, (-(-batch // len(array)), *[1] * (array.ndim - 1)))[:batch]

    return jax.tree.map(tile, arrays)


def prepare(cell: Cell, given: Sample) -> Any:
    """Compile a cell's program. Several threads may do so at once."""
    # The system would end the whole process, where a GPU only raises.
    needed = _HOST_COPIES * cell.batch * sum(array[0].nbytes for array in given.data.values())
    if cell.solver == "host" and needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise MemoryError
    with given.mode():
        types = _tile.eval_shape((given.data, given.w), cell.batch)
        program = with_gradient(_layer(cell.solver, given.shared)).lower(*types).compile()
        if cell.solver == "native" and cell.batch <= TARGET_BATCH:  # The kernel may compile in its first call.
            jax.block_until_ready(program(*_tile((given.data, given.w), cell.batch)))
    return program


def run(cell: Cell, given: Sample, program: Any) -> Timing:
    """Time a prepared program. Nothing else may be running."""
    with given.mode():
        arguments = _tile((given.data, given.w), cell.batch)
        x, gradient = program(*arguments)
        x, gradient = jax.device_get((x, gradient["c"]))
        members = np.arange(cell.batch) % len(given.x)
        if cell.solver != "qpax":  # Some faults show only in a batch that fills the card.
            errors = {"x": error(x, given.x[members])}
            require_close(errors | {"the gradient in c": error(gradient, given.gradient_in_c[members])}, _TOLERANCE)
        timer = measure.stopwatch(lambda: program(*arguments))
        seconds = timer()
        if seconds < 0.5:
            seconds = min(seconds, timer(), timer())
    size = np.abs(given.x).max(axis=1, initial=1)[members]
    return Timing(seconds, float(np.mean(np.abs(x - given.x[members]).max(axis=1) <= _TOLERANCE * size)))


def print_times(title: str, results: Mapping[Cell, Timing | str]) -> None:
    rows = []
    for shape, batch in sorted({(cell.shape, cell.batch) for cell in results}, key=_in_order):
        found = {solver: results.get(Cell(batch, shape, solver), "") for solver in SOLVERS}
        timed = {solver: one for solver, one in found.items() if isinstance(one, Timing)}
        row = [figure(1e3 * timed[solver].seconds) if solver in timed else found[solver] for solver in SOLVERS]
        for peer, target in TARGETS.items():
            ratio = timed[peer].seconds / timed["native"].seconds if {peer, "native"} <= timed.keys() else None
            row.append("" if ratio is None else against(ratio, target) if batch == TARGET_BATCH else figure(ratio))
        rows.append([f"`{shape}`", batch, *row, f"{timed['qpax'].right:.0%}" if "qpax" in timed else ""])
    header = ["", "batch", *(f'`"{backend}"`' for backend in BACKENDS), "qpax"]
    header += [f"{peer} / native" for peer in TARGETS]
    measure.print_table(title, [*header, f"qpax's x within {_TOLERANCE:g}"], rows)


def _in_order(row: tuple[str, int]) -> tuple[int, int]:
    return SHAPES.index(row[0]), row[1]
