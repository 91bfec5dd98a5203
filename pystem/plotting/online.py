"""The online filter's estimates through time, and its Bayes factor curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem.plotting.canvas import ACCENT_COLOR, add_legend, choose, literal, prepare_axes
from pystem.plotting.series import Band, plot_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PARAMETERS, _MOST_SITES, _CURVES = 8, 3, 5
_SETTLING_SHARE = 0.05
_LOWEST_LOG_FACTOR = -20.0


def plot_estimates(
    estimates: pd.DataFrame, limits: pd.DataFrame, params: Any, truth: Any, alpha: float, ax: Any
) -> "Figure":
    """A panel for each parameter; the last is the range. Vast first intervals may run off it."""
    names = estimates.columns
    if params is None:
        params = names[-_MOST_PARAMETERS:]
    bands = _bands(estimates, limits, choose(params, names, "params", len(names)))
    truth = {} if truth is None else dict(truth)
    if truth:
        choose(list(truth), names, "truth", 0)
    figure = plot_bands(estimates.index, bands, alpha=alpha, ax=ax)
    for axes, band in zip(figure.axes if ax is None else np.ravel(ax), bands, strict=True):
        settled = slice(int(_SETTLING_SHARE * len(estimates)), None)
        shown = np.concatenate([band.lower[settled], band.upper[settled]])
        if band.title in truth:
            axes.axhline(truth[band.title], color=ACCENT_COLOR, linewidth=1, linestyle="--")
            shown = np.append(shown, truth[band.title])
        low, high = np.fmin.reduce(shown), np.fmax.reduce(shown)
        if band.title == names[-1] and low > 0:
            axes.set_yscale("log")
            axes.set_ylim(low / 1.2, high * 1.2)
            _number_plainly(axes.yaxis, high / low)
        elif high > low:
            axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
    return figure


def plot_field(
    means: pd.DataFrame, limits: pd.DataFrame, sites: Any, alpha: float, ax: Any
) -> "Figure":
    """A panel for each site."""
    bands = _bands(means, limits, choose(sites, means.columns, "sites", _MOST_SITES))
    return plot_bands(means.index, bands, estimate="Filtered field", alpha=alpha, ax=ax)


def plot_bayes_factors(curves: pd.DataFrame, times: Any, ax: Any) -> "Figure":
    """The top of each time's curve, darker for later times."""
    from matplotlib import colormaps

    if times is None:
        rows = np.unique(np.ceil(len(curves) / 2.0 ** np.arange(_CURVES)).astype(int) - 1).tolist()
    else:
        rows = choose(times, curves.index, "times", 0)
    figure, (axes,) = prepare_axes(ax)
    ranges, entries = curves.columns.to_numpy(dtype=float), []
    colors = colormaps["viridis"](np.linspace(0, 0.85, len(rows))[::-1])
    for row, label, color in zip(rows, curves.index[rows].astype(str), colors, strict=True):
        curve = curves.iloc[row].to_numpy()
        peak = [int(curve.argmax())]
        (line,) = axes.plot(ranges, curve, "o-", color=color, markersize=4, markevery=peak)
        entries.append((line, label))
    if ranges[0] > 0:
        axes.set_xscale("log")
        _number_plainly(axes.xaxis, ranges[-1] / ranges[0])
    elif len(ranges) > 1:
        axes.set_xscale("symlog", linthresh=ranges[1], linscale=0.1)
    lowest = np.clip(curves.iloc[rows].min(axis=None), _LOWEST_LOG_FACTOR, -1)
    axes.set(xlabel="range", ylabel="log Bayes factor", ylim=(1.05 * lowest, -0.05 * lowest))
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    add_legend(axes, entries, title=literal(curves.index.name), **beside)
    return figure


def _number_plainly(axis: Any, span: float) -> None:
    """Label a logarithmic axis whose ends have the ratio `span` as 20, not as 2 × 10¹."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _bands(means: pd.DataFrame, limits: pd.DataFrame, columns: list[int]) -> list[Band]:
    tables = [table.to_numpy() for table in (means, limits[0], limits[1])]
    return [Band(means.columns[j], *(table[:, j] for table in tables)) for j in columns]
