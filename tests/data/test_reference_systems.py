"""Reference systems and the CF conventions, from the data to the files of predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.data.from_arrays import panel_from_arrays
from pystem.data.from_table import panel_from_table
from pystem.errors import InputError, PystemWarning
from pystem.parts import Field, Nugget

geopandas = pytest.importorskip("geopandas")
xarray = pytest.importorskip("xarray")
pyproj = pytest.importorskip("pyproj")
pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")

KM = "+proj=utm +zone=32 +units=km"
ROLES = {"site": "station", "time": "date"}
DAY = {"times": "2005-02-07", "scale": "original"}
D = pystem.datasets.german_pm10()
J = D[D.date < "2005-03-01"]
L = J.assign(lon=J.x_km / 70 + 2, lat=J.y_km / 111)
G = geopandas.GeoDataFrame(
    J, geometry=geopandas.points_from_xy(1e3 * J.x_km, 1e3 * J.y_km, crs=32632)
)


def fit(data, formula="np.log1p(pm10) ~ 1", **options):
    return pystem.StemModel.from_formula(formula, data, **ROLES, **options).fit()


def panel(data, **options):
    return panel_from_table("pm10 ~ 1", data, **ROLES, **options)


def stations(x, y, units=("m", "m"), mapping=None):
    """J as a Dataset with these coordinates."""
    dataset = J.set_index(["date", "station"])[["pm10"]].to_xarray()
    first = J.assign(x=x, y=y).groupby("station").first()
    for name, unit in zip("xy", units, strict=True):
        dataset.coords[name] = "station", first[name], {"units": unit}
    return dataset if mapping is None else dataset.assign_coords(crs=((), 0, mapping))


def mapping(crs, wkt=True, **changes):
    attributes = pyproj.CRS(crs).to_cf() | changes
    return {key: value for key, value in attributes.items() if wkt or key != "crs_wkt"}


def cell(x, y, grid_mapping=None, names="xy", **attributes):
    coords = {name: (name, [at], attributes) for name, at in zip(names, (x, y), strict=True)}
    return xarray.Dataset(coords=coords | ({"crs": ((), 0, grid_mapping)} if grid_mapping else {}))


@pytest.fixture(scope="module")
def metres():
    return fit(G)


@pytest.fixture(scope="module")
def degrees():
    return fit(L, coords=["lon", "lat"], distance="great_circle")


def berlin_in(crs):
    return pyproj.Transformer.from_crs(32632, crs, always_xy=True).transform(798e3, 5828e3)


@pytest.mark.parametrize(
    "berlin",
    [
        cell(390970, 5820140, mapping(32633)),
        cell(798, 5828, mapping(32632), units="km"),
        cell(798, 5828, units="kilometres"),
        cell(798, 5828, mapping(32632, wkt=False, false_easting=500), units="1000 metre"),
        cell(*berlin_in(3035), mapping(3035, wkt=False), ["easting", "northing"]),
        cell(*berlin_in(4326), names=["longitude", "latitude"]),
    ],
)
def test_a_dataset_is_projected_to_the_fit(metres, berlin):
    found = metres.krige(berlin, **DAY)
    assert_allclose(found[["x", "y"]], [[798e3, 5828e3]], atol=10)
    assert found["mean"].item() == pytest.approx(89.3, abs=0.05)


@pytest.mark.parametrize(
    ("scale", "units", "grid_mapping"),
    [
        (1000, "m", mapping(32632, wkt=False)),
        (1, "km", mapping(32632)),
        (1, "km", mapping(32632, wkt=False, false_easting=500)),
        (1000 / 0.3048, "ft", {"spatial_ref": pyproj.CRS(32632).to_wkt()}),
    ],
)
def test_a_fit_to_a_dataset_knows_its_system_and_unit(scale, units, grid_mapping):
    found = panel(stations(scale * J.x_km, scale * J.y_km, [units] * 2, grid_mapping))
    berlin = geopandas.GeoSeries.from_xy([798e3], [5828e3], crs=32632)
    assert_allclose(found.new_coords(berlin), [[798 * scale, 5828 * scale]])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (pystem.FieldModel, {}),
        (pystem.SpaceTimeModel, {"parts": [Field(), Nugget()]}),
        (pystem.DSTM, {"basis": pystem.EOF(2)}),
    ],
)
@pytest.mark.parametrize("kind", ["dataset", "points"])
def test_every_model_keeps_the_system_of_its_data(model, options, kind):
    data = stations(J.x_km, J.y_km, ["km"] * 2, mapping(32632)).isel(date=slice(8))
    data = data if kind == "dataset" else G[G.date < "2005-01-09"].to_crs(KM)
    built = model.from_formula("pm10 ~ 1", data, **ROLES, **options)
    berlin = cell(*berlin_in(32633), mapping(32633))
    found = built.smooth(built.start_params).krige(berlin, times="2005-01-02")
    assert_allclose(found[["x", "y"]], [[798, 5828]])


@pytest.mark.parametrize("form", ["degrees_{}", "degree_{}", "degrees_{0[0]}", "degree{0[0]}"])
@pytest.mark.parametrize("coords", [None, ["x", "y"], ["y", "x"]])
def test_every_spelling_of_degrees(form, coords):
    sides = ("EAST", "NORTH") if "[" in form else ("east", "north")
    found = panel(stations(L.lon, L.lat, [form.format(side) for side in sides]), coords=coords)
    assert (found.distance, found.coord_names) == ("great_circle", ("x", "y"))


def test_a_mapping_that_cannot_be_read_is_named():
    with pytest.raises(InputError, match="grid mapping cannot be read.*spiral"):
        panel(stations(J.x_km, J.y_km, mapping={"grid_mapping_name": "spiral"}))


@pytest.mark.parametrize(
    ("crs", "words"),
    [
        *((crs, "Web Mercator") for crs in (3857, "ESRI:102100", "+proj=webmerc +datum=WGS84")),
        (3395, "Mercator.* by [56]\\d%"),
        ("+proj=eqc +units=km", "distorts the distances"),
    ],
)
def test_a_projection_that_stretches_distances(crs, words):
    with pytest.warns(PystemWarning, match=words):
        panel(G.head(300).to_crs(crs))


@pytest.mark.parametrize("crs", [KM, 3035, 25833, 31467, 3034, "EPSG:25832+7837", 4258])
def test_ordinary_systems_pass_in_silence(crs):
    assert pyproj.CRS(panel(G.head(300).to_crs(crs)).crs) == pyproj.CRS(crs)


def test_swapped_coordinates(degrees, metres):
    with pytest.warns(PystemWarning, match="'lon' and 'lat' seem to be swapped"):
        degrees.krige({"lon": 52.5, "lat": 13.4}, **DAY)
    with pytest.warns(PystemWarning, match="'x' and 'y' seem to be swapped"):
        metres.krige({"x": 5828e3, "y": 798e3}, **DAY)
    near = [degrees.krige({"lon": lon, "lat": 52.5}, **DAY)["mean"] for lon in (13.4, 13.4 - 360)]
    assert_allclose(near, 89.6, atol=0.05)


def table_at(x, y, **attrs):
    table = pd.DataFrame({"x": x, "y": y, "date": pd.Timestamp("2005-02-07"), "mean": 1.0})
    table.attrs = {"coords": ["x", "y"], "time": "date", "response": "pm10"} | attrs
    return table


@pytest.mark.parametrize(
    ("place", "crs", "words"),
    [
        ((798, 5828), "EPSG:32632", "longitude 4.5, latitude 0.1.*the metre"),
        ((798, 5828), "+proj=utm +zone=32", "the metre"),
        ((530, 180), "EPSG:27700", "the metre"),
        ((798e3, 5828e3), KM, "cannot be in"),
        ((798, 5828), "EPSG:4326", "cannot be in"),
    ],
)
def test_a_system_in_the_wrong_unit(tmp_path, place, crs, words):
    table = table_at(*([value] for value in place))
    for convert in (pystem.to_geodataframe, pystem.to_xarray):
        with pytest.warns(PystemWarning, match=words):
            convert(table, crs=crs)
    with pytest.warns(PystemWarning, match=words):
        pystem.write_table(table, tmp_path / "a.gpkg", crs=crs)


def test_the_right_unit_puts_berlin_in_berlin():
    for place, crs in (((798, 5828), KM), ((798e3, 5828e3), 32632)):
        point = pystem.to_geodataframe(table_at(*([v] for v in place)), crs=crs).to_crs(4326)
        assert_allclose(point.get_coordinates(), [[13.39, 52.52]], atol=0.01)
    with pytest.warns(PystemWarning, match="the metre"):
        panel(G.set_geometry(geopandas.points_from_xy(J.x_km, J.y_km, crs=32632)))


@pytest.mark.parametrize(
    ("crs", "place", "false_easting"),
    [(KM, (798, 5828), 500), (32632, (798e3, 5828e3), 500_000), (2263, (1e6, 2e5), 984_250)],
)
def test_netcdf_output_describes_itself(tmp_path, crs, place, false_easting):
    pystem.write_table(table_at(*([value] for value in place)), path := tmp_path / "a.nc", crs=crs)
    found = xarray.load_dataset(path)
    assert found.spatial_ref.false_easting == pytest.approx(false_easting)
    assert (found["mean"].long_name, found.featureType) == ("predicted pm10", "timeSeries")
    assert found.site.cf_role == "timeseries_id"
    del found.spatial_ref.attrs["crs_wkt"]  # CF's own attributes say the same.
    expected = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*place)
    model = panel(G.head(300).to_crs(4326))
    assert_allclose(model.new_coords(found), [expected], atol=1e-4)


def test_columns_named_as_degrees_are_taken_for_them_only_if_they_can_be():
    for place, crs in (((13.4, 52.5), "EPSG:4326"), ((798, 5828), None)):
        table = pd.DataFrame([place], columns=["lon", "lat"])
        assert pystem.to_geodataframe(table, coords=["lon", "lat"]).crs == crs


def test_a_netcdf_grid_runs_on_past_180():
    table = table_at([179.0, -180, -179] * 2, np.repeat([50.0, 51], 3), crs="EPSG:4326")
    assert list(pystem.to_xarray(table).x) == [179, 180, 181]


@pytest.mark.parametrize(
    ("value", "attributes", "encoding", "warns"),
    [
        (9.969209968386869e36, {}, {"_FillValue": None}, False),
        (9.969209968386869e36, {}, {"dtype": "f4"}, False),
        (5000, {"valid_range": [0, 1000]}, {}, True),
        (5000, {"valid_max": 1000.0}, {}, True),
        (-1, {"valid_min": 0.0}, {}, True),
        (-3276.7, {}, {"dtype": "i2", "scale_factor": 0.1}, False),
        (1200, {"valid_max": np.int16(10_000)}, {"dtype": "i2", "scale_factor": 0.1}, True),
        (1200, {"valid_max": 1000.0}, {"dtype": "i2", "scale_factor": 0.1}, True),
        (-9, {"missing_value": -9.0}, {}, False),
    ],
)
@pytest.mark.parametrize("decode", [True, False])
def test_what_netcdf_calls_missing(tmp_path, value, attributes, encoding, warns, decode):
    dataset = stations(J.x_km, J.y_km).fillna(20)
    dataset.pm10[5, 3] = value
    dataset.pm10.attrs |= attributes
    with warnings.catch_warnings(action="ignore"):  # xarray would like a fill value.
        dataset.to_netcdf(path := tmp_path / "w.nc", encoding={"pm10": encoding})
    dataset = xarray.load_dataset(path, mask_and_scale=decode)
    for build in (
        lambda: panel(dataset, coords=["x", "y"]),
        lambda: panel_from_arrays(dataset.pm10),
    ):
        with warnings.catch_warnings(record=True, action="always", category=PystemWarning) as said:
            endog = build().endog
        assert np.argwhere(np.isnan(endog)).tolist() == [[5, 3]]
        assert endog[0, 0] == pytest.approx(
            J.sort_values(["date", "station"]).pm10.iloc[0], abs=0.05
        )
        assert any("outside the valid range" in str(each.message) for each in said) == warns


def test_a_masked_raster_is_kriged_where_it_has_data():
    results = fit(
        J, "np.log1p(pm10) ~ altitude_m + np.sqrt(altitude_m + 9)", coords=["x_km", "y_km"]
    )
    heights = {"altitude_m": (("y_km", "x_km"), [[1, np.nan], [4, 9.969209968386869e36]])}
    raster = xarray.Dataset(heights, {"x_km": [500, 550], "y_km": [5600, 5500]})
    expected = results.krige(
        {"x_km": [500, 500], "y_km": [5600, 5500], "altitude_m": [1, 4]}, **DAY
    )
    assert_allclose(results.krige(raster, **DAY)["mean"], expected["mean"])
    with pytest.raises(InputError, match="No cell.*altitude_m"):
        results.krige(raster * np.nan, **DAY)
