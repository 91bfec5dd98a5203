"""Opening the files that GDAL and xarray read: GIS layers, NetCDF and rasters."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pystem.data.columns import listing
from pystem.errors import InputError, PystemError, require_extra
from pystem.io.files.opening import check_size

FilePath = str | os.PathLike[str]


def is_layer(path: FilePath) -> bool:
    """Whether the name is that of a GIS file, whose drivers need a path."""
    return file_and_part(path)[0].suffix.lower() in (".gpkg", ".geojson", ".shp")


def is_netcdf(path: FilePath) -> bool:
    """Whether the name is that of a NetCDF file."""
    return Path(path).suffix.lower() in (".nc", ".nc4")


def file_and_part(path: FilePath) -> tuple[Path, str | None]:
    """A name such as "regions.gpkg:districts" as a file, and its layer, band or variable."""
    whole = Path(path).expanduser()
    file, _, part = whole.name.rpartition(":")
    return (whole, None) if whole.exists() or "." not in file else (whole.with_name(file), part)


@contextmanager
def reading(path: FilePath, kind: str) -> Iterator[Path]:
    """The local path to hand to a library, whose failures are reported as the file's."""
    local = Path(path).expanduser().absolute()  # These libraries would also fetch a URL.
    try:
        local.stat()
        yield local
    except PystemError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or re.split(r"\n|\.[ ;]", str(error))[0]
        raise InputError(f"The file cannot be read as {kind}: {reason.rstrip('.')}.") from error


def open_layer(path: FilePath, geometry: str = "") -> Any:
    """A GIS layer as a GeoDataFrame: the one that is named, or else the only one that fits.

    `geometry` is the kind that is wanted, such as "Polygon". Without it, the first layer fits.
    """
    geopandas, (file, layer) = require_extra("geopandas", "geo"), file_and_part(path)
    with reading(file, "a GIS layer") as local:
        check_size(local.stat().st_size)
        if layer is None and geometry and len(layers := geopandas.list_layers(local)) > 1:
            fitting = layers.name[
                layers.geometry_type.str.contains(f"{geometry}|Unknown", na=False)
            ]
            if len(fitting) != 1:
                raise InputError(
                    f"The file has the layers {listing(layers.name)}. Name one, as in "
                    f"{file.name}:{layers.name[0]}."
                )
            layer = fitting.item()
        return geopandas.read_file(local, layer=layer)


def open_netcdf(path: FilePath) -> Any:
    """A NetCDF file as a Dataset."""
    xarray = require_extra("xarray", "geo")
    with reading(path, "NetCDF") as local:
        check_size(local.stat().st_size)
        return xarray.load_dataset(local, decode_timedelta=False)  # "hours" may be of sunshine.
