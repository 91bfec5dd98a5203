"""Text as a table of cells, a block at a time.

Arrow splits the lines that are full rows, as nearly all are. The few others, and any block in
which it cannot be trusted, go through the `csv` module line by line.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import match_columns, spellings
from pystem.errors import InputError
from pystem.io.files.cells import Row, looks_like_value
from pystem.io.files.fixed_widths import cut_columns
from pystem.io.files.layout import (
    FileLayout,
    Table,
    first_rows,
    header_position,
    is_rule,
    literal,
    wanted_in,
)
from pystem.io.files.opening import count_byte

_DELIMITERS = ("\t", ";", "|", ",", " ")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[ \t;,]*(?=[\r\n])', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_COMMA_IN_A_CELL = re.compile(r"(?<=[^\W\d]), (?=[^\W\d])|(?<= )-?\d+,\d+(?= |$)")
_SPACED_QUOTE = re.compile(rb' "(?![,;|\t\r\n])')  # Arrow would not take it for a quote.
_SAMPLE = 200
_CUT = "\x1f"  # Put between the cells of fixed widths.


def text_table(
    blocks: Iterator[bytes], layout: FileLayout
) -> tuple[Table, Iterator[pd.DataFrame], str]:
    """The header, the cells below it for each block of text, and the delimiter."""
    first = next(blocks, b"").decode().lstrip("\ufeff")
    if declared := _DECLARED.match(first):
        first = first[declared.end() :]
    given = declared[1] if declared and layout.delimiter is None else layout.delimiter
    delimiter = splitter = _guessed(first) if given is None else _checked(given)
    if delimiter == " " and (fixed := _FixedWidths.found(first, layout)):
        first, splitter = fixed.cut(first, fixed.line), _CUT
        blocks = (fixed.cut(block.decode()).encode() for block in blocks)
        layout = replace(layout, header_line=fixed.line)
    table = Table(first_rows(_rows(first, splitter), layout), layout, ragged=False)
    if not layout.header_line and (line := _later_header(first, splitter, table, layout)):
        layout = replace(layout, header_line=line)
        rows = _rows("".join(islice(_lines(first), line - 1, None)), splitter, line)
        table = Table(first_rows(rows, layout), layout, ragged=False)
    named = match_columns(pd.DataFrame(columns=table.names), layout.wanted).columns
    words = next((words for name, words in layout.words.items() if name in named), ())
    words = words and [
        *words,
        *filter(None, table.names[:1]),
    ]  # Another table's header may have it.
    body = first[sum(map(len, islice(_lines(first), table.line))) :]
    return table, _chunks(chain([body.encode()], blocks), splitter, table, words), delimiter


def _later_header(text: str, delimiter: str, table: Table, layout: FileLayout) -> int | None:
    """The line of a later table's header that has more of the wanted columns than this one."""
    own = wanted_in(table.names, layout)
    lacking = [name for name in layout.wanted if spellings(name)[0] not in own]
    lowered, best = text.lower() if lacking else "", None
    for name in lacking:
        at = lowered.find(str(name).lower(), sum(map(len, islice(_lines(text), table.line))))
        if at >= 0 and (row := _LINE.match(lowered, lowered.rfind("\n", 0, at) + 1)):
            cells = [cell.strip(' "\r\n') for cell in row[0].split(delimiter)]
            if len(found := wanted_in(cells, layout)) > max(len(own), 1):
                own, best = found, lowered.count("\n", 0, at) + 1
    return best


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))  # StringIO takes 4 bytes a character.


def _checked(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given, given)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter={given!r} must be one character, 'tab' or 'space'.")
    return delimiter


