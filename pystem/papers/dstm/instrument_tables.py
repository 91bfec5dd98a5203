"""Completing instruments from the long table that holds their readings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pystem.data.columns import listing, located_table, match_columns, numbers, require_columns
from pystem.data.ecosystem import is_geographic, locate
from pystem.data.from_table import SAME_PLACE
from pystem.data.panel import Panel
from pystem.errors import InputError, require_extra
from pystem.papers.dstm.cells import CellTable, Groups, plain_cells
from pystem.papers.dstm.instruments import Instrument
from pystem.papers.dstm.sensors import check_instruments, footprints_of, split_tracks


@dataclass(frozen=True)
class Columns:
    """The arguments of `from_formula` that name columns."""

    formula: str
    site: str
    time: str
    coords: Sequence[str]
    source: str | None


def completed(
    data: Any, columns: Columns, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, Sequence[str], dict[str, Instrument]]:
    """The table with one place for each site, its coordinates' names, and the instruments."""
    check_instruments(options.get("instruments"))
    names = [columns.site, columns.time, *columns.coords, *filter(None, [columns.source])]
    table, coords = located_table(data, columns.coords)
    table, crs = match_columns(table, names), None
    if is_geographic(table):
        table, located, _, crs = locate(table, tuple(coords))
        columns = replace(columns, coords=list(located))
    require_columns(table, [columns.site], "the argument site")
    grid = plain_cells(options.get("cells"), columns.coords, crs)
    cells = CellTable.read(grid, tuple(columns.coords), "euclidean")
    instruments = dict(options["instruments"])
    footprints = footprints_of(instruments, cells)
    if columns.source is not None:
        require_columns(table, [columns.source], "the argument source")
        sites, labels = table[columns.site], table[columns.source]
        instruments = _with_sites(instruments, footprints, sites, labels)
    if columns.coords:
        table, instruments = _with_places(table, columns, instruments, footprints, cells)
    table = _with_cell_means(table, columns, footprints, cells, _plain_terms(columns, cells))
    if crs is not None:
        geopandas = require_extra("geopandas", "geo")
        points = geopandas.points_from_xy(*(table[name] for name in columns.coords), crs=crs)
        table = geopandas.GeoDataFrame(table, geometry=points)
    return table, columns.coords, instruments


def new_rows(
    data: Any, panel: Panel, instruments: Mapping[str, Instrument], cells: CellTable
) -> tuple[Any, dict[str, pd.DataFrame]]:
    """The same for further rows of a long table, and the tracks that they hold."""
    if not (instruments and panel.design is not None and isinstance(data, pd.DataFrame)):
        return data, {}
    table = panel.new_table(data)
    if panel.site_name not in table:
        return data, {}
    names = panel.coord_names
    columns = Columns(panel.design.formula, panel.site_name, panel.time_name, names, None)
    moving = {name: one.sites for name, one in instruments.items() if one.track is not None}
    tracks: dict[str, pd.DataFrame] = {}
    if names and set(names) <= set(table.columns):
        if moving:
            table, tracks = split_tracks(table, moving, panel.site_name, panel.time_name, names)
        table = _placed(table, columns, pd.DataFrame(panel.coords, panel.sites, names))
    terms = _plain_terms(columns, cells)
    table = _with_cell_means(table, columns, footprints_of(instruments, cells), cells, terms)
    return table, {name: track for name, track in tracks.items() if len(track.dropna())}


def _plain_terms(columns: Columns, cells: CellTable) -> list[str]:
    """The cells' numeric columns in which the formula is linear, so that they can be averaged."""
    right = outermost = str(columns.formula).partition("~")[2]
    while (shorter := re.sub(r"\([^()]*\)", "", outermost)) != outermost:
        outermost = shorter
    terms = {term.strip() for term in re.split("[+-]", outermost)}
    numeric = cells.table.select_dtypes("number")
    return [name for name in numeric if name in terms and _mentions(right, name) == 1]


def _mentions(formula: str, name: str) -> int:
    return len(re.findall(rf"(?<!\w){re.escape(name)}(?!\w)", formula))


