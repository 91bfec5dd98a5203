"""The neighbourhood model against the dense joint Gaussian and the paper's own formulas."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.signal import lfilter
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pystem
from tests.models.neighborhood.cases import OESOPHAGUS, draw, joint, random_links
from tests.oracles import numerical_gradient, random_covariance
from validation.studies import neighborhood as paper

STRUCTURES = [("diagonal", "scalar"), ("full", "diagonal"), ("scalar", "full"), (0.8, 0.2)]


def case(sites, lags, times, gaps=0.2, seed=0, **options):
    rng = np.random.default_rng(seed)
    transition = random_links(rng, sites, lags)
    exog = rng.normal(size=(times, sites, 2))
    endog = draw(rng, transition, times, gaps) + exog @ [1.0, -0.5]
    if gaps:
        endog[3] = np.nan
    return pystem.NeighborhoodModel(endog, exog, mask=transition != 0, **options), endog, exog


@pytest.mark.parametrize(
    ("mask", "expected"),
    [
        (OESOPHAGUS, [1, 2, 6, 7, 11, 12, 16, 17, 22, 27, 32]),
        (
            pystem.Neighborhood(nearest=[1, 0], upstream=True),
            [1, 2, 6, 7, 11, 12, 16, 17, 22, 27, 32],
        ),
        (
            paper.EIGHT_STATES != 0,
            [1, 2, 6, 8, 9, 11, 14, 15, 16, 17, 18, 19, 20, 24, 26, 28, 29, 32],
        ),
    ],
)
def test_delta_is_the_papers_and_maps_the_parameters_to_the_matrix(mask, expected):
    endog = np.random.default_rng(0).normal(size=(60, 4))
    model = pystem.NeighborhoodModel(endog, mask=mask, coords=[0, 5, 10, 15], obs_cov=0.2)
    assert_array_equal(model.delta, np.eye(32)[:, np.array(expected) - 1])
    results = model.smooth(model.start_params)
    vec = results.parameters.transition.ravel(order="F")
    assert_array_equal(model.delta @ results.params[: len(expected)], vec)


@pytest.mark.parametrize(("state_cov", "obs_cov"), STRUCTURES)
@pytest.mark.parametrize(("sites", "lags"), [(1, 1), (3, 1), (3, 3), (7, 2)])
def test_likelihood_states_and_forecasts_equal_the_dense_gaussian(sites, lags, state_cov, obs_cov):
    options = {"state_cov": state_cov, "obs_cov": obs_cov, "initial_mean": 0.3}
    model, endog, exog = case(sites, lags, 18, **options)
    params = model.start_params + 0.01
    results, future = model.smooth(params), np.ones((2, sites, 2))
    dense = joint(results.parameters, 20, np.concatenate([exog, future]))
    padded = np.vstack([endog, np.full((2, sites), np.nan)])
    assert_allclose(results.llf, dense.loglike(padded), rtol=1e-10)
    means, covs = dense.states(padded)
    assert_allclose(results.smoothed_state.T, means[1:19], atol=1e-9)
    assert_allclose(results.smoothed_state_cov[..., 5], covs[6, :, 6], atol=1e-9)
    forecast, (mean, variance) = results.get_forecast(2, exog=future), dense.cells(padded)
    assert_allclose(forecast.predicted_mean, mean[18:], atol=1e-9)
    assert_allclose(forecast.se_mean**2, variance[18:], atol=1e-9)
    gradient = numerical_gradient(model.loglike, params, 1e-6)
    assert_allclose(model.score(params), gradient, rtol=1e-5, atol=1e-4)


def one_step(mask, state_cov):
    """One EM step's coefficients, and the paper's Ξ_x and Ξ_xx from the dense Gaussian."""
    rng, sites = np.random.default_rng(1), len(mask)
    endog = draw(rng, random_links(rng, sites, mask.shape[1] // sites), 30, 0.1)
    model = pystem.NeighborhoodModel(endog, mask=mask, state_cov=state_cov, obs_cov=0.2)
    start = model.start_params / 2
    with pytest.warns(ConvergenceWarning):
        stepped = model.fit(start, method="plain_em", maxiter=1).parameters.transition
    means, covs = joint(model.smooth(start).parameters, 30).states(endog)
    moments = covs + means[:, :, None, None] * means
    xi_x = sum(moments[t - 1, :, t, :sites] for t in range(1, 31))
    xi_xx = sum(moments[t, :, t] for t in range(30))
    return stepped, model.delta, xi_x, xi_xx


def theorem_1(delta, xi_x, xi_xx, weight):
    pull = delta.T @ np.kron(xi_x, weight) @ np.eye(len(weight)).ravel()
    return delta @ np.linalg.solve(delta.T @ np.kron(xi_xx, weight) @ delta, pull)


CORRELATED = random_covariance(np.random.default_rng(2), 4)


def test_the_m_step_is_theorem_1():
    stepped, *parts = one_step(OESOPHAGUS, CORRELATED)
    assert_allclose(stepped.ravel("F"), theorem_1(*parts, np.linalg.inv(CORRELATED)), atol=1e-9)
    assert np.abs(stepped.ravel("F") - theorem_1(*parts, np.eye(4))).max() > 0.01


@pytest.mark.parametrize("variance", [0.8, [0.3, 1, 2, 5]])
def test_corollary_1_independent_shocks_drop_out(variance):
    stepped, *parts = one_step(OESOPHAGUS, variance)
    assert_allclose(stepped.ravel("F"), theorem_1(*parts, np.eye(4)), atol=1e-9)


def test_corollary_2_a_full_mask_gives_least_squares():
    stepped, _, xi_x, xi_xx = one_step(np.ones((4, 8), bool), CORRELATED)
    assert_allclose(stepped, np.linalg.solve(xi_xx, xi_x).T, atol=1e-9)


def test_corollary_3_whole_columns_give_least_squares_on_them():
    bands = np.eye(8)[:, [0, 2, 5]]
    stepped, delta, xi_x, xi_xx = one_step(np.tile(bands.any(axis=1), (4, 1)), CORRELATED)
    assert_array_equal(delta, np.kron(bands, np.eye(4)))
    expected = xi_x.T @ bands @ np.linalg.inv(bands.T @ xi_xx @ bands)
    assert_allclose(stepped, expected @ bands.T, atol=1e-9)


def test_the_start_is_an_m_step_on_the_observations():
    endog = draw(np.random.default_rng(3), 0.3 * OESOPHAGUS, 80)
    model = pystem.NeighborhoodModel(endog, mask=OESOPHAGUS, state_cov=CORRELATED)
    past = np.hstack([endog[1:-1], endog[:-2]])
    expected = theorem_1(model.delta, past.T @ endog[2:], past.T @ past, np.linalg.inv(CORRELATED))
    assert_allclose(model.delta @ model.start_params[:11], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("state_cov", "obs_cov"), STRUCTURES)
def test_em_never_goes_downhill(state_cov, obs_cov):
    model, *_ = case(3, 2, 120, state_cov=state_cov, obs_cov=obs_cov)
    # The loop refuses a step downhill, so take the raw steps too.
    parameters, free, path = (
        model._spec.layout.unflatten(model.start_params),
        model._spec.layout.masks(model._free_mask()),
        [],
    )
    for _ in range(25):
        posterior = model._spec.likelihood.condition(parameters)
        path.append(posterior.llf)
        parameters = model._spec.likelihood.m_step(parameters, posterior, free, profile=False)
    assert (np.diff(path) > -1e-9).all()
    assert path[-1] > path[0] + 1
    assert (np.diff(model.fit().mle_retvals["llf_path"]) >= 0).all()


def test_the_maximum_is_a_numerical_optimisers_on_the_dense_gaussian():
    endog = draw(np.random.default_rng(4), np.array([[0.8, 0], [0.5, 0.4]]), 50, 0.1)
    mask = np.tri(2, dtype=bool)
    results = pystem.NeighborhoodModel(endog, mask=mask, obs_cov=0.25).fit(tol=1e-10)

    def loss(x):
        transition = np.array([[x[0], 0], [x[1], x[2]]])
        moved = replace(results.parameters, transition=transition, state_cov=np.diag(np.exp(x[3:])))
        return -joint(moved, 50).loglike(endog)

    found = minimize(loss, [0.5, 0, 0.5, 0, 0], bounds=[(-1, 1)] * 5, options={"ftol": 1e-14})
    assert_allclose(results.llf, -found.fun, atol=1e-6)
    assert_allclose(results.params, np.r_[found.x[:3], np.exp(found.x[3:])], atol=1e-4)


@pytest.mark.parametrize("obs_cov", [1e-5, 1e-9, 1e-16, [0.1, 1e-16, 1e-3], 0.1 + 1e-8 * np.eye(3)])
@pytest.mark.parametrize("lags", [2, 5])
def test_the_likelihood_stays_exact_as_the_measurement_error_vanishes(obs_cov, lags):
    rng = np.random.default_rng(6)
    transition = random_links(rng, 3, lags)
    endog = 30 + draw(rng, transition, 25, 0.1)
    structure = ("scalar", "diagonal", "full")[np.ndim(obs_cov)]
    model = pystem.NeighborhoodModel(endog, mask=transition != 0, obs_cov=structure)
    start = model.smooth(model.start_params).parameters
    parameters = replace(start, obs_cov=np.array(obs_cov))
    assert_allclose(model.loglike(parameters), joint(parameters, 25).loglike(endog), atol=1e-6)


@pytest.mark.parametrize("obs_cov", ["scalar", "diagonal", "full"])
def test_data_without_measurement_error_give_least_squares(obs_cov):
    # Shocks that follow one another make any measurement error a change for the worse.
    shocks = lfilter([1, 0.5], [1, -0.6], np.random.default_rng(7).normal(size=(400, 2)), axis=0)
    known_start = {"initial_mean": shocks[0], "initial_cov": 0}
    model = pystem.NeighborhoodModel(shocks[1:], mask=np.eye(2), obs_cov=obs_cov, **known_start)
    results = model.fit()
    slopes = (shocks[1:] * shocks[:-1]).sum(axis=0) / (shocks[:-1] ** 2).sum(axis=0)
    variances = ((shocks[1:] - slopes * shocks[:-1]) ** 2).mean(axis=0)
    assert_allclose(results.params[:4], np.r_[slopes, variances], atol=1e-3)
    assert_allclose(results.llf, -399 / 2 * np.log(2 * np.pi * np.e * variances).sum(), atol=1e-4)
    assert results.mle_retvals["converged"]
    assert results.mle_retvals["boundary"][0].startswith("obs_cov")


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_stopping_rule_stops_at_the_first_small_change_of_either_sign(seed):
    data = paper.simulate(paper.FOUR_STATES, 500, np.random.default_rng(seed))
    model = paper.as_in_paper(data, paper.FOUR_STATES)
    path = [model.start_params * 1.1]  # From above, so that the eigenvalue falls.
    results = model.fit(path[0], method="plain_em", eigenvalue_tol=1e-5, callback=path.append)
    matrices = [(model.delta @ params).reshape(2, 4, order="F") for params in path]
    changes = np.diff([np.linalg.eigvalsh(a.T @ a).max() for a in matrices])
    assert changes[0] < 0
    assert abs(changes[-1]) < 1e-5 <= np.abs(changes[:-1]).min()
    assert results.mle_retvals["converged"]
    assert "eigenvalue" in results.mle_retvals["reason"]


@pytest.mark.parametrize(("state_cov", "obs_cov"), STRUCTURES)
@pytest.mark.parametrize(("sites", "lags"), [(2, 2), (5, 3)])
def test_the_average_information_equals_its_dense_definition(
    sites, lags, state_cov, obs_cov, monkeypatch
):
    monkeypatch.setattr("pystem.papers.average_information._CHUNK", 3000)
    rng = np.random.default_rng(5)
    transition = random_links(rng, sites, lags)
    endog = draw(rng, transition, 16, 0.15)
    model = pystem.NeighborhoodModel(
        endog, mask=transition != 0, state_cov=state_cov, obs_cov=obs_cov
    )
    params, seen = model.start_params, ~np.isnan(endog).ravel()

    def cov(at):
        dense = joint(model._spec.layout.unflatten(at), 16)
        return dense.cov[dense.start :, dense.start :][np.ix_(seen, seen)]

    pulls = numerical_gradient(cov, params) @ np.linalg.solve(cov(params), endog.ravel()[seen])
    expected = pulls @ np.linalg.solve(cov(params), pulls.T) / 2
    found = model.smooth(params).__fit__.posterior.information
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())


def test_average_and_observed_information_agree_on_a_long_record():
    model, *_ = case(3, 2, 3000, 0.0, obs_cov=0.25)
    observed = model.fit()
    average = model.smooth(observed.params, cov_type="average")
    assert (observed.cov_type, average.cov_type) == ("oim", "average")
    # They differ by terms of mean zero, of relative size about 1 / sqrt(T).
    assert_allclose(average.bse, observed.bse, rtol=4 / np.sqrt(3000))
