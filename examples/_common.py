"""What the examples share: the command line, progress, a training loop, plots and self-checks."""

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float
from matplotlib.figure import Figure
from tqdm import tqdm

Item = TypeVar("Item")
Model = TypeVar("Model")


def is_quick(description: str | None) -> bool:
    """Read the command line, and say whether it asks for the small size."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    return parser.parse_args().quick


def progress(items: Iterable[Item], label: str) -> Iterable[Item]:
    return tqdm(items, desc=label, mininterval=0.1 if sys.stderr.isatty() else 10)


def descend(
    loss: Callable[[Model, Item], Float[Array, ""]],
    model: Model,
    optimiser: optax.GradientTransformation,
    batches: Iterable[Item],
    label: str = "Training",
) -> Iterator[tuple[Model, float]]:
    """Take one step on `loss(model, batch)` for each batch. Yield the model after it, and the loss before it."""

    @eqx.filter_jit
    def step(model: Model, state: Any, batch: Item) -> tuple[Model, Any, Float[Array, ""]]:
        value, gradient = eqx.filter_value_and_grad(loss)(model, batch)
        updates, state = optimiser.update(gradient, state, eqx.filter(model, eqx.is_inexact_array))
        return eqx.apply_updates(model, updates), state, value

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for batch in progress(batches, label):
        model, state, value = step(model, state, batch)
        yield model, float(value)


def train(loss: Callable[[Model, Any], Any], model: Model, *rest: Any) -> tuple[Model, Float[np.ndarray, " steps"]]:
    """The last model that `descend` yields, and all its losses."""
    losses = []
    for latest, value in descend(loss, model, *rest):
        model = latest
        losses.append(value)
    return model, np.array(losses)


def periods(count: int) -> dict[str, slice]:
    """The first half of a history, to train on; the next sixth, to choose by; and the last third, to report."""
    ends = [0, count // 2, 2 * count // 3, count]
    return {name: slice(*ends[k : k + 2]) for k, name in enumerate(("training", "validation", "last"))}


def print_scores(title: str, scores: dict[str, list[float]]) -> None:
    """A row for each rule, and a column for each of `periods`."""
    print(f"{title:>28}", *(f"{name:>10}" for name in periods(0)))
    for name, row in scores.items():
        print(f"{name:>28}", *(f"{score:10.2f}" for score in row))


def panels(count: int) -> tuple[Figure, Any]:
    """A figure with `count` axes side by side. It needs no screen."""
    figure = Figure(figsize=(5 * count, 4), layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure: Figure, name: str) -> None:
    path = Path(__file__).parent / "plots" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def check(holds: Bool[ArrayLike, "..."], claim: str) -> None:
    """Print the claim, and exit with an error unless all of `holds` is true."""
    if not np.all(holds):
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}")
