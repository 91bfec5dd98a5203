"""A basis, weights with parameters, irregular steps and a moving field, in several blocks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pystem.parts import Field, Nugget
from tests.solvers.gaussian import random_case
from tests.solvers.own_processes import Hats, Moving
from tests.solvers.test_against_gaussian import irregular, scaled
from tests.solvers.test_blocks import BLOCKS, FREE, grid, implied_precision

PARTS = {"Markov": [Field("ar1"), Hats(), Nugget()], "moving": [Moving(), Hats(), Nugget()]}
each_case = pytest.mark.parametrize("name", PARTS)


@cache
def network(name):
    case = irregular(scaled(random_case(0, PARTS[name], places=45, times=4, gaps=0.1), 0, 2))
    factor = np.linalg.cholesky(case.data_prior()[1])
    case.values[case.design.observed] = factor @ np.random.default_rng(0).normal(size=len(factor))
    return case, case.condition(BLOCKS)


@each_case
def test_the_likelihood_its_score_and_the_sandwich_follow_their_definitions(name):
    case, posterior = network(name)

    def llf(theta):
        precision, logdet = implied_precision(case, case.data_prior(theta)[1])
        residual = case.residual(posterior.beta, 0)
        return -(logdet + residual @ precision @ residual) / 2

    assert_allclose(posterior.llf, llf(case.theta))
    steps = 1e-5 * np.eye(len(case.theta))
    differences = [(llf(case.theta + h) - llf(case.theta - h)) / 2e-5 for h in steps]
    assert_allclose(posterior.score, differences, rtol=1e-5, atol=1e-6)
    cov = case.data_prior()[1]
    solved = implied_precision(case, cov)[0] @ case.exog
    bread = np.linalg.inv(case.exog.T @ solved)
    assert_allclose(posterior.beta_cov(FREE), bread @ solved.T @ cov @ solved @ bread)


@each_case
def test_predictions_and_draws_are_near_the_exact_ones(name):
    (case, posterior), targets = network(name), grid(30, [0, 3, 5])
    mean, cov = case.kriging(replace(targets, exog=np.ones((3, 30, 2))), posterior.beta)
    moments, errors = posterior.moments(targets), np.sqrt(cov.diagonal())
    assert np.mean(((moments.mean.ravel() - mean) / errors) ** 2) < 0.05
    assert_allclose(np.sqrt(moments.variance.ravel()), errors, rtol=0.1)
    rng = np.random.default_rng(0)
    draws = posterior.sample(1000, rng, times=np.array([0, 3, 5])).at(targets, rng)(slice(None))
    assert_allclose(draws.std(axis=0).ravel(), errors, rtol=0.2)
