"""A panel from arrays or a wide DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data import cf, covariates, ecosystem, wide_arrays
from pystem.data.columns import listing
from pystem.data.panel import Panel
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError


def panel_from_arrays(
    endog: Any,
    exog: Any = None,
    coords: Any = None,
    *,
    time_step: Any = None,
    extras: Mapping[str, Any] | None = None,
) -> Panel:
    """Arrange arrays that have time first and one column per site.

    Parameters
    ----------
    endog : (T, n)
        NaN is missing. A DataFrame's index gives the times; absent ones are filled in.
    exog : (T, n, k) or (T, n)
        Its rows go with the rows of `endog`.
    coords : (n, d) or (n,)
        A DataFrame indexed by site name is aligned to the columns of `endog`. GeoPandas points
        bring their reference system.
    time_step
        The step of the time grid, when it is not the spacing of the index.
    extras
        Further named values that broadcast to (T, n).
    """
    if ecosystem.is_xarray(endog):
        endog = _from_data_array(endog)
    distance = crs = None
    if ecosystem.is_geographic(coords):
        table, columns, distance, crs = ecosystem.locate(coords.geometry, ())
        coords = table[list(columns)]
    values = as_floats(endog, "endog", allow_nan=True)
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"endog must have shape (times, sites), with at least one of each, not {values.shape}. "
            "For a long table, build the model with from_formula."
        )
    shape = (values.shape[0], values.shape[1])
    times, rows, sites = _labels(endog, shape, time_step)
    if isinstance(exog, pd.DataFrame) and isinstance(endog, pd.DataFrame):
        exog = _align_exog(exog, endog)
    design = np.empty((*shape, 0)) if exog is None else wide_arrays.as_exog(exog, shape)
    names = _exog_names(design)
    cells = {k: wide_arrays.as_extra(v, k, shape, sites) for k, v in (extras or {}).items()}
    places, coord_names = _coordinates(coords, sites, isinstance(endog, pd.DataFrame))
    by_site = _constant_in_time({name: design[:, :, j] for j, name in enumerate(names)} | cells)
    by_site |= {name: np.asarray(places)[:, j] for j, name in enumerate(coord_names)}
    outline = Panel(
        endog=values,
        exog=design,
        coords=places,
        times=times,
        sites=sites,
        exog_names=names,
        coord_names=coord_names,
        site_name=sites.name,
        time_name=times.name,
        site_table=pd.DataFrame(by_site, index=sites),
        labelled=isinstance(endog, pd.DataFrame),
        extras=cells,
        distance=distance,
        crs=crs,
    )
    panel = covariates.blank(outline, times)
    panel.endog[rows], panel.exog[rows] = values, design
    for name, given in cells.items():
        panel.extras[name][rows] = given
    covariates.require_known_where_observed(panel)
    covariates.fill_known(panel)
    return panel


def _from_data_array(endog: Any) -> pd.DataFrame:
    if getattr(endog, "ndim", None) != 2:
        raise InputError(
            "endog must be a DataArray with a time and a site dimension. For a Dataset, build the "
            "model with from_formula."
        )
    endog, last = endog.copy(data=cf.with_missing_values(endog.name, endog.variable)), endog.dims[1]
    return (endog.T if last == "time" or endog[last].dtype.kind == "M" else endog).to_pandas()


def _labels(endog: Any, shape: tuple[int, int], step: Any) -> tuple[TimeAxis, Array, pd.Index]:
    if not isinstance(endog, pd.DataFrame):
        sites = pd.RangeIndex(shape[1], name="site")
        return TimeAxis.counting(shape[0]), np.arange(shape[0]), sites
    wide_arrays.require_distinct_sites(endog.columns, "endog")
    times = TimeAxis.infer(endog.index, str(endog.index.name or "time"), step)
    sites = endog.columns.to_flat_index().rename(str(endog.columns.name or "site"))
    return times, wide_arrays.row_positions(times, endog.index), sites


def _align_exog(exog: pd.DataFrame, endog: pd.DataFrame) -> pd.DataFrame:
    """Labels decide where both tables have the same ones; otherwise order does."""
    for axis, (own, wanted) in enumerate(zip(exog.axes, endog.axes, strict=True)):
        if own.is_unique and wanted.isin(own).all():
            exog = exog.reindex(wanted, axis=axis)
    return exog


def _exog_names(design: Array) -> tuple[str, ...]:
    ones = ((design == 1) | np.isnan(design)).all(axis=(0, 1))
    names = [f"x{j}" for j in range(1, design.shape[2] + 1 - ones.any())]
    if ones.any():
        names.insert(int(ones.argmax()), "const")
    return tuple(names)


def _constant_in_time(arrays: dict[str, Array]) -> dict[str, Array]:
    constant = {}
    for name, values in arrays.items():
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if name == "const":
            constant[name] = np.ones(len(low))
        elif len(values) > 1 and np.array_equal(low, high, equal_nan=True):
            constant[name] = low
    return constant


def _coordinates(coords: Any, sites: pd.Index, named: bool) -> tuple[Array | None, tuple[str, ...]]:
    if coords is None:
        return None, ()
    if isinstance(coords, pd.Series):
        coords = coords.to_frame(coords.name or "x")
    if isinstance(coords, pd.DataFrame) and named:
        coords = _align_coords(coords, sites)
    places = as_floats(coords, "coords")
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or len(places) != len(sites) or not 1 <= places.shape[1] <= 3:
        raise InputError(
            f"coords must have a row for each of the {len(sites)} sites (the columns of endog) and "
            f"one to three columns, but has shape {places.shape}."
        )
    if isinstance(coords, pd.DataFrame) and all(isinstance(c, str) for c in coords.columns):
        return places, tuple(coords.columns)
    return places, ("x", "y", "z")[: places.shape[1]]


def _align_coords(coords: pd.DataFrame, sites: pd.Index) -> pd.DataFrame:
    known = sites.isin(coords.index)
    if known.all():
        wide_arrays.require_distinct_sites(coords.index[coords.index.isin(sites)], "coords")
        return coords.loc[sites]
    unnamed = coords.index.dtype.kind == "i" and (sites.dtype.kind != "i" or not known.any())
    if unnamed or isinstance(coords.index, pd.RangeIndex) or isinstance(sites, pd.RangeIndex):
        return coords
    raise InputError(
        f"coords has no row for the site {listing(sites[~known])}. Index it by the column names "
        "of endog, or pass an array in the order of those columns."
    )
