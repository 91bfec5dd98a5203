"""Outlines and regions: polygons from a user, and each place's share in them."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.data import cf
from pystem.data.columns import listing
from pystem.data.ecosystem import as_dataset, is_geographic, is_xarray
from pystem.errors import InputError, require_extra, warn
from pystem.io.files.formats import naming_file
from pystem.io.files.geo import open_layer
from pystem.spatial.coverage import polygon_coverage
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import (
    continuous,
    is_angular,
    reference_system,
    transformed,
    wrapped,
)

# Less of a cell than this is the rounding of a border that runs along its edge.
_SLIVER = 1e-6
_MOSTLY = 0.95
# A straight border bends in another system, so it is first cut into this many pieces or more.
_PIECES = 256


class GridOrigin(NamedTuple):
    """What a user's places say of their grid: its Lattice's `record`, and its possible systems."""

    record: Any = None
    systems: tuple[Any, ...] = ()

    @classmethod
    def of(cls, newdata: Any) -> "GridOrigin":
        """From a table, a GeoDataFrame or a Dataset, before it is projected to a fit's system."""
        if is_xarray(newdata):
            where = cf.horizontal(as_dataset(newdata), axes=True, guess=True)
            return cls(None, (where.crs,) if where and where.crs else ())
        about = getattr(newdata, "attrs", {})
        systems = about.get("crs"), newdata.crs if is_geographic(newdata) else None
        return cls(about.get("grid"), tuple(each for each in systems if each is not None))

    def find(self, places: Array, crs: Any) -> tuple[Lattice | None, Array, Any]:
        """The grid of (m, 2) places in `crs`, if any; and the places and system that it has."""
        for system in self.systems if crs is not None else ():
            if reference_system(system) != reference_system(crs):
                there = transformed(places, crs, system)
                if not np.isfinite(there).all():
                    continue
                there = np.column_stack([_without_noise(axis) for axis in there.T])
                if lattice := Lattice.find(there, is_angular(system), self.record):
                    return lattice, there, system
        return Lattice.find(places, is_angular(crs), self.record), places, crs


@dataclass(frozen=True, eq=False)
class Regions:
    """Polygons, and the places in them.

    Attributes
    ----------
    labels
        A row for each of the r polygons: its attributes, and last its "geometry" as it was given.
    shares : (r, m) sparse
        The part of each cell that lies in each polygon. A scattered point has 1 where it lies,
        divided equally if it is on a border between polygons.
    """

    labels: pd.DataFrame
    shares: Any

    @classmethod
    def of(
        cls, polygons: Any, places: Array, crs: Any, grid: GridOrigin | None = None
    ) -> "Regions":
        """Share (m, 2) places, whose system is `crs`, among polygons that must each get some.

        Places on a grid count as its cells, also if the `grid` lies in another system.
        """
        layer = read_polygons(polygons)
        shares, inside = _shares(layer, places, crs, grid or GridOrigin())
        labels = pd.DataFrame(layer.drop(columns=layer.active_geometry_name))
        if any(name is not None for name in labels.index.names):
            labels = labels.reset_index([n for n in labels.index.names if n not in labels] or None)
        elif labels.columns.empty or labels.index.dtype.kind not in "iu":
            labels = labels.reset_index(names="region_" if "region" in labels else "region")
        texts = [name for name, column in labels.items() if column.dtype.kind == "O"]
        names = labels[[*texts, *labels][0]]
        if (empty := shares.sum(axis=1) == 0).any():
            raise InputError(
                f"No place lies in {empty.sum()} of the regions: {listing(names[empty])}. Give "
                "places that cover them, with covariates that have values there, or drop those "
                "regions."
            )
        if (cut := inside < _MOSTLY).any():
            warn(
                f"{cut.sum()} of the regions reach beyond the grid: {listing(names[cut])}. As "
                f"little as {inside.min():.0%} of one has cells, and the figures are for "
                "that part."
            )
        return cls(labels.reset_index(drop=True).assign(geometry=layer.geometry.array), shares)


def cell_areas(places: Array, crs: Any, grid: GridOrigin | None = None) -> Array:
    """The relative area that each place stands for: 1, but less towards the poles in degrees."""
    if places.shape[1] == 2:
        lattice, places, _ = (grid or GridOrigin()).find(places, crs)
        if lattice and lattice.angular:
            return np.asarray(np.cos(np.radians(places[:, 1])))
    return np.ones(len(places))


