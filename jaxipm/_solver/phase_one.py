"""Phase I: a program that is feasible by construction, and whose optimum says whether another one is."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._cones.base import Vector
from .._cones.nonnegative import NonNegative
from .._jax.linalg import inner, largest, matmul
from .._methods.base import State
from .._methods.predictor_corrector import PredictorCorrector
from .._problem.program import Point, Program, Scalar
from .._problem.scaling import Scaled
from .._problem.smooth import Functions, Smooth, solver_of
from .._problem.smooth_assessment import assess_smooth
from .._problem.smooth_scaling import prepare
from .._problem.solution import Status
from .._thresholds import precision_of
from .loop import Run, iterate
from .settings import Settings


@final
class _Relaxed(Functions):
    """Minimise `sum(t)` subject to `h(x) <= t` and `t >= floor`, with one t for all rows or one for each."""

    program: Program
    present: Bool[Array, " m"]
    unit: Scalar  # Of t.
    floor: float = eqx.field(static=True)
    keep_domain: bool = eqx.field(static=True)

    def __call__(self, variables: Float[Array, " n+k"]) -> tuple[Scalar, Vector]:
        x, t = jnp.split(variables, [self.program.A.shape[1]])
        lowest = self.floor - t
        if self.keep_domain:
            # This term and its gradient are zero. Its Hessian is the objective's, which warns of the domain's edge.
            value, gradient = jax.value_and_grad(self.program.objective)(x)
            lowest += inner(*(v - jax.lax.stop_gradient(v) for v in (x, gradient))) / 2 + 0 * value
        return self.unit * t.sum(), jnp.concatenate([-self.program.slack(x) - self.unit * t, lowest])


def phase_one(
    program: Program,
    present: Bool[Array, " m"],
    x0: Float[Array, " n"],
    settings: Settings,
    first_state: Callable[[Scaled, None, Settings], State],
    *,
    each_row: bool = False,
    clearance: float = 0.0,
    keep_domain: bool = False,
    wanted: Bool[Array, ""] | bool = True,
) -> tuple[Point, Run]:
    """Minimise the largest violation, or with `each_row` their sum. Return the original's point, and the run.

    The run stops as soon as the equalities hold and every slack is above `clearance`. If it finds no feasible point,
    the duals are a certificate of that. `first_state` is passed in, since for some methods it runs a phase I itself.
    """
    n, m = len(x0), len(present)
    violations = jnp.where(present, -program.slack(x0), 0)
    scale = largest(violations, jax.jvp(program.slack, (x0,), (jnp.ones_like(x0),))[1])
    unit = jnp.where(scale > 0, jnp.minimum(scale, 1), 1)
    excess = jnp.maximum(violations if each_row else jnp.max(violations, initial=0)[None], 0)
    t0 = 2 * excess / unit + 1
    relaxed = Smooth(
        functions=_Relaxed(program, present, unit, 0.0 if each_row else -1.0, keep_domain),
        A=jnp.pad(program.A, ((0, 0), (0, len(t0)))),
        b=program.b,
        x0=jnp.concatenate([x0, t0]),
        present=jnp.concatenate([present, jnp.ones(len(t0), bool)]),
        cone=NonNegative(m + len(t0)),
        solver=solver_of(program),
    )

    def enough(point: Point) -> Bool[Array, ""]:
        x = point.x[:n]
        return jnp.all((program.slack(x) > clearance) | ~present) & meets_equalities(program, x, settings.tol)

    scaled, status = prepare(relaxed)
    status = jnp.where(wanted, status, jnp.int32(Status.STALLED))
    start = first_state(scaled, None, settings)
    run = iterate(scaled, start, status, settings, assess_smooth, enough)
    found = scaled.scaling.unscale(run.state.point)
    return Point(found.x[:n], found.y, found.z[:m], program.slack(found.x[:n])), run


def meets_equalities(program: Program, x: Float[Array, " n"], tol: float) -> Bool[Array, ""]:
    terms = jnp.abs(program.b) + matmul(jnp.abs(program.A), jnp.maximum(jnp.abs(x), 1))
    return jnp.all(jnp.abs(matmul(program.A, x) - program.b) <= tol * terms)


def as_certificate(point: Point) -> Point:
    """Phase I's point, with duals so large that the objective counts for nothing beside them."""
    weight = 1 / precision_of(point.x.dtype).eps
    return Point(point.x, weight * point.y, weight * point.z, jnp.maximum(point.s, 0))


def inner_settings(scaled: Scaled, fixed: bool, max_iter: int | None = None) -> Settings:
    """For a run on the side. It is tighter than usual, so that its duals pass as a certificate."""
    dtype = scaled.program.b.dtype
    precision = precision_of(dtype)
    tol = max(precision.tol / 100, precision.exact)
    return Settings(PredictorCorrector(), tol, dtype, max_iter, fixed)
