"""The positions of instruments that move."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import finite_columns, require_columns
from pystem.data.from_table import require_distinct_cells
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.specifications.dstm.cells import Cells
from pystem.specifications.dstm.instruments import Instrument

_CELL = "cell"


def visited_cells(name: str, track: Any, sites: Array, cells: Cells, panel: Panel) -> Array:
    """The cell of each of these sites at each time, (T, len(sites)); -1 where it is unknown."""
    owner = f"The track of instrument {name!r}"
    table = _by_cell(name, track, cells, panel)
    t = panel.times.positions(table[panel.time_name])
    i = panel.sites[sites].get_indexer(table[panel.site_name])
    used = (t >= 0) & (t < len(panel.times)) & (i >= 0)
    require_distinct_cells(panel, t[used], sites[i[used]])
    visited = np.full((len(panel.times), len(sites)), -1)
    visited[t[used], i[used]] = cells.positions(table[_CELL][used], owner)
    if (lost := (visited < 0) & ~np.isnan(panel.endog[:, sites])).any():
        time, site = np.argwhere(lost)[0]
        raise InputError(
            f"{owner} has no position for {lost.sum()} reading(s); the first is "
            f"{panel.describe_cell(time, sites[site])}. Add them; for new data, pass "
            f"track={{{name!r}: table}}."
        )
    return visited


def with_tracks(
    instruments: Mapping[str, Instrument] | None,
    tracks: Any,
    cells: Cells,
    panel: Panel,
    *,
    keep: bool,
) -> dict[str, Instrument]:
    """The instruments with new tracks. With `keep`, the old ones still hold at other times."""
    moving = [name for name, one in (instruments or {}).items() if one.track is not None]
    if instruments is None or not isinstance(tracks, Mapping) or not set(tracks) <= set(moving):
        raise InputError(f"track must be a dict of tables for the instruments that move: {moving}.")
    updated = dict(instruments)
    for name, track in tracks.items():
        updated[name] = replace(instruments[name], track=track)
        if keep:
            old, new = (
                _by_cell(name, one, cells, panel) for one in (instruments[name].track, track)
            )
            both = pd.concat([old, new], ignore_index=True)
            times = np.concatenate([panel.times.positions(t[panel.time_name]) for t in (old, new)])
            both[panel.time_name] = panel.times.labels(times)
            both = both.drop_duplicates([panel.site_name, panel.time_name], keep="last")
            updated[name] = replace(instruments[name], track=both)
    return updated


def split_tracks(
    table: pd.DataFrame, moving: Mapping[str, Any], site: str, time: str, coords: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The table without the coordinates of moving sites, and each instrument's track.

    `moving` maps each instrument's name to its sites.
    """
    require_columns(table, [site, time, *coords], "the moving instruments")
    rows = {name: table[site].isin(sites).to_numpy() for name, sites in moving.items()}
    tracks = {name: table.loc[own, [site, time, *coords]] for name, own in rows.items()}
    still = ~np.any(list(rows.values()), axis=0)
    return table.assign(**{name: table[name].where(still) for name in coords}), tracks


def _by_cell(name: str, track: Any, cells: Cells, panel: Panel) -> pd.DataFrame:
    """Any form of track as a table of the site, the time and the cell, where that is known."""
    owner, keys = f"The track of instrument {name!r}", [panel.site_name, panel.time_name]
    if track is True:
        raise InputError(f"{owner} must be a table; True needs from_formula with coords.")
    table, purpose = _long(track, panel), f"the track of instrument {name!r}"
    columns = [_CELL] if _CELL in table or not cells.coord_names else list(cells.coord_names)
    require_columns(table, [*keys, *columns], purpose)
    table = table.dropna(subset=columns)
    if columns == [_CELL]:
        return table[[*keys, _CELL]]
    nearest = cells.containing(finite_columns(table, columns, purpose), owner)
    return table[keys].assign(**{_CELL: cells.table.index[nearest]})


def _long(track: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    if panel.site_name in track.columns:
        return track
    if panel.site_name in track.index.names:
        return track.reset_index()
    return pd.DataFrame(
        {
            panel.site_name: np.tile(track.columns, len(track)),
            panel.time_name: track.index.repeat(track.shape[1]),
            _CELL: track.to_numpy().ravel(),
        }
    )
