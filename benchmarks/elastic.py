"""What soft rows cost: the time of `solve_elastic_qp` over that of `solve_qp`, with the gradient."""

import jax
import numpy as np

import jaxipm
from benchmarks import contenders, measure, workloads
from benchmarks.workloads import SHAPES

PENALTIES = (1.0, 1e3)  # Most members violate a row at the first, and none does at the second.
TARGET = 1.5  # For the kernel.


def ratios(shape: str, backend: str, quick: bool, repeats: int) -> list[float]:
    data = workloads.batch(shape, size=SHAPES[shape].size // (16 if quick else 1))
    data, w = contenders.place((data, workloads.cotangent(data)), backend)
    hard = contenders.with_gradient(contenders.jaxipm_layer(backend))
    soft = contenders.with_gradient(lambda data: jaxipm.solve_elastic_qp(**data, backend=backend).x)
    timers = {None: measure.stopwatch(lambda: hard(data, w))}
    for penalty in PENALTIES:
        given = data | contenders.place({"penalty": np.array(penalty)}, backend)
        timers[penalty] = measure.stopwatch(lambda given=given: soft(given, w))
    seconds = measure.best_times(timers, 1 + repeats)
    return [seconds[penalty] / seconds[None] for penalty in PENALTIES]


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--backends", nargs="+", choices=("native", "xla"), default=["native"])
    parser.add_argument("--repeats", type=int, default=25)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    measure.print_machine()
    rows = []
    for backend in options.backends:
        found = np.transpose([ratios(shape, backend, options.quick, options.repeats) for shape in SHAPES])
        for penalty, row in zip(PENALTIES, found, strict=True):
            shown = (
                measure.against(r, TARGET, at_most=True) if backend == "native" else measure.figure(r) for r in row
            )
            rows.append([f"{backend}, penalty {penalty:g}", *shown])
    measure.print_table("Times the hard problem's time", ["", *SHAPES], rows)


if __name__ == "__main__":
    main()
