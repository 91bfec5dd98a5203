"""Rasters on other cells. The oracles are sums by hand, Shapely's areas, and many points a cell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pystem
from pystem.errors import InputError, PystemWarning
from tests.io.test_rasters import folder, pyproj, rasterio, shapely, write_tiff, xarray  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")
UTM = 500e3, 5600e3, 1000, 32632


def grid(source, how="average", **options):
    return pystem.read_rasters({"v": source}, resampling={"v": how}, **options)


def at(source, x, y, crs=32632):
    table = pd.DataFrame({"x": [x], "y": [y]})
    return pystem.sample_rasters(table, {"v": source}, coords=["x", "y"], crs=crs).v[0]


def test_mode_is_the_class_with_the_most_area():
    write_tiff("a.tif", np.array([[1, 2] * 3] * 2, "u1"), 500_100, *UTM[1:])
    assert list(grid("a.tif", "mode", spacing=1000).v[:6]) == [1, 2] * 3
    # One whole pixel outweighs the eight that the cell only touches.
    write_tiff("b.tif", np.pad([[7]], 1, constant_values=3).astype("u1"), -900, 2100, *UTM[2:])
    assert grid("b.tif", "mode", spacing=1200, clip=shapely.box(1, 1, 2, 2)).v.item() == 7


@pytest.mark.parametrize(
    ("own", "corner", "crs"),
    [("EPSG:3035", (25, 63), 32635), ("+proj=sinu +R=6371007.181", (-118, 36), 32611)],
)
def test_a_turned_or_sheared_cell_takes_its_own_ground(own, corner, crs):
    west, north = pyproj.Transformer.from_crs(4326, own, always_xy=True).transform(*corner)
    values = np.random.default_rng(0).gamma(1, 100, (30, 30))
    write_tiff("a.tif", values, west, north, 500, own)
    means, sums = (grid("a.tif", how, crs=crs, spacing=5000) for how in ("average", "sum"))
    x, y = np.meshgrid(west + 500 * np.arange(30), north - 500 * np.arange(30))
    pixels = shapely.box(x, y - 500, x + 500, y)
    cells = means.buffer(2500, cap_style="square").segmentize(2500).to_crs(own)
    shares = np.array([shapely.area(shapely.intersection(pixels, c)) for c in cells]) / 500**2
    assert_allclose(sums.v, (shares * values).sum(axis=(1, 2)), rtol=1e-5)
    assert_allclose(means.v, sums.v / shares.sum(axis=(1, 2)), rtol=1e-5)


def test_an_average_in_degrees_weighs_by_area():
    write_tiff("a.tif", [[0.0, 0], [1, 1]], 0, 60, 30, 4326)
    assert grid("a.tif", spacing=60).v.item() == pytest.approx(0.5 / np.sin(np.pi / 3))


@pytest.mark.parametrize("crs", [32632, 3035])
@pytest.mark.parametrize("spacing", [500, 2000])
def test_values_are_unpacked_and_masked_before_they_are_summed(crs, spacing):
    values = np.ones((4, 4), "f4")
    values[0, 0], values[3, 3] = np.nan, -9999
    with rasterio.open(write_tiff("a.tif", values, *UTM, nodata=-9999), "r+") as file:
        file.scales, file.offsets = [2], [100]
    assert grid("a.tif", "sum", spacing=spacing, crs=crs).v.sum() == pytest.approx(14 * 102)
    assert_allclose(grid("a.tif", spacing=spacing, crs=crs).v, 102)


@pytest.mark.parametrize("how", ["average", "sum", "mode", "bilinear", "nearest"])
def test_the_edge_of_a_global_raster_is_no_seam(how):
    values = np.random.default_rng(0).integers(0, 9, (10, 360)).astype(float)
    write_tiff("east.tif", values, 0, 58, 1, 4326)
    write_tiff("both.tif", np.roll(values, 180, axis=1), -180, 58, 1, 4326)
    write_tiff("over.tif", np.column_stack([values, values[:, 0]]), 0, 58, 1, 4326)
    england = {"crs": 27700, "spacing": 20e3, "clip": shapely.box(4e5, 2e5, 65e4, 3e5)}
    for name in ("east.tif", "over.tif"):
        assert_allclose(grid(name, how, **england).v, grid("both.tif", how, **england).v, atol=1e-5)


def test_bilinear_interpolates_a_plane():
    write_tiff("a.tif", np.add.outer(10 * np.arange(4.0), np.arange(4)), 0, 4000, *UTM[2:])
    found = grid("a.tif", "bilinear", spacing=400, clip=shapely.box(800, 800, 3200, 3200))
    assert_allclose(found.v, found.x / 1000 - 0.5 + 10 * (3.5 - found.y / 1000))


def test_no_one_is_lost_at_a_pole_or_at_the_edge_of_a_projection():
    write_tiff("cap.tif", np.ones((1, 36)), -180, -80, 10, 4326)
    cap = shapely.box(-12e5, -12e5, 12e5, 12e5)
    found = grid("cap.tif", "sum", crs=3031, spacing=12e5, clip=cap)
    assert_allclose(found.v, [9] * 4, rtol=5e-3)
    half = np.pi * 6378137
    write_tiff("flat.tif", [np.arange(36.0)], -half, half / 18, half / 18, 3857)
    fiji = grid("flat.tif", crs=32660, spacing=7e5, clip=shapely.box(8e5, 1e5, 9e5, 2e5))
    assert fiji.v.item() == pytest.approx(35 * (834 - 700) / 700, rel=0.03)


@pytest.mark.parametrize(("code", "dtype"), [(-9999, "f4"), (-32768, "i2"), (-3.4e38, "f4")])
def test_an_undeclared_code_is_named(code, dtype):
    heights = np.full((10, 10), 200, dtype)
    heights[3, 3] = code
    write_tiff("a.tif", heights, *UTM)
    with pytest.warns(PystemWarning, match=f"holds {str(code)[:3]}.*code for no data"):
        grid("a.tif", spacing=5000)
    write_tiff("a.tif", np.arange(900.0, 1000).reshape(10, 10), *UTM)
    assert grid("a.tif", spacing=10_000).v.item() == pytest.approx(949.5)


def test_bands_are_told_apart():
    with rasterio.open(write_tiff("a.tif", np.arange(1.0, 4)[:, None, None], *UTM), "r+") as file:
        file.descriptions = "t", "t", "2"
    assert at("a.tif:2", 500_500, 5599_500) == 2
    with pytest.raises(InputError, match=r"bands \[1, 2\] are all named 't'"):
        at("a.tif:t", 500_500, 5599_500)


@pytest.mark.parametrize(("key", "limits"), [("valid_range", [0, -6]), ("valid_max", -6)])
def test_a_valid_range_is_unsigned_with_its_variable(key, limits):
    about = {"_Unsigned": "true", key: np.array(limits, "i2")}
    stored = np.array([[10, -100], [30, -2]], "i2")
    xarray.DataArray(stored, {"lat": [51, 50], "lon": [8, 9]}, attrs=about).to_netcdf("a.nc")
    with pytest.warns(PystemWarning, match="1 value.*65534"):
        assert_array_equal(grid("a.nc").v, [10, 65436, 30])


def test_hours_of_sunshine_are_numbers():
    axes = {"lat": [51, 50], "lon": [8, 9]}
    xarray.DataArray(np.ones((2, 2)), axes, attrs={"units": "hours"}).to_netcdf("a.nc")
    assert at("a.nc", 8, 50, 4326) == 1


@pytest.mark.parametrize("mapping", ["wgs: lat lon osgb: x y", "osgb: x y wgs: lat lon", "osgb"])
def test_each_variable_has_its_own_grid_mapping(mapping):
    systems = {"wgs": 4326, "utm": 32630, "osgb": 27700}
    variables = {name: ((), 0, pyproj.CRS(code).to_cf()) for name, code in systems.items()}
    variables["other"] = ("y", "x"), np.zeros((2, 2)), {"grid_mapping": "utm"}
    variables["v"] = ("y", "x"), [[1.0, 2], [3, 4]], {"grid_mapping": mapping}
    assert at(xarray.Dataset(variables, {"y": [3e5, 31e4], "x": [4e5, 41e4]}), 4e5, 3e5, 27700) == 1
