from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pystem.papers.m_steps import ShockMoments, expected_scatter
from pystem.parameters.layout import FreeMeans
from pystem.solvers.statespace.noise import DenseNoise, DiagonalNoise
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.smoother import Smoother
from pystem.solvers.statespace.smoothing import smooth
from pystem.solvers.statespace.system import StateSpace
from tests.oracles import JointGaussian, random_covariance, random_transition, with_gaps

EXACT = {"rtol": 1e-8, "atol": 1e-8}


def simulated(system, exog, rng):
    first = system.initial_mean, system.initial_cov
    draws = system.simulate(slice(0, len(exog)), first, 1, rng, (None, None, None))
    return system.trend(exog) + draws[..., 0]


@st.composite
def cases(draw, varying=(False, True), noises=("dense", "diagonal")):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    times, sites = draw(st.integers(1, 19)), draw(st.integers(1, 7))
    order, slopes = draw(st.sampled_from([1, 2, 3, 13])), draw(st.integers(0, 2))
    rank = draw(st.sampled_from([None, None, order - 1]))

    def matrices(make):
        varies = draw(st.sampled_from(varying))
        return np.array([make() for _ in range(times)]) if varies else make()

    if draw(st.sampled_from(noises)) == "dense":
        noise = DenseNoise(matrices(lambda: random_covariance(rng, sites) + 0.1 * np.eye(sites)))
    else:
        noise = DiagonalNoise(matrices(lambda: rng.uniform(0.1, 2, sites)))
    system = StateSpace(
        design=matrices(lambda: rng.normal(size=(sites, order))),
        noise=noise,
        transition=matrices(lambda: random_transition(rng, order, 0.7)),
        state_cov=matrices(lambda: random_covariance(rng, order, rank)),
        initial_mean=rng.normal(size=order),
        initial_cov=random_covariance(rng, order, rank),
        beta=rng.normal(size=slopes),
        offset=rng.normal(size=sites),
    )
    exog = rng.normal(size=(times, sites, slopes))
    endog = with_gaps(rng, simulated(system, exog, rng), draw(st.sampled_from([0, 0.2, 0.7])))
    return system, endog, exog


def joint(system, exog):
    return JointGaussian(
        system.trend(exog),
        system.design,
        system.noise.matrices(),
        system.transition,
        system.state_cov,
        system.initial_mean,
        system.initial_cov,
    )


def until(endog, stop):
    return np.where(np.arange(len(endog))[:, None] < stop, endog, np.nan)


@given(cases())
@settings(max_examples=80)
def test_likelihood_and_state_moments_equal_the_joint_gaussian(case):
    system, endog, exog = case
    posterior, oracle = smooth(system, SmootherData(endog, exog)), joint(system, exog)
    smoother, t = posterior.smoother, np.arange(len(endog) + 1)
    assert_allclose(posterior.llf, oracle.loglike(endog), **EXACT)
    means, covs = oracle.states(endog)
    assert_allclose(posterior.means.smoothed, means, **EXACT)
    assert_allclose(smoother.smoothed_cov, covs[t, :, t], **EXACT)
    assert_allclose(smoother.lagged_cov, covs[t[1:], :, t[:-1]], **EXACT)

    stop = len(endog) // 2
    means, covs = oracle.states(until(endog, stop))
    assert_allclose(posterior.means.filtered[stop], means[stop], **EXACT)
    assert_allclose(smoother.filtered_cov[stop], covs[stop, :, stop], **EXACT)
    assert_allclose(posterior.means.predicted[stop + 1], means[stop + 1], **EXACT)
    assert_allclose(smoother.predicted_cov[stop + 1], covs[stop + 1, :, stop + 1], **EXACT)
    assert_allclose(posterior.llf_by_time[:stop].sum(), oracle.loglike(until(endog, stop)), **EXACT)


@given(cases())
def test_gradients_equal_differences_of_the_joint_likelihood(case):
    system, endog, exog = case
    posterior, rng = smooth(system, SmootherData(endog, exog)), np.random.default_rng(0)

    def slope(moved):
        high, low = (joint(moved(step), exog).loglike(endog) for step in (1e-6, -1e-6))
        return (high - low) / 2e-6

    for name, gradient in posterior.state_gradients._asdict().items():
        move, value = rng.normal(size=gradient.shape), getattr(system, name)
        move = move + move.T if name.endswith("cov") else move
        expected = slope(lambda h, n=name, v=value, m=move: replace(system, **{n: v + h * m}))
        assert_allclose(np.vdot(gradient, move), expected, rtol=1e-5, atol=1e-5, err_msg=name)

    kind, move = type(system.noise), rng.normal(size=posterior.noise_gradient.shape)
    value = system.noise.cov if kind is DenseNoise else system.noise.variances
    move = move + move.mT if kind is DenseNoise else move
    expected = slope(lambda h: replace(system, noise=kind(value + h * move)))
    assert_allclose(np.vdot(posterior.noise_gradient, move), expected, rtol=1e-5, atol=1e-5)


