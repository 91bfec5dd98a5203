"""The Kalman filter and smoother for data that are collapsed to the size p of the state.

The state follows y_t = M_t y_{t-1} + η_t for t = 1..T, from y_0. The data z_t = H_t y_t + e_t enter
collapsed, as the information H'R⁻¹H and the evidence H'R⁻¹z, so the cost does not depend on the
number of sites. The backward pass is de Jong's, which inverts no covariance: Σ_η and C_0 may be
singular, and the derivatives of the log-likelihood come with it.

Covariances do not depend on the data. They are computed once, in `Smoother`, which can then be run
on any number of series. Every result has T + 1 entries, the first for time 0. Independent problems
may be stacked on axes between time and the matrix axes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import product, sandwich, sandwich_diagonal, symmetrized
from pystem.solvers.statespace.recursions import accumulate, filter_covariances


@dataclass(frozen=True)
class StateMeans:
    """Means of the state, (T + 1, p, series), given the data before t, up to t, and all of them.

    `scores` holds the derivative of the log-likelihood in each predicted mean (de Jong's r).
    """

    predicted: Array
    filtered: Array
    smoothed: Array
    scores: Array

    def combined(self, weights: Array) -> "StateMeans":
        """The means, (T + 1, p), for one weighted sum of the series: the smoother is linear."""
        parts = (self.predicted, self.filtered, self.smoothed, self.scores)
        return StateMeans(*(part.dot(weights) for part in parts))

    def products(self) -> Array:
        """For one series, the sums over t of r_t y_{t-1}' and of r_t r_t', and then r_0 r_0'."""
        first, later = self.scores[0], self.scores[1:]
        return np.stack([later.T @ self.smoothed[:-1], later.T @ later, np.outer(first, first)])


class Totals(NamedTuple):
    """What the score and the M-step need of a smoother's covariances, each (p, p).

    The first is `score_cov` at time 0. The others are sums over the T steps: of `score_cov`, of
    `score_state_cov`, and of the smoothed covariance of the state that each step leaves.
    """

    initial_score_cov: Array
    score_cov: Array
    score_state_cov: Array
    lagged_state_cov: Array


class Smoother:
    """The state's covariances given the data, and the linear map from data to state means.

    Parameters
    ----------
    transition, state_cov : (p, p) or (T, p, p)
        M and Σ_η. Entry t - 1 leads from time t - 1 to time t.
    initial_cov : (p, p)
        The covariance of y_0.
    information : (T, p, p)
        H'R⁻¹H over the sites observed at each of the times 1..T.

    Attributes
    ----------
    predicted_cov, filtered_cov : (T + 1, p, p)
    logdets : (T + 1,)
        What the state adds to the log-determinant of each one-step forecast covariance.
    """

    def __init__(
        self, transition: Array, state_cov: Array, initial_cov: Array, information: Array
    ) -> None:
        self.transition = np.broadcast_to(transition, information.shape)
        self.information = _with_blank_start(information)
        self.predicted_cov, self.filtered_cov, self._retained, self.logdets = filter_covariances(
            initial_cov,
            self.transition,
            np.broadcast_to(state_cov, information.shape),
            self.information,
        )
        self._carry = product(self.transition, self._retained[:-1])
        self._gain = product(self.transition, self.filtered_cov[:-1])

    def run(self, evidence: Array, initial_mean: Array) -> StateMeans:
        """The state's means for c series of data z, each (T + 1, p, c).

        `evidence`, (T, p, c), is H'R⁻¹z, and `initial_mean`, (p, c), is the mean of y_0.
        """
        evidence = _with_blank_start(evidence)
        # Not `filtered_cov` times the evidence: that magnifies its rounding where R is near 0.
        pull = product(self.predicted_cov, product(self._retained.mT, evidence))
        predicted = accumulate(initial_mean, self._carry, product(self.transition, pull[:-1]))
        surprise = product(self._retained.mT, evidence - product(self.information, predicted))
        scores = accumulate(surprise[-1], self._carry.mT[::-1], surprise[-2::-1])[::-1]
        filtered = product(self._retained, predicted) + pull
        smoothed = filtered.copy()
        smoothed[:-1] += product(self._gain.mT, scores[1:])
        return StateMeans(predicted, filtered, smoothed, scores)

    def during(self, name: str, times: slice) -> Array:
        """The matrices, (times, p, p), of an attribute such as "smoothed_cov". Time 0 is first.

        This and `total` spare a `SteadySmoother` from forming the whole series.
        """
        result: Array = getattr(self, name)[times]
        return result

    def at(self, name: str, time: int) -> Array:
        """The matrix, (p, p), of the attribute `name` at one time: 0 is the start, -1 the last."""
        return np.array(self.during(name, slice(time, time + 1 or None))[0])

    def total(self, name: str, times: slice = slice(None)) -> Array:
        """The sum, (p, p), of the matrices of the attribute `name` over these times."""
        result: Array = getattr(self, name)[times].sum(axis=0)
        return result

    def variances(self, design: Array, given: str, rows: slice | Array) -> Array:
        """The variances of `design` times the state at the times `rows`, which count from time 0.

        `design` is (m, p) or (rows, m, p); `given` is "predicted", "filtered" or "smoothed".
        """
        return sandwich_diagonal(design, getattr(self, f"{given}_cov")[rows])

    @cached_property
    def state_variances(self) -> Array:
        """The variance of each entry of y_t given all the data, for t = 1..T: (T, p)."""
        return self.smoothed_cov[1:].diagonal(axis1=1, axis2=2)

    @cached_property
    def totals(self) -> Totals:
        """The sums over time, each (p, p), that the score and the M-step need."""
        return Totals(
            self.total("score_cov", slice(1)),
            self.total("score_cov", slice(1, None)),
            self.total("score_state_cov"),
            self.total("smoothed_cov", slice(-1)),
        )

    @cached_property
    def score_cov(self) -> Array:
        """The covariance of `StateMeans.scores` (de Jong's N), (T + 1, p, p)."""
        terms = product(self.information, self._retained)
        return accumulate(terms[-1], self._carry.mT[::-1], terms[-2::-1], sandwich)[::-1]

    @property
    def first_score_cov(self) -> Array:
        """`score_cov` at the first time with data, t = 1."""
        return self.at("score_cov", 1)

    @cached_property
    def score_state_cov(self) -> Array:
        """N_t M_t P_{t-1|t-1} for t = 1..T, which is -Σ_η⁻¹ Cov(η_t, y_{t-1} | all data)."""
        return product(self.score_cov[1:], self._gain)

    @cached_property
    def smoothed_cov(self) -> Array:
        """Var(y_t | all data), (T + 1, p, p)."""
        covs = self.filtered_cov.copy()
        covs[:-1] -= product(self._gain.mT, self.score_state_cov)
        return symmetrized(covs)

    @cached_property
    def lagged_cov(self) -> Array:
        """Cov(y_t, y_{t-1} | all data) for t = 1..T, (T, p, p)."""
        result: Array = self._gain - product(self.predicted_cov[1:], self.score_state_cov)
        return result


def _with_blank_start(series: Array) -> Array:
    """Time 0 has no data."""
    return np.concatenate([np.zeros((1, *series.shape[1:])), series])
