import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pystem.data.checks import check_full_rank
from pystem.data.from_arrays import panel_from_arrays
from pystem.data.from_table import panel_from_table
from pystem.data.new_data import like, with_future
from pystem.datasets import german_pm10
from pystem.errors import InputError, TooLargeError


def build(table, formula="pm ~ altitude", **options):
    return panel_from_table(
        formula, table, site="station", time="date", coords=["x", "y"], **options
    )


def wide(table, column="pm"):
    return table.pivot(index="date", columns="station", values=column)


def assert_same(found, expected):
    assert_array_equal(found.endog, expected.endog)
    assert_allclose(found.exog, expected.exog)
    assert found.times.index.equals(expected.times.index)
    assert found.sites.equals(expected.sites)


def test_row_order_and_absent_rows_do_not_matter(table):
    gap = table.date.between("2005-01-04", "2005-01-06") | (table.index == 1)
    shuffled = table[~gap].sample(frac=1, random_state=0)
    before = shuffled.copy()
    formula = "pm ~ altitude + kind + I(date.dt.day)"
    panel = build(shuffled, formula)
    assert_same(panel, build(table.assign(pm=table.pm.mask(gap)), formula))
    assert_array_equal(panel.endog, wide(table.assign(pm=table.pm.mask(gap))))
    assert_array_equal(panel.exog[:, 0, -1], np.arange(1, 13))
    assert list(panel.site_table) == ["x", "y", "altitude", "kind"]
    pd.testing.assert_frame_equal(shuffled, before)


def test_absent_cells_get_only_the_covariates_that_can_be_known(table):
    holed = table.drop([1, 8, 9, 10, 11])
    by_time = build(holed, "pm ~ sun:altitude").exog[:, :, 1]
    assert by_time[0, 1] == table.sun[1] * 200
    assert np.isnan(by_time[2]).all()
    assert_array_equal(
        np.isnan(build(holed, "pm ~ wind").exog[:, :, 1]),
        wide(holed).isna().reindex(wide(table).index, fill_value=True),
    )


def test_identifiers_may_be_in_the_index(table):
    assert_same(build(table.set_index(["station", "date"])), build(table))


def change(table, row, **values):
    table = table.astype(dict.fromkeys(values, object))
    for name, value in values.items():
        table.loc[row, name] = value
    return table.infer_objects()


@pytest.mark.parametrize(
    ("values", "formula", "message"),
    [
        ({"station": "A", "x": 0.0}, "pm ~ 1", "duplicate.*'A', date 2005-01-02"),
        ({"station": None}, "pm ~ 1", "site column 'station' is missing in 1"),
        ({"date": None}, "pm ~ 1", "'date' is missing in 1"),
        ({"x": 1.01}, "pm ~ 1", "site 'B' change.*1.0 and 1.01"),
        ({"station": "E", "x": np.nan}, "pm ~ 1", "'x' is missing.*'E'"),
        ({"wind": np.nan}, "pm ~ wind", "'wind' is missing.*'B', date 2005-01-02"),
        ({"kind": None}, "pm ~ kind", "'kind' is missing.*'B', date 2005-01-02"),
        ({"wind": 0.0}, "pm ~ np.log(wind)", r"np.log\(wind\).*1 of them.*zeros.*wind = 0"),
        ({"pm": -1.0}, "np.sqrt(pm) ~ 1", "undefined in 1 row.*pm = -1"),
        ({"pm": np.inf}, "pm ~ 1", "infinite"),
        ({"pm": "<0.5"}, "np.log(pm) ~ 1", "text in 1 row.*'<0.5'"),
        ({"wind": "calm"}, "pm ~ wind", "text in 1 row.*'calm'"),
        ({}, "altitude", "no response"),
    ],
)
def test_bad_tables(table, values, formula, message):
    with pytest.raises(InputError, match=message):
        build(change(table, 5, **values), formula)


def test_a_covariate_may_be_missing_with_the_response(table):
    panel = build(change(table, 5, wind=np.nan, pm=np.nan), "pm ~ wind")
    assert np.isnan(panel.exog[1, 1]).all()
    with pytest.raises(InputError, match="station 'B', date 2005-01-02"):
        panel.with_endog(np.ones((12, 4)))


def test_logarithm_of_the_german_zeros():
    data = german_pm10()
    assert (data.station.nunique(), data.date.nunique()) == (69, 365)
    with pytest.raises(InputError, match=f"{(data.pm10 == 0).sum()} of them because of zeros"):
        panel_from_table("np.log(pm10) ~ 1", data, site="station", time="date")


