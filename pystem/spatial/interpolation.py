"""Carry values known at the sites, such as EOFs, to other places."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from pystem._arrays import Array
from pystem.spatial.distance import distances

_CHUNK_CELLS = 2**18
# As a share of the sites' usual spacing. A difference between closer sites is one of instruments
# or surroundings. Taken for a slope of the surface, it would swell the sill without limit.
_SAME_PLACE = 0.02


class Interpolator:
    """Ordinary kriging of `values` (n, k) at `coords`, with an exponential correlation.

    The range is the mean distance between the sites, so units and origin do not matter. The surface
    is continuous, passes through the values, and levels off at their weighted mean far from the
    network. Where sites share a point, or nearly so, it passes through their average.
    """

    def __init__(self, coords: Array, values: Array, distance: str) -> None:
        apart = distances(coords, coords, distance)
        self._range = float(apart.mean()) or 1.0
        first_here = np.argmax(apart <= _SAME_PLACE * self._range / len(coords) ** 0.5, axis=1)
        while (first_here != first_here[first_here]).any():
            first_here = first_here[first_here]
        nodes, node_of, counts = np.unique(first_here, return_inverse=True, return_counts=True)
        averages = np.zeros((len(nodes), values.shape[1]))
        np.add.at(averages, node_of, values / counts[node_of, None])
        if len(nodes) < len(coords):
            apart = apart[np.ix_(nodes, nodes)]

        self._nodes, self._distance = coords[nodes], distance
        factor = self._factor(apart)
        mean_weights = cho_solve(factor, np.ones(len(nodes)), check_finite=False)
        self._level = mean_weights @ averages / mean_weights.sum()
        self._weights = cho_solve(factor, averages - self._level, check_finite=False)
        self._sill = float(np.vdot(averages - self._level, self._weights)) / max(len(nodes) - 1, 1)

    def __call__(self, new_coords: Array) -> Array:
        """The values (m, k) at m places."""
        values = np.empty((len(new_coords), len(self._level)))
        for rows, correlations in self._chunks(new_coords):
            values[rows] = self._level + correlations @ self._weights
        return values

    def variances(self, new_coords: Array) -> Array:
        """The kriging variance at m places, summed over the k columns, each with its REML sill."""
        root, ones = self._whitening
        shares = np.empty(len(new_coords))
        for rows, correlations in self._chunks(new_coords):
            white = solve_triangular(root, correlations.T, lower=True, check_finite=False)
            shares[rows] = 1 - (white**2).sum(axis=0) + (1 - ones @ white) ** 2 / (ones @ ones)
        return self._sill * np.maximum(shares, 0)

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        root = self._factor(distances(self._nodes, self._nodes, self._distance))[0]
        return root, solve_triangular(root, np.ones(len(root)), lower=True, check_finite=False)

    def _factor(self, apart: Array) -> Any:
        return cho_factor(self._correlate(apart).T, True, overwrite_a=True, check_finite=False)

    def _chunks(self, new_coords: Array) -> Iterator[tuple[slice, Array]]:
        step = max(1, _CHUNK_CELLS // len(self._nodes))
        for start in range(0, len(new_coords), step):
            rows = slice(start, start + step)
            yield rows, self._correlate(distances(new_coords[rows], self._nodes, self._distance))

    def _correlate(self, apart: Array) -> Array:
        apart /= -self._range
        return np.asarray(np.exp(apart, out=apart))
