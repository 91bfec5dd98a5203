"""Time axes that list the time of each row: for replicates, and for readings at any instant.

A panel has one cell for each site and row. A time at which some site has k readings therefore has k
rows, and a site's j-th reading lies in the j-th of them. The position of a time is its first row.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count
from pystem.data.time_axis import (
    CONTINUOUS,
    MAX_STEPS,
    TimeAxis,
    far_time,
    refuse_dates_as_integers,
)
from pystem.data.time_scales import Clock, Counter, Scale
from pystem.data.time_values import CLOCK_UNITS, DAY, as_period, as_times, show_time
from pystem.errors import InputError

_CLOCK_STEPS = [CLOCK_UNITS[word] for word in ("day", "hour", "minute", "second")]
# Sums of a decimal step are rounded to so many places, so that they equal what a user types.
_DECIMALS = 9


class UnlistedTimesError(InputError):
    """Instants for which a continuous axis has no row yet. The axis `wider` has rows for them."""

    wider: "ContinuousAxis"


@dataclass(frozen=True)
class ListedAxis(TimeAxis):
    """Rows at the ascending `ticks` of a scale. Beyond either end, they go on by `step`.

    With `replicates`, a site may have several readings at one time, in these data or in later ones.
    """

    ticks: Array = field(default_factory=lambda: np.zeros(0, np.int64), repr=False, compare=False)
    replicates: bool = False

    def with_ticks(self, ticks: Array) -> Self:
        """An axis of the same kind with these rows."""
        start = ticks[0].item() if len(ticks) else self.start
        return replace(self, start=start, length=len(ticks), ticks=ticks)

    @cached_property
    def index(self) -> pd.Index:
        return self.labels(np.arange(self.length))

    @cached_property
    def first_rows(self) -> Array:
        return np.asarray(np.unique(self.ticks, return_index=True)[1])

    def labels(self, positions: Any) -> pd.Index:
        return self.scale.labels(self._ticks_at(positions)).rename(self.name)

    def window(self, start: int, stop: int) -> Self:
        super().window(start, stop)  # Refuses a mistyped year.
        return self.with_ticks(self._ticks_at(np.arange(start, stop)))

    def rows_of(self, other: TimeAxis) -> Array:
        assert isinstance(other, ListedAxis)
        rows = self.ticks.searchsorted(other.ticks) + other.replicate_numbers
        return np.where(rows < self.ticks.searchsorted(other.ticks, "right"), rows, -1)

    def joined(self, other: TimeAxis) -> Self:
        assert isinstance(other, ListedAxis)
        return self._holding(np.append(self.ticks, other.ticks[self.rows_of(other) < 0]))

    def for_readings(self, labels: Any, sites: Any = None) -> Self:
        """An axis of the same kind with a cell for each reading, at these times and sites."""
        ticks = self._ticks_of(labels)
        numbers = pd.DataFrame({"tick": ticks, "number": self._replicate_of(ticks, sites)})
        return self._holding(numbers.drop_duplicates()["tick"].to_numpy())

    def reading_rows(self, labels: Any, sites: Any) -> Array:
        ticks = self._ticks_of(labels)
        rows = self.ticks.searchsorted(ticks) + self._replicate_of(ticks, sites)
        return np.where(rows < self.ticks.searchsorted(ticks, "right"), rows, -1)

    @property
    def replicate_numbers(self) -> Array:
        """How many earlier rows have the same time, for each row."""
        return np.asarray(np.arange(len(self)) - self.ticks.searchsorted(self.ticks))

    def _replicate_of(self, ticks: Array, sites: Any) -> Array:
        """How many earlier readings have the same time and site, for each reading."""
        if sites is None or not self.replicates:
            return np.zeros(len(ticks), np.int64)
        return np.asarray(pd.Series(ticks).groupby([ticks, pd.factorize(sites)[0]]).cumcount())

    def _ticks_at(self, positions: Any) -> Array:
        rows = np.atleast_1d(np.asarray(positions, dtype=np.int64))
        within = rows.clip(0, max(len(self) - 1, 0))
        known = self.ticks[within] if len(self) else np.full(rows.shape, self.start)
        return np.where(rows == within, known, _rounded(known + self.step * (rows - within)))

    def _ticks_of(self, labels: Any) -> Array:
        raise NotImplementedError

    def _holding(self, ticks: Array) -> Self:
        """An axis of the same kind that has a row for each of these ticks, in any order."""
        return self.with_ticks(np.sort(ticks))


@dataclass(frozen=True)
class ReplicatedAxis(ListedAxis):
    """A regular grid, some of whose times have several rows."""

    @cached_property
    def distinct(self) -> TimeAxis:
        return TimeAxis(self.scale, self.start, self.step, len(self.first_rows), self.name)

    @cached_property
    def index(self) -> pd.Index:
        return self.distinct.index if len(self.distinct) == len(self) else super().index

    @property
    def clock(self) -> Array:
        return np.asarray((self.ticks - self.start) / self.step)

    def positions(self, labels: Any) -> Array:
        return self._first_row(self.distinct.positions(labels))

    def select(self, times: Any) -> Array:
        return self._first_row(self.distinct.select(times))

    def between(self, start: Any, end: Any) -> pd.Index:
        return self.distinct.between(start, end)

    def span(self, label: Any) -> tuple[int, int]:
        first, last = self.distinct.span(label)
        rows = self._first_row(np.array([first, last + 1]))
        return int(rows[0]), int(rows[1]) - 1

    def _first_row(self, steps: Array) -> Array:
        within = steps.clip(0, len(self.first_rows))
        return np.asarray(np.append(self.first_rows, len(self))[within] + steps - within)

    def _ticks_of(self, labels: Any) -> Array:
        return np.asarray(self.start + self.step * self.distinct.positions(labels))

    def _holding(self, ticks: Array) -> Self:
        first, last = (np.array([ticks.min(), ticks.max()]) - self.start) // self.step
        grid = self.distinct.window(first, last + 1)
        grid.check_filled(len(np.unique(ticks)))
        steps = grid.start + grid.step * np.arange(len(grid))
        return super()._holding(np.append(ticks, np.setdiff1d(steps, ticks)))


@dataclass(frozen=True)
class ContinuousAxis(ListedAxis):
    """Rows at the instants of the readings, and none between them.

    A prediction at another instant needs a blank row there, so `positions` raises an
    `UnlistedTimesError` that holds the wider axis. `step` plays no part in the likelihood. It is
    the spacing of a range of times and of forecasts: a day, or a shorter unit if a site is read
    more often. For plain numbers it is a power of ten.
    """

    continuous = True

    @cached_property
    def distinct(self) -> TimeAxis:
        return self.with_ticks(self.ticks[self.first_rows])

    @property
    def clock(self) -> Array:
        return np.asarray((self.ticks - self.start) / (DAY if self._has_dates else 1.0))

    @property
    def clock_unit(self) -> pd.Timedelta | None:
        return pd.Timedelta(days=1) if self._has_dates else None

    @property
    def step_text(self) -> str:
        return CONTINUOUS

    def positions(self, labels: Any) -> Array:
        return self._listed(self._ticks_of(labels))

    def earlier_rows(self, labels: Any) -> Array:
        ticks = self._ticks_of(labels)
        return np.where(ticks < self.start, -1, self.ticks.searchsorted(ticks))

    def select(self, times: Any) -> Array:
        if times is None:
            return self.first_rows
        if isinstance(times, slice):
            every = as_count(times.step or 1, "The slice's step")
            times = self.between(times.start, times.stop)[::every]
        return self.positions(times)

    def between(self, start: Any, end: Any) -> pd.Index:
        first = self.ticks[0] if start is None else self._limits(start)[0]
        last = self.ticks[-1] if end is None else self._limits(end)[1]
        if (count := _rounded(np.asarray((last - first) / self.step)) // 1 + 1) > MAX_STEPS:
            raise InputError(
                f"A span of {count:,.0f} steps of {self.scale.describe(self.step)} was asked for, "
                f"and the limit is {MAX_STEPS:,}. Look for a mistyped time, or list the times."
            )
        if isinstance(self.scale, Clock) and self.step == DAY:  # Days follow the local clock.
            ends = self.scale.labels(np.array([first, last]))
            wall = replace(self.scale, wall=True)
            first, last = wall.ticks(ends)
            return wall.labels(np.arange(first, last + 1, DAY)).rename(self.name)
        ticks = _rounded(first + self.step * np.arange(max(int(count), 0)))
        return self.scale.labels(ticks).rename(self.name)

    def span(self, label: Any) -> tuple[int, int]:
        """The first row from the label's start on, and the last row up to its end."""
        first, last = self._limits(label)
        beyond = _rounded((np.array([first, last]) - self.ticks[-1]).clip(0) / self.step)
        return (
            int(self.ticks.searchsorted(first) + max(np.ceil(beyond[0]) - 1, 0)),
            int(self.ticks.searchsorted(last, "right") - 1 + np.floor(beyond[1])),
        )

    def refuse_mistyped(self, later: TimeAxis) -> None:
        """Refuse a few new times that lie farther from the others than those span."""
        if found := far_time(ticks := np.unique(self.joined(later).ticks), self.step):
            far, near = self.scale.labels(ticks[list(found)])
            raise InputError(
                f"The time {show_time(far)} in {self.name!r} is far from the nearest other, "
                f"{show_time(near)}. Correct it if it is mistyped; if it is right, confirm with "
                f"time_step={CONTINUOUS!r}."
            )

    @property
    def _has_dates(self) -> bool:
        return isinstance(self.scale, Clock)

    def _listed(self, ticks: Array) -> Array:
        if len(absent := np.setdiff1d(ticks, self.ticks)):
            error = UnlistedTimesError(
                f"The data have no reading at {show_time(self.scale.labels(absent)[0])}. Give one "
                "of their own times here; krige predicts at any time."
            )
            error.wider = self._holding(np.append(self.ticks, absent))
            raise error
        return np.asarray(self.ticks.searchsorted(ticks))

    def _limits(self, label: Any) -> tuple[Any, Any]:
        """The first and last tick of one end of a range. "2005-02" covers all of February."""
        if not self._has_dates or (period := as_period(label)) is None:
            return (self._ticks_of(label)[0],) * 2
        ends = pd.DatetimeIndex([period.start_time, (period + 1).start_time])
        zone = getattr(self.scale, "zone", None)
        first, after = self._ticks_of(ends.tz_localize(zone, np.ones(2, bool), "shift_forward"))
        return first, after - 1

    def _ticks_of(self, labels: Any) -> Array:
        times = _instants(labels, self.name)
        if not len(times):
            return self.ticks[:0]
        if not self._has_dates and times.dtype.kind in "iuf":
            return np.asarray(times)
        return self.scale.ticks(self._comparable(times))


