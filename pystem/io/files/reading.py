"""`read_table`: the files people have, as the long table that the models take.

Each file is sifted while it is read, and arranged in long form. The cells of all files are then
interpreted together, joined to their stations, checked, and reduced to a row per site and time.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import pandas as pd

from pystem.data.columns import listing, match_columns, require_columns
from pystem.errors import InputError, warn
from pystem.io.files import averaging, preamble, quantities
from pystem.io.files import stations as station_files
from pystem.io.files.arranging import (
    SITE_NAMES,
    arranged,
    has_station_columns,
    named_like,
    numbered_columns,
    selected,
    with_remarks_on,
)
from pystem.io.files.cells import CodedColumn
from pystem.io.files.columns import interpret
from pystem.io.files.dates import day_comes_first
from pystem.io.files.detection_limits import with_marked_limits
from pystem.io.files.formats import RawTable, naming_file, open_table
from pystem.io.files.layout import FileLayout, NoRowsError
from pystem.io.files.opening import listed_files, twice
from pystem.io.files.options import ReadOptions
from pystem.io.files.selecting import Selection
from pystem.io.files.times import in_time_zone
from pystem.io.files.workbooks import DAY_ZERO
from pystem.io.geo_objects import to_geodataframe

__all__ = ["read_table"]


def read_table(
    source: Any,
    *,
    site: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    coords: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    stations: Any = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    duplicates: str | None = None,
    average: str | None = None,
    min_valid: float | None = None,
    stamp: str | None = None,
    missing: Any = (),
    valid: Any = (),
    censored: str | None = None,
    text: Sequence[str] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    moved: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    stations_sheet: str | int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook or Parquet as a table with a row per site and time.

    Encoding, delimiter, header, decimal mark, missing values and dates are recognised. What is
    ambiguous raises an `InputError` that names the line and the option that settles it.

    Parameters
    ----------
    source : path, open file, pattern, or a list of those
        A pattern is written as in ``"2024/*.csv"``. The columns of several files are matched by
        name. A GeoPackage, GeoJSON, shapefile or GeoParquet of points, here or as `stations`, gives
        a GeoDataFrame.
    site, time, coords : str or list of str, optional
        The identifying columns. Names match whatever their letter case and spacing, and come back
        as spelt here. `time` may list parts, such as a date and an hour, or year and month;
        they become one column, "time". Several codes as `site` become one column, "site". A
        label above the header, such as "Latitude: 52.4", can be named like a column.
    columns : list of str, optional
        The other columns to read. By default all are read, and all must be readable.
    stations : path or DataFrame, optional
        A table with a row per site, whose columns are joined to the measurements.
    value : str, optional
        For a wide table, with a column per station, time or day: the name for its measurements.
    where : dict, optional
        The rows to read: for each column of the measurements or of `stations`, a value or a list
        of values. A table that stacks several quantities or units is refused without it.
    duplicates : {"mean", "median", "min", "max", "first", "last", "keep"}, optional
        How the rows of one site and time, as from several monitors, become one. By default all
        are kept, for a `SpaceTimeModel` with ``duplicates="keep"``.
    average : {"hour", "day", "week", "month", "quarter", "year"}, optional
        Take the mean over each such period, and label it with the period's start. Weeks start on
        Monday. A column of directions, such as ``wind_dir``, is averaged on the circle.
    min_valid : float, optional
        The share of a period's readings that must be present, such as 0.75, or its mean is NaN.
    stamp : {"start", "end"}, optional
        For `average`: which end of a reading its time marks. With "end", as for the hours 1 to 24,
        midnight belongs to the day before.
    missing, valid : list, optional
        Codes that mean no value, such as -999; and values that look like such codes but are real.
    censored : {"half", "limit", "zero", "missing", "flag"}, optional
        What a value such as ``<0.5`` becomes. "flag" keeps the limit, and adds the Boolean column
        ``<column>_censored``. A value such as ``>2419.6`` becomes its limit, unless "missing", and
        "flag" marks it in ``<column>_above_limit``. Another column may hold the mark and the limit.
    text : list of str, optional
        Columns that hold labels, though they look like numbers.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2005 is the first of February.
    date_format : str, optional
        A strptime format, for dates in a form that is not recognised; or "excel", for a
        spreadsheet's day numbers, such as 38353.
    timezone : str, optional
        The zone of local clock times, such as "Europe/Berlin".
    moved : {"first", "last", "mean", "split"}, optional
        Which position a station gets if its `coords` change; "split" makes a site of each.
    encoding, delimiter : str, optional
    header_line : int, optional
        The line of the column names, counting from 1.
    sheet, stations_sheet : str or int, optional
        The worksheets of `source` and `stations`, by name or counting from 1. With
        `stations_sheet` alone, the stations are in the same workbook.
    progress : bool, optional
        Whether to show a bar. By default one appears in a terminal or notebook for a long read.

    Returns
    -------
    DataFrame
        In the file's order, with NaN for missing values.
    """
    options = dict(locals())
    return read_files(options.pop("source"), ReadOptions(**options)).table


