"""The columns behind `lag(x, k)` in a formula: the same place's value, k time steps earlier.

A lag is looked up by place and time, never by row. It comes from the table at hand if that has the
earlier row, and otherwise from what a panel keeps. Where neither has it, it is missing.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.formula_code import Lag


def with_lags(
    table: pd.DataFrame,
    lags: Mapping[str, Lag],
    t: Array,
    place: Array,
    history: Callable[[str, Array], pd.Series | None],
) -> pd.DataFrame:
    """The table with a column for each lag. What it already holds in such a column stays.

    Row r is at the time position `t[r]`, and at the place with the number `place[r]`.
    `history(column, times)` gives a column's value at each row's place at other times, or None.
    """
    cells = pd.MultiIndex.from_arrays([t, place])
    first = np.flatnonzero(~cells.duplicated())
    found = {}
    for name, lag in lags.items():
        sources = [table[name]] if name in table else []
        if lag.column in table:
            rows = cells[first].get_indexer(pd.MultiIndex.from_arrays([t - lag.steps, place]))
            sources.append(taken(table[lag.column].iloc[first], rows))
        sources.append(history(lag.column, t - lag.steps))
        found[name] = first_known(sources, len(table)).array
    return table.assign(**found)


def taken(column: pd.Series, rows: Array) -> pd.Series:
    """A column's values in these rows, and missing for -1. Flags and whole numbers stay such."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        column = column.convert_dtypes()
    return pd.Series(column.array.take(rows, allow_fill=True))


def first_known(columns: list[pd.Series | None], rows: int) -> pd.Series:
    """In each row, the value of the first of the columns that has one."""
    known = [each.reset_index(drop=True) for each in columns if each is not None]
    known = [each.dropna() for each in known if each.notna().any()]
    if not known:
        return pd.Series(np.full(rows, np.nan))
    both = pd.concat(known)
    both = both[~both.index.duplicated()]
    return taken(both, both.index.get_indexer(np.arange(rows)))
