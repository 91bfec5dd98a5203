"""Families of whole numbers: Poisson, negative binomial and binomial."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaincc, expit, gammaln, pdtr, xlogy

from pystem._arrays import Array
from pystem.families.base import LOG_RATE, LOGIT, Family, Size, refuse
from pystem.parameters.layout import Kind

# NumPy refuses Poisson means near 2**63; by 1e15 the normal limit is exact to rounding.
_LARGEST_POISSON_MEAN = 1e15


@dataclass(frozen=True)
class Poisson(Family):
    """y ~ Poisson(exposure exp(x))."""

    name, link, discrete = "poisson", LOG_RATE, True

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return self.mean(x, size)

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(pdtr(y, self.mean(x, size)))

    def marginal_moments(self, center: Array, spread: Array, size: Array) -> tuple[Array, Array]:
        mean, variance = self.link.inverse.moments(center, spread)
        return size * mean, size * mean + size**2 * variance

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(y * x - self.mean(x, size))

    def _constant(self, y: Array, size: Array) -> Array:
        return np.asarray(xlogy(y, size) - gammaln(y + 1))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        mean = self.mean(x, size)
        return y - mean, -mean, -mean

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return draw_poisson(self.mean(x, size), rng)

    def _check(self, y: Array, size: Array, name: str) -> None:
        _check_counts(y, name, "For rates, give the counts themselves and their exposure.")
        refuse(
            (size == 0) & (y > 0),
            y,
            f"{name} must be 0 where the exposure is 0",
            "Correct the exposure, or mark the count as missing (NaN).",
        )


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the mean μ = exposure exp(x) and the variance μ + dispersion μ²."""

    dispersion: float = 0.5

    name = "negative_binomial"
    kinds: ClassVar[dict[str, Kind]] = {"dispersion": "variance"}

    @property
    def _shape(self) -> float:
        """That of the gamma factor of the mean. A dispersion of 0 is Poisson's limit."""
        return 1 / max(self.dispersion, 1e-30)

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        mean = self.mean(x, size)
        return np.asarray(mean + self.dispersion * mean**2)

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        if self.dispersion < 1e-9:
            return super().cdf(y, x, size)
        mean, shape = self.mean(x, size), self._shape
        if self.dispersion < 1e-4:  # The argument of the other form would round to 1.
            return np.asarray(betaincc(y + 1, shape, mean / (shape + mean)))
        return np.asarray(betainc(shape, y + 1, shape / (shape + mean)))

    def marginal_moments(self, center: Array, spread: Array, size: Array) -> tuple[Array, Array]:
        mean, variance = super().marginal_moments(center, spread, size)
        return mean, variance + self.dispersion * mean**2 * np.exp(spread**2)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(y * x - (y + self._shape) * np.log1p(self.mean(x, size) / self._shape))

    def _constant(self, y: Array, size: Array) -> Array:
        shape = self._shape
        if shape < 100:
            rising = gammaln(y + shape) - gammaln(shape) - y * np.log(shape)
        else:  # Stirling's series, since those three terms cancel.
            rising = (y + shape - 0.5) * np.log1p(y / shape) - y
            rising += (1 / (y + shape) - 1 / shape) / 12 - ((y + shape) ** -3 - shape**-3) / 360
        return np.asarray(rising + super()._constant(y, size))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        mean = self.mean(x, size)
        kept = 1 / (1 + self.dispersion * mean)
        second = -(1 + self.dispersion * y) * (mean * kept) * kept
        return (y - mean) * kept, second, second * (2 * kept - 1)

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return draw_poisson(rng.gamma(self._shape, self.mean(x, size) / self._shape), rng)


@dataclass(frozen=True)
class Binomial(Family):
    """y ~ Binomial(trials, p), where x is the logit of p."""

    name, link, size_name, discrete = "binomial", LOGIT, "trials", True

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(size * expit(x))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(size * expit(x) * expit(-x))

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.where(y < size, betainc(np.maximum(size - y, 1), y + 1, expit(-x)), 1.0)

    def most(self, size: Size) -> Array:
        return np.asarray(size)

    def marginal_moments(self, center: Array, spread: Array, size: Array) -> tuple[Array, Array]:
        mean, variance = self.link.inverse.moments(center, spread)
        return size * mean, size * (mean * (1 - mean) - variance) + size**2 * variance

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        return np.asarray(np.log((y + 0.5) / (size - y + 0.5)))

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        # log(1 + exp(x)), without overflow and faster than logaddexp.
        softplus = np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
        return np.asarray(y * x - size * softplus)

    def _constant(self, y: Array, size: Array) -> Array:
        return np.asarray(gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        success, failure = expit(x), expit(-x)
        second = -size * success * failure
        return y * failure - (size - y) * success, second, second * (failure - success)

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(size.astype(np.int64), expit(x)), dtype=float)

    def _check(self, y: Array, size: Array, name: str) -> None:
        _check_counts(y, name, "For proportions, give the successes themselves and their trials.")
        refuse(size % 1 > 0, size, "trials must be whole numbers", "Give the number of trials.")
        refuse(
            y > size,
            y,
            f"{name} must not exceed the number of trials",
            "Give the trials of each observation; the default is 1.",
        )


def draw_poisson(mean: Array, rng: np.random.Generator) -> Array:
    """Poisson draws as doubles, for means of any size."""
    mean = np.asarray(mean)
    huge = mean > _LARGEST_POISSON_MEAN
    drawn = np.asarray(rng.poisson(np.where(huge, 0.0, mean)), dtype=float)
    drawn[huge] = np.round(rng.normal(mean[huge], np.sqrt(mean[huge])))
    return drawn


def _check_counts(y: Array, name: str, remedy: str) -> None:
    refuse(y < 0, y, f"{name} must hold counts, so none negative", "Mark missing values as NaN.")
    refuse(y % 1 > 0, y, f"{name} must hold counts, which are whole numbers", remedy)
