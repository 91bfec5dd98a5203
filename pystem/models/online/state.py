"""The online filter's settings and memory, and its step from one time to the next."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.bayes.priors import ConjugatePrior, FieldPrior, complete_prior, rough_fit
from pystem.algorithms.bayes.proposals import Reading
from pystem.algorithms.bayes.range_grid import RangeGrid
from pystem.algorithms.bayes.sequential import Chains, WeightSizes, advance, start_chains
from pystem.algorithms.bayes.sequential_summary import Reweighted, Summary
from pystem.families.counts import Family


@dataclass(frozen=True)
class Settings:
    """What never changes."""

    family: Family
    grid: RangeGrid
    prior: FieldPrior
    n_samples: int
    n_proposals: int
    proposal: str


@dataclass(frozen=True)
class Memory:
    """What the filter has learnt since its first observation."""

    prior: ConjugatePrior
    chains: Chains

    @classmethod
    def start(
        cls, settings: Settings, y: Array, exog: Array, size: Array, rng: np.random.Generator
    ) -> Self:
        """The prior, completed by the first observation."""
        seen = ~np.isnan(y)
        link = settings.family.crude_link(y[seen], size[seen])
        beta, residual = rough_fit(link, exog[seen])
        noise = float(np.mean(1 / -settings.family.derivatives(y[seen], link, size[seen])[1]))
        spread = max(residual, noise)
        unit = spread if settings.family.name == "gaussian" else 1.0
        prior = complete_prior(settings.prior, beta, exog[seen], unit)
        chains = start_chains(settings.grid, prior, settings.n_samples, spread, rng)
        return cls(prior, chains)

    def advanced(
        self, settings: Settings, y: Array, exog: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Self, WeightSizes]:
        """The memory after one more time."""
        if (unknown := np.isnan(exog)).any():
            # Where nothing is observed, any covariates leave the posterior of the rest unchanged.
            usual = self.chains.exog if self.chains.times else np.nanmean(exog, axis=0)
            exog = np.where(unknown, usual, exog)
        reading = Reading(settings.family, y, size, exog @ self.prior.beta_mean)
        proposal = (settings.proposal, settings.n_proposals)
        chains, sizes = advance(
            self.chains, reading, exog.copy(), settings.grid, self.prior, proposal, rng
        )
        return replace(self, chains=chains), sizes

    def summary(self, settings: Settings, exog: Array, sizes: WeightSizes) -> Summary:
        """The latest time's results. The field is NaN where its covariates, `exog`, are."""
        summary = Reweighted(self.chains, settings.grid, self.prior).summary(sizes)
        if not np.isfinite(summary.sd).all():
            raise FloatingPointError("the estimates are not finite")
        hidden = np.flatnonzero(np.isnan(exog).any(axis=1)) - len(exog)
        for values in (summary.mean, summary.sd, summary.mc_error, summary.quantiles):
            values[..., hidden] = np.nan
        return summary
