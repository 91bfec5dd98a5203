"""Predictive distributions that are normal, or become so under the response's transform.

Each object stands for one distribution in every cell of an array. NaN in gives NaN out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import expit, factorial, log_ndtr, logit, ndtr, ndtri

from pystem._arrays import Array

_ROOT_2PI = float(np.sqrt(2 * np.pi))
# Standard normal scores beyond this carry less than 1e-16 of the probability.
_FARTHEST = 8.5
_LEGENDRE_NODES = 48
_HERMITE_TERMS = 40


class Predictive(Protocol):
    """What is known of the values in an array of cells."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def quantile(self, level: float) -> Array:
        """The smallest value that has at least this probability at or below it."""

    def exceedance(self, limit: float) -> Array:
        """The probability of a value strictly above `limit`."""

    def rank(self, actual: Array, uniforms: Array) -> Array:
        """P(y < actual), plus the share `uniforms` of P(y = actual): uniform if all is right."""

    def crps(self, actual: Array) -> Array:
        """The continuous ranked probability score, in the units of the values."""

    def log_density(self, actual: Array) -> Array:
        """The log of the density, or of the probability where a value has one of its own."""


class Transform(ABC):
    """An increasing map from the scale on which a model is normal to the scale of the report."""

    @abstractmethod
    def original(self, fitted: Array) -> Array:
        """The map itself."""

    @abstractmethod
    def fitted(self, original: Array) -> Array:
        """Its inverse; an infinity for values beyond its range."""

    @abstractmethod
    def log_slope(self, original: Array) -> Array:
        """The log of the derivative of `fitted`."""

    @abstractmethod
    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and variance of the image of N(center, spread²)."""

    def log_density(self, center: Array, spread: Array, actual: Array) -> Array:
        """The log-density of that image."""
        score = (self.fitted(actual) - center) / spread
        return np.asarray(self.log_slope(actual) - score**2 / 2 - np.log(_ROOT_2PI * spread))

    def crps(self, center: Array, spread: Array, actual: Array) -> Array:
        """Twice the quantile loss, integrated over the normal score between its kinks."""
        start, at_actual = (
            np.clip(_score(value, center, spread), -_FARTHEST, _FARTHEST)
            for value in (self._flat_below(), self.fitted(actual))
        )
        at_actual = np.maximum(at_actual, start)
        # Where the map is flat, the integral is elementary.
        total = (actual - self.original(center + spread * start)) * ndtr(start) ** 2
        for low, high, above in ((start, at_actual, 0), (at_actual, _FARTHEST, 1)):
            for node, weight in zip(*np.polynomial.legendre.leggauss(_LEGENDRE_NODES), strict=True):
                score = low + (high - low) * (node + 1) / 2
                loss = (above - ndtr(score)) * (self.original(center + spread * score) - actual)
                total = total + weight * (high - low) * loss * _density(score)
        return np.asarray(total)

    def _flat_below(self) -> float:
        return -np.inf


@dataclass(frozen=True)
class Unchanged(Transform):
    """The fitted scale itself."""

    def original(self, fitted: Array) -> Array:
        return fitted

    def fitted(self, original: Array) -> Array:
        return original

    def log_slope(self, original: Array) -> Array:
        return np.zeros(np.shape(original))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        return center, spread**2

    def crps(self, center: Array, spread: Array, actual: Array) -> Array:
        score = _score(actual, center, spread)
        spread_part = spread * (2 * _density(score) - 1 / np.sqrt(np.pi))
        return np.asarray((actual - center) * (2 * ndtr(score) - 1) + spread_part)


@dataclass(frozen=True)
class Exponential(Transform):
    """exp(rate z) - shift, which undoes a logarithm to the base exp(rate) of y + shift."""

    shift: float = 0.0
    rate: float = 1.0

    def original(self, fitted: Array) -> Array:
        return self._shifted_exp(fitted if self.rate == 1 else self.rate * fitted)

    def fitted(self, original: Array) -> Array:
        return np.asarray(np.log(np.maximum(original + self.shift, 0.0)) / self.rate)

    def log_slope(self, original: Array) -> Array:
        return np.asarray(-np.log(self.rate * (original + self.shift)))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        variance = (self.rate * spread) ** 2
        log_mean = self.rate * center + variance / 2
        return self._shifted_exp(log_mean), np.exp(2 * log_mean) * np.expm1(variance)

    def crps(self, center: Array, spread: Array, actual: Array) -> Array:
        score, spread = _score(self.fitted(actual), center, spread), self.rate * spread
        mean = np.exp(self.rate * center + spread**2 / 2)
        partial = ndtr(score - spread) - ndtr(-spread / np.sqrt(2))
        return np.asarray((actual + self.shift) * (2 * ndtr(score) - 1) - 2 * mean * partial)

    def _shifted_exp(self, values: Array) -> Array:
        result = np.asarray(np.exp(values))
        result -= self.shift
        # expm1 takes three times as long, and is more exact only near 0.
        if self.shift == 1 and (small := (result < 0.1) & (result > -0.1)).any():
            np.expm1(values, out=result, where=small)
        return result


@dataclass(frozen=True)
class Square(Transform):
    """max(z, 0)² - shift. A negative root stands for zero, not for its square."""

    shift: float = 0.0

    def original(self, fitted: Array) -> Array:
        return np.asarray(np.maximum(fitted, 0.0) ** 2 - self.shift)

    def fitted(self, original: Array) -> Array:
        shifted = original + self.shift
        return np.where(shifted < 0, -np.inf, np.sqrt(np.abs(shifted)))

    def log_slope(self, original: Array) -> Array:
        return np.asarray(-np.log(2 * self.fitted(original)))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        # Those of |z|², less the negative side's share; or for center < 0, the small side alone.
        square, variance, far = center**2, spread**2, -np.abs(center)
        score = -_score(np.abs(center), np.zeros(()), spread)
        tail, edge = ndtr(score), far * spread * _density(score)
        second = (square + variance) * tail + edge
        fourth = (square**2 + 6 * square * variance + 3 * variance**2) * tail
        fourth += (square + 5 * variance) * edge
        whole_mean, whole_variance = square + variance, 4 * square * variance + 2 * variance**2
        mean = np.where(center < 0, second, whole_mean - second)
        scatter = np.where(center < 0, fourth, whole_variance - fourth + 2 * whole_mean * second)
        return mean - self.shift, np.maximum(scatter - second**2, 0.0)

    def log_density(self, center: Array, spread: Array, actual: Array) -> Array:
        at_zero = log_ndtr(-center / spread)
        return np.where(actual == -self.shift, at_zero, super().log_density(center, spread, actual))

    def _flat_below(self) -> float:
        return 0.0


@dataclass(frozen=True)
class Logistic(Transform):
    """1 / (1 + exp(-z)), a probability."""

    def original(self, fitted: Array) -> Array:
        return np.asarray(expit(fitted))

    def fitted(self, original: Array) -> Array:
        return np.asarray(logit(np.clip(original, 0.0, 1.0)))

    def log_slope(self, original: Array) -> Array:
        return np.asarray(-np.log(original * (1 - original)))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        # The trapezoid rule is exact to 1e-10 once its step on the logit scale is below 0.8.
        widest = min(float(np.max(spread, initial=1.0, where=~np.isnan(spread))), 50.0)
        scores = np.arange(-_FARTHEST, _FARTHEST, 0.6 / widest)
        median, first, second = expit(center), 0.0, 0.0
        for score, weight in zip(scores, _density(scores) / _density(scores).sum(), strict=True):
            departure = expit(center + spread * score) - median
            first, second = first + weight * departure, second + weight * departure**2
        return median + first, np.maximum(second - np.square(first), 0.0)


@dataclass(frozen=True)
class Composed(Transform):
    """`outer` of `inner`, such as the inverse of a response's transform after that of a link."""

    inner: Transform
    outer: Transform

    def original(self, fitted: Array) -> Array:
        return self.outer.original(self.inner.original(fitted))

    def fitted(self, original: Array) -> Array:
        return self.inner.fitted(self.outer.fitted(original))

    def log_slope(self, original: Array) -> Array:
        between = self.outer.fitted(original)
        return np.asarray(self.outer.log_slope(original) + self.inner.log_slope(between))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        return moments_by_scores(lambda score: self.original(center + spread * score))


