"""XLA's GPU compiler, aimed at an H100 that need not exist, and a count of the launches in its output."""

import re
import shutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from benchmarks.measure import Unavailable

_H100 = dict(
    core_count=132,
    fpus_per_core=128,
    clock_rate_ghz=1.98,
    threads_per_warp=32,
    threads_per_block_limit=1024,
    threads_per_core_limit=2048,
    registers_per_block_limit=2**16,
    registers_per_core_limit=2**16,
    shared_memory_per_block=48 * 2**10,
    shared_memory_per_block_optin=227 * 2**10,
    shared_memory_per_core=228 * 2**10,
    l2_cache_size=50 * 2**20,
    device_memory_size=84_942_979_072,
    memory_bandwidth=3_352_320_000_000,
    block_dim_limit_x=2**31 - 1,
    block_dim_limit_y=2**16 - 1,
    block_dim_limit_z=2**16 - 1,
    thread_dim_limit_x=1024,
    thread_dim_limit_y=1024,
    thread_dim_limit_z=64,
    driver_version='"13.0.0"',
    runtime_version='"13.0.0"',
    cuda_compute_capability="{ major: 9 }",
)
_NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


class Count(NamedTuple):
    """Of the whole program, or of one trip of a loop. `launches` and `library_calls` leave out the inner loops."""

    launches: int
    library_calls: int  # These are among the launches, and each breaks a CUDA graph.
    loops: list["Count"]
    trips: int | None = 1  # `None` if the host decides.

    def walk(self) -> Iterator["Count"]:
        yield self
        for loop in self.loops:
            yield from loop.walk()

    def total(self, field: str) -> int:
        """Over all trips. A loop that the host ends counts as one trip."""
        return (self.trips or 1) * (getattr(self, field) + sum(loop.total(field) for loop in self.loops))


def _device() -> Any:
    jax.devices()  # This loads the CUDA plugin.
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    if shutil.which("ptxas") is None:
        raise Unavailable("the CUDA toolkit's `ptxas` must be on the PATH")
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]


def compile_and_count(function: Callable[..., Any], *arguments: Any) -> Count:
    there = jax.NamedSharding(jax.sharding.Mesh([_device()], "gpu"), jax.P())
    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there), arguments)
    return count(jax.jit(function).lower(*shapes).compile().as_text() or "")


def count(hlo: str) -> Count:
    """From optimised HLO, in which each instruction outside a fusion is one launch."""
    computations: dict[str, list[str]] = {}
    instructions: list[str] = []
    for line in hlo.splitlines():
        if header := re.match(r"(ENTRY) |%(\S+) \(", line):
            instructions = computations[header[1] or header[2]] = []
        elif _OPERATION.search(line):
            instructions.append(line)

    def called_by(line: str) -> list[str]:
        names = re.findall(r"%([\w.-]+)", line.partition(" = ")[2])
        return [instruction for name in names for instruction in computations.get(name, [])]

    def tally(lines: list[str], trips: int | None) -> Count:
        operations, loops = [], []
        while lines:
            line, *lines = lines
            match _OPERATION.findall(line)[0]:
                case "while":
                    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                    loops.append(tally(called_by(line), int(known[1]) if known else None))
                case "call" | "conditional":
                    lines = called_by(line) + lines
                case operation if operation not in _NO_LAUNCH:
                    operations.append(operation)
        return Count(len(operations), operations.count("custom-call"), loops, trips)

    return tally(computations["ENTRY"], 1)
