import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pystem.data.from_arrays import panel_from_arrays
from pystem.data.from_table import panel_from_table
from pystem.errors import InputError
from pystem.io.export import write_table
from pystem.io.files.reading import read_table
from pystem.io.geo_objects import to_geodataframe, to_xarray

geopandas = pytest.importorskip("geopandas")
xarray = pytest.importorskip("xarray")


def build(data, formula="pm ~ altitude", **options):
    return panel_from_table(formula, data, site="station", time="date", **options)


@pytest.fixture
def points(table):
    geometry = geopandas.points_from_xy(table.x + 9, table.y + 50, crs="EPSG:4326")
    return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=geometry)


def test_the_reference_system_decides_the_distance(points):
    degrees, metres = build(points), build(points.to_crs("EPSG:32632"))
    assert (degrees.distance, degrees.crs) == ("great_circle", "EPSG:4326")
    assert (degrees.coord_names, metres.coord_names) == (("lon", "lat"), ("x", "y"))
    assert (metres.distance, metres.crs) == ("euclidean", "EPSG:32632")
    assert_array_equal(degrees.coords[1], [10, 50])
    assert metres.coords[0, 0] == pytest.approx(500_000)  # 9° E is the zone's central meridian.
    assert_allclose(metres.new_coords(points.head(4)), metres.coords)
    assert_allclose(degrees.new_coords(points.head(4).to_crs("EPSG:3035")), degrees.coords)
    arrays = panel_from_arrays(degrees.endog, coords=points.geometry.head(4))
    assert arrays.distance == "great_circle"
    assert_array_equal(arrays.coords, degrees.coords)


def test_a_column_named_like_a_coordinate_is_left_alone(points):
    projected = points.to_crs("EPSG:32632").rename(columns={"pm": "y"})
    panel = build(projected, "y ~ 1")
    assert panel.coord_names == ("geometry_x", "geometry_y")
    assert_array_equal(panel.endog.ravel(), projected.y)
    assert build(projected, "y ~ 1", coords=["altitude"]).crs is None


def test_geometry_that_cannot_be_used(points, table):
    projected = points.to_crs("EPSG:32632")
    with pytest.raises(InputError, match="must be points, but has Polygon"):
        build(projected.set_geometry(projected.buffer(1)))
    with pytest.raises(InputError, match="no reference system"):
        build(table, coords=["x", "y"]).new_coords(projected)


