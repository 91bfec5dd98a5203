"""Tables of predictions as xarray and GeoPandas objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.cf import FALSE_ORIGIN
from pystem.data.columns import as_table, finite_columns, require_columns
from pystem.data.ecosystem import with_points
from pystem.errors import InputError, require_extra, require_memory
from pystem.spatial.lattice import node_positions
from pystem.spatial.reference_systems import (
    check_system,
    continuous,
    implied_system,
    is_angular,
    projection,
    reference_system,
    unit_length,
)

_MIN_GRID_SHARE = 0.1
_LONG_NAMES = {
    "mean": "predicted {}",
    "median": "median of {}",
    "mean_se": "standard error of the predicted {}",
    "mean_ci_lower": "lower limit of the interval for {}",
    "mean_ci_upper": "upper limit of the interval for {}",
    "mc_se": "Monte Carlo error of the predicted {}",
    "exceedance": "probability that {} lies above the limit",
}


class Described(NamedTuple):
    """A table of predictions, its identifying columns and places, and its pyproj system or None."""

    table: pd.DataFrame
    coords: list[str]
    points: Array
    crs: Any
    time: Any
    site: Any


def to_xarray(
    predictions: pd.DataFrame,
    *,
    coords: Sequence[str] | None = None,
    time: str | None = None,
    site: str | None = None,
    crs: Any = None,
) -> Any:
    """A table of predictions as an xarray Dataset that follows the CF conventions.

    Places on a regular grid give the dimensions (time, y, x), with NaN in cells that were left
    out. Named or scattered places give (time, site). Times with a zone become UTC, and periods
    their start.

    Parameters
    ----------
    predictions
        As `krige` returns it.
    coords, time, site, crs
        The identifying columns, and a reference system such as "EPSG:4326". By default they are
        the ones that `krige` recorded in ``predictions.attrs``.
    """
    xarray = require_extra("xarray", "geo")
    table, coords, points, crs, time, site = described(predictions, coords, crs, time, site)
    axes: dict[str, tuple[Array, Any]] = {}
    if time is not None:
        axes[time] = as_instants(table[time]).factorize(sort=True)
    across = np.column_stack([continuous(points[:, 0]), points[:, 1:]])
    grid = _grid_axes(across if is_angular(crs) else points) if site is None else None
    labels: dict[str, Any] = {}
    if grid is not None:
        axes |= dict(zip(coords[::-1], grid[::-1], strict=True))
    else:
        dimension = site or "site"
        keys = table[coords if site is None else [site, *coords]]
        codes = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
        first = np.unique(codes, return_index=True)[1]
        names = np.arange(len(first)) if site is None else table[site].to_numpy()[first]
        axes[dimension] = codes, names
        labels = {name: (dimension, points[first, j]) for j, name in enumerate(coords)}
    labels = {name: np.asarray(values) for name, (_, values) in axes.items()} | labels
    values = table.drop(columns=[name for name in {*coords, time, site} if name is not None])
    dataset = xarray.Dataset(_variables(values, axes), labels, {"Conventions": "CF-1.9"})
    about = getattr(predictions, "attrs", {})
    dataset.attrs |= {key: str(about[key]) for key in ("response", "period") if about.get(key)}
    for name, variable in dataset.data_vars.items():
        known = _LONG_NAMES.get(name)
        variable.attrs["long_name"] = (
            known.format(about.get("response") or "value") if known else str(name)
        )
    if time is not None and dataset[time].dtype.kind == "M":
        dataset[time].attrs |= {"standard_name": "time", "axis": "T"}
    if grid is None:
        dataset.attrs["featureType"] = "point" if time is None else "timeSeries"
        if time is not None:
            dataset[dimension].attrs["cf_role"] = "timeseries_id"
    return _with_grid_mapping(dataset, coords, crs)


def to_geodataframe(
    predictions: pd.DataFrame, *, coords: Sequence[str] | None = None, crs: Any = None
) -> Any:
    """A table of predictions as a GeoDataFrame of points, with all of its columns.

    `coords` and `crs` are by default the ones that `krige` recorded in ``predictions.attrs``.
    """
    require_extra("geopandas", "geo")
    table, coords, points, crs, _, _ = described(predictions, coords, crs)
    if len(coords) < 2:
        raise InputError(f"Points need two or three coordinates, and the table has only {coords}.")
    return with_points(table, points, crs)


def described(
    predictions: Any, coords: Any = None, crs: Any = None, time: Any = None, site: Any = None
) -> Described:
    """What the user says of a table of predictions, and for the rest what `krige` recorded."""
    table, about = as_table(predictions, "predictions"), getattr(predictions, "attrs", {})
    coords = about.get("coords") if coords is None else coords
    if coords is None or not len(coords):
        raise InputError(
            "The table does not record its coordinate columns, as the result of krige does. Name "
            "them, as in coords=['x', 'y'], or write CSV or Parquet."
        )
    names = [coords] if isinstance(coords, str) else list(coords)
    points = finite_columns(table, names, "the coordinates")
    if crs is not None:
        check_system(points, crs)
    elif (crs := about.get("crs")) is None:
        crs = implied_system(None, names, about.get("distance"), points)
    time, site = (_role(about, table, *given) for given in (("time", time), ("site", site)))
    return Described(
        table, names, points, None if crs is None else reference_system(crs), time, site
    )


def _role(about: dict[str, Any], table: pd.DataFrame, role: str, name: str | None) -> Any:
    if name is not None:
        require_columns(table, [name], f"the argument {role}")
        return name
    recorded = about.get(role)
    return recorded if recorded in table.columns else None


def geometry_column(table: pd.DataFrame) -> Any:
    """The name of a table's column of GeoPandas geometry, or None."""
    return next((name for name, dtype in table.dtypes.items() if dtype.name == "geometry"), None)


