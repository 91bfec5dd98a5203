"""What holds for every model: the same idea has the same name, shape and error."""

import dataclasses
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from pystem.errors import InputError, NotApplicableError
from tests.models.conformance_cases import CASES, SITES, TIMES

pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
PREDICTED = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


def close(case):
    """A Laplace mode is found by iteration; everything else is exact."""
    return {"rtol": 1e-6, "atol": 1e-6} if case.counts else {"rtol": 1e-8, "atol": 1e-8}


def test_a_fit_converges_uphill_and_accounts_for_itself(case):
    results, retvals = case.results, case.results.mle_retvals
    assert isinstance(results.model, MLEModel)
    assert isinstance(results, MLEResults)
    assert retvals["converged"]
    assert "maximum" in retvals["reason"]
    assert len(retvals["llf_path"]) == retvals["iterations"] + 1
    assert (np.diff(retvals["llf_path"]) >= 0).all()
    for llf in (retvals["llf_path"][-1], results.model.loglike(results.params)):
        assert_allclose(llf, results.llf, **close(case))
    assert_allclose(results.aic, 2 * len(results.params) - 2 * results.llf)
    cells = case.table["z"].count()
    assert_allclose(results.bic, len(results.params) * np.log(cells) - 2 * results.llf)
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.parameters.beta = None


def test_arrays_give_the_formulas_fit_as_arrays(case):
    endog, exog, coords = case.arrays
    results = case.cls(endog[:TIMES], exog[:TIMES], coords=coords, **case.options).fit()
    for name in ("params", "bse", "fittedvalues", "resid", "smoothed_signal"):
        assert isinstance(getattr(results, name), np.ndarray)
        assert_allclose(getattr(results, name), getattr(case.results, name), rtol=1e-5, atol=1e-6)
    assert case.results.params.index[:2].tolist() == ["Intercept", "wind"]
    assert case.results.resid.shape == (TIMES, SITES)
    if case.has_states:
        assert case.results.smoothed_state.shape == (results.model.k_states, TIMES)
    else:
        with pytest.raises(NotApplicableError, match="components"):
            _ = case.results.smoothed_state


def test_the_inherited_filter_gives_the_same_likelihood(case):
    model, params = case.build(), case.results.params
    if case.counts or not case.has_states:
        with pytest.raises(NotApplicableError, match="(?i)counts" if case.counts else "one state"):
            MLEModel.loglike(model, params)
    else:
        assert_allclose(MLEModel.loglike(model, params), case.results.llf, rtol=1e-10)
        assert_allclose(model.loglikeobs(params), model.ssm.loglikeobs(), **close(case))


def test_the_summary_lists_every_parameter_with_an_interval_around_it(case):
    results = case.results
    text, limits = str(results.summary()), results.conf_int().dropna()
    assert all(name in text for name in results.params.index)
    assert f"{results.llf:.3f}" in text
    assert (limits[0] < results.params[limits.index]).all()
    assert (limits[1] > results.params[limits.index]).all()
    assert (limits.filter(regex="_var$|^range$", axis=0) > 0).all(axis=None)
    assert_allclose(results.t_test("wind = 0").tvalue.item(), results.zvalues["wind"])
    assert_allclose(results.wald_test("wind = 0").pvalue, results.pvalues["wind"], atol=1e-12)


def test_names_stay_text_in_html_and_csv(case):
    table = case.table.assign(kind=np.where(case.table["wind"] > 0, "<b>x", "0"))
    summary = case.build(table.rename(columns={"z": "=1+1"}), "`=1+1` ~ kind").fit().summary()
    assert "<b>" in str(summary)
    assert "<b>" not in summary.as_html()
    assert "&lt;b&gt;" in summary._repr_html_()
    assert ",=1+1" not in summary.as_csv()


