"""Bayes factors of the range from chains run at a few ranges.

`log_likelihoods` is always (K, L, F): the log-density of chain k's sample l at each range of the
fine grid. `chains` holds the K chains' own positions on that grid, in order.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from pystem._arrays import Array

_STEPS, _TOLERANCE, _LONGEST_STEP = 50, 2e-2, 5.0
# Exponentials are cut off here: smaller ones, and their products, are subnormal and slow.
_NEGLIGIBLE_LOG, _NEGLIGIBLE_SINGLE_LOG = -300.0, -80.0
_SUBDIVISIONS, _RELEVANT_DROP = 16, 25.0


def reverse_logistic(own: Array, start: Array | None = None) -> tuple[Array, Array]:
    """Geyer's reverse logistic regression, on log-likelihoods at the chains' ranges, (K, L, K).

    Returns the chains' log Bayes factors, (K,), and the log-density of their mixture, (K, L).

    The unknowns are the differences between neighbours. At the maximum, as much probability is
    misclassified upwards across each gap as downwards. Newton's method on the logarithm of that
    ratio stays accurate when chains hardly overlap and the usual score is lost to rounding.
    """
    count, samples = own.shape[:2]
    columns = np.ascontiguousarray(own.reshape(-1, count).T)
    factors = _trapezoid(own) if start is None else start
    for remaining in range(_STEPS, -1, -1):
        shares = columns - factors[:, None]
        mixture = _normalise(shares)
        step = _newton_step(shares, samples)
        if not remaining or np.abs(step).max(initial=0) < _TOLERANCE:
            break
        factors = factors + np.concatenate([[0], np.cumsum(step)])
    return factors, mixture.reshape(count, samples)


def reweight(log_likelihoods: Array, mixture: Array) -> tuple[Array, Array]:
    """The log Bayes factors on the fine grid, (F,), and the weights at the best range, (K L,)."""
    ratios = (log_likelihoods - mixture[..., None]).reshape(mixture.size, -1)
    peaks = ratios.max(axis=0)
    ratios -= peaks
    # Single precision is several times as fast, and its error is far below the Monte Carlo one.
    terms = np.maximum(ratios, _NEGLIGIBLE_SINGLE_LOG, dtype=np.float32)
    log_factors = peaks + np.log(np.exp(terms, out=terms).sum(axis=0, dtype=float))
    weights = ratios[:, log_factors.argmax()].copy()
    _normalise(weights)
    return log_factors, weights


def range_distribution(ranges: Array, log_factors: Array) -> tuple[Array, Array]:
    """Points and probabilities of the range, if every grid point is equally likely beforehand.

    A spline in log range fills in the curve, which in time grows narrower than the grid's step.
    """
    log_factors = log_factors - log_factors.max()
    near = np.flatnonzero(log_factors > -_RELEVANT_DROP)
    part = np.arange(max(near[0] - 1, int(ranges[0] == 0)), min(near[-1] + 2, len(ranges)))
    points, masses = ranges, np.exp(log_factors)
    if len(part) > 2:
        knots, cells = np.log(ranges[part]), np.arange(len(part))
        inner = np.interp(np.arange(0.5, cells[-1] * _SUBDIVISIONS) / _SUBDIVISIONS, cells, knots)
        curve = CubicSpline(knots, log_factors[part])(inner)
        peak = max(curve.max(), 0)
        points = np.concatenate([ranges[: part[0]], np.exp(inner)])
        masses = np.exp(
            np.concatenate([log_factors[: part[0]], curve - np.log(_SUBDIVISIONS)]) - peak
        )
    return points, masses / masses.sum()


def _normalise(logs: Array) -> Array:
    """Turn each column of logarithms into shares, in place, and return the logs of the totals."""
    peak = logs.max(axis=0)
    logs -= peak
    np.exp(np.maximum(logs, _NEGLIGIBLE_LOG, out=logs), out=logs)
    totals = logs.sum(axis=0)
    logs *= 1 / totals
    return np.asarray(peak + np.log(totals))


def _trapezoid(own: Array) -> Array:
    """Path sampling's estimate, which is also the limit for chains that do not overlap."""
    lower = np.arange(len(own) - 1)
    rises = [own[chain, :, lower + 1] - own[chain, :, lower] for chain in (lower, lower + 1)]
    return np.concatenate([[0], np.cumsum(np.mean(rises, axis=(0, 2)))])


def _newton_step(shares: Array, samples: int) -> Array:
    """The change in each difference, from the probabilities (K, K L) of each sample's origin."""
    count = len(shares)
    flow = shares.reshape(count, count, samples).sum(axis=2)
    upward, downward = _across(flow.T).diagonal(), _across(flow).diagonal()
    hessian = _across(shares @ shares.T)
    hessian = np.minimum(hessian, hessian.T)  # The upper triangle, whose sums are the shorter.
    score = np.log(upward / downward) * (upward + downward) / 2
    scale = 1 / np.sqrt(hessian.diagonal())
    scaled = hessian * scale * scale[:, None] + 1e-10 * np.eye(count - 1)
    step = scale * np.linalg.solve(scaled, scale * score)
    return np.asarray(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))


def _across(matrix: Array) -> Array:
    """Entry (a, b) is the sum of matrix[j, k] over j <= a and k > b."""
    return np.asarray(matrix.cumsum(axis=0)[:, ::-1].cumsum(axis=1)[:-1, -2::-1])
