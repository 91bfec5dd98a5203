"""One time step of Evangelou and Maroulas's sequential empirical Bayes filter.

Each of K chains holds L samples of the path and of (β, α, σ²), given the data and the chain's own
range. A path is kept only as its latest field and its sufficient statistics (see `conjugate`) at
each of the F ranges of the fine grid, so nothing grows with time.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit, ndtr

from pystem._arrays import Array
from pystem.algorithms.conjugate import (
    ParameterSamples,
    PrecisionNormal,
    beta_conditional,
    bounded_normal,
    gibbs_sweep,
    prior_rate,
    variance_shape,
)
from pystem.algorithms.online.proposals import Eigenbasis, Proposal, TimeSlice, propose_beta
from pystem.algorithms.online.range_grid import RangeGrid
from pystem.algorithms.priors import ConjugatePrior, FieldPrior, complete_prior, rough_fit
from pystem.families.base import Family

# Numbers per temporary array: small enough to stay in cache.
_CHUNK = 2**16
# Resampling leaves copies, which matter most while the posterior is wide.
_EARLY_TIMES, _EARLY_SWEEPS = 10, 3


@dataclass(frozen=True)
class OnlineSettings:
    """What never changes in a filter."""

    family: Family
    grid: RangeGrid
    prior: FieldPrior
    n_samples: int
    n_proposals: int
    proposal: str


@dataclass(frozen=True)
class Chains:
    """All that the filter remembers of `times` observations.

    Attributes
    ----------
    prior : ConjugatePrior
        As the first observation completed it.
    dynamics : ParameterSamples
        With leading axes (K, L).
    field : (K, L, n)
        The latest x, less G times the prior mean of β.
    exog : (n, k)
        The latest G.
    path_gram : (K, L, 2, 2 + 2k, F)
        The first two rows of each sample's statistic, at each range.
    exog_gram : (F, 2k, 2k)
        The rest of it, which all samples share.
    log_weights : (K, L)
        0 except before the first observation.
    unresolved : (K,)
        The sum over times of tr (I + σ² R D)⁻¹, with D the data's curvature: how many of the
        path's dimensions were drawn from the model, and not settled by the data.
    """

    prior: ConjugatePrior
    dynamics: ParameterSamples
    field: Array
    exog: Array
    path_gram: Array
    exog_gram: Array
    log_weights: Array
    unresolved: Array
    times: int

    @property
    def cells(self) -> int:
        """The number of values in a path."""
        return self.times * len(self.exog)

    def own_gram(self, grid: RangeGrid) -> Array:
        """Each sample's statistic at its chain's range, (K, L, 2 + 2k, 2 + 2k)."""
        rows = self.path_gram[np.arange(len(grid.chains)), ..., grid.chains]
        gram = np.empty((*rows.shape[:2], rows.shape[-1], rows.shape[-1]))
        gram[..., :2, :], gram[..., :2] = rows, rows.mT
        gram[..., 2:, 2:] = self.exog_gram[grid.chains, None]
        return gram

    def variance_rates(self) -> Array:
        """The rate of σ²'s inverse gamma conditional at each range, (K, L, F)."""
        contrast = self.dynamics.contrast().reshape(self.log_weights.size, -1)
        products = contrast[:, :, None] * contrast[:, None] / 2
        products[:, :2, 2:] *= 2
        count, points = len(contrast), len(self.exog_gram)
        rates = products[:, :2].reshape(count, 1, -1) @ self.path_gram.reshape(count, -1, points)
        rates = rates[:, 0]
        rates += products[:, 2:, 2:].reshape(count, -1) @ self.exog_gram.reshape(points, -1).T
        rates = np.maximum(rates, 0, out=rates).reshape(*self.log_weights.shape, points)
        rates += prior_rate(self.dynamics.beta, self.dynamics.persistence, self.prior)[..., None]
        return np.asarray(rates)

    def log_likelihoods(self, rates: Array, grid: RangeGrid) -> Array:
        """log p(path, β, α | range), (K, L, F), up to a constant.

        σ² is integrated out. It trades off with the range, so chains then overlap far more.
        """
        values: Array = np.log(rates)
        values *= -variance_shape(self.cells, self.prior)
        values -= self.times / 2 * grid.inverses[1]
        return values


