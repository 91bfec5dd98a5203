"""Dates as people write them. Each spelling is rewritten in ISO form, to be read in one place."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pystem.data.time_values import as_times
from pystem.errors import InputError
from pystem.io.files.cells import CodedColumn

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari",
    "february februar février febrero febbraio februari",
    "march märz mrz mars marzo maart",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
# Only abbreviations that have one meaning. Others, such as CST, have several.
_ZONES = dict.fromkeys(("Z", "UTC", "GMT", "WET"), "Z")
_ZONES |= dict.fromkeys(("CET", "MEZ", "WEST"), "+01:00")
_ZONES |= dict.fromkeys(("CEST", "MESZ", "EET"), "+02:00") | {"EEST": "+03:00"}
_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?<=\d{4}):|[ ,_]+)(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[AP]M))"
    rf" ?([AP]M)? ?({'|'.join(_ZONES)}|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_OFFSET = re.compile(r":[\d.]+ ?([+-])(\d\d):?(\d\d)?$")
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)[T ](\d\d)(:\d\d:\d\d(?:Z|[+-]\d\d:\d\d)?)", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_PARTS = re.compile(r"[0-9]+|[^\W\d_]+")
_COMPACT = re.compile(
    # Before 1800 only eight digits are a date, since ten could be seconds since 1970.
    r"((?:18|19|20|21)\d\d|1\d{3}(?=\d{4}(?!\d)))(\d\d)(?:(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?(Z)?)?)?",
    re.A,
)
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])|Q([1-4])[ /-]?(\d{4})", re.IGNORECASE | re.ASCII)
_WEEK = re.compile(r"(\d{4})[ -]?W(\d\d?)", re.IGNORECASE | re.ASCII)
_MONTH = re.compile(r"(\d{4})-?M(\d\d?)", re.IGNORECASE | re.ASCII)
_SEASON = re.compile(r"\d\d(\d\d)[/-](\d\d)", re.ASCII)
_EAST_ASIAN = str.maketrans({"年": "-", "月": "-", "日": ""})
_DOTTED = re.compile(r"\d\. ?\d+\.")
_LONGEST = 60


@dataclass(frozen=True)
class Written:
    """A date's fields, in the order written, and the orders ("dmy", ...) that they may have."""

    fields: tuple[str, str, str]
    orders: tuple[str, ...]
    hours: int = 0
    rest: str = ":00"

    def date(self, order: str) -> datetime.date | None:
        """The date in the file's order, or in the only order that this spelling allows."""
        order = order if order in self.orders else self.orders[0]
        year, month, day = (self.fields[order.index(letter)] for letter in "ymd")
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        try:
            return datetime.date(century + int(year), int(month), int(day))
        except (ValueError, OverflowError):
            return None

    def iso(self, order: str) -> str | None:
        if (date := self.date(order)) is None or self.hours > 24 or date == datetime.date.max:
            return None
        if max(self.rest[1:3], self.rest[4:6] * (self.rest[3:4] == ":")) > "59":
            return None
        days, hours = divmod(self.hours, 24)  # 24:00 is the next day's midnight.
        return f"{date + datetime.timedelta(days)}T{hours:02}{self.rest}"


