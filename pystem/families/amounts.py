"""Families of amounts, with the mean μ = exposure exp(x): gamma, lognormal and Tweedie."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, hyp1f1, ndtr, xlogy

from pystem._arrays import Array
from pystem.families.base import Family, Likelihood, Size, refuse
from pystem.families.counts import draw_poisson
from pystem.families.quadrature import Tilted
from pystem.parameters.layout import Kind

_LARGEST_LOG = 300.0
# Beyond this many expected clumps, Tweedie's distribution function is the saddlepoint's to 1e-6.
_MANY_CLUMPS = 400.0


@dataclass(frozen=True)
class Gamma(Family):
    """Positive values with the variance dispersion μ²."""

    dispersion: float = 0.5

    name, censorable = "gamma", True
    kinds: ClassVar[dict[str, Kind]] = {"dispersion": "positive"}

    def started(self, y: Array, x: Array, size: Array) -> Self:
        return replace(self, dispersion=float(np.var(self.crude_link(y, size) - x) / 3 + 1e-6))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(self.dispersion * self.mean(x, size) ** 2)

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(gammainc(1 / self.dispersion, _ratio(y, x, size) / self.dispersion))

    def beyond(self, side: int) -> Likelihood:
        return _GammaBeyond(self, side)

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        return np.asarray(np.log(np.maximum(y / size, 1e-100)))

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(-(x + _ratio(y, x, size)) / self.dispersion)

    def _constant(self, y: Array, size: Array) -> Array:
        shape = 1 / self.dispersion
        return np.asarray(xlogy(shape - 1, y) + shape * np.log(shape / size) - gammaln(shape))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        scaled = _ratio(y, x, size) / self.dispersion
        return scaled - 1 / self.dispersion, -scaled, scaled

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        drawn = rng.gamma(1 / self.dispersion, self.dispersion * self.mean(x, size))
        return np.asarray(np.maximum(drawn, np.finfo(float).tiny))

    def _check(self, y: Array, size: Array, name: str) -> None:
        remedy = 'For true zeros use "tweedie" or "delta_gamma"; for a limit, below_limit.'
        refuse(y <= 0, y, f"{name} must be positive in the gamma family", remedy)
        _check_exposure(size)


@dataclass(frozen=True)
class _GammaBeyond(Likelihood):
    """A gamma value lay on this `side` of y."""

    family: Gamma
    side: int

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        return self.family.focus(y, size)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return self._terms(y, x, size)[0]

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        _, limit, hazard = self._terms(y, x, size)
        gap = 1 / self.family.dispersion - limit - hazard
        second = hazard * gap
        return -hazard, second, hazard * (limit + second) - second * gap

    def _terms(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        """The log-probability, the standardised limit z, and the first's slope in log z."""
        shape = 1 / self.family.dispersion
        log_limit = np.minimum(np.log(shape * y / size) - x, _LARGEST_LOG)
        limit = np.exp(log_limit)
        log_density = shape * log_limit - limit - gammaln(shape)
        probability = (gammaincc if self.side > 0 else gammainc)(shape, limit)
        far = probability < 1e-200
        log_ratio = np.log(np.where(far, 1.0, probability)) - log_density
        z = limit[far]
        if self.side > 0:  # Legendre's continued fraction.
            fraction = z + 9 - shape
            for k in range(4, 0, -1):
                fraction = z + 2 * k - 1 - shape + k * (shape - k) / fraction
            log_ratio[far] = -np.log(fraction)
        else:
            log_ratio[far] = np.log(hyp1f1(1, shape + 1, z) / shape)
        log_probability = np.where(far, log_density + log_ratio, np.log(probability + far))
        return log_probability, limit, -self.side * np.exp(-log_ratio)


