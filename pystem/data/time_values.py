"""Users' time labels and time steps, turned into dates, periods or integers."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pystem.errors import InputError

DAY = 86_400 * 10**6
"""Microseconds, the unit in which clock steps are counted."""

CLOCK_UNITS = {"week": 7 * DAY, "day": DAY, "hour": DAY // 24, "minute": DAY // 1440}
CLOCK_UNITS |= {"second": 10**6, "millisecond": 1000, "microsecond": 1}

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
_OFFSET = re.compile(r"[T ].*(Z|[+-]\d\d(:?\d\d)?)$")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_WHOLE = re.compile(r"-?\d{1,15}")
_STEP = re.compile(r"(\d*) *([A-Za-z]+)(-[A-Za-z]{3})?")
_MONTHS = {"month": 1, "M": 1, "MS": 1, "ME": 1, "quarter": 3, "Q": 3, "QS": 3, "QE": 3}
_MONTHS |= {"year": 12, "Y": 12, "YS": 12, "YE": 12}
_CLOCK = CLOCK_UNITS | {"W": 7 * DAY, "D": DAY, "d": DAY, "h": DAY // 24, "H": DAY // 24}
_CLOCK |= {"min": DAY // 1440, "s": 10**6, "ms": 1000}


def as_times(values: Any, name: str) -> pd.Index:
    """One label or many, as a DatetimeIndex, a PeriodIndex or integers, in the order given."""
    if isinstance(values, slice):
        raise InputError(
            f"{name!r} must be a time or a list of times, not a slice. For a run of dates, use "
            "pandas.date_range."
        )
    if not pd.api.types.is_list_like(values):
        values = [values]
    try:
        index = pd.Index(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} must be a flat list of times ({error}).") from error
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{name!r} must be a flat list of times, not tuples or a MultiIndex.")
    if index.hasnans:
        raise InputError(
            f"{name!r} is missing in {index.isna().sum()} row(s); the first is at position "
            f"{index.isna().argmax()}. Give every row a time, or drop those rows."
        )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.dtype.kind in "iuf" or not len(index):
        return _whole_numbers(index, name)
    codes, distinct = pd.factorize(index)
    return _from_objects(list(distinct), name).take(codes)


def as_period(label: Any, freq: str = "") -> pd.Period | None:
    """The span of local clock time that a label names; None for an instant or a number.

    Text that names a quarter or a year names one of frequency `freq`, if that is of its kind.
    """
    if isinstance(label, pd.Period):
        return label
    if type(label) is datetime.date:
        return pd.Period(label, "D")
    if not isinstance(label, str) or _OFFSET.search(text := label.strip()):
        return None
    if _ISO.fullmatch(text) or _QUARTER.fullmatch(text) or re.fullmatch(r"\d{4}", text):
        with suppress(ValueError):  # `as_times` says what is wrong with it.
            period = pd.Period(text)
            is_fiscal = freq[:2] in ("Q-", "Y-") and freq[:2] == period.freqstr[:2]
            return pd.Period(text, freq) if is_fiscal else period
    return None


def named_zone(name: str) -> Any:
    """An IANA zone in the class that pandas gives it: pytz's before 3.0, and then zoneinfo's."""
    zone = zoneinfo.ZoneInfo(name)  # pandas alone would also take offsets and paths.
    with suppress(KeyError):  # pytz has a list of its own.
        return pd.DatetimeTZDtype(tz=name).tz
    return zone


def show_time(label: Any) -> str:
    """A time as a message prints it: a date alone when it is midnight."""
    if isinstance(label, pd.Timestamp) and label.time() == datetime.time():
        return str(label.date())
    return str(label)


def date_step(step: Any) -> tuple[bool, int]:
    """Whether a step between dates is in calendar months, and its months or microseconds."""
    if isinstance(step, datetime.timedelta | np.timedelta64):
        if (size := int(pd.Timedelta(step) // pd.Timedelta(microseconds=1))) > 0:
            return False, size
    elif match := _STEP.fullmatch(str(getattr(step, "freqstr", step)).strip()):
        count, word = int(match[1] or 1), match[2]
        word = word.lower().removesuffix("s") if len(word) > 2 else word
        if 0 < count < 10**6 and word in _MONTHS | _CLOCK:
            return word in _MONTHS, count * (_MONTHS | _CLOCK)[word]
    raise InputError(
        f"time_step={step!r} is not a step between dates. Give one such as 'hour', '6 hours', "
        "'day', 'week', 'month', 'quarter' or 'year'."
    )


def whole_step(step: Any) -> int:
    """A step between integers or periods."""
    if not re.fullmatch(r"0*[1-9]\d{0,14}(\.0)?", str(step)):
        raise InputError(
            f"The times are integers or periods, so time_step must be a positive whole number, "
            f"not {step!r}."
        )
    return int(float(step))


def _whole_numbers(index: pd.Index, name: str) -> pd.Index:
    if index.dtype.kind == "f":
        numbers = index.to_numpy(dtype=float)
        bad = (numbers != np.round(numbers)) | (np.abs(numbers) > 2**53)
        if bad.any():
            raise InputError(
                f"{name!r} holds {numbers[bad][0]}, which is not a whole number. Times are dates, "
                "periods or whole numbers: convert them, or number the time steps."
            )
    return pd.Index(index.to_numpy(dtype=np.int64))


def _from_objects(items: list[Any], name: str) -> pd.Index:
    try:
        if all(isinstance(item, str) for item in items):
            return _from_text([item.strip() for item in items], name)
        if all(isinstance(item, datetime.date | np.datetime64 | str) for item in items):
            zones = {str(getattr(item, "tzinfo", None)) for item in items}
            if len(zones) == 1 and not any(isinstance(item, str) for item in items):
                return pd.DatetimeIndex(items)
            return _from_text([str(item) for item in items], name)
        if all(hasattr(item, "calendar") for item in items):
            return _from_cftime(items, name)
        index = pd.Index(items)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        reason = re.split(r"\. You might|, at position", str(error))[0]
        raise InputError(
            f"{name!r} holds an impossible date ({reason}). Look for a mistyped one."
        ) from error
    if isinstance(index, pd.PeriodIndex):
        return index
    if index.dtype.kind in "iuf":
        return _whole_numbers(index, name)
    kinds = ", ".join(sorted({type(item).__name__ for item in items}))
    raise InputError(f"{name!r} must hold dates, periods or whole numbers, but holds {kinds}.")


def _from_cftime(items: list[Any], name: str) -> pd.Index:
    """A climate model's dates as the real dates of the same name, if that keeps their steps."""
    with suppress(ValueError):
        dates = pd.DatetimeIndex([datetime.datetime.fromisoformat(t.isoformat()) for t in items])
        steps = np.diff(sorted(items))
        is_monthly = all(step.days >= 28 for step in steps)
        if is_monthly or list(steps) == list(np.diff(dates.sort_values().to_pydatetime())):
            return dates
    calendar = items[0].calendar
    align = "year" if calendar == "360_day" else "date"
    raise InputError(
        f"{name!r} holds dates of the {calendar!r} calendar, whose steps differ from those of real "
        f"dates. To keep its steps, number them: data.assign_coords({name}=range(data.sizes"
        f"[{name!r}])). For real dates, use data.convert_calendar('standard', dim={name!r}, "
        f"align_on={align!r}); the days that it lacks then become gaps."
    )


def _from_text(texts: list[str], name: str) -> pd.Index:
    if all(_WHOLE.fullmatch(text) for text in texts):
        return pd.Index([int(text) for text in texts])
    if all(_QUARTER.fullmatch(text) for text in texts):
        return pd.PeriodIndex(texts, freq="Q")
    for text in texts:
        if not _ISO.fullmatch(text):
            raise InputError(
                f"{name!r} holds the text {text!r}, which is not a date written YYYY-MM-DD. Read "
                "the file with pystem.read_table, or convert the column with pandas.to_datetime."
            )
    offsets = {match[1] if (match := _OFFSET.search(text)) else None for text in texts}
    if len(offsets) == 1:
        return pd.to_datetime(texts, format="ISO8601")
    if None in offsets:
        raise InputError(f"{name!r} mixes times with and without a UTC offset. Use one kind.")
    # Local midnights on both sides of a clock change are days, though not 24 hours apart.
    stamps = [pd.Timestamp(text) for text in texts]
    if len({stamp.time() for stamp in stamps}) == 1:
        return pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    return pd.to_datetime(texts, format="ISO8601", utc=True)
