"""Every kind of DSTM against its joint Gaussian, and EM against a numerical optimiser."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pystem
from tests.models.dstm.campaign import waves
from tests.models.dstm.cases import GRID, NAMES, SITE_COORDS, SITES, Joint, make_case
from tests.oracles import numerical_gradient

TIMES = 9
EXACT = {"rtol": 1e-7, "atol": 1e-8}
every_kind = pytest.mark.parametrize("name", NAMES)


@cache
def case_and_joint(name):
    case = make_case(name, TIMES)
    return case, Joint(case, case.results)


@every_kind
def test_likelihood_filter_and_smoother(name):
    case, joint = case_and_joint(name)
    results, endog, order = case.results, case.endog, joint.alpha.shape[1]
    assert_allclose(results.llf, joint.loglike(endog), rtol=1e-10)
    assert_allclose(MLEModel.loglike(results.model, results.params), results.llf, rtol=1e-10)
    for t in (0, 2, 5, TIMES - 1):
        for given, seen in [("predicted", t), ("filtered", t + 1), ("smoothed", TIMES)]:
            mean, se = joint.given(endog[:seen], joint.alpha[t])
            assert_allclose(getattr(results, f"{given}_state")[:order, t], mean, **EXACT)
            covs = getattr(results, f"{given}_state_cov")
            assert_allclose(covs[:order, :order, t].diagonal(), se**2, **EXACT)
        mean, se = joint.given(endog[:t], joint.readings[t])
        prediction = results.get_prediction(t, t)
        assert_allclose(prediction.predicted_mean[0], mean, **EXACT)
        assert_allclose(prediction.se_mean[0], se, **EXACT)
        assert_allclose(results.llf_obs[: t + 1].sum(), joint.loglike(endog[: t + 1]), **EXACT)


@every_kind
def test_signal_and_gaps(name):
    case, joint = case_and_joint(name)
    mean, se = joint.given(case.endog, joint.signal, estimated=True)
    assert_allclose(case.results.smoothed_signal, mean, **EXACT)
    assert_allclose(case.results.smoothed_signal_se, se, **EXACT)
    mean, se = joint.given(case.endog, joint.readings, estimated=True)
    filled = case.results.fill_gaps()
    assert_allclose(filled["mean"], mean.ravel(), **EXACT)
    assert_allclose(filled["mean_se"], se.ravel(), atol=1e-6)


@every_kind
def test_the_field_and_its_regional_means(name):
    case, joint = case_and_joint(name)
    results, targets = case.results, joint.process
    if case.owners is not None:
        cells = GRID.assign(x1=np.linspace(-1, 1, len(GRID)))
        results = case.model(case.endog, cells=cells).smooth(case.params)
        targets = targets + joint.beta[0] + cells[["x1"]].to_numpy() * joint.beta[1]
    elif "design" not in case.options:
        targets = targets + case.exog @ joint.beta
    field = results.field()
    mean, se = joint.given(case.endog, targets, estimated=True)
    assert_allclose(field[["mean", "mean_se"]].T, [mean.ravel(), se.ravel()], **EXACT)

    first, second = field.iloc[:2, 0]
    region = results.field([4, 1], average={"west": {first: 1, second: 3}})
    mixed = (targets[[4, 1], 0] + 3 * targets[[4, 1], 1]) / 4
    expected = joint.given(case.endog, mixed, estimated=True)
    assert_allclose(region[["mean", "mean_se"]].T, expected, **EXACT)

    if "design" not in case.options:
        places = pd.DataFrame(SITE_COORDS, columns=["x", "y"]).assign(x1=case.exog[5, :, 1])
        kriged = results.krige(places if case.owners is None else cells, times=5)
        assert_allclose(kriged[["mean", "mean_se"]].T, [mean[5], se[5]], **EXACT)


@every_kind
def test_the_score_is_the_likelihoods_gradient(name):
    results = case_and_joint(name)[0].results
    expected = numerical_gradient(results.model.loglike, results.params)
    assert_allclose(results.model.score(results.params), expected, rtol=1e-5, atol=1e-6)


@every_kind
def test_simulation_has_the_joint_distribution(name):
    (case, joint), count = case_and_joint(name), 3000
    rows = joint.readings[3:5].reshape(2 * SITES, -1)
    draws = case.results.simulate(5, repetitions=count, rng=0)[3:].reshape(2 * SITES, count)
    white = np.linalg.solve(np.linalg.cholesky(rows @ joint.cov @ rows.T), draws - rows[:, :1])
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(2 * SITES)).max() < 4.5 * np.sqrt(2 / count)


@every_kind
def test_em_reaches_the_maximum_of_a_numerical_optimiser(name):
    case = make_case(name, 40)
    model = case.model(case.endog, initial_mean=0.0)
    results = model.fit()
    assert results.mle_retvals["converged"]
    # From the true values, on all coordinates: it shares neither the start, the M-step nor the
    # profiling with EM.
    start = model.untransform_params([case.params[name] for name in model.param_names])
    found = minimize(
        lambda x: -model.loglike(x, transformed=False),
        start,
        jac=lambda x: -model.score(x, transformed=False),
        method="BFGS",
        options={"gtol": 1e-3},
    )
    assert_allclose(results.llf, -found.fun, atol=1e-4, rtol=0)


@every_kind
def test_each_plain_em_step_climbs_without_being_shortened(name):
    case = make_case(name, 20)
    model = case.model(case.endog)
    layout, params = model._spec.layout, model.start_params
    free, path = layout.masks(np.ones(len(params), bool)), []
    for _ in range(6):
        posterior = model._spec.likelihood.posterior(params)
        path.append(posterior.llf)
        params = layout.flatten(
            model._spec.likelihood.m_step(layout.unflatten(params), posterior, free, False)
        )
    assert (np.diff(path) > 0).all()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_plain_em_takes_the_steps_of_pykalman():
    pykalman, endog = pytest.importorskip("pykalman"), waves()[0].to_numpy()[:30, :3]
    model = pystem.DSTM(endog, obs_cov="full")
    start = model.smooth(model.start_params).parameters
    found = model.fit(start, method="plain_em", maxiter=3).parameters
    names = {
        "transition_matrices": "transition",
        "transition_covariance": "state_cov",
        "observation_covariance": "obs_cov",
        "initial_state_mean": "initial_mean",
    }
    peer = pykalman.KalmanFilter(
        observation_matrices=np.eye(3),
        initial_state_covariance=start.initial_cov,
        **{theirs: getattr(start, ours) for theirs, ours in names.items()},
    )
    # A blank first time puts its initial state where ours is.
    peer.em(np.ma.vstack([np.ma.masked_all(3), endog]), n_iter=3, em_vars=list(names))
    for theirs, ours in names.items():
        assert_allclose(getattr(found, ours), getattr(peer, theirs), **EXACT)
