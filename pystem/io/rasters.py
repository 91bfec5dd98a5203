"""Rasters as covariates: their values at stations, and on a grid to predict on."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data import cf, ecosystem
from pystem.data.columns import as_table, listing, match_columns, numbers, require_columns
from pystem.data.ecosystem import with_points
from pystem.errors import InputError, require_extra, require_memory, warn
from pystem.io import regions
from pystem.io.files.formats import naming_file
from pystem.io.files.geo import file_and_part, is_netcdf, reading
from pystem.io.geo_objects import as_instants
from pystem.io.geotiff import geotransform, profile
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import (
    check_system,
    continuous,
    implied_system,
    in_unit,
    is_angular,
    own_system,
    reference_system,
    system_name,
    transformed,
    unit_length,
    wrapped,
)

__all__ = ["read_rasters", "sample_rasters"]

_RESAMPLING = ("average", "sum", "mode", "nearest", "bilinear")
# GDAL reprojects only what has a system. This stands in where neither side has one.
_PLANE = "EPSG:3857"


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
        The time column, for a NetCDF variable that changes with time.

    Returns
    -------
    GeoDataFrame
        A model that is fitted to it knows the reference system.
    """
    table, points, system = station_points(data, coords, crs)
    if crs is not None:
        check_system(points, system)
    if time is not None:
        require_columns(table := match_columns(table, [time]), [time], "the argument time")
    for name, source in _named(rasters).items():
        with Raster.open(name, source) as raster:
            table = table.assign(**{name: raster.at(points, system, table.get(time))})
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
        "nearest" one, or a "bilinear" interpolation.
    time : str
        The name of the time column, if a NetCDF variable changes with time.

    Returns
    -------
    GeoDataFrame
        A row for each cell, or for each cell and time, with its centre as the geometry.
    """
    names = _two_names(coords)
    lattice, crs = raster_lattice(rasters, implied_system(crs, names), spacing, clip)
    names = names or (("lon", "lat") if is_angular(crs) else ("x", "y"))
    table = raster_table(rasters, lattice, names, crs, clip, resampling or {}, time)
    return with_points(table, table[list(names)].to_numpy(), crs)


def raster_lattice(
    rasters: Mapping[str, Any], crs: Any, spacing: float | None, clip: Any, corners: Any = None
) -> tuple[Lattice, Any]:
    """The grid for some rasters, and its system: `crs`, or else the first raster's.

    It spans the box between `corners`, or else the outline `clip`, or else the first raster.
    """
    if spacing is not None and not 0 < spacing < np.inf:
        raise InputError(f"spacing must be a length above 0; got {spacing!r}.")
    with Raster.open(*next(iter(_named(rasters).items()))) as first:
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
) -> pd.DataFrame:
    """The cells of a grid that touch the outline `clip`, if any, and have data in all rasters."""
    if set(resampling) - set(rasters) or set(resampling.values()) - set(_RESAMPLING):
        raise InputError(
            f"resampling must give one of {listing(_RESAMPLING)} for some of the rasters "
            f"{listing(rasters)}; got {resampling!r}."
        )
    if taken := set(rasters) & {*coords, time}:
        raise InputError(f"{listing(taken)} is a coordinate or the time. Rename that raster.")
    lattice.require_memory(6 + len(rasters))
    table = pd.DataFrame(centres := lattice.centres(), columns=list(coords))
    if clip is not None:
        table = table[regions.touched(clip, centres, crs, lattice.record)]
    for name, source in rasters.items():
        with Raster.open(name, source) as raster:
            values = raster.on(lattice, crs, resampling.get(name, "average"))
            layer = np.zeros(1, int)
            if raster.times is not None:
                if time not in table:
                    count = len(table)
                    table = table.iloc[np.tile(np.arange(count), len(values))]
                    table = table.assign(**{time: raster.times.repeat(count)})
                layer = raster.layers(table[time])
            table = table.assign(**{name: values[layer, table.index]}).dropna(subset=name)
            if table.empty:
                raise InputError(
                    f"The raster {name!r} has no data in any cell of the grid, which spans "
                    f"{np.round(lattice.bounds, 3).tolist()}. {raster.advice(crs)}"
                )
    table.attrs = {"coords": list(coords), "crs": crs and system_name(crs), "grid": lattice.record}
    return table.reset_index(drop=True)


@dataclass(frozen=True)
class Raster:
    """Some `bands` of an open rasterio dataset: one, or one for each of the `times`."""

    name: str
    dataset: Any
    bands: list[int]
    crs: Any
    times: pd.Index | None = None

    @classmethod
    @contextmanager
    def open(cls, name: str, source: Any) -> Iterator["Raster"]:
        """The raster for the column `name`, from a file or from xarray."""
        rasterio = require_extra("rasterio", "geo")
        with ExitStack() as stack:
            stack.enter_context(naming_file(source))
            if ecosystem.is_xarray(source):
                yield _from_xarray(name, ecosystem.as_dataset(source), None, stack)
                return
            if not isinstance(source, str | os.PathLike):
                raise InputError(
                    f"The raster {name!r} must be the name of a GeoTIFF or NetCDF file, or an "
                    f"xarray DataArray; got {type(source).__name__}."
                )
            file, part = file_and_part(source)
            local = stack.enter_context(reading(file, "NetCDF" if is_netcdf(file) else "GeoTIFF"))
            if is_netcdf(file):
                dataset = stack.enter_context(require_extra("xarray", "geo").open_dataset(local))
                yield _from_xarray(name, dataset, part, stack)
                return
            dataset = stack.enter_context(rasterio.open(local, driver="GTiff"))
            if dataset.transform.is_identity:
                raise InputError("The image does not say where it lies. Give a GeoTIFF.")
            bands = {str(i): i for i in dataset.indexes}
            bands |= {text: i for i, text in enumerate(dataset.descriptions, 1) if text}
            band = bands[_choose(bands, dataset.count, part, name)]
            yield cls(name, dataset, [band], dataset.crs and reference_system(dataset.crs.to_wkt()))

    def at(self, points: Array, crs: Any, times: pd.Series | None) -> Array:
        """The values of the cells that hold (m, 2) points, whose system is `crs`."""
        given = np.isfinite(points).all(axis=1)
        which, distinct = pd.factorize(points[given] @ [1, 1j])
        places = np.column_stack([distinct.real, distinct.imag])
        x, y = (transformed(places, crs, self.crs) if crs and self.crs else places).T
        if is_angular(self.crs or crs):
            x = wrapped(x, (self.dataset.bounds.left + self.dataset.bounds.right) / 2)
        with np.errstate(invalid="ignore"):
            columns, rows = np.floor(_apply(~self.dataset.transform, x, y))
        inside = (rows >= 0) & (rows < self.dataset.height)
        inside &= (columns >= 0) & (columns < self.dataset.width)
        found = np.full((len(places), len(self.bands)), np.nan)
        for i in np.flatnonzero(inside):
            window = (rows[i], rows[i] + 1), (columns[i], columns[i] + 1)
            cell = self.dataset.read(self.bands, window=window, masked=True, out_dtype=float)
            found[i] = self._unpacked(cell.filled(np.nan))[:, 0, 0]
        missed = np.isnan(found).all(axis=1)
        if missed.any():
            message = (
                f"The raster {self.name!r} misses {missed.sum()} of the {len(places)} places: "
                f"{(~inside).sum()} lie outside it, and {(missed & inside).sum()} on cells without "
                f"data. The first is at {places[missed][0].tolist()}."
            )
            if missed.all():
                raise InputError(f"{message} {self.advice(crs)}")
            warn(f"{message} They get no value; drop them, or fill it in.")
        if self.crs and not crs:
            warn(
                f"The coordinates are taken to be in the system of the raster {self.name!r}, "
                f"{self.crs.name}. Name theirs with crs=."
            )
        if self.times is not None and times is None:
            raise InputError(f"The raster {self.name!r} changes with time. Name that with time=.")
        values = np.full(len(points), np.nan)
        values[given] = found[which, 0 if self.times is None else self.layers(times[given])]  # type: ignore[index]
        return values

    def on(self, lattice: Lattice, crs: Any, resampling: str) -> Array:
        """The values in the cells of a grid in the system `crs`, (bands, cells); NaN for none."""
        if self.crs and not crs:
            raise InputError(
                f"The raster {self.name!r} is in {self.crs.name}, and the grid has no reference "
                "system to which it could be projected. Name that of the coordinates with crs=."
            )
        lattice.require_memory(8 * len(self.bands))
        values, (left, _, right, _) = self._warped(lattice, crs, resampling, 0), self.dataset.bounds
        # The raster may number its longitudes from 0, and the grid from -180.
        west, east = lattice.bounds[::2] if is_angular(crs) else (-180, 180)
        for turn in (-360, 360) if is_angular(self.crs or crs) else ():
            if west < right + turn and left + turn < east:
                more = self._warped(lattice, crs, resampling, turn)
                share = {"sum": 1.0, "average": 0.5}.get(resampling, np.nan)
                seam = share * (values + more)
                values = np.where(np.isnan(seam), np.fmax(values, more), seam)
        return self._unpacked(values).reshape(len(values), -1)

    def lattice_in(self, crs: Any, corners: Array | None = None) -> Lattice:
        """The raster's own cells, or like ones in the system `crs`; within `corners` if given."""
        affine, (rows, columns) = self.dataset.transform, self.dataset.shape
        edge = np.linspace(0, 1, 65)
        mesh = np.column_stack(
            _apply(affine, *(a.ravel() for a in np.meshgrid(edge * columns, edge * rows)))
        )
        own, scale = self.crs or crs, 1.0
        if own and crs and own.is_projected and reference_system(crs).is_projected:
            scale = unit_length(own) / unit_length(crs)
        same = not (self.crs and crs) or in_unit(crs, unit_length(own)).equals(own, True)
        if same and affine.is_rectilinear and affine.a:
            width, height = abs(affine.a) * scale, abs(affine.e) * scale
            x, y = mesh[:, 0].min() * scale + width / 2, mesh[:, 1].max() * scale - height / 2
            lattice = Lattice(float(x), float(y), width, height, rows, columns, is_angular(crs))
            return lattice if corners is None else lattice.spanning(corners)
        if corners is None:
            mesh = mesh if same else transformed(mesh, own, crs)
            mesh = mesh[np.isfinite(mesh).all(axis=1)]
            mesh[:, 0] = continuous(mesh[:, 0]) if is_angular(crs) else mesh[:, 0]
            corners = np.array([mesh.min(axis=0), mesh.max(axis=0)])
        # Square cells with the area that the raster's have in the middle of the grid.
        step = 1e-3 * float(np.ptp(corners, axis=0).max())
        near = corners.mean(axis=0) + step * np.array([[0, 0], [1, 0], [0, 1]])
        pixels = np.column_stack(
            _apply(~affine, *(near if same else transformed(near, crs, own)).T)
        )
        side = step / np.sqrt(abs(np.linalg.det(pixels[1:] - pixels[0])))
        side = float(f"{side:.3g}")
        return Lattice(side / 2, side / 2, side, side, 1, 1, is_angular(crs)).spanning(corners)

    def layers(self, times: pd.Series) -> Array:
        """The position among the raster's times of each of these."""
        assert self.times is not None
        positions = self.times.get_indexer(as_instants(times))
        if (positions < 0).any():
            raise InputError(
                f"The raster {self.name!r} lacks the time {times.iloc[positions.argmin()]}. Its "
                f"{len(self.times):,} times run from {self.times.min()} to {self.times.max()}."
            )
        return np.asarray(positions)

    def advice(self, crs: Any) -> str:
        """For a message, what to check when the raster does not meet the places."""
        system = self.crs.name if self.crs else "no reference system"
        return (
            f"The raster spans {np.round(self.dataset.bounds, 3).tolist()}, in {system}. "
            f"{'Check' if crs else 'Name'} the system of the coordinates, and its unit, with crs=."
        )

    def _warped(self, lattice: Lattice, crs: Any, resampling: str, turn: float) -> Array:
        target, (a, b, c, d, e, f) = reference_system(crs or _PLANE), self.dataset.transform[:6]
        floats, nodata = self.dataset.dtypes[0].startswith("float"), self.dataset.nodata
        with require_extra("rasterio.vrt", "geo").WarpedVRT(
            self.dataset,
            src_crs=(self.crs or target).to_wkt(),
            src_transform=type(self.dataset.transform)(a, b, c + turn, d, e, f),
            src_nodata=np.nan if floats and nodata is None else nodata,
            crs=target.to_wkt(),
            transform=geotransform(lattice),
            width=lattice.columns,
            height=lattice.rows,
            resampling=require_extra("rasterio.enums", "geo").Resampling[resampling],
            dtype="float64",
            nodata=np.nan,
            tolerance=1e-3,
            UNIFIED_SRC_NODATA="NO",  # Each time has its own gaps.
        ) as warped:
            return np.asarray(warped.read(self.bands))

    def _unpacked(self, values: Array) -> Array:
        scale, offset = (
            self.dataset.scales[self.bands[0] - 1],
            self.dataset.offsets[self.bands[0] - 1],
        )
        return np.asarray(values * scale + offset)


