"""The chart of `benchmarks.speed`: how many times faster than its peer jaxipm is on each batch."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import Standing, figure

WIN, LOSS, COLUMNS = "#1558b0", "#c8442c", 3


def save(path: Path, panels: Mapping[str, Mapping[str, Standing]], caption: str) -> None:
    """Draw one panel for each title, with a bar for each batch."""
    rows = -(-len(panels) // COLUMNS)
    chart = Figure(figsize=(4 * COLUMNS, 0.8 + 2.1 * rows), layout="constrained")
    for index, (title, standings) in enumerate(panels.items()):
        panel, ratios = chart.add_subplot(rows, COLUMNS, index + 1), [one.ratio for one in standings.values()]
        colours = [WIN if ratio >= 1 else LOSS for ratio in ratios]
        bars = panel.barh(list(standings), [ratio - 1 for ratio in ratios], left=1, color=colours)
        panel.bar_label(bars, [f"{figure(ratio)}×" for ratio in ratios], padding=3)
        panel.axvline(1, color="black", linewidth=0.8)
        panel.set(xscale="log", xlim=(0.2, 100))
        panel.set_title(title, fontsize=10, loc="left")
        panel.tick_params(which="both", left=False, bottom=False, labelbottom=False)
        panel.spines[:].set_visible(False)
        panel.invert_yaxis()
    chart.suptitle("Times faster than the peer, to solve and differentiate a batch")
    chart.supxlabel(caption, fontsize=8, color="dimgray")
    path.parent.mkdir(parents=True, exist_ok=True)
    chart.savefig(path, dpi=110, bbox_inches="tight")  # The layout leaves no room for a long title.
