"""The arguments of `read_table`, checked, and the columns that they name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from pystem._arrays import as_count
from pystem.errors import InputError
from pystem.io.files.columns import ColumnRules, above_name, censored_name
from pystem.io.files.numbers import CENSORED, NumberRules
from pystem.io.files.stations import MOVED

_CHOICES: dict[str, Sequence[Any]] = {
    "decimal": (".", ","),
    "censored": tuple(CENSORED),
    "moved": MOVED,
    "dayfirst": (True, False),
    "duplicates": ("mean", "median", "min", "max", "first", "last", "keep"),
    "average": ("hour", "day", "week", "month", "quarter", "year"),
    "stamp": ("start", "end"),
}


@dataclass
class ReadOptions:
    """See `read_table`. Whatever may be one name or several has become a list.

    The columns in `optional` are read if a file has them.
    """

    site: Any = None
    time: Any = None
    coords: Any = None
    columns: Any = None
    stations: Any = None
    value: str | None = None
    where: Any = None
    duplicates: str | None = None
    average: str | None = None
    min_valid: float | None = None
    stamp: str | None = None
    missing: Any = ()
    valid: Any = ()
    censored: str | None = None
    text: Any = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    moved: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    stations_sheet: str | int | None = None
    progress: bool | None = None
    optional: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None and given not in choices:
                raise InputError(f"{name} must be one of {list(choices)}, not {given!r}.")
        self.duplicates = None if self.duplicates == "keep" else self.duplicates
        for name in ("site", "time", "coords", "missing", "text"):
            setattr(self, name, _as_list(getattr(self, name)))
        self.columns = None if self.columns is None else _as_list(self.columns)
        if self.header_line is not None:
            self.header_line = as_count(self.header_line, "header_line")
        try:
            self.valid = [float(number) for number in _as_list(self.valid)]
        except (TypeError, ValueError):
            raise InputError(f"valid={self.valid!r} must be a list of numbers.") from None
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must be a dict of columns and values, not {self.where!r}.")
        self.where = {k: [v] if v is None else _as_list(v) for k, v in (self.where or {}).items()}
        if (share := self.min_valid) is not None:
            if not isinstance(share, Real) or not 0 <= share <= 1:
                raise InputError(f"min_valid={share!r} must be a share from 0 to 1, such as 0.75.")
            if self.average is None:
                raise InputError(f"min_valid={share} needs a period, as in average='day'.")
        if self.stamp is not None and self.average is None:
            raise InputError(f"stamp={self.stamp!r} needs a period, as in average='hour'.")

    @property
    def used(self) -> list[str]:
        """The columns that the files must supply."""
        names = [*self.site, *self.time, *self.required]
        flags = (censored_name, above_name) if self.censored == "flag" else ()
        made = {flag(name) for flag in flags for name in names}
        return [name for name in names if name not in made]

    @property
    def wanted(self) -> list[str]:
        """All the columns that are named."""
        return [*self.used, *self.optional, *self.where]

    @property
    def required(self) -> list[str]:
        """The columns that the result must have, beside the site and the time."""
        names = [*(self.columns or ()), *_as_list(self.value), *self.coords, *self.text]
        return [name for name in names if name not in self.time and name not in self.optional]

    @property
    def kept(self) -> list[str]:
        return [*self.required, *self.optional]

    def column_rules(self) -> ColumnRules:
        site = "site" if len(self.site) > 1 else next(iter(self.site), None)
        numbers = NumberRules(self.decimal, self.missing, self.valid, self.censored)
        named = [*self.used, *self.optional]
        dates = self.dayfirst, self.date_format
        return ColumnRules(numbers, site, None, self.text, named, *dates, self.coords, self.kept)


def _as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
