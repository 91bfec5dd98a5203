"""Siblings of the published layouts, and what must not be taken for one."""

import bz2
import io
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.data.censoring import censoring
from pystem.data.columns import as_pandas
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError, PystemWarning

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"site": "site", "time": "date"}


def read(text, **options):
    return pystem.read_table(io.BytesIO(text.encode()), **KEYS | options)


def hours(**columns):
    times = pd.date_range("2005-01-01", periods=len(next(iter(columns.values()))), freq="h")
    return pd.DataFrame({"site": "A", "date": times, **columns}).to_csv(index=False)


@pytest.mark.parametrize("name", ["wd", "Wind Direction (deg)", "WDIR", "windrichtung"])
def test_directions_are_averaged_on_the_circle(name):
    table = read(hours(**{name: [350, 10, 0], "pm": [350, 10, 0]}), average="day")
    assert (table[name][0], table.pm[0]) == (0, 120)
    rows = "".join(f"A,2005-01-01,{angle}\n" for angle in (340, 350, 30))
    assert read(f"site,date,{name}\n{rows}", duplicates="median")[name][0] == 350
    assert np.isnan(read(hours(**{name: [90, 270]}), average="day")[name][0])
    with pytest.warns(PystemWarning, match="has the value 990"):
        read(hours(**{name: [90, 990]}), average="day")


def test_hours_may_be_labelled_by_their_end():
    rows = "".join(f"A,2005-01-0{d},{h},{d}\n" for d in (1, 2) for h in range(1, 25))
    text, time = "site,date,hour,v\n" + rows, ["date", "hour"]
    table = read(text, time=time, average="day", stamp="end", min_valid=1)
    assert (table.time.dt.day.tolist(), table.v.tolist()) == ([1, 2], [1, 2])
    assert read(text, time=time, average="hour", stamp="end").time[0] == pd.Timestamp("2005-01-01")
    with pytest.warns(PystemWarning, match="stamp='end'"):
        assert len(read(text, time=time, average="day")) == 3


@pytest.mark.parametrize(("period", "step"), [("week", "1 week"), ("quarter", "3 months")])
def test_weeks_and_quarters(period, step):
    days = pd.Series(np.arange(400.0), pd.date_range("2005-01-05", periods=400, name="date"))
    table = read(days.rename("v").reset_index().assign(site="A").to_csv(), average=period)
    expected = days.resample(
        {"week": "W-MON", "quarter": "QS"}[period], closed="left", label="left"
    )
    assert_allclose(table.v, expected.mean())
    assert list(table.date) == list(expected.mean().index)
    assert TimeAxis.infer(table.date).step_text == step


def test_a_month_with_several_dates_is_labelled_by_its_start():
    visits = pd.to_datetime(["2005-01-03", "2005-01-20", "2005-02-11", "2005-03-30"])
    axis = TimeAxis.infer(visits, "t", "month")
    assert list(axis.index) == list(pd.date_range("2005-01", periods=3, freq="MS"))
    assert list(axis.positions(visits)) == [0, 0, 1, 2]


@pytest.mark.parametrize("fraction", [0.25, 0.75])
def test_a_lone_negative_code_is_noticed(fraction):
    with pytest.warns(PystemWarning, match="'-9.0'.* looks like a code"):
        read(hours(v=[-9] * 60 + list(np.arange(25) + fraction)))


@pytest.mark.parametrize(
    "text",
    [
        "site,date,remark_cd,result_va\nA,1,<,0.5\nA,2,,2.5\nA,3,>,9\n",
        "site,date,no2,no2_flag,no3,no3_flag\nA,1,1,,0.5,<\nA,2,1,<,2.5,\nA,3,1,,9,>\n",
        "site;date;qualifier;MDL;no3\nA;1;ND;0,5;\nA;2;;0,5;2,5\nA;3;;0,5;>9\n",
        "site,date,no3\nA,1,<0.5\nA,2,2.5\nA,3,≥ 9\n",
    ],
)
def test_values_beyond_a_limit_are_flagged(text):
    name = "no3" if "no3" in text else "result_va"
    table = read(text, columns=[name], censored="flag")
    assert table[name].tolist() == [0.5, 2.5, 9]
    assert table[f"{name}_censored"].tolist() == [True, False, False]
    assert table[f"{name}_above_limit"].tolist() == [False, False, True]
    assert read(text, columns=[name], censored="half")[name].tolist() == [0.25, 2.5, 9]
    with pytest.raises(InputError, match=f"below a detection limit.*'{name}'"):
        read(text, columns=[name])


def test_a_mean_of_a_value_above_a_limit_is_above_a_limit():
    text = hours(v=["10", ">2419.6"])
    assert read(text, censored="flag", average="day").v_above_limit.tolist() == [True]
    with pytest.raises(InputError, match=r"above an upper limit.*censored='limit'"):
        read(text)


def test_marks_are_never_applied_to_another_column():
    text = "site,date,temp,depth,flag\nA,1,7,3,<\nA,2,8,4,\n"
    with pytest.warns(PystemWarning, match="no name shows in which column"):
        assert read(text, columns=["temp"], censored="half").temp.tolist() == [7, 8]


def test_a_limit_in_another_unit_is_refused():
    text = "site,date,flag,value,unit,limit,limit_unit\nA,1,ND,,,20,ug/L\nA,2,,0.3,mg/L,20,ug/L\n"
    with pytest.raises(InputError, match="line 2 is in ug/L"):
        read(text, censored="limit")


def test_eight_digits_are_dates_in_any_century_and_ten_are_not():
    assert read("site,date,v\nA,17991231,1\nA,18000101,2\n").date.dt.year.tolist() == [1799, 1800]
    assert read("site,date,v\nA,1612051200,1\n").date[0] == 1612051200


