"""Means and variances given all the data: at new places, and in the gaps of the model's own sites.

`replicates`, where a function takes them, are the parameter vectors of a bootstrap, one to a row.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha, check_limit
from pystem.data.censoring import censoring, flag_columns
from pystem.data.columns import as_pandas, as_table
from pystem.data.known import with_model_names
from pystem.data.places import Places
from pystem.data.requests import Grid, Request, chunks
from pystem.errors import warn
from pystem.families.delta import Delta
from pystem.families.transforms import Unchanged
from pystem.fit.specification import Fit
from pystem.predict.delta_scale import DeltaScale
from pystem.predict.earlier import reaching_back
from pystem.predict.plausibility import check_means, check_request
from pystem.predict.scales import Scale
from pystem.predict.tables import cell_labels, described, prediction_columns, with_columns
from pystem.predict.unknown import UnknownInputs


def scale_of(fit: Fit[Any], scale: Any, kind: Any) -> Scale:
    """What the arguments `scale` and `kind` ask of this fit."""
    return (DeltaScale if isinstance(fit.family, Delta) else Scale).of(
        fit.panel, fit.family, fit.spec.prediction.link_nugget(fit.parameters), scale, kind
    )


def read_request(fit: Fit[Any], newdata: Any, times: Any) -> Request:
    """The places and times of any route of prediction, with a warning if they are implausible."""
    panel = fit.panel
    if times is None and isinstance(newdata := as_pandas(newdata), pd.DataFrame | Mapping):
        newdata = with_model_names(as_table(newdata, "newdata"), panel, [panel.time_name])
    request = Request.read(newdata, times, panel)
    check_request(fit, request)
    return request


@reaching_back
def krige(
    fit: Fit[Any],
    newdata: Any,
    times: Any,
    report: Scale,
    alpha: float,
    exceed: float | None,
    replicates: Array | None = None,
) -> pd.DataFrame:
    """The table of the results' `krige`."""
    check_alpha(alpha)
    check_limit(exceed)
    panel = fit.panel
    request = read_request(fit, newdata, times)
    warn_of_geometric_means(request.places, report)
    sizes = report.requested_sizes(request, panel)
    moments = with_replicates(fit, replicates, lambda at: place_moments(at, request, report.kind))
    columns = prediction_columns(report.distribution(*moments, sizes), alpha, exceed)
    check_means(fit, report, columns["mean"], columns["mean_se"], sizes)
    table = with_columns(request.labels(panel), **columns)
    return described(table, panel, report, exceed, fit.spec.distance, newdata)


def warn_of_geometric_means(places: Places | None, report: Scale) -> None:
    """An area is averaged on the fitted scale, which is not what its original scale suggests."""
    areas = None if places is None else places.areas
    if areas is not None and not areas.is_point.all() and report.transform != Unchanged():
        warn(
            "An area is averaged on the fitted scale, and then transformed. After a logarithm that "
            "gives a geometric mean, which is below the ordinary one. For the ordinary mean, use "
            "aggregate(grid, regions=...) on a grid of points."
        )


def fill_gaps(
    fit: Fit[Any],
    kind: str,
    report: Scale,
    alpha: float,
    exceed: float | None,
    replicates: Array | None = None,
    every_row: bool = False,
) -> pd.DataFrame:
    """The table of the results' `fill_gaps`; with `every_row`, one of all the panel's cells.

    An empty cell in a further row of a time is no gap, as the first row has that site and time.
    """
    check_alpha(alpha)
    check_limit(exceed)
    panel = fit.panel
    observed, data = ~np.isnan(panel.endog), report.data(panel)
    wanted = ~observed if kind == "observation" else np.ones(observed.shape, bool)
    moments = with_replicates(fit, replicates, lambda at: site_moments(at, report.kind))
    values = report.distribution(*(part[wanted] for part in (*moments, report.site_sizes(panel))))
    shown = observed | (every_row | (np.diff(panel.times.time_numbers, prepend=-1) > 0))[:, None]
    kept = {"mean_se": np.zeros(data.shape), "exceedance": data > (exceed or 0)}
    columns = {}
    for name, figures in prediction_columns(values, alpha, exceed).items():
        columns[name] = kept.get(name, data).astype(float).ravel()
        columns[name][wanted.ravel()] = figures
    if (unknown := np.isnan(columns["mean_se"]).reshape(data.shape) & shown).any():
        warn(
            f"{unknown.sum()} gap(s) stay NaN, because "
            f"{UnknownInputs.of(fit, report).describe(unknown)}. Pass their rows to krige."
        )
    check_means(
        fit, report, values.mean, np.sqrt(values.variance), report.site_sizes(panel)[wanted]
    )
    table = with_columns(cell_labels(panel), **columns, observed=observed.ravel())
    table = with_columns(table, **flag_columns(censoring(panel).ravel()))
    table = table if shown.all() else table[shown.ravel()].reset_index(drop=True)
    return described(table, panel, report, exceed, fit.spec.distance)


def place_moments(fit: Fit[Any], request: Request, kind: str) -> tuple[Array, Array]:
    """The mean and variance of each prediction, in chunks that never grow with the grid."""
    fit = fit.padded_to(int(request.times.max(initial=0)) + 1)
    predictor, columns = fit.predictor, fit.spec.prediction.place_columns
    # The spare last entry takes the cells of a chunk that no row asked for.
    mean, variance = np.empty((2, request.size + 1, *predictor.cell_shape))
    with fit.computing():
        for cells, grid in chunks(request, fit.panel, columns, predictor.chunk_size):
            mean[cells], variance[cells] = predictor.moments(grid, kind)
    return mean[:-1], variance[:-1]


def site_moments(fit: Fit[Any], kind: str) -> tuple[Array, Array]:
    """Means and variances, (T, n), of the signal or of a gap's measurement."""
    with fit.computing():
        moments = fit.predictor.moments(Grid(np.arange(len(fit.panel.times))), kind)
    return UnknownInputs.of_parts(fit, kind).blanked(*moments)


def with_replicates(
    fit: Fit[Any], replicates: Array | None, moments: Callable[[Fit[Any]], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The means at the estimates, and their mean square error over the replicates' parameters."""
    mean, variance = moments(fit)
    if replicates is None:
        return mean, variance
    total = np.zeros(mean.shape)
    for params in replicates:
        other, variance = moments(fit.at_replicate(params))
        total += variance + (other - mean) ** 2
    return mean, total / len(replicates)
