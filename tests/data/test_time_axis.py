import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError

BERLIN = "Europe/Berlin"
GRIDS = {
    "daily": pd.date_range("2005-01-01", periods=60),
    "daily at noon": pd.date_range("2005-01-01 12:00", periods=60),
    "daily, clocks change": pd.date_range("2021-03-10", periods=60, tz=BERLIN),
    "daily in UTC, shown locally": pd.date_range("2021-03-10", periods=60, tz="UTC").tz_convert(
        BERLIN
    ),
    "hourly, clocks go forward": pd.date_range("2021-03-27", periods=60, freq="h", tz=BERLIN),
    "hourly, clocks go back": pd.date_range("2021-10-30", periods=60, freq="h", tz=BERLIN),
    "six-hourly by the local clock": pd.date_range("2021-03-25", periods=60, freq="6h").tz_localize(
        BERLIN
    ),
    "ten minutes": pd.date_range("2005-01-01", periods=60, freq="10min"),
    "half a second": pd.date_range("2005-01-01", periods=60, freq="500ms"),
    "weekly": pd.date_range("2005-01-05", periods=60, freq="W-WED"),
    "four-weekly": pd.date_range("2005-02-01", periods=60, freq="4W-TUE"),
    "month start": pd.date_range("2005-01-01", periods=60, freq="MS"),
    "month end": pd.date_range("2004-02-29", periods=60, freq="ME"),
    "mid-month": pd.date_range("2005-01-01", periods=60, freq="MS") + pd.Timedelta(days=14),
    "quarter start": pd.date_range("2005-02-01", periods=60, freq="QS-FEB"),
    "quarter end": pd.date_range("2005-03-31", periods=60, freq="QE"),
    "year start": pd.date_range("1950-01-01", periods=60, freq="YS"),
    "year end": pd.date_range("1950-12-31", periods=60, freq="YE"),
    "periods": pd.period_range("2005-01", periods=60, freq="M"),
    "every five years": pd.Index(range(1700, 2000, 5)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_gaps_are_filled_and_the_grid_continues(name):
    grid = GRIDS[name]
    kept = np.delete(np.arange(50), [3, 10, 11, 12, 30])
    axis = TimeAxis.infer(grid[np.random.default_rng(0).permutation(np.tile(kept, 2))], "t")
    assert list(axis.index) == list(grid[:50])
    assert list(axis.labels(np.arange(60))) == list(grid)
    assert list(axis.window(5, 60).positions(grid)) == list(range(-5, 55))
    assert list(axis.window(45, 55).index) == list(grid[45:55])
    assert TimeAxis.infer(grid[kept], "t", axis.step_text).index.equals(axis.index)
    if getattr(grid, "freq", None) is not None and "UTC" not in name and name != "periods":
        assert axis.index[-1] + axis.index.freq == grid[50]


@pytest.mark.parametrize(
    "values",
    [
        ["2005-01-03", " 2005-01-01", "2005-01-02"],
        [datetime.date(2005, 1, day) for day in (3, 1, 2)],
        pd.Categorical(["2005-01-03", "2005-01-01", "2005-01-02"]),
        np.array(["2005-01-03", "2005-01-01", "2005-01-02"], dtype="M8[D]"),
    ],
)
def test_spellings_of_dates(values):
    axis = TimeAxis.infer(values, "date")
    assert list(axis.index) == list(pd.date_range("2005-01-01", periods=3))
    assert list(axis.positions(values)) == [2, 0, 1]
    assert list(axis.positions("2005-02-01")) == [31]


def test_offsets_in_text_across_a_clock_change():
    hours = GRIDS["hourly, clocks go back"]
    assert list(TimeAxis.infer([h.isoformat() for h in hours], "t").index) == list(hours)
    days = GRIDS["daily, clocks change"]
    assert len(TimeAxis.infer([d.isoformat() for d in days], "t")) == len(days)


def test_true_midpoints_of_months_keep_their_labels():
    starts = pd.date_range("2005-01-01", periods=14, freq="MS")
    middles = starts[:-1] + (starts[1:] - starts[:-1]) / 2
    axis = TimeAxis.infer(middles, "t")
    assert list(axis.index) == list(middles)
    assert list(axis.positions(["2006-02-15"])) == [13]


def test_a_monthly_step_takes_any_day_of_the_month():
    visits = ["2005-01-04", "2005-02-21", "2005-04-09", "2005-05-30", "2005-06-02"]
    with pytest.raises(InputError, match=r"irregular.*time_step"):
        TimeAxis.infer(visits, "t")
    assert list(TimeAxis.infer(visits, "t", "month").positions(visits)) == [0, 1, 3, 4, 5]
    assert len(TimeAxis.infer(visits, "t", "day")) == 150


DAYS = list(pd.date_range("2005-01-01", periods=200))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*DAYS, pd.Timestamp("2005-02-01 12:00")], "steps of 1 day, except 1.*12:00.*time_step"),
        ([1990, 1995, 2000, 2001, 2005, 2010], "steps of 5, except 1, such as 2001"),
        ([*GRIDS["month start"], pd.Timestamp("2005-03-09")], "months, except 1.*2005-03-09"),
        ([*DAYS, pd.Timestamp("2015-03-01")], "2015-03-01.*mistyped"),
        ([*DAYS, pd.Timestamp("1905-03-01")], "1905-03-01.*mistyped"),
        (["0205-01-01", "2005-01-01", "2005-01-02", "2005-01-03"], "0205-01-01"),
        ([*range(1994, 2015), 20014], "20014.*mistyped"),
        ([1, 2, 10**12], "irregular|mistyped"),
        ([20050130, 20050131, 20050201], "look like dates"),
        (["01/02/2005", "02/02/2005"], "YYYY-MM-DD"),
        (["2005-02-30"], "impossible date"),
        ([1.0, 1.5], "not a whole number"),
        ([1, np.nan], "missing in 1 row"),
        ([True, False], "must hold dates"),
        ([], "no times"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(InputError, match=message):
        TimeAxis.infer(values, "t")


def test_a_named_step_confirms_a_long_gap_but_not_an_absurd_one():
    assert len(TimeAxis.infer([*DAYS, pd.Timestamp("2010-01-01")], "t", "day")) == 1827
    with pytest.raises(InputError, match="limit"):
        TimeAxis.infer([*DAYS, pd.Timestamp("2205-01-01")], "t", "minute")


@pytest.mark.parametrize("label", ["2005-01-01 06:00", 3, pd.Period("2005-01", "M")])
def test_times_off_the_grid_are_refused(label):
    with pytest.raises(InputError, match=r"not one of|same kind"):
        TimeAxis.infer(DAYS, "t").positions([label])


@pytest.mark.parametrize("step", [0, "fortnightly", "-1D", 1.5, "1ms"])
def test_bad_steps(step):
    for values in (DAYS, [1, 2, 3]):
        with pytest.raises(InputError, match="time_step"):
            TimeAxis.infer(values, "t", step)


@given(st.lists(st.integers(-(10**14), 10**14) | st.integers(0, 30), min_size=1, max_size=20))
def test_any_integers_are_placed_exactly_or_refused(values):
    try:
        axis = TimeAxis.infer(values, "t")
    except InputError:
        return
    assert list(axis.index[axis.positions(values)]) == values


def test_a_slice_is_no_list_of_times():
    with pytest.raises(InputError, match="date_range"):
        TimeAxis.infer(GRIDS["daily"]).positions(slice("2005-01-01", "2005-01-03"))


LONG = {
    "hours": pd.date_range("2004-12-30", "2006-01-02", freq="h"),
    "zoned": pd.date_range("2004-12-30", "2006-01-02", freq="30min", tz="Europe/Berlin"),
    "noons": pd.date_range("2004-12-30 12:00", "2006-01-02", freq="D"),
    "month ends": pd.date_range("2004-10-31", "2006-02-28", freq="ME"),
    "periods": pd.period_range("2004-12-30", "2006-01-02", freq="D"),
}


@pytest.mark.parametrize("grid", LONG)
@pytest.mark.parametrize(
    "ends",
    [
        ("2005-01", "2005-02"),
        ("2005-02-28", "2005-02-28"),
        ("2005", "2005"),
        ("2004", "2005-03"),
        ("2005-03-31", "2005-10"),
        (None, "2005-10-31"),
    ],
)
def test_a_range_is_read_as_pandas_reads_it(grid, ends):
    index = LONG[grid]
    expected = pd.Series(np.arange(len(index)), index).loc[slice(*ends)]
    assert TimeAxis.infer(index).select(slice(*ends)).tolist() == expected.tolist()


def test_the_span_of_other_labels():
    hours = TimeAxis.infer(LONG["zoned"][::2])
    for label, count in [
        ("2005-03-27", 23),
        ("2005-10-30", 25),
        (pd.Timestamp("2005-02-07").date(), 24),
        (pd.Period("2005-02"), 28 * 24),
        (pd.Timestamp("2005-02-07"), 1),
        ("2005-02-07 13:00", 1),
        ("2005-02-07T13:00+01:00", 1),
    ]:
        assert len(hours.select(slice(label, label))) == count
    assert len(hours.select("2005-02-07")) == 1
    months = TimeAxis.infer(pd.period_range("2005-01", periods=9, freq="M"))
    assert (months.span("2005-02-07"), months.span("2005Q2")) == ((1, 1), (3, 5))
    assert TimeAxis.infer([2003, 2004, 2005]).span("2004") == (1, 1)
    with pytest.raises(InputError, match="before the data"):
        hours.select(slice("2004-11", "2005-01"))
    with pytest.raises(InputError, match="impossible date"):
        hours.span("2005-02-30")


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (LONG["hours"], 1 / 24),
        (LONG["month ends"], 365.25 / 12),
        (LONG["periods"], 1),
        (pd.period_range("2001", periods=3, freq="Y"), 365.25),
    ],
)
def test_the_mean_length_of_a_step(times, days):
    assert TimeAxis.infer(times).step_length / pd.Timedelta(days=1) == pytest.approx(days, rel=1e-4)
    assert TimeAxis.counting(3).step_length is None


def test_a_survey_in_every_second_year_and_one_between():
    years = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
    for times in (years, pd.to_datetime([f"{year}-07-01" for year in years])):
        assert len(TimeAxis.infer(times)) == 15
