"""Further data for an existing panel: later observations, another sample, future covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data import covariates, ecosystem, long_table, wide_arrays
from pystem.data.columns import (
    as_table,
    constant_within,
    finite_columns,
    listing,
    match_columns,
    numbers,
    require_columns,
)
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError

if TYPE_CHECKING:
    from pystem.data.panel import Panel


def like(panel: "Panel", data: Any, exog: Any, follows: bool, extras: Mapping[str, Any]) -> "Panel":
    """See `Panel.like`."""
    if _is_long(panel, data):
        if exog is not None:
            raise InputError("A long table holds its own covariates. Leave exog out.")
        new = _from_long(panel, plain_table(panel, data, "The new data"), follows)
        rows = np.arange(len(new.times))
    else:
        new, rows = _from_wide(panel, data, follows)
        new = _with_exog(new, exog, rows)
    new = _with_extras(new, extras, rows)
    covariates.fill_known(new)
    _require_covariates(new, ~np.isnan(new.endog), "The new observations need")
    return new


def future(panel: "Panel", steps: int, exog: Any, extras: Mapping[str, Any]) -> "Panel":
    """The `steps` times after a panel, with covariates in every cell."""
    new = covariates.blank(panel, panel.times.window(len(panel.times), len(panel.times) + steps))
    new = _with_extras(_with_exog(new, exog, np.arange(steps)), extras, np.arange(steps))
    covariates.fill_known(new)
    _require_covariates(new, np.ones(new.endog.shape, dtype=bool), "A forecast needs")
    return new


def plain_table(panel: "Panel", data: Any, what: str) -> pd.DataFrame:
    """See `Panel.new_table`."""
    names = [panel.site_name, panel.time_name, *panel.coord_names, *panel.extra_columns.values()]
    if panel.design is not None:
        names += [*panel.design.variables, *panel.design.response_variables]
    if ecosystem.is_xarray(data):
        data = ecosystem.dataset_at_model_coordinates(
            data, [*names, *panel.exog_names], panel.coord_names, panel.crs
        )
    elif ecosystem.is_geographic(data) and panel.coord_names:
        data = ecosystem.at_model_coordinates(data, panel.coord_names, panel.crs)
    elif isinstance(data, np.ndarray) and data.shape[1:] == (len(panel.coord_names),):
        data = pd.DataFrame(data, columns=panel.coord_names)
    return match_columns(as_table(data, what), names)


def require_later(panel: "Panel", position: int) -> None:
    """Refuse new data that start inside the panel."""
    if position < len(panel.times):
        raise InputError(
            f"The new data start at {panel.times.describe(position)} and overlap the old, which "
            f"end at {panel.times.describe(len(panel.times) - 1)}. Give only later times."
        )


def _is_long(panel: "Panel", data: Any) -> bool:
    if panel.design is None or not isinstance(data, pd.DataFrame):
        return panel.design is not None and hasattr(data, "data_vars")
    telling = {panel.site_name, *panel.design.response_variables} - set(panel.sites)
    return not telling.isdisjoint([*match_columns(data, telling).columns, *data.index.names])


def _axis(panel: "Panel", labels: Any, follows: bool) -> TimeAxis:
    """The times that new data with these labels span, in the panel's step."""
    if not len(labels):
        raise InputError("The new data have no rows.")
    if not follows:
        try:
            panel.times.positions(labels)
        except InputError:  # Another sample may be on a grid of its own.
            return TimeAxis.infer(labels, panel.time_name, _step_for(panel, labels))
    positions = panel.times.positions(labels)
    if follows:
        require_later(panel, int(positions.min()))
    times = panel.times.window(
        len(panel.times) if follows else positions.min(), positions.max() + 1
    )
    times.check_filled(len(np.unique(positions)))
    return times


def _step_for(panel: "Panel", labels: Any) -> str | None:
    return None if panel.times.scale == TimeAxis.counting(1).scale else panel.times.step_text


def _from_long(panel: "Panel", table: pd.DataFrame, follows: bool) -> "Panel":
    table = _with_sites(panel, table)
    require_columns(table, [panel.site_name, panel.time_name], "the new data")
    new = covariates.blank(panel, _axis(panel, table[panel.time_name], follows))
    table, t, i = _cells(new, table)
    long_table.place_response(new, table, t, i)
    return _with_rows(new, table, t, i)


def _with_sites(panel: "Panel", table: pd.DataFrame) -> pd.DataFrame:
    """Sites that are named by their coordinates need no column in new data either."""
    if panel.site_name in table or panel.coords is None or set(panel.coord_names) - set(table):
        return table
    if list(panel.sites) != list(long_table.place_names(panel.coords)):
        return table
    places = finite_columns(table, panel.coord_names, "the sites")
    return table.assign(**{panel.site_name: long_table.place_names(places)})


def _from_wide(panel: "Panel", data: Any, follows: bool) -> tuple["Panel", Array]:
    n, labels = len(panel.sites), None
    if isinstance(data, pd.Series):
        data = data.to_frame().T if data.name is not None else data.to_frame(0).T
    if isinstance(data, pd.DataFrame) and panel.labelled:
        data = wide_arrays.aligned(data, panel.sites, "The new data")
        numbered = data.index.equals(pd.RangeIndex(len(data))) and data.index.name is None
        labels = None if numbered else data.index
    values = np.atleast_2d(as_floats(data, "endog", allow_nan=True))
    if values.ndim != 2 or values.shape[1] != n or not len(values):
        raise InputError(f"The new endog must have shape (times, {n}), not {values.shape}.")
    if labels is None:
        start = len(panel.times) if follows else 0
        times, rows = panel.times.window(start, start + len(values)), np.arange(len(values))
    else:
        times = _axis(panel, labels, follows)
        rows = wide_arrays.row_positions(times, labels)
    new = covariates.blank(panel, times)
    new.endog[rows] = values
    return new, rows