def touched(outline: Any, places: Array, crs: Any, record: Any = None) -> Array:
    """Whether each cell overlaps the outline, or each scattered point lies in it.

    `record` is that of the Lattice that the places are from, where that is known.
    """
    shares, _ = _shares(read_polygons(outline), places, crs, GridOrigin(record))
    return np.asarray(shares.sum(axis=0) > 0)


def is_polygons(given: Any) -> bool:
    """Whether an argument is GeoPandas polygons, a Shapely one, or the name of a GIS file."""
    if isinstance(given, str):
        return any(end in given.lower() for end in (".gpkg", ".shp", ".geojson", ".json", ".zip"))
    return isinstance(given, os.PathLike) or is_geographic(given) or hasattr(given, "geom_type")


def read_polygons(source: Any) -> Any:
    """A GeoDataFrame of polygons from a GIS file, from GeoPandas or from Shapely."""
    geopandas = require_extra("geopandas", "geo")
    with naming_file(source):
        if isinstance(source, str | os.PathLike):
            source = open_layer(source, "Polygon")
        if not is_geographic(source) and isinstance(getattr(source, "geom_type", None), str):
            source = geopandas.GeoSeries([source])
        if not is_geographic(source):
            raise InputError(
                "Polygons must come as a GeoPackage, Shapefile or GeoJSON file, or from GeoPandas "
                f"or Shapely; got {type(source).__name__}."
            )
        layer = geopandas.GeoDataFrame(geometry=source) if source.ndim == 1 else source
        kinds = set(layer.geom_type.dropna())
        if not kinds or kinds - {"Polygon", "MultiPolygon", "GeometryCollection"}:
            raise InputError(
                f"Outlines and regions must be polygons, and this has {listing(kinds) or 'none'}."
            )
    return layer


def shapes_in(layer: Any, crs: Any, middle: float | None = None) -> Array:
    """Each row of a layer as one valid MultiPolygon in the system `crs`.

    Parts that overlap are merged. In degrees, each part is whole; or if the longitude `middle` is
    given, it is cut where need be to lie within half a turn of that.
    """
    shapely, geometry = require_extra("shapely", "geo"), layer.geometry
    if crs is None and geometry.crs is not None:
        raise InputError(
            "The places have no reference system to which the polygons could be projected. Name "
            "that of the coordinates with crs=, or fit the model to a GeoDataFrame."
        )
    if geometry.crs is not None and geometry.crs != reference_system(crs):
        longest = np.ptp(geometry.total_bounds.reshape(2, 2), axis=0).max() / _PIECES
        geometry = geometry.segmentize(longest or 1).to_crs(crs)
    parts, rows = _polygon_parts(geometry.to_numpy(), np.arange(len(layer)))
    reached = np.isfinite(shapely.bounds(parts)).all(axis=1)  # A projection has a horizon.
    parts, rows = parts[reached], rows[reached]
    if is_angular(crs) and not is_angular(layer.crs or crs):
        parts = np.array([_rejoined(part) for part in parts], object)
    parts = shapely.make_valid(parts)
    if is_angular(crs) and middle is not None:
        parts, rows = _polygon_parts(parts, rows)
        parts = np.array([_folded(part, middle) for part in parts], object)
    shapes = _gathered(parts, rows, len(layer))
    for row in np.flatnonzero(~shapely.is_valid(shapes)):
        merged = shapely.union_all(shapely.make_valid(shapely.get_parts(shapes[row])))
        shapes[row] = _gathered(np.array([merged]), np.zeros(1, int), 1)[0]
    return shapes


def outline_bounds(outline: Any, crs: Any) -> Array:
    """The corners of an outline in the system `crs`, as [[west, south], [east, north]]."""
    shapely = require_extra("shapely", "geo")
    points = shapely.get_coordinates(shapes_in(read_polygons(outline), crs))
    if not len(points):
        raise InputError("The outline has no area in the reference system of the places.")
    if is_angular(crs) and np.ptp(x := continuous(points[:, 0])) < 180:
        points[:, 0] = x
    return np.array([points.min(axis=0), points.max(axis=0)])


def _polygon_parts(shapes: Array, rows: Array) -> tuple[Array, Array]:
    shapely = require_extra("shapely", "geo")
    for _ in range(3):  # Collections may nest, and hold MultiPolygons.
        shapes, index = shapely.get_parts(shapes, return_index=True)
        rows = rows[index]
    kept = (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes)
    return shapes[kept], rows[kept]


def _gathered(shapes: Array, rows: Array, count: int) -> Array:
    """For each of `count` rows, the polygons among its `shapes` as one MultiPolygon."""
    shapely, (parts, rows) = require_extra("shapely", "geo"), _polygon_parts(shapes, rows)
    whole = np.full(count, shapely.MultiPolygon())
    return np.asarray(
        shapely.multipolygons(parts, indices=rows, out=whole) if len(parts) else whole
    )


