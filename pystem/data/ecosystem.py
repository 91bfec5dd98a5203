"""GeoPandas and xarray objects as plain tables. Neither library is imported until one is met."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data import cf
from pystem.errors import InputError, require_extra, require_memory
from pystem.spatial.reference_systems import (
    DEGREES,
    check_distances,
    check_system,
    implied_system,
    in_unit,
    is_angular,
    reference_system,
    system_name,
    transformed,
)


class Located(NamedTuple):
    """A plain table, its coordinate columns, and what its reference system says of them."""

    table: pd.DataFrame
    coords: tuple[str, ...]
    distance: str | None = None
    crs: str | None = None


def is_geographic(data: Any) -> bool:
    """Whether this is a GeoSeries, or a GeoDataFrame that has a geometry."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is None:
        return False
    if isinstance(data, geopandas.GeoDataFrame):
        return data.active_geometry_name in data.columns
    return isinstance(data, geopandas.GeoSeries)


def is_xarray(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.Dataset | xarray.DataArray)


def locate(data: Any, coords: tuple[str, ...], *, check: bool = True) -> Located:
    """A GeoDataFrame's points as two columns, unless `coords` names other columns to use.

    With `check`, a reference system that does not suit a model of the points gives a warning.
    """
    table, points = _attributes(data), _points(data, None)
    geographic = data.crs is not None and data.crs.is_geographic
    if geographic and data.crs.axis_info[0].unit_name != "degree":
        return locate(data.to_crs(DEGREES), coords, check=check)
    names = coords or (("lon", "lat") if geographic else ("x", "y"))
    agree = len(names) == 2 and all(
        name not in table or _same(table[name], values)
        for name, values in zip(names, points.T, strict=True)
    )
    if coords and not agree:
        return Located(table, coords)
    if not agree:
        names = tuple(f"geometry_{name}" for name in names)
    return _with_system(_with_columns(table, names, points), names, data.crs, check)


def at_model_coordinates(data: Any, coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    """A GeoDataFrame as a table that has a model's coordinate columns, in the model's system."""
    table = _attributes(data)
    if crs is None and set(coords) <= set(table.columns):
        return table
    crs = _system_of_model(crs, coords)
    if len(coords) != 2 or (crs is None and data.crs is not None):
        raise _no_system(coords)
    return _with_columns(table, coords, _points(data, crs))


def with_points(table: pd.DataFrame, points: Array, crs: Any) -> Any:
    """A copy of a table as a GeoDataFrame whose geometry is these (rows, 2 or 3) points."""
    geopandas = require_extra("geopandas", "geo")
    geometry = geopandas.points_from_xy(*points.T, crs=crs and reference_system(crs))
    located = geopandas.GeoDataFrame(pd.DataFrame(table).copy(), geometry=geometry)
    located.attrs = dict(table.attrs)
    return located


def as_dataset(data: Any) -> Any:
    """A Dataset, or a DataArray as one."""
    return data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "value")


def dataset_table(data: Any, needed: Iterable[str] | None = None) -> pd.DataFrame:
    """A row for each combination of the dimensions that the `needed` variables have."""
    dataset = as_dataset(data)
    for name in list(dataset.dims):
        if isinstance(dataset.indexes.get(name), pd.MultiIndex):  # A stacked grid.
            dataset = dataset.reset_index(name)
    wanted = {str(name).casefold() for name in needed or ()}
    used = [v for name, v in dataset.variables.items() if str(name).casefold() in wanted]
    widest = used or sorted(dataset.data_vars.values(), key=lambda variable: variable.size)[-1:]
    kept = {dim for variable in widest for dim in variable.dims}
    dataset = dataset.drop_dims([dim for dim in dataset.dims if kept and dim not in kept])
    if not dataset.dims:
        raise InputError("The Dataset has no dimensions. It needs one for its sites or places.")
    require_memory(
        2.0 * np.prod(list(dataset.sizes.values()), dtype=float) * len(dataset.variables),
        f"A table of a Dataset with the dimensions {dict(dataset.sizes)}",
        "Select fewer places, times or variables.",
    )
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if name not in dataset.dims and (
            not used or name in dataset.coords or str(name).casefold() in wanted
        ):
            dataset[name] = cf.with_missing_values(name, variable)
    table = dataset.to_dataframe().reset_index()
    for name in table.columns:
        if len(table) and isinstance(table[name].iloc[0], bytes):  # NetCDF 3 has no strings.
            table[name] = table[name].str.decode("utf-8", errors="replace")
    return table


