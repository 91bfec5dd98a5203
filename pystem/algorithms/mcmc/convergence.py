"""R-hat and effective sample sizes of draws, (chains, draws).

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC", and agree with ArviZ.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pystem._arrays import Array


def r_hat(draws: Array) -> float:
    """The larger of the split R-hats of the ranks and of the folded ranks."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    within, total = np.transpose([_variances(_normal_scores(each)) for each in (halves, folded)])
    return float(np.sqrt(total / within).max())


def ess_bulk(draws: Array) -> float:
    """The effective sample size of the ranks."""
    return _ess(_normal_scores(_split(draws)))


def ess_tail(draws: Array) -> float:
    """The smaller effective sample size of the 5% and 95% quantiles."""
    return min(_ess(_split(draws <= limit) * 1.0) for limit in np.quantile(draws, [0.05, 0.95]))


def mean_error(draws: Array) -> float:
    """The Monte Carlo standard error of the mean."""
    return float(draws.std(ddof=1) / np.sqrt(_ess(_split(draws))))


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ranks = rankdata(draws, axis=None).reshape(draws.shape)
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4)))


def _variances(draws: Array) -> tuple[float, float]:
    """The variance within chains, and the estimate of the total."""
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(ddof=1)


def _ess(draws: Array) -> float:
    """By Geyer's initial monotone sequence. It is 1 for draws that never move."""
    length, (within, total) = draws.shape[1], _variances(draws)
    if total == 0:
        return 1.0
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = int(np.argmax(np.append(pairs[: (length - 3) // 2], 0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
