"""The offset a and gain g of an instrument that reads z = a + g s + ε, for a signal s.

Since g s = (z - a) - ε, every moment of the signal follows from those of ε, which the E-step gives
through the derivative in the error variances. The state never enters.
"""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.solvers.statespace.posterior import Posterior


@dataclass(frozen=True)
class Calibration:
    """For each of K instruments, the regression of its errors on 1 and on g s, given the data.

    Attributes
    ----------
    slopes : (K, 2)
        The log-likelihood's derivatives in a and in log g.
    curvatures : (K, 2, 2)
        Minus the second derivatives of the expected complete log-likelihood.
    """

    slopes: Array
    curvatures: Array

    @classmethod
    def of(
        cls, posterior: Posterior, offsets: Array, variances: Array, owners: Array
    ) -> "Calibration":
        """`offsets` and the independent errors' `variances` are (n,) or (T, n).

        `owners`, (n,), is each site's instrument. Every instrument has a site.
        """
        observed, weights = posterior.data.gaps.observed, posterior.weights

        def total(cells: Array) -> Array:
            return np.bincount(owners, cells.sum(axis=0))

        readings = np.where(observed, posterior.data.endog - offsets, 0.0)
        precision = observed / np.where(observed, variances, 1.0)
        error_error = total(observed + 2 * variances * posterior.noise_gradient)
        error_one, error_reading = total(weights), total(weights * readings)
        one_signal = total(precision * readings) - error_one
        signal_signal = total(precision * readings**2) - 2 * error_reading + error_error
        curvatures = np.array([[total(precision), one_signal], [one_signal, signal_signal]])
        return cls(np.column_stack([error_one, error_reading - error_error]), curvatures.T)

    def step(self, free: Array) -> Array:
        """The M-step's change to a, and relative change to g, (K, 2), where flagged in `free`."""
        both = free[:, :, None] & free[:, None, :]
        system = np.where(both, self.curvatures, np.eye(2))
        return np.linalg.solve(system, (self.slopes * free)[..., None])[..., 0]


def match_to_reference(
    readings: Array, reference: Array, gain: float | None
) -> tuple[float, float]:
    """A rough offset and gain, from readings (T, n') and calibrated values (T, n''), NaN in gaps.

    The two get the same mean and, unless `gain` is given, the same spread.
    """
    if gain is None:
        courses = [_mean_by_time(values - np.nanmean(values)) for values in (readings, reference)]
        sign = -1.0 if courses[0] @ courses[1] < 0 else 1.0
        gain = sign * float((np.nanstd(readings) or 1.0) / (np.nanstd(reference) or 1.0))
    return float(np.nanmean(readings) - gain * np.nanmean(reference)), gain


def _mean_by_time(values: Array) -> Array:
    means: Array = np.nansum(values, axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)
    return means