def read_axis(
    values: Any, sites: Array, name: str, step: Any, duplicates: Any, listed: bool = True
) -> TimeAxis:
    """The axis of a table's readings, for the arguments `time_step` and `duplicates`.

    `listed` says whether the model can use another axis than a plain grid.
    """
    if not isinstance(duplicates, str | None) or duplicates not in (None, "keep"):
        raise InputError(
            f'duplicates must be "keep" or None; got {duplicates!r:.60}. To merge the rows '
            "instead, give read_table such a rule as duplicates='mean'."
        )
    keep = duplicates is not None
    if listed and isinstance(step, str) and step == CONTINUOUS:
        return _continuous(_instants(values, name), sites, name, keep).for_readings(values, sites)
    grid = TimeAxis.infer(values, name, step)
    if not keep:
        return grid
    first = ReplicatedAxis(grid.scale, grid.start, grid.step, 1, name, np.array([grid.start]), keep)
    return first.for_readings(values, sites)


def revisit_time(times: Array, sites: Array) -> float | None:
    """The median time between a site's successive visits; None if few readings are revisits."""
    order = np.lexsort((times, sites))
    gaps = np.diff(times[order])[np.diff(sites[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if np.count_nonzero(gaps) > len(times) // 10 else None


def _continuous(times: pd.Index, sites: Array, name: str, replicates: bool) -> ContinuousAxis:
    """An axis without rows, whose scale and step suit readings at these times and sites."""
    scale: Scale = Counter()
    if isinstance(times, pd.DatetimeIndex):
        scale = Clock(times.tz, times.unit, wall=times.tz is None)
    ticks = np.asarray(times) if times.dtype.kind == "f" else scale.ticks(times)
    usual = revisit_time(ticks, sites) or np.ptp(ticks) / 100 or np.inf
    step: Any = 1
    if isinstance(scale, Clock):
        step = next((size for size in _CLOCK_STEPS if size <= 2 * usual), _CLOCK_STEPS[-1])
    elif ticks.dtype.kind != "f":
        refuse_dates_as_integers(times.unique().sort_values(), name)
    elif np.isfinite(usual):
        step = 10.0 ** max(int(np.floor(np.log10(usual))) - 1, -_DECIMALS)
    return ContinuousAxis(scale, ticks.min().item(), step, 0, name, ticks[:0], replicates)


def _instants(values: Any, name: str) -> pd.Index:
    """Labels as dates or as numbers, which need not be whole. A period stands for its start."""
    numbers = np.atleast_1d(values) if not isinstance(values, slice) else np.zeros((0, 0))
    real = numbers.dtype.kind == "f" and numbers.ndim == 1 and np.isfinite(numbers).all()
    if real and (numbers != np.round(numbers)).any():
        return pd.Index(numbers.astype(float))
    times = as_times(values, name)
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _rounded(ticks: Array) -> Array:
    return np.round(ticks, _DECIMALS) if ticks.dtype.kind == "f" else ticks
