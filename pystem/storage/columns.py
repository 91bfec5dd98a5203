"""The stored forms of pandas' scalars, columns, indexes and tables."""

import datetime
import decimal
import uuid
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pystem.io.archive import expect, expect_array
from pystem.storage import times
from pystem.storage.forms import Fields, Form, UnstorableError, record


def _write_nullable(values: Any) -> Fields:
    dtype = {"b": bool, "i": np.int64, "u": np.uint64, "f": float}[values.dtype.kind]
    missing = np.asarray(values.isna())
    numbers = np.zeros(len(values), getattr(values.dtype, "numpy_dtype", dtype))
    numbers[~missing] = np.asarray(values[~missing], dtype=dtype)
    return {"values": numbers, "missing": missing}


def _read_nullable(fields: Fields, _: object) -> Any:
    values = pd.array(expect_array(fields["values"], (None,), "values", "biuf"))
    values[expect_array(fields["missing"], (len(values),), "missing", "b")] = pd.NA
    return values


def _write_levels(values: Any) -> Fields:
    dtype = getattr(values, "dtype", None)
    text = dtype != np.dtype(object) and pd.api.types.is_string_dtype(dtype)
    nullable = getattr(dtype, "na_value", None) is pd.NA
    try:
        codes, levels = pd.factorize(np.asarray(values, dtype=object))
    except TypeError as error:
        raise UnstorableError(
            f"A column of lists or the like cannot be stored ({error})."
        ) from None
    return {
        "codes": codes.astype(np.int32),
        "levels": list(levels),
        "holds": "objects" if not text else "nullable_text" if nullable else "text",
    }


def _read_levels(fields: Fields, _: object) -> Any:
    levels = np.fromiter([*expect(fields["levels"], list, "levels"), np.nan], object)
    values = levels[expect_array(fields["codes"], (None,), "codes", "i")]
    # Whatever this release of pandas makes of text: "str" from 3.0 on, and objects before.
    dtypes = {"objects": object, "text": pd.Index([""]).dtype, "nullable_text": "string"}
    return column_of(pd.Series(values, dtype=dtypes[fields["holds"]]))


def _write_index(index: pd.Index) -> Fields:
    regular = isinstance(index, pd.DatetimeIndex) and index.freq is not None
    return {"values": column_of(index), "name": index.name, "regular": regular}


def _read_index(fields: Fields, _: object) -> pd.Index:
    values = fields["values"]
    index = pd.Index(values, values.dtype, name=fields["name"], tupleize_cols=False)
    return pd.DatetimeIndex(index, freq="infer") if fields["regular"] else index


def _read_table(fields: Fields, _: object) -> pd.DataFrame:
    index = expect(fields["index"], pd.Index, "index")
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({i: series_of(v, rows) for i, v in enumerate(fields["columns"])}, rows)
    return table.set_axis(index).set_axis(expect(fields["names"], pd.Index, "names"), axis=1)


def series_of(values: Any, index: Any, name: Any = None) -> pd.Series:
    """A column that was read, in exactly its stored type."""
    if len(expect(values, np.ndarray | ExtensionArray, "a column")) != len(index):
        raise ValueError("a column and its index differ in length")
    return pd.Series(values, index, values.dtype, name)


def column_of(labelled: Any) -> Any:
    """The values of a Series or an Index: a NumPy array, unless they need one of pandas'."""
    plain = isinstance(labelled.dtype, np.dtype) and labelled.dtype.kind not in "mM"
    return labelled.to_numpy() if plain else labelled.array


def _is_column(value: Any, kinds: str) -> bool:
    return isinstance(value, ExtensionArray) and value.dtype.kind in kinds


def _as_text(tag: str, cls: type, parse: Any) -> Form:
    return Form(tag, cls, lambda v: {"text": str(v)}, lambda f, _: parse(f["text"]))


# The first form that accepts a value is taken, so subclasses come first.
FORMS: list[Form] = [
    Form("missing", lambda v: v is pd.NA or v is pd.NaT, lambda _: {}, lambda *_: pd.NA),
    *times.FORMS,
    record("interval", pd.Interval, "left", "right", "closed"),
    _as_text("date", datetime.date, datetime.date.fromisoformat),
    _as_text("time", datetime.time, datetime.time.fromisoformat),
    _as_text("decimal", decimal.Decimal, decimal.Decimal),
    _as_text("uuid", uuid.UUID, uuid.UUID),
    Form("bytes", bytes, lambda v: {"text": v.hex()}, lambda f, _: bytes.fromhex(f["text"])),
    Form(
        "categories",
        pd.Categorical,
        lambda v: {"codes": v.codes, "levels": v.categories, "ordered": v.ordered},
        lambda f, _: pd.Categorical.from_codes(f["codes"], f["levels"], f["ordered"]),
    ),
    Form(
        "intervals",
        pd.arrays.IntervalArray,
        lambda v: {"left": v.left, "right": v.right, "closed": v.closed},
        lambda f, _: pd.arrays.IntervalArray.from_arrays(f["left"], f["right"], f["closed"]),
    ),
    Form("nullable", lambda v: _is_column(v, "biuf"), _write_nullable, _read_nullable),
    Form(
        "levels",
        lambda v: _is_column(v, "OSU") or (isinstance(v, np.ndarray) and v.ndim == 1),
        _write_levels,
        _read_levels,
    ),
    record("range_index", pd.RangeIndex, "start", "stop", "step", "name"),
    Form(
        "multi_index",
        pd.MultiIndex,
        lambda v: {"levels": [v.get_level_values(i) for i in range(v.nlevels)]},
        lambda f, _: pd.MultiIndex.from_arrays(f["levels"]),
    ),
    Form("index", pd.Index, _write_index, _read_index),
    Form(
        "series",
        pd.Series,
        lambda v: {"values": column_of(v), "index": v.index, "name": v.name},
        lambda f, _: series_of(f["values"], f["index"], f["name"]),
    ),
    Form(
        "table",
        pd.DataFrame,
        lambda v: {
            "index": v.index,
            "names": v.columns,
            "columns": [column_of(column) for _, column in v.items()],
        },
        _read_table,
    ),
]
