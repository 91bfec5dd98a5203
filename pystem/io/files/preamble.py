"""What stands above a file's header: labels with their values, and a table of stations."""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise, takewhile
from typing import Any

import pandas as pd

from pystem.data.columns import match_columns, spellings
from pystem.errors import InputError
from pystem.io.files.cells import CodedColumn, Row, filled, looks_like_value
from pystem.io.files.delimited import text_table
from pystem.io.files.formats import RawTable
from pystem.io.files.layout import FileLayout, is_rule
from pystem.io.files.stations import station_rows

_PAIR = re.compile(r"([^:=]*[^\W\d][^:=]*?)\s*[:=]\s*(\S.*)")
_IN_PROSE = re.compile(r"\b([^\W\d]{3,}) +(-?\d+\.\d+)\b")


def labels(raw: RawTable, wanted: Collection[str]) -> pd.DataFrame:
    """One row, with a column for each label. Its value is beside it, behind a colon, or below."""
    rows = [_uncommented(row) for _, row in raw.above]
    pairs = [pair for cells in rows for pair in _side_by_side(cells, raw.delimiter)]
    for k, (cells, below) in enumerate(pairwise(rows)):
        alone = k + 2 == len(rows) or raw.above[k + 2][0] > raw.above[k + 1][0] + 1
        if alone and len(cells) == len(below) > 2 and not any(map(looks_like_value, cells)):
            pairs = [*zip(cells, below, strict=True), *pairs]
    pairs += _IN_PROSE.findall("\n".join(" ".join(map(str, cells)) for cells in rows))
    found = pd.DataFrame([dict(reversed(pairs))], dtype=object)  # The first of a name counts.
    return match_columns(found, [name for name in wanted if name not in raw.cells])


def with_labels(cells: pd.DataFrame, found: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The cells, with a constant column for each of these names that is a label."""
    added = [name for name in names if name in found and name not in cells]
    return cells.assign(**{name: pd.Series(found[name][0], cells.index, object) for name in added})


def with_stations(raw: RawTable, wanted: Collection[str]) -> pd.DataFrame:
    """The file's cells, and after them the columns of a table of stations above its header."""
    cells = raw.cells
    for listed in _tables(list(raw.above), list(cells.columns), raw.delimiter):
        listed = match_columns(listed, [name for name in wanted if name not in cells])
        codes = CodedColumn.of(cells[key := listed.columns[0]])
        if (rows := station_rows(codes.texts, listed[key])[codes.codes]).max() >= 0:
            added = listed[listed.columns.difference(cells.columns, sort=False)]
            added = added.reset_index(drop=True).reindex(rows).set_axis(cells.index)
            return pd.concat([cells, added], axis=1)
    return cells


def _side_by_side(cells: list[Any], delimiter: str | None) -> Iterator[tuple[str, Any]]:
    if delimiter == " " and len(cells) == 1 and not _PAIR.fullmatch(cells[0]):
        cells = cells[0].rsplit(maxsplit=1)
    for k, cell in enumerate(map(str, cells)):
        if pair := _PAIR.fullmatch(cell):  # A comma in the value has split it.
            rest = takewhile(lambda each: ":" not in each, cells[k + 1 :] * (delimiter == ","))
            yield pair[1], ",".join([pair[2], *rest])
        elif k + 1 < len(cells) and (k == 0 or cell.endswith(":")):
            yield cell.rstrip(": "), cells[k + 1]


def _tables(above: list[Row], names: list[str], delimiter: str | None) -> Iterator[pd.DataFrame]:
    """The tables that share a column with the measurements. That one comes first."""
    shared = {spellings(name)[1]: name for name in names if names.count(name) == 1}
    for at, (line, row) in enumerate(above):
        words = _words(row)
        if len(words) < 3 or any(map(looks_like_value, words)):
            continue
        if not any(spellings(word)[1] in shared for word in [*words, *_uncommented(row)]):
            continue
        below = (each for each in above[at + 1 :] if not is_rule(_words(each[1]) or ["--"]))
        body = list(takewhile(lambda each: _describes_station(_words(each[1])), below))
        if body and (cells := _parsed([(line, row), *body], delimiter)) is not None:
            for name in [name for name in cells.columns if spellings(name)[1] in shared][:1]:
                codes = cells.pop(name).astype(str).str.rstrip(": ")
                cells.insert(0, shared[spellings(name)[1]], codes, allow_duplicates=True)
                yield cells.loc[:, ~cells.columns.duplicated()]


def _uncommented(row: list[Any]) -> list[Any]:
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
    return filled([cells[0].lstrip("# ") if isinstance(cells[0], str) else cells[0], *cells[1:]])


def _words(row: list[Any]) -> list[str]:
    return " ".join(map(str, _uncommented(row))).split()


def _describes_station(words: list[str]) -> bool:
    """It has a position, and is no line of a legend, such as "HH : hour, 1 to 24"."""
    return sum(map(looks_like_value, words)) >= 2 and words[1] not in ":="


def _parsed(rows: list[Row], delimiter: str | None) -> pd.DataFrame | None:
    """The rows may have been split rightly, or have a delimiter of their own."""
    lines = [[re.sub("^#", " ", str(row[0])), *row[1:]] for _, row in rows]
    index = pd.Index([line for line, _ in rows[1:]], name="line")
    try:
        if len(filled(lines[0])) > 2:
            names = [str(name).strip() for name in lines[0]]
            padded = [(line + [""] * len(names))[: len(names)] for line in lines[1:]]
            cells = pd.DataFrame(padded, index, names, object)
        else:
            text = "\n".join((delimiter or " ").join(map(str, line)) for line in lines)
            table, chunks, _ = text_table(iter([text.encode()]), FileLayout(header_line=1))
            cells = pd.concat([chunk.astype(object) for chunk in chunks]).sort_index()
            cells = cells.set_axis(table.names, axis=1).set_axis(index[cells.index - 2])
    except InputError:  # It was prose.
        return None
    return cells.loc[:, (cells.columns != "") & ~cells.columns.duplicated()].copy()
