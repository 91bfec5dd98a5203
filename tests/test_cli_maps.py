"""From a CSV file, rasters and districts to maps, by the command line."""

import json
import shlex
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main

geopandas, pyproj, rasterio, shapely, xarray = map(
    pytest.importorskip, ["geopandas", "pyproj", "rasterio", "shapely", "xarray"]
)

KM = "+proj=utm +zone=32 +units=km"
FIT = "fit pm10.csv --formula 'np.log1p(pm10) ~ height' --site station --time date"
DAY = "--times 2005-01-10"
TO_KM = pyproj.Transformer.from_crs(4326, KM, always_xy=True)


def run(command):
    return main(shlex.split(command))


def write_raster(path, values):
    """Cells of half a degree over Germany."""
    place = {"crs": 4326, "transform": rasterio.Affine(0.5, 0, 5, 0, -0.5, 56), "nodata": -9}
    with rasterio.open(path, "w", "GTiff", 22, 20, 1, dtype="int32", **place) as file:
        file.write(values.astype("int32"), 1)


def value_at(path, lon, lat):
    command = ["gdallocationinfo", "-valonly", "-wgs84", path, str(lon), str(lat)]
    return np.array(subprocess.check_output(command, text=True).split(), float)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Invented heights of 100 m for each degree south of 56 N, with no data at 10.25 E, 50.25 N."""
    folder, data = tmp_path_factory.mktemp("maps"), pystem.datasets.german_pm10()
    data = data[data.station.isin(data.station.unique()[::5]) & (data.date < "2005-02-01")]
    lon, lat = TO_KM.transform(data.x_km, data.y_km, direction="INVERSE")
    data.assign(lon=lon, lat=lat).to_csv(folder / "pm10.csv", index=False)
    heights = np.repeat(25 + 50 * np.arange(20), 22).reshape(20, 22)
    heights[11, 10] = -9
    write_raster(folder / "dem.tif", heights)
    write_raster(folder / "people.tif", np.tile(np.arange(22) ** 2, (20, 1)))
    shapes = [shapely.box(9, 50, 10.75, 52), shapely.box(10.75, 50, 12, 51)]
    districts = geopandas.GeoDataFrame({"name": ["West", "Ost"]}, geometry=shapes, crs=4326)
    for ending in ("gpkg", "shp", "geojson"):
        districts.to_file(folder / f"districts.{ending}")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert (
            run(f"{FIT} --coords x_km y_km --crs '{KM}' --raster height=dem.tif --save km.fit") == 0
        )
        assert run(f"{FIT} --coords lon lat --raster height=dem.tif --save sphere.fit") == 0
    return folder


@pytest.fixture(autouse=True)
def folder(inputs, monkeypatch):
    monkeypatch.chdir(inputs)


def test_the_fit_takes_the_raster_at_its_stations():
    data = pd.read_csv("pm10.csv", parse_dates=["date"])
    data["height"] = 25 + 50 * np.floor(2 * (56 - data.lat))
    for name, place in (
        ("km", {"coords": ["x_km", "y_km"]}),
        ("sphere", {"coords": ["lon", "lat"], "distance": "great_circle"}),
    ):
        model = pystem.StemModel.from_formula(
            "np.log1p(pm10) ~ height", data, site="station", time="date", **place
        )
        assert_allclose(pystem.load(f"{name}.fit").params, model.fit().params, 1e-6)


@pytest.mark.parametrize("outline", ["gpkg", "shp", "geojson"])
def test_a_map_on_the_sphere(outline):
    command = f"krige sphere.fit --raster height=dem.tif --clip districts.{outline} {DAY}"
    assert run(f"{command} --out day.tif") == 0
    about = json.loads(subprocess.check_output(["gdalinfo", "-json", "day.tif"]))
    assert [band["description"] for band in about["bands"]][:2] == ["mean", "mean_se"]
    assert about["size"] == [6, 4]
    expected = pystem.load("sphere.fit").krige(
        {"lon": 9.75, "lat": 51.25, "height": 475}, times="2005-01-10"
    )
    assert_allclose(value_at("day.tif", 9.7, 51.3), expected.filter(like="mean").iloc[0])
    assert np.isnan([value_at("day.tif", 10.25, 50.25), value_at("day.tif", 11.7, 51.7)]).all()


def test_a_map_in_kilometres():
    command = f"krige km.fit --raster height=dem.tif --spacing 10 --clip districts.gpkg {DAY}"
    assert run(f"{command} --out day.tif --plot day.png") == 0
    expected = pystem.load("km.fit").krige(
        {"x_km": 555, "y_km": 5675, "height": 475}, times="2005-01-10"
    )
    found = value_at("day.tif", *TO_KM.transform(559, 5671, direction="INVERSE"))
    assert_allclose(found, expected.filter(like="mean").iloc[0])


def test_a_file_of_places_takes_rasters_and_an_outline():
    pd.DataFrame({"town": ["out", "in"], "lon": [13.4, 9.7], "lat": [52.5, 51.3]}).to_csv("t.csv")
    command = "krige sphere.fit t.csv --raster height=dem.tif --clip districts.shp --keep town"
    assert run(f"{command} {DAY} --out t.geojson") == 0
    expected = pystem.load("sphere.fit").krige(
        {"lon": 9.7, "lat": 51.3, "height": 475}, times="2005-01-10"
    )
    found = geopandas.read_file("t.geojson")
    assert (found.town.item(), found["mean"].item()) == (
        "in",
        pytest.approx(expected["mean"].item()),
    )


@pytest.mark.parametrize("grid", ["--grid 20", "--spacing 0.5 --bounds 175 47 -175 55"])
def test_a_grid_across_longitude_180(grid):
    data = pd.read_csv("pm10.csv", parse_dates=["date"])
    data = data.assign(lon=(data.x_km / 70 + 351) % 360 - 180, lat=data.y_km / 111)
    roles = {"site": "station", "time": "date", "coords": ["lon", "lat"]}
    fit = pystem.StemModel.from_formula("pm10 ~ 1", data, **roles, distance="great_circle").fit()
    pystem.save(fit, "fiji.fit")
    assert (
        run(f"krige fiji.fit {grid} {DAY} --out f.csv")
        == run(f"krige fiji.fit {grid} {DAY} --out f.tif")
        == 0
    )
    found = pd.read_csv("f.csv")
    assert len(found) > 250
    assert found.lon.abs().between(175, 180).all()
    place = found[found.lon < 0].iloc[0]
    assert value_at("f.tif", place.lon + 360, place.lat)[0] == pytest.approx(place["mean"])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"{FIT} --coords x_km y_km --raster height=dem.tif", "misses 14 of the 14 places"),
        (f"{FIT} --coords x_km y_km --crs EPSG:4326 --raster height=dem.tif", "cannot be in"),
        ("krige km.fit --raster height=dem.tif --out dem.tif", "also an input"),
        (
            "krige km.fit --raster people=people.tif --spacing 50 --out p.csv",
            "--raster height=FILE",
        ),
        ("krige km.fit --raster height=dem.tif --crs EPSG:3035 --out p.csv", "does not reproject"),
        (
            "krige km.fit --raster height=dem.tif --bounds 0 0 99 99 --out p.csv",
            "no data in any cell",
        ),
        ("krige km.fit --raster height=pm10.csv --out p.csv", "cannot be read as GeoTIFF"),
        ("krige km.fit --grid 3 --clip absent.gpkg --out p.csv", "absent.gpkg"),
        ("krige km.fit --grid 3 --above 50 --out p.csv", "--above needs --over"),
        ("krige km.fit --grid 3 --weights people --out p.csv", "--weights needs --regions"),
        ("krige km.fit --grid 3 --regions districts.gpkg --out p.tif", "Regions are no grid"),
        ("krige km.fit --grid 3 --regions all --out p.gpkg", "no polygons"),
    ],
)
def test_a_mistake_is_named(command, words, capsys):
    assert run(command) == 1
    assert words in capsys.readouterr().err.splitlines()[-1]


def test_annual_maps_on_the_original_scale():
    command = "krige sphere.fit --raster height=dem.tif --clip districts.gpkg --over month"
    assert run(f"{command} --out mean.tif --plot mean.png") == 0
    assert run(f"{command} --statistic count --above 15 --draws 2000 --out days.tif") == 0
    place = {"lon": 9.75, "lat": 51.25, "height": 475}
    daily = pystem.load("sphere.fit").krige(place, scale="original", exceed=15)
    # Means have closed forms. The last band is the Monte Carlo error of the first.
    for file, expected in (("mean", daily["mean"].mean()), ("days", daily.exceedance.sum())):
        found = value_at(f"{file}.tif", 9.7, 51.3)
        assert found[0] == pytest.approx(expected, abs=4 * found[-1] + 1e-6)


def test_a_file_of_all_times_names_its_period():
    command = "krige km.fit --grid 3 --set height=100 --over all --draws 40 --out all"
    assert [run(f"{command}.tif"), run(f"{command}.nc")] == [0, 0]
    with rasterio.open("all.tif") as raster, xarray.open_dataset("all.nc") as dataset:
        assert raster.tags()["period"] == dataset.attrs["period"] == "2005-01-01 to 2005-01-31"


@pytest.mark.parametrize("flags", ["--weights people", "--weights people --total --jobs 2", ""])
def test_the_districts_come_back_with_their_figures(flags):
    rasters = "--raster height=dem.tif people=people.tif"
    command = f"krige sphere.fit {rasters} --over all --regions districts.shp {flags}"
    assert run(f"{command} --out out.gpkg --plot out.png") == 0
    found = geopandas.read_file("out.gpkg")
    assert (list(found.name), found.total_bounds.tolist()) == (["West", "Ost"], [9, 50, 12, 52])
    # The eastern district has half of one column of cells, and all of two more.
    cells = pd.DataFrame({"lon": [10.75, 11.25, 11.75] * 2, "lat": np.repeat([50.75, 50.25], 3)})
    cells["height"] = np.repeat([525, 575], 3)
    means = (
        pystem.load("sphere.fit")
        .krige(cells, scale="original")
        .groupby(["lat", "lon"], sort=False)["mean"]
        .mean()
    )
    weights = np.tile([0.5, 1, 1], 2) * (
        np.tile([121, 144, 169], 2) if flags else np.cos(np.radians(cells.lat))
    )
    expected = weights @ means.to_numpy() / (1 if "total" in flags else weights.sum())
    assert found["mean"][1] == pytest.approx(expected, abs=4 * found.mc_se[1] + 1e-6)


def test_regions_and_weights_from_the_columns_of_a_file(capsys):
    places = pd.DataFrame({"x_km": [550, 600, 700], "y_km": 5700, "height": 100, "w": [1, 3, 2]})
    places.assign(zone=["01", "01", "02"]).to_csv("zones.csv", index=False)
    command = f"krige km.fit zones.csv --regions zone --weights w {DAY} --out z.csv"
    assert run(command) == 0
    found = pd.read_csv("z.csv", dtype={"zone": str}).set_index("zone").loc["01"]
    means = pystem.load("km.fit").krige(places, times="2005-01-10", scale="original")["mean"]
    assert found["mean"] == pytest.approx(means @ [0.25, 0.75, 0], abs=4 * found.mc_se + 1e-6)
    assert run("krige km.fit zones.csv --over month --keep zone --out k.csv") == 0
    assert list(pd.read_csv("k.csv", dtype=str).zone) == ["01", "01", "02"]
    places.assign(zone="a", w=[1, -3, 2]).to_csv("zones.csv", index=False)
    assert run(command) == 1
    assert "negative" in capsys.readouterr().err


def test_a_year_that_the_data_cover_in_part_is_named(capsys):
    assert run("krige km.fit --grid 2 --set height=0 --over year --out p.csv") == 1
    assert "2005 only in part. Choose the times, such as whole years, with --start" in (
        capsys.readouterr().err
    )