@pytest.mark.parametrize(
    ("written", "degrees"),
    [("-000:27:00", -0.45), ("51°12′36″N", 51.21), ("51 12.6 S", -51.21), ("W 0.45", -0.45)],
)
def test_degrees_minutes_and_seconds(written, degrees):
    table = read(f"site;date;a;v\nA;1;{written};2\nB;1;7.5;3\n", coords=["a"])
    assert_allclose(table.a, [degrees, 7.5])


def test_the_site_in_a_files_name(tmp_path):
    for name, value in {"2005-01-12 id007": 1, "2005-01-12 id012": 2}.items():
        (tmp_path / f"{name}.csv").write_text(f"date,v\n2005-01-12 10:00,{value}\n")
    stations = pd.DataFrame({"site": [1, 7, 12], "x": [0.0, 1, 2]})
    table = pystem.read_table(tmp_path / "*.csv", time="date", stations=stations)
    assert table[["site", "v"]].to_numpy().tolist() == [[7, 1], [12, 2]]
    with pytest.warns(PystemWarning, match="averaged together"):
        pystem.read_table(tmp_path / "*.csv", time="date", average="day")


def test_the_station_key_is_the_column_of_codes():
    stations = pd.DataFrame({"id": [1, 2], "eoi": ["de/B", "de/A"], "kind": ["rural", "urban"]})
    table = read("site,date,v\nA,1,5\nB,1,6\n", stations=stations, where={"kind": "urban"})
    assert table[["site", "v"]].to_numpy().tolist() == [["de/A", 5]]


def test_one_of_several_long_tables():
    def table(kind, more, cells):
        return f"type,site,date,{more}\n" + "".join(f"{kind},A,{t},{cells}\n" for t in range(300))

    text = table("a", "age", "1") + table("b", "v,w", "2,3") + table("c", "x,y", "4,5")
    assert read(text + table("d", "p,q,r", "6,7,8"), columns=["v"]).v.tolist() == [2] * 300
    assert read(text, columns=["age"]).age.tolist() == [1] * 300


def test_a_column_for_each_hour_with_its_flag():
    names = ",".join(f"H{h:02},V{h:02}" for h in range(1, 25))
    cells = ",".join(f"{h},{'VN'[h == 5]}" for h in range(1, 25))
    table = read(f"site,date,{names}\nA,2005-01-01,{cells}\n", columns=["no2"], where={"V": "V"})
    assert table.no2.tolist() == [h for h in range(1, 25) if h != 5]
    assert (table.date - pd.Timestamp("2005-01-01") == pd.to_timedelta(table.no2, "h")).all()


@pytest.mark.parametrize("blank", [" ", "  ", "\t", ";"])
@pytest.mark.parametrize("options", [{}, {"site": "Station", "coords": ["Longitude", "Latitude"]}])
def test_station_facts_above_two_columns(blank, options):
    facts = "Station: Alpha\nLatitude: 52.41\nLongitude: 13.1\n\n"
    text = facts + "date pm10\n2005-01-01 12.5\n2005-01-02 14\n".replace(" ", blank)
    table = read(text, **{"site": None} | options)
    assert table.pm10.tolist() == [12.5, 14]
    assert not options or (table.Station[0], table.Latitude[1]) == ("Alpha", 52.41)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"GRIB\x00\x00\x00\x02" + bytes(range(200)), "GRIB.*NetCDF"),
        (b"\x01\r\r\n001\r\r\nHTXA50 ECMF\r\r\nGRIB\x00\x01\x10\x01" + bytes(300), "GRIB.*NetCDF"),
        (b"site,date,v\nA,1,2\nA,2,\x003\nA,3,4\n", "Line 3 holds a NUL"),
    ],
)
def test_what_is_not_text_is_named(content, message):
    with pytest.raises(InputError, match=message):
        pystem.read_table(io.BytesIO(content))


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_of_any_level(level):
    assert len(pystem.read_table(io.BytesIO(bz2.compress(hours(v=[1, 2]).encode(), level)))) == 2


def test_a_hash_within_a_quoted_cell_starts_no_comment():
    text = '# a 5" gauge\nsite,date,note\nA,1,"see\n# 3"\nA,2,"z"\n'
    assert read(text).note.tolist() == ["see\n# 3", "z"]


def test_bytes_in_parquet_are_text(tmp_path):
    columns = {"site": [b"A", "Ä".encode()], "date": [b"2005-01-01"] * 2, "v": [b"1.5", None]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    table = pystem.read_table(tmp_path / "a.parquet", **KEYS)
    assert (table.site.tolist(), table.date[0].year, table.v[0]) == (["A", "Ä"], 2005, 1.5)


@pytest.mark.parametrize("values", [[1, None, 3], [True, None, False], ["a", None, "b"]])
def test_an_arrow_dictionary_may_have_a_null(values):
    table = pa.table({"k": pa.array(values).dictionary_encode()})
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert as_pandas(data).k.dropna().tolist() == values[::2]


def test_the_command_flags_only_the_family_that_has_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": [0, 1, 3] * 6, "t": np.arange(6).repeat(3), "n": rng.poisson(4, 18)})
    data["c"] = ["<1", *(1 + rng.gamma(2, 1, 17)).round(2)]
    data.to_csv("a.csv", index=False)
    words = "fit a.csv --time t --coords x --formula c~1 --formula n~1 --family gamma --family "
    words += "poisson --censored flag --part Nugget() --maxiter 1 --save a.pystem"
    with warnings.catch_warnings(action="ignore"):
        assert main(words.split()) == 0
    panels = pystem.load("a.pystem").__fit__.spec.panels
    assert [(censoring(panel) < 0).sum() for panel in panels] == [1, 0]
