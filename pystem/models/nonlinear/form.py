"""A `NonlinearModel` as the filters take it, and its reading of their data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.algorithms.nonlinear.counts import Density, Overdispersed
from pystem.algorithms.nonlinear.system import (
    NoiseCovariance,
    NonlinearSystem,
    ObservedValues,
    whitened,
)
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError, warn
from pystem.families.base import Family
from pystem.fit.arguments import given_sizes
from pystem.models.nonlinear.arguments import Timed, as_cells


@dataclass(frozen=True)
class FittedTimes:
    """A fit's `times`, from the model's time 0 on, and the `arguments` that hold only at those."""

    times: TimeAxis
    arguments: frozenset[str]

    def without(self, replaced: Iterable[str]) -> "FittedTimes":
        """The calendar once some arguments no longer come from the fit."""
        return FittedTimes(self.times, self.arguments - set(replaced))

    def check(self, index: pd.Index, first: int) -> None:
        """Refuse rows whose labels are not the times from position `first` on."""
        if not self.arguments:
            return
        try:
            if np.array_equal(self.times.positions(index), first + np.arange(len(index))):
                return
        except InputError:  # Times of another kind, or off the grid.
            pass
        raise InputError(
            f"The model takes its {', '.join(sorted(self.arguments))} from a fit, so endog needs a "
            f"row for every time from {self.times.describe(first)} on; its own run from "
            f"{index[0]} to {index[-1]}. Add the absent times as NaN, or filter with "
            "results.apply(data) for another period."
        )


@dataclass
class NonlinearForm:
    """The hidden `system`, and how its `size` signals are observed.

    `cells` holds the model's own "offset" and "size" (exposure or trials).
    """

    system: NonlinearSystem
    size: int
    family: Family
    obs_cov: Callable[[int], NoiseCovariance] | None
    nugget: Callable[[int], NoiseCovariance]
    state_names: pd.Index | None
    sites: pd.Index | None
    cells: dict[str, Timed]
    calendar: FittedTimes | None = None

    def simulate(self, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The states, (steps, p), and the observations, (steps, n)."""
        system = self.system
        state = system.initial_draws(1, rng)
        states = np.empty((steps, state.size))
        data = np.empty((steps, self.size))
        for t in range(steps):
            states[t] = state = system.advanced(state, t) + system.state_cov(t).draw(1, rng)
            signal = system.observation.apply(state, t)[0] + self.cells["offset"](t)
            if self.obs_cov is None:
                signal += np.sqrt(self.nugget(t).values) * rng.standard_normal(self.size)
                data[t] = self.family.draw(signal, self.cells["size"](t), rng)
            else:
                data[t] = signal + self.obs_cov(t).draw(1, rng)[0]
        return states, data

    def check_times(self, endog: Any, first: int, given: Mapping[str, Any]) -> None:
        """Refuse a table whose rows are not the times from `first` on, as far as labels tell."""
        _check_dates(endog, given)
        if self.calendar is None or not isinstance(endog, pd.DataFrame | pd.Series):
            return
        if not endog.index.equals(pd.RangeIndex(len(endog))):
            replaced = [name for name, value in given.items() if value is not None]
            self.calendar.without(replaced).check(endog.index, first)

    def sites_of(self, endog: Any, earlier: pd.Index | None = None) -> pd.Index | None:
        """The names by which tables are aligned: the model's, or else those first seen."""
        named = (self.sites, earlier, endog.columns if isinstance(endog, pd.DataFrame) else None)
        return next((sites for sites in named if sites is not None), None)

    def readings(
        self, endog: Any, first: int, given: Mapping[str, Any], sites: pd.Index | None
    ) -> list[ObservedValues]:
        """The data, (T, n), of the times from `first` on. `given` may hold offsets and sizes."""
        values = as_floats(_aligned(endog, sites, "endog"), "endog", allow_nan=True)
        values = values[:, None] if values.ndim == 1 and self.size == 1 else values
        if values.ndim != 2 or values.shape[1] != self.size or not len(values):
            raise InputError(
                f"endog must hold {self.size} values at each time, with NaN for those that are "
                f"missing; got shape {values.shape}."
            )
        cells = self.given_cells(given, sites)
        for timed in cells.values():
            if timed.varies and len(timed.values) != len(values):
                raise InputError(
                    f"{timed.name} has {len(timed.values)} rows for {len(values)} times."
                )

        def at(key: str, row: int) -> Any:
            return cells[key](row) if key in cells else self.cells[key](first + row)

        rows = range(len(values))
        # A blank time, such as a forecast's, needs no size.
        blank = np.asarray(np.isnan(values).all(axis=1))
        sizes = np.array([values[r] if blank[r] else at("size", r) for r in rows])
        if self.obs_cov is None:
            self.family.check(values, sizes)
        return [self._reading(first + r, values[r], sizes[r], at("offset", r)) for r in rows]

    def _reading(self, time: int, values: Array, sizes: Array, offset: Array) -> ObservedValues:
        sites = np.flatnonzero(~np.isnan(values) & (sizes > 0))
        if np.isnan(offset[sites]).any():
            site = sites[np.isnan(offset[sites])][0]
            raise InputError(
                f"offset is NaN at time {time}, position {site}, where there is an observation. "
                "Give the offset there, or mark the observation as missing."
            )
        values, factor = values[sites], None
        if self.obs_cov is not None and len(sites):
            try:
                factor = self.obs_cov(time).factor(sites)
            except np.linalg.LinAlgError:
                raise InputError(
                    f"obs_cov is singular at time {time}. For nearly exact measurements, give a "
                    "small variance."
                ) from None
            values = whitened(factor, values)
        return ObservedValues(
            time, sites, values, sizes[sites], offset, self._density(time), factor
        )

    def given_cells(self, given: Mapping[str, Any], sites: pd.Index | None) -> dict[str, Timed]:
        values = given_sizes(self.family, **{k: v for k, v in given.items() if k != "offset"})
        if given.get("offset") is not None:
            values["offset"] = given["offset"]
        return {
            "offset" if name == "offset" else "size": as_cells(
                name, _aligned(value, sites, name), self.size
            )
            for name, value in values.items()
        }

    def _density(self, time: int) -> Density:
        variance = self.nugget(time).values[0]
        return Overdispersed(self.family, variance) if variance > 0 else self.family