def _guessed(text: str) -> str:
    """The delimiter that sets apart the most values."""
    sample = list(islice((line for line in _lines(text) if line[0] != "#"), _SAMPLE))
    sample = sample or list(islice(_lines(text), _SAMPLE))
    # Among aligned columns, a comma may belong to a name or a number.
    aligned = [_COMMA_IN_A_CELL.sub("0", s.rstrip()) if "  " in s.strip() else s for s in sample]

    def merit(delimiter: str) -> tuple[int, int]:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            reader = _reader(aligned if delimiter == " " else sample, delimiter)
            rows.extend(row for row in reader if len(row) > 1)
        # A wrong delimiter cuts out numbers too, but leaves scraps that hold the right one.
        others = [d for d in _DELIMITERS[: _DELIMITERS.index(delimiter)] if d != "|"]
        clean = [row for row in rows if not any(d in "".join(map(str.strip, row)) for d in others)]
        return sum(looks_like_value(cell) for row in clean for cell in row), len(rows)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    return best if any(merits[best]) and (best != " " or merits[best][0]) else ","


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip(" \r\n") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, delimiter: str, start: int = 1) -> Iterator[Row]:
    """The records of text whose first line has the number `start`. A cell may span lines."""

    def lines() -> Iterator[str]:
        # A quote in a comment opens no cell. Within a cell, # starts no comment.
        for number, each in enumerate(_lines(text), start):
            is_comment = each[0] == "#" and number == line
            yield each.replace('"', "") if is_comment and each.count('"') % 2 else each

    line = start
    reader = _reader(lines(), delimiter)
    try:
        for cells in reader:
            if start + reader.line_num > line + 1:
                _check_quotes(cells, delimiter, line)
            yield line, cells
            line = start + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split into cells ({error}). Look for an unclosed quote."
        ) from error


def _check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """A cell of several lines is a note, unless those lines are rows that a quote swallowed."""
    for cell in cells:
        for part in cell.splitlines()[1:]:
            pieces = part.split(delimiter)
            if len(pieces) >= max(3, len(cells)) and any(map(looks_like_value, pieces)):
                raise InputError(
                    f"Line {line} opens a quote that runs on into the rows below. Close or "
                    "remove it."
                )


def _chunks(
    blocks: Iterator[bytes], delimiter: str, table: Table, words: Sequence[str]
) -> Iterator[pd.DataFrame]:
    start = table.line + 1
    for number, block in enumerate(filter(None, blocks)):
        count = count_byte(block, b"\n") + (not block.endswith((b"\n", b"\r")))
        if b"\r" in block:
            count += count_byte(block, b"\r") - block.count(b"\r\n")
        lines, start = np.arange(start, start + count), start + count
        # The first block is split whole, so that a message can show what else the column holds.
        if number and words and (found := _lines_with(words, block, count)):
            block, lines = found[0], lines[found[1]]
            table.passed_over += count - len(lines)
        quick = full_rows(block, len(lines), delimiter, table) if block else None
        if quick is None and len(lines) == count:
            yield table.cells(_rows(block.decode(), delimiter, lines[0]))
            continue
        odd = np.arange(len(lines))
        if quick is not None:
            odd = np.delete(odd, quick.index)
        texts = block.splitlines() if len(odd) else []
        rows = (_rows(texts[k].decode(), delimiter, lines[k]) for k in odd.tolist())
        others = table.cells(chain.from_iterable(rows))  # They show where another table begins.
        if quick is not None:
            own = table.owns(lines[quick.index])
            quick = quick.set_axis(lines[quick.index])
            yield quick if own.all() else quick[own]
        yield others


def _lines_with(words: Sequence[str], block: bytes, count: int) -> tuple[bytes, Array] | None:
    """The lines that hold one of the words, and their flags. To search is quicker than to split."""
    if b'"' in block:  # A row might span lines.
        return None
    with suppress(ImportError):
        import pyarrow as pa
        from pyarrow import compute as pc

        ends = np.flatnonzero(np.frombuffer(block, np.uint8)[:-1] == ord("\n")) + 1
        if len(ends) + 1 == count:
            edges = np.r_[0, ends, len(block)]
            buffers = [None, pa.py_buffer(edges), pa.py_buffer(block)]
            lines = pa.Array.from_buffers(pa.large_string(), count, buffers)
            flags = np.asarray(pc.match_substring_regex(lines, "|".join(map(literal, words))))
            found = lines.filter(flags).buffers()[2]
            return found[: np.diff(edges)[flags].sum()].to_pybytes(), flags
    return None


