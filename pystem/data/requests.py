"""What a call to `krige` asks for, cut into chunks whose size never grows with the grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.errors import InputError, require_memory, warn
from pystem.spatial.reference_systems import check_near

# Numbers per temporary array: small enough to stay in cache, large enough to hide the calls.
_CHUNK = 2**19
_FLOATS_PER_ROW = 16
# A chunk of this many cells costs less than the calls that would split it.
_FEW_CELLS = 1024


class ChunkSize(NamedTuple):
    """The most places, and the most cells, that are predicted at once."""

    places: int
    cells: int

    @classmethod
    def for_arrays(cls, per_place: int, per_cell: int) -> "ChunkSize":
        """For temporary arrays that hold so many numbers for each place and for each cell."""
        places = max(1, _CHUNK // per_place)
        return cls(places, max(places, 4 * _CHUNK // per_cell))


@dataclass(frozen=True)
class Grid:
    """Time positions by m places. Without `places` they are the model's own sites.

    Attributes
    ----------
    exog : (m, k) or (times, m, k)
    table, rows
        For a long table of new data: that table, and its row behind each cell, (times, m). A cell
        that no row asks for has -1.
    """

    times: Array
    places: Places | None = None
    exog: Array | None = None
    table: pd.DataFrame | None = None
    rows: Array | None = None

    def new_places(self) -> tuple[Places, Array, Array]:
        """The places, times and covariates of a grid that is not the model's own sites."""
        assert self.places is not None
        assert self.exog is not None
        return self.places, self.times, self.exog

    def cell_table(self) -> pd.DataFrame:
        """The user's row behind each cell, times first: for columns that may change in time."""
        if self.table is not None and self.rows is not None:
            return self.table.iloc[self.rows.ravel()]
        places = self.new_places()[0]
        return places.table.iloc[np.tile(np.arange(len(places)), len(self.times))]


Chunk: TypeAlias = tuple[Array, Grid]
"""Where a grid's results go among the request's, (times, m), with -1 for nowhere; and the grid."""


@dataclass(frozen=True)
class Request:
    """Places and the time positions asked for: one per place, or every one for every place."""

    places: Places
    times: Array
    paired: bool

    @classmethod
    def read(cls, newdata: Any, times: Any, panel: Panel) -> "Request":
        """Interpret the arguments of `krige`."""
        places = Places.read(newdata, panel)
        if panel.coords is not None:
            check_near(places.coords, panel.coords, panel.coord_names)
        paired = panel.time_name in places.table
        if paired and times is not None:
            raise InputError(
                f"newdata has the time column {panel.time_name!r}, and times was given too. "
                "Drop one of them."
            )
        positions = panel.times.select(places.table[panel.time_name] if paired else times)
        if times is None and not paired:
            positions = np.setdiff1d(positions, _times_without_level(panel))
        if panel.lags and paired:
            places, positions = _with_lags(places, positions, panel)
        elif panel.lags and times is None:
            steps = [lag.steps for lag in panel.lags.values()]
            positions = positions[positions >= max(steps)]
            positions = positions[positions < len(panel.times) + min(steps)]
        request = cls(places, positions, paired)
        require_memory(
            _FLOATS_PER_ROW * request.size,
            f"A table of {request.size:,} predictions",
            "Ask for fewer times at once, with times=.",
        )
        return request

    @property
    def size(self) -> int:
        """The number of predictions. Unpaired ones run through all places for each time."""
        return len(self.places) * (1 if self.paired else len(self.times))

    def labels(self, panel: Panel) -> pd.DataFrame:
        """The identifying columns of the predictions."""
        labels, times = self.places.labels(panel), panel.times.labels(self.times)
        if not self.paired:
            numbered = labels.index.name is None and labels.index.equals(pd.RangeIndex(len(labels)))
            labels = labels.iloc[np.tile(np.arange(len(labels)), len(times))]
            if numbered:
                labels = labels.reset_index(drop=True)
            times = times.repeat(len(self.places))
        labels[panel.time_name] = times
        return labels

    def place_numbers(self, panel: Panel, columns: Sequence[str]) -> Array:
        """One number for all rows that are the same place, counted in order of appearance.

        Besides its position, a place has the columns of the sites' table, and these `columns`.
        """
        table = self.places.table
        described = table.columns.intersection([*panel.site_table, *columns, "geometry"])
        described = described.difference(list(panel.extra_columns.values()), sort=False)
        numbers = np.zeros(len(table), np.int64)
        for part in (self.places.labels(panel), table[described]):
            for _, column in part.items():
                codes, values = pd.factorize(column, use_na_sentinel=False)
                numbers = pd.factorize(numbers * len(values) + codes)[0]
        return numbers


def _with_lags(places: Places, times: Array, panel: Panel) -> tuple[Places, Array]:
    """The rows of a long table with their lags. A row without them serves only as another's."""
    lagged = panel.new_columns(places.table, times, panel.lags)[list(panel.lags)]
    unknown = lagged.isna().any(axis=1).to_numpy()
    places = replace(places, table=places.table.assign(**{k: v.array for k, v in lagged.items()}))
    if not unknown.any():
        return places, times
    names, first = lagged.columns[lagged.isna().any()], lagged.index[unknown.argmax()]
    if unknown.all():
        panel.require_lags(names, f"Row {first} of newdata needs")
    warn(
        f"{unknown.sum():,} row(s) of newdata get no prediction, because {listing(names)} is "
        f"unknown there; the first is row {first}."
    )
    return places.take(np.flatnonzero(~unknown)), times[~unknown]