@dataclass(frozen=True)
class WeightSizes:
    """Each chain's effective numbers of ancestors, and of proposals for one ancestor: (K,)."""

    ancestors: Array
    proposals: Array


def start_chains(
    settings: OnlineSettings, y: Array, exog: Array, size: Array, rng: np.random.Generator
) -> Chains:
    """Weighted samples from the prior, whose defaults the first time's data fill in.

    Draws from a vague inverse gamma span dozens of powers of ten. σ² is instead spread about a
    guess from those data, and weighted by its prior.
    """
    family, grid, samples, seen = settings.family, settings.grid, settings.n_samples, ~np.isnan(y)
    link = family.crude_link(y[seen], size[seen])
    beta, residual = rough_fit(link, exog[seen])
    guess = max(residual, float(np.mean(1 / -family.derivatives(y[seen], link, size[seen])[1])))
    unit = guess if family.quadratic else 1.0
    prior = complete_prior(settings.prior, beta, exog[seen], unit)
    shape, k = (len(grid.chains), samples), len(prior.beta_mean)
    sites, points = len(grid.geometry.coords), len(grid.ranges)
    levels = (np.arange(samples) + rng.random(shape)) / samples
    # The prior's mode and the guess, by the weight of each.
    centre = (prior.scale + guess * sites / 2) / (prior.shape + sites / 2)
    variance = centre * np.exp(logit(levels) / np.sqrt(1 + prior.shape))
    log_weights = -prior.shape * np.log(variance) - prior.scale / variance
    log_weights -= np.log(levels * (1 - levels))

    mean, bound = np.full(shape, prior.persistence_mean), prior.max_persistence
    sd = np.sqrt(variance / prior.persistence_precision)
    inside = ndtr((bound - np.abs(mean)) / sd) - ndtr((-bound - np.abs(mean)) / sd)
    log_weights += np.log(np.maximum(inside, np.finfo(float).tiny))
    beta = PrecisionNormal(
        prior.beta_precision / variance[..., None, None], np.zeros((*shape, k))
    ).draw(rng)
    return Chains(
        prior=prior,
        dynamics=ParameterSamples(beta, bounded_normal(mean, sd, bound, rng), variance),
        field=np.zeros((*shape, sites)),
        exog=np.zeros((sites, k)),
        path_gram=np.zeros((*shape, 2, 2 + 2 * k, points)),
        exog_gram=np.zeros((points, 2 * k, 2 * k)),
        log_weights=log_weights,
        unresolved=np.zeros(len(grid.chains)),
        times=0,
    )


def advance(
    chains: Chains,
    settings: OnlineSettings,
    y: Array,
    exog: Array,
    size: Array,
    rng: np.random.Generator,
) -> tuple[Chains, WeightSizes]:
    """Take in one time's `y` and `size`, (n,), and `exog`, (n, k). `chains` is untouched.

    Ancestors are chosen by their predictive likelihood, and each keeps its own parameters and
    statistics: choosing them uniformly, or mixing them up, biases the posterior.
    """
    old, prior, grid = chains.dynamics, chains.prior, settings.grid
    if (unknown := np.isnan(exog)).any():
        # Where nothing is observed, any covariates leave the posterior of the rest unchanged.
        exog = np.where(unknown, chains.exog if chains.times else np.nanmean(exog, axis=0), exog)
    data = TimeSlice(settings.family, y, size, exog @ prior.beta_mean)
    exog = exog.copy()
    alpha = old.persistence[..., None]
    means = old.beta @ exog.T + alpha * (chains.field - old.beta @ chains.exog.T)
    basis = Eigenbasis.fit(data, means, old.variance, grid.roots)
    conditional = beta_conditional(chains.own_gram(grid), old, prior)
    beta, beta_weights, mean = propose_beta(
        conditional, old, basis, chains.field, (exog, chains.exog), rng
    )
    density = Proposal.fit(data, basis, mean, old.variance, settings.proposal)
    fields, log_weights = density.draw(data, 1 if data.is_quadratic else settings.n_proposals, rng)
    picks, ancestors, sizes = _resample(log_weights + beta_weights + chains.log_weights, rng)
    if data.is_quadratic:  # The weights ignore the draw, so each copy may have a fresh one.
        field = density.for_samples(ancestors).draw(data, 1, rng)[0][0]
    else:
        field = fields[picks, *ancestors]

    moved = _extended(chains, ancestors, field, exog, grid.inverses[0])
    dynamics = ParameterSamples(
        beta[ancestors], old.persistence[ancestors], old.variance[ancestors]
    )
    gram = moved.own_gram(grid)
    for _ in range(_EARLY_SWEEPS if moved.times <= _EARLY_TIMES else 1):
        dynamics = gibbs_sweep(gram, moved.cells, dynamics, prior, rng)
    typical = np.median(dynamics.variance, axis=1)[:, None]
    unresolved = chains.unresolved + np.sum(1 / (1 + typical * basis.curvature[:, 0]), axis=1)
    return replace(moved, dynamics=dynamics, unresolved=unresolved), sizes


