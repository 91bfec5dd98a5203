"""The smoother that shares settled covariances, against the general one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pystem.solvers.statespace.smoother import Smoother
from pystem.solvers.statespace.steady import SteadySmoother, smoother_for
from tests.oracles import random_covariance, random_transition

COVARIANCES = ("predicted_cov", "filtered_cov", "smoothed_cov", "score_cov", "score_state_cov")


def observed(pattern, sites, rng):
    flags = np.ones((1 if pattern == "one time" else 240, sites), bool)
    if pattern == "outages":
        flags[80:160, :2] = flags[-1, 3] = flags[200:203] = False
    elif pattern == "scattered":
        flags = rng.random(flags.shape) > 0.2
    return flags & (pattern != "blank")


def matrices(pattern, sites, order=14, radius=0.7):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(sites, order)) * (np.arange(order) < sites)
    information = design.T @ (observed(pattern, sites, rng)[..., None] * design)
    shocks, start = random_covariance(rng, order, sites), random_covariance(rng, order, 3)
    return random_transition(rng, order, radius), shocks, start, information


@pytest.mark.parametrize("sites", [5, 14])
@pytest.mark.parametrize("pattern", ["complete", "outages", "scattered", "blank", "one time"])
def test_it_equals_the_general_smoother(pattern, sites):
    parts = matrices(pattern, sites)
    steady, general, rng = SteadySmoother(*parts), Smoother(*parts), np.random.default_rng(1)
    evidence, start = parts[3] @ rng.normal(size=(len(parts[3]), 14, 2)), rng.normal(size=(14, 2))
    for series in (slice(1), slice(2)):
        ours, theirs = (s.run(evidence[..., series], start[:, series]) for s in (steady, general))
        for name, expected in vars(theirs).items():
            assert_allclose(getattr(ours, name), expected, atol=1e-9)
    for name in COVARIANCES:
        for times in (slice(None), slice(1, None), slice(-1), slice(70, 90)):
            assert_allclose(steady.during(name, times), general.during(name, times), atol=1e-9)
            assert_allclose(steady.total(name, times), general.total(name, times), atol=1e-8)
    for name in (*COVARIANCES, "lagged_cov", "logdets"):
        assert_allclose(getattr(steady, name), getattr(general, name), atol=1e-9)
    for given in ("predicted", "filtered", "smoothed"):
        asked = (start.T, given, np.array([1, 0, len(evidence)]))
        assert_allclose(steady.variances(*asked), general.variances(*asked), atol=1e-9)


@pytest.mark.parametrize("radius", [0.9999, 1.0, 1.02])
def test_a_slow_approach_is_not_taken_for_the_steady_state(radius):
    transition, shocks, start, information = matrices("complete", 14, radius=radius)
    parts = (transition, 1e-9 * shocks, start, 1e-3 * information)
    assert_allclose(SteadySmoother(*parts).smoothed_cov, Smoother(*parts).smoothed_cov, atol=1e-10)


def test_a_long_complete_record_keeps_few_matrices():
    transition, shocks, start, information = matrices("complete", 14)
    smoother = smoother_for(transition, shocks, start, np.tile(information, (20, 1, 1)))
    assert len(smoother._runs("smoothed_cov").matrices) < 200


@pytest.mark.parametrize(
    ("pattern", "shock", "kind"),
    [("complete", 1, SteadySmoother), ("complete", 0, Smoother), ("scattered", 1, Smoother)],
)
def test_a_small_state_is_stepped_through_only_if_it_soon_settles(pattern, shock, kind):
    _, shocks, start, information = matrices(pattern, 6, order=6)
    long = np.tile(information, (10, 1, 1))
    assert type(smoother_for(np.eye(6), shock * shocks, start + np.eye(6), long)) is kind
