"""Rough estimates from which EM starts."""

import numpy as np

from pystem._arrays import Array

_RIDGE = 1e-3
_LARGEST_PERSISTENCE = 0.95
_LEAST_VARIANCE_SHARE = 0.01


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
