"""Python values in R's file format, with a model laid out as R Stem lays out its own."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem.compat._model import (
    AnyModel,
    Model,
    checked_as,
    checked_estimates,
    spelling_of,
    version_of,
)
from pystem.compat._rarray import dimnames_of, is_numbering
from pystem.compat._stem2.control import STEM_control
from pystem.errors import InputError, require_extra

_LARGEST_INTEGER = 2**31 - 1
_R_NA = np.uint64(0x7FF00000000007A2).view(np.float64)
_SCALARS = (str, int, float, complex, np.generic, datetime.date, datetime.timedelta, pd.Period)


@dataclass(frozen=True)
class _Object:
    """An R vector, as a flat array, or an R list, as a list; with R's attributes."""

    values: Any
    attributes: dict[str, Any]


def serialized(value: Any, file_type: str) -> bytes:
    """The uncompressed contents of an "rds" file, or of an "rda" file of a dict's items."""
    conversion = require_extra("rdata.conversion", "files")
    unparser = require_extra("rdata.unparser", "files")
    if file_type == "rda":
        tree = {name: _object(item, name) for name, item in value.items()}
    else:
        tree = _object(value, "obj")
    converter = conversion.ConverterFromPythonToR(constructor_dict={_Object: _construct})
    contents = converter.convert_to_r_data(tree, file_type=file_type)
    return bytes(unparser.unparse_data(contents, file_type=file_type))


def _construct(item: _Object, converter: Any) -> Any:
    node = converter.convert_to_r_object(item.values)
    if item.attributes:
        node.attributes = converter.convert_to_r_attributes(item.attributes)
        node.info.attributes, node.info.object = True, "class" in item.attributes
    return node


def _object(value: Any, path: str) -> Any:
    """`path` is where the value sits, in R's notation, for errors."""
    if value is None or isinstance(value, _Object):
        return value
    if isinstance(value, AnyModel):
        return _list(_stem_layout(value), path, {"class": spelling_of(value).r_class})
    if isinstance(value, STEM_control):
        return _list(value, path, {"class": "STEM_control"})
    if isinstance(value, Mapping):
        return _list(value, path, {})
    if isinstance(value, list | tuple):
        return [_object(item, f"{path}[[{place}]]") for place, item in enumerate(value, start=1)]
    if isinstance(value, pd.DataFrame):
        return _data_frame(value, path)
    if value is pd.NA:
        return _vector(pd.Series([value], dtype="boolean"), path)
    if isinstance(value, _SCALARS):
        return _vector(pd.Series([value]), path)
    if isinstance(value, np.ndarray | pd.Series):
        return _array(value, path)
    if isinstance(value, range | pd.Index | pd.api.extensions.ExtensionArray):
        return _vector(pd.Series(value), path)
    raise InputError(
        f"{path} is a {type(value).__name__}, for which R has no form. R's files take what "
        "pystem.compat returns, numbers, text, dates, arrays, tables, and lists or dicts of these. "
        "Use pystem.save for the results of a native model."
    )


def _stem_layout(model: AnyModel) -> dict[str, Any]:
    """The model's items, with the types that R Stem gives them."""
    checked = checked_as(version_of(model), model)
    checked.skeleton.p = float(checked.skeleton.p)
    items = {**model, **checked}
    if "estimates" in model:
        items["estimates"] = estimates = checked_estimates(model, "saveRDS")
        n, p = estimates.y_smoothed.shape
        series = {
            "dim": np.array([n, p]),
            "dimnames": [None, _texts([f"Series {j + 1}" for j in range(p)])],
            "tsp": np.array([1.0, n, 1.0]),
            "class": _texts(["mts", "ts", "matrix"] if p > 1 else ["ts"]),
        }
        estimates.y_smoothed = _Object(estimates.y_smoothed.ravel(order="F"), series)
    if "estimates" in model and isinstance(model, Model):
        counts = estimates.convergence_par
        counts.conv_par = np.array([[counts.conv_par]])
        counts.iterEM, counts.iterNR = float(counts.iterEM), counts.iterNR.astype(float)
    return items


def _list(items: Mapping[Any, Any], path: str, attributes: dict[str, Any]) -> _Object:
    names = _texts([re.sub(r"^\[\[\d+\]\]$", "", str(name)) for name in items])
    values = [_object(item, f"{path}${name}") for name, item in items.items()]
    return _Object(values, {"names": names, **attributes})


