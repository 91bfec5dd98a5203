import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pystem
from pystem.cli import main
from pystem.families.catalogue import FAMILIES

ROLES = "--site station --time date --coords x_km y_km"
FIT = f"fit small.csv --formula 'np.log1p(pm10) ~ altitude_m' {ROLES}"
GRID = "krige small.pystem --set altitude_m=100 --grid 3"


def run(command):
    try:
        return main(shlex.split(command))
    except SystemExit as stop:
        return stop.code


@pytest.fixture(scope="module")
def small():
    data = pystem.datasets.german_pm10()
    data = data[data.station.isin(data.station.unique()[::9]) & (data.date < "2005-01-21")]
    return data.replace({"station": {"DEBB053": "=1+1", data.station.iloc[-1]: "<b>"}})


@pytest.fixture(scope="module")
def fitted(small):
    roles = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    return pystem.StemModel.from_formula("np.log1p(pm10) ~ altitude_m", small, **roles).fit()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, small, fitted):
    monkeypatch.chdir(tmp_path)
    small.to_csv("small.csv", index=False)
    pystem.save(fitted, "small.pystem")
    return tmp_path


def test_demo(folder, capsys, monkeypatch):
    # .ci/run has the whole year, from a wheel.
    year = pystem.datasets.german_pm10()
    assert year.pm10.count() == 23_230
    days = year.query("date < '2005-01-11'")
    monkeypatch.setattr(pystem.datasets, "german_pm10", lambda: days)
    monkeypatch.setattr("pystem.cli.demo._SPACING_KM", 20)
    assert run("demo") == 0
    assert re.search(f"No. Observations: +{len(days)}\n", capsys.readouterr().out)
    assert (folder / "pystem-demo/german_pm10.png").read_bytes().startswith(b"\x89PNG")


def test_fit_reports_what_the_library_gives(folder, fitted, capsys):
    checks = "--bootstrap 4 --save-bootstrap b.pystem --cross-validate --folds 2"
    assert run(f"{FIT} --save new/fit.pystem --out report {checks}") == 0
    assert str(fitted.summary()) in capsys.readouterr().out
    table = pd.read_csv("report/parameters.csv", index_col="parameter")
    assert_allclose(table.estimate, fitted.params)
    assert_allclose(table[["ci_lower", "ci_upper"]], fitted.conf_int())
    assert_allclose(pystem.load("b.pystem").draws, fitted.bootstrap(4, rng=0).draws)
    assert "'=1+1" in set(pd.read_csv("report/cross_validation.csv").station)
    drawn = {path.stem for path in (folder / "report").glob("*.png")}
    assert drawn == {"series", "states", "variogram", "diagnostics", "trace", "bootstrap"}
    command = "krige new/fit.pystem --set altitude_m=9 --grid 2 --times 2005-01-05 --out p.csv"
    assert run(f"{command} --bootstrap b.pystem --exceed 3 --plot p.png") == 0
    assert pd.read_csv("p.csv").exceedance.between(0, 1).all()
    assert (folder / "p.png").stat().st_size


def test_fit_scores_forecasts_without_refits(fitted, capsys):
    flags = "--cross-validate future --folds 2 --horizon 2 --origins spread --no-refit --exceed 3"
    assert run(f"{FIT} {flags}") == 0
    expected = fitted.cross_validate(
        "future", 2, horizon=2, origins="spread", refit=False, exceed=3
    )
    assert str(expected.summary()) in capsys.readouterr().out


@pytest.mark.parametrize("name", ["parameters.csv", "cross_validation.csv", "bootstrap.csv"])
def test_the_report_never_replaces_an_input(name, folder, capsys):
    before = (folder / "small.csv").rename(folder / name).read_bytes()
    assert run(f"{FIT.replace('small.csv', name)} --out . --cross-validate --bootstrap 2") == 1
    assert "also an input" in capsys.readouterr().err
    assert (folder / name).read_bytes() == before


