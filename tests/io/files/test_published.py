"""Files in the layouts that agencies publish. Their values and stations are invented."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.errors import InputError

FOLDER = Path(__file__).with_name("published")
CALLS = {
    "epa_daily.csv": {
        "site": ["State Code", "County Code", "Site Num"],
        "time": ["Date Local"],
        "coords": ["Longitude", "Latitude"],
        "columns": ["Arithmetic Mean"],
        "duplicates": "mean",
    },
    "openaq.csv": {
        "site": ["location_id"],
        "time": ["datetime"],
        "coords": ["lon", "lat"],
        "columns": ["value"],
        "where": {"parameter": ["pm25"]},
        "average": "hour",
    },
    "lombardia.csv": {
        "site": ["IdSensore"],
        "time": ["Data"],
        "coords": ["lng", "lat"],
        "columns": ["Valore"],
        "stations": "lombardia_sensors.csv",
        "missing": [-9999],
        "where": {"NomeTipoSensore": ["PM10", "PM10 (SM2005)"]},
    },
    "ukair/*.csv": {
        "site": ["Site Name"],
        "time": ["Date", "Time"],
        "coords": ["Longitude", "Latitude"],
        "columns": ["Nitrogen dioxide"],
    },
    "dwd/*.txt": {
        "site": ["STATIONS_ID"],
        "time": ["MESS_DATUM"],
        "coords": ["geoLaenge", "geoBreite"],
        "columns": ["TMK"],
        "stations": "dwd_stations.txt",
        "missing": [-999],
    },
    "knmi.txt": {
        "site": ["STN"],
        "time": ["YYYYMMDD", "HH"],
        "coords": ["LON", "LAT"],
        "columns": ["T"],
    },
    "usgs.rdb": {
        "site": ["site_no"],
        "time": ["datetime"],
        "coords": ["dec_long_va", "dec_lat_va"],
        "columns": ["01_00060_00003"],
        "stations": "usgs_sites.rdb",
        "missing": ["Ice"],
    },
}
SECOND = {
    "wqp.csv": (
        "Location_Identifier|Activity_StartDate|Location_Longitude|Location_Latitude|Result_Measure",
        {"censored": "limit"},
    ),
    "ghcn_old.csv": (
        "ID|YEAR/MONTH/DAY|LONGITUDE|LATITUDE|DATA VALUE",
        {"where": {"ELEMENT": ["TMAX"]}},
    ),
    "purpleair/*.csv": (
        "sensor_index|time_stamp|longitude|latitude|pm2.5_cf_1",
        {"stations": "purpleair_sensors.csv", "average": "hour"},
    ),
    "eca/*.txt": ("STAID|DATE|LON|LAT|RR", {"stations": "eca_stations.txt", "missing": [-9999]}),
    "eea/*.parquet": (
        "Samplingpoint|Start|Longitude|Latitude|Value",
        {"stations": "eea_stations.csv", "where": {"Validity": [1, 2, 3]}},
    ),
    "datras.csv": (
        "StNo|Year|ShootLong|ShootLat|BotTemp",
        {"where": {"RecordType": ["HH"]}, "missing": [-9]},
    ),
    "ghcn_days.csv": (
        "id|year+month|longitude|latitude|tmax",
        {"stations": "ghcn_days_stations.csv", "where": {"element": ["TMAX"]}, "value": "tmax"},
    ),
}
for source, (names, options) in SECOND.items():
    site, time, *coords, value = names.split("|")
    roles = {"site": [site], "time": time.split("+"), "coords": coords, "columns": [value]}
    CALLS[source] = roles | options


@pytest.fixture(autouse=True)
def in_the_folder(monkeypatch):
    monkeypatch.chdir(FOLDER)


def twin(source):
    name = source.replace("/", ".").partition(".")[0]
    table = pd.read_csv(f"{name}.clean.csv", dtype={"station": str})
    if table.time.dtype.kind != "i":
        table["time"] = pd.to_datetime(table.time)
    return table.dropna().sort_values(["station", "time"])


def assert_like_twin(table, source):
    found, expected = table.dropna().set_axis(twin(source).columns, axis=1), twin(source)
    found = found.astype({"station": str}).sort_values(["station", "time"])
    assert found.station.tolist() == expected.station.tolist()
    assert list(map(str, found.time)) == list(map(str, expected.time))
    found = found.round(dict.fromkeys(found.columns[2:], 6)) if source in SECOND else found
    assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-12)


@pytest.mark.filterwarnings("error", "ignore:The file is not UTF-8")
@pytest.mark.parametrize("source", CALLS)
def test_each_layout_gives_its_twin(source):
    call = CALLS[source]
    site, time = (call[key][0] if len(call[key]) == 1 else key for key in ("site", "time"))
    names = [site, time, *call["coords"], *call["columns"]]
    table = pystem.read_table(source, **call)
    assert sorted(table.columns) == sorted(names)
    assert_like_twin(table[names], source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("openaq.csv", r"'parameter' holds 'pm25', 'pm10', 'no2'.*where=\{'parameter': 'pm25'\}"),
        ("lombardia.csv", "'NomeTipoSensore' holds 'PM10 .SM2005.', 'Particelle"),
    ],
)
def test_stacked_quantities_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        pystem.read_table(source, **CALLS[source] | {"where": None})


def test_a_commented_header_is_found_unaided():
    assert list(pystem.read_table("knmi.txt").columns[:3]) == ["STN", "YYYYMMDD", "HH"]


def test_a_last_column_of_fixed_widths_that_is_blank_throughout():
    text = Path("dwd_stations.txt").read_text("latin-1").replace("Frei", "    ")
    table = pystem.read_table(io.StringIO(text))
    assert (table.Bundesland[1], table.Abgabe.count()) == ("Bayern", 0)


def flags(call):
    """The command's options for a call of `read_table`."""
    words = ["--formula", f"`{call['columns'][0]}` ~ 1", "--distance", "great_circle"]
    words += [f"--site={name}" for name in call["site"]]
    words += [f"--where={k}={v}" for k, values in call.get("where", {}).items() for v in values]
    for name in call.keys() - {"site", "where", "columns"}:
        words += [f"--{name}", *map(str, np.atleast_1d(call[name]))]
    return words


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", CALLS)
def test_the_command_fits_each_twin(source, tmp_path, capsys):
    assert (
        main(["fit", source, *flags(CALLS[source]), f"--save={tmp_path}/fit", "--maxiter=2"]) == 0
    )
    expected, found = twin(source), pystem.load(tmp_path / "fit")
    stations = expected.station.nunique() + 3 * (source == "datras.csv")  # Three have no value.
    assert f"Read {len(expected)} values at {stations} st" in capsys.readouterr().out
    roles = {"site": "station", "time": "time", "coords": ["lon", "lat"]}
    model = pystem.StemModel.from_formula("value ~ 1", expected, **roles, distance="great_circle")
    rounding = 1e-4 if source in SECOND else 0  # Those twins have six decimals.
    assert found.llf == pytest.approx(model.loglike(found.params.to_numpy()), 1e-10, rounding)


def test_the_command_shows_the_option_that_selects(capsys):
    assert main(["fit", "lombardia.csv", *flags(CALLS["lombardia.csv"] | {"where": {}})]) == 1
    assert "--where 'NomeTipoSensore=PM10 (SM2005)'" in capsys.readouterr().err
