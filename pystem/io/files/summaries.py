"""The totals and means that a spreadsheet has among or beside its measurements."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pystem.errors import warn
from pystem.io.files.cells import line_of

_LABEL = re.compile(
    r"(?:.*\s)?(?:(?:sub)?total[es]?|sum(?:me)?|somme|gesamt(?:ergebnis)?|mean|average|avg|median"
    r"|mittel(?:wert)?|moyenne|media|promedio|min(?:imum)?|max(?:imum)?|count)\s?[.:]?",
    re.IGNORECASE,
)


def is_summary_label(cell: Any) -> bool:
    """Whether a cell reads like "Total" or "Annual mean"."""
    return isinstance(cell, str) and _LABEL.fullmatch(cell.strip()) is not None


def without_summary_rows(cells: pd.DataFrame, site: str | None, time: str) -> pd.DataFrame:
    """Skip the rows that have such a label and no time. A station may well be called Media."""
    if cells[time].dtype.kind not in "OU":
        return cells
    rows = np.flatnonzero(cells[time].isin(list(filter(_is_no_time, cells[time].unique()))))
    places = [0, *np.flatnonzero(cells.columns.isin([site, time]))]
    labels = {
        row: label
        for row, candidates in zip(rows, cells.iloc[rows, places].to_numpy(), strict=True)
        if (label := next(filter(is_summary_label, candidates), None))
    }
    if not labels or len(labels) == len(cells):
        return cells
    lines = cells.index[list(labels)].unique()
    warn(
        f"{len(lines)} row(s) were skipped as summaries, such as {line_of(lines, 0)}: "
        f"{next(iter(labels.values())).strip()[:60]!r}."
    )
    return cells.iloc[np.delete(np.arange(len(cells)), list(labels))]


def _is_no_time(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip() or is_summary_label(cell)
    return pd.isna(cell) is True
