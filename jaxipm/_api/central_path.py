"""Points of the central path."""

from typing import Unpack

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._arguments.inputs import check_arrays, require
from .._arguments.options import Options, smoothing_option
from .._arguments.shapes import batch_shape
from .._problem.solution import Solution
from .solve import MatrixLike, VectorLike, solve_qp


def central_path(
    Q: MatrixLike | None,
    c: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    *,
    t: VectorLike,
    **options: Unpack[Options],
) -> Solution:
    """For each `t`, minimise `t * objective - sum(log(slacks))` subject to `Ax = b`.

    The other arguments are those of `solve_qp`, and `Q` may be `None`. Every product `s * z` is `1 / t`, so the gap is
    `m / t` for `m` inequalities and bounds. For a smooth program, give `solve_convex` the option `smoothing=1 / t`.

    Args:
        t: Positive numbers, of any shape.

    Returns:
        A `Solution` whose first axes are those of `t`, followed by any batch axes of the data. It is differentiable in
        the data and in `t`.
    """
    require(c=c, t=t)
    for name in smoothing_option(options):
        raise ValueError(f"`{name}` does not apply to `central_path`: `t` sets the smoothing, to `1 / t`.")
    given = dict(Q=Q, c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub)
    values, dtype, _ = check_arrays(given, {})
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(t)):
        known = np.asarray(t)
        if known.dtype.kind not in "fiu" or not np.all(known > 0):
            raise ValueError(f"`t` must hold positive numbers, got {t!r}.")
    t = jnp.asarray(t, dtype)
    options["smoothing"] = 1 / t.reshape(t.shape + (1,) * len(batch_shape(values)))
    return solve_qp(Q, c, A, b, G, h, lb, ub, **options)
