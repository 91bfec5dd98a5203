"""Families in which y is the linear predictor plus an error: Gaussian, and Student's t."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import betaln, erfcx, gammainccinv, log_ndtr, ndtr, stdtr

from pystem._arrays import Array
from pystem.families.base import IDENTITY, Family, Likelihood, Size, refuse
from pystem.families.quadrature import Tilted, chunks
from pystem.parameters.layout import Kind

# Student's density is exact for errors up to about exp(_WIDEST / 2) times the scale.
_WIDEST = 30.0


@dataclass(frozen=True)
class Additive(Family):
    """y is x plus an error whose distribution is a mixture of centred normals."""

    link, least, censorable = IDENTITY, -np.inf, True

    def mixture(self, size: Array) -> tuple[Array, Array]:
        """The normals' log-weights and variances, which broadcast to (normals, cells)."""
        raise NotImplementedError

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(x + np.zeros_like(size))

    def most(self, size: Size) -> Array:
        return np.full(np.shape(size), np.inf)

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        return np.asarray(y + np.zeros_like(size))

    def beyond(self, side: int) -> Likelihood:
        return _Beyond(self, side)

    def tilted(self, y: Array, center: Array, variance: Array, size: Array) -> Tilted:
        return mixture_tilted(self, y - center, variance, size, side=0)

    def marginal_moments(self, center: Array, spread: Array, size: Array) -> tuple[Array, Array]:
        return center, spread**2 + self.variance(center, size)

    def marginal_cdf(self, y: Array, center: Array, spread: Array, size: Array) -> Array:
        log_weights, variances = self.mixture(size)
        terms = np.exp(log_weights) * ndtr((y - center) / np.sqrt(spread**2 + variances))
        return np.asarray(terms.sum(axis=0))


@dataclass(frozen=True)
class Gaussian(Additive):
    """y ~ N(x, 1 / precision). In `tilted`, a precision may be infinite."""

    name, size_name, quadratic = "gaussian", "precision", True

    def mixture(self, size: Array) -> tuple[Array, Array]:
        return np.zeros((1, 1)), 1 / size[None]

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(np.ones_like(x) / size)

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(ndtr((y - x) * np.sqrt(size)))

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        return y, size**-0.5

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(-0.5 * size * (y - x) ** 2)

    def _constant(self, y: Array, size: Array) -> Array:
        return np.asarray(0.5 * np.log(size / (2 * np.pi)) + np.zeros_like(y))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        first = size * (y - x)
        zero = np.zeros_like(first)
        return first, zero - size, zero

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.asarray(x + rng.standard_normal(x.shape) / np.sqrt(size))

    def _check(self, y: Array, size: Array, name: str) -> None:
        refuse(size == 0, size, "precision must be positive", "Mark such a value as missing.")


@dataclass(frozen=True)
class StudentT(Additive):
    """y is x plus `scale` times Student's t with `df` degrees of freedom."""

    scale: float = 1.0
    df: float = 4.0

    name, size_name, log_concave = "student_t", "", False
    kinds: ClassVar[dict[str, Kind]] = {"scale": "positive", "df": "positive"}

    def started(self, y: Array, x: Array, size: Array) -> Self:
        spread = np.median(np.abs(y - x - np.median(y - x))) or np.std(y - x) or 1.0
        return replace(self, scale=float(spread) / 2)

    def mixture(self, size: Array) -> tuple[Array, Array]:
        return self._mixture

    @cached_property
    def _mixture(self) -> tuple[Array, Array]:
        """The precision is gamma. This is the trapezoid rule in its logarithm."""
        shape = min(self.df, 1e10) / 2
        highest = np.log(gammainccinv(shape + 0.5, 1e-13) / shape)
        lowest = -min(_WIDEST, 150 / shape + 12 / np.sqrt(shape))
        logs = np.arange(highest, lowest, -0.7 / np.sqrt(shape + 2))[:, None]
        log_weights = shape * (logs - np.expm1(logs))
        return log_weights - np.logaddexp.reduce(log_weights), self.scale**2 * np.exp(-logs)

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        variance = self.scale**2 * self.df / (self.df - 2) if self.df > 2 else np.inf
        return np.asarray(variance + 0 * (x + size))

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(stdtr(self.df, (y - x) / self.scale))

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        return y, np.full(np.shape(y), self.scale)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(-(self.df + 1) / 2 * np.log1p(((y - x) / self.scale) ** 2 / self.df))

    def _constant(self, y: Array, size: Array) -> Array:
        constant = -betaln(self.df / 2, 0.5) - np.log(self.scale * np.sqrt(self.df))
        return np.full(np.broadcast(y, size).shape, constant)

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        error, knee = y - x, self.df * self.scale**2
        total = knee + error**2
        weight = (self.df + 1) / total
        third = 2 * weight * error * (error**2 - 3 * knee) / total**2
        return weight * error, weight * (error**2 - knee) / total, third

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.asarray(x + self.scale * rng.standard_t(self.df, x.shape))

    def _check(self, y: Array, size: Array, name: str) -> None:
        """Any finite value can occur."""


@dataclass(frozen=True)
class _Beyond(Likelihood):
    """A value lay on this `side` of y. Without an error, that is a step in x."""

    family: Additive
    side: int

    log_concave = False

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        return self.family.focus(y, size)

    def tilted(self, y: Array, center: Array, variance: Array, size: Array) -> Tilted:
        return mixture_tilted(self.family, y - center, variance, size, self.side)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(np.log(self.family.cdf(-self.side * y, -self.side * x, size)))


def normal_hazard(score: Array) -> Array:
    """φ / Φ, the slope of the logarithm of the standard normal distribution function."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(np.maximum(-score / np.sqrt(2), -25)))


def mixture_tilted(
    family: Additive, error: Array, variance: Array, size: Array, side: int
) -> Tilted:
    """`Tilted` for an error of this size (`side` 0), below it (-1) or above it (1).

    Each normal of the family's mixture has a closed form.
    """
    parts = []
    for cells in chunks(len(error)):
        log_weights, variances = family.mixture(size[cells])
        spread = np.sqrt(variances + variance[cells])
        score = error[cells] / spread
        if side:
            hazard = normal_hazard(score := -side * score)
            logs, first, second = log_ndtr(score), side * hazard, -hazard * (score + hazard)
        else:
            logs, first, second = -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * spread), score, -1.0
        logs, first = logs + log_weights, first / spread
        peak = logs.max(axis=0)
        weights = np.exp(logs - peak)
        total = weights.sum(axis=0)
        slope = (weights * first).sum(axis=0) / total
        curvature = (weights * (second / spread**2 + (first - slope) ** 2)).sum(axis=0) / total
        parts.append((peak + np.log(total), slope, curvature))
    return Tilted(*np.concatenate(parts, axis=1))