def _resample(
    log_weights: Array, rng: np.random.Generator
) -> tuple[Array, tuple[Array, Array], WeightSizes]:
    """Systematic resampling of L of each chain's pairs of ancestor and proposal, (count, K, L)."""
    count, chains, samples = log_weights.shape
    peak = log_weights.max(axis=(0, 2), keepdims=True)
    if not np.isfinite(peak).all():
        raise FloatingPointError("the importance weights are not finite")
    weights = np.exp(log_weights - peak)
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    # Chain k's weights fill the interval from k to k + 1, so one search serves all chains.
    edges = np.cumsum(weights.transpose(1, 2, 0))
    chain = np.arange(chains)[:, None]
    points = chain + (np.arange(samples) + rng.random((chains, 1))) / samples
    pairs = np.searchsorted(edges, points, side="right") - chain * samples * count
    ancestors, picks = np.divmod(np.clip(pairs, 0, samples * count - 1), count)
    effective = 1 / np.sum(weights.sum(axis=0) ** 2, axis=1)
    sizes = WeightSizes(effective, 1 / np.sum(weights**2, axis=(0, 2)) / effective)
    return picks, (chain, ancestors), sizes


def _extended(
    chains: Chains, ancestors: tuple[Array, Array], field: Array, exog: Array, precisions: Array
) -> Chains:
    """The ancestors' statistics, each with the terms of its new `field` added at every range."""
    points, sites = precisions.shape[:2]
    both_exog = np.hstack([exog, chains.exog])
    weighted = precisions @ both_exog
    by_exog = weighted.transpose(1, 2, 0).reshape(sites, -1)
    by_site = precisions.transpose(1, 2, 0).reshape(sites, -1)
    pairs = np.stack([field, chains.field[ancestors]], axis=2).reshape(-1, 2, sites)
    rows = (ancestors[0] * field.shape[1] + ancestors[1]).ravel()
    old = chains.path_gram.reshape(len(rows), 2, -1, points)
    new = np.empty_like(old)
    width = max(_CHUNK // (sites * points), 64)
    for start in range(0, len(rows), width):
        part, pair = new[start : start + width], pairs[start : start + width]
        np.take(old, rows[start : start + width], axis=0, out=part, mode="clip")
        part[:, 1, 1] = part[:, 0, 0]
        part[:, 0, :2] += pair @ (pair[:, 0] @ by_site).reshape(-1, sites, points)
        part[:, 1, 0] = part[:, 0, 1]
        part[:, :, 2:] += (pair.reshape(-1, sites) @ by_exog).reshape(part[:, :, 2:].shape)
    return replace(
        chains,
        field=field,
        exog=exog,
        path_gram=new.reshape(chains.path_gram.shape),
        exog_gram=chains.exog_gram + both_exog.T @ weighted,
        log_weights=np.zeros_like(chains.log_weights),
        times=chains.times + 1,
    )
