"""The Tobit family, y = max(x + error, 0), and what it makes of a normal linear predictor x."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtr, ndtri

from pystem._arrays import Array
from pystem.families.additive import Additive, mixture_tilted, normal_hazard
from pystem.families.base import Size, refuse
from pystem.families.quadrature import HERMITE_NODES, HERMITE_WEIGHTS, Tilted
from pystem.families.transforms import Transform, Unchanged
from pystem.parameters.layout import Kind

# Standard normal scores beyond this carry less than 1e-15 of the probability.
_FARTHEST = 8.0
_LEGENDRE = np.polynomial.legendre.leggauss(40)
_KNOTS, _BISECTIONS = 257, 70


@dataclass(frozen=True)
class Tobit(Additive):
    """y is x plus a normal error with the standard deviation `scale`, or 0 if that is negative."""

    scale: float = 1.0

    name, size_name, least = "tobit", "", 0.0
    kinds: ClassVar[dict[str, Kind]] = {"scale": "positive"}

    def without_parts(self, y: Array) -> Self:
        """The scale at which one normal has the data's mean and their share of zeros."""
        if y.all() or not y.any():
            return replace(self, scale=float(np.std(y)) or 1.0)
        unit_mean = Floored(Unchanged()).moments(ndtri(np.mean(y > 0)), np.ones(()))[0]
        return replace(self, scale=float(y.mean() / unit_mean))

    def started(self, y: Array, x: Array, size: Array) -> Self:
        return replace(self, scale=0.4 * self.without_parts(y).scale)

    def mixture(self, size: Array) -> tuple[Array, Array]:
        return np.zeros((1, 1)), np.full((1, 1), self.scale**2)

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return self.marginal_moments(x, np.zeros(np.shape(size)), np.asarray(size))[0]

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return self.marginal_moments(x, np.zeros(np.shape(size)), np.asarray(size))[1]

    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(ndtr((y - x) / self.scale))

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        return y, np.full(np.shape(y), self.scale)

    def tilted(self, y: Array, center: Array, variance: Array, size: Array) -> Tilted:
        result = np.empty((3, len(y)))
        for side, cells in ((-1, y <= 0), (0, ~(y <= 0))):
            error = y[cells] - center[cells]
            result[:, cells] = mixture_tilted(self, error, variance[cells], size[cells], side)
        return Tilted(*result)

    def marginal_moments(self, center: Array, spread: Array, size: Array) -> tuple[Array, Array]:
        return Floored(Unchanged()).moments(center, np.hypot(spread, self.scale))

    def averaged(self, transform: Transform) -> Transform:
        return _Averaged(Floored(transform), self.scale)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        score = (y - x) / self.scale
        density = -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * self.scale)
        return np.asarray(np.where(y > 0, density, log_ndtr(score)))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        score, scale = (y - x) / self.scale, self.scale
        hazard = normal_hazard(score)
        bend = hazard * (score + hazard)
        return (
            np.where(y > 0, score, -hazard) / scale,
            np.where(y > 0, -1.0, -bend) / scale**2,
            np.where(y > 0, 0.0, hazard - bend * (score + 2 * hazard)) / scale**3,
        )

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.asarray(np.maximum(x + self.scale * rng.standard_normal(x.shape), 0.0))

    def _check(self, y: Array, size: Array, name: str) -> None:
        remedy = "A transform must leave 0 at 0, as np.sqrt and np.log1p do."
        refuse(y < 0, y, f"{name} must not be negative in the Tobit family", remedy)


@dataclass(frozen=True)
class Floored(Transform):
    """`outer` of max(z, 0). Its lowest value, the `floor`, has a probability of its own."""

    outer: Transform

    @cached_property
    def floor(self) -> float:
        return float(self.outer.original(np.zeros(())))

    def original(self, fitted: Array) -> Array:
        return self.outer.original(np.maximum(fitted, 0.0))

    def fitted(self, original: Array) -> Array:
        inside = self.outer.fitted(np.maximum(original, self.floor))
        return np.where(original < self.floor, -np.inf, inside)

    def log_slope(self, original: Array) -> Array:
        return np.where(original == self.floor, np.inf, self.outer.log_slope(original))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        # Gauss and Legendre's rule over the scores above the kink, for departures from the median.
        kink, median = -center / spread, self.original(center)
        low = np.clip(kink, -_FARTHEST, 3 * _FARTHEST)
        half = (np.hypot(np.maximum(low, 0), _FARTHEST + 2) - low) / 2
        first = ndtr(kink) * (self.floor - median)
        second = first * (self.floor - median)
        for node, weight in zip(*_LEGENDRE, strict=True):
            score = low + half * (node + 1)
            departure = self.original(center + spread * score) - median
            term = weight * half * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) * departure
            first, second = first + term, second + term * departure
        return median + first, np.maximum(second - first**2, 0.0)

    def log_density(self, center: Array, spread: Array, actual: Array) -> Array:
        above = super().log_density(center, spread, actual)
        return np.where(actual == self.floor, log_ndtr(-center / spread), above)

    def _flat_below(self) -> float:
        return 0.0


@dataclass(frozen=True)
class _Averaged(Transform):
    """The mean of `floored` at z plus a normal error with the standard deviation `scale`."""

    floored: Floored
    scale: float

    @cached_property
    def _log_excess(self) -> Any:
        """The logarithm of the mean's excess over the floor, for the z that feel the floor."""
        z = self.scale * np.linspace(-_FARTHEST, _FARTHEST, _KNOTS)
        excess = self.floored.moments(z, np.asarray(self.scale))[0] - self.floored.floor
        return CubicSpline(z, np.log(np.maximum(excess, 1e-300)))

    def original(self, fitted: Array) -> Array:
        reach = _FARTHEST * self.scale
        result = np.array(self.floored.floor + np.exp(self._log_excess(fitted.clip(-reach, reach))))
        if (far := fitted > reach).any():
            result[far] = self.floored.outer.moments(fitted[far], np.asarray(self.scale))[0]
        return result

    @np.errstate(over="ignore")
    def fitted(self, original: Array) -> Array:
        # By bisection in asinh(z / scale).
        low, high = np.full(np.shape(original), -30.0), np.full(np.shape(original), 30.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = self.original(np.asarray(self.scale * np.sinh(middle))) > original
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.asarray(self.scale * np.sinh(low) + 0 * original)

    def log_slope(self, original: Array) -> Array:
        z, step = self.fitted(original), 1e-4 * self.scale
        return np.asarray(np.log(2 * step / (self.original(z + step) - self.original(z - step))))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        mean = self.floored.moments(center, np.hypot(spread, self.scale))[0]
        variance = sum(
            weight * (self.original(np.asarray(center + node * spread)) - mean) ** 2
            for node, weight in zip(HERMITE_NODES, HERMITE_WEIGHTS, strict=True)
        )
        return mean, np.asarray(variance)
