"""`pystem design`: from a saved fit to the sites that its network should add, or can close."""

import argparse
from pathlib import Path
from typing import Any

from pystem.cli import output, place_arguments, rasters
from pystem.cli.arguments import add_reading_options, number, turned_to
from pystem.errors import InputError

_EXAMPLES = """\
example:
  Three stations to add and three to close, for annual means that are weighted by population:
    pystem design pm10.pystem --raster altitude_m=dem.tif people=population.tif --spacing 5 \\
        --weights people --add 3 --close 3 --out sites.gpkg --plot sites.png
"""


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "design",
        help="choose stations to add or to close, from a saved fit",
        usage="%(prog)s FIT (FILE | --raster NAME=FILE | --grid N | --spacing D) --out FILE [...]",
        description="Find the new stations that most improve a map of these places, and the\n"
        "present ones whose closing harms it least. The two lists are made independently.",
        epilog=_EXAMPLES,
    )
    place_arguments.add_fit_and_places(parser)
    add, count = parser.add_argument_group("the design").add_argument, number(int, -1)
    add("--add", type=count, metavar="N", help="stations to add (default: 3, without --close)")
    add("--close", type=count, default=0, metavar="N", help="stations to close")
    add("--candidates", type=Path, metavar="FILE", help="the places at which a station can stand")
    add("--weights", metavar="COL", help="a column or raster of counts, such as of people")
    add(
        "--over",
        default="all",
        metavar="PERIOD",
        help="the map is of the means of each day, month and so on (default: all the times)",
    )
    add = parser.add_argument_group("output").add_argument
    add("--out", required=True, type=Path, metavar="FILE", help=".csv, .gpkg, .geojson or .shp")
    add("--plot", type=Path, metavar="FILE", help="also draw them on the map of errors")
    add("--response", metavar="NAME", help="the one to map, if the fit has several")
    add_reading_options(parser)
    place_arguments.add_no_times(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    from pystem.cli.places import PlaceOptions
    from pystem.io.export import format_of

    place_arguments.check_places(options)
    to_add = 3 * (not options.close) if options.add is None else options.add
    if not (to_add or options.close):
        raise InputError("There is nothing to do. Give --add N, --close N or both.")
    format_of(options.out)
    layers = [options.file, options.candidates, options.clip, *dict(options.raster).values()]
    output.prepare([options.out, options.plot], [options.fit, *rasters.files(layers)])
    what = "a fit of pystem fit --model spacetime"
    results = place_arguments.load(options.fit, options, "propose_sites", what)
    results = turned_to(results, options.response)
    where = PlaceOptions.of(results.model, options)
    grid, candidates, choices = where.places(None), None, {}
    if options.candidates:
        of_file = argparse.Namespace(**vars(options) | {"file": options.candidates})
        candidates = PlaceOptions.of(results.model, of_file).places(None)
    asked = {"weights": options.weights, "over": options.over}
    if to_add:
        choices["add"] = results.propose_sites(grid, to_add, candidates, **asked)
    if options.close:
        choices["close"] = results.redundant_sites(grid, options.close, **asked)
    tables = [table.assign(action=name) for name, table in choices.items()]
    table = pd.concat(tables, ignore_index=True)
    table = table[sorted(table, key=lambda name: (name in ("gain", "loss"), name != "action"))]
    table.attrs = tables[0].attrs | {"crs": where.crs}
    print(table.to_string(index=False, na_rep=""))
    output.write_frame(table, options.out)
    if options.plot:
        output.use_no_display()
        drawn = {"over": options.over, "outline": options.clip, "crs": where.crs}
        output.write_figure(results.plot_design(grid, *choices.values(), **drawn), options.plot)
