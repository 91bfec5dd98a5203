"""The tables of the online filter's `krige` and `forecast`."""

from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.algorithms.online.outlook import Outlook
from pystem.algorithms.online.summaries import Reweighted
from pystem.data.columns import as_pandas
from pystem.data.panel import Panel
from pystem.data.requests import ChunkSize, Request, chunks
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.linalg.stacks import sandwich_diagonal
from pystem.models.online.stream import StreamReader
from pystem.papers.field.sites import FieldSites
from pystem.predict.scales import Scale
from pystem.predict.tables import cell_labels, described, prediction_columns


def read_scale(panel: Panel, family: Family, scale: str, kind: str) -> Scale:
    """Interpret `scale` and `kind` as the models do."""
    return Scale.of(panel, None if family.quadratic else family, 0.0, scale, kind)


def read_request(newdata: Any, times: Any, panel: Panel) -> Request:
    """The places and times of `krige`, of which none may be past."""
    table = as_pandas(_as_places(newdata, panel))
    asked = table.get(panel.time_name, times) if isinstance(table, pd.DataFrame) else times
    if (
        not isinstance(asked, slice | None)
        and (first := panel.times.positions(asked).min(initial=0)) < 0
    ):
        raise InputError(
            f"The filter is at {panel.time_name} {panel.times.describe(0)} and keeps no earlier "
            f"field, so it cannot predict {panel.times.describe(int(first))}. Use FieldModel to "
            "look back."
        )
    return Request.read(table, times, panel)


def _as_places(newdata: Any, panel: Panel) -> Any:
    """An array of coordinates as a table. Anything else is left to `Places`."""
    if not isinstance(newdata, np.ndarray | list) or np.asarray(newdata).dtype.kind not in "iuf":
        return newdata
    coords, names = np.asarray(newdata), panel.coord_names
    if coords.shape[1:] != (len(names),) and (coords.ndim, len(names)) != (1, 1):
        raise InputError(f"newdata must have shape (places, {len(names)}), not {coords.shape}.")
    return pd.DataFrame(coords, columns=names)


def krige(
    samples: Reweighted,
    stream: StreamReader,
    request: Request,
    report: Scale,
    alpha: float,
    exceed: float | None,
) -> pd.DataFrame:
    """The table of `OnlineFilter.krige`."""
    panel, outlook = stream.panel, Outlook(samples)
    sites, range_ = FieldSites(samples.grid.geometry), samples.grid.working_range(samples.best)
    # The spare last entry takes the cells of a chunk that no row asked for.
    moments = np.empty((2, request.size + 1))
    size = ChunkSize.for_arrays(len(panel.sites), len(panel.exog_names) + 1)
    for cells, grid in chunks(request, panel, [], size):
        places, times, exog = grid.new_places()
        loadings, unexplained = sites.regress(places, range_)
        explained = sandwich_diagonal(loadings, samples.grid.correlations[samples.best])
        exog = np.broadcast_to(exog, (*cells.shape, exog.shape[-1]))
        for at, steps, covariates in zip(cells, times.tolist(), exog, strict=True):
            moments[:, at] = outlook.predict(steps, covariates, loadings, explained, unexplained)
    mean, variance = moments[:, :-1]
    if report.kind == "observation":
        variance += _nugget_at(request, stream)
    values = report.distribution(mean, variance, report.requested_sizes(request, panel))
    table = request.labels(panel).assign(**prediction_columns(values, alpha, exceed))
    return described(table, panel, report, exceed)


def forecast(
    samples: Reweighted,
    future: Panel,
    sizes: Array,
    report: Scale,
    alpha: float,
    exceed: float | None,
) -> pd.DataFrame:
    """The table of `OnlineFilter.forecast`, for the times that follow the filter's."""
    outlook, count = Outlook(samples), len(future.sites)
    moments = [
        outlook.predict(steps, exog, np.eye(count), 1.0, 0.0)
        for steps, exog in enumerate(future.exog, 1)
    ]
    mean, variance = np.concatenate(moments, axis=1)
    if np.isnan(sizes).any() and (report.kind == "observation" or report.family):
        raise InputError(
            "A forecast of observations needs their exposure, trials or nugget_var at every site. "
            "Pass it to forecast."
        )
    if report.kind == "observation":
        variance += 1 / sizes.ravel()
    values = report.distribution(mean, variance, sizes.ravel())
    table = cell_labels(future).assign(**prediction_columns(values, alpha, exceed))
    return described(table, future, report, exceed)


def _nugget_at(request: Request, stream: StreamReader) -> Array:
    table, panel = request.places.table, stream.panel
    column = panel.extra_columns.get("nugget_var", "nugget_var")
    if column in table:
        nugget = table[column].to_numpy(dtype=float)
    else:
        nugget = np.full(len(table), 1 / stream.size[0] if np.ptp(stream.size) == 0 else np.nan)
    if not (nugget >= 0).all():
        raise InputError(
            f'The sites share no one nugget_var, so kind="observation" needs the column {column!r} '
            "in newdata, with a variance in each row."
        )
    return nugget if request.paired else np.tile(nugget, len(request.times))
