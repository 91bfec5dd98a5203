"""The regression and each part of a fit, given all the data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem.data.requests import Grid, chunks
from pystem.fit.specification import Fit
from pystem.predict.earlier import reaching_back
from pystem.predict.kriging import read_request, scale_of
from pystem.predict.tables import cell_labels, described, with_columns
from pystem.predict.unknown import UnknownInputs


@reaching_back
def components(fit: Fit[Any], newdata: Any, times: Any, alpha: float) -> pd.DataFrame:
    """The table of the results' `components`: all cells of one component, then the next."""
    panel = fit.panel
    request = None if newdata is None else read_request(fit, newdata, times)
    positions = panel.times.select(times) if request is None else request.times
    fit = fit.padded_to(int(positions.max(initial=0)) + 1)
    if request is None:
        count, distinct = len(panel.sites), np.unique(positions)
        labels = cell_labels(fit.panel).iloc[(count * distinct[:, None] + np.arange(count)).ravel()]
        pieces = [(np.arange(len(labels)).reshape(-1, count), Grid(distinct))]
    else:
        labels = request.labels(panel)
        pieces = list(
            chunks(request, fit.panel, fit.spec.prediction.place_columns, fit.predictor.chunk_size)
        )
    found: dict[str, Any] = {}
    unknown = UnknownInputs.of_parts(fit, "observation")
    with fit.computing():
        for cells, grid in pieces:
            for name, moments in fit.predictor.components(grid).items():
                # The spare last entry takes the cells of a chunk that no row asked for.
                mean, variance = found.setdefault(name, np.empty((2, len(labels) + 1)))
                if request is None:
                    moments = unknown.of_part(name).blanked(*moments, grid.times)
                mean[cells], variance[cells] = moments
    mean, variance = np.hstack([np.empty((2, 0)), *(each[:, :-1] for each in found.values())])
    error = np.sqrt(variance)
    table = labels.iloc[np.tile(np.arange(len(labels)), len(found))].reset_index(drop=True)
    table = with_columns(
        table,
        component=pd.Categorical(np.repeat(list(found), len(labels)), list(found)),
        mean=mean,
        mean_se=error,
        mean_ci_lower=mean + ndtri(alpha / 2) * error,
        mean_ci_upper=mean - ndtri(alpha / 2) * error,
    )
    return described(
        table, panel, scale_of(fit, "fitted", "signal"), None, fit.spec.distance, newdata
    )
