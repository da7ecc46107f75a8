"""Run on the CPU the program that a GPU is given, to test it and to count its waits on the host."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from jaxipm._api import entry, working_type
from jaxipm._jax import elimination
from jaxipm._jax.platform import per_platform


@contextlib.contextmanager
def gpu_program() -> Iterator[None]:
    """Within this block, jaxipm makes every choice as it does for a GPU."""

    def for_gpu(function: Callable[..., Any], *rest: Any, **_: Any) -> Any:
        return per_platform(lambda _, *arguments: function("gpu", *arguments), *rest)

    with contextlib.ExitStack() as stack:
        for module in (working_type, elimination):
            stack.enter_context(mock.patch.object(module, "per_platform", for_gpu))
        stack.enter_context(mock.patch.object(entry, "likely_platform", lambda _: "gpu"))
        stack.callback(jax.clear_caches)
        jax.clear_caches()
        yield


def count_waits(function: Callable[..., Any], *arguments: Any) -> int:
    """How often the call asks whether a loop goes on. A GPU must stop for the host each time."""
    while_loop, questions = jax.lax.while_loop, []

    def counted_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], start: Any) -> Any:
        def counted(state: Any) -> Any:
            jax.debug.callback(lambda: questions.append(None))
            return condition(state)

        return while_loop(counted, body, start)

    with gpu_program(), mock.patch.object(jax.lax, "while_loop", counted_loop):
        jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    return len(questions)
