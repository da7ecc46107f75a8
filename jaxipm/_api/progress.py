"""`verbose=True`: a line for each iteration of the first member."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from .._arguments.options import Request
from .._jax.control import vary
from .._problem.solution import History, Status
from .._solver.outcome import Outcome
from .._solver.settings import Settings
from .working_type import in_working_type, unpack

_COLUMNS = "primal_residual", "dual_residual", "gap", "step"


class _Log(NamedTuple):
    rows: Float[Array, "max_iter 4"]
    result: Float[Array, " figures"]  # The first three columns, after the polish. Phase I has none.
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    on_kernel: Int[Array, ""]
    bits: Int[Array, ""]


def without_iterates(history: History) -> History:
    """What `verbose` needs, whose size does not grow with the problem's."""
    return dataclasses.replace(history, **{name: getattr(history, name)[:, :0] for name in "xyzs"})


def shown(outcome: Any, request: Request, loops_in_jax: bool) -> Any:
    """A packed outcome, whose history is printed when the program runs, and dropped unless it was asked for too."""
    log = _of_first_member(in_working_type(functools.partial(_log, request.storage, loops_in_jax), request, outcome))
    status = outcome.status
    if request.throw:  # An error ends the program, so the check must wait for the print.
        status += vary(jax.pure_callback(_zero_once_printed, jax.ShapeDtypeStruct((), jnp.int32), log), status)
    else:
        jax.debug.callback(_print, log)
    history = outcome.history if request.history else None
    return eqx.tree_at(lambda outcome: (outcome.status, outcome.history), outcome, (status, history))


def _log(storage: np.dtype, loops_in_jax: bool, settings: Settings, packed: Any) -> _Log:
    outcome = unpack(packed, settings.dtype)
    rows = jnp.stack([getattr(outcome.history, name) for name in _COLUMNS], axis=1)
    result = [getattr(outcome.figures, name) for name in _COLUMNS[:3]] if isinstance(outcome, Outcome) else []
    where = jnp.int32(settings.on_kernel and not loops_in_jax), jnp.int32(8 * settings.dtype.itemsize)
    return _Log(rows.astype(storage), jnp.array(result, storage), outcome.status, outcome.iterations, *where)


@custom_vmap
def _of_first_member(log: _Log) -> _Log:
    return log


@_of_first_member.def_vmap
def _(size: int, batched: list[_Log], log: _Log) -> tuple[_Log, _Log]:
    # The sum of one member, or of none in an empty batch.
    first = jax.tree.map(lambda a, mapped: a[:1].sum(axis=0, dtype=a.dtype) if mapped else a, log, batched[0])
    return _of_first_member(first), jax.tree.map(lambda _: False, batched[0])


def _print(log: _Log) -> None:
    if np.asarray(log.bits):  # Or else the batch is empty.
        print(_table(log))


def _zero_once_printed(log: _Log) -> np.int32:
    _print(log)
    return np.int32(0)


def _table(log: _Log) -> str:
    rows, result, status, iterations, on_kernel, bits = map(np.asarray, log)

    def line(label: Any, cells: Any) -> str:
        return f"{label:>9}" + "".join(f"{cell:>17}" for cell in cells)

    lines = [f"jaxipm: {'the CPU kernel' if on_kernel else 'pure JAX'}, in float{bits}"]
    lines += [line("iteration", (name.replace("_", " ") for name in _COLUMNS))]
    lines += [line(k, (f"{value:.2e}" for value in row)) for k, row in enumerate(rows[:iterations], 1)]
    lines += [line("result", (f"{value:.2e}" for value in result))] * bool(len(result))
    lines += [f"{Status(int(status)).name} after {iterations} iteration{'s' * int(iterations != 1)}."]
    return "\n".join(lines)
