"""The tables of `effect`, each in a panel."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem.errors import InputError
from pystem.plotting.canvas import GUIDE_COLOR, MODEL_COLOR, add_legend, literal, prepare_axes
from pystem.plotting.series import time_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS = (MODEL_COLOR, "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "0.15")
_MOST_TICKS = 30


def plot_effects(
    tables: Sequence[pd.DataFrame], draw_map: Callable[..., Any] | None, ax: Any = None
) -> "Figure":
    """Curves with their bands and levels with their intervals. `draw_map` draws those of places."""
    if not tables:
        raise InputError("The model has no term to plot, only an intercept.")
    across = 2 if len(tables) == 4 else 3
    figure, axes = prepare_axes(ax, len(tables), columns=across, size=(4.6, 3.4))
    for one, table in zip(axes, tables, strict=True):
        about, names = table.attrs, list(table.columns[: table.columns.get_loc("mean")])
        if about.get("site") in names and draw_map is not None:
            draw_map(table, "mean", ax=one)
            one.set_title(literal(about["term"] + one.get_title().removeprefix("Prediction")))
            continue
        _draw_curves(one, table, names[:1] if about.get("site") in names else names)
        one.set(title=literal(about["term"]), ylabel=literal(about["response"]))
        if about.get("centred", True):
            one.axhline(0, color=GUIDE_COLOR, linewidth=0.5, zorder=0)
    return figure


def _draw_curves(ax: "Axes", table: pd.DataFrame, names: list[str]) -> None:
    """Along the first of the columns `names`, with a colour for each value of the others."""
    along = pd.Index(table[names[0]])
    is_level = along.dtype.kind not in "iufM" and not isinstance(along, pd.PeriodIndex)
    if is_level:
        x, levels = pd.factorize(along)
        ticks = np.arange(0, len(levels), 1 + len(levels) // _MOST_TICKS)
        crowded = sum(len(str(level)) + 1 for level in levels) > 40
        ax.set_xticks(ticks, map(literal, levels[ticks]), rotation=90 * crowded)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    else:
        x = np.asarray(along) if along.dtype.kind == "f" else time_positions(ax, along)
    groups = table.groupby(names[1:] or np.zeros(len(table)), observed=True, sort=False).indices
    entries = []
    for number, (label, rows) in enumerate(groups.items()):
        mean, lower, upper = table[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy()[rows].T
        color = _COLORS[number % len(_COLORS)]
        if is_level:
            at = x[rows] + 0.5 * ((number + 0.5) / len(groups) - 0.5)
            ax.vlines(at, lower, upper, color=color)
        else:
            ax.fill_between(at := x[rows], lower, upper, color=color, alpha=0.2, linewidth=0)
        line = ax.plot(at, mean, "o" if is_level else "-", color=color, markersize=4)[0]
        words = (
            f"{v:.3g}" if isinstance(v, float) else str(v) for v in np.array(label, object, ndmin=1)
        )
        entries.append((line, ", ".join(words)))
    ax.set_xlabel(literal(names[0]))
    if names[1:]:
        add_legend(ax, entries, title=literal(", ".join(names[1:])))
