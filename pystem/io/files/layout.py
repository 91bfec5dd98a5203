"""Finding the table in a file's rows: its header, and the titles and notes around it."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import spellings
from pystem.errors import InputError, warn
from pystem.io.files.cells import Row, filled, looks_like_value
from pystem.io.files.opening import check_shape

_SAMPLE = 200
_LONGEST_PREAMBLE = 50_000
_BATCH_CELLS = 2_000  # Rows that live longer keep the garbage collector busy.
_RULE = re.compile(r"[-=_+]{2,}|\d{1,3}[sdn]")  # Dashes; or a column's width and type, as in 15s.
_UNIT = re.compile(r"[\[(].*|-?|[kcm]?m|deg.*|days|hours|.*[/°%].*|pp[bm]", re.IGNORECASE)


class NoRowsError(InputError):
    """A file without data, which among several files is only worth a warning."""


@dataclass(frozen=True)
class FileLayout:
    """The user's word on how a file is laid out (see `read_table`), and on its columns.

    The names in `wanted` help to recognise the header, and most of all those of the `time`.
    `words` has, for some columns, the texts of which a wanted row holds one.
    """

    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    wanted: Collection[str] = ()
    time: Collection[str] = ()
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)


class Table:
    """A file's header, found in its first rows, and the judge of the rows that follow.

    Attributes
    ----------
    line : int
        The header's line.
    names : list of str
        The columns; a name may be blank, or occur twice.
    usual_width : int
        The cells in a row, of which a last one is blank if lines end in a delimiter.
    above : list of Row
        What stands above the header.
    passed_over : int
        The lines that were not split, since they lack the layout's `words`.
    """

    def __init__(self, sample: list[Row], layout: FileLayout, ragged: bool) -> None:
        """The rows of a worksheet are `ragged`: they end at their last filled cell."""
        at = header_position(sample, layout)
        self.above, (self.line, heading) = sample[:at], sample[at]
        body = [row for row in sample[at + 1 :] if not _is_comment(row[1])]
        self._headings = [heading]  # Files that were joined repeat them.
        self._layout, self._edges = layout, list[int]()  # The lines at which it ends or resumes.
        self._ragged, self._commented = ragged, any(_is_comment(r) for _, r in sample[: at + 1])
        self._notes, self._short, self.passed_over = _Tally(), _Tally(), 0
        if len(body) > 1 and _is_units(body[0][1], body[1][1]):
            warn(f"Line {body[0][0]} holds no values and was skipped as a row of units.")
            self._headings.append(body.pop(0)[1])
        header = _without_blank_end(heading)
        self.names = [" ".join(str(cell).split()) for cell in header]
        self.names[0] = self.names[0].removeprefix("#").strip()
        if not ragged and _has_row_names(header, body):
            self.names.insert(0, "")
        check_shape(0, len(self.names))
        self.usual_width = max(len(self.names), len(body[len(body) // 2][1]) if body else 0)

    @property
    def doubtful_start(self) -> str:
        """An RE2 pattern for the first cell of every row that needs the look of `cells`."""
        headings = (literal(row[0].strip()) for row in self._headings)
        return rf"^\s*(#.*|{_RULE.pattern}|{'|'.join(headings)})\s*$"

    def cells(self, rows: Iterable[Row]) -> pd.DataFrame:
        """The rows that hold data, indexed by line. Equal texts are mostly one object."""
        width, lines = len(self.names), list[int]()
        blocks, rows = [np.empty((0, width), dtype=object)], iter(rows)
        while batch := list(islice(rows, max(1, _BATCH_CELLS // width))):
            kept = [(line, row) for line, row in batch if self._holds_data(line, row)]
            lines += [line for line, _ in kept]
            check_shape(len(lines), width)
            cells = [cell for _, row in kept for cell in (row + [""] * (width - len(row)))[:width]]
            codes, distinct = pd.factorize(np.array(cells, dtype=object))
            blocks.append(distinct[codes].reshape(-1, width))
        return pd.DataFrame(np.concatenate(blocks), pd.Index(lines, dtype=int), dtype=object)

    def report(self) -> None:
        """Warn of what `cells` has skipped or filled in."""
        if (notes := self._notes).count:
            warn(
                f"{notes.count} line(s) were skipped as notes, such as line {notes.line}: "
                f"{notes.text[:60]!r}."
            )
        if (short := self._short).count and not self._ragged:
            warn(
                f"{short.count} line(s) have fewer cells than the header, such as line "
                f"{short.line}; their last columns were taken as missing."
            )

    def owns(self, lines: Array) -> Array:
        """Whether each of these lines belongs to this table, and not to another in the file."""
        return np.asarray(np.searchsorted(self._edges, lines) % 2 == 0)

    def _heads_another(self, row: list[Any]) -> bool:
        """Whether a row is the header of a table with other columns, and not all that we want."""
        if row[0] != self._headings[0][0] and len(row) == len(self.names):
            return False
        if len(cells := filled(row)) < 3 or any(map(looks_like_value, cells)):
            return False
        theirs, ours = _keys(cells), _keys(self.names)
        lacks = wanted_in(self.names, self._layout) - theirs
        return bool(lacks and theirs & ours and theirs - ours) and not _is_comment(row)

    def _holds_data(self, line: int, row: list[Any]) -> bool:
        width = len(self.names)
        if line <= self.line or not _has_content(row) or is_rule(row):
            return False
        ended = len(self._edges) % 2
        if row in self._headings:
            self._edges += [line] * ended
            return False
        if ended or self._heads_another(row):
            self._edges += [line] * (not ended)
            return False
        if self._commented and _is_comment(row) and (len(row) != width or row[0][1:2] in " "):
            return False
        if (len(row) != width or row[-1] == "") and _is_note(row, width):
            self._notes.add(line, row[0].rstrip())
            return False
        if len(row) < width:
            self._short.add(line, "")
        elif len(row) > width and _has_content(row[width:]):
            raise InputError(
                f"Line {line} has {len(_without_blank_end(row))} cells, and the header has "
                f"{width}. Quote any cell that holds the delimiter, or settle the layout, as "
                "in delimiter=';' or header_line=3."
            )
        return True


@dataclass
class _Tally:
    """How many lines of a kind there are, and the first of them."""

    count: int = 0
    line: int = 0
    text: str = ""

    def add(self, line: int, text: str) -> None:
        if not self.count:
            self.line, self.text = line, text
        self.count += 1


def first_rows(rows: Iterator[Row], layout: FileLayout) -> list[Row]:
    """Enough rows with content to hold the header and show the table, however long the comments."""
    sample, counted = [], 0
    for line, row in islice(rows, _LONGEST_PREAMBLE + (layout.header_line or 0)):
        if _has_content(row) and not is_rule(row):
            sample.append((line, row))
            counted += not _is_comment(row) and line >= (layout.header_line or 0)
            if counted == _SAMPLE:
                break
    return sample


def sheet_table(rows: Iterator[Row], layout: FileLayout) -> tuple[Table, Iterator[pd.DataFrame]]:
    """A worksheet's header, and the cells below it."""
    sample = first_rows(rows, layout)
    table = Table(sample, layout, ragged=True)
    return table, iter([table.cells(chain(sample, rows))])


