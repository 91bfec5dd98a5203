"""Fitting a SpaceTimeModel: its default parts, its maxima, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import pystem
from pystem.errors import InputError
from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
from tests.models.spacetime.cases import COLUMNS, FORMULA, Dense, new_rows, table

GERMAN = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
NETWORK = [
    *("field_ar1", "common_ar1", "common_ar1_center_height", "site_ar1"),
    *("field_permanent", "site_permanent", "nugget"),
]


def build(data=None, formula=FORMULA, **options):
    data = table() if data is None else data
    return pystem.SpaceTimeModel.from_formula(formula, data, **(COLUMNS | options))


def simulated(parts, params, seed=0, **size):
    data = table(seed, **size)
    cov = Dense(data, parts).cov(params, data, data)
    return data.assign(z=np.linalg.cholesky(cov) @ data.z)


@pytest.mark.parametrize(
    ("dropped", "llf"), [(None, 1378.483), ("common_ar1_center_altitude_m", 818.017)]
)
def test_the_known_maxima_on_the_german_data(dropped, llf):
    data, formula = pystem.datasets.german_pm10(), "np.log1p(pm10) ~ altitude_m"
    parts = pystem.SpaceTimeModel.from_formula(formula, data, **GERMAN).parts
    parts.pop(dropped, None)
    results = pystem.SpaceTimeModel.from_formula(formula, data, **GERMAN, parts=parts).fit()
    assert results.mle_retvals["converged"]
    assert abs(results.llf - llf) < 0.01
    assert_allclose(results.bse["altitude_m"], 0.073e-3 if dropped else 0.101e-3, atol=1e-6)


PARTS = {"f": Field("ar1"), "g": Group("crew"), "noise": Nugget()}
TRUTH = {"f.var": 1.0, "f.range": 4.0, "f.persistence": 0.6, "g.var": 0.5, "noise.var": 0.3}


@pytest.mark.parametrize("method", ["quasi_newton", "em", "lbfgs"])
def test_every_method_reaches_the_maximum_of_the_dense_likelihood(method):
    data = simulated(PARTS, TRUTH, sites=8, times=12)
    results, dense = build(data, parts=PARTS).fit(method=method), Dense(data, PARTS)
    assert results.mle_retvals["converged"]
    bounds = [(None, None)] * 3 + [(1e-9, None), (1e-3, None), (-0.99, 0.99)] + [(1e-9, None)] * 2
    best = minimize(
        lambda x: -dense.llf(pd.Series(x, results.params.index)), results.params, bounds=bounds
    )
    assert abs(results.llf + best.fun) < 1e-3


def test_a_plain_em_step_moves_a_variance_to_its_expected_square():
    data = simulated(PARTS, TRUTH, kept=1)
    model = build(data, parts=PARTS)
    params = pd.Series([0, 0, 0, *TRUTH.values()], model.param_names)
    with pytest.warns(Warning, match="did not converge"):
        moved = model.fit(params, method="plain_em", maxiter=1).params
    mean, cov = Dense(data, PARTS).predict(params, data, ["noise"], False, uncertain=False)
    assert_allclose(moved["noise.var"], np.mean(mean**2 + cov.diagonal()))


def test_a_variance_at_zero_is_reported_and_is_no_failure():
    data = table(sites=8, times=12, kept=1)
    data["z"] -= data.groupby("station").z.transform("mean")
    results = build(data, "z ~ 1", parts=[Site("permanent"), Nugget()]).fit()
    assert results.mle_retvals["converged"]
    assert results.mle_retvals["boundary"] == ["site_permanent.var"]
    assert_allclose(results.params["nugget.var"], np.mean(data.z**2), rtol=5e-3)
    assert "At a boundary" in str(results.summary())


def test_the_default_parts_suit_the_data():
    data = table(times=60)
    assert list(build(data).parts) == NETWORK
    assert list(build(data, "z ~ C(station)").parts) == [*NETWORK[:2], "site_ar1", "nugget"]
    assert "common_ar1" not in build(data, "z ~ C(day)").parts
    assert list(build(data[data.day == 0], "z ~ 1", time=None).parts) == ["field", "nugget"]
    assert list(build(data[data.station == "s0"], "z ~ 1").parts) == ["common_ar1", "nugget"]
    hourly = data.assign(day=pd.Timestamp("2020-03-01") + pd.to_timedelta(data.day, "h"))
    assert any(part.memory == Cycle("24h") for part in list(build(hourly).parts.values())[:-1])
    moving = data.assign(x=data.x + np.linspace(0, 1, len(data)))
    assert not [key for key in build(moving, site=None).parts if key.startswith("site")]


@pytest.mark.parametrize("time", ["day", None])
def test_places_that_never_repeat(time):
    data = table(sites=40, times=1, kept=1).assign(day=np.arange(40) % 4 * 2 * (time is not None))
    parts = {"f": Field("ar1" if time else None), "noise": Nugget()}
    model = build(data.drop(columns="station"), site=None, time=time, time_step=1, parts=parts)
    params = pd.Series(0.6, model.param_names)
    assert_allclose(model.loglike(params), Dense(data, parts).llf(params))
    assert model.fit().llf > model.loglike(params)


@pytest.mark.parametrize(
    ("formula", "parts", "message"),
    [
        (FORMULA, [Site(), Nugget()], "'nugget'.*from the part 'site'"),
        (FORMULA, {"a": Site("permanent"), "b": Group("station"), "n": Nugget()}, "'b'.*part 'a'"),
        (FORMULA, [Common("permanent"), Nugget()], "'common_permanent'.*the regression"),
        ("z ~ C(station)", [Field("permanent"), Nugget()], "'field_permanent'.*the regression"),
        (FORMULA, {"fast": Common(Cycle(1))}, "part 'fast'.*two time steps"),
        (FORMULA, {"slope": Common(by="rain")}, "part 'slope'.*'rain'"),
        (FORMULA, {"slope": Common(by="C(kind)")}, "part 'slope'.*one column"),
        (FORMULA, {"f": Field(extra_axes="wind")}, "part 'f'.*one value at each site"),
        (FORMULA, {"g": Group("ship")}, "part 'g'.*'ship'"),
        (FORMULA, [Field], "list or a dict of parts"),
        (FORMULA, [], "list or a dict of parts"),
        (FORMULA, [Common()], "Add a Nugget"),
    ],
)
def test_bad_parts_are_named(formula, parts, message):
    with pytest.raises(InputError, match=message):
        build(formula=formula, parts=parts).fit()


def test_holding_one_of_two_like_parts_is_enough():
    model = build(parts=[Site(), Nugget()])
    assert model.fit_constrained({"nugget.var": 0.1}).mle_retvals["converged"]


def test_new_data_that_lack_a_parts_column():
    model = build(formula="z ~ 1", parts={"slope": Site(by="wind"), "noise": Nugget("kind")})
    results, new = model.smooth(model.start_params), new_rows(table())
    with pytest.raises(InputError, match="part 'slope'.*'wind'"):
        results.krige(new.drop(columns="wind"))
    with pytest.raises(InputError, match="part 'noise'.*'coastal'"):
        results.krige(new.assign(kind="coastal"), kind="observation")
    assert results.krige(new.drop(columns="kind")).equals(results.krige(new))


def test_a_term_keeps_its_coding_and_the_callers_names():
    data, scale = table(), 3.0
    parts = {"s": Common("ar1", by="center(scale * height)"), "noise": Nugget()}
    model = pystem.SpaceTimeModel.from_formula(FORMULA, data, **COLUMNS, parts=parts)
    params, new = pd.Series(0.5, model.param_names), new_rows(data)
    plain = [rows.assign(h=scale * (rows.height - data.height.mean())) for rows in (data, new)]
    dense = Dense(plain[0], parts | {"s": Common("ar1", by="h")})
    results = model.smooth(params)
    assert_allclose(results.krige(new)["mean"], dense.predict(params, plain[1])[0])
    assert results.cross_validate("time", 2).predictions["mean"].notna().all()


def test_an_area_is_the_mean_of_its_points_without_their_own_parts():
    parts = {"f": Field("ar1", anisotropic=True), "s": Site("permanent"), "noise": Nugget()}
    data = table()
    model = build(data, parts=parts)
    params = pd.Series(model.start_params, model.param_names)
    box = {"x_min": 2, "x_max": 5, "y_min": 3, "y_max": 4, "height": 1, "wind": 0, "day": 3}
    area = model.smooth(params).krige(pd.DataFrame([box]))
    nodes = (np.arange(45) + 0.5) / 15
    points = pd.DataFrame([box | {"x": 2 + x, "y": 3 + y} for x in nodes for y in nodes[:15]])
    mean, cov = Dense(data, parts).predict(params, points, ["f"])
    # The midpoint rule with cells of 1/15 errs by about their square.
    assert_allclose(
        area[["mean", "mean_se"]].iloc[0], [mean.mean(), cov.mean() ** 0.5], atol=1 / 225
    )


def test_every_kind_of_part_is_saved_and_loaded(tmp_path):
    parts = {
        "f": Field(
            Cycle(3), by="center(wind)", correlation=pystem.Matern(1.5), extra_axes="height"
        ),
        "s": Site("walk"),
        "g": Group("crew"),
        "y": Latent("1 + height", transition=[0.5, 0.2]),
        "noise": Nugget("kind"),
    }
    data = table()
    model = build(data[data.day < 5], parts=parts)
    results = model.smooth(model.start_params).extend(data[data.day >= 5])
    pystem.save(results, tmp_path / "fit.pystem")
    loaded, new = pystem.load(tmp_path / "fit.pystem"), new_rows(data, days=(5, 8))
    assert repr(loaded.model.parts) == repr(parts)
    assert loaded.llf == results.llf
    assert loaded.krige(new, kind="observation").equals(results.krige(new, kind="observation"))


def test_a_stored_term_runs_no_code_without_consent(tmp_path):
    model = build(parts=[Common(by="I(wind.map(abs))"), Nugget()])
    pystem.save(model.smooth(model.start_params), tmp_path / "fit.pystem")
    with pytest.raises(InputError, match="trust=True"):
        pystem.load(tmp_path / "fit.pystem")


def test_by_default_a_year_without_a_survey_is_not_predicted():
    rng = np.random.default_rng(0)
    tows = pd.DataFrame(rng.uniform(1, 9, (30, 4)), columns=["x", "y", "depth", "z"])
    tows["year"] = np.repeat([2011, 2012, 2014], 10)
    cells, keys = tows[["x", "y", "depth"]][:3], {"time": "year", "coords": ["x", "y"]}

    def results(formula):
        model = pystem.SpaceTimeModel.from_formula(formula, tows, **keys, parts=[Field(), Nugget()])
        return model.smooth(model.start_params)

    levels = results("z ~ C(year) + depth")
    index = levels.aggregate(cells, regions="all", rng=0)
    assert index.equals(levels.aggregate(cells, regions="all", times=[2011, 2012, 2014], rng=0))
    assert list(levels.krige(cells)["year"].unique()) == [2011, 2012, 2014]
    with pytest.raises(InputError, match=r"level\(s\) 2013 of"):
        levels.krige(cells, times=2013)
    assert 2013 in results("z ~ year + depth").krige(cells)["year"].to_numpy()


def test_a_part_without_variance_leaves_its_other_parameters_open():
    data = table()
    data["z"] -= data.groupby(COLUMNS["time"])["z"].transform("mean")
    results = build(data, "z ~ 1", parts={"all": Common("ar1"), "noise": Nugget()}).fit()
    assert "all.var" in results.mle_retvals["boundary"]
    assert np.isnan(results.bse["all.persistence"])
    assert_allclose(
        results.bse["noise.var"],
        results.params["noise.var"] * np.sqrt(2 / data["z"].count()),
        rtol=0.01,
    )
