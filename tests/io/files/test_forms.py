import io
import warnings

import pandas as pd
import pytest

from pystem.data.from_table import panel_from_table
from pystem.errors import InputError, PystemWarning
from pystem.io.files import cells
from pystem.io.files.reading import read_table
from tests.io.files.samples import (
    CLEAN,
    FORMS,
    FORMULA,
    ROLES,
    STATIONS,
    WIDE,
    assert_like_clean,
    csv,
    read,
)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_fit(form):
    content = FORMS[form]()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        unaided, named = read(content), read(content, columns=["pm10", "altitude"], **ROLES)
    assert_like_clean(unaided)
    assert_like_clean(named, refit=False)


def test_code_pages():
    with pytest.warns(PystemWarning, match=r"Köln.*encoding="):
        table = read(csv().encode("cp1252"))
    assert_like_clean(table)
    with pytest.warns(PystemWarning, match="encoding="):  # Files in two encodings, joined.
        table = read(csv(CLEAN[:75]).encode() + csv(CLEAN[75:]).encode("cp1252"))
    assert_like_clean(table)
    assert read("site,v\nŁódź,1\n".encode("cp1250"), encoding="cp1250").site[0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv() + "Source: the agency\n", "line 82: 'Source"),
        (csv().replace("pm10\n", "pm10\n,,km,km,m,µg/m³\n"), "Line 2.*units"),
        (csv() + "Total,,,,,1234\nMean,,,,,20.5\n", "2 row.*summaries.*line 82: 'Total'"),
        (csv().replace("07,2005-01-03,3.5", "007 Total,,,,,9\n07,2005-01-03,3.5"), "line 18"),
        (csv() + ",Summe:,,,,1234\n", "summaries.*'Summe:'"),
        (csv().replace(",\n", "\n"), "2 line.*fewer cells"),
    ],
)
def test_skipped_lines_are_reported(content, message):
    with pytest.warns(PystemWarning, match=message):
        table = read(content)
    assert_like_clean(table)


@pytest.mark.parametrize(
    ("measurements", "options"),
    [
        (WIDE, {"value": "pm10"}),
        (WIDE, {"columns": ["pm10", "altitude"], **ROLES}),
        (CLEAN[["station", "date", "pm10"]], {}),
        (CLEAN, ROLES),
    ],
)
def test_a_separate_station_file(measurements, options):
    stations = io.StringIO(csv(STATIONS[::-1], sep=";", decimal=","))
    assert_like_clean(read(csv(measurements), stations=stations, **options))


def test_stations_on_another_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Daily means"]}).to_excel(book, sheet_name="About", index=False)
        WIDE.to_excel(book, sheet_name="PM10", index=False)
        STATIONS.to_excel(book, sheet_name="Stations", index=False)
    assert_like_clean(read_table(path, sheet="pm10", stations_sheet=3, value="pm10"))
    with path.open("rb") as file:
        assert_like_clean(read_table(file, sheet="pm10", stations_sheet=3, value="pm10"))
    with pytest.warns(PystemWarning, match="sheet='Stations'"):
        assert list(read_table(path, time="date").columns[:1]) == ["date"]
    with pytest.raises(InputError, match=r"book\.xlsx.*'About', 'PM10', 'Stations'"):
        read_table(path, sheet="NO2")


def test_station_codes_that_lost_their_zeros_still_find_their_station():
    stations = pd.DataFrame({"id": ["007", "012"], "x": [1.5, 2.5]})
    table = read("day,12,7\n1,5,6\n2,7,8\n", stations=stations, value="v")
    assert table.to_dict("list") == {
        "id": ["012", "007"] * 2,
        "day": [1, 1, 2, 2],
        "v": [5, 6, 7, 8],
        "x": [2.5, 1.5] * 2,
    }
    with pytest.raises(InputError, match="no row for '13'"):
        read("day,12,13\n1,5,6\n", stations=stations, value="v")


def test_a_wide_table_with_a_column_of_remarks():
    with pytest.warns(PystemWarning, match="'Remark' name no station"):
        table = read(csv(WIDE.assign(Remark="checked")), stations=STATIONS, value="pm10")
    assert_like_clean(table)


def test_a_wide_table_with_totals_below_and_beside_it():
    content = csv(WIDE.assign(Average=20.5)) + "Annual mean,20.1,20.2,20.3,20.4,20.5,20.3\n"
    with pytest.warns(PystemWarning, match="summaries") as caught:
        table = read(content, stations=STATIONS, value="pm10")
    assert len(caught) == 2
    assert_like_clean(table)


def test_a_total_below_a_time_in_parts():
    with pytest.warns(PystemWarning, match="summaries"):
        table = read(
            "site,year,month,v\nA,2005,1,2\nA,2005,2,3\nTotal,,,5\n", time=["year", "month"]
        )
    assert table.v.tolist() == [2, 3]


@pytest.mark.filterwarnings("error")
def test_a_station_named_like_a_summary_is_kept():
    assert (read(csv().replace("\nNA,", "\nMedia,")).station == "Media").sum() == 16


def test_a_wide_table_whose_time_column_has_no_heading():
    content = csv(WIDE.rename(columns={"date": ""}))
    assert_like_clean(read(content, stations=STATIONS, value="pm10", **ROLES))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y"])
