"""Series over time, with their bands, observations and gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.plotting.canvas import DATA_COLOR, MODEL_COLOR, add_legend, literal, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOTTED_INSTANTS = 400
"""In continuous time, a series is drawn at so many even instants, beside those of the data."""


@dataclass(frozen=True)
class Band:
    """One panel: an estimate with its limits and any `observed` values (NaN in gaps), all (T,)."""

    title: Any
    mean: Array
    lower: Array
    upper: Array
    observed: Array | None = None


def plot_bands(
    times: pd.Index,
    bands: Sequence[Band],
    *,
    estimate: str = "Estimate",
    alpha: float = 0.05,
    ylabel: str = "",
    ax: Any = None,
    shade_gaps: bool = True,
) -> "Figure":
    """One panel for each band, above one another. `estimate` names the line in the legend."""
    height = 3.2 if len(bands) == 1 else 2.0
    figure, axes = prepare_axes(ax, len(bands), size=(9.0, height), sharex=True)
    entries: dict[str, Any] = {}
    for one, band in zip(axes, bands, strict=True):
        line, fill = draw_band(one, times, band.mean, band.lower, band.upper)
        entries |= {estimate: line, f"{100 * (1 - alpha):g}% interval": fill}
        if band.observed is not None:
            entries |= _draw_observations(one, times, band.observed, shade_gaps)
        one.set_title(literal(band.title), loc="left")
        one.set_ylabel(ylabel)
    axes[-1].set_xlabel(literal(times.name or "time"))
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "ncols": 4}
    add_legend(axes[0], [(artist, label) for label, artist in entries.items()], **above)
    return figure


def draw_band(
    ax: "Axes", times: pd.Index, mean: Array, lower: Array, upper: Array
) -> tuple[Any, Any]:
    """Draw an estimate between its limits, and return the line and the band."""
    x = time_positions(ax, times)
    fill = ax.fill_between(x, lower, upper, color=MODEL_COLOR, alpha=0.25, linewidth=0)
    marker = "_" if len(x) == 1 else ""
    return ax.plot(x, mean, color=MODEL_COLOR, linewidth=1, marker=marker)[0], fill


def time_positions(ax: "Axes", times: pd.Index) -> Array:
    """Set up the x axis for dates in any time zone, periods or integers, and say where they lie."""
    from matplotlib import dates, ticker

    ax.set_xmargin(0.005 if len(times) > 100 else 0.02)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        return np.asarray(times, dtype=float)
    date_tools: Any = dates  # Its classes have no annotations.
    ax.xaxis_date(times.tz)
    locator = date_tools.AutoDateLocator(times.tz, minticks=3)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(date_tools.ConciseDateFormatter(locator, times.tz))
    instants = times if times.tz is None else times.tz_convert(None)
    return np.asarray(date_tools.date2num(instants.to_numpy()))


def _draw_observations(ax: "Axes", times: pd.Index, values: Array, gaps: bool) -> dict[str, Any]:
    x = time_positions(ax, times)
    size = float(np.clip(45 / np.sqrt(len(x) if gaps else 1 + np.isfinite(values).sum()), 1, 4))
    entries: dict[str, Any] = {
        "Observed": ax.plot(x, values, "o", color=DATA_COLOR, markersize=size, markeredgewidth=0)[0]
    }
    changes = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
    if gaps and len(changes) and len(x) > 1:
        padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
        starts, stops = ((padded[1:] + padded[:-1]) / 2)[changes].reshape(-1, 2).T
        entries["Gap"] = ax.fill_between(
            np.column_stack([starts, stops, stops]).ravel(),
            0,
            1,
            where=np.tile([True, True, False], len(starts)).tolist(),
            transform=ax.get_xaxis_transform(),
            color="0.9",
            linewidth=0,
            zorder=0,
        )
    return entries
