"""A time that is spread over several columns, such as year, month and day."""

import datetime
import re
from collections.abc import Sequence
from functools import partial

import pandas as pd

from pystem.data.columns import listing, spellings
from pystem.errors import InputError
from pystem.io.files.cells import joined

_NAMES = {
    "date": "date datum fecha data yyyymmdd",
    "year": "year yr yyyy jahr année annee año anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo monat mois mes mese maand",
    "week": "week wk isoweek woche kw semaine semana settimana",
    "day": "day dd tag jour día dia giorno dag doy yday jday dayofyear julian julianday",
    "hour": "hour hr hh stunde heure hora ora uur time zeit uhrzeit",
    "minute": "minute min minuto minuut",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_DATES = (
    ("date",),
    ("year",),
    ("year", "quarter"),
    ("year", "month"),
    ("year", "week"),
    ("year", "day"),
    ("year", "month", "day"),
)
_HOURS_AND_MINUTES = re.compile(r"[0-9]{3,4}")


def joined_time(parts: Sequence[pd.Series]) -> pd.Series:
    """One column of text. Each part's role comes from its name, or else from its position."""
    return joined(parts, partial(_time, [str(part.name) for part in parts]))


def _time(names: list[str], columns: list[pd.Series]) -> pd.Series:
    columns = [column.str.removesuffix(".0") for column in columns]
    named = dict(zip(_roles(names, columns[0]), columns, strict=True))
    date = _date(named)
    if "hour" not in named:
        return date
    hour = named["hour"]
    if "minute" in named:
        return date + " " + hour + ":" + named["minute"].str.zfill(2)
    if any(_HOURS_AND_MINUTES.fullmatch(text) for text in hour.unique()):  # 0, 30, 100, 130, ...
        hour = hour.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True)
    return date + " " + hour.str.replace(r"^(\d+)$", r"\1:00", regex=True)


def _roles(names: list[str], first: pd.Series) -> list[str]:
    starts_with_year = any(re.fullmatch(r"\d{4}", text) for text in first.unique())
    usual = [*(("year", "month", "day") if starts_with_year else ("date",)), "hour", "minute"]
    roles = [_ROLES.get(spellings(name)[1], "") for name in names]
    if "year" not in roles and not starts_with_year:  # A column "day" may hold whole dates.
        roles = ["date" if role == "day" else role for role in roles]
    free = (role for role in usual if role not in roles)
    roles = [role or next(free, "") for role in roles]
    dated = {role for role in roles if role not in ("hour", "minute")}
    has_day = "date" in dated or "day" in dated
    if (
        len(set(roles)) < len(roles)
        or dated not in map(set, _DATES)
        or ("hour" in roles and not has_day)
        or ("minute" in roles and "hour" not in roles)
    ):
        raise InputError(
            f"The columns {listing(names)} do not make up a time. Give a date and a time of day; "
            "or a year with its quarter, month, week or day; or year, month, day, hour and minute."
        )
    return roles


def _date(named: dict[str, pd.Series]) -> pd.Series:
    if "date" in named:
        return named["date"].str.replace(r"[T ]00:00:00$", "", regex=True)
    year = named["year"]
    if "month" in named:
        return year + "-" + named["month"] + "-" + named.get("day", "1")
    if "quarter" in named:
        return year + "-Q" + named["quarter"].str.lstrip("Qq")
    if "week" in named:
        return year + "-W" + named["week"].str.lstrip("Ww")
    texts = year + " day " + named["day"]
    return texts.map({text: _day_of_year(text) for text in texts.unique()})


def _day_of_year(text: str) -> str:
    """The date; or the text as it is, for the message that will refuse it."""
    try:
        date = datetime.datetime.strptime(text, "%Y day %j").date()
    except ValueError:
        return text
    return str(date) if text.startswith(str(date.year)) else text