def _apply(affine: Any, x: Array, y: Array) -> tuple[Array, Array]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def _from_xarray(name: str, dataset: Any, part: str | None, stack: ExitStack) -> Raster:
    """A variable on a regular grid, copied to a GDAL dataset that lives as long as `stack`."""
    if (where := cf.horizontal(dataset, axes=True, guess=True)) is None:
        raise InputError(
            f"The raster {name!r} needs two axes, of longitude and latitude or of x and y; its "
            f"dimensions are {listing(dataset.dims)}."
        )
    x, y = where.names
    gridded = {str(k): v for k, v in dataset.data_vars.items() if {x, y} <= set(v.dims)}
    array = gridded[_choose(gridded, len(gridded), part, name)]
    array = array.squeeze(
        [dim for dim in array.dims if array.sizes[dim] == 1 and dim not in (x, y)]
    )
    others = [dim for dim in array.dims if dim not in (x, y)]
    if len(others) > 1:
        raise InputError(f"The raster {name!r} may have a time, but has {listing(others)}.")
    require_memory(4.0 * array.size, f"The raster {name!r}", "Cut out the part that is needed.")
    values = cf.with_missing_values(name, array.variable).transpose(*others, y, x).values
    across, up = (np.asarray(dataset[axis], float) for axis in (x, y))
    angular = is_angular(where.crs)
    if (lattice := Lattice.through(continuous(across) if angular else across, up, angular)) is None:
        raise InputError(f"The raster {name!r} needs two or more evenly spaced {x!r} and {y!r}.")
    places = np.column_stack([np.tile(across, len(up)), up.repeat(len(across))])
    layers = np.full((values.size // len(places), lattice.size), np.nan)
    layers[:, lattice.cells(places)] = values.reshape(len(layers), -1)
    memory = stack.enter_context(require_extra("rasterio.io", "geo").MemoryFile())
    with memory.open(**profile(lattice, len(layers), None)) as copy:
        copy.write(layers.reshape(-1, lattice.rows, lattice.columns))
    crs = where.crs and reference_system(where.crs)
    raster = Raster(name, stack.enter_context(memory.open()), list(range(1, len(layers) + 1)), crs)
    return replace(raster, times=_times(dataset[others[0]].to_index())) if others else raster


def _times(times: pd.Index) -> pd.Index:
    """Daily fields are often stamped at noon."""
    daily = isinstance(times, pd.DatetimeIndex) and times.normalize().is_unique
    return times.normalize() if daily and len(set(times.time)) == 1 else times


def _choose(offered: Mapping[str, Any], count: int, part: str | None, name: str) -> str:
    """The band or variable that is named after the colon, or like the column, or the only one."""
    if (wanted := part or name) in offered and (part or count > 1):
        return wanted
    if count == 1 and not part:
        return next(iter(offered))
    raise InputError(
        f"The raster has no band or variable {wanted!r}, but {listing(offered) or 'none'}. Name "
        "one after the file's name and a colon."
    )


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
