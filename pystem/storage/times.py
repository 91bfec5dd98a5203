"""The stored forms of time zones, instants, durations and periods."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pystem.data.time_values import named_zone
from pystem.io.archive import expect, expect_array
from pystem.storage.forms import CallerNeededError, Fields, Form, UnstorableError

TIME_UNITS = ("s", "ms", "us", "ns")
_NO_TIME = np.iinfo(np.int64).min
# Our own words, because pandas renames its aliases. Each has its offset, and the keyword that says
# where a period ends.
_PERIODS = {
    "year": ("YearEnd", "month"),
    "quarter": ("QuarterEnd", "startingMonth"),
    "month": ("MonthEnd", None),
    "week": ("Week", "weekday"),
    "business_day": ("BusinessDay", None),
    "day": ("Day", None),
    "hour": ("Hour", None),
    "minute": ("Minute", None),
    "second": ("Second", None),
    "millisecond": ("Milli", None),
    "microsecond": ("Micro", None),
    "nanosecond": ("Nano", None),
}


def write_frequency(frequency: Any) -> Fields:
    """A period's frequency, from pandas' alias or offset."""
    offset = pd.PeriodDtype(frequency).freq
    for unit, (name, anchor) in _PERIODS.items():
        if isinstance(offset, getattr(pd.offsets, name)):
            return {"unit": unit, "multiple": offset.n, "ends": anchor and getattr(offset, anchor)}
    raise UnstorableError(f"Periods of {frequency} cannot be stored. Use dates in their place.")


def read_frequency(fields: Fields) -> str:
    """The alias that this release of pandas has for it."""
    name, anchor = _PERIODS[fields["unit"]]
    offset = getattr(pd.offsets, name)(
        fields["multiple"], **({anchor: fields["ends"]} if anchor else {})
    )
    return str(pd.Period("1970-01-01", offset).freqstr)


def epoch_ordinal(frequency: str) -> int:
    """pandas' number for the period that a file counts as 0."""
    return int(pd.Period("1970-01-01", frequency).ordinal)


def _write_zone(zone: datetime.tzinfo) -> Fields:
    """An IANA name from zoneinfo, pytz or dateutil; otherwise a fixed offset."""
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)", repr(zone))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (path and path[1])
    if name:
        return {"name": name, "offset": None}
    if (offset := zone.utcoffset(None)) is None:
        raise UnstorableError(
            f"The time zone {zone!r} has no name to store. Convert the times to a named one, "
            'as in .dt.tz_convert("Europe/Berlin").'
        )
    return {"name": None, "offset": offset.total_seconds()}


def _read_zone(fields: Fields, _: object) -> Any:
    if fields["name"] is None:
        return datetime.timezone(datetime.timedelta(seconds=fields["offset"]))
    try:
        return named_zone(fields["name"])
    except zoneinfo.ZoneInfoNotFoundError:
        raise CallerNeededError(
            f"The file uses the time zone {fields['name']!r}, which this machine does not know. "
            "Run: pip install --upgrade tzdata"
        ) from None


def _write_ticks(values: Any) -> Fields:
    values = pd.Index(values)
    zone = getattr(values, "tz", None)
    ticks = np.asarray(values if zone is None else values.tz_convert(None))
    return {"ticks": ticks.view(np.int64), "unit": values.unit, "zone": zone}


def _read_ticks(fields: Fields, code: str) -> Any:
    if fields["unit"] not in TIME_UNITS:
        raise ValueError(f"{fields['unit']!r} is no unit of time")
    ticks = expect_array(fields["ticks"], (None,), "ticks", "i")
    values = pd.array(ticks.astype(f"{code}8[{fields['unit']}]"))
    if fields["zone"] is None:
        return values
    return values.tz_localize("UTC").tz_convert(expect(fields["zone"], datetime.tzinfo, "zone"))


def _write_periods(values: Any) -> Fields:
    ordinals = np.asarray(pd.PeriodIndex(values).astype(np.int64))
    counts = np.where(values.isna(), _NO_TIME, ordinals - epoch_ordinal(values.freqstr))
    return {"ticks": counts, "frequency": write_frequency(values.freqstr)}


def _read_periods(fields: Fields, _: object) -> Any:
    counts = expect_array(fields["ticks"], (None,), "ticks", "i")
    frequency = read_frequency(fields["frequency"])
    ordinals = np.where(counts == _NO_TIME, _NO_TIME, counts + epoch_ordinal(frequency))
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array


def _one_of(tag: str, classes: Any, convert: Any) -> Form:
    """A scalar, as a column of one."""
    return Form(
        tag, classes, lambda v: {"column": pd.array([convert(v)])}, lambda f, _: f["column"][0]
    )


FORMS: list[Form] = [
    Form("zone", datetime.tzinfo, _write_zone, _read_zone),
    _one_of("timestamp", (datetime.datetime, np.datetime64), pd.Timestamp),
    _one_of("duration", (datetime.timedelta, np.timedelta64), pd.Timedelta),
    _one_of("period", pd.Period, pd.Period),
    Form("periods", pd.arrays.PeriodArray, _write_periods, _read_periods),
    Form(
        "timestamps",
        lambda v: isinstance(v, ExtensionArray) and v.dtype.kind == "M",
        lambda v: _write_ticks(pd.DatetimeIndex(v)),
        lambda f, _: _read_ticks(f, "M"),
    ),
    Form(
        "durations",
        lambda v: isinstance(v, ExtensionArray) and v.dtype.kind == "m",
        lambda v: _write_ticks(pd.TimedeltaIndex(v)),
        lambda f, _: _read_ticks(f, "m"),
    ),
]
