"""Check an installed jaxipm. The argument is the back end that "auto" must use: native or xla."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxipm


def solve(backend: str) -> jax.Array:
    """Project (2, -3, 0.5) onto the box [-1, 1]."""
    return jaxipm.solve_qp(np.eye(3), np.array([-2.0, 3.0, -0.5]), lb=-1.0, ub=1.0, backend=backend).x


def main(expected: str) -> None:
    package = Path(jaxipm.__file__).resolve().parent
    assert package.is_relative_to(Path(sys.prefix).resolve()), f"{package} is not the installed package"
    assert (package / "py.typed").is_file()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            np.testing.assert_allclose(solve("auto"), [1.0, -1.0, 0.5], atol=1e-4)
    notices = [warning for warning in caught if "kernel" in str(warning.message)]
    uses_kernel = "jaxipm_solve" in jax.jit(lambda: solve("auto")).lower().as_text()

    if expected == "native":
        np.testing.assert_allclose(solve("native"), [1.0, -1.0, 0.5], atol=1e-4)
        assert uses_kernel and not notices, f'"auto" must use the kernel: {notices}'
    else:
        assert not uses_kernel and len(notices) == 1, f'"auto" must fall back, and say so once: {notices}'
        with np.testing.assert_raises_regex(Exception, "not built"):
            solve("native")
    print(f"Python {sys.version.split()[0]}, jax {jax.__version__}: the {expected} back end works.")


if __name__ == "__main__":
    main(sys.argv[1])
