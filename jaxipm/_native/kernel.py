"""The kernel's two handlers as JAX functions of one member. They mirror the two functions of `_solver.pipeline`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.partition import foreign_call
from .._methods.predictor_corrector import PredictorCorrector
from .._problem.assessment import Figures
from .._problem.program import Point, Problem, Scalar
from .._problem.sparse import Sparse, pattern_of
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .analysis import checked_description


def solve_problem(problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    assert isinstance(settings.method, PredictorCorrector)
    dtype = problem.c.dtype
    nothing = jnp.zeros(0, dtype)
    point = Point(problem.c, problem.b, problem.h, problem.h)
    no_point = Point(nothing, nothing, nothing, nothing)
    anchored = target is not None and not settings.smooth_value
    scalars = [jax.ShapeDtypeStruct((), kind) for kind in (*[dtype] * 4, np.int32, np.int32)]
    results = foreign_call(
        "jaxipm_solve",
        [*_operands(problem), nothing if target is None else target[None], *jax.tree.leaves(warm or no_point)],
        [*_shapes(point), *_shapes(point if anchored else no_point), *scalars],
        **_attributes(problem),
        tol=np.float64(settings.tol),
        step_fraction=np.float64(settings.method.step_fraction),
        max_iter=np.int64(settings.iteration_limit(problem)),
    )
    anchor = Point(*results[4:8]) if anchored else None
    return Outcome(Point(*results[:4]), Figures(*results[8:12]), results[12], results[13], anchor, history=None)


def solve_newton(problem: Problem, point: Point, rhs: Point) -> Point:
    operands = [*_operands(problem), point.z, point.s, *jax.tree.leaves(rhs)]
    return Point(*foreign_call("jaxipm_kkt", operands, _shapes(rhs), **_attributes(problem)))


def _matrices(problem: Problem) -> list[Any]:
    """Q, A and G, without the columns of any slacks: all arrays, or all `Sparse`."""
    rows, Q = problem.rows, jnp.zeros((0, 0), problem.c.dtype) if problem.Q is None else problem.Q.block
    return [Q, problem.A if rows.coupling is None else problem.A[:, : rows.G.shape[1]], rows.G]


def _operands(problem: Problem) -> list[Array]:
    # The kernel widens what it loads. Undoing the conversion lets the compiler skip the matrices' float64 copies.
    Q, A, G = (array.astype(np.float32) if problem.verbatim else array for array in jax.tree.leaves(_matrices(problem)))
    slacks = jax.tree.leaves((problem.rows.coupling, problem.Q and problem.Q.tail)) or [jnp.zeros(0, Q.dtype)] * 2
    return [Q, problem.c, A, problem.b, G, jnp.where(problem.rows.present, problem.h, jnp.inf), *slacks]


def _attributes(problem: Problem) -> dict[str, Any]:
    signs, sparse = problem.rows.bound_signs, isinstance(problem.A, Sparse)
    return {
        "lower": np.bool_(-1 in signs),
        "upper": np.bool_(1 in signs),
        "rounding": np.float64(problem.rounding),
        "slacks": np.int64(problem.slacks),
        "floored": np.bool_(problem.floored),
        "pattern": checked_description(*map(pattern_of, _matrices(problem))) if sparse else np.zeros(1, np.int32),
    }


def _shapes(point: Point) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(part.shape, part.dtype) for part in jax.tree.leaves(point)]
