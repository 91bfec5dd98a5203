"""Figures by which to judge a fit: its residuals, its variogram and its climb."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem._arrays import Array
from pystem.plotting.canvas import (
    ACCENT_COLOR,
    DATA_COLOR,
    GUIDE_COLOR,
    MODEL_COLOR,
    add_legend,
    literal,
    prepare_axes,
)
from pystem.plotting.draws import draw_histogram, draw_normal_density, draw_normal_quantiles
from pystem.plotting.series import time_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Z = float(ndtri(0.975))
_MOST_POINTS = 200_000


def plot_residuals(
    times: pd.Index,
    residuals: Array,
    correlations: pd.DataFrame,
    *,
    subject: str,
    label: str,
    auto_ylims: bool = True,
    ax: Any = None,
) -> "Figure":
    """Four views of residuals (T, n) that should be independent and N(0, 1); NaN is a gap.

    `correlations` is indexed by lag, with the columns `autocorrelation` and `se`.
    """
    figure, axes = prepare_axes(ax, 4, columns=2, size=(4.8, 3.3))
    over_time, histogram, quantiles, correlogram = axes
    known = residuals[~np.isnan(residuals)]
    _draw_over_time(over_time, times, residuals)
    over_time.set(title=literal(f"One-step residuals of {subject}"), ylabel=label)
    draw_histogram(histogram, known)
    add_legend(histogram, [(draw_normal_density(histogram), "N(0, 1)")], loc="upper right")
    histogram.set(title="Histogram", xlabel=label)
    draw_normal_quantiles(quantiles, known, 0.0, 1.0)
    quantiles.set(title="Normal probability plot", ylabel=label)
    _draw_correlogram(correlogram, correlations)
    if not auto_ylims:
        correlogram.set_ylim(-1, 1)
    return figure


def plot_variogram(table: pd.DataFrame, *, xlabel: str, ylabel: str, ax: Any = None) -> "Figure":
    """The columns `empirical` and `fitted` against `distance`; a point's area shows its `pairs`."""
    figure, (one,) = prepare_axes(ax)
    sizes = 10 + 70 * table["pairs"] / table["pairs"].max()
    points = one.scatter(table["distance"], table["empirical"], sizes, DATA_COLOR, zorder=3)
    (line,) = one.plot(table["distance"], table["fitted"], ".-", color=MODEL_COLOR)
    one.update_datalim([(0, 0)])
    one.autoscale_view()
    one.set(xlim=(0, None), ylim=(0, None), xlabel=xlabel, ylabel=ylabel)
    one.set_title("Variogram of the one-step residuals")
    add_legend(one, [(points, "Empirical (larger: more pairs)"), (line, "Fitted")], loc="best")
    return figure


def plot_trace(llf_path: Array, converged: bool, *, ax: Any = None) -> "Figure":
    """The log-likelihood at each iteration, and each iteration's gain on a logarithmic scale."""
    from matplotlib.ticker import MaxNLocator

    figure, (level, gain) = prepare_axes(ax, 2, columns=2, size=(4.8, 3.4), sharex=True)
    iterations, gains = np.arange(len(llf_path)), np.diff(llf_path)
    style: dict[str, Any] = {"color": MODEL_COLOR, "marker": "." if len(gains) < 100 else ""}
    level.plot(iterations, llf_path, **style)
    level.ticklabel_format(axis="y", useOffset=False)
    verdict = "Converged" if converged else "Not converged"
    count = "1 iteration" if len(gains) == 1 else f"{len(gains):,} iterations"
    level.set(title=f"{verdict} after {count}", ylabel="Log-likelihood")
    gain.plot(iterations[1:], np.where(gains > 0, gains, np.nan), **style)
    gain.set(title="Gain at each iteration", ylabel="Gain in log-likelihood")
    if (gains > 0).any():
        gain.set_yscale("log")
    for one in (level, gain):
        one.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        one.set_xlabel("Iteration")
    return figure


def _draw_over_time(ax: "Axes", times: pd.Index, residuals: Array) -> None:
    t, i = np.nonzero(~np.isnan(residuals))
    values = residuals[t, i]
    if len(values) > _MOST_POINTS:  # The middle is solid ink long before; outliers all stay.
        kept = np.abs(values) > 3
        kept[np.linspace(0, len(values) - 1, _MOST_POINTS).astype(int)] = True
        t, values = t[kept], values[kept]
    ax.plot(
        time_positions(ax, times)[t],
        values,
        "o",
        color=MODEL_COLOR,
        markersize=float(np.clip(12 / len(values) ** 0.25, 1.3, 4)),
        markeredgewidth=0,
        rasterized=len(values) > 5000,
    )
    for level in (-_Z, 0, _Z):
        ax.axhline(level, color=ACCENT_COLOR, linewidth=0.8, linestyle="--" if level else "-")
    ax.set_xlabel(literal(times.name or "time"))


def _draw_correlogram(ax: "Axes", table: pd.DataFrame) -> None:
    lags, values = table.index.to_numpy(), table["autocorrelation"]
    edges = np.append(lags - 0.5, lags[-1] + 0.5)
    limit = _Z * table["se"].fillna(0).to_numpy()
    band = ax.stairs(limit, edges, baseline=-limit, fill=True, color="0.87")
    band.sticky_edges.y.clear()
    ax.axhline(0, color=GUIDE_COLOR, linewidth=0.8)
    ax.vlines(lags, 0, values.fillna(0), color=MODEL_COLOR)
    ax.plot(lags, values, "o", color=MODEL_COLOR, markersize=4)
    ax.locator_params(axis="x", integer=True)
    ax.set(title="Correlogram", xlabel="Lag (time steps)", ylabel="Autocorrelation")
    if values.isna().all():  # As in a survey, whose places change.
        ax.text(0.5, 0.6, "No site has such pairs", ha="center", transform=ax.transAxes)
        ax.set_ylim(-1, 1)
        return
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))  # Room for the legend.
    add_legend(ax, [(band, "95% range if uncorrelated")], loc="upper right")
