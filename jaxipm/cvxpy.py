"""CVXPY models: solved by jaxipm, or turned into differentiable JAX functions."""

try:
    from cvxpy import __version__ as _version  # pyright: ignore[reportPrivateImportUsage]
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        '`jaxipm.cvxpy` needs CVXPY. Install the `cvxpy` extra: in the checkout, run `pip install ".[cvxpy]"`.',
        name="cvxpy",
    ) from None

if tuple(map(int, _version.split(".")[:2])) < (1, 9):
    raise ImportError(f"`jaxipm.cvxpy` needs CVXPY 1.9 or later, found {_version}.")

from ._cvxpy.layer import CvxpyLayer
from ._cvxpy.solver import JAXIPM

__all__ = ["JAXIPM", "CvxpyLayer"]
