"""Each family, given the linear predictor and given a normal one, against SciPy and R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from pystem.errors import InputError
from pystem.families.additive import StudentT
from pystem.families.amounts import Gamma, Tweedie
from pystem.families.catalogue import FAMILIES, as_family
from pystem.families.counts import NegativeBinomial
from pystem.families.predictive import Image, Mixture
from pystem.families.tobit import Tobit
from pystem.families.transforms import Exponential

Y, SIZE = np.array([1.0, 3, 7, 12]), np.array([2.0, 5, 7, 40])
X = np.array([[-1.2], [0.1], [2.0]])
MEAN = SIZE * np.exp(X)
ORACLES = {
    FAMILIES["gaussian"]: stats.norm(X, SIZE**-0.5),
    FAMILIES["poisson"]: stats.poisson(MEAN),
    FAMILIES["binomial"]: stats.binom(SIZE.astype(int), special.expit(X)),
    StudentT(0.7, 4.5): stats.t(4.5, X + 0 * SIZE, 0.7),
    NegativeBinomial(0.8): stats.nbinom(1.25, 1 / (1 + 0.8 * MEAN)),
    NegativeBinomial(0.002): stats.nbinom(500, 1 / (1 + 0.002 * MEAN)),
    NegativeBinomial(0.0): stats.poisson(MEAN),
    Gamma(0.3): stats.gamma(1 / 0.3, scale=0.3 * MEAN),
}
each_family = pytest.mark.parametrize("family", [*ORACLES, Tweedie(2.0, 1.4)], ids=repr)


@pytest.mark.parametrize("family", ORACLES, ids=repr)
def test_density_and_moments_equal_scipy(family):
    oracle = ORACLES[family]
    expected = oracle.logpmf(Y) if family.discrete else oracle.logpdf(Y)
    assert_allclose(family.log_density(Y, X, SIZE), expected, rtol=1e-10)
    assert_allclose(family.cdf(Y, X, SIZE), oracle.cdf(Y), rtol=1e-10)
    assert_allclose(family.mean(X, SIZE), oracle.mean())
    assert_allclose(family.variance(X, SIZE), oracle.var())


# y, mean, power, dispersion, and mgcv::ldTweedie(y, mean, power, dispersion)[1].
MGCV = [
    (0.0, 3, 1.5, 2, -1.732050807569),
    (0.01, 3, 1.5, 2, -1.732828469997),
    (5.0, 3, 1.1, 0.7, -2.337054330638),
    (40.0, 20, 1.6, 10, -5.417266598252),
    (3000.0, 50, 1.5, 12, -61.819069533469),
    (1e-06, 1, 1.9, 0.5, -2.038455058420),
    (7.0, 8, 1.97, 0.2, -2.092259108353),
    (200.0, 190, 1.3, 0.01, -7.391998734285),
    (2.5, 2, 1.03, 1, -2.079194583582),
]


@pytest.mark.parametrize(("y", "mean", "power", "dispersion", "expected"), MGCV)
def test_tweedie_density_equals_mgcv(y, mean, power, dispersion, expected):
    found = Tweedie(dispersion, power).log_density(np.array([y]), np.log(mean))
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("dispersion", "power"), [(3, 1.2), (0.5, 1.7), (0.02, 1.5), (0.005, 1.5)])
def test_tweedie_cdf_is_the_integral_of_its_density(dispersion, power):
    family, x = Tweedie(dispersion, power), np.log(2.0)
    for y in (1.8, 2.0, 2.3):
        logs = np.linspace(-40 if dispersion > 0.1 else -1, np.log(y), 8001)
        mass = integrate.simpson(np.exp(family.log_density(np.exp(logs), x) + logs), x=logs)
        mass += np.exp(family.log_density(np.zeros(1), x))
        assert family.cdf(np.array([y]), x) == pytest.approx(mass, abs=2e-6)


@pytest.mark.parametrize(
    "family", [*ORACLES, Tweedie(2.0, 1.4), *map(Gamma(0.3).beyond, (-1, 1))], ids=repr
)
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
def test_draws_follow_the_distribution_function(family):
    count = 4000
    drawn = family.draw(np.tile(X, (count, 1, 1)), SIZE, np.random.default_rng(0))
    error = np.sqrt(family.variance(X, SIZE) / count)
    assert (np.abs(drawn.mean(axis=0) - family.mean(X, SIZE)) < 4 * error).all()
    assert_allclose((drawn <= Y).mean(axis=0), family.cdf(Y, X, SIZE), atol=4 * 0.5 / count**0.5)


def on_a_fine_grid(center, spread):
    x = np.linspace(center - 14 * spread, center + 14 * spread, 20001)
    return x, stats.norm.pdf(x, center, spread) * (x[1] - x[0])


@pytest.mark.parametrize(
    ("likelihood", "y", "size"),
    [
        (FAMILIES["poisson"], 0, 1),
        (FAMILIES["poisson"], 400, 100),
        (FAMILIES["binomial"], 1, 1),
        (FAMILIES["binomial"], 3, 50),
        (NegativeBinomial(2.0), 0, 1),
        (NegativeBinomial(0.3), 25, 1),
        (Gamma(2.0), 0.01, 1),
        (Gamma(0.1).beyond(-1), 0.5, 1),
        (Gamma(0.1).beyond(1), 3, 1),
        (StudentT(0.2, 3.0).beyond(1), 2, 1),
        (Tobit(0.5), 0, 1),
        (Tobit(0.5), 2, 1),
        (Tweedie(10.0, 1.6), 0, 1),
        (Tweedie(1.0, 1.2), 30, 2),
        (StudentT(0.2, 1.5), 3, 1),
        (StudentT(0.2, 40.0), 1, 1),
        (StudentT(0.2, 4.0), 100, 1),
        (StudentT(0.2, 3.0).beyond(-1), -2, 1),
        (FAMILIES["gaussian"].beyond(-1), -1, 9),
    ],
    ids=repr,
)
def test_tilted_moments_equal_a_fine_sum(likelihood, y, size):
    for center, spread in [(0.0, 1.0), (-1.0, 0.3), (2.0, 4.0), (-6.0, 2.5)]:
        x, weights = on_a_fine_grid(center, spread)
        with np.errstate(divide="ignore"):
            weights = weights * np.exp(likelihood.log_density(np.array([y + 0.0]), x, size))
        mean = weights @ x / weights.sum()
        variance = weights @ (x - mean) ** 2 / weights.sum()
        found = likelihood.tilted(*np.array([[y], [center], [spread**2], [size]], float))
        assert found.log_z == pytest.approx(np.log(weights.sum()), abs=2e-7)
        assert center + spread**2 * found.slope == pytest.approx(mean, abs=2e-6)
        assert spread**2 + spread**4 * found.curvature == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize(
    "family", [NegativeBinomial(0.6), Gamma(0.4), Tweedie(3.0, 1.5), StudentT(0.5, 5.0)], ids=repr
)
@pytest.mark.parametrize("spread", [0.0, 0.3, 1.2])
def test_predictions_agree_with_simulation(family, spread):
    rng, count = np.random.default_rng(0), 200_000
    drawn = family.draw(0.5 + spread * rng.standard_normal(count), 2.0, rng)
    found = Mixture(np.array([0.5, np.nan]), np.full(2, spread), np.full(2, 2.0), family)

    def agrees(value, terms):
        assert np.isnan(value[1])
        assert value[0] == pytest.approx(terms.mean(), abs=4 * terms.std() / count**0.5)

    agrees(found.mean, drawn)
    agrees(found.variance, (drawn - found.mean[0]) ** 2)
    agrees(found.exceedance(1.5), drawn > 1.5)
    for level in (0.025, 0.5, 0.975):
        quantile, error = found.quantile(level)[0], 4 * np.sqrt(level * (1 - level) / count)
        assert (drawn < quantile).mean() - error < level < (drawn <= quantile).mean() + error
    for actual in (0.0, 2.0, 500.0):
        terms = np.abs(drawn - actual) - np.abs(drawn - rng.permutation(drawn)) / 2
        agrees(found.crps(np.full(2, actual)), terms)
    many = Mixture(*np.tile([[0.5], [spread], [2.0]], 1000), family)
    assert stats.kstest(many.rank(drawn[:1000], rng.random(1000)), "uniform").pvalue > 1e-3


def test_students_t_under_a_logarithm_is_nearly_lognormal_for_many_df():
    fitted = Mixture(np.array([1.0]), np.array([0.3]), np.ones(1), StudentT(0.4, 1e7))
    found, oracle = Image(fitted, Exponential()), stats.lognorm(0.5, scale=np.e)
    actual = np.array([4.0])
    assert_allclose([found.mean, found.variance], [[oracle.mean()], [oracle.var()]])
    assert_allclose(found.quantile(0.9), oracle.ppf(0.9), rtol=1e-6)
    assert_allclose(found.exceedance(4.0), oracle.sf(4.0), rtol=1e-6)
    assert_allclose(found.log_density(actual), oracle.logpdf(4.0), rtol=1e-6)
    assert_allclose(found.crps(actual), Exponential().crps(1.0, 0.5, actual), rtol=1e-3)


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
        ("negative_binomial", 0.5, 1.0, "whole numbers"),
        ("gamma", 0.0, 1.0, r"positive.* 1 value.* is 0 at.*tweedie"),
        ("gamma", 1.0, 0.0, "exposure must be positive"),
        ("tweedie", -2.5, 1.0, r"negative.* 1 value.* is -2.5"),
        ("beta", 1.0, 1.0, "family must be one of"),
    ],
)
def test_impossible_data_are_refused(name, y, size, message):
    with pytest.raises(InputError, match=message):
        as_family(name, FAMILIES).check(np.array([np.nan, y]), size)
