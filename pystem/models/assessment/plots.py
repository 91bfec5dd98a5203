"""The results' plot methods. Each gathers tables, and leaves the drawing to `pystem.plotting`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem._arrays import Array, Seed, check_alpha
from pystem.data.panel import Panel
from pystem.errors import InputError, NotApplicableError
from pystem.models.assessment.diagnostics import (
    correlogram_of,
    distance_kind,
    has_counts,
    standardized_residuals,
    variogram,
)
from pystem.models.prediction.forecast import position
from pystem.plotting import diagnostics, maps
from pystem.plotting.canvas import choose, literal, with_units
from pystem.plotting.series import Band, plot_bands
from pystem.predict.scales import Scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pystem.models.core.results import PanelResults

_DEFAULT_SITES = 3
_DEFAULT_STATES = 6


def plot_map(
    results: "PanelResults[Any]",
    predictions: Any,
    columns: str | Sequence[str] = ("mean", "mean_se"),
    **options: Any,
) -> "Figure":
    """Map a table from `krige` or `fill_gaps`, with this model's stations.

    The arguments are those of `pystem.plot_map`. Pass ``stations=None`` to leave them out.
    """
    panel = results.model._panel
    coords = list(getattr(predictions, "attrs", {}).get("coords") or panel.coord_names)[:2]
    if not (coords := options.pop("coords", None) or coords):
        raise InputError("The model has no coordinates. Build it with coords to draw a map.")
    about: dict[str, Any] = {"coords": coords, "distance": distance_kind(results.model)}
    if panel.coords is not None:
        stations = pd.DataFrame(panel.coords, columns=panel.coord_names).dropna()
        named = {coords} if isinstance(coords, str) else set(coords)
        about["stations"] = stations if named <= set(stations) else None
    return maps.plot_map(predictions, columns, **(about | options))


def plot_series(
    results: "PanelResults[Any]",
    sites: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    kind: str = "signal",
    scale: str | None = None,
    alpha: float = 0.05,
    units: str | None = None,
    ax: Any = None,
) -> "Figure":
    """Plot a station's observations and gaps, with the smoothed signal and its band.

    `fill_gaps` gives the same numbers as a table.

    Parameters
    ----------
    sites : optional
        One site or several, by name; each gets a panel. By default the first three.
    start, end : int or date, optional
        The first and last time to show. With dates, an integer is a position.
    kind : {"signal", "observation"}
        The signal has no measurement error, so observations may lie outside its band. With
        "observation", the band is for what would have been measured in the gaps.
    scale : str, optional
        As in `krige`. By default "fitted"; for counts "original", on which the signal is a rate
        or a probability, and the counts are divided by their exposure or trials.
    alpha : float
        The band covers 1 - alpha.
    units : str, optional
        The response's units, for the axis.
    ax : Axes or list of Axes, optional
    """
    panel = results.model._panel
    chosen, rows = choose(sites, panel.sites, "sites", _DEFAULT_SITES), _rows(panel, start, end)
    if scale is None:
        scale = "original" if has_counts(results) else "fitted"
    table = results.fill_gaps(kind=kind, scale=scale, alpha=alpha)
    parts = [
        table[column].to_numpy().reshape(panel.endog.shape)
        for column in ("mean", "mean_ci_lower", "mean_ci_upper")
    ] + [_observations(results, scale, kind)]
    bands = [
        Band(f"{panel.site_name} {panel.sites[i]}", *(part[rows, i] for part in parts))
        for i in chosen
    ]
    label = with_units(table.attrs["response"], units)
    times = panel.times.index[rows]
    estimate = "Signal" if kind == "signal" else "Filled in"
    return plot_bands(times, bands, estimate=estimate, alpha=alpha, ylabel=label, ax=ax)


def plot_states(
    results: "PanelResults[Any]",
    states: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> "Figure":
    """Plot the latent series given all the data, as in `states.smoothed`, with their bands.

    Parameters
    ----------
    states : optional
        One or several of `model.state_names`, or their positions. By default the first six.
    start, end, alpha, ax
        As in `plot_series`.
    """
    check_alpha(alpha)
    model, posterior = results.model, results._posterior
    chosen = choose(states, model.state_names, "states", _DEFAULT_STATES)
    rows = _rows(model._panel, start, end)
    means = posterior.means.smoothed[1:][rows, chosen]
    picks = (np.arange(model.k_states) == np.array(chosen)[:, None]).astype(float)
    variances = posterior.smoother.variances(picks, "smoothed", slice(1, model.nobs + 1))[rows]
    margins = ndtri(1 - alpha / 2) * np.sqrt(np.maximum(variances, 0))
    bands = [
        Band(f"Latent series: {model.state_names[i]}", mean, mean - margin, mean + margin)
        for i, mean, margin in zip(chosen, means.T, margins.T, strict=True)
    ]
    times = model._panel.times.index[rows]
    return plot_bands(times, bands, estimate="Smoothed", alpha=alpha, ylabel="State", ax=ax)


def plot_variogram(
    results: "PanelResults[Any]",
    bins: Any = 15,
    *,
    max_distance: float | None = None,
    ax: Any = None,
) -> "Figure":
    """Plot the residuals' variogram against the fitted one. See `variogram` for the arguments."""
    table, panel = variogram(results, bins, max_distance=max_distance), results.model._panel
    sphere = distance_kind(results.model) == "great_circle"
    units = "km" if sphere else "units of " + ", ".join(map(str, panel.coord_names))
    subject = "the Pearson residuals" if has_counts(results) else panel.response_name
    ylabel = literal(f"Semivariance of {subject}")
    xlabel = with_units("Distance", units)
    return diagnostics.plot_variogram(table, xlabel=xlabel, ylabel=ylabel, ax=ax)


