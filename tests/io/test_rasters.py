"""Rasters in and out. The oracles are a plane known at every point, and GDAL's own programs."""

import json
import resource
import subprocess
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pystem
from pystem.errors import InputError, PystemWarning

geopandas, pyproj, rasterio, shapely, xarray = map(
    pytest.importorskip, ["geopandas", "pyproj", "rasterio", "shapely", "xarray"]
)
pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")

KM = "+proj=utm +zone=32 +units=km"
XY = {"coords": ["x_km", "y_km"], "crs": KM}
STATIONS = pd.DataFrame({"x_km": [521.3, 547.1, 521.3], "y_km": [5522.2, 5561.9, 5522.2]})
# Each covers 500 to 580 km east and 5500 to 5580 km north: west, north, side, columns, rows.
GRIDS = {
    "EPSG:32632": (500e3, 5580e3, 500, 160, 160),
    "EPSG:3035": (4230e3, 3050e3, 500, 240, 260),
    "EPSG:4326": (8.8, 50.5, 0.005, 300, 200),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plane(x, y, crs=KM):
    x, y = pyproj.Transformer.from_crs(crs, KM, always_xy=True).transform(x, y)
    return 2 * (np.asarray(x) - 500) + (np.asarray(y) - 5500)


def write_tiff(path, values, west, north, side, crs, **options):
    values = np.array(values, ndmin=3)
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = {"crs": crs, "transform": rasterio.Affine(side, 0, west, 0, -side, north)}
    with rasterio.open(path, "w", "GTiff", dtype=values.dtype, **shape, **place, **options) as file:
        file.write(values)
    return path


def plane_raster(crs, ending):
    west, north, side, columns, rows = GRIDS[crs]
    x, y = west + side * (np.arange(columns) + 0.5), north - side * (np.arange(rows) + 0.5)
    values = plane(*np.meshgrid(x, y), crs)
    if ending == "tif":
        return write_tiff("plane.tif", values, west, north, side, crs)
    coords = {"x": x, "y": y[::-1], "crs": ((), 0, pyproj.CRS(crs).to_cf())}
    xarray.Dataset({"z": (("x", "y"), values[::-1].T)}, coords).to_netcdf("plane.nc")
    return "plane.nc"


@pytest.mark.parametrize("ending", ["tif", "nc"])
@pytest.mark.parametrize("crs", GRIDS)
def test_any_system_and_resolution_gives_the_same_plane(crs, ending):
    rasters, box = {"z": plane_raster(crs, ending)}, shapely.box(511, 5511, 569, 5569)
    sampled = pystem.sample_rasters(STATIONS, rasters, **XY)
    # Within half a cell of 0.56 km or less, the plane changes by at most 3 times 0.28.
    assert_allclose(sampled.z, plane(STATIONS.x_km, STATIONS.y_km), atol=0.84)
    assert sampled.crs == KM
    for spacing in (10, None):
        grid = pystem.read_rasters(rasters, **XY, spacing=spacing, clip=box)
        assert_allclose(grid.z, plane(grid.x_km, grid.y_km), atol=0.84)
        assert len(grid) == pytest.approx(
            36 if spacing else 58**2 / 0.25, rel=0 if spacing else 0.3
        )


def test_a_raster_keeps_its_own_cells_and_its_gaps():
    values = np.array([[1, -9, 3], [4, 5, 6]], "i2")
    with rasterio.open(
        write_tiff("a.tif", values, 500e3, 5502e3, 1000, 32632, nodata=-9), "r+"
    ) as file:
        file.scales, file.offsets = [10], [0.5]
    write_tiff("b.tif", [[7.0, 7, np.nan], [7, 7, 7]], 500e3, 5502e3, 1000, 32632)
    grid = pystem.read_rasters({"a": "a.tif", "b": "b.tif"}, **XY)
    assert_allclose(
        grid[["x_km", "y_km", "a"]],
        [[500.5, 5501.5, 10.5], *([500.5 + i, 5500.5, 40.5 + 10 * i] for i in range(3))],
    )
    assert_allclose(pystem.read_rasters({"a": "a.tif"}).x[:2], [500_500, 502_500])
    places = pd.DataFrame({"x_km": [500.1, 501.5, 600], "y_km": 5501.9})
    with pytest.warns(PystemWarning, match="misses 2 of the 3 places: 1 lie outside it, and 1 on"):
        assert_array_equal(
            pystem.sample_rasters(places, {"a": "a.tif"}, **XY).a, [10.5, np.nan, np.nan]
        )


def test_nan_is_no_data_even_if_the_file_does_not_say_so():
    write_tiff("a.tif", [[2.0, np.nan], [4, 6]], 500e3, 5502e3, 1000, 32632)
    assert_allclose(pystem.read_rasters({"a": "a.tif"}, **XY, spacing=2).a, [4])


@pytest.mark.parametrize("crs", ["EPSG:32632", "EPSG:4326"])
def test_people_are_summed_and_classes_are_kept(crs):
    west, north, side, columns, rows = GRIDS[crs]
    people = np.random.default_rng(0).poisson(3, (rows, columns)).astype("i2")
    write_tiff("people.tif", people, west, north, side, crs)
    write_tiff("cover.tif", np.where(people > 4, 10, 20).astype("u1"), west, north, side, crs)
    rasters, how = (
        {"people": "people.tif", "cover": "cover.tif"},
        {"people": "sum", "cover": "mode"},
    )
    total = pystem.read_rasters(
        {"people": "people.tif"}, **XY, spacing=7, resampling={"people": "sum"}
    )
    assert total.people.sum() == pytest.approx(people.sum(), rel=1e-6)
    assert set(pystem.read_rasters(rasters, **XY, spacing=7, resampling=how).cover) <= {10, 20}


@pytest.mark.parametrize("ending", ["tif", "nc"])
@pytest.mark.parametrize(("west", "outline"), [(0, (-2, 0, 2, 2)), (-180, (178, 0, 182, 2))])
def test_a_global_raster_has_no_edge(ending, west, outline):
    lon = west + 0.5 + np.arange(360)
    values = np.tile(lon % 360, (4, 1))
    write_tiff("w.tif", values, west, 3, 1, 4326)
    xarray.DataArray(values, {"lat": [2.5, 1.5, 0.5, -0.5], "lon": lon}).to_netcdf("w.nc")
    grid = pystem.read_rasters({"z": f"w.{ending}"}, clip=shapely.box(*outline))
    assert len(grid) == 8
    assert_allclose(grid.z, grid.lon % 360)
    assert_allclose(pystem.sample_rasters(grid, {"again": f"w.{ending}"}).again, grid.z)


def test_a_global_raster_from_0_to_360_covers_both_sides_of_greenwich():
    lon = 0.05 + np.arange(3600) / 10
    write_tiff("w.tif", np.tile((lon + 180) % 360 - 180, (20, 1)), 0, 53, 0.1, 4326)
    england = shapely.box(300e3, 200e3, 700e3, 205e3)
    grid = pystem.read_rasters({"z": "w.tif"}, crs=27700, spacing=5e3, clip=england)
    assert len(grid) == 80
    assert_allclose(grid.z, grid.to_crs(4326).geometry.x, atol=0.05)
    write_tiff(
        "one.tif",
        np.pad(np.ones((5, 2)), [(5, 5), (0, 3598)])[:, np.arange(3600) - 3599],
        0,
        53,
        0.1,
        4326,
    )
    counts = {"clip": shapely.box(300e3, 100e3, 700e3, 400e3), "resampling": {"n": "sum"}}
    grid = pystem.read_rasters({"n": "one.tif"}, crs=27700, spacing=20e3, **counts)
    assert grid.n.sum() == pytest.approx(10)


def test_a_covariate_that_changes_with_time():
    days = pd.date_range("2005-01-01", periods=3)
    coords = {"time": days + pd.Timedelta("12h"), "lat": [50.0, 51], "lon": [9.0, 10]}
    field = xarray.DataArray(np.arange(12.0).reshape(3, 2, 2), coords)
    field[1, 0, 0] = np.nan
    data = pd.DataFrame({"lon": [9.9, 9.1], "lat": 50.8, "date": days[[2, 0]]})
    found = pystem.sample_rasters(data, {"t": field}, coords=["lon", "lat"], time="date")
    assert list(found.t) == [11, 2]
    grid = pystem.read_rasters({"t": field}, time="date").set_index(["date", "lat", "lon"]).t
    assert (len(grid), grid[days[2], 51, 10]) == (11, 11)
    with pytest.raises(InputError, match="lacks the time 2006-01-01"):
        pystem.sample_rasters(found.assign(date=pd.Timestamp("2006")), {"t": field}, time="date")
    with pytest.raises(InputError, match="changes with time"):
        pystem.sample_rasters(found, {"t": field})


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("two.tif", XY, "two.tif: .*no band or variable 'z', but '1', '2'"),
        ("two.tif:3", XY, "no band or variable '3'"),
        (
            "two.tif:2",
            XY | {"crs": "+proj=utm +zone=33 +units=km"},
            "misses 2 of the 2 places.*spans",
        ),
        ("two.tif:2", XY | {"crs": None}, "Name the system of the coordinates"),
        ("two.tif:2", {}, "Name the two coordinate columns"),
        ("absent.tif", XY, "absent.tif: .*No such file"),
        ("text.tif", XY, "cannot be read as GeoTIFF"),
        (3, XY, "must be the name of a GeoTIFF"),
    ],
)
def test_a_bad_raster_is_named(tmp_path, source, options, words):
    write_tiff("two.tif", np.ones((2, 2, 2)), 500e3, 5600e3, 50e3, 32632)
    (tmp_path / "text.tif").write_text("no image")
    with pytest.raises(InputError, match=words):
        pystem.sample_rasters(STATIONS, {"z": source}, **options)