def split_date(text: Any, *, compact: bool) -> Written | None:
    """Take a date apart, or return None. With `compact`, 20050131 is a date and not a number."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        return None
    if match := _ISO.fullmatch(text):  # The most usual form, which the rest would take longer over.
        return Written((match[1], match[2], match[3]), ("ymd",), int(match[4]), match[5])
    if compact and (match := _COMPACT.fullmatch(text)):
        rest = f":{match[5] or '00'}:{match[6] or '00'}{match[7] or ''}"
        return Written((match[1], match[2], match[3] or "1"), ("ymd",), int(match[4] or 0), rest)
    if match := _QUARTER.fullmatch(text):
        month = 3 * int(match[2] or match[3]) - 2
        return Written((match[1] or match[4], str(month), "1"), ("ymd",))
    if match := _MONTH.fullmatch(text):
        return Written((match[1], match[2], "1"), ("ymd",))
    if match := _WEEK.fullmatch(text):
        return _monday(int(match[1]), int(match[2]))
    hours, rest = 0, ":00"
    if match := _CLOCK.search(text):
        text, hours = text[: match.start()], int(match[1])
        if match[4] and hours <= 12:
            hours = hours % 12 + 12 * (match[4].upper() == "PM")
        zone = _ZONES.get(match[5].upper(), match[5]) if match[5] else ""
        rest = f":{match[2] or '00'}:{(match[3] or '00').replace(',', '.')}{zone}"
        if (day := _COMPACT.fullmatch(text)) and len(text) == 8:
            return Written((day[1], day[2], day[3]), ("ymd",), hours, rest)
    found = _fields(_ORDINAL.sub("", _WEEKDAY.sub("", text.translate(_EAST_ASIAN))))
    return found and Written(*found, hours, rest)


def parse_dates(
    cells: CodedColumn, written: Sequence[Written | None], dayfirst: bool | None
) -> pd.DatetimeIndex:
    """The dates of a column's distinct cells; NaT where `written` is None."""
    order = _order(cells, written, dayfirst)
    texts = [each and each.iso(order) for each in written]
    for position, (each, text) in enumerate(zip(written, texts, strict=True)):
        if each and not text:
            raise InputError(
                f"{cells.where(position)} is not a date that exists, when read like the others. "
                "Correct it, or give its form, as in date_format='%d/%m/%Y'."
            )
    _refuse_two_centuries(cells, written, order)
    known = [position for position, text in enumerate(texts) if text]
    dates = pd.Series(as_times([texts[k] for k in known], cells.name), index=known)
    return pd.DatetimeIndex(dates.reindex(range(len(texts))))