def _aligned(data: Any, sites: pd.Index | None, name: str) -> Any:
    """A table's columns, or a Series over several sites, in their order. Absent ones are NaN."""
    if sites is None:
        return data
    if isinstance(data, pd.Series) and len(sites) > 1 and name != "endog":
        return _aligned(data.to_frame().T, sites, name).iloc[0]
    if not isinstance(data, pd.DataFrame) or data.columns.equals(sites):
        return data
    unknown = data.columns[~data.columns.isin(sites) | data.columns.duplicated()]
    if len(unknown):
        raise InputError(
            f"{name} names {unknown[:5].tolist()}, which are repeated or not among the sites "
            f"{sites[:5].tolist()}. Give one column for each site, or a plain array."
        )
    return data.reindex(columns=sites)


def _check_dates(endog: Any, given: Mapping[str, Any]) -> None:
    """Each row counts as one step, so dates must be in order, and should leave none out."""
    if not isinstance(endog, pd.DataFrame | pd.Series):
        return
    index = endog.index
    for name, table in given.items():
        dated = isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex)
        if dated and not table.index.equals(index):
            raise InputError(f"{name} has other rows than endog. Use {name}.reindex(endog.index).")
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return
    if not (index.is_monotonic_increasing and index.is_unique):
        raise InputError("The dates of endog must increase. Use sort_index(), and drop repeats.")
    if not _is_regular(index):
        warn(
            "The dates of endog are unevenly spaced, but each row counts as one step. If some are "
            'absent, add them as NaN, for example with asfreq("D").',
        )


def _is_regular(dates: Any) -> bool:
    """Even but for the lengths of months and a change of the clocks, or every working day."""
    steps = np.diff(dates.asi8)
    if not len(steps) or steps.max() < 1.2 * steps.min():
        return True
    if isinstance(dates, pd.PeriodIndex):
        return False
    days = dates.tz_localize(None).to_numpy("datetime64[D]")
    return bool(np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all())