def gdal(*arguments):
    return subprocess.check_output([str(each) for each in arguments], text=True)


def predictions(x, y, crs):
    days = pd.DataFrame({"date": pd.date_range("2005-01-01", periods=2)})
    table = pd.DataFrame([(a, b) for a in x for b in y][1:], columns=["x", "y"])
    table = table.merge(days, how="cross").sample(frac=1, random_state=0)
    table = table.assign(mean=np.arange(len(table)) / 8, mean_se=0.5, note="text")
    table.attrs = {"coords": ["x", "y"], "time": "date", "crs": crs}
    return table


@pytest.mark.parametrize(
    ("x", "y", "crs"),
    [
        ([780, 790, 810], [5820, 5825, 5830], KM),
        ([4550e3, 4551e3, 4552e3], [3270e3, 3271e3], "EPSG:3035"),
        ([13, 13.1, 13.2], [52.5, 52.6], "EPSG:4326"),
    ],
)
def test_gdal_reads_the_right_value_at_a_longitude_and_latitude(x, y, crs):
    pystem.write_table(table := predictions(x, y, crs), "map.tif")
    bands = json.loads(gdal("gdalinfo", "-json", "map.tif"))["bands"]
    names = [f"{name} 2005-01-0{day}" for name in ("mean", "mean_se") for day in (1, 2)]
    assert [(b["description"], b["noDataValue"]) for b in bands] == [(n, "NaN") for n in names]
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    for place in ((x[-1], y[0]), (x[0], y[0])):
        found = gdal("gdallocationinfo", "-valonly", "-wgs84", "map.tif", *to_degrees(*place))
        rows = table[(table[["x", "y"]] == list(place)).all(axis=1)].sort_values("date")
        expected = [*rows["mean"], 0.5, 0.5] if len(rows) else np.nan
        assert_array_equal(np.array(found.split(), float), expected)


