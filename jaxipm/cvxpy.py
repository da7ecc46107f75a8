"""CVXPY models: solved by jaxipm, or turned into differentiable JAX functions."""

try:
    import cvxpy as _cvxpy
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        '`jaxipm.cvxpy` needs CVXPY. Install the `cvxpy` extra: in the checkout, run `pip install ".[cvxpy]"`.',
        name="cvxpy",
    ) from None

if tuple(map(int, _cvxpy.__version__.split(".")[:2])) < (1, 9):
    raise ImportError(f"`jaxipm.cvxpy` needs CVXPY 1.9 or later, found {_cvxpy.__version__}.")

from ._cvxpy.layer import CvxpyLayer
from ._cvxpy.solver import JAXIPM

__all__ = ["JAXIPM", "CvxpyLayer"]
