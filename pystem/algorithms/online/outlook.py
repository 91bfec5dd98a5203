"""The field at any place, now or later, from the online filter's weighted samples."""

from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.online.summaries import Reweighted
from pystem.linalg.stacks import sandwich_diagonal


class Outlook:
    """Means and variances of the field at any place, now or later, over the samples."""

    def __init__(self, samples: Reweighted) -> None:
        chains, weights = samples.chains, samples.weights
        # Hopeless samples are dropped, lest an explosive one overflow.
        kept = weights > 1e-9 / len(weights)
        beta = chains.dynamics.beta.reshape(len(weights), chains.exog.shape[1])[kept]
        self._anomaly = chains.field.reshape(len(weights), -1)[kept] - beta @ chains.exog.T
        self._beta = beta + chains.prior.beta_mean
        self._alpha = chains.dynamics.persistence.ravel()[kept]
        self._variance = samples.variances(samples.best)[kept]
        self._weights, self._times = weights[kept] / weights[kept].sum(), chains.times
        self._moments: dict[int, tuple[Array, Array, float, float]] = {}

    def predict(
        self, steps: int, exog: Array, loadings: Array, explained: Any, unexplained: Any
    ) -> tuple[Array, Array]:
        """At m places, from their covariates (m, k) and kriging weights on the sites (m, n).

        `explained` and `unexplained` split an innovation's correlation into the sites' share and
        the rest. Space and time separate, so no data ever tell of the rest.
        """
        if steps not in self._moments:
            self._moments[steps] = self._ahead(steps)
        mean, cov, since_now, since_start = self._moments[steps]
        design = np.hstack([exog, loadings])
        variance = (
            sandwich_diagonal(design, cov) + explained * since_now + unexplained * since_start
        )
        return design @ mean, variance

    def _ahead(self, steps: int) -> tuple[Array, Array, float, float]:
        values = np.hstack([self._beta, self._alpha[:, None] ** steps * self._anomaly])
        mean = self._weights @ values
        cov = ((values - mean).T * self._weights) @ (values - mean)
        return mean, cov, self._accumulated(steps), self._accumulated(self._times + steps)

    def _accumulated(self, steps: int) -> float:
        """The mean of σ² (1 + α² + ... + α^(2 (steps - 1)))."""
        rate = np.log(np.maximum(self._alpha**2, 1e-300))
        rate[rate == 0] = -1e-300
        sums = np.expm1(np.minimum(steps * rate, 600)) / np.expm1(rate)
        return float(self._weights @ (self._variance * sums))