def test_a_dataset_gives_the_panel_of_its_table(table):
    dataset = table.set_index(["date", "station"])[["pm"]].to_xarray()
    stations = table.groupby("station").first()
    dataset = dataset.assign_coords({n: ("station", stations[n]) for n in ("x", "y", "altitude")})
    dataset["bounds"] = ("date", "side"), np.zeros((12, 2))
    found, expected = build(dataset, coords=["x", "y"]), build(table, coords=["x", "y"])
    for name in ("endog", "exog", "coords"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    assert_array_equal(panel_from_arrays(dataset.pm.T).endog, expected.endog)
    dataset.x.attrs["units"], dataset.y.attrs["units"] = "degrees_east", "degrees_north"
    assert build(dataset).distance == "great_circle"


def predictions(places, crs="EPSG:32632", times=None):
    times = pd.date_range("2005-01-01", periods=2) if times is None else times
    table = pd.DataFrame(places).merge(pd.DataFrame({"date": times}), how="cross")
    table["mean"] = table.x + 100 * table.y + np.tile([0, 0.5], len(table) // 2)
    table.attrs = {"coords": ["x", "y"], "time": "date", "site": "station", "crs": crs}
    return table


GRID = [{"x": x, "y": y} for x in (0.0, 2.0, 6.0) for y in (5.0, 3.0, 4.0)]
NAMED = {"station": ["=1+1", "-Süd", "007"], "x": [1.0, 2.5, -2.0], "y": [0.0, 7.0, 3.0]}


def test_a_masked_grid_becomes_a_raster(tmp_path):
    write_table(predictions(GRID[1:]), tmp_path / "map.nc")
    dataset = xarray.load_dataset(tmp_path / "map.nc", decode_coords="all")
    assert dataset["mean"].dims == ("date", "y", "x")
    assert (list(dataset.x), list(dataset.y)) == ([0, 2, 4, 6], [3, 4, 5])
    assert dataset["mean"].sel(date="2005-01-02", x=6, y=4) == 406.5
    assert dataset["mean"].notnull().sum() == 16
    assert dataset.x.attrs["standard_name"] == "projection_x_coordinate"
    assert "UTM zone 32N" in dataset.spatial_ref.attrs["crs_wkt"]


def test_named_and_scattered_places_keep_a_site_dimension():
    named = to_xarray(predictions(NAMED))
    assert named["mean"].sel(station="007", date="2005-01-01") == 298
    scattered = to_xarray(predictions({"x": [0.0, 1, 2], "y": [0.0, 2, 1]}, "EPSG:4326"))
    assert dict(scattered.sizes) == {"date": 2, "site": 3}
    assert scattered.x.attrs["units"] == "degrees_east"
    with pytest.raises(InputError, match="different values for one place"):
        to_xarray(predictions(GRID + GRID).assign(mean=range(36)))
    with pytest.raises(InputError, match="coords="):
        to_geodataframe(pd.DataFrame(NAMED))


@pytest.mark.parametrize("ending", [".csv", ".csv.gz", ".tsv", ".parquet"])
def test_tables_come_back_as_they_were_written(tmp_path, ending):
    table = predictions(NAMED)
    write_table(table, path := tmp_path / f"out{ending}")
    assert read_table(path).to_dict("list") == table.to_dict("list")


def test_text_is_never_a_formula(tmp_path):
    table = predictions(NAMED).astype({"station": "category"}).rename(columns={"mean": "@mean"})
    write_table(table, path := tmp_path / "out.csv")
    rows = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
    assert [rows[0][-1], rows[1][0], rows[3][0], rows[5][1]] == ["'@mean", "'=1+1", "'-Süd", "-2.0"]


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2005-01", periods=2, freq="M"),
        pd.date_range("2005-01-01 01:00", periods=2, freq="h", tz="Europe/Berlin"),
    ],
)
def test_geopackage_and_netcdf_take_any_kind_of_time(tmp_path, times):
    table = predictions(NAMED, times=times)
    write_table(table, tmp_path / "out.gpkg")
    write_table(table, tmp_path / "out.nc")
    found = geopandas.read_file(tmp_path / "out.gpkg")
    assert (found.crs.to_epsg(), list(found.station)) == (32632, list(table.station))
    assert_array_equal(found.geometry.x, table.x)
    assert xarray.load_dataset(tmp_path / "out.nc").date[0] == np.datetime64("2005-01-01")


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "out.nc").write_text("earlier")
    with pytest.raises(InputError, match="coordinate"):
        write_table(pd.DataFrame(NAMED), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])
    with pytest.raises(InputError, match="folder.*does not exist"):
        write_table(pd.DataFrame(NAMED), tmp_path / "absent" / "out.csv")
    with pytest.raises(InputError, match="must end in"):
        write_table(pd.DataFrame(NAMED), tmp_path / "out.docx")


def test_overwriting_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "private", tmp_path / "link.tsv"
    path.touch(0o600)
    link.symlink_to(path)
    write_table(pd.DataFrame({"a": [1], "b": [2]}), link)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("a\tb\n1\t2\n", 0o600)


@pytest.mark.parametrize(
    ("index", "lines"),
    [
        (["range", "nugget"], ["index,a", "range,1", "nugget,2"]),
        (pd.date_range("2005-01-01", periods=2), ["index,a", "2005-01-01,1", "2005-01-02,2"]),
        (pd.Index([2005, 2006], name="year"), ["year,a", "2005,1", "2006,2"]),
        ([7, 3], ["a", "1", "2"]),
    ],
)
def test_row_labels_are_written_and_row_numbers_are_not(tmp_path, index, lines):
    write_table(pd.DataFrame({"a": [1, 2]}, index), path := tmp_path / "out.csv")
    assert path.read_text().splitlines() == lines
