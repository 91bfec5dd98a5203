"""The online filter's side of the data: its sites, its clock, and each new batch as a panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data.columns import as_pandas
from pystem.data.from_arrays import aligned, as_extra, panel_from_arrays
from pystem.data.inputs import in_order
from pystem.data.new_data import like
from pystem.data.panel import Panel
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.fit.arguments import given_sizes


@dataclass(frozen=True)
class StreamReader:
    """How new data are read.

    Attributes
    ----------
    panel
        The latest time alone. It carries the sites, the coding of the covariates and the clock.
    is_settled
        Whether the covariates and the clock are known. Without a formula the first data set them.
    size : (n,)
        The family's size where the data give none. It is NaN if they must.
    """

    family: Family
    panel: Panel
    is_settled: bool
    size: Array

    @classmethod
    def of_sites(cls, coords: Any, family: Family, sizes: dict[str, Any]) -> Self:
        """A stream of arrays. A table of coordinates names the sites by its index."""
        shape = as_floats(coords, "coords").shape
        if not shape or not shape[0]:
            raise InputError("coords is required: one row of coordinates for each site.")
        blank: Any = np.full((1, shape[0]), np.nan)
        if isinstance(coords, pd.DataFrame | pd.Series) and coords.index.is_unique:
            blank = pd.DataFrame(blank, columns=coords.index)
        return cls.before(panel_from_arrays(blank, None, coords), family, sizes, is_settled=False)

    @classmethod
    def before(cls, panel: Panel, family: Family, sizes: dict[str, Any], is_settled: bool) -> Self:
        """The stream whose next time is the panel's first."""
        size = _size(family, sizes, (1, len(panel.sites)), panel.sites)
        if size is None:
            size = np.full((1, len(panel.sites)), np.nan if family.quadratic else 1.0)
        family.check(np.where(np.isnan(size[0]), np.nan, 0), size[0], "a site")
        return cls(family, panel.window(-1, 0), is_settled, size[0].copy())

    def after(self, batch: Panel) -> Self:
        """The stream once it has passed a batch."""
        last = len(batch.times)
        return replace(self, panel=batch.window(last - 1, last), is_settled=True)

    def read_time(self, y: Any, exog: Any) -> Panel:
        """One time's data, after a blank row for each time that its label skips."""
        sites, y = self.panel.sites, y if self.panel.design is None else as_pandas(y)
        if isinstance(y, pd.Series | Mapping):
            y = self._row(pd.Series(y))
        elif not isinstance(y, pd.DataFrame):
            y = as_floats(y, "y_t", allow_nan=True)
            if y.shape not in ((len(sites),), (1, len(sites))):
                raise InputError(
                    f"y_t must have one value for each of the {len(sites)} sites, with NaN for a "
                    f"silent one; got shape {y.shape}. For several times at once, use run."
                )
        names: tuple[str, ...] = ()
        if exog is not None and self.panel.design is None:
            exog, names = self._covariates(exog)
        batch = self.read_times(np.atleast_2d(y) if isinstance(y, np.ndarray) else y, exog)
        if not np.isnan(batch.endog[:-1]).all():
            raise InputError("y_t holds the data of several times. For those, use run.")
        if names and not self.is_settled:
            return replace(batch, exog_names=names, site_table=self.panel.site_table)
        return batch

    def read_times(self, data: Any, exog: Any) -> Panel:
        """A long or wide table of the times that follow."""
        panel = self.panel
        if self.is_settled:
            if (
                exog is None
                and panel.design is None
                and set(panel.exog_names) - {*panel.site_table}
            ):
                raise InputError(
                    f"The filter has the covariates {list(panel.exog_names)}, so each time needs "
                    f"them: one row for each of the {len(panel.sites)} sites."
                )
            return like(panel, data, exog, follows=True)
        if isinstance(data, pd.DataFrame) and self._has_names:
            data = aligned(data, panel.sites, "The data").rename_axis(columns=panel.site_name)
        shape = as_floats(
            data, "The data (for a long table, use from_formula)", allow_nan=True
        ).shape
        if len(shape) != 2 or shape[1] != len(panel.sites):
            raise InputError(f"The data must have shape (times, {len(panel.sites)}), not {shape}.")
        if not isinstance(data, pd.DataFrame) and panel.labelled:
            data = pd.DataFrame(as_floats(data, "data", allow_nan=True), columns=panel.sites)
        coords = pd.DataFrame(panel.coords, columns=panel.coord_names)
        if isinstance(data, pd.DataFrame) and data.columns.is_unique:
            coords.index = data.columns
        return panel_from_arrays(data, np.ones(shape) if exog is None else exog, coords)

    def sizes(self, batch: Panel, given: dict[str, Any], rows: int) -> Array:
        """The family's size in each cell, checked with the data. `given` ones have `rows` rows."""
        given = {name: in_order(value, batch.times.index, None) for name, value in given.items()}
        size = _size(self.family, given, (rows, len(batch.sites)), batch.sites)
        if size is None:
            size = self._usual_size(batch)
        elif 1 < rows < len(batch.times):
            size = _spread(size, batch)
        size = np.broadcast_to(size, batch.endog.shape)
        if self.family.quadratic and (np.isnan(size) & ~np.isnan(batch.endog)).any():
            raise InputError("nugget_var, the variance of an observation's error, is missing.")
        for t, (y, size_t) in enumerate(zip(batch.endog, size, strict=True)):
            name = f"{batch.response_name} at {batch.time_name} {batch.times.describe(t)}"
            self.family.check(y, size_t, name)
        return size

    def _usual_size(self, batch: Panel) -> Array:
        size: Array | None = _size(self.family, batch.extras, batch.endog.shape, batch.sites)
        return self.size if size is None else size

    @property
    def _has_names(self) -> bool:
        return not self.panel.sites.equals(pd.RangeIndex(len(self.panel.sites)))

    def _row(self, y: pd.Series) -> Any:
        """A row of a wide table. Its name is its time only if the filter has a calendar."""
        times, sites = self.panel.times, self.panel.sites
        if self.is_settled and not self._has_names and not y.index.isin(sites).all():
            return as_floats(y, "y_t", allow_nan=True)
        is_dated = self.is_settled and times.scale != TimeAxis.counting(1).scale
        dated = is_dated and isinstance(y.name, pd.Timestamp | pd.Period)
        return y.to_frame(y.name).T if dated else y.to_frame().T.reset_index(drop=True)

    def _covariates(self, exog: Any) -> tuple[Array, tuple[str, ...]]:
        """One time's covariates as (1, n, k), and their names if they have any."""
        sites, known, names = self.panel.sites, self.panel.exog_names, ()
        if isinstance(exog, pd.DataFrame | pd.Series) and set(exog.index) == set(sites):
            exog = exog.loc[sites]
        if isinstance(exog, pd.DataFrame) and all(isinstance(name, str) for name in exog.columns):
            exog = exog[list(known)] if set(known) == set(exog.columns) else exog
            names = tuple(exog.columns)
        values = as_floats(exog, "exog_t", allow_nan=True)
        table = values[:, None] if values.ndim == 1 else values
        if table.ndim != 2 or len(table) != len(sites) or (known and table.shape[1] != len(known)):
            raise InputError(
                f"exog_t must be (sites, covariates) = ({len(sites)}, {len(known) or 'k'}), "
                f"not {values.shape}. The first update sets the covariates."
            )
        return table[None], names