def test_fixed_parameters_stay_and_are_not_counted(case):
    model, fixed = case.build(), {case.fixable: 0.3, "wind": 0.25}
    with model.fix_params(fixed):
        results = model.fit()
        assert_allclose(model.loglike(results.params.drop(list(fixed))), results.llf, **close(case))
    assert results.params[list(fixed)].tolist() == [0.3, 0.25]
    assert results.mle_retvals["converged"]
    assert results.llf < case.results.llf
    assert_allclose(results.aic, 2 * (len(results.params) - 2) - 2 * results.llf)
    assert results.bse[list(fixed)].isna().all()
    assert np.isfinite(results.t_test("Intercept = 0").tvalue).all()
    assert f"{case.fixable} (fixed)" in str(results.summary())
    with pytest.raises(InputError, match="no parameter 'wnd'.*wind"):
        model.fit_constrained({"wnd": 0})


def test_parameters_may_be_given_in_any_form(case):
    model, results = case.build(), case.results
    for params in (results.parameters, dict(results.params), results.params[::-1]):
        assert_allclose(model.smooth(params).llf, results.llf, **close(case))
    unbounded = model.untransform_params(results.params)
    assert_allclose(model.loglike(unbounded, transformed=False), results.llf, **close(case))
    with pytest.raises(InputError, match=f"must hold {len(results.params)} values"):
        model.loglike([1.0, 2.0])


def test_forecasts_are_predictions_of_blank_times(case):
    forecast = case.results.get_forecast(10, exog=case.later)
    assert forecast.predicted_mean.index.equals(pd.DatetimeIndex(case.later["date"].unique()))
    blank = case.results.append(case.later.assign(z=np.nan)).get_prediction(TIMES)
    assert_allclose(forecast.predicted_mean, blank.predicted_mean, **close(case))
    assert_allclose(forecast.se_mean, blank.se_mean, **close(case))
    by_array = case.results.forecast(10, exog=case.arrays[1][TIMES:])
    assert_allclose(by_array, forecast.predicted_mean)
    assert forecast.summary_frame("s02").columns.tolist() == PREDICTED
    assert forecast.conf_int().shape == (10, 2 * SITES)
    with pytest.raises(InputError, match="wind"):
        case.results.forecast(2)


def test_append_extend_and_apply(case):
    results = case.results
    appended, extended = results.append(case.later), results.extend(case.later)
    assert (appended.nobs, extended.nobs) == (TIMES + 10, 10)
    assert appended.params.equals(results.params)
    assert extended.bse.equals(results.bse)
    # A Laplace mode moves when later data arrive, so there the two agree only roughly.
    agree = {"rtol": 0.02} if case.counts else close(case)
    assert_allclose(extended.llf, appended.llf - results.llf, **agree)
    assert_allclose(extended.fittedvalues, appended.fittedvalues[TIMES:], **agree)
    assert_allclose(extended.smoothed_signal_se, appended.smoothed_signal_se[TIMES:], **agree)
    stepwise = results.extend(case.later.head(SITES)).extend(case.later.iloc[SITES:])
    assert_allclose(stepwise.smoothed_signal_se, extended.smoothed_signal_se[1:], **agree)
    assert_allclose(extended.apply(case.table).llf, results.llf, **close(case))
    assert results.append(case.later, refit=True).llf > appended.llf
    with pytest.raises(InputError):
        results.append(case.table)


def test_simulation_is_seeded_and_matches_the_forecast(case):
    results, draws = case.results, 4000
    once = results.simulate(TIMES, rng=1)
    assert once.shape == (TIMES, SITES)
    assert_allclose(once, results.model.simulate(results.params, TIMES, rng=1), **close(case))
    assert not once.equals(results.simulate(TIMES, rng=2))
    paths = results.simulate(3, anchor="end", exog=case.later, repetitions=draws, rng=1)
    paths = paths.to_numpy().reshape(3, SITES, draws)
    forecast = results.get_forecast(3, exog=case.later)
    errors = (paths - forecast.predicted_mean.to_numpy()[..., None]) / (
        forecast.se_mean.to_numpy()[..., None]
    )
    for moment, expected in [(errors, 0), (errors**2, 1)]:
        assert (abs(moment.mean(-1) - expected) < 4.5 * moment.std(-1) / np.sqrt(draws)).all()


