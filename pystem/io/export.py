"""Writing tables as files."""

import io
import os
import re
import shutil
import sqlite3
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pystem.data.columns import as_table, listing
from pystem.errors import InputError, require_extra, warn
from pystem.io.geo_objects import (
    as_instants,
    described,
    geometry_column,
    to_geodataframe,
    to_xarray,
)
from pystem.io.geotiff import write_geotiff
from pystem.io.regions import shapes_in
from pystem.io.replacing import replacing
from pystem.spatial.reference_systems import DEGREES, reference_system, wrapped

__all__ = ["to_geodataframe", "to_xarray", "write_table"]

_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")


class Format(NamedTuple):
    """How a kind of file is written, and the extra and modules that it takes.

    `derived` names the files that a GIS keeps beside it, which new content outdates. `keep`
    copies into the draft what must survive of an earlier file.
    """

    write: Callable[[pd.DataFrame, Path], None]
    extra: str = ""
    modules: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    keep: Callable[[Path, Path], None] = lambda target, draft: None


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], *, crs: Any = None) -> None:
    """Write a table in the format that the file's ending names.

    The endings are .csv, .csv.gz, .tsv, .parquet, and for predictions .tif (GeoTIFF), .nc
    (NetCDF), .gpkg (GeoPackage), .geojson and .shp. The last three hold the table's polygons if
    it has any, and else its points. A GeoPackage gets the layer "predictions", and keeps its
    other layers.

    A failed write leaves an earlier file as it was. In CSV and TSV, text that a spreadsheet would
    run as a formula gets an apostrophe in front, which `read_table` removes. The index is written
    as columns, unless it is unnamed and only numbers the rows.

    `crs` names the reference system of the coordinates, where the table does not record one.
    """
    target = Path(path).expanduser()
    kind = format_of(target)
    plain = _with_row_labels(as_table(table, "table")).copy(deep=False)
    plain.attrs = dict(table.attrs) if isinstance(table, pd.DataFrame) else {}
    if crs is not None:
        plain.attrs["crs"] = reference_system(crs).to_string()
        if (coords := plain.attrs.get("coords")) and set(coords) <= set(plain.columns):
            described(plain, crs=crs)  # Warns if they do not suit the system.
    if target.suffix.lower() == ".shp":
        _require_one_spelling(target)
    with replacing(target, RuntimeError, sqlite3.Error, outdated=kind.derived) as draft:
        kind.keep(target, draft)
        kind.write(plain, draft)


def format_of(path: Path) -> Format:
    """The format of a file's ending, once it is known that its libraries are installed."""
    for ending, kind in _FORMATS.items():
        if path.name.lower().endswith(ending):
            for module in kind.modules:
                require_extra(module, kind.extra)
            return kind
    raise InputError(f"The name {path.name!r} must end in one of {listing(_FORMATS)}.")


def _with_row_labels(table: pd.DataFrame) -> pd.DataFrame:
    """An index without a name is kept too, as the column "index", unless it only numbers rows."""
    if table.index.dtype.kind in "iu" or any(name is not None for name in table.index.names):
        return table
    return table.reset_index()


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA_START.match(cell) else cell


def _write_text(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, table.iloc[:, position].map(_as_text))
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    texts = (column.unique() for _, column in safe.items() if column.dtype.kind == "O")
    plain = all(str(cell).isascii() for cells in (safe.columns, *texts) for cell in cells)
    safe.rename(columns=_as_text).to_csv(
        path, sep=separator, index=False, encoding="utf-8" if plain else "utf-8-sig"
    )


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    if (name := geometry_column(table)) is not None:
        table = require_extra("geopandas", "geo").GeoDataFrame(table, geometry=name)
    mixed = [name for name, c in table.items() if "mixed" in pd.api.types.infer_dtype(c)]
    table.astype(dict.fromkeys(mixed, str)).rename(columns=str).to_parquet(path, index=False)


def _write_netcdf(table: pd.DataFrame, path: Path) -> None:
    dataset = to_xarray(table)
    legal = {name: re.sub(r"^\W|/", "_", str(name)) for name in dataset.variables}
    dataset = dataset.rename({old: new for old, new in legal.items() if old != new})
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f":
            variable.encoding |= {"zlib": True, "complevel": 1}
    dataset.to_netcdf(path, engine="netcdf4")


def _layer(table: pd.DataFrame) -> Any:
    """The table with its own polygons or else its points, and times that GIS formats have."""
    if (column := geometry_column(table)) is None:
        layer = to_geodataframe(table)
    else:
        layer = require_extra("geopandas", "geo").GeoDataFrame(table.copy(), geometry=column)
        layer = layer if layer.crs else layer.set_crs(table.attrs.get("crs"))
    for name, dtype in table.dtypes.items():
        if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
            instants = as_instants(table[name])
            layer[name] = instants.dt.tz_localize("UTC") if dtype.kind == "M" else instants
    return layer


def _with_distinct_names(layer: Any, *reserved: str) -> Any:
    """Names that differ in more than case. pystem's own columns keep theirs; others gain a "_"."""
    own = {*layer.attrs.get("coords", ()), layer.attrs.get("time")}
    names = layer.columns.drop(layer.active_geometry_name)
    taken, renamed = set(reserved), {}
    for name in sorted(names, key=lambda name: (name not in own, not str(name).islower())):
        new = str(name)
        while new.lower() in taken or (new != str(name) and new in names):
            new += "_"
        taken.add(new.lower())
        renamed[name] = new
    return layer.rename(columns=renamed)


