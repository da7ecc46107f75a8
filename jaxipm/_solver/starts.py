"""A method's first state. The classic methods need a strictly feasible point, which takes a solve of its own."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import repeat, select, vary
from .._jax.linalg import largest
from .._methods.base import InfeasibleStart, State
from .._methods.feasible import Feasible, FeasibleStart, mean_product
from .._methods.start import cold_start
from .._newton.linearisation import linearise, longest, next_shift_factor
from .._problem.program import Point, Problem, Scalar
from .._problem.scaling import Scaled
from .._problem.smooth import Smooth
from .._problem.solution import Status
from .._thresholds import precision_of
from .loop import iterate
from .phase_one import as_certificate, inner_settings, phase_one
from .settings import Settings

_CLEARANCE = 1e-3  # Phase I goes on until the slacks are this large, if they can be.
_CENTRING_STEPS = 100


def first_state(scaled: Scaled, warm: Point | None, settings: Settings) -> State:
    method, fixed = settings.method, settings.fixed_iter
    if isinstance(method, InfeasibleStart):
        return method.start(scaled, warm)
    assert isinstance(method, FeasibleStart)
    radius = method.neighbourhood
    return method.start_from(_primal_start(scaled, fixed) if radius is None else _central_start(scaled, radius, fixed))


def _primal_start(scaled: Scaled, fixed: bool) -> Feasible:
    """A strictly feasible x from phase I, with duals that make every product `s * z` equal."""
    program, present = scaled.program, scaled.scaling.present
    smooth = isinstance(program, Smooth)
    x = program.x0 if isinstance(program, Smooth) else jnp.zeros_like(scaled.scaling.column)
    found = Point(x, jnp.zeros_like(program.b), program.slack(x), program.slack(x))
    if len(present):
        settings = inner_settings(scaled, fixed)
        found, _ = phase_one(program, present, x, settings, first_state, clearance=_CLEARANCE, keep_domain=smooth)
    # A QP without a clear interior is handed to the embedding.
    stuck = ~jnp.all(found.s > (0 if smooth else 10 * precision_of(x.dtype).tol))
    gradient = program.stationarity(Point(found.x, 0 * found.y, 0 * found.z, found.s))
    mu = jnp.maximum(largest(gradient * jnp.maximum(jnp.abs(found.x), 1)), 1)
    point = select(stuck, as_certificate(found), Point(found.x, jnp.zeros_like(found.y), mu / found.s, found.s))
    return _feasible(scaled, point, mu, stuck, fixed)


def _central_start(scaled: Scaled, radius: float, fixed: bool) -> Feasible:
    """A point of an LP that is feasible for the primal and the dual, with `|s * z - mu| <= radius * mu`.

    It is found by Newton's method from an infeasible start. A full step makes the linear conditions exact.
    """
    program = scaled.program
    assert isinstance(program, Problem)
    point = cold_start(program)
    # Products that are large beside the residuals leave room for long steps.
    lift = jnp.maximum(largest(program.residual(point).z), 1), jnp.maximum(largest(program.residual(point).x), 1)
    point = Point(point.x, point.y, point.z + lift[1], jnp.where(scaled.scaling.present, point.s + lift[0], 1))
    mu = jnp.maximum(mean_product(scaled, point), 1)

    def centre(state: Feasible) -> Feasible:
        step = linearise(program, state.point, state.shift_factor).towards(mu)
        length = jnp.minimum(longest(state.point.s, step.s, 0.9), longest(state.point.z, step.z, 0.9))
        point = state.point + step * length
        point, shift_factor = (
            select(point.is_finite(), point, state.point),
            next_shift_factor(state.shift_factor, point.is_finite()),
        )
        residual = program.residual(point, mu)
        feasible = largest(residual.x, residual.y, residual.z) <= tol * jnp.maximum(largest(point.x), 1)
        return Feasible(
            point, mu, shift_factor, ~((length == 1) & feasible & (jnp.linalg.norm(residual.s) <= radius * mu))
        )

    tol = precision_of(mu.dtype).tol ** 0.5
    start = vary(Feasible(point, mu, jnp.ones_like(mu), jnp.array(True)), scaled)
    state = repeat(lambda state: state.stuck, centre, start, _CENTRING_STEPS, fixed)
    # With no central path the steps still converge, because of the regularisation, but to a tiny slack or a huge x.
    extreme = precision_of(mu.dtype).tol ** 0.75
    stuck = state.stuck | jnp.any(state.point.s < extreme) | (extreme * largest(state.point.x) > mu)
    return _feasible(scaled, state.point, mu, stuck, fixed)


def _feasible(scaled: Scaled, point: Point, mu: Scalar, stuck: Bool[Array, ""], fixed: bool) -> Feasible:
    """A QP with no start is infeasible, unbounded or without an interior. The embedding says which."""
    if isinstance(scaled.program, Problem):
        settings = inner_settings(scaled, fixed)
        status = jnp.where(stuck, Status.MAX_ITER, Status.SOLVED).astype(jnp.int32)
        run = iterate(scaled, first_state(scaled, None, settings), status, settings)
        point = select(stuck, select(run.status >= Status.PRIMAL_INFEASIBLE, run.state.point, run.best), point)
    return Feasible(point, mu, jnp.ones_like(mu), stuck)