def _rejoined(polygon: Any) -> Any:
    """A polygon in degrees that the inverse of a projection tore at 180, or wound around a pole."""
    shapely, rings = require_extra("shapely", "geo"), []
    if polygon.bounds[2] - polygon.bounds[0] <= 180:
        return polygon
    for ring in shapely.get_rings(polygon):
        x, y = shapely.get_coordinates(ring).T
        x = np.unwrap(x, period=360)
        if abs(x[-1] - x[0]) > 180:
            x, y = np.append(x, [x[-1], x[0]]), np.append(y, [np.copysign(90, y.mean())] * 2)
        rings.append(shapely.make_valid(shapely.Polygon(np.column_stack([x, y]))))
    west, _, east, _ = rings[0].bounds
    middle = 0 if east - west >= 359.999 else (west + east) / 2 % 360
    shell, *holes = (_folded(ring, middle) for ring in rings)
    return shell.difference(shapely.union_all(holes)) if holes else shell


def _folded(shape: Any, middle: float) -> Any:
    """A valid shape in degrees, cut and moved by whole turns to within 180 of `middle`."""
    shapely, (west, _, east, _) = require_extra("shapely", "geo"), shape.bounds
    if shape.is_empty or middle - 180 <= west <= east <= middle + 180:
        return shape
    first, last = (round((edge - middle) / 360) for edge in (west, east))
    world = shapely.box(middle - 180, -270, middle + 180, 270)
    move = require_extra("shapely.affinity", "geo").translate
    return shapely.union_all([move(shape, -360 * k) & world for k in range(first, last + 1)])


def _without_noise(values: Array) -> Array:
    """Values that differ only by the rounding of a projection and its inverse, made equal."""
    levels, which = np.unique(values, return_inverse=True)
    new = np.append(True, np.diff(levels) > 1e-6 * np.ptp(levels))
    return np.asarray(levels[new][new.cumsum() - 1][which])


def _shares(layer: Any, places: Array, crs: Any, grid: GridOrigin) -> tuple[Any, Array]:
    """Each place's share in each polygon, and the share of each polygon that has cells."""
    if places.shape[1] != 2:
        raise InputError(f"Polygons need places with two coordinates, not {places.shape[1]}.")
    (lattice, places, system), middle = grid.find(places, crs), None
    if layer.crs is None and system is not crs:
        layer = layer.set_crs(crs)
    if is_angular(system):
        x = continuous(places[:, 0]) if lattice is None else np.array(lattice.bounds[::2])
        middle = float(x.min() + x.max()) / 2
        places = np.column_stack([wrapped(places[:, 0], middle), places[:, 1]])
    shapely, shapes = require_extra("shapely", "geo"), shapes_in(layer, system, middle)
    shares = _of_points(shapes, places) if lattice is None else _of_cells(shapes, lattice, places)
    if not shares.nnz:
        bounds = shapely.total_bounds(shapes).round(3).tolist()
        raise InputError(
            f"The polygons, from {bounds[:2]} to {bounds[2:]}, miss all of the places, from "
            f"{places.min(axis=0).round(3).tolist()} to {places.max(axis=0).round(3).tolist()}. "
            "Check the reference system of each, and its unit."
        )
    if lattice is None:
        return shares, np.ones(len(shapes))
    once = np.unique(lattice.cells(places), return_index=True)[1]
    covered = shares[:, once].sum(axis=1) * lattice.width * lattice.height
    with np.errstate(invalid="ignore"):
        return shares, covered / shapely.area(shapes)


def _of_points(shapes: Array, places: Array) -> Any:
    shapely = require_extra("shapely", "geo")
    points = shapely.points(places)
    region, place = shapely.STRtree(points).query(shapes, "intersects")
    on_border = ~shapely.contains_xy(shapes[region], *places[place].T)
    borders = np.bincount(place[on_border], minlength=len(places))[place]
    shares = np.where(on_border, 1 / borders.clip(1), 1.0)
    return sparse.csr_array((shares, (region, place)), (len(shapes), len(places)))


def _of_cells(shapes: Array, lattice: Lattice, places: Array) -> Any:
    shares = polygon_coverage(shapes, lattice.rows, lattice.columns, lattice.bounds)
    largest = shares.max(axis=1).toarray().ravel().repeat(np.diff(shares.indptr))
    shares.data[shares.data <= _SLIVER * largest] = 0
    shares.eliminate_zeros()
    return shares.tocsc()[:, lattice.cells(places)].tocsr()
