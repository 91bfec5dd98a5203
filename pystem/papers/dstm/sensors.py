"""How each site sees the cells: H, from a design matrix or from instruments, which may move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.data.columns import finite_columns, listing, require_columns
from pystem.data.from_table import require_distinct_cells
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.linalg.sparse import Sparse, incidence, spread_over_time
from pystem.papers.dstm.cells import CellTable, Groups
from pystem.papers.dstm.instruments import Instrument, is_reference

_CELL = "cell"


@dataclass(frozen=True, eq=False)
class Sensors:
    """H, and the instrument behind each site, if there are any.

    Attributes
    ----------
    weights : sparse (n, m), or (T n, m) if they vary in time
    owners : (n,) or None
        Each site's position in `instruments`.
    located : (T, n) or None
        Where sites move, flags for the times at which their position is known.
    """

    weights: Sparse
    shape: tuple[int, int]
    instruments: Mapping[str, Instrument] = field(default_factory=dict)
    owners: Array | None = None
    located: Array | None = None

    @classmethod
    def of_design(cls, design: Any, cells: CellTable, panel: Panel) -> "Sensors":
        """A user's H, (n, m) or (T, n, m); the identity for None."""
        times, sites = panel.endog.shape
        if design is None:
            return cls(sparse.eye_array(sites, format="csr"), (times, sites))
        if design.ndim not in (2, 3) or design.shape[-2:] != (sites, len(cells)):
            raise InputError(
                f"design must have a row for each site and a column for each cell: shape "
                f"{(sites, len(cells))}, or {(times, sites, len(cells))}; got {design.shape}."
            )
        return cls(sparse.csr_array(design.reshape(-1, len(cells))), (times, sites))

    @classmethod
    def of_instruments(cls, instruments: Any, cells: CellTable, panel: Panel) -> "Sensors":
        """H from the instruments' points, tracks and groups of cells."""
        check_instruments(instruments)
        instruments = dict(instruments)
        footprints = footprints_of(instruments, cells)
        listed = {name: footprints.get(name, one.sites) for name, one in instruments.items()}
        owners = _owners(listed, panel)
        times, sites = shape = panel.endog.shape
        fixed, visited = [], np.full(shape, -1)
        for number, (name, instrument) in enumerate(instruments.items()):
            own = np.flatnonzero(owners == number)
            if instrument.track is None:
                fixed.append(_fixed_weights(name, footprints.get(name), own, cells, panel))
            else:
                visited[:, own] = visited_cells(name, instrument.track, own, cells, panel)
        weights = sum(fixed, sparse.csr_array((sites, len(cells))))
        if len(fixed) == len(instruments):
            return cls(weights, (times, sites), instruments, owners)
        stacked = _repeated(weights, times) + incidence(visited.ravel(), len(cells))
        located = np.diff(stacked.indptr).reshape(shape) > 0
        return cls(stacked, (times, sites), instruments, owners, located)

    @property
    def varies(self) -> bool:
        """Whether the weights differ from time to time."""
        return bool(self.weights.shape[0] != self.shape[1])

    @cached_property
    def windows(self) -> Array:
        """The number of times that each site averages, (n,)."""
        return self.by_site([one.window for one in self.instruments.values()], 1)

    @cached_property
    def is_reference(self) -> Array:
        """Flags the sites whose offset and gain are known, (n,)."""
        return self.by_site([is_reference(one) for one in self.instruments.values()], True)

    @cached_property
    def over_time(self) -> Sparse:
        """All times' weights along a diagonal, (T n, T m)."""
        stacked = self.weights if self.varies else _repeated(self.weights, self.shape[0])
        return spread_over_time(stacked, self.shape[0])

    @cached_property
    def covers(self) -> Sparse:
        """`over_time` with 1 in place of each weight."""
        return (self.over_time != 0).astype(float)

    def by_site(self, values: Any, default: Any) -> Array:
        """One value for each instrument as one for each site; `default` without instruments."""
        if self.owners is None:
            return np.full(self.shape[1], default)
        result: Array = np.asarray(values)[self.owners]
        return result

    def seen(self, values: Array) -> Array:
        """H times values on the cells, (m, ...): (n, ...), or (T, n, ...) if H varies."""
        result: Array = self.weights @ values
        return result.reshape(*self.shape, *values.shape[1:]) if self.varies else result

    def on_cells(self, values: Array) -> Array:
        """The mean of the readings, (T, n), that cover each cell: (T, m), NaN where none does."""
        covers, observed = self.covers.T, ~np.isnan(values.ravel())
        with np.errstate(invalid="ignore"):
            means = covers @ np.where(observed, values.ravel(), 0.0) / (covers @ observed)
        return np.reshape(means, (len(values), -1))

    def share_cells(self, observed: Array | None = None) -> bool:
        """Whether two sites see one cell at the same time, among the `observed` (T, n) if given."""
        covers = self.weights != 0 if observed is None and not self.varies else self.covers
        counted = np.ones(covers.shape[0]) if observed is None else observed.ravel() * 1.0
        return bool((covers.T @ counted > 1).any())


