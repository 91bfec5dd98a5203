"""Faults that users of Kalman, EM and kriging packages report, closed in every model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel

from pystem.errors import InputError, PystemWarning
from tests.models.conformance_cases import CASES, SITES, TIMES


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture(params=[case for case in CASES if case.kriges], ids=lambda case: case.name)
def kriging_case(request):
    return request.param


def blanked(table, where):
    return table.assign(z=table["z"].mask(where))


def day(table):
    return np.arange(len(table)) // SITES


def test_partly_missing_times_count(case):
    table = case.table
    model = case.build(blanked(table, np.arange(len(table)) % SITES == day(table) % SITES))
    llf = model.loglikeobs(case.results.params)
    assert (llf != 0).all()
    assert_allclose(llf.sum(), model.loglike(case.results.params))
    if case.has_states and not case.counts:
        assert_allclose(llf.sum(), MLEModel.loglike(model, case.results.params))


@pytest.mark.filterwarnings("ignore:The first 5 times")
@pytest.mark.parametrize("method", ["em", "plain_em"])
def test_em_never_goes_downhill_after_a_lone_observation(case, method):
    table = case.table
    model = case.build(blanked(table, (day(table) < 5) & (table.index != 1)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = model.fit(method=method, maxiter=15).mle_retvals["llf_path"]
    assert len(path) > 3
    assert (np.diff(path) >= 0).all()


def test_failure_does_not_look_like_success(case):
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        results = case.build().fit(maxiter=2)
    assert caught.pop(ConvergenceWarning).filename == __file__
    assert not results.mle_retvals["converged"]
    assert "limit of 2 iterations" in results.mle_retvals["reason"]
    assert "did not converge" in str(results.summary())


def test_a_covariates_units_only_rescale_its_coefficient(case):
    results = case.build(case.table.assign(wind=1e6 * case.table["wind"])).fit()
    assert_allclose(results.llf, case.results.llf, rtol=0, atol=1e-5)
    assert_allclose(1e6 * results.params["wind"], case.results.params["wind"], rtol=1e-4)
    assert_allclose(1e6 * results.bse["wind"], case.results.bse["wind"], rtol=1e-3)


def test_degrees_taken_for_a_plane_get_a_warning(case):
    table = case.table.assign(lon=case.table["east"] / 10, lat=case.table["north"] / 10)
    with pytest.warns(PystemWarning, match='distance="great_circle"'):
        case.build(table, coords=["lon", "lat"])


def test_shuffled_rows_and_an_absent_week(case):
    table, params = case.table, case.results.params
    week = (day(table) >= 20) & (day(table) < 27)
    absent = case.build(table[~week].sample(frac=1, random_state=0))
    assert absent.nobs == TIMES
    assert_allclose(absent.loglike(params), case.build(blanked(table, week)).loglike(params))


def test_duplicate_rows_are_named(case):
    with pytest.raises(InputError, match="s02.*2020-01-02"):
        case.build(pd.concat([case.table, case.table.iloc[[SITES + 2]]]))


def test_missing_covariates_matter_only_where_the_response_is_present(case):
    table = case.table
    table.loc[table["z"].isna(), "wind"] = np.nan
    assert_allclose(case.build(table).loglike(case.results.params), case.results.llf)
    table.loc[SITES + 2, ["z", "wind"]] = [1.0, np.nan]
    with pytest.raises(InputError, match="wind.*s02.*2020-01-02"):
        case.build(table)


def test_a_transform_that_makes_infinities_is_explained(case):
    table = case.table.assign(z=np.where(case.table.index < 3, 0, 1 + case.table["z"] ** 2))
    with pytest.raises(InputError, match="3.*s00"):
        case.build(table, "np.log(z) ~ wind")


def test_a_blank_day_and_a_blank_station(case):
    table = case.table
    model = case.build(blanked(table, (day(table) == 7) | (table["station"] == "s03")))
    assert np.isfinite(model.start_params).all()
    results = model.fit()
    assert results.mle_retvals["converged"]
    assert np.isfinite(results.smoothed_signal).all(axis=None)


def test_new_data_use_the_training_coding_of_factors(case):
    def coded(table):
        return table.assign(weather=np.where(table["wind"] > 0, "stormy", "calm"))

    results = case.build(coded(case.table), "z ~ weather").fit()
    both = results.forecast(2, exog=coded(case.later))
    stormy = results.forecast(2, exog=case.later.assign(weather="stormy"))
    same = (case.later["wind"].to_numpy() > 0).reshape(-1, SITES)[:2]
    assert_array_equal(np.isclose(both, stormy), same)
    with pytest.raises(InputError, match="foggy"):
        results.forecast(2, exog=case.later.assign(weather="foggy"))


def test_collinear_covariates_are_named(case):
    with pytest.raises(InputError, match="wind.*gust|gust.*wind"):
        case.build(case.table.assign(gust=case.table["wind"]), "z ~ wind + gust")


def test_residuals_of_gaps_are_nan(case):
    gaps = case.table["z"].isna().to_numpy().reshape(TIMES, SITES)
    assert_array_equal(case.results.resid.isna(), gaps)
    assert_array_equal(np.isnan(case.results.standardized_forecasts_error.T), gaps)


def test_too_few_data_are_refused(case):
    with pytest.raises(InputError, match="3 observed values|EOF"):
        case.build(blanked(case.table.fillna(1), case.table.index > 2), "z ~ 1").fit()


def test_a_long_forced_run_stays_valid(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results = case.build().fit(case.results.params, method="plain_em", maxiter=50, tol=0)
    assert results.llf >= case.results.llf - 1e-6
    assert np.isfinite(results.params).all()
    assert np.isfinite(results.smoothed_signal_se).all(axis=None)
    if case.has_states:
        assert np.linalg.eigvalsh(np.moveaxis(results.smoothed_state_cov, -1, 0)).min() > -1e-10


def test_the_signal_is_continuous_at_a_station_and_an_observation_is_less_sure(kriging_case):
    case = kriging_case
    at = case.table.drop(columns=["station", "z"]).head(SITES)
    signal = case.results.krige(at)
    beside = case.results.krige(at.assign(east=at["east"] + 1e-9))
    assert_allclose(beside["mean"], signal["mean"], atol=1e-6)
    assert_allclose(beside["mean_se"], signal["mean_se"], atol=1e-4)
    assert (case.results.krige(at, kind="observation")["mean_se"] >= signal["mean_se"]).all()


def test_two_stations_at_one_point_are_fitted(case):
    table = case.table
    for axis in ("east", "north"):
        table.loc[table["station"] == "s01", axis] = table[axis].iloc[0]
    results = case.build(table).fit()
    assert results.mle_retvals["converged"]
    assert np.isfinite(results.smoothed_signal_se).all(axis=None)


def test_blank_first_times_get_a_warning_where_the_start_is_estimated():
    case = CASES[0]
    model = case.build(blanked(case.table, day(case.table) < 10))
    with pytest.warns(PystemWarning, match="first 10 times.*initial_mean"):
        model.fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = model.fit_constrained({"initial_mean.factor": 0})
    assert np.abs(results.smoothed_state[0, :10]).max() <= np.abs(results.smoothed_state[0, 10])
