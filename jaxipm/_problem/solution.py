"""What a solve returns."""

import enum

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int


class Status(enum.IntEnum):
    """How the solve of one problem ended. `Solution.status` is an integer array of these values."""

    SOLVED = 0
    MAX_ITER = 1
    STALLED = 2
    PRIMAL_INFEASIBLE = 3
    DUAL_INFEASIBLE = 4
    NONCONVEX = 5
    INVALID_DATA = 6

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The solution meets the tolerance.",
    Status.MAX_ITER: "The iterations ran out before the tolerance was met. Raise `max_iter` or `tol`.",
    Status.STALLED: (
        "Progress stopped short of the tolerance: the problem is too ill-conditioned for this precision, or on the "
        "edge of feasibility. Put the variables in comparable units, raise `tol`, or use `working_dtype=float64`. "
        "With `smoothing`, the problem may have no central path: bound its set of solutions."
    ),
    Status.PRIMAL_INFEASIBLE: (
        "No point meets the constraints. The large entries of the duals mark those that conflict; relax them, or use "
        "`solve_elastic_qp`."
    ),
    Status.DUAL_INFEASIBLE: (
        "The objective falls without limit along the direction `x`. Add the missing bound, or a quadratic term."
    ),
    Status.NONCONVEX: (
        "The problem is not convex: `Q`, or a function's Hessian, has a negative eigenvalue. Build `Q` as `L @ L.T`, "
        "or add a multiple of the identity."
    ),
    Status.INVALID_DATA: (
        "The data hold a NaN, or an infinity that is not the open side of a bound. Check what computes them."
    ),
}


def count_statuses(status: Int[ArrayLike, "*batch"]) -> dict[Status, int]:
    """How many members ended each way."""
    values, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(value): int(count) for value, count in zip(values, counts, strict=True)}


class History(eqx.Module):
    """The iterates, in the user's units. Row `k` follows step `k + 1`; rows past `iterations` repeat the last point.

    `z` and `s` stack the inequalities, then the lower bounds, then the upper bounds. `step` is the step length:
    zero past `iterations`.
    """

    x: Float[Array, "*batch max_iter n"]
    y: Float[Array, "*batch max_iter p"]
    z: Float[Array, "*batch max_iter rows"]
    s: Float[Array, "*batch max_iter rows"]
    gap: Float[Array, "*batch max_iter"]
    primal_residual: Float[Array, "*batch max_iter"]
    dual_residual: Float[Array, "*batch max_iter"]
    step: Float[Array, "*batch max_iter"]


class Solution(eqx.Module):
    """The answer to a problem or a batch of them. It satisfies `Qx + c + A'y + G'z - z_lb + z_ub = 0`.

    Attributes:
        x: The minimiser.
        objective: The objective's value at `x`.
        y: The duals of `Ax = b`.
        z: The duals of `Gx <= h`.
        s: The slacks, `h - Gx`.
        z_lb: The duals of `lb <= x`.
        z_ub: The duals of `x <= ub`.
        status: A `Status` value for each member.
        iterations: Interior-point steps taken, or their like in the kernel's dual pivots. The Newton steps of the
            polish and of smoothing are not counted.
        primal_residual: The largest entry of `Ax - b` and `Gx + s - h`, in magnitude.
        dual_residual: The largest entry of the Lagrangian's gradient, in magnitude.
        gap: `s'z`, bounds included.
        history: The iterates, if `history=True`.
    """

    x: Float[Array, "*batch n"]
    objective: Float[Array, "*batch"]
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    s: Float[Array, "*batch m"]
    z_lb: Float[Array, "*batch n"]
    z_ub: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    primal_residual: Float[Array, "*batch"]
    dual_residual: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    history: History | None = None

    @property
    def solved(self) -> Bool[Array, "*batch"]:
        """Whether each member's status is `SOLVED`."""
        return self.status == Status.SOLVED

    def explain(self) -> str:
        """Which members failed and why, their residuals, and the rows that weigh most in a certificate."""
        from .explanation import explain  # It imports `Status` from here.

        if isinstance(self.status, Tracer):
            raise TypeError(
                "`explain` reads values, so return the `Solution` from the traced function and call it there."
            )
        return explain(self)

    def __repr__(self) -> str:
        shown = {"objective": self.objective, "x": self.x, "iterations": self.iterations}
        # Tracers, tangents and trees of shapes have no values to show.
        arrays = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in (self.status, *shown.values()))
        if not arrays or isinstance(self.status, Tracer) or self.status.dtype.kind != "i":
            return eqx.tree_pformat(self)
        counts = count_statuses(self.status).items()
        summary = ", ".join(f"{count} {status.name}" if self.status.ndim else status.name for status, count in counts)
        with np.printoptions(precision=6, threshold=24, edgeitems=2, suppress=False):
            fields = [f"{name}={value}".replace("\n", "\n" + " " * (len(name) + 3)) for name, value in shown.items()]
        return "\n  ".join(["Solution(", f"status={summary}", *fields]) + "\n)"
