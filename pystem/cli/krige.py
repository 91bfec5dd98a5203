"""`pystem krige`: from a saved fit to predictions at places or on a grid."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pystem
from pystem.cli import output
from pystem.cli.arguments import SCALES, add_reading_options, number
from pystem.errors import InputError

_EXAMPLES = """\
examples:
  At the places in a file, which also holds the formula's covariates:
    pystem krige pm10.pystem towns.csv --keep town --scale original --out towns_pm10.csv

  A map of one week on a 5 km grid near the stations, for a GIS:
    pystem krige pm10.pystem --spacing 5 --within 80 --start 2005-02-07 --end 2005-02-13 \\
        --crs "+proj=utm +zone=32 +units=km" --out week.nc

  The chance of passing a limit on one day, at an altitude of 200 m, with a picture:
    pystem krige pm10.pystem --grid 100 --set altitude_m=200 --times 2005-02-08 \\
        --scale original --exceed 50 --out day.gpkg --plot day.png
"""
_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "krige",
        help="predict at places or on a grid, from a saved fit",
        usage="%(prog)s FIT (FILE | --grid N | --spacing D) --out FILE [options]",
        description="Predict at any places and times, with standard errors and intervals.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("fit", type=Path, metavar="FIT", help="a file from pystem fit --save")
    parser.add_argument(
        "--trust",
        action="store_true",
        help="let the fit's formula run any code; only for a file whose origin you trust",
    )
    _add_place_options(parser.add_argument_group("places").add_argument)
    add = parser.add_argument_group("times (default: FILE's, or all of the data's)").add_argument
    add("--times", nargs="+", metavar="T", help="such as 2005-02-08; later times are forecasts")
    add("--start", metavar="T", help="the first of a run of times")
    add("--end", metavar="T", help="the last of that run")
    _add_output_options(parser.add_argument_group("output").add_argument)
    add_reading_options(parser)
    return parser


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
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL=VALUE",
        help="give a covariate one value at every place",
    )


def _add_output_options(add: Callable[..., Any]) -> None:
    add(
        "--out", required=True, type=Path, metavar="FILE", help=".csv, .tsv, .parquet, .nc or .gpkg"
    )
    add("--keep", nargs="+", default=[], metavar="COL", help="copy these labels from FILE")
    add("--plot", type=Path, metavar="FILE", help="also draw the map of one time: .png, .pdf, .svg")
    add("--crs", help="the reference system of the fit's coordinates, such as EPSG:32632")
    add(
        "--kind",
        choices=("signal", "observation"),
        default="signal",
        help="the process (the default), or a new measurement of it",
    )
    add("--scale", choices=SCALES, default="fitted", help="original undoes a log or square root")
    add(
        "--alpha",
        type=number(float, 0, 1),
        default=0.05,
        help="intervals cover 1 - ALPHA (default: 0.05)",
    )
    add(
        "--exceed",
        type=number(float, -math.inf),
        metavar="LIMIT",
        help="add the probability of lying above LIMIT",
    )
    add(
        "--bootstrap",
        type=Path,
        metavar="FILE",
        help="add the parameters' uncertainty, from pystem fit --save-bootstrap",
    )


def run(options: argparse.Namespace) -> None:
    from pystem.cli import places
    from pystem.data.export import format_of

    _check_combinations(options)
    format_of(options.out)
    output.prepare([options.out, options.plot], [options.fit, options.file, options.bootstrap])
    results = _load(options.fit, options, "krige", "a fit that can be kriged")
    bootstrap = options.bootstrap and _load(options.bootstrap, options, "draws", "a bootstrap")
    crs = places.reference_system_of(results.model, options.crs)
    table = places.requested(results.model, options, crs)
    times = places.requested_times(results.model, table, options)
    predictions = results.krige(
        table,
        times=times,
        bootstrap=bootstrap,
        **{name: getattr(options, name) for name in ("kind", "alpha", "scale", "exceed")},
    )
    predictions = places.with_labels(predictions, table, options.keep)
    predictions.attrs["crs"] = crs
    output.write_frame(predictions, options.out)
    if options.plot:
        output.use_no_display()
        columns = ["mean", "mean_se", *["exceedance"] * (options.exceed is not None)]
        output.write_figure(results.plot_map(predictions, columns), options.plot)


def _check_combinations(options: argparse.Namespace) -> None:
    if sum(given is not None for given in (options.file, options.grid, options.spacing)) != 1:
        raise InputError("Say where to predict, with one of a FILE of places, --grid or --spacing.")
    if options.file and (options.bounds or options.within):
        raise InputError("--bounds and --within shape a grid. Leave them out, or FILE.")
    if options.keep and not options.file:
        raise InputError("--keep copies columns from a FILE of places, and a grid has none.")
    if options.times and (options.start or options.end):
        raise InputError("Give --times, or --start and --end, not both.")
    if options.plot and options.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"The name after --plot must end in one of {', '.join(_PICTURES)}.")


def _load(path: Path, options: argparse.Namespace, attribute: str, what: str) -> Any:
    loaded = pystem.load(path, trust=options.trust)
    if attribute not in dir(loaded):
        raise InputError(f"{path} holds {type(loaded).__name__}, and {what} is needed there.")
    return loaded
