"""Rasters as covariates: their values at stations, and on a grid to predict on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.data import ecosystem
from pystem.data.columns import as_table, listing, match_columns, numbers, require_columns
from pystem.data.ecosystem import with_points
from pystem.errors import InputError, require_memory, warn
from pystem.io import regions
from pystem.io.raster_sources import Raster
from pystem.io.resampling import METHODS, at_pixels, on_cells
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import (
    check_system,
    implied_system,
    is_angular,
    own_system,
    system_name,
)

__all__ = ["read_rasters", "sample_rasters"]


def sample_rasters(
    data: Any,
    rasters: Mapping[str, Any],
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    time: str | None = None,
) -> Any:
    """A table with a new column for each raster: the value of the cell in which each row lies.

    A row outside a raster, or on a cell without data, gets NaN and a warning.

    Parameters
    ----------
    data : DataFrame or GeoDataFrame
        The measurements, or the stations.
    rasters : dict
        For each new column, a GeoTIFF or NetCDF file, or an xarray DataArray. A file with several
        bands or variables gives the one of the column's name, or the one after a colon, as in
        ``"terrain.tif:2"``.
    coords, crs
        The two coordinate columns and their reference system. A GeoDataFrame needs neither.
    time : str, optional
        The time column, for a NetCDF variable that changes with time. A row gets the mean of the
        layers in its hour, day, month or year, or the layer whose CF bounds hold it.

    Returns
    -------
    GeoDataFrame
        A model that is fitted to it knows the reference system.
    """
    return sampled(data, rasters, coords, crs, time)


def sampled(
    data: Any,
    rasters: Mapping[str, Any],
    coords: Any,
    crs: Any,
    time: str | None,
    among: Any = None,
) -> Any:
    """`sample_rasters`, for times `among` those of a fit, which show how long each lasts."""
    table, points, system = station_points(data, coords, crs)
    if crs is not None:
        check_system(points, system)
    if time is not None:
        require_columns(table := match_columns(table, [time]), [time], "the argument time")
    for name, source in _named(rasters).items():
        with Raster.open(name, source, time) as raster:
            table = table.assign(
                **{name: _at_points(raster, points, system, table.get(time), among)}
            )
            system = system or raster.crs
    return with_points(table, points, system)


def station_points(data: Any, coords: Any, crs: Any) -> tuple[pd.DataFrame, Array, Any]:
    """A table, the (rows, 2) points of its geometry or else its `coords`, and their system."""
    names = _two_names(coords)
    table = plain = match_columns(as_table(data, "data"), names)
    if ecosystem.is_geographic(table):
        plain, names, _, own = ecosystem.locate(table, names, check=False)
        table, crs = plain[plain.columns.intersection(table.columns)], own_system(own, crs)
    if not names:
        raise InputError("Name the two coordinate columns, as in coords=['x', 'y'].")
    require_columns(plain, names, "the coordinates")
    points = np.column_stack([numbers(plain[name]) for name in names])
    return table, points, implied_system(crs, names, points=points)


def read_rasters(
    rasters: Mapping[str, Any],
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    spacing: float | None = None,
    clip: Any = None,
    resampling: Mapping[str, str] | None = None,
    time: str = "time",
    times: Any = None,
) -> Any:
    """Rasters on one grid, as a table of places for `krige` and `aggregate`.

    Cells in which a raster has no data are left out.

    Parameters
    ----------
    rasters : dict
        For each column, a raster as in `sample_rasters`.
    coords, crs
        The names and the reference system of the model's coordinates. The rasters are reprojected
        to that system, which by default is the first one's.
    spacing : float, optional
        The side of a cell, in the unit of `crs`. By default the cells are the first raster's.
    clip : optional
        An outline: a GeoPackage, Shapefile or GeoJSON file, or polygons from GeoPandas. Only the
        cells that it touches are kept.
    resampling : dict, optional
        For a column, what a new cell takes from the old ones: their "average" (the default), their
        "sum" for counts such as a population, their "mode" for classes such as land cover, the
        "nearest" one, or a "bilinear" interpolation at its centre. In the first three, an old cell
        counts by the exact share of it that the new one covers.
    time : str
        The name of the time column, if a NetCDF variable changes with time.
    times : array_like, optional
        The times that are wanted of such a variable, matched as in `sample_rasters`: days take the
        means of hourly layers. By default they are the first such raster's own.

    Returns
    -------
    GeoDataFrame
        A row for each cell, or for each cell and time, with its centre as the geometry.
    """
    names = _two_names(coords)
    lattice, crs = raster_lattice(rasters, implied_system(crs, names), spacing, clip, time=time)
    names = names or (("lon", "lat") if is_angular(crs) else ("x", "y"))
    table = raster_table(rasters, lattice, names, crs, clip, resampling or {}, time, times)
    return with_points(table, table[list(names)].to_numpy(), crs)


def raster_lattice(
    rasters: Mapping[str, Any],
    crs: Any,
    spacing: float | None,
    clip: Any,
    corners: Any = None,
    time: str | None = None,
) -> tuple[Lattice, Any]:
    """The grid for some rasters, and its system: `crs`, or else the first raster's.

    It spans the box between `corners`, or else the outline `clip`, or else the first raster.
    """
    if spacing is not None and not 0 < spacing < np.inf:
        raise InputError(f"spacing must be a length above 0; got {spacing!r}.")
    with Raster.open(*next(iter(_named(rasters).items())), time) as first:
        crs = crs or first.crs
        if corners is None and clip is not None:
            corners = regions.outline_bounds(clip, crs)
        lattice = first.lattice_in(crs, corners)
    if spacing is None:
        return lattice, crs
    pattern = Lattice(spacing / 2, spacing / 2, spacing, spacing, 1, 1, lattice.angular)
    return pattern.spanning(np.reshape(lattice.bounds, (2, 2)) if corners is None else corners), crs


def raster_table(
    rasters: Mapping[str, Any],
    lattice: Lattice,
    coords: Sequence[str],
    crs: Any,
    clip: Any,
    resampling: Mapping[str, str],
    time: str,
    times: Any = None,
    among: Any = None,
) -> pd.DataFrame:
    """The cells of a grid that touch the outline `clip`, if any, and have data in all rasters.

    If a raster changes with time, each cell has a row for each of `times`; or else for those that
    it has `among` a fit's times, which are as in `sampled`; or else for its own.
    """
    if set(resampling) - set(rasters) or set(resampling.values()) - set(METHODS):
        raise InputError(
            f"resampling must give one of {listing(METHODS)} for some of the rasters "
            f"{listing(rasters)}; got {resampling!r}."
        )
    if taken := set(rasters) & {*coords, time}:
        raise InputError(f"{listing(taken)} is a coordinate or the time. Rename that raster.")
    times = None if times is None else pd.Series(times).drop_duplicates()
    lattice.require_memory(6 + len(rasters))
    table = pd.DataFrame(centres := lattice.centres(), columns=list(coords))
    if clip is not None:
        table = table[regions.touched(clip, centres, crs, lattice.record)]
    for name, source in rasters.items():
        with Raster.open(name, source, time) as raster:
            if time not in table and raster.times is not None and len(raster.times) > 1:
                if times is None:
                    times = raster.times.labels if among is None else raster.times.filled(among)
                table = _at_each_time(table, time, times)
            when = table.get(time, among if times is None else times)
            method = resampling.get(name, "average")
            values = _in_cells(raster, lattice, table.index, crs, method, when, among)
            table = table.assign(**{name: values}).dropna(subset=name)
            if table.empty:
                raise InputError(
                    f"The raster {name!r} has no data in any cell of the grid, which spans "
                    f"{np.round(lattice.bounds, 3).tolist()}. {raster.advice(crs)}"
                )
    table.attrs = {"coords": list(coords), "crs": crs and system_name(crs), "grid": lattice.record}
    return table.reset_index(drop=True)


def _at_each_time(table: pd.DataFrame, name: str, times: Any) -> pd.DataFrame:
    require_memory(
        2.0 * (table.shape[1] + 2) * len(table) * len(times),
        f"A table of {len(table):,} cells at {len(times):,} times",
        "Use an outline, larger cells or fewer times.",
    )
    rows = np.tile(np.arange(len(table)), len(times))
    return table.iloc[rows].assign(**{name: times.array.repeat(len(table))})


def _in_cells(
    raster: Raster,
    lattice: Lattice,
    cells: pd.Index,
    crs: Any,
    method: str,
    times: pd.Series | None,
    among: Any,
) -> Array:
    """The values in some cells of a grid in the system `crs`, at their `times`."""
    if raster.crs and not crs:
        raise InputError(
            f"The raster {raster.name!r} is in {raster.crs.name}, and the grid has no reference "
            "system to which it could be projected. Name that of the coordinates with crs=."
        )
    layers, weights, when = _layers(raster, times, among)
    if method == "mode" and weights.nnz > weights.shape[0]:
        raise InputError(
            f"The raster {raster.name!r} has several layers within one time, and classes have no "
            "mean. Select one layer for each time."
        )
    distinct, which = np.unique(cells, return_inverse=True)
    placed = replace(raster, crs=raster.crs or crs)
    return np.asarray(
        (weights @ on_cells(placed, layers, lattice, distinct, crs, method))[when, which]
    )


def _at_points(
    raster: Raster, points: Array, crs: Any, times: pd.Series | None, among: Any
) -> Array:
    """The values of the pixels that hold (m, 2) points in the system `crs`, at their `times`."""
    if raster.times is not None and len(raster.times) > 1 and times is None:
        raise InputError(f"The raster {raster.name!r} changes with time. Name that with time=.")
    given = np.isfinite(points).all(axis=1)
    which, distinct = pd.factorize(points[given] @ [1, 1j])
    places = np.column_stack([distinct.real, distinct.imag])
    layers, weights, when = _layers(raster, None if times is None else times[given], among)
    placed = replace(raster, crs=raster.crs or crs)
    found = weights @ at_pixels(placed, layers, pixels := placed.pixels(places, crs))
    inside, missed = raster.holds(pixels), np.isnan(found).all(axis=0)
    if missed.any():
        message = (
            f"The raster {raster.name!r} misses {missed.sum()} of the {len(places)} places: "
            f"{(~inside).sum()} lie outside it, and {(missed & inside).sum()} on cells without "
            f"data. The first is at {places[missed][0].tolist()}."
        )
        if missed.all():
            raise InputError(f"{message} {raster.advice(crs)}")
        warn(f"{message} They get no value; drop them, or fill it in.")
    if raster.crs and not crs:
        warn(
            f"The coordinates are taken to be in the system of the raster {raster.name!r}, "
            f"{raster.crs.name}. Name theirs with crs=."
        )
    values = np.full(len(points), np.nan)
    values[given] = found[when, which]
    return values


def _layers(raster: Raster, times: pd.Series | None, among: Any = None) -> tuple[Array, Any, Array]:
    """The layers that some times need, their weights in each distinct time, and each time's row."""
    if raster.times is not None and times is not None and len(raster.times) == 1:
        raster.times.check_single(times, among)
    if raster.times is None or times is None or len(raster.times) == 1:
        return np.zeros(1, int), sparse.eye_array(1, format="csr"), np.zeros(1, int)
    when, distinct = pd.factorize(times, use_na_sentinel=False)
    weights = raster.times.weights(pd.Index(distinct), among)
    layers = np.unique(weights.indices)
    return layers, weights[:, layers], when


def _named(rasters: Any) -> Mapping[str, Any]:
    if not isinstance(rasters, Mapping) or not rasters:
        raise InputError(
            f"rasters must name each column's file, as in {{'altitude': 'dem.tif'}}; got "
            f"{rasters!r:.60}."
        )
    return rasters


def _two_names(coords: Any) -> tuple[str, ...]:
    if coords is not None and (isinstance(coords, str) or len(coords) != 2):
        raise InputError(f"With rasters, coords must name two columns; got {coords!r}.")
    return () if coords is None else tuple(coords)
