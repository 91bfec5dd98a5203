"""Numbers as people write them: decimal commas, thousands, detection limits and codes."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.missing_codes import MANY_VALUES, among, looks_like_code
from pystem.errors import InputError, warn
from pystem.io.files.cells import NO_NUMBER_WORDS, CodedColumn

CENSORED = {"half": 0.5, "limit": 1.0, "zero": 0.0, "missing": np.nan, "flag": 1.0}
"""What a value below a detection limit becomes, as a share of that limit.

One above an upper limit becomes that limit, or is missing under "missing".
"""

_GROUPED = r"[1-9]\d{{0,2}}(?:[{0} '’\u00a0\u202f\u2009]\d{{3}})+"
_NUMBER = r"[+-]?(?:(?:\d+|" + _GROUPED + r")(?:[{1}]\d*)?|[{1}]\d+)(?:[eE][+-]?\d+)?"
_PATTERNS = {
    mark: re.compile(_NUMBER.format(other, mark), re.ASCII) for mark, other in (".,", ",.")
}
_SPACING = dict.fromkeys(" '’\u00a0\u202f\u2009")
_TO_ASCII = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
_TO_PYTHON = {
    ".": str.maketrans(_SPACING | {",": None}),
    ",": str.maketrans(_SPACING | {".": None, ",": "."}),
}
_PLAIN = re.compile(r"-?(?:([1-9]\d{0,2})|\d+)(?:([.,])(\d+))?", re.ASCII)
"""Most cells. The first group could be followed by thousands."""

_FOOTNOTES = "*#†‡"
_WITH_UNIT = re.compile(r"(.*\d)\s?(%|‰|°[CFNE]?|[kcm]?m|m/s|hPa|pp[bm]|[µμumn]g/(?:m[³3]|[lL]))")


@dataclass(frozen=True)
class NumberRules:
    """The user's word on what is ambiguous. See `read_table`."""

    decimal: str | None = None
    missing: Collection[Any] = ()
    valid: Collection[float] = ()
    censored: str | None = None

    @cached_property
    def missing_words(self) -> frozenset[str]:
        return frozenset(str(word).strip().casefold() for word in self.missing)

    def missing_numbers(self, mark: str | None) -> list[float]:
        """The codes as numbers, in a column with this decimal mark.

        "1,000" is one or a thousand. If the mark is unknown, it matches only its own spelling.
        """
        numbers = []
        for code in self.missing:
            point, comma = readings(str(code).strip())
            if point == comma or np.isnan(comma) or not isinstance(code, str):
                numbers.append(point)
            elif np.isnan(point) or mark is not None:
                numbers.append(point if mark == "." and not np.isnan(point) else comma)
        return [number for number in numbers if not np.isnan(number)]


