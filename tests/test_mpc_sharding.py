"""A sharded batch of plans. JAX fixes its devices as it starts, so this file runs itself in a subprocess."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxipm import solve_mpc


def first_inputs(x0, gain):
    def dynamics(x, u, t, _):
        return x + gain * jnp.sin(u)

    return solve_mpc(dynamics, lambda x, u, t, _: x @ x + u @ u, x0, np.zeros((3, 1)), x_max=0.8, throw=True).inputs[
        :, 0
    ]


def check(mode):
    x0, spec = jnp.linspace(-1, 1, 4)[:, None], PartitionSpec("batch")
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Auto if mode == "auto" else AxisType.Explicit,))
    solve = first_inputs
    if mode == "shard_map":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec)

    def loss(x0, gain):
        return jnp.sum((inputs := solve(x0, gain)) ** 2), inputs

    both, placed = jax.jit(jax.value_and_grad(loss, 1, has_aux=True)), jax.device_put(x0, NamedSharding(mesh, spec))
    ((_, inputs), slope), (ahead, behind) = both(placed, 0.5), (both(placed, 0.5 + h)[0][0] for h in (1e-5, -1e-5))
    assert inputs.addressable_shards[0].data.shape == (2, 1)
    np.testing.assert_allclose(np.asarray(inputs), -np.asarray(inputs)[::-1], atol=1e-7)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-3)
    assert abs(slope) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_sharded_batch_is_planned_where_it_lies(kernel, mode):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run([sys.executable, __file__, mode], env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    check(sys.argv[1])
