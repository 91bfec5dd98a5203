"""A panel from arrays or a wide DataFrame, and the checks of such time-by-site data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data import cf, ecosystem
from pystem.data.columns import listing, match_labels
from pystem.data.missing_codes import warn_of_codes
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
    design = np.empty((*shape, 0)) if exog is None else as_exog(exog, shape)
    names = _exog_names(design)
    cells = {k: as_extra(v, k, shape, sites) for k, v in (extras or {}).items()}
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
    panel = outline.blank(times)
    panel.endog[rows], panel.exog[rows] = values, design
    for name, given in cells.items():
        panel.extras[name][rows] = given
    panel = panel.with_endog(panel.endog)
    panel.fill_known()
    check_codes(panel)
    return panel


def check_codes(panel: Panel) -> None:
    """Warn of a response or a covariate in wide data that looks like a code for missing."""
    columns = {"endog": panel.endog}
    if panel.design is None:
        columns |= {name: panel.exog[:, :, j] for j, name in enumerate(panel.exog_names)}
    for name, values in columns.items():
        warn_of_codes(
            values.ravel(), name, lambda c: panel.describe_cell(*divmod(c, len(panel.sites)))
        )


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
    require_distinct_sites(endog.columns, "endog")
    times = TimeAxis.infer(endog.index, str(endog.index.name or "time"), step)
    sites = endog.columns.to_flat_index().rename(str(endog.columns.name or "site"))
    return times, row_positions(times, endog.index), sites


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
        require_distinct_sites(coords.index[coords.index.isin(sites)], "coords")
        return coords.loc[sites]
    unnamed = coords.index.dtype.kind == "i" and (sites.dtype.kind != "i" or not known.any())
    if unnamed or isinstance(coords.index, pd.RangeIndex) or isinstance(sites, pd.RangeIndex):
        return coords
    raise InputError(
        f"coords has no row for the site {listing(sites[~known])}. Index it by the column names "
        "of endog, or pass an array in the order of those columns."
    )


def row_positions(times: TimeAxis, labels: pd.Index) -> Array:
    """Where the rows of a wide table go on the time axis."""
    rows = times.positions(labels)
    if (repeated := pd.Index(rows).duplicated()).any():
        raise InputError(
            f"The index has duplicate times, such as {times.describe(rows[repeated][0])}. A wide "
            "table has one row per time; for a long table, build the model with from_formula."
        )
    return rows


def aligned(frame: pd.DataFrame, sites: pd.Index, what: str) -> pd.DataFrame:
    """A wide table with its columns in the order of `sites`; absent ones are NaN."""
    require_distinct_sites(frame.columns, what)
    site_positions(sites, frame.columns, what)
    return frame.reindex(columns=sites)


def site_positions(sites: pd.Index, labels: pd.Index, what: str) -> Array:
    """Where site names stand among a model's sites."""
    positions = match_labels(labels, sites)
    if (positions < 0).any():
        raise InputError(
            f"{what} has the site {listing(labels[positions < 0].unique())}, which the model does "
            f"not have; its sites are {listing(sites)}. Drop the others, or fit a new model."
        )
    return positions


def require_distinct_sites(sites: pd.Index, what: str) -> None:
    if sites.has_duplicates:
        twice = listing(sites[sites.duplicated()].unique())
        raise InputError(f"{what} has the site {twice} twice. Give each site its own name.")


def as_exog(exog: Any, shape: tuple[int, int], k: int | None = None) -> Array:
    """Covariates as (T, n, k), from that shape or from (T, n)."""
    values = as_floats(exog, "exog", allow_nan=True)
    given = values.shape
    if given == shape:
        values = values[:, :, None]
    elif shape[0] == 1 and given == (shape[1], k):
        values = values[None]
    if values.ndim != 3 or values.shape[:2] != shape or k not in (None, values.shape[2]):
        remedy = "Use numpy.broadcast_to for covariates that vary only by site or only by time."
        if values.ndim == 2 and len(values) == shape[0] * shape[1]:
            remedy = (
                "If its rows are stacked site by site, as in R Stem, pass "
                f"numpy.reshape(exog, ({shape[1]}, {shape[0]}, -1)).swapaxes(0, 1)."
            )
        raise InputError(
            f"exog must have shape (times, sites, covariates) = ({shape[0]}, {shape[1]}, "
            f"{'k' if k is None else k}), not {given}. {remedy}"
        )
    return values


def as_extra(value: Any, name: str, shape: tuple[int, int], sites: pd.Index) -> Array:
    """A number, one per site or one per cell, as (T, n)."""
    if isinstance(value, pd.DataFrame) and set(value.columns) == set(sites):
        value = aligned(value, sites, name)
    elif isinstance(value, pd.Series) and value.index.is_unique and set(value.index) == set(sites):
        value = value.reindex(sites)
    values = as_floats(value, name, allow_nan=True)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{name} must be a number, one per site or of shape {shape}, not {values.shape}."
        ) from None
