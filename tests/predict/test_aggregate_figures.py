"""Periods of the calendar, trends, several statistics, centres of gravity, and their plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pystem
from pystem.cli import main
from pystem.errors import InputError, PystemWarning
from pystem.parts import Field, Nugget
from tests.models.prediction.dense_cases import DATA, FIELD, fitted
from tests.models.stem_cases import KEYS
from tests.predict.test_aggregate import BRUTE, DRAWS, PEOPLE, ROWS, assert_agrees, brute_force

FIGURES = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "mc_se"]
TOWNS = pd.DataFrame({"x": [1.0, 8], "y": [2.0, 5], "town": ["Ash", "Birch"]})


def readings(dates):
    table = pd.DataFrame({"site": ["a", "b"], "x": [0.0, 9], "y": [0.0, 4]})
    table = table.merge(pd.DataFrame({"date": dates}), how="cross")
    return table.assign(z=np.random.default_rng(0).gamma(9, size=len(table)))


def smoothed(table, **options):
    options = {"coords": ["x", "y"], "parts": [Field(), Nugget()]} | options
    model = pystem.SpaceTimeModel.from_formula("z ~ 1", table, site="site", time="date", **options)
    return model.smooth(model.start_params, cov_type="none")


@pytest.mark.parametrize(
    ("over", "first", "last", "rule"),
    [
        ("week", "2020-01-06", "2020-02-02", "W-MON"),
        ("quarter", "2019-10-01", "2020-06-30", "QS"),
        ("season", "2019-12-01", "2020-05-31", "QS-DEC"),
        ("Y-SEP", "2018-10-01", "2020-09-30", "YS-OCT"),
    ],
)
def test_complete_readings_give_pandas_means_of_each_period(over, first, last, rule):
    table = readings(pd.date_range(first, last))
    found = smoothed(table).aggregate(None, over=over, kind="observation", draws=40, rng=0)
    wide = table.pivot(index="date", columns="site", values="z")
    expected = wide.resample(rule, closed="left", label="left").mean().stack()
    assert list(found["date"]) == list(expected.index.get_level_values("date"))
    assert_allclose(found["mean"], expected)


def test_a_partial_season_is_named_and_a_period_without_a_fixed_start_refused():
    results = smoothed(readings(pd.date_range("2020-01-01", "2020-05-31")))
    with pytest.raises(InputError, match="season from 2019-12-01 only in part"):
        results.aggregate(TOWNS, over="season")
    with pytest.warns(PystemWarning, match="season from 2019-12-01 only in part: 60 of its 91"):
        results.aggregate(TOWNS, over="season", times=slice("2020-01", "2020-05"), draws=40)
    for over in ("2M", "B", "Y-XYZ", 7, ["week"]):
        with pytest.raises(InputError, match="over must be"):
            results.aggregate(TOWNS, over=over)


@pytest.mark.parametrize(
    ("dates", "years"),
    [
        (np.array([2001, 2003, 2004, 2008]), np.array([0, 2, 3, 7])),
        (pd.date_range("2020-01-01", periods=4, freq="7D"), np.arange(4) * 7 / 365.25),
    ],
)
def test_a_trend_is_the_change_in_a_year(dates, years):
    table = readings(dates)
    asked = {"over": "all", "statistic": "trend", "kind": "observation", "times": list(dates)}
    found = smoothed(table).aggregate(None, draws=40, **asked)
    assert_allclose(found["mean"], np.polyfit(years, table["z"].to_numpy().reshape(2, 4).T, 1)[0])


def test_the_trend_of_places_with_gaps_agrees_with_brute_force():
    draws, dropped = np.log(brute_force("field", "signal")), [4, 5, 11, 23]
    draws.reshape(BRUTE, -1)[:, dropped] = np.nan
    expected = []
    for own in draws.transpose(2, 1, 0):
        days = np.flatnonzero(~np.isnan(own[:, 0]))
        expected.append(np.polyfit(days / 365.25, own[days], 1)[0])
    asked = {"statistic": "trend", "scale": "fitted", "draws": DRAWS, "rng": 1}
    table = fitted("field").aggregate(ROWS.drop(ROWS.index[dropped]), over="all", **asked)
    assert_agrees(table, np.column_stack(expected))
    with pytest.raises(InputError, match="needs two times"):
        fitted("field").aggregate(ROWS, **asked)


@pytest.mark.parametrize("regions", [{}, {"regions": "district", "weights": "people"}])
def test_several_statistics_come_from_one_set_of_draws(regions):
    rows, asked = ROWS.drop(ROWS.index[4]), {"over": "all", "draws": 40, "rng": 3, **regions}
    statistics = {"mean": "mean", "sum": "sum", "trend": "trend", "0.9": 0.9, "count": "count"}
    table = fitted("field").aggregate(rows, statistic=list(statistics.values()), above=2, **asked)
    assert list(table["statistic"].unique()) == list(statistics)
    for name, statistic in statistics.items():
        above = 2 if name == "count" else None
        alone = fitted("field").aggregate(rows, statistic=statistic, above=above, **asked)
        own = table[table["statistic"] == name].drop(columns="statistic")
        assert_frame_equal(own.reset_index(drop=True), alone.reset_index(drop=True))
    with pytest.raises(InputError, match="name of its own"):
        fitted("field").aggregate(rows, statistic=["mean", "mean"], **asked)


@pytest.mark.filterwarnings("error")
def test_the_centre_of_gravity_agrees_with_brute_force():
    amounts = DATA.assign(amount=np.exp(DATA["z"]))
    results = pystem.FieldModel.from_formula("np.log(amount) ~ wind", amounts, **KEYS).smooth(FIELD)
    names, masses = KEYS["coords"], brute_force("field", "signal") * PEOPLE
    centres = masses @ ROWS[names].to_numpy()[:3] / masses.sum(axis=2, keepdims=True)
    table = results.center_of_gravity(ROWS, weights="people", draws=DRAWS, rng=4)
    assert list(table["coordinate"][:4]) == names * 2
    assert_agrees(table, centres.reshape(BRUTE, -1), lognormal=True)
    with pytest.raises(InputError, match="no place has a positive value"):
        fitted("field").center_of_gravity(ROWS, draws=DRAWS, rng=4)


def test_a_centre_of_gravity_crosses_the_date_line_and_refuses_negative_data():
    table = readings([1, 2, 3]).assign(x=lambda t: np.where(t["site"] == "a", 179.0, -179))
    results = smoothed(table, distance="great_circle")
    found = results.center_of_gravity(TOWNS.assign(x=[179.5, -179.5]), draws=40, rng=0)
    assert (abs(found["mean"][::2] - 180) < 0.5).all()
    with pytest.raises(InputError, match="negative"):
        smoothed(table.assign(z=table["z"] - 9)).center_of_gravity(TOWNS)


def test_the_plot_has_a_panel_for_each_statistic_and_a_line_for_each_place():
    results = smoothed(readings(pd.date_range("2020-01-06", "2020-02-02")))
    table = results.aggregate(TOWNS, over="week", statistic=["mean", "max"], draws=40, rng=0)
    axes = pystem.plot_aggregate(table).axes
    assert [ax.get_title("left") for ax in axes] == ["Mean by week", "Max by week"]
    assert_allclose(axes[1].lines[1].get_ydata(), table["mean"].to_numpy()[9::2])
    with pytest.raises(InputError, match="no times"):
        pystem.plot_aggregate(results.aggregate(TOWNS, over="all", draws=40))
    with pytest.raises(InputError, match="one statistic"):
        results.plot_map(table, time="2020-01-06")


def test_the_command_gives_several_statistics_and_plots_a_region_over_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = smoothed(readings(pd.date_range("2020-01-06", "2020-02-02")))
    pystem.save(results, "fit.pystem")
    TOWNS.to_csv("towns.csv", index=False)
    line = "krige fit.pystem towns.csv --over week --statistic mean --statistic trend --out a.csv"
    assert main(f"{line} --regions all --draws 40 --plot a.png".split()) == 0
    asked = {"over": "week", "regions": "all", "draws": 40, "rng": 0}
    expected = results.aggregate(TOWNS, statistic=["mean", "trend"], **asked)
    assert_allclose(pd.read_csv("a.csv")[FIGURES], expected[FIGURES])
    assert (tmp_path / "a.png").stat().st_size
    assert main(f"{line} --out a.tif".split()) == 1
