"""Pictures of a solve. This module needs matplotlib, which the `plot` extra installs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._api.feasibility import Feasibility
from ._arguments.inputs import with_open_sides
from ._problem.solution import History, Solution
from ._thresholds import INFINITY

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("`jaxipm.plot` needs matplotlib: install it, or this package's `plot` extra.") from error

__all__ = ["convergence", "feasible_set"]

_Run = Solution | Feasibility
_Limits = tuple[tuple[float, float], tuple[float, float]]
_QUANTITIES = {"gap": "-", "primal_residual": "--", "dual_residual": ":", "step": "-."}  # With their line styles.
_GRID = 400


def convergence(
    solutions: _Run | Mapping[str, _Run],
    quantities: str | tuple[str, ...] = ("gap", "primal_residual", "dual_residual"),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the gap and residuals against the Newton step, on a logarithmic scale. Exact zeros are left out.

    Args:
        solutions: One problem's solution with `history=True`, or a dict of them by label.
        quantities: Any of `"gap"`, `"primal_residual"`, `"dual_residual"` and `"step"`.
        ax: Where to draw. The default is a new figure.
    """
    quantities = (quantities,) if isinstance(quantities, str) else tuple(quantities)
    if not quantities or not set(quantities) <= set(_QUANTITIES):
        raise ValueError(f"`quantities` must be among {tuple(_QUANTITIES)}, got {quantities!r}.")
    histories = _histories("solutions", solutions)
    ax = plt.subplots()[1] if ax is None else ax
    for run, (label, history) in enumerate(histories.items()):
        for index, quantity in enumerate(quantities):
            values, name = np.asarray(getattr(history, quantity)), quantity.replace("_", " ")
            ax.semilogy(
                np.arange(1, len(values) + 1),
                np.where(values > 0, values, np.nan),
                linestyle=_QUANTITIES[quantity] if len(quantities) > 1 else "-",
                color=f"C{run if len(histories) > 1 else index}",
                label=label if label and len(quantities) == 1 else ", ".join(filter(None, (label, name))),
            )
    ax.set(xlabel="Newton step", ylabel=quantities[0].replace("_", " ") if len(quantities) == 1 else "")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def feasible_set(
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    inequalities: Callable[[Float[Array, " 2"], Any], ArrayLike] | None = None,
    args: Any = None,
    path: Solution | None = None,
    iterates: _Run | Mapping[str, _Run] | None = None,
    limits: _Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the feasible set of a problem in two variables, with its central path and the iterates of some solves.

    Args:
        G: Shape `(m, 2)`.
        h: Shape `(m,)`.
        lb: Shape `(2,)`, or a scalar.
        ub: Shape `(2,)`, or a scalar.
        inequalities: Smooth constraints, as for `solve_convex`.
        args: Their second argument.
        path: The result of `central_path`, or of a solve with a vector for `smoothing`.
        iterates: One problem's solution with `history=True`, or a dict of them by label.
        limits: `((left, right), (bottom, top))`. The default shows the vertices, the path and the iterates.
        ax: Where to draw. The default is a new figure.
    """
    G, h = _half_planes(G, h, lb, ub)
    trails = {label: np.asarray(history.x) for label, history in _histories("iterates", iterates or {}).items()}
    curves = {"iterates": list(trails.values()), "path": [] if path is None else [np.asarray(path.x)]}
    for name, points in ((name, points) for name, group in curves.items() for points in group):
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(f"`{name}` must hold a sequence of points in two variables, got shape {points.shape}.")

    def worst(points: Float[np.ndarray, "k 2"]) -> Float[np.ndarray, " k"]:
        """The largest constraint at each point; outside the functions' domain, a positive number."""
        rows = points @ G.T - h[None, :]
        if inequalities is not None:
            curved = jax.vmap(lambda x, rows=inequalities: jnp.asarray(rows(x, args)))(jnp.asarray(points))
            rows = np.hstack([rows, jnp.reshape(curved, (len(points), -1))])
        return np.nan_to_num(rows.max(axis=1, initial=-1.0), nan=1.0, posinf=1.0)

    limits = limits or _window(np.vstack([_vertices(G, h), *curves["iterates"], *curves["path"]]), worst)
    ax = plt.subplots()[1] if ax is None else ax
    grid = _grid(limits)
    values = worst(grid.reshape(-1, 2)).reshape(_GRID, _GRID)
    if values.min() < 0:
        ax.contourf(grid[..., 0], grid[..., 1], values, levels=[values.min(), 0], colors=["0.92"])
    if values.min() < 0 < values.max():
        ax.contour(grid[..., 0], grid[..., 1], values, levels=[0], colors=["0.4"], linewidths=1)
    if path is not None:
        ax.plot(*np.asarray(path.x)[np.asarray(path.solved)].T, "k--", linewidth=1.2, label="central path", zorder=3)
    for label, points in trails.items():
        ax.plot(*points.T, "o-", markersize=3.5, linewidth=1, label=label or "iterates")
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="$x_1$", ylabel="$x_2$")
    if trails or path is not None:
        ax.legend()
    return ax


