"""Joint draws of kriging errors, by kriging data that were simulated along with their truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_root, product
from pystem.solvers.statespace.kriging import Kriging, StateTargets
from pystem.solvers.statespace.noise import DensePrecision
from pystem.solvers.statespace.posterior import Posterior


class OwnErrors(Protocol):
    """The error e* of m targets, apart from the state and the regression."""

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        """Its departure from its kriged value, (times, m, draws).

        `weights`, (T, n, draws), is R⁻¹ times the errors that the drawn state and means imply.
        """


def draw_errors(
    kriging: Kriging,
    targets: StateTargets,
    exog: Array,
    times: Array,
    own: Sequence[OwnErrors],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Joint draws of the targets less their means, (count, times, m). `own` makes up their e*.

    This is the simulation smoother of Durbin and Koopman, with the means among the unknowns.
    """
    posterior, root = kriging.posterior, kriging.root
    system, observed = posterior.system, posterior.data.gaps.observed
    (length, sites), order = observed.shape, system.order
    normals = rng.standard_normal((root.beta.shape[1], count))
    beta = root.beta @ normals
    offsets = np.zeros((sites, count)) if root.offsets is None else root.offsets @ normals
    shocks = rng.standard_normal((length + 1, order, count))
    first = root.initial_mean @ normals + covariance_root(system.initial_cov) @ shocks[0]
    states = system.propagate(first, covariance_root(system.state_cov) @ shocks[1:])[1:]

    def at_sites(paths: Array) -> Array:
        cells = product(system.design, paths) + posterior.data.exog @ beta + offsets
        return np.asarray(np.moveaxis(cells, -1, 0) * observed)

    data = at_sites(states) + _errors(posterior, count, rng) * observed
    states -= posterior.smooth(data, np.zeros((order, count)))[0].smoothed[1:]
    weights = np.moveaxis(-posterior.precision.solve(at_sites(states)), 0, -1)
    draws = product(targets.design, states[times]) + exog @ beta
    if root.offsets is not None:
        draws += offsets if targets.offset_sites is None else offsets[targets.offset_sites]
    for errors in own:
        draws += errors.draw(weights, rng)
    return np.moveaxis(draws, -1, 0)


def site_errors(posterior: Posterior, nugget: Array, times: Array, kind: str) -> list[OwnErrors]:
    """The e* of `StateTargets.of_sites`."""
    noise = posterior.system.noise
    targets = StateTargets.of_sites(posterior.system, nugget, times, kind)

    def covariances(row: int) -> tuple[Array, Array]:
        cov = _noise_at(posterior, times[row])
        cov = cov - np.diag(nugget[times[row]]) if kind == "signal" else cov
        return cov, cov

    if not np.any(targets.variance):
        return []
    if targets.cross_cov is not None:
        return [SpatialErrors(posterior, times, targets.cross_cov, targets.cross_cov)]
    if noise.independent:
        return [PartErrors(posterior, times, np.asarray(targets.variance))]
    return [VaryingErrors(posterior, times, covariances)]


def unrelated_errors(
    variance: Array | float,
    times: Array,
    places: int,
    cov: Array | None = None,
    persistence: float = 0.0,
) -> list[OwnErrors]:
    """An e* of which the data tell nothing, correlated like `cov`, (m, m), and AR(1) in time."""
    if not np.any(variance):
        return []
    root = None if cov is None else covariance_root(cov)
    if root is not None:
        lengths = np.linalg.norm(root, axis=1, keepdims=True)
        root = root / np.where(lengths > 0, lengths, 1.0)
    memory = np.append(0.0, persistence ** np.diff(times))
    return [UnrelatedErrors(np.broadcast_to(variance, (len(times), places)), root, memory)]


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
        self._posterior = posterior
        self._inverse = cast(DensePrecision, posterior.precision).inverse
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
            noise = _noise_at(self.posterior, time)[np.ix_(seen, seen)]
            left = cov - cross_cov[:, seen] @ np.linalg.solve(noise, cross_cov[:, seen].T)
            normals = rng.standard_normal((len(cov), weights.shape[-1]))
            draws.append(cross_cov @ weights[time] + covariance_root(left) @ normals)
        return np.array(draws)


def _noise_at(posterior: Posterior, time: int) -> Array:
    """The sites' error covariance at one time, (n, n)."""
    matrices = posterior.system.noise.during(slice(time, time + 1)).matrices()
    return matrices if matrices.ndim == 2 else matrices[0]


def _errors(posterior: Posterior, count: int, rng: np.random.Generator) -> Array:
    """The errors that the smoother assumes, (count, T, n)."""
    normals = rng.standard_normal((count, *posterior.weights.shape))
    return posterior.precision.errors(posterior.system.noise, normals)


def _correlated(
    root: Array | None, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    """Normal draws, (times, m, count), correlated along m by one large product."""
    normals = rng.standard_normal((shape[1], shape[0] * count))
    normals = normals if root is None else root @ normals
    return normals.reshape(shape[1], shape[0], count).transpose(1, 0, 2)
