"""The numerical constants of each floating type. `_native/src/precision.h` holds the kernel's copy."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

# How far, relative to its terms, a sum of float32 data may be from what was meant: four roundings.
FLOAT32_ROUNDING = 2.0**-22


class Regularisation(NamedTuple):
    """What is added to the Newton system so that it has Cholesky factors, in equilibrated units.

    These shifts are for duals and primals of one size. The `primal_weight`, their typical ratio, multiplies those that
    act on x and divides those that act on the duals. The `shift_factor` enlarges them all after a factorisation fails.
    """

    primal: float  # Added to Q's diagonal, for singular Q.
    equality: float  # For dependent rows of A.
    inequality: float  # Caps the weight z / s at its reciprocal.
    augmentation: float  # The weight of A'A beside Q, for variables that only A determines.
    separable: float  # In place of `primal` where that weight would spoil a diagonal Q, and so is left out.


@dataclasses.dataclass(frozen=True)
class Precision:
    eps: float
    tol: float  # The default tolerance.
    exact: float  # The error at which a polished point cannot be improved.
    resolution: float  # A sum is measured against at least this share of its terms, however they cancel.
    certificate: float  # The relative residual of a certificate.
    last_ray: float  # That of a ray, once the iterates can go no further along it.
    margin: float  # The most by which a certificate's residual may erode what it proves.
    flat: float  # The relative size of Qx along a ray.
    indefinite: float  # A relative negative curvature up to this is rounding.
    dependent: float  # Rows are dependent if some combination of them is zero to this share of its terms.
    dearest: float  # The largest scaled penalty: the steps can still reach duals of this size.
    interior: Regularisation  # For steps from inside the cone, which the next step corrects.
    boundary: Regularisation  # For systems at a solution, which are refined.
    mild: Regularisation  # For those systems again, if the active rows' weights hid a weak curvature.


_PRECISIONS = {
    np.dtype("float64"): Precision(
        eps=2.0**-52,
        tol=1e-8,
        exact=1e-13,
        resolution=1e-6,
        certificate=1e-8,
        last_ray=1e-6,
        margin=1e-4,
        flat=1e-7,
        indefinite=1e-10,
        dependent=1e-10,
        dearest=1e20,
        interior=Regularisation(primal=1e-13, equality=1e-14, inequality=1e-11, augmentation=1e-4, separable=1e-10),
        boundary=Regularisation(primal=1e-11, equality=1e-13, inequality=1e-8, augmentation=1e2, separable=1e-8),
        mild=Regularisation(primal=1e-14, equality=1e-13, inequality=1e-3, augmentation=1.0, separable=1e-14),
    ),
    np.dtype("float32"): Precision(
        eps=2.0**-23,
        tol=1e-4,
        exact=1e-6,
        resolution=0.1,
        certificate=3e-5,
        last_ray=3e-4,
        margin=1e-2,
        flat=1e-3,
        indefinite=2e-5,
        dependent=1e-6,
        dearest=1e8,
        interior=Regularisation(primal=1e-7, equality=1e-7, inequality=1e-5, augmentation=1e-1, separable=1e-5),
        boundary=Regularisation(primal=1e-6, equality=1e-7, inequality=1e-4, augmentation=1e1, separable=1e-4),
        mild=Regularisation(primal=1e-7, equality=1e-7, inequality=1e-2, augmentation=1.0, separable=1e-7),
    ),
}


def precision_of(dtype: DTypeLike) -> Precision:
    return _PRECISIONS[np.dtype(dtype)]