def time_labels(times: pd.Index, over: Any) -> pd.Index:
    """Times as text. For figures `over` years, months or days, each names its whole period."""
    form = {"year": "%Y", "month": "%Y-%m", "day": "%Y-%m-%d"}.get(over)
    return times.strftime(form) if form and hasattr(times, "strftime") else times.astype(str)


def as_instants(times: pd.Series) -> pd.Series:
    """Times in a type that every format has."""
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.dt.to_timestamp()
    return times.dt.tz_convert(None) if isinstance(times.dtype, pd.DatetimeTZDtype) else times


def _with_grid_mapping(dataset: Any, coords: Sequence[str], crs: Any) -> Any:
    """A Dataset whose attributes describe its coordinates and their system, which may be None."""
    for name, axis in zip(coords, "XYZ", strict=False):
        dataset[name].attrs |= {"axis": axis, "long_name": str(name)}
        dataset[name].encoding["_FillValue"] = None
    if not is_angular(crs):
        _keep_from_longitudes(dataset[coords[0]])
    if crs is None:
        return dataset
    mapping, described = crs.to_cf(), {each.get("axis"): each for each in crs.cs_to_cf()}
    for name, axis in zip(coords, "XY", strict=False):
        dataset[name].attrs |= {k: v for k, v in described.get(axis, {}).items() if k != "axis"}
        if crs.is_projected and unit_length(crs) == 1000:
            dataset[name].attrs["units"] = "km"
    if crs.is_projected:  # CF wants these in the unit of the coordinates, and pyproj copies them.
        in_metres = _false_origin(crs)
        mapping |= {k: in_metres[k] / unit_length(crs) for k in in_metres if k in mapping}
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = "spatial_ref"
    return dataset.assign_coords(spatial_ref=((), 0, mapping))


def _keep_from_longitudes(eastings: Any) -> None:
    """GDAL takes a variable with axis="X" for longitudes, and moves it by 360 if it lies here."""
    if 180 < eastings.min() <= eastings.max() <= 540:
        del eastings.attrs["axis"]
        eastings.attrs["standard_name"] = "projection_x_coordinate"


def _false_origin(crs: Any) -> dict[str, float]:
    return {
        key: each.value * each.unit_conversion_factor
        for key in FALSE_ORIGIN
        for each in projection(crs).params
        if key.removeprefix("false_") in each.name.lower()
    }


def _grid_axes(points: Array) -> list[tuple[Array, Array]] | None:
    """Each row's position on each axis, and the axes, if the points are cells of one grid."""
    axes = [pd.factorize(column, sort=True) for column in points.T]
    sizes = [len(values) for _, values in axes]
    if not len(points) or np.prod(sizes, dtype=float) * _MIN_GRID_SHARE > len(points):
        return None
    places = len(np.unique(np.ravel_multi_index([codes for codes, _ in axes], sizes)))
    if places == np.prod(sizes):
        return axes if min(sizes) > 1 or len(sizes) == 1 else None
    if places <= max(sizes):  # Any few points lie on the grid of their own coordinates.
        return None
    even = [_evenly_spaced(*axis) for axis in axes]
    filled = [axis for axis in even if axis is not None]
    cells = np.prod([len(values) for _, values in filled], dtype=float)
    return filled if len(filled) == len(axes) and places >= _MIN_GRID_SHARE * cells else None


def _evenly_spaced(codes: Array, values: Array) -> tuple[Array, Array] | None:
    """An axis with its absent lines put back, as between two islands."""
    positions = node_positions(values)
    if positions is None or positions[-1] * _MIN_GRID_SHARE > len(values):
        return None
    return positions[codes], np.interp(np.arange(positions[-1] + 1), positions, values)


def _variables(values: pd.DataFrame, axes: dict[str, tuple[Array, Any]]) -> dict[str, Any]:
    shape = [len(labels) for _, labels in axes.values()]
    require_memory(
        np.prod(shape, dtype=float) * values.shape[1],
        f"A Dataset of shape {shape}",
        "Write scattered places and times as CSV, Parquet or GeoPackage.",
    )
    cells = np.ravel_multi_index([codes for codes, _ in axes.values()], shape)
    repeated = pd.Index(cells).duplicated()
    if repeated.any() and (repeated & ~values.assign(_cell=cells).duplicated().to_numpy()).any():
        raise InputError(
            "Some rows give different values for one place and time, and a Dataset has one cell "
            "for each. Give the rows different site names, or keep the table."
        )
    rows = np.full(int(np.prod(shape)), -1)
    rows[cells] = np.arange(len(cells))
    return {
        name: (tuple(axes), np.asarray(column.array.take(rows, allow_fill=True)).reshape(shape))
        for name, column in values.items()
    }
