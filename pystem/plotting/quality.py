"""The figures of the modelling quality indicator."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.plotting.canvas import ACCENT_COLOR, GUIDE_COLOR, MODEL_COLOR, literal, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZE = (5.2, 5.2)
_NAMED = 5


def plot_target(sites: pd.DataFrame, title: str, ax: Any) -> "Figure":
    """Each site's bias against its centred error. Its distance from the middle is its indicator."""
    figure, (axes,) = prepare_axes(ax, size=_SIZE)
    angles, reach = np.linspace(0, 2 * np.pi, 200), max(1.3, 1.2 * sites["mqi"].max())
    axes.fill(np.cos(angles), np.sin(angles), color=MODEL_COLOR, alpha=0.12, linewidth=0)
    for line in (axes.axhline, axes.axvline):
        line(0, color=GUIDE_COLOR, linewidth=0.8)
    across = sites["centered_rmse"].where(sites["cause"] == "amplitude", -sites["centered_rmse"])
    _draw_sites(axes, across, sites["bias"], sites["mqi"])
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=literal(title))
    axes.set(
        xlabel="← correlation     centred RMSE / allowed     amplitude →", ylabel="bias / allowed"
    )
    return figure


def plot_means(
    sites: pd.DataFrame, allowed: Callable[[Array], Array], title: str, ax: Any
) -> "Figure":
    """Each site's predicted mean against its observed one, with the band in which it passes."""
    figure, (axes,) = prepare_axes(ax, size=_SIZE)
    means = np.linspace(0, 1.15 * sites[["observed", "predicted"]].to_numpy().max(), 200)
    band = means - allowed(means), means + allowed(means)
    axes.fill_between(means, *band, color=MODEL_COLOR, alpha=0.12, linewidth=0)
    axes.plot(means, means, color=GUIDE_COLOR, linewidth=0.8)
    _draw_sites(axes, sites["observed"], sites["predicted"], sites["mqi"])
    axes.set(xlim=(0, means[-1]), ylim=(0, means[-1]), aspect="equal", title=literal(title))
    axes.set(xlabel="observed mean", ylabel="predicted mean")
    return figure


def _draw_sites(axes: "Axes", x: pd.Series, y: pd.Series, mqi: pd.Series) -> None:
    """Dots for the sites that pass, and crosses for the others, of which the worst are named."""
    axes.plot(x[mqi <= 1], y[mqi <= 1], "o", color=MODEL_COLOR, markersize=4)
    axes.plot(x[mqi > 1], y[mqi > 1], "x", color=ACCENT_COLOR)
    for site in mqi[mqi > 1].nlargest(_NAMED).index:
        where: dict[str, Any] = {"xytext": (4, 3), "textcoords": "offset points"}
        axes.annotate(literal(site), (x.loc[site], y.loc[site]), fontsize="x-small", **where)
