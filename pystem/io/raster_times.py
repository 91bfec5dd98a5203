"""The times of a raster's layers, and which layers stand for each time of the data.

A time of the data is an interval: an hour, a day, a month or a year. It takes the mean of the
layers that lie in it, which must fill it. A layer lies at the middle of its CF bounds, or else at
its stamp. Intervals are compared in seconds since 1970, in the raster's own calendar.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystem._arrays import Array
from pystem.errors import InputError, require_extra, warn

_DAY = 86400
_EPOCH = "seconds since 1970-01-01"
_NAMES = (
    "t",
    "time",
    "times",
    "date",
    "year",
    "years",
    "yr",
    "month",
    "week",
    "day",
    "hour",
    "step",
)
# The fewest and the most days between the starts of such periods, in any calendar.
_DAYS = {"Y": (360, 366), "M": (28, 31), "D": (1, 1)}


def is_time(axis: Any, name: str | None) -> bool:
    """Whether a dimension's coordinate is a time: by CF's marks, by its dates, or by its name."""
    about = axis.attrs
    if about.get("axis") == "Z" or "positive" in about:
        return False
    marked = about.get("axis") == "T" or about.get("standard_name") == "time"
    named = str(axis.name).lower() in (*_NAMES, str(name).lower())
    return marked or named or " since " in str(about.get("units")) or _are_dates(axis.values)


@dataclass(frozen=True, eq=False)
class LayerTimes:
    """The `stamps` of a raster's layers, and their (layers, 2) CF `bounds` in seconds, if any."""

    name: str
    stamps: pd.Index
    bounds: Array | None = None

    @classmethod
    def of(cls, name: str, dataset: Any, dimension: str) -> "LayerTimes":
        """From the time dimension of the Dataset that holds the raster `name`."""
        axis = dataset[dimension]
        stamps, edges = axis.to_index(), (axis.encoding | axis.attrs).get("bounds")
        if isinstance(stamps, pd.PeriodIndex):
            bounds = np.column_stack([_seconds((stamps + k).start_time) for k in (0, 1)])
            return cls(name, stamps.start_time, bounds)
        if isinstance(stamps, pd.DatetimeIndex) and stamps.tz is not None:
            stamps = stamps.tz_convert(None)
        if stamps.has_duplicates:
            raise InputError(
                f"The raster {name!r} has the time {stamps[stamps.duplicated()][0]} more than "
                "once. Keep one layer for each time."
            )
        if edges is None or not _are_dates(stamps):
            return cls(name, stamps)
        if edges in dataset.variables and _are_dates(dataset[edges].values):
            values = dataset[edges].transpose(dimension, ...).values
            return cls(name, stamps, _abutting(np.sort(_seconds(values.ravel()).reshape(-1, 2))))
        if (_seconds(stamps) % _DAY == 0).all() and len(stamps) > 1:
            warn(
                f"The raster {name!r} lacks the bounds {edges!r} of its times, so each stamp is "
                "taken as the start of its period. If it is the end, give the whole Dataset."
            )
        return cls(name, stamps)

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def labels(self) -> pd.Index:
        """The times by which a table names the layers: the start of each one's period.

        Days that only the raster's calendar has, such as 30 February, are left out.
        """
        if not _are_dates(self.stamps):
            return self.stamps
        if self.bounds is not None:
            unit = _unit_of(np.median(np.diff(self.bounds)))
            times = self._dates(self._middles if unit else self.bounds[:, 0])
        else:
            times = self._dates(self._middles)
            same_clock = len(set(times.time)) == 1
            unit = "D" if same_clock else None
            if not (same_clock and (times.day.nunique() == 1 or times.is_month_end.all())):
                unit = _unit_of(self._step) or unit
        starts = times.to_period(unit).start_time.as_unit(times.unit) if unit else times
        return starts if starts.is_unique else times

    def weights(self, times: pd.Index, among: Any = None) -> Any:
        """The weight of each layer in each of some distinct times: sparse, (times, layers).

        The times that they are `among`, if given, help to tell how long each lasts.
        """
        weights = self._weights(times, among)
        if (lacking := np.diff(weights.indptr) == 0).any():
            calendar = f", in the calendar {self._calendar!r}" if self._calendar else ""
            raise InputError(
                f"The raster {self.name!r} lacks the time {times[lacking.argmax()]}, or a part of "
                f"it. Its {len(self):,} times run from {self.stamps.min()} to "
                f"{self.stamps.max()}{calendar}. A layer without CF bounds stands only for the "
                "period in which its stamp lies."
            )
        return weights

    def filled(self, times: pd.Index) -> pd.Index:
        """Those of some times that the layers fill. It is an error if there is none."""
        if not (kept := np.diff(self._weights(times, None).indptr) > 0).any():
            self.weights(times)
        return times[kept]

    def check_single(self, times: pd.Series, among: Any = None) -> None:
        """Warn if the only layer has a date, and stands for times that are not its own."""
        distinct = pd.Index(times.dropna().unique())
        if _are_dates(self.stamps) and self._weights(distinct, among).nnz < len(distinct):
            warn(
                f"The raster {self.name!r} has only the time {self.stamps[0]}, and is used for all "
                "times. If it does not change, drop its time, as with isel(time=0)."
            )

    def _weights(self, times: pd.Index, among: Any) -> Any:
        """As `weights`, with an empty row for a time that the layers do not fill."""
        spans = self._spans(times, among) if _are_dates(self.stamps) else None
        if spans is None:
            first = self.stamps.get_indexer(times)
            order, counts, lengths = np.arange(len(self)), (first >= 0) * 1, np.ones(len(self))
        else:
            order, lengths = np.argsort(self._middles), self._lengths
            first, counts = self._runs(*spans, order)
        rows = np.arange(len(times)).repeat(counts)
        layers = order[np.arange(len(rows)) + (first - counts.cumsum() + counts)[rows]]
        shares = lengths[layers] / np.bincount(rows, lengths[layers])[rows]
        return sparse.csr_array((shares, (rows, layers)), (len(times), len(self)))

    def _runs(self, start: Array, end: Array, order: Array) -> tuple[Array, Array]:
        """For each interval, the first of its layers in this `order` of time, and their number."""
        middles, step = self._middles[order], self._step
        first, stop = middles.searchsorted(start), middles.searchsorted(end)
        low, high = first.clip(max=len(self) - 1), (stop - 1).clip(0)
        holes = np.append(0, np.cumsum(np.diff(middles) > 1.5 * step))
        filled = (middles[low] - start < step) & (end - middles[high] <= step)
        counts = (stop - first) * (filled & (holes[low] == holes[high]))
        if self.bounds is None:
            return first, counts
        # An interval that is shorter than the layers takes the one that holds it.
        opens, closes = self.bounds[order].T
        holder = opens.searchsorted(start, "right") - 1
        held = (holder >= 0) & (end <= closes[holder]) & (start < end)
        return np.where(held, holder, first), np.where(held, 1, counts)

    def _spans(self, times: pd.Index, among: Any) -> tuple[Array, Array] | None:
        """The start and the end of each time of the data; None if they are no dates."""
        if (dates := _as_dates(times)) is None or dates.hasnans:
            return None
        if isinstance(dates, pd.PeriodIndex):
            return self._in_calendar(dates.start_time), self._in_calendar((dates + 1).start_time)
        daily, clock = self._step >= _DAY, dates.tz_localize(None)
        known, zone = clock, dates.tz
        if isinstance(fitted := among is not None and _as_dates(among), pd.DatetimeIndex):
            known, zone = clock.union(fitted.tz_localize(None)), zone or fitted.tz
        unit = _unit_of_times(known.unique().sort_values(), daily)
        earlier = np.ones(len(dates), bool)  # Of an hour that a zone's clock shows twice.
        if unit in _DAYS:
            edges = [(clock.to_period(unit) + k).start_time for k in (0, 1)]
            if not daily:  # Else a date is the same date in every zone.
                edges = [edge.tz_localize(zone, earlier, "shift_forward") for edge in edges]
            return self._in_calendar(edges[0]), self._in_calendar(edges[1])
        dates = dates if dates.tz else dates.tz_localize(zone, earlier, "shift_forward")
        start = self._in_calendar(dates)
        real = self._in_calendar(dates + pd.Timedelta("1s")) > start
        return start, start + real * (3600 if unit else 1)

    @property
    def _calendar(self) -> str | None:
        return getattr(self.stamps, "calendar", None)

    @cached_property
    def _middles(self) -> Array:
        return _seconds(self.stamps) if self.bounds is None else self.bounds.mean(axis=1)

    @cached_property
    def _step(self) -> float:
        """The most seconds between layers that leave no hole between them."""
        gaps = np.sort(np.diff(np.sort(self._middles)))
        step = gaps[(len(gaps) - 1) // 2] if len(gaps) else np.inf
        if self.bounds is not None:
            step = min(step, 1.5 * np.median(np.diff(self.bounds)))
        return float(_DAYS[unit][1] * _DAY if (unit := _unit_of(step)) else step)

    @property
    def _lengths(self) -> Array:
        if self.bounds is not None:
            return np.asarray(np.diff(self.bounds)[:, 0])
        monthly = _unit_of(self._step) == "M"
        return np.asarray(self.stamps.days_in_month, float) if monthly else np.ones(len(self))

    def _in_calendar(self, dates: pd.DatetimeIndex) -> Array:
        """Dates as seconds. A day that the calendar lacks shrinks to the start of the next."""
        if self._calendar is None:
            return _seconds(dates)
        cftime, found = require_extra("cftime", "geo"), []
        for date in dates if dates.tz is None else dates.tz_convert(None):
            try:
                found.append(cftime.datetime(*date.timetuple()[:6], calendar=self._calendar))
            except ValueError:
                year, month = divmod(12 * date.year + date.month, 12)
                found.append(cftime.datetime(year, month + 1, 1, calendar=self._calendar))
        return _seconds(np.array(found))

    def _dates(self, seconds: Array) -> pd.DatetimeIndex:
        if self._calendar is None:
            return pd.DatetimeIndex(seconds.astype("int64").astype("M8[s]")).as_unit(
                self.stamps.unit
            )
        dates = require_extra("cftime", "geo").num2date(seconds.round(), _EPOCH, self._calendar)
        return pd.to_datetime([date.isoformat() for date in dates], errors="coerce").dropna()


def _are_dates(values: Any) -> bool:
    """Whether these are NumPy's dates, or cftime's in another calendar."""
    return bool(values.dtype.kind == "M" or hasattr(next(iter(np.ravel(values)), 0), "calendar"))


def _seconds(dates: Any) -> Array:
    """Whole seconds since 1970, in the dates' own calendar."""
    if dates.dtype.kind != "M":
        cftime = require_extra("cftime", "geo")
        return np.asarray(cftime.date2num(list(dates), _EPOCH, dates[0].calendar), float).round()
    return np.asarray(pd.DatetimeIndex(dates).as_unit("ms").asi8 / 1000).round()


def _as_dates(times: pd.Index) -> Any:
    """Times as a DatetimeIndex or a PeriodIndex, or None. Whole numbers may be years."""
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times
    with suppress(ValueError, TypeError):
        if times.dtype.kind not in "iuf":
            return pd.to_datetime(times.astype(str), format="ISO8601")
        if times.isin(range(1000, 3000)).all():
            return pd.PeriodIndex(times.astype(int).astype(str), freq="Y")
    return None


def _unit_of(seconds: float) -> str | None:
    """The calendar's period of this length, if any."""
    return next((k for k, (low, high) in _DAYS.items() if low <= seconds / _DAY <= high), None)


def _unit_of_times(times: pd.DatetimeIndex, daily: bool) -> str | None:
    """The period for which each of some sorted times stands; None for instants.

    Times at one hour of the day, such as noon, stand for their days if the raster is `daily`.
    """
    gap = np.diff(_seconds(times)).min(initial=np.inf)
    if not times.is_normalized:
        if daily and len(set(times.time)) == 1:
            return "D"
        return "h" if gap == 3600 and (times == times.floor("h")).all() else None
    if _unit_of(gap) == "Y" and (times.is_year_start.all() or times.is_year_end.all()):
        return "Y"
    if _unit_of(gap) == "M" and (times.is_month_start.all() or times.is_month_end.all()):
        return "M"
    return "D"


def _abutting(bounds: Array) -> Array | None:
    """Bounds that reach to the next layer. Some programs end a day at its last hour, 23:00."""
    if not (np.diff(bounds) > 0).all():
        return None
    gaps = np.sort(bounds[:, 0])[1:] - np.sort(bounds[:, 1])[:-1]
    gap = np.median(gaps) if len(gaps) else 0
    return bounds + np.array([0, gap]) if 0 < gap <= np.diff(bounds).min() / 2 else bounds
