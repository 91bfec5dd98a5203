"""Gaussian data at points, against one dense joint Gaussian and against known maxima."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.errors import InputError
from pystem.solvers.statespace import field_system as smoothers
from pystem.solvers.statespace.smoother import Smoother
from tests.models.field import cases
from tests.models.field.cases import KEYS, moments
from tests.oracles import numerical_gradient

VALUES = cases.TRUTH | {"nugget_var": 0.15}
SMOOTHERS = {
    Smoother: (5, 0.2),
    smoothers.SteppedSmoother: (14, 0.2),
    smoothers.ModalSmoother: (14, 0.0),
}
TIMES, NEW_PLACES = 9, 3


def build(table, **options):
    return pystem.FieldModel.from_formula("z ~ wind", table, **KEYS, **options)


def problem(smoother):
    """All cells, and those that the model gets: without the last places and two times."""
    sites, gaps = SMOOTHERS[smoother]
    table = cases.simulated(sites + NEW_PLACES, TIMES + 2, gaps=gaps, nugget=0.15)
    inside = (table["site"] < sites) & (table["time"] < TIMES)
    table.loc[~inside | (table["time"] == 3), "z"] = np.nan
    return table, table[inside]


def dense(table, values, start="stationary"):
    beta = np.array([values["Intercept"], values["wind"]])
    cov = cases.field_cov(table, values, start=start)
    errors = values.get("nugget_var", 0.0)
    return cases.Dense(table["z"].to_numpy(), cases.regressors(table), beta, cov, errors)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(
    ("start", "persistence"), [("stationary", 0.7), ("stationary", -0.4), ("zero", 1.1)]
)
def test_likelihood_kriging_and_forecasts_are_the_dense_ones(smoother, start, persistence):
    (table, data), values = problem(smoother), VALUES | {"persistence": persistence}
    results, oracle = build(data, start=start).smooth(values), dense(table, values, start)
    assert type(results.__fit__.posterior.smoothing.smoother) is smoother
    assert results.llf == pytest.approx(oracle.llf, abs=1e-9)
    assert results.llf_obs.sum() == pytest.approx(oracle.llf, abs=1e-9)
    expected = oracle.krige()
    assert_allclose(moments(results.krige(table)), expected, atol=1e-10)
    measured = results.krige(table, kind="observation")["mean_se"]
    assert_allclose(measured**2, expected[:, 1] ** 2 + 0.15)
    assert_allclose(np.ravel(results.smoothed_signal_se), expected[data.index, 1])


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_states_are_those_of_statsmodels_filter(smoother):
    results = build(problem(smoother)[1]).smooth(VALUES)
    results.model.ssm.tolerance = 0
    theirs = results.model.ssm.smooth()
    for given in ("predicted", "filtered", "smoothed"):
        for name in (f"{given}_state", f"{given}_state_cov"):
            assert_allclose(getattr(results, name), getattr(theirs, name), atol=1e-10)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("start", ["stationary", "zero"])
def test_the_score_is_the_dense_likelihoods_slope(smoother, start):
    table, data = problem(smoother)
    at = np.array(list(VALUES.values()))
    slopes = numerical_gradient(
        lambda x: dense(table, dict(zip(VALUES, x, strict=True)), start).llf, at
    )
    assert_allclose(build(data, start=start).score(at), slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_without_a_nugget_kriging_returns_the_data(smoother):
    table, data = problem(smoother)
    results, oracle = build(data, nugget=False).smooth(cases.TRUTH), dense(table, cases.TRUTH)
    # The errors keep 1e-8 of the field's variance, and so 1e-4 of its standard deviation.
    assert results.llf == pytest.approx(oracle.llf, rel=1e-6)
    kriged = moments(results.krige(table))
    assert_allclose(kriged[:, 0], oracle.krige()[:, 0], atol=1e-6)
    assert_allclose(kriged[:, 1], oracle.krige()[:, 1], atol=1e-4)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("start", ["stationary", "zero"])
def test_extending_continues_the_field(smoother, start):
    table, data = problem(smoother)
    early = build(data[data["time"] < 5], start=start).smooth(VALUES)
    later, whole = early.extend(data[data["time"] >= 5]), early.append(data[data["time"] >= 5])
    assert early.llf + later.llf == pytest.approx(dense(table, VALUES, start).llf)
    places = table[table["time"] >= 5]
    assert_allclose(moments(later.krige(places)), moments(whole.krige(places)))


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_plain_em_climbs_and_rests_at_the_maximum(gaps):
    model = build(cases.simulated(12, 40, gaps=gaps, nugget=0.3))
    best, climb = model.fit(), model.fit(method="plain_em", maxiter=15)
    assert (np.diff(climb.mle_retvals["llf_path"]) > 0).sum() == 15
    assert climb.llf < best.llf
    assert np.abs(model.score(best.params) * best.bse).max() < 0.01
    rested = model.fit(best.params, method="plain_em", maxiter=3)
    assert_allclose(rested.params, best.params, rtol=1e-4)


def test_noise_free_data_put_the_nugget_at_its_boundary():
    table = cases.simulated(14, 30, seed=1)
    free, without = build(table).fit(), build(table, nugget=False).fit()
    assert free.mle_retvals["converged"]
    assert without.mle_retvals["converged"]
    assert free.llf >= without.llf - 1e-4
    assert free.params["nugget_var"] < 0.01


def test_new_york_reaches_the_known_maximum(shared):
    data = pd.read_csv(shared / "data" / "ny_ozone.csv", parse_dates=["date"])
    results = pystem.FieldModel.from_formula(
        "np.sqrt(ozone) ~ max_temp + wind + humidity",
        data,
        site="station",
        time="date",
        coords=["lon", "lat"],
        distance="great_circle",
    ).fit()
    assert results.llf == pytest.approx(-1115.42034, abs=1e-4)
    assert_allclose(results.params.iloc[4:], [0.74567, 0.44417, 270.94, 0.048247], rtol=2e-4)


def test_complete_data_need_no_matrix_for_each_time():
    sites, times = 150, 300
    table = cases.simulated(sites, times, gaps=0.0)
    model = build(table)
    tracemalloc.start()
    results = model.smooth(VALUES)
    results.krige(table.head(5).drop(columns="time"))
    assert np.isfinite(results.smoothed_signal_se).all(axis=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * times * sites**2 / 2


def test_two_stations_at_one_place():
    table = cases.simulated(5, 20, nugget=0.15)
    table.loc[table["site"] == 4, ["x", "y"]] = table.loc[1, ["x", "y"]].to_numpy(float)
    results = build(table).fit()
    oracle = dense(table, results.params)
    assert results.mle_retvals["converged"]
    assert results.llf == pytest.approx(oracle.llf)
    assert_allclose(moments(results.krige(table)), oracle.krige())
    with pytest.raises(InputError, match="sites 1 and 4 are at the same place"):
        build(table, nugget=False).fit()


def test_units_change_nothing_else():
    table = cases.simulated(12, 40, nugget=0.3)
    scaled = table.assign(z=1e4 * table["z"], x=1e3 * table["x"], y=1e3 * table["y"])
    factors = [1e4, 1e4, 1, 1e8, 1e3, 1e8]
    assert_allclose(build(scaled).fit().params, build(table).fit().params * factors, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nugget": 0.1}, "fix_params"),
        ({"start": "diffuse"}, '"stationary" or "zero"'),
        ({"family": "gamma"}, "family must be one of"),
        ({"exposure": "size"}, 'belongs to family="poisson"'),
        ({"reference": "a"}, "needs source too"),
        ({"source": "wind"}, "one source"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        build(cases.simulated(4, 5), **options)
