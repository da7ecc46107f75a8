"""qpax's functions, with its arguments, defaults and results: `import jaxipm.qpax as qpax`.

`solver_tol` is jaxipm's relative `tol`. `backend`, `linear_solver` and `sigma` choose among qpax's own algorithms, and
have no effect here.
"""

from typing import Any

import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Float

from ._api import solve
from ._api.solve import MatrixLike, VectorLike
from ._arguments.options import Options
from ._jax.linalg import matmul

__all__ = ["solve_qp", "solve_qp_elastic", "solve_qp_elastic_primal", "solve_qp_primal"]


def solve_qp(
    Q: MatrixLike,
    q: VectorLike,
    A: MatrixLike,
    b: VectorLike,
    G: MatrixLike,
    h: VectorLike,
    *,
    solver_tol: float = 1e-5,
    max_iter: int = 30,
    **others: Any,
) -> tuple[Array, ...]:
    """Return `x, s, z, y, converged, iters`, where `converged` is one or zero."""
    found = solve.solve_qp(Q, q, A, b, G, h, **_options(solver_tol, max_iter, others))
    return found.x, found.s, found.z, found.y, found.solved.astype(jnp.int32), found.iterations


def solve_qp_primal(
    Q: MatrixLike,
    q: VectorLike,
    A: MatrixLike,
    b: VectorLike,
    G: MatrixLike,
    h: VectorLike,
    *,
    solver_tol: float = 1e-5,
    target_kappa: float = 1e-3,
    max_iter: int = 30,
    **others: Any,
) -> Float[Array, " n"]:
    """The exact `x`, with the derivative of the central point where `s * z = target_kappa`."""
    options = _options(solver_tol, max_iter, others)
    options["grad_smoothing"] = target_kappa
    return solve.solve_qp(Q, q, A, b, G, h, **options).x


def solve_qp_elastic(
    Q: MatrixLike,
    q: VectorLike,
    G: MatrixLike,
    h: VectorLike,
    penalty: VectorLike,
    *,
    solver_tol: float = 1e-5,
    max_iter: int = 30,
    **others: Any,
) -> tuple[Array, ...]:
    """Return `x, t, s1, s2, z1, z2, converged, iters`.

    `t` is the violation. `s1` and `z1` are the slack and dual of `t >= 0`, and `s2` and `z2` those of `Gx - t <= h`.
    """
    found = solve.solve_elastic_qp(Q, q, G=G, h=h, penalty=penalty, **_options(solver_tol, max_iter, others))
    excess = matmul(jnp.asarray(G), found.x) - jnp.asarray(h)
    t = jnp.maximum(excess, 0).astype(found.x.dtype)
    of_floors = (jnp.asarray(penalty) - found.z).astype(found.x.dtype)
    return found.x, t, t, found.s, of_floors, found.z, found.solved.astype(jnp.int32), found.iterations


def solve_qp_elastic_primal(
    Q: MatrixLike,
    q: VectorLike,
    G: MatrixLike,
    h: VectorLike,
    penalty: VectorLike,
    *,
    solver_tol: float = 1e-5,
    target_kappa: float = 1e-3,
    max_iter: int = 30,
    **others: Any,
) -> Float[Array, " n"]:
    """The exact `x`, with the derivative of the central point. Unlike qpax's, it has a derivative in `penalty` too."""
    options = _options(solver_tol, max_iter, others)
    options["grad_smoothing"] = target_kappa
    return solve.solve_elastic_qp(Q, q, G=G, h=h, penalty=penalty, **options).x


def _options(solver_tol: Any, max_iter: int, others: dict[str, Any]) -> Options:
    for name in others.keys() - {"backend", "linear_solver", "sigma", "verbose"}:
        raise TypeError(f"`jaxipm.qpax` takes no argument `{name}`.")
    if others.get("backend", "e") not in ("e", "i"):
        raise ValueError(f'`backend` must be "e" or "i", as in qpax; got {others["backend"]!r}.')
    # A tolerance is compiled in. The default is tighter than any that suits qpax.
    tol = None if isinstance(solver_tol, Tracer) else solver_tol
    return {"tol": tol, "max_iter": max_iter, "verbose": others.get("verbose", False)}
