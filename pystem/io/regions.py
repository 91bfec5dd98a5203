"""Outlines and regions: polygons from a user, and each place's share in them."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.ecosystem import is_geographic
from pystem.errors import InputError, require_extra, warn
from pystem.io.files.formats import naming_file
from pystem.io.files.geo import open_layer
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import continuous, is_angular, reference_system, wrapped

# Less of a cell than this is the rounding of a border that runs along its edge.
_SLIVER = 1e-6
_MOSTLY = 0.95
# A straight border bends in another system, so it is first cut into this many pieces or more.
_PIECES = 64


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
    def of(cls, polygons: Any, places: Array, crs: Any, grid: Any = None) -> "Regions":
        """Share (m, 2) places, whose system is `crs`, among polygons that must each get some.

        `grid` is the record of the Lattice that the places are from, where that is known.
        """
        layer = read_polygons(polygons)
        shares, inside = _shares(layer, places, crs, grid)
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
                f"little as {inside.min():.0%} of one is on it, and the figures are for that part."
            )
        return cls(labels.reset_index(drop=True).assign(geometry=layer.geometry.array), shares)


def cell_areas(places: Array, crs: Any, grid: Any = None) -> Array:
    """The relative area that each place stands for: 1, but less towards the poles in degrees."""
    if places.shape[1] == 2 and is_angular(crs) and Lattice.find(places, True, grid):
        return np.asarray(np.cos(np.radians(places[:, 1])))
    return np.ones(len(places))


def touched(outline: Any, places: Array, crs: Any, grid: Any = None) -> Array:
    """Whether each cell overlaps the outline, or each scattered point lies in it."""
    return np.asarray(_shares(read_polygons(outline), places, crs, grid)[0].sum(axis=0) > 0)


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

    In degrees, each part is whole, and within half a turn of the longitude `middle` if given.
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
    if is_angular(crs):
        move = partial(_whole, torn=not is_angular(layer.crs or crs), middle=middle)
        parts = np.array([shapely.transform(part, move) for part in parts])
    parts, rows = _polygon_parts(shapely.make_valid(parts.astype(object)), rows)
    shapes = np.full(len(layer), shapely.MultiPolygon())
    return np.asarray(
        shapely.multipolygons(parts, indices=rows, out=shapes) if len(parts) else shapes
    )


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
    for _ in range(2):  # A collection may hold MultiPolygons.
        shapes, index = shapely.get_parts(shapes, return_index=True)
        rows = rows[index]
    kept = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    return shapes[kept], rows[kept]


def _whole(vertices: Array, torn: bool, middle: float | None) -> Array:
    """A polygon in degrees, joined where the inverse of a projection has `torn` it at 180."""
    x = continuous(vertices[:, 0]) if torn else vertices[:, 0]
    if middle is not None:
        x = x + 360 * np.round((middle - (x.min() + x.max()) / 2) / 360)
    return np.column_stack([x, vertices[:, 1]])


def _shares(layer: Any, places: Array, crs: Any, grid: Any) -> tuple[Any, Array]:
    """Each place's share in each polygon, and each polygon's share within the bounds of a grid."""
    if places.shape[1] != 2:
        raise InputError(f"Polygons need places with two coordinates, not {places.shape[1]}.")
    lattice, middle = Lattice.find(places, angular := is_angular(crs), grid), None
    if angular:
        x = continuous(places[:, 0]) if lattice is None else np.array(lattice.bounds[::2])
        middle = float(x.min() + x.max()) / 2
        places = np.column_stack([wrapped(places[:, 0], middle), places[:, 1]])
    shapely, shapes = require_extra("shapely", "geo"), shapes_in(layer, crs, middle)
    shares = _of_points(shapes, places) if lattice is None else _of_cells(shapes, lattice, places)
    if not shares.nnz:
        bounds = shapely.total_bounds(shapes).round(3).tolist()
        raise InputError(
            f"The polygons, from {bounds[:2]} to {bounds[2:]}, miss all of the places, from "
            f"{places.min(axis=0).round(3).tolist()} to {places.max(axis=0).round(3).tolist()}. "
            "Check the reference system of each, and its unit."
        )
    within = shapes if lattice is None else shapely.clip_by_rect(shapes, *lattice.bounds)
    with np.errstate(invalid="ignore"):
        return shares, shapely.area(within) / shapely.area(shapes)


def _of_points(shapes: Array, places: Array) -> Any:
    shapely = require_extra("shapely", "geo")
    points = shapely.points(places)
    region, place = shapely.STRtree(points).query(shapes, "intersects")
    on_border = ~shapely.contains_xy(shapes[region], *places[place].T)
    borders = np.bincount(place[on_border], minlength=len(places))[place]
    shares = np.where(on_border, 1 / borders.clip(1), 1.0)
    return sparse.csr_array((shares, (region, place)), (len(shapes), len(places)))


def _of_cells(shapes: Array, lattice: Lattice, places: Array) -> Any:
    exactextract = require_extra("exactextract", "geo")
    blank = np.broadcast_to(np.int8(0), (lattice.rows, lattice.columns))
    raster = exactextract.raster.NumPyRasterSource(blank, *lattice.bounds)
    region, cell, share = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    for row, shape in enumerate(shapes):
        if not shape.is_empty:
            feature = {"type": "Feature", "geometry": shape.__geo_interface__}
            found = exactextract.exact_extract(raster, feature, ["cell_id", "coverage"])
            cells, covered = (
                np.asarray(found[0]["properties"][k]) for k in ("cell_id", "coverage")
            )
            cell.append(cells[covered > _SLIVER * covered.max(initial=0)].astype(int))
            share.append(covered[covered > _SLIVER * covered.max(initial=0)])
            region.append(np.full(len(cell[-1]), row))
    entries = np.concatenate(share), (np.concatenate(region), np.concatenate(cell))
    return sparse.csc_array(entries, (len(shapes), lattice.size))[:, lattice.cells(places)].tocsr()
