"""Which layers of a raster stand for each time. Layer k holds the number k."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.errors import InputError, PystemWarning

xarray, _ = map(pytest.importorskip, ["xarray", "rasterio"])
pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")

DAYS = pd.date_range("2005-01-01", periods=3)
NOONS = DAYS + pd.Timedelta("12h")
HOURS = pd.date_range("2005-01-01", periods=72, freq="h")
MONTHS = pd.date_range("2005-01-01", periods=3, freq="MS")
MID_MONTHS = pd.to_datetime(["2005-01-16 12:00", "2005-02-15 00:00", "2005-03-16 12:00"])


def cube(stamps, bounds=None):
    values = np.arange(len(stamps))[:, None, None] * np.ones((1, 2, 2))
    axes = {"time": stamps, "lat": [50.0, 51], "lon": [8.0, 9]}
    dataset = xarray.DataArray(values, axes, tuple(axes), "v").to_dataset()
    if bounds is not None:
        dataset["edges"] = ("time", "side"), np.column_stack(bounds)
        dataset.time.attrs["bounds"] = "edges"
    return dataset


def other(calendar, start="2005-01-01", periods=3):
    return xarray.date_range(start, periods=periods, calendar=calendar, use_cftime=True)


def at(source, times):
    table = pd.DataFrame({"lon": 8.0, "lat": 50.0, "t": times})
    return pystem.sample_rasters(table, {"v": source}, coords=["lon", "lat"], time="t").v


@pytest.mark.parametrize(
    ("stamps", "times", "right"),
    [
        (NOONS, NOONS, [0, 1, 2]),
        (DAYS[::-1], NOONS, [2, 1, 0]),
        (DAYS, DAYS.tz_localize("America/New_York"), [0, 1, 2]),
        (DAYS, DAYS.astype(str), [0, 1, 2]),
        (HOURS, DAYS, [11.5, 35.5, 59.5]),
        (HOURS, DAYS[1:].tz_localize("Europe/Berlin"), [34.5, 58.5]),
        (HOURS, NOONS, [12, 36, 60]),
        (HOURS + pd.Timedelta("30min"), HOURS[:3], [0, 1, 2]),
        (MID_MONTHS, MONTHS.to_period(), [0, 1, 2]),
        (MID_MONTHS, MONTHS, [0, 1, 2]),
        (MID_MONTHS, MID_MONTHS, [0, 1, 2]),
        (pd.date_range("2005", periods=59), MONTHS[:2], [15, 44.5]),
        (pd.date_range("2005", periods=12, freq="MS"), [2005], [2017 / 365]),
        ([2004, 2005], [2005, 2004], [1, 0]),
        (other("noleap"), DAYS, [0, 1, 2]),
        (other("noleap", "2008-02-01", 28), pd.PeriodIndex(["2008-02"], freq="M"), [13.5]),
        (other("360_day", periods=60), MONTHS[:2], [14.5, 44.5]),
    ],
)
def test_a_time_takes_the_mean_of_its_layers(stamps, times, right):
    assert_allclose(at(cube(stamps), times), right)


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (HOURS[1:], DAYS),
        (HOURS[:-1], DAYS),
        (HOURS.delete(30), DAYS),
        (DAYS, HOURS),
        (MONTHS, DAYS),
        (DAYS, MONTHS[:1].to_period("M")),
        (other("noleap", "2008-02-28"), pd.date_range("2008-02-28", periods=2)),
    ],
)
def test_a_part_does_not_pass_for_the_whole(stamps, times):
    with pytest.raises(InputError, match="lacks the time"):
        at(cube(stamps), times)


@pytest.mark.parametrize("length", ["24h", "23h"])
def test_bounds_say_which_day_a_mean_is_for(tmp_path, length):
    means = cube(DAYS + pd.Timedelta("1D"), (DAYS, DAYS + pd.Timedelta(length)))
    means.time.encoding["units"] = "hours since 2005-01-01"
    means.to_netcdf(path := tmp_path / "a.nc")
    assert list(at(path, DAYS[1:])) == [1, 2]
    assert_allclose(at(path, HOURS), np.arange(72) // 24)
    assert list(pystem.read_rasters({"v": path}).groupby("time").v.mean().items()) == list(
        zip(DAYS, range(3), strict=True)
    )
    with pytest.warns(PystemWarning, match="lacks the bounds 'edges'"):
        at(means.v, DAYS[1:])


def test_a_single_layer_of_another_time():
    assert list(at(cube(DAYS[:1]), DAYS[:1])) == [0]
    assert list(at(cube(DAYS[:1]).isel(time=0), DAYS)) == [0, 0, 0]
    with pytest.warns(PystemWarning, match="only the time 1999-01-01"):
        at(cube(pd.to_datetime(["1999"])), DAYS)


@pytest.mark.parametrize(
    ("stamps", "times", "labels", "right"),
    [
        (HOURS, DAYS, DAYS, [11.5, 35.5, 59.5]),
        (MID_MONTHS, None, MONTHS, [0, 1, 2]),
        (other("360_day", "2005-02-28", 4), None, ["2005-02-28", "2005-03-01"], [1, 3]),
    ],
)
def test_the_times_of_a_grid(stamps, times, labels, right):
    found = pystem.read_rasters({"v": cube(stamps)}, times=times).groupby("time").v.mean()
    assert list(found.index) == list(pd.to_datetime(labels))
    assert_allclose(found, right)


@pytest.mark.parametrize(("name", "about"), [("level", {"axis": "Z"}), ("member", {})])
def test_another_axis_is_not_time(name, about):
    levels = cube([1000, 850]).rename(time=name)
    levels[name].attrs = about
    with pytest.raises(InputError, match=f"Select one value of '{name}'"):
        pystem.read_rasters({"v": levels})
    assert len(pystem.read_rasters({"v": levels.isel({name: [0]})})) == 4
