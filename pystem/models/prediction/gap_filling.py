"""Smoothed values at the model's own sites."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha, check_limit
from pystem.data.panel import Panel
from pystem.errors import warn
from pystem.models.prediction import krige
from pystem.predict.scales import Scale
from pystem.solvers.statespace.kriging import Targets
from pystem.solvers.statespace.noise import DenseNoise
from pystem.solvers.statespace.system import StateSpace

if TYPE_CHECKING:
    from pystem.models.assessment.bootstrap import BootstrapResults
    from pystem.models.core.results import PanelResults

_CHUNK = 2**21


def site_moments(results: "PanelResults[Any]", kind: str) -> tuple[Array, Array]:
    """Means and variances, (T, n), of the signal or of a gap's measurement, given all the data."""
    if (own := results._site_moments(kind)) is not None:
        return own
    model, system = results.model, results._posterior.system
    exog = model._panel.exog
    nugget = np.broadcast_to(model._nugget(results.parameters), exog.shape[:2])
    mean, variance = np.empty(nugget.shape), np.empty(nugget.shape)
    depth = max(1, _CHUNK // (nugget.shape[1] * (2 * system.order + exog.shape[2])))
    with model._computing(results.parameters):
        for times in np.split(np.arange(len(exog)), range(depth, len(exog), depth)):
            targets = site_targets(system, nugget, times, kind)
            mean[times], variance[times] = results._kriging.predict(targets, exog[times], times)
    return mean, variance


def fill_gaps(
    results: "PanelResults[Any]",
    *,
    kind: str = "observation",
    alpha: float = 0.05,
    scale: str = "fitted",
    exceed: float | None = None,
    bootstrap: "BootstrapResults | None" = None,
) -> pd.DataFrame:
    """The data with every gap filled, as a long table with one row per time and site.

    Parameters
    ----------
    kind : {"observation", "signal"}
        With "observation", a gap gets what would have been measured, and an observed cell keeps
        its value with an error of 0. With "signal", every cell gets the process without its
        measurement error.
    alpha, scale, exceed, bootstrap
        As in `krige`.

    Returns
    -------
    DataFrame
        The columns of `krige`, and the flag `observed`.
    """
    check_alpha(alpha)
    check_limit(exceed)
    panel, report = (
        results.model._panel,
        Scale.of(
            results.model._panel, *results.model._count_family(results.parameters), scale, kind
        ),
    )
    observed, data = ~np.isnan(panel.endog), report.data(panel)
    wanted = ~observed if kind == "observation" else np.ones(observed.shape, bool)
    moments = krige.with_replicates(results, bootstrap, lambda at: site_moments(at, report.kind))
    values = report.distribution(*(part[wanted] for part in (*moments, report.site_sizes(panel))))
    kept = {"mean_se": np.zeros(data.shape), "exceedance": data > (exceed or 0)}
    columns = {}
    for name, figures in krige.prediction_columns(values, alpha, exceed).items():
        columns[name] = kept.get(name, data).astype(float).ravel()
        columns[name][wanted.ravel()] = figures
    if (unknown := np.isnan(columns["mean"]).reshape(data.shape)).any():
        lacking = "covariates" + (f" or {report.family.size_name}" if report.family else "")
        warn(
            f"{unknown.sum()} gap(s) stay NaN, because their {lacking} are unknown; the first is "
            f"{panel.describe_cell(*np.argwhere(unknown)[0])}. Pass their {lacking} to krige."
        )
    table = cell_labels(panel).assign(**columns, observed=observed.ravel())
    return krige.described(table, panel, report, exceed)


def cell_labels(panel: Panel) -> pd.DataFrame:
    """The site, coordinates and time of each cell, in the order of `endog.ravel()`."""
    times, sites = panel.endog.shape
    columns = np.tile(np.arange(sites), times)
    labels = {panel.site_name: panel.sites[columns]}
    if panel.coords is not None:
        labels |= dict(zip(panel.coord_names, panel.coords[columns].T, strict=True))
    return pd.DataFrame(labels | {panel.time_name: panel.times.index.repeat(sites)})


def site_targets(system: StateSpace, nugget: Array, times: Array, kind: str) -> Targets:
    """The sites' own signal, or what a gap would have held. `nugget` is (T, n)."""

    def at_times(values: Any) -> Array:
        return np.broadcast_to(values, nugget.shape)[times]

    noise, cross_cov = system.noise, None
    left_out = nugget if kind == "signal" else np.broadcast_to(0.0, nugget.shape)
    variance = at_times(noise.variances) - left_out[times]
    # Errors that are all nugget tell nothing of the signal, but if correlated they do of a gap.
    if isinstance(noise, DenseNoise) and noise.cov.ndim == 2 and variance.any():
        cross_cov = noise.cov - np.diag(left_out[0])
    return Targets(
        design=system.design if system.design.ndim == 2 else system.design[times],
        variance=variance,
        cross_cov=cross_cov,
        offset=at_times(system.offset),
    )
