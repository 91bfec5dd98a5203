"""A table of predictions on a grid as a GeoTIFF."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pystem.errors import InputError, require_extra, require_memory, warn
from pystem.io.geo_objects import described, time_labels
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import in_unit, is_angular, reference_system, unit_length

_MOST_BANDS = 65535


def write_geotiff(predictions: pd.DataFrame, path: Path) -> None:
    """A band for each column of numbers and each time, named for them, with NaN for no data."""
    table, coords, places, crs, time, site = described(predictions)
    known = predictions.attrs.get("grid")
    lattice = (
        Lattice.find(places, is_angular(crs), known, sparse=True) if len(coords) == 2 else None
    )
    if lattice is None:
        raise InputError(
            "A GeoTIFF needs places on a regular grid in the fit's two coordinates. Make one with "
            "pystem.read_rasters, or write these as GeoPackage or CSV."
        )
    when, times = table[time].factorize(sort=True) if time else (np.zeros(len(table), int), [""])
    values = table.drop(columns=[name for name in {*coords, time, site} if name])
    values = values.loc[:, [dtype.kind in "biuf" for dtype in values.dtypes]]
    cells, count = when * lattice.size + lattice.cells(places), values.shape[1] * len(times)
    if pd.Index(cells[~values.assign(_cell=cells).duplicated()]).has_duplicates:
        raise InputError("Some rows give different values for one cell and time. Keep one of each.")
    if not 0 < count <= _MOST_BANDS:
        raise InputError(
            f"A GeoTIFF holds 1 to {_MOST_BANDS:,} bands, and these columns of numbers at "
            f"{len(times):,} time(s) make {count:,}. Choose others, or write NetCDF."
        )
    require_memory(2.0 * count * lattice.size, f"A GeoTIFF of {count:,} bands", "Use fewer times.")
    if crs is None:
        warn("The GeoTIFF gets no reference system, so a GIS cannot place it. Name one with crs=.")
    elif crs.is_projected and unit_length(crs) == 1000:
        lattice, crs = _in_metres(lattice, crs)
    layout = {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}
    labels = time_labels(pd.Index(times), predictions.attrs.get("over"))
    # GDAL only logs a full disk, so it writes to memory.
    with require_extra("rasterio.io", "geo").MemoryFile() as memory:
        with memory.open(**profile(lattice, count, crs), **layout) as file:
            about = {
                key: predictions.attrs.get(key)
                for key in ("response", "over", "period", "statistic", "above", "exceed")
            }
            file.update_tags(**{key: value for key, value in about.items() if value is not None})
            for j, (name, column) in enumerate(values.items()):
                layers = np.full((len(times), lattice.rows, lattice.columns), np.nan)
                layers.flat[cells] = column.to_numpy(float, na_value=np.nan)
                bands = range(j * len(times) + 1, (j + 1) * len(times) + 1)
                file.write(layers, list(bands))
                for band, label in zip(bands, labels, strict=True):
                    file.set_band_description(band, f"{name} {label}" if len(times) > 1 else name)
                    if time:
                        file.update_tags(band, time=label)
        with memory.open() as file:
            if crs is not None and not file.crs:
                raise InputError(f"A GeoTIFF cannot hold the system {crs.name!r}. Write NetCDF.")
        path.write_bytes(memory.getbuffer())


def _in_metres(lattice: Lattice, crs: Any) -> tuple[Lattice, Any]:
    """The same grid, in the system that a GIS knows by its code. Kilometres trouble some."""
    sizes = {name: 1000 * getattr(lattice, name) for name in ("x", "y", "width", "height")}
    code = (crs := in_unit(crs, 1)).to_authority()
    known = code and reference_system(":".join(code))
    return replace(lattice, **sizes), known if known and known.equals(crs, True) else crs


def profile(lattice: Lattice, bands: int, crs: Any) -> dict[str, Any]:
    """The arguments with which rasterio makes a GeoTIFF of doubles on this grid."""
    shape = {"count": bands, "height": lattice.rows, "width": lattice.columns}
    place = {"transform": geotransform(lattice), "crs": crs and crs.to_wkt()}
    return {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, **shape, **place}


def geotransform(lattice: Lattice) -> Any:
    """GDAL's map from a column and a row to the north-western corner of their cell."""
    west, _, _, north = lattice.bounds
    return require_extra("rasterio", "geo").Affine(
        lattice.width, 0, west, 0, -lattice.height, north
    )
