"""The delta families and their predictions, against SciPy and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pystem.families.amounts import Gamma, Lognormal
from pystem.families.delta import (
    DeltaGamma,
    DeltaLognormal,
    DeltaSignal,
    Hurdle,
    log_mean,
    mean_covariances,
)

X, Y, SIZE = np.array([[-1.0, 0.3], [0.5, 2.0], [2.0, -1.0]]), np.array([0.0, 4.0, 0.2]), 2.0
MEAN, COUNT = SIZE * np.exp(X[:, 1]), 100_000
ORACLES = {
    DeltaGamma(Gamma(0.6)): stats.gamma(1 / 0.6, scale=0.6 * MEAN),
    DeltaLognormal(Lognormal(0.7)): stats.lognorm(0.7, scale=MEAN * np.exp(-0.49 / 2)),
}
each_family = pytest.mark.parametrize("family", ORACLES, ids=repr)


def agrees(value, terms):
    assert np.isnan(value[1])
    assert value[0] == pytest.approx(terms.mean(), abs=4 * terms.std() / COUNT**0.5)


@each_family
def test_density_and_moments_equal_scipy(family):
    amount, chance = ORACLES[family], special.expit(X[:, 0])
    density = np.where(Y > 0, chance * amount.pdf(Y), 1 - chance)
    assert_allclose(family.log_density(Y, X, SIZE), np.log(density))
    assert_allclose(family.cdf(Y, X, SIZE), 1 - chance * amount.sf(Y))
    assert_allclose(family.mean(X, SIZE), chance * amount.mean())
    assert_allclose(family.variance(X, SIZE), chance * amount.moment(2) - (chance * MEAN) ** 2)


@each_family
def test_observations_agree_with_simulation(family):
    rng, center, spread = np.random.default_rng(0), np.array([0.4, 1.0]), np.array([1.5, 0.4])
    drawn = family.draw(rng.normal(center, spread, (COUNT, 2)), SIZE, rng)
    found = Hurdle.of(family, np.array([center, center * np.nan]), np.tile(spread, (2, 1)), SIZE)
    agrees(found.mean, drawn)
    agrees(found.variance, (drawn - found.mean[0]) ** 2)
    agrees(np.exp(found.log_density(np.zeros(2))), drawn == 0)
    agrees(np.exp(found.log_density(np.full(2, 3.0))), (np.abs(drawn - 3) < 0.1) / 0.2)
    for limit in (0.0, 6.0):
        agrees(found.exceedance(limit), drawn > limit)
        terms = np.abs(drawn - limit) - np.abs(drawn - rng.permutation(drawn)) / 2
        agrees(found.crps(np.full(2, limit)), terms)
    assert_allclose(found.quantile(0.025), [0, np.nan])
    agrees(np.array([0.9, np.nan]), drawn <= found.quantile(0.9)[0])
    many = Hurdle.of(family, np.tile(center, (1000, 1)), np.tile(spread, (1000, 1)), SIZE)
    assert stats.kstest(many.rank(drawn[:1000], rng.random(1000)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("logarithm", [False, True])
@pytest.mark.parametrize("spread", [(1.0, 0.5), (3.0, 0.05), (0.01, 0.8), (2.0, 0.0)])
@pytest.mark.parametrize("center", [(-4.0, 1.0), (1.0, 2.0)])
def test_the_signal_agrees_with_simulation(center, spread, logarithm):
    drawn = log_mean(np.random.default_rng(0).normal(center, spread, (COUNT, 2)))
    drawn = drawn if logarithm else np.exp(drawn)
    found = DeltaSignal(np.array([center, [np.nan] * 2]), np.array([spread] * 2), logarithm)
    agrees(found.mean, drawn)
    agrees(found.variance, (drawn - found.mean[0]) ** 2)
    for level in (0.025, 0.5, 0.975):
        quantile = found.quantile(level)
        agrees(level + 0 * quantile, drawn <= quantile[0])
        agrees(found.exceedance(quantile[0]), drawn > quantile[0])


def test_covariances_of_the_means_agree_with_simulation():
    rng, covs = np.random.default_rng(0), np.array([[[2, 1.2], [1.2, 1]], [[0.3, 0.1], [0.1, 0.2]]])
    x = np.stack([rng.multivariate_normal(X[:2, j], covs[j], COUNT) for j in (0, 1)], axis=-1)
    found = mean_covariances(X[None, :2], np.moveaxis(covs, 0, -1)[None])[0]
    assert_allclose(found, np.cov(np.exp(log_mean(x)).T), rtol=0.03)
