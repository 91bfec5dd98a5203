"""A station against what the others predict of it, and sites to add or close on a map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem.plotting.canvas import DATA_COLOR, add_legend, literal, prepare_axes
from pystem.plotting.series import Band, plot_bands, time_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAULT_COLOR = "#d95f02"
_MARKS = {"gain": ("Add", "P", "#1b9e77"), "loss": ("Close", "X", "#00b4f0")}


def plot_station(
    times: pd.Index, band: Band, faults: pd.DataFrame, label: str, alpha: float, ax: Any
) -> "Figure":
    """A site's readings in the `band` of their prediction, above the differences from it.

    The periods of the `faults`, rows of `screen_sites`, are shaded.
    """
    assert band.observed is not None
    figure, (top, bottom) = prepare_axes(ax, 2, size=(9.0, 2.4), sharex=True)
    plot_bands(times, [band], estimate="From the other sites", alpha=alpha, ylabel=label, ax=top)
    top.set_xlabel("")
    x = time_positions(bottom, times)
    bottom.axhline(0, color="0.6", linewidth=0.8)
    bottom.plot(x, band.observed - band.mean, "o", color=DATA_COLOR, markersize=2)
    bottom.set(xlabel=literal(times.name or "time"), ylabel="Reading less prediction")
    for _, fault in faults.iterrows():
        start, end = x[times.get_indexer([fault["start"], fault["end"]])]
        if fault["fault"] != "noisy":
            bottom.axvspan(start, end, color=_FAULT_COLOR, alpha=0.15, linewidth=0)
    words = ", ".join(f"{row.fault} of {row['size']:+.3g}" for _, row in faults.iterrows())
    bottom.set_title(words.capitalize() or "No fault was found", loc="left")
    return figure


def mark_sites(ax: "Axes", choices: Sequence[pd.DataFrame], coords: Sequence[str]) -> None:
    """Mark and number the rows of `propose_sites` and `redundant_sites` on a map."""
    entries = []
    for table in choices:
        label, marker, color = _MARKS["gain" if "gain" in table else "loss"]
        points = np.asarray(table[list(coords)], float)
        style: dict[str, Any] = {"s": 110, "color": color, "edgecolors": "white", "zorder": 5}
        entries.append((ax.scatter(*points.T[:2], marker=marker, **style), label))
        for number, point in enumerate(points, 1):
            box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.8}
            ax.annotate(str(number), point[:2], (7, 5), textcoords="offset points", bbox=box)
    add_legend(ax, entries, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2)
