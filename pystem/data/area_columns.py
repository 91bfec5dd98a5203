"""How a table says that a row is an area: by the bounds of each coordinate, or by a polygon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data.columns import as_table, numbers, require_columns
from pystem.data.ecosystem import is_geographic
from pystem.data.panel import Panel
from pystem.errors import InputError, require_extra
from pystem.spatial.areas import Areas

GEOMETRY, _CENTRE = "geometry", "_area_centre"
_POINT, _POLYGONS = 0, (3, 6)  # shapely's numbers for the types of geometry.


def bound_names(coord_names: Sequence[str]) -> list[str]:
    """The columns of a rectangle: each coordinate's minimum, then each one's maximum."""
    return [f"{name}_{end}" for end in ("min", "max") for name in coord_names]


def has_areas(table: pd.DataFrame, coord_names: Sequence[str]) -> bool:
    """Whether the table has bounds or geometries."""
    return _bounds(table, coord_names)[0] is not None or _shapes(table, coord_names) is not None


def with_centres(table: pd.DataFrame, coord_names: Sequence[str]) -> pd.DataFrame:
    """The table with the centre of its area or geometry wherever a row lacks coordinates."""
    lower, upper = _bounds(table, coord_names)
    shapes = _shapes(table, coord_names)
    if lower is None and shapes is None:
        return table
    centres = np.full((len(table), len(coord_names)), np.nan)
    if lower is not None:
        centres = (lower + upper) / 2
    if shapes is not None:
        shapely = require_extra("shapely", "geo")
        points, rows = shapely.get_coordinates(shapely.centroid(shapes), return_index=True)
        centres[rows, :2] = points
    table = table.copy(deep=False)
    for name, centre in zip(coord_names, centres.T, strict=True):
        given = numbers(table[name]) if name in table else centre
        table[name] = np.where(np.isnan(given), centre, given)
    return table


def read_areas(table: pd.DataFrame, coord_names: Sequence[str], coords: Array) -> Areas | None:
    """The rows' areas, where rows without one are the points `coords`. None if all are points."""
    lower, upper = _bounds(table, coord_names)
    shapes = _shapes(table, coord_names)
    if lower is None and shapes is None:
        return None
    lower, upper = (
        coords.copy() if ends is None else np.where(np.isnan(ends), coords, ends)
        for ends in (lower, upper)
    )
    polygons = np.full(len(table), None)
    if shapes is not None and (rows := _polygon_rows(shapes, table.index, len(coord_names))).any():
        polygons[rows] = shapes[rows]
        lower[rows], upper[rows] = np.hsplit(
            require_extra("shapely", "geo").bounds(shapes[rows]), 2
        )
        _require_inside(coords[rows], lower[rows], upper[rows], table.index[rows])
    areas = Areas(lower, upper, polygons)
    return None if areas.is_point.all() and np.array_equal(lower, coords) else areas


def with_text_geometry(table: pd.DataFrame) -> pd.DataFrame:
    """A table whose polygons, if it has any, are well-known text in the column "geometry".

    A GeoDataFrame stays one, of the centres, so that its reference system is read as for points.
    """
    shapes = _shapes(table, ("x", "y"))
    if shapes is None or not _polygon_rows(shapes, table.index, 2).any():
        return table
    codes, distinct = pd.factorize(shapes)
    shapely = require_extra("shapely", "geo")
    text = _by_row(shapely.to_wkt(distinct, rounding_precision=-1), codes)
    plain = pd.DataFrame(table).drop(columns=_geometry_name(table)).assign(**{GEOMETRY: text})
    if not is_geographic(table):
        return plain
    plain[_CENTRE] = _by_row(shapely.centroid(distinct), codes)
    return require_extra("geopandas", "geo").GeoDataFrame(plain, geometry=_CENTRE, crs=table.crs)


def in_model_system(data: Any, panel: Panel) -> Any:
    """New data, with any geometry in the panel's reference system, and any polygons as text."""
    if not is_geographic(data):
        return data
    table = as_table(data, "The new data")
    if panel.crs and table.crs:
        table = table.to_crs(panel.crs)
    return with_text_geometry(with_centres(table, panel.coord_names))


