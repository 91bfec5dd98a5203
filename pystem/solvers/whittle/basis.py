"""The cosine basis of time, in which stationary series are nearly uncorrelated.

A record is cut into *stretches*, each with the sites that have data in it, so that a station that
opens, closes or is out for long leaves few gaps. Each site's series in a stretch of L times has L
coefficients in the orthonormal DCT-II. The first is √L times its mean. The others are pooled into
*bands* of neighbouring frequencies, which share one variance.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from pystem._arrays import Array

Coefficients = list[Array]
"""For each stretch, an array (times, columns, sites) of c tables in the cosine basis."""

# A band ends this many times as far from a peak of the spectrum as it begins.
_WIDENING = 1.3
_WIDEST = 1 / 8
# An outage of this length may be worth a cut, and a cut must spare this many times' worth of gaps.
_LONG_OUTAGE, _WORTH_A_CUT = 15, 20.0
_MOST_CANDIDATES = 120
# Up to this length, a matrix product beats the FFT of a length with a large prime factor.
_LONGEST_PRODUCT = 500


class Stretch:
    """Consecutive times, and the sites that have data in them.

    `peaks` are the frequencies, in radians for each step, at which bands must be narrow.

    Attributes
    ----------
    bands
        The slices of frequencies, which cover 1 to L - 1.
    gaps : (L, sites) of bool
    lag_weights : (bands, L)
        Times a series' autocovariances at the lags 0 to L - 1, they give the mean variance of each
        band's coefficients, exactly.
    """

    def __init__(self, observed: Array, times: slice, peaks: Sequence[float]) -> None:
        self.times, self.length = times, times.stop - times.start
        self.sites = np.flatnonzero(observed[times].any(axis=0))
        self.gaps = ~observed[times][:, self.sites]
        edges, self.lag_weights = _bands(self.length, tuple(peaks))
        self.bands = [slice(*pair) for pair in pairwise(edges)]
        self.counts = np.diff(edges)


class CosineBasis:
    """The stretches of a record whose `observed` cells, (T, n), are flagged.

    `cuts` are the times at which the stretches begin, and last T. By default they are chosen.

    Attributes
    ----------
    means
        Where the stretches' first coefficients lie in a flattened array (stretches, n).
    gap_share
        The share of the stretches' cells that are gaps.
    """

    def __init__(
        self, observed: Array, peaks: Sequence[float] = (0.0,), cuts: Sequence[int] | None = None
    ) -> None:
        self.observed, self.cuts = observed, choose_cuts(observed) if cuts is None else cuts
        busy = np.flatnonzero(observed.any(axis=1))
        spans = pairwise(np.unique(np.searchsorted(busy, self.cuts)))
        self.stretches = [
            Stretch(observed, slice(int(busy[first]), int(busy[stop - 1]) + 1), peaks)
            for first, stop in spans
        ]
        sites = observed.shape[1]
        self.means = np.concatenate([i * sites + s.sites for i, s in enumerate(self.stretches)])
        self.gap_share = 1 - observed.sum() / sum(s.gaps.size for s in self.stretches)

    def analyse(self, tables: Array) -> Coefficients:
        """The coefficients of tables (T, n, c), whose gaps are filled with each site's mean."""
        result = []
        for stretch in self.stretches:
            gaps = stretch.gaps[:, None]
            values = np.where(gaps, 0.0, tables[stretch.times][:, stretch.sites].mT)
            values += gaps * (values.sum(axis=0) / (~gaps).sum(axis=0))
            result.append(cosine_transform(np.ascontiguousarray(values)))
        return result

    def synthesise(self, coefficients: Coefficients) -> Array:
        """The tables (T, n, c) of weights that have these coefficients, with 0 in the gaps.

        What little is left in a site's gaps is shared among its other cells. Its total stays, on
        which the weights' sum with anything permanent rests.
        """
        tables = np.zeros((*self.observed.shape, coefficients[0].shape[1]))
        for stretch, own in zip(self.stretches, coefficients, strict=True):
            values, gaps = cosine_transform(own, inverse=True), stretch.gaps[:, None]
            left = (values * gaps).sum(axis=0) / (~gaps).sum(axis=0)
            tables[stretch.times, stretch.sites] = np.where(gaps, 0.0, values + left).mT
        return tables

    def band_variances(self, variograms: Array) -> list[Array]:
        """For each stretch, the variances (bands, R) of the coefficients of R series.

        `variograms`, (R, T), are half the variances of their changes over each lag. The
        coefficients are contrasts, so a walk has such variances too.
        """
        return [-s.lag_weights @ variograms[:, : s.length].T for s in self.stretches]

    def mean_covariances(self, variograms: Array, variances: Array) -> Array:
        """The covariances (S, S, R) of the S stretches' first coefficients, for R series.

        Two values of a series covary by the mean of their `variances`, (R, T), less the variogram.
        """
        starts, stops = np.array([(s.times.start, s.times.stop) for s in self.stretches]).T
        lengths = (stops - starts)[:, None, None]
        # Twice summed, the variogram gives its sum over any rectangle of times from four corners.
        twice = np.pad(variograms.cumsum(axis=1).cumsum(axis=1).T, ((1, 0), (0, 0)))

        def corners(ours: Array, theirs: Array) -> Array:
            return np.asarray(twice[np.abs(ours[:, None] - theirs)])

        sums = corners(starts, stops) + corners(stops, starts)
        sums -= corners(starts, starts) + corners(stops, stops)
        totals = np.pad(variances.cumsum(axis=1).T, ((1, 0), (0, 0)))
        halves = lengths * (totals[stops] - totals[starts]) / 2
        return np.asarray(
            (halves + halves.swapaxes(0, 1) - sums) / np.sqrt(lengths * lengths.swapaxes(0, 1))
        )


