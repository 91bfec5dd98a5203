"""Joint draws of kriging errors, by kriging data that were simulated along with their truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_root, product
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.field_system import SitePrecision
from pystem.solvers.statespace.noise import DensePrecision
from pystem.solvers.statespace.posterior import Posterior


@dataclass(frozen=True)
class SharedErrors:
    """Draws of what all targets share, as departures from the posterior means. Draws come last.

    Attributes
    ----------
    beta : (k, draws)
    offsets : (n, draws)
    states : (T, p, draws)
    weights : (T, n, draws)
        R⁻¹ times the errors that the data then imply.
    """

    beta: Array
    offsets: Array
    states: Array
    weights: Array


def draw_shared(
    posterior: Posterior,
    mean_root: MeanRoot,
    offset_root: Array | None,
    count: int,
    rng: np.random.Generator,
) -> SharedErrors:
    """The simulation smoother of Durbin and Koopman, with the means' error among the unknowns."""
    system, observed = posterior.system, posterior.data.gaps.observed
    (times, sites), order = observed.shape, system.order
    normals = rng.standard_normal((mean_root.beta.shape[1], count))
    beta = mean_root.beta @ normals
    offsets = np.zeros((sites, count)) if offset_root is None else offset_root @ normals
    shocks = rng.standard_normal((times + 1, order, count))
    first = mean_root.initial_mean @ normals + covariance_root(system.initial_cov) @ shocks[0]
    states = system.propagate(first, covariance_root(system.state_cov) @ shocks[1:])[1:]

    def at_sites(paths: Array) -> Array:
        cells = product(system.design, paths) + posterior.data.exog @ beta + offsets
        return np.asarray(np.moveaxis(cells, -1, 0) * observed)

    data = at_sites(states) + _errors(posterior, count, rng) * observed
    states -= posterior.smooth(data, np.zeros((order, count)))[0].smoothed[1:]
    weights = -posterior.precision.solve(at_sites(states))
    return SharedErrors(beta, offsets, states, np.moveaxis(weights, 0, -1))


class OwnErrors(Protocol):
    """The error e* of m targets, apart from the state and the regression."""

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        """Its departure from its kriged value, (times, m, draws), given `SharedErrors.weights`."""


@dataclass(frozen=True)
class UnrelatedErrors:
    """An e* of which the data tell nothing.

    Attributes
    ----------
    variance : (times, m)
    correlation_root : (m, m) or None
        A root of the correlation among the targets; None if they are independent.
    memory : (times,)
        The coefficient of each time's e* on that of the time before it in the list.
    """

    variance: Array
    correlation_root: Array | None
    memory: Array

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        shocks = self.variance - self.memory[:, None] ** 2 * np.roll(self.variance, 1, axis=0)
        errors = _correlated(self.correlation_root, shocks.shape, weights.shape[-1], rng)
        errors *= np.sqrt(np.maximum(shocks, 0))[..., None]
        for row in np.flatnonzero(self.memory):
            errors[row] += self.memory[row] * errors[row - 1]
        return errors


@dataclass(frozen=True)
class PartErrors:
    """An e* with `variance`, (times, n), that is one term of each site's independent error."""

    posterior: Posterior
    times: Array
    variance: Array

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        observed, part = self.posterior.data.gaps.observed, self.variance[..., None]
        inverse = self.posterior.precision.solve(observed[None] * 1.0)[0, self.times, :, None]
        normals = rng.standard_normal((*self.variance.shape, weights.shape[-1]))
        left = np.maximum(part - part**2 * inverse, 0)
        return np.asarray(part * weights[self.times] + np.sqrt(left) * normals)


class SpatialErrors:
    """An e* with covariance `cov`, (m, m), and `cross_cov`, (m, n), with a constant dense noise.

    Every time shares one factorisation: draw the errors in the sites' gaps, then e* given them all.
    """

    def __init__(self, posterior: Posterior, times: Array, cross_cov: Array, cov: Array) -> None:
        assert isinstance(posterior.precision, DensePrecision)
        self._posterior, self._inverse = posterior, posterior.precision.inverse
        self._times, self._cross_cov = times, cross_cov
        self._root = covariance_root(cov - cross_cov @ self._inverse @ cross_cov.T)

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        posterior, count = self._posterior, weights.shape[-1]
        errors = _errors(posterior, count, rng)
        seen = posterior.precision.solve(errors * posterior.data.gaps.observed)
        unseen = errors[:, self._times] @ self._inverse - seen[:, self._times]
        explained = self._cross_cov @ (weights[self._times] + np.moveaxis(unseen, 0, -1))
        return np.asarray(explained + _correlated(self._root, explained.shape[:2], count, rng))


@dataclass(frozen=True)
class VaryingErrors:
    """An e* whose `covariances(row)`, with the sites' errors and with itself, change with time."""

    posterior: Posterior
    times: Array
    covariances: Callable[[int], tuple[Array, Array]]

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        draws = []
        for row, time in enumerate(self.times):
            (cross_cov, cov), seen = self.covariances(row), self.posterior.data.gaps.observed[time]
            noise = noise_at(self.posterior, time)[np.ix_(seen, seen)]
            left = cov - cross_cov[:, seen] @ np.linalg.solve(noise, cross_cov[:, seen].T)
            normals = rng.standard_normal((len(cov), weights.shape[-1]))
            draws.append(cross_cov @ weights[time] + covariance_root(left) @ normals)
        return np.array(draws)


def noise_at(posterior: Posterior, time: int) -> Array:
    """The sites' error covariance at one time, (n, n)."""
    matrices = posterior.system.noise.during(slice(time, time + 1)).matrices()
    return matrices if matrices.ndim == 2 else matrices[0]


def correlation_root(cov: Array) -> Array:
    """A root of the correlation matrix of `cov`, with zero rows for variables that do not vary."""
    root = covariance_root(cov)
    lengths = np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(root / np.where(lengths > 0, lengths, 1.0))


def _errors(posterior: Posterior, count: int, rng: np.random.Generator) -> Array:
    """The errors that the smoother assumes, (count, T, n). For counts, the pseudo-data's."""
    normals = rng.standard_normal((count, *posterior.weights.shape))
    if isinstance(posterior.precision, SitePrecision):
        inverse = posterior.precision.inverse
        return np.asarray(normals / np.sqrt(np.where(inverse > 0, inverse, np.inf)))
    return posterior.system.noise.colored(normals)


def _correlated(
    root: Array | None, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    """Normal draws, (times, m, count), correlated along m by one large product."""
    normals = rng.standard_normal((shape[1], shape[0] * count))
    normals = normals if root is None else root @ normals
    return normals.reshape(shape[1], shape[0], count).transpose(1, 0, 2)