class NumberColumn:
    """The two readings of a column's distinct cells: with a decimal point, and with a comma."""

    def __init__(self, cells: CodedColumn, rules: NumberRules) -> None:
        self.cells, self.rules = cells, rules
        words = NO_NUMBER_WORDS | rules.missing_words
        both, self.blank = cells.plain_numbers(), np.zeros(len(cells.distinct), bool)
        rest = np.flatnonzero(np.isnan(both).all(axis=1))
        slow = [cells.distinct[k] for k in rest.tolist()]
        both[rest] = np.fromiter(chain.from_iterable(map(readings, slow)), float).reshape(-1, 2)
        self.blank[rest] = [c != c or (isinstance(c, str) and c.casefold() in words) for c in slow]
        self.is_typed = any(isinstance(cell, float) for cell in slow)
        self.censored, self.marked = np.zeros(len(both), dtype=bool), list[int]()
        self.above = np.zeros(len(both), dtype=bool)
        for position in np.flatnonzero(np.isnan(both).all(axis=1) & ~self.blank).tolist():
            if (cell := cells.distinct[position]).startswith(("<", "≤", ">", "≥")):
                both[position] = readings(cell[1:].lstrip("= "))
                (self.censored if cell[0] in "<≤" else self.above)[position] = not np.isnan(
                    both[position]
                ).all()
            elif (bare := cell.rstrip(_FOOTNOTES)) != cell:
                both[position] = readings(bare.rstrip())
                self.marked += [position] * (not np.isnan(both[position]).all())
        both[self.blank] = np.nan
        self.readings = {".": both[:, 0], ",": both[:, 1]}
        self.text = np.isnan(both).all(axis=1) & ~self.blank

    @property
    def is_numeric(self) -> bool:
        """Whether most cells that are not blank are numbers, by rows or by distinct values."""
        numbers = ~self.text & ~self.blank
        if (
            self.above.any()
            and self.text.any()
            and not (numbers & ~self.above & ~self.censored).any()
        ):
            return False  # Classes, such as <5, 5-10 and >10.
        if self.marked and len(self.marked) == numbers.sum():  # Such as 1#, 2# and 3#.
            return False
        by_row = numbers[self.cells.codes].sum() >= self.text[self.cells.codes].sum()
        return bool(by_row or numbers.sum() > self.text.sum())

    @property
    def marks(self) -> dict[str, int]:
        """The decimal marks that some cell requires, each with the first such cell."""
        needs = {
            mark: ~np.isnan(self.readings[mark]) & np.isnan(self.readings[other])
            for mark, other in (".,", ",.")
        }
        return {mark: int(flags.argmax()) for mark, flags in needs.items() if flags.any()}

    def values(self, file_marks: Collection[str], delimiter: str | None) -> Array:
        """The column's rows. `file_marks` are the decimal marks that the file's columns require."""
        self._refuse_text()
        if self.marked:
            warn(
                f"{self.cells.count(self.marked)} number(s) were read without the mark of a "
                f"footnote, such as {self.cells.where(self.marked[0])}."
            )
        mark = self._mark(file_marks, delimiter)
        values = self.readings[mark]
        values = np.where(np.isnan(values), self.readings["," if mark == "." else "."], values)
        if self.rules.censored is not None:
            values[self.censored] *= CENSORED[self.rules.censored]
            values[self.above & (self.rules.censored == "missing")] = np.nan
        certain = mark if self.rules.decimal or self.marks or self.is_typed else None
        missing = self.rules.missing_numbers(certain)
        values = without_sentinels(values, self.cells, missing, self.rules.valid)
        written_whole = not any(mark in c for c in self.cells.distinct if isinstance(c, str))
        if written_whole and (np.abs(values) < 2**53).all() and (values == values.round()).all():
            values = values.astype(np.int64)
        return np.asarray(values[self.cells.codes])

    def _mark(self, file_marks: Collection[str], delimiter: str | None) -> str:
        own, point, comma = self.marks, self.readings["."], self.readings[","]
        if len(own) == 1 and self.rules.decimal is None:
            return next(iter(own))
        doubtful = (point < comma) | (point > comma)
        if self.rules.decimal is not None or not doubtful.any():
            return self.rules.decimal or "."
        first = int(doubtful.argmax())
        written = {
            m
            for m in ".,"
            for k in np.flatnonzero(doubtful).tolist()
            if m in self.cells.distinct[k]
        }
        usual = set(file_marks) or {"," if delimiter == ";" else "."}
        if not own and written == {"."} and delimiter == "," and "." in usual:
            return "."
        # As thousands, 1.234 stands among smaller numbers without a separator.
        thousands = bool(file_marks) and (point == comma).any()
        if not own and len(usual) == 1 and (written == usual or thousands):
            return usual.pop()
        raise InputError(
            f"{self.cells.where(first)} could be {point[first]:g} or {comma[first]:g}. Give the "
            "decimal mark: decimal='.' or decimal=','."
        )

    def _refuse_text(self) -> None:
        if self.rules.censored is None and len(below := np.flatnonzero(self.censored)):
            raise InputError(
                f"{self.cells.count(below)} value(s) are below a detection limit, such as "
                f"{self.cells.where(below[0])}. Say what they become: censored='half' of the "
                "limit, or 'limit', 'zero' or 'missing'; 'flag' keeps the limit, and marks it."
            )
        if self.rules.censored is None and len(above := np.flatnonzero(self.above)):
            raise InputError(
                f"{self.cells.count(above)} value(s) are above an upper limit, such as "
                f"{self.cells.where(above[0])}. Say what they become: censored='limit', or "
                "'flag', which keeps the limit and marks it."
            )
        if len(text := np.flatnonzero(self.text)):
            word = self.cells.distinct[text[0]][:60]
            raise InputError(
                f"{self.cells.count(text)} cell(s) among numbers hold text, such as "
                f"{self.cells.where(text[0])}. Correct it; or give missing=[{word!r}] if it means "
                f"no value, or text=[{self.cells.name!r}] if the column holds labels."
            )


