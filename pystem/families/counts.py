"""The distributions of an observation `y` given its linear predictor `x`.

Each family has a known `size`, which says how much an observation tells:

==========  ===========  ================================
Family      `size`       Distribution
==========  ===========  ================================
Gaussian    precision    N(x, 1 / size)
Poisson     exposure     Poisson(size exp(x))
Binomial    trials       Binomial(size, 1 / (1 + exp(-x)))
==========  ===========  ================================

Every method works cell by cell and broadcasts. Where `y` is NaN the log-density and its derivatives
are 0, whatever `size` is there, so sums over cells need no mask.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, TypeAlias

import numpy as np
from scipy.special import expit, gammaln, xlogy

from pystem._arrays import Array
from pystem.errors import InputError

Size: TypeAlias = Array | float

# exp(300) can be squared, or multiplied by an exposure and summed, and stay finite.
_LARGEST_LOG_RATE = 300.0
# NumPy refuses Poisson means near 2**63; by 1e15 the normal limit is exact to rounding.
_LARGEST_POISSON_MEAN = 1e15


class Family(ABC):
    """An exponential family with its canonical link."""

    name: ClassVar[str]
    size_name: ClassVar[str]

    def log_density(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        """log p(y | x), constants included."""
        return np.asarray(self.log_kernel(y, x, size) + self.log_constant(y, size))

    def log_kernel(self, y: Array, x: Array, size: Size = 1.0) -> Array:
        """The part of the log-density that depends on `x`."""
        y, size = _silenced(y, size)
        return self._kernel(y, x, size)

    def log_constant(self, y: Array, size: Size = 1.0) -> Array:
        """The part of the log-density that does not depend on `x`."""
        missing = np.isnan(y)
        constant = self._constant(np.where(missing, 0.0, y), np.where(missing, 1.0, size))
        return np.where(missing, 0.0, constant)

    def derivatives(self, y: Array, x: Array, size: Size = 1.0) -> tuple[Array, Array, Array]:
        """The log-density's first three derivatives in `x`. The second is never positive."""
        y, size = _silenced(y, size)
        return self._derivatives(y, x, size)

    @abstractmethod
    def mean(self, x: Array, size: Size = 1.0) -> Array:
        """E(y | x). With the default size this is the inverse link: a rate, or a probability."""

    @abstractmethod
    def variance(self, x: Array, size: Size = 1.0) -> Array:
        """Var(y | x)."""

    @abstractmethod
    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        """A finite guess of `x` from `y` alone, for starts. NaN stays NaN."""

    def draw(self, x: Array, size: Size, rng: np.random.Generator) -> Array:
        """One observation per cell, as doubles; NaN where `x` or `size` is NaN."""
        x, size = np.broadcast_arrays(x, size)
        missing = np.isnan(x) | np.isnan(size)
        drawn = self._draw(np.where(missing, 0.0, x), np.where(missing, 1.0, size), rng)
        return np.where(missing, np.nan, drawn)

    def check(self, y: Array, size: Size = 1.0, name: str = "endog") -> None:
        """Raise `InputError` for data that this family cannot give. Gaps may have any size."""
        y, size = np.broadcast_arrays(y, size)
        seen = ~np.isnan(y)
        _refuse(np.isinf(y), y, f"{name} must be finite", "Mark missing values as NaN.")
        _refuse(
            seen & ~(np.isfinite(size) & (size >= 0)),
            size,
            f"{self.size_name} must be a finite number, not negative, wherever {name} is observed",
            f"Give the {self.size_name} there, or mark the observation as missing (NaN).",
        )
        self._check(y, np.where(seen, size, np.nan), name)

    @abstractmethod
    def _kernel(self, y: Array, x: Array, size: Array) -> Array: ...

    @abstractmethod
    def _constant(self, y: Array, size: Array) -> Array: ...

    @abstractmethod
    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]: ...

    @abstractmethod
    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _check(self, y: Array, size: Array, name: str) -> None: ...