def test_a_huge_panel_is_refused_before_it_is_allocated():
    ids = np.arange(300_000)
    with pytest.raises(TooLargeError, match="300,000 times"):
        panel_from_table("y ~ 1", {"y": ids, "s": ids, "t": ids + 10**6}, site="s", time="t")


@pytest.mark.parametrize("formula", ["pm ~ altitude + kind", "np.log(pm) ~ sun + wind"])
def test_splitting_and_joining(table, formula):
    whole = build(table.drop(range(32, 36)), formula)
    early = build(table.head(32), formula)
    assert_same(early, whole.window(0, 8))
    later = like(early, table.tail(12), follows=True)
    assert_same(later, whole.window(8, 12))
    assert_same(early.concat(later), whole)
    assert_same(early.concat(like(early, table.tail(12), follows=False)), whole)
    with pytest.raises(InputError, match="overlap"):
        like(early, table.tail(20), follows=True)
    with pytest.raises(InputError, match="overlap"):
        whole.concat(later)


def test_new_data_in_every_form(table):
    early, expected = build(table.head(32)), build(table).window(8, 12)
    rest = table.tail(16)
    for data in (rest[["station", "date", "pm"]], wide(rest).iloc[::-1, ::-1], wide(rest).values):
        assert_same(like(early, data, follows=True), expected)
    with pytest.raises(InputError, match="site 'Z'"):
        like(early, rest.replace({"station": {"A": "Z"}}), follows=True)
    with pytest.raises(InputError, match="change"):
        like(early, rest.assign(x=rest.x + 1), follows=True)
    with pytest.raises(InputError, match="mistyped"):
        like(early, change(rest, 47, date=pd.Timestamp("2205-01-01")), follows=True)


def test_future_covariates(table):
    formula = "pm ~ altitude + sun + wind"
    early, whole = build(table.head(32), formula), build(table, formula)
    for exog in (table[["station", "date", "sun", "wind"]], whole.exog[8:]):
        assert_allclose(with_future(early, 4, exog).exog, whole.exog)
    assert np.isnan(with_future(early, 4, table).endog[8:]).all()
    with pytest.raises(InputError, match="'wind'"):
        with_future(early, 4)
    with pytest.raises(InputError, match="station 'D', date 2005-01-12"):
        with_future(early, 4, table.head(47))
    by_time = build(table.head(32), "pm ~ sun + altitude")
    with pytest.raises(InputError, match="'sun'"):
        with_future(by_time, 1)
    daily = table[["date", "sun"]].drop_duplicates()
    assert_array_equal(with_future(by_time, 4, daily).exog[:, :, 1], wide(table, "sun"))


def test_a_site_covariate_that_starts_to_vary_is_no_longer_taken_as_known(table):
    early = build(table.head(32))
    joined = early.concat(like(early, table.tail(16).assign(altitude=5), follows=True))
    assert (joined.exog[8:, :, 1] == 5).all()
    with pytest.raises(InputError, match="'altitude'"):
        with_future(joined, 1)


def test_new_places(table):
    panel = build(table, "pm ~ altitude + I(date.dt.day) + sun")
    places = pd.DataFrame({"y": [5, 6], "x": [7, 8], "altitude": [1.0, 2.0]})
    assert_array_equal(panel.new_coords(places), [[7, 5], [8, 6]])
    expected = [[1, 1, 1, table.sun[0]], [1, 2, 4, table.sun[12]]]
    assert_allclose(panel.new_covariates(places, [0, 3]), expected)
    with pytest.raises(InputError, match=r"'sun' is missing in row 1.*2005-01-21"):
        panel.new_covariates(places, [0, 20])
    with pytest.raises(InputError, match="no column 'altitude'"):
        panel.new_covariates(places[["x", "y"]], [0, 0])
    with pytest.raises(InputError, match=r"'x'.*missing"):
        panel.new_coords(places.assign(x=np.nan))


def test_extras_follow_the_cells(table):
    panel = build(table.drop(1), extras={"exposure": "altitude", "trials": "wind"})
    assert_array_equal(
        with_future(panel, 2).extras["exposure"], np.tile([10, 200, 35, 900], (14, 1))
    )
    assert_array_equal(panel.extras["trials"], wide(table.drop(1), "wind"))


