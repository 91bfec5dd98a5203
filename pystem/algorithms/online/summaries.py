"""What the online filter's chains say: the range's estimate, and the posterior given it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from pystem._arrays import Array, check_alpha
from pystem.algorithms.online.bayes_factors import range_distribution, reverse_logistic, reweight
from pystem.algorithms.online.chains import Chains, WeightSizes
from pystem.algorithms.online.range_grid import FEWEST_CHAINS, RangeGrid

# Quantiles are kept at these normal scores, between which they are nearly linear. Stored files
# depend on them.
SCORES = np.linspace(-4, 4, 41)


@dataclass(frozen=True)
class StepSummary:
    """One time's results, in a size that does not depend on the number of samples.

    Attributes
    ----------
    mean, sd, mc_error : (k + 3 + n,)
        Of β, α, σ², the range and the field. The range's `mean` is its estimate.
    quantiles : (len(SCORES), k + 3 + n)
    log_factors, log_factor_errors : (F,)
        Log Bayes factors against the estimate, and their Monte Carlo errors.
    sizes : (3,)
        Effective numbers of ancestors in a chain, of proposals for an ancestor, and of samples
        once they are reweighted.
    """

    mean: Array
    sd: Array
    mc_error: Array
    quantiles: Array
    log_factors: Array
    log_factor_errors: Array
    sizes: Array

    @classmethod
    def unknown(cls, quantities: int, ranges: int) -> Self:
        """The results before any data."""
        blank, flat = np.full(quantities, np.nan), np.zeros(ranges)
        return cls(blank, blank, blank, np.tile(blank, (len(SCORES), 1)), flat, flat, blank[:3])

    def limits(self, alpha: float) -> Array:
        """Equal-tailed intervals of every quantity, (2, k + 3 + n)."""
        check_alpha(alpha)
        table, scores = self.quantiles, ndtri([alpha / 2, 1 - alpha / 2])
        cell = np.clip(np.searchsorted(SCORES, scores) - 1, 0, len(SCORES) - 2)
        share = (scores - SCORES[cell]) / (SCORES[1] - SCORES[0])
        return np.asarray(table[cell] + share[:, None] * (table[cell + 1] - table[cell]))

    def param_limits(
        self, alpha: float, count: int, ranges: Array, max_persistence: float
    ) -> Array:
        """Those of the `count` parameters, widened by their Monte Carlo errors within bounds."""
        limits, estimate = self.limits(alpha)[:, :count], self.mean[:count]
        # The range's estimate is a grid point, which a narrow curve can leave outside its interval.
        limits[:, -1] = np.sort([*limits[:, -1], estimate[-1]])[::2]
        # Samples that share ancestors lack the very spread by which they differ between seeds.
        reach = np.abs(limits - estimate)
        extra = np.hypot(reach, ndtri(alpha / 2) * self.mc_error[:count]) - reach
        lower, upper = limits[0] - extra[0], limits[1] + extra[1]
        positive = np.maximum(limits[0, -2:], 1e-300)
        lower[-2:] = limits[0, -2:] * np.exp(-np.minimum(extra[0, -2:], 50 * positive) / positive)
        limits = np.array([lower, upper])
        limits[:, -3] = limits[:, -3].clip(*np.array([-1, 1]) * max_persistence)
        limits[:, -1] = limits[:, -1].clip(ranges[0], ranges[-1])
        return limits


class Reweighted:
    """The samples of all chains, weighted to the range with the largest Bayes factor.

    Attributes
    ----------
    best : int
        That range's position on the fine grid.
    weights : (K L,)
    """

    def __init__(self, chains: Chains, grid: RangeGrid) -> None:
        self.chains, self.grid = chains, grid
        self._rates = chains.variance_rates()
        self._log_likelihoods = chains.log_likelihoods(self._rates, grid)
        self._own = self._log_likelihoods[..., grid.chains]
        self._coarse_factors, mixture = reverse_logistic(self._own)
        self._log_factors, self.weights = reweight(self._log_likelihoods, mixture)
        self.best = int(self._log_factors.argmax())

    def variances(self, point: int) -> Array:
        """Each sample's σ² moved to a range of the fine grid, at the same quantile: (K L,)."""
        own = self._rates[np.arange(len(self._rates)), :, self.grid.chains]
        return np.ravel(self.chains.dynamics.variance * self._rates[..., point] / own)

    def summary(self, sizes: WeightSizes, exog: Array) -> StepSummary:
        """Estimates, quantiles and Monte Carlo errors. The field is NaN where its `exog` is."""
        values, at = self._values(), len(self.chains.prior.beta_mean) + 2
        mean = values @ self.weights
        sd = np.sqrt((values - mean[:, None]) ** 2 @ self.weights)
        quantiles = _quantiles(values, self.weights)
        points, masses = range_distribution(self.grid.ranges, self._log_factors)
        mean[at] = self.grid.ranges[self.best]
        sd[at] = np.sqrt(masses @ (points - masses @ points) ** 2)
        quantiles[:, at] = _quantiles(points[None], masses)[:, 0]
        shares = self.weights.reshape(len(self.grid.chains), -1).sum(axis=1)
        effective = [
            shares @ sizes.ancestors,
            shares @ sizes.proposals,
            1 / np.sum(self.weights**2),
        ]
        errors, curve_errors = np.split(self._jackknife(values, at), [len(mean)])
        curve = self._log_factors - self._log_factors[self.best]
        if not np.isfinite(sd).all():
            raise FloatingPointError("the estimates are not finite")
        hidden = np.flatnonzero(np.isnan(exog).any(axis=1)) - len(exog)
        for each in (mean, sd, errors, quantiles):
            each[..., hidden] = np.nan
        return StepSummary(mean, sd, errors, quantiles, curve, curve_errors, np.array(effective))

    def _values(self) -> Array:
        """The samples of every quantity in a `StepSummary`, (k + 3 + n, K L)."""
        chains, centre, count = self.chains, self.chains.prior.beta_mean, len(self.weights)
        return np.vstack(
            [
                (chains.dynamics.beta.reshape(count, len(centre)) + centre).T,
                chains.dynamics.persistence.ravel(),
                self.variances(self.best),
                np.zeros(count),
                (chains.field.reshape(count, -1) + chains.exog @ centre).T,
            ]
        )

    def _jackknife(self, values: Array, at: int) -> Array:
        """Monte Carlo errors of the means and the curve, by leaving out every fourth chain in turn.

        Samples within a chain share ancestors, so only whole chains are independent.
        """
        groups = np.arange(len(self.grid.chains)) % FEWEST_CHAINS
        replicates = []
        for group in range(FEWEST_CHAINS):
            kept = groups != group
            _, mixture = reverse_logistic(self._own[kept][..., kept], self._coarse_factors[kept])
            log_factors, kept_weights = reweight(self._log_likelihoods[kept], mixture)
            best = int(log_factors.argmax())
            weights = np.zeros(len(self.weights))
            weights[np.repeat(kept, mixture.shape[1])] = kept_weights
            mean = values @ weights
            mean[at - 1 : at + 1] = self.variances(best) @ weights, self.grid.ranges[best]
            replicates.append(np.concatenate([mean, log_factors - log_factors[self.best]]))
        return np.asarray(np.sqrt((FEWEST_CHAINS - 1) * np.var(replicates, axis=0)))


def _quantiles(values: Array, weights: Array) -> Array:
    """The weighted quantiles at `SCORES` of each row of `values`."""
    counted = weights > 1e-6 / len(weights)
    values, weights = values[:, counted], weights[counted]
    order = np.argsort(values, axis=1)
    masses = weights[order]
    levels = np.cumsum(masses, axis=1) - masses / 2
    ordered, wanted = np.take_along_axis(values, order, axis=1), ndtr(SCORES)
    return np.column_stack([np.interp(wanted, *row) for row in zip(levels, ordered, strict=True)])
