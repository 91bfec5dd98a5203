import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pystem.errors import InputError
from pystem.families.counts import FAMILIES, as_family

Y, SIZE = np.array([0.0, 3, 7, 12]), np.array([2.0, 5, 7, 40])
X = np.array([[-1.2], [0.1], [2.0]])
ORACLES = {
    "gaussian": stats.norm(X, SIZE**-0.5),
    "poisson": stats.poisson(SIZE * np.exp(X)),
    "binomial": stats.binom(SIZE.astype(int), special.expit(X)),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=list(FAMILIES))


@each_family
def test_density_and_moments_equal_scipy(family):
    oracle = ORACLES[family.name]
    expected = oracle.logpdf(Y) if family.name == "gaussian" else oracle.logpmf(Y)
    assert_allclose(family.log_density(Y, X, SIZE), expected)
    assert_allclose(family.mean(X, SIZE), oracle.mean())
    assert_allclose(family.variance(X, SIZE), oracle.var())


@each_family
def test_each_derivative_is_the_slope_of_the_one_before(family):
    def ladder(x):
        return np.array([family.log_density(Y, x, SIZE), *family.derivatives(Y, x, SIZE)])

    slopes = (ladder(X + 1e-5) - ladder(X - 1e-5)) / 2e-5
    assert_allclose(ladder(X)[1:], slopes[:-1], rtol=1e-6, atol=1e-7)


@each_family
@pytest.mark.filterwarnings("error")
def test_gaps_count_for_nothing_and_extremes_stay_finite(family):
    y, size, x = np.array([np.nan, 2.0]), np.array([np.nan, 3.0]), np.array([[-1e4], [1e4]])
    family.check(y, size)
    for values in (family.log_density(y, x, size), *family.derivatives(y, x, size)):
        assert np.isfinite(values).all()
        assert (values[:, 0] == 0).all()
    assert np.isnan(family.crude_link(y, size)).tolist() == [True, False]
    drawn = family.draw(x, size, np.random.default_rng(0))
    assert np.isfinite(drawn).tolist() == [[False, True]] * 2


@each_family
def test_draws_have_the_right_mean(family):
    oracle, count = ORACLES[family.name], 4000
    drawn = family.draw(np.tile(X, (count, 1, 1)), SIZE, np.random.default_rng(0))
    assert (np.abs(drawn.mean(axis=0) - oracle.mean()) < 4 * oracle.std() / count**0.5).all()


@pytest.mark.parametrize(
    ("name", "y", "size", "message"),
    [
        ("poisson", -1.0, 1.0, "none negative"),
        ("poisson", 0.5, 1.0, "whole numbers"),
        ("poisson", 1.0, 0.0, "exposure is 0"),
        ("poisson", 1.0, np.nan, "exposure must be a finite"),
        ("binomial", 3.0, 2.0, "exceed"),
        ("binomial", 1.0, 2.5, "trials must be whole"),
        ("gaussian", np.inf, 1.0, "finite"),
        ("gaussian", 1.0, 0.0, "positive"),
        ("gamma", 1.0, 1.0, "family must be one of"),
    ],
)
def test_impossible_data_are_refused(name, y, size, message):
    with pytest.raises(InputError, match=message):
        as_family(name).check(np.array([np.nan, y]), size)
