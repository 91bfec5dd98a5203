"""The exposure or trials behind the predictions at new places."""

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import finite_columns, match_columns, numbers
from pystem.data.known import site_numbers, with_cell_values
from pystem.data.panel import Panel
from pystem.data.requests import Request
from pystem.errors import InputError, warn


def sizes_at(request: Request, panel: Panel, name: str) -> Array:
    """The exposure or trials, by `name`, of each prediction: its row's, or else its site's then.

    A new place without any has 1, with a warning if the data had other sizes.
    """
    column, count = panel.extra_columns.get(name, name), len(request.places)
    table = match_columns(request.places.table, [column])
    rows = np.tile(np.arange(count), 1 if request.paired else len(request.times))
    if column in table and (name not in panel.extras or not table[column].hasnans):
        return np.asarray(finite_columns(table, [column], f"the {name}")[rows, 0])
    if name not in panel.extras:
        return np.ones(len(rows))
    times = request.times if request.paired else request.times.repeat(count)
    at_site = site_numbers(table, panel)[rows] >= 0
    sizes = numbers(table[column])[rows] if column in table else np.full(len(rows), np.nan)
    if at_site.any():
        own = with_cell_values(table.iloc[rows[at_site]], panel, times[at_site], [column])
        sizes[at_site] = numbers(own[column]) if column in own else np.nan
    if (lacking := np.isnan(sizes) & (at_site | (column in table))).any():
        first = int(lacking.argmax())
        raise InputError(
            f"The {name} is missing in row {table.index[rows[first]]} of newdata, at "
            f"{panel.time_name} {panel.times.describe(times[first])} ({lacking.sum():,} "
            f"prediction(s) in all), and the data do not give it. Put it in the column {column!r}."
        )
    if np.isnan(sizes).any() and (np.abs(panel.extras[name] - 1) > 0).any():
        warn(
            f"newdata has no column {column!r}, so new places get the {name} 1, unlike the data. "
            "Add that column to choose it."
        )
    return np.nan_to_num(sizes, nan=1.0)
