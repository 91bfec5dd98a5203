"""A model's data arguments, read into a panel and the geometry of its sites.

Exposures, areas and sources go into the panel too, and so follow the data through forecasts,
`append`, resampling and stored files.
"""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data import area_columns
from pystem.data.checks import check_full_rank
from pystem.data.columns import located_table, match_labels
from pystem.data.ecosystem import is_geographic
from pystem.data.from_arrays import as_extra, panel_from_arrays
from pystem.data.from_table import panel_from_table
from pystem.data.panel import Panel
from pystem.errors import InputError, users_frame
from pystem.spatial.areas import AreaGeometry, Areas
from pystem.spatial.distance import check_coords, check_distance
from pystem.spatial.geometry import Geometry


def as_panel(endog: Any, exog: Any, coords: Any) -> Panel:
    """The constructor's data arguments as a panel. Our own code passes one ready made."""
    return endog if isinstance(endog, Panel) else checked(panel_from_arrays(endog, exog, coords))


def checked(panel: Panel) -> Panel:
    """A user's panel, unless its covariates are collinear. A blank one serves for simulation."""
    if not np.isnan(panel.endog).all():
        check_full_rank(panel)
    return panel


def caller_names() -> Mapping[str, Any]:
    """The variables of the nearest caller outside pystem, for use in formulas."""
    frame, _ = users_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def geometry_of(panel: Panel, correlation: Any, distance: str) -> Geometry:
    """The sites' geometry."""
    if isinstance(correlation, Geometry):
        if np.array_equal(correlation.coords, panel.coords):  # type: ignore[arg-type]
            return correlation
        correlation, distance = correlation.correlation, correlation.distance
    if panel.coords is None:
        raise InputError("coords is required: one row of coordinates for each site.")
    return Geometry(panel.coords, correlation, distance_of(panel, distance))


def distance_of(panel: Panel, distance: str, *, check: bool = True) -> str:
    """The distance to use. A geographic reference system in the data overrides a plane."""
    check_distance(distance)
    if panel.distance == "euclidean" and distance == "great_circle":
        raise InputError(
            f'distance="great_circle" needs degrees, but the data are projected ({panel.crs}). '
            "Leave distance out."
        )
    if panel.coords is not None and check:
        check_coords(panel.coords, panel.distance or distance, panel.coord_names)
    return panel.distance or distance


def require_variation(variance: float, panel: Panel) -> None:
    """Refuse to estimate variances from data that have none."""
    if variance == 0:
        raise InputError(
            f"{panel.response_name} is constant, or an exact function of the covariates, so there "
            "is no variation to model. Check the response column."
        )


def own_copies(options: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments to build the model again from, safe from the caller's later changes to them."""
    mutable = np.ndarray | list | dict | pd.Series | pd.DataFrame
    return {
        name: deepcopy(value) if isinstance(value, mutable) else value
        for name, value in options.items()
    }


def in_order(value: Any, rows: Iterable[Any] | None, columns: Iterable[Any] | None) -> Any:
    """A Series or DataFrame with each axis sorted like these names, if it lists just those.

    A Series is one row. Other axes, and other values, are left to be read by position.
    """
    if isinstance(value, pd.Series):
        return value.iloc[_positions(value.index, columns)]
    if isinstance(value, pd.DataFrame):
        return value.iloc[_positions(value.index, rows), _positions(value.columns, columns)]
    return value


def _positions(labels: pd.Index, names: Iterable[Any] | None) -> Array:
    # As text, which is what the names of states are.
    found = {str(label): position for position, label in enumerate(labels)}
    wanted = [] if names is None else [str(name) for name in names]
    if len(found) == len(labels) == len(wanted) and found.keys() == set(wanted):
        return np.array([found[name] for name in wanted], int)
    return np.arange(len(labels))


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
    (table, coords), columns = located_table(data, coords), {}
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
    if is_geographic(table):  # Its points became the coordinates; any polygons are text by now.
        table = pd.DataFrame(table.drop(columns=table.active_geometry_name))
    for name in (*area_columns.bound_names(panel.coord_names), area_columns.GEOMETRY):
        lost = name in table and name not in panel.site_table and table[name].notna().any()
        if lost and area_columns.has_areas(table, panel.coord_names):
            raise InputError(
                f"The column {name!r} changes within a site, but each site has one area. Give "
                "each area a site name of its own."
            )
    return checked(panel)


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
    if geometry.areas is not None and areas and geometry.areas.keys() == areas.keys():
        return geometry
    parts = (geometry.coords, geometry.correlation, geometry.distance)
    if areas is None or areas.is_point.all():
        return geometry if geometry.areas is None else Geometry(*parts)
    return AreaGeometry(*parts, areas)


def without_areas(data: pd.DataFrame, panel: Panel, known: Areas) -> pd.DataFrame:
    """New data without their areas, which must be the sites' own to within rounding."""
    table, names = area_columns.in_model_system(data, panel), panel.coord_names
    if panel.site_name not in table or not area_columns.has_areas(table, names):
        return data
    distinct = table.drop_duplicates(panel.site_name)
    sites = match_labels(distinct[panel.site_name], panel.sites)
    distinct, sites = distinct[sites >= 0], sites[sites >= 0]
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
