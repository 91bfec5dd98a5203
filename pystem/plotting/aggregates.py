"""An aggregate over time, such as an index of abundance, with its intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem.data.columns import as_table, require_columns
from pystem.errors import InputError
from pystem.plotting.canvas import MODEL_COLOR, add_legend, literal, prepare_axes, with_units
from pystem.plotting.series import time_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWN = ["mean", "mean_ci_lower", "mean_ci_upper"]
_UNLABELLED = [*_DRAWN, "mean_se", "exceedance", "mc_se", "geometry"]
_MOST_SERIES, _MOST_BARS = 10, 40


def plot_aggregate(table: Any, *, units: str | None = None, ax: Any = None) -> "Figure":
    """Plot a table of `aggregate` or `center_of_gravity` over time, with its intervals.

    Each statistic or coordinate gets a panel, and each region or place, of at most ten, a colour.

    Parameters
    ----------
    table : DataFrame
    units : str, optional
        Those of the figures, for the axis.
    ax : Axes or list of Axes, optional
        One for each panel.
    """
    about, table = dict(getattr(table, "attrs", {})), pd.DataFrame(as_table(table, "table"))
    require_columns(table, _DRAWN, "the plot")
    if (time := about.get("time", "")) not in table or table.empty:
        raise InputError(
            "The table has no times to plot. Pass what aggregate returned, for each time or for "
            'periods such as over="year".'
        )
    split = next((name for name in ("statistic", "coordinate") if name in table), None)
    labels = table.drop(columns=[*_UNLABELLED, time, split], errors="ignore")
    names = _series_names(labels, about.get("coords", []))
    if names.nunique() > _MOST_SERIES:
        raise InputError(
            f"The table has {names.nunique():,} places or regions, and a plot shows at most "
            f"{_MOST_SERIES}. Select some of its rows, or combine the places with regions=."
        )
    table = table.assign(_series=names.to_numpy())
    panels = list(table.groupby(split, sort=False)) if split else [(about.get("statistic"), table)]
    height = 3.6 if len(panels) == 1 else 2.4
    figure, axes = prepare_axes(ax, len(panels), size=(8.0, height), sharex=True)
    for one, (title, rows) in zip(axes, panels, strict=True):
        entries = _draw_series(one, rows, time)
        quantity = title if split == "coordinate" else about.get("response") or "mean"
        one.set_ylabel("Times" if title == "count" else with_units(quantity, units))
        one.set_title(literal(_title(title, split, about)), loc="left")
    axes[-1].set_xlabel(literal(time))
    if len(entries) > 1:
        add_legend(axes[0], entries, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _series_names(labels: pd.DataFrame, coords: list[str]) -> pd.Series:
    """A name for each row's place or region: the first column that tells them apart, or all."""
    count, text = len(labels.drop_duplicates()), labels.astype(str)
    for name in labels.columns.difference(coords, sort=False):
        if labels[name].dtype.kind != "f" and text[name].nunique() == count:
            return text[name]
    return pd.Series([", ".join(row) for row in text.to_numpy()])


def _draw_series(ax: "Axes", rows: pd.DataFrame, time: str) -> list[tuple[Any, Any]]:
    """Points with bars for a few times, since nothing is known between them; bands for many."""
    series, entries = list(rows.groupby("_series", sort=False)), []
    every = np.unique(time_positions(ax, pd.Index(rows[time])))
    shift = np.diff(every).min() / (2 * len(series)) if len(every) > 1 else 0.0
    for j, (name, own) in enumerate(series):
        own = own.sort_values(time)
        x, color = time_positions(ax, pd.Index(own[time])), f"C{j}" if series[1:] else MODEL_COLOR
        mean, lower, upper = own[_DRAWN].to_numpy(float).T
        if few := len(every) <= _MOST_BARS:
            x = x + shift * (j - (len(series) - 1) / 2)
            ax.vlines(x, lower, upper, color=color, linewidth=1.5)
        else:
            ax.fill_between(x, lower, upper, color=color, alpha=0.25, linewidth=0)
        line = ax.plot(x, mean, "o-" if few else "-", color=color, linewidth=0.8, markersize=5)
        entries.append((line[0], name))
    return entries


def _title(figure: Any, split: str | None, about: dict[str, Any]) -> str:
    if split == "coordinate":
        return f"Centre of gravity: {figure}"
    words = ["total"] * bool(about.get("total"))
    if about.get("over") or split:
        figure = f"times above {about['above']:g}" if figure == "count" else figure or "figure"
        words.insert(0, f"{figure} by {about.get('over') or 'time'}")
    return ", ".join(words).capitalize()