@dataclass(frozen=True)
class ReadOutcome:
    """The table that `read_table` returns, and what was learned on the way.

    Attributes
    ----------
    dropped : dict
        How many rows were lost, for each reason.
    written_times : Series or None
        The times as the files spell them.
    """

    table: pd.DataFrame
    files: int
    dropped: dict[str, int]
    written_times: pd.Series | None

    def day_comes_first(self) -> bool | None:
        """The order of day and month that the files have shown, if their form leaves it open."""
        return (
            None
            if self.written_times is None
            else day_comes_first(CodedColumn.of(self.written_times))
        )


def read_files(source: Any, options: ReadOptions) -> ReadOutcome:
    sources, stations = listed_files(source), options.stations
    if stations is None and options.stations_sheet is not None:
        sources[0], stations = twice(sources[0])
    reader, parts = _TableReader(options), []
    if stations is not None:
        with naming_file(stations):
            reader.add_stations(stations)
    for number, each in enumerate(sources, start=1):
        name = f"file {number}" if hasattr(each, "read") or hasattr(each, "shape") else str(each)
        try:
            with naming_file(each):
                parts.append((name, reader.long_cells(each)))
        except NoRowsError as error:
            if len(sources) == 1 or (number == len(sources) and not parts):
                raise
            warn(f"{error} It was skipped.")
    with naming_file(sources[0]) if len(sources) == 1 else nullcontext():
        return reader.combined(parts)


