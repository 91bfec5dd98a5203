"""Tables as users have them: surveys, offsets, other libraries' frames, odd names and codes."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pystem
from pystem.data.formula_text import columns_read
from pystem.data.from_table import panel_from_table
from pystem.data.new_data import like, with_future
from pystem.errors import InputError, PystemWarning

KEYS = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
TOWNS = {"x_km": [798.0, 691.0], "y_km": [5828.0, 5334.0], "altitude_m": [34.0, 519.0]}


@pytest.fixture(scope="module")
def german():
    data = pystem.datasets.german_pm10()
    return data[data.date < "2005-01-15"].assign(high=lambda t: t.altitude_m > 500)


def smoothed(data, formula="np.log1p(pm10) ~ altitude_m"):
    model = pystem.StemModel.from_formula(formula, data, **KEYS)
    return model.smooth(model.start_params)


def kriged(results, places=TOWNS, **columns):
    places = pd.DataFrame(places).assign(**columns) if columns else places
    return results.krige(places, times="2005-01-07", scale="original")["mean"].to_numpy()


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 2, (12, 4)), columns=["x", "y", "catch", "swept"])
    return table.assign(year=np.repeat([2003, 2004, 2007], 4), vessel=list("abc") * 4)


def tows(table, formula="catch ~ C(year) + offset(np.log(swept))", **options):
    options = {"site": None, "time": "year", "coords": ["x", "y"], "offsets": True} | options
    return panel_from_table(formula, table, **options)


def test_a_survey_with_absent_years_and_an_offset(survey):
    panel = tows(survey, keep=["vessel"])
    seen = ~np.isnan(panel.endog)
    rows = survey.set_index("catch").loc[panel.endog[seen]]
    assert panel.endog.shape == (5, 12)
    assert panel.exog_names == ("Intercept", "C(year)[T.2004]", "C(year)[T.2007]")
    assert (panel.exog[[0, 1, 4]] == np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]])[:, None]).all()
    assert np.isnan(panel.exog[2:4]).all()
    assert_allclose(panel.offset[seen], np.log(rows["swept"]))
    assert panel.cell_table(["vessel"])["vessel"][seen.ravel()].tolist() == list(rows["vessel"])
    assert_allclose(panel.new_offset({"swept": [1, np.e]}, 4), [0, 1])
    with pytest.raises(InputError, match="no column 'swept'"):
        panel.new_offset({"x": [1]}, 4)


def test_a_column_that_follows_the_year_is_not_the_sites(survey):
    panel = tows(survey.assign(warmth=survey["year"] % 5), "catch ~ warmth")
    assert_array_equal(panel.exog[[0, 1, 4], :, 1].T, [[3, 4, 2]] * 12)


def test_a_single_time_needs_no_column(survey):
    panel = tows(survey.drop(columns="year"), "catch ~ swept", time=None)
    assert_array_equal(np.sort(panel.endog), [np.sort(survey["catch"])])
    assert_array_equal(tows(survey[:4], "catch ~ 1").times.index, [2003])


def test_offsets_add_up_learn_and_follow_the_data(table):
    def build(rows, formula="pm ~ offset(center(wind)) + sun + offset(2 * altitude)", **options):
        return panel_from_table(formula, rows, site="station", time="date", **options)

    early = pickle.loads(pickle.dumps(build(table.head(32), offsets=True)))
    expected = table["wind"] - table["wind"].head(32).mean() + 2 * table["altitude"]
    assert early.exog_names == ("Intercept", "sun")
    for panel in (
        early.concat(like(early, table[32:], follows=True)),
        with_future(early, 4, table),
    ):
        assert_allclose(panel.offset.ravel(), expected)
        assert_allclose(panel.window(3, 9).offset.ravel(), expected[12:36])
    with pytest.raises(InputError, match="'wind'"):
        with_future(early, 4, table.drop(columns="wind"))
    with pytest.raises(InputError, match=r"infinite.*zeros"):
        build(table, "pm ~ offset(np.log(x))", offsets=True)
    with pytest.raises(InputError, match="Only SpaceTimeModel"):
        build(table)
    own = build(table, "pm ~ offset(wind)", context={"offset": np.negative})
    assert_allclose(own.exog[:, :, 1].ravel(), -table["wind"])
    assert columns_read("pm ~ sun + offset(np.log(area))") == ["pm", "sun", "area"]


def test_kept_columns_are_saved(table, tmp_path):
    table = table.assign(crew=list("abc") * 16).drop(5)
    panel = panel_from_table(
        "pm ~ offset(wind)",
        table,
        site="station",
        time="date",
        coords="x",
        keep=["crew"],
        offsets=True,
    )
    model = pystem.StemModel(panel, correlation="gaussian")
    pystem.save(model.smooth(model.start_params), tmp_path / "fit")
    loaded = pystem.load(tmp_path / "fit").model._spec.panel
    assert_array_equal(loaded.offset, panel.offset)
    assert loaded.cell_table(["crew"])["crew"].dropna().tolist() == table["crew"].tolist()
    assert loaded.varies_in_time(["crew"])
    assert not loaded.varies_in_time(["kind", "station"])


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda t: pl.from_pandas(t).lazy(), pa.table])
def test_other_libraries_frames(german, convert):
    german = german.assign(kind=np.where(german.high, "hill", "plain"), wind=german.pm10.index % 7)
    formula, places = (
        "np.log1p(pm10) ~ kind + wind",
        pd.DataFrame(TOWNS | {"kind": "hill", "wind": 1}),
    )
    early, later = german[german.date < "2005-01-14"], german[german.date == "2005-01-14"]
    found, expected = smoothed(convert(early), formula), smoothed(early, formula)
    assert_allclose(kriged(found, convert(places)), kriged(expected, places))
    assert_allclose(found.append(convert(later)).llf, expected.append(later).llf)
    wind = later[["date", "wind"]].head(1)
    assert_allclose(found.forecast(exog=convert(wind)), expected.forecast(exog=wind))


def test_predictions_may_come_back_in_another_librarys_frame(german):
    table, names = smoothed(german).krige(TOWNS), {"coords": KEYS["coords"], "time": "date"}
    found = pystem.to_xarray(pl.from_pandas(table), **names)
    assert_array_equal(found["mean"], pystem.to_xarray(table)["mean"])


def test_coded_text_is_a_factor_like_text(german):
    text = german.assign(kind=np.where(german.high, "high", "low"))
    coded = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
    expected = smoothed(text, "np.log1p(pm10) ~ kind")
    places = pd.DataFrame(TOWNS).assign(kind=["low", "high"])
    for data in (
        text.astype({"kind": coded, "station": coded}),
        pl.from_pandas(text).with_columns(pl.col("kind").cast(pl.Categorical)),
    ):
        found = smoothed(data, "np.log1p(pm10) ~ kind")
        assert_frame_equal(found.params.to_frame(), expected.params.to_frame())
        assert_allclose(kriged(found, places.astype({"kind": coded})), kriged(expected, places))


@pytest.mark.parametrize("fitted", [bool, "boolean", object, "category", int, float, str])
def test_a_level_of_another_type_is_the_same_level(german, fitted):
    results = smoothed(german.astype({"high": fitted}), "np.log1p(pm10) ~ C(high)")
    expected = kriged(smoothed(german, "np.log1p(pm10) ~ high"), high=[False, True])
    for levels in ([False, True], [0, 1], [0.0, 1.0], pd.Categorical([0, 1])):
        assert_allclose(kriged(results, high=levels), expected)
    with pytest.raises(InputError, match="high"):
        kriged(results, high=[0, 2])


@pytest.mark.parametrize(("response", "height"), [("PM2.5", "alt.m"), ("pm.10", "z.0")])
def test_a_dot_in_a_name(german, response, height, tmp_path):
    data = german.rename(columns={"pm10": response, "altitude_m": height})
    formula = f"np.log1p({response}) ~ I({height} / 1.5) + np.sin(date.dt.day)"
    pystem.save(smoothed(data, formula), tmp_path / "fit")
    expected = smoothed(german, "np.log1p(pm10) ~ I(altitude_m / 1.5) + np.sin(date.dt.day)")
    found = kriged(pystem.load(tmp_path / "fit"), **{height: TOWNS["altitude_m"]})
    assert_allclose(found, kriged(expected))
    assert columns_read(formula) == [response, height, "date"]


@pytest.mark.parametrize(("column", "code"), [("pm10", 9999), ("pm10", -999), ("altitude_m", -99)])
def test_a_code_for_missing_is_named(german, column, code):
    coded = german.copy()
    coded.loc[coded.index[10], column] = code
    row = coded.iloc[10]
    message = f"{code} at station '{row.station}', date {row.date.date()}"
    with pytest.warns(PystemWarning, match=message):
        smoothed(coded, "pm10 ~ altitude_m")
    with pytest.warns(PystemWarning, match=message):
        smoothed(german, "pm10 ~ altitude_m").apply(coded)
    wide = coded.pivot(index="date", columns="station", values=column)
    with pytest.warns(PystemWarning, match=message):
        pystem.StemModel(wide, coords=np.arange(wide.shape[1]))


def test_a_code_at_a_new_place_is_named(german):
    with pytest.warns(PystemWarning, match="'altitude_m' is -9999 at row 1 of newdata"):
        kriged(smoothed(german), altitude_m=[34, -9999])


@pytest.mark.filterwarnings("error")
def test_a_real_value_that_is_also_a_code_passes(german):
    kriged(smoothed(german), altitude_m=[99, 999])
    smoothed(german.assign(altitude_m=german.altitude_m.clip(upper=999)))
    confirmed = german.assign(pm10=german.pm10.mask(german.index == german.index[0], 9999))
    confirmed.attrs["valid"] = [9999]
    assert np.isfinite(smoothed(confirmed).llf)


def climate(german, start, calendar, freq="D"):
    cube = german.set_index(["date", "station"])[["pm10"]].to_xarray()
    cube = cube.assign_coords(german.groupby("station")[["x_km", "y_km"]].first().to_xarray())
    dates = xarray.date_range(start, periods=14, freq=freq, calendar=calendar, use_cftime=True)
    return cube.assign_coords(date=dates)


@pytest.mark.parametrize(
    ("calendar", "freq"), [("noleap", "D"), ("360_day", "D"), ("360_day", "MS"), ("julian", "6h")]
)
def test_a_climate_calendar_keeps_its_steps(german, calendar, freq):
    found = smoothed(climate(german, "2005-01-01", calendar, freq), "pm10 ~ 1")
    assert_allclose(found.llf, smoothed(german, "pm10 ~ 1").llf)


@pytest.mark.parametrize(("calendar", "align"), [("noleap", "date"), ("360_day", "year")])
def test_a_calendar_that_real_dates_cannot_hold_has_remedies_that_work(german, calendar, align):
    data = climate(german, "2004-02-20", calendar)
    with pytest.raises(InputError, match=f"assign_coords.*convert_calendar.*'{align}'"):
        smoothed(data, "pm10 ~ 1")
    numbered = smoothed(data.assign_coords(date=range(data.sizes["date"])), "pm10 ~ 1")
    assert_allclose(numbered.llf, smoothed(german, "pm10 ~ 1").llf)
    real = smoothed(data.convert_calendar("standard", dim="date", align_on=align), "pm10 ~ 1")
    assert real.nobs >= 14
