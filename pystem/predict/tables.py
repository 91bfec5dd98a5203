"""The tables in which predictions are returned."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.panel import Panel
from pystem.data.time_values import show_time
from pystem.errors import InputError
from pystem.families.transforms import Predictive
from pystem.predict.scales import Scale
from pystem.spatial.reference_systems import implied_system

FIGURES = ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper")


def prediction_columns(values: Predictive, alpha: float, limit: float | None) -> dict[str, Array]:
    """The figures in a table of predictions."""
    columns = {
        "mean": values.mean,
        "mean_se": np.sqrt(values.variance),
        "mean_ci_lower": values.quantile(alpha / 2),
        "mean_ci_upper": values.quantile(1 - alpha / 2),
    }
    return columns if limit is None else columns | {"exceedance": values.exceedance(float(limit))}


def with_columns(labels: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """A table of the user's labels with our columns added, of which none may replace one."""
    require_free(labels.columns, columns)
    return labels.assign(**columns)


def require_free(labels: Iterable[Any], ours: Iterable[str]) -> None:
    """Refuse the user's names of columns if a table of results has one of them too."""
    if taken := set(labels).intersection(ours):
        raise InputError(
            f"This table has a column {listing(sorted(taken))} of its own, which would replace "
            "that of your data. Rename yours, and build the model again."
        )


def described(
    table: pd.DataFrame,
    panel: Panel,
    scale: Scale,
    exceed: float | None = None,
    distance: str | None = None,
    newdata: Any = None,
) -> pd.DataFrame:
    """The table, with what maps and exports need to know of its columns."""
    scale.check_reach(exceed, panel)
    table.attrs = {
        "coords": list(panel.coord_names),
        "time": panel.time_name,
        "site": panel.site_name,
        "crs": implied_system(panel.crs, (), distance),
        "response": scale.name,
        "exceed": None if exceed is None else float(exceed),
    }
    if (grid := getattr(newdata, "attrs", {}).get("grid")) is not None:
        table.attrs["grid"] = grid
    return table


def period_of(times: pd.Index) -> str:
    """The first and last of ascending times in words, for a table that has no column of times."""
    span = " to ".join(dict.fromkeys(map(show_time, (times[0], times[-1]))))
    return f"{times.name} {span}" if times.dtype.kind in "iuf" else span


def cell_labels(panel: Panel) -> pd.DataFrame:
    """The site, coordinates and time of each cell, in the order of `endog.ravel()`."""
    times, sites = panel.endog.shape
    columns = np.tile(np.arange(sites), times)
    labels = {panel.site_name: panel.sites[columns]}
    if panel.coords is not None:
        labels |= dict(zip(panel.coord_names, panel.coords[columns].T, strict=True))
    return pd.DataFrame(labels | {panel.time_name: panel.times.index.repeat(sites)})


def wide(panel: Panel, values: Array, index: pd.Index | None = None) -> Any:
    """A (times, n) array, labelled if the data were."""
    if not panel.labelled:
        return values
    return pd.DataFrame(values, panel.times.index if index is None else index, panel.sites)