def without_unit(cells: CodedColumn, is_blank: Callable[[Any], bool]) -> CodedColumn:
    """Numbers such as "12 m" without their unit, if all have the same one."""
    filled = (cell for cell in cells.distinct if not is_blank(cell))
    numbers, units = {}, set()
    for cell in filled:
        if (
            not (match := _WITH_UNIT.fullmatch(str(cell)))
            or np.isnan(readings(match[1].lstrip("<≤>≥ "))).all()
        ):
            return cells
        numbers[cell] = match[1]
        units.add(match[2])
    if len(units) > 1:
        raise InputError(
            f"Column {cells.name!r} mixes the units {listing(sorted(units))}. Convert it to one, "
            f"or give text=[{cells.name!r}] if it holds labels."
        )
    return replace(cells, distinct=[numbers.get(cell, cell) for cell in cells.distinct])


def without_sentinels(
    values: Array, cells: CodedColumn, missing: Collection[float], valid: Collection[float]
) -> Array:
    """Blank the codes declared missing, and refuse one that lies far outside the other values.

    `values` are those of the distinct cells.
    """
    values = np.where(among(values, missing), np.nan, values)
    open_ = ~among(values, valid)
    if (suspect := open_ & looks_like_code(values)).any():
        raise InputError(_question(values, suspect, cells))
    lone = (values < 0) & (values == values.round()) & open_
    if lone.any() and _is_own_code(values, lone, cells):
        warn(f"{_question(values, lone, cells)} It was taken as real.")
    return values


def _is_own_code(values: Array, lone: Array, cells: CodedColumn) -> bool:
    """One repeated whole number, such as -1, is all that is negative among many fractions."""
    return bool(
        len(np.unique(values[values < 0])) == 1
        and np.count_nonzero(values > np.floor(values)) >= MANY_VALUES
        and cells.count(np.flatnonzero(lone)) >= 3
    )


def _question(values: Array, flags: Array, cells: CodedColumn) -> str:
    first = int(flags.argmax())
    codes = ", ".join(dict.fromkeys(f"{value:.10g}" for value in values[flags][:8]))
    return (
        f"{cells.where(first)} looks like a code for a missing value; {cells.count([first])} "
        f"row(s) hold it. Give missing=[{codes}] if it is, or valid=[{codes}] if it is real."
    )


def readings(cell: Any) -> tuple[float, float]:
    """A cell's number with a decimal point, and with a decimal comma; NaN where it has none."""
    if not isinstance(cell, str):
        return cell, cell
    if plain := _PLAIN.fullmatch(cell):
        leading, mark, fraction = plain.groups()
        own = float(cell.replace(",", "."))
        if mark is None:
            return own, own
        other = float(cell.replace(mark, "")) if leading and len(fraction) == 3 else np.nan
        return (own, other) if mark == "." else (other, own)
    cell = cell.translate(_TO_ASCII)
    return _read(cell, "."), _read(cell, ",")


def _read(text: str, mark: str) -> float:
    return float(text.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(text) else np.nan