def _times_without_level(panel: Panel) -> Array:
    """The times without data that the formula has no coefficient for, as under ``C(year)``."""
    design, name = panel.design, panel.time_name
    if design is None or name not in design.variables or not design.is_rowwise:
        return np.zeros(0, int)
    row = design.training.dropna(subset=list(design.variables)).iloc[:1]

    def refused(times: Array) -> bool:
        rows = row.iloc[np.zeros(len(times), int)]
        try:
            design.matrix(rows.assign(**{name: panel.times.labels(times).array}))
        except InputError:
            return True
        return False

    blank = np.flatnonzero(np.isnan(panel.exog[:, :, :1]).all(axis=(1, 2)))
    if not len(blank) or not refused(blank):
        return blank[:0]
    return np.array([time for time in blank if refused(np.array([time]))], int)


def chunks(
    request: Request, panel: Panel, columns: Sequence[str], size: ChunkSize
) -> Iterator[Chunk]:
    """The request as rectangles of times by places. For `columns`, see `place_numbers`."""
    if request.size == 0:
        return iter(())
    if not request.paired:
        return _grid_chunks(request, panel, *size)
    numbers = request.place_numbers(panel, columns)
    # A place that is asked for twice at one time may have other covariates the second time.
    repeat = pd.Series(numbers).groupby([numbers, request.times]).cumcount().to_numpy()
    return _row_chunks(request, panel, numbers + repeat * len(numbers), *size)


def _row_chunks(
    request: Request, panel: Panel, numbers: Array, width: int, most_cells: int
) -> Iterator[Chunk]:
    """Halve the rows until each part fills most of its rectangle, as a long table does at once."""
    exog = panel.new_covariates(request.places.table, request.times)
    parts = [np.arange(request.size)]
    while parts:
        rows = parts.pop()
        times, row = np.unique(request.times[rows], return_inverse=True)
        _, first, column = np.unique(numbers[rows], return_index=True, return_inverse=True)
        size = len(times) * len(first)
        if len(times) > 1 and size > max(2 * len(rows), _FEW_CELLS):
            early = row < len(times) // 2
        elif len(first) > width or (size > most_cells and len(first) > len(times)):
            early = column < len(first) // 2
        elif size > most_cells:
            early = row < len(times) // 2
        else:
            cells = np.full((len(times), len(first)), -1)
            cells[row, column] = rows
            places = request.places.take(rows[first])
            yield cells, Grid(times, places, exog[cells], request.places.table, cells)
            continue
        parts += [rows[early], rows[~early]]


def _grid_chunks(request: Request, panel: Panel, width: int, most_cells: int) -> Iterator[Chunk]:
    places, count = request.places, len(request.places)
    static = covariates(places, request.times[:1], panel) if is_static(places, panel) else None
    depth = most_cells // min(width, count)
    for rows in np.split(np.arange(count), range(width, count, width)):
        part = places.take(rows)
        for start in range(0, len(request.times), depth):
            times = request.times[start : start + depth]
            cells = np.arange(start, start + len(times))[:, None] * count + rows
            exog = covariates(part, times, panel) if static is None else static[rows]
            yield cells, Grid(times, part, exog)


def covariates(places: Places, times: Array, panel: Panel) -> Array:
    """The design at each of the times, (times, m, k); or (m, k) if it does not change."""
    if is_static(places, panel):
        return panel.new_covariates(places.table, np.full(len(places), times[0]))
    repeated = places.table.iloc[np.tile(np.arange(len(places)), len(times))]
    exog = panel.new_covariates(repeated, times.repeat(len(places)))
    return exog.reshape(len(times), len(places), -1)


def is_static(places: Places, panel: Panel) -> bool:
    """Whether the places' own columns give their covariates, which then never change."""
    return panel.design is None or set(panel.design.variables) <= set(places.table.columns)


def position(panel: Panel, key: Any, name: str, last: bool = False) -> int:
    """A time as a position. As in statsmodels an integer is one already, negative from the end.

    A label that spans several times stands for the first of them, or the `last`.
    """
    if isinstance(key, Mapping) or hasattr(key, "columns"):
        raise InputError(
            f"{name} must be a time, as these predictions are at the model's own sites. For a "
            "table of places, use the results' krige(newdata)."
        )
    if isinstance(key, int | np.integer):
        at = int(key) + (len(panel.times) if key < 0 else 0)
        _check_not_a_label(panel, at, name)
    else:
        at = panel.times.span(key)[last]
    if at < 0:
        raise InputError(
            f"{name}={key!r} lies before the data begin, at {panel.times.describe(0)}."
        )
    return at


def _check_not_a_label(panel: Panel, at: int, name: str) -> None:
    """Warn where a position far beyond the sample is close to its labels, as a year is."""
    index, reach = panel.times.index, 2 * len(panel.times)
    if not (isinstance(index, pd.RangeIndex) and at > reach):
        return
    if 0 <= (meant := (at - index.start) // index.step) < reach and index.start > 1:
        warn(
            f"As in statsmodels, {name}={at} is a position, and so the {panel.time_name} "
            f"{panel.times.describe(at)}. The {panel.time_name} {at} has the position {meant}."
        )
