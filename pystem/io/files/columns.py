"""Deciding what each column of a file holds: sites, times, numbers or text."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem.errors import InputError, warn
from pystem.io.files.angles import COORDINATE_HEADING, in_decimal_degrees
from pystem.io.files.cells import BLANK_WORDS, NO_NUMBER_WORDS, CodedColumn
from pystem.io.files.dates import (
    parse_dates,
    parse_day_numbers,
    parse_with_format,
    refuse_seasons,
    split_date,
)
from pystem.io.files.numbers import NumberColumn, NumberRules, without_sentinels, without_unit

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
_WHOLE = re.compile(r"([+-]?[0-9]{1,15})(?:[.,]0*)?")
_PADDED = re.compile(r"0[0-9]+")
_TRUTH = {"true": True, "false": False}


@dataclass(frozen=True)
class ColumnRules:
    """The roles of columns, and the user's word on what is ambiguous. See `read_table`."""

    numbers: NumberRules
    site: str | None = None
    time: str | None = None
    text: Collection[str] = ()
    used: Collection[str] = ()
    dayfirst: bool | None = None
    date_format: str | None = None
    coords: Collection[str] = ()
    asked: Collection[str] = ()
    flagged: Collection[str] = ()
    """Columns that get `<name>_censored` without a value below a limit: if used, or if none has."""


def interpret(raw: pd.DataFrame, rules: ColumnRules, delimiter: str | None) -> pd.DataFrame:
    """Typed columns from raw ones. Those that already have a type are only checked."""
    columns = {name: _column(raw[name], rules) for name in raw.columns}
    numeric = {name: c for name, c in columns.items() if isinstance(c, NumberColumn)}
    marks = {mark for column in numeric.values() for mark in column.marks}
    columns |= {name: column.values(marks, delimiter) for name, column in numeric.items()}
    table = pd.DataFrame(columns, index=raw.index, copy=False)
    if rules.numbers.censored != "flag":
        return table
    below = {name: c.censored[c.cells.codes] for name, c in numeric.items() if c.censored.any()}
    above = {name: c.above[c.cells.codes] for name, c in numeric.items() if c.above.any()}
    flagged = [
        n for n in rules.flagged if table[n].dtype.kind in "iuf" and (n in rules.used or not below)
    ]
    made = {censored_name(n): flags for n, flags in (dict.fromkeys(flagged, False) | below).items()}
    made |= {above_name(name): False for name in flagged if above_name(name) in rules.asked}
    made |= {above_name(name): flags for name, flags in above.items()}
    for flag, flags in made.items():
        table[flag] = flags | (table[flag].isin([True]).to_numpy() if flag in table else False)
    return table


def censored_name(column: str) -> str:
    """The column that flags the values below a detection limit."""
    return f"{column}_censored"


def above_name(column: str) -> str:
    """The column that flags the values above an upper limit."""
    return f"{column}_above_limit"


def site_codes(cells: CodedColumn) -> Any:
    """Site names as written. They are integers only if that loses nothing, such as a leading 0."""
    texts = list(map(_plain, cells.texts))
    if "" in texts:
        raise InputError(
            f"{cells.count([k for k, text in enumerate(texts) if not text])} row(s) have no site: "
            f"{cells.where(texts.index(''))}. Give every row its site, or delete those rows."
        )
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return np.array([int(text) for text in texts])[cells.codes]
    return pd.Index(texts).array.take(cells.codes)


