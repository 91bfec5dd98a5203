"""The rows that `where` asks for, among measurements and their stations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing, require_columns
from pystem.errors import InputError, warn
from pystem.io.files.cells import BLANK_WORDS, CodedColumn
from pystem.io.files.numbers import NumberRules, readings
from pystem.io.files.stations import station_rows

_REMEMBERED = 100


class Selection:
    """Applies the entries of `where` to piece after piece, and remembers what it dropped.

    Attributes
    ----------
    stations : DataFrame or None
        The raw cells of the station table, with the codes first.
    dropped : int
        The rows that did not meet the entries.
    """

    def __init__(self, where: Mapping[str, list[Any]], numbers: NumberRules) -> None:
        self.where, self._numbers = where, numbers
        self.stations: pd.DataFrame | None = None
        self.dropped = 0
        self._seen: dict[str, dict[str, None]] = {}
        self._unknown: dict[str, None] = {}

    @property
    def words(self) -> dict[str, list[str]]:
        """The entries that only their own spelling meets, unlike a number or a truth value."""

        def is_word(value: Any) -> bool:
            text = value.strip().casefold() if isinstance(value, str) else ""
            return text not in ("", "true", "false") and self._number(text) is None

        return {
            name: [value.strip() for value in values]
            for name, values in self.where.items()
            if all(map(is_word, values))
        }

    def rows(self, cells: pd.DataFrame, site: str | None, last: bool = False) -> pd.DataFrame:
        """The rows that meet the entries. Until the `last` time, a column may be yet to come."""
        if not self.where:
            return cells
        kept, others = self.meets(cells), [name for name in self.where if name not in cells]
        listed = [] if self.stations is None else [n for n in others if n in self.stations]
        if listed and site in cells:
            kept &= self._at_wanted_stations(CodedColumn.of(cells[site]), listed, kept)
        if last and len(listed) < len(others):
            kept[:] = False
        self.dropped += int(len(cells) - kept.sum())
        return cells if kept.all() else cells[kept]

    def meets(self, cells: pd.DataFrame) -> Array:
        """Whether each row meets the entries that name one of these columns."""
        kept = np.ones(len(cells), bool)
        for name in filter(cells.columns.__contains__, self.where):
            require_columns(cells, [name], "where")
            column, seen = CodedColumn.of(cells[name]), self._seen.setdefault(name, {})
            if len(seen) < _REMEMBERED:
                seen |= dict.fromkeys(column.texts[:_REMEMBERED])
            kept &= self._matches(column.texts, self.where[name])[column.codes]
        return kept

    def conclude(self, columns: list[str], any_left: bool) -> None:
        """Refuse an entry that names no column, and a selection that leaves nothing."""
        require_columns(pd.DataFrame(columns=list(self._seen)), self.where, "where", also=columns)
        if self._unknown:
            warn(
                f"The station file has no row for {listing(self._unknown)}, so it cannot tell "
                "whether their rows are wanted. They were left out."
            )
        if not any_left:
            held = (f"{name!r} holds {listing(seen)}" for name, seen in self._seen.items())
            wanted = (f"{name!r} is {listing(values)}" for name, values in self.where.items())
            raise InputError(f"There is no row where {' and '.join(wanted)}: {'; '.join(held)}.")

    def _at_wanted_stations(self, sites: CodedColumn, names: list[str], asked: Array) -> Array:
        assert self.stations is not None
        codes = pd.Series(self.stations.iloc[:, 0].to_numpy(object))
        wanted = codes.isin(codes[self.meets(self.stations[names])]).to_numpy()
        rows = station_rows([" ".join(text.split()) for text in sites.texts], codes)
        unknown = np.unique(sites.codes[asked & (rows < 0)[sites.codes]])
        self._unknown |= dict.fromkeys(np.array(sites.texts, object)[unknown])
        return np.asarray((wanted[rows] & (rows >= 0))[sites.codes])

    def _matches(self, texts: list[str], values: list[Any]) -> Array:
        """A value matches as text or as a number. 07 and 007 are codes, and differ."""
        given = [str(value).strip() for value in values if not pd.isna(value)]
        truths = {word.casefold() for word in given} & {"true", "false"}
        numbers = {self._number(word) for word in given}
        unpadded = {self._number(word) for word in given if not _is_padded(word)}
        blanks, gaps = BLANK_WORDS | self._numbers.missing_words, len(given) < len(values)

        def matches(text: str) -> bool:
            if text.casefold() in self._numbers.missing_words:
                return gaps
            if text in given or text.casefold() in truths or (gaps and text.casefold() in blanks):
                return True
            number = self._number(text)
            return number is not None and number in (unpadded if _is_padded(text) else numbers)

        return np.fromiter(map(matches, texts), bool, len(texts))

    def _number(self, text: str) -> float | None:
        """None also for a code with more digits than a float can tell apart."""
        both = readings(text)[:: -1 if self._numbers.decimal == "," else 1]
        return next((number for number in both if abs(number) < 2**53), None)


def _is_padded(text: str) -> bool:
    return len(text) > 1 and text[0] == "0" and text.isdecimal()
