"""The parts of a fit at one site over time, beside their shares of the variance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem.plotting.canvas import GUIDE_COLOR, MODEL_COLOR, literal, prepare_axes
from pystem.plotting.series import Band, draw_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_components(
    times: pd.Index, bands: Sequence[Band], shares: pd.Series, title: str, ax: Any = None
) -> "Figure":
    """A panel for the regression, one for each part on a common scale, and one for the shares."""
    figure, axes = _new_axes(len(bands)) if ax is None else prepare_axes(ax, len(bands) + 1)
    reach = max(np.nanmax(np.abs([band.lower, band.upper]), initial=0) for band in bands[1:])
    for one, band in zip(axes, bands, strict=False):
        draw_band(one, times, band.mean, band.lower, band.upper)
        one.set_title(literal(band.title), loc="left", fontsize="medium", pad=3)
        one.tick_params(labelbottom=band is bands[-1])
        one.xaxis.get_offset_text().set_visible(band is bands[-1])
        if band is not bands[0]:
            one.axhline(0, color=GUIDE_COLOR, linewidth=0.5, zorder=0)
            one.set_ylim(-1.05 * reach or -1, 1.05 * reach or 1)
    axes[-2].set_xlabel(literal(times.name or "time"))

    bars = axes[-1].barh(np.arange(len(shares)), 100 * shares, height=0.5, color=MODEL_COLOR)
    axes[-1].bar_label(bars, fmt="%.1f%%", padding=3)
    axes[-1].set(xlim=(0, 135 * shares.max()), xlabel="Share of the variance (%)")
    axes[-1].set_ylim(len(shares) - 0.5, -0.5)
    axes[-1].spines[["top", "right"]].set_visible(False)
    axes[-1].set_yticks([], [])
    if ax is None:
        figure.suptitle(literal(title))
    else:
        axes[-1].set_yticks(np.arange(len(shares)), map(literal, shares.index))
    return figure


def _new_axes(rows: int) -> tuple["Figure", list["Axes"]]:
    """The series in a column, and each part's bar level with its series."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 0.8 + 1.15 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2, width_ratios=[4, 1])
    series = [figure.add_subplot(grid[row, 0]) for row in range(rows)]
    return figure, [*series, figure.add_subplot(grid[1:, 1])]
