"""The time-by-site arrays that every model holds, with their labels and coding."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data import ecosystem
from pystem.data.columns import (
    as_table,
    finite_columns,
    listing,
    match_columns,
    match_labels,
    require_columns,
)
from pystem.data.formula import FormulaDesign
from pystem.data.formula_code import Lag
from pystem.data.lags import first_known, taken, with_lags
from pystem.data.smooths import Coding
from pystem.data.time_axis import TimeAxis
from pystem.data.time_rows import ListedAxis
from pystem.errors import InputError, require_memory

# With fewer visits to the average place the data are a survey, whose places are no stations.
SURVEY_VISITS = 1.5


@dataclass(frozen=True, eq=False)
class Panel:
    """Observations at n sites and T times: a regular grid, or the rows of a `ListedAxis`.

    A cell is one site at one time. Where the data have no row for a cell, its covariates are
    still known if they are constant at each site or at each time, or are functions of the time.

    Attributes
    ----------
    endog : (T, n)
        The response; NaN is missing.
    exog : (T, n, k)
        The design. It is NaN only where the response is missing and the covariates are unknown.
    coords : (n, d) or None
    design
        The formula's coding, or None for arrays.
    site_table
        Indexed by site: the columns that are constant within each site, coordinates included.
    time_table
        Indexed by position in `times`: the other columns in use that are constant within each time.
    kept
        Indexed by cell, `t * n + i`: further columns of the data's rows, uncoded. With lags in
        the formula, it and `time_table` also hold the times before the first that those reach.
    labelled
        Whether the data came as pandas objects, so that results should too.
    extras
        Further (T, n) arrays, such as exposure; `extra_columns` names their table columns.
    distance, crs
        What the data's coordinate reference system implies, and that system; None without one.
    """

    endog: Array
    exog: Array
    coords: Array | None
    times: TimeAxis
    sites: pd.Index
    response_name: str = "y"
    exog_names: tuple[str, ...] = ()
    coord_names: tuple[str, ...] = ()
    site_name: str = "site"
    time_name: str = "time"
    design: FormulaDesign | None = None
    site_table: pd.DataFrame = field(default_factory=pd.DataFrame)
    labelled: bool = False
    extras: dict[str, Array] = field(default_factory=dict)
    extra_columns: dict[str, str] = field(default_factory=dict)
    time_table: pd.DataFrame = field(default_factory=pd.DataFrame)
    distance: str | None = None
    crs: str | None = None
    kept: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns from which the covariates are made."""
        return self.exog_names if self.design is None else self.design.variables

    @property
    def lags(self) -> dict[str, Lag]:
        """The lags that the formula reads, by the names of their columns."""
        return {} if self.design is None else self.design.lags

    @cached_property
    def offset(self) -> Array:
        """The sum of the formula's `offset` terms, (T, n): 0 without any, and NaN if unknown."""
        if self.design is None or self.design.offset is None:
            return np.zeros(self.endog.shape)
        coding = self.design.offset
        cells = self.cell_table(coding.variables)
        values = coding.matrix(cells) if coding.is_rowwise else np.full(len(cells), np.nan)
        return np.where(np.isfinite(values), values, np.nan).reshape(self.endog.shape)

    def describe_cell(self, t: Any, i: Any) -> str:
        """A cell as a message prints it, such as "station 'A', date 2005-01-31"."""
        site = self.sites[i]
        shown = repr(str(site)) if isinstance(site, str) else site
        return f"{self.site_name} {shown}, {self.time_name} {self.times.describe(t)}"

    # Other values, times and sites

    def with_endog(self, endog: Any) -> "Panel":
        """The same panel with another (T, n) response, which needs covariates in its cells."""
        values = as_floats(endog, "endog", allow_nan=True)
        if values.shape != self.endog.shape:
            raise InputError(f"endog must have shape {self.endog.shape}, not {values.shape}.")
        unknown = np.isnan(self.exog)
        if unknown.any() and (bad := unknown.any(axis=2) & ~np.isnan(values)).any():
            t, i = np.argwhere(bad)[0]
            raise InputError(
                f"The covariate {listing(np.array(self.exog_names)[unknown[t, i]])} is missing "
                f"where the response is observed: at {self.describe_cell(t, i)} ({bad.sum()} "
                "cell(s) in all). Give exog there, or set the response to NaN."
            )
        return replace(self, endog=values)

    def blank(self, times: TimeAxis) -> "Panel":
        """The panel's sites and coding at these times, with NaN in every cell."""
        shape, k = (len(times), len(self.sites)), len(self.exog_names)
        require_memory(
            2.0 * shape[0] * shape[1] * (1 + k + len(self.extras)),
            f"A panel of {shape[0]:,} times, {shape[1]:,} sites and {k:,} covariates",
            "Check the site and time columns and the formula's factors, or use fewer sites or "
            "times.",
        )
        return replace(
            self,
            times=times,
            endog=np.full(shape, np.nan),
            exog=np.full((*shape, k), np.nan),
            extras={name: np.full(shape, np.nan) for name in self.extras},
            time_table=self.time_table.iloc[:0],
            kept=self.kept.iloc[:0],
        )

    def window(self, start: int, stop: int, times: TimeAxis | None = None) -> "Panel":
        """The times from position `start` up to `stop`.

        Times beyond the data have no response, and the covariates that can be known. They go on by
        the axis' step, unless `times` is the result's axis.
        """
        panel = self._blank_window(start, stop)
        panel = panel if times is None else replace(panel, times=times)
        first, last = max(start, 0), max(min(stop, len(self.times)), start, 0)
        for source, target in zip(_arrays(self), _arrays(panel), strict=True):
            target[first - start : last - start] = source[first:last]
        if start < 0 or stop > len(self.times):
            panel.fill_known()
        return panel

    def on_times(self, times: TimeAxis) -> "Panel":
        """The panel on another axis of its kind. A new row is like one beyond a `window`."""
        rows, n = times.rows_of(self.times), len(self.sites)
        if np.array_equal(rows, np.arange(len(times))):
            return self
        if not isinstance(times, ListedAxis):
            return self.window(-rows[0], len(times) - rows[0])
        t, i = np.divmod(self.kept.index.to_numpy(dtype=np.int64), n)
        known, found = rows[self.time_table.index.to_numpy(dtype=np.int64)], rows >= 0
        panel = replace(
            self.blank(times),
            time_table=self.time_table.set_axis(known)[known >= 0],
            kept=self.kept.set_axis(rows[t] * n + i)[found[t]],
        )
        for source, target in zip(_arrays(self), _arrays(panel), strict=True):
            target[rows[found]] = source[found]
        panel.fill_known()
        return panel

    def continued(self, times: TimeAxis) -> "Panel":
        """A blank panel for further data at these times, which remembers what its lags need."""
        if not self.lags:
            return self.blank(times)
        start = int(self.times.positions(times.labels(0))[0])
        return self._blank_window(start, start + len(times))

    def _blank_window(self, start: int, stop: int) -> "Panel":
        n, memory = len(self.sites), max([0, *(lag.steps for lag in self.lags.values())])
        return replace(
            self.blank(self.times.window(start, stop)),
            time_table=_rows_from(self.time_table, start, stop, memory),
            kept=_rows_from(self.kept, start * n, stop * n, memory * n),
        )

    def concat(self, later: "Panel", *, overlap: bool = False) -> "Panel":
        """This panel and then a later one on the same sites; the times between are blank.

        With `overlap` the later one may start within this one. Each cell in which it has a
        response then replaces the old cell, and the other old cells stay.
        """
        ours, theirs = ((p.exog_names, list(p.extras), p.times.step) for p in (self, later))
        if ours != theirs or not self.sites.equals(later.sites):
            raise InputError("The new data must have the same sites, covariates and time step.")
        start = int(self.times.earlier_rows(later.times.labels(0))[0])
        self.require_later(start, overlap=overlap)
        times = self.times.joined(later.times)
        # Where they overlap, one may have instants or replicates that the other lacks.
        earlier = self.on_times(times.window(0, times.rows_of(self.times)[-1] + 1))
        later = later.on_times(times.window(start, times.rows_of(later.times)[-1] + 1))
        return earlier._overlaid(later, start, times)  # noqa: SLF001

    def _overlaid(self, later: "Panel", start: int, times: TimeAxis) -> "Panel":
        """This panel on `times`, with the cells of a later one from the row `start` on."""
        n, stop = len(self.sites), start + len(later.times)
        shared = [
            name
            for name, column in self.site_table.items()
            if name in later.site_table and column.equals(later.site_table[name])
        ]
        by_time = _merged(self.time_table, _rows_from(later.time_table, -start, stop))
        longer = replace(self, site_table=self.site_table[shared], time_table=by_time)
        joined = longer.window(0, len(times), times)
        taken = ~np.isnan(later.endog)
        taken[max(len(self.times) - start, 0) :] = True
        for source, target in zip(_arrays(later), _arrays(joined), strict=True):
            old = target[start:stop]
            old[taken] = source[taken]
            np.copyto(old, source, where=np.isnan(old))
        kept = later.kept[later.kept.index >= 0]
        cells = kept.index.to_numpy(dtype=np.int64)
        if not self.lags:  # With lags, a row whose response is a gap may still revise a covariate.
            kept = kept[taken.ravel()[cells] | ~np.isin(cells + start * n, self.kept.index)]
        joined = replace(joined, kept=_merged(self.kept, _rows_from(kept, -start * n, stop * n)))
        if self.lags:
            _renew_lags(joined, np.isnan(_regression(self.window(0, len(joined.times)))))
        return joined

    def require_later(self, position: int, *, overlap: bool = False) -> None:
        """Refuse new data that start within the panel; with `overlap`, before its first time."""
        if position < (0 if overlap else len(self.times)):
            raise InputError(
                f"The new data start at {self.times.describe(position)}, before the old, which "
                f"start at {self.times.describe(0)}. Drop the earlier rows, or fit a new model."
                if overlap
                else f"The new data start at {self.times.describe(position)} and overlap the old, "
                f"which end at {self.times.describe(len(self.times) - 1)}. Give only later times, "
                "or let append or extend overwrite old values with replace=True."
            )

    def with_sites(self, table: pd.DataFrame) -> "Panel":
        """The panel with further sites, at which nothing is observed. Sorted sites stay sorted.

        `table` is indexed by their names, and has their coordinates and other site columns.
        """
        by_site = _merged(self.site_table, table)
        sites = self.sites.append(table.index).rename(self.sites.name)
        if self.sites.is_monotonic_increasing and sites.dtype == self.sites.dtype:
            sites = sites.sort_values()
        old, coords = sites.get_indexer(self.sites), self.coords
        if coords is not None:
            coords = np.empty((len(sites), len(self.coord_names)))
            coords[old] = self.coords
            coords[sites.get_indexer(table.index)] = table[list(self.coord_names)]
        t, i = np.divmod(self.kept.index.to_numpy(dtype=np.int64), len(self.sites))
        panel = replace(
            replace(self, sites=sites).blank(self.times),
            coords=coords,
            site_table=by_site.reindex(sites),
            time_table=self.time_table,
            kept=self.kept.set_axis(t * len(sites) + old[i]),
        )
        for source, target in zip(_arrays(self), _arrays(panel), strict=True):
            target[:, old] = source
        panel.fill_known()
        return panel

    def at_sites(self, positions: Array) -> "Panel":
        """The panel of the sites at these increasing positions."""
        t, i = np.divmod(self.kept.index.to_numpy(dtype=np.int64), len(self.sites))
        chosen, cells = np.isin(i, positions), t * len(positions) + positions.searchsorted(i)
        return replace(
            self,
            endog=self.endog[:, positions],
            exog=self.exog[:, positions],
            coords=None if self.coords is None else self.coords[positions],
            sites=self.sites[positions],
            site_table=self.site_table.reindex(self.sites[positions]),
            extras={name: values[:, positions] for name, values in self.extras.items()},
            kept=self.kept[chosen].set_axis(cells[chosen]),
        )

    # What is known of cells that have no row

    def unknowable(self, names: Iterable[str] | None = None) -> list[str]:
        """Which of these columns, by default the covariates', a cell without a row must lack."""
        known = {self.site_name, self.time_name, *self.site_table, *self.time_table, *self.lags}
        return [name for name in (self.variables if names is None else names) if name not in known]

    def varies_in_time(self, names: Iterable[str]) -> bool:
        """Whether any of these columns changes within a site."""
        return any(name != self.site_name and name not in self.site_table for name in names)

    def cell_table(self, names: Sequence[str]) -> pd.DataFrame:
        """These columns in each of the T * n cells, time by time. They are missing if unknown."""
        t, i = np.divmod(np.arange(self.endog.size), len(self.sites))
        table = self.supply(pd.DataFrame(index=pd.RangeIndex(len(t))), t, i, names)
        for name in self.kept.columns.intersection(list(names)):
            given = self.kept[name].reindex(table.index)
            if name not in table:
                table[name] = given
            elif table[name].hasnans:
                table[name] = given.combine_first(table[name])
        require_columns(table, names, "the model", also=self.site_table.columns)
        return table[list(names)]

    def supply(
        self, table: pd.DataFrame, t: Array, i: Array | None, names: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """A table of cells (t, i), with those of the columns that it lacks and the panel knows.

        The default `names` are the covariates'. For new places `i` is None, and only what depends
        on time alone can be added.
        """
        known, names = {}, list(self.variables if names is None else names)
        if lags := {name: lag for name, lag in self.lags.items() if name in names}:
            place = self._place_numbers(table) if i is None else i
            table = with_lags(table, lags, t, place, lambda c, at: self._remembered(c, at, place))
        for name in names:
            if name == self.time_name:
                known[name] = self.times.labels(t).array
            elif name == self.site_name and i is not None:
                known[name] = self.sites.array.take(i)
            elif name in table.columns:
                continue
            elif name in self.site_table and i is not None:
                known[name] = self.site_table[name].array.take(i)
            elif name in self.time_table:
                rows = self.time_table.index.get_indexer(t)
                known[name] = self.time_table[name].array.take(rows, allow_fill=True)
        return table.assign(**known) if known else table

    def _remembered(self, column: str, t: Array, place: Array) -> pd.Series:
        """A column at times that may precede the first. Places from n on are not our sites."""
        n, found = len(self.sites), []
        if column == self.time_name:
            return pd.Series(self.times.labels(t))
        if column in self.kept:
            rows = np.where(place < n, self.kept.index.get_indexer(t * n + place), -1)
            found.append(taken(self.kept[column], rows))
        if column in self.time_table:
            found.append(taken(self.time_table[column], self.time_table.index.get_indexer(t)))
        return first_known([*found], len(t))

    def _place_numbers(self, table: pd.DataFrame) -> Array:
        """Each row's site, by name or else by position; and from n on, a number for each other."""
        keys = [name for name in (self.site_name, *self.coord_names) if name in table]
        own = np.full(len(table), -1)
        if self.site_name in table:
            own = match_labels(table[self.site_name], self.sites)
        elif keys and self.coords is not None:
            places = pd.MultiIndex.from_arrays(self.coords.T)
            alone = np.flatnonzero(~places.duplicated(keep=False))
            at = places[alone].get_indexer(pd.MultiIndex.from_frame(table[keys]))
            own = np.append(alone, -1)[at]
        other = table.groupby(keys, dropna=False).ngroup().to_numpy() if keys else 0
        return np.where(own < 0, len(self.sites) + other, own)

    def fill_known(self) -> None:
        """Fill, in a panel under construction, the blank covariates and extras that are known."""
        columns = [(self.extra_columns.get(name, name), part) for name, part in self.extras.items()]
        if self.design is None:
            columns += [(name, self.exog[:, :, j]) for j, name in enumerate(self.exog_names)]
        for name, values in columns:
            if name in self.site_table:
                by_site = self.site_table[name].to_numpy(dtype=float, na_value=np.nan)
                np.copyto(values, by_site, where=np.isnan(values))
        # A design row is known or unknown as a whole, so its first column tells.
        unknown = np.asarray(np.isnan(self.exog[:, :, :1]).any(axis=2))
        if self.design is None or not unknown.any() or self.unknowable():
            return
        # C(year) has no level for a year without data, nor a spline a value beyond its knots.
        for cells in (unknown, unknown & ~unknown.all(axis=1, keepdims=True)):
            t, i = np.nonzero(cells)
            try:
                matrix = self.design.matrix(self.supply(pd.DataFrame(index=range(len(t))), t, i))
            except InputError:
                continue
            matrix[~np.isfinite(matrix).all(axis=1)] = np.nan
            self.exog[t, i] = matrix
            return

    # New places

    def new_table(self, newdata: Any, what: str = "newdata") -> pd.DataFrame:
        """Any kind of table as a plain one, with this panel's column names and coordinates."""
        names = [self.site_name, self.time_name, *self.coord_names, *self.extra_columns.values()]
        if self.design is not None:
            names += [*self.design.variables, *self.design.response_variables, *self.kept]
        if ecosystem.is_xarray(newdata):
            newdata = ecosystem.dataset_at_model_coordinates(
                newdata, [*names, *self.exog_names], self.coord_names, self.crs
            )
        elif ecosystem.is_geographic(newdata) and self.coord_names:
            newdata = ecosystem.at_model_coordinates(newdata, self.coord_names, self.crs)
        elif isinstance(newdata, np.ndarray) and newdata.shape[1:] == (len(self.coord_names),):
            newdata = pd.DataFrame(newdata, columns=self.coord_names)
        return match_columns(as_table(newdata, what), names)

    def new_coords(self, newdata: Any) -> Array:
        """The (rows, d) coordinates of a table of new places."""
        if self.coords is None:
            raise InputError("The model has no coordinates. Build it with coords to use places.")
        return finite_columns(self.new_table(newdata), self.coord_names, "the coordinates")

    def new_columns(self, newdata: Any, positions: Any, names: Iterable[str]) -> pd.DataFrame:
        """A table of places, each at its time position, with the columns that the time gives."""
        table = self.new_table(newdata)
        t = np.broadcast_to(np.asarray(positions, dtype=np.int64), len(table))
        return self.supply(table, t, None, names)

    def new_covariates(self, newdata: Any, positions: Any) -> Array:
        """The (rows, k) design of new places, each row at its position on the time axis."""
        if self.design is not None:
            return self.new_matrix(self.design, newdata, positions)
        table = self.new_table(newdata)
        ones = {name: 1.0 for name in self.exog_names if name == "const" and name not in table}
        return finite_columns(table.assign(**ones), self.exog_names, "the covariates")

    def new_offset(self, newdata: Any, positions: Any) -> Array:
        """The (rows,) sum of the formula's `offset` terms at new places; 0 without any."""
        if self.design is None or self.design.offset is None:
            return np.zeros(len(self.new_table(newdata)))
        return self.new_matrix(self.design.offset, newdata, positions)[:, 0]

    def new_matrix(self, coding: Coding, newdata: Any, positions: Any) -> Array:
        """A formula's columns at new places, each row at its time position. All are finite."""
        table = self.new_columns(newdata, positions, coding.variables)
        require_columns(table, coding.variables, "the covariates at the new places")
        matrix = coding.matrix(table)
        if (bad := ~np.isfinite(matrix).all(axis=1)).any():
            row = int(bad.argmax())
            absent = [name for name in coding.variables if pd.isna(table[name].iloc[row])]
            self.require_lags(absent, f"Row {table.index[row]} of newdata needs")
            names = absent or np.array(coding.names)[~np.isfinite(matrix[row])]
            time = self.times.describe(np.broadcast_to(positions, len(table))[row])
            raise InputError(
                f"The covariate {listing(names)} is {'missing' if absent else 'not finite'} in row "
                f"{table.index[row]} of newdata, at {self.time_name} {time} ({bad.sum()} row(s) "
                "in all). Give it a usable value there, or drop those rows."
            )
        return matrix

    def require_lags(self, unknown: Iterable[str], need: str) -> None:
        """Refuse, with the remedy, if one of these unknown columns is a lag."""
        for name in (name for name in unknown if name in self.lags):
            column, steps = self.lags[name]
            raise InputError(
                f"{need} {name}, but {column!r} is unknown there {abs(steps)} step(s) "
                f"{'earlier' if steps > 0 else 'later'}. Give a table with {self.time_name!r} that "
                f"has {column!r} at that time too, or a column {name!r}."
            )


def _regression(panel: Panel) -> Array:
    """A sum that is NaN in the cells, (T, n), whose covariates or offset are unknown."""
    return np.asarray(panel.exog.sum(axis=2) + panel.offset)


def _renew_lags(panel: Panel, was_unknown: Array) -> None:
    """Code the cells again, since a new or revised row is the lag of others.

    A response that was a gap only for want of its lag comes back.
    """
    assert panel.design is not None
    cells = panel.cell_table([*dict.fromkeys(panel.variables + panel.design.response_variables)])
    matrix = panel.design.matrix(cells).reshape(panel.exog.shape)
    known = np.isfinite(matrix).all(axis=2)
    panel.exog[known] = matrix[known]
    back = was_unknown & np.isnan(panel.endog) & ~np.isnan(_regression(panel))
    panel.endog[back] = panel.design.response(cells[back.ravel()])


def _arrays(panel: Panel) -> list[Array]:
    return [panel.endog, panel.exog, *panel.extras.values()]


def _rows_from(table: pd.DataFrame, start: int, stop: int, before: int = 0) -> pd.DataFrame:
    """The rows numbered from `start - before` up to `stop`, numbered so that `start` is 0."""
    rows = table[(table.index >= start - before) & (table.index < stop)]
    return rows.set_axis(rows.index - start)


def _merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The rows of both tables. Where both have a row, the new one's values come first."""
    new = new.dropna(axis=1, how="all").dropna(how="all")
    if not new.size:
        return old
    both = pd.concat([old, new])
    return both if both.index.is_unique else both.groupby(level=0).last()
