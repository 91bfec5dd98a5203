"""Files that are written over, and the details of each GIS format."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.cli import output
from pystem.errors import InputError, PystemWarning
from pystem.io import replacing
from tests.io.test_rasters import KM, folder, geopandas, pyproj, rasterio, shapely, xarray  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")


def table(crs="EPSG:32632", west=5e5, south=56e5, **columns):
    x, y = np.meshgrid(west + np.arange(3), south + np.arange(3))
    found = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "mean": np.arange(9.0), **columns})
    found.attrs = {"coords": ["x", "y"], "crs": crs}
    return found


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("busy", [".shp", ".shx", ".dbf", ".prj"])
def test_a_refused_shapefile_stays_as_it_was(monkeypatch, busy):
    """On Windows, a file that another program has open cannot be replaced."""
    pystem.write_table(table(), "a.shp")
    Path("a.qix").write_text("index")
    before, replace = contents(), Path.replace

    def unless_busy(self, target):
        if target.suffix == busy:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", unless_busy)
    with pytest.raises(PermissionError, match="Nothing in it was changed"):
        pystem.write_table(table("EPSG:32633").head(4), "a.shp")
    assert contents() == before


def test_a_shapefile_behind_a_link_stays_in_one_piece():
    pystem.write_table(table(), "2005.shp")
    for ending in ("shp", "prj"):
        os.symlink(f"2005.{ending}", f"latest.{ending}")
    pystem.write_table(table().iloc[::-1], "latest.shp")
    layer = geopandas.read_file("2005.shp")
    assert list(layer.x) == list(layer.geometry.x) == list(table().x[::-1])
    assert Path("latest.prj").is_symlink()
    Path("latest.dbf").write_text("of another file")
    with pytest.raises(InputError, match="no link to a part"):
        pystem.write_table(table(), "latest.shp")


@pytest.mark.parametrize("text", ["x" * 300, "ü" * 128])
def test_a_shapefile_warns_when_it_cuts_text(text):
    with pytest.warns(PystemWarning, match="cuts the text in 'note'"):
        pystem.write_table(table(note=text, short="x" * 254), "a.shp")


@pytest.mark.parametrize("name", ["A.SHP", "A.GPKG", "A.GEOJSON"])
def test_an_ending_in_capitals(name):
    for rows in (9, 4):
        pystem.write_table(table().head(rows), name)
        assert len(geopandas.read_file(name)) == rows


@pytest.mark.parametrize("ending", ["gpkg", "shp"])
def test_names_that_differ_only_in_case(ending):
    given = table(X=1.0, geom=2.0, Mean=3.0, Mean_=4.0)
    pystem.write_table(given[given.columns[::-1]], f"a.{ending}")
    first = geopandas.read_file(f"a.{ending}").iloc[0]
    names = ["x", "mean", "X_", "geom_" if ending == "gpkg" else "geom", "Mean__", "Mean_"]
    assert list(first[names]) == [5e5, 0, 1, 2, 3, 4]


def test_a_replaced_file_keeps_its_group():
    others = [12345] if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not others:
        pytest.skip("The user has only one group.")
    Path("a.csv").touch()
    os.chown("a.csv", -1, group := min(others))
    os.chmod("a.csv", 0o660)
    pystem.write_table(table(), "a.csv")
    assert (os.stat("a.csv").st_gid, os.stat("a.csv").st_mode & 0o777) == (group, 0o660)


def test_a_disk_without_modes_can_be_written(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    Path("a.csv").touch()
    for name in ("chmod", "chown"):
        monkeypatch.setattr(os, name, refuse)
    pystem.write_table(table(), "a.csv")
    assert len(pd.read_csv("a.csv")) == 9


def test_the_next_run_removes_the_draft_of_a_killed_one():
    drafts = [replacing.replacing(Path(name)) for name in ("fit", "other")]
    mine, other = (each.__enter__().parent for each in drafts)
    with replacing.exclusively("fit", "fit"):
        assert (mine.exists(), other.exists()) == (False, True)


def test_an_output_is_not_an_input_by_another_name():
    Path("pm10.csv").touch()
    os.link("pm10.csv", "same.csv")
    with pytest.raises(InputError, match="also an input"):
        output.prepare([Path("same.csv")], [Path("pm10.csv")])


@pytest.mark.parametrize(("crs", "west"), [(KM, 500), (KM, 600), (None, 300)])
def test_gdal_puts_a_netcdf_map_in_its_place(crs, west):
    pystem.write_table(table(crs, west, 5600), "a.nc")
    with rasterio.open("a.nc") as file:
        unit = file.crs.linear_units_factor[1] / 1000 if crs else 1
        assert file.bounds.left * unit == pytest.approx(west - 0.5)
    assert xarray.load_dataset("a.nc").Conventions == "CF-1.9"  # The first with 64-bit integers.


@pytest.mark.parametrize(
    ("shape", "crs", "area"),
    [
        (shapely.box(18e5, 38e5, 22e5, 4e6), 3460, 6.8),
        (shapely.box(170, 0, 190, 1), 4326, 20),
        (shapely.Point(0, 0).buffer(1089e3), 3031, 3600),
        (shapely.Point(200, 0), 4326, 0),
    ],
)
def test_geojson_is_cut_at_180(shape, crs, area):
    pystem.write_table(geopandas.GeoDataFrame({"v": [1]}, geometry=[shape], crs=crs), "a.geojson")
    found = geopandas.read_file("a.geojson").geometry[0]
    assert found.area == pytest.approx(area, rel=0.01)
    assert np.abs(found.bounds).max() <= 180


@pytest.mark.parametrize(("crs", "place"), [(31252, (13.3, 47.5)), (27572, (2.3, 51))])
def test_a_system_on_another_meridian_is_not_doubted(crs, place):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    assert pystem.to_geodataframe(table(None, x, y), crs=crs).crs == crs
    with pytest.warns(PystemWarning, match="outside that system's area"):
        pystem.to_geodataframe(table(None, x, y - 2e6), crs=crs)