def header_position(sample: list[Row], layout: FileLayout) -> int:
    """Which of the first rows is the header."""
    if not sample:
        raise NoRowsError("The file is empty.")
    if layout.header_line:
        if (at := sum(line < layout.header_line for line, _ in sample)) == len(sample):
            raise InputError("The header_line is blank.")
        return at
    keys, times = ({spellings(name)[0] for name in each} for each in (layout.wanted, layout.time))
    found = [keys & _keys(row) for _, row in sample]
    # A table of stations above the header can share more names, but not the time's.
    merits = [(len(names) > 1, len(names & times), len(names)) for names in found]
    if max(merits)[0]:
        return merits.index(max(merits))
    at = _header_by_shape(sample, found)
    # Labels above a narrow table, as in "Latitude: 52.4", are as wide as it is.
    labelled = [k for k, (_, row) in enumerate(sample) if str(row[0]).strip().endswith(":")]
    if times and not found[at] & times:
        named = (k for k in range(len(sample) - 1) if found[k] & times and k not in labelled)
        return next((k for k in named if _heads(sample, k)), at)
    if at in labelled:
        later = (k for k in range(at, len(sample) - 1) if k not in labelled and _heads(sample, k))
        return next(later, at)
    return at


def _heads(sample: list[Row], at: int) -> bool:
    """Whether a row has only words, and the next as many cells, with a value among them."""
    row, following = filled(sample[at][1]), filled(sample[at + 1][1])
    return len(row) == len(following) > 1 and not _values(row) and _values(following) > 0


