"""Delta families: a value is 0 unless something is present, and then it is a positive amount.

They have two linear predictors, which are independent given the data. An array of them has a last
axis of length 2: the logit of the chance of presence, and the logarithm of the amount's mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, log_expit, logit, ndtr, ndtri

from pystem._arrays import Array
from pystem.families.amounts import Gamma, Lognormal
from pystem.families.base import Family, Size, refuse
from pystem.families.predictive import Mixture
from pystem.families.quadrature import HERMITE_NODES, HERMITE_WEIGHTS, chunks
from pystem.families.transforms import Exponential, Logistic, WithMoments, cross_covariances
from pystem.parameters.layout import Kind

COMPONENTS = ("presence", "positive")
_SEARCH_STEPS = 8


@dataclass(frozen=True)
class Delta(Family):
    """y is 0, or with the chance expit(x₀) a value of the family `positive` at x₁.

    It serves predictions. A fit sees a binomial response and one of the `positive` family.
    """

    positive: Family

    predictors = 2

    @property
    def values(self) -> Array:
        return self.positive.values

    def at(self, values: Array) -> Self:
        return replace(self, positive=self.positive.at(values))

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(expit(x[..., 0]) * self.positive.mean(x[..., 1], size))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        amount = x[..., 1], size
        absence = expit(-x[..., 0]) * self.positive.mean(*amount) ** 2
        return np.asarray(expit(x[..., 0]) * (self.positive.variance(*amount) + absence))

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(1 - expit(x[..., 0]) * (1 - self.positive.cdf(y, x[..., 1], size)))

    def draw(self, x: Array, size: Size, rng: np.random.Generator) -> Array:
        return np.asarray(self._draw(x, np.asarray(size), rng) + 0 * x[..., 0])

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        amount = self.positive.draw(x[..., 1], size, rng)
        return np.asarray(amount * (rng.random(amount.shape) < expit(x[..., 0])))

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        amount = self.positive.log_density(np.where(y > 0, y, np.nan), x[..., 1], size)
        return np.asarray(log_expit(np.where(y > 0, x[..., 0], -x[..., 0])) + amount)

    def _check(self, y: Array, size: Array, name: str) -> None:
        rule = f"{name} must not be negative in the family {self.name}"
        refuse(y < 0, y, rule, "Mark missing values as NaN.")
        refuse(size == 0, size, "exposure must be positive", "Mark such a value as missing (NaN).")


@dataclass(frozen=True)
class DeltaGamma(Delta):
    """The amounts are gamma."""

    positive: Family = Gamma()  # noqa: RUF009

    name = "delta_gamma"
    kinds: ClassVar[dict[str, Kind]] = Gamma.kinds


@dataclass(frozen=True)
class DeltaLognormal(Delta):
    """The amounts are lognormal."""

    positive: Family = Lognormal()  # noqa: RUF009

    name = "delta_lognormal"
    kinds: ClassVar[dict[str, Kind]] = Lognormal.kinds


@dataclass(frozen=True)
class Hurdle(WithMoments):
    """A new observation: 0, or with the probability `chance` a value of `amount`."""

    chance: Array
    amount: Mixture

    @classmethod
    def of(cls, family: Delta, center: Array, spread: Array, sizes: Array | float) -> "Hurdle":
        """If the linear predictors, (..., 2), are N(center, spread²)."""
        chance = Logistic().moments(center[..., 0], spread[..., 0])[0]
        sizes = np.broadcast_to(sizes, chance.shape)
        return cls(chance, Mixture(center[..., 1], spread[..., 1], sizes, family.positive))

    def quantile(self, level: float) -> Array:
        share = 1 - (1 - level) / self.chance
        result, positive = 0 * (share + self.amount.center + self.amount.size), share > 0
        result[positive] = self.amount.take(positive).quantile(share[positive])
        return np.asarray(result + 0.0)

    def exceedance(self, limit: float) -> Array:
        return np.asarray((self.chance if limit >= 0 else 1.0) * self.amount.exceedance(limit))

    def rank(self, actual: Array, uniforms: Array) -> Array:
        absent = (1 - self.chance) * np.where(actual > 0, 1.0, uniforms)
        return np.asarray(absent + self.chance * self.amount.cdf(actual))

    def crps(self, actual: Array) -> Array:
        """The mean of the two cases' scores, less a multiple of the distance between the cases."""
        apart, absent = self.amount.crps(np.zeros(actual.shape)), 1 - self.chance
        return np.asarray(
            absent * actual + self.chance * (self.amount.crps(actual) - absent * apart)
        )

    @np.errstate(divide="ignore")
    def log_density(self, actual: Array) -> Array:
        amount = self.amount.log_density(np.where(actual > 0, actual, np.nan))
        return np.where(actual == 0, np.log1p(-self.chance), np.log(self.chance) + amount)

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self.amount.mean, self.amount.variance
        return self.chance * mean, self.chance * (variance + (1 - self.chance) * mean**2)


