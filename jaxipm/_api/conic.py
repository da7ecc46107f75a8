"""The entry point for cone programs."""

from collections.abc import Sequence
from typing import Unpack, final

from .._arguments.inputs import Data, require
from .._arguments.options import Options
from .._cones.base import Cone
from .._cones.product import product_of
from .._problem.solution import Solution
from .entry import solve_batch
from .quadratic import Quadratic
from .solve import MatrixLike, VectorLike


def solve_conic(
    Q: MatrixLike | None,
    c: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    *,
    cones: Sequence[Cone],
    **options: Unpack[Options],
) -> Solution:
    """Minimise `0.5 x'Qx + c'x` subject to `Ax = b`, with `h - Gx` in a product of cones.

    Leading axes are batch axes, and broadcast. A `NonNegative` row whose `h` is at or beyond 1e20 is absent.

    Args:
        Q: Shape `(..., n, n)`, or `None` for a linear objective. Its symmetric part is used, and must be positive
            semidefinite.
        c: Shape `(..., n)`.
        A: Shape `(..., p, n)`. Its rows may be dependent.
        b: Shape `(..., p)`.
        G: Shape `(..., m, n)`.
        h: Shape `(..., m)`.
        cones: `NonNegative`, `SecondOrder`, `Exponential`, `Power` and `PSD` cones, in the order of the rows of `G`.
            They must take all `m`.
        **options: See `Options`.

    Returns:
        A `Solution`, differentiable in all the data. Its `s` lies in the cones, and its `z` in their duals.
    """
    require(c=c)
    member = _Conic(cone=product_of(checked_cones(cones)))
    return solve_batch(member, dict(Q=Q, c=c, A=A, b=b, G=G, h=h), options)


def checked_cones(cones: Sequence[Cone]) -> Sequence[Cone]:
    expected = (
        "`cones` must be a sequence of `NonNegative(k)`, `SecondOrder(k)`, `Exponential()`, `Power(alpha)` and `PSD(k)`"
    )
    if not isinstance(cones, Sequence):
        raise TypeError(f"{expected}, got {cones!r}.")
    for index, cone in enumerate(cones):
        if not isinstance(cone, Cone):
            raise TypeError(f"{expected}, but `cones[{index}]` is {cone!r}.")
    return cones


@final
class _Conic(Quadratic):
    def arguments(self, data: Data) -> Data:
        assert self.cone is not None
        if self.cone.rows != len(data.get("h", ())):
            found = f"`G` has {len(data['h'])}" if "h" in data else "there is no `G`"
            raise ValueError(
                f"`cones` must add up to the rows of `G`, but they take {self.cone.rows} rows and {found}. "
                "`NonNegative(k)` and `SecondOrder(k)` take k rows, `Exponential()` and `Power(alpha)` take 3, and "
                "`PSD(k)` takes k * (k + 1) / 2."
            )
        return data
