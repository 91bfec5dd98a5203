"""Columns that stand under each other, so that a cell may hold blanks or be empty."""

import re
from itertools import pairwise

import numpy as np

from pystem.io.files.cells import looks_like_value

_LONGEST_LINE = 20_000
_Span = tuple[int, int]


def cut_columns(header: str, lines: list[str]) -> list[list[str]] | None:
    """The header's names and then each line's cells; None if the lines do not form columns.

    A column ends where every line has a blank. The header is matched by position if it lines up
    with the columns, and else by order.
    """
    header = re.sub(r"^( *)#", r"\1 ", header)
    if not lines or (width := max(map(len, [header, *lines]))) > _LONGEST_LINE:
        return None
    used = np.zeros(width, bool)
    for start in range(0, len(lines), 1000):
        codes = np.array(lines[start : start + 1000], f"U{width}").view(np.uint32)
        used |= (codes.reshape(-1, width) > ord(" ")).any(axis=0)
    spans = _spans("".join(np.where(used, "x", " ")))
    numeric = {s for s in spans if all(map(looks_like_value, _words(lines[:1000], s)))}
    columns = _by_position(header, spans, numeric)
    columns = columns or _by_order(header.split(), spans, numeric, min(map(len, lines)))
    if columns is None or len(columns) < 2:
        return None
    # Numbers that blanks merely separate can by chance leave a few gaps in common.
    for _, (start, end) in columns:
        cells = [line[start:end].split() for line in lines[:1000]]
        if any(len(words) > 1 and all(map(_is_number, words)) for words in cells):
            return None
    rows = [[line[start:end].strip() for _, (start, end) in columns] for line in lines]
    return [[name for name, _ in columns], *rows]


def _by_position(
    header: str, spans: list[_Span], numeric: set[_Span]
) -> list[tuple[str, _Span]] | None:
    both = list(header.ljust(spans[-1][1]))
    for start, end in spans:
        both[start:end] = "x" * (end - start)
    columns: list[_Span] = []
    for start, end in _spans("".join(both)):
        named = bool(header[start:end].strip())
        if columns:
            before, gap = columns[-1]
            empty = not _within(spans, start, end) or not _within(spans, before, gap)
            # A name of several words, or a text of several words below a short name.
            remark = _within(spans, before, gap)[-1:] and start - gap > 1 and end == spans[-1][1]
            if (not named and not remark) or (
                named and empty and start - len(header[:start].rstrip()) == 1
            ):
                start = columns.pop()[0]
        columns.append((start, end))
    for start, end in columns:
        inside = _within(spans, start, end)
        is_time = len(inside) == 2 and inside[1][0] - inside[0][1] == 1
        if not (start or header[:end].strip()) or (len(numeric & set(inside)) > 1 and not is_time):
            return None
        if len(inside) > 1 and len(header[start:end].split()) > 1 and inside[-1] in numeric:
            return None
    return [(" ".join(header[start:end].split()), (start, end)) for start, end in columns]


def _by_order(
    names: list[str], spans: list[_Span], numeric: set[_Span], width: int
) -> list[tuple[str, _Span]] | None:
    """A gap of one blank after text may lie between two words of a cell."""
    within_text = [b for a, b in pairwise(spans) if b[0] - a[1] == 1 and a not in numeric]
    if len(spans) != len(names) and len(spans) - len(within_text) <= len(names):
        starts = [span[0] for span in spans if span not in within_text]
        spans = list(pairwise([*starts, spans[-1][1]]))
    # Behind a column of text, the last one may be blank throughout, if the lines leave it room.
    if len(spans) == len(names) - 1 and spans[-1] not in numeric and width > spans[-1][1] + 1:
        spans = [*spans, (spans[-1][1], width)]
    return list(zip(names, spans, strict=True)) if len(spans) == len(names) else None


def _spans(text: str) -> list[_Span]:
    return [word.span() for word in re.finditer(r"[^ ]+", text)]


def _within(spans: list[_Span], start: int, end: int) -> list[_Span]:
    return [span for span in spans if start <= span[0] < end]


def _words(lines: list[str], span: _Span) -> list[str]:
    return [word for line in lines if (word := line[span[0] : span[1]].strip())]


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[+-]?[\d.,]+", word) is not None
