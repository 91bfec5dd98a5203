import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pystem
from pystem.errors import InputError, PystemWarning, TooLargeError
from tests.models.stem_cases import from_arrays, from_table, long_table, network


@pytest.fixture(scope="module")
def results():
    return from_table(loadings="1 + height", transition="full", state_cov="full").fit()


@pytest.fixture(scope="module")
def dense(results):
    """statsmodels' own results for the same matrices."""
    return MLEModel.smooth(results.model, results.params.to_numpy(), cov_type="none")


@pytest.mark.parametrize("signal_only", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": 5, "end": 30, "dynamic": 4},
        {"start": -10, "dynamic": True},
        {"information_set": "filtered"},
        {"information_set": "smoothed"},
    ],
    ids=str,
)
def test_predictions_mean_what_they_do_in_statsmodels(options, signal_only):
    # Under gaps statsmodels zeroes the rows of missing sites, so the comparison needs none.
    model = from_arrays(network(gaps=0))
    params = model.start_params
    ours, theirs = (
        fitted.get_prediction(**options, signal_only=signal_only)
        for fitted in (model.smooth(params), MLEModel.smooth(model, params, cov_type="none"))
    )
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=1e-10)
    assert_allclose(ours.var_pred_mean, theirs.var_pred_mean, atol=1e-10)
    assert_allclose(ours.conf_int(alpha=0.1), theirs.conf_int(alpha=0.1), atol=1e-10)


def test_given_shocks_mean_what_they_do_in_statsmodels(results, dense):
    rng = np.random.default_rng(0)
    errors, shocks, first = rng.normal(size=(80, 12)), rng.normal(size=(80, 2)), rng.normal(size=2)
    theirs = results.model.ssm.simulate(80, errors, shocks, first)[0]
    assert_allclose(results.simulate(80, errors, shocks, first), theirs, atol=1e-10)
    for options in ({}, {"orthogonalized": True, "cumulative": True}):
        theirs = results.model.ssm.impulse_responses(5, 1, **options)[:6]
        assert_allclose(results.impulse_responses(5, "height", **options)[: len(theirs)], theirs)
    assert_allclose(results.smoothed_state_disturbance, dense.smoothed_state_disturbance)
    assert_allclose(results.states.smoothed_cov, dense.states.smoothed_cov.reshape(-1, 2))


def test_residual_tests_pass_over_gaps():
    results = from_arrays(network(times=400, sites=4, gaps=0.4)).fit()
    # Gaps counted as zeros would raise the kurtosis to 5; its standard error here is 0.32.
    assert_allclose(results.test_normality(None)[:, 3], 3, atol=1.2)


@pytest.mark.parametrize(
    "loadings", [None, "1 + height", pystem.EOF(2), pystem.Polynomial(1)], ids=str
)
def test_the_signal_is_continuous_at_a_station_and_the_nugget_is_added(loadings):
    table = long_table(*network())
    results = from_table(table, loadings=loadings).fit()
    station = table.head(12).drop(columns="station")
    at, beside = results.krige(station), results.krige(station.assign(east=station["east"] + 1e-9))
    assert_allclose(at[["mean", "mean_se"]], beside[["mean", "mean_se"]], atol=1e-7)
    measured = results.krige(station, kind="observation")
    assert_allclose(measured["mean_se"] ** 2 - at["mean_se"] ** 2, results.parameters.nugget_var)


@pytest.mark.parametrize("nugget_var", [0, 1e-14])
def test_without_a_nugget_kriging_returns_the_data(nugget_var):
    table = long_table(*network())
    results = from_table(table).fit_constrained({"nugget_var": nugget_var})
    kriged = results.krige(table.dropna())
    assert_allclose(kriged["mean"], table["z"].dropna(), atol=1e-8)
    assert kriged["mean_se"].between(0, 1e-6).all()


def test_two_stations_at_one_point_need_a_nugget():
    endog, exog, coords = network()
    coords[7] = coords[2]
    model = from_table(long_table(endog, exog, coords))
    assert model.fit().mle_retvals["converged"]
    with pytest.raises(InputError, match="'s02' and 's07' are at the same place"):
        model.fit_constrained({"nugget_var": 0})


