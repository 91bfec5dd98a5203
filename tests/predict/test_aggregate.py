"""Aggregates against brute force on dense joint draws, and against closed forms."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from pandas.testing import assert_frame_equal

import pystem
from pystem.errors import InputError, PystemWarning
from pystem.predict import aggregate
from tests.models.dstm import cases as dstm
from tests.models.prediction.dense_cases import (
    DATA,
    MODELS,
    NEW,
    PARTS,
    PLACES,
    SITES,
    TIMES,
    dense,
    fitted,
)
from tests.models.spacetime import cases
from tests.models.stem_cases import KEYS

DRAWS, BRUTE = 1500, 40_000
FIGURES = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
PEOPLE = np.array([1.0, 5.0, 2.0])
ROWS = PLACES.assign(
    people=np.tile(PEOPLE, TIMES + 2), district=np.tile(["west", "east", "west"], TIMES + 2)
)
STATISTICS = [
    ({"statistic": "mean"}, lambda x: np.nanmean(x, axis=1)),
    ({"statistic": "sum"}, lambda x: np.nansum(x, axis=1)),
    ({"statistic": "max"}, lambda x: np.nanmax(x, axis=1)),
    ({"statistic": "count", "above": 8}, lambda x: (x > 8).sum(axis=1)),
    ({"statistic": 0.7}, lambda x: by_place(x, lambda own: np.quantile(own, 0.7, axis=1))),
    ({"statistic": np.ptp}, lambda x: np.nanmax(x, axis=1) - np.nanmin(x, axis=1)),
]


def by_place(draws, function):
    return np.column_stack(
        [function(own[:, ~np.isnan(own[0])]) for own in draws.transpose(2, 0, 1)]
    )


@cache
def brute_force(name, kind):
    """Draws (count, times, places) of exp(z) at the new places, two future days included."""
    mean, cov = dense(name, kind, np.arange(TIMES + 2), np.arange(SITES, SITES + NEW))
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, BRUTE)
    return np.exp(draws).reshape(BRUTE, -1, NEW)


def assert_agrees(table, figures, lognormal=False):
    """Each column is within 4.5 Monte Carlo errors of that of brute force's (count, rows)."""
    bound = 4.5 * np.sqrt(1 / DRAWS + 1 / BRUTE)
    squares = (figures - figures.mean(axis=0)) ** 2
    assert_array_less(abs(table["mean"] - figures.mean(axis=0)), bound * figures.std(axis=0))
    if not lognormal:  # Whose sample variance is far from normal. Its limits show its spread.
        variances = table["mean_se"] ** 2
        assert_array_less(abs(variances - squares.mean(axis=0)), bound * squares.std(axis=0))
    for name, level in (("mean_ci_lower", 0.025), ("mean_ci_upper", 0.975)):
        limit, margin = table[name].to_numpy(), bound * np.sqrt(0.025 * 0.975)
        assert_array_less((figures < limit - 1e-9).mean(axis=0), level + margin)
        assert_array_less(level - margin, (figures <= limit + 1e-9).mean(axis=0))


@pytest.mark.parametrize(("options", "reduce"), STATISTICS)
@pytest.mark.parametrize("gaps", [False, True])
def test_each_statistic_of_a_place(options, reduce, gaps):
    draws, dropped = brute_force("field", "signal").copy(), [4, 5, 11, 23] if gaps else []
    draws.reshape(BRUTE, -1)[:, dropped] = np.nan
    table = fitted("field").aggregate(
        ROWS.drop(ROWS.index[dropped]), over="all", scale="exp", draws=DRAWS, rng=1, **options
    )
    assert_agrees(table, reduce(draws), lognormal=True)


