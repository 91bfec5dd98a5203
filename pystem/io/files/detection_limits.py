"""Values beyond a detection limit that another column marks, as "Not Detected" or "<" does.

Each becomes a cell such as "<0.5" in the column of values, and is then read as any such cell is.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError, warn
from pystem.io.files.cells import NO_NUMBER_WORDS, CodedColumn, line_of
from pystem.io.files.numbers import readings
from pystem.io.files.quantities import heading_key, is_unit_heading, plain_unit

_LIMIT = r"(lo[dq]|m?dl|rl|bg|ng|([\w/ ]+ )?limit)"
_SIGNS = {
    "<": re.compile(
        rf"(<=?|≤) ?{_LIMIT}?|no[nt][ -]?detect(ed|s)?|nd|bdl|(present )?(below|less than) {_LIMIT}"
        r"|below detection|nicht nachweisbar"
    ),
    ">": re.compile(rf"(>=?|≥) ?{_LIMIT}?|(present )?(above|greater than) {_LIMIT}"),
}
_MARK_HEADING = re.compile(
    r"detect|remark|rmk|qualif|flag|censor|condition|symbo+l|sign$|operator|zeichen|segno"
)
_VALUE_HEADING = re.compile(
    r"(numeri\w+|reported|measured)?(results?|measure(ment)?|value|va|conc(entration)?|(mess)?wert"
    r"|valore?|valeur|waarde|resultat)+"
)
_LIMIT_HEADING = re.compile(r"limit|grenze|(lo[dq]|mdl)$|^(dl|rl)$|(rpt|reporting)lev")


def with_marked_limits(
    cells: pd.DataFrame, wanted: Collection[str] | None, censored: str | None
) -> pd.DataFrame:
    """The raw cells, with the marks moved into the `wanted` columns of values; None wants all."""
    once = list(cells.columns[~cells.columns.duplicated(keep=False)])
    for marker in (name for name in once if _MARK_HEADING.search(heading_key(name))):
        marks = CodedColumn.of(cells[marker])
        signs = np.array([_sign(text) for text in marks.texts], object)[marks.codes]
        if not len(rows := np.flatnonzero(signs)):
            continue
        owner = _owner(cells[once], marker, rows)
        if owner is None and (censored is not None or wanted is None):
            warn(
                f"{marks.where(marks.codes[rows[0]])} marks a value beyond a detection limit, but "
                "no name shows in which column. The marks were not applied. Name the column after "
                "that of the values, as in no3 and no3_flag."
            )
        if owner is None or (wanted is not None and owner not in wanted):
            continue
        values = _limits(cells[once], owner, rows)
        unknown = {"missing": "", "zero": "0"}.get(censored or "", "ND")
        written = cells[owner].to_numpy(object, copy=True)
        written[rows] = [
            sign + value.lstrip("<>≤≥") if value else unknown if sign == "<" else sign
            for sign, value in zip(signs[rows], values, strict=True)
        ]
        kind = cells[owner].dtype if cells[owner].dtype.kind == "U" else object
        cells = cells.assign(**{owner: pd.Series(written, cells.index, kind)})
    return cells


def _sign(text: str) -> str:
    return next((sign for sign, words in _SIGNS.items() if words.fullmatch(text.casefold())), "")


def _texts(column: pd.Series) -> Array:
    """The cells as text, with "" for no value."""
    cells = CodedColumn.of(column)
    texts = ["" if text.casefold() in NO_NUMBER_WORDS else text for text in cells.texts]
    return np.asarray(np.array(texts, object)[cells.codes])


def _is_number(text: str) -> bool:
    return not np.isnan(readings(text.lstrip("<>≤≥ "))).all()


def _owner(cells: pd.DataFrame, marker: str, rows: Array) -> str | None:
    """The column that the marks describe: by its name, or as the one that is empty beside them."""
    keys = {name: heading_key(name) for name in cells.columns if name != marker}
    keys = {name: key for name, key in keys.items() if key and not _LIMIT_HEADING.search(key)}
    stem = re.sub(
        r"(flag|remark|rmk|qualifier|censor(ed)?|sign)(code|cd)?", "", heading_key(marker)
    )
    if named := [name for name, key in keys.items() if key == stem]:
        return str(named[0])
    texts = {name: _texts(cells[name]) for name in keys}
    numeric = [n for n in keys if all(_is_number(text) for text in texts[n][:200] if text)]
    if len(found := [name for name in numeric if _VALUE_HEADING.fullmatch(keys[name])]) != 1:
        found = [n for n in found or numeric if texts[n].any() and not texts[n][rows].any()]
    return str(found[0]) if len(found) == 1 else None


def _limits(cells: pd.DataFrame, owner: str, rows: Array) -> Array:
    """The limit in each marked row: its own value if it has one, or else a column of limits'."""
    values = _texts(cells[owner])[rows]
    names = [name for name in cells.columns if _LIMIT_HEADING.search(heading_key(name))]
    own = [name for name in names if heading_key(owner) in heading_key(name)]
    for name in own or names:
        limits = _texts(cells[name])[rows]
        lacking = np.array([not text or readings(text)[0] == 0 for text in values])
        taken = lacking & np.array([_is_number(text) for text in limits])
        if taken.any():
            _check_unit(cells, name, rows[taken])
            values = np.where(taken, limits, values)
    return values


def _check_unit(cells: pd.DataFrame, limits: str, rows: Array) -> None:
    """A limit's unit, in the column after it, must be one that the values have."""
    after = cells.columns[cells.columns.get_loc(limits) + 1 :][:1]
    names = [n for n in cells.columns if re.search("unit", heading_key(n)) or is_unit_heading(n)]
    if not len(after) or after[0] not in names or not _LIMIT_HEADING.search(heading_key(after[0])):
        return
    others = [name for name in names if not _LIMIT_HEADING.search(heading_key(name))]
    usual = {plain_unit(text) for name in others for text in set(_texts(cells[name])) if text}
    for row, unit in zip(rows, _texts(cells[after[0]])[rows], strict=True):
        if unit and usual and plain_unit(unit) not in usual:
            raise InputError(
                f"The detection limit in {line_of(cells.index.rename('line'), row)} is in {unit}, "
                "which no value is. Convert it to the values' unit."
            )
