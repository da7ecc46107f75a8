"""A sharded batch is solved and differentiated where it lies.

JAX fixes its devices as it starts, so this file runs itself in a subprocess that has four, once for each back end.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxipm import Status, solve_qp
from tests.solving import call

BATCH, N, P, M = 12, 3, 1, 4
MATRICES = ("Q", "A", "G")
# How the batch is split, what it shares, and `throw`. Pure JAX is slow to compile, so it gets the first three alone.
CASES = [
    ("auto", MATRICES, True),
    ("explicit", ("Q",), True),
    ("shard_map", MATRICES, True),
    ("auto", (), False),
    ("explicit", MATRICES, False),
    ("explicit vmap", MATRICES, True),
    ("shard_map", (), False),
]
RUNS = [("xla", case) for case in CASES[:3]] + [(backend, case) for backend in ("native", "sparse") for case in CASES]


def planted(shared):
    """A batch, its solutions, and the gradient of `0.5 |x|^2` from each member's active set."""
    rng = np.random.default_rng(0)
    root, A, G = (
        np.broadcast_to(rng.normal(size=(1 if name in shared else BATCH, rows, N)), (BATCH, rows, N))
        for name, rows in zip(MATRICES, (N, P, M), strict=True)
    )
    Q, members = root @ root.swapaxes(1, 2) + np.eye(N), []
    for i in range(BATCH):
        active, x, y = np.arange(M) == i % (M + 1), rng.normal(size=N), rng.normal(size=P)
        z, rows = 1.0 * active, np.vstack([A[i], G[i, active]])
        kkt = np.block([[Q[i], rows.T], [rows, np.zeros((len(rows),) * 2)]])
        dx, dy, dz_active = np.split(-np.linalg.solve(kkt, np.pad(x, (0, len(rows)))), [N, N + P])
        dz = active * dz_active.sum()
        data = dict(Q=Q[i], c=-Q[i] @ x - y @ A[i] - z @ G[i], A=A[i], b=A[i] @ x, G=G[i], h=G[i] @ x + ~active)
        gradient = dict(
            Q=(np.outer(dx, x) + np.outer(x, dx)) / 2,
            c=dx,
            A=np.outer(dy, x) + np.outer(y, dx),
            b=-dy,
            G=np.outer(dz, x) + np.outer(z, dx),
            h=-dz,
        )
        members.append((data, x, gradient))
    data, x, gradient = jax.tree.map(lambda *parts: np.stack(parts), *members)
    return data | {k: data[k][0] for k in shared}, x, gradient | {k: gradient[k].sum(axis=0) for k in shared}


def observe(backend, mode, shared, throw):
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto if mode == "auto" else AxisType.Explicit,))
    data = planted(shared)[0]
    specs = {name: PartitionSpec() if name in shared else PartitionSpec("batch") for name in data}

    def place(data):
        return {name: jax.device_put(value, NamedSharding(mesh, specs[name])) for name, value in data.items()}

    def solve(data):
        return call(solve_qp, data, backend, throw=throw)

    if mode == "shard_map":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec("batch"))
    elif mode == "explicit vmap":
        solve = jax.vmap(solve, in_axes=({name: None if name in shared else 0 for name in data},))

    def loss(data):
        solution = solve(data)
        return jnp.sum(solution.x**2) / 2, solution

    compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(place(data)).compile()
    gradient, solution = compiled(place(data))
    seen = dict(hlo=compiled.as_text(), x=np.asarray(solution.x), gradient=jax.device_get(gradient))
    seen["rows"] = [array.addressable_shards[0].data.shape[0] for array in (solution.x, solution.status, gradient["c"])]
    data["c"][7] = np.nan
    try:
        seen["failure"] = jax.device_get(compiled(place(data))[1].status).tolist()
    except Exception as error:  # JAX has no one type for a callback's error.
        seen["failure"] = str(error)
    return seen


def main(backend):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # It compiles sooner, and is partitioned alike.
    results = {case: observe(backend, *case) for name, case in RUNS if name == backend}
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    split = jax.device_put(np.ones(BATCH), NamedSharding(mesh, PartitionSpec("batch")))
    gather = jax.jit(jnp.negative, out_shardings=NamedSharding(mesh, PartitionSpec()))
    pickle.dump(results | {"a gather": gather.lower(split).compile().as_text()}, sys.stdout.buffer)


def on_four_devices(backend):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "tests.test_sharding", backend]
    return subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, timeout=900)


# One test for each back end, so that parallel test workers do not each repeat the subprocess.
@pytest.mark.also_sparse
@pytest.mark.slow_in_pure_jax
def test_a_sharded_batch_is_solved_and_differentiated_where_it_lies(backend):
    run = on_four_devices(backend)
    assert run.returncode == 0, run.stderr.decode()
    results = pickle.loads(run.stdout)
    assert "all-gather" in results.pop("a gather"), "The search below could not find a gather."
    assert len(results) >= 3
    for case, seen in results.items():
        _, shared, throw = case
        _, x, gradient = planted(shared)
        np.testing.assert_allclose(seen["x"], x, atol=1e-7, err_msg=str(case))
        for name, expected in gradient.items():
            np.testing.assert_allclose(seen["gradient"][name], expected, atol=1e-6, err_msg=f"{case}: {name}")
        assert seen["rows"] == [BATCH // 4] * 3, case
        moves = [line for line in seen["hlo"].splitlines() if "all-gather" in line or "all-to-all" in line]
        assert not moves, case
        if throw:
            assert "1 INVALID_DATA" in seen["failure"], case
        else:
            assert seen["failure"] == [Status.INVALID_DATA if i == 7 else Status.SOLVED for i in range(BATCH)], case


if __name__ == "__main__":
    main(sys.argv[1])
