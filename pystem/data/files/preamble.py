"""What stands above a file's header: labels with their values, and a table of stations."""

import re
from itertools import takewhile
from typing import Any

import pandas as pd

from pystem.data.columns import spellings
from pystem.data.files.cells import Row, filled, looks_like_value
from pystem.data.files.delimited import text_table
from pystem.data.files.layout import Layout, is_rule
from pystem.errors import InputError

_PAIR = re.compile(r"([^:=]*[^\W\d][^:=]*?)\s*[:=]\s*(\S.*)")


def labels(above: list[Row], delimiter: str | None) -> dict[str, Any]:
    """The value of each label, be it in the next cell or behind a colon. The first one counts."""
    found: dict[str, Any] = {}
    for _, row in above:
        cells = _uncommented(row)
        if delimiter == " " and len(cells) == 1 and not _PAIR.fullmatch(cells[0]):
            cells = cells[0].rsplit(maxsplit=1)
        for k, cell in enumerate(map(str, cells)):
            if pair := _PAIR.fullmatch(cell):
                rest = [] if delimiter != "," else list(takewhile(_is_no_label, cells[k + 1 :]))
                found.setdefault(pair[1], ",".join([pair[2], *rest]))
            elif k + 1 < len(cells) and (k == 0 or cell.endswith(":")):
                found.setdefault(cell.rstrip(": "), cells[k + 1])
    return found


def station_table(above: list[Row], names: list[str], delimiter: str | None) -> pd.DataFrame | None:
    """The cells of a table that shares a column with the measurements. That one comes first."""
    shared = {spellings(name)[1]: name for name in names}
    for at, (line, row) in enumerate(above):
        words = _words(row)
        if len(words) < 3 or any(map(looks_like_value, words)):
            continue
        if not any(spellings(word)[1] in shared for word in [*words, *_uncommented(row)]):
            continue
        body = [each for each in above[at + 1 :] if not is_rule(_words(each[1]) or ["--"])]
        body = list(takewhile(lambda each: _describes_station(_words(each[1])), body))
        if body and (cells := _parsed([(line, row), *body], delimiter)) is not None:
            for k, name in enumerate(cells.columns):
                if key := shared.get(spellings(name)[1]):
                    cells.insert(0, key, cells.pop(cells.columns[k]).astype(str).str.rstrip(": "))
                    return cells
    return None


def _uncommented(row: list[Any]) -> list[Any]:
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
    return filled([cells[0].lstrip("# ") if isinstance(cells[0], str) else cells[0], *cells[1:]])


def _words(row: list[Any]) -> list[str]:
    return " ".join(map(str, _uncommented(row))).split()


def _is_no_label(cell: Any) -> bool:
    return ":" not in str(cell)


def _describes_station(words: list[str]) -> bool:
    """It has a position, and is no line of a legend, such as "HH : hour, 1 to 24"."""
    return sum(map(looks_like_value, words)) >= 2 and words[1] not in ":="


def _parsed(rows: list[Row], delimiter: str | None) -> pd.DataFrame | None:
    """The rows may have been split rightly, or have a delimiter of their own."""
    lines = [[re.sub("^#", " ", str(row[0])), *row[1:]] for _, row in rows]
    index = pd.Index([line for line, _ in rows[1:]], name="line")
    try:
        if len(filled(lines[0])) > 2:
            cells = pd.DataFrame(lines[1:], index, dtype=object).fillna("")
            names = [str(name).strip() for name in lines[0]]
            cells = cells.reindex(columns=range(len(names))).set_axis(names, axis=1)
        else:
            text = "\n".join((delimiter or " ").join(map(str, line)) for line in lines)
            table, chunks, _ = text_table(iter([text]), Layout(header_line=1))
            cells = pd.concat([chunk.astype(object) for chunk in chunks]).sort_index()
            cells = cells.set_axis(table.names, axis=1).set_axis(index[cells.index - 2])
    except InputError:  # It was prose.
        return None
    return cells.loc[:, (cells.columns != "") & ~cells.columns.duplicated()].copy()
