"""`pystem krige`: from a saved fit to predictions, annual maps and the figures of regions."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pystem
from pystem.cli import output, place_arguments, rasters
from pystem.cli.arguments import SCALES, add_reading_options, flag, number, turned_to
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

  The days above 50 in each year, on a raster of altitudes within an outline:
    pystem krige pm10.pystem --raster altitude_m=dem.tif --clip germany.gpkg \\
        --over year --statistic count --above 50 --kind observation --out days.tif

  Each district's annual mean, weighted by its population:
    pystem krige pm10.pystem --raster altitude_m=dem.tif people=population.tif \\
        --over year --regions districts.gpkg --weights people --out annual.gpkg
"""
_AGGREGATING = ("over", "regions", "statistic", "above", "weights", "total", "draws")
_NEEDS = {"statistic": "over", "above": "over", "weights": "regions", "total": "regions"}
_STATISTICS = ("mean", "sum", "max", "count", "trend")
_TABLES = (".csv", ".gz", ".tsv", ".parquet")
_GRIDS = (".tif", ".tiff", ".nc")
_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "krige",
        help="predict at places or on a grid, from a saved fit",
        usage="%(prog)s FIT (FILE | --raster NAME=FILE | --grid N | --spacing D) --out FILE [...]",
        description="Predict at any places and times, with standard errors and intervals.",
        epilog=_EXAMPLES,
    )
    place_arguments.add_fit_and_places(parser)
    add = parser.add_argument_group("times (default: FILE's, or all of the data's)").add_argument
    add("--times", nargs="+", metavar="T", help="such as 2005-02-08; later times are forecasts")
    add("--start", metavar="T", help="the first of a run of times")
    add("--end", metavar="T", help="the last of that run; 2005-02 means all of February")
    _add_aggregate_options(parser.add_argument_group("periods and regions").add_argument)
    _add_output_options(parser.add_argument_group("output").add_argument)
    add_reading_options(parser)
    return parser


def _add_aggregate_options(add: Callable[..., Any]) -> None:
    add(
        "--over",
        metavar="PERIOD",
        help="give a figure for each day, week, month, quarter, season or year; for all the "
        "times; or for a pandas period such as Y-SEP",
    )
    add(
        "--statistic",
        type=lambda text: text if text in _STATISTICS else number(float, 0, 1)(text),
        action="append",
        metavar="S",
        help="that figure: mean (the default), sum, max, count, trend, or a quantile such as "
        "0.904; repeat it for several",
    )
    add("--above", type=number(float, -math.inf), metavar="LIMIT", help="the limit for count")
    add("--regions", metavar="R", help="combine the places: a file of polygons, a column, or all")
    add("--weights", metavar="COL", help="a column or raster of counts, such as of people")
    add("--total", action="store_const", const=True, help="the weighted sum, not the mean")
    add("--draws", type=number(int, 1), metavar="N", help="more give less Monte Carlo error")
    add("--seed", type=number(int, -1), default=0, metavar="N", help="of the draws (default: 0)")
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for one on each core")


def _add_output_options(add: Callable[..., Any]) -> None:
    add(
        "--out",
        required=True,
        type=Path,
        metavar="FILE",
        help=".csv, .tsv, .parquet, .tif, .nc, .gpkg, .geojson or .shp",
    )
    add("--response", metavar="NAME", help="the one to predict, if the fit has several")
    add("--keep", nargs="+", default=[], metavar="COL", help="copy these labels from FILE")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="also draw the map of one time, or regions over time: .png, .pdf, .svg",
    )
    add(
        "--kind",
        choices=("signal", "observation"),
        default="signal",
        help="the process (the default), or a new measurement of it",
    )
    add(
        "--scale",
        choices=SCALES,
        help="original undoes a log or square root, and is the default for periods and regions",
    )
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
    import joblib

    from pystem.cli.places import PlaceOptions
    from pystem.io.export import format_of

    _check_combinations(options)
    format_of(options.out)
    polygons = options.regions if _has_polygons(options) else None
    layers = [options.file, options.clip, polygons, *dict(options.raster).values()]
    inputs = [options.fit, options.bootstrap, *rasters.files(layers)]
    output.prepare([options.out, options.plot], inputs)
    results = place_arguments.load(options.fit, options, "krige", "a fit that can be kriged")
    results = turned_to(results, options.response)
    bootstrap = options.bootstrap and place_arguments.load(
        options.bootstrap, options, "draws", "a bootstrap"
    )
    where = PlaceOptions.of(results.model, options)
    places, times = where.times(where.places(polygons))
    asked = {name: getattr(options, name) for name in ("kind", "alpha", "exceed")}
    asked |= {"times": times, "bootstrap": bootstrap}
    if options.over or options.regions:
        asked |= {k: value for k in _AGGREGATING if (value := getattr(options, k)) is not None}
        asked |= {"rng": options.seed, "n_jobs": options.jobs, "scale": options.scale or "original"}
        if len(asked.get("statistic", ())) == 1:
            asked["statistic"] = options.statistic[0]
        predictions = results.aggregate(places, **asked)
    else:
        with joblib.parallel_config(n_jobs=options.jobs):  # For the block solver's tiles.
            predictions = results.krige(places, scale=options.scale or "fitted", **asked)
    predictions = where.labelled(predictions, places)
    as_text = polygons and options.out.suffix.lower() in _TABLES[:-1]
    output.write_frame(predictions.drop(columns=["geometry"] * bool(as_text)), options.out)
    if options.plot:
        output.use_no_display()
        columns = ["mean", "mean_se", *["exceedance"] * (options.exceed is not None)]
        times = predictions.get(predictions.attrs.get("time"), ())
        if options.regions and (not polygons or len(set(times)) > 1):
            figure = pystem.plot_aggregate(predictions)
        else:
            figure = results.plot_map(predictions, columns, outline=options.clip)
        output.write_figure(figure, options.plot)


def _has_polygons(options: argparse.Namespace) -> bool:
    from pystem.io.regions import is_polygons

    return is_polygons(options.regions)


def _check_combinations(options: argparse.Namespace) -> None:
    place_arguments.check_places(options)
    if options.keep and not options.file:
        raise InputError("--keep copies columns from a FILE of places, and a grid has none.")
    if options.times and (options.start or options.end):
        raise InputError("Give --times, or --start and --end, not both.")
    if options.plot and options.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"The name after --plot must end in one of {', '.join(_PICTURES)}.")
    for name, needed in _NEEDS.items():
        if getattr(options, name) is not None and getattr(options, needed) is None:
            raise InputError(f"{flag(name)} needs {flag(needed)}.")
    if options.draws and not (options.over or options.regions):
        raise InputError("--draws needs --over or --regions.")
    is_map = options.out.suffix.lower() in _GRIDS or (options.plot and not options.regions)
    if len(options.statistic or ()) > 1 and is_map:
        raise InputError(
            "A grid file or a map holds one --statistic. Write a table, or ask for one."
        )
    if options.regions:
        _check_regions(options)


def _check_regions(options: argparse.Namespace) -> None:
    if options.keep:
        raise InputError("--keep copies the labels of places, and --regions combines the places.")
    ending = options.out.suffix.lower()
    if ending in _GRIDS:
        raise InputError(f"Regions are no grid. Write .csv or .gpkg, not {ending}.")
    if not _has_polygons(options) and (
        (options.plot and options.over == "all") or ending not in _TABLES
    ):
        raise InputError("These regions have no polygons to draw or to write. Write a table.")
