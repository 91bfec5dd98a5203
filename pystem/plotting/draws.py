"""Pictures of a sample: a bootstrap's replicates, MCMC's traces, or residuals beside the normal."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem._arrays import Array, check_alpha
from pystem.errors import InputError
from pystem.plotting.canvas import (
    ACCENT_COLOR,
    DATA_COLOR,
    MODEL_COLOR,
    add_legend,
    choose,
    literal,
    prepare_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BY_DEFAULT, _MOST_TRACES = 12, 8
_MOST_BINS = 60
_TAIL_POINTS = 500


def plot_draws(
    draws: pd.DataFrame,
    estimates: pd.Series | None = None,
    params: Any = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
) -> "Figure":
    """A histogram and a normal probability plot for each parameter.

    Parameters
    ----------
    draws : DataFrame
        One column per parameter. Rows of NaN, from failed replicates, are left out and counted.
    estimates : Series, optional
        Values to mark, by name.
    params : str or list of str, optional
        By default the first twelve.
    alpha : float
        The percentile interval that is marked covers 1 - alpha.
    ax : list of Axes, optional
        Two for each parameter: its histogram, then its probability plot.
    """
    check_alpha(alpha)
    names = draws.columns[choose(params, draws.columns, "params", _MOST_BY_DEFAULT)]
    usable = draws[names].dropna()
    if len(usable) < 2:
        raise InputError(f"A plot needs two successful replicates or more; got {len(usable)}.")
    columns = 2 if len(names) < 4 else 4
    figure, axes = prepare_axes(ax, 2 * len(names), columns=columns, size=(3.1, 2.2))
    marks: dict[str, Any] = {}
    for left, right, name in zip(axes[::2], axes[1::2], names, strict=True):
        values = usable[name].to_numpy(dtype=float)
        draw_histogram(left, values)
        if estimates is not None:
            marks["Estimate"] = left.axvline(estimates[name], color=ACCENT_COLOR)
        for limit in np.quantile(values, [alpha / 2, 1 - alpha / 2]):
            line = left.axvline(limit, color=DATA_COLOR, linestyle=":", linewidth=1)
            marks[f"{100 * (1 - alpha):g}% interval"] = line
        draw_normal_quantiles(right, values, values.mean(), values.std(ddof=1))
        left.set(xlabel=literal(name), yticks=[])
        left.locator_params(axis="x", nbins=3)
        right.set_ylabel(literal(name))
        for one in (left, right):
            one.ticklabel_format(scilimits=(-4, 6))
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "ncols": 2}
    add_legend(axes[0], [(artist, label) for label, artist in marks.items()], **above)
    failed = f" ({len(draws) - len(usable):,} left out)" * (len(usable) < len(draws))
    axes[1].set_title(f"{len(usable):,} replicates{failed}", fontsize="small")
    return figure


def plot_traces(draws: pd.DataFrame, params: Any, ax: Any) -> "Figure":
    """A panel for each parameter and a line for each chain of a table indexed by chain and draw."""
    names = draws.columns
    columns = choose(names[-_MOST_TRACES:] if params is None else params, names, "params", 0)
    figure, panels = prepare_axes(ax, len(columns), size=(9.0, 1.6), sharex=True)
    for axes, column in zip(panels, columns, strict=True):
        axes.plot(draws.iloc[:, column].unstack("chain").to_numpy(), linewidth=0.5, alpha=0.8)
        axes.set_title(literal(names[column]), loc="left")
        axes.set_xmargin(0)
    panels[-1].set_xlabel("draw")
    return figure


def draw_histogram(ax: "Axes", values: Array) -> None:
    """The density of a sample without NaN."""
    bins = int(np.clip(np.sqrt(len(values)), 5, _MOST_BINS))
    low, high = values.min(), values.max()
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
    heights, edges = np.histogram(values, bins, (low - margin, high + margin), density=True)
    ax.stairs(heights, edges, fill=True, color=MODEL_COLOR, alpha=0.5)
    ax.set_ylabel("Density")


def draw_normal_density(ax: "Axes") -> Any:
    """The standard normal curve."""
    x = np.linspace(-4, 4, 161)
    return ax.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), color=ACCENT_COLOR)[0]


def draw_normal_quantiles(ax: "Axes", values: Array, mean: float, spread: float) -> None:
    """A normal probability plot, with the line on which N(mean, spread²) would lie."""
    count = len(values)
    # In the middle of a large sample the points overlap, so only the tails are drawn in full.
    tail = np.arange(min(count, _TAIL_POINTS))
    middle = np.linspace(0, count - 1, 4 * _TAIL_POINTS).round().astype(int)
    ranks = np.unique(np.concatenate([tail, middle, count - 1 - tail]))
    normal = ndtri((ranks + 0.625) / (count + 0.25))  # Blom's plotting positions.
    ax.plot(normal, np.sort(values)[ranks], "o", color=MODEL_COLOR, markersize=2.5)
    ax.plot(normal[[0, -1]], mean + spread * normal[[0, -1]], color=ACCENT_COLOR, linewidth=1)
    ax.set_xlabel("Normal quantile")
