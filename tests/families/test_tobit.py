"""The Tobit family and its predictions, against SciPy's normal distributions and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pystem.families.predictive import observation
from pystem.families.tobit import Tobit
from pystem.families.transforms import Exponential, Square, Unchanged

FAMILY, X = Tobit(0.7), np.array([-3.0, -0.4, 0.0, 1.0, 9.0])
each_transform = pytest.mark.parametrize("transform", [Unchanged(), Square(), Exponential(1.0)])


def test_density_and_moments_equal_scipy():
    assert_allclose(FAMILY.log_density(np.zeros(5), X), stats.norm.logcdf(0, X, 0.7))
    assert_allclose(FAMILY.log_density(np.full(5, 2.0), X), stats.norm.logpdf(2, X, 0.7))
    wet, amount = stats.norm.sf(0, X, 0.7), stats.truncnorm(-X / 0.7, np.inf, X, 0.7)
    assert_allclose(FAMILY.mean(X), wet * amount.mean())
    assert_allclose(FAMILY.variance(X), wet * amount.var() + wet * (1 - wet) * amount.mean() ** 2)


@pytest.mark.parametrize("y", [0.0, 1.5])
def test_each_derivative_is_the_slope_of_the_one_before(y):
    def ladder(x):
        return np.array([FAMILY.log_density(y + 0 * x, x), *FAMILY.derivatives(y + 0 * x, x)])

    slopes = (ladder(X + 1e-5) - ladder(X - 1e-5)) / 2e-5
    assert_allclose(ladder(X)[1:], slopes[:-1], rtol=1e-5, atol=1e-7)


@each_transform
@pytest.mark.parametrize("center", [-1.0, 0.5, 7.0])
def test_observations_and_signals_agree_with_simulation(transform, center):
    rng, count = np.random.default_rng(0), 100_000
    x = center + 0.4 * rng.standard_normal(count)
    drawn = transform.original(FAMILY.draw(x, 1.0, rng))
    normal = np.array([center, np.nan]), np.full(2, 0.4)
    found = observation(FAMILY, *normal, 1.0, transform)

    def agrees(value, terms):
        assert np.isnan(value[1])
        assert value[0] == pytest.approx(terms.mean(), abs=4 * terms.std() / count**0.5 + 1e-9)

    agrees(found.mean, drawn)
    agrees(found.variance, (drawn - found.mean[0]) ** 2)
    agrees(found.exceedance(0.0), drawn > 0)
    agrees(np.exp(found.log_density(np.zeros(2))), drawn == 0)
    for actual in (0.0, 2.0):
        terms = np.abs(drawn - actual) - np.abs(drawn - rng.permutation(drawn)) / 2
        agrees(found.crps(np.full(2, actual)), terms)
    many = observation(FAMILY, np.full(1000, center), np.full(1000, 0.4), 1.0, transform)
    assert stats.kstest(many.rank(drawn[:1000], rng.random(1000)), "uniform").pvalue > 1e-3

    signal = FAMILY.averaged(transform)
    means, (mean, variance) = signal.original(x), signal.moments(*normal)
    assert_allclose(mean, found.mean)
    agrees(mean, means)
    agrees(variance, (means - mean[0]) ** 2)
    assert_allclose(signal.fitted(means[:5]), x[:5], atol=1e-6)