def area_table(areas: Any, coord_names: Sequence[str], sites: pd.Index) -> pd.DataFrame:
    """The constructor's `areas` as columns, with a row for each site."""
    if isinstance(areas, pd.Series | pd.DataFrame) and set(areas.index) == set(sites):
        areas = areas.loc[sites]
    names = bound_names(coord_names)
    if isinstance(areas, pd.DataFrame) and set(names) <= set(areas.columns):
        areas = areas[names]
    items = np.asarray(getattr(areas, GEOMETRY, areas), dtype=object)
    if items.shape == (len(sites),) and not any(isinstance(item, float | int) for item in items):
        return with_text_geometry(pd.DataFrame({GEOMETRY: items}, index=sites))
    if items.shape != (len(sites), len(names)):
        raise InputError(
            f"areas must hold, for each of the {len(sites)} sites, a polygon (None for a point) or "
            f"the row {names} (NaN for a point); got shape {items.shape}."
        )
    return pd.DataFrame(as_floats(areas, "areas", allow_nan=True), sites, names)


def _bounds(table: pd.DataFrame, coord_names: Sequence[str]) -> tuple[Any, Any]:
    """Lower and upper corners, (m, d), NaN for points; None for a table without such columns."""
    names = bound_names(coord_names)
    # One stray column, such as x_max for a daily maximum, does not announce areas.
    if sum(name in table.columns for name in names) < 2:
        return None, None
    require_columns(table, names, "the bounds of areas")
    values = np.column_stack([numbers(table[name]) for name in names])
    lower, upper = np.hsplit(values, 2)
    sound = (np.isfinite(values).all(axis=1) & (lower <= upper).all(axis=1)) | np.isnan(values).all(
        axis=1
    )
    if not sound.all():
        row = int(np.argmin(sound))
        raise InputError(
            f"An area needs finite bounds with each minimum at most its maximum, but row "
            f"{table.index[row]} has {dict(zip(names, values[row].tolist(), strict=True))}. "
            "Correct them, or leave all of them NaN for a point."
        )
    return lower, upper


def _require_inside(coords: Array, lower: Array, upper: Array, labels: pd.Index) -> None:
    """Polygons in other units than the coordinates would give wrong distances, and no error."""
    if (outside := ((coords < lower) | (coords > upper)).any(axis=1)).any():
        row = int(np.argmax(outside))
        raise InputError(
            f"Row {labels[row]} has the coordinates {coords[row].tolist()}, but its polygon spans "
            f"{lower[row].tolist()} to {upper[row].tolist()}. Give the polygons in the units of "
            "the coordinates."
        )


def _by_row(distinct: Array, codes: Array) -> Array:
    """Undo `pd.factorize`, whose code for a blank is -1."""
    return np.asarray(np.append(distinct, np.array([None]))[codes])


def _geometry_name(table: pd.DataFrame) -> Any:
    name = table.active_geometry_name if is_geographic(table) else GEOMETRY
    return GEOMETRY if name == _CENTRE else name


def _shapes(table: pd.DataFrame, coord_names: Sequence[str]) -> Array | None:
    """The rows' shapely objects, with None for rows that have none; None without such a column."""
    name = _geometry_name(table)
    if name not in table.columns or len(coord_names) < 2:
        return None
    items = np.array(table[name], dtype=object)
    items[pd.isna(items)] = None
    first = next((item for item in items if item is not None), None)
    if isinstance(first, str) and first.upper().startswith(("POLYGON", "MULTIPOLYGON", "POINT")):
        shapely = require_extra("shapely", "geo")
        codes, texts = pd.factorize(items)
        try:
            return _by_row(shapely.from_wkt(texts), codes)
        except (shapely.errors.ShapelyError, TypeError) as error:
            raise InputError(f"Column {name!r} must hold well-known text ({error}).") from error
    return items if hasattr(first, "geom_type") else None


def _polygon_rows(shapes: Array, labels: pd.Index, dimensions: int) -> Array:
    shapely = require_extra("shapely", "geo")
    kinds = shapely.get_type_id(shapes)
    flags = np.isin(kinds, _POLYGONS)
    unusable = ~flags & (kinds > _POINT)
    unusable[flags] = ~shapely.is_valid(shapes[flags]) | ~(shapely.area(shapes[flags]) > 0)
    if unusable.any():
        shape = shapes[np.argmax(unusable)]
        raise InputError(
            f"A geometry must be a point or a valid polygon with an area, but row "
            f"{labels[np.argmax(unusable)]} has a {shape.geom_type} of area {shape.area:g} "
            f"({shapely.is_valid_reason(shape)}). Repair it with make_valid(), or buffer a line."
        )
    if flags.any() and dimensions != 2:
        raise InputError(f"Polygons need two coordinates, and the model has {dimensions}.")
    return flags
