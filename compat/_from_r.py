"""The objects that the rdata package parses from an R file, as Python values.

rdata's own conversion drops the class of a date, the shape and names of text, and the items of a
list whose names repeat. It is used only for what is not data, such as a formula.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystem.compat._model import (
    SPELLINGS,
    AnyModel,
    Estimates,
    Origin,
    checked_estimates,
    model_from_items,
)
from pystem.compat._rarray import named
from pystem.compat._rlist import RList
from pystem.compat._stem2.control import control_from_items
from pystem.errors import InputError, require_extra

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_NULLABLE = {"b": "boolean", "i": "Int32", "U": "string", "O": "string"}


class Reader:
    """Converts the objects of one parsed file. The fits among them are given `origin`."""

    def __init__(self, parsed: Any, origin: Origin) -> None:
        self._parsed, self._origin = parsed, origin
        self._conversion = require_extra("rdata", "files").conversion

    def read(self, node: Any) -> Any:
        """The Python value of an R object; InputError if it has none."""
        try:
            return self._value(node)
        except InputError:
            raise
        except Exception as error:  # An object can hold anything, whatever its class claims.
            raise InputError(
                f"This R object cannot be converted ({error!r}). Save its parts instead."
            ) from error

    def pairs(self, node: Any) -> dict[str, Any]:
        """The objects of a pairlist by name, not yet converted."""
        found = {}
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            found[self._text(symbol.value)], node = node.value
        return found

    def _value(self, node: Any) -> Any:
        value = self._vector(node)
        if isinstance(value, np.ma.MaskedArray):
            value = named(_floats(value), self._dimnames(node, value.ndim))
        if isinstance(value, np.ndarray) and value.shape == (1,):
            return value.item()
        return value[0] if isinstance(value, pd.Index) and len(value) == 1 else value

    def _vector(self, node: Any) -> Any:
        """Like `_value`, but a vector of length one stays one, and missing integers are masked."""
        kind, attribute = node.info.type.name, self._attributes_of(node)
        if kind == "CLO":
            raise InputError("An R function cannot be read; write it again in Python.")
        if kind == "RAW":
            return node.value
        if kind == "VEC":
            return self._list(node.value, attribute)
        if kind not in ("LGL", "INT", "REAL", "CPLX", "STR"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Missing constructor for R class")
                return self._conversion.convert(replace(self._parsed, object=node))
        values = node.value
        if kind == "STR":
            values = np.array([self._text(each) for each in values], None if values else str)
        values = values.astype(values.dtype.newbyteorder("="))
        for name in attribute("class"):
            if name in _CLASSES:
                return _CLASSES[name](values, attribute)
        if len(shape := attribute("dim")):
            values = values.reshape(shape, order="F")
        return (
            values if np.ma.is_masked(values) else named(values, self._dimnames(node, values.ndim))
        )

    def _list(self, nodes: list[Any], attribute: Callable[[str], Any]) -> Any:
        names, classes = list(attribute("names")), list(attribute("class"))
        if "data.frame" in classes:
            return _data_frame(names, list(map(self._vector, nodes)), attribute("row.names"))
        if "POSIXlt" in classes:
            return _from_fields(dict(zip(names, map(self._vector, nodes), strict=True)), attribute)
        if not isinstance(attribute("names"), np.ndarray):
            return list(map(self._value, nodes))
        items = RList()
        for position, (name, node) in enumerate(zip(names, nodes, strict=True), start=1):
            items[str(name) if name and name not in items else f"[[{position}]]"] = self._value(
                node
            )
        for version, spelling in SPELLINGS.items():
            if spelling.r_class in classes:
                return self._model(items, version)
        return control_from_items(items) if "STEM_control" in classes else items

    def _model(self, items: RList, version: type[AnyModel]) -> AnyModel:
        model = model_from_items(items, version)
        if "estimates" in model:
            model.estimates = Estimates(checked_estimates(model, "load"), self._origin)
        return model

    def _dimnames(self, node: Any, ndim: int) -> list[pd.Index | None]:
        attributes = self.pairs(node.attributes)
        names = [self._labels(attributes.get("names"))] if ndim == 1 else [None] * ndim
        if axes := attributes.get("dimnames"):
            titles = self._labels(self.pairs(axes.attributes).get("names"))
            names = [
                self._labels(axis, None if titles is None else titles[position] or None)
                for position, axis in enumerate(axes.value)
            ]
        if "index" in attributes and "zoo" in self._attributes_of(node)("class"):
            names[0] = self._series_times(attributes["index"])
        return names

    def _series_times(self, node: Any) -> pd.Index:
        """The index of a zoo series. That of an xts series is seconds, with its class beside it."""
        times, attribute = self._vector(node), self._attributes_of(node)
        if len(attribute("tclass")) and not isinstance(times, pd.Index):
            times = _CLASSES["POSIXct"](times, attribute)
            return times.tz_localize(None) if "Date" in attribute("tclass") else times
        return pd.Index(times)

    def _attributes_of(self, node: Any) -> Callable[[str], Any]:
        """A function that gives an attribute's vector, or () if there is none."""
        attributes = self.pairs(node.attributes)
        return lambda name: self._vector(attributes[name]) if name in attributes else ()

    def _labels(self, node: Any, title: str | None = None) -> pd.Index | None:
        if node is None or node.info.type.name != "STR":
            return None
        return pd.Index([self._text(each) for each in node.value], name=title)

    def _text(self, node: Any) -> Any:
        return self._conversion.convert_char(node, default_encoding=self._encoding(node.value))

    def _encoding(self, text: bytes | None) -> str:
        """That of unmarked text. Files from before R 3.5 do not name it."""
        try:
            (text or b"").decode(encoding := self._parsed.extra.encoding or "utf-8")
        except (UnicodeDecodeError, LookupError):
            return "latin-1"
        return encoding