def moments_by_scores(value_at: Callable[[float], Array]) -> tuple[Array, Array]:
    """The mean and variance of a function of a standard normal score, by Gauss and Hermite's rule.

    Its nodes reach 4.5. That keeps the moments finite where a farther tail has none.
    """
    scores, weights = np.polynomial.hermite_e.hermegauss(9)
    values, weights = np.array([value_at(score) for score in scores]), weights / _ROOT_2PI
    mean = np.tensordot(weights, values, 1)
    return mean, np.tensordot(weights, (values - mean) ** 2, 1)


class WithMoments(ABC):
    """A `Predictive` that computes its mean and variance together."""

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def variance(self) -> Array:
        return self._moments[1]

    @property
    @abstractmethod
    def _moments(self) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Transformed(WithMoments):
    """The image of N(center, spread²) under a transform."""

    center: Array
    spread: Array
    transform: Transform

    @np.errstate(over="ignore")
    def quantile(self, level: float) -> Array:
        return self.transform.original(self.center + ndtri(level) * self.spread)

    @np.errstate(all="ignore")
    def exceedance(self, limit: float) -> Array:
        threshold = self.transform.fitted(np.array(limit))
        return np.asarray(ndtr(-_score(threshold, self.center, self.spread)))

    @np.errstate(all="ignore")
    def rank(self, actual: Array, uniforms: Array) -> Array:
        upto = ndtr(_score(self.transform.fitted(actual), self.center, self.spread))
        return np.asarray(
            np.where(self.transform.log_slope(actual) == np.inf, uniforms * upto, upto)
        )

    @np.errstate(all="ignore")
    def crps(self, actual: Array) -> Array:
        return self.transform.crps(self.center, self.spread, actual)

    @np.errstate(all="ignore")
    def log_density(self, actual: Array) -> Array:
        return self.transform.log_density(self.center, self.spread, actual)

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[Array, Array]:
        return self.transform.moments(self.center, self.spread)