def plot_diagnostics(
    results: "PanelResults[Any]",
    variable: Any = None,
    lags: int = 10,
    fig: Any = None,
    figsize: tuple[float, float] | None = None,
    truncate_endog_names: int = 24,
    auto_ylims: bool = True,
    bartlett_confint: bool = False,
    acf_kwargs: Any = None,
    *,
    rng: Seed = 0,
    ax: Any = None,
) -> "Figure":
    """Plot the standardized one-step residuals: over time, against N(0, 1), and by lag.

    They are `standardized_forecasts_error`; for counts, `quantile_residuals`. If the model is
    right, they are standard normal and independent over time. Gaps stay gaps.

    Parameters
    ----------
    variable : optional
        One site or several, by name or position. By default all are pooled.
    lags : int
        The correlogram's longest lag.
    fig, figsize, truncate_endog_names, auto_ylims
        As in statsmodels.
    bartlett_confint, acf_kwargs
        Refused: they belong to statsmodels' correlogram, which cannot have gaps.
    rng : int or Generator
        For the `quantile_residuals` of counts.
    ax : list of four Axes, optional
    """
    if bartlett_confint or acf_kwargs:
        raise NotApplicableError(
            "bartlett_confint and acf_kwargs do not apply to data with gaps. For a plot of your "
            "own, take the table from correlogram()."
        )
    panel = results.model._panel
    chosen = choose(variable, panel.sites, "variable", len(panel.sites))
    name = f"{panel.site_name} {str(panel.sites[chosen[0]])[:truncate_endog_names]}"
    residuals = standardized_residuals(results, variable, rng)
    figure = diagnostics.plot_residuals(
        panel.times.index,
        residuals,
        correlogram_of(results, residuals, lags),
        subject=name if len(chosen) == 1 else f"{len(chosen):,} sites",
        label="Quantile residual" if has_counts(results) else "Standardized residual",
        auto_ylims=auto_ylims,
        ax=fig.subplots(2, 2) if fig is not None and ax is None else ax,
    )
    if figsize is not None and fig is None and ax is None:
        figure.set_size_inches(figsize)
    return figure


def plot_trace(results: "PanelResults[Any]", *, ax: Any = None) -> "Figure":
    """Plot the log-likelihood at each iteration of the fit, and each gain. `ax` takes two Axes."""
    retvals = (results._origin or results).mle_retvals
    if "llf_path" not in retvals:
        raise NotApplicableError(
            "These results are at given parameters, so there were no iterations. Call fit() first."
        )
    if len(retvals["llf_path"]) < 2:
        raise NotApplicableError(f"This fit has no iterations to plot: {retvals['reason']}.")
    return diagnostics.plot_trace(retvals["llf_path"], retvals["converged"], ax=ax)


def _observations(results: "PanelResults[Any]", scale: str, kind: str) -> Array:
    """The data on the scale of `fill_gaps`, (T, n), with NaN in the gaps."""
    panel, counts = (
        results.model._panel,
        Scale.of(
            results.model._panel,
            *results.model._count_family(results.parameters),
            scale,
            "observation",
        ),
    )
    if counts.family is None or kind == "observation":
        return counts.data(panel)
    sizes = np.where(results.model._observations.gaps.observed, counts.site_sizes(panel), np.nan)
    if scale == "fitted":
        return counts.family.crude_link(panel.endog, sizes)
    return np.asarray(panel.endog / sizes)


def _rows(panel: Panel, start: Any, end: Any) -> slice:
    def at(time: Any, name: str) -> int:
        if isinstance(panel.times.index, pd.RangeIndex) and panel.labelled:
            return int(panel.times.select(time)[0])
        return position(panel, time, name)

    first = 0 if start is None else at(start, "start")
    stop = len(panel.times) if end is None else at(end, "end") + 1
    if first >= min(stop, len(panel.times)):
        raise InputError(
            f"No time lies from start={start!r} to end={end!r}. The data run from "
            f"{panel.times.describe(0)} to {panel.times.describe(len(panel.times) - 1)}."
        )
    return slice(first, stop)
