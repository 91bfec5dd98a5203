"""The pieces of the samplers, each against SciPy, ArviZ or a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pystem
from pystem.algorithms.conjugate import bounded_normal
from pystem.algorithms.mcmc import convergence
from pystem.algorithms.online.bayes_factors import range_distribution, reverse_logistic, reweight
from pystem.algorithms.online.proposals import Eigenbasis, Proposal, TimeSlice
from pystem.errors import InputError
from pystem.families.catalogue import as_family


def test_bayes_factors_of_normals_are_their_widths():
    widths, chains = np.geomspace(1, 8, 7), [0, 3, 6]
    draws = widths[chains, None] * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    logs = -((draws[..., None] / widths) ** 2) / 2
    coarse, mixture = reverse_logistic(logs[..., chains])
    fine, weights = reweight(logs, mixture)
    # Newton's method stops within 0.02, far below any Monte Carlo error that matters.
    assert_allclose(coarse - coarse[0], np.log(widths[chains]), atol=0.02)
    assert_allclose(fine - fine[0], np.log(widths), atol=0.02)
    assert_allclose(weights @ draws.ravel() ** 2, 64, rtol=0.02)


def test_a_curve_narrower_than_the_grid_keeps_its_width():
    ranges = np.geomspace(1, 100, 21)
    points, masses = range_distribution(ranges, stats.norm.logpdf(np.log(ranges), 2.2, 0.08))
    mean = masses @ np.log(points)
    assert_allclose([mean, np.sqrt(masses @ (np.log(points) - mean) ** 2)], [2.2, 0.08], rtol=1e-3)


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 2.0), (-0.9, 0.1), (1.5, 0.01)])
def test_bounded_normals_are_truncated_normals(mean, sd):
    drawn = bounded_normal(np.full(4000, mean), np.full(4000, sd), 1.0, np.random.default_rng(0))
    exact = stats.truncnorm((-1 - mean) / sd, (1 - mean) / sd, mean, sd)
    assert stats.kstest(drawn, exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("family", "y", "size"), [("poisson", 2.0, 1.0), ("binomial", 1.0, 9.0)])
def test_weights_average_to_the_predictive_likelihood_and_skew_evens_them(family, y, size):
    reading = TimeSlice(as_family(family), np.array([y]), np.array([size]), np.zeros(1))
    one, mean, variance = np.ones((1, 1, 1)), np.full((1, 1, 1), -0.3), np.full((1, 1), 0.4)
    basis = Eigenbasis.fit(reading, mean, variance, (one, one))
    prediction = stats.norm(-0.3, 0.4**0.5)
    exact, _ = integrate.quad(
        lambda x: np.exp(reading.log_kernel(np.array([x]))) * prediction.pdf(x), -8, 8
    )
    errors = {}
    for kind in ("laplace", "skew_normal"):
        proposal = Proposal.fit(reading, basis, mean @ basis.inverse.mT, variance, kind)
        weights = np.exp(proposal.draw(reading, 40_000, np.random.default_rng(0))[1].ravel())
        errors[kind] = stats.sem(weights)
        assert abs(weights.mean() - exact) < 4 * errors[kind]
    assert errors["skew_normal"] < errors["laplace"] / 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("carry", "apart", "length"), [(0.9, 0, 400), (-0.5, 0, 101), (0.5, 2, 60)]
)
def test_diagnostics_equal_arvizs(carry, apart, length):
    arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).standard_t(4, (4, length))
    for t in range(1, length):
        draws[:, t] += carry * draws[:, t - 1]
    draws[0] += apart
    assert_allclose(convergence.r_hat(draws), arviz.rhat(draws))
    assert_allclose(convergence.ess_bulk(draws), arviz.ess(draws, method="bulk"))
    assert_allclose(convergence.ess_tail(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert_allclose(convergence.mean_error(draws), arviz.mcse(draws))


@pytest.mark.parametrize("name", ["persistence_var", "innovation_shape", "range_log_sd"])
@pytest.mark.parametrize("value", [0, np.nan, np.inf, "1"])
def test_an_improper_prior_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        pystem.FieldPrior(**{name: value})
