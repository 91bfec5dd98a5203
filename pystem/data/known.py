"""The columns that a prediction needs, and what a fit's data know of them at its own sites.

Every route of prediction and the commands read new places through these functions, so a fitted site
has the same covariates, groups and exposure in all of them. Nothing here invents a value: what
neither the user nor the data give stays missing, for the caller to refuse.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.area_columns import GEOMETRY
from pystem.data.columns import as_levels, match_columns, match_labels, numbers
from pystem.data.from_table import place_names
from pystem.data.panel import Panel


class Unknown(NamedTuple):
    """Columns that the flagged `cells`, (T, n), lack for a `part`, or for its variance."""

    columns: tuple[str, ...]
    cells: Array
    part: str | None = None
    only_variance: bool = False


def input_columns(panel: Panel) -> list[str]:
    """All that a prediction may read: of the formula, the offset, the parts, sizes and sites."""
    covariates = [name for name in panel.variables if panel.design is not None or name != "const"]
    sizes = [panel.extra_columns.get(name, name) for name in panel.extras]
    return list(dict.fromkeys([*covariates, *panel.kept, *panel.site_table, *sizes]))


def fitted_column(panel: Panel, name: str) -> pd.Series | None:
    """The values that one of the `input_columns` has in the fit's data, if they were kept."""
    tables = [panel.site_table, panel.kept, *([panel.design.training] if panel.design else [])]
    return next((table[name] for table in tables if name in table), None)


def with_model_names(table: pd.DataFrame, panel: Panel, also: Iterable[str] = ()) -> pd.DataFrame:
    """The table, with each column that the model spells otherwise under that name too."""
    matched = match_columns(
        table, [panel.site_name, *panel.coord_names, *input_columns(panel), *also]
    )
    if matched is table:
        return table
    table = table.copy(deep=False)
    for name in matched.columns.difference(table.columns, sort=False):
        table[name] = matched[name].array
    return table


def with_fitted_labels(table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Further data, in which a group or a source that the fit has is spelt as it is there."""
    table = table.copy(deep=False)
    for name in dict.fromkeys([*panel.kept, *panel.site_table]):
        fitted = fitted_column(panel, name)
        if fitted is None or list(table.columns).count(name) != 1 or name == panel.time_name:
            continue
        if "O" in (fitted.dtype.kind, table[name].dtype.kind) and name != GEOMETRY:
            labels = pd.Index(table[name])
            if (spelt := as_levels(labels, fitted.dropna().unique())) is not labels:
                table[name] = spelt.array
    return table


def site_numbers(table: pd.DataFrame, panel: Panel) -> Array:
    """Each row's position among the fitted sites, (rows,); -1 for a new place.

    A row names its site. In a model that was built without `site=`, its coordinates do.
    """
    if panel.site_name in table:
        return match_labels(table[panel.site_name], panel.sites)
    found = np.full(len(table), -1)
    if set(panel.coord_names) <= set(table.columns) and is_named_by_place(panel):
        coords = np.column_stack([numbers(table[name]) for name in panel.coord_names])
        # Naming a million cells is slow, so only those that may be sites get a name.
        known = np.asarray(panel.coords)[:, 0].astype(np.float32)
        near = np.isin(coords[:, 0].astype(np.float32), known)
        found[near] = panel.sites.get_indexer(place_names(coords[near]))
    return found


def is_named_by_place(panel: Panel) -> bool:
    """Whether the sites' names were made from their coordinates, for want of a site column."""
    return panel.coords is not None and panel.sites[0] == place_names(panel.coords[:1])[0]


def with_site_values(
    table: pd.DataFrame, panel: Panel, sites: Array, names: Iterable[str]
) -> pd.DataFrame:
    """The table, with these columns of the sites' table wherever a row of a site lacks them."""
    if not (sites >= 0).any():
        return table
    known = {name: panel.site_table[name].array.take(sites, allow_fill=True) for name in names}
    return _completed(table, known)


def with_cell_values(
    table: pd.DataFrame, panel: Panel, times: Array, names: Iterable[str]
) -> pd.DataFrame:
    """The table, with the values that these columns had in the data's row of its site and time.

    That serves the columns that change in time, and of which a panel keeps each value: those of
    the parts and the offset, and the exposure or trials. Row j is at the position `times[j]`.
    """
    sizes = {panel.extra_columns.get(key, key): values for key, values in panel.extras.items()}
    wanted = [
        name
        for name in names
        if (name in panel.kept or name in sizes) and name not in (panel.site_name, panel.time_name)
        if (table[name].hasnans if name in table else name not in panel.time_table)
    ]
    if not wanted or not ((sites := site_numbers(table, panel)) >= 0).any():
        return table
    inside = (sites >= 0) & (times >= 0) & (times < len(panel.times))
    cells, known = np.where(inside, times * len(panel.sites) + sites, -1), {}
    for name in wanted:
        if name in sizes:
            known[name] = np.where(inside, sizes[name].ravel()[cells], np.nan)
        else:
            rows = panel.kept.index.get_indexer(cells)
            known[name] = panel.kept[name].array.take(rows, allow_fill=True)
    return _completed(table, known)


def _completed(table: pd.DataFrame, known: dict[str, Array]) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name, values in known.items():
        if name not in table:
            table[name] = values
        elif (blank := table[name].isna().to_numpy() & pd.notna(values)).any():
            merged = np.where(blank, np.asarray(values, object), table[name].to_numpy(object))
            table[name] = pd.Series(merged).infer_objects().array
    return table
