"""The periods of an aggregate: runs of times, such as the months of the calendar."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError, warn

# Weeks begin on Monday, and the seasons are the meteorological ones, from December on.
_FREQUENCIES = {
    "day": "D",
    "week": "W-SUN",
    "month": "M",
    "quarter": "Q-DEC",
    "season": "Q-NOV",
    "year": "Y",
}
_YEAR = pd.Timedelta(days=365.25)


@dataclass(frozen=True, eq=False)
class Periods:
    """P runs of consecutive times, between `bounds`. `labels` is None for one run of all times.

    `years`, (K,), are the times in years, or in their own unit if they are plain numbers.
    `lengths`, (P,), count all the time steps of each period of the calendar; None for others.
    """

    bounds: Array
    labels: pd.Index | None
    years: Array
    lengths: Array | None = None

    @classmethod
    def of(cls, over: Any, axis: TimeAxis, times: Array, chosen: bool) -> "Periods":
        """The periods of ascending positions on the axis. The user may have `chosen` those."""
        labels = axis.labels(times)
        years = _in_years(labels)
        if isinstance(over, str) and over == "all":
            return cls(np.array([0, len(times)]), None, years)
        are_years = axis.step_length is None and labels.min() >= 1800 and labels.max() < 2200
        if axis.continuous and are_years and isinstance(over, str) and over == "year":
            whole, first = np.unique(np.floor(labels).astype(int), return_index=True)
            return cls(np.append(first, len(times)), pd.Index(whole, name=axis.name), years)
        if over is None or (isinstance(over, str) and over == "year" and are_years):
            return cls(np.arange(len(times) + 1), labels, years)
        (unit, longest), noun = _calendar(over), _noun(over)
        if axis.step_length is None or axis.step_length > longest:
            found = "plain numbers" if axis.step_length is None else "further apart"
            raise InputError(
                f"over={over!r} needs dates that are at most a {noun} apart, and the times in "
                f'{axis.name!r} are {found}. Use over=None for each time, or over="all".'
            )
        if axis.continuous:
            return cls._of_instants(labels, unit, years, axis.step_length)
        axis, times = axis.distinct, axis.distinct.positions(labels)
        # Every step from well before the first period to well after the last.
        margin = int((longest + pd.Timedelta(days=1)) / axis.step_length) + 2
        around = axis.labels(np.arange(times[0] - margin, times[-1] + margin + 1))
        zone = getattr(around, "tz", None)
        clock = (
            around.start_time if isinstance(around, pd.PeriodIndex) else around.tz_localize(None)
        )
        periods = clock.to_period(unit)
        for end, beyond in ((margin, margin - 1), (-1 - margin, -margin)):
            if periods[end] == periods[beyond] and not chosen:
                raise InputError(
                    f"The data run from {axis.describe(times[0])} to {axis.describe(times[-1])}, "
                    f"and so cover the {_naming(periods[end], over)} only in part. Choose the "
                    f"times, such as whole {noun}s, with times=slice(first, last); or use "
                    'over="all".'
                )
        asked = periods[times - times[0] + margin]
        numbers, first = np.unique(asked.asi8, return_index=True)
        lengths = np.bincount(periods.asi8 - periods.asi8.min())[numbers - periods.asi8.min()]
        starts = _starts(asked[first], clock.unit, zone)
        return cls(np.append(first, len(times)), starts.rename(axis.name), years, lengths)

    @classmethod
    def _of_instants(cls, labels: pd.Index, unit: str, years: Array, step: Any) -> "Periods":
        """In continuous time, a period is whole if it has as many times as fit at their spacing."""
        asked = labels.tz_localize(None).to_period(unit)
        first = np.unique(asked.asi8, return_index=True)[1]
        starts, ends = (_starts(asked[first] + k, labels.unit, labels.tz) for k in (0, 1))
        spacing = (labels[1:] - labels[:-1]).median() if len(labels) > len(first) else step
        lengths = np.asarray((ends - starts) // spacing).clip(1)
        return cls(np.append(first, len(labels)), starts.rename(labels.name), years, lengths)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def counts(self, absent: Array | None, places: int) -> Array:
        """The number of times that each place has in each period, (P, m)."""
        if absent is None:
            return np.broadcast_to(np.diff(self.bounds)[:, None], (len(self), places))
        return np.add.reduceat(~absent, self.bounds[:-1], axis=0, dtype=int)

    def warn_of_partial(self, covered: Array, over: str, row: Callable[[int], str]) -> None:
        """Warn of figures that rest on `covered` times, (P, rows), fewer than their period has."""
        if self.lengths is None or self.labels is None:
            return
        shares = np.where(covered > 0, covered / self.lengths[:, None], 1.0)
        if (shares < 1).any():
            period, least = np.unravel_index(shares.argmin(), shares.shape)
            name = _naming(
                self.labels[period].tz_localize(None).to_period(_calendar(over)[0]), over
            )
            warn(
                f"The times{row(int(least))} cover the {name} only in part: "
                f"{covered[period, least]:,} of its {self.lengths[period]:,}. Each such figure "
                f"({(shares < 1).sum():,} in all) is for those times alone."
            )


def _calendar(over: Any) -> tuple[str, pd.Timedelta]:
    """The pandas frequency that `over` names, and the greatest length of one of its periods."""
    # Business days leave times out, and a multiple such as "2M" has no fixed start.
    if isinstance(over, str) and (over in _FREQUENCIES or re.fullmatch(r"[DMQWYh](-\w+)?", over)):
        unit = _FREQUENCIES.get(over, over)
        with suppress(ValueError):
            starts = pd.period_range("2000-01-01", periods=13, freq=unit).start_time
            return unit, (starts[1:] - starts[:-1]).max()
    raise InputError(
        f'over must be None, "all", {listing(_FREQUENCIES)}, or a pandas period such as "Y-SEP" '
        f"for years that end in September; got {over!r:.60}."
    )


def _starts(periods: pd.PeriodIndex, unit: str, zone: Any) -> pd.Index:
    starts = periods.start_time.as_unit(unit)
    return starts.tz_localize(zone, np.ones(len(starts), bool), "shift_forward")


def whole_periods(over: Any, axis: TimeAxis) -> pd.Index:
    """In continuous time: every step of the periods that the record reaches into."""
    ends = axis.labels([0, len(axis) - 1])
    if (isinstance(over, str) and over == "all") or not isinstance(ends, pd.DatetimeIndex):
        if isinstance(over, str) and over == "year":
            return axis.between(np.floor(ends[0]), np.floor(ends[1]) + 1)[:-1]
        return axis.between(None, None)
    return axis.between(*ends.tz_localize(None).to_period(_calendar(over)[0]))


def _noun(over: str) -> str:
    return over if over in _FREQUENCIES else "period"


def _naming(period: pd.Period, over: str) -> str:
    """A period for the middle of a sentence, such as "month 2005-02"."""
    if over in ("day", "month", "quarter", "year"):
        return f"{over} {period}"
    return f"{_noun(over)} from {period.start_time:%Y-%m-%d}"


def _in_years(labels: pd.Index) -> Array:
    """The time since the first label: in years for dates, and otherwise in the labels' unit."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.start_time
    elapsed = labels - labels[0]
    return np.asarray(elapsed / _YEAR if isinstance(elapsed, pd.TimedeltaIndex) else elapsed, float)


def spanned(axis: TimeAxis, times: Any) -> Any:
    """The argument `times`, in which a label such as "2005" stands for all the times within it."""
    labels = times if isinstance(times, list | tuple) else [times]
    if not labels or not all(isinstance(label, str | pd.Period) for label in labels):
        return times
    first, *others = (axis.between(label, label) for label in labels)
    return first.append(others)
