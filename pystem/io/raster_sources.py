"""An open raster, from a GeoTIFF, a NetCDF file or xarray: where it lies, and its numbers."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data import cf, ecosystem
from pystem.data.columns import listing
from pystem.errors import InputError, require_extra, require_memory
from pystem.io.files.formats import naming_file
from pystem.io.files.geo import file_and_part, is_netcdf, reading
from pystem.io.geotiff import geotransform
from pystem.io.raster_times import LayerTimes, is_time
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import (
    continuous,
    in_unit,
    is_angular,
    reference_system,
    transformed,
    unit_length,
    wrapped,
)


@dataclass(frozen=True)
class Raster:
    """One variable on a grid of pixels: a single layer, or a layer for each of its `times`.

    Attributes
    ----------
    affine
        GDAL's map from a column and a row to coordinates in the system `crs`, which may be None.
    shape
        The numbers of rows and of columns.
    read
        For some layers, a slice of rows and one of columns, the (layers, pixels) stored numbers,
        with NaN for no data. A value is ``scale * stored + offset``.
    """

    name: str
    affine: Any
    shape: tuple[int, int]
    crs: Any
    read: Callable[[Array, slice, slice], Array]
    scale: float = 1.0
    offset: float = 0.0
    times: LayerTimes | None = None

    @classmethod
    @contextmanager
    def open(cls, name: str, source: Any, time: str | None = None) -> Iterator["Raster"]:
        """The raster for the column `name`. `time` is what the data call their time."""
        rasterio = require_extra("rasterio", "geo")
        with ExitStack() as stack:
            stack.enter_context(naming_file(source))
            if ecosystem.is_xarray(source):
                yield _from_xarray(name, ecosystem.as_dataset(source), None, time)
                return
            if not isinstance(source, str | os.PathLike):
                raise InputError(
                    f"The raster {name!r} must be the name of a GeoTIFF or NetCDF file, or an "
                    f"xarray DataArray; got {type(source).__name__}."
                )
            file, part = file_and_part(source)
            local = stack.enter_context(reading(file, "NetCDF" if is_netcdf(file) else "GeoTIFF"))
            if is_netcdf(file):
                # A variable in "hours", such as sunshine, is a number and no duration.
                dataset = require_extra("xarray", "geo").open_dataset(local, decode_timedelta=False)
                yield _from_xarray(name, stack.enter_context(dataset), part, time)
            else:
                yield _from_gdal(
                    name, stack.enter_context(rasterio.open(local, driver="GTiff")), part
                )

    @cached_property
    def bounds(self) -> Array:
        """The outer edges: west, south, east and north."""
        corners = _apply(self.affine, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.shape[::-1])
        return np.concatenate([corners.min(axis=0), corners.max(axis=0)])

    @cached_property
    def turn(self) -> Array | None:
        """In degrees, the columns and rows by which a turn around the Earth moves a point."""
        if not is_angular(self.crs):
            return None
        turn = 360 * np.array([(~self.affine).a, (~self.affine).d])
        return np.asarray(np.where(np.abs(turn - turn.round()) < 0.01, turn.round(), turn))

    @cached_property
    def extent(self) -> Array:
        """The numbers of columns and rows, without a column that repeats the first a turn later."""
        around = np.inf if self.turn is None or self.turn[1] else np.ceil(abs(self.turn[0]))
        return np.array([min(self.shape[1], around), self.shape[0]])

    def pixels(self, points: Array, crs: Any) -> Array:
        """The fractional column and row of (m, 2) points in `crs`; NaN beyond its projection."""
        points = transformed(points, crs, self.crs) if crs and self.crs else points
        x, y = np.where(np.isfinite(points), points, np.nan).T
        if self.turn is not None:
            west, east = self.bounds[::2]
            middle = (west + min(east, west + 360)) / 2
            x = np.where(x == middle + 180, x - 360, wrapped(x, middle))
        return _apply(~self.affine, np.column_stack([x, y]))

    def holds(self, pixels: Array) -> Array:
        """Whether each position from `pixels` lies on the raster."""
        return np.asarray(((pixels >= 0) & (pixels < self.extent)).all(axis=1))

    def pixel_areas(self, rows: slice, columns: slice) -> Array:
        """The relative areas of some pixels of a raster in degrees, (rows, columns)."""
        row, column = np.ogrid[rows, columns]
        across = self.affine.d * (column + 0.5) if self.affine.d else 0
        latitude = across + self.affine.e * (row + 0.5) + self.affine.f
        half = abs(self.affine.e) / 2
        south, north = (np.sin(np.radians((latitude + s).clip(-90, 90))) for s in (-half, half))
        return np.broadcast_to((north - south).clip(1e-300), (row.size, column.size))

    def lattice_in(self, crs: Any, corners: Array | None = None) -> Lattice:
        """The raster's own cells, or like ones in the system `crs`; within `corners` if given."""
        affine, (rows, columns) = self.affine, self.shape
        edge = np.linspace(0, 1, 65)
        mesh = _apply(affine, np.stack(np.meshgrid(edge * columns, edge * rows), -1).reshape(-1, 2))
        own, scale = self.crs or (crs and reference_system(crs)), 1.0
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
        pixels = _apply(~affine, near if same else transformed(near, crs, own))
        side = step / np.sqrt(abs(np.linalg.det(pixels[1:] - pixels[0])))
        side = float(f"{side:.3g}")
        return Lattice(side / 2, side / 2, side, side, 1, 1, is_angular(crs)).spanning(corners)

    def advice(self, crs: Any) -> str:
        """For a message, what to check when the raster does not meet the places."""
        system = self.crs.name if self.crs else "no reference system"
        return (
            f"The raster spans {np.round(self.bounds, 3).tolist()}, in {system}. "
            f"{'Check' if crs else 'Name'} the system of the coordinates, and its unit, with crs=."
        )


