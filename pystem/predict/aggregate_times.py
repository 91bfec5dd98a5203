"""The first step of an aggregate: each place's history becomes one figure for each period."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_limit
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError, warn

_UNITS = {"day": ("D", 1), "month": ("M", 31), "year": ("Y", 366)}

Reduction = Callable[[Array, Array | None], Array]
"""From draws (count, times, m), and flags (times, m) of those to leave out, figures (count, m)."""


@dataclass(frozen=True, eq=False)
class Periods:
    """P runs of consecutive times, between `bounds`. `labels` is None for one run of all times.

    `lengths`, (P,), count all the time steps of each day, month or year; None for other periods.
    """

    bounds: Array
    labels: pd.Index | None
    lengths: Array | None = None

    @classmethod
    def of(cls, over: Any, axis: TimeAxis, times: Array, chosen: bool) -> "Periods":
        """The periods of ascending positions on the axis. The user may have `chosen` those."""
        if over is not None and not (isinstance(over, str) and over in (*_UNITS, "all")):
            raise InputError(f'over must be None, "day", "month", "year" or "all"; got {over!r}.')
        if over == "all":
            return cls(np.array([0, len(times)]), None)
        labels = axis.labels(times)
        are_years = axis.step_length is None and labels.min() >= 1800 and labels.max() < 2200
        if over is None or (over == "year" and are_years):
            return cls(np.arange(len(times) + 1), labels)
        unit, days = _UNITS[over]
        if axis.step_length is None or axis.step_length > pd.Timedelta(days=days):
            found = "plain numbers" if axis.step_length is None else "further apart"
            raise InputError(
                f"over={over!r} needs dates that are at most a {over} apart, and the times in "
                f'{axis.name!r} are {found}. Use over=None for each time, or over="all".'
            )
        # Every step from well before the first period to well after the last.
        margin = int(pd.Timedelta(days=days + 1) / axis.step_length) + 2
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
                    f"and so cover the {over} {periods[end]} only in part. Choose the times, such "
                    f'as whole {over}s, with times=slice(first, last); or use over="all".'
                )
        asked = periods[times - times[0] + margin]
        numbers, first = np.unique(asked.asi8, return_index=True)
        lengths = np.bincount(periods.asi8 - periods.asi8.min())[numbers - periods.asi8.min()]
        starts = asked[first].start_time.as_unit(clock.unit)
        starts = starts.tz_localize(zone, np.ones(len(starts), bool), "shift_forward")
        return cls(np.append(first, len(times)), starts.rename(axis.name), lengths)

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
            name = self.labels[period].tz_localize(None).to_period(_UNITS[over][0])
            warn(
                f"The times{row(int(least))} cover the {over} {name} only in part: "
                f"{covered[period, least]:,} of its {self.lengths[period]:,}. Each such figure "
                f"({(shares < 1).sum():,} in all) is for those times alone."
            )


def spanned(axis: TimeAxis, times: Any) -> Any:
    """The argument `times`, in which a label such as "2005" stands for all the times within it."""
    labels = times if isinstance(times, list | tuple) else [times]
    if not labels or not all(isinstance(label, str | pd.Period) for label in labels):
        return times
    return axis.labels(np.concatenate([axis.select(slice(label, label)) for label in labels]))


@dataclass(frozen=True)
class Statistic:
    """A figure of a history. It is `plain` if the figure of a single value is that value.

    It is `additive` if the figures of two stretches of time add up to that of both.
    """

    reduce: Reduction
    plain: bool = True
    additive: bool = False

    @classmethod
    def of(cls, statistic: Any, above: Any) -> "Statistic":
        """From the arguments `statistic` and `above`."""
        check_limit(above, "above")
        named = statistic if isinstance(statistic, str) else None
        if (named == "count") != (above is not None):
            raise InputError(
                'statistic="count" and above= go together, as in statistic="count", above=50 for '
                "the number of times above 50. For the chance that a figure passes a limit, use "
                "exceed=."
            )
        if named == "count":
            return cls(partial(_count, float(above)), plain=False, additive=True)
        if named in _NAMED:
            return cls(_NAMED[named], additive=named == "sum")
        if isinstance(statistic, float | np.floating) and 0 <= statistic <= 1:
            return cls(partial(_quantile, float(statistic)))
        if callable(statistic):
            return cls(partial(_applied, statistic), False)
        raise InputError(
            'statistic must be "mean", "sum", "max", "count", a quantile between 0 and 1 such as '
            f"0.904, or a function of one place's values; got {statistic!r:.60}."
        )

    def figures(self, values: Array, periods: Periods, absent: Array | None) -> Array:
        """Draws (count, K, m) as figures (count, P, m). A place that lacks a period gets 0."""
        if self.plain and len(periods) == values.shape[1]:
            return values if absent is None else np.where(absent, 0.0, values)
        figures = np.zeros((len(values), len(periods), values.shape[2]))
        for period, (start, stop) in enumerate(pairwise(periods.bounds)):
            gaps = None if absent is None or not absent[start:stop].any() else absent[start:stop]
            if gaps is None:
                figures[:, period] = self.reduce(values[:, start:stop], None)
            elif (some := ~gaps.all(axis=0)).any():
                figures[:, period, some] = self.reduce(values[:, start:stop, some], gaps[:, some])
        return figures


def _filled(values: Array, absent: Array | None, filler: float) -> Array:
    return values if absent is None else np.where(absent, filler, values)


def _length(values: Array, absent: Array | None) -> Array:
    return np.full(values.shape[2], values.shape[1]) if absent is None else (~absent).sum(axis=0)


def _sum(values: Array, absent: Array | None) -> Array:
    return np.asarray(_filled(values, absent, 0.0).sum(axis=1))


def _mean(values: Array, absent: Array | None) -> Array:
    return np.asarray(_sum(values, absent) / _length(values, absent))


def _max(values: Array, absent: Array | None) -> Array:
    return np.asarray(_filled(values, absent, -np.inf).max(axis=1))


def _count(limit: float, values: Array, absent: Array | None) -> Array:
    return np.asarray((_filled(values, absent, -np.inf) > limit).sum(axis=1, dtype=np.int32))


def _quantile(level: float, values: Array, absent: Array | None) -> Array:
    """As `numpy.quantile`, for places whose numbers of times differ."""
    ordered, places = np.sort(_filled(values, absent, np.inf), axis=1), np.arange(values.shape[2])
    rank = level * (_length(values, absent) - 1)
    low, high = (ordered[:, end(rank).astype(int), places] for end in (np.floor, np.ceil))
    return np.asarray(low + (rank % 1) * (high - low))


def _applied(function: Callable[[Array], Any], values: Array, absent: Array | None) -> Array:
    figures = np.empty(values.shape[::2])
    for place in range(values.shape[2]):
        times = np.arange(values.shape[1]) if absent is None else np.flatnonzero(~absent[:, place])
        found = np.array([function(history) for history in values[:, times, place]])
        if found.size != len(values) or found.dtype.kind not in "biuf":
            raise InputError(
                "statistic must turn one place's values in a period into one number; it gave "
                f"{found[0]!r:.60}."
            )
        figures[:, place] = found.ravel()
    return figures


_NAMED: dict[str | None, Reduction] = {"mean": _mean, "sum": _sum, "max": _max}