def _histories(name: str, runs: _Run | Mapping[str, _Run]) -> dict[str, History]:
    """Each run's history, cut to the steps that it took."""
    histories = {}
    for label, run in (runs if isinstance(runs, Mapping) else {"": runs}).items():
        if getattr(run, "history", None) is None:
            raise ValueError(f"`{name}` has no history: it must come from a solve with `history=True`.")
        if run.iterations.ndim:
            raise ValueError(
                f"`{name}` must be of one problem: pick one with `jax.tree.map(lambda a: a[i], solution)`."
            )
        histories[label] = jax.tree.map(lambda rows, steps=int(run.iterations): np.asarray(rows)[:steps], run.history)
    return histories


def _half_planes(G: Any, h: Any, lb: Any, ub: Any) -> tuple[Float[np.ndarray, "m 2"], Float[np.ndarray, " m"]]:
    """The rows and bounds that are present."""
    if (G is None) != (h is None):
        raise ValueError("Give both `G` and `h`, or neither.")
    G, h = (np.zeros((0, 2)), np.zeros(0)) if G is None else (np.asarray(G, float), np.asarray(h, float))
    if h.ndim != 1 or G.shape != (len(h), 2):
        raise ValueError(f"`G` and `h` must have shapes (m, 2) and (m,), got {G.shape} and {h.shape}.")
    lb, ub = np.broadcast_to(with_open_sides("lb", lb), 2), np.broadcast_to(with_open_sides("ub", ub), 2)
    G, h = np.vstack([G, -np.eye(2), np.eye(2)]), np.concatenate([h, -lb, ub])
    return G[h < INFINITY], h[h < INFINITY]


def _vertices(G: Float[np.ndarray, "m 2"], h: Float[np.ndarray, " m"]) -> Float[np.ndarray, "k 2"]:
    pairs = np.transpose(np.triu_indices(len(h), 1))
    pairs = pairs[np.abs(np.linalg.det(G[pairs])) > 1e-12 * np.linalg.norm(G[pairs], axis=2).prod(axis=1)]
    points = np.linalg.solve(G[pairs], h[pairs][..., None])[..., 0]
    return points[np.all(points @ G.T - h <= 1e-9 * (np.abs(points) @ np.abs(G.T) + np.abs(h)), axis=1)]


def _grid(limits: _Limits) -> Float[np.ndarray, "grid grid 2"]:
    return np.stack(np.meshgrid(*(np.linspace(*side, _GRID) for side in limits)), axis=-1)


def _window(points: Float[np.ndarray, "k 2"], worst: Callable[[np.ndarray], np.ndarray]) -> _Limits:
    """A view of `points`, and of the whole feasible set if that ends nearby."""

    def around(points: Float[np.ndarray, "k 2"], margin: float) -> _Limits:
        low, high = points.min(axis=0), points.max(axis=0)
        room = margin * np.where(high > low, high - low, np.max(high - low) or 1)
        return (low[0] - room[0], high[0] + room[0]), (low[1] - room[1], high[1] + room[1])

    points = points[np.isfinite(points).all(axis=1)]
    points = points if len(points) else np.zeros((1, 2))
    grid = _grid(around(points, 5))
    inside = worst(grid.reshape(-1, 2)).reshape(_GRID, _GRID) <= 0
    bounded = not (inside[[0, -1]].any() or inside[:, [0, -1]].any())
    return around(np.vstack([points, grid[inside]]), 0.08) if bounded else around(points, 0.5)