def _copy_layers(target: Path, draft: Path) -> None:
    if not target.exists() or not target.stat().st_size:
        return
    journals = [Path(f"{target.resolve()}-{name}") for name in ("wal", "journal")]
    if any(journal.exists() for journal in journals):
        raise InputError(f"{target} is open in another program. Close it, or choose another name.")
    with target.open("rb") as file:
        if file.read(6) == b"SQLite":
            shutil.copyfile(target, draft)


def _write_geopackage(table: pd.DataFrame, path: Path) -> None:
    layer, before = (
        _with_distinct_names(_layer(table), "geom"),
        _tables(path) if path.exists() else set(),
    )
    # A GeoPackage numbers its rows in a column "fid", which an earlier export may have left.
    names, number = {str(name).lower() for name in layer.columns}, "fid"
    while number in names:
        number += "_"
    layer.to_file(path, driver="GPKG", layer="predictions", index=False, FID=number)
    # GDAL replaces a file that it cannot open, and only logs a failure to write the index.
    expected = {name for name in before if "predictions" not in name} | {"rtree_predictions_geom"}
    if lost := expected - _tables(path):
        raise OSError(f"GDAL left out {listing(sorted(lost))}, perhaps because the disk is full")


def _tables(geopackage: Path) -> set[str]:
    with closing(sqlite3.connect(geopackage)) as file:
        return {row[0] for row in file.execute("SELECT tbl_name FROM sqlite_master")}


def _write_geojson(table: pd.DataFrame, path: Path) -> None:
    if (layer := _layer(table)).crs is None:
        raise InputError("GeoJSON is in degrees, so name the system of the coordinates with crs=.")
    content = io.BytesIO()  # GDAL only logs a full disk.
    _cut_at_180(layer).to_file(content, driver="GeoJSON", layer="predictions", index=False)
    path.write_bytes(content.getbuffer())


def _cut_at_180(layer: Any) -> Any:
    """A layer in degrees from -180 to 180, with polygons cut at that meridian, as RFC 7946 asks."""
    shapely, moved = require_extra("shapely", "geo"), layer.to_crs(DEGREES)
    shapes = np.array(moved.geometry.to_numpy())
    west, _, east, _ = shapely.bounds(shapes).T
    beyond, kinds = (west < -180) | (east > 180), shapely.get_dimensions(shapes)
    if (cut := (kinds == 2) & (beyond | (east - west > 180))).any():
        shapes[cut] = shapes_in(layer[cut], DEGREES, 0)
    for row in np.flatnonzero((kinds == 0) & beyond):
        shapes[row] = require_extra("shapely.affinity", "geo").translate(
            shapes[row], wrapped(west[row], 0) - west[row]
        )
    return moved.set_geometry(shapes, crs=DEGREES)


def _require_one_spelling(path: Path) -> None:
    """Asked for A.SHP, GDAL opens A.shp if there is one."""
    other = path.with_suffix(".shp")
    if other.exists() and not (path.exists() and path.samefile(other)):
        raise InputError(f"A GIS would open {other} in place of {path}. Write to that name.")


def _write_shapefile(table: pd.DataFrame, asked: Path) -> None:
    layer, path = _with_distinct_names(_layer(table)), asked.with_suffix(".shp")
    times = [name for name, dtype in layer.dtypes.items() if dtype.kind == "M"]
    with warnings.catch_warnings(record=True, action="always") as said:
        layer.astype(dict.fromkeys(times, str)).to_file(path, driver="ESRI Shapefile", index=False)
    if any("not successfully written" in str(each.message) for each in said):
        raise OSError("the disk is full, or a number is too long for a Shapefile")
    require_extra("geopandas", "geo").read_file(path)  # GDAL only logs other failed writes.
    if long := [name for name in table if len(str(name)) > 10]:
        warn(f"A Shapefile cuts the names {listing(long)} to 10 letters. A GeoPackage does not.")
    texts = {
        name: set(map(str, c))
        for name, c in table.items()
        if c.dtype.kind == "O" and c.dtype.name != "geometry"
    }
    if cut := [name for name in texts if any(len(text.encode()) > 254 for text in texts[name])]:
        warn(f"A Shapefile cuts the text in {listing(cut)} to 254 bytes. A GeoPackage does not.")
    path.rename(asked)  # GDAL writes its endings in lower case, and reads them in either.


_GEOTIFF = Format(
    write_geotiff, "geo", ("rasterio",), ("{name}.aux.xml", "{name}.ovr", "{name}.msk")
)
_SIDECARS = ("prj", "qix", "sbn", "sbx")
_INDEXES = tuple(
    f"{{stem}}.{ending}"
    for ending in (*_SIDECARS, *map(str.upper, (*_SIDECARS, "shx", "dbf", "cpg")))
)
_FORMATS = {
    ".csv": Format(_write_text),
    ".csv.gz": Format(_write_text),
    ".tsv": Format(_write_text),
    ".parquet": Format(_write_parquet, "files", ("pyarrow",)),
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".nc": Format(_write_netcdf, "geo", ("xarray", "netCDF4")),
    ".gpkg": Format(_write_geopackage, "geo", ("geopandas",), keep=_copy_layers),
    ".geojson": Format(_write_geojson, "geo", ("geopandas",)),
    ".shp": Format(_write_shapefile, "geo", ("geopandas",), _INDEXES),
}