def test_a_long_forced_run_stays_valid():
    model = from_arrays(network(sites=70, times=1000, gaps=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        runs = [model.fit(method=method, maxiter=200, tol=0) for method in ("em", "plain_em")]
    for results in runs:
        assert np.isfinite(results.params).all()
        assert (results.smoothed_state_cov > 0).all()
        assert (np.diff(results.mle_retvals["llf_path"]) >= 0).all()


def test_a_grid_is_kriged_in_chunks():
    model = from_arrays(network(sites=100, times=5))
    results, points = model.smooth(model.start_params), 100_000
    grid = pd.DataFrame(
        np.random.default_rng(0).uniform(0, 100, (points, 3)), columns=["x", "y", "x1"]
    )
    tracemalloc.start()
    kriged = results.krige(grid, times=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * points * 100 / 2  # Half of one grid-by-station matrix.
    assert_allclose(kriged["mean"].tail(3), results.krige(grid.tail(3), times=2)["mean"])


def test_a_formula_may_use_the_time_and_the_callers_functions():
    def season(dates):
        return np.cos(dates.dt.day_of_year / 20)

    table = long_table(*network())
    results = pystem.StemModel.from_formula(
        "z ~ season(date)", table, site="station", time="date", coords=["east", "north"]
    ).fit()
    places = table.head(2)[["east", "north"]]
    assert_allclose(results.krige(places)["mean"], results.smoothed_signal.iloc[:, :2].stack())
    future = results.krige(places, times="2020-03-25")
    assert_allclose(future["mean"], results.forecast("2020-03-25").iloc[-1, :2])


def test_gaps_with_unknown_covariates_stay_blank_with_a_warning():
    results = from_table(long_table(*network()).dropna()).fit()
    with pytest.warns(PystemWarning, match="'wind' is unknown"):
        filled = results.fill_gaps()
    assert filled["mean"].isna().equals(~filled["observed"])


def test_a_covariate_may_be_called_range():
    table = long_table(*network()).rename(columns={"wind": "range"})
    assert {"beta.range", "range"} <= set(from_table(table, "z ~ range").param_names)


def test_a_summary_does_not_grow_with_the_sites():
    lengths = [len(str(from_arrays(network(sites=n, times=20)).fit().summary())) for n in (12, 150)]
    assert lengths[1] < 1.3 * lengths[0]


@pytest.mark.parametrize(("sites", "times"), [(1, 80), (2, 80), (60, 1)])
def test_the_smallest_panels_fit(sites, times):
    results = from_arrays(network(sites=sites, times=times)).fit()
    assert np.isfinite(results.params).all()
    assert "x1" in str(results.summary())


def test_problems_beyond_memory_are_refused_with_their_size(results):
    with pytest.raises(TooLargeError, match=r"400,000 sites.*GB"):
        pystem.StemModel(np.ones((2, 400_000)), coords=np.arange(8e5).reshape(-1, 2))
    many = pd.DataFrame({"east": np.arange(1e6), "north": 0.0})
    with pytest.raises(TooLargeError, match="10,000,000,000 predictions"):
        results.krige(many, times=pd.date_range("2020", periods=10_000))
    wide = pystem.StemModel(np.ones((20_000, 1000), "f4"), coords=np.arange(2e3).reshape(-1, 2))
    with pytest.raises(TooLargeError, match="dense filter"):
        wide.update(np.ones(len(wide.param_names))), wide.ssm


PLACE = pd.DataFrame({"east": [1.0], "north": [2.0], "wind": [0.0], "height": [0.1]})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda r: from_arrays(transition="diag"), '"diagonal", "full"'),
        (lambda r: from_arrays(state_cov=-1), "state_cov must be a covariance"),
        (lambda r: from_arrays(transition=np.eye(3)), "1 x 1 matrix"),
        (lambda r: from_arrays(loadings=np.ones((5, 2))), "each of the 12 sites"),
        (lambda r: from_arrays(loadings=np.zeros(12)), "all zeros"),
        (lambda r: from_table(loadings="1 + wind"), "constant within each site"),
        (lambda r: pystem.StemModel(np.ones((9, 3))), "coords is required"),
        (lambda r: from_table(formula="I(2 * wind) ~ wind").fit(), "no variation"),
        (lambda r: from_arrays().fit(method="sgd"), "method must be one of"),
        (lambda r: from_arrays().fit(cov_type="hc0"), "cov_type must be one of"),
        (lambda r: from_arrays().fit({"range": -1}), "range must be above 0"),
        (lambda r: from_arrays().fit_constrained({"nugget_var": -1}), "nugget_var must be 0 or"),
        (lambda r: r.krige(PLACE.drop(columns="wind")), "wind"),
        (lambda r: r.krige(PLACE.drop(columns="height")), "height"),
        (lambda r: r.krige(PLACE.assign(east=np.nan)), "east"),
        (lambda r: r.krige(PLACE, kind="mean"), '"signal" or "observation"'),
        (lambda r: r.krige(PLACE, alpha=95), "alpha must lie between"),
        (lambda r: r.krige(PLACE, times="2019-01-01"), "before the data"),
        (lambda r: r.krige(PLACE.assign(date="2020-01-02"), times="2020-01-02"), "Drop one"),
        (lambda r: r.forecast(0), "steps must be"),
    ],
)
def test_bad_input_is_explained(results, attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(results)


def test_array_loadings_must_be_given_for_new_places():
    results = from_table(loadings=np.linspace(1, 2, 12)).fit()
    with pytest.raises(InputError, match="latent1"):
        results.krige(PLACE)
    assert np.isfinite(results.krige(PLACE.assign(latent1=1.5))["mean"]).all()
