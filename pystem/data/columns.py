"""Finding and checking the columns of users' tables."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.ecosystem import dataset_table, is_xarray, locate_dataset, with_points
from pystem.errors import InputError, require_extra

_SHOWN = 12
_SEPARATORS = re.compile(r"[\s_.-]")
_UNITS = re.compile(r"[(\[][^(\[]*[)\]]$")


def as_table(data: Any, what: str) -> pd.DataFrame:
    """A DataFrame with its named index levels as columns. The caller's object is not changed."""
    if is_xarray(data):
        return dataset_table(data)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            scalars = isinstance(data, Mapping) and not any(map(np.ndim, data.values()))
            data = pd.DataFrame(data, index=[0] if scalars else None)
        except ValueError as error:
            raise InputError(f"{what} cannot be made into a table ({error}).") from error
    if not isinstance(data := as_pandas(data), pd.DataFrame):
        raise InputError(
            f"{what} must be a table, such as a DataFrame of pandas or polars, not "
            f"{type(data).__name__}."
        )
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(levels) if levels else data


def located_table(data: Any, coords: Any) -> tuple[pd.DataFrame, Any]:
    """A model's data as a table, and its `coords`. A Dataset's points keep their system."""
    table = as_table(data, "data")
    if is_xarray(data):
        given = (coords,) if isinstance(coords, str) else () if coords is None else tuple(coords)
        table, names, _, crs = locate_dataset(data, table, given)
        if crs is not None:
            return with_points(table, table[list(names)].to_numpy(float), crs), list(names)
    return table, coords


def as_pandas(data: Any) -> Any:
    """A data frame of any library as one of pandas, without Arrow's dictionaries; else as given."""
    if not isinstance(data, pd.DataFrame):
        frame = nw.from_native(data, pass_through=True)
        if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
            return data
        require_extra("pyarrow", "files")
        data = (frame.collect() if isinstance(frame, nw.LazyFrame) else frame).to_pandas()
        # The order of such levels is that of the rows, which must not choose the reference.
        coded = [c for c, kind in data.dtypes.items() if not getattr(kind, "ordered", True)]
        return data.assign(**{name: _decoded(data[name].array) for name in coded})
    arrow = {name: kind for name, kind in data.dtypes.items() if isinstance(kind, pd.ArrowDtype)}
    coded = [name for name, kind in arrow.items() if hasattr(kind.pyarrow_dtype, "index_type")]
    if coded:
        data = data.copy(deep=False)
    for name in coded:
        column = data[name].array.__arrow_array__().to_pandas().array
        data[name] = column if column.ordered else _decoded(column)
    return data


def _decoded(column: pd.Categorical) -> Any:
    """The values themselves. With a null, whole numbers become floats, as in any other column."""
    return column.categories.array.take(column.codes, allow_fill=True)


def match_labels(values: Any, levels: Iterable[Any]) -> Array:
    """The position of each label among a fit's sites or levels; -1 for a new or a missing one.

    An equal level comes first. Then the type may differ, as 101, 101.0 and "101" do, or 1 and
    "true"; and then the letter case, if that leaves one level and `values` do not have it too.
    Texts are never compared as numbers: "01" and "1" are two names.
    """
    codes, distinct = pd.factorize(pd.Index(values, tupleize_cols=False))
    known = pd.Index(levels if hasattr(levels, "dtype") else list(levels), tupleize_cols=False)
    found = np.array(known.get_indexer(distinct))
    if (found < 0).any():
        candidates: dict[Any, list[int]] = {}
        for position, level in enumerate(known):
            for key in _keys(level, is_level=True):
                candidates.setdefault(key, []).append(position)
        exact = set(found.tolist())
        for row, value in zip(np.flatnonzero(found < 0), distinct[found < 0], strict=True):
            for key in _keys(value, is_level=False):
                if len(own := candidates.get(key, [])) == 1:
                    if key[0] != "case" or own[0] not in exact:
                        found[row] = own[0]
                    break
    return np.asarray(np.append(found, -1)[codes])


def _keys(label: Any, is_level: bool) -> list[tuple[str, Any]]:
    """The ways in which a label may meet another, best first. Two texts meet only by "case"."""
    way = "text level" if isinstance(label, str) == is_level else "text value"
    if not isinstance(label, str):
        return [(f"spelt, {way}", _as_text(label)), (way, label), ("value", label)]
    return [(f"spelt, {way}", label), (way, _meaning(label)), ("case", label.strip().casefold())]


