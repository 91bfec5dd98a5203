"""The scale of a delta family's predictions, whose moments and draws have a last axis of 2."""

from typing import cast

import numpy as np

from pystem._arrays import Array
from pystem.families.delta import Delta, DeltaSignal, Hurdle, log_mean, mean_covariances
from pystem.families.transforms import Predictive, Unchanged
from pystem.predict.scales import Scale


class DeltaScale(Scale):
    """A `Scale` for the product of the chance of presence and the positive amount.

    The signal on the fitted scale is the logarithm of that product, as under Tweedie's link.
    """

    def distribution(self, mean: Array, variance: Array, sizes: Array | float = 1.0) -> Predictive:
        spread = np.sqrt(np.maximum(variance, 0.0))
        if isinstance(self.family, Delta):
            return Hurdle.of(self.family, mean, spread, sizes)
        # Only observations are ranked and scored.
        return cast(Predictive, DeltaSignal(mean, spread, self.transform == Unchanged()))

    def covariances(self, mean: Array, covs: Array, sizes: Array) -> Array:
        result = mean_covariances(mean, covs) * sizes[:, :, None] * sizes[:, None, :]
        own = np.arange(mean.shape[1])
        result[:, own, own] = self.distribution(mean, covs[:, own, own], sizes).variance
        return np.asarray(result)

    def draw(self, values: Array, sizes: Array | float, rng: np.random.Generator) -> Array:
        if self.family is None:
            return self.transform.original(log_mean(values))
        return self.family.draw(values, sizes, rng)
