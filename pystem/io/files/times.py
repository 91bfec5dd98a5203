"""Local clock times, and the hours that daylight saving skips or repeats."""

import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from pystem.data.time_values import named_zone
from pystem.errors import InputError, warn
from pystem.io.files.cells import line_of

_HOUR = pd.Timedelta(hours=1)


def in_time_zone(times: pd.Series, sites: pd.Series | None, timezone: str | None) -> pd.Series:
    """Clock times as instants. Where clocks go back, a site's two rows follow the file's order."""
    if times.dtype.kind != "M":
        if timezone is not None:
            raise InputError(f"timezone={timezone!r} needs dates, and {times.name!r} has none.")
        return times
    if timezone is None:
        if times.dt.tz is None:
            _check_clock_changes(times, sites)
        return times
    zone = _zone(timezone)
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    moves = np.diff(times.to_numpy())
    still = np.timedelta64(0, "s")
    newest_first = (moves < still).sum() > (moves > still).sum()
    summer = ~_repeats(times, sites, keep="last" if newest_first else "first")
    daily = (times == times.dt.normalize()).all()
    local = times.dt.tz_localize(
        zone, ambiguous=summer.to_numpy(), nonexistent="shift_forward" if daily else "NaT"
    )
    if (skipped := local.isna() & times.notna()).any():
        raise InputError(
            f"The time {times[skipped].iloc[0]} ({line_of(times.index, skipped.argmax())}) "
            f"does not exist in {timezone}, where the clocks went forward. If the file keeps "
            "standard time all year, leave the time zone out."
        )
    unsure = times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    if (alone := unsure & times.notna() & ~_repeats(times, sites, keep=False)).any():
        warn(
            f"The time {times[alone].iloc[0]} occurs twice in {timezone}, but {alone.sum()} row(s) "
            "have no second one beside them. They were taken as the first of the two."
        )
    return local


def _zone(timezone: str) -> Any:
    try:
        return named_zone(str(timezone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(
            f"timezone={timezone!r} is unknown. Give a name such as 'Europe/Berlin' or 'UTC'."
        ) from error


def _repeats(times: pd.Series, sites: pd.Series | None, keep: str | bool = "first") -> pd.Series:
    keys = {"time": times.array} if sites is None else {"time": times.array, "site": sites.array}
    return pd.DataFrame(keys).duplicated(keep=keep).set_axis(times.index)


def _check_clock_changes(times: pd.Series, sites: pd.Series | None) -> None:
    """Notice local clock times: an hour that is absent or doubled early on a Sunday."""
    distinct = pd.DatetimeIndex(times.dropna().unique()).sort_values()
    gaps = distinct[1:] - distinct[:-1]
    if len(gaps) < 2 or (step := gaps.min()) > _HOUR:
        return
    advice = "If these are local clock times, name their zone, as in timezone='Europe/Berlin'."
    early = times.isin(distinct[_when_clocks_change(distinct)]).to_numpy()
    if sites is not None and _repeats(times[early], sites[early]).any():
        doubled = pd.DatetimeIndex(times[_repeats(times, sites)].dropna().unique())
        if _when_clocks_change(doubled).all():
            raise InputError(f"The time {doubled[0]} occurs twice for a site. {advice}")
    absent = (distinct[:-1] + step)[gaps == step + _HOUR]
    if len(absent := absent[_when_clocks_change(absent)]):
        warn(
            f"No row has the hour from {absent[0]}, when clocks may have gone forward; it counts "
            f"as a gap. {advice}"
        )


def _when_clocks_change(times: pd.DatetimeIndex) -> pd.Index:
    return (times.day_of_week == 6) & (times.hour <= 3) & times.month.isin([3, 4, 9, 10, 11])
