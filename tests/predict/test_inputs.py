"""Labels, columns and times of new data: what is known is used, and nothing is made up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.data.columns import match_labels
from pystem.errors import InputError, PystemWarning
from pystem.parts import Common, Field, Group, Nugget, Site
from tests.predict.north import BERLIN, DAY, FIGURES, PARTS, SIGNAL, north, silence, started


@pytest.mark.parametrize(
    ("values", "levels", "positions"),
    [
        (["101", 102.0, "Berlin", None], [101, 102], [0, 1, -1, -1]),
        ([101, 7.0, 8], ["101", "007"], [0, 1, -1]),
        (["1", "01"], ["01"], [-1, 0]),
        ([1], ["01", "1"], [1]),
        ([" deni063", "x"], ["DENI063"], [0, -1]),
        (["a", "A"], ["A"], [-1, 0]),
        (["ab"], ["Ab", "aB"], [-1]),
        ([1, "false"], [False, True], [1, 0]),
    ],
)
def test_labels_match_across_types_and_letter_case(values, levels, positions):
    assert match_labels(values, levels).tolist() == positions


def numbered():
    table = north().assign(station=lambda d: 100 + d["k"], region=lambda d: d["k"] % 3)
    return table.assign(pm10=table["pm10"] * np.where(table["k"] == 1, 4, 1))


@pytest.mark.parametrize("how", ["Station", "as text", "without names"])
def test_a_fitted_site_is_no_new_place(how):
    table, named = numbered(), {"site": None} if how == "without names" else {}
    results = started("np.log1p(pm10) ~ 1", table, [*PARTS, Group("region")], **named)
    row = table.query("k == 1 and date == @DAY")[["station", "x_km", "y_km", "date"]]
    filled = results.fill_gaps(kind="signal").merge(row.drop(columns="station"))
    asked = {
        "Station": row.rename(columns=str.title),
        "as text": row.astype({"station": str}),
        "without names": row.drop(columns="station"),
    }[how]
    assert_allclose(results.krige(asked)[FIGURES], filled[FIGURES])


@pytest.fixture(scope="module")
def vessels():
    table = north().assign(vessel=lambda d: 1 + (3 * d["u"]).astype(int), wind=lambda d: d["u"])
    table["pm10"] *= 2.0 ** table["vessel"]
    parts = [*PARTS, Group("vessel"), Common("permanent", by="wind")]
    return table, started("np.log1p(pm10) ~ 1", table, parts)


def test_a_group_of_another_type_is_the_same_group(vessels):
    table, results = vessels
    at = lambda fit, vessel: fit.krige(BERLIN | {"vessel": [vessel], "wind": [0.5]}, times=DAY)  # noqa: E731
    assert_allclose(at(results, "1")[FIGURES], at(results, 1)[FIGURES])
    assert at(results, 1)["mean"].item() < at(results, 9)["mean"].item() - 0.3
    later = table[table["date"] == DAY].assign(date=pd.Timestamp("2005-01-15"))
    assert results.append(later.astype({"vessel": str})).llf == results.append(later).llf


@pytest.mark.parametrize("where", ["file", "set"])
def test_the_command_reads_the_columns_of_parts(vessels, where, tmp_path):
    results, fit, out = vessels[1], tmp_path / "f.pystem", tmp_path / "out.csv"
    pystem.save(results, fit)
    places = pd.DataFrame(BERLIN | {"vessel": [1], "wind": [0.5]})
    given = places if where == "file" else places.drop(columns=["vessel", "wind"])
    given.to_csv(tmp_path / "p.csv", index=False)
    flags = [
        "--times",
        DAY,
        "--out",
        str(out),
        *["--set", "vessel=1", "wind=0.5"] * (where == "set"),
    ]
    assert main(["krige", str(fit), str(tmp_path / "p.csv"), *flags]) == 0
    assert_allclose(pd.read_csv(out)[FIGURES], results.krige(places, times=DAY)[FIGURES])


def test_a_raster_of_a_groups_classes_gives_the_commonest(vessels, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    classes = np.tile([[1, 1], [1, 3]], (2, 2)).astype("int16")
    corner = rasterio.transform.from_origin(790, 5830, 1, 1)
    system, shape = "+proj=utm +zone=32 +units=km", {"width": 4, "height": 4, "count": 1}
    raster, fit, out = (str(tmp_path / name) for name in ("v.tif", "f.pystem", "out.csv"))
    with rasterio.open(raster, "w", transform=corner, crs=system, dtype="int16", **shape) as file:
        file.write(classes, 1)
    pystem.save(vessels[1], fit)
    flags = ["--spacing", "2", "--crs", system, "--set", "wind=0.5", "--times", DAY, "--out", out]
    assert main(["krige", fit, "--raster", f"vessel={raster}", *flags]) == 0
    found = pd.read_csv(out)
    expected = vessels[1].krige(found[["x_km", "y_km"]].assign(vessel=1, wind=0.5), times=DAY)
    assert_allclose(found[FIGURES], expected[FIGURES])


def test_an_unknown_slope_is_not_zero():
    table = north().assign(wind=lambda d: 1 + d["u"])
    gap = (table["k"] == 4) & (table["date"] == DAY)
    results = started("pm10 ~ 1", table[~gap], [*PARTS, Site("permanent", by="wind")])
    with pytest.warns(PystemWarning, match="stay NaN, because 'wind' is unknown"):
        filled = results.fill_gaps()
    assert (filled["mean"].isna() == ~filled["observed"]).all()
    slopes = results.components().query("component == 'site_permanent_wind'")
    assert (slopes["mean"].isna().to_numpy() == ~filled["observed"]).all()
    assert (results.simulate(14, rng=0).isna().to_numpy().ravel() == ~filled["observed"]).all()
    with pytest.raises(InputError, match="Nothing can be forecast: 'wind' is unknown"):
        results.forecast(1)


def test_only_the_sources_that_need_a_column_lack_their_forecasts():
    table = north().assign(humidity=lambda d: 70 + 20 * d["u"], kind=lambda d: d["k"] % 2)
    parts = [*PARTS, Common("permanent", by="humidity", source=1)]
    results = started("pm10 ~ 1", table, parts, source="kind", reference="0")
    whole = results.forecast(1, exog={"humidity": 80.0}).to_numpy()[0]
    with pytest.warns(PystemWarning, match="are NaN: 'humidity' is unknown"):
        some = results.forecast(1).to_numpy()[0]
    assert_allclose(some, np.where(np.arange(len(whole)) % 2, np.nan, whole))
    with silence():
        assert results.fill_gaps(kind="signal")["mean"].notna().all()


def test_an_unknown_level_of_the_nugget_leaves_only_the_error_unknown():
    table = north().assign(method=lambda d: np.where(d["u"] < 0.5, "filter", "beta"))
    gap = (table["k"] == 4) & (table["date"] == DAY)
    results = started("np.log1p(pm10) ~ 1", table[~gap], [*SIGNAL, Nugget(per="method")])
    with pytest.warns(PystemWarning, match="'method' is unknown"):
        cell = results.fill_gaps().merge(table.loc[gap, ["station", "date"]])
    assert_allclose(cell[FIGURES], [[results.krige(table[gap])["mean"].item(), np.nan]])
    with pytest.warns(PystemWarning, match="The errors of .* are NaN"):
        forecast = results.get_forecast(1)
    assert np.isnan(forecast.var_pred_mean).all()
    assert_allclose(forecast.predicted_mean, results.forecast(1, exog={"method": "beta"}))


@pytest.mark.parametrize(("family", "size"), [("poisson", "exposure"), ("binomial", "trials")])
def test_a_stations_own_size_serves_where_the_data_have_it(family, size):
    table = north(5).assign(size=lambda d: (20 + 8 * d["u"]).round(), n=lambda d: d["pm10"] // 5)
    results, row = (
        started("n ~ 1", table, SIGNAL, family=family, **{size: "size"}),
        table.iloc[[30]],
    )
    expected = results.krige(row, kind="observation")[FIGURES]
    assert_allclose(results.krige(row[["station", "date"]], kind="observation")[FIGURES], expected)
    with pytest.raises(InputError, match=f"The {size} is missing .* 2005-01-06"):
        results.krige(row[["station"]], times="2005-01-06", kind="observation")


def test_a_time_before_the_data_is_predicted_as_a_gap_there_would_be():
    table = north(5)
    results = started("np.log1p(pm10) ~ 1", table)
    blank = table.head(1).assign(date=pd.Timestamp("2004-12-30"), pm10=np.nan)
    padded = started("np.log1p(pm10) ~ 1", pd.concat([blank, table])).model.smooth(results.params)
    times = slice("2004-12-30", "2005-01-02")
    expected = padded.krige(BERLIN, times=times)
    pd.testing.assert_frame_equal(results.krige(BERLIN, times=times), expected)
    total = results.aggregate(BERLIN, times=times, over="all", scale="fitted", rng=0)
    assert abs(total["mean"].item() - expected["mean"].mean()) < 4 * total["mc_se"].item()
    with pytest.raises(InputError, match="lies before the data"):
        results.krige(BERLIN, times="1995-01-01")
    with pytest.raises(InputError, match="as a random walk"):
        started("pm10 ~ 1", table, [*PARTS, Field("walk")]).krige(BERLIN, times="2004-12-31")


@pytest.mark.parametrize("days", [14, 365])
def test_a_mistyped_year_is_not_appended(days, tmp_path, capsys):
    table = north(days).query("k < 6")[["station", "date", "x_km", "y_km", "pm10"]]
    last = table["date"] == table["date"].max()
    results, today = started("pm10 ~ 1", table[~last]), table[last].copy()
    today.iloc[-1, 1] += pd.Timedelta(days=300)
    for method in (results.append, results.extend):
        with pytest.raises(InputError, match="300 steps from the nearest other"):
            method(today)
    assert results.append(today, time_step="1 day").nobs == days + 300
    with pytest.raises(InputError, match="must be the fit's own"):
        results.append(today, time_step="1 hour")
    pystem.save(results, fit := tmp_path / "f.pystem")
    today.to_csv(file := tmp_path / "today.csv", index=False)
    assert main(["update", str(fit), str(file)]) == 1
    assert "--time-step" in capsys.readouterr().err
    assert pystem.load(fit).nobs == days - 1


def test_a_surveys_next_year_asks_for_a_new_fit():
    table = north(4).assign(year=lambda d: 2000 + d["date"].dt.day)
    results = started("pm10 ~ C(year)", table.query("year < 2004"), time="year")
    with pytest.raises(InputError, match="2004.*fit one to all the data.*pystem fit"):
        results.append(table.query("year == 2004"), refit=True)


def test_a_month_with_several_visits_is_labelled_by_its_start():
    dates = pd.to_datetime(["2020-01-03", "2020-01-20", "2020-02-11", "2020-02-05", "2020-03-09"])
    table = pd.DataFrame({"station": list("ABABA"), "date": dates, "y": [1.0, 3, 2, 5, 1]})
    table = table.assign(x_km=(table["station"] == "A") * 1.0, y_km=0.0)
    results = started("y ~ 1", table, time_step="month")
    assert results.fill_gaps()["date"].unique().tolist() == list(
        pd.date_range("2020", periods=3, freq="MS")
    )
    assert results.krige({"station": ["A"]}, times="2020-02-17")["date"].item().day == 1


@pytest.mark.parametrize(
    ("name", "ask"),
    [
        ("component", lambda results: results.components()),
        ("observed", lambda results: results.fill_gaps()),
        ("mean", lambda results: results.krige({"mean": ["DEBB053"]})),
        ("expected", lambda results: results.outliers()),
        ("actual", lambda results: results.cross_validate()),
    ],
)
def test_no_column_of_ours_replaces_the_users(name, ask):
    results = started("pm10 ~ 1", north(3).rename(columns={"station": name}), site=name)
    with pytest.raises(InputError, match=f"a column '{name}' of its own"):
        ask(results)


@pytest.mark.parametrize("response", ["I(-np.log10(y))", "I(1 / y)", "I(100 - y)"])
def test_a_limit_is_not_put_on_the_wrong_side(response):
    table = north(3).assign(low=lambda d: d["pm10"] < 12, y=lambda d: d["pm10"].clip(lower=12))
    filled = started(f"{response} ~ 1", table, below_limit="low").fill_gaps()
    assert filled["above_limit"].sum() == table["low"].sum()
    assert "below_limit" not in filled
    assert np.isfinite(started("I(-1 / y) ~ 1", table, below_limit="low").llf)