def _data_frame(table: pd.DataFrame, path: str) -> _Object:
    # R's row names must differ, and cannot be dates, so such an index becomes a column.
    index = table.index
    if index.nlevels > 1 or not index.is_unique or index.hasnans or _holds_times(index):
        table = table.reset_index(allow_duplicates=True)
        index = table.index
    if is_numbering(index) or index.empty:
        rows = np.ma.array([0, -len(table)], mask=[True, False], dtype=np.int32)
    else:
        is_integer = index.dtype.kind in "iu" and np.abs(index).max() <= _LARGEST_INTEGER
        rows = index.to_numpy(np.int32) if is_integer else _texts(index)
    labels = dimnames_of(table)[1]
    names = _texts(table.columns if labels is None else labels)
    columns = [_vector(table.iloc[:, j], f"{path}${name}") for j, name in enumerate(names)]
    return _Object(columns, {"names": names, "class": "data.frame", "row.names": rows})


def _holds_times(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")


def _array(value: Any, path: str) -> _Object:
    flat = value if isinstance(value, pd.Series) else value.ravel(order="F")
    vector, axes = _vector(pd.Series(flat), path), dimnames_of(value)
    labels = [None if axis is None else _texts(axis) for axis in axes]
    shape: dict[str, Any] = {"dim": np.array(value.shape)} if value.ndim > 1 else {}
    if any(axis is not None for axis in axes):
        titles = ["" if axis is None else axis.name or "" for axis in axes]
        dimnames = _Object(labels, {"names": _texts(titles)} if any(titles) else {})
        shape |= {"dimnames": dimnames} if value.ndim > 1 else {"names": labels[0]}
    return _Object(vector.values, shape | vector.attributes)


def _vector(column: pd.Series, path: str) -> _Object:
    missing = column.isna().to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = np.ma.array(column.cat.codes.to_numpy(np.int32) + 1, mask=missing)
        classes = _texts(["ordered", "factor"] if column.cat.ordered else ["factor"])
        return _Object(codes, {"levels": _texts(column.cat.categories), "class": classes})
    match pd.api.types.infer_dtype(column):
        case "boolean":
            return _Object(np.ma.array(column.to_numpy(bool, na_value=False), mask=missing), {})
        case "integer" if all(abs(int(end)) <= _LARGEST_INTEGER for end in _ends(column)):
            return _Object(np.ma.array(column.fillna(0).to_numpy(np.int32), mask=missing), {})
        case "integer" if any(abs(int(end)) > 2**53 for end in _ends(column)):
            raise InputError(f"{path} has integers that R would round. Make them text first.")
        case "integer" | "floating" | "mixed-integer-float" | "integer-na" | "decimal":
            return _Object(_doubles(column), {})
        case "complex":
            return _Object(column.to_numpy(complex), {})
        case "string" | "empty":
            return _Object(_texts(column), {})
        case "datetime64" | "datetime" | "date":
            return _times(pd.DatetimeIndex(column))
        case "period":
            return _times(pd.PeriodIndex(column).to_timestamp())
        case "timedelta64" | "timedelta":
            seconds = _doubles(pd.TimedeltaIndex(column).total_seconds())
            return _Object(seconds, {"class": "difftime", "units": "secs"})
        case kind:
            raise InputError(
                f"{path} holds values of no one type that R has ({kind}). Convert them to numbers "
                "or to text."
            )


def _ends(column: pd.Series) -> list[Any]:
    present = column.dropna()
    return [present.min(), present.max()] if len(present) else []


def _times(times: pd.DatetimeIndex) -> _Object:
    """Midnights without a zone are R's Date. Other times are POSIXct, in UTC if they have none."""
    instants = times if times.tz is None else times.tz_convert(None)
    seconds = pd.Series((instants.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if times.tz is None and not (seconds.dropna() % 86400).any():
        return _Object(_doubles(seconds / 86400), {"class": "Date"})
    # A bare offset has no name that R knows. UTC keeps the instant.
    zone = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None) or "UTC"
    return _Object(_doubles(seconds), {"class": _texts(["POSIXct", "POSIXt"]), "tzone": zone})


def _doubles(column: Any) -> Any:
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), _R_NA, values)


def _texts(labels: Any) -> Any:
    index = pd.Index(labels)
    texts = index.astype(str).to_numpy(object, copy=True)
    texts[index.isna()] = None
    return texts