def as_levels(values: pd.Index, levels: Iterable[Any]) -> pd.Index:
    """Labels as the levels that `match_labels` finds for them. A new one gets the levels' type."""
    levels = list(levels)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    kind = pd.api.types.infer_dtype(levels)

    def as_new(value: Any) -> Any:
        if kind == "string" and isinstance(value, int | float | np.number) and value == value:
            return _as_text(value)
        is_whole = kind == "integer" and isinstance(value, str) and value.isdecimal()
        return int(value) if is_whole and str(int(value)) == value else value

    found = match_labels(distinct, levels)
    meant = [as_new(v) if at < 0 else levels[at] for v, at in zip(distinct, found, strict=True)]
    if all(type(a) is type(b) and (a is b or a == b) for a, b in zip(distinct, meant, strict=True)):
        return values
    return pd.Index(meant, tupleize_cols=False).take(codes)


def _as_text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _meaning(text: str) -> Any:
    try:
        return float({"true": "1", "false": "0"}.get(text.strip().lower(), text))
    except ValueError:
        return text


def listing(items: Iterable[Any]) -> str:
    """Names for a message, cut short when they are many."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + more


def spellings(name: Any) -> tuple[str, str]:
    """A column's name whatever its letter case and spacing: with and without units in brackets."""
    key = _SEPARATORS.sub("", unicodedata.normalize("NFKC", str(name)).casefold())
    return key, _UNITS.sub("", key)


def match_columns(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Give an absent name to the one column that is spelt like it and not asked for itself."""
    names = list(names)
    absent = [name for name in dict.fromkeys(names) if name not in table.columns]
    if not absent:
        return table
    free = {column: spellings(column) for column in table.columns if column not in names}
    renamed: dict[Any, Any] = {}
    for level in (0, 1):
        for name in absent:
            found = [column for column, keys in free.items() if keys[level] == spellings(name)[0]]
            if len(found) == 1 and name not in renamed.values():
                renamed[found[0]] = name
                del free[found[0]]
    return table.rename(columns=renamed) if renamed else table


def require_columns(
    table: pd.DataFrame, names: Iterable[Any], purpose: str, also: Iterable[Any] = ()
) -> None:
    """Refuse a table that lacks one of the columns, or has it twice.

    `also` are columns that its source had, to be offered in the message.
    """
    columns, names = list(table.columns), list(names)
    if absent := [name for name in names if name not in columns]:
        columns = list(dict.fromkeys([*also, *columns]))
        spelled = {str(column).strip().casefold(): column for column in columns}
        near = get_close_matches(str(absent[0]).strip().casefold(), spelled, n=2)
        hint = f" Did you mean {' or '.join(repr(spelled[n]) for n in near)}?" if near else ""
        raise InputError(
            f"The table has no column {listing(absent)}, needed for {purpose}.{hint} "
            f"Its columns are {listing(columns)}."
        )
    if twice := [name for name in names if columns.count(name) > 1]:
        raise InputError(f"The table has two columns named {listing(twice)}. Rename or drop one.")


def numbers(column: pd.Series) -> Array:
    """A column as doubles, with NaN for missing. Text is refused, with an example."""
    if column.dtype.kind in "mMc":
        raise InputError(f"Column {column.name!r} must hold real numbers, not {column.dtype}.")
    if column.dtype.kind not in "biuf":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        if (text := parsed.isna() & column.notna()).any():
            raise InputError(
                f"Column {column.name!r} must hold numbers, but has text in {text.sum()} row(s), "
                f"such as {column[text].iloc[0]!r}. Replace the text by numbers, or by NaN if the "
                "values are missing; pystem.read_table has options for both."
            )
        column = parsed
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def finite_columns(table: pd.DataFrame, names: Iterable[Any], purpose: str) -> Array:
    """Numeric columns without gaps, as a (rows, columns) array."""
    names = list(names)
    require_columns(table, names, purpose)
    values = np.empty((len(table), len(names)))
    for j, name in enumerate(names):
        values[:, j] = numbers(table[name])
        if (bad := ~np.isfinite(values[:, j])).any():
            raise InputError(
                f"Column {name!r}, needed for {purpose}, is missing or infinite in {bad.sum()} "
                f"row(s); the first is row {table.index[bad.argmax()]}. Fill in or drop those rows."
            )
    return values


def constant_within(table: pd.DataFrame, groups: Array, count: int) -> pd.DataFrame:
    """The columns that take one value in each of `count` groups of rows, missing values aside.

    The result has a row per group, missing where the group has no value.
    """
    constant = {}
    for name in table.columns[~table.columns.duplicated(keep=False)]:
        column = table[name]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            keys = column.to_numpy()
            known = keys == keys
        else:
            try:
                keys = pd.factorize(column)[0]
            except TypeError:  # Lists and other unhashable cells are no covariates.
                continue
            known = keys >= 0
        rows = np.flatnonzero(known)
        members, example = groups[rows], np.full(count, -1)
        example[members] = rows
        if len(rows) and np.array_equal(keys[rows], keys[example][members]):
            constant[name] = column.array.take(example, allow_fill=True)
    return pd.DataFrame(constant, index=pd.RangeIndex(count))
