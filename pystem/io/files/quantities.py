"""Noticing that one column of values stacks several quantities, or several units.

Only words can show it: the heading of the column that tells them apart, or its cells.
"""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pystem.data.columns import listing
from pystem.errors import InputError, warn
from pystem.io.files.cells import NO_NUMBER_WORDS, CodedColumn

_QUANTITY_HEADING = re.compile(
    r"(air|nome?|name|cod(e|ice|igo)?|id|tipo|observed)*(d[eiu]l?)?"
    r"(param(et(er|re|ro))?|parm|pollutant|polluant|poluente|contaminante?|inquinante|schadstoff"
    r"|variable|variabile|[ck]omponente?|analyte|determinand|characteristic|substance|compound"
    r"|constituent|element|magnitud|grandeur|grandezza|messgro(ss|ß)e|grootheid|measurand|property"
    r"|datatype|statistic|tiposensore)((short)?name|code|cd|id|label|type|formula|notation)?"
)
_UNIT_HEADING = re.compile(
    r".*(units?|uom|einheit|unita|unite|unidade?s?|eenheid)"
    r"((of|d[ei]?)?(measure(ment)?|misura|mesure|medida)|name|code)?"
)
_QUANTITY = re.compile(
    r"(.* )?(pm ?(10|2 ?5|1|coarse)|no2|nox|o3|so2|co2|ch4|nh3|h2s|c6h6|o[zs]on[eo]?|benz[eo][nl]e?"
    r"|(nitrogen|sul(f|ph)ur|carbon) (di|mon)oxide|nitric oxide|black carbon|stickstoff\w*oxid"
    r"|t(max|min|avg|mean)|prcp|temperatur[ea]?|precipitation|rainfall|humidity|wind ?speed"
    r"|discharge|nitrate|phosphate|ammonium|dissolved oxygen|turbidity)( .*)?"
)
_SHORT_QUANTITIES = {"co", "no", "bc", "pb", "ph", "rh", "ws", "wd", "temp", "lead", "snow", "snwd"}
_UNIT = re.compile(r"[unmp]?g/(m3|l|kg)|pp[mbt][vc]?|°[cf]|[hk]pa|m/s|km/h|(m3|ft3)/s|cfs")
_PLAIN_UNIT = re.compile(r"[cmk]?m|in|ft|[cfk%]|k?g|mph|kn(ots)?|celsius|fahrenheit|kelvin|.+/.+")
_UNIT_SPELLINGS = {
    r"\s*[(\[].*": "",
    r"[μµ]|micro": "u",
    "milli": "m",
    "nano": "n",
    r"gram(me)?s?": "g",
    r"cubic met(er|re)|m\^3|mc$": "m3",
    r"lit(er|re)": "l",
    r"parts per million": "ppm",
    r"parts per billion": "ppb",
    r"deg(rees?)? ?|º": "°",
    r" per ": "/",
    r"[ .*]?m\^?-3": "/m3",
    r"[ .*]?([ls])\^?-1": r"/\1",
    r"(?<=°[cf])[a-z]+| ": "",
}
_LOOKED_AT = 50