@dataclass(frozen=True)
class Lognormal(Family):
    """Positive values whose logarithm is normal, with the standard deviation `scale`."""

    scale: float = 1.0

    name = "lognormal"
    kinds: ClassVar[dict[str, Kind]] = {"scale": "positive"}

    def started(self, y: Array, x: Array, size: Array) -> Self:
        return replace(self, scale=float(0.7 * np.std(self.crude_link(y, size) - x) + 1e-6))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(np.expm1(self.scale**2) * self.mean(x, size) ** 2)

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return self.marginal_cdf(y, x, np.zeros(()), np.asarray(size))

    def marginal_cdf(self, y: Array, center: Array, spread: Array, size: Array) -> Array:
        return np.asarray(ndtr((self.crude_link(y, size) - center) / np.hypot(spread, self.scale)))

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        """The x at which y is the median."""
        return np.asarray(np.log(np.maximum(y / size, 1e-300)) + self.scale**2 / 2)

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        return self.crude_link(y, size), np.full(np.shape(y), self.scale)

    def tilted(self, y: Array, center: Array, variance: Array, size: Array) -> Tilted:
        error, total = self.crude_link(y, size) - center, variance + self.scale**2
        log_z = -(error**2 / total + np.log(2 * np.pi * total)) / 2 - np.log(y)
        return Tilted(log_z, error / total, -1 / total)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(-(((self.crude_link(y, size) - x) / self.scale) ** 2) / 2)

    def _constant(self, y: Array, size: Array) -> Array:
        return np.asarray(np.zeros_like(size) - np.log(np.sqrt(2 * np.pi) * self.scale * y))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        first = (self.crude_link(y, size) - x) / self.scale**2
        return first, np.full(first.shape, -(self.scale**-2)), np.zeros(first.shape)

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return self.mean(x + self.scale * (rng.standard_normal(x.shape) - self.scale / 2), size)

    def _check(self, y: Array, size: Array, name: str) -> None:
        refuse(y <= 0, y, f"{name} must be positive", "Mark missing values as NaN.")
        _check_exposure(size)


@dataclass(frozen=True)
class Tweedie(Family):
    """The sum of a Poisson number of gamma clumps. Its variance is dispersion μ^power."""

    dispersion: float = 1.0
    power: float = 1.5

    name = "tweedie"
    kinds: ClassVar[dict[str, Kind]] = {"dispersion": "positive", "power": "power"}

    @property
    def _clump_shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def started(self, y: Array, x: Array, size: Array) -> Self:
        """Half of Pearson's dispersion, as the parts will explain the rest."""
        pearson = ((y - self.mean(x, size)) ** 2).sum() / self.variance(x, size).sum()
        return replace(self, dispersion=float(self.dispersion * pearson / 2 + 1e-12))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(self.dispersion * self.mean(x, size) ** self.power)

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        y, mean = np.broadcast_arrays(y, np.maximum(self.mean(x, size), 1e-200))
        clumps, shape = self._clumps(mean), self._clump_shape
        limit = y / mean * clumps * shape  # In units of a clump's scale.
        result, many = np.exp(-clumps), clumps > _MANY_CLUMPS
        result[many] = _saddlepoint_cdf(clumps[many], shape, (y / mean)[many])
        summed = ~many & (y > 0)
        result[summed] += _clumps_cdf(clumps[summed], shape, limit[summed])
        return np.asarray(np.minimum(result, 1.0))

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        """A zero stands for the mean at which half a clump is expected."""
        least = (self.dispersion * (2 - self.power) / 2) ** (1 / (2 - self.power))
        return np.asarray(np.log((y + np.clip(least, 1e-100, 1e100)) / size))

    def _clumps(self, mean: Array) -> Array:
        """Their expected number."""
        return np.asarray(mean ** (2 - self.power) / (self.dispersion * (2 - self.power)))

    def _terms(self, y: Array, x: Array, size: Array) -> tuple[Array, Array]:
        """y μ^(1 - power) and μ^(2 - power), over the dispersion."""
        log_mean = np.clip(x + np.log(size), -_LARGEST_LOG, _LARGEST_LOG)
        falling, rising = np.exp((1 - self.power) * log_mean), np.exp((2 - self.power) * log_mean)
        return y / self.dispersion * falling, rising / self.dispersion

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        falling, rising = self._terms(y, x, size)
        return np.asarray(falling / (1 - self.power) - rising / (2 - self.power))

    def _constant(self, y: Array, size: Array) -> Array:
        """Dunn and Smyth, "Series evaluation of Tweedie exponential dispersion model densities".

        The terms make a bell over the number of clumps. Where it is wide, every k-th is enough.
        """
        y = np.broadcast_arrays(y, size)[0]
        result, positive, shape = np.zeros(y.shape), y[y > 0], self._clump_shape
        log_z = shape * np.log(positive / (self.power - 1)) - np.log(2 - self.power)
        log_z -= (1 + shape) * np.log(self.dispersion)
        peak = np.maximum(np.round(self._clumps(positive)), 1)
        stride = np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / 1.5), 1)
        total = np.full(len(positive), -np.inf)
        for steps in np.arange(-30, 42).reshape(-1, 8, 1):
            number = peak + steps * stride
            safe = np.maximum(number, 1)
            terms = safe * log_z - gammaln(safe + 1) - gammaln(safe * shape)
            total = np.logaddexp(total, np.logaddexp.reduce(np.where(number < 1, -np.inf, terms)))
        result[y > 0] = total + np.log(stride / positive)
        return result

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        falling, rising = self._terms(y, x, size)
        down, up = 1 - self.power, 2 - self.power
        return falling - rising, down * falling - up * rising, down**2 * falling - up**2 * rising

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        mean = self.mean(x, size)
        scale = self.dispersion * (self.power - 1) * mean ** (self.power - 1)
        return np.asarray(
            rng.gamma(self._clump_shape * draw_poisson(self._clumps(mean), rng), scale)
        )

    def _check(self, y: Array, size: Array, name: str) -> None:
        rule = f"{name} must not be negative in the Tweedie family"
        refuse(y < 0, y, rule, "Mark missing values as NaN.")
        _check_exposure(size)


