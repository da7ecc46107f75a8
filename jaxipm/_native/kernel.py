"""The kernel's handlers, as JAX functions of one member."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._matrices.dense import Dense
from .._matrices.elastic import Elastic
from .._methods.predictor_corrector import PredictorCorrector
from .._problem.assessment import Figures
from .._problem.program import Given, Point, Problem, Scalar, is_qp
from .._problem.scaling import Balance, Scaling
from .._problem.sparse import Sparse, pattern_of
from .._solver.outcome import Outcome
from .._solver.settings import Place, Settings
from .._thresholds import FLOAT32_ROUNDING
from . import history
from .analysis import checked_description
from .calls import call
from .cones import Layout, layout_of
from .matrix_variables import Patterns


def solve_problem(problem: Problem, target: Scalar | None, warm: Point | None, settings: Settings) -> Outcome:
    assert isinstance(settings.method, PredictorCorrector) and settings.kernel
    dtype, layout = problem.c.dtype, _layout(problem)
    nothing, operands = jnp.zeros(0, dtype), _operands(problem)
    point = layout.pad(Point(problem.c, problem.b, problem.h, problem.h))
    no_point = Point(nothing, nothing, nothing, nothing)
    anchored = target is not None and not settings.smooth_value
    scalars = [jax.ShapeDtypeStruct((), kind) for kind in [dtype] * 4 + [np.int32] * 3]
    limit = settings.iteration_limit(problem)
    results = call(
        settings.kernel,
        "solve",
        [*operands, nothing if target is None else target[None], *jax.tree.leaves(layout.pad(warm or no_point))],
        [*_shapes(point), *_shapes(point if anchored else no_point), *scalars, *history.shapes(point, settings, limit)],
        **_attributes(problem),
        tol=np.float64(settings.tol),
        step_fraction=np.float64(settings.method.step_fraction),
        max_iter=np.int64(limit),
        keeps_units=np.bool_(settings.keeps_units),
    )
    padded, figures = Point(*results[:4]), Figures(*results[8:12])
    point, anchor = layout.unpad(padded), layout.unpad(Point(*results[4:8])) if anchored else None
    # The kernel's derivative finds its own scaling, but an outcome must have the same arrays on every platform.
    return Outcome(
        point,
        figures,
        results[12],
        results[13],
        anchor,
        history.read(results[15], padded, figures, results[13], layout) if settings.history else None,
        Scaling.none(point, Balance.none(problem)),
        None if is_qp(problem) else results[14] != 0,
    )


def solve_newton(place: Place, problem: Problem, point: Point, rhs: Point, transposed: bool = False) -> Point:
    layout = _layout(problem)
    point, rhs = layout.pad(point), layout.pad(rhs)
    operands = [*_operands(problem), point.x, point.z, point.s, *jax.tree.leaves(rhs)]
    step = call(place, "kkt", operands, _shapes(rhs), **_attributes(problem), transposed=np.bool_(transposed))
    return layout.unpad(Point(*step))


@dataclasses.dataclass(frozen=True)
class ModelSolver:
    """`solve_newton`, for a smooth program's quadratic model, whose data were computed in the working type."""

    place: Place

    @functools.partial(jax.jit, static_argnums=0)  # So that it is traced once.
    def __call__(self, model: Problem, point: Point, rhs: Point) -> Point:
        given = Given(jnp.where(model.rows.present, model.h, jnp.inf), jnp.zeros(0, model.h.dtype))
        rounding = FLOAT32_ROUNDING * (model.c.dtype == np.float32)
        # The model is balanced already, so x is to suggest no other units.
        point = dataclasses.replace(point, x=jnp.zeros_like(point.x))
        step = solve_newton(self.place, dataclasses.replace(model, given=given, rounding=rounding), point, rhs)
        return step.with_s(jnp.where(model.rows.present, step.s, rhs.z))


def judge(problem: Problem, point: Point) -> list[Scalar]:
    """The kernel's test of a point in the user's units, so that it can be compared with pure JAX's.

    Return the normwise error, the componentwise residual and complementarity, whether the duals prove infeasibility,
    and the error of x as a ray.
    """
    operands = [*_operands(problem), *jax.tree.leaves(_layout(problem).pad(point))]
    results = [jax.ShapeDtypeStruct((1,), problem.c.dtype)] * 5
    return [figure[0] for figure in call("cpu", "judge", operands, results, **_attributes(problem))]


def _layout(problem: Problem) -> Layout:
    return layout_of(problem.cone, _patterns(problem), problem.isotropic)


def _stored(problem: Problem) -> list[Any]:
    """Q, A and G, all arrays or all `Sparse`. Dense ones have no columns for slacks."""
    matrices = problem.matrices.hard if isinstance(problem.matrices, Elastic) else problem.matrices
    assert isinstance(matrices, Dense)
    return [jnp.zeros((0, 0), problem.c.dtype) if matrices.Q is None else matrices.Q, matrices.A, matrices.G]


def _patterns(problem: Problem) -> Patterns | None:
    Q, A, G = _stored(problem)
    return (pattern_of(Q), pattern_of(A), pattern_of(G)) if isinstance(A, Sparse) else None


def _operands(problem: Problem) -> list[Array]:
    assert problem.given is not None
    # The kernel widens what it loads. Undoing the conversion lets the compiler skip the matrices' float64 copies.
    Q, A, G = (array.astype(np.float32) if problem.verbatim else array for array in jax.tree.leaves(_stored(problem)))
    layout, (h, penalty) = _layout(problem), problem.given
    c = problem.c[: len(problem.c) - len(penalty)]
    return [Q, layout.pad_variables(c), A, problem.b, G, layout.pad_rows(h), penalty]


def _attributes(problem: Problem) -> dict[str, Any]:
    signs, pattern = problem.rows.bound_signs, np.zeros(1, np.int32)
    if patterns := _patterns(problem):
        pattern = checked_description(patterns, problem.cone, problem.isotropic)
    return {
        "lower": np.bool_(-1 in signs),
        "upper": np.bool_(1 in signs),
        "rounding": np.float64(problem.rounding),
        "slacks": np.int64(problem.slacks),
        "floored": np.bool_(problem.floored),
        "pattern": pattern,
        "cones": _layout(problem).table,
    }


def _shapes(point: Point) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(part.shape, part.dtype) for part in jax.tree.leaves(point)]
