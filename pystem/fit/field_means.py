"""Generalised least squares for a field's offsets, beside β."""

import numpy as np

from pystem._arrays import Array
from pystem.solvers.statespace.posterior import Posterior

_ESTIMABLE = 1e-10


def mean_roots(posterior: Posterior, free_beta: Array, indicators: Array) -> tuple[Array, Array]:
    """The rows for β, (k, f), and for the offsets, (q, f), of a root of their joint covariance.

    `indicators`, (n, q), flags the sites that each offset applies to. An offset that the data do
    not reach, such as that of a blank source, counts as known.
    """
    regressors = posterior.data.regressors(free_beta)
    slopes, observed = len(regressors.columns), posterior.data.gaps.observed
    columns = np.concatenate([regressors.columns, indicators.T[:, None, :] * observed])
    if not len(columns):
        return regressors.to_beta, np.zeros((0, 0))
    means, solved = posterior.smooth(columns, np.zeros((len(indicators), len(columns))))
    weights = solved - posterior.precision.solve(means.smoothed[1:].transpose(2, 0, 1))
    gram = np.tensordot(columns, weights, axes=([1, 2], [1, 2]))
    scale = np.sqrt(np.abs(gram.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / np.outer(scale, scale))
    kept = values > _ESTIMABLE
    root = vectors[:, kept] / scale[:, None] / np.sqrt(values[kept])
    return regressors.to_beta @ root[:slopes], root[slopes:]
