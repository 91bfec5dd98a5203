"""A moving field's velocity: where its search starts, and whether the data have determined it."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.panel import Panel
from pystem.data.time_rows import revisit_time
from pystem.errors import warn
from pystem.families.base import IDENTITY
from pystem.fit.specification import Fit
from pystem.parts.moving import Motion, compass
from pystem.spacetime.observing import Observing
from pystem.spatial.distance import EARTH_RADIUS_KM, unit_vectors

_MOST_SITES, _MOST_PAIRS = 1500, 3_000_000
# The number of classes of displacement on each side of 0, by the number of coordinates.
_CLASSES = {1: 256, 2: 64, 3: 16}
_RANGES = 0.5 ** np.arange(1, 7)
# With fewer visits, a site's mean would take with it a field that is nearly at rest.
_VISITS_FOR_MEAN = 30
# The best of many velocities fits noise by up to about so many standard errors.
_BY_CHANCE = 4.0
# A velocity is vague if its error carries a cell this share of the range between two visits.
_VAGUE = 0.5


def first_motion(panel: Panel, observing: Observing, distance: str) -> dict[str, Any]:
    """The fields of a `Motion` but its names, from the cross-correlation of a panel's residuals.

    The likelihood has many peaks in the velocity. So the products of residuals that are one visit
    apart are classed by their displacement h, and c exp(-|h - v τ| / range) is fitted to them by
    least squares, for every v on a grid at once.
    """
    assert panel.coords is not None
    places, centre = panel.coords, None
    if distance == "great_circle":
        x, y, z = unit_vectors(places).mean(axis=0)
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        places = EARTH_RADIUS_KM * unit_vectors(places) @ compass(centre).T
    residuals, clock = _residuals(panel, observing), panel.times.clock
    clock = clock if len(clock) else np.arange(len(residuals)) * 1.0
    row, site = np.nonzero(~np.isnan(residuals))
    surveys = np.unique(clock[row])  # Where no place recurs, the times with data set the lag.
    lag = revisit_time(clock[row], site) or revisit_time(surveys, 0 * surveys) or 1.0
    # Of a large image, a piece with all its neighbours tells more than a thin sample.
    apart = np.linalg.norm(places - np.median(places, axis=0), axis=1)[site]
    share = _MOST_SITES / max(np.bincount(row, minlength=1).max(), _MOST_SITES)
    near = apart <= (np.quantile(apart, share) if len(apart) else 0)
    row, site = row[near], site[near]
    reach = float(np.ptp(places[site], axis=0).max()) / 2 if len(site) else 0.0
    first, second = _pairs(clock[row], lag)
    shift, range_ = np.zeros(places.shape[1]), reach / 2 or 1.0
    if reach and len(first):
        steps = (clock[row[second]] - clock[row[first]])[:, None] / lag
        values, at = residuals[row, site], places[site]
        moves = (at[second] - at[first]) / steps
        shift, range_ = _best_shift(moves, values[first] * values[second], reach)
    return {"velocity": shift / lag, "range": range_, "lag": lag, "centre": centre}


def _residuals(panel: Panel, observing: Observing) -> Array:
    """What the regression and the sites' own levels leave on the link's scale, (T, n)."""
    values, seen = panel.endog, ~np.isnan(panel.endog)
    if observing.family.link != IDENTITY:
        with np.errstate(invalid="ignore", divide="ignore"):
            values = observing.family.crude_link(values, observing.sizes(panel))
    values, exog = (values - panel.offset)[seen], panel.exog[seen]
    site, visits = np.nonzero(seen)[1], seen.sum(axis=0)
    left = values - exog @ np.linalg.lstsq(exog, values)[0]
    means = np.bincount(site, left, len(visits)) / np.maximum(visits, 1)
    residuals = np.full(seen.shape, np.nan)
    residuals[seen] = left - (means * (visits >= _VISITS_FOR_MEAN))[site]
    return residuals


def _pairs(times: Array, lag: float) -> tuple[Array, Array]:
    """The pairs of cells that are about a `lag` apart; a fixed sample, if they are very many."""
    low, high = times.searchsorted(times + lag / 2, "right"), times.searchsorted(times + 1.5 * lag)
    order = np.random.default_rng(0).permutation(len(times))
    chosen = order[np.cumsum((high - low)[order]) <= _MOST_PAIRS]
    counts = (high - low)[chosen]
    second = np.arange(counts.sum()) + (low[chosen] - np.cumsum(counts) + counts).repeat(counts)
    return chosen.repeat(counts), second


def _best_shift(moves: Array, products: Array, reach: float) -> tuple[Array, float]:
    """The centre, within ±`reach`, and the range of the peak that fits the pairs' products best."""
    count, half = moves.shape[1], _CLASSES[moves.shape[1]]
    width, shape = reach / half, (2 * half + 1,) * count
    classes = np.rint(moves / width).astype(int) + half
    inside = ((classes >= 0) & (classes <= 2 * half)).all(axis=1)
    flat, size = np.ravel_multi_index(tuple(classes[inside].T), shape), np.prod(shape)
    sums = np.bincount(flat, products[inside], size).reshape(shape)
    pairs = np.bincount(flat, minlength=size).reshape(shape)
    apart = width * np.linalg.norm(np.indices(shape) - half, axis=0)
    best = 0.0, np.zeros(count), reach / 2
    for range_ in reach * _RANGES:
        peak = np.exp(-apart / range_)
        size = np.sqrt(fftconvolve(pairs, peak**2, "same").clip(0) + 1)
        score = fftconvolve(sums, peak, "same") / size
        if score.max() > best[0]:
            at = np.array(np.unravel_index(score.argmax(), shape))
            best = score.max(), width * (at - half), float(range_)
    return best[1:]


def undetermined_velocities(fit: Fit[Any], motion: Motion | None) -> list[str]:
    """The names of the estimated velocities that the data leave open.

    That is so if an error is unknown or large, or if the field may keep nothing from one visit to
    the next. Some velocity always fits the noise, and its error then looks smaller than it is.
    """
    names = fit.spec.layout.names
    estimated = [name for name in compress(names, fit.free) if ".velocity." in name]
    if motion is None or not estimated or fit.cov_type == "none":
        return []
    values = dict(zip(names, fit.params, strict=True))
    errors = dict(zip(names, np.sqrt(fit.cov_params.diagonal()), strict=True))

    def is_open(name: str) -> bool:
        key = name.partition(".velocity.")[0]
        sharp = errors[name] * motion.lag < _VAGUE * values.get(f"{key}.range", np.inf)
        return _may_forget(values, errors, key, motion.lag) or not sharp

    return list(filter(is_open, estimated))


def warn_of_open_velocities(fit: Fit[Any], motion: Motion | None) -> None:
    """Name the `undetermined_velocities`, if there are any."""
    if names := undetermined_velocities(fit, motion):
        warn(
            f"The data do not determine {listing(names)}. A velocity needs a pattern that lasts "
            "from one time to the next, and sites that are close enough to follow it. Give the "
            "velocity as numbers, or leave it out."
        )


def _may_forget(
    values: Mapping[str, float], errors: Mapping[str, float], key: str, lag: float
) -> bool:
    """Whether the part's correlation over a `lag` is within chance of 0."""
    if (name := f"{key}.persistence") in values:
        return bool(abs(values[name]) < _BY_CHANCE * lag * errors[name])
    if (name := f"{key}.timescale") in values:
        return bool(values[name] ** 2 < _BY_CHANCE * lag * errors[name])
    return False
