"""The first-order test of an iterate, and the sizes by which it and the steps are measured.

Each residual is measured against the largest terms that its state, input or row has along the horizon, so each may have
its own units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.program import Scalar
from .._solver.settings import Settings
from .program import Control, Expansion, PerRow, PerState, Stages, then_zero
from .riccati import times
from .scaling import row_factors

_QP_ROUNDING = 2e-14
_WIDEST, _NEGLIGIBLE = 1e6, 1e-9  # A range of inputs, and a ratio of sizes, beyond which they say nothing of units.


class Verdict(NamedTuple):
    error: Scalar  # For the problem in which hard rows have their present price.
    feasible: Bool[Array, ""]  # Whether those rows hold.
    z: PerRow  # The rows' duals, made complementary.
    bounds: Stages  # The duals that cancel what they can of the inputs' residuals.
    scales: Float[Array, " 3"]  # The largest terms of the rows, the defects and stationarity.


def judge(
    control: Control,
    local: Expansion,
    point: tuple[Stages, PerState, PerRow],
    penalty: PerRow,
    earlier: Float[Array, " 3"],
    columns: Float[Array, "1 k"],
    settings: Settings,
) -> Verdict:
    """`earlier` are the last iterate's scales, whose rounding is all that is left if the solution is zero.

    `columns` are the units of the QP that led here.
    """
    (w, y, z), (_, defects, rows), states = point, local.values, control.sizes.states
    size, tol = jnp.abs(w), settings.tol
    # A QP spreads its rounding over all the variables, in its units. The functions' rounding stays where it arises.
    share, own_share = _QP_ROUNDING / tol, max(_QP_ROUNDING, 4 * settings.rounding) / tol

    units = row_factors(local.J, columns), columns[:, :states], 1 / columns

    def largest(terms: Float[Array, "stages k"], index: int) -> Scalar:
        return jnp.max(terms / units[index], initial=0)

    def allowed(terms: Float[Array, "stages k"], index: int) -> Float[Array, "1 k"]:
        floor = share * units[index] * largest(terms, index).clip(min=jnp.minimum(earlier[index], 1))
        return jnp.maximum(terms.max(axis=0, keepdims=True), floor + jnp.finfo(w.dtype).tiny / tol)

    # Complementarity is made to hold, so that any error in it shows in stationarity.
    row_terms = times(jnp.abs(local.J), size)
    band, quadratic = tol * allowed(row_terms, 0), control.soft_penalties()[1]
    kept = jnp.clip(z, 0, penalty + quadratic * band) * (rows >= -band)
    z = jnp.where(control.binding, jnp.where(rows > band, penalty + quadratic * rows, kept), 0)

    def stationarity(gradient: Stages, F: Array, J: Array, y: PerState) -> Stages:
        return (
            gradient + jnp.pad(y, ((0, 0), (0, control.sizes.inputs))) + then_zero(times(F.mT, y[1:])) + times(J.mT, z)
        )

    residual = stationarity(local.gradient, -local.F, local.J, y)
    near = tol * size.max(axis=0, keepdims=True)
    at_bound = jnp.where(residual > 0, w - control.lower, control.upper - w) <= near
    terms = stationarity(*map(jnp.abs, (local.gradient, local.F, local.J, y)))
    terms += own_share * times(jnp.abs(local.hessian), size)
    state_terms = size[:, :states] + then_zero(times(jnp.abs(local.F), size[:-1]))
    errors = jnp.abs(defects) / allowed(state_terms, 1), jnp.where(at_bound, 0, jnp.abs(residual)) / allowed(terms, 2)
    return Verdict(
        error=jnp.maximum(*map(jnp.max, errors)),
        feasible=~jnp.any(control.hard[None] & (rows > band)),
        z=z,
        bounds=jnp.where(at_bound & (jnp.abs(residual) > tol * allowed(terms, 2)), -residual, 0),
        scales=jnp.stack([largest(row_terms, 0), largest(state_terms, 1), largest(terms, 2)]),
    )


class Units(NamedTuple):
    variables: Float[Array, "1 k"]  # What counts as a large change in each,
    rows: Float[Array, "1 rows"]
    work: Scalar  # and what such changes do to a stage's cost,
    curvature: Scalar  # or if that is more, to the Lagrangian's second-order terms.


def units_of(control: Control, local: Expansion, w: Stages, columns: Float[Array, "1 k"]) -> Units:
    """These steer the steps. `columns` are the last QP's units, or ones."""
    room = control.upper - control.lower
    size = jnp.maximum(jnp.abs(w), jnp.where(room < _WIDEST, room / 10, 0)).max(axis=0, keepdims=True)
    # Damping would freeze a state whose unit were far below what the inputs do to it in one stage.
    driven = (jnp.abs(local.F) * size[None])[..., control.sizes.states :].max(axis=(0, 2))
    size = jnp.maximum(size, jnp.pad(driven, (0, control.sizes.inputs))[None])
    # A variable is at rest if it is negligible both as a number and in the cost. Its unit is then to cost no more than
    # the others do.
    root = jnp.sqrt(jnp.abs(jnp.diagonal(local.cost_hessian, 0, 1, 2)).max(axis=0, keepdims=True))
    costliest = jnp.max(size * root)
    moves = (size > _NEGLIGIBLE * size.max()) | (size * root > _NEGLIGIBLE * costliest)
    at_rest = jnp.minimum(columns, jnp.where((0 < costliest) & (costliest < root), costliest / root, 1))
    size = jnp.broadcast_to(jnp.where(moves, size, at_rest), w.shape)
    work = jnp.mean(jnp.sum(size * (jnp.abs(local.gradient) + times(jnp.abs(local.cost_hessian), size)), axis=1))
    rows = (times(jnp.abs(local.J), size) + jnp.maximum(local.values.rows, 0)).max(axis=0, keepdims=True)
    work, curvature = jnp.where(work > 0, work, 1), jnp.sum(size * times(jnp.abs(local.hessian), size)) / len(w)
    return Units(size[:1], jnp.where(rows > 0, rows, 1), work, jnp.maximum(work, curvature))