def telling_columns(cells: pd.DataFrame) -> list[str]:
    """The columns that may say what a row measures, or in which unit."""
    once = ~cells.columns.duplicated(keep=False)
    sample = cells.iloc[:: max(1, len(cells) // _LOOKED_AT)].to_numpy(object)
    return [
        name
        for name, column in zip(cells.columns[once], sample.T[once], strict=True)
        if _QUANTITY_HEADING.fullmatch(heading_key(name))
        or is_unit_heading(name)
        or any(_is_telling(c) for c in column if isinstance(c, str) and not c[:1].isdigit())
    ]


def is_unit_heading(name: str) -> bool:
    return _UNIT_HEADING.fullmatch(heading_key(name)) is not None


def check_one_quantity(
    told: pd.DataFrame, values: Collection[str], chosen: Collection[str], strict: bool
) -> None:
    """Refuse rows that are of several quantities or units, or else warn of them.

    `told` holds the telling columns, and `values` names the columns of values. The user has
    `chosen` to pool, or to keep apart, what some of those tell apart.
    """
    is_named = any(_QUANTITY.fullmatch(plain_words(name)) for name in values)
    found = {}
    for name, column in told.items():
        cells = CodedColumn.of(column)
        meanings = _units(name, cells.texts, values)
        if meanings is None and not is_named:
            meanings = _quantities(name, cells.texts)
        if meanings is not None:
            found[name] = cells, pd.factorize(np.array(meanings, object))[0][cells.codes]
    groups = [codes for name, (_, codes) in found.items() if name in chosen]
    # Quantities come before units, and their names before their codes.
    for name in sorted(found, key=lambda n: (is_unit_heading(n), found[n][0].texts[0].isdigit())):
        cells, codes = found[name]
        kinds = pd.Series(codes).where(codes >= 0).groupby(groups or np.zeros(len(codes), int))
        if name in chosen or not (kinds.min() < kinds.max()).any():
            continue
        shown = [cells.texts[k] for k in pd.unique(cells.codes[codes >= 0])]
        what = "units" if _units(name, cells.texts, values) else "quantities"
        message = (
            f"The rows are of several {what}: the column {name!r} holds {listing(shown)}. Choose "
            f"one, as in where={{{name!r}: {shown[0]!r}}}; or list those that belong together."
        )
        if strict:
            raise InputError(message)
        warn(message)
        return


def _units(name: str, texts: list[str], values: Collection[str]) -> list[str | None] | None:
    """Each cell's unit in one spelling; None if this is not the column of the values' units."""
    units = [None if text.casefold() in NO_NUMBER_WORDS else plain_unit(text) for text in texts]
    known = list(filter(None, units))
    if not is_unit_heading(name):
        return units if known and all(map(_UNIT.fullmatch, known)) else None
    owner = re.sub(r"units?$", "", heading_key(name))
    if _QUANTITY.fullmatch(owner) or re.search("alt|elev|height|depth|coord", owner):
        return units if owner in map(heading_key, values) else None
    return units if any(_UNIT.fullmatch(u) or _PLAIN_UNIT.fullmatch(u) for u in known) else None


def _quantities(name: str, texts: list[str]) -> list[str | None] | None:
    """Each cell's quantity in one spelling; None if the column does not name quantities."""
    words = [None if text.casefold() in NO_NUMBER_WORDS else plain_words(text) for text in texts]
    distinct = set(filter(None, words))
    # A "data type" of single letters says how the values were made, and not what they are.
    is_method = heading_key(name) == "datatype" and all(len(word) == 1 for word in distinct)
    if is_method or not _QUANTITY_HEADING.fullmatch(heading_key(name)):
        # The names of methods or standards may all mention one quantity, and a list several.
        named = [match[2] for word in distinct if (match := _QUANTITY.fullmatch(word))]
        kinds = {each.replace(" ", "") for each in named} | (distinct & _SHORT_QUANTITIES)
        is_list = any(re.search(r"[,;] ?[^\W\d]", text) for text in texts)
        if not named or len(kinds) < 2 or is_list or len(distinct) > 10 * len(kinds):
            return None
    return [word and word.replace(" ", "") for word in words]


@lru_cache(maxsize=4096)
def _is_telling(text: str) -> bool:
    return len(text) < 80 and bool(
        _QUANTITY.fullmatch(plain_words(text)) or _UNIT.fullmatch(plain_unit(text))
    )


def plain_unit(text: str) -> str:
    """A unit in one spelling, such as ug/m3."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°").strip("[]() ")).casefold()
    for spelling, usual in _UNIT_SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    return text


def plain_words(text: Any) -> str:
    """In lower case, without accents or punctuation."""
    letters = unicodedata.normalize("NFKD", str(text)).casefold()
    return " ".join(re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", letters)))


def heading_key(name: str) -> str:
    """A heading as one plain word."""
    return plain_words(name).replace(" ", "")
