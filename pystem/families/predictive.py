"""The distribution of a new observation of a family, whose linear predictor is normal."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pystem._arrays import Array
from pystem.families.base import IDENTITY, Family
from pystem.families.quadrature import chunks
from pystem.families.tobit import Floored, Tobit
from pystem.families.transforms import (
    Predictive,
    Transform,
    Transformed,
    Unchanged,
    WithMoments,
    moments_by_scores,
)

# The CRPS sums squared tail probabilities, so those below this add nothing.
_TAIL = 1e-5
_MOST_TERMS = 128
_LARGEST_COUNT = 2.0**52
_LEGENDRE = np.polynomial.legendre.leggauss(20)
_MOST_SEARCH_STEPS = 100
# A tail that a transform has stretched without bound is followed to this probability.
_STRETCHED_TAIL = 1e-3


def observation(
    family: Family, center: Array, spread: Array, sizes: Array | float, transform: Transform
) -> Predictive:
    """The distribution of `transform` of y, if its linear predictor is N(center, spread²)."""
    if isinstance(family, Tobit):
        return Transformed(center, np.hypot(spread, family.scale), Floored(transform))
    mixture = Mixture(center, spread, np.broadcast_to(sizes, center.shape), family)
    return mixture if transform == Unchanged() else Image(mixture, transform)


@dataclass(frozen=True)
class Mixture(WithMoments):
    """y given x is of `family` with exposure or trials `size`, and x is N(center, spread²).

    The three arrays have one shape. NaN in gives NaN out.
    """

    center: Array
    spread: Array
    size: Array
    family: Family

    def exceedance(self, limit: float) -> Array:
        return 1 - self.cdf(np.full(self.center.shape, limit))

    def cdf(self, values: Array) -> Array:
        """P(y ≤ value)."""
        values = np.floor(values) if self.family.discrete else values
        result = np.where(values >= self.family.most(self.size), 1.0, 0.0)
        result[np.isnan(self.center + self.size + values)] = np.nan
        inside = np.flatnonzero((result == 0) & (values >= self.family.least) & (values > -np.inf))
        for chunk in chunks(len(inside)):
            cells = np.unravel_index(inside[chunk], result.shape)
            arrays = (values, self.center, self.spread, self.size)
            result[cells] = self.family.marginal_cdf(*(array[cells] for array in arrays))
        return result

    def rank(self, actual: Array, uniforms: Array) -> Array:
        upto = self.cdf(actual)
        if self.family.discrete:
            below = self.cdf(actual - 1)
        else:
            below = np.where(actual > self.family.least, upto, 0.0)
        return np.asarray(below + uniforms * (upto - below))

    def quantile(self, level: Array | float) -> Array:
        """Unless the family is discrete, each cell may have a level of its own."""
        return self._count_quantile(level) if self.family.discrete else self._quantile(level, 1e-9)

    def crps(self, actual: Array) -> Array:
        """For cells in one dimension. For counts it is the sum of (P(y ≤ k) - [actual ≤ k])²."""
        if not self.family.discrete:
            return self.integrated_crps(actual, Unchanged(), _TAIL)
        parts = []
        for cells in chunks(len(actual)):
            part, values = self.take(cells), actual[cells]
            low, high = part.quantile(_TAIL), part.quantile(1 - _TAIL)
            first, last = np.minimum(low, values), np.maximum(high, values)
            parts.append(
                part.summed_squares(first, values - 1, 0) + part.summed_squares(values, last, 1)
            )
        return np.concatenate(parts)

    def log_density(self, actual: Array) -> Array:
        result = np.where(np.isnan(self.center + self.size + actual), np.nan, -np.inf)
        cells = np.isinf(result) & (actual >= self.family.least)
        cells &= actual <= self.family.most(self.size)
        arrays = (actual, self.center, self.spread**2, self.size)
        result[cells] = self.family.tilted(*(array[cells] for array in arrays)).log_z
        return result

    @np.errstate(divide="ignore", invalid="ignore")
    def integrated_crps(self, actual: Array, transform: Transform, tail: float) -> Array:
        """The CRPS of a transform of y, between the quantiles that leave out `tail` on each side.

        `actual` is on the transformed scale. The integral is split there, and at the median.
        """
        ends = [self._position(self._quantile(level, 1e-2)) for level in (tail, 0.5, 1 - tail)]
        # Zeros lie at -inf, and an amount this far below the largest is as good as one.
        low, middle, high = np.maximum(ends, np.maximum(ends[2], -200) - 25)
        low = np.where(self.family.least == 0, np.maximum(low, self._position(self.mean) - 12), low)
        split = np.clip(self._position(transform.fitted(actual)), low, np.maximum(high, low))
        beyond = transform.original(self._value(split)) - actual
        total = np.abs(beyond) * np.where(beyond > 0, 1 - self.cdf(self._value(low)), 1.0) ** 2
        edges = np.sort([low, np.maximum(middle, low), split, np.maximum(high, low)], axis=0)
        for first, last in pairwise(edges):
            for node, weight in zip(*_LEGENDRE, strict=True):
                position = first + (last - first) * (node + 1) / 2
                ahead, behind = (
                    transform.original(self._value(position + h)) for h in (1e-5, -1e-5)
                )
                miss = self.cdf(self._value(position)) - (position > split)
                total += weight * (last - first) / 2 * miss**2 * (ahead - behind) / 2e-5
        return np.asarray(total)

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[Array, Array]:
        return self.family.marginal_moments(self.center, self.spread, self.size)

    def take(self, cells: Any) -> "Mixture":
        """The distributions of some of the cells."""
        return Mixture(self.center[cells], self.spread[cells], self.size[cells], self.family)

    # Searches and integrals over a continuous y run along a position that tames its tails.

    @cached_property
    def width(self) -> Array:
        """The spread of an additive y, leaving its outliers aside."""
        return np.asarray(np.hypot(self.spread, self.family.focus(self.center, self.size)[1]))

    def _value(self, position: Array) -> Array:
        if self.family.least == 0:
            return np.asarray(np.exp(position))
        return np.asarray(self.center + self.width * np.sinh(position))

    def _position(self, values: Array) -> Array:
        if self.family.least == 0:
            return np.asarray(np.log(np.maximum(values, 0)))
        return np.asarray(np.arcsinh((values - self.center) / self.width))

    @np.errstate(all="ignore")
    def _quantile(self, level: Array | float, tolerance: float) -> Array:
        """Secant steps on the normal score of the distribution function, within a bracket."""
        target = np.broadcast_to(ndtri(level), self.center.shape)
        position = self._position(self.family.mean(self.center + target * self.spread, self.size))
        at_least = self.cdf(np.full(position.shape, self.family.least)) >= level
        open_ = np.isfinite(position) & ~at_least
        low, high = np.full(position.shape, -np.inf), np.full(position.shape, np.inf)
        before, missed, miss = position - 1, np.full(position.shape, np.nan), np.zeros(low.shape)
        for count in range(_MOST_SEARCH_STEPS):
            reached = self.take(open_).cdf(self._value(position)[open_])
            miss[open_] = ndtri(np.clip(reached, 1e-300, 1 - 1e-16)) - target[open_]
            open_ &= (np.abs(miss) > tolerance) & (high - low > 1e-13)
            if not open_.any():
                break
            low, high = np.where(miss < 0, position, low), np.where(miss > 0, position, high)
            slope, longest = (miss - missed) / (position - before), 1.5**count
            moved = position - np.clip(miss / np.where(slope > 0, slope, 1e-3), -longest, longest)
            moved = np.where((low < moved) & (moved < high), moved, (low + high) / 2)
            before, missed, position = position, miss.copy(), np.where(open_, moved, position)
        return np.where(at_least, self.family.least, self._value(position))

    def _count_quantile(self, level: Array | float) -> Array:
        """Gallop outwards from a guess until the answer is bracketed, then bisect."""
        with np.errstate(over="ignore"):
            typical = self.family.mean(self.center + ndtri(level) * self.spread, self.size)
        guess = np.clip(np.round(typical + ndtri(level) * typical**0.5 / 2), 0, _LARGEST_COUNT)
        guess = np.minimum(guess, self.family.most(self.size))
        below, above = np.full(guess.shape, -1.0), np.where(np.isnan(guess), np.nan, np.inf)
        step = np.ceil(0.1 * np.sqrt(guess + 1))
        while (open_ := above - below > 1).any():
            reached = np.zeros(guess.shape, bool)
            reached[open_] = self.take(open_).cdf(guess[open_]) >= level
            reached |= guess >= _LARGEST_COUNT
            above = np.where(open_ & reached, guess, above)
            below = np.where(open_ & ~reached, guess, below)
            middle = np.floor((below + above) / 2)
            upwards = np.minimum(np.minimum(below + step, middle), _LARGEST_COUNT)
            guess, step = np.where(reached, np.maximum(above - step, middle), upwards), 2 * step
        return above + 0.0  # Rounding the guess can give -0.

    def summed_squares(self, first: Array, last: Array, target: int) -> Array:
        """The sum of (cdf(k) - target)² from `first` to `last`; if long, from some terms."""
        steps = np.arange(_MOST_TERMS)[:, None]
        span = np.maximum(last - first, 0)
        spaced = (first + 10) * ((first + 10 + span) / (first + 10)) ** (steps / steps[-1]) - 10
        counts = np.where(span < _MOST_TERMS, first + np.minimum(steps, span), np.round(spaced))
        # The trapezoid rule, with half of each end added, is the sum itself when none is skipped.
        gaps = np.diff(counts, axis=0, prepend=counts[:1] - 1, append=counts[-1:] + 1)
        weights = (gaps[:-1] + gaps[1:]) / 2 * (last >= first)
        used = np.nonzero(weights > 0)
        terms = weights[used] * (self.take(used[1]).cdf(counts[used]) - target) ** 2
        return np.where(np.isnan(span), np.nan, np.bincount(used[1], terms, len(first)))


@dataclass(frozen=True)
class Image(WithMoments):
    """What a `Mixture` becomes when the formula's transform of the response is undone.

    The exponential of Student's t has no mean. So its `mean` and `variance` are those of an
    observation that is no outlier, whose error is normal with the family's scale.
    """

    fitted: Mixture
    transform: Transform

    @np.errstate(over="ignore")
    def quantile(self, level: float) -> Array:
        return self.transform.original(self.fitted.quantile(level))

    @np.errstate(divide="ignore")
    def exceedance(self, limit: float) -> Array:
        return self.fitted.exceedance(float(self.transform.fitted(np.array(limit))))

    @np.errstate(divide="ignore")
    def rank(self, actual: Array, uniforms: Array) -> Array:
        return self.fitted.rank(self.transform.fitted(actual), uniforms)

    def crps(self, actual: Array) -> Array:
        return self.fitted.integrated_crps(actual, self.transform, _STRETCHED_TAIL)

    @np.errstate(all="ignore")
    def log_density(self, actual: Array) -> Array:
        fitted, slope = self.transform.fitted(actual), self.transform.log_slope(actual)
        at_edge = np.log(self.fitted.cdf(fitted))  # A square takes all negative roots to 0.
        return np.where(slope == np.inf, at_edge, self.fitted.log_density(fitted) + slope)

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[Array, Array]:
        if self.fitted.family.link != IDENTITY:
            return moments_by_scores(lambda score: self.quantile(float(ndtr(score))))
        return self.transform.moments(self.fitted.center, self.fitted.width)