def test_set_gives_a_covariate_of_true_and_false_its_own_type(small):
    data, roles = small.assign(high=small.altitude_m > 300), {"site": "station", "time": "date"}
    model = pystem.StemModel.from_formula("pm10 ~ I(~high)", data, coords=["x_km", "y_km"], **roles)
    pystem.save(fit := model.fit(), "flag.pystem")
    assert run("krige flag.pystem --grid 2 --set high=true --times 2005-01-02 --out p.csv") == 0
    found = pd.read_csv("p.csv")
    expected = fit.krige(found[["x_km", "y_km"]].assign(high=True), times="2005-01-02")
    assert_allclose(found["mean"], expected["mean"])


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_degrees_without_sites_or_extras(layout, small, monkeypatch, capsys):
    data = small.assign(lon=small.x_km / 70, lat=small.y_km / 111)
    roles = {"site": "station", "time": "date", "coords": ["lon", "lat"]}
    model = pystem.StemModel.from_formula("pm10 ~ 1", data, **roles, distance="great_circle")
    cells = data.set_index(["lon", "lat", "date"]).pm10
    (cells if layout == "long" else cells.unstack().rename(columns=str)).to_csv("grid.csv")
    for name in ("pyproj", "geopandas", "xarray"):
        monkeypatch.setitem(sys.modules, name, None)
    fit = "fit grid.csv --formula 'pm10 ~ 1' --time date --coords lon lat --distance great_circle"
    assert run(f"{fit} --save g.pystem") == 0
    assert pystem.load("g.pystem").llf == pytest.approx(model.fit().llf)
    assert run("krige g.pystem --spacing 10 --times 2005-01-02 --out p.csv") == 0
    assert "1,112 km apart. For 10 km, give --spacing 0.09." in capsys.readouterr().err


def test_the_package_runs_as_the_command():
    printed = subprocess.check_output([sys.executable, "-m", "pystem", "--version"], text=True)
    assert printed == f"pystem {pystem.__version__}\n"


def test_a_wide_spreadsheet_export_gives_the_same_fit(small, fitted, capsys):
    wide = small.pivot(index="date", columns="station", values="pm10").rename_axis("DATE")
    wide.to_csv("wide.csv", sep=";", decimal=",", na_rep="-999", date_format="%d.%m.%Y")
    small.drop(columns=["date", "pm10"]).drop_duplicates().to_csv("sites.csv", index=False)
    command = FIT.replace("small.csv", "wide.csv --stations sites.csv")
    assert run(command) == 1
    assert "--missing -999" in capsys.readouterr().err
    assert run(f"{command} --missing -999") == 0
    assert str(fitted.summary()) in capsys.readouterr().out


def test_model_options_reach_the_model(small):
    counts = small.assign(count=small.pm10.round(), hours=24)
    counts.to_csv("counts.csv", index=False)
    options = "--family poisson --exposure hours --correlation matern --smoothness 2.5"
    assert run(f"fit counts.csv --formula 'count ~ 1' {ROLES} {options} --save f.pystem") == 0
    expected = pystem.FieldModel.from_formula(
        "count ~ 1",
        counts,
        site="station",
        time="date",
        coords=["x_km", "y_km"],
        family="poisson",
        exposure="hours",
        correlation=pystem.Matern(2.5),
    ).fit()
    assert_allclose(pystem.load("f.pystem").params, expected.params)


def test_a_detection_limit_in_a_file_reaches_the_fit(small):
    low, high = small.pm10 < 8, small.pm10 > 30
    text = small.pm10.astype(str).mask(low, "<8").mask(high, ">30")
    small.assign(pm10=text).to_csv("low.csv", index=False)
    options = "--censored flag --family student_t --part 'Field(ar1)' --save f.pystem"
    assert run(f"fit low.csv --formula 'np.log(pm10) ~ 1' {ROLES} {options}") == 0
    expected = pystem.SpaceTimeModel.from_formula(
        "np.log(pm10) ~ 1",
        small.assign(pm10=small.pm10.clip(8, 30), low=low, high=high),
        site="station",
        time="date",
        coords=["x_km", "y_km"],
        parts=[pystem.parts.Field("ar1")],
        family="student_t",
        below_limit="low",
        above_limit="high",
    ).fit()
    assert low.any()
    assert high.any()
    assert_allclose(pystem.load("f.pystem").params, expected.params)


def test_the_command_offers_every_family(capsys):
    assert run("fit --help") == 0
    listed = capsys.readouterr().out.split("--family {")[1].split("}")[0]
    assert set(listed.split(",")) == set(FAMILIES)