def test_gaps_are_filled_and_data_are_kept(case):
    filled, values = case.results.fill_gaps(), case.table["z"].to_numpy()
    seen = ~np.isnan(values)
    assert_array_equal(filled["observed"], seen)
    assert_array_equal(filled["mean"][seen], values[seen])
    assert (filled["mean_se"][seen] == 0).all()
    assert (filled["mean_se"][~seen] > 0).all()


def test_kriging_has_one_shape(case):
    places = pd.DataFrame({"east": [10, 50], "north": [20, 60], "wind": 0.0, "height": 0.5})
    if not case.kriges:
        with pytest.raises(NotApplicableError, match="fill_gaps"):
            case.results.krige(places)
        return
    kriged = case.results.krige(places, times=["2020-01-05", "2020-06-01"])
    assert kriged.columns.tolist() == ["east", "north", "date", *PREDICTED]
    assert kriged["east"].tolist() == [10, 50, 10, 50]
    assert np.isfinite(kriged[PREDICTED]).all(axis=None)
    at_sites = case.results.krige(case.table[["station", "date", "wind"]])
    assert_allclose(at_sites["mean"], case.results.smoothed_signal.to_numpy().ravel(), atol=1e-6)
    assert_allclose(at_sites["mean_se"], np.ravel(case.results.smoothed_signal_se), atol=1e-6)


def test_pickles_are_small_and_whole(case):
    results = case.results
    stored = pickle.dumps(results)
    assert len(stored) < 3 * len(pickle.dumps(case.table)) + 20_000
    loaded = pickle.loads(stored)
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.fill_gaps()[PREDICTED], results.fill_gaps()[PREDICTED], **close(case))


ARGUMENTS = {
    "t_test": ["wind = 0"],
    "f_test": ["wind = 0"],
    "wald_test": ["wind = 0"],
    "info_criteria": ["hqic"],
    "test_normality": [None],
    "test_heteroskedasticity": [None],
    "test_serial_correlation": [None],
    "simulate": [3],
    "news": [None],
    "t_test_pairwise": ["wind"],
}


REFUSED = {"news", "remove_data", "t_test_pairwise"}
REFUSED_FOR_COUNTS = {"get_smoothed_decomposition"}
REFUSED_WITHOUT_STATES = REFUSED_FOR_COUNTS | {"impulse_responses", "states"}


def test_all_that_results_inherit_works_but_for_the_listed_refusals(case):
    results, refused = case.build(case.table.tail(20 * SITES)).smooth(case.results.params), set()
    for name in sorted(
        set(dir(MLEResults)) - {"save", "load", "initialize", "normalized_cov_params"}
    ):
        if name.startswith("_"):
            continue
        try:
            value = getattr(results, name)
            if inspect.ismethod(value):
                future = {"exog": case.later} if "forecast" in name else {}
                data = [case.later] if name in ("append", "extend", "apply") else []
                value = value(*ARGUMENTS.get(name, data), **future)
        except NotApplicableError:
            refused.add(name)
            continue
        assert value is not None, name
        if name.startswith("test_") or name in ("mae", "mse", "sse", "aicc", "hqic"):
            assert np.isfinite(value).all(), name
    expected = REFUSED | (REFUSED_FOR_COUNTS if case.counts else set())
    assert refused == expected | (set() if case.has_states else REFUSED_WITHOUT_STATES)


def test_what_would_be_silently_ignored_is_refused(case):
    model = case.build()
    for attempt in (
        model.initialize_stationary,
        lambda: setattr(model, "loglikelihood_burn", 3),
        lambda: model.__setitem__("transition", 0),
    ):
        with pytest.raises(NotApplicableError):
            attempt()
