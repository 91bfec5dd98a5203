"""Predictions that the data cannot support get a warning, and a right number where there is one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.errors import InputError, PystemWarning, TooLargeError
from pystem.parts import Field, Nugget
from tests.predict.north import (
    BERLIN,
    DAY,
    FIGURES,
    KEYS,
    SIGNAL,
    model,
    north,
    silence,
    started,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)


@pytest.mark.parametrize("zone", [0, 1])
def test_a_level_of_zeros_is_named_and_predicts_none(zone):
    table = north(5).assign(zone=lambda d: d["k"] % 3)
    table["n"] = table["pm10"] // 5 * (table["zone"] != zone)
    with pytest.warns(PystemWarning, match=f"n is 0 in the level {zone} of C.zone."):
        results = model("n ~ C(zone)", table, SIGNAL, family="poisson").fit(cov_type="none")
    assert "no bound" in str(results.summary())
    rest = model("n ~ C(zone)", table[table["zone"] != zone], SIGNAL, family="poisson").fit()

    def at(fit, zone):
        return fit.krige(BERLIN | {"zone": [zone]}, times="2005-01-03", scale="original")

    assert at(results, zone)["mean"].item() < 1e-3
    assert_allclose(at(results, 2)[FIGURES], at(rest, 2)[FIGURES], rtol=0.02)


def test_a_level_below_its_limit_is_named_and_predicted_below_it():
    table = north(5).assign(low=lambda d: d["k"] % 3 == 1)
    table = table.assign(zone=table["low"] * 1.0, pm10=table["pm10"].mask(table["low"], 8))
    with pytest.warns(PystemWarning, match="below the detection limit in the cells with zone = 1"):
        results = model("np.log(pm10) ~ zone", table, below_limit="low").fit(cov_type="none")
    assert (results.krige(BERLIN | {"zone": [1]}, scale="original")["mean"] < 8).all()
    with pytest.warns(PystemWarning, match="in the whole of the data"):
        model("pm10 ~ 1", north(3).assign(low=True), below_limit="low").fit(maxiter=1)


def test_a_covariate_in_other_units_is_noticed_on_every_route():
    table = north().assign(height=lambda d: d["altitude_m"] / 1000, wind=lambda d: d["u"])
    results = started("pm10 ~ height + wind", table)
    with silence():
        results.krige(BERLIN | {"height": [0.035], "wind": [1.5]})
    for ask in (results.krige, results.components, results.simulate_conditional):
        with pytest.warns(PystemWarning, match="'height' is 35 at row 0 of newdata"):
            ask(BERLIN | {"height": [35], "wind": [0.5]}, times=DAY)
    with pytest.warns(PystemWarning, match="'wind' is 40 at station"):
        results.forecast(1, exog={"wind": 40})


def test_means_that_a_large_variance_makes_absurd_are_noticed():
    built = model("np.log1p(pm10) ~ 1", north(), [Field("walk"), *SIGNAL, Nugget()])
    start = dict(zip(built.param_names, built.start_params, strict=True))
    results = built.smooth(start | {"field_walk.var": 0.2})
    late = {"times": "2005-02-15", "scale": "original"}
    with silence():
        results.krige(BERLIN, times=DAY, scale="original")
        results.krige(BERLIN, times=late["times"])
    with pytest.warns(PystemWarning, match="leave the range of the data by far"):
        results.krige(BERLIN, **late)
    with pytest.warns(PystemWarning, match="leave the range of the data by far"):
        results.get_forecast(32, scale="original")


def test_a_count_for_a_small_exposure_is_not_taken_for_absurd():
    table = north(4).assign(n=lambda d: d["pm10"] // 1, people=1e5)
    results = started("n ~ 1", table, SIGNAL, family="poisson", exposure="people")
    with silence():
        results.krige(BERLIN | {"people": [1]}, kind="observation")


def test_one_station_does_not_map_in_silence():
    table = north(31).query("k == 0")
    results = model("np.log1p(pm10) ~ 1", table, None).fit()
    with silence():
        results.krige(table.head(1))
    with pytest.warns(PystemWarning, match="All the data come from one place"):
        results.krige(BERLIN, times=DAY)


def test_a_cell_that_has_a_stations_number_is_noticed():
    results = model("pm10 ~ 1", north(4), site="k").fit()
    with pytest.warns(PystemWarning, match="name a fitted k but lie elsewhere"):
        results.krige({"k": [0, 1], "x_km": [400.0, 400.0], "y_km": [5700.0, 5710.0]})


@pytest.mark.parametrize("statistic", ["mean", "max"])
def test_students_tails_do_not_ruin_an_aggregate(statistic):
    built = model("np.log1p(pm10) ~ 1", north(), SIGNAL, family="student_t")
    results = built.smooth([*built.start_params[:-2], 0.1, 1.0])
    days = results.krige(BERLIN, kind="observation", scale="original", exceed=20)
    asked = {"over": "all", "kind": "observation", "rng": 0}
    figure = results.aggregate(BERLIN, statistic=statistic, **asked).iloc[0]
    assert figure["mean_se"] < days["mean_se"].max() * 1.5
    if statistic == "mean":
        assert abs(figure["mean"] - days["mean"].mean()) < 4 * figure["mc_se"]
    with np.errstate(over="ignore"):
        count = results.aggregate(BERLIN, statistic="count", above=20, **asked).iloc[0]
    assert abs(count["mean"] - days["exceedance"].sum()) < 4 * count["mc_se"]


@pytest.mark.parametrize("kind", ["signal", "observation"])
@pytest.mark.parametrize(
    ("response", "family", "inverse"),
    [("log1p", "gamma", np.expm1), ("sqrt", "tweedie", np.square)],
)
def test_the_original_scale_undoes_a_transform_under_a_link(response, family, inverse, kind):
    built = model(f"np.{response}(pm10) ~ 1", north(4), SIGNAL, family=family)
    params = pd.Series(built.start_params, built.param_names)
    params[params.index.str.endswith(".var")] = 0.005
    results, asked = built.smooth(params), {"times": "2005-01-03", "kind": kind}
    drawn = results.simulate_conditional(BERLIN, 20_000, rng=0, **asked).values.ravel()
    drawn = inverse(np.exp(drawn) if kind == "signal" else drawn)
    found = results.krige(BERLIN, scale="original", **asked).iloc[0]
    assert abs(found["mean"] - drawn.mean()) < 4 * drawn.std() / np.sqrt(len(drawn))
    assert_allclose(found["mean_se"], drawn.std(), rtol=0.05)
    assert_allclose(found["mean_ci_upper"], np.quantile(drawn, 0.975), rtol=0.03)


def test_a_period_that_is_covered_in_part_is_named_wherever_it_lies():
    results = started("np.log1p(pm10) ~ 1", north(90).query("k < 4"))
    asked = {"over": "month", "draws": 40, "rng": 0}
    with pytest.warns(PystemWarning, match="cover the month 2005-02 only in part: 1 of its 28"):
        results.aggregate(BERLIN, times=["2005-01", "2005-02-10", "2005-03"], **asked)
    days = pd.DataFrame({"date": pd.date_range("2005-01-01", "2005-03-31")})
    long = days.merge(pd.DataFrame(BERLIN), how="cross")
    with silence():
        results.aggregate(long, **asked)
    with pytest.warns(PystemWarning, match="2005-02 only in part: 2 of its 28"):
        results.aggregate(long.drop(index=range(33, 59)), regions="all", **asked)


@pytest.mark.parametrize("term", ["wind", "offset(wind)"])
def test_a_figure_without_some_cells_says_so(term):
    table = north().assign(wind=lambda d: d["u"]).query("k != 0 or date < '2005-01-05'")
    results = started(f"np.log1p(pm10) ~ {term}", table)
    with pytest.warns(PystemWarning, match="count in no figure, because 'wind' is unknown"):
        found = results.aggregate(None, over="all", statistic="sum", kind="observation", draws=40)
    assert_allclose(found["mean"].iloc[0], table.query("k == 0")["pm10"].sum())
    assert found["mean"].notna().all()


@pytest.mark.parametrize(("statistic", "total"), [("mean", False), ("sum", False), ("mean", True)])
def test_a_person_who_moves_is_weighted_by_days(statistic, total):
    table = north().assign(pm10=lambda d: d["pm10"] * np.where(d["k"] == 1, 4, 1))
    results = started("pm10 ~ 1", table)
    homes = table.query("(k == 0 and date < '2005-01-13') or (k == 1 and date >= '2005-01-13')")
    asked = {"over": "all", "regions": "id", "statistic": statistic, "total": total, "rng": 0}
    found = results.aggregate(homes.assign(id="Ann"), **asked).iloc[0]
    assert abs(found["mean"] - results.krige(homes)["mean"].agg(statistic)) < 4 * found["mc_se"]


@pytest.mark.parametrize("kind", [pystem.StemModel, pystem.FieldModel])
def test_the_papers_models_warn_of_figures_over_time(kind):
    table = north(60).query("k < 12")
    table = table.assign(y=np.log1p(table["pm10"]) + table["k"] % 2)
    built = kind.from_formula("y ~ 1", table, **KEYS)
    fading = next(name for name in built.param_names if name.startswith(("transition", "persist")))
    results = built.fit_constrained({fading: 0.5}, cov_type="none")
    with pytest.warns(PystemWarning, match="lasting ways.*SpaceTimeModel"):
        results.aggregate(BERLIN, over="all", draws=40)
    with silence():
        results.aggregate(BERLIN, regions="all", times=DAY, draws=40)


def test_a_censored_fit_is_compared_with_a_plain_one_on_the_detected_values():
    table = north(4).assign(low=lambda d: d["pm10"] < 10, pm10=lambda d: d["pm10"].clip(lower=10))
    fits = [model("np.log(pm10) ~ 1", table, **more).fit() for more in ({"below_limit": "low"}, {})]
    with pytest.warns(PystemWarning, match="take as censored"):
        found = pystem.compare_models(fits, folds=2, rng=0)
    assert found["aic"].isna().all()
    assert found["count"].tolist() == [(~table["low"] & table["pm10"].notna()).sum()] * 2
    plain = fits[1].cross_validate(folds=2, rng=0).predictions.merge(table.query("not low"))
    assert_allclose(found["log_score"].iloc[1], plain["log_score"].mean())


def test_criteria_that_are_undefined_say_why():
    table = north(3).assign(pm10=lambda d: (d["pm10"] - 10).clip(lower=0))
    fits = {name: model(f"np.{name}(pm10) ~ 1", table).fit() for name in ("sqrt", "log1p")}
    with pytest.warns(PystemWarning, match="NaN for 'sqrt': its transform has no finite slope"):
        found = pystem.compare_models(fits, folds=2, scale="original", rng=0)
    assert found["aic"].isna().tolist() == [True, False]


def test_a_response_is_no_covariate_of_another_that_shares_its_parts():
    table = north(5).assign(y=lambda d: np.log1p(d["pm10"]), z=lambda d: d["y"] + d["u"]).dropna()
    with pytest.raises(InputError, match="'z.y'.*correlations"):
        model(["y ~ 1", "z ~ y"], table, [Field("ar1"), Nugget()]).fit()
    apart = [kind(responses=name) for kind in (Field, Nugget) for name in "yz"]
    results = model(["y ~ 1", "z ~ y"], table, apart).fit()
    assert abs(results.params["z.y"] - 1) < 4 * results.bse["z.y"]


def test_blocks_have_a_variogram_for_each_response():
    table = north(5).assign(other=lambda d: d["pm10"] * (1 + d["u"]))
    formulas = ["np.log1p(pm10) ~ 1", "np.log1p(other) ~ 1"]
    exact, blocks = (
        started(formulas, table),
        model(formulas, table, solver=pystem.Blocks(size=8, neighbors=8)),
    )
    for name in ("pm10", "other"):
        found = blocks.smooth(exact.params).variogram(response=name)
        pd.testing.assert_frame_equal(found, exact.variogram(response=name))


def test_a_region_that_is_too_large_for_the_memory_is_refused(monkeypatch):
    results, places = started("pm10 ~ 1", north(2)), np.random.default_rng(0).random((20_000, 2))
    cells = pd.DataFrame([400, 5700] + 300 * places, columns=KEYS["coords"])
    monkeypatch.setattr("pystem._memory.available_memory", lambda: 2**24)
    with pytest.raises(TooLargeError, match="joint draw at 20,000 places"):
        results.aggregate(cells, over="all", regions="all", draws=40)


def test_a_ratio_that_runs_away_on_the_sphere_names_a_projection():
    places = np.random.default_rng(0).uniform([5, 47], [15, 55], (40, 2))
    table = pd.DataFrame(places, columns=["lon", "lat"]).merge(
        pd.Series(range(6), name="t"), "cross"
    )
    table["y"] = np.sin(table["lat"] + table["t"]) + np.random.default_rng(1).normal(0, 0.1, 240)
    parts, keys = [Field(anisotropic=True), Nugget()], {"time": "t", "coords": ["lon", "lat"]}
    built = model("y ~ 1", table, parts, site=None, distance="great_circle", **keys)
    with pytest.warns(PystemWarning, match="ratio has run away.*project the coordinates"):
        built.fit(cov_type="none")
