"""The measurements that `pystem fit` and `pystem update` read, and what they say about them."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pystem.cli import output, rasters
from pystem.cli.arguments import READING, number, refuse_for_netcdf
from pystem.errors import InputError

_ROLES = ("site", "time", "coords")
_SHAPING = (
    *("stations", "stations_sheet", "value", "moved"),
    *("where", "duplicates", "average", "min_valid", "stamp"),
)


class Measurements(NamedTuple):
    """A table or a Dataset, with the names of its `site`, `time` and `coords`.

    `settings` are the keywords of `read_table` that read more files of the same kind.
    """

    data: Any
    roles: dict[str, Any]
    settings: dict[str, Any]
    files: int
    dropped: dict[str, int]


def add_data_options(parser: argparse.ArgumentParser, time_required: bool) -> Any:
    """The files, their columns, and which rows to take. Returns the group, for more."""
    group = parser.add_argument_group("data")
    add = group.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV or other text, workbooks, Parquet, GeoPackage or NetCDF; or a pattern",
    )
    add(
        "--site",
        action="append",
        metavar="COL",
        help="the column that names the station; repeat it for a name in several parts",
    )
    add(
        "--time",
        required=time_required,
        nargs="+",
        metavar="COL",
        help="the time's column; or several, such as date and hour, or year and month",
    )
    add("--coords", nargs="+", metavar="COL", help="one to three columns: x y, or lon lat")
    add("--stations", type=Path, metavar="FILE", help="a table with a row per station, to join")
    add("--stations-sheet", metavar="SHEET", help="the worksheet of that table")
    add("--value", metavar="NAME", help="for a wide table: the name of what it holds")
    rasters.add_options(add)
    add(
        "--moved",
        choices=("first", "last", "mean", "split"),
        help="the position of a station whose coordinates change; split makes a site of each",
    )
    add(
        "--where",
        action="append",
        type=_condition,
        metavar="COL=VALUE",
        help="take only these rows; repeat it for more columns, or for more values of one",
    )
    add(
        "--duplicates",
        choices=("mean", "median", "min", "max", "first", "last", "keep"),
        help="how several rows for one site and time become one; keep fits them all",
    )
    add(
        "--average",
        choices=("hour", "day", "week", "month", "quarter", "year"),
        help="take means over this period",
    )
    add(
        "--stamp", choices=("start", "end"), help="for those: which end of a reading its time marks"
    )
    add(
        "--min-valid",
        type=number(float, -1, 2),
        metavar="SHARE",
        help="the least share of valid values in such a mean, as in 0.75",
    )
    return group


def given_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_table` that the command line sets, and its `rasters` and `crs`."""
    given = {name: getattr(options, name) for name in (*_ROLES, *_SHAPING, *READING, "crs")}
    given["rasters"] = {n: str(Path(f).expanduser().absolute()) for n, f in options.raster} or None
    given = {name: value for name, value in given.items() if value is not None and value != []}
    if len(given.get("coords", ())) == 1:
        given["coords"] = given["coords"][0].split(",")
    if "stations" in given:
        given["stations"] = str(given["stations"].expanduser())
    if "where" in given:
        pairs = given["where"]
        given["where"] = {name: [v for n, v in pairs if n == name] for name, _ in pairs}
    return given


def checked(stored: Any) -> dict[str, Any]:
    """The settings that a fit has kept. One that is unknown may not be passed over."""
    known = {*_ROLES, *_SHAPING, *READING, "crs", "rasters"}
    if not isinstance(stored, dict) or not set(stored) <= known:
        raise InputError("The fit's files were read with options unknown here. Upgrade pystem.")
    return stored


def input_files(options: argparse.Namespace) -> list[Path]:
    """The files that will be read, so that no output replaces one."""
    from pystem.io.files.opening import listed_files

    return rasters.files(
        [*listed_files(options.files), options.stations, *dict(options.raster).values()]
    )


def read(
    files: list[str],
    settings: dict[str, Any],
    columns: list[str],
    optional: Sequence[str] = (),
    among: Any = None,
) -> Measurements:
    """Read the `columns` that a model needs, and the `optional` ones if they are there.

    `among` are the times of the fit that the files continue, which show how long each one lasts.
    """
    place = {"rasters": settings.get("rasters", {}), "crs": settings.get("crs")}
    columns, optional = (
        [n for n in each if n not in place["rasters"]] for each in (columns, optional)
    )
    found = _from_files(
        files, {k: v for k, v in settings.items() if k not in place}, columns, optional
    )
    data = rasters.located(
        found.data, **place, coords=found.roles["coords"], time=found.roles["time"], among=among
    )
    return found._replace(data=data, settings=settings | found.settings)