@given(cases(varying=(False,), noises=("dense",)))
def test_m_step_moments_equal_the_joint_gaussian(case):
    system, endog, exog = case
    posterior, oracle = smooth(system, SmootherData(endog, exog)), joint(system, exog)
    mean, cov = oracle.given(endog)
    mean[oracle.start :] -= system.trend(exog).ravel()
    second, pick = cov + np.outer(mean, mean), np.eye(len(mean))
    states = pick[: oracle.start].reshape(len(endog) + 1, system.order, -1)
    shocks = states[1:] - system.transition @ states[:-1]
    errors = pick[oracle.start :].reshape(*endog.shape, -1) - system.design @ states[1:]

    def total(left, right):
        return (left @ second @ right.mT).sum(axis=0)

    moments = ShockMoments.of(posterior)
    assert_allclose(moments.lagged, total(states[:-1], states[:-1]), **EXACT)
    assert_allclose(moments.cross, total(shocks, states[:-1]), **EXACT)
    assert_allclose(moments.shocks, total(shocks, shocks), **EXACT)
    scatter = expected_scatter(system.noise.cov, posterior.noise_gradient, len(endog))
    assert_allclose(scatter, total(errors, errors), **EXACT)


def small_system(rng, transition, sites=60):
    order = len(transition)
    system = StateSpace(
        design=rng.normal(size=(sites, order)),
        noise=DenseNoise(random_covariance(rng, sites) + np.eye(sites)),
        transition=np.array(transition, dtype=float),
        state_cov=random_covariance(rng, order),
        initial_mean=np.zeros(order),
        initial_cov=np.eye(order),
        beta=np.zeros(2),
    )
    exog = rng.normal(size=(6, sites, 2))
    return system, with_gaps(rng, simulated(system, exog, rng) + exog[..., 0], 0.5), exog


def test_means_move_to_their_generalised_least_squares_values():
    system, endog, exog = small_system(np.random.default_rng(1), [[0.5, 0.3], [-0.2, 0.8]])
    free = FreeMeans(np.ones(2, bool), np.ones(2, bool))
    posterior = smooth(system, SmootherData(endog, exog), free)
    estimates, cov = joint(system, exog).gls_step(endog, exog)
    assert_allclose(np.r_[posterior.system.beta, posterior.system.initial_mean], estimates, **EXACT)
    root = np.vstack([posterior.mean_cov_factor.beta, posterior.mean_cov_factor.initial_mean])
    assert_allclose(root @ root.T, cov, **EXACT)
    assert_allclose(posterior.llf, joint(posterior.system, exog).loglike(endog), **EXACT)


@pytest.mark.parametrize("transition", [[[0.2, 0.4], [0.3, 0.6]], [[0.5, 0], [0, 0]], [[0, 0]] * 2])
def test_a_singular_transition_gets_the_shortest_initial_mean(transition):
    system, endog, exog = small_system(np.random.default_rng(2), transition)
    free = FreeMeans(np.ones(2, bool), np.ones(2, bool))
    posterior = smooth(system, SmootherData(endog, exog), free)
    estimate = posterior.system.initial_mean
    assert_allclose(np.linalg.pinv(transition) @ transition @ estimate, estimate, **EXACT)
    assert_allclose(posterior.state_gradients.initial_mean, 0, atol=1e-8)
    assert_allclose(np.tensordot(posterior.weights, posterior.data.exog), 0, atol=1e-8)


def test_stacked_problems_are_smoothed_independently():
    rng = np.random.default_rng(3)
    transition, state_cov, initial_cov = rng.uniform(0.1, 0.9, (3, 4, 1, 1))
    information, evidence = rng.uniform(0, 2, (2, 21, 4, 1, 1))
    together = Smoother(transition, state_cov, initial_cov, information)
    means = together.run(evidence, np.ones((4, 1, 1)))
    for i in range(4):
        alone = Smoother(transition[i], state_cov[i], initial_cov[i], information[:, i])
        assert_allclose(together.smoothed_cov[:, i], alone.smoothed_cov)
        assert_allclose(means.smoothed[:, i], alone.run(evidence[:, i], np.ones((1, 1))).smoothed)
