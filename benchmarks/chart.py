"""The chart of `benchmarks.speed`."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import figure
from benchmarks.workloads import SHAPES

COLOURS = {"jaxipm-native": "#1558b0", "jaxipm-xla": "#7fb0ea"}
PEER_COLOUR = "#b4b4b4"


def save(path: Path, microseconds: dict[str, dict[str, float]], caption: str) -> None:
    """Draw one panel for each shape, with a bar for each solver."""
    chart = Figure(figsize=(1.6 + 2.3 * len(microseconds), 2.9), layout="constrained")
    panels = chart.subplots(1, len(microseconds), sharey=True, squeeze=False)[0]
    for panel, (shape, times) in zip(panels, microseconds.items(), strict=True):
        bars = panel.barh(list(times), list(times.values()), color=[COLOURS.get(name, PEER_COLOUR) for name in times])
        panel.bar_label(bars, [figure(time) for time in times.values()], padding=3)
        size = f"\n{SHAPES[shape].n} variables, {SHAPES[shape].m + SHAPES[shape].p} rows" if shape in SHAPES else ""
        panel.set_title(shape + size, fontsize=10, loc="left")
        panel.set_xticks([])
        panel.margins(x=0.3)
        panel.tick_params(left=False)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    chart.suptitle("Microseconds to solve and differentiate one QP of a batch (shorter is better)")
    chart.supxlabel(caption, fontsize=8, color="dimgray")
    path.parent.mkdir(parents=True, exist_ok=True)
    chart.savefig(path, dpi=150)