def cross_covariances(transform: Transform, center: Array, covs: Array) -> Array:
    """The covariances of transformed normals, (T, n, n), by Mehler's series in the correlation."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 * _HERMITE_TERMS)
    spread = np.sqrt(np.maximum(covs.diagonal(axis1=1, axis2=2), np.finfo(float).eps ** 4))
    correlations = np.clip(covs / spread[:, :, None] / spread[:, None, :], -1, 1)
    orders = np.arange(_HERMITE_TERMS + 1)
    basis = np.polynomial.hermite_e.hermevander(nodes, orders[-1]) / np.sqrt(factorial(orders))
    values = transform.original(center[..., None] + spread[..., None] * nodes)
    coefficients = values @ (basis * weights[:, None] / _ROOT_2PI)
    total = np.zeros(covs.shape)
    for order in orders[:0:-1]:
        total += coefficients[:, :, None, order] * coefficients[:, None, :, order]
        total *= correlations
    return total


def _score(value: Array | float, center: Array, spread: Array) -> Array:
    """(value - center) / spread. A value known for certain does not exceed itself."""
    return np.where((spread == 0) & (value == center), np.inf, (value - center) / spread)


def _density(score: Array) -> Array:
    return np.asarray(np.exp(-(score**2) / 2) / _ROOT_2PI)
