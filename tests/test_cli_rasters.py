"""The commands with rasters of times and of classes, and with a fit's files on the move."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.errors import InputError
from pystem.io import replacing
from tests.io.test_rasters import folder, shapely, write_tiff, xarray  # noqa: F401

ROLES = "--site site --time date --coords x y --crs EPSG:32632"
MONTHS = pd.date_range("2005-01-01", periods=6, freq="MS")


def run(command):
    return main(shlex.split(command))


@pytest.fixture
def fitted():
    """Five months of data in the folder old, with a daily raster that numbers the days."""
    Path("old").mkdir()
    rng, days = np.random.default_rng(0), pd.date_range("2005-01-01", "2005-06-30")
    sites = pd.DataFrame(rng.uniform([5e5, 558e4], [52e4, 56e5], (6, 2)), columns=["x", "y"])
    sites.assign(site=list("abcdef")).to_csv("old/sites.csv", index=False)
    data = pd.DataFrame({"site": list("abcdef") * 6, "date": MONTHS.repeat(6)})
    data["v"] = rng.normal(size=36) + np.tile([0, 5], 18)
    data[:30].to_csv("old/data.csv", index=False)
    data[30:].to_csv("june.csv", index=False)
    axes = {"time": days, "y": [5585e3, 5595e3], "x": [505e3, 515e3]}
    xarray.DataArray(np.arange(181.0)[:, None, None] + np.zeros((2, 2)), axes).to_netcdf("old/t.nc")
    files = "old/data.csv --stations old/sites.csv --raster t=old/t.nc"
    assert run(f"fit {files} --formula 'v ~ t' {ROLES} --maxiter 1 --save old/fit") == 0


def test_a_moved_fit_finds_its_files_and_reads_a_month_as_before(fitted, capsys):
    Path("old").rename("new")
    assert run("update new/fit june.csv") == 0
    assert "is gone" not in capsys.readouterr().err
    assert_allclose(pystem.load("new/fit").model.exog[:, 0, 1], [15, 44.5, 74, 104.5, 135, 165.5])
    for times in ("", "--times 2005-02-01"):
        assert run(f"krige new/fit --raster t=new/t.nc {times} --out map.csv") == 0
        found = pd.read_csv("map.csv", parse_dates=["date"])
        assert len(found) == (4 if times else 24)
        middles = found.date.dt.day_of_year + found.date.dt.days_in_month / 2 - 1.5
        right = pystem.load("new/fit").krige(found[["x", "y", "date"]].assign(t=middles))
        assert_allclose(found["mean"], right["mean"])


def test_every_writer_of_a_fit_takes_its_lock(fitted, capsys, monkeypatch):
    before = Path("old/fit").read_bytes()
    monkeypatch.setattr(replacing, "_SECONDS_FOR_A_WRITE", 0)
    with replacing.filelock.FileLock("old/fit.lock"):
        files = "old/data.csv --stations old/sites.csv"
        assert run(f"fit {files} --formula 'v ~ 1' {ROLES} --save old/fit") == 1
        assert "in use" in capsys.readouterr().err
        with pytest.raises(InputError, match="in use by another run"):
            pystem.save(pystem.load("old/fit"), "old/fit")
    assert Path("old/fit").read_bytes() == before


def test_a_group_takes_the_commonest_class(fitted):
    classes = np.tile(np.array([1, 4, 7, 7], "u1"), (20, 5))
    write_tiff("lc.tif", classes, 5e5, 56e5, 1000, 32632)
    model = "--model spacetime --formula 'v ~ 1' --part 'c=Group(lc)' --part 'n=Nugget()'"
    files = "old/data.csv --stations old/sites.csv --raster lc=lc.tif"
    assert run(f"fit {files} {model} {ROLES} --maxiter 1 --save fit") == 0
    assert run("krige fit --raster lc=lc.tif --spacing 4000 --out map.csv") == 0
    found = pd.read_csv("map.csv", parse_dates=["date"])
    right = pystem.load("fit").krige(found[["x", "y", "date"]].assign(lc=7))
    assert_allclose(found[["mean", "mean_se"]], right[["mean", "mean_se"]])


def test_people_in_a_region_on_a_grid_of_another_system(fitted):
    write_tiff("p.tif", np.ones((20, 20)), 5e5, 56e5, 1000, 32632)
    how = {"spacing": 4000, "crs": 3035, "resampling": {"people": "sum"}}
    grid = pystem.read_rasters({"people": "p.tif"}, **how).assign(t=50.0)
    ask = {"over": "all", "weights": "people", "total": True, "statistic": lambda values: 1.0}
    square = shapely.box(505e3, 5585e3, 515e3, 5595e3)
    found = pystem.load("old/fit").aggregate(grid, regions=square, draws=40, rng=0, **ask)
    assert found["mean"].item() == pytest.approx(100, rel=1e-3)
