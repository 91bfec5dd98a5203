"""Ways of counting time. A scale turns labels into whole ticks, and ticks back into labels."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.time_values import CLOCK_UNITS, DAY, date_step, whole_step

_MID_MONTH = (13, 17)


@dataclass(frozen=True)
class Counter:
    """Integers, or periods of frequency `freq` counted by their ordinals."""

    freq: str | None = None
    natural_step = 1

    def ticks(self, times: pd.Index) -> Array:
        if self.freq is None:
            return np.asarray(times, dtype=np.int64)
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).to_period(self.freq)
        return np.array([period.ordinal for period in times], dtype=np.int64)

    def accepts(self, times: pd.Index) -> Array:
        return np.ones(len(times), dtype=bool)

    def labels(self, ticks: Array) -> pd.Index:
        if self.freq is None:
            return pd.Index(ticks)
        return pd.PeriodIndex.from_ordinals(ticks, freq=self.freq)

    def describe(self, step: int) -> str:
        return str(step)


@dataclass(frozen=True)
class Clock:
    """Microseconds, elapsed or (`wall`) as the local clock shows them."""

    zone: Any
    unit: str
    wall: bool
    natural_step = DAY

    def ticks(self, times: pd.Index) -> Array:
        if self.zone is not None and not self.wall:
            return _microseconds(times.tz_convert(None))
        return _microseconds(times.tz_localize(None))

    def accepts(self, times: pd.Index) -> Array:
        return np.ones(len(times), dtype=bool)

    def labels(self, ticks: Array) -> pd.Index:
        if self.zone is not None and not self.wall:
            return _dates(ticks, "UTC", self.unit).tz_convert(self.zone)
        return _dates(ticks, self.zone, self.unit)

    def describe(self, step: int) -> str:
        word = next(word for word, size in CLOCK_UNITS.items() if step % size == 0)
        return _plural(step // CLOCK_UNITS[word], word)


@dataclass(frozen=True)
class Calendar:
    """Months, labelled on `day` (the last day of a shorter month) at `time_of_day`.

    With `loose`, a range of days, any date in that range stands for its month, and `seen` keeps
    the labels that the data used.
    """

    zone: Any
    unit: str
    day: int
    time_of_day: int
    loose: tuple[int, int] | None = None
    seen: tuple[tuple[int, int], ...] = ()
    natural_step = 1

    def ticks(self, times: pd.Index) -> Array:
        return np.asarray(times.tz_localize(None)).astype("M8[M]").astype(np.int64)

    def accepts(self, times: pd.Index) -> Array:
        if self.loose:
            return np.asarray((times.day >= self.loose[0]) & (times.day <= self.loose[1]))
        return np.asarray(_microseconds(times.tz_localize(None)) == self._wall(self.ticks(times)))

    def labels(self, ticks: Array) -> pd.Index:
        wall = self._wall(ticks)
        if self.seen:
            months, stamps = np.array(self.seen).T
            at = np.searchsorted(months, ticks).clip(max=len(months) - 1)
            wall = np.where(months[at] == ticks, stamps[at], wall)
        return _dates(wall, self.zone, self.unit)

    def describe(self, step: int) -> str:
        return _plural(step // 12, "year") if step % 12 == 0 else _plural(step, "month")

    def _wall(self, ticks: Array) -> Array:
        first, following = ((ticks + k).astype("M8[M]").astype("M8[D]") for k in (0, 1))
        days = np.minimum(first.astype(np.int64) + self.day, following.astype(np.int64)) - 1
        return np.asarray(days * DAY + self.time_of_day)


Scale: TypeAlias = Counter | Clock | Calendar


def choose_scale(times: pd.Index, step: Any) -> tuple[Scale, int | None]:
    """The scale that suits sorted distinct times, and the user's step (if any) in its ticks."""
    if not isinstance(times, pd.DatetimeIndex):
        freq = times.freqstr if isinstance(times, pd.PeriodIndex) else None
        return Counter(freq), None if step is None else whole_step(step)
    if step is None:
        return _monthly(times) or _clock(times), None
    in_months, size = date_step(step)
    if not in_months:
        return _clock(times, size), size
    calendar = _anchored(times)
    if calendar.accepts(times).all():
        return calendar, size
    calendar = _loosened(times, (1, 31))
    # No visit's date can stand for a month that has several, so then its first day does.
    shared = len(calendar.seen) < len(times)
    return Calendar(times.tz, times.unit, 1, 0, (1, 31)) if shared else calendar, size


def _monthly(times: pd.Index) -> Calendar | None:
    """A calendar if the dates are monthly or nearly all so; the strays are refused later."""
    if len(times) < 2 or (times[-1] - times[0]).days < 20 * (len(times) - 1):
        return None
    calendar = _anchored(times)
    share = calendar.accepts(times).mean()
    if share < 1 and (loose := _loosened(times, _MID_MONTH)).accepts(times).all():
        return loose if len(loose.seen) == len(times) else None
    return calendar if share >= 0.75 else None


def _anchored(times: pd.Index) -> Calendar:
    time_of_day = _commonest(_microseconds(times.tz_localize(None)) % DAY)
    options = [Calendar(times.tz, times.unit, day, time_of_day) for day in (31, *set(times.day))]
    return max(options, key=lambda calendar: int(calendar.accepts(times).sum()))


def _loosened(times: pd.Index, days: tuple[int, int]) -> Calendar:
    anchor = _anchored(times)
    months, first = np.unique(anchor.ticks(times), return_index=True)
    stamps = _microseconds(times.tz_localize(None))[first]
    seen = tuple(zip(months.tolist(), stamps.tolist(), strict=True))
    return Calendar(times.tz, times.unit, int(anchor.day), anchor.time_of_day, days, seen)


def _clock(times: pd.Index, step: int | None = None) -> Clock:
    """Days follow the local clock and hours elapsed time, unless the data say otherwise."""
    wall, elapsed = (Clock(times.tz, times.unit, wall) for wall in (True, False))
    if times.tz is None:
        return wall
    gaps = np.diff(elapsed.ticks(times))
    step = step or (_commonest(gaps) if len(gaps) else DAY)
    order = (wall, elapsed) if step % DAY == 0 else (elapsed, wall)
    return min(order, key=lambda clock: np.count_nonzero(np.diff(clock.ticks(times)) % step))


def _commonest(values: Array) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _microseconds(naive: pd.Index) -> Array:
    return np.asarray(naive).astype("M8[us]").astype(np.int64)


def _dates(microseconds: Array, zone: Any, unit: str) -> pd.Index:
    dates = pd.DatetimeIndex(microseconds.astype("M8[us]"))
    with suppress(ValueError):  # Nanoseconds cannot hold every date.
        dates = pd.DatetimeIndex(dates.array.as_unit(unit, round_ok=False))
    if zone is None:
        return dates
    return dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")


def _plural(count: int, word: str) -> str:
    return f"{count} {word}{'' if count == 1 else 's'}"
