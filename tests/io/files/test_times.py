import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pystem.data.from_table import panel_from_table
from pystem.errors import InputError, PystemWarning
from pystem.models.stem import StemModel
from tests.io.files.samples import (
    CLEAN,
    FORMULA,
    ROLES,
    assert_like_clean,
    clean_fit,
    csv,
    read,
)


@pytest.mark.parametrize("start", ["2021-03-27 22:00", "2021-10-30 22:00"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("by", [["site", "t"], ["t", "site"]])
def test_hours_across_a_clock_change(start, order, by):
    hours = pd.date_range(start, periods=8, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"site": np.repeat(["A", "B"], 8), "t": [*hours] * 2, "v": range(16)})
    local = csv(table.sort_values(by)[::order], date_format="%d.%m.%Y %H:%M")
    for found in (read(csv(table), time="t"), read(local, time="t", timezone="Europe/Berlin")):
        panel = panel_from_table("v ~ 1", found, site="site", time="t")
        assert list(panel.times.index) == list(hours)
        assert_array_equal(panel.endog.T.ravel(), range(16))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((InputError, PystemWarning), match="timezone="):
            read(local, time="t")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["2005-11", "2005-12", "2006-02"], "1 month"),
        (["11/2005", "12/2005", "02/2006"], "1 month"),
        (["Nov 2005", "Dez 2005", "Feb-06"], "1 month"),
        (["200511", "200512", "200602"], "1 month"),
        (["2005M11", "2005M12", "2006M02"], "1 month"),
        (["2004-W52", "2004-W53", "2005-W02"], "1 week"),
        (["2021-10-31 01:00 CEST", "2021-10-31 02:00 CEST", "2021-10-31 03:00 CET"], "1 hour"),
        (["2005 Q3", "2005 Q4", "2006 Q2"], "3 months"),
        (["31.12.2003", "31.12.2004", "31.12.2006"], "1 year"),
        (["2003", "2004", "2006"], "1"),
        (["2005-01-01 23:00", "2005-01-01 24:00", "2005-01-02 02:00"], "1 hour"),
    ],
)
def test_time_steps(times, step):
    table = read("site,t,v\n" + "".join(f"A,{time},1\n" for time in times), time="t")
    axis = panel_from_table("v ~ 1", table, site="site", time="t").times
    assert (len(axis), axis.step_text) == (4, step)


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("Date;Time;v\n31.01.2005;24:00;1\n", ["date", "time"]),
        ("date,hour,v\n2005-02-01,0,1\n", ["date", "hour"]),
        ("Tag,Monat,Jahr,v\n1,2,2005,1\n", ["tag", "monat", "jahr"]),
        ("year,doy,v\n2005,32,1\n", ["year", "doy"]),
        ("a,b,v\n2005,Feb,1\n", ["a", "b"]),
        ("day,hhmm,v\n2005-01-31,2400,1\n", ["day", "hhmm"]),
        ("year,month,v\n2005,2,1\n", ["year", "month"]),
        ("year,month,day,hour,v\n2005,1,31,24,1\n", ["year", "month", "day", "hour"]),
    ],
)
def test_a_time_in_several_columns(content, parts):
    assert read(content, time=parts).to_dict("records") == [
        {"time": pd.Timestamp("2005-02-01"), "v": 1}
    ]


@pytest.mark.parametrize(("part", "date"), [("quarter", "2005-04-01"), ("week", "2005-01-10")])
def test_a_quarter_or_week_is_not_a_month(part, date):
    assert read(f"year,{part},v\n2005,2,1\n", time=["year", part]).time[0] == pd.Timestamp(date)


@pytest.mark.parametrize(
    ("content", "time", "message"),
    [
        ("t,v\n2005/06,1\n2006/07,1\n", "t", "season.*date_format="),
        ("t,v\n2005-01-01 10:75,1\n", "t", "line 2"),
        ("year,doy,v\n2005,366,1\n", ["year", "doy"], "2005 day 366.*line 2"),
        ("month,day,v\n1,2,1\n", ["month", "day"], "do not make up a time"),
        ("year,hour,v\n2005,2,1\n", ["year", "hour"], "do not make up a time"),
    ],
)
def test_times_that_cannot_be_read(content, time, message):
    with pytest.raises(InputError, match=message):
        read(content, time=time)


@pytest.mark.parametrize(
    ("times", "form", "options"),
    [
        (
            pd.date_range("2021-03-27 20:00", periods=16, freq="h", tz="Europe/Berlin"),
            "%Y-%m-%d %H:%M",
            {"timezone": "Europe/Berlin"},
        ),
        (
            pd.date_range("2021-11-06 20:00", periods=16, freq="h", tz="America/New_York"),
            "%Y-%m-%d %H:%M",
            {"timezone": "America/New_York"},
        ),
        (pd.date_range("2003-11-30", periods=16, freq="ME"), "%d.%m.%Y", {}),
        (pd.date_range("1995-01-01", periods=16, freq="YS"), "%Y", {}),
    ],
)
def test_other_time_steps_give_the_fit_of_consecutive_days(times, form, options):
    written = np.tile(times.strftime(form), 5)
    table = read(csv(CLEAN.assign(date=written)), **ROLES, **options)
    fit = StemModel.from_formula(FORMULA, table, **ROLES).fit(progress=False)
    assert_allclose(fit.params, clean_fit().params, rtol=1e-10)


def test_a_spreadsheets_day_numbers():
    content = csv(CLEAN.assign(date=38352 + CLEAN.date.dt.day))  # 38353 is 1 January 2005.
    with pytest.warns(PystemWarning, match="date_format='excel'"):
        read(content)
    assert_like_clean(read(content, date_format="excel"))
    assert read("date;v\n38353,041667;1\n", date_format="excel").date[0].hour == 1
    with pytest.raises(InputError, match="line 2.*number of a day"):
        read(csv(), date_format="excel")