@dataclass(frozen=True)
class DeltaSignal(WithMoments):
    """The mean expit(x₀) exp(x₁), or its `logarithm`, if x, (..., 2), is N(center, spread²)."""

    center: Array
    spread: Array
    logarithm: bool

    @np.errstate(all="ignore")
    def quantile(self, level: float) -> Array:
        """By false position on the normal score, between bounds that hold for any sum of two."""
        result = np.empty(self.center.shape[:-1])
        center, spread = self.center.reshape(-1, 2), self.spread.reshape(-1, 2)
        for cells in chunks(len(center)):
            normal = center[cells], spread[cells]
            ends = np.array(
                [log_mean(normal[0] + ndtri(p / 2) * normal[1]) for p in (level, 1 + level)]
            )
            misses = np.array([_log_mean_score(end, *normal) - ndtri(level) for end in ends])
            for _ in range(_SEARCH_STEPS):
                guess = ends[0] + (ends[1] - ends[0]) * np.nan_to_num(
                    misses[0] / (misses[0] - misses[1])
                ).clip(0, 1)
                miss = _log_mean_score(guess, *normal) - ndtri(level)
                moved = np.array([miss < 0, miss >= 0])
                # Anderson and Björck's factor keeps the other end from lagging.
                factor = 1 - miss / np.where(miss < 0, *misses)
                misses = np.where(moved, miss, misses * np.where(factor > 0, factor, 0.5))
                ends = np.where(moved, guess, ends)
            result.reshape(-1)[cells] = guess
        return result if self.logarithm else np.exp(result)

    @np.errstate(all="ignore")
    def exceedance(self, limit: float) -> Array:
        value = np.full(self.center.shape[:-1], limit if self.logarithm else np.log(max(limit, 0)))
        return np.asarray(ndtr(-_log_mean_score(value, self.center, self.spread)))

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[Array, Array]:
        presence, amount = ((self.center[..., j], self.spread[..., j]) for j in (0, 1))
        if self.logarithm:
            logs = log_expit(presence[0][..., None] + presence[1][..., None] * HERMITE_NODES)
            mean = logs @ HERMITE_WEIGHTS
            variance = (logs - mean[..., None]) ** 2 @ HERMITE_WEIGHTS
            return mean + amount[0], variance + amount[1] ** 2
        (p, p_variance), (m, m_variance) = (
            Logistic().moments(*presence),
            Exponential().moments(*amount),
        )
        return p * m, p_variance * (m_variance + m**2) + p**2 * m_variance


def log_mean(x: Array) -> Array:
    """The logarithm of the mean for one unit of exposure, from linear predictors (..., 2)."""
    return np.asarray(log_expit(x[..., 0]) + x[..., 1])


def mean_covariances(center: Array, covs: Array) -> Array:
    """The covariances, (T, n, n), of the means, from x's means (T, n, 2) and covs (T, n, n, 2)."""
    products, squares = 1.0, 1.0
    for j, inverse in enumerate((Logistic(), Exponential())):
        spread = np.sqrt(np.maximum(covs[..., j].diagonal(axis1=1, axis2=2), 0))
        mean = inverse.moments(center[..., j], spread)[0]
        square = mean[:, :, None] * mean[:, None, :]
        products = products * (cross_covariances(inverse, center[..., j], covs[..., j]) + square)
        squares = squares * square
    return np.asarray(products - squares)


def _log_mean_score(value: Array, center: Array, spread: Array) -> Array:
    """The normal score of P(`log_mean` ≤ value).

    Given one predictor, that is a normal probability. The rule runs over the one that moves
    `log_mean` less near `value`, so that its integrand is smooth.
    """
    value, (presence, amount) = value[..., None], np.split(center, 2, axis=-1)
    presence_spread, amount_spread = np.split(np.maximum(spread, 1e-300), 2, axis=-1)
    absence = -np.expm1(np.minimum(value - amount, 0))
    by_amount = (amount_spread < presence_spread * absence)[..., 0]
    scores = value - amount - log_expit(presence + presence_spread * HERMITE_NODES)
    scores /= amount_spread
    needed = (value - amount)[by_amount] - amount_spread[by_amount] * HERMITE_NODES
    scores[by_amount] = (
        logit(np.exp(np.minimum(needed, 0))) - presence[by_amount]
    ) / presence_spread[by_amount]
    return np.asarray(ndtri((ndtr(scores) @ HERMITE_WEIGHTS).clip(1e-300, 1 - 1e-16)))
