"""Several files, `where`, stacked quantities, duplicates, means and detection limits."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pystem import read_table
from pystem.errors import InputError, PystemWarning
from pystem.io.files import formats, opening
from pystem.io.files.options import ReadOptions
from pystem.io.files.reading import read_files
from tests.io.files.samples import CLEAN, ROLES, STATIONS, WIDE, assert_like_clean, csv, read

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"site": "s", "time": "t"}
STACKED = pd.concat([CLEAN.assign(kind="PM10"), CLEAN.assign(kind="NO2", pm10=-999)]).sort_index()
STACKED = STACKED.rename(columns={"pm10": "reading"})


def files(*texts):
    return [io.StringIO(text) for text in texts]


def test_files_are_matched_by_name_and_read_together(tmp_path):
    early, late = CLEAN[CLEAN.date < "2005-01-09"], CLEAN[CLEAN.date >= "2005-01-09"]
    form = {"date_format": "%d/%m/%Y"}  # Only the later file shows that the day comes first.
    (tmp_path / "b.csv").write_text(csv(early.rename(columns=str.upper), **form), "utf-8")
    (tmp_path / "a.csv").write_text(csv(late.iloc[:, ::-1], sep=";", decimal=",", **form), "utf-8")
    (tmp_path / "c.csv").write_text(csv(CLEAN[:0]))
    with pytest.warns(PystemWarning, match=r"c\.csv: There are no rows.*skipped"):
        table = read_table(tmp_path / "*.csv")
    assert table.date[0] == pd.Timestamp("2005-01-09")
    assert_like_clean(table, refit=False)


def test_a_path_that_exists_is_no_pattern(tmp_path):
    (tmp_path / "a[1].csv").write_text("t,v\n1,2\n")
    (tmp_path / "a1.csv").write_text("t,v\n1,3\n")
    assert read_table(tmp_path / "a[1].csv").v[0] == 2
    with pytest.raises(InputError, match="none matches"):
        read_table(tmp_path / "b*.csv")


def test_each_file_has_its_own_decimal_mark_and_is_named_in_errors():
    first, second = "t,v\n1,1.234\n2,2.5\n", "t;v\n3;1,234\n4;2,5\n"
    assert read_table(files(first, second)).v.tolist() == [1.234, 2.5] * 2
    with pytest.raises(InputError, match=r"'high' \(file 2, line 4, column 'v'\)"):
        read_table(files(first, second + "5;high\n"))


def test_a_column_that_one_file_lacks_is_missing_there():
    table = read_table(files("s,t,a,b\nA,1,1,2\n", "s,t,a\nB,1,3\n"), **KEYS, columns=["b"])
    assert table.b.fillna(-1).tolist() == [2, -1]


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"code": 88101}, [1, 2]),
        ({"CODE": "88101"}, [1, 2]),
        ({"code": "07"}, [3]),
        ({"code": 7}, [3, 4]),
        ({"flag": "V"}, [1, 3]),
        ({"flag": ["V", None], "code": 88101}, [1]),
        ({"flag": None}, [4]),
    ],
)
def test_where_matches_whole_cells_as_text_or_numbers(where, rows):
    content = "s,t,code,flag\nA,1,88101,V\nA,2,88101.0,V (2)\nA,3,07, V\nA,4,007,\n"
    table = read(content, **KEYS, columns=[], where=where)
    assert (list(table), table.t.tolist()) == (["s", "t"], rows)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"kind": "pm10"}, "no row where 'kind' is 'pm10': 'kind' holds 'PM10', 'NO2'"),
        ({"kinds": "PM10"}, "no column 'kinds'.*Did you mean 'kind'"),
        ("kind=PM10", "must be a dict"),
    ],
)
def test_a_selection_that_cannot_be_met(where, message):
    with pytest.raises(InputError, match=message):
        read(csv(STACKED), where=where)


@pytest.mark.parametrize("form", ["text", "gzip", "without Arrow", "parquet", "fixed widths"])
def test_rows_are_selected_piece_by_piece(form, monkeypatch):
    """What is dropped need not be readable, and does not count towards the limit on size."""
    monkeypatch.setattr(opening, "BLOCK", 2000)
    monkeypatch.setattr(formats, "_PARQUET_BATCH", 50)
    monkeypatch.setattr(opening, "MAX_BYTES", 9000)
    table = STACKED.assign(remark="a remark,\n" + "of two lines " * 9 * (form == "gzip"))
    table["remark"] = table.remark if form == "gzip" else "unread" * 20
    content = gzip.compress(csv(table).encode()) if form == "gzip" else csv(table)
    if form == "parquet":
        content = table.to_parquet(index=False)
    elif form == "fixed widths":
        content = table.to_string(index=False, na_rep="")
    elif form == "without Arrow":
        monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
        monkeypatch.delattr("pyarrow.csv", raising=False)
    found = read(content, **ROLES, columns=["reading", "altitude"], where={"kind": "PM10"})
    assert_like_clean(found.rename(columns={"reading": "pm10"}), refit=False)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_without_the_word_are_passed_over_and_counted(end, monkeypatch):
    monkeypatch.setattr(opening, "BLOCK", 200)
    kinds = ["PM10 (µ)"] * 3 + ["NO2"] * 60 + ["PM10 (µ)", "old PM10 (µ)", "NO2"] * 20
    content = end.join(["s,t,kind,v", *(f"A,{k},{kind},1" for k, kind in enumerate(kinds))])
    options = ReadOptions(**KEYS, where={"Kind": "PM10 (µ)"})
    found = read_files(io.BytesIO(content.encode()), options)
    assert found.table.t.tolist() == [k for k, kind in enumerate(kinds) if kind == "PM10 (µ)"]
    assert found.dropped == {"not selected": 100}
    with pytest.raises(InputError, match="Line 125 has 5 cells"):
        read_files(io.BytesIO(f"{content}{end}A,200,PM10 (µ),1,2".encode()), options)


def test_a_late_block_keeps_its_line_numbers(monkeypatch):
    monkeypatch.setattr(opening, "BLOCK", 500)
    with pytest.raises(InputError, match="line 83"):
        read(csv(lineterminator="\r\n") + "\r\nA,2005-01-03,1,1,1,high\r\n")


def test_where_on_the_stations_of_a_wide_table():
    stations = STATIONS.assign(area=["town", "town", "country", "town", "country"])
    table = read(csv(WIDE), stations=stations, value="pm10", where={"area": "country"})
    assert set(table.station) == {"Köln €", "Straße; 3, Süd"}
    with pytest.warns(PystemWarning, match="no row for 'NA'.*left out"):
        table = read(csv(), stations=stations[stations.station != "NA"], where={"area": "town"})
    assert set(table.station) == {"007", "07"}


def test_a_site_in_parts_finds_its_station():
    stations = pd.DataFrame({"a": [8, 8], "b": [13, 31], "x": [1.5, 2.5], "use": ["no", "yes"]})
    content = "a,b,t,v\n08,013,1,5\n08,031,1,6\n"
    table = read(
        content, site=["a", "b"], time="t", columns=["x"], stations=stations, where={"use": "yes"}
    )
    assert table.to_dict("records") == [{"t": 1, "site": "8-31", "x": 2.5}]


@pytest.mark.parametrize(
    ("texts", "column"),
    [
        (["s,t,Schadstoff,v\nA,1,Blei,1\nB,1,Zink,2\n"], "Schadstoff"),
        (["s,t,Parameter Code,v\nA,1,88101,1\nB,1,44201,2\n"], "Parameter Code"),
        (["s,t,what,v\nA,1,O3,1\nB,1,CO,2\n"], "what"),
        (["s,t,Unit,v\nA,1,ppb,1\nB,1,µg/m³,2\n"], "Unit"),
        (["s,t,u,v\nA,1,mg/m3,1\nB,1,ugm-3,2\n"], "u"),
        (["s,t,element,v\nA,1,TMAX,1\n", "s,t,Element,v\nB,1,TMIN,2\n"], "element"),
        ([f"Pollutant:,{p}\ns,t,v\n{p[0]},1,1\n" for p in ("NO2", "O3")], "Pollutant"),
        (["s,t,w,Unit,v,Unit\nA,1,1,ppm,1,ppb\n", "s,t,v,Unit\nB,1,2,ppm\n"], "Unit"),
    ],
)
def test_stacked_quantities_or_units_are_refused(texts, column):
    with pytest.raises(InputError, match=f"the column '{column}' holds.*where="):
        read_table(files(*texts), **KEYS, columns=["v"])


@pytest.mark.parametrize(
    "content",
    [
        "s,t,unit,v\nA,1,ug/m3,1\nB,1,µg/m³,2\nC,1,ugm-3 (FDMS),2\nD,1,ppb,\n",
        "s,t,unit,v\nA,1,north,1\nB,1,south,2\n",
        "s,t,species,country,v\nA,1,wren,NO,1\nB,1,tit,CO,2\n",
        "s,t,standard,v\nA,1,PM25 24-hour 2012,1\nB,1,PM25 Annual 2012,2\n",
        's,t,measures,v\nA,1,"PM10, NO2",1\nB,1,O3,2\n',
        "s,t,w,Unit,v,Unit\nA,1,1,ppm,1,ppb\nB,1,1,mg/m3,1,ppb\n",
    ],
)
def test_one_quantity_is_not_refused(content):
    assert len(read(content, **KEYS, columns=["v"])) > 1


def test_quantities_that_the_call_keeps_apart_or_pools():
    content = "s,t,parameter,code,units,v\nA,1,NO2,8,ppb,1\nA,1,CO,6,ppm,3\n"
    assert len(read(content, **KEYS, columns=["v", "parameter"])) == 2
    with pytest.raises(InputError, match="'parameter' holds"):
        read(content, **KEYS, columns=["v", "parameter"], duplicates="mean")
    assert read(content, **KEYS, where={"parameter": ["NO2", "CO"]}, duplicates="mean").v[0] == 2
    with pytest.warns(PystemWarning, match="'parameter' holds"):
        assert len(read(content)) == 2


def test_a_wide_table_of_several_quantities():
    content = "t,type,A,B\n1,PM10,1,2\n1,NO2,3,4\n"
    with pytest.raises(InputError, match="'type' holds"):
        read(content, time="t", value="v")
    assert read(content, time="t", value="v", where={"type": "NO2"}).v.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("rule", "value", "flag"),
    [
        ("mean", 4, 1),
        ("median", 2, 0),
        ("min", 1, 1),
        ("max", 9, 0),
        ("first", 1, 1),
        ("last", 2, 0),
    ],
)
def test_duplicates(rule, value, flag):
    content = "s,t,x,v\nB,1,0.1,\nA,1,0.7,5\nB,1,0.1,<1\nB,1,0.1,9\nB,1,0.1,2\n"
    table = read(content, **KEYS, coords=["x"], duplicates=rule, censored="flag")
    assert table.to_numpy().tolist() == [["B", 1, 0.1, value, flag], ["A", 1, 0.7, 5, False]]


def test_the_flag_is_there_on_a_day_without_censored_values():
    table = read("s,t,v\nA,1,3\n", **KEYS, columns=["v", "v_censored"], censored="flag")
    assert (table.v_censored.dtype, table.v_censored[0]) == (bool, False)


@pytest.mark.parametrize(("period", "step"), [("hour", "h"), ("day", "D"), ("month", "MS")])
def test_means_agree_with_pandas_across_a_clock_change(period, step):
    times = pd.date_range("2021-10-29 00:30", "2021-11-02", freq="30min", tz="Europe/Berlin")
    values = pd.Series(np.random.default_rng(0).normal(size=len(times)).round(2), times)
    content = csv(pd.DataFrame({"s": "A", "t": times, "v": values}))
    expected = values.resample(step).mean()
    table = read(content, **KEYS, average=period, timezone="Europe/Berlin")
    assert table.t.tolist() == expected.index.tolist()
    assert_allclose(table.v, expected, atol=1e-12)
    assert_allclose(read(content, **KEYS, average=period).v, expected, atol=1e-12)


def test_a_mean_needs_its_share_of_each_sites_readings():
    def rows(site, step, count):
        times = pd.date_range("2021-01-01", periods=count, freq=step)
        return pd.DataFrame({"s": site, "t": times, "x": 0.5, "v": 1.5})

    parts = [rows("A", "h", 18), rows("B", "h", 17), rows("C", "15min", 71), rows("D", "3h", 6)]
    parts += [rows("E", "h", 9), rows("E", "h", 9), rows("F", "12h", 2)]
    table = read(csv(pd.concat(parts)), **KEYS, coords=["x"], average="day", min_valid=0.75)
    assert table.s[table.v.notna()].tolist() == ["A", "D"]
    assert table.x.notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": "decade"}, "average must be one of"),
        ({"average": "day"}, "needs dates"),
        ({"min_valid": 0.75}, "needs a period"),
        ({"average": "day", "min_valid": 75}, "a share from 0 to 1"),
        ({"site": ["s", "r"]}, "no column 'r'"),
    ],
)
def test_options_that_cannot_be_used(options, message):
    with pytest.raises(InputError, match=message):
        read("s,t,v\nA,1,2\n", **KEYS | options)
