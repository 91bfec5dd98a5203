"""The predictive distribution of a Poisson or binomial count whose linear predictor is normal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betainc, digamma, expit, logsumexp, ndtr, ndtri, pdtr, polygamma

from pystem._arrays import Array
from pystem.families.counts import Family
from pystem.predict.distributions import Exponential, Logistic, Transform, Transformed

_HERMITE = np.polynomial.hermite_e.hermegauss(32)
# Standard scores for the trapezoid rule, reaching far enough for an exponential tail.
_SCORES = np.linspace(-16, 16, 65)
_CHUNK = 2**12
_MOST_NEWTON_STEPS = 200
# The CRPS sums squared tail probabilities, so those below this add nothing.
_TAIL = 1e-5
_MOST_TERMS = 128
_LARGEST_COUNT = 2.0**52


def inverse_link(family: Family) -> Transform:
    """The map from the linear predictor to the rate or the probability."""
    return Exponential() if family.name == "poisson" else Logistic()


@dataclass(frozen=True)
class Counts:
    """y given x is of `family` with exposure or trials `size`, and x is N(center, spread²).

    The three arrays have one shape.
    """

    center: Array
    spread: Array
    size: Array
    family: Family

    @property
    def mean(self) -> Array:
        return np.asarray(self.size * self._rate.mean)

    @property
    def variance(self) -> Array:
        rate = self._rate
        within = rate.mean if self._poisson else rate.mean * (1 - rate.mean) - rate.variance
        return np.asarray(self.size * within + self.size**2 * rate.variance)

    def exceedance(self, limit: float) -> Array:
        return 1 - self.cdf(np.full(self.center.shape, np.floor(limit)))

    def quantile(self, level: float) -> Array:
        """Gallop outwards from a guess until the answer is bracketed, then bisect."""
        with np.errstate(over="ignore"):
            typical = self.size * self._rate.quantile(level)
        guess = np.clip(np.round(typical + ndtri(level) * typical**0.5 / 2), 0, _LARGEST_COUNT)
        guess = guess if self._poisson else np.minimum(guess, self.size)
        below, above = np.full(guess.shape, -1.0), np.where(np.isnan(guess), np.nan, np.inf)
        step = np.ceil(0.1 * np.sqrt(guess + 1))
        while (open_ := above - below > 1).any():
            reached = np.zeros(guess.shape, bool)
            reached[open_] = self._take(open_).cdf(guess[open_]) >= level
            reached |= guess >= _LARGEST_COUNT
            above = np.where(open_ & reached, guess, above)
            below = np.where(open_ & ~reached, guess, below)
            middle = np.floor((below + above) / 2)
            upwards = np.minimum(np.minimum(below + step, middle), _LARGEST_COUNT)
            guess, step = np.where(reached, np.maximum(above - step, middle), upwards), 2 * step
        return above + 0.0  # Rounding the guess can give -0.

    def cdf(self, counts: Array) -> Array:
        """P(y ≤ count), for whole numbers."""
        most = np.where(self.size > 0, np.inf, 0) if self._poisson else self.size
        result = np.where(counts >= most, 1.0, 0.0)
        result[np.isnan(self.center + self.size + counts)] = np.nan
        inside = np.flatnonzero((result == 0) & (counts >= 0))
        for start in range(0, len(inside), _CHUNK):
            cells = np.unravel_index(inside[start : start + _CHUNK], result.shape)
            result[cells] = self._take(cells)._inner_cdf(counts[cells])
        return result

    def crps(self, actual: Array) -> Array:
        """The sum over k of (P(y ≤ k) - [actual ≤ k])², for cells in one dimension."""
        parts = []
        for start in range(0, len(actual), _CHUNK):
            part, values = self._take(slice(start, start + _CHUNK)), actual[start : start + _CHUNK]
            low, high = part.quantile(_TAIL), part.quantile(1 - _TAIL)
            first, last = np.minimum(low, values), np.maximum(high, values)
            parts.append(part._squares(first, values - 1, 0) + part._squares(values, last, 1))
        return np.concatenate([[], *parts])

    def log_density(self, actual: Array) -> Array:
        """By the trapezoid rule about the integrand's mode, which may lie far in the tail."""
        variance = np.maximum(self.spread**2, 1e-14)
        mode = self.center
        for _ in range(_MOST_NEWTON_STEPS):
            slope, curvature, _ = self.family.derivatives(actual, mode, self.size)
            width = (1 / variance - curvature) ** -0.5
            move = np.clip((slope - (mode - self.center) / variance) * width**2, -1.0, 1.0)
            mode = mode + move
            if not (np.abs(move) > 1e-3 * width).any():
                break
        total = np.full(mode.shape, -np.inf)
        for scores in np.array_split(np.linspace(-20, 20, 161), 20):
            x = mode + np.multiply.outer(scores, width)
            terms = self.family.log_kernel(actual, x, self.size)
            terms -= (x - self.center) ** 2 / (2 * variance)
            total = np.logaddexp(total, logsumexp(terms, axis=0))
        total += np.log(0.25 * width / np.sqrt(2 * np.pi * variance))
        return np.asarray(total + self.family.log_constant(actual, self.size))

    @property
    def _poisson(self) -> bool:
        return self.family.name == "poisson"

    @cached_property
    def _rate(self) -> Transformed:
        return Transformed(self.center, self.spread, inverse_link(self.family))

    def _take(self, cells: Any) -> "Counts":
        return Counts(self.center[cells], self.spread[cells], self.size[cells], self.family)

    def _inner_cdf(self, counts: Array) -> Array:
        """y ≤ k when x lies below a random threshold: the log of a gamma, or the logit of a beta.

        The integral runs over the narrower of x and the threshold, so that the rest is smooth.
        """
        successes, failures = counts + 1, self.size - counts
        middle, width = digamma(successes), polygamma(1, successes)
        if not self._poisson:
            middle, width = middle - digamma(failures), width + polygamma(1, failures)
        width, result = np.sqrt(width), np.empty(len(counts))

        wide = self.spread > width
        thresholds = middle[wide] + np.outer(_SCORES, width[wide])
        sizes = 1.0 if self._poisson else self.size[wide] + 1
        kernels = self.family.log_kernel(successes[wide], thresholds, sizes)
        weights = np.exp(kernels - kernels.max(axis=0))
        if self._poisson:
            thresholds -= np.log(self.size[wide])
        below = ndtr((thresholds - self.center[wide]) / self.spread[wide])
        result[wide] = (weights * below).sum(axis=0) / weights.sum(axis=0)

        x = self.center[~wide] + np.outer(_HERMITE[0], self.spread[~wide])
        if self._poisson:
            given = pdtr(counts[~wide], self.family.mean(x, self.size[~wide]))
        else:
            given = betainc(failures[~wide], successes[~wide], expit(-x))
        result[~wide] = _HERMITE[1] @ given / _HERMITE[1].sum()
        return result

    def _squares(self, first: Array, last: Array, target: int) -> Array:
        """The sum of (cdf(k) - target)² from `first` to `last`; if long, from some terms."""
        steps = np.arange(_MOST_TERMS)[:, None]
        span = np.maximum(last - first, 0)
        spaced = (first + 10) * ((first + 10 + span) / (first + 10)) ** (steps / steps[-1]) - 10
        counts = np.where(span < _MOST_TERMS, first + np.minimum(steps, span), np.round(spaced))
        # The trapezoid rule, with half of each end added, is the sum itself when none is skipped.
        gaps = np.diff(counts, axis=0, prepend=counts[:1] - 1, append=counts[-1:] + 1)
        weights = (gaps[:-1] + gaps[1:]) / 2 * (last >= first)
        used = np.nonzero(weights > 0)
        terms = weights[used] * (self._take(used[1]).cdf(counts[used]) - target) ** 2
        return np.where(np.isnan(span), np.nan, np.bincount(used[1], terms, len(first)))
