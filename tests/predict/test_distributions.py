"""Predictive distributions against scipy's, and against integrals of their definitions."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

from pystem.families.catalogue import as_family
from pystem.families.predictive import Mixture
from pystem.families.transforms import (
    Exponential,
    Logistic,
    Square,
    Transformed,
    Unchanged,
    cross_covariances,
)

# Each transform with, by hand, its map and the inverse of that.
MAPS = {
    "unchanged": (Unchanged(), lambda z: z, lambda y: y),
    "exp": (Exponential(), np.exp, np.log),
    "expm1": (Exponential(1.0), np.expm1, np.log1p),
    "log10": (Exponential(3.0, np.log(10)), lambda z: 10**z - 3, lambda y: np.log10(y + 3)),
    "square": (Square(), lambda z: np.maximum(z, 0) ** 2, np.sqrt),
    "shifted square": (Square(2.0), lambda z: np.maximum(z, 0) ** 2 - 2, lambda y: (y + 2) ** 0.5),
    "logistic": (Logistic(), expit, logit),
}
NORMALS = [(1.2, 0.3), (0.3, 0.8), (-0.4, 0.5)]
SCORES = np.linspace(-12, 12, 48001)
DENSITY = stats.norm.pdf(SCORES)


def expected(values):
    return integrate.trapezoid(values * DENSITY, SCORES)


@pytest.mark.parametrize(("center", "spread"), NORMALS)
@pytest.mark.parametrize("name", MAPS)
def test_a_transformed_normal_follows_from_its_definition(name, center, spread):
    transform, forward, inverse = MAPS[name]
    found = Transformed(np.array([center]), np.array([spread]), transform)
    values, limit = forward(center + spread * SCORES), forward(0.6)
    mean = expected(values)
    assert found.mean == pytest.approx(mean, rel=1e-6)
    assert found.variance == pytest.approx(expected((values - mean) ** 2), rel=1e-6)
    assert found.quantile(0.9) == pytest.approx(forward(stats.norm.ppf(0.9, center, spread)))
    assert found.exceedance(limit) == pytest.approx(stats.norm.sf(0.6, center, spread))
    low, high = stats.norm.cdf(inverse(limit + np.array([-1e-6, 1e-6])), center, spread)
    assert np.exp(found.log_density(np.array([limit]))) == pytest.approx((high - low) / 2e-6, 1e-6)

    # The CRPS is the integral over y of (F(y) - [actual <= y])².
    below = stats.norm.cdf(SCORES)
    for at in (22000, 26000, 31000):
        crps = integrate.trapezoid(below[: at + 1] ** 2, values[: at + 1])
        crps += integrate.trapezoid((1 - below[at:]) ** 2, values[at:])
        assert found.crps(values[[at]]) == pytest.approx(crps, rel=1e-5)


def test_a_square_has_an_atom_at_zero():
    found = Transformed(np.array([0.3]), np.array([0.8]), Square())
    atom = stats.norm.cdf(0, 0.3, 0.8)
    assert np.exp(found.log_density(np.zeros(1))) == pytest.approx(atom)
    assert found.exceedance(0.0) == pytest.approx(1 - atom)
    assert found.exceedance(-1.0) == 1
    assert found.quantile(atom / 2) == 0


@pytest.mark.parametrize("name", MAPS)
def test_a_certain_value_and_an_unknown_one(name):
    transform, forward, _ = MAPS[name]
    found = Transformed(np.array([0.5, np.nan]), np.array([0.0, np.nan]), transform)
    value, other = forward(0.5), forward(0.7)
    np.testing.assert_allclose(found.mean, [value, np.nan])
    np.testing.assert_allclose(found.variance, [0, np.nan], atol=1e-15)
    np.testing.assert_allclose(found.exceedance(other), [0, np.nan])
    np.testing.assert_allclose(found.crps(np.full(2, other)), [other - value, np.nan])


def test_covariances_of_lognormals():
    center, cov = np.array([[0.2, 1.0]]), np.array([[[0.5, -0.3], [-0.3, 0.8]]])
    means = np.exp(center[0] + cov[0].diagonal() / 2)
    found = cross_covariances(Exponential(), center, cov)[0]
    np.testing.assert_allclose(found, np.outer(means, means) * np.expm1(cov[0]), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "center", "spread", "size"),
    [
        ("poisson", -1.0, 0.9, 1.0),
        ("poisson", 1.0, 0.1, 2.5),
        ("poisson", 3.0, 0.4, 4.0),
        ("poisson", 1.0, 0.0, 1.0),
        ("binomial", 0.3, 1.5, 1.0),
        ("binomial", -1.0, 0.2, 12.0),
        ("binomial", 1.0, 1.0, 200.0),
    ],
)
def test_counts_are_a_mixture_over_the_linear_predictor(family, center, spread, size):
    scores, counts = np.linspace(-8, 8, 321), np.arange(1500 if size == 4 else 300)
    link = center + spread * scores[:, None]
    if family == "poisson":
        given = stats.poisson.pmf(counts, size * np.exp(link))
    else:
        given = stats.binom.pmf(counts, size, expit(link))
    mass = stats.norm.pdf(scores) @ given / stats.norm.pdf(scores).sum()
    below, mean = mass.cumsum(), mass @ counts
    found = Mixture(*(np.array([value]) for value in (center, spread, size)), as_family(family))
    assert found.mean == pytest.approx(mean, rel=1e-6)
    assert found.variance == pytest.approx(mass @ (counts - mean) ** 2, rel=1e-5)
    for level in (0.025, 0.5, 0.975):
        count = np.searchsorted(below, level)
        assert found.quantile(level) == count
        assert not np.signbit(found.quantile(level))
        assert found.exceedance(count + 0.5) == pytest.approx(1 - below[count], abs=1e-6)
        actual = np.array([float(count)])
        assert found.log_density(actual) == pytest.approx(np.log(mass[count]), abs=1e-6)
        # A sum of over 128 terms is taken from some of them.
        crps = ((below - (counts >= count)) ** 2).sum()
        assert found.crps(actual) == pytest.approx(crps, rel=1e-3 if mean > 50 else 1e-5)