def _from_files(
    files: list[str], settings: dict[str, Any], columns: list[str], optional: Sequence[str]
) -> Measurements:
    from pystem.io.files.formats import naming_file
    from pystem.io.files.geo import is_netcdf, open_netcdf
    from pystem.io.files.opening import listed_files
    from pystem.io.files.options import ReadOptions
    from pystem.io.files.reading import read_files

    files, roles = listed_files(files), {"coords": settings.get("coords")}
    for role in ("site", "time"):  # Several parts become a column that is named for their role.
        parts = settings.get(role, [None])
        roles[role] = parts[0] if len(parts) == 1 else role
    if any(map(is_netcdf, files)):
        refuse_for_netcdf({name: settings.get(name) for name in (*_SHAPING, *READING)})
        if len(files) > 1:
            raise InputError("Give one NetCDF file, and add the others with pystem update.")
        with naming_file(files[0]):
            return Measurements(open_netcdf(files[0]), roles, settings, 1, {})
    made = (roles["site"], roles["time"])
    columns = [name for name in columns if name not in made]
    reading = read_files(files, ReadOptions(columns=columns, optional=optional, **settings))
    # One day's file cannot show whether 01/02 is in January.
    if (dayfirst := reading.day_comes_first()) is not None:
        settings = settings | {"dayfirst": dayfirst}
    if "stations" in settings:
        settings = settings | {"stations": str(Path(settings["stations"]).absolute())}
    return Measurements(reading.table, roles, settings, len(files), reading.dropped)


def save_fit(results: Any, settings: dict[str, Any], path: Path) -> None:
    """Keep a fit together with the way in which its files were read."""
    from pystem.storage import save_with_notes

    folder = path.resolve().parent

    def relative(name: str) -> str:
        try:
            return Path(os.path.relpath(_in_real_folder(name), folder)).as_posix()
        except ValueError:  # On another drive.
            return name

    save_with_notes(results, path, {"reading": _with_paths(settings, relative)})
    output.announce(path)


def stored_settings(notes: dict[str, Any], path: Path) -> dict[str, Any] | None:
    """The settings that `save_fit` kept in the fit at `path`, with their files' full names."""
    if (stored := notes.get("reading")) is None:
        return None
    folder = path.resolve().parent
    return _with_paths(checked(stored), lambda name: os.path.normpath(folder / name))


def _with_paths(settings: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    changed = dict(settings)
    if "stations" in settings:
        changed["stations"] = change(settings["stations"])
    if "rasters" in settings:
        changed["rasters"] = {name: change(file) for name, file in settings["rasters"].items()}
    return changed


def _in_real_folder(name: str) -> Path:
    """Behind a link to a folder, ".." leads elsewhere. A link to a file stays as it is."""
    return Path(name).parent.resolve() / Path(name).name


def describe(read: Measurements, panels: Any) -> str:
    """A few lines on the data of a model, and on the rows that did not reach it."""
    panel, size = panels[0], sum(each.endog.size for each in panels)
    times, gaps = panel.times, sum(int((each.endog != each.endog).sum()) for each in panels)
    spacing = f"in steps of {times.step_text}. Gaps: {gaps / size:.1%}."
    if times.continuous or len(times.distinct) < len(times):  # Most empty cells are no gaps.
        spacing = "at any instant." if times.continuous else f"in steps of {times.step_text}."
    last = times.describe(len(times) - 1)
    return "\n".join(
        [
            f"Read {counted(size - gaps, 'value')} at {counted(len(panel.sites), 'station')} "
            f"from {counted(read.files, 'file')}.",
            f"Times: {len(times.distinct):,} from {times.describe(0)} to {last}, {spacing}",
            describe_dropped(read.dropped),
        ]
    )


def describe_dropped(dropped: dict[str, int]) -> str:
    reasons = "; ".join(f"{rows:,} {reason}" for reason, rows in dropped.items() if rows)
    return f"Rows dropped: {reasons or 'none'}."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"expected COL=VALUE, as in parameter=pm25, not {text!r}")
    return name.strip(), value