def test_krige_at_places_in_a_file(folder, fitted):
    (folder / "places.csv").write_text(
        "Station;X_km;Y_km;Altitude_m;Remark\n007;500,5;5600;120;<2\n=A1;700;5800,25;40;3\n"
    )
    command = "krige small.pystem places.csv --start 20.01.2005 --end 2005-01-22 --out p.csv"
    assert run(f"{command} --scale original --kind observation --alpha 0.1 --keep remark") == 0
    places = pd.DataFrame({"x_km": [500.5, 700], "y_km": [5600, 5800.25], "altitude_m": [120, 40]})
    days = pd.date_range("2005-01-20", periods=3)
    expected = fitted.krige(places, times=days, scale="original", kind="observation", alpha=0.1)
    found = pystem.read_table("p.csv", text=["remark"])
    assert list(found.remark) == ["<2", "3"] * 3
    assert list(found.station) == ["007", "=A1"] * 3
    assert_allclose(found.filter(like="mean"), expected.filter(like="mean"))


def test_krige_at_named_stations_and_their_own_times(folder, fitted):
    (folder / "gaps.csv").write_text("station,date\n=1+1,19.01.2005\n=1+1,03.01.2005\n")
    assert run("krige small.pystem gaps.csv --out p.csv") == 0
    assert_allclose(pd.read_csv("p.csv")["mean"], fitted.smoothed_signal["=1+1"].iloc[[18, 2]])


def test_gis_files_in_and_out(fitted):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy([9.0], [0.0], crs="EPSG:4326")
    geopandas.GeoDataFrame({"altitude_m": [5]}, geometry=points).to_file("places.gpkg")
    command = "krige small.pystem places.gpkg --times 2005-01-02 --out p.gpkg"
    assert run(command) == 1
    assert run(f"{command} --crs '+proj=utm +zone=32 +units=km'") == 0
    assert_allclose(geopandas.read_file("p.gpkg")[["x_km", "y_km"]], [[500, 0]], atol=1e-9)


def test_a_reference_system_must_suit_the_stations(capsys):
    pytest.importorskip("pyproj")
    assert run(f"{GRID} --out p.csv --crs EPSG:4326") == 1
    assert run(f"{GRID} --out p.csv --crs EPSG:32632") == 0
    assert "its unit, the metre" in capsys.readouterr().err


def test_krige_on_a_masked_netcdf_grid_of_covariates(fitted):
    xarray = pytest.importorskip("xarray")
    heights = {"altitude_m": (("y_km", "x_km"), [[1, np.nan, 3], [4, 5, 6]])}
    xarray.Dataset(heights, {"x_km": [500, 550, 600], "y_km": [5600, 5500]}).to_netcdf("dem.nc")
    assert run("krige small.pystem dem.nc --out p.nc") == 0
    found = xarray.load_dataset("p.nc")["mean"].sel(y_km=5600)
    expected = fitted.krige({"x_km": 600, "y_km": 5600, "altitude_m": 3})
    assert_allclose(found.sel(x_km=600), expected["mean"])
    assert found.sel(x_km=550).isnull().all()


def test_fit_takes_gis_layers_and_netcdf(small, fitted, capsys):
    geopandas, xarray = pytest.importorskip("geopandas"), pytest.importorskip("xarray")
    points = geopandas.points_from_xy(1000 * small.x_km, 1000 * small.y_km, crs="EPSG:32632")
    geopandas.GeoDataFrame(small.drop(columns=["x_km", "y_km"]), geometry=points).to_file("s.gpkg")
    command = FIT.replace("small.csv", "s.gpkg").replace(" --coords x_km y_km", "")
    assert run(f"{command} --save m.pystem") == 0
    assert pystem.load("m.pystem").params["range"] == pytest.approx(
        1000 * fitted.params["range"], rel=1e-3
    )
    assert run("krige m.pystem --grid 3 --set Altitude_M=100 --out m.nc") == 0
    assert "UTM zone 32N" in xarray.load_dataset("m.nc").spatial_ref.attrs["crs_wkt"]
    small.set_index(["date", "station"]).to_xarray().to_netcdf("s.nc")
    capsys.readouterr()
    assert run(FIT.replace("small.csv", "s.nc")) == 0
    assert str(fitted.summary()) in capsys.readouterr().out