@pytest.mark.parametrize("kind", ["signal", "observation"])
@pytest.mark.parametrize("name", MODELS)
def test_places_and_regions_of_each_model(name, kind):
    results, draws = fitted(name), np.log(brute_force(name, kind))
    options = {"scale": "fitted", "kind": kind, "draws": DRAWS, "rng": 2}
    peaks = draws.max(axis=1)
    assert_agrees(results.aggregate(ROWS, over="all", statistic="max", **options), peaks)
    table = results.aggregate(
        ROWS, over="all", statistic="max", regions="district", weights="people", **options
    )
    assert list(table["district"]) == ["east", "west"]
    assert_agrees(table, peaks @ np.array([[0, 1, 0], [1 / 3, 0, 2 / 3]]).T)
    table = results.aggregate(
        ROWS, regions="all", weights="people", total=True, exceed=16, **options
    )
    assert_agrees(table, draws @ PEOPLE)
    assert_allclose(table["exceedance"], (draws @ PEOPLE > 16).mean(axis=0), atol=2.3 / DRAWS**0.5)


@cache
def quarter(family="gaussian"):
    """A fit to the first three months of a year, and a grid of 5 by 4 cells."""
    rng = np.random.default_rng(3)
    sites = pd.DataFrame({"station": list("abcdef"), "x": rng.uniform(0, 50, 6)})
    sites = sites.assign(y=rng.uniform(0, 40, 6), height=rng.normal(size=6))
    days = pd.DataFrame({"date": pd.date_range("2021-01-01", "2021-03-31")})
    data = days.assign(season=np.linspace(-1, 1, 90)).merge(sites, how="cross")
    data["z"] = np.where(rng.random(len(data)) < 0.1, np.nan, 1 + rng.poisson(8, len(data)))
    x, y = np.meshgrid(np.arange(5, 50, 10.0), np.arange(5, 40, 10.0))
    grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "height": rng.normal(size=20)})
    formula = ("np.log(z)" if family == "gaussian" else "z") + " ~ height + season"
    keys = {"site": "station", "time": "date", "coords": ["x", "y"], "family": family}
    params = {"Intercept": 2.0, "height": 0.2, "season": 0.3, "persistence": 0.7, "range": 30.0}
    params |= {"innovation_var": 0.2} | ({"nugget_var": 0.1} if family == "gaussian" else {})
    results = pystem.FieldModel.from_formula(formula, data, **keys).smooth(params)
    return results, grid.assign(people=1.0 + np.arange(20)), data


def assert_means(table, expected):
    assert_array_less(abs(table["mean"].to_numpy() - np.asarray(expected)), 4.5 * table["mc_se"])


def test_means_and_counts_have_their_closed_forms():
    results, grid, _ = quarter()
    daily = results.krige(grid, scale="original", exceed=10)
    months = daily.groupby([daily["date"].dt.month, daily.index % 20])
    table = results.aggregate(grid, over="month", rng=1)
    assert list(table) == ["x", "y", "date", *FIGURES, "mc_se"]
    assert list(table["date"].unique()) == list(pd.date_range("2021-01", periods=3, freq="MS"))
    assert_means(table, months["mean"].mean())
    assert_allclose(table["mc_se"], table["mean_se"] / 20)
    table = results.aggregate(grid, over="month", statistic="count", above=10, rng=1)
    assert_means(table, months["exceedance"].sum())
    assert (table[FIGURES[2:]] % 1 == 0).all(axis=None)
    assert_frame_equal(results.aggregate(grid, exceed=10), daily.assign(mc_se=0.0))


def test_a_label_stands_for_all_its_times():
    results, grid, _ = quarter()
    options = {"over": "all", "statistic": "count", "above": 0, "draws": 40}
    for times, days in (("2021-02", 28), (["2021-01", "2021-03-02"], 32), ("2021-03-02", 1)):
        assert results.aggregate(grid[:1], times=times, **options)["mean"].item() == days


def test_the_monte_carlo_error_is_the_spread_between_seeds():
    results, grid, _ = quarter()
    options = {"over": "all", "times": slice("2021-01-01", "2021-01-05"), "draws": 40}
    runs = pd.concat(results.aggregate(grid[:1], rng=seed, **options) for seed in range(25))
    assert 0.55 < runs["mean"].std() / runs["mc_se"].mean() < 1.5