def full_rows(content: bytes, count: int, delimiter: str, table: Table) -> pd.DataFrame | None:
    """Those of `count` lines that are plainly data, indexed from 0; None if all need a closer look.

    Arrow knows no line numbers, so it is trusted only where each line has given one row.
    """
    try:
        import pyarrow as pa
        from pyarrow import compute as pc
        from pyarrow import csv as arrow_csv
    except ImportError:
        return None
    spaced_quote = b'"' in content and _SPACED_QUOTE.search(content)
    if delimiter == " " or not delimiter.isascii() or spaced_quote or len(table.names) < 2:
        return None
    names, plain = [str(k) for k in range(table.usual_width)], np.ones(count, bool)

    def skip(row: Any) -> str:
        plain[row.number - 1] = False
        return "skip"

    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(content), column_names=names),
            arrow_csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=skip
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowException:
        return None
    if len(cells) != plain.sum() or 2 * len(cells) < count:
        return None

    def blank(column: Any) -> Any:
        return (pc.binary_length(column).to_numpy() == 0) | pc.utf8_is_space(column).to_numpy()

    odd, width = blank(cells[1]), len(table.names)
    for column in cells.columns[2:]:
        odd = odd & blank(column) if odd.any() else odd
    for column in cells.columns[width:]:
        odd = odd | ~blank(column)
    starts = pc.unique(cells[0])
    starts = starts.filter(pc.match_substring_regex(starts, table.doubtful_start))
    odd = odd | pc.is_in(cells[0], starts).to_numpy() if len(starts) else odd
    cells = cells.select(range(width))
    found = (cells.filter(~odd) if odd.any() else cells).to_pandas(types_mapper=pd.ArrowDtype)
    return found.set_axis(
        range(count) if len(found) == count else np.flatnonzero(plain)[~odd]
    ).set_axis(range(width), axis=1)


class _FixedWidths:
    """Puts a delimiter between aligned columns, where splitting at blanks would go wrong."""

    def __init__(self, line: int, header: str, names: list[str]) -> None:
        self.line, self._header, self._names = line, header, names

    @classmethod
    def found(cls, text: str, layout: FileLayout) -> "_FixedWidths | None":
        lines = [line.rstrip("\r\n") for line in _lines(text)]
        sample = first_rows(enumerate(map(str.split, lines), start=1), layout)
        for line in _possible_headers(sample, layout):
            header = lines[line - 1]
            body = [each for each in lines[line:] if _is_row(each, header)]
            if any('"' in each for each in [header, *body[:_SAMPLE]]):
                return None
            words = header.lstrip("# ").split()
            if all(len(each.split()) == len(words) for each in body):
                return cls(line, header, words)
            if cells := cut_columns(header, body):
                return cls(line, header, cells[0])
        return None

    def cut(self, text: str, above: int = 0) -> str:
        """Delimited text with as many lines, of which the first `above` end with the header."""
        lines = [line.rstrip("\r\n") for line in _lines(text)]
        body = [k for k in range(above, len(lines)) if _is_row(lines[k], self._header)]
        rows = [lines[k].split() for k in body]
        if any(len(row) != len(self._names) for row in rows):
            cells = cut_columns(self._header, [lines[k] for k in body])
            rows = cells[1:] if cells and cells[0] == self._names else rows
        found = dict(zip(body, rows, strict=True))
        heading = [name or f"column {k}" for k, name in enumerate(self._names, start=1)]
        for k, line in enumerate(lines):
            if k not in found:
                found[k] = heading if line == self._header else re.split("  +", line.strip())
            lines[k] = "" if is_rule(line.split() or [""]) else _CUT.join(found[k])
        return "\n".join([*lines, ""])


def _is_row(line: str, header: str) -> bool:
    words = line.split()
    return line != header and line[:1] != "#" and any(map(looks_like_value, words))


def _possible_headers(sample: list[Row], layout: FileLayout) -> list[int]:
    """The usual guess counts words, which misleads here. The line above the values may be it."""
    lines = []
    with suppress(InputError):
        lines.append(sample[header_position(sample, layout)])
    texts = [row for row in sample if not any(map(looks_like_value, row[1]))]
    ends = [line for line, _ in texts[1:]] + [sample[-1][0] + 1] if texts else []
    if texts and not layout.header_line:
        above = texts[int(np.argmax(np.subtract(ends, [line for line, _ in texts])))]
        lines.insert(0 if lines and lines[0] not in texts else 1, above)
    return [line for line, words in lines if len(words) > 1]
