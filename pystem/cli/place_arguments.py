"""The arguments of the commands that ask a saved fit about places."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pystem
from pystem.cli import rasters
from pystem.cli.arguments import number
from pystem.errors import InputError


def add_fit_and_places(parser: argparse.ArgumentParser) -> None:
    """The saved fit, and the options that `places.PlaceOptions` turns into a table of places."""
    parser.add_argument("fit", type=Path, metavar="FIT", help="a file from pystem fit --save")
    parser.add_argument(
        "--trust",
        action="store_true",
        help="let the fit's formula run any code; only for a file whose origin you trust",
    )
    _add_place_options(add := parser.add_argument_group("places").add_argument)
    rasters.add_options(add)


def add_no_times(parser: argparse.ArgumentParser) -> None:
    """For a command without the other options of `pystem krige`, what `PlaceOptions` expects."""
    parser.set_defaults(times=None, start=None, end=None, keep=[])
    for name in ("over", "regions", "weights", "plot"):
        parser.set_defaults(**{name: parser.get_default(name)})


def _add_place_options(add: Callable[..., Any]) -> None:
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a table, GeoPackage or NetCDF file of coordinates, covariates and perhaps times",
    )
    add(
        "--grid",
        nargs="+",
        type=number(int, 1, 10**9),
        metavar="N",
        help="a regular grid with N points along its longer side, or NX NY",
    )
    add(
        "--spacing",
        type=number(float, 0),
        metavar="D",
        help="a regular grid with cells of side D, in the units of the coordinates",
    )
    add(
        "--bounds",
        nargs="+",
        type=number(float, -math.inf),
        metavar="B",
        help="the grid's XMIN YMIN XMAX YMAX (default: the stations')",
    )
    add(
        "--within",
        type=number(float, 0),
        metavar="D",
        help="keep the points within D of a station (kilometres, with great circles)",
    )
    add("--clip", metavar="OUTLINE", help="keep the places in a .gpkg, .shp or .geojson's polygons")
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL=VALUE",
        help="give a covariate one value at every place",
    )


def check_places(options: argparse.Namespace) -> None:
    """Refuse options that name no places, or two kinds of them."""
    sources = sum(given is not None for given in (options.file, options.grid, options.spacing))
    if sources > 1 or not (sources or options.raster):
        raise InputError(
            "Say where to predict, with one of a FILE of places, --raster, --grid or --spacing."
        )
    if options.file and (options.bounds or options.within):
        raise InputError("--bounds and --within shape a grid. Leave them out, or FILE.")
    if options.raster and options.grid:
        raise InputError("Rasters have cells of their own. Change their size with --spacing.")
    if len(dict(options.raster)) < len(options.raster):
        raise InputError("Two rasters have one name. Give each a name of its own.")


def load(path: Path, options: argparse.Namespace, attribute: str, what: str) -> Any:
    """What is saved at `path`, which must be `what`, and so have this attribute."""
    loaded = pystem.load(path, trust=options.trust)
    if attribute not in dir(loaded):
        raise InputError(f"{path} holds {type(loaded).__name__}, and {what} is needed there.")
    return loaded
