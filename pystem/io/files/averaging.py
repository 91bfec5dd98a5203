"""One row for each site and time: from several monitors, or from the times within a period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError, warn
from pystem.io.files.angles import is_direction, mean_direction
from pystem.io.files.cells import CodedColumn
from pystem.io.files.columns import above_name, censored_name
from pystem.io.files.dates import split_date, utc_offsets
from pystem.io.files.options import ReadOptions

_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_FAR = 1e200
_FEWEST_INTERVALS = 4


def reduced(
    table: pd.DataFrame,
    site: Sequence[str],
    written: pd.Series | None,
    fixed: Sequence[str],
    options: ReadOptions,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The table after `duplicates` and `average`, and how many rows were lost for each reason.

    `site` are the columns that tell sites apart, and `fixed` all that are no measurements.
    `written` is the time's column as the files spell it.
    """
    if options.duplicates is None and options.average is None:
        return table, {}
    if written is None:
        raise InputError("duplicates and average need the time's column, as in time='date'.")
    time, lost = str(written.name), {}
    if options.duplicates is not None:
        groups = _groups(table, [*site, time])
        lost["merged with another of their site and time"] = merged = len(table) - groups.max() - 1
        table = _reduced(table, groups, options.duplicates) if merged else table
    if (period := options.average) is not None:
        times = pd.Index(table[time])
        times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        if times.dtype.kind != "M":
            raise InputError(f"average={period!r} needs dates, and {time!r} has none.")
        offsets = None
        if options.timezone is None and str(times.tz) == "UTC":  # Several offsets end up so.
            offsets = utc_offsets(CodedColumn.of(written))[table.index]
        if options.stamp is None and period != "hour":
            _check_stamps(CodedColumn.of(written), times)
        # The moment before its end lies within what a reading stands for.
        within = times - pd.Timedelta(1, times.unit) if options.stamp == "end" else times
        spans = _periods(
            within.as_unit(times.unit),
            period,
            offsets if offsets is not None and offsets.asi8.any() else None,
        )
        means, few = _averaged(table, site, times, spans, fixed, options.min_valid)
        lost[f"merged into the mean of their {period}"] = len(table) - len(means)
        lost["left empty, as means of too few values"], table = few, means
    return table.reset_index(drop=True), lost


def _check_stamps(written: CodedColumn, times: pd.DatetimeIndex) -> None:
    """An hour 24 shows that readings are labelled by their end."""
    if (times == times.normalize()).all():
        return
    for position, cell in enumerate(written.distinct):
        date = split_date(cell, compact=True) if "24" in str(cell)[8:] else None
        if date and date.hours == 24:
            warn(
                f"{written.where(position)} was averaged with the next day. If times mark the end "
                "of each reading, give stamp='end'; if not, stamp='start'."
            )
            return


def _averaged(
    table: pd.DataFrame,
    site: Sequence[str],
    times: pd.DatetimeIndex,
    spans: tuple[pd.DatetimeIndex, pd.DatetimeIndex],
    fixed: Sequence[str],
    min_valid: float | None,
) -> tuple[pd.DataFrame, int]:
    """The means over each period, labelled by its start; and how many lack enough values."""
    (starts, ends), time = spans, times.name
    table = table.assign(**{time: starts})
    groups = _groups(table, [*site, time])
    means = _reduced(table, groups, "mean")
    if min_valid is None:
        return means, 0
    sites = _groups(table, site) if site else np.zeros(len(table), int)
    seconds = times.as_unit("s").asi8
    expected = np.ones(len(means))
    expected[groups] = np.round((ends - starts).total_seconds() / _steps(sites, seconds)[sites])
    moments, blanked = _groups(pd.DataFrame({0: sites, 1: seconds}), [0, 1]), False
    for name in table.columns.difference(fixed, sort=False):
        if table[name].dtype.kind in "iuf":
            valid = np.flatnonzero(table[name].notna())
            valid = valid[np.unique(moments[valid], return_index=True)[1]]
            few = np.bincount(groups[valid], minlength=len(means)) < min_valid * expected - 1e-9
            if few.any():
                blanked = blanked | (few & means[name].notna().to_numpy())
                means[name] = means[name].mask(few)
                for flag in means.columns.intersection([censored_name(name), above_name(name)]):
                    means[flag] &= ~few
    return means, int(np.sum(blanked))


def _periods(
    times: pd.DatetimeIndex, period: str, offsets: pd.TimedeltaIndex | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Where each time's period starts and ends, by the time's own clock."""
    clock = times.tz_localize(None) if offsets is None else times.tz_localize(None) + offsets
    if period == "hour":  # The clock may show an hour twice, so go back from the time itself.
        starts = times - (clock - clock.floor("h"))
        return starts, starts + pd.Timedelta(hours=1)
    rows, spans = pd.factorize(clock.to_period(_PERIODS[period]))
    starts, ends = (each.to_timestamp().as_unit(times.unit) for each in (spans, spans + 1))
    if times.tz is not None and offsets is None:
        first = np.ones(len(spans), bool)
        starts, ends = (
            each.tz_localize(times.tz, first, "shift_forward") for each in (starts, ends)
        )
    return starts[rows], ends[rows]


def _steps(sites: Array, seconds: Array) -> Array:
    """The seconds between each site's readings: a low quantile, since gaps only lengthen them.

    A site with few readings is taken to report as often as the others.
    """
    order = np.lexsort((seconds, sites))
    sites, intervals = sites[order], np.diff(seconds[order])
    real = (np.diff(sites) == 0) & (intervals > 0)
    if not real.any():
        return np.full(sites[-1] + 1, np.inf)
    by_site = pd.Series(intervals[real]).groupby(sites[1:][real])
    own = by_site.quantile(0.25, "lower")[by_site.size() >= _FEWEST_INTERVALS]
    usual = np.quantile(intervals[real], 0.25, method="lower")
    return np.asarray(own.reindex(range(sites[-1] + 1), fill_value=usual), float)


def _groups(table: pd.DataFrame, keys: Sequence[str | int]) -> Array:
    return np.asarray(table.groupby(list(keys), sort=False, dropna=False, observed=True).ngroup())


def _reduced(table: pd.DataFrame, groups: Array, rule: str) -> pd.DataFrame:
    """Numbers by the rule, and for anything else the first or last entry. Gaps are passed over."""

    def reduce(column: pd.Series) -> pd.Series:
        grouped = column.groupby(groups)
        if column.dtype.kind not in "iuf" or rule in ("first", "last"):
            return grouped.last() if rule == "last" else grouped.first()
        low = grouped.min()  # A mean of equal coordinates could differ from them by rounding.
        differ = low < grouped.max()
        if not differ.any():
            return low
        if rule in ("mean", "median") and is_direction(column):
            return mean_direction(column, groups, rule).where(differ, low)
        return grouped.agg(rule).where(differ, low)

    columns = {name: reduce(column) for name, column in table.items()}
    for name in table.columns:
        for flag, side in ((censored_name(name), -1), (above_name(name), 1)):
            if flag in table and table[flag].dtype == bool:
                # The result is itself a limit if values beyond the limits would move it.
                moved = table[name].astype(float).mask(table[flag], side * _FAR).rename(None)
                columns[flag] = side * reduce(moved) > side * columns[name]
    return pd.DataFrame(columns).set_axis(table.index[np.unique(groups, return_index=True)[1]])