def _with_cell_means(
    table: pd.DataFrame,
    columns: Columns,
    footprints: Mapping[str, Groups],
    cells: CellTable,
    names: Sequence[str],
) -> pd.DataFrame:
    """The table in which the sites with footprints have values in the columns `names`."""
    if table[columns.site].isin(list(chain(*footprints.values()))).all():
        table = table.assign(**{name: np.nan for name in names if name not in table})
    names = [name for name in names if name in table]
    for owner, groups in footprints.items():
        weights = cells.averages(groups, f"Instrument {owner!r}")
        means = {name: weights @ numbers(cells.table[name]) for name in names}
        table = _placed(table, columns, pd.DataFrame(means, list(groups)))
    return table


def _with_sites(
    instruments: dict[str, Instrument],
    footprints: Mapping[str, Any],
    sites: pd.Series,
    labels: pd.Series,
) -> dict[str, Instrument]:
    if len(unknown := labels[~labels.isin(list(instruments))].unique()):
        raise InputError(
            f"Column {labels.name!r} names the instrument(s) {listing(unknown)}, but instruments "
            f"describes only {list(instruments)}."
        )
    pairs = pd.DataFrame({"site": sites.array, "label": labels.array}).drop_duplicates()
    if len(twice := pairs["site"][pairs["site"].duplicated()].unique()):
        raise InputError(
            f"The site(s) {listing(twice)} occur under more than one {labels.name!r}. Give each "
            "instrument's sites names of their own, for instance by a prefix."
        )
    instruments = dict(instruments)
    for name, instrument in instruments.items():
        own, described = (
            pairs["site"][pairs["label"] == name],
            footprints.get(name, instrument.sites),
        )
        if described is None:
            instruments[name] = replace(instrument, sites=own)
        elif len(absent := own[~own.isin(list(described))]):
            raise InputError(
                f"Column {labels.name!r} gives {name!r} the site(s) {listing(absent)}, but its "
                f"Instrument has only {listing(described)}. Add them there, or drop their rows."
            )
    return instruments


def _placed(table: pd.DataFrame, columns: Columns, homes: pd.DataFrame) -> pd.DataFrame:
    """The table in which the sites that have no value in a column of `homes` get its."""
    sites, filled = table[columns.site], {}
    at = homes.index.get_indexer(sites)
    for name in homes:
        values = numbers(table[name])
        homeless = (at >= 0) & ~sites.isin(sites[~np.isnan(values)]).to_numpy()
        filled[name] = np.where(homeless, homes[name].to_numpy()[at], values)
    return table.assign(**filled)


def _with_places(
    table: pd.DataFrame,
    columns: Columns,
    instruments: dict[str, Instrument],
    footprints: Mapping[str, Groups],
    cells: CellTable,
) -> tuple[pd.DataFrame, dict[str, Instrument]]:
    """The table with one place for each site, and the instruments with the tracks taken from it."""
    names = list(columns.coords)
    if all(one.footprints or isinstance(one.track, pd.DataFrame) for one in instruments.values()):
        table = table.assign(**{name: np.nan for name in names if name not in table})
    require_columns(table, names, "the argument coords")
    table = _with_cell_means(table, columns, footprints, cells, names)
    moving = {
        name: one.sites for name, one in instruments.items() if one.track is not None and one.sites
    }
    if moving:
        if used := [name for name in names if _mentions(columns.formula, name)]:
            raise InputError(
                f"The formula uses the coordinate {listing(used)}, which for moving sites is taken "
                "as the track. Copy the column under another name, and use that in the formula."
            )
        # A panel gives each site one place, which for these serves only as a label on maps.
        homes = _by_site(table, columns).median().fillna(cells.table[names].median())
        table, tracks = split_tracks(table, moving, columns.site, columns.time, names)
        table = _placed(table, columns, homes[homes.index.isin(list(chain(*moving.values())))])
        instruments = instruments | {
            name: replace(instruments[name], track=track)
            for name, track in tracks.items()
            if instruments[name].track is True
        }
    _require_still(table, columns)
    return table, instruments


def _require_still(table: pd.DataFrame, columns: Columns) -> None:
    places = _by_site(table, columns)
    low, high = places.min(), places.max()
    if len(moved := low.index[(high - low > SAME_PLACE * high.abs()).any(axis=1)]):
        raise InputError(
            f"The coordinates of site {listing(moved)} change. If it moves, give its Instrument "
            "track=True. Otherwise correct them."
        )


def _by_site(table: pd.DataFrame, columns: Columns) -> Any:
    places = pd.DataFrame({name: numbers(table[name]) for name in columns.coords})
    return places.groupby(table[columns.site].to_numpy(), sort=False)