def test_a_column_for_each_time(form):
    by_station = WIDE.set_index(WIDE.date.dt.strftime(form)).drop(columns="date").T
    content = csv(STATIONS.join(by_station, on="station"))
    assert_like_clean(read(content, columns=["pm10", "altitude"], **ROLES))
    assert_like_clean(
        read(csv(by_station, index=True), stations=STATIONS, value="pm10", time="date")
    )


def test_a_column_for_each_year():
    table = read("route,2005,2006\nA,3,4\nB,5,6\n", site="route", time="year", value="n")
    assert table.to_numpy().tolist() == [
        [2005, "A", 3],
        [2006, "A", 4],
        [2005, "B", 5],
        [2006, "B", 6],
    ]


@pytest.mark.parametrize("ending", [".gpkg", ".parquet"])
def test_a_layer_of_stations_brings_its_reference_system(tmp_path, ending):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(STATIONS.x, STATIONS.y, crs="EPSG:32632")
    layer = geopandas.GeoDataFrame(STATIONS.drop(columns=["x", "y"]), geometry=points)
    (layer.to_file if ending == ".gpkg" else layer.to_parquet)(path := tmp_path / f"sites{ending}")
    table = read(csv(WIDE), stations=path, site="station", columns=["pm10", "altitude"])
    assert_like_clean(table)
    assert panel_from_table(FORMULA, table, site="station", time="date").crs == "EPSG:32632"


def test_no_other_columns_leaves_the_site_and_time():
    assert list(read("Site,date,v\nA,2005-01-01,1\n", columns=[])) == ["Site", "date"]


@pytest.mark.parametrize("moved", [None, "mean"])
def test_coordinates_of_text_are_refused(moved):
    with pytest.raises(InputError, match="'x' must hold numbers"):
        read("site,date,x\nA,2005-01-01,north\n", coords="x", moved=moved)


FIXED = {
    "aligned": """\
Station name   Date        PM10 mean   Flag
-------------  ----------  ---------   ----
Bad Ems        2005-01-03       12.5   ok
Bad Ulm, Süd   2005-01-03              gap
Kiel           2005-01-04        7.0
""",
    "header apart": """\
Daily means for 2005
Station_name Date PM10_mean Flag
Bad Ems              2005-01-03     12,5   ok
Bad Ulm, Süd         2005-01-03            gap
Kiel                 2005-01-04      7,0
""",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FIXED)
@pytest.mark.parametrize("named", [{}, {"site": "station name", "time": "date"}])
def test_fixed_widths(form, named):
    table = read(FIXED[form], **named)
    assert table.iloc[:, 0].tolist() == ["Bad Ems", "Bad Ulm, Süd", "Kiel"]
    assert table.iloc[:, 2].fillna(-1).tolist() == [12.5, -1, 7]
    assert table.Flag.fillna("").tolist() == ["ok", "gap", ""]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        "Name:;Bad Ems\nLat;50,335\n\nt;v\n1;2,5\n2;3,5\n",
        "Name;Lat;Height\nBad Ems;50.335;80\n\nt;v\n1;2.5\n2;3.5\n",
        "# Name: Bad Ems\n# Lat = 50.335\nt,v\n1,2.5\n2,3.5\n",
        "Name:   Bad Ems\nLat     50.335\n\nt   v\n1  2.5\n2  3.5\n",
        "Name,Lat,Lon\nBad Ems,50.335,7.7\nKiel,54.3,10.1\n\n"
        "Name,t,v\nBad Ems,1,2.5\nBad Ems,2,3.5\n",
    ],
)
def test_what_stands_above_the_header_can_be_named(content):
    table = read(content, site="name", time="t", coords=["lat"], columns=["v"])
    assert table[["name", "lat", "v"]].to_numpy().tolist() == [
        ["Bad Ems", 50.335, v] for v in (2.5, 3.5)
    ]


def test_a_header_below_many_comments():
    assert_like_clean(read('# A "gauge, in the list; 1\n' * 500 + csv()), refit=False)


def test_monthly_records_with_units_footnotes_and_remarks():
    content = """\
Hazelford
Location: Lat 51.761 Lon -1.262, 63 metres high
   yyyy  mm   tmax    rain
              degC      mm
   2017  11   10.5*   48.4   Provisional
   2017  12    ---    81.9*
   2018   1    9.1   166.3
"""
    with pytest.warns(PystemWarning, match="row of units|footnote"):
        table = read(content, time=["yyyy", "mm"], coords=["lon", "lat"], columns=["tmax", "rain"])
    assert table.time.dt.month.tolist() == [11, 12, 1]
    assert table[["lat", "tmax", "rain"]].fillna(-1).to_numpy().tolist() == [
        [51.761, *values] for values in ((10.5, 48.4), (-1, 81.9), (9.1, 166.3))
    ]


@pytest.mark.parametrize("mark", ".,")
def test_numbers_that_are_read_in_bulk(mark, monkeypatch):
    """Only the last cell shows that 1.234 is a thousand, or that it is not."""
    monkeypatch.setattr(cells, "_MANY", 2)
    table = read(f"t\tv\n1\t1.234\n2\t\n3\t NA\n4\t7\n5\t-2{mark}5\n")
    assert table.v.fillna(0).tolist() == [1.234 if mark == "." else 1234, 0, 0, 7, -2.5]
