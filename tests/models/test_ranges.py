"""Wherever a range of times is taken, each end covers the whole span of its label."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pystem
from pystem.cli import main
from tests.models.stem_cases import KEYS, long_table, network

PLACE = pd.DataFrame({"east": [20.0], "north": [40.0]})
HOURS = pd.date_range("2005-01-30", periods=96, freq="h")
DAY = list(HOURS[24:48])


@pytest.fixture(scope="module")
def data():
    return long_table(*network(sites=4, times=96)).assign(date=HOURS.repeat(4))


@pytest.fixture(scope="module")
def results(data):
    model = pystem.StemModel.from_formula("z ~ 1", data, **KEYS)
    return model.smooth(model.start_params)


@pytest.mark.parametrize(
    ("start", "end", "last"),
    [
        ("2005-01-31", "2005-01-31", "2005-01-31 23:00"),
        ("31.01.2005", "31.01.2005", "2005-01-31 23:00"),
        ("2005-01-31", "2005-02", "2005-02-28 23:00"),
        ("2005-01-31", "Feb 2005", "2005-02-28 23:00"),
        ("2005-01-31", "1 Feb 2005", "2005-02-01 23:00"),
        ("2005-01-31", "2005-02-01 00:00", "2005-02-01"),
        ("2005-01-31", "1 Feb 2005 00:00", "2005-02-01"),
    ],
)
def test_start_and_end_of_the_command(results, tmp_path, monkeypatch, start, end, last):
    monkeypatch.chdir(tmp_path)
    pystem.save(results, "fit")
    PLACE.to_csv("place.csv", index=False)
    assert (
        main(["krige", "fit", "place.csv", "--start", start, "--end", end, "--out", "a.csv"]) == 0
    )
    found = pd.to_datetime(pd.read_csv("a.csv")["date"])
    assert list(found) == list(pd.date_range("2005-01-31", last, freq="h"))


def test_kriging_and_draws(results):
    day = slice("2005-01-31", "2005-01-31")
    assert list(results.krige(PLACE, times=day)["date"]) == DAY
    assert len(results.krige(PLACE, times=slice("2005-01", "2005-01"))) == 48
    assert list(results.simulate_conditional(PLACE, 2, times=day, rng=1).times) == DAY


def test_predictions_and_plots(results):
    assert list(results.predict("2005-01-31", "2005-01-31").index) == DAY
    assert len(results.forecast("2005-02-04")) == 48
    assert len(results.predict(end=pd.Timestamp("2005-01-31"))) == 25
    line = results.plot_states(start="2005-01-31", end="2005-01-31").axes[0].lines[0]
    assert len(line.get_xdata()) == 24


def test_the_online_filter(data):
    options = {"n_samples": 4, "ranges": [10, 50], "coarse_ranges": 2, "nugget_var": 0.2, "rng": 1}
    online = pystem.OnlineFilter.from_formula("z ~ 1", data, **KEYS, **options)
    online.update(pl.from_pandas(data.head(4)))
    kriged = online.krige(pl.from_pandas(PLACE), times=slice("2005-01-31", "2005-01-31"))
    assert list(kriged["date"]) == DAY
    assert np.isfinite(kriged["mean"]).all()