class _TableReader:
    """The steps of reading, and what the files have shown so far."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, self.rules = options, options.column_rules()
        self.selection = Selection(options.where, self.rules.numbers)
        self.places: pd.DataFrame | None = None
        self.unkeyed: RawTable | None = (
            None  # The station table, while its codes' column is a guess.
        )
        self.layer: RawTable | None = None
        self.headings: dict[str, None] = {}
        self.telling: dict[str, None] = {}
        self.fixed = [*options.coords]  # Columns that describe a station, and measure nothing.

    def add_stations(self, source: Any) -> None:
        """Read the station table, as raw cells for `where`, and typed with its code first."""
        options = self.options
        wanted = [*options.used, *options.where]
        raw = self._opened(
            open_table(
                source, FileLayout(options.encoding, None, None, options.stations_sheet, wanted)
            )
        )
        cells, site = station_files.with_joined_site(raw.cells, options.site), self.rules.site
        if site not in cells:
            full = (name for name, column in cells.items() if all(CodedColumn.of(column).texts))
            site = named_like(cells, SITE_NAMES) or str(next(full, cells.columns[0]))
            self.unkeyed = raw._replace(cells=cells)
        self._key_stations(raw._replace(cells=cells), str(site))

    def _check_key(self, cells: pd.DataFrame, site: str | None) -> None:
        """Once measurements show their codes, find the station table's column of them."""
        if self.unkeyed is None or self.places is None or list(cells.columns).count(site) != 1:
            return
        raw, self.unkeyed, codes = self.unkeyed, None, CodedColumn.of(cells[site]).texts
        found = station_files.columns_of_codes(raw.cells, codes)
        if not found or self.places.columns[0] in found:
            return
        if any(not raw.cells[name].equals(raw.cells[found[0]]) for name in found):
            raise InputError(
                f"The station file's columns {listing(found)} all hold codes of {site!r}. Give the "
                "right one that name."
            )
        self._key_stations(raw, found[0])

    def _with_site_of_name(self, cells: pd.DataFrame, source: Any) -> pd.DataFrame:
        """Cells that have no site, with that of their file's name if the station table has it."""
        if self.places is None or has_station_columns(cells, self.places):
            return cells
        site, known = self.rules.site or str(self.places.columns[0]), self.places.iloc[:, 0]
        if site in match_columns(cells, [site]) or named_like(cells, SITE_NAMES[:-2]):
            return cells
        code = station_files.code_in_name(source, known)
        return (
            cells if code is None else cells.assign(**{site: pd.Series(code, cells.index, object)})
        )

    def _key_stations(self, raw: RawTable, site: str) -> None:
        cells = raw.cells
        require_columns(cells, [site], "the station codes")
        cells = cells[[site, *cells.columns.drop(site).unique()]]
        keep = self._keep()
        rules = replace(self.rules, site=site, time="", flagged=())
        self.places = interpret(selected(cells, keep and [site, *keep]), rules, raw.delimiter)
        self.selection.stations = cells.assign(**{str(site): self.places[site].array})
        self.headings |= dict.fromkeys(cells.columns)

    def long_cells(self, source: Any) -> RawTable:
        """The wanted cells of one file, with a row for each site and time."""
        options = self.options
        given = options.encoding, options.delimiter, options.header_line, options.sheet
        layout = FileLayout(*given, options.wanted, options.time, self.selection.words)
        raw = self._opened(open_table(source, layout, self._sift, options.progress))
        self.selection.dropped += raw.passed_over
        if not len(raw.cells):
            return raw
        labels = preamble.labels(raw, options.wanted)
        cells = preamble.with_stations(raw, options.wanted)
        self.fixed += list(cells.columns.difference(raw.cells.columns))
        self.headings |= dict.fromkeys(cells.columns)
        self.telling |= dict.fromkeys(
            quantities.telling_columns(cells.iloc[:, raw.cells.shape[1] :])
        )
        cells = preamble.with_labels(cells, labels, options.wanted)
        cells = station_files.with_joined_site(cells, options.site)
        cells = self._with_site_of_name(cells, source)
        self._check_key(cells, self.rules.site)
        if len(options.site) > 1 and options.value is None and "site" not in cells:
            require_columns(cells, options.site, "the site")
        others = [n for n in (*self.telling, *options.where, *options.optional) if n in cells]
        used = [name for name in options.used if name not in options.site]
        rules = replace(options.column_rules(), used=[*used, *others])
        cells, rules = arranged(cells, rules, options.time, self.places, options.value)
        self.telling |= dict.fromkeys(quantities.telling_columns(labels))
        cells = self.selection.rows(
            preamble.with_labels(cells, labels, self.telling), rules.site, True
        )
        if options.date_format == "excel" and rules.time and raw.day_zero != DAY_ZERO:
            days = (
                pd.to_numeric(cells[rules.time], errors="coerce") + (raw.day_zero - DAY_ZERO).days
            )
            cells = cells.assign(
                **{rules.time: days.astype(object).where(days.notna(), cells[rules.time])}
            )
        roles = self.rules.site or rules.site, self.rules.time or rules.time
        self.rules = replace(self.rules, site=roles[0], time=roles[1])
        cells = cells.rename(columns={rules.site: roles[0], rules.time: roles[1]})
        keep = self._keep()
        return raw._replace(cells=selected(cells, keep and [*keep, *roles, *self.telling]))

    def combined(self, parts: list[tuple[str, RawTable]]) -> ReadOutcome:
        """One checked table from the long cells of the files, each with its name."""
        options, files = self.options, len(parts)
        parts[:] = [(name, raw) for name, raw in parts if len(raw.cells)]
        self.selection.conclude(list(self.headings), any_left=bool(parts))
        runs = [(raw.delimiter, len(raw.cells)) for _, raw in parts]
        cells, site, time = _stacked(parts, files > 1), self.rules.site, self.rules.time
        keep = self._keep()
        told = cells[[name for name in self.telling if name in cells and name not in (site, time)]]
        table = self._interpreted(selected(cells, keep and [*keep, site, time]), runs)
        written = None if time is None else cells[time]
        del cells
        if time is not None:
            sites = None if site is None else table[site]
            table[time] = in_time_zone(table[time], sites, options.timezone).array
        elif options.timezone is not None:
            raise InputError("A time zone needs the name of the time column, as in time='date'.")
        measured = table.columns.difference([site, time, *self.fixed], sort=False)
        table = self._with_stations(table)
        require_columns(table, options.required, "the analysis", also=self.headings)
        self._check_quantity(table, told, list(measured))
        coords = [name for name in options.coords if name in table]
        coords = coords or ([] if self.layer is None else list(self.layer.points))
        # The caller knows optional coordinates, so they may be blank.
        if coords and site is not None and (options.moved or coords[0] not in options.optional):
            table = station_files.settled(table, site, time, coords, options.moved)
        elif options.moved is not None and self.places is None:
            raise InputError("moved needs the site and coords columns to be named.")
        if site is not None and time is not None:
            station_files.check_spellings(table, site, time, coords)
        keys, fixed = [site] if site else coords, list(table.columns.difference(measured))
        if not keys and time is not None and options.average and not options.duplicates:
            _check_pooling(table[time])
        table, merged = averaging.reduced(
            table.reset_index(drop=True), keys, written, fixed, options
        )
        dropped = {"not selected": self.selection.dropped} | merged
        if self.layer is not None:
            table = to_geodataframe(table, coords=self.layer.points, crs=self.layer.crs)
        if options.valid:  # So that a model does not ask about them again.
            table.attrs["valid"] = options.valid
        undecided = options.dayfirst is None and options.date_format is None
        return ReadOutcome(table, files, dropped, written if undecided else None)

    def _opened(self, raw: RawTable) -> RawTable:
        if raw.points:
            self.layer = raw._replace(cells=raw.cells[:0])
            self.fixed += raw.points
        return raw

    def _keep(self) -> list[Any] | None:
        """The columns of the result, beside the site and the time; None for all."""
        if self.options.columns is None:
            return None
        points = () if self.layer is None else self.layer.points
        return [self.rules.site, *self.options.kept, *points]

    def _sift(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Drop from a piece of a file what will not be needed, so that it never adds up."""
        options = self.options
        self.headings |= dict.fromkeys(cells.columns)
        first = next((name for name in options.columns or () if name not in options.coords), None)
        asked = [n for n in cells.columns if n in options.where or quantities.is_unit_heading(n)]
        cells = with_remarks_on(cells, first, asked)
        site = options.column_rules().site
        site = site or (None if self.places is None else str(self.places.columns[0]))
        if not set(options.where) <= set(cells.columns):  # It may ask about the stations.
            cells = station_files.with_joined_site(cells, options.site)
        self._check_key(cells, self.rules.site)
        cells = self.selection.rows(cells, site)
        wanted = None if options.columns is None else options.kept
        cells = with_marked_limits(cells, wanted, options.censored)
        self.telling |= dict.fromkeys(quantities.telling_columns(cells))
        is_long = options.time and {*options.time, *(options.site or filter(None, [site]))} <= {
            *cells
        }
        if options.columns is None or options.value is not None or not is_long:
            return cells
        keep: list[Any] = [cells.columns[0], site, named_like(cells, SITE_NAMES), *self.telling]
        if not set(options.columns) <= set(cells.columns):
            keep += [name for own in numbered_columns(cells).values() for name in own.values()]
        return selected(cells, [*keep, *options.wanted])

    def _interpreted(self, cells: pd.DataFrame, runs: list[tuple[str | None, int]]) -> pd.DataFrame:
        """Files that differ in their delimiter may differ in their decimal mark, too."""
        rules = self.rules
        roles = cells.columns.isin([rules.site, rules.time])
        rules = replace(rules, flagged=cells.columns[~roles].difference(self.fixed, sort=False))
        if len({delimiter for delimiter, _ in runs}) == 1:
            return interpret(cells, rules, runs[0][0])
        pieces, start = [], 0
        for delimiter, run in groupby(runs, key=lambda each: each[0]):
            rows = slice(start, start := start + sum(count for _, count in run))
            pieces.append(interpret(cells.iloc[rows, ~roles], rules, delimiter))
        table = interpret(cells.loc[:, roles], rules, None)
        table = table.assign(**{name: column.array for name, column in pd.concat(pieces).items()})
        flags = table.columns.difference(cells.columns, sort=False)
        return table[cells.columns].assign(**{name: table[name].isin([True]) for name in flags})

    def _with_stations(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.places is None or (site := self.rules.site) is None:
            return table
        # Of several rows for one station, as for each of its instruments, `where` chooses.
        codes, meets = self.places.iloc[:, 0], self.selection.meets(self.selection.stations)
        places = self.places[meets | ~codes.isin(codes[meets])].rename(columns={codes.name: site})
        return station_files.with_stations(table, places, site, self.options.moved)

    def _check_quantity(self, table: pd.DataFrame, told: pd.DataFrame, measured: list[str]) -> None:
        options, site, listed = self.options, self.rules.site, self.selection.stations
        if listed is not None and site is not None:
            names = [n for n in quantities.telling_columns(listed.iloc[:, 1:]) if n not in told]
            code, listed = listed.columns[0], listed[self.selection.meets(listed)]
            # What differs among one station's rows says nothing about a measurement.
            listed = listed[[code, *names]].drop_duplicates().drop_duplicates(code, keep=False)
            rows, sites = pd.factorize(table[site])
            found = listed.set_index(code).reindex(sites)
            told = told.assign(**{name: found[name].to_numpy(object)[rows] for name in names})
        values = [name for name in measured if table[name].dtype.kind in "iuf" and name not in told]
        values = [name for name in options.kept if name in values][:1] or values
        if told.size and values:
            merges = options.duplicates or options.average
            apart = [*options.site, *options.where, *(() if merges else options.required)]
            present = table[values].notna().any(axis=1).to_numpy()
            strict = bool(options.site or options.time or options.columns or merges)
            quantities.check_one_quantity(told[present], values, apart, strict)


def _check_pooling(times: pd.Series) -> None:
    """Files without sites that share most of their times are those of several stations."""
    if times.index.nlevels == 2:
        rows = pd.DataFrame({"file": times.index.codes[0], "time": times.array}).drop_duplicates()
        if rows["time"].duplicated(keep=False).mean() > 0.5:
            warn(
                "The files share their times and name no site, so they were averaged together. If "
                "a station's code is in each file's name, give their table, as in "
                "stations='sites.csv'. To pool them, give duplicates='mean'."
            )


def _stacked(parts: list[tuple[str, RawTable]], name_files: bool) -> pd.DataFrame:
    """The files' cells below each other, with columns matched by name. Empties `parts`."""
    names, frames, known = [name for name, _ in parts], [], dict[str, None]()
    while parts:
        cells = parts.pop(0)[1].cells
        frames.append(cells := match_columns(cells, known))
        known |= dict.fromkeys(cells.columns)
    if not name_files:
        return frames[0]
    files = pd.Categorical(names).repeat([len(frame) for frame in frames])
    stacked = pd.concat(frames)
    return stacked.set_axis(pd.MultiIndex.from_arrays([files, stacked.index]))
