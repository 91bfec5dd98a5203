"""Rough estimates from which EM starts."""

import numpy as np

from pystem._arrays import Array
from pystem.papers.m_steps import ShockMoments, transition_change
from pystem.solvers.statespace.observations import SmootherData

_RIDGE, _ROUNDING_RIDGE = 1e-3, 1e-8
_LARGEST_PERSISTENCE = 0.95
_LEAST_VARIANCE_SHARE, _LEAST_LEFT_SHARE = 0.01, 1e-6


def project_on_loadings(residuals: Array, observed: Array, loadings: Array) -> tuple[Array, Array]:
    """Regress each time's residuals on the loadings, (n, p).

    Returns the series, (T, p), and what they leave, (T, n). Like `residuals`, both are 0 where
    nothing was observed.
    """
    scale = np.sqrt((loadings**2).mean(axis=0))
    unit, order = loadings / scale, len(scale)
    squares = (unit[:, :, None] * unit[:, None, :]).reshape(len(unit), -1)
    grams = (observed @ squares).reshape(-1, order, order) + _RIDGE * len(unit) * np.eye(order)
    series = np.linalg.solve(grams, (residuals @ unit)[..., None])[..., 0]
    return series / scale, (residuals - series @ unit.T) * observed


def autoregression_start(series: Array, typical_variances: Array) -> tuple[Array, Array]:
    """A diagonal transition and shock covariance for `series`, (T, p), well inside their bounds."""
    variances = np.maximum((series**2).mean(axis=0), _LEAST_VARIANCE_SHARE * typical_variances)
    persistence = (series[1:] * series[:-1]).sum(axis=0) / (len(series) * variances)
    persistence = np.clip(persistence, -_LARGEST_PERSISTENCE, _LARGEST_PERSISTENCE)
    return np.diag(persistence), np.diag(variances * (1 - persistence**2))


def regression_fit(data: SmootherData) -> tuple[Array, Array, float]:
    """Least-squares β, its residuals (T, n; 0 in the gaps) and their mean square.

    The mean square sets the scale of every variance. It is 0 for data that X β fits exactly.
    """
    beta: Array = np.zeros(data.exog.shape[-1])
    try:
        beta = data.least_squares(beta, np.ones(len(beta), bool))
    except np.linalg.LinAlgError:  # A short piece of data, to be smoothed but not fitted.
        flat = data.exog.reshape(data.endog.size, -1)
        beta = np.linalg.lstsq(flat, data.endog.ravel())[0]
    residuals = data.endog - data.regression(beta)
    squares = float(np.vdot(residuals, residuals))
    exact = squares <= 1e-26 * float(np.vdot(data.endog, data.endog))
    return beta, residuals, 0.0 if exact else squares / data.count


def observed_start(
    values: Array, mask: Array, state_cov: Array, variances: Array
) -> tuple[Array, Array]:
    """A vector autoregression's start: an M-step that takes the data, (T, n), for the states.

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
    ridge = np.diag(_ROUNDING_RIDGE * len(after) * np.tile(variances, lags))
    moments = ShockMoments(len(after), before.T @ before + ridge, after.T @ before, after.T @ after)
    coefficients = transition_change(moments.restricted(slice(sites), slice(None)), state_cov, mask)
    errors = (after[:, :sites] - before @ coefficients.T) * observed[skipped:]
    counts = observed[skipped:].sum(axis=0)
    left = np.where(
        counts > mask.sum(axis=1), (errors**2).sum(0) / np.maximum(counts, 1), variances
    )
    return coefficients, np.maximum(left, _LEAST_LEFT_SHARE * variances)


def _bridged(values: Array) -> Array:
    filled, times = np.zeros(values.shape), np.arange(len(values))
    for site, series in enumerate(values.T):
        if (known := ~np.isnan(series)).any():
            filled[:, site] = np.interp(times, times[known], series[known])
    return filled
