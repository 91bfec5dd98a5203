"""The extended Kalman filter and smoother.

The update works in the state's dimension and inverts no state covariance. Iterated, it is
Gauss-Newton for the mode of the state given one more reading, and its likelihood is Laplace's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.nonlinear.system import NonlinearSystem, NormalBelief, ObservedValues
from pystem.linalg.stacks import sandwich, symmetrized

_MOST_HALVINGS = 60
# The square of a step, in standard deviations, below which the mode has been found.
_SETTLED = 1e-14


@dataclass(frozen=True)
class Expansion:
    """A reading's log-density to second order in the state, about `point`."""

    point: Array
    value: float
    gradient: Array
    information: Array

    def at(self, states: Array) -> tuple[Array, Array]:
        """The expansion and its gradient at each of `states`, (..., p)."""
        moves = states - self.point
        slopes = self.gradient - moves @ self.information
        return self.value + ((self.gradient + slopes) * moves).sum(axis=-1) / 2, slopes

    def update(self, means: Array, cov: Array) -> tuple[Array, Array, Array, Array]:
        """Take this in under the priors N(mean, cov), for each of `means`, (..., p).

        Returns the scores s, such that a posterior mean is mean + cov s; the posterior covariance;
        the share (I + cov J)⁻¹ left to the prior; and the reading's log-density under each prior.
        """
        growth = cov @ self.information + np.eye(len(cov))
        retained, logdet = np.linalg.inv(growth), np.linalg.slogdet(growth)[1]
        values, slopes = self.at(means)
        scores = slopes @ retained
        llf = values + ((scores @ cov * slopes).sum(axis=-1) - logdet) / 2
        return scores, symmetrized(retained @ cov), retained, llf


def expand(
    system: NonlinearSystem, prior: NormalBelief, reading: ObservedValues, iterations: int
) -> Expansion:
    """The expansion about the prior's mean, or after further steps towards the mode."""
    observation, time = system.observation, reading.time

    def about(point: Array) -> Expansion:
        predictors = system.predictors(point[None], reading)[0]
        slopes = reading.selected(observation.jacobian(point, time, prior.deviations).T)
        first, second = reading.derivatives(predictors)
        information = observation.finite((slopes * -second) @ slopes.T, time)
        return Expansion(point, float(reading.log_density(predictors)), slopes @ first, information)

    def height(score: Array) -> float:
        move = prior.cov @ score
        with np.errstate(all="ignore"):
            signals = observation.apply((prior.mean + move)[None], time)[0]
            return float(reading.log_density(reading.predictors(signals)) - score @ move / 2)

    expansion, score = about(prior.mean), np.zeros(len(prior.mean))
    for _ in range(iterations - 1):
        step = expansion.update(prior.mean, prior.cov)[0] - score
        move = prior.cov @ step
        if step @ move + move @ expansion.information @ move < _SETTLED:
            break
        level = expansion.value - score @ prior.cov @ score / 2
        level -= 1e-13 * (abs(level) + abs(reading.constant))
        for _ in range(_MOST_HALVINGS):
            if height(score + step) >= level:
                break
            step /= 2
        else:
            break
        score = score + step
        expansion = about(prior.mean + prior.cov @ score)
    return expansion


@dataclass(frozen=True, kw_only=True)
class Linearized(NormalBelief):
    """A filtered belief, with what the backward pass needs. `slope` led into it."""

    slope: Array
    retained: Array
    score: Array
    information: Array


@dataclass(frozen=True)
class ExtendedMethod:
    """The extended filter. `iterations` is the most linearisations of h at one time."""

    iterations: int

    has_covariances: ClassVar[bool] = True

    def start(self, system: NonlinearSystem, rng: np.random.Generator) -> NormalBelief:
        return NormalBelief(system.initial_mean, system.initial_cov.matrix)

    def step(
        self,
        system: NonlinearSystem,
        belief: NormalBelief,
        reading: ObservedValues,
        rng: np.random.Generator,
    ) -> Linearized:
        time, transition = reading.time, system.transition
        mean = system.advanced(belief.mean[None], time)[0]
        slope = transition.jacobian(belief.mean, time, belief.deviations)
        cov = transition.finite(sandwich(slope, belief.cov) + system.state_cov(time).matrix, time)
        if len(reading.sites):
            expansion = expand(system, NormalBelief(mean, cov), reading, self.iterations)
        else:
            expansion = Expansion(mean, 0.0, np.zeros(mean.shape), np.zeros(cov.shape))
        score, filtered, retained, llf = expansion.update(mean, cov)
        return Linearized(
            mean + cov @ score,
            filtered,
            float(llf),
            slope=slope,
            retained=retained,
            score=score,
            information=expansion.information,
        )

    def smooth(
        self, system: NonlinearSystem, beliefs: Sequence[Linearized], rng: np.random.Generator
    ) -> Iterator[NormalBelief]:
        """De Jong's backward pass along the filter's own linearisations."""
        score, score_cov = np.zeros(beliefs[0].mean.shape), np.zeros(beliefs[0].cov.shape)
        for belief in reversed(beliefs):
            cov, retained, slope = belief.cov, belief.retained, belief.slope
            yield NormalBelief(
                belief.mean + cov @ score, symmetrized(cov - sandwich(cov, score_cov))
            )
            score = (belief.score + score @ retained) @ slope
            score_cov = belief.information @ retained + sandwich(retained.T, score_cov)
            score_cov = sandwich(slope.T, score_cov)

    def floats(self, system: NonlinearSystem, sites: int) -> float:
        return 4.0 * len(system.initial_mean) ** 2