def locate_dataset(data: Any, table: pd.DataFrame, coords: tuple[str, ...]) -> Located:
    """A Dataset's `table`, with what the CF conventions say of its coordinates."""
    where = cf.horizontal(as_dataset(data), coords)
    if where is None or where.crs is None or set(where.names) - set(table.columns):
        return Located(table, coords)
    if coords and set(coords) != set(where.names):
        return Located(table, coords)
    return _with_system(table, where.names, where.crs)


def dataset_at_model_coordinates(
    data: Any, needed: Iterable[str], coords: Sequence[str], crs: str | None
) -> pd.DataFrame:
    """A Dataset as a table that has a model's coordinate columns, in the model's system."""
    dataset = as_dataset(data)
    where = cf.horizontal(dataset, coords, guess=True) if len(coords) == 2 else None
    named = {name.casefold() for name in coords} <= {str(k).casefold() for k in dataset.variables}
    if where is None or (named and (crs is None or set(where.names) != set(coords))):
        return dataset_table(dataset, needed)
    table = dataset_table(dataset, [*needed, *where.names])
    source, target = where.crs, _system_of_model(crs, coords)
    if source is None and where.unit and crs and not is_angular(crs):
        source = in_unit(crs, where.unit)
    if source is None:
        return table
    if target is None:
        raise _no_system(coords)
    points = table[list(where.names)].to_numpy(float)
    return _with_columns(table, coords, transformed(points, source, target))


def _system_of_model(crs: str | None, coords: Sequence[str]) -> Any:
    return crs or (
        DEGREES if coords[0].lower().startswith(("lon", "lng")) else implied_system(None, coords)
    )


def _no_system(coords: Sequence[str]) -> InputError:
    return InputError(
        f"The model's coordinates {list(coords)} have no reference system to which these "
        "points could be projected. Give them as columns, or fit the model to a GeoDataFrame."
    )


def _with_columns(table: pd.DataFrame, names: Sequence[str], points: Array) -> pd.DataFrame:
    return table.assign(**dict(zip(names, points.T, strict=True)))


def _with_system(
    table: pd.DataFrame, coords: tuple[str, ...], crs: Any, check: bool = True
) -> Located:
    if crs is None:
        return Located(table, coords)
    if check and crs != DEGREES:
        points = table[list(coords)].to_numpy(float)
        check_system(points, crs)
        check_distances(points, crs)
    distance = "great_circle" if is_angular(crs) else "euclidean"
    return Located(table, coords, distance, DEGREES if crs == DEGREES else system_name(crs))


def _attributes(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return pd.DataFrame(index=data.index)
    return pd.DataFrame(data.drop(columns=data.active_geometry_name))


def _points(data: Any, crs: str | None) -> Array:
    """(rows, 2) eastings and northings; NaN for a row without a point."""
    geometry = data.geometry
    if len(others := set(geometry.geom_type.dropna()) - {"Point"}):
        raise InputError(
            f"The geometry must be points, but has {', '.join(sorted(others))}. Use "
            "representative_point() or centroid to give each row one place."
        )
    if crs is not None and geometry.crs is not None:
        geometry = geometry.to_crs(crs)
    return np.asarray(geometry.bounds.to_numpy()[:, :2])


def _same(column: pd.Series, values: Array) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    return np.allclose(column.to_numpy(float, na_value=np.nan), values, 1e-9, 0, equal_nan=True)