def test_kilometres_become_the_metres_of_a_known_system(capfd):
    pystem.write_table(predictions([780, 790], [5820, 5825], KM), "map.tif")
    with rasterio.open("map.tif") as file:
        assert (str(file.crs), file.res, capfd.readouterr().err) == ("EPSG:32632", (1e4, 5e3), "")


def test_what_a_geotiff_cannot_hold(tmp_path):
    table = predictions([13, 13.1, 13.2], [52.5, 52.6], None)
    (stale := tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    with pytest.warns(PystemWarning, match="no reference system"):
        pystem.write_table(table, "a.tif")
    assert not stale.exists()
    with pytest.raises(InputError, match="regular grid"):
        pystem.write_table(table.assign(x=table.x + table["mean"] ** 0.5), "a.tif", crs=4326)
    with pytest.raises(InputError, match="different values for one cell"):
        pystem.write_table(table.drop(columns="date"), "a.tif", crs=4326)


def test_a_geopackage_keeps_its_other_layers(tmp_path):
    table = predictions([13, 14], [52, 53], "EPSG:4326").assign(fid=1)
    tiles = {"width": 2, "height": 2, "count": 1, "dtype": "uint8", "crs": 4326}
    with rasterio.open(
        "a.gpkg", "w", "GPKG", transform=rasterio.Affine(1, 0, 9, 0, -1, 50), **tiles
    ) as file:
        file.write(np.full((1, 2, 2), 7, "u1"))
    pystem.write_table(table, "a.gpkg")
    geopandas.GeoSeries.from_xy([9], [50], crs=4326).to_file("a.gpkg", layer="towns")
    pystem.write_table(table.head(2), "a.gpkg")
    assert [len(geopandas.read_file("a.gpkg", layer=n)) for n in ("towns", "predictions")] == [1, 2]
    with rasterio.open("a.gpkg") as file:
        assert file.read(1)[0, 0] == 7
    (tmp_path / "a.gpkg-wal").touch()
    with pytest.raises(InputError, match="open in another program"):
        pystem.write_table(table, "a.gpkg")


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "shp", "parquet"])
def test_polygons_are_written_back_with_their_figures(ending):
    shapes = geopandas.GeoSeries([shapely.box(9, 50, 10, 51)] * 2, crs=4326).to_crs(3035)
    years = pd.period_range("2005", periods=2, freq="Y")
    table = pd.DataFrame({"name": "Süd", "geometry": shapes.array, "year": years, "mean": [1.5, 2]})
    pystem.write_table(table, path := f"a.{ending}")
    found = (geopandas.read_parquet if ending == "parquet" else geopandas.read_file)(path)
    assert (list(found.name), list(found["mean"])) == (["Süd"] * 2, [1.5, 2])
    assert_allclose(found.to_crs(4326).total_bounds, [9, 50, 10, 51])


@contextmanager
def disk_of(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("ending", ["csv", "parquet", "tif", "nc", "gpkg", "geojson", "shp"])
@pytest.mark.parametrize("share", [0.1, 0.97])
def test_a_full_disk_leaves_the_earlier_file(tmp_path, ending, share):
    table = predictions(np.arange(20.0), np.arange(20.0), "EPSG:4326")
    pystem.write_table(table, "whole." + ending)
    size = max(file.stat().st_size for file in tmp_path.iterdir())
    (path := tmp_path / f"a.{ending}").write_text("earlier")
    before = set(tmp_path.iterdir())
    with pytest.raises(InputError, match="cannot be written") as error, disk_of(int(share * size)):
        pystem.write_table(table, path)
    assert isinstance(error.value, OSError)
    assert (path.read_text(), set(tmp_path.iterdir())) == ("earlier", before)
