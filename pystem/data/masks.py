"""The `mask` argument: flags of the links, or a recipe for them."""

from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data.inputs import geometry_of
from pystem.data.panel import Panel
from pystem.errors import InputError, warn
from pystem.spatial.distance import check_distance
from pystem.spatial.neighborhoods import Neighborhood, limits_by_lag, link_flags


def resolve_mask(mask: Any, panel: Panel, distance: str, name: str = "mask") -> Array:
    """Flags (n, n * lags) in the order of the panel's sites."""
    check_distance(distance)
    if isinstance(mask, Neighborhood):
        return _from_recipe(mask, panel, distance)
    sites = len(panel.sites)
    expected = (
        f"{name} must be a pystem.Neighborhood, or True and False in the shape ({sites}, {sites} * "
        "lags): a row for each target site, and a column for each source at lag 1, lag 2, ..."
    )
    if mask is None or isinstance(mask, str) or callable(mask):
        raise InputError(f"{expected} Got {mask!r}.")
    flags = as_floats(mask, name)
    if flags.ndim != 2 or len(flags) != sites or not flags.size or flags.shape[1] % sites:
        raise InputError(f"{expected} Got shape {flags.shape}.")
    if not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"{expected} Got the value {flags[~np.isin(flags, (0, 1))][0]:g}. For a matrix of "
            "coefficients, pass `matrix != 0`."
        )
    if isinstance(mask, pd.DataFrame) and panel.labelled:
        flags = flags[_aligned(mask, panel.sites, name)]
    return flags.astype(bool)


def warn_of_site_order(mask: Any, flags: Array, sites: pd.Index, column: pd.Series) -> None:
    """Warn if a mask without names would mean something else in the table's order of sites."""
    named = isinstance(mask, pd.DataFrame) and not isinstance(mask.index, pd.RangeIndex)
    order = sites.get_indexer(column.unique())
    if named or isinstance(mask, Neighborhood) or sorted(order) != list(range(len(sites))):
        return
    by_lag = flags.reshape(len(sites), -1, len(sites))
    if not np.array_equal(by_lag[order][..., order], by_lag):
        warn(
            f"mask is read with the sites in sorted order, {sites[:5].tolist()}, which is not the "
            f"table's, {sites[order][:5].tolist()}. To be sure of each link, give the mask as a "
            "DataFrame whose rows and columns are named after the sites.",
        )


def _from_recipe(recipe: Neighborhood, panel: Panel, distance: str) -> Array:
    if panel.coords is not None:
        geometry = geometry_of(panel, "exponential", distance)
        return link_flags(recipe, geometry.coords, geometry.distance)
    sites = len(panel.sites)
    everything, itself = np.ones((sites, sites), bool), np.eye(sites, dtype=bool)
    radii, counts = limits_by_lag(recipe)
    reach = np.minimum(radii, counts)
    if recipe.upstream is not False or recipe.rule or not np.isin(reach, (0, np.inf)).all():
        raise InputError(
            "coords is required for this Neighborhood: one row of coordinates for each site. "
            "Without coordinates, give the mask as an array."
        )
    return np.hstack([everything if far else itself for far in reach])


def _aligned(table: pd.DataFrame, sites: pd.Index, name: str) -> tuple[Array, ...]:
    """Where each site lies among the table's rows, and among each lag's columns."""
    count, starts = len(sites), range(0, table.shape[1], len(sites))
    sources = table.columns.get_level_values(-1)
    axes = [table.index, *(sources[start : start + count] for start in starts)]
    positions = []
    for labels in axes:
        if set(labels) == set(sites):
            positions.append(labels.get_indexer(sites))
        elif isinstance(labels, pd.RangeIndex):
            positions.append(np.arange(count))
        else:
            raise InputError(
                f"The rows of {name}, and its columns at each lag, must be named after the sites "
                f"{sites[:8].tolist()}; got {labels[:8].tolist()}. Or pass a plain array."
            )
    columns = [start + at for start, at in zip(starts, positions[1:], strict=True)]
    return np.ix_(positions[0], np.concatenate(columns))
