"""What SOLVED is worth in each working type: float32 data, against a float64 solve of the same data."""

import warnings

import jax
import numpy as np

import jaxipm
from benchmarks import measure
from benchmarks.families import FAMILIES

_WRONG = 1e-2  # In x, relative to its largest entry, or to a hundredth if that is more.


def main() -> None:
    count = 200 if measure.parser(__doc__).parse_args().quick else 2000
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxipm.SolveWarning)
    measure.print_machine()
    rows = []
    for name, family in FAMILIES.items():
        solve, data = family(np.random.default_rng(0), count)
        exact = solve(**{argument: value.astype(np.float64) for argument, value in data.items()}, throw=True).x
        row = [name]
        for working_dtype in (np.float64, np.float32):
            found = jax.device_get(solve(**data, backend="xla", working_dtype=working_dtype))
            errors = np.abs(found.x - exact).max(axis=1) / np.maximum(np.abs(exact).max(axis=1), 1e-2)
            errors = errors[found.solved]
            row += [found.solved.sum(), (errors > _WRONG).sum(), f"{np.quantile(errors, 0.99):.0e}"]
        rows.append(row)
    header = [f"{kind}: {column}" for kind in ("float64", "float32") for column in ("solved", "wrong", "99% within")]
    measure.print_table(f"Of {count} problems with float32 data, by working type", ["", *header], rows)


if __name__ == "__main__":
    main()
