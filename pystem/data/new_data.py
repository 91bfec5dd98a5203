"""Further data for an existing panel: later observations, another sample, future covariates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count, as_floats
from pystem.data.columns import (
    as_levels,
    as_pandas,
    constant_within,
    finite_columns,
    listing,
    match_columns,
    numbers,
    require_columns,
)
from pystem.data.formula_text import NewLevelError
from pystem.data.from_arrays import (
    aligned,
    as_exog,
    as_extra,
    check_codes,
    row_positions,
    site_positions,
)
from pystem.data.from_table import (
    place_extras,
    place_names,
    place_response,
    require_distinct_cells,
    site_coordinates,
    site_labels,
    with_covariates,
)
from pystem.data.known import is_named_by_place, with_fitted_labels, with_model_names
from pystem.data.panel import Panel
from pystem.data.time_axis import TimeAxis
from pystem.data.time_rows import ContinuousAxis, ListedAxis
from pystem.errors import InputError


def like(
    panel: Panel,
    data: Any,
    exog: Any = None,
    *,
    follows: bool,
    overlap: bool = False,
    extras: Mapping[str, Any] | None = None,
) -> Panel:
    """New data on a panel's sites, with its coding and time step. An absent site is a gap.

    Parameters
    ----------
    data
        A long table, a wide DataFrame (aligned by column name) or a (T', n) array.
    exog
        For wide data, (T', n, k) or a long table. Not needed when all can be known.
    follows
        Whether the result starts at the panel's next time step.
    overlap
        Whether data that follow may also start within the panel, and the result with them.
    extras
        For wide data, values of the panel's extras that broadcast to (T', n).
    """
    earliest = (0 if overlap else len(panel.times)) if follows else None
    if (table := _long_table(panel, data)) is not None:
        if exog is not None:
            raise InputError("A long table holds its own covariates. Leave exog out.")
        require_columns(table, [panel.site_name, panel.time_name], "the new data")
        times = _axis(panel, table[panel.time_name], earliest, _site_keys(panel, table))
        new = panel.continued(times) if follows else panel.blank(times)
        table, t, i = _cells(new, table)
        place_response(new, table, t, i)
        try:
            new, rows = _with_rows(new, table, t, i), np.arange(len(new.times))
        except NewLevelError as error:
            raise InputError(
                f"{str(error).removesuffix(error.remedy)}A new level makes a new model: fit one to "
                "all the data, with from_formula or pystem fit. A Group takes new levels."
            ) from None
    else:
        new, rows = _from_wide(panel, data, earliest)
        check_codes(new)
        new = _with_exog(new, exog, rows)
    new = _with_extras(new, extras or {}, rows)
    new.fill_known()
    _require_covariates(new, ~np.isnan(new.endog), "The new observations need")
    return new


def with_future(
    panel: Panel, steps: int, exog: Any = None, extras: Mapping[str, Any] | None = None
) -> Panel:
    """The panel with `steps` more times that have covariates and no response.

    `exog` is a long table, a (steps, n, k) array, or None when all covariates can be known.
    """
    if not (steps := as_count(steps, "steps", least=0)):
        return panel
    new = panel.continued(panel.times.window(len(panel.times), len(panel.times) + steps))
    new = _with_extras(_with_exog(new, exog, np.arange(steps)), extras or {}, np.arange(steps))
    new.fill_known()
    _require_covariates(new, np.ones(new.endog.shape, dtype=bool), "A forecast needs")
    return panel.concat(new)


def with_new_sites(panel: Panel, data: Any, also: Iterable[str] = ()) -> Panel:
    """The panel with the sites that only a long table of new data has; without any, itself.

    The new sites take from the table the columns that the old sites have, and `also` these.
    """
    table = _long_table(panel, data)
    if table is None or panel.site_name not in table:
        return panel
    labels = _site_keys(panel, table)
    if not (is_new := ~labels.isin(panel.sites)).any():
        return panel
    table, (i, sites) = table[is_new], labels[is_new].factorize()
    require_columns(table, panel.coord_names, f"the new site {listing(sites)}")
    by_site = table[table.columns.intersection([*panel.site_table, *also])].groupby(i).first()
    if panel.coords is not None:
        by_site[list(panel.coord_names)] = site_coordinates(table, panel.coord_names, sites, i)
    return panel.with_sites(by_site.set_axis(sites))


def _long_table(panel: Panel, data: Any) -> pd.DataFrame | None:
    """The data as a plain table, unless they are wide."""
    if panel.design is None:
        return None
    if isinstance(data := as_pandas(data), pd.DataFrame):
        telling = {panel.site_name, *panel.design.response_variables} - set(panel.sites)
        if telling.isdisjoint([*match_columns(data, telling).columns, *data.index.names]):
            return None
    elif not hasattr(data, "data_vars"):
        return None
    return _with_place_names(panel, _in_model_terms(panel, data, "The new data"))


def _in_model_terms(panel: Panel, data: Any, what: str) -> pd.DataFrame:
    """A plain table whose columns and labels are spelt as in the panel."""
    return with_fitted_labels(with_model_names(panel.new_table(data, what), panel), panel)


def _site_keys(panel: Panel, table: pd.DataFrame) -> pd.Index:
    """Each row's site, spelt as in the panel."""
    return as_levels(site_labels(table[panel.site_name]), panel.sites)


def _axis(panel: Panel, labels: Any, earliest: int | None, sites: Any = None) -> TimeAxis:
    """The times that new data span, in the panel's step. They follow it, unless `earliest` is None.

    `earliest` is the position of the first time that they may have. `sites` tell replicates.
    """
    if not len(labels):
        raise InputError("The new data have no rows.")
    if isinstance(panel.times, ListedAxis):
        return _listed_axis(panel, panel.times, labels, earliest, sites)
    try:
        positions = panel.times.positions(labels)
    except InputError:
        if earliest is not None:
            raise
        # Another sample may be on a grid of its own.
        is_count = panel.times.scale == TimeAxis.counting(1).scale
        return TimeAxis.infer(labels, panel.time_name, None if is_count else panel.times.step_text)
    first = int(positions.min())
    if earliest is not None:
        panel.require_later(first, overlap=earliest < len(panel.times))
        first = min(first, len(panel.times))
    times = panel.times.window(first, positions.max() + 1)
    times.check_filled(len(np.unique(positions)))
    return times


def _listed_axis(
    panel: Panel, old: ListedAxis, labels: Any, earliest: int | None, sites: Any
) -> TimeAxis:
    """`_axis`, for a panel with replicates or in continuous time."""
    times = old.for_readings(labels, sites)
    if earliest is None:
        return times
    first = int(old.earlier_rows(times.labels(0))[0])
    panel.require_later(first, overlap=earliest < len(old))
    if isinstance(old, ContinuousAxis) or first <= len(old):
        return times
    return times.joined(old.window(len(old), len(old) + 1))  # A grid goes on without a hole.


def _with_place_names(panel: Panel, table: pd.DataFrame) -> pd.DataFrame:
    """Sites that are named by their coordinates need no column in new data either."""
    if panel.site_name in table or set(panel.coord_names) - set(table):
        return table
    if not is_named_by_place(panel):
        return table
    places = finite_columns(table, panel.coord_names, "the sites")
    return table.assign(**{panel.site_name: place_names(places)})


def _from_wide(panel: Panel, data: Any, earliest: int | None) -> tuple[Panel, Array]:
    n, labels = len(panel.sites), None
    if isinstance(data, pd.Series):
        data = data.to_frame().T if data.name is not None else data.to_frame(0).T
    if isinstance(data, pd.DataFrame) and panel.labelled:
        data = aligned(data, panel.sites, "The new data")
        numbered = data.index.equals(pd.RangeIndex(len(data))) and data.index.name is None
        labels = None if numbered else data.index
    values = np.atleast_2d(as_floats(data, "endog", allow_nan=True))
    if values.ndim != 2 or values.shape[1] != n or not len(values):
        raise InputError(f"The new endog must have shape (times, {n}), not {values.shape}.")
    if labels is None:
        start = 0 if earliest is None else len(panel.times)
        times, rows = panel.times.window(start, start + len(values)), np.arange(len(values))
    else:
        times = _axis(panel, labels, earliest)
        rows = row_positions(times, labels)
    new = panel.blank(times) if earliest is None else panel.continued(times)
    new.endog[rows] = values
    return new, rows


def _cells(panel: Panel, table: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array]:
    """The rows that fall within the panel's times, and their cells."""
    t = panel.times.reading_rows(table[panel.time_name], table[panel.site_name])
    inside = (t >= 0) & (t < len(panel.times))
    table, t = table[inside], t[inside]
    i = site_positions(panel.sites, _site_keys(panel, table), "The new table")
    require_distinct_cells(panel, t, i)
    if panel.coords is not None and set(panel.coord_names) <= set(table.columns):
        site_coordinates(table, panel.coord_names, panel.sites, i, panel.coords)
    return table, t, i


def _with_rows(panel: Panel, table: pd.DataFrame, t: Array, i: Array) -> Panel:
    """The panel with the covariates and extras of these rows."""
    place_extras(panel, table, t, i)
    if panel.design is None:
        require_columns(table, panel.unknowable(), "the covariates")
        for j, name in enumerate(panel.exog_names):
            if name in table.columns:
                panel.exog[t, i, j] = numbers(table[name])
    else:
        table = panel.supply(table, t, i, [*panel.variables, *panel.kept, *panel.lags])
        panel = with_covariates(panel, table, panel.design.matrix(table), t, i)
        by_time = constant_within(table[list(panel.time_table)], t, len(panel.times))
        earlier = panel.time_table[panel.time_table.index < 0]
        panel = replace(
            panel, time_table=pd.concat([earlier, by_time]) if len(earlier) else by_time
        )
    given = [name for name in panel.site_table if name in table and name not in panel.coord_names]
    return _without_changed(panel, {name: table[name].to_numpy() for name in given}, i)


def _with_exog(panel: Panel, exog: Any, rows: Array) -> Panel:
    if exog is None:
        return panel
    exog = as_pandas(exog)
    if isinstance(exog, pd.DataFrame) and set(exog.columns) == set(panel.sites):
        exog = aligned(exog, panel.sites, "exog")
    elif isinstance(exog, Mapping) or (
        isinstance(exog, pd.DataFrame) and any(isinstance(name, str) for name in exog.columns)
    ):
        return _with_rows(
            panel, *_cells(panel, _completed(panel, _in_model_terms(panel, exog, "exog"), rows))
        )
    n, k = panel.exog.shape[1:]
    values = as_exog(exog, (len(rows), n), k)
    panel.exog[rows] = values
    if panel.design is not None:
        return panel
    given = {name: values[:, :, j].ravel() for j, name in enumerate(panel.exog_names)}
    return _without_changed(panel, given, np.tile(np.arange(n), len(rows)))


def _completed(panel: Panel, table: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """A table of covariates by time alone holds at every site; one step needs no time column."""
    if panel.time_name not in table.columns and len(rows) == 1:
        table = table.assign(**{panel.time_name: panel.times.labels(rows)[0]})
    require_columns(table, [panel.time_name], "the new covariates")
    table = _with_place_names(panel, table)
    if panel.site_name not in table.columns and table[panel.time_name].is_unique:
        return table.merge(pd.DataFrame({panel.site_name: panel.sites}), how="cross")
    require_columns(table, [panel.site_name], "the new covariates")
    return table


def _with_extras(panel: Panel, extras: Mapping[str, Any], rows: Array) -> Panel:
    n = len(panel.sites)
    for name, value in extras.items():
        if name not in panel.extras:
            raise InputError(f"The model was built without {name}, so new data cannot have it.")
        values = as_extra(value, name, (len(rows), n), panel.sites)
        panel.extras[name][rows] = values
        given = {panel.extra_columns.get(name, name): values.ravel()}
        panel = _without_changed(panel, given, np.tile(np.arange(n), len(rows)))
    return panel


def _without_changed(panel: Panel, given: dict[str, Array], i: Array) -> Panel:
    """Forget that a column is constant within sites once new values at sites `i` contradict it."""
    changed = []
    for name, values in given.items():
        if name in panel.site_table:
            old = panel.site_table[name].to_numpy()[i]
            both = pd.notna(values) & pd.notna(old)
            if (values[both] != old[both]).any():
                changed.append(name)
    return replace(panel, site_table=panel.site_table.drop(columns=changed))


def _require_covariates(panel: Panel, cells: Array, need: str) -> None:
    if panel.design and panel.design.offset and (bad := cells & np.isnan(panel.offset)).any():
        raise InputError(
            f"{need} {listing(panel.design.offset.variables)}, for the offset, at "
            f"{panel.describe_cell(*np.argwhere(bad)[0])}. Pass exog: a table with the columns "
            f"{panel.site_name!r}, {panel.time_name!r} and those."
        )
    if not (bad := cells & np.isnan(panel.exog).any(axis=2)).any():
        return
    t, i = np.nonzero(bad)
    names = panel.unknowable()
    if panel.design is not None and not names:
        table = panel.supply(pd.DataFrame(index=range(len(t))), t, i)
        panel.design.matrix(table)  # Raises, with the reason, if the coding does not reach them.
        names = [name for name in table.columns if table[name].isna().any()]
        first = [name for name in names if pd.isna(table[name].iloc[0])]
        panel.require_lags(first, f"{need}, at {panel.describe_cell(t[0], i[0])},")
    raise InputError(
        f"{need} {listing(names or panel.exog_names)} at {panel.describe_cell(t[0], i[0])} "
        f"({len(t)} cell(s) in all). Pass exog: a table with the columns {panel.site_name!r}, "
        f"{panel.time_name!r} and those, or an array of shape {panel.exog.shape}."
    )
