"""Solve and differentiate a million QPs in under 2 GB, a chunk at a time. Their data alone would take 2.8 GB."""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
from _common import check, is_quick, panels, progress, save
from jaxtyping import Array, Float

import jaxipm

jax.config.update("jax_enable_x64", True)

CHUNK, N, M, P = 10_000, 10, 20, 2  # Every chunk has one shape, so the solve compiles once.
Data = dict[str, Float[np.ndarray, "chunk ..."]]


def load_chunk(index: int) -> tuple[Data, Float[np.ndarray, "chunk n"]]:
    """Random QPs built around known solutions. A real program would read its chunk from disk here."""
    rng = np.random.default_rng(index)
    root, A, G = (rng.normal(size=(CHUNK, rows, N)) for rows in (N, P, M))
    Q = root @ root.swapaxes(1, 2) / N + 0.1 * np.eye(N)
    x, y = rng.normal(size=(CHUNK, N)), rng.normal(size=(CHUNK, P))
    sizes, active = rng.uniform(0.1, 1, (CHUNK, M)), np.arange(M) < rng.integers(N - P, size=(CHUNK, 1))
    c = -np.einsum("bi,bij->bj", np.hstack([x, y, sizes * active]), np.hstack([Q, A, G]))
    b, h = np.einsum("bij,bj->bi", A, x), np.einsum("bij,bj->bi", G, x) + sizes * ~active
    return dict(Q=Q, c=c, A=A, b=b, G=G, h=h), x


def total_cost(shift: Float[Array, " n"], data: Data) -> tuple[Float[Array, ""], jaxipm.Solution]:
    """The sum of the optimal values, when `shift` is added to every `c`."""
    solution = jaxipm.solve_qp(**data | {"c": data["c"] + shift})
    return jnp.where(solution.solved, solution.objective, 0).sum(), solution


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main(quick: bool) -> None:
    chunks = 4 if quick else 100
    differentiate = jax.jit(jax.grad(total_cost, has_aux=True))
    x = np.empty((chunks, CHUNK, N))  # Keep only what is needed of each chunk.
    gradient, expected, solved, errors, memory = np.zeros(N), np.zeros(N), 0, [], []
    for index in progress(range(chunks), f"Chunks of {CHUNK:,}"):
        data, answer = load_chunk(index)
        part, solution = differentiate(jnp.zeros(N), data)
        x[index] = solution.x  # This waits for the chunk, so that chunks do not pile up in JAX's queue.
        gradient += np.asarray(part)
        expected += answer.sum(axis=0)  # The optimal value's gradient in c is the solution.
        solved += int(solution.solved.sum())
        errors.append(np.abs(x[index] - answer).max())
        memory.append(peak_gigabytes())

    figure, axes = panels(1)
    counts = CHUNK * np.arange(1, chunks + 1)
    axes.plot(counts, memory, label="peak memory of this process")
    axes.plot(counts, counts * sum(array[0].nbytes for array in data.values()) / 1e9, label="data solved so far")
    axes.axhline(2, color="grey", linestyle=":")
    axes.set(title="A batch in chunks", xlabel="QPs", ylabel="GB", ylim=(0, None))
    axes.legend()
    save(figure, "million")

    check(solved == counts[-1], f"{solved:,} of {counts[-1]:,} QPs are solved")
    check(np.max(errors) < 1e-6, f"every x is within {np.max(errors):.0e} of the known solution")
    check(np.allclose(gradient, expected, rtol=1e-6), "the summed gradient is the sum of the solutions")
    check(memory[-1] < 2, f"the peak memory is {memory[-1]:.2f} GB")


if __name__ == "__main__":
    main(is_quick(__doc__))