def _ratio(y: Array, x: Array, size: Size) -> Array:
    """y over its mean."""
    return np.asarray(y / size * np.exp(np.minimum(-x, _LARGEST_LOG)))


def _check_exposure(size: Array) -> None:
    refuse(size == 0, size, "exposure must be positive", "Mark such a value as missing (NaN).")


def _clumps_cdf(clumps: Array, shape: float, limit: Array) -> Array:
    """The probability that there is a clump, and that all of them sum to `limit` or less."""
    number = np.maximum(np.floor(clumps - 6.5 * np.sqrt(clumps)), 1)
    mass = np.exp(xlogy(number, clumps) - clumps - gammaln(number + 1))
    total, cells = np.zeros(len(clumps)), np.arange(len(clumps))
    while len(cells):
        below = gammainc(number * shape, limit)
        total[cells] += mass * below
        number = number + 1
        mass = mass * clumps / number
        more = below * np.where(number > clumps, mass, 1.0) > 1e-11
        cells, number, mass, clumps, limit = (a[more] for a in (cells, number, mass, clumps, limit))
    return total


def _saddlepoint_cdf(clumps: Array, shape: float, ratio: Array) -> Array:
    """The probability of `ratio` times the mean or less, by Barndorff-Nielsen's r*."""
    tilt = np.log(np.clip(ratio, 1e-100, 1e100)) / (1 + shape)
    tilt = np.where(np.abs(tilt) < 1e-8, 1e-8, tilt)
    deviance = shape * np.exp(shape * tilt) * np.expm1(tilt) - np.expm1(shape * tilt)
    root = np.sign(tilt) * np.sqrt(2 * clumps * deviance)
    wald = np.expm1(tilt) * np.sqrt(clumps * shape * (1 + shape) * np.exp(shape * tilt))
    skew = (2 + shape) / np.sqrt(clumps * shape * (1 + shape)) / 6  # The limit at the mean.
    return np.asarray(ndtr(root + np.where(np.abs(tilt) < 1e-4, skew, np.log(wald / root) / root)))
