"""A file's cells in long form, whether it has a row per measurement, per time or per station."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pystem.data.columns import listing, match_columns, require_columns, spellings
from pystem.errors import InputError, warn
from pystem.io.files.cells import looks_like_value
from pystem.io.files.columns import ColumnRules
from pystem.io.files.dates import split_date
from pystem.io.files.stations import station_rows
from pystem.io.files.summaries import is_summary_label, without_summary_rows
from pystem.io.files.time_parts import joined_time

SITE_NAMES = ("station", "site", "stationid", "siteid", "stationcode", "sitecode", "code", "id")
_TIME_NAMES = ("datetime", "timestamp", "date", "datum")
_NUMBERED = re.compile(r"(\D*?)[ _.]?(\d\d?)(?::00|h)?")
_STEPS = {
    "month": [range(1, 13)],
    "day": [range(1, last + 1) for last in range(28, 32)],
    "hour": [range(24), range(1, 25)],
}
_UNNAMED_FIRST = "column 1"


def arranged(
    cells: pd.DataFrame,
    rules: ColumnRules,
    times: list[str],
    places: pd.DataFrame | None,
    value: str | None,
) -> tuple[pd.DataFrame, ColumnRules]:
    """The raw cells in long form with one time column, and the roles of its columns."""
    site = rules.site or (None if places is None else str(places.columns[0]))
    cells = match_columns(cells, [site] if site else [])
    time = times[0] if times else named_like(cells, _TIME_NAMES)
    known = {*cells.columns, *(() if places is None else places.columns), site, *times}
    unnamed = {name for name in rules.used if name not in known}
    may_be_wide = value is not None or len(unnamed) == 1
    value_name = value or (unnamed.pop() if may_be_wide else "value")
    steps = numbered_columns(cells) if may_be_wide and value_name not in cells else {}
    if steps and site in cells and times and set(times) <= set(cells.columns):
        time = "time" if len(times) > 1 else times[0]
        cells = without_summary_rows(cells, site, times[0])
        cells = _by_step(cells, steps, times, time, value_name)
    elif len(times) > 1:
        require_columns(cells, times, "the time")
        cells = without_summary_rows(cells, site, times[0])
        time, joined = "time", joined_time([cells[name] for name in times])
        cells = cells.assign(time=joined).drop(columns=[name for name in times if name != time])
    elif time not in cells and may_be_wide and (dated := _time_columns(cells, site)):
        first = str(cells.columns[0])
        # A grid's rows begin with a coordinate, which repeats, and have no site.
        if site is None and first not in rules.used and cells.iloc[:, 0].is_unique:
            site = first
        time = time or "time"
        cells = _melted(cells, dated, time, value_name)
        if site is None:
            value = None
    if site not in cells and (value is not None or has_station_columns(cells, places)):
        site, time = site or "site", time or str(cells.columns[0])
        if time not in cells:
            cells = cells.rename(columns={_UNNAMED_FIRST: time})
        require_columns(cells, [time], "the time")
        cells = _without_remarks(cells, [time, *rules.used], places)
        sites = [name for name in cells.columns if name != time and name not in rules.used]
        cells = _melted(cells, sites, site, value_name)
    elif site is None:
        site = named_like(cells, SITE_NAMES[:-2])
    _require_roles(cells, site, time)
    if time is not None:
        cells = without_summary_rows(cells, site, time)
    return cells, replace(rules, site=site, time=time)


def _require_roles(cells: pd.DataFrame, site: str | None, time: str | None) -> None:
    require_columns(cells, filter(None, [time]), "the time")
    try:
        require_columns(cells, filter(None, [site]), "the site")
    except InputError as error:
        if "Did you mean" not in str(error):
            error.args = (
                f"{error} If it has a column per station, add their table, as in "
                "stations='sites.csv', and name what they hold, as in value='pm10'. With that "
                "table, a station's code may also stand in its file's name.",
            )
        raise


def has_station_columns(cells: pd.DataFrame, places: pd.DataFrame | None) -> bool:
    """Whether some headings are codes of the station table."""
    return places is not None and bool((station_rows(cells.columns, places.iloc[:, 0]) >= 0).any())


def _without_remarks(
    cells: pd.DataFrame, used: list[str], places: pd.DataFrame | None
) -> pd.DataFrame:
    """A wide table without those columns, unknown to the station file, that are text or totals."""
    if places is None:
        return cells
    unknown = (station_rows(cells.columns, places.iloc[:, 0]) < 0) & ~cells.columns.isin(used)
    remarks = [
        name
        for name, column in cells.loc[:, unknown].items()
        if is_summary_label(name) or not any(map(looks_like_value, column.dropna()))
    ]
    if remarks:
        warn(
            f"The column(s) {listing(remarks)} name no station, and hold remarks or summaries. "
            "They were skipped."
        )
    return cells.drop(columns=remarks)


def _time_columns(cells: pd.DataFrame, site: str | None) -> list[str]:
    """The columns headed by a date, or by a number where the sites have a column of their own."""
    numbered = site in cells
    found = [
        name
        for name in cells.columns
        if split_date(name, compact=False) or (numbered and re.fullmatch(r"[0-9]+", name))
    ]
    return found if len(found) > 1 else []


def numbered_columns(cells: pd.DataFrame) -> dict[str, dict[int, str]]:
    """The sets of columns, such as VALUE1 to VALUE31, that count months, days or hours.

    Each set is under its stem, and maps the numbers to the columns.
    """
    sets: dict[str, dict[int, str]] = {}
    for name in cells.columns[~cells.columns.duplicated(keep=False)]:
        if found := _NUMBERED.fullmatch(name):
            sets.setdefault(found[1], {})[int(found[2])] = name
    return {stem: own for stem, own in sets.items() if _step_of(own)}


def _step_of(numbers: Collection[int]) -> str | None:
    return next((step for step, runs in _STEPS.items() if set(numbers) in map(set, runs)), None)


def _by_step(
    cells: pd.DataFrame, sets: dict[str, dict[int, str]], times: list[str], time: str, value: str
) -> pd.DataFrame:
    """A row for each of the numbered columns. Other sets, such as flags, go by their stem."""
    own = [stem for stem in sets if spellings(stem)[0] == spellings(value)[0]] or [
        stem
        for stem, names in sets.items()
        if not re.search("flag|qc|valid|status", stem, re.IGNORECASE)
        and any(map(looks_like_value, cells[list(names.values())].head(20).stack().dropna()))
    ]
    if len(own) != 1:
        raise InputError(
            f"The file has numbered columns of {listing(sets)}. Name those that hold the values, "
            f"as in value={next(iter(own or sets))!r}."
        )
    numbers = sorted(sets[own[0]])
    sets = {stem: names for stem, names in sets.items() if sorted(names) == numbers}
    long = cells.drop(columns=[name for names in sets.values() for name in names.values()])
    long = long.iloc[np.repeat(np.arange(len(cells)), len(numbers))].copy()
    for stem, names in sets.items():
        values = cells[[names[number] for number in numbers]].to_numpy().ravel()
        long[value if stem == own[0] else stem] = pd.Series(values, long.index, values.dtype)
    step = pd.Series(np.tile(numbers, len(cells)), long.index, name=_step_of(numbers))
    joined = joined_time([*(long[name] for name in times), step])
    long = long.drop(columns=times).assign(**{time: joined})
    if step.name != "day":
        return long
    dates = {
        text: split_date(text, compact=False) for text in joined[step.to_numpy() > 28].unique()
    }
    return long[
        ~np.asarray(joined.isin([text for text, d in dates.items() if d and not d.iso("ymd")]))
    ]


def _melted(cells: pd.DataFrame, spread: Collection[str], key: str, value: str) -> pd.DataFrame:
    """A long table, in which the headings of the `spread` columns have become the column `key`."""
    require_columns(cells, cells.columns[cells.columns.duplicated()], "a wide table")
    if not spread:
        raise InputError("A wide table needs a column for each station, and this one has none.")
    is_spread = cells.columns.isin(spread)
    if value in (key, *cells.columns[~is_spread]):
        raise InputError(
            f"value={value!r} is a column of the file, or the site's name. It is only for a wide "
            "table, whose measurements have no name yet; for a long one, name the site column."
        )
    long = cells.loc[:, ~is_spread].iloc[np.repeat(np.arange(len(cells)), is_spread.sum())].copy()
    headings = np.tile(cells.columns[is_spread].to_numpy(dtype=object), len(cells))
    long.insert(0, key, pd.Series(headings, long.index, object))
    values = cells.loc[:, is_spread].to_numpy().ravel()
    long[value] = pd.Series(values, long.index, values.dtype)
    return long


def selected(cells: pd.DataFrame, keep: list[str] | None) -> pd.DataFrame:
    """The columns to read. Of two with one name, neither may be needed by name."""
    if keep is not None:
        cells = cells.loc[:, cells.columns.isin(keep)]
        require_columns(cells, cells.columns[cells.columns.duplicated()], "the analysis")
    elif (twice := cells.columns.duplicated(keep=False)).any():
        warn(
            f"Several columns are named {listing(cells.columns[twice].unique())}; each now has its "
            "position after its name."
        )
        numbered = [f"{name}_{k}" for k, name in enumerate(cells.columns, start=1)]
        return selected(cells.set_axis(np.where(twice, numbered, cells.columns), axis=1), None)
    return cells


def with_remarks_on(cells: pd.DataFrame, value: str | None, names: list[str]) -> pd.DataFrame:
    """Where each column of values has its own "Unit" or "Status", keep only those of `value`."""
    repeated = cells.columns.duplicated(keep=False)
    if value is None or not repeated.any():
        return cells
    own = np.zeros(len(repeated), bool)
    for position in np.flatnonzero(cells.columns == value)[:1]:
        own[position + 1 :] = np.logical_and.accumulate(repeated[position + 1 :])
    return cells.loc[:, own | ~(repeated & cells.columns.isin(names))]


def named_like(cells: pd.DataFrame, usual: Sequence[str]) -> str | None:
    """The column that has the first of these usual names, in any spelling."""
    names = {spellings(name)[0]: str(name) for name in cells.columns}
    return next((names[key] for key in usual if key in names), None)
