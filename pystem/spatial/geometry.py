"""A network's sites joined to a correlation function: correlation matrices for any range."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.spatial.distance import squareform

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.spatial.correlation import CorrelationLike, resolve_correlation
from pystem.spatial.distance import distances

# Far correlations are cut to 0 here: products of smaller ones are subnormal, and slow BLAS down.
_NEGLIGIBLE = 1e-100
_EIGENVALUE_ROUNDING = 1e-9


class Geometry:
    """Correlations among the sites `coords` (n, dimensions), and with other places.

    Parameters
    ----------
    coords : ndarray
        Already checked by `check_coords`.
    correlation : str, Matern, Correlation or callable
        Anything that `resolve_correlation` takes.
    distance : {"euclidean", "great_circle"}
    """

    areas: Any = None
    """The sites' `Areas`, if any site is an average over one."""

    def __init__(self, coords: Array, correlation: CorrelationLike, distance: str) -> None:
        self.coords = np.asarray(coords, dtype=float)
        self.correlation = resolve_correlation(correlation, distance)
        self.distance = distance
        self._last: tuple[float, Array] | None = None
        # Packing a triangle costs more than an exponential, and less than a Bessel function.
        self._by_triangle = not isinstance(self.correlation.spec, str)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.coords, self.correlation, self.distance)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of a model that has this geometry."""
        return {"correlation": self.correlation, "distance": self.distance}

    @cached_property
    def separations(self) -> Array:
        """The distances (n, n) that the correlation function is applied to. Read-only."""
        separations = self._separate(self.coords, self.coords)
        separations.flags.writeable = False
        return separations

    def matrix(self, range_: float) -> Array:
        """The sites' correlation matrix (n, n). Read-only, because the last one is remembered."""
        last = self._last
        if last is not None and last[0] == range_:
            return last[1]
        if self._by_triangle:
            matrix = self._unpack(self._correlate(self._triangle, range_), diagonal=1.0)
        else:
            matrix = self._correlate(self.separations, range_)
        if self.correlation.is_custom:
            self._require_positive_definite(matrix, range_)
        matrix.flags.writeable = False
        self._last = (float(range_), matrix)
        return matrix

    def log_range_slope(self, range_: float) -> Array:
        """The derivative (n, n) of `matrix` with respect to log range."""
        matrix = self.matrix(range_)
        if not self._by_triangle:
            return self.correlation.log_range_slope(self.separations / range_, matrix)
        values = squareform(matrix, checks=False)
        slopes = self.correlation.log_range_slope(self._triangle / range_, values)
        return self._unpack(np.where(np.abs(slopes) < _NEGLIGIBLE, 0.0, slopes), diagonal=0.0)

    def cross(self, new_coords: Array, range_: float) -> Array:
        """Correlations (m, n) between m new places and the sites."""
        return self.between(new_coords, self.coords, range_)

    def between(self, a: Array, b: Array, range_: float) -> Array:
        """Correlations (len(a), len(b)) between any two sets of places."""
        return self._correlate(self._separate(a, b), range_)

    @cached_property
    def _triangle(self) -> Array:
        return np.asarray(squareform(self.separations, checks=False))

    def _separate(self, a: Array, b: Array) -> Array:
        return self.correlation.separation(distances(a, b, self.distance))

    def _correlate(self, separations: Array, range_: float) -> Array:
        values = self.correlation(separations / range_)
        if values.min(initial=1.0) < _NEGLIGIBLE:
            values[np.abs(values) < _NEGLIGIBLE] = 0.0
        return values

    @staticmethod
    def _unpack(triangle: Array, diagonal: float) -> Array:
        matrix: Array = squareform(triangle, checks=False)
        np.fill_diagonal(matrix, diagonal)
        return matrix

    def _require_positive_definite(self, matrix: Array, range_: float) -> None:
        # The shift only tells rounding from a negative eigenvalue; it never reaches a result.
        shifted = matrix + _EIGENVALUE_ROUNDING * len(matrix) * np.eye(len(matrix))
        if dpotrf(shifted.T, overwrite_a=True, clean=False)[1]:
            raise InputError(
                f"The correlation function {self.correlation.name!r} is not positive definite on "
                f"these sites with distance={self.distance!r}: at range {range_:.4g} its matrix "
                f"has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}. Use a function that is "
                "valid for this distance and dimension, such as pystem.Matern(1.5)."
            )
