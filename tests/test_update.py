"""`pystem update`: a network's daily routine."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pystem
from pystem.cli import main
from pystem.io.replacing import exclusively

FORMULA = "np.log1p(pm10) ~ altitude_m"
ROLES = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
FIT = f"--formula '{FORMULA}' --site station --time date --coords x_km y_km --save fit"
RELEASED = Path(__file__).parent / "storage" / "fixtures" / "v1"
START = "2005-01-21"


def run(command):
    return main(shlex.split(command))


@pytest.fixture(scope="module")
def data():
    data = pystem.datasets.german_pm10()
    data = data[data.station.isin(data.station.unique()[::9]) & (data.date < "2005-02-20")]
    return data.astype({"station": str}).dropna()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fitted(data, capsys):
    data[data.date < START].to_csv("first.csv", index=False)
    data[data.date == START].to_csv("today.csv", index=False)
    assert run(f"fit first.csv {FIT}") == 0
    capsys.readouterr()
    return pystem.load("fit")


def publish(rows, name):
    """As an agency might: two pollutants, the day first, semicolons, and a code for gaps."""
    rows = rows[["station", "date", "pm10"]].rename(columns={"pm10": "value"})
    both = pd.concat([rows.assign(parameter="pm10"), rows.assign(parameter="no2", value=1.5)])
    both.to_csv(name, sep=";", decimal=",", date_format="%d/%m/%Y", na_rep="-999", index=False)


def test_thirty_updates_give_one_smooth_of_all_the_data(data, capsys):
    newcomer = data.station.unique()[2]
    data = data[(data.station != newcomer) | (data.date >= "2005-02-01")].copy()
    data.drop(columns=["date", "pm10"]).drop_duplicates().to_csv("sites.csv", index=False)
    publish(data[data.date < START], "first.csv")
    how = "--stations sites.csv --where parameter=pm10 --missing -999"
    assert run(f"fit first.csv {FIT.replace('pm10', 'value')} {how} --initial-cov 1") == 0
    first = pystem.load("fit")
    days = pd.date_range(START, periods=30)
    for day in days:
        rows = data.date == day
        if day == pd.Timestamp("2005-02-10"):
            data.loc[revised := data.index[data.date == "2005-01-15"][:3], "pm10"] += 5
            rows[revised] = True
        publish(data[rows], "today.csv")
        assert run("update fit today.csv") == 0
    said = capsys.readouterr().out
    assert (said.count(f"Added 1 station: '{newcomer}'"), said.count("Replaced 3 values")) == (1, 1)
    assert said.count("Replaced 0 values") == 29

    found, model = (
        pystem.load("fit"),
        pystem.StemModel.from_formula(FORMULA, data, **ROLES, initial_cov=1),
    )
    expected = model.smooth(first.params)
    assert found.llf == pytest.approx(expected.llf, rel=1e-10)
    towns = pd.DataFrame({"x_km": [500, 798], "y_km": [5600, 5828], "altitude_m": [200, 40]})
    times = pd.date_range("2005-01-01", days[-1] + pd.Timedelta(days=2))
    predicted = found.krige(towns, times=times)
    assert_allclose(predicted["mean"], expected.krige(towns, times=times)["mean"], rtol=1e-9)
    # The coefficients still have the error of the first days, which `smooth` cannot know.
    at_once = first.append(data.rename(columns={"pm10": "value"}), replace=True)
    assert_allclose(predicted.mean_se, at_once.krige(towns, times=times).mean_se, rtol=1e-9)


@pytest.mark.parametrize("refit", ["", "--refit"])
def test_a_second_run_changes_nothing(refit, fitted, capsys):
    assert run(f"update fit today.csv {refit}") == 0
    assert "and 1 time; the data now end at 2005-01-21" in capsys.readouterr().out
    before = Path("fit").stat().st_mtime_ns, Path("fit").read_bytes()
    assert run(f"update fit today.csv {refit}") == 0
    assert "nothing new" in capsys.readouterr().out
    assert (Path("fit").stat().st_mtime_ns, Path("fit").read_bytes()) == before


def test_a_refit_reaches_the_maximum_for_all_the_data(fitted, data):
    assert run("update fit today.csv --save next") == 0
    assert pystem.load("fit").nobs == fitted.nobs
    carried = pystem.load("next")
    assert_array_equal(carried.params, fitted.params)
    assert run("update next today.csv --refit") == 0
    assert pystem.load("next").llf == pytest.approx(carried.model.fit().llf, abs=1e-3)
    assert pystem.load("next").llf > carried.llf + 0.01


def test_an_interrupted_update_leaves_the_old_fit(fitted, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = Path("fit").read_bytes()
    monkeypatch.setattr("os.fsync", interrupt)
    assert run("update fit today.csv") == 130
    assert Path("fit").read_bytes() == before
    assert {path.name for path in Path().iterdir()} == {"first.csv", "today.csv", "fit"}


def test_gaps_early_rows_and_revised_covariates(fitted, data, capsys):
    rows = data[data.date == "2005-01-10"].iloc[:3].copy()
    rows.iloc[0, rows.columns.get_loc("pm10")] = np.nan
    rows.iloc[1, rows.columns.get_loc("date")] = pd.Timestamp("2004-12-31")
    rows.iloc[2, rows.columns.get_loc("altitude_m")] += 10
    rows.to_csv("today.csv", index=False)
    assert run("update fit today.csv") == 0
    assert capsys.readouterr().out.splitlines()[1:] == [
        "Replaced 0 values.",
        "Revised the covariates of 1 value.",
        "Rows dropped: 1 before the fit's start.",
    ]
    assert_array_equal(pystem.load("fit").model.endog, fitted.model.endog)


@pytest.mark.parametrize(("rule", "added"), [("first", ""), ("split", " (2)")])
def test_a_station_that_has_moved(rule, added, fitted, data, capsys):
    station = data[data.date == START].station.iloc[0]
    for day in (START, "2005-01-22"):
        rows = data[(data.date == day) & (data.station == station)]
        rows.assign(x_km=rows.x_km + 1).to_csv("today.csv", index=False)
        assert run(f"update fit today.csv --moved {rule}") == 0
    said = capsys.readouterr().out
    assert said.count("Added 1 value") == 2
    assert said.count(f"station: '{station}{added}'") == said.count("station:") == bool(added)


def test_codes_that_are_numbers_only_today(data):
    codes = dict(zip(data.station.unique(), ["A", "007", *map(str, range(10, 20))], strict=False))
    data = data.replace({"station": codes})
    data[data.date < START].to_csv("first.csv", index=False)
    assert run(f"fit first.csv {FIT}") == 0
    Path("today.csv").write_text(
        f"station,date,pm10,x_km,y_km,altitude_m\n7,{START},5,,,40\n10,{START},6,,,50\n"
        f"99,{START},7,500,5500,100\n"
    )
    assert run("update fit today.csv") == 0
    filled = pystem.load("fit").fill_gaps()
    assert set(filled.station) == {*data.station, "99"}


@pytest.mark.parametrize("name", ["stem", "field_poisson", "stem_extended", "neighborhood"])
def test_a_released_fit_is_updated_with_options(name):
    shutil.copy(RELEASED / f"{name}.pystem", "fit")
    old, later = pystem.load("fit"), pd.read_csv(RELEASED / "later.csv", parse_dates=["date"])
    later["date"] += old.fittedvalues.index[-1] + pd.Timedelta(days=1) - later.date.min()
    text = later.rename(columns={"station": "code"}).to_csv(sep=";", date_format="%y|%j")
    Path("today.csv").write_text(text)
    assert run("update fit today.csv --site code --date-format %y|%j") == 0
    assert pystem.load("fit").llf == pytest.approx(old.append(later).llf, rel=1e-10)
    assert run("update fit today.csv") == 0


def test_a_fit_of_a_wide_frame(data):
    wide = data.pivot(index="date", columns="station", values="pm10")
    coords = data.groupby("station")[["x_km", "y_km"]].first()
    old = pystem.StemModel(wide[:20], coords=coords).fit()
    pystem.save(old, "fit")
    wide[20:22].to_csv("today.csv")
    assert run("update fit today.csv --time date --value y") == 0
    assert pystem.load("fit").llf == pytest.approx(old.append(wide[20:22]).llf, rel=1e-10)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("update absent today.csv", "absent"),
        ("update today.csv today.csv --save new", "today.csv"),
        ("update fit today.csv --save today.csv", "also an input"),
        ("update fit today.csv --maxiter 3", "--refit"),
        ("update fit today.csv today.csv", "duplicate rows"),
        ("update fit today.csv --time day", "no column 'day'"),
    ],
)
def test_a_mistake_leaves_the_fit(command, words, fitted, capsys):
    before = Path("fit").read_bytes()
    assert run(command) == 1
    assert words in capsys.readouterr().err
    assert Path("fit").read_bytes() == before


def test_two_updates_at_once_are_refused(fitted, capsys):
    with exclusively("fit", "fit"):
        assert run("update fit today.csv") == 1
    assert "in use" in capsys.readouterr().err
