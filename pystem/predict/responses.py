"""What only several responses or sources give: joint draws, and calibrated readings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.time_axis import BeforeDataError
from pystem.data.time_rows import UnlistedTimesError
from pystem.errors import require_memory
from pystem.fit.specification import Fit
from pystem.predict.draws import ConditionalSimulation
from pystem.predict.earlier import with_missing_rows
from pystem.predict.histories import Histories, numbers_per_draw, shares
from pystem.predict.kriging import scale_of, warn_of_geometric_means
from pystem.predict.scales import Scale
from pystem.predict.tables import cell_labels, described, prediction_columns, with_columns

_BATCH = 2**22


def simulate_jointly(
    views: Mapping[int, Fit[Any]],
    names: list[str],
    newdata: Any,
    times: Any,
    count: int,
    kind: str,
    scale: str,
    rng: np.random.Generator,
    replicates: Array | None,
) -> ConditionalSimulation:
    """Conditional draws of the responses `names`, with all places of one and then the next.

    `views` are one fit, turned to each of them in turn, by the response's number.
    """
    reports = [scale_of(view, scale, kind) for view in views.values()]

    def read() -> list[Histories]:
        pairs = zip(views.values(), reports, strict=True)
        return [Histories.read(view, newdata, times, report, kind) for view, report in pairs]

    try:
        wanted = read()
    except (BeforeDataError, UnlistedTimesError) as error:
        views = {j: with_missing_rows(view, error) for j, view in views.items()}
        wanted = read()
    fit, first = next(iter(views.values())), wanted[0]
    warn_of_geometric_means(first.places, reports[0])
    cells, every = len(views) * first.sizes.size, np.arange(len(first))
    what = f"A simulation with {count:,} draws of {cells:,} values"
    require_memory((count + 10.0) * cells, what, "Ask for fewer draws, places or times at once.")
    values = np.empty((count, len(first.times), len(views) * len(first)))
    grids: Any = {j: each.grid(every) for j, each in zip(views, wanted, strict=True)}
    most = max(1, _BATCH // max(cells, len(views) * numbers_per_draw(fit, first.times)))
    stop = int(first.times[-1]) + 1
    longer = fit.padded_to(stop)
    for params, share in shares(replicates, count, most):
        source = longer if params is None else fit.at_replicate(params).padded_to(stop)
        with source.computing():
            sample = source.predictor.sample(first.times, len(share), rng)
            linear = sample.at(grids, kind, rng)(slice(None))
        own = zip(views.values(), wanted, np.split(linear, len(views), axis=2), strict=True)
        for view, histories, part in own:
            report = scale_of(replace(view, params=source.params), scale, kind)
            part[:] = report.draw(part, histories.sizes, rng)
            if histories.kept is not None:
                np.copyto(part, histories.kept, where=~np.isnan(histories.kept))
            if histories.absent is not None:
                part[:, histories.absent] = np.nan
        values[cast(Any, share)] = linear
    labels = pd.concat(
        [with_columns(first.labels, response=name) for name in names], ignore_index=True
    )
    report = replace(reports[0], name=" and ".join(each.name for each in reports))
    places = described(labels, fit.panel, report, None, fit.spec.distance, newdata)
    return ConditionalSimulation(values, fit.panel.times.labels(first.times), places)


def calibrated(
    fit: Fit[Any], moments: tuple[Array, Array], sources: pd.Series, scale: Scale, alpha: float
) -> pd.DataFrame:
    """The table of the results' `calibrated`, from the corrected readings' moments, (T, n)."""
    panel, observed = fit.panel, fit.spec.observed
    table = cell_labels(panel)[observed.ravel()].reset_index(drop=True)
    table[sources.name] = sources.to_numpy()[np.nonzero(observed)[1]]
    values = scale.distribution(*(each[observed] for each in moments))
    figures = prediction_columns(values, alpha, None)
    table = with_columns(table, reading=scale.data(panel)[observed], **figures)
    return described(table, panel, scale, None, fit.spec.distance)
