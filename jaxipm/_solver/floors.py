"""An elastic problem's slacks have lower bounds. If x has none, the solve leaves out the rows that they would take."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Shaped

from .._cones.nonnegative import NonNegative
from .._problem.program import Point, Problem, Scalar
from .._problem.solution import History
from .outcome import Outcome

Solver = Callable[[Problem, Scalar | None, Point | None], Outcome]
WithRows = TypeVar("WithRows", Point, History)


def solve_unfloored(solve: Solver, problem: Problem, target: Scalar | None, warm: Point | None) -> Outcome:
    """The arguments and the result have every row."""
    m, k = problem.rows.G.shape

    def cut(v: Shaped[Array, " rows"]) -> Shaped[Array, " rows-k"]:
        return jnp.concatenate([v[:m], v[m + k :]])

    def restore(v: Shaped[Array, "*steps rows-k"], filler: int = 0) -> Shaped[Array, "*steps rows"]:
        return jnp.concatenate([v[..., :m], jnp.full_like(v, filler, shape=(*v.shape[:-1], k)), v[..., m:]], axis=-1)

    def changed(change: Callable[[Array], Array], found: WithRows) -> WithRows:
        return dataclasses.replace(found, z=change(found.z), s=change(found.s))

    rows, h = dataclasses.replace(problem.rows, present=cut(problem.rows.present), skipped=k), cut(problem.h)
    smaller = dataclasses.replace(problem, rows=rows, h=h, cone=NonNegative(len(h)))
    outcome = solve(smaller, target, warm and changed(cut, warm))
    scaling = outcome.scaling and dataclasses.replace(
        outcome.scaling,
        inequality=restore(outcome.scaling.inequality, 1),
        inequality_norm=restore(outcome.scaling.inequality_norm, 1),
        present=restore(outcome.scaling.present),
    )
    anchor, history = outcome.anchor, outcome.history
    return outcome._replace(
        point=changed(restore, outcome.point),
        anchor=anchor and changed(restore, anchor),
        history=history and changed(restore, history),
        scaling=scaling,
    )
