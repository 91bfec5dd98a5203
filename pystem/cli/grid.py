"""A regular grid of places over a model's stations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.errors import InputError, require_memory
from pystem.spatial.distance import distances
from pystem.spatial.reference_systems import continuous, wrapped

_DISTANCES_AT_ONCE = 2**20


def regular_grid(
    stations: Array,
    names: Sequence[str],
    counts: Sequence[int] | None = None,
    spacing: float | None = None,
    bounds: Sequence[float] | None = None,
    angular: bool = False,
) -> pd.DataFrame:
    """The points of a grid, from `counts` of them along the axes or from their `spacing`.

    One count is for the longest axis, and makes the cells square. `bounds` are each coordinate's
    minimum and then each one's maximum, by default those of the (n, d) stations. If `angular`,
    the first coordinate is a longitude, and the grid may run on past 180.
    """
    low, high = corners(stations, names, bounds, angular)
    if counts is not None and len(counts) not in (1, len(names)):
        raise InputError(f"--grid takes one number, or one for each of {list(names)}.")
    if counts is not None and len(counts) > 1:
        sizes, steps = np.array(counts, dtype=float), (high - low) / (np.array(counts) - 1)
        sizes[steps == 0] = 1
    else:
        steps = np.full(len(names), (high - low).max() / (counts[0] - 1) if counts else spacing)
        if bounds is None and counts is None:  # Round coordinates line up with other rasters.
            low = np.floor(low / steps) * steps
        cells = (high - low) / steps
        sizes = 1 + (np.ceil(cells - 1e-9) if bounds is None else np.floor(cells + 1e-9))
    require_memory(
        4 * len(names) * float(sizes.prod()),
        f"A grid of {sizes.prod():,.0f} points",
        "Use a coarser one; --spacing is in the units of the coordinates.",
    )
    axes = [a + step * np.arange(size) for a, step, size in zip(low, steps, sizes, strict=True)]
    return pd.DataFrame(dict(zip(names, (a.ravel() for a in np.meshgrid(*axes)), strict=True)))


def near_stations(points: Array, stations: Array, reach: float, distance: str) -> Array:
    """Whether each point has a station within `reach`."""
    parts = np.array_split(points, 1 + len(points) * len(stations) // _DISTANCES_AT_ONCE)
    nearest = np.concatenate([distances(part, stations, distance).min(axis=1) for part in parts])
    if not (nearest <= reach).any():
        raise InputError(
            f"No grid point is within {reach:g} of a station; the nearest is {nearest.min():.3g} "
            "away. Raise --within."
        )
    return np.asarray(nearest <= reach)


def numbered_as(longitudes: Array, stations: Array) -> Array:
    """Longitudes numbered as the stations' are, from -180 or from 0: a formula may use them."""
    middle = 180 if stations.max() > 180 else 0
    if not np.array_equal(continuous(stations), stations):
        return wrapped(longitudes, middle)
    nearest = wrapped(longitudes, (stations.min() + stations.max()) / 2)
    return np.where(np.abs(nearest - middle) <= 180, nearest, longitudes)


def corners(
    stations: Array, names: Sequence[str], bounds: Sequence[float] | None, angular: bool
) -> tuple[Array, Array]:
    """The lower and the upper corner of a grid."""
    if angular:
        stations = np.column_stack([continuous(stations[:, 0]), stations[:, 1]])
    if bounds is None:
        low, high = stations.min(axis=0), stations.max(axis=0)
    else:
        low, high = np.array(bounds[: len(names)]), np.array(bounds[len(names) :])
        if angular and len(high) and high[0] + 180 < low[0]:  # Eastwards across 180.
            high[0] += 360
    if not len(low) == len(high) == len(names) or (high < low).any() or (high == low).all():
        order = [f"{name}_{end}" for end in ("min", "max") for name in names]
        raise InputError(f"The grid needs --bounds {' '.join(order)}, enclosing some space.")
    return low, high
