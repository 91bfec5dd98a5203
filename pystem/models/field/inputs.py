"""A `FieldModel`'s arguments about sites and cells, moved into its panel.

There they follow the data through forecasts, `append`, resampling and stored files.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import as_table
from pystem.data.from_arrays import panel_from_arrays
from pystem.data.from_table import panel_from_table
from pystem.data.panel import Panel
from pystem.data.wide_arrays import as_extra
from pystem.errors import InputError
from pystem.families.counts import Family
from pystem.models.arguments import in_order
from pystem.models.core.inputs import caller_names, checked, geometry_of
from pystem.models.prediction import area_columns
from pystem.solvers.statespace.observations import Observations
from pystem.spatial.areas import AreaGeometry, Areas
from pystem.spatial.geometry import Geometry

R = TypeVar("R")
_POSITION = re.compile(r"position \((\d+), (\d+)\)")


def panel_of_arrays(endog: Any, exog: Any, coords: Any, sizes: dict[str, Any]) -> Panel:
    """The constructor's data as a panel. Our own code passes one ready made."""
    if isinstance(endog, Panel):
        return with_sizes(endog, sizes)
    if isinstance(endog, pd.DataFrame):
        sizes = {name: in_order(size, endog.index, None) for name, size in sizes.items()}
    return checked(panel_from_arrays(endog, exog, coords, extras=sizes))


def panel_of_table(
    formula: str, data: Any, coords: Sequence[str] | None, sizes: dict[str, Any], **layout: Any
) -> Panel:
    """A long table as a panel. Each size is a column's name or a number."""
    table, columns = as_table(data, "data"), {}
    if isinstance(coords, list | tuple):
        table = area_columns.with_centres(table, coords)
    for name, size in sizes.items():
        if isinstance(size, str):
            columns[name] = size
        elif np.ndim(size) == 0 or np.shape(size) == (len(table),):
            table, columns[name] = table.assign(**{name: size}), name
        else:
            raise InputError(
                f"With a formula, {name} must be a column's name, a number, or one value for each "
                f"of the {len(table)} rows; got shape {np.shape(size)}."
            )
    table = area_columns.with_text_geometry(table)
    panel = panel_from_table(
        formula, table, coords=coords, context=caller_names(), extras=columns, **layout
    )
    for name in (*area_columns.bound_names(panel.coord_names), area_columns.GEOMETRY):
        lost = name in table and name not in panel.site_table and table[name].notna().any()
        if lost and area_columns.has_areas(table, panel.coord_names):
            raise InputError(
                f"The column {name!r} changes within a site, but each site has one area. Give "
                "each area a site name of its own."
            )
    return checked(panel)


def taking_areas(method: Callable[..., R]) -> Callable[..., R]:
    """A method of a model or its results, whose new data may then repeat the sites' areas."""

    @wraps(method)
    def taking(self: Any, endog: Any, *args: Any, **kwargs: Any) -> R:
        model = getattr(self, "model", self)
        if isinstance(model._geometry, AreaGeometry) and isinstance(endog, pd.DataFrame):
            endog = _without_areas(endog, model._panel, model._geometry.areas)
        return method(self, endog, *args, **kwargs)

    return taking


def _without_areas(data: pd.DataFrame, panel: Panel, known: Areas) -> pd.DataFrame:
    """New data without their areas, which must be the sites' own to within rounding."""
    table, names = area_columns.in_model_system(data, panel), panel.coord_names
    if panel.site_name not in table or not area_columns.has_areas(table, names):
        return data
    distinct = table[table[panel.site_name].isin(panel.sites)].drop_duplicates(panel.site_name)
    sites = panel.sites.get_indexer(distinct[panel.site_name])
    given = area_columns.read_areas(distinct, names, (known.lower + known.upper)[sites] / 2)
    if given is not None:
        moves = np.hstack([given.lower - known.lower[sites], given.upper - known.upper[sites]])
        if (moved := np.abs(moves).max(axis=1) > 1e-6 * np.ptp(known.upper, axis=0).max()).any():
            raise InputError(
                f"The new data give {panel.site_name} {panel.sites[sites[moved]].tolist()[0]!r} "
                "another area than the model has. Each site has one area."
            )
    stale = [*area_columns.bound_names(names), area_columns.GEOMETRY]
    return table.drop(columns=stale, errors="ignore")


def with_sizes(panel: Panel, sizes: dict[str, Any], first: int = 0) -> Panel:
    """The panel with this exposure, or these trials, from the time at position `first` on."""
    for name, size in sizes.items():
        values = panel.extras.get(name, np.ones(panel.endog.shape)).copy()
        by_time = in_order(size, panel.times.index[first:], None)
        values[first:] = as_extra(by_time, name, values[first:].shape, panel.sites)
        column = panel.extra_columns.get(name, name)
        by_site = panel.site_table.drop(columns=column, errors="ignore")
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if np.array_equal(low, high, equal_nan=True):
            by_site[column] = low
        panel = replace(panel, extras=panel.extras | {name: values}, site_table=by_site)
    return panel


def with_site_columns(panel: Panel, areas: Any, source: Any) -> tuple[Panel, str | None]:
    """The panel with `areas` and `source` among its sites' columns, and the source's column."""
    table = panel.site_table
    if areas is not None:
        stale = [*area_columns.bound_names(panel.coord_names), area_columns.GEOMETRY]
        given = area_columns.area_table(areas, panel.coord_names, panel.sites)
        table = table.drop(columns=stale, errors="ignore").assign(**given)
    if source is not None and not isinstance(source, str):
        if isinstance(source, pd.Series) and set(source.index) == set(panel.sites):
            source = source.loc[panel.sites]
        if np.shape(source) != (len(panel.sites),):
            raise InputError(
                f"source must be a column's name, or a label for each of the {len(panel.sites)} "
                f"sites; got shape {np.shape(source)}."
            )
        table, source = table.assign(source=np.asarray(source)), "source"
    return replace(panel, site_table=table), source


def field_geometry(panel: Panel, correlation: Any, distance: str) -> Geometry:
    """The sites' geometry, with the areas that their columns describe."""
    geometry = geometry_of(panel, correlation, distance)
    areas = area_columns.read_areas(panel.site_table, panel.coord_names, geometry.coords)
    if isinstance(geometry, AreaGeometry) and areas and geometry.areas.keys() == areas.keys():
        return geometry
    parts = (geometry.coords, geometry.correlation, geometry.distance)
    if areas is None or areas.is_point.all():
        return Geometry(*parts) if isinstance(geometry, AreaGeometry) else geometry
    return AreaGeometry(*parts, areas)


def count_observations(panel: Panel, family: Family) -> tuple[Observations, Array]:
    """The checked counts and their sizes. A cell of size 0 tells nothing, and so is a gap."""
    size = panel.extras.get(family.size_name, np.ones(panel.endog.shape))
    try:
        family.check(panel.endog, size, panel.response_name)
    except InputError as error:
        named = _POSITION.sub(lambda at: panel.describe_cell(int(at[1]), int(at[2])), str(error))
        raise InputError(named) from None
    data = Observations(np.where(size > 0, panel.endog, np.nan), panel.exog)
    return data, np.where(data.gaps.observed, size, 0.0)
