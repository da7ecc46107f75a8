"""Train a QP layer across two processes with `jax.distributed`, and check the result against one process.

Each process holds half of every batch and solves its own QPs; JAX sums the gradients. Both run on this machine, with
the coordinator on loopback. On a cluster, run `work` once on each host, and call `initialize()` with no arguments.
"""

import multiprocessing
import socket
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxipm.nn import QPLayer

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)

PROCESSES, BATCH, N = 2, 256, 4
Result = tuple[Float[np.ndarray, " parameters"], Float[np.ndarray, " steps"]]


def loss(layer: QPLayer, v: Float[Array, "batch n"]) -> Float[Array, ""]:
    """The layer should learn to project onto a box."""
    return jnp.mean((jax.vmap(layer)(-v) - jnp.clip(v, -0.5, 1)) ** 2)


def fit(steps: int, label: str) -> Result:
    """The same code serves any number of processes."""
    sharding = NamedSharding(Mesh(jax.devices(), "batch"), PartitionSpec("batch"))
    samples = np.random.default_rng(0).normal(size=(steps, BATCH, N))
    own = np.split(samples, jax.process_count(), axis=1)[jax.process_index()]  # All that this process need load.
    batches = [jax.make_array_from_process_local_data(sharding, part) for part in own]
    layer = QPLayer(N, 4 * N, key=jax.random.key(0), grad_smoothing=1e-3)
    layer, losses = train(loss, layer, optax.adam(0.03), batches, label)
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(layer)]), losses


def work(index: int, address: str, steps: int) -> Result:
    jax.distributed.initialize(
        coordinator_address=address,
        num_processes=PROCESSES,
        process_id=index,
        coordinator_bind_address=address,  # By default it listens on every interface,
        cluster_detection_method="deactivate",  # and probes for a cluster.
    )
    result = fit(steps, f"Process {index + 1} of {jax.process_count()}")
    jax.distributed.shutdown()
    return result


def free_loopback_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def main(quick: bool) -> None:
    steps, address = 60 if quick else 300, free_loopback_address()
    # A worker exits after its task, so that one that fails does not leave the other waiting.
    with ProcessPoolExecutor(PROCESSES, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        workers = [pool.submit(work, index, address, steps) for index in range(PROCESSES)]
        (parameters, losses), (other_parameters, _) = (worker.result() for worker in workers)
    alone, losses_alone = fit(steps, "One process")

    figure, axes = panels(1)
    axes.semilogy(losses, linewidth=3, label="two processes")
    axes.semilogy(losses_alone, "--", label="one process")
    axes.set(title="Learning to project onto a box", xlabel="step", ylabel="mean square error")
    axes.legend()
    save(figure, "distributed")

    check(parameters == other_parameters, "both processes end with the same parameters")
    difference = np.abs(parameters - alone).max()
    check(difference < 1e-6, f"they are those that one process finds, to {difference:.0e}")
    check(losses[-1] < losses[0] / 5, f"the loss fell from {losses[0]:.3f} to {losses[-1]:.1e}")


if __name__ == "__main__":
    main(is_quick(__doc__))