class Gaussian(Family):
    """y ~ N(x, 1 / precision)."""

    name, size_name = "gaussian", "precision"

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(x + np.zeros_like(size))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(np.ones_like(x) / size)

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        return self.mean(y, size)

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(-0.5 * size * (y - x) ** 2)

    def _constant(self, y: Array, size: Array) -> Array:
        return np.asarray(0.5 * np.log(size / (2 * np.pi)))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        first = size * (y - x)
        zero = np.zeros_like(first)
        return first, zero - size, zero

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.asarray(x + rng.standard_normal(x.shape) / np.sqrt(size))

    def _check(self, y: Array, size: Array, name: str) -> None:
        _refuse(size == 0, size, "precision must be positive", "Mark such a value as missing.")


class Poisson(Family):
    """y ~ Poisson(exposure exp(x))."""

    name, size_name = "poisson", "exposure"

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(size * np.exp(np.minimum(x, _LARGEST_LOG_RATE)))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return self.mean(x, size)

    def crude_link(self, y: Array, size: Size = 1.0) -> Array:
        return np.asarray(np.log((y + 0.5) / np.where(np.greater(size, 0), size, 1.0)))

    def _kernel(self, y: Array, x: Array, size: Array) -> Array:
        return np.asarray(y * x - self.mean(x, size))

    def _constant(self, y: Array, size: Array) -> Array:
        return np.asarray(xlogy(y, size) - gammaln(y + 1))

    def _derivatives(self, y: Array, x: Array, size: Array) -> tuple[Array, Array, Array]:
        mean = self.mean(x, size)
        return y - mean, -mean, -mean

    def _draw(self, x: Array, size: Array, rng: np.random.Generator) -> Array:
        mean = self.mean(x, size)
        huge = mean > _LARGEST_POISSON_MEAN
        drawn = np.asarray(rng.poisson(np.where(huge, 0.0, mean)), dtype=float)
        drawn[huge] = np.round(rng.normal(mean[huge], np.sqrt(mean[huge])))
        return drawn

    def _check(self, y: Array, size: Array, name: str) -> None:
        _check_counts(y, name, "For rates, give the counts themselves and their exposure.")
        _refuse(
            (size == 0) & (y > 0),
            y,
            f"{name} must be 0 where the exposure is 0",
            "Correct the exposure, or mark the count as missing (NaN).",
        )


class Binomial(Family):
    """y ~ Binomial(trials, p), where x is the logit of p."""

    name, size_name = "binomial", "trials"

    def mean(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(size * expit(x))

    def variance(self, x: Array, size: Size = 1.0) -> Array:
        return np.asarray(size * expit(x) * expit(-x))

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
        _refuse(size % 1 > 0, size, "trials must be whole numbers", "Give the number of trials.")
        _refuse(
            y > size,
            y,
            f"{name} must not exceed the number of trials",
            "Give the trials of each observation; the default is 1.",
        )


FAMILIES: dict[str, Family] = {each.name: each for each in (Gaussian(), Poisson(), Binomial())}


def as_family(family: object) -> Family:
    """The family of this name, in any case. A `Family` is returned as it is."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family.lower() in FAMILIES:
        return FAMILIES[family.lower()]
    raise InputError(f"family must be one of {', '.join(map(repr, FAMILIES))}, not {family!r}.")


def _silenced(y: Array, size: Size) -> tuple[Array, Array]:
    """A gap as an observation of size 0, which tells nothing in any family."""
    missing = np.isnan(y)
    return np.where(missing, 0.0, y), np.where(missing, 0.0, size)


def _check_counts(y: Array, name: str, remedy: str) -> None:
    _refuse(y < 0, y, f"{name} must hold counts, so none negative", "Mark missing values as NaN.")
    _refuse(y % 1 > 0, y, f"{name} must hold counts, which are whole numbers", remedy)


def _refuse(bad: Array, values: Array, rule: str, remedy: str) -> None:
    if np.any(bad):
        first = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        raise InputError(
            f"{rule}. {np.sum(bad)} value(s) break this; the first is "
            f"{np.atleast_1d(values)[first]:.10g} at position {first}. {remedy}"
        )
