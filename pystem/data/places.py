"""The places at which a user asks for predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.area_columns import (
    GEOMETRY,
    bound_names,
    in_model_system,
    read_areas,
    with_centres,
)
from pystem.data.columns import as_table, listing, numbers
from pystem.data.ecosystem import is_xarray
from pystem.data.known import site_numbers, with_model_names, with_site_values
from pystem.data.missing_codes import warn_of_codes
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.spatial.areas import Areas

_SMOOTH_SIDE = 12
_WIDEST_BASIS = 256


@dataclass(frozen=True)
class Places:
    """The rows of the user's `table`, with their coordinates, (m, d), and any `areas`."""

    table: pd.DataFrame
    coords: Array
    areas: Areas | None = None

    @classmethod
    def read(cls, newdata: Any, panel: Panel) -> "Places":
        """Rows with coordinates, an area, a geometry, or only the name of one of the sites."""
        if isinstance(newdata, np.ndarray) and panel.design is None:
            newdata = _array_as_table(newdata, panel)
        if is_xarray(newdata):
            newdata = _unmasked_cells(panel.new_table(newdata), panel)
        table = as_table(in_model_system(newdata, panel), "newdata")
        table = with_centres(with_model_names(table, panel), panel.coord_names)
        table = _with_site_columns(table, panel)
        if panel.coords is None and panel.site_name in table:  # Its sites have only names.
            return cls(table, np.empty((len(table), 0)))
        coords = panel.new_coords(table)
        _check_codes(panel.new_table(table), panel)
        return cls(table, coords, read_areas(table, panel.coord_names, coords))

    def __len__(self) -> int:
        return len(self.coords)

    def take(self, rows: Any) -> "Places":
        """Some of the places."""
        areas = None if self.areas is None else self.areas.take(rows)
        return Places(self.table.iloc[rows], self.coords[rows], areas)

    def labels(self, panel: Panel) -> pd.DataFrame:
        """The columns that identify each place in a table of results."""
        labels = pd.DataFrame(self.coords, columns=panel.coord_names, index=self.table.index)
        if panel.site_name in self.table and panel.site_name not in labels:
            labels.insert(0, panel.site_name, self.table[panel.site_name].array)
        if self.areas is not None:
            for name in self.table.columns.intersection(bound_names(panel.coord_names)):
                labels[name] = self.table[name].array
        return labels

    def average(self, function: Callable[[Array], Array], distance: str = "euclidean") -> Array:
        """The value at each point, or the mean over each area, of a function of coordinates."""
        if self.areas is None:
            return function(self.coords)
        return self.areas.quadrature(_SMOOTH_SIDE, distance).average(function, _WIDEST_BASIS)


def _unmasked_cells(table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """A raster's cells, less those in which a covariate has no data."""
    names = panel.exog_names if panel.design is None else panel.design.variables
    cells = table.dropna(subset=(given := [name for name in names if name in table]))
    if cells.empty and not table.empty:
        raise InputError(f"No cell of the Dataset has a value of each of {listing(given)}.")
    return cells.reset_index(drop=True)


def _check_codes(table: pd.DataFrame, panel: Panel) -> None:
    """Warn of a covariate that looks like a code for missing, beside the values in the fit."""
    if panel.design is None:
        return
    for name, fitted in panel.design.training.items():
        is_given = name in panel.variables and list(table.columns).count(name) == 1
        if is_given and {table[name].dtype.kind, fitted.dtype.kind} <= set("iuf"):
            where = lambda row: f"row {table.index[row]} of newdata"  # noqa: E731
            warn_of_codes(numbers(table[name]), name, where, numbers(fitted))


def _array_as_table(values: Array, panel: Panel) -> pd.DataFrame:
    names, values = [*panel.coord_names, *panel.exog_names], np.atleast_2d(values)
    if values.ndim != 2 or values.shape[1] not in (len(panel.coord_names), len(names)):
        raise InputError(f"An array as newdata must have the columns {names}; got {values.shape}.")
    return pd.DataFrame(values, columns=names[: values.shape[1]])


def _with_site_columns(table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """The table, in which each row of a fitted site has what is constant at that site."""
    sites, names = site_numbers(table, panel), list(panel.site_table)
    by_name = panel.site_name in table and not set(panel.coord_names) & set(table.columns)
    if by_name and panel.coords is not None:
        if (sites < 0).any():
            unknown = table[panel.site_name].tolist()[int(np.argmin(sites))]
            raise InputError(
                f"{panel.site_name} {unknown!r} is not one of the model's sites. For a new place, "
                f"give its coordinates {list(panel.coord_names)}."
            )
        table = table.assign(**dict(zip(panel.coord_names, panel.coords[sites].T, strict=True)))
    else:  # With coordinates of its own, a row is a point unless it says otherwise.
        names = [name for name in names if name not in (*bound_names(panel.coord_names), GEOMETRY)]
    return with_site_values(table, panel, sites, names)