def _apply(affine: Any, points: Array) -> Array:
    x, y = points.T
    return np.column_stack(
        [affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f]
    )


def _from_gdal(name: str, dataset: Any, part: str | None) -> Raster:
    """A band of an open rasterio dataset. A number means the band, whatever others are called."""
    if dataset.transform.is_identity:
        raise InputError("The image does not say where it lies. Give a GeoTIFF.")
    described = [(text, i) for i, text in enumerate(dataset.descriptions, 1) if text]
    bands = {str(i): [i] for i in dataset.indexes}
    for text in {text: None for text, _ in described if text not in bands}:
        bands[text] = [i for other, i in described if other == text]
    band, *others = bands[chosen := _choose(bands, dataset.count, part, name)]
    if others:
        raise InputError(
            f"The bands {[band, *others]} are all named {chosen!r}. Give the number of one after "
            "the file's name and a colon."
        )

    def read(layers: Array, rows: slice, columns: slice) -> Array:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        stored = dataset.read(band, window=window, masked=True)
        return np.asarray(stored.astype(float).filled(np.nan).reshape(1, -1))

    crs = reference_system(dataset.crs.to_wkt()) if dataset.crs else None
    packing = dataset.scales[band - 1], dataset.offsets[band - 1]
    return Raster(name, dataset.transform, dataset.shape, crs, read, *packing)


def _from_xarray(name: str, dataset: Any, part: str | None, time: str | None) -> Raster:
    """A variable of a Dataset on a regular grid, held in memory."""
    if (where := cf.horizontal(dataset, axes=True, guess=True)) is None:
        raise InputError(
            f"The raster {name!r} needs two axes, of longitude and latitude or of x and y; its "
            f"dimensions are {listing(dataset.dims)}."
        )
    x, y = where.names
    gridded = {str(k): v for k, v in dataset.data_vars.items() if {x, y} <= set(v.dims)}
    array = gridded.pop(_choose(gridded, len(gridded), part, name))
    # The other variables may have other grid mappings.
    where = cf.horizontal(dataset.drop_vars(gridded), (x, y), axes=True, guess=True) or where
    if array.dtype.kind not in "biuf":
        raise InputError(f"The raster {name!r} must hold numbers, and has the type {array.dtype}.")
    others = [dim for dim in array.dims if dim not in (x, y)]
    timed = _time_dimension(name, array, others, time)
    array = array.squeeze([dim for dim in others if dim not in timed])
    require_memory(4.0 * array.size, f"The raster {name!r}", "Cut out the part that is needed.")
    values = cf.with_missing_values(name, array.variable).transpose(*timed, y, x).values
    across, up = (np.asarray(dataset[axis], float) for axis in (x, y))
    angular = is_angular(where.crs)
    if (lattice := Lattice.through(continuous(across) if angular else across, up, angular)) is None:
        raise InputError(f"The raster {name!r} needs two or more evenly spaced {x!r} and {y!r}.")
    places = np.column_stack([np.tile(across, len(up)), up.repeat(len(across))])
    images = np.full((values.size // len(places), lattice.rows, lattice.columns), np.nan)
    images.reshape(len(images), -1)[:, lattice.cells(places)] = values.reshape(len(images), -1)

    def read(layers: Array, rows: slice, columns: slice) -> Array:
        return images[layers, rows, columns].reshape(len(layers), -1)

    crs, shape = where.crs and reference_system(where.crs), (lattice.rows, lattice.columns)
    times = LayerTimes.of(name, dataset, timed[0]) if timed else None
    return Raster(name, geotransform(lattice), shape, crs, read, times=times)


def _time_dimension(name: str, array: Any, others: Sequence[Any], time: str | None) -> list[Any]:
    """Of the dimensions beside x and y, the time if there is one. The rest must have one value."""
    timed = [dim for dim in others if is_time(array[dim], time)]
    timed = sorted(timed, key=array.sizes.get, reverse=True)[:1]
    if extra := [dim for dim in others if dim not in timed and array.sizes[dim] > 1]:
        raise InputError(
            f"The raster {name!r} may have one time beside its two axes, but has "
            f"{listing(others)}. Select one value of {extra[0]!r}; or if that is the time, give it "
            'the attribute axis="T".'
        )
    return timed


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