def size_arguments(family: Family, exposure: Any, trials: Any, nugget_var: Any) -> dict[str, Any]:
    """Whichever of the three was given, if it suits the family."""
    sizes = given_sizes(family, exposure=exposure, trials=trials)
    if nugget_var is not None and not family.quadratic:
        raise InputError(
            f'nugget_var belongs to family="gaussian", but the family is "{family.name}". Leave '
            "it out; for overdispersed counts, use FieldModel with nugget=True."
        )
    return sizes if nugget_var is None else {"nugget_var": nugget_var}


def usual_sizes(family: Family, exposure: Any, trials: Any, nugget_var: Any) -> dict[str, Any]:
    """The same for a new filter, which cannot do without a Gaussian nugget."""
    if nugget_var is None and family.quadratic:
        raise InputError(
            "A Gaussian filter needs nugget_var, the variance of an observation's error, and does "
            "not estimate it. Take it from the instrument, or from a FieldModel fit to past data."
        )
    return size_arguments(family, exposure, trials, nugget_var)


def _size(family: Family, given: dict[str, Any], shape: Any, sites: pd.Index) -> Any:
    for name, value in given.items():
        values = as_extra(value, name, shape, sites)
        if not family.quadratic:
            return values
        if (values <= 0).any():
            raise InputError(
                f"nugget_var must be positive; got {np.nanmin(values):g}. For nearly exact data, "
                "give a small value."
            )
        return 1 / values
    return None


def _spread(size: Array, batch: Panel) -> Array:
    """Sizes for a table whose index skips times can be placed only if they do not vary."""
    if not np.array_equal(size, np.broadcast_to(size[0], size.shape), equal_nan=True):
        raise InputError(
            f"The table skips some {batch.time_name} steps, and its sizes vary in time. Reindex "
            "both to all the steps, with NaN for the absent ones."
        )
    return size[:1]
