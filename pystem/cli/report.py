"""`pystem report`: from a saved fit to one HTML page."""

import argparse
import math
from pathlib import Path
from typing import Any

from pystem.cli import output, place_arguments, rasters
from pystem.cli.arguments import add_reading_options, number, turned_to

_EXAMPLES = """\
example:
  With annual maps, and each district's area and population above a limit:
    pystem report pm10.pystem --raster altitude_m=dem.tif people=population.tif --spacing 5 \\
        --regions districts.gpkg --weights people --limit 20 --out report.html
"""


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "report",
        help="write a report of a saved fit, as one HTML page",
        usage="%(prog)s FIT [FILE | --raster NAME=FILE | --grid N | --spacing D] --out FILE [...]",
        description="Report the checks, the held-out errors and suspect stations. Places add\n"
        "the annual maps and the figures of regions.",
        epilog=_EXAMPLES,
    )
    place_arguments.add_fit_and_places(parser)
    add = parser.add_argument_group("the report").add_argument
    add("--out", required=True, type=Path, metavar="FILE", help="the page, such as report.html")
    add("--limit", type=number(float, -math.inf), help="a limit for the annual mean")
    add("--regions", metavar="R", help="a file of polygons, or a column that labels the places")
    add("--weights", metavar="COL", help="a column or raster of people")
    add("--units", help="those of the response, such as µg/m³")
    add("--response", metavar="NAME", help="the one to report, if the fit has several")
    add_reading_options(parser)
    place_arguments.add_no_times(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    from pystem.cli.places import PlaceOptions
    from pystem.io.regions import is_polygons
    from pystem.models.report import Report

    if mapped := bool(options.file or options.grid or options.spacing or options.raster):
        place_arguments.check_places(options)
    polygons = options.regions if is_polygons(options.regions) else None
    layers = [options.file, options.clip, polygons, *dict(options.raster).values()]
    output.prepare([options.out], [options.fit, *rasters.files(layers)])
    results = place_arguments.load(options.fit, options, "report", "a fit")
    results = turned_to(results, options.response)
    grid = PlaceOptions.of(results.model, options).places(polygons) if mapped else None
    output.use_no_display()
    asked = options.limit, options.regions, options.weights, options.units
    Report(results, grid, *asked, options.command_line).write(options.out)
    output.announce(options.out)