def cosine_transform(values: Array, inverse: bool = False) -> Array:
    """The orthonormal DCT-II along the first axis, or its inverse."""
    length = len(values)
    if length > _LONGEST_PRODUCT or (length > 100 and fft.next_fast_len(length) == length):
        return np.asarray((fft.idct if inverse else fft.dct)(values, axis=0, norm="ortho"))
    matrix = _cosines(length, values.dtype)
    product = (matrix.T if inverse else matrix) @ values.reshape(length, -1)
    return np.asarray(product).reshape(values.shape)


def choose_cuts(observed: Array) -> list[int]:
    """The times at which to cut a record, with 0 and T, so that its stretches have few gaps.

    The candidates are the ends of long outages. Dynamic programming finds those that leave the
    fewest cells, at a price for each cut. The price rises until the stretches' means are few
    enough for one dense covariance.
    """
    times, sites = observed.shape
    turns = np.diff(np.pad(~observed.T, ((0, 0), (1, 1))).astype(np.int8))
    begins, ends = np.nonzero(turns > 0)[1], np.nonzero(turns < 0)[1]
    lengths = np.where(ends - begins >= _LONG_OUTAGE, ends - begins, 0)
    if lengths.sum() <= _WORTH_A_CUT * sites:
        return [0, times]
    votes = np.bincount(np.append(begins, ends), np.tile(lengths, 2))
    best = np.argsort(-votes, kind="stable")[:_MOST_CANDIDATES]
    candidates = np.union1d(best[votes[best] > 0], [0, times])
    seen = np.pad(observed.cumsum(axis=0), ((1, 0), (0, 0)))[candidates]
    present = (seen[None] > seen[:, None]).sum(axis=2)
    cells = present * (candidates - candidates[:, None])
    price, most = _WORTH_A_CUT * sites, (times / 2) ** (1 / 3)
    while True:
        path = _cheapest_path(cells + price)
        if len(path) == 2 or (
            len(path) <= 2 * most and present[path[:-1], path[1:]].sum() <= most * sites
        ):
            return [int(time) for time in candidates[path]]
        price *= 1.3


def _cheapest_path(costs: Array) -> list[int]:
    """The increasing positions, from the first to the last, with the least sum of costs[i, j]."""
    totals, before = np.zeros(len(costs)), [0] * len(costs)
    for j in range(1, len(costs)):
        reached = totals[:j] + costs[:j, j]
        before[j] = int(reached.argmin())
        totals[j] = reached[before[j]]
    path = [len(costs) - 1]
    while path[-1]:
        path.append(before[path[-1]])
    return path[::-1]


@lru_cache(64)
def _bands(length: int, peaks: tuple[float, ...]) -> tuple[list[int], Array]:
    """The bands' edges, and `Stretch.lag_weights`."""
    edges = [1]
    while (first := edges[-1]) < length:
        ahead = [peak * length / np.pi - first for peak in peaks]
        room = min(far * (1 - 1 / _WIDENING) if far > 0 else far * (1 - _WIDENING) for far in ahead)
        edges.append(min(length, first + max(1, round(min(room, _WIDEST * length)))))
    members = np.zeros((len(edges) - 1, length))
    for band, (first, stop) in enumerate(pairwise(edges)):
        members[band, first:stop] = 1 / (stop - first)
    # The cosine of frequency ω, times itself τ steps on, has the sum
    # ((L - τ) cos ωτ - sin ωτ / sin ω) / L.
    lags = np.arange(length)
    sines = np.sin(np.pi * np.maximum(lags, 0.5) / length)
    weights = (length - lags) * fft.rfft(members, 2 * length).real[:, :length]
    weights += fft.rfft(members / sines, 2 * length).imag[:, :length]
    return edges, weights * np.where(lags, 2, 1) / length


@lru_cache(32)
def _cosines(length: int, dtype: np.dtype[np.floating]) -> Array:
    return np.asarray(fft.dct(np.eye(length), axis=0, norm="ortho"), dtype)