def parse_with_format(
    cells: CodedColumn, blank: Sequence[bool], date_format: str
) -> pd.DatetimeIndex:
    """The dates of a column's distinct cells, by a strptime format."""
    texts = [None if gap else str(cell) for cell, gap in zip(cells.distinct, blank, strict=True)]
    try:
        dates = pd.to_datetime(texts, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format={date_format!r} cannot be used: {error}.") from error
    for position, (gap, failed) in enumerate(zip(blank, dates.isna(), strict=True)):
        if failed and not gap:
            raise InputError(f"{cells.where(position)} does not match date_format={date_format!r}.")
    return dates


def parse_day_numbers(cells: CodedColumn, blank: Sequence[bool]) -> pd.DatetimeIndex:
    """The dates of a column's distinct cells, from Excel's days since 30 December 1899."""
    texts = pd.Series([str(cell).replace(",", ".") for cell in cells.distinct], dtype=object)
    days = pd.to_numeric(texts.mask(list(blank)), errors="coerce")
    # Excel counts a 29 February 1900, so its numbers are right only from the day after.
    if (bad := ~days.between(61, 100_000) & ~pd.Series(blank)).any():
        raise InputError(
            f"{cells.where(int(bad.argmax()))} is not a spreadsheet's number of a day. Correct it, "
            "or leave out date_format='excel'."
        )
    seconds = pd.to_timedelta((days * 86_400).round(), unit="s")
    return pd.DatetimeIndex(pd.Timestamp("1899-12-30") + seconds)


def day_comes_first(cells: CodedColumn) -> bool | None:
    """What a column's dates have shown about their order; None if their form leaves no doubt."""
    written = [split_date(cell, compact=False) for cell in cells.distinct]
    if not any(each and len(each.orders) > 1 for each in written):
        return None
    return {"dmy": True, "mdy": False}.get(_order(cells, written, None))


def utc_offsets(cells: CodedColumn) -> pd.TimedeltaIndex:
    """How far each row's clock is ahead of UTC, by what is written after its time."""
    minutes = []
    for cell in cells.distinct:
        written = split_date(cell, compact=False)
        offset = _OFFSET.search(written.rest if written else str(cell))
        sign, hours, rest = offset.groups("0") if offset else ("+", "0", "0")
        minutes.append(60 * int(sign + hours) + int(sign + rest))
    return pd.to_timedelta(minutes, unit="min").take(cells.codes)


def refuse_seasons(cells: CodedColumn) -> None:
    """2005/06 followed by 2006/07 are two winters, not June and July."""
    found = [_SEASON.fullmatch(str(cell)) for cell in cells.distinct]
    if len(found) > 1 and all(m and int(m[2]) == (int(m[1]) + 1) % 100 for m in found):
        raise InputError(
            f"{cells.where(0)} could be a month or a season that spans two years. For seasons, "
            "write the first year alone; for months, give the form, as in date_format='%Y/%m'."
        )


def _monday(year: int, week: int) -> Written | None:
    try:
        date = datetime.date.fromisocalendar(year, week, 1)
    except ValueError:
        return None
    return Written((f"{date.year:04}", str(date.month), str(date.day)), ("ymd",))


def _fields(text: str) -> tuple[tuple[str, str, str], tuple[str, ...]] | None:
    parts = _PARTS.findall(text)
    if set(_PARTS.sub("", text)) - set("-/., '") or not text[:1].isalnum():
        return None
    named = [k for k, part in enumerate(parts) if not part.isascii() or not part.isdigit()]
    if len(named) > 1 or any(parts[k].casefold() not in _MONTHS for k in named):
        return None
    for k in named:
        parts[k] = f"{_MONTHS[parts[k].casefold()]:02}"
    sizes = [min(len(part), 5) if len(part) > 2 else 2 for part in parts]
    if sizes in ([4, 2], [2, 4]) and (named or re.fullmatch(r"\d+[-/]\d+|\d\d\.\d{4}", text)):
        year, month = parts if sizes[0] == 4 else parts[::-1]
        return (year, month, "1"), ("ymd",)
    if sizes == [2, 2] and named == [0]:  # Excel shows a month as Jan-05.
        return (parts[1], parts[0], "1"), ("ymd",)
    if sizes == [4, 2, 2]:
        orders: tuple[str, ...] = ("ymd",)
    elif sizes not in ([2, 2, 4], [2, 2, 2]) or named == [2]:
        return None
    elif named:
        orders = ("mdy",) if named == [0] else ("dmy",)
    else:
        orders = ("dmy", "mdy") if sizes[2] == 4 else ("dmy", "mdy", "ymd")
    return (parts[0], parts[1], parts[2]), orders


def _order(cells: CodedColumn, written: Sequence[Written | None], dayfirst: bool | None) -> str:
    """The one order in which all the dates that could be read in several ways exist."""
    if dayfirst is not None:
        return "dmy" if dayfirst else "mdy"
    open_ = [(k, each) for k, each in enumerate(written) if each and len(each.orders) > 1]
    orders = [o for o in ("dmy", "mdy", "ymd") if all(o in each.orders for _, each in open_)]
    readings = {order: [each.date(order) for _, each in open_] for order in orders}
    possible = [order for order in orders if None not in readings[order]]
    if not possible:
        return min(orders, key=lambda order: readings[order].count(None))
    if "dmy" in possible and all(_DOTTED.search(cells.distinct[k]) for k, _ in open_):
        return "dmy"  # No country writes the month first with dots.
    if "ymd" in possible and len(possible) > 1 and open_:
        # 31/01/05 could be in 2031, but then a month of days would span thirty years.
        years = {o: len({date.year for date in readings[o] if date}) for o in possible}
        if years["ymd"] > min(years.values()):
            possible.remove("ymd")
    for (position, _), *dates in zip(open_, *(readings[o] for o in possible), strict=True):
        if len(set(dates)) > 1:
            other = " If the year comes first, give date_format='%y/%m/%d'." * ("ymd" in possible)
            raise InputError(
                f"The date {cells.where(position)} could be {' or '.join(map(str, dates))}. Say "
                f"whether the day comes first: dayfirst=True or dayfirst=False.{other}"
            )
    return possible[0]


def _refuse_two_centuries(
    cells: CodedColumn, written: Sequence[Written | None], order: str
) -> None:
    short = {
        date.year: position
        for position, each in enumerate(written)
        if each and max(map(len, each.fields)) <= 2 and (date := each.date(order))
    }
    if short and max(short) > datetime.date.today().year + 10:
        raise InputError(
            f"The year of {cells.where(short[max(short)])} could be {max(short) - 100} or "
            f"{max(short)}. Write the years with four digits."
        )
