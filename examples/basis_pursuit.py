"""Recover sparse signals from fewer measurements than unknowns, by minimising the 1-norm: a batch of LPs."""

import jax
import jax.numpy as jnp
import numpy as np
from _common import check, is_quick, panels, progress, save
from jaxtyping import Array, Float
from scipy.optimize import linprog

import jaxipm

jax.config.update("jax_enable_x64", True)

LENGTH, MEASUREMENTS = 80, 32


@jax.jit
def recover(sensing: Float[Array, "m n"], readings: Float[Array, "*batch m"]) -> Float[Array, "*batch n"]:
    """The signal of least 1-norm that gives the readings. Its positive and negative parts are the LP's variables."""
    parts = jaxipm.solve_lp(jnp.ones(2 * LENGTH), jnp.hstack([sensing, -sensing]), readings, lb=0, throw=True).x
    return parts[..., :LENGTH] - parts[..., LENGTH:]


def main(quick: bool) -> None:
    rng, trials = np.random.default_rng(0), 16 if quick else 128
    sensing = rng.normal(size=(MEASUREMENTS, LENGTH))
    spikes = np.arange(2, 25, 2)
    order = rng.random((len(spikes), trials, LENGTH)).argsort(axis=2)
    signals = rng.normal(size=order.shape) * (order < spikes[:, None, None])
    readings = signals @ sensing.T

    found = np.stack([recover(sensing, batch) for batch in progress(readings, "Batches")])
    least_squares = readings @ np.linalg.pinv(sensing).T
    exact, baseline = ((np.abs(guess - signals).max(axis=2) < 1e-6).mean(axis=1) for guess in (found, least_squares))
    norms = [linprog(np.ones(2 * LENGTH), A_eq=np.hstack([sensing, -sensing]), b_eq=b).fun for b in readings[:, 0]]

    figure, (left, right) = panels(2)
    left.stem(signals[2, 0], linefmt="k-", markerfmt="k.", basefmt=" ", label="signal")
    left.plot(found[2, 0], "o", fillstyle="none", label="basis pursuit")
    left.plot(least_squares[2, 0], "x", markersize=4, label="least squares")
    left.set(title=f"{spikes[2]} spikes among {LENGTH} entries, {MEASUREMENTS} measurements", xlabel="entry")
    left.legend()
    right.plot(spikes, 100 * exact, "o-", label="basis pursuit")
    right.plot(spikes, 100 * baseline, "x-", label="least squares")
    right.set(title=f"Exact recovery, of {trials} signals", xlabel="spikes", ylabel="per cent", xticks=spikes)
    right.legend()
    save(figure, "basis_pursuit")

    check(np.abs(np.abs(found[:, 0]).sum(axis=1) - norms) < 1e-6, "the least 1-norms match HiGHS's")
    check(exact[spikes <= 4] == 1, "every signal with up to 4 spikes is recovered to 1e-6")
    check(baseline == 0, "least squares recovers none")


if __name__ == "__main__":
    main(is_quick(__doc__))