def test_wide_frames_are_aligned_by_label(table):
    endog = wide(table).drop(pd.Timestamp("2005-01-03"))[["C", "A", "D", "B"]]
    coords = table.groupby("station")[["x", "y"]].first()
    panel = panel_from_arrays(endog, wide(table, "altitude"), coords)
    assert_array_equal(panel.endog, endog.asfreq("D"))
    assert_array_equal(panel.coords, coords.loc[endog.columns])
    assert_array_equal(with_future(panel, 1).exog[:, :, 0], np.tile([35, 10, 900, 200], (13, 1)))
    assert (panel.site_name, panel.time_name, panel.labelled) == ("station", "date", True)
    with pytest.raises(InputError, match="no row for the site 'A'"):
        panel_from_arrays(endog, coords=coords.rename({"A": "a"}))


def test_arrays():
    rng = np.random.default_rng(0)
    endog, exog = rng.random((5, 3)), np.dstack([np.ones((5, 3)), rng.random((5, 3))])
    panel = panel_from_arrays(endog, exog, [1, 2, 3])
    assert (panel.exog_names, panel.coord_names, panel.labelled) == (("const", "x1"), ("x",), False)
    assert_array_equal(panel.new_covariates({"x1": [0.5]}, [0]), [[1, 0.5]])
    with pytest.raises(InputError, match="needs 'x1'"):
        with_future(panel, 1)
    with pytest.raises(InputError, match=r"exog must have shape.*\(5, 3, k\)"):
        panel_from_arrays(endog, exog[:, 0])
    stacked = np.vstack([exog[:, site] for site in range(3)])
    with pytest.raises(InputError, match=r"reshape\(exog, \(3, 5, -1\)\).swapaxes\(0, 1\)"):
        panel_from_arrays(endog, stacked)
    assert_array_equal(np.reshape(stacked, (3, 5, -1)).swapaxes(0, 1), exog)
    with pytest.raises(InputError, match="coords must have a row for each of the 3"):
        panel_from_arrays(endog, coords=np.ones((2, 3)))
    exog[2, 1, 1] = np.nan
    with pytest.raises(InputError, match=r"'x1' is missing.*site 1, time 2"):
        panel_from_arrays(endog, exog)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("sun + wind + I(1000 * wind)", ["wind", "I(1000 * wind)"]),
        ("sun + wind + I(wind + 1e9)", ["Intercept", "wind", "I(wind + 1000000000.0)"]),
        ("sun + I(0 * wind + 7)", ["Intercept", "I(0 * wind + 7)"]),
        ("0 + sun + x + y + I(x - y)", ["x", "y", "I(x - y)"]),
        ("sun + I(0 * wind)", ["I(0 * wind)"]),
    ],
)
def test_collinear_covariates_are_named(table, terms, named):
    with pytest.raises(InputError) as error:
        check_full_rank(build(table, f"pm ~ {terms}"))
    assert ", ".join(map(repr, named)) + " " in str(error.value)
    assert "sun" not in str(error.value)


@pytest.mark.parametrize(
    "terms", ["I(wind + 1e9) + I(sun * 1e-12)", "0 + kind + wind", "0 + wind + I(wind + 1)", "0"]
)
def test_units_and_origins_are_not_collinearity(table, terms):
    assert check_full_rank(build(table, f"pm ~ {terms}")) is None


def test_without_a_site_column_each_place_is_a_site(table):
    nameless, layout = table.drop(columns="station"), {"time": "date", "coords": ["x", "y"]}
    panel = panel_from_table("pm ~ wind", nameless[:40], site=None, **layout)
    assert list(panel.sites) == ["0, 0", "0, 1", "1, 0", "2.5, 1.5"]
    assert_array_equal(panel.endog, wide(table, "pm")[["A", "C", "B", "D"]][:10])
    later = like(panel, nameless[40:], follows=True)
    assert_array_equal(later.endog, wide(table, "pm")[["A", "C", "B", "D"]][10:])
    assert_array_equal(with_future(panel, 2, nameless[40:]).exog[10:], later.exog)
    with pytest.raises(InputError, match="the site '9, 0'"):
        like(panel, nameless[40:41].assign(x=9), follows=True)
    with pytest.raises(InputError, match="site=None"):
        panel_from_table("pm ~ 1", nameless, site=["x", "y"], **layout)
    with pytest.raises(InputError, match="coords must name"):
        panel_from_table("pm ~ 1", nameless, site=None, time="date")