def _plain(text: str) -> str:
    """Names that look the same are the same, whatever their kind of space or of accent."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def _column(column: pd.Series, rules: ColumnRules) -> Any:
    name, kind = column.name, column.dtype.kind
    if name == rules.site:
        return site_codes(CodedColumn.of(column))
    if kind in "mMb" or isinstance(column.dtype, pd.PeriodDtype | pd.CategoricalDtype):
        return column.array
    if name == rules.time:
        return _times(CodedColumn.of(column), rules)
    if name in rules.text:
        return _text(CodedColumn.of(column), rules)
    if kind in "iuf":
        return _typed_numbers(column, rules.numbers)
    cells = CodedColumn.of(column)
    if name not in rules.used and any(map(_PADDED.fullmatch, map(str, cells.distinct))):
        return _text(cells, rules)
    if name in rules.coords or COORDINATE_HEADING.fullmatch(str(name)):
        cells = in_decimal_degrees(cells)
    cells = without_unit(cells, lambda cell: _is_blank(cell, rules))
    if (numbers := NumberColumn(cells, rules.numbers)).is_numeric:
        return numbers
    filled = [cell for cell in cells.distinct if not _is_blank(cell, rules)]
    if all(str(cell).casefold() in _TRUTH for cell in filled):
        truth = [_TRUTH.get(cell.casefold()) for cell in cells.distinct]
        return pd.array(truth, dtype="boolean").take(cells.codes)
    if rules.time is None and all(split_date(cell, compact=False) for cell in filled):
        return _times(cells, rules)
    return _text(cells, rules)


def _is_blank(cell: Any, rules: ColumnRules) -> bool:
    word = str(cell).casefold()
    return word in NO_NUMBER_WORDS or word in rules.numbers.missing_words


def _text(cells: CodedColumn, rules: ColumnRules) -> Any:
    blank = BLANK_WORDS | rules.numbers.missing_words
    texts = [None if str(cell).casefold() in blank else str(cell) for cell in cells.distinct]
    return pd.Index(texts).array.take(cells.codes)


def _typed_numbers(column: pd.Series, rules: NumberRules) -> Any:
    codes, distinct = pd.factorize(column.to_numpy(float, na_value=np.nan), use_na_sentinel=False)
    cells = CodedColumn(str(column.name), distinct, codes, column.index)
    values = without_sentinels(distinct, cells, rules.missing_numbers("."), rules.valid)
    whole = column.dtype.kind in "iu" and not np.isnan(values).any()
    return column.to_numpy(np.int64) if whole else values[codes]


def _times(cells: CodedColumn, rules: ColumnRules) -> Any:
    blank = [_is_blank(cell, rules) for cell in cells.distinct]
    if any(blank) and cells.name == rules.time:
        raise InputError(
            f"{cells.count(np.flatnonzero(blank))} row(s) have no time: "
            f"{cells.where(blank.index(True))}. Give every row its time, or delete those rows."
        )
    texts = cells.texts
    if rules.date_format == "excel":
        return parse_day_numbers(cells, blank).array.take(cells.codes)
    if rules.date_format is not None:
        return parse_with_format(cells, blank, rules.date_format).array.take(cells.codes)
    written = [split_date(text, compact=True) for text in texts]
    whole = [match[1] for text in texts if (match := _WHOLE.fullmatch(text))]
    dated = sum(bool(each and each.iso("ymd")) for each in written)
    if len(whole) == len(texts) and dated < 0.9 * len(texts):
        numbers = np.array([int(number) for number in whole])
        if "dat" in cells.name.casefold() and ((numbers > 20_000) & (numbers < 70_000)).all():
            warn(
                f"{cells.where(0)} was taken as the number of a time step. If it is a "
                "spreadsheet's number of a day, give date_format='excel'."
            )
        return numbers[cells.codes]
    if unread := [k for k, each in enumerate(written) if not each and not blank[k]]:
        odd = next((k for k in unread if not _WHOLE.fullmatch(texts[k])), unread[0])
        raise InputError(
            f"{cells.where(odd)} is not a date in a known form, nor one of a column of whole "
            "numbers. Correct or delete it, or give the form, as in date_format='%d/%m/%Y %H:%M'."
        )
    refuse_seasons(cells)
    return parse_dates(cells, written, rules.dayfirst).array.take(cells.codes)
