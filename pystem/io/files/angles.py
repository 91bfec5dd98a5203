"""Angles in a file: coordinates in degrees, minutes and seconds, and means of directions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError, warn
from pystem.io.files.cells import CodedColumn
from pystem.io.files.quantities import plain_words

COORDINATE_HEADING = re.compile(r"lat(itude)?|lon(g(itude)?)?|lng", re.IGNORECASE)

_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([NSEW+−-]?) ?{_PART}(?:(?: ?[:°º] ?| ){_PART}(?:(?: ?[:'′’] ?| ){_PART})?)?"
    r"""[°º'′’"″”]* ?([NSEW]?)"""
)
_DIRECTION = re.compile(
    r"(.* )?(wd\d*|wd(ir|f\d)\d*|dd|drct|(wind|wave|current|gust)? ?dir(ection|ezione|eccion)?"
    r"|(wind)?richt[ui]ng|azimuth|bearing|heading|aspect)( .*)?"
)
_NO_DIRECTION = re.compile(r"\b(sd|std|stdev|sigma|ratio|rad(iation)?|solar|flag|qc|count)\b")


def in_decimal_degrees(cells: CodedColumn) -> CodedColumn:
    """Coordinates such as -000:27:00 or 51°12'36"N as numbers. The sign holds for all parts."""

    def degrees(position: int, cell: Any) -> Any:
        if not isinstance(cell, str) or not (found := _SEXAGESIMAL.fullmatch(cell)):
            return cell
        sign, *written, side = found.groups("")
        if not (side or sign.isalpha() or written[1]) or re.fullmatch(r"[-+\d]+ \d{3}\b.*", cell):
            return cell  # A plain number, or one with a blank between its thousands.
        parts = [float(part.replace(",", ".") or 0) for part in written]
        if max(parts[1:]) > 60 or parts[0] > 360:
            raise InputError(
                f"{cells.where(position)} is no angle in degrees, minutes and seconds."
            )
        negative = {sign, side} & {"-", "−", "S", "W"}
        return (parts[0] + parts[1] / 60 + parts[2] / 3600) * (-1 if negative else 1)

    if not any(re.search(r"[:°º NSEW]", str(cell)) for cell in cells.distinct):
        return cells
    return replace(cells, distinct=[degrees(k, cell) for k, cell in enumerate(cells.distinct)])


def is_direction(column: pd.Series) -> bool:
    """Whether a column's name and values show compass degrees, whose mean is taken on a circle."""
    words = plain_words(column.name)
    if not _DIRECTION.fullmatch(words) or _NO_DIRECTION.search(words):
        return False
    if (outside := column[(column < -180) | (column > 360)]).size:
        warn(
            f"{column.name!r} seems to hold directions, but has the value {outside.iloc[0]:g}, so "
            "it was averaged as plain numbers. If that is a code, name it in missing=."
        )
    return not outside.size and bool(column.max() > 31)  # Not radians, sectors or a month's days.


def mean_direction(column: pd.Series, groups: Array, rule: str) -> pd.Series:
    """Each group's "mean" or "median" direction, in [0, 360); NaN where the directions cancel."""
    angles = np.radians(column.astype(float))
    east, north = (part.groupby(groups).mean() for part in (np.sin(angles), np.cos(angles)))
    centre = np.degrees(np.arctan2(east, north)).where(np.hypot(east, north) > 1e-9)
    if rule == "median":
        centre += ((column - centre.to_numpy()[groups] + 180) % 360 - 180).groupby(groups).median()
    return centre.round(9) % 360