def _floats(values: Any) -> Any:
    """Doubles with NaN for NA. R's own NA is a signalling NaN, at which NumPy would warn."""
    floats = np.ma.filled(values.astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _data_frame(names: list[str], columns: list[Any], row_names: Any) -> pd.DataFrame:
    # R's own numbering of n rows is stored as (NA, -n).
    is_numbering = np.ma.is_masked(row_names) and len(row_names) == 2
    index = pd.RangeIndex(1, abs(row_names[1]) + 1) if is_numbering else pd.Index(row_names)
    pieces = [pd.DataFrame(index=range(len(index)))]
    for name, column in zip(map(str, names), columns, strict=True):
        if isinstance(column, np.ndarray) and column.ndim == 2:  # As scale() leaves one.
            parts = pd.DataFrame(column).rename(columns=lambda j, name=name: f"{name}.{j + 1}")
            pieces.append(parts.set_axis([name], axis=1) if parts.shape[1] == 1 else parts)
        elif isinstance(column, pd.DataFrame):
            pieces.append(column.reset_index(drop=True).add_prefix(f"{name}."))
        elif isinstance(column, RList):
            pieces.append(pd.Series([column[key] for key in column], name=name))
        elif isinstance(column, np.ndarray) and column.dtype.kind in _NULLABLE:
            pieces.append(pd.Series(column.tolist(), dtype=_NULLABLE[column.dtype.kind], name=name))
        else:
            pieces.append(pd.Series(column, name=name))
    return pd.concat(pieces, axis=1).set_axis(index)


def _microseconds(seconds: Any, kind: str) -> Any:
    """Datetimes ("M") or durations ("m"). What is missing or infinite is NaT."""
    ticks = np.round(_floats(seconds) * 1e6)
    return np.where(np.isfinite(ticks), ticks, np.nan).astype(f"{kind}8[us]")


def _zone(attribute: Callable[[str], Any]) -> str:
    """R shows a time without a zone in the machine's own, which the file does not record."""
    zone = str(next(iter(attribute("tzone")), "")) or "UTC"
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError):
        raise InputError(
            f'Its time zone {zone!r} is not known here. In R, set attr(x, "tzone") <- "UTC".'
        ) from None
    return zone


def _from_fields(fields: dict[str, Any], attribute: Callable[[str], Any]) -> pd.DatetimeIndex:
    """A POSIXlt, which holds the time on the clock."""
    year, month, day, hour, minute, second = (
        _floats(fields[name]) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = (12 * (year - 70) + month).astype("M8[M]")
    clock = months + _microseconds(((day - 1) * 24 + hour) * 3600 + minute * 60 + second, "m")
    summer = np.broadcast_to(_floats(fields["isdst"]) > 0, clock.shape)
    return pd.DatetimeIndex(clock).tz_localize(_zone(attribute), summer, nonexistent="NaT")


def _factor(codes: Any, attribute: Callable[[str], Any]) -> pd.Categorical:
    levels = np.array([None, *attribute("levels").tolist()])
    return pd.Categorical(
        levels[np.ma.filled(codes, 0)],
        [level for level in levels if level is not None],
        ordered="ordered" in attribute("class"),
    )


def _periods(years: Any, per_year: int, frequency: str) -> pd.PeriodIndex:
    months = np.round((_floats(years) - 1970) * per_year) * (12 // per_year)
    return pd.DatetimeIndex(months.astype("M8[M]").astype("M8[us]")).to_period(frequency)


def _long_integers(doubles: Any, _: object) -> Any:
    integers = doubles.view(np.int64)
    return pd.Index(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))


# R's classes of vector whose numbers are only codes.
_CLASSES: dict[str, Callable[[Any, Callable[[str], Any]], Any]] = {
    "factor": _factor,
    "Date": lambda days, _: pd.DatetimeIndex(_microseconds(np.floor(_floats(days)) * 86400, "M")),
    "POSIXct": lambda seconds, attribute: pd.DatetimeIndex(
        _microseconds(seconds, "M"), tz="UTC"
    ).tz_convert(_zone(attribute)),
    "difftime": lambda amounts, attribute: pd.TimedeltaIndex(
        _microseconds(_floats(amounts) * _SECONDS[attribute("units")[0]], "m")
    ),
    "yearmon": lambda years, _: _periods(years, 12, "M"),
    "yearqtr": lambda years, _: _periods(years, 4, "Q"),
    "integer64": _long_integers,
}
