"""The cells of a file. A column is held as its distinct ones, so each is interpreted once."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pystem._arrays import Array

Row: TypeAlias = tuple[int, list[Any]]
"""A line number and its cells: text, or floats that a spreadsheet has already read."""

BLANK_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat"})
"""Missing in any column but the site's, in lower case."""

_NO_NUMBER = (
    "- -- --- – — . .. ... ? * none nil missing nodata n.a. n.a n.v. k.a. -nan \\n "
    "#na #nv #n/d #div/0! #value! #num! #ref! #null!"
)
NO_NUMBER_WORDS = BLANK_WORDS | {*_NO_NUMBER.split(), "no data", "not available"}
"""Missing among numbers or dates. "ND" is not one: it often means below the detection limit."""

_VALUE = re.compile(r"[<>+−-]?[.,]?\d[\d.,:/ TZeE+-]*")
_MANY = 20_000
_UNAMBIGUOUS = r"^-?\d+[.,](\d\d?|\d{4,})$"
_EXCEL_TEXT = re.compile(r"=\"(.*)\"|'([=+@\d-].*)", re.DOTALL)


@dataclass(frozen=True)
class CodedColumn:
    """`distinct[codes]` is the column, whose rows are at `lines` of the file."""

    name: str
    distinct: Sequence[Any]
    codes: Array
    lines: pd.Index

    @classmethod
    def of(cls, column: pd.Series) -> "CodedColumn":
        """Text is trimmed, and freed of the marks that protect it in a spreadsheet."""
        try:
            codes, found = pd.factorize(column.fillna("") if column.dtype.kind == "U" else column)
        except TypeError:  # Parquet can hold lists.
            codes, found = pd.factorize(column.map(str))
        if len(found) > _MANY and found.dtype.kind == "U":
            return cls(str(column.name), _ManyTexts(found.array), codes, column.index)
        found = found.to_numpy(object) if found.dtype.kind == "U" else found
        distinct = [_trimmed(cell) for cell in found.tolist()]
        if (codes < 0).any():
            codes, distinct = np.where(codes < 0, len(distinct), codes), [*distinct, ""]
        return cls(str(column.name), distinct, codes, column.index)

    @property
    def texts(self) -> list[str]:
        """The distinct cells, with a spreadsheet's numbers written out."""
        return [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in self.distinct]

    def plain_numbers(self) -> Array:
        """What can be read in bulk of the distinct cells, with a decimal point and with a comma.

        The (cells, 2) array is NaN for the others.
        """
        if isinstance(self.distinct, _ManyTexts):
            return self.distinct.plain_numbers()
        return np.full((len(self.distinct), 2), np.nan)

    def where(self, position: int) -> str:
        """The first occurrence of a distinct cell, for a message."""
        shown = str(self.distinct[position])[:60]
        if self.name.startswith("--"):  # An option of a command has no lines.
            return f"{shown!r} (after {self.name})"
        line = line_of(self.lines, int(np.argmax(self.codes == position)))
        return f"{shown!r} ({line}, column {self.name!r})"

    def count(self, positions: Any) -> int:
        """How many rows hold one of these distinct cells."""
        return int(np.isin(self.codes, positions).sum())


def line_of(lines: pd.Index, row: int) -> str:
    """Where a row stands, for a message: "line 7", or with several files "a.csv, line 7"."""
    if lines.nlevels == 2:
        return "{}, line {}".format(*lines[row])
    return f"{lines.name or 'row'} {lines[row]}"


def looks_like_value(cell: Any) -> bool:
    """Whether a cell is a number or a date, and so no heading."""
    return not isinstance(cell, str) or _VALUE.fullmatch(cell.strip()) is not None


def filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if not isinstance(cell, str) or cell.strip()]


def joined(parts: Sequence[pd.Series], join: Callable[[list[pd.Series]], pd.Series]) -> pd.Series:
    """One column of text from several. `join` sees each combination of their cells only once."""
    columns, rows = [CodedColumn.of(part) for part in parts], np.zeros(len(parts[0]), int)
    for cells in columns:
        rows, combinations = pd.factorize(rows * len(cells.distinct) + cells.codes)
    examples = np.empty(len(combinations), int)
    examples[rows] = np.arange(len(rows))
    texts = [np.array(cells.texts, object)[cells.codes[examples]] for cells in columns]
    found = join([pd.Series(text, dtype=object) for text in texts]).to_numpy(object)
    return pd.Series(found[rows], parts[0].index, object)


class _ManyTexts(Sequence[Any]):
    """Distinct cells that stay with Arrow, since Python's strings would take much more memory."""

    def __init__(self, texts: Any) -> None:
        import pyarrow as pa

        self._texts = pa.array(texts)

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, position: Any) -> Any:
        return _trimmed(self._texts[position].as_py())

    def __iter__(self) -> Iterator[Any]:
        for start in range(0, len(self), _MANY):
            yield from map(_trimmed, self._texts[start : start + _MANY].to_pylist())

    def plain_numbers(self) -> Array:
        """Those such as -12.5 or 12,5, whose mark cannot be one that separates thousands."""
        from pyarrow import compute as pc

        numbers = np.full((len(self), 2), np.nan)
        rows = np.flatnonzero(pc.match_substring_regex(self._texts, _UNAMBIGUOUS))
        texts = self._texts.take(rows)
        commas = np.asarray(pc.match_substring(texts, ","), int)
        texts = pc.replace_substring(texts, ",", ".") if commas.any() else texts
        numbers[rows, commas] = texts.cast("float64")
        return numbers


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, float):
        return cell
    if isinstance(cell, bytes):  # Parquet's text, if its writer has not marked it as such.
        try:
            cell = cell.decode()
        except UnicodeDecodeError:
            cell = cell.decode("cp1252", errors="backslashreplace")
    text = str(cell).strip().strip("\u200b\ufeff")
    if text[:1] in "='" and (protected := _EXCEL_TEXT.fullmatch(text)):
        return protected[1] if protected[2] is None else protected[2]
    return text
