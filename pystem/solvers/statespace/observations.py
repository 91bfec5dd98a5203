"""The data as the smoother reads them. What does not change during a fit is worked out once."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

from pystem._arrays import Array

# Entries of the small matrices inverted in one batch; bounds the temporary arrays.
_BATCH_ENTRIES = 2**19
_LARGE_BLOCK = 150


@dataclass(frozen=True)
class GapGroup:
    """Times whose gaps call for inverting matrices of one size.

    `sites[pattern[i]]` lists the sites missing at `times[i]`, or the observed ones where those
    are fewer (`lists_observed`). `width` is the number of all sites.
    """

    times: Array
    sites: Array
    pattern: Array
    lists_observed: bool
    width: int

    @cached_property
    def cells(self) -> Array:
        """Where the listed sites of each time lie in a flattened (T, n) array."""
        cells: Array = self.times[:, None] * self.width + self.sites[self.pattern]
        return cells

    @property
    def entries(self) -> Array:
        """Where each pattern's block lies in a flattened n x n matrix.

        For large blocks they are not kept, as they would take as much memory as the blocks.
        """
        return self._kept_entries if self.sites.shape[1] < _LARGE_BLOCK else self._entries()

    @cached_property
    def _kept_entries(self) -> Array:
        return self._entries()

    def _entries(self) -> Array:
        return np.asarray(self.sites[:, :, None] * self.width + self.sites[:, None, :])


class Gaps:
    """Which cells of a (T, n) panel are observed."""

    def __init__(self, observed: Array) -> None:
        self.observed = observed
        self.counts = observed.sum(axis=1)
        self.complete = bool(observed.all())

    @cached_property
    def indicator(self) -> Array:
        """`observed` as floats, by which to multiply without a conversion."""
        return self.observed.astype(float)

    @cached_property
    def ever_observed(self) -> Array:
        """Flags the sites that have any data."""
        return np.asarray(self.observed.any(axis=0))

    @cached_property
    def mostly_observed(self) -> Array:
        """Flags the times at which it is cheaper to correct for the missing sites."""
        flags: Array = 2 * self.counts >= self.observed.shape[1]
        return flags

    @cached_property
    def groups(self) -> list[GapGroup]:
        """The partly observed times, in batches."""
        sites = self.observed.shape[1]
        groups = []
        for count in np.unique(self.counts[(self.counts > 0) & (self.counts < sites)]):
            times = np.flatnonzero(self.counts == count)
            lists_observed = not self.mostly_observed[times[0]]
            listed = np.nonzero(self.observed[times] == lists_observed)[1].reshape(len(times), -1)
            batch = max(1, _BATCH_ENTRIES // listed.shape[1] ** 2)
            for start in range(0, len(times), batch):
                rows = slice(start, start + batch)
                patterns = _distinct(listed[rows])
                groups.append(GapGroup(times[rows], *patterns, lists_observed, sites))
        return groups


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows, and which of them each row is. np.unique is slow along an axis."""
    seen: dict[bytes, int] = {}
    which = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])
    distinct = np.empty((len(seen), rows.shape[1]), dtype=rows.dtype)
    distinct[which] = rows
    return distinct, which


@dataclass(frozen=True)
class Regressors:
    """Covariates made orthonormal over the observed cells, so that units and origins cannot hurt.

    `columns`, (f, T, n), equal `exog @ to_beta`; `to_beta` is (k, f).
    """

    columns: Array
    to_beta: Array


class SmootherData:
    """Responses, (T, n) with NaN for gaps, and covariates, (T, n, k). Both hold 0 in the gaps."""

    def __init__(self, endog: Array, exog: Array | None = None) -> None:
        observed = ~np.isnan(endog)
        self.gaps = Gaps(observed)
        self.count = int(self.gaps.counts.sum())
        self.endog = np.where(observed, endog, 0.0)
        self.exog = (
            np.zeros((*endog.shape, 0))
            if exog is None
            else np.where(observed[..., None], exog, 0.0)
        )
        self._regressors: dict[bytes, Regressors] = {}

    def with_endog(self, values: Array) -> "SmootherData":
        """Other responses, (T, n), in the same cells. They share our gaps and regressors."""
        other = copy.copy(self)
        other.endog = np.where(self.gaps.observed, values, 0.0)
        return other

    def regression(self, beta: Array) -> Array:
        """X β, (T, n), with 0 in the gaps."""
        flat: Array = self.exog.reshape(self.endog.size, len(beta)) @ beta
        return flat.reshape(self.endog.shape)

    def regressors(self, free: Array) -> Regressors:
        """An orthonormal basis of the covariates flagged in `free`; LinAlgError if collinear."""
        key = free.tobytes()
        if key not in self._regressors:
            self._regressors[key] = self._orthonormalize(free)
        return self._regressors[key]

    def least_squares(self, beta: Array, free: Array) -> Array:
        """`beta`, with its free entries at their ordinary least-squares values."""
        regressors = self.regressors(free)
        held = np.where(free, 0.0, beta)
        projections = np.tensordot(regressors.columns, self.endog - self.regression(held))
        result: Array = held + regressors.to_beta @ projections
        return result

    def _orthonormalize(self, free: Array) -> Regressors:
        count = int(free.sum())
        to_beta = np.zeros((len(free), count))
        if count == 0:
            return Regressors(np.zeros((0, *self.endog.shape)), to_beta)
        matrix = self.exog.reshape(self.endog.size, -1)[:, free]
        if self.count < count:
            raise np.linalg.LinAlgError("fewer observations than covariates")
        columns, triangle = qr(matrix, mode="economic", check_finite=False)
        if (np.abs(triangle.diagonal()) <= 1e-12 * np.linalg.norm(triangle, axis=0)).any():
            raise np.linalg.LinAlgError("collinear covariates")
        to_beta[free] = solve_triangular(triangle, np.eye(count), check_finite=False)
        return Regressors(columns.T.reshape(count, *self.endog.shape) * self.gaps.observed, to_beta)