@pytest.mark.parametrize("kind", ["signal", "observation"])
def test_an_abundance_index_is_the_sum_of_the_rates(kind):
    results, grid, _ = quarter("poisson")
    times = slice("2021-01-01", "2021-01-04")
    rates = results.krige(grid, times=times, scale="original")["mean"].to_numpy().reshape(4, 20)
    options = {"times": times, "kind": kind, "rng": 1}
    table = results.aggregate(grid, regions="all", weights="people", total=True, **options)
    assert_means(table, rates @ grid["people"])
    assert_means(results.aggregate(grid, over="all", **options), rates.mean(axis=0))


def test_cells_on_a_border_count_by_their_share():
    results, grid, _ = quarter()
    boxes = [shapely.box(0, 0, 13, 40), shapely.box(13, 0, 50, 40)]
    polygons = geopandas.GeoDataFrame({"name": ["left", "right"], "mean": 0}, geometry=boxes)
    table = results.aggregate(grid, over="all", regions=polygons, weights="people", rng=1)
    left = np.clip((18 - grid["x"]) / 10, 0, 1)
    means = results.krige(grid, scale="original")["mean"].to_numpy().reshape(90, 20).mean(axis=0)
    assert_means(table, [np.average(means, weights=w * grid["people"]) for w in (left, 1 - left)])
    assert list(table) == ["name", "mean_region", *FIGURES, "mc_se", "geometry"]


def test_polygons_in_degrees_suit_a_fit_to_projected_points():
    results, grid, data = quarter()
    crs, keys = "+proj=utm +zone=32 +units=km", KEYS | {"coords": ["x", "y"]}
    data, grid = (table.assign(x=table["x"] + 500, y=table["y"] + 5500) for table in (data, grid))
    data = pystem.to_geodataframe(data, coords=["x", "y"], crs=crs)
    model = pystem.SpaceTimeModel.from_formula("z ~ 1", data, **keys)
    results, options = model.smooth(model.start_params), {"over": "all", "draws": 40, "rng": 1}
    west = geopandas.GeoSeries(shapely.box(500, 5500, 520, 5540), crs=crs).to_crs(4326)
    expected = results.aggregate(grid[grid["x"] < 520], regions="all", draws=100, over="all", rng=1)
    assert_means(results.aggregate(grid, regions=west, **options), expected["mean"])


def test_the_sites_keep_their_observations():
    results, _, data = quarter()
    filled = results.fill_gaps(scale="original")
    table = results.aggregate(None, over="all", kind="observation", rng=1)
    assert_means(table, filled.groupby("station")["mean"].mean())
    assert (table["mean_se"] < results.aggregate(None, over="all", rng=1)["mean_se"]).all()
    assert list(table["station"]) == list(data["station"].unique())


def test_a_censored_value_is_drawn_below_its_limit():
    data = DATA.assign(below=lambda x: x["z"] < 2, z=lambda x: x["z"].clip(lower=2))
    parts = fitted("parts").model.parts
    model = pystem.SpaceTimeModel.from_formula(
        "z ~ wind", data, **KEYS, parts=parts, below_limit="below"
    )
    table = data.merge(
        model.smooth(PARTS).aggregate(None, kind="observation", rng=1), on=["station", "date"]
    )
    below, above = table[table["below"]], table[~table["below"]].dropna()
    assert len(below) > 3
    assert ((below["mean"] < 2) & (below["mean_ci_upper"] <= 2)).all()
    assert_allclose(above["mean"], above["z"])


@pytest.mark.parametrize("seed", range(8))
def test_any_parts_have_the_dense_error_of_a_sum(seed):
    model, params, oracle = cases.random_case(seed)
    rows, results = cases.new_rows(oracle.data), model.smooth(params)
    mean, cov = oracle.predict(params, rows)
    cov = cov + oracle.cov(params, rows, rows, ["noise"])
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, BRUTE).reshape(BRUTE, 3, 3)
    options = {"over": "all", "statistic": "sum", "kind": "observation", "draws": DRAWS, "rng": 1}
    assert_agrees(results.aggregate(rows, **options), draws.sum(axis=1))
    table = results.aggregate(rows, regions="all", total=True, **options)
    assert_agrees(table, draws.sum(axis=(1, 2))[:, None])


