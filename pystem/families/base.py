"""A family: the distribution of an observation `y` given its linear predictor `x`.

A known `size` says how much an observation tells: it is an exposure, a number of trials or a
precision. Every method works cell by cell and broadcasts. Where `y` is NaN the log-density and its
derivatives are 0, whatever `size` is there, so sums over cells need no mask.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.families.quadrature import (
    HERMITE_NODES,
    HERMITE_WEIGHTS,
    Tilted,
    chunks,
    graded_rule,
    tilt_log_concave,
)
from pystem.families.transforms import Exponential, Logistic, Transform, Unchanged
from pystem.parameters.layout import Kind

Size: TypeAlias = Array | float

# exp(300) can be squared, or multiplied by an exposure and summed, and stay finite.
_LARGEST_LOG_RATE = 300.0
_FARTHEST_SCORE = 7.5


class Link(NamedTuple):
    """A link function's name, what it is a function of, and its inverse."""

    name: str
    quantity: str
    inverse: Transform


IDENTITY = Link("identity", "mean", Unchanged())
LOG_RATE = Link("log", "rate", Exponential())
LOG_MEAN = Link("log", "mean", Exponential())
LOGIT = Link("logit", "probability", Logistic())


@dataclass(frozen=True)
class Likelihood(ABC):
    """What one kind of observation says about its linear predictor.

    Attributes
    ----------
    log_concave
        Whether the log-density is smooth and concave in `x`, as Laplace's approximation needs.
        If not, the class has its own `tilted`.
    """

    log_concave: ClassVar[bool] = True

    def log_density(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        """log p(y | x), constants included."""
        return np.asarray(self.log_kernel(y, x, size) + self.log_constant(y, size))

    def log_kernel(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        """The part of the log-density that depends on `x`."""
        return _without_gaps(lambda y, size: (self._kernel(y, x, size),), y, size)[0]

    def log_constant(self, y: Array, size: Size = 1.0) -> Array:
        """The part of the log-density that does not depend on `x`."""
        return _without_gaps(lambda y, size: (self._constant(y, size),), y, size)[0]

    def derivatives(self, y: Array, x: Array, size: Size = 1.0) -> tuple[Array, Array, Array]:
        """The log-density's first three derivatives in `x`."""
        first, second, third = _without_gaps(lambda y, n: self._derivatives(y, x, n), y, size)
        return first, second, third

    def tilted(self, y: Array, center: Array, variance: Array, size: Array) -> Tilted:
        """The density of `y` if x is N(center, variance), for flat arrays without gaps."""
        parts = [
            tilt_log_concave(
                partial(self._kernel, y[cells], size=size[cells]),
                partial(self._derivatives, y[cells], size=size[cells]),
                center[cells],
                variance[cells],
                *self.focus(y[cells], size[cells]),
            )
            for cells in chunks(len(y))
        ]
        log_z, slope, curvature = np.concatenate(parts, axis=1)
        return Tilted(log_z + self._constant(y, size), slope, curvature)

    @abstractmethod
    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        """The `x` that `y` alone points to, and a standard error for it. Both may be rough."""

    @abstractmethod
    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        """`log_kernel`, without gaps. It may be the whole log-density."""

    def _constant(self, y: Array, size: Array) -> Array:
        return np.zeros(np.broadcast(y, size).shape)

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        """By differences, for a family that does not give its own."""
        step = 0.01 * np.minimum(self.focus(y, size)[1], 1.0)
        a, b, c, d, e = (self._kernel(y, x + k * step, size) for k in range(-2, 3))
        return (
            (a - e + 8 * (d - b)) / (12 * step),
            (16 * (b + d) - a - e - 30 * c) / (12 * step**2),
            (e - a + 2 * (b - d)) / (2 * step**3),
        )


@dataclass(frozen=True)
class Family(Likelihood):
    """A family at values of its own parameters, which are the fields of its dataclass.

    A new one gives `name`, `kinds`, `variance`, `cdf`, `_kernel`, `_draw` and `_check`. The
    defaults suit a mean of size exp(x), and do the rest by differences and by quadrature.

    Attributes
    ----------
    kinds
        The values that each parameter admits, by its name.
    size_name
        The argument that gives `size`; empty if there is none.
    least
        The lower end of the range.
    discrete
        Whether all values are whole numbers. If not, only `least` may have a probability.
    quadratic
        Whether the log-density is quadratic in `x`, so that nothing need be approximated.
    censorable
        Whether `beyond` is available.
    predictors
        The number of linear predictors. If there are several, `x` has a last axis for them.
    """

    name: ClassVar[str]
    kinds: ClassVar[dict[str, Kind]] = {}
    link: ClassVar[Link] = LOG_MEAN
    size_name: ClassVar[str] = "exposure"
    least: ClassVar[float] = 0.0
    discrete: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False
    censorable: ClassVar[bool] = False
    predictors: ClassVar[int] = 1

    # Its own parameters

    @property
    def values(self) -> Array:
        """The parameters, in the order of `kinds`."""
        return np.array([getattr(self, name) for name in self.kinds], dtype=float)

    def at(self, values: Array) -> Self:
        """This family at other parameters."""
        return replace(self, **dict(zip(self.kinds, map(float, values), strict=True)))

    def without_parts(self, y: Array) -> Self:
        """This family at values with which a regression alone can be fitted to these data."""
        return self

    def started(self, y: Array, x: Array, size: Array) -> Self:
        """This family at starting values, given observations and a regression's fit to them."""
        return self

    # Given the linear predictor

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        """E(y | x). With the default size this is the inverse link: a rate, or a probability."""
        return np.asarray(size * np.exp(np.minimum(x, _LARGEST_LOG_RATE)))

    @abstractmethod
    def variance(self, x: Array, size: Size = 1.0) -> Array:
        """Var(y | x)."""

    @abstractmethod
    def cdf(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        """The probability of `y` or less, for `y` within the range."""

    def averaged(self, transform: Transform) -> Transform:
        """Under the identity link: the map from `x` to the signal on the scale of `transform`."""
        return transform

    def most(self, size: Size) -> Array:
        """The upper end of the range."""
        return np.where(np.greater(size, 0), np.inf, 0.0)

    def draw(self, x: Array, size: Size, rng: np.random.Generator) -> Array:
        """One observation per cell, as doubles; NaN where `x` or `size` is NaN."""
        x, size = np.broadcast_arrays(x, size)
        missing = np.isnan(x) | np.isnan(size)
        drawn = self._draw(np.where(missing, 0.0, x), np.where(missing, 1.0, size), rng)
        return np.where(missing, np.nan, drawn)

    def beyond(self, side: int) -> Likelihood:
        """What it says that an observation lay below the limit `y` (`side` -1) or above it (1)."""
        raise NotImplementedError(f"{self.name} data cannot be censored")

    # Given a normal linear predictor

    def marginal_moments(self, center: Array, spread: Array, size: Array) -> tuple[Array, Array]:
        """The mean and variance of y if x is N(center, spread²)."""
        mean, variance = self.link.inverse.moments(center, spread)
        pairs = zip(HERMITE_NODES, HERMITE_WEIGHTS, strict=True)
        within = sum(weight * self.variance(center + node * spread, size) for node, weight in pairs)
        return size * mean, within + size**2 * variance

    def marginal_cdf(self, y: Array, center: Array, spread: Array, size: Array) -> Array:
        """`cdf` if x is N(center, spread²), for flat arrays."""
        focus, width = self.focus(y + 0.5 * self.discrete, size)
        result, wide = np.empty(len(y)), spread > 0.7 * width
        x = center[~wide] + np.outer(HERMITE_NODES, spread[~wide])
        result[~wide] = HERMITE_WEIGHTS @ self.cdf(y[~wide], x, size[~wide])
        # Under a wide normal, `cdf` is a step in x that needs nodes of its own.
        center, spread = center[wide], spread[wide]
        reach = _FARTHEST_SCORE * spread
        x, weights = graded_rule(center - reach, center + reach, focus[wide], 2 * width[wide])
        weights *= np.exp(-(((x - center) / spread) ** 2) / 2)
        result[wide] = (weights * self.cdf(y[wide], x, size[wide])).sum(0) / weights.sum(0)
        return result

    # The data

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        """A finite guess of `x` from `y` alone, for starts. NaN stays NaN."""
        return np.asarray(np.log((y + 0.5) / np.where(np.greater(size, 0), size, 1.0)))

    def focus(self, y: Array, size: Array) -> tuple[Array, Array]:
        """By the delta method at `crude_link`."""
        x, size = self.crude_link(y, size), np.where(size > 0, size, 1.0)
        slope = (self.mean(x + 1e-3, size) - self.mean(x - 1e-3, size)) / 2e-3
        return x, np.minimum(np.sqrt(self.variance(x, size)) / slope, 1.0)

    def check(self, y: Array, size: Size = 1.0, name: str = "endog") -> None:
        """Raise `InputError` for data that this family cannot give. Gaps may have any size."""
        y, size = np.broadcast_arrays(y, size)
        seen = ~np.isnan(y)
        refuse(np.isinf(y), y, f"{name} must be finite", "Mark missing values as NaN.")
        refuse(
            seen & ~(np.isfinite(size) & (size >= 0)),
            size,
            f"{self.size_name} must be a finite number, not negative, wherever {name} is observed",
            f"Give the {self.size_name} there, or mark the observation as missing (NaN).",
        )
        self._check(y, np.where(seen, size, np.nan), name)

    @abstractmethod
    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _check(self, y: Array, size: Array, name: str) -> None:
        """`refuse` what lies outside the range. Both arrays are NaN in the gaps."""


class OutOfRangeError(InputError):
    """Values that a family cannot give. `position` is the first one's, which a caller may name."""

    before: str
    position: tuple[int, ...]
    remedy: str

    def naming(self, place: str) -> InputError:
        """The same error, with the `place` of the first value in words."""
        return InputError(f"{self.before} at {place}. {self.remedy}")


def refuse(bad: Array, values: Array, rule: str, remedy: str) -> None:
    """Raise `OutOfRangeError` if any value is flagged as `bad`, with their count and the first."""
    if np.any(bad):
        first = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        value = np.atleast_1d(values)[first]
        before = f"{rule}. {np.sum(bad)} value(s) break this; the first is {value:.10g}"
        error = OutOfRangeError(f"{before} at position {first}. {remedy}")
        error.before, error.position, error.remedy = before, first, remedy
        raise error


def _without_gaps(
    function: Callable[[Array, Array], tuple[Array, ...]], y: Array, size: Size
) -> tuple[Array, ...]:
    missing = np.isnan(y)
    if not missing.any():
        return function(np.asarray(y), np.asarray(size))
    results = function(np.where(missing, 1.0, y), np.where(missing, 1.0, size))
    return tuple(np.where(missing, 0.0, result) for result in results)
