"""The options --raster and --crs, which place a command's data on the Earth."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any


def add_options(add: Callable[..., Any]) -> None:
    """Add --raster, which gives pairs of a column's name and a file, and --crs."""
    add(
        "--raster",
        nargs="+",
        action="extend",
        default=[],
        type=_named_file,
        metavar="NAME=FILE",
        help="take the column NAME from a GeoTIFF or NetCDF file; FILE:BAND chooses a band",
    )
    add("--crs", help='the system of the coordinates: EPSG:32632, "+proj=utm +zone=32 +units=km"')


def _named_file(text: str) -> tuple[str, str]:
    name, _, file = text.partition("=")
    if not (name and file):
        raise argparse.ArgumentTypeError(
            f"expected NAME=FILE, as in altitude=dem.tif, not {text!r}"
        )
    return name, file


def files(names: Sequence[Any]) -> list[Path]:
    """The files behind names that may end in a colon and a band or layer; None is passed over."""
    from pystem.io.files.geo import file_and_part

    return [file_and_part(name)[0] for name in names if name is not None]


def located(
    data: Any, rasters: Mapping[str, str], crs: Any, coords: Any, time: str, among: Any = None
) -> Any:
    """A table or Dataset of measurements, with its reference system and the rasters' columns."""
    if not rasters and crs is None:
        return data
    from pystem.data import ecosystem
    from pystem.data.columns import located_table
    from pystem.data.ecosystem import with_points
    from pystem.io.rasters import sampled, station_points
    from pystem.spatial.reference_systems import check_system

    data, coords = located_table(data, coords)
    if not ecosystem.is_geographic(data) and set(coords or ()) - set(data.columns):
        return data  # New values at a fit's own stations.
    data, points, system = station_points(data, coords or None, crs)
    if crs is not None:
        check_system(points, crs, refuse=True)
    data = with_points(data, points, system)
    return sampled(data, rasters, None, None, time, among) if rasters else data