@pytest.mark.parametrize("name", ["eof", "fine", "fusion", "moving", "weekly, fine"])
def test_a_dstm_has_the_errors_of_its_joint_draws(name):
    setup = dstm.make_case(name, 5)
    coords = dstm.SITE_COORDS if setup.owners is None else dstm.GRID.to_numpy()
    points = pd.DataFrame(coords[[0, 4, 5, 0]], columns=["x", "y"]).assign(x1=0.7)
    draws = setup.results.simulate_conditional(points, BRUTE, rng=1).values
    table = setup.results.aggregate(points, over="all", statistic="max", draws=DRAWS, rng=2)
    assert_agrees(table, draws.max(axis=1))


@pytest.mark.parametrize("name", MODELS)
def test_a_large_region_has_the_error_of_its_area(name):
    east, north = 1.0 + 2 * np.indices((36, 36)).reshape(2, -1)
    points = pd.DataFrame({"east": east, "north": north, "wind": 0.0})
    area = pd.DataFrame({"east_min": [0], "east_max": 72, "north_min": 0, "north_max": 72})
    results, time = fitted(name), DATA["date"].iloc[0]
    exact = results.krige(area.assign(wind=0.0), times=time)
    table = results.aggregate(points, regions="all", times=time, draws=200, rng=1)
    values = results.simulate_conditional(points, 4000, times=time, rng=1).values
    assert_means(table, exact["mean"])
    assert_allclose(values.mean(axis=2).std(), exact["mean_se"], rtol=4.5 / np.sqrt(8000))


def test_a_long_table_may_change_its_weights_and_lack_periods():
    results, grid, _ = quarter()
    days = pd.DataFrame({"date": pd.date_range("2021-01-01", "2021-02-28")})
    rows = days.merge(grid[:3].assign(zone=["a", "a", "b"]), how="cross")
    rows.loc[(rows["date"] >= "2021-02") & (rows["x"] == 5), "people"] = 9.0
    rows = rows[(rows["date"] < "2021-02") | (rows["zone"] == "a")]
    rows = rows.assign(z=results.krige(rows, scale="original")["mean"] * rows["people"])
    sums = rows.groupby([rows["date"].dt.month, "zone"])[["z", "people"]].sum()
    table = results.aggregate(rows, over="month", regions="zone", weights="people", rng=1)
    assert list(table["zone"]) == ["a", "b", "a"]
    assert_means(table, sums["z"] / sums["people"])
    assert len(results.aggregate(rows, over="month", draws=40)) == 5


@pytest.mark.parametrize("name", [*MODELS, "poisson"])
def test_a_place_has_one_answer_whatever_the_other_places(name, monkeypatch):
    results, rows = (quarter(name)[0], quarter()[1]) if name == "poisson" else (fitted(name), ROWS)
    options = {"over": "all", "kind": "observation", "draws": 60, "rng": 4}
    whole = results.aggregate(rows, **options)
    last = rows[(rows[whole.attrs["coords"]] == whole.iloc[-1][whole.attrs["coords"]]).all(axis=1)]
    assert_allclose(results.aggregate(last, **options)[FIGURES], whole[FIGURES][-1:], rtol=1e-9)
    monkeypatch.setattr(aggregate, "_WAITING", 1)
    assert_allclose(results.aggregate(rows, **options)[FIGURES], whole[FIGURES], rtol=1e-9)


def test_workers_change_nothing_and_progress_shows(capsys):
    results, grid, _ = quarter()
    for regions in (None, "x"):
        options = {"over": "month", "regions": regions, "draws": 400, "rng": 5}
        table = results.aggregate(grid, n_jobs=2, progress=True, **options)
        assert_frame_equal(table, results.aggregate(grid, **options), check_exact=True)
    assert "3/3" in capsys.readouterr().err


