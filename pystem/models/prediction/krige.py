"""Kriging as the user sees it: a table of places goes in, a table of predictions comes out."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha, check_limit
from pystem.data.panel import Panel
from pystem.data.requests import ChunkSize, Request, chunks
from pystem.errors import InputError
from pystem.families.transforms import Predictive
from pystem.predict.scales import Scale

if TYPE_CHECKING:
    from pystem.models.assessment.bootstrap import BootstrapResults
    from pystem.models.core.results import PanelResults


def krige(
    results: "PanelResults[Any]",
    newdata: Any,
    *,
    times: Any = None,
    kind: str = "signal",
    alpha: float = 0.05,
    scale: str = "fitted",
    exceed: float | None = None,
    bootstrap: "BootstrapResults | None" = None,
) -> pd.DataFrame:
    """Predict at any places and times, given all the data.

    Parameters
    ----------
    newdata : DataFrame
        Coordinates and covariates; the name of one of the model's sites can stand in for what is
        known of it. With a time column, each row gets one prediction, in the order given. A row
        with the columns ``<coordinate>_min`` and ``<coordinate>_max``, or with a polygon as its
        geometry, gets the average over that area. A model built from arrays also takes an array:
        the coordinates, then the covariates.
    times : optional
        Otherwise each row is predicted at each of these times, by default all of the sample's.
        A slice includes both ends. Times after the sample are forecasts.
    kind : {"signal", "observation"}
        The process itself, or a new measurement of it, which adds the nugget.
    alpha : float
        The intervals cover 1 - alpha.
    scale : {"fitted", "original", "exp", "expm1", "square"}
        "original" undoes the formula's logarithm or square root, and gives the mean and quantiles
        on that scale. For a response that was transformed beforehand, name the inverse. The signal
        behind counts is the linear predictor, or with "original" the rate or probability.
    exceed : float, optional
        A limit on that scale. Adds the column `exceedance`, the probability of lying above it.
    bootstrap : BootstrapResults, optional
        Adds the uncertainty of the other parameters, at the cost of one kriging per replicate.

    Returns
    -------
    DataFrame
        The place and time, then `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. The errors
        include the uncertainty of the state and of β. The index is that of `newdata`, unless that
        is plain row numbers and there are several times.
    """
    check_alpha(alpha)
    check_limit(exceed)
    panel, report = (
        results.model._panel,
        Scale.of(
            results.model._panel, *results.model._count_family(results.parameters), scale, kind
        ),
    )
    request = Request.read(newdata, times, panel)
    sizes = report.requested_sizes(request, panel)
    moments = with_replicates(results, bootstrap, lambda at: predict(at, request, report.kind))
    columns = prediction_columns(report.distribution(*moments, sizes), alpha, exceed)
    return described(request.labels(panel).assign(**columns), panel, report, exceed)


def predict(results: "PanelResults[Any]", request: Request, kind: str) -> tuple[Array, Array]:
    """The mean and variance of each prediction, in chunks that never grow with the grid."""
    results = results._through(int(request.times.max(initial=0)) + 1)
    model, parameters = results.model, results.parameters
    # The spare last entry takes the cells of a chunk that no row asked for.
    mean, variance = np.empty((2, request.size + 1))
    with model._computing(parameters):
        size = ChunkSize.for_arrays(
            max(model.k_endog, model.k_states), 2 * model.k_states + len(model._panel.exog_names)
        )
        for cells, grid in chunks(request, model._panel, model.state_names, size):
            places, times, exog = grid.new_places()
            targets = model._place_targets(parameters, places, times)
            if kind == "observation":
                targets = model._measured(parameters, places, targets)
            mean[cells], variance[cells] = results._kriging.predict(targets, exog, times)
    return mean[:-1], variance[:-1]


def with_replicates(
    results: "PanelResults[Any]",
    bootstrap: "BootstrapResults | None",
    moments: Callable[["PanelResults[Any]"], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """The means at the estimates, and their mean square error over the replicates' parameters."""
    if bootstrap is None:
        return moments(results)
    variants = checked_bootstrap(bootstrap)._variants(results)
    mean, _ = moments(results)
    total = np.zeros(mean.shape)
    for variant in variants:
        other, variance = moments(variant)
        total += variance + (other - mean) ** 2
    return mean, total / len(bootstrap._vectors)


def prediction_columns(values: Predictive, alpha: float, limit: float | None) -> dict[str, Array]:
    """The figures in a table of predictions."""
    columns = {
        "mean": values.mean,
        "mean_se": np.sqrt(values.variance),
        "mean_ci_lower": values.quantile(alpha / 2),
        "mean_ci_upper": values.quantile(1 - alpha / 2),
    }
    return columns if limit is None else columns | {"exceedance": values.exceedance(float(limit))}


def described(
    table: pd.DataFrame, panel: Panel, scale: Scale, exceed: float | None = None
) -> pd.DataFrame:
    """The table, with what maps and exports need to know of its columns."""
    scale.check_reach(exceed, panel)
    table.attrs = {
        "coords": list(panel.coord_names),
        "time": panel.time_name,
        "site": panel.site_name,
        "crs": panel.crs,
        "response": scale.name,
        "exceed": None if exceed is None else float(exceed),
    }
    return table


def checked_bootstrap(bootstrap: Any) -> "BootstrapResults":
    """The argument `bootstrap`, unless it is something else, such as True or a count."""
    if not hasattr(bootstrap, "_variants"):
        raise InputError(
            f"bootstrap must be what the results' bootstrap() returned; got {bootstrap!r:.60}."
        )
    checked: BootstrapResults = bootstrap
    return checked
