"""Joining measurements to a station file, and stations that move."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing, numbers
from pystem.data.from_table import SAME_PLACE, site_coordinates
from pystem.errors import InputError, warn
from pystem.io.files.cells import CodedColumn, joined

MOVED = ("first", "last", "mean", "split")
_DATE = re.compile(r"(?<!\d)(19|20)\d\d([-_.]\d\d){1,2}(?!\d)")


def station_rows(codes: Sequence[Any], known: pd.Series) -> Array:
    """The row of each code among the `known` ones, or -1.

    An exact match comes first. Letter case and leading zeros, which spreadsheets lose, may
    differ when that leaves one candidate, and so may a prefix that ends in a slash.
    """
    exact = {str(code): row for row, code in enumerate(known)}
    loose: dict[str, int] = {}
    for code, row in exact.items():
        loose[_loosely(code)] = -1 if _loosely(code) in loose else row
    rows = np.array([exact.get(str(c), loose.get(_loosely(str(c)), -1)) for c in codes], dtype=int)
    if (rows < 0).any():
        ends: dict[str, int] = {}
        for code, row in exact.items():
            end = code.rpartition("/")[2]
            ends[end] = -1 if end in ends else row
        bare = [str(code).rpartition("/")[2] for code in codes]
        counts = Counter(bare)  # The prefix may be all that tells two codes apart.
        for k, code in enumerate(map(str, codes)):
            if rows[k] < 0 and counts[bare[k]] == 1:
                rows[k] = exact.get(bare[k], -1) if "/" in code else ends.get(code, -1)
    return rows


def columns_of_codes(cells: pd.DataFrame, codes: Sequence[Any]) -> list[str]:
    """The columns that hold the most of these codes; none if no column holds any."""
    counts = {
        str(name): int((station_rows(codes, pd.Series(CodedColumn.of(column).texts)) >= 0).sum())
        for name, column in cells.items()
    }
    return [name for name, count in counts.items() if count == max(1, *counts.values())]


def code_in_name(source: Any, known: pd.Series) -> str | None:
    """The one station whose code stands in a file's name, apart from any dates there."""
    if not isinstance(source, str | os.PathLike):
        return None
    name = _DATE.sub(" ", re.sub(r"(\.[A-Za-z]\w*)+$", "", Path(source).name)).casefold()

    def stands(code: str) -> bool:
        if code.isdecimal():
            return bool(re.search(rf"(?<!\d)0*{int(code)}(?!\d)", name))
        return bool(re.search(rf"(?<![^\W_]){re.escape(code)}(?![^\W_])", name))

    codes = [str(code) for code in known.unique()]
    found = [c for c in codes if c.lstrip("0").casefold() in name and stands(c.casefold())]
    found = [c for c in found if c.isdecimal() or not any(c in o and c != o for o in found)]
    return found[0] if len(found) == 1 else None


def with_joined_site(cells: pd.DataFrame, parts: Sequence[str]) -> pd.DataFrame:
    """The cells with a column "site", if they hold all of its several parts: 08-013-0071."""
    if len(parts) < 2 or not len(cells) or any(list(cells.columns).count(p) != 1 for p in parts):
        return cells

    def join(codes: list[pd.Series]) -> pd.Series:
        return codes[0].str.cat(codes[1:], sep="-").replace("-" * (len(codes) - 1), "")

    return cells.assign(site=joined([cells[name] for name in parts], join))


def _distinct_stations(stations: pd.DataFrame, site: str, moved: str | None) -> pd.DataFrame:
    stations = stations.drop_duplicates()
    if not (twice := stations[site].duplicated()).any():
        return stations
    if moved in ("first", "last"):
        return stations.drop_duplicates(site, keep=moved)
    raise InputError(
        f"The station file has different rows for {listing(stations[site][twice].unique())}. "
        "Keep one for each station, or choose with moved='first' or moved='last'."
    )


def with_stations(
    table: pd.DataFrame, stations: pd.DataFrame, site: str, moved: str | None
) -> pd.DataFrame:
    """The table with its stations' columns, under the station file's spelling of their codes."""
    codes, found = pd.factorize(table[site])
    rows = station_rows(found, stations[site])
    if (rows < 0).any():
        raise InputError(
            f"The station file has no row for {listing(found[rows < 0])}. It has "
            f"{listing(stations[site])}. Add the stations, or delete their measurements."
        )
    used = stations[site].iloc[rows]
    stations = _distinct_stations(stations[stations[site].isin(used)], site, moved)
    added = stations.iloc[pd.Index(stations[site]).get_indexer(used)[codes]].set_axis(table.index)
    for name in added.columns.intersection(table.columns).drop(site):
        both = added[name].notna() & table[name].notna()
        if (differ := added[name][both].astype(object) != table[name][both].astype(object)).any():
            raise InputError(
                f"Both files have the column {name!r}, and they disagree for station "
                f"{listing(table[site][both][differ].unique())}. Delete or rename one of the two."
            )
        added[name] = added[name].where(added[name].notna(), table[name])
    return table.assign(**{name: column.array for name, column in added.items()})


def check_spellings(table: pd.DataFrame, site: str, time: str, coords: Sequence[str]) -> None:
    """Notice one station under two codes: at one place, or else alike, and never at one time."""
    codes, found = pd.factorize(table[site])
    if coords:
        places = table[list(coords)].groupby(codes).first()
        stations = places.groupby(list(coords), dropna=False).ngroup().to_numpy()
    else:
        stations = pd.factorize(np.array([_loosely(str(code)) for code in found], dtype=object))[0]
    suspect = np.bincount(stations) > 1
    if not suspect.any():
        return
    keys = pd.DataFrame({"station": stations[codes], "time": table[time].array})
    suspect[keys["station"][keys.duplicated()]] = False
    if suspect.any():
        warn(
            f"The codes {listing(found[stations == suspect.argmax()])} count as different sites, "
            f"though they {'share a place and ' * bool(coords)}never share a time. If they are "
            "one station, spell them alike."
        )


def settled(
    table: pd.DataFrame, site: str, time: str | None, coords: Sequence[str], moved: str | None
) -> pd.DataFrame:
    """The table with one position for each site, by the rule `moved`; without one, or an error."""
    i, sites = pd.factorize(table[site])
    if moved is None:
        site_coordinates(table, coords, pd.Index(sites), i)
        return table
    order = np.arange(len(table)) if time is None else table[time].array.argsort(kind="stable")
    places = pd.DataFrame({name: numbers(table[name]) for name in coords}).iloc[order]
    if moved != "split":
        positions = places.groupby(i[order]).transform(moved).sort_index()
        return table.assign(**{name: positions[name].to_numpy() for name in coords})
    places = places.groupby(i[order]).ffill().groupby(i[order]).bfill()
    quantum = SAME_PLACE * places.abs().max().clip(lower=np.finfo(float).tiny)
    keys = (places / quantum).round().assign(_site=i[order])
    place = keys.groupby(list(keys), sort=False, dropna=False).ngroup()
    number = place.groupby(i[order]).rank(method="dense").astype(int).sort_index().to_numpy()
    names = table[site].astype(str).to_numpy(dtype=object)
    names[number > 1] += np.array([f" ({k})" for k in number[number > 1]], dtype=object)
    fixed = places.groupby(place).transform("first").sort_index()
    return table.assign(**{site: names}, **{name: fixed[name].to_numpy() for name in coords})


def _loosely(code: str) -> str:
    return re.sub(r"(?<![^-])0+", "", code.strip().casefold())