def test_a_bootstrap_adds_the_error_of_the_parameters():
    _, grid, data = quarter()
    model = pystem.FieldModel.from_formula(
        "np.log(z) ~ 1", data[:60], **KEYS | {"coords": ["x", "y"]}
    )
    with model.fix_params({"range": 30.0, "persistence": 0.5, "nugget_var": 0.02}):
        results = model.fit()
    bootstrap, options = results.bootstrap(4, rng=1), {"times": "2021-01-03", "scale": "fitted"}
    far = grid[:1].assign(x=140.0)
    exact = results.krige(far, bootstrap=bootstrap, **options)["mean_se"]
    table = results.aggregate(far, over="all", bootstrap=bootstrap, draws=20_000, rng=1, **options)
    assert_allclose(table["mean_se"], exact, rtol=0.02)
    assert abs(results.krige(far, **options)["mean_se"].item() / exact.item() - 1) > 0.04


def test_dates_in_a_zone_periods_and_years():
    data = quarter()[2]
    steps, params = data["date"].dt.day_of_year - 1, quarter()[0].params.drop(["height", "season"])

    def starts(times, over):
        model = pystem.FieldModel.from_formula(
            "z ~ 1", data.assign(date=times[steps]), **KEYS | {"coords": ["x", "y"]}
        )
        table = model.smooth(params).aggregate(data[["x", "y"]][:1], over=over, draws=40)
        return pd.Index(table["date"])

    hours = pd.date_range("2021-03-26", periods=90, freq="h", tz="Europe/Berlin")
    with pytest.raises(InputError, match="cover the day 2021-03-29 only in part"):
        starts(hours, "day")
    hours = pd.date_range("2021-06-01", periods=90, freq="8h", tz="Asia/Tokyo")
    assert_array_equal(starts(hours, "month"), hours[:1])
    months = pd.period_range("2001-01", periods=90, freq="4M")
    assert_array_equal(starts(months, "year"), pd.date_range("2001", periods=30, freq="YS"))
    assert_array_equal(starts(1900 + np.arange(90), "year"), 1900 + np.arange(90))
    for times, found in ((months, "further apart"), (np.arange(90), "plain numbers")):
        with pytest.raises(InputError, match=f"at most a month apart.*{found}"):
            starts(times, "month")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "year"}, "2021-01-01 to 2021-03-31, and so cover the year 2021 only in part"),
        ({"over": "fortnight"}, "over must be"),
        ({"statistic": "median"}, "statistic must be"),
        ({"statistic": 90.4}, "a quantile between 0 and 1"),
        ({"statistic": "count"}, "go together"),
        ({"above": 50}, "go together"),
        ({"statistic": np.sort}, "into one number"),
        ({"weights": "people"}, "they need regions"),
        ({"regions": "district"}, "one of the columns of newdata, .*'people'.*got 'district'"),
        ({"regions": "blank"}, "no place lies in any region"),
        ({"regions": "all", "weights": "persons"}, "weights must be one of the columns"),
        ({"regions": "all", "weights": "height"}, "'height' is negative in"),
        ({"regions": "all", "weights": "blank"}, "absent or not a number in 20 row"),
        ({"regions": "x", "weights": "east"}, "all 0 in '5.0'"),
        (
            {"regions": geopandas.GeoSeries(shapely.box([0, 90], 0, [9, 99], 9))},
            "No place lies in 1",
        ),
        ({"regions": "all", "total": "yes"}, "True or False"),
        ({"draws": 1}, "draws must be"),
    ],
)
def test_bad_input_is_named(options, message):
    results, grid, _ = quarter()
    with pytest.raises(InputError, match=message):
        results.aggregate(
            grid.assign(blank=np.nan, east=grid["x"] > 5), **{"over": "all"} | options
        )


def test_doubtful_questions_get_a_warning():
    results, grid, _ = quarter()
    with pytest.warns(PystemWarning, match="cover the month 2021-01 only in part"):
        results.aggregate(grid, over="month", times=slice("2021-01-20", "2021-01"), draws=40)
    with pytest.warns(PystemWarning, match="10 draws are too few"):
        results.aggregate(grid, over="all", draws=10)
    with pytest.warns(PystemWarning, match="The limit 50 is far above"):
        results.aggregate(grid, over="all", statistic="count", above=50, scale="fitted", draws=40)
    area = grid[:1].assign(x_min=0, x_max=10, y_min=0, y_max=10)
    with pytest.warns(PystemWarning, match="geometric mean.*aggregate"):
        results.krige(area, times="2021-01-20", scale="original")