def test_a_station_name_is_no_markup_in_an_html_summary(small):
    roles = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    fit = pystem.StemModel.from_formula("np.log1p(pm10) ~ 0 + station", small, **roles).fit()
    page = fit.summary().as_html()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2005-01-07", "2005-01-07 13:20", "--time-step"),
        ("2005-01-07", "9005-01-07", "mistyped"),
        ("2005-01-07", "1005-01-07", "mistyped"),
        (",88,", ",88,<", "--censored half"),
        (",839.844,", ",839.9,", "--moved split"),
        (",88,27.167", ",88,-1e30", "--missing=-1e+30"),
        (",88,27.167", ",88,no value", "--missing 'no value'"),
    ],
)
def test_a_doubt_about_the_file_names_an_option(old, new, words, folder, capsys):
    file = folder / "small.csv"
    file.write_text(file.read_text().replace(old, new, 1))
    assert run(FIT) == 1
    assert words in capsys.readouterr().err


def test_grids(small):
    day = "krige small.pystem --set altitude_m=100 --times 2005-01-02 --out p.csv"
    assert run(f"{day} --spacing 50 --bounds 400 5500 520 5550") == 0
    expected = [[x, y] for y in (5500, 5550) for x in (400, 450, 500)]
    assert_array_equal(pd.read_csv("p.csv")[["x_km", "y_km"]], expected)
    assert run(f"{day} --spacing 25 --within 30") == 0
    points = pd.read_csv("p.csv")[["x_km", "y_km"]].to_numpy()
    stations = small[["x_km", "y_km"]].drop_duplicates().to_numpy()
    gaps = np.linalg.norm(points[:, None] - stations, axis=2)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) <= 30
    assert not (points % 25).any()


def test_parquet_holds_what_csv_does():
    pytest.importorskip("pyarrow")
    assert run(f"{GRID} --out p.csv") == run(f"{GRID} --out p.parquet") == 0
    assert_allclose(pd.read_parquet("p.parquet")["mean"], pd.read_csv("p.csv")["mean"])


def test_the_german_data_from_csv_to_netcdf():
    xarray = pytest.importorskip("xarray")
    data = pystem.datasets.german_pm10()
    data.to_csv("german.csv", index=False)
    # The known maxima are for an initial variance of 1, and the default comes from the data.
    assert run(FIT.replace("small", "german") + " --initial-cov 1 --save g.pystem") == 0
    assert pystem.load("g.pystem").llf == pytest.approx(-4513.07537, abs=1e-3)
    assert run("krige g.pystem --grid 5 7 --set altitude_m=200 --out g.nc") == 0
    dataset = xarray.load_dataset("g.nc")
    assert dataset["mean"].dims == ("date", "y_km", "x_km")
    assert_array_equal(dataset.date, pd.date_range("2005-01-01", "2005-12-31"))
    assert_allclose(dataset.x_km, np.linspace(data.x_km.min(), data.x_km.max(), 5))
    place = {"x_km": dataset.x_km[1].item(), "y_km": dataset.y_km[4].item(), "altitude_m": 200}
    assert_allclose(dataset["mean"][:, 4, 1], pystem.load("g.pystem").krige(place)["mean"])


