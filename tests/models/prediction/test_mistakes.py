"""Calls that users make by habit either do what was meant, or say that they do not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pystem
from pystem.errors import InputError, PystemWarning
from tests.models.conformance_cases import CASES
from tests.models.stem_cases import KEYS

pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")
TOWNS = pd.DataFrame({"east": [10.0, 50.0], "north": [20.0, 60.0]}, index=["Aue", "Ulm"])
CASE = CASES[0]


@pytest.fixture(scope="module")
def yearly():
    table = CASE.table
    table = table.assign(date=1970 + pd.factorize(table["date"])[0], z=50 * np.exp(table["z"] / 4))
    return pystem.StemModel.from_formula("np.log(z) ~ 1", table, **KEYS).fit()


def test_a_year_given_as_a_position_is_pointed_out(yearly):
    with pytest.warns(PystemWarning, match="date 3970. The date 2000 has the position 30"):
        yearly.predict(start=2000)
    assert yearly.predict(start=30, end=31).index.tolist() == [2000, 2001]
    assert yearly.forecast(200).index[-1] == 2219


def test_plots_take_years_as_years(yearly):
    figure = yearly.plot_states(start=2000, end=2003)
    assert list(figure.axes[0].lines[0].get_xdata()) == [2000, 2001, 2002, 2003]


def test_a_limit_on_the_wrong_scale_is_pointed_out(yearly):
    for attempt in (
        lambda: yearly.krige(TOWNS, times=2000, exceed=70),
        lambda: yearly.fill_gaps(exceed=70),
        lambda: yearly.get_forecast().exceedance(70),
        lambda: yearly.simulate_conditional(TOWNS, 5, rng=1).count_above(70),
    ):
        with pytest.warns(PystemWarning, match='scale="original"'):
            attempt()
    logs = yearly.krige(TOWNS, times=2000, exceed=np.log(70))
    original = yearly.krige(TOWNS, times=2000, exceed=70, scale="original")
    assert_allclose(logs["exceedance"], original["exceedance"])


def test_the_wrong_inverse_is_refused(yearly):
    with pytest.raises(InputError, match="does not undo np.log"):
        yearly.krige(TOWNS, scale="square")


def test_places_in_other_units_are_pointed_out(yearly):
    with pytest.warns(PystemWarning, match="far from the sites"):
        yearly.krige(1000 * TOWNS, times=2000)


def test_kriging_keeps_the_names_of_places_and_takes_a_slice_of_times(yearly):
    kriged = yearly.krige(TOWNS, times=slice(2000, 2002))
    assert kriged.index.tolist() == ["Aue", "Ulm"] * 3
    assert_frame_equal(kriged, yearly.krige(TOWNS, times=[2000, 2001, 2002]))
    assert yearly.krige(TOWNS.set_axis([4, 9]), times=2000).index.tolist() == [4, 9]
    for index, expected in (([4, 9], [4, 9, 4, 9]), ([1, 0], [1, 0, 1, 0]), ([0, 1], [0, 1, 2, 3])):
        assert list(yearly.krige(TOWNS.set_axis(index), times=slice(2018, None)).index) == expected


def test_new_places_given_to_predict_are_sent_to_krige(yearly):
    with pytest.warns(PystemWarning, match="use krige"):
        yearly.predict(exog=TOWNS)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_unknown_keywords_are_not_swallowed(case):
    with pytest.raises((TypeError, InputError), match="seed"):
        case.results.simulate(2, seed=1)
    with pytest.raises((TypeError, InputError), match="scael"):
        case.results.predict(scael="original")


def test_a_model_of_arrays_kriges_an_array():
    endog, exog, coords = CASE.arrays
    results = pystem.StemModel(endog, exog, coords=coords).fit()
    kriged = results.krige(np.column_stack([coords, exog[3]]), times=3)
    assert_allclose(kriged["mean"], results.smoothed_signal[3])
    with pytest.raises(InputError, match="must have the columns"):
        results.krige(np.ones((2, 3)))


@pytest.mark.parametrize("model", [pystem.StemModel, pystem.FieldModel])
def test_arrays_far_from_zero_are_told_that_there_is_no_intercept(model):
    endog, _, coords = CASE.arrays
    with pytest.warns(PystemWarning, match="no intercept"):
        model(endog + 10, coords=coords).fit()
    assert model(endog - np.nanmean(endog), coords=coords).fit().mle_retvals["converged"]


def test_a_fit_does_not_follow_later_changes_to_its_arguments():
    transition = np.array([[0.5]])
    results = CASE.build(formula="z ~ 1", transition=transition).fit()
    before = results.forecast(1)
    transition *= 0
    assert_frame_equal(results.forecast(1), before)


def test_statsmodels_options_for_new_data_are_taken():
    appended = CASE.results.append(CASE.later, None, False, None, True)
    extended = CASE.results.extend(CASE.later, None, {"disp": False})
    assert_allclose(appended.llf, CASE.results.llf + extended.llf)


@pytest.mark.parametrize(("family", "size"), [("poisson", "exposure"), ("binomial", "trials")])
def test_the_column_of_sizes_is_matched_like_any_other(family, size):
    table = next(case for case in CASES if case.name == "poisson").table.head(60).assign(hours=400)
    model = pystem.FieldModel.from_formula("z ~ 1", table, **KEYS, family=family, **{size: "hours"})
    results, asked = model.smooth(model.start_params), {"kind": "observation"}
    exact = results.krige(TOWNS.assign(hours=400), **asked)
    with pytest.warns(pystem.errors.PystemWarning, match="no column 'hours', so new places get"):
        assert_allclose(exact["mean"], 400 * results.krige(TOWNS, **asked)["mean"])
    for spelling in ("Hours", "hours (h)"):
        towns = TOWNS.assign(**{spelling: 400})
        assert_frame_equal(results.krige(towns, **asked), exact)
        assert results.simulate_conditional(towns, 20, **asked, rng=0).values.mean() > 1


def test_places_given_to_predict_are_sent_to_krige(yearly):
    for call in (yearly.predict, yearly.get_prediction, yearly.forecast):
        for places in (TOWNS, TOWNS.to_dict("list")):
            with pytest.raises(InputError, match=r"use the results' krige\(newdata\)"):
                call(places)


def test_random_state_is_taken_as_rng(yearly):
    expected = yearly.simulate(5, rng=1)
    assert_frame_equal(yearly.simulate(5, random_state=1), expected)
    assert_frame_equal(yearly.model.simulate(yearly.params, 5, random_state=1), expected)
    with pytest.raises(TypeError, match="Give only one"):
        yearly.simulate(5, random_state=1, rng=2)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_misspelt_keyword_is_named(case):
    results = case.results
    model, params = results.model, results.params
    for name in ("smooth", "filter", "loglike", "loglikeobs", "score", "score_obs", "hessian"):
        with pytest.raises(TypeError, match="transformd.*Did you mean 'transformed'"):
            getattr(model, name)(params, transformd=True)
    with pytest.raises(TypeError, match="alpah.*Did you mean 'alpha'"):
        results.summary(alpah=0.1)
    assert model.loglike(params, complex_step=False) == pytest.approx(results.llf)
    assert model.smooth(params, cov_kwds={}).llf == pytest.approx(results.llf)