def _repeated(weights: Sparse, times: int) -> Sparse:
    return weights[np.tile(np.arange(weights.shape[0]), times)]


def footprints_of(instruments: Mapping[str, Instrument], cells: CellTable) -> dict[str, Groups]:
    """The cells of each site, for the instruments that have footprints."""
    return {
        name: cells.groups(one.footprints, f"Instrument {name!r}")
        for name, one in instruments.items()
        if one.footprints is not None
    }


def check_instruments(instruments: Any) -> None:
    """Refuse anything but a dict of named instruments with a reference among them."""
    described = isinstance(instruments, Mapping) and all(
        isinstance(name, str) and isinstance(one, Instrument) for name, one in instruments.items()
    )
    if not described or not instruments:
        raise InputError(
            'instruments must be a dict such as {"ground": pystem.Instrument(...), ...}; '
            f"got {instruments!r}."
        )
    if not any(is_reference(one) for one in instruments.values()):
        raise InputError(
            "No instrument is a reference, so the level or the scale of the process cannot be told "
            "from the offsets and gains. Give one of them a known offset and gain, such as 0 and 1."
        )


def _owners(listed: Mapping[str, Any], panel: Panel) -> Array:
    """Each site's position among the instruments, of which `listed` has the sites' names."""
    owners, names = np.full(len(panel.sites), -1), list(listed)
    for number, (name, sites) in enumerate(listed.items()):
        if sites is None:
            raise InputError(
                f"Instrument {name!r} has no sites. Give it sites or footprints, or give "
                "from_formula the column that names each row's instrument, as source=."
            )
        own = panel.sites.isin(list(sites))
        if not own.any():
            raise InputError(
                f"None of the sites of instrument {name!r} is in the data, whose sites are "
                f"{listing(panel.sites)}."
            )
        if (taken := own & (owners >= 0)).any():
            raise InputError(
                f"The site(s) {listing(panel.sites[taken])} belong to both {name!r} and "
                f"{names[owners[taken][0]]!r}. Give each instrument's sites names of their own."
            )
        owners[own] = number
    if (owners < 0).any():
        raise InputError(
            f"The site(s) {listing(panel.sites[owners < 0])} belong to no instrument. Add them to "
            "one, or drop their data."
        )
    return owners


def _fixed_weights(
    name: str, footprints: Groups | None, sites: Array, cells: CellTable, panel: Panel
) -> Sparse:
    """The rows of H, (n, m), for one instrument's sites; the others' are empty."""
    owner, labels = f"Instrument {name!r}", panel.sites[sites]
    if footprints is not None:
        averages = cells.averages({label: footprints[label] for label in labels}, owner)
        return incidence(sites, len(panel.sites)).T.tocsr() @ averages
    picked = np.full(len(panel.sites), -1)
    if panel.coords is not None and cells.coords is not None:
        picked[sites] = cells.containing(panel.coords[sites], owner)
    else:
        picked[sites] = cells.positions(labels, f"{owner}, without coordinates to go by,")
    return incidence(picked, len(cells))


def visited_cells(name: str, track: Any, sites: Array, cells: CellTable, panel: Panel) -> Array:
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
    cells: CellTable,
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


def _by_cell(name: str, track: Any, cells: CellTable, panel: Panel) -> pd.DataFrame:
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
    """The sensors' positions as a long table, with a row for each sensor and time.

    A wide `track` of cells, times by sensors, becomes the columns site, time and `cell`.
    """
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
