"""A vector autoregression in companion form, whose coefficients are zero outside a mask.

The state stacks the n sites' values now and at the earlier lags. `coefficients`, (n, n * lags), are
the first rows of its transition matrix, and only the first n states receive shocks.
"""

import numpy as np

from pystem._arrays import Array
from pystem.fit.m_steps import ShockMoments, covariance_step, transition_change

_RIDGE = 1e-8
_LEAST_VARIANCE_SHARE = 1e-6


def companion(coefficients: Array) -> Array:
    """The square transition matrix."""
    sites, order = coefficients.shape
    return np.vstack([coefficients, np.eye(order - sites, order)])


def padded(matrix: Array, order: int) -> Array:
    """`matrix` in the top left corner of a square of zeros."""
    square = np.zeros((order, order), matrix.dtype)
    square[: len(matrix), : matrix.shape[1]] = matrix
    return square


def autoregression_step(
    moments: ShockMoments, coefficients: Array, state_cov: Array, free: Array, free_cov: Array
) -> tuple[Array, Array]:
    """The M-step: Theorem 1 for the coefficients flagged in `free`, and then Σ_w, (n, n)."""
    sites, order = free.shape
    change = transition_change(moments, padded(state_cov, order), padded(free, order))
    target = moments.scatter(change)[:sites, :sites] / moments.count
    return coefficients + change[:sites], covariance_step(state_cov, target, free_cov)


def observed_start(
    values: Array, mask: Array, state_cov: Array, variances: Array
) -> tuple[Array, Array]:
    """The paper's start: one M-step that takes the observations, (T, n), for the states.

    Gaps (NaN) are bridged by straight lines. `variances`, (n,), are the sites' typical ones.
    Returns the coefficients, and the variance that they leave at each site.
    """
    (sites, order), observed = mask.shape, ~np.isnan(values)
    lags = order // sites
    series = np.vstack([np.zeros((lags, sites)), _bridged(values)])
    states = np.hstack([series[lags - 1 - lag : len(series) - lag] for lag in range(lags)])
    # The first times lack predecessors, and are used only if there are hardly any others.
    skipped = lags if len(values) > 3 * lags else 0
    before, after = states[skipped:-1], states[skipped + 1 :]
    ridge = np.diag(_RIDGE * len(after) * np.tile(variances, lags))
    moments = ShockMoments(len(after), before.T @ before + ridge, after.T @ before, after.T @ after)
    coefficients = transition_change(moments, padded(state_cov, order), padded(mask, order))[:sites]
    errors = (after[:, :sites] - before @ coefficients.T) * observed[skipped:]
    counts = observed[skipped:].sum(axis=0)
    left = np.where(
        counts > mask.sum(axis=1), (errors**2).sum(0) / np.maximum(counts, 1), variances
    )
    return coefficients, np.maximum(left, _LEAST_VARIANCE_SHARE * variances)


def _bridged(values: Array) -> Array:
    filled, times = np.zeros(values.shape), np.arange(len(values))
    for site, series in enumerate(values.T):
        if (known := ~np.isnan(series)).any():
            filled[:, site] = np.interp(times, times[known], series[known])
    return filled