def wanted_in(row: list[Any], layout: FileLayout) -> set[str]:
    """Which of the wanted columns a row names, in a spelling of their own."""
    return {spellings(name)[0] for name in layout.wanted} & _keys(row)


def _header_by_shape(sample: list[Row], found: list[set[str]]) -> int:
    """The first row that is as wide as the table. `found` has each row's wanted names."""
    counts = [len(filled(row)) for _, row in sample]
    later = [
        n for n, (_, row) in zip(counts, sample, strict=True) if not _is_comment(row)
    ] or counts
    later = sorted(later[len(later) // 2 :])
    full = later[len(later) // 2]
    for at, (line, row) in enumerate(sample[:-1]):
        following_line, following = sample[at + 1]
        corner = not str(row[0]).strip() or (len(following) == len(row) + 1 and _values(following))
        if counts[at] + (bool(corner) and counts[at] > 1) < full:
            continue
        # A title can be as wide as the table. The header then follows, and holds no values.
        titled = _values(row) or following_line > line + 1 or not _could_be_units(following)
        heading = counts[at + 1] >= full and not _values(following)
        if titled and heading and any(_values(below) for _, below in sample[at + 2 :]):
            continue
        if not found[at] and _is_data(row, following) and not str(row[0]).endswith(":"):
            raise InputError(
                f"Line {line} holds data, and no header was found above it. Add a row of column "
                "names, or give the header's line, as in header_line=1."
            )
        return at
    return 0


def is_rule(row: list[Any]) -> bool:
    """Whether a row only underlines the header, or gives the widths of its columns."""
    if not _RULE.fullmatch(str(row[0]).strip()):
        return False
    return all(_RULE.fullmatch(str(cell).strip()) for cell in filled(row))


def literal(text: str) -> str:
    """The pattern that matches just this text in RE2, the engine of Arrow's searches."""
    return "".join(f"\\x{{{ord(letter):x}}}" for letter in text)


def _keys(row: list[Any]) -> set[str]:
    return {key for cell in row[:500] for key in spellings(str(cell).lstrip("# "))}


def _is_comment(row: list[Any]) -> bool:
    return isinstance(row[0], str) and row[0].startswith("#")


def _has_content(cells: list[Any]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in cells)


def _without_blank_end(cells: list[Any]) -> list[Any]:
    end = len(cells)
    while end and not str(cells[end - 1]).strip():
        end -= 1
    return cells[:end]


def _values(cells: list[Any]) -> int:
    return sum(map(looks_like_value, cells))


def _is_data(row: list[Any], following: list[Any]) -> bool:
    """Whether a row has values wherever the next has. A wide header names its time column."""
    pairs = zip(row, following, strict=False)
    flags = [looks_like_value(a) for a, b in pairs if looks_like_value(b)]
    return bool(flags) and all(flags) and len(row) == len(following)


def _could_be_units(row: list[Any]) -> bool:
    return 2 * sum(_UNIT.fullmatch(str(cell).strip()) is not None for cell in row) >= len(row)


def _is_units(row: list[Any], following: list[Any]) -> bool:
    return not _values(row) and _values(following) > 1 and _could_be_units(row)


def _has_row_names(header: list[Any], body: list[Row]) -> bool:
    """R's write.table gives its column of row names no heading, not even a blank one."""
    if not body or any(len(row) != len(header) + 1 for _, row in body):
        return False
    numbers = [str(row[0]) for _, row in body]
    in_order = numbers == [str(k) for k in range(1, len(body) + 1)]
    return in_order and any(str(row[-1]).strip() for _, row in body)


def _is_note(row: list[Any], width: int) -> bool:
    if not isinstance(row[0], str) or looks_like_value(row[0]):
        return False
    if row[0].startswith("#") and len(row) != width:
        return True
    return width > 2 and not _has_content(row[1:])
