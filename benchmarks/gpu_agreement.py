"""Compare a back end with the CPU kernel, in statuses, values and gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from benchmarks.gpu_cases import Case, solve
from jaxipm import Solution, Status

TOLERANCE = {"float32": 1e-4, "float64": 1e-6}
_VALUES = ("x", "objective", "y", "z", "s", "z_lb", "z_ub")


class Answer(NamedTuple):
    solution: Solution
    gradient: dict[str, Any]


class Reference(NamedTuple):
    answer: Answer
    warm_start: Solution | None


class Disagreement(Exception):
    """An answer is not the one expected."""


def error(found: Float[np.ndarray, "rows *rest"], expected: Float[np.ndarray, "rows *rest"]) -> float:
    """The largest difference, each row against its own size. Anything not finite is infinitely wrong."""
    if found.shape != expected.shape or not (np.isfinite(found).all() and np.isfinite(expected).all()):
        return np.inf
    size = np.abs(expected).max(axis=tuple(range(1, expected.ndim)), keepdims=True, initial=1)
    return float((np.abs(found - expected) / size).max(initial=0))


def require_close(errors: dict[str, float], tolerance: float) -> float:
    if wrong := [f"{name} differs by {value:.0e}" for name, value in errors.items() if not value <= tolerance]:
        raise Disagreement(", ".join(wrong))
    return max(errors.values())


def place(data: Any, dtype: str, device: Any) -> Any:
    return jax.device_put(jax.tree.map(lambda array: array.astype(dtype), data), device)


def on_cpu_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a jitted function that uses `backend="auto"`. Were that to mean pure JAX, it would be its own judge."""
    lowered = function.lower(*(arguments := jax.device_put(arguments, jax.devices("cpu")[0])))
    if "jaxipm_solve" not in lowered.as_text():
        raise RuntimeError("Data on the CPU did not get the CPU kernel.")
    return jax.device_get(lowered.compile()(*arguments))


def _program(case: Case, backend: str) -> Any:
    def answer(data: dict[str, Any], warm_start: Solution | None) -> Answer:
        def loss(data: dict[str, Any]) -> tuple[Float[jax.Array, ""], Solution]:
            solution = solve(data, backend=backend, warm_start=warm_start, **case.options)
            point = jnp.hstack([solution.x, solution.y, solution.z])
            return jnp.vdot(jnp.cos(jnp.arange(point.size, dtype=point.dtype)), point), solution

        gradient, solution = jax.grad(loss, has_aux=True)(data)
        return Answer(solution, gradient)

    return jax.jit(answer)


def _require_statuses(solution: Solution, case: Case) -> None:
    if len(wrong := np.flatnonzero(solution.status != case.statuses)):
        found, expected = (Status(statuses[wrong[0]]).name for statuses in (solution.status, case.statuses))
        raise Disagreement(f"{len(wrong)} statuses differ: member {wrong[0]} is {found}, not {expected}")


def reference(case: Case, dtype: str) -> Reference:
    with jax.enable_x64(dtype == "float64"):
        data, warm_start = place(case.data, dtype, jax.devices("cpu")[0]), None
        if case.warm:  # Even members start at their answer, and odd ones at that of a nearby problem.
            moved = case.data["c"] + 0.1 * (np.arange(len(case.statuses)) % 2)[:, None]
            warm_start = on_cpu_kernel(jax.jit(solve), data | dict(c=moved.astype(dtype)))
        answer = on_cpu_kernel(_program(case, "auto"), data, warm_start)
    _require_statuses(answer.solution, case)
    if not any(np.abs(leaf).max(initial=0) > 0.01 for leaf in jax.tree.leaves(answer.gradient)):
        raise Disagreement("the CPU kernel's gradient is zero, so a comparison would show nothing")
    return Reference(answer, warm_start)


def compare(case: Case, dtype: str, backend: str, expected: Reference) -> float:
    """The largest error of `backend` on JAX's default device. Raises `Disagreement` if it is too large."""
    with jax.enable_x64(dtype == "float64"):
        device = jax.devices()[0]
        arguments = place(case.data, dtype, device), jax.device_put(expected.warm_start, device)
        solution, gradient = jax.device_get(_program(case, backend)(*arguments))
    _require_statuses(solution, case)
    solved, known = case.statuses == Status.SOLVED, expected.answer.solution
    # Certificates are not unique. A failed member's objective is, and so is its gradient: zero.
    if not np.array_equal(solution.objective[~solved], known.objective[~solved], equal_nan=True):
        raise Disagreement("the objectives of failed members differ")
    if not np.array_equal(np.isfinite(solution.x), np.isfinite(known.x)):
        raise Disagreement("x is not finite in the same places")
    if case.warm and solution.iterations[::2].any():
        raise Disagreement("it took steps from a warm start at the answer")
    errors = {name: error(getattr(solution, name)[solved], getattr(known, name)[solved]) for name in _VALUES}
    for name, parts in gradient.items():
        for found, wanted in zip(*map(jax.tree.leaves, (parts, expected.answer.gradient[name])), strict=True):
            errors[f"the gradient in {name}"] = error(found, wanted)
    return require_close(errors, TOLERANCE[dtype])
