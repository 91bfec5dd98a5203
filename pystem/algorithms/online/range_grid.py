"""The fine grid of ranges at which Bayes factors are found, and the coarse one that has chains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pystem._arrays import Array, as_floats
from pystem.errors import InputError
from pystem.linalg.stacks import invert_covariances
from pystem.spatial.geometry import Geometry

_FINE_POINTS, _COARSE_POINTS = 56, 12
# At a fifth of the sites' spacing, neighbours are as good as independent.
_SHORTEST_IN_SPACINGS, _LONGEST_IN_DIAMETERS = 0.2, 3.0
_SMALLEST_EIGENVALUE = 1e-9
# Stored files depend on this number.
FEWEST_CHAINS = 4


@dataclass(frozen=True, eq=False)
class RangeGrid:
    """F increasing `ranges`, and the positions among them of the `coarse` ones."""

    geometry: Geometry
    ranges: Array
    coarse: Array

    @classmethod
    def build(cls, geometry: Geometry, ranges: Any, coarse_ranges: Any) -> Self:
        """The grids from the user's arguments. Coarse ranges join the fine grid if they are new."""
        counted = coarse_ranges is None or isinstance(coarse_ranges, int | np.integer)
        given = None if counted else _checked(coarse_ranges, "coarse_ranges", geometry)
        if ranges is not None:
            fine = _checked(ranges, "ranges", geometry)
        elif given is not None and given[0] > 0:
            fine = np.geomspace(given[0], given[-1], _FINE_POINTS if len(given) > 1 else 1)
        else:
            fine = _default_ranges(geometry)
        if given is None:
            return cls(geometry, fine, _spread(len(fine), coarse_ranges))
        repeated = np.isclose(fine[:, None], given, rtol=1e-9, atol=0).any(axis=1)
        fine = np.union1d(fine[~repeated], given)
        return cls(geometry, fine, np.searchsorted(fine, given))

    @cached_property
    def chains(self) -> Array:
        """The position on the fine grid of each of the K chains.

        A short coarse grid is run several times over, for the sake of the Monte Carlo error.
        """
        return np.repeat(self.coarse, -(-FEWEST_CHAINS // len(self.coarse)))

    def working_range(self, point: int) -> float:
        """The range at a point of the fine grid, with a vanishing one in place of 0."""
        return float(self.ranges[point]) or 1e-12 * (float(self.geometry.separations.max()) or 1.0)

    @cached_property
    def correlations(self) -> Array:
        """R at each range, (F, n, n)."""
        return np.array([_correlation(self.geometry, range_) for range_ in self.ranges])

    @cached_property
    def inverses(self) -> tuple[Array, Array]:
        """R⁻¹, (F, n, n), and log det R, (F,)."""
        return invert_covariances(self.correlations)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """The Cholesky factor of each chain's R, and its inverse: (K, n, n)."""
        roots = np.linalg.cholesky(self.correlations[self.chains])
        return roots, np.linalg.inv(roots)


def fewest_ranges(ranges: Any, coarse_ranges: Any) -> int:
    """A lower bound on the length of the fine grid, which needs none of the sites' distances."""
    if ranges is not None:
        return len(np.unique(as_floats(ranges, "ranges")))
    counted = coarse_ranges is None or isinstance(coarse_ranges, int | np.integer)
    return _FINE_POINTS if counted or as_floats(coarse_ranges, "coarse_ranges").size > 1 else 1


def _correlation(geometry: Geometry, range_: float) -> Array:
    return geometry.matrix(range_) if range_ > 0 else np.eye(len(geometry.coords))


def _is_invertible(geometry: Geometry, range_: float) -> bool:
    return bool(np.linalg.eigvalsh(_correlation(geometry, range_))[0] > _SMALLEST_EIGENVALUE)


def _default_ranges(geometry: Geometry) -> Array:
    apart = geometry.separations
    if len(apart) == 1:
        return np.ones(1)
    shortest = _SHORTEST_IN_SPACINGS * np.median(np.sort(apart, axis=1)[:, 1])
    longest = _LONGEST_IN_DIAMETERS * apart.max()
    # A smooth correlation function makes R singular at long ranges.
    while not _is_invertible(geometry, longest):
        longest /= 1.25
    return np.geomspace(min(shortest, longest / 10), longest, _FINE_POINTS)


def _checked(values: Any, name: str, geometry: Geometry) -> Array:
    ranges = np.atleast_1d(as_floats(values, name))
    if ranges.ndim != 1 or not len(ranges) or (ranges < 0).any():
        raise InputError(f"{name} must be a list of distances, none negative; got {values!r}.")
    for range_ in (ranges := np.unique(ranges)):
        if not _is_invertible(geometry, range_):
            raise InputError(
                f"The sites' correlation matrix is singular at the range {range_:.4g} in {name}. "
                "Use shorter ranges, or a rougher correlation function."
            )
    return ranges


def _spread(points: int, count: int | None) -> Array:
    if count is not None and count < 1:
        raise InputError(f"coarse_ranges must be 1 or more, or a list of ranges; got {count}.")
    if count == 1:
        return np.array([points // 2])
    return np.unique(np.linspace(0, points - 1, count or _COARSE_POINTS).round().astype(int))