def _cells(panel: "Panel", table: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array]:
    """The rows that fall within the panel's times, and their cells."""
    t = panel.times.positions(table[panel.time_name])
    inside = (t >= 0) & (t < len(panel.times))
    table, t = table[inside], t[inside]
    labels = long_table.site_labels(table[panel.site_name])
    i = wide_arrays.site_positions(panel.sites, labels, "The new table")
    long_table.require_distinct_cells(panel, t, i)
    if panel.coords is not None and set(panel.coord_names) <= set(table.columns):
        long_table.site_coordinates(table, panel.coord_names, panel.sites, i, panel.coords)
    return table, t, i


def _with_rows(panel: "Panel", table: pd.DataFrame, t: Array, i: Array) -> "Panel":
    """The panel with the covariates and extras of these rows."""
    long_table.place_extras(panel, table, t, i)
    if panel.design is None:
        require_columns(table, covariates.unknowable(panel), "the covariates")
        for j, name in enumerate(panel.exog_names):
            if name in table.columns:
                panel.exog[t, i, j] = numbers(table[name])
    else:
        table = covariates.supply(panel, table, t, i)
        long_table.place_design(panel, table, panel.design.matrix(table), t, i)
        by_time = constant_within(table[list(panel.time_table)], t, len(panel.times))
        panel = replace(panel, time_table=by_time)
    given = [name for name in panel.site_table if name in table and name not in panel.coord_names]
    return _without_changed(panel, {name: table[name].to_numpy() for name in given}, i)


def _with_exog(panel: "Panel", exog: Any, rows: Array) -> "Panel":
    if exog is None:
        return panel
    if isinstance(exog, pd.DataFrame) and set(exog.columns) == set(panel.sites):
        exog = wide_arrays.aligned(exog, panel.sites, "exog")
    elif isinstance(exog, Mapping) or (
        isinstance(exog, pd.DataFrame) and any(isinstance(name, str) for name in exog.columns)
    ):
        return _with_rows(
            panel, *_cells(panel, _completed(panel, plain_table(panel, exog, "exog"), rows))
        )
    n, k = panel.exog.shape[1:]
    values = wide_arrays.as_exog(exog, (len(rows), n), k)
    panel.exog[rows] = values
    if panel.design is not None:
        return panel
    given = {name: values[:, :, j].ravel() for j, name in enumerate(panel.exog_names)}
    return _without_changed(panel, given, np.tile(np.arange(n), len(rows)))


def _completed(panel: "Panel", table: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """A table of covariates by time alone holds at every site; one step needs no time column."""
    if panel.time_name not in table.columns and len(rows) == 1:
        table = table.assign(**{panel.time_name: panel.times.labels(rows)[0]})
    require_columns(table, [panel.time_name], "the new covariates")
    table = _with_sites(panel, table)
    if panel.site_name not in table.columns and table[panel.time_name].is_unique:
        return table.merge(pd.DataFrame({panel.site_name: panel.sites}), how="cross")
    require_columns(table, [panel.site_name], "the new covariates")
    return table


def _with_extras(panel: "Panel", extras: Mapping[str, Any], rows: Array) -> "Panel":
    n = len(panel.sites)
    for name, value in extras.items():
        if name not in panel.extras:
            raise InputError(f"The model was built without {name}, so new data cannot have it.")
        values = wide_arrays.as_extra(value, name, (len(rows), n), panel.sites)
        panel.extras[name][rows] = values
        given = {panel.extra_columns.get(name, name): values.ravel()}
        panel = _without_changed(panel, given, np.tile(np.arange(n), len(rows)))
    return panel


def _without_changed(panel: "Panel", given: dict[str, Array], i: Array) -> "Panel":
    """Forget that a column is constant within sites once new values at sites `i` contradict it."""
    changed = []
    for name, values in given.items():
        if name in panel.site_table:
            old = panel.site_table[name].to_numpy()[i]
            both = pd.notna(values) & pd.notna(old)
            if (values[both] != old[both]).any():
                changed.append(name)
    return replace(panel, site_table=panel.site_table.drop(columns=changed))


def _require_covariates(panel: "Panel", cells: Array, need: str) -> None:
    if not (bad := cells & np.isnan(panel.exog).any(axis=2)).any():
        return
    t, i = np.nonzero(bad)
    names = covariates.unknowable(panel)
    if panel.design is not None and not names:
        table = covariates.supply(panel, pd.DataFrame(index=range(len(t))), t, i)
        panel.design.matrix(table)  # Raises, with the reason, if the coding does not reach them.
        names = [name for name in table.columns if table[name].isna().any()]
    raise InputError(
        f"{need} {listing(names or panel.exog_names)} at {panel.describe_cell(t[0], i[0])} "
        f"({len(t)} cell(s) in all). Pass exog: a table with the columns {panel.site_name!r}, "
        f"{panel.time_name!r} and those, or an array of shape {panel.exog.shape}."
    )