def test_the_new_york_data_from_csv_to_netcdf(shared):
    xarray = pytest.importorskip("xarray")
    formula = "np.sqrt(ozone) ~ max_temp + wind + humidity"
    roles = "--site station --time date --coords lon lat --distance great_circle"
    file = shlex.quote(str(shared / "data/ny_ozone.csv"))
    assert run(f"fit {file} --formula '{formula}' {roles} --initial-cov 1 --save ny.pystem") == 0
    assert pystem.load("ny.pystem").llf == pytest.approx(-1308.94490, abs=1e-3)
    grid = "--spacing 1 --bounds -79 41 -73 44 --set max_temp=30 wind=5 humidity=3"
    assert run(f"krige ny.pystem {grid} --times 2006-08-01 --out ny.nc") == 0
    dataset = xarray.load_dataset("ny.nc")
    assert (list(dataset.lon), list(dataset.lat)) == (list(range(-79, -72)), [41, 42, 43, 44])
    assert (dataset.lon.units, dataset.lat.units) == ("degrees_east", "degrees_north")
    assert dataset["mean"].notnull().all()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "COMMAND"),
        ("fit small.csv", "--formula"),
        (FIT.replace("small", "absent"), "absent.csv"),
        (FIT.replace("altitude_m", "altitud"), "Did you mean 'altitude_m'"),
        (FIT.replace("~", "~ ("), "cannot be used"),
        (FIT.replace("small.csv", "small.pystem"), "zip archive"),
        (FIT.replace(" --coords x_km y_km", ""), "--coords"),
        (FIT.replace("small.csv", "absent.gpkg"), "absent.gpkg: "),
        (FIT.replace("small.csv", "s.nc --missing 0"), "--missing is for tables"),
        (f"{FIT} --time-step week", "--time-step"),
        (f"{FIT} --distance great_circle", "--distance great_circle"),
        (f"{FIT} --model stem --family poisson", "--model field"),
        (f"{FIT} --family poisson", "whole"),
        (f"{FIT} --model field --family gamma", "gamma needs --model spacetime"),
        (f"{FIT} --model stem --censored flag", "flag needs --model spacetime"),
        (f"{FIT} --family negative_binomial", "whole"),
        (f"{FIT} --exposure pm10", "--model field"),
        (f"{FIT} --smoothness 2", "matern"),
        (f"{FIT} --folds 3", "--cross-validate"),
        (f"{FIT} --cross-validate --horizon 2", "--cross-validate future"),
        (f"{FIT} --bootstrap many", "whole number"),
        (f"{FIT} --save small.csv", "also an input"),
        (f"{FIT} --out small.csv", "is a file"),
        ("krige small.pystem --out p.csv", "--grid"),
        ("krige small.csv --grid 3 --out p.csv", "small.csv"),
        ("krige absent.pystem --grid 3 --out p.csv", "absent.pystem"),
        ("krige small.pystem --grid 3 --out p.csv", "--set altitude_m="),
        ("krige small.pystem small.csv --times 2005-01-01 --out p.csv", "its own times"),
        ("krige small.pystem --spacing 1e-5 --out p.csv", "GB"),
        (f"{GRID} --out p.csv --keep name", "a grid has none"),
        (f"{FIT} --bootstrap 3 --jobs 0", "--jobs"),
        (FIT.replace("small.csv", "") + " small.csv", "put it first"),
        (f"{GRID} --out p.docx", "must end in"),
        (f"{GRID} --out p.csv --set altitude_m=high", "needs a number"),
        (f"{GRID} --out p.csv --times 1/2/2005", "--dayfirst or --monthfirst"),
        (f"{GRID} --out p.csv --end soon", "'soon' (after --end)"),
        (f"{GRID} --out p.csv --times 2004-01-01", "before the data"),
        (f"{GRID} --out p.csv --bounds 1 2 3", "x_km_min y_km_min"),
        (f"{GRID} --out p.csv --plot p.png", "one time"),
        (f"{GRID} --out p.csv --bootstrap small.pystem", "a bootstrap is needed"),
    ],
)
def test_a_mistake_gives_one_line(command, words, folder, capsys):
    assert run(command) in (1, 2)
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("pystem: error: ")
    assert words in err
    assert {path.name for path in folder.iterdir()} == {"small.csv", "small.pystem"}


def test_a_formula_that_could_run_code_needs_trust(capsys):
    assert run(FIT.replace("~ altitude_m", "~ I(x_km.map(abs))") + " --save own.pystem") == 0
    assert run("krige own.pystem --grid 2 --out p.csv") == 1
    assert "--trust" in capsys.readouterr().err
    assert run("krige own.pystem --grid 2 --out p.csv --trust") == 0


@pytest.mark.parametrize("command", ["", "demo", "fit", "krige"])
def test_help_has_examples(command, capsys):
    assert run(f"{command} --help") == 0
    assert f"  pystem {command}" in capsys.readouterr().out.partition("example")[2]


def test_help_does_not_wait_for_the_numerical_libraries():
    code = "import sys, pystem.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
