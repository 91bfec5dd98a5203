"""The particle filter, with its unbiased likelihood, and its backward-sampling smoother."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.nonlinear.extended import expand
from pystem.algorithms.nonlinear.system import (
    Cloud,
    NoiseCovariance,
    NonlinearSystem,
    NormalBelief,
    ObservedValues,
    whitened,
)
from pystem.errors import InputError

_MODE_ITERATIONS = 20
_BACKWARD_MOVES = 4


@dataclass(frozen=True, kw_only=True)
class Particles(Cloud):
    """Weighted particles. `ancestors` are positions among those of the time before."""

    log_weights: Array
    ancestors: Array


@dataclass(frozen=True)
class ParticleMethod:
    """The particle filter. It resamples at an effective sample size below `threshold` * `count`."""

    count: int
    threshold: float
    linearized: bool

    has_covariances: ClassVar[bool] = False

    def start(self, system: NonlinearSystem, rng: np.random.Generator) -> Particles:
        samples = system.initial_draws(self.count, rng)
        return _weighted(samples, self._equal(), np.arange(self.count))

    def step(
        self,
        system: NonlinearSystem,
        belief: Particles,
        reading: ObservedValues,
        rng: np.random.Generator,
    ) -> Particles:
        ancestors, log_weights = np.arange(self.count), belief.log_weights
        if len(reading.sites) and belief.ess < self.threshold * self.count:
            ancestors, log_weights = _systematic(log_weights, rng), self._equal()
        means = system.advanced(belief.samples[ancestors], reading.time)
        shocks = system.state_cov(reading.time)
        if not len(reading.sites):
            samples = means + shocks.draw(self.count, rng)
            return Particles(samples, belief.weights, log_weights=log_weights, ancestors=ancestors)
        if self.linearized:
            samples, ratios = _guided(system, Cloud(means, np.exp(log_weights)), reading, rng)
            log_weights = log_weights + ratios
        else:
            samples = means + shocks.draw(self.count, rng)
        with np.errstate(over="ignore"):
            log_weights = log_weights + reading.log_density(system.predictors(samples, reading))
        if not np.isfinite(log_weights.max()):
            raise InputError(
                f"No particle can explain the observations at time {reading.time}. Check their "
                "units, or widen state_cov or obs_cov."
            )
        return _weighted(samples, log_weights, ancestors)

    def smooth(
        self, system: NonlinearSystem, beliefs: Sequence[Particles], rng: np.random.Generator
    ) -> Iterator[Cloud]:
        """Paths drawn backwards, in time proportional to the number of particles.

        Each path starts from its true ancestor, and may exchange it in a few Metropolis steps
        (Bunch and Godsill). A singular Σ_η has no density, so then the ancestors stay.
        """
        yield beliefs[-1]
        chosen = _systematic(beliefs[-1].log_weights, rng)
        for time in range(len(beliefs) - 1, 0, -1):
            earlier, later = beliefs[time - 1], beliefs[time]
            targets, chosen = later.samples[chosen], later.ancestors[chosen]
            try:
                factor = system.state_cov(time).factor(np.arange(targets.shape[1]))
            except np.linalg.LinAlgError:
                pass
            else:
                means = whitened(factor, system.advanced(earlier.samples, time))
                chosen = _exchanged(chosen, means, whitened(factor, targets), earlier, rng)
            yield Cloud(earlier.samples[chosen])

    def floats(self, system: NonlinearSystem, sites: int) -> float:
        return self.count * (len(system.initial_mean) + 3.0)

    def _equal(self) -> Array:
        return np.full(self.count, -np.log(self.count))


def _weighted(samples: Array, log_weights: Array, ancestors: Array) -> Particles:
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    llf = float(largest + np.log(weights.sum()))
    weights /= weights.sum()
    return Particles(samples, weights, llf, log_weights=log_weights - llf, ancestors=ancestors)


def _systematic(log_weights: Array, rng: np.random.Generator) -> Array:
    count, cumulative = len(log_weights), np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (np.arange(count) + rng.random()) * (cumulative[-1] / count)
    return np.asarray(np.searchsorted(cumulative[:-1], points, side="right"))


def _guided(
    system: NonlinearSystem, means: Cloud, reading: ObservedValues, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws that have seen the reading through one expansion about the mode, and log(prior / q)."""
    shock_cov = system.state_cov(reading.time).matrix
    centre, root = means.centred(means.samples)
    expansion = expand(
        system, NormalBelief(centre, root.T @ root + shock_cov), reading, _MODE_ITERATIONS
    )
    scores, cov, _, evidence = expansion.update(means.samples, shock_cov)
    samples = means.samples + scores @ shock_cov + NoiseCovariance(cov).draw(len(scores), rng)
    return samples, evidence - expansion.at(samples)[0]


def _exchanged(
    chosen: Array, means: Array, targets: Array, earlier: Particles, rng: np.random.Generator
) -> Array:
    def misfits(parents: Array) -> Array:
        shocks = targets - means[parents]
        return np.asarray(np.einsum("ij,ij->i", shocks, shocks) / 2)

    current = misfits(chosen)
    for _ in range(_BACKWARD_MOVES):
        offered = rng.permutation(_systematic(earlier.log_weights, rng))
        offer = misfits(offered)
        accepted = offer - current < rng.standard_exponential(len(chosen))
        chosen, current = np.where(accepted, offered, chosen), np.where(accepted, offer, current)
    return chosen
