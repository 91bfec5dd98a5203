"""Summaries of the one-step errors, beside what the model expects of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.solvers.statespace.noise import DiagonalNoise
from pystem.solvers.statespace.posterior import Posterior

_CHUNK = 2**21


class PairSums(NamedTuple):
    """For each pair of sites, (n, n), sums over the times at which both are observed.

    They sum 1, half the squared difference of the two one-step errors, and its expectation.
    """

    times: Array
    empirical: Array
    expected: Array


def pair_sums(errors: Array, posterior: Posterior) -> PairSums:
    """The makings of a variogram, from the one-step errors (T, n) with NaN in the gaps.

    The first time with data is left out. Its errors reflect the initial distribution, whose mean
    is fitted and whose variance is not.
    """
    used = _used(~np.isnan(errors))
    return _sums(errors, used, *_error_moments(posterior, used))


def pearson_pair_sums(residuals: Array, covariances: Callable[[slice], Array]) -> PairSums:
    """The same for errors over their standard deviations, (T, n), with NaN in the gaps.

    `covariances` gives those of the errors themselves at some times, (times, n, n).
    """
    used = _used(~np.isnan(residuals))
    correlations = np.zeros((used.shape[1],) * 2)
    for rows in _chunks(len(used), correlations.size):
        covs = covariances(rows)
        spreads = np.sqrt(covs.diagonal(axis1=1, axis2=2))
        weights = np.divide(1, spreads, np.zeros(spreads.shape), where=used[rows] > 0)
        correlations += np.einsum("ti,tij,tj->ij", weights, np.nan_to_num(covs), weights)
    return _sums(residuals, used, used, correlations)


class Autocorrelations(NamedTuple):
    """For each lag: the estimate, the number of pairs behind it, and a standard error.

    That error allows for correlation among the sites, since it takes each time's sum as one term.
    """

    values: Array
    pairs: Array
    errors: Array


def autocorrelations(residuals: Array, lags: int) -> Autocorrelations:
    """At lags 1..`lags`, of residuals (T, n) about 0.

    Only values that are exactly a lag apart are paired, so gaps do not shift the series.
    """
    known, values = ~np.isnan(residuals), np.nan_to_num(residuals)
    found = Autocorrelations(np.full(lags, np.nan), np.zeros(lags, np.int64), np.full(lags, np.nan))
    for lag in range(1, lags + 1):
        both = known[lag:] & known[:-lag]
        later, earlier = values[lag:] * both, values[:-lag] * both
        found.pairs[lag - 1] = both.sum()
        if scale := np.sqrt(np.vdot(later, later) * np.vdot(earlier, earlier)):
            terms = (later * earlier).sum(axis=1) / scale
            found.values[lag - 1], found.errors[lag - 1] = terms.sum(), np.linalg.norm(terms)
    return found


def _used(observed: Array) -> Array:
    used = observed.astype(float)
    used[observed.any(axis=1).argmax()] = 0.0
    return used


def _chunks(times: int, floats_per_time: int) -> list[slice]:
    depth = max(1, _CHUNK // floats_per_time)
    return [slice(start, min(start + depth, times)) for start in range(0, times, depth)]


def _sums(errors: Array, used: Array, variances: Array, covariances: Array) -> PairSums:
    errors = np.where(used > 0, errors, 0.0)
    empirical = _half_differences((errors**2).T @ used, errors.T @ errors)
    return PairSums(used.T @ used, empirical, _half_differences(variances.T @ used, covariances))


def _half_differences(squares: Array, products: Array) -> Array:
    """The sums of (a - b)² / 2 from those of a² and a b. The diagonal has no meaning."""
    return np.asarray((squares + squares.T) / 2 - products)


def _error_moments(posterior: Posterior, used: Array) -> tuple[Array, Array]:
    """The diagonals (T, n) of H P H' + R on the `used` cells, and its sum over time, (n, n)."""
    system, sites = posterior.system, used.shape[1]
    variances, covariances = used * system.noise.variances, np.zeros((sites, sites))
    if not isinstance(system.noise, DiagonalNoise):
        noise = system.noise.matrices()
        if noise.ndim == 2:
            covariances += noise * (used.T @ used)
        else:
            covariances += np.einsum("ti,tij,tj->ij", used, noise, used)
    states_are_sites = np.array_equal(system.design, np.eye(sites, system.order))
    for rows in _chunks(len(used), max(sites, system.order) * system.order):
        states = posterior.smoother.during("predicted_cov", slice(rows.start + 1, rows.stop + 1))
        if states_are_sites and system.order >= sites:
            states = states[:, :sites, :sites]
            variances[rows] += used[rows] * states.diagonal(axis1=1, axis2=2)
            covariances += np.einsum("ti,tij,tj->ij", used[rows], states, used[rows])
            continue
        design = (system.design if system.design.ndim == 2 else system.design[rows]).mT
        design = design * used[rows, None]
        spread = states @ design
        variances[rows] += (design * spread).sum(axis=1)
        covariances += design.reshape(-1, sites).T @ spread.reshape(-1, sites)
    return variances, covariances
