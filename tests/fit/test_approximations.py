"""Expectation propagation and Laplace's method, against quadrature and their own likelihoods."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from pystem.families.additive import Gaussian, StudentT
from pystem.families.amounts import Gamma, Tweedie
from pystem.families.counts import Binomial, NegativeBinomial, Poisson
from pystem.fit import approximations
from pystem.fit.approximations import ExpectationPropagation, Laplace
from pystem.solvers.wrappers import OffsetSolver

THETA, BETA = np.array([0.8, 0.4]), np.array([0.3, -0.5])
SMOOTH = [Poisson(), Binomial(), NegativeBinomial(0.5), Gamma(0.4), Tweedie(2.0, 1.4)]


class Line:
    """A solver for one time at points on a line, with a variance and a range."""

    name, exact = "line", True

    def __init__(self, count, nugget=0.0):
        places = np.linspace(0, count / 8, count)
        self.distances, self.nugget = np.abs(places - places[:, None]), nugget * np.eye(count)
        self.exog = np.column_stack([np.ones(count), np.cos(3 * places)])
        self.observed, self.calls = np.ones((1, count), bool), 0

    def cov(self, theta):
        return theta[0] * np.exp(-self.distances / theta[1]) + self.nugget

    def condition(self, values, theta, beta, *, profile=None, noise_var=None):
        self.calls += 1
        total, exog = self.cov(theta) + np.diag(noise_var[0]), self.exog
        inverse = np.linalg.inv(total)
        if profile is not None:
            beta = np.linalg.solve(exog.T @ inverse @ exog, exog.T @ inverse @ values[0])
        residual = values[0] - exog @ beta
        weights, field = inverse @ residual, self.cov(theta) - self.nugget
        slopes = np.array([field / theta[0], field * self.distances / theta[1] ** 2])
        return SimpleNamespace(
            llf=-(np.linalg.slogdet(2 * np.pi * total)[1] + residual @ weights) / 2,
            beta=beta,
            beta_score=exog.T @ weights,
            score=np.tensordot(slopes, np.outer(weights, weights) - inverse) / 2,
            information=(slopes @ weights) @ inverse @ (slopes @ weights).T / 2,
            weights=weights[None],
            precisions=inverse.diagonal()[None],
            solve=lambda columns: inverse @ columns,
        )


def problem(kind, family, count, censored=False):
    """An approximation, and data from its model. Gaussian data have their nugget in the solver."""
    line, rng = Line(count, 0.2 * family.quadratic), np.random.default_rng(count)
    size = np.inf if family.quadratic else 1.0
    x = rng.multivariate_normal(line.exog @ BETA, line.cov(THETA), method="cholesky")
    y = family.draw(x[None], size, rng)
    limit = np.quantile(y, 0.4) if censored else -np.inf
    return kind(line, family, line.observed, size, side=-1 * (y < limit)), np.maximum(y, limit)


def slopes_of(function, at):
    return [(function(at + h) - function(at - h)) / 2e-4 for h in 1e-4 * np.eye(len(at))]


@pytest.mark.parametrize(
    ("kind", "family", "censored"),
    [
        *((kind, family, False) for kind in (ExpectationPropagation, Laplace) for family in SMOOTH),
        (Laplace, Gamma(0.4), True),
        (ExpectationPropagation, Gamma(0.4), True),
        (ExpectationPropagation, Gaussian(), True),
    ],
    ids=repr,
)
def test_scores_are_the_slopes_of_the_likelihood(kind, family, censored):
    solver, y = problem(kind, family, 40, censored)
    theta = np.r_[THETA, family.values]
    found = solver.condition(y, theta, BETA)
    assert found.settled
    expected = slopes_of(lambda at: solver.condition(y, at, BETA).llf, theta)
    assert_allclose(found.score, expected, atol=2e-5)
    expected = slopes_of(lambda at: solver.condition(y, theta, at).llf, BETA)
    assert_allclose(found.beta_score, expected, atol=2e-5)
    assert (np.linalg.eigvalsh(found.information) > 0).all()
    best = solver.condition(y, theta, BETA, profile=np.ones(2, bool))
    there = solver.condition(y, theta, best.beta)
    assert_allclose(there.beta_score, 0, atol=2e-5)
    assert best.llf == pytest.approx(there.llf, abs=1e-8)


@pytest.mark.parametrize("censored", [False, True])
def test_students_score_is_near_the_slope(censored):
    solver, y = problem(ExpectationPropagation, StudentT(0.3, 3.0), 120, censored)
    y[0, 50] += 30 * (not censored)
    theta = np.r_[THETA, 0.3, 3.0]
    found = solver.condition(y, theta, BETA)
    expected = slopes_of(lambda at: solver.condition(y, at, BETA).llf, theta)
    # In standard errors of the score, so the estimates differ from the maximum by about as much.
    assert_allclose((found.score - expected) / np.sqrt(found.information.diagonal()), 0, atol=0.1)
    assert found.settled


@pytest.mark.parametrize(
    ("family", "censored"),
    [*((family, False) for family in SMOOTH), (Gamma(0.4), True), (StudentT(0.6, 4.0), False)],
    ids=repr,
)
def test_propagation_agrees_with_quadrature_on_three_cells(family, censored):
    solver, y = problem(ExpectationPropagation, family, 3, censored)
    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    scores = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    mass = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel() / weights.sum() ** 3
    x = (np.linalg.cholesky(solver.inner.cov(THETA)) @ scores).T + solver.inner.exog @ BETA
    logs = family.log_density(y, x)
    if censored:
        logs = np.where(y == y.min(), np.log(family.cdf(y, x) + 1e-300), logs)
    mass = mass * np.exp(logs.sum(axis=1))
    mean = mass @ x / mass.sum()
    variance = mass @ (x - mean) ** 2 / mass.sum()

    found = solver.condition(y, np.r_[THETA, family.values], BETA)
    kept = found.noise / (found.noise + found.cavity.variance)
    assert found.llf == pytest.approx(np.log(mass.sum()), abs=0.005)
    errors = (found.values + kept * (found.cavity.mean - found.values) - mean) / variance**0.5
    ratios = kept * found.cavity.variance / variance
    if family.log_concave:
        assert_allclose(errors, 0, atol=0.005)
        assert_allclose(ratios, 1, atol=0.02)
    else:  # The middle cell is an outlier. It should widen the posterior, but only says nothing.
        assert kept[1] == pytest.approx(1, abs=1e-5)
        assert_allclose(errors, 0, atol=0.02)
        assert ((ratios > 0.85) & (ratios < 1)).all()


def test_each_cell_may_have_its_own_family():
    line, which = Line(30, 0.2), np.arange(30) % 3
    families, rng = [Gamma(0.4), Gaussian(), NegativeBinomial(0.5)], np.random.default_rng(0)
    x, size = (
        rng.multivariate_normal(np.zeros(30), line.cov(THETA)),
        np.where(which == 1, np.inf, 1),
    )
    y = np.choose(which, [family.draw(x, 1.0, rng) for family in families])[None]
    solver = ExpectationPropagation(line, families, line.observed, size, which=which)
    theta = np.r_[THETA, 0.4, 0.5]
    found = solver.condition(y, theta, BETA)
    expected = slopes_of(lambda at: solver.condition(y, at, BETA).llf, theta)
    assert_allclose(found.score, expected, atol=2e-5)
    assert_allclose(found.values[which == 1], y[0, which == 1])


def test_one_censored_gaussian_cell_is_exact():
    line, y = Line(6, 0.2), np.array([[0.1, 0.5, -1.0, 0.3, 1.2, 0.0]])
    below = y == -1
    solver = ExpectationPropagation(line, Gaussian(), line.observed, np.inf, side=-1 * below)
    cov, mean, rest = line.cov(THETA), line.exog @ BETA, ~below[0]
    gain = np.linalg.solve(cov[rest][:, rest], cov[rest, 2])
    given = stats.norm(
        mean[2] + gain @ (y[0] - mean)[rest], (cov[2, 2] - gain @ cov[rest, 2]) ** 0.5
    )
    others = stats.multivariate_normal(mean[rest], cov[rest][:, rest]).logpdf(y[0, rest])
    assert solver.condition(y, THETA, BETA).llf == pytest.approx(
        others + given.logcdf(-1), abs=1e-9
    )


def test_laplace_is_the_textbook_formula_with_an_offset():
    line, rng = Line(12), np.random.default_rng(0)
    y, offset = rng.poisson(2.0, (1, 12)).astype(float), rng.normal(size=12)
    mean, precision = line.exog @ BETA + offset, np.linalg.inv(line.cov(THETA))

    def loss(x):
        pull = precision @ (x - mean)
        return (np.exp(x) - y[0] * x).sum() + (x - mean) @ pull / 2, np.exp(x) - y[0] + pull

    mode = optimize.minimize(loss, mean, jac=True, tol=1e-10)
    logdet = np.linalg.slogdet(np.eye(12) + line.cov(THETA) * np.exp(mode.x))[1]
    expected = -mode.fun - special.gammaln(y + 1).sum() - logdet / 2
    found = Laplace(OffsetSolver(line, offset), Poisson(), line.observed).condition(y, THETA, BETA)
    assert found.llf == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", [ExpectationPropagation, Laplace])
def test_a_search_starts_from_its_last_answer(kind):
    solver, y = problem(kind, Poisson(), 60)
    cold = solver.condition(y, 1.05 * THETA, BETA)
    sweeps, search = solver.inner.calls, solver.for_search()
    search.condition(y, THETA, BETA)
    solver.inner.calls = 0
    assert search.condition(y, 1.05 * THETA, BETA).llf == pytest.approx(cold.llf, abs=1e-4)
    assert solver.inner.calls <= sweeps / 2


def test_an_approximation_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(approximations, "_MOST_SWEEPS", 1)
    solver, y = problem(ExpectationPropagation, Poisson(), 30)
    assert not solver.condition(y, THETA, BETA).settled
    with pytest.raises(np.linalg.LinAlgError, match="did not settle"):
        solver.for_search().condition(y, THETA, BETA)
