"""jaxipm for PyTorch: the solves and layers on tensors, with their derivatives."""

from importlib.util import find_spec as _find_spec

if _find_spec("torch") is None:
    raise ModuleNotFoundError(
        '`jaxipm.torch` needs PyTorch. Install the `torch` extra: in the checkout, run `pip install ".[torch]"`.',
        name="torch",
    )

from ._torch.cvxpy_layer import CvxpyLayer
from ._torch.functions import solve_conic, solve_elastic_qp, solve_lp, solve_qp
from ._torch.qpth import QPFunction
from ._torch.wrap import wrap

__all__ = ["CvxpyLayer", "QPFunction", "solve_conic", "solve_elastic_qp", "solve_lp", "solve_qp", "wrap"]
