"""The first step of an aggregate: each place's history becomes one figure for each period."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pystem._arrays import Array, check_limit
from pystem.errors import InputError
from pystem.predict.aggregate_times import Periods

Reduction = Callable[..., Array]
"""From draws (count, times, m), and flags (times, m) of those to leave out, figures (count, m)."""


@dataclass(frozen=True)
class Statistic:
    """A figure of a history. It is `plain` if the figure of a single value is that value.

    It is `additive` if the figures of two stretches of time add up to that of both. `name`
    labels its rows among several.
    """

    name: str
    reduce: Reduction
    plain: bool = True
    additive: bool = False

    @classmethod
    def all_of(cls, statistic: Any, above: Any) -> list["Statistic"]:
        """From the arguments `statistic`, which may be a list, and `above`."""
        check_limit(above, "above")
        given = statistic if isinstance(statistic, list | tuple) and statistic else [statistic]
        found = [cls._of(each, above) for each in given]
        if any(isinstance(each, str) and each == "count" for each in given) != (above is not None):
            raise InputError(
                'statistic="count" and above= go together, as in statistic="count", above=50 for '
                "the number of times above 50. For the chance that a figure passes a limit, use "
                "exceed=."
            )
        if len({each.name for each in found}) < len(found):
            names = [each.name for each in found]
            raise InputError(f"Each statistic needs a name of its own; got {names}.")
        return found

    @classmethod
    def _of(cls, statistic: Any, above: float) -> "Statistic":
        if isinstance(statistic, Statistic):
            return statistic
        named = statistic if isinstance(statistic, str) else ""
        if named == "count":
            return cls(named, partial(_count, above), plain=False, additive=True)
        if named in _NAMED:
            return cls(named, _NAMED[named], plain=named != "trend", additive=named == "sum")
        if isinstance(statistic, float | np.floating) and 0 <= statistic <= 1:
            return cls(f"{statistic:g}", partial(_quantile, float(statistic)))
        if callable(statistic):
            name = getattr(statistic, "__name__", "function")
            return cls(name, partial(_applied, statistic), plain=False)
        raise InputError(
            'statistic must be "mean", "sum", "max", "count", "trend", a quantile between 0 and 1 '
            "such as 0.904, a function of one place's values, or a list of these; got "
            f"{statistic!r:.60}."
        )

    def check_counts(self, counts: Array) -> None:
        """Refuse a trend of a place that has a single time in a period; `counts` is (P, m)."""
        if self.reduce is _trend and (counts == 1).any():
            raise InputError(
                f'statistic="trend" needs two times or more, and {(counts == 1).sum():,} of the '
                'places\' periods have one. Choose longer periods, such as over="all".'
            )

    def figures(self, values: Array, periods: Periods, absent: Array | None) -> Array:
        """Draws (count, K, m) as figures (count, P, m). A place that lacks a period gets 0."""
        if self.plain and len(periods) == values.shape[1]:
            return values if absent is None else np.where(absent, 0.0, values)
        figures = np.zeros((len(values), len(periods), values.shape[2]))
        for period, (start, stop) in enumerate(pairwise(periods.bounds)):
            gaps = None if absent is None or not absent[start:stop].any() else absent[start:stop]
            reduce = self.reduce
            if reduce is _trend:
                reduce = partial(_trend, periods.years[start:stop])
            if gaps is None:
                figures[:, period] = reduce(values[:, start:stop], None)
            elif (some := ~gaps.all(axis=0)).any():
                figures[:, period, some] = reduce(values[:, start:stop, some], gaps[:, some])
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


def _trend(years: Array, values: Array, absent: Array | None) -> Array:
    """The least-squares slope of each history on time."""
    present = np.ones((len(years), 1)) if absent is None else ~absent
    centred = present * (years[:, None] - years @ present / present.sum(axis=0))
    return np.asarray(_sum(values * (centred / (centred**2).sum(axis=0)), absent))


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


_NAMED: dict[str, Reduction] = {"mean": _mean, "sum": _sum, "max": _max, "trend": _trend}
