"""Continuous time and replicates, against a dense Gaussian that is written from the table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import pystem
from pystem.cli import main
from pystem.errors import InputError, PystemWarning
from pystem.parts import Common, Cycle, Field, Latent, Nugget, Site

ORIGIN = pd.Timestamp("2020-01-01")
ROLES = {"site": "well", "time": "date", "coords": ["x", "y"]}
CONTINUOUS, KEEP = {"time_step": "continuous"}, {"duplicates": "keep"}
LAYOUTS = {"continuous": CONTINUOUS, "replicates": KEEP, "both": CONTINUOUS | KEEP}
PARTS = {
    "slow": Field("ar1"),
    "now": Field(),
    "own": Site("ar1"),
    "visit": Site(),
    "swing": Common(Cycle(9.5)),
    "level": Site("permanent"),
    "noise": Nugget(),
}
FIGURES = ["mean", "mean_se"]


def visits(seed, layout, count=45):
    """Readings of five wells. Some wells share an instant, and some visits have replicates."""
    rng = np.random.default_rng(seed)
    days = rng.uniform(0, 30, 20).round(2) if "time_step" in layout else np.delete(np.arange(14), 6)
    table = pd.DataFrame({"well": rng.integers(5, size=count), "day": rng.choice(days, count)})
    table = table.drop_duplicates()
    if "duplicates" in layout:
        table = pd.concat([table, table.sample(12, replace=True, random_state=seed)])
    table[["x", "y"]] = rng.uniform(0, 10, (5, 2))[table["well"]]
    table["date"] = ORIGIN + pd.to_timedelta((table["day"] * 86400).round(), "s")
    table["depth"], table["z"] = rng.normal(size=(2, len(table)))
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)


def build(table, layout, parts=PARTS, formula="z ~ depth", **options):
    options = ROLES | layout | options
    return pystem.SpaceTimeModel.from_formula(formula, table, parts=parts, **options)


def somewhere(model, seed):
    start = pd.Series(model.start_params, model.param_names)
    return start * np.random.default_rng(seed).uniform(0.6, 1.05, len(start))


def signal_cov(p, a, b):
    lag = np.abs(a["day"].to_numpy()[:, None] - b["day"].to_numpy())
    same, apart = (
        a["well"].to_numpy()[:, None] == b["well"].to_numpy(),
        cdist(*(t[["x", "y"]] for t in (a, b))),
    )

    def fading(key):
        if f"{key}.timescale" in p:
            return p[f"{key}.var"] * np.exp(-lag / p[f"{key}.timescale"])
        return p[f"{key}.var"] * p[f"{key}.persistence"] ** lag

    cov = fading("slow") * np.exp(-apart / p["slow.range"]) + fading("own") * same
    cov += (lag == 0) * (p["now.var"] * np.exp(-apart / p["now.range"]) + p["visit.var"] * same)
    return cov + fading("swing") * np.cos(2 * np.pi * lag / 9.5) + p["level.var"] * same


def mean_of(p, table):
    return p["Intercept"] + p["depth"] * table["depth"].to_numpy()


def data_cov(p, table):
    return signal_cov(p, table, table) + p["noise.var"] * np.eye(len(table))


def dense_llf(p, table):
    return multivariate_normal(mean_of(p, table), data_cov(p, table)).logpdf(table["z"])


def dense_kriging(p, table, new):
    weights = np.linalg.solve(data_cov(p, table), cross := signal_cov(p, table, new))
    mean = mean_of(p, new) + (table["z"] - mean_of(p, table)).to_numpy() @ weights
    return mean, signal_cov(p, new, new) - cross.T @ weights


def smoothed(model, p):
    with model.fix_params(p.iloc[:2].to_dict()):
        return model.smooth(p, includes_fixed=True, cov_type="none")


def targets(table, layout):
    """A well and a new place: before the record, at a visit, between visits, and after them."""
    days = [-3, table["day"].iloc[0], 6, 41] + [7.25, 1e5] * ("time_step" in layout)
    places = pd.DataFrame([table.iloc[0][["well", "x", "y"]], {"well": 9, "x": 4.0, "y": 5.0}][:1])
    places = pd.concat([places, pd.DataFrame({"well": [9], "x": [4.0], "y": [5.0]})])
    new = pd.DataFrame({"day": np.sort(days[:5])}).merge(places.infer_objects(), how="cross")
    return new.assign(date=ORIGIN + pd.to_timedelta((new["day"] * 86400).round(), "s"), depth=0.3)


@pytest.mark.parametrize("solver", ["kalman", "dense", "blocks"])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("seed", range(2))
def test_likelihood_score_kriging_and_draws_equal_a_dense_gaussian(seed, layout, solver):
    table = visits(seed, layout)
    model = build(table, layout, solver=solver)
    p = somewhere(model, seed)
    assert_allclose(model.loglike(p), dense_llf(p, table), rtol=1e-10)
    slopes = [
        (dense_llf(p + h, table) - dense_llf(p - h, table)) / 2e-6 for h in 1e-6 * np.eye(len(p))
    ]
    assert_allclose(model.score(p), slopes, rtol=1e-5, atol=1e-6)

    results, new = smoothed(model, p), targets(table, layout)
    mean, cov = dense_kriging(p, table, new)
    errors, new = np.sqrt(cov.diagonal()), new.drop(columns="day")
    assert_allclose(results.krige(new)[FIGURES].T, [mean, errors], rtol=1e-7)
    draws = results.simulate_conditional(new, 4000, rng=seed).values.reshape(4000, -1)
    assert_allclose((draws.mean(axis=0) - mean) / errors, 0, atol=4.5 / 4000**0.5)
    assert_allclose((np.cov(draws.T) - cov) / np.outer(errors, errors), 0, atol=4.5 / 2000**0.5)


@pytest.mark.parametrize("spacing", [1, 7])
def test_on_a_regular_grid_continuous_time_gives_the_grids_likelihood(spacing):
    table = visits(0, {})
    table["date"] = ORIGIN + pd.to_timedelta(spacing * table["day"], "D")
    parts = {
        "slow": Field("ar1"),
        "walk": Site("walk"),
        "swing": Common(Cycle("30D")),
        "e": Nugget(),
    }
    grid, free = build(table, {}, parts), build(table, CONTINUOUS, parts)
    p = somewhere(grid, 0)
    q = p.mask(p.index.str.endswith("persistence"), -spacing / np.log(p.abs()))
    q["walk.var"] /= spacing
    assert "slow.timescale" in free.param_names
    assert_allclose(free.loglike(q.to_numpy()), grid.loglike(p), rtol=1e-11)


def test_the_rows_are_the_instants_whatever_the_days_between_them():
    table = visits(0, CONTINUOUS)
    stretched = table.assign(date=ORIGIN + (table["date"] - ORIGIN) * 1000)
    assert build(stretched, CONTINUOUS).nobs == table["date"].nunique()


@pytest.mark.parametrize("kind", ["decimal years", "whole numbers", "zone"])
def test_other_kinds_of_time_give_the_same_answers(kind, tmp_path):
    table = visits(1, CONTINUOUS)
    new, dated = (
        targets(table, CONTINUOUS),
        build(table, CONTINUOUS, parts := [Field("ar1"), Nugget()]),
    )
    convert, unit = {
        "decimal years": (lambda t: 2020 + t["day"] / 400, 400),
        "whole numbers": (lambda t: (t["day"] * 100).round().astype(int), 0.01),
        "zone": (lambda t: t["date"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), 1),
    }[kind]
    p = somewhere(dated, 0)
    other = build(table.assign(date=convert(table)), CONTINUOUS, parts)
    pystem.save(smoothed(other, p.mask(p.index.str.endswith("scale"), p / unit)), tmp_path / "f")
    found = pystem.load(tmp_path / "f").krige(new.assign(date=convert(new)))
    assert_allclose(found[FIGURES], smoothed(dated, p).krige(new)[FIGURES], rtol=1e-7)
    assert list(found["date"]) == list(convert(new))


def test_a_periods_mean_is_over_its_days_and_not_over_the_visits():
    table = visits(0, CONTINUOUS)
    model = build(table, CONTINUOUS)
    results, place = smoothed(model, p := somewhere(model, 0)), {"x": [4.0], "y": 5.0, "depth": 0.3}
    days = pd.DataFrame({"day": np.arange(31), "well": 9, "x": 4.0, "y": 5.0, "depth": 0.3})
    mean, cov = dense_kriging(p, table, days)
    for asked in ({}, {"times": "2020-01"}, {"times": slice("2020-01-01", "2020-01-31")}):
        (row,) = results.aggregate(
            pd.DataFrame(place), over="month", draws=2000, rng=0, **asked
        ).iloc
        assert row["date"] == ORIGIN
        assert abs(row["mean"] - mean.mean()) < 4 * row["mc_se"]
        assert_allclose(row["mean_se"], cov.mean() ** 0.5, rtol=4 / 4000**0.5)
    weekly = pd.date_range("2020-01-03", "2020-01-31", freq="7D")
    results.aggregate(pd.DataFrame(place), over="month", times=weekly, rng=0)
    with pytest.warns(PystemWarning, match="only in part: 2 of its 4"):
        results.aggregate(pd.DataFrame(place), over="month", times=weekly[:2], rng=0)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_later_and_late_readings_give_the_model_of_all_the_data(layout):
    table = visits(2, layout)
    whole = build(table, layout)
    p, new = somewhere(whole, 0), targets(table, layout).drop(columns="day")
    expected = smoothed(whole, p)
    first = table["day"] == table["day"].min()
    late = ~first & (table["well"] == table["well"].iloc[0]) & (table["day"] > 3)
    for later, replace in ((table["day"] > 7.5, False), (late, True)):
        early = smoothed(build(table[~later], layout), p)
        appended = early.append(table[later], replace=replace)
        assert_allclose(appended.llf, expected.llf, rtol=1e-10)
        assert_allclose(appended.krige(new)[FIGURES], expected.krige(new)[FIGURES], rtol=1e-7)
    early = smoothed(build(table[table["day"] < 6], layout), p)
    extended, new = early.extend(table[table["day"] >= 6]), new[new["date"] >= "2020-01-07"]
    assert_allclose(early.llf + extended.llf, expected.llf, rtol=1e-10)
    assert_allclose(extended.krige(new)[FIGURES], expected.krige(new)[FIGURES], rtol=1e-7)
    assert_allclose(early.apply(table).llf, expected.llf, rtol=1e-10)


@pytest.mark.parametrize("by", ["cell", "time", "site", "future"])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_cross_validation_holds_a_visits_replicates_out_together(layout, by):
    table = visits(3, layout)
    model = build(table, layout)
    results = smoothed(model, p := somewhere(model, 0))
    found = results.cross_validate(by, folds=3, refit=False, rng=0).predictions
    found = found.merge(table[["z", "day", "depth"]], left_on="actual", right_on="z")
    assert (found.groupby(["well", "date"])["fold"].nunique() == 1).all()
    for _, held in found.groupby("fold"):
        seen = table["day"] < held["day"].min() if by == "future" else ~table["z"].isin(held["z"])
        mean, cov = dense_kriging(p, table[seen], held)
        assert_allclose(held[FIGURES].T, [mean, (cov.diagonal() + p["noise.var"]) ** 0.5], 1e-7)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_gaps_forecasts_and_plots(layout):
    table = visits(0, layout).assign(depth=lambda t: t["x"])
    model = build(table, layout)
    results = smoothed(model, p := somewhere(model, 0))
    filled = results.fill_gaps()
    assert sorted(filled["mean"][filled["observed"]]) == sorted(table["z"])
    gaps = filled[~filled["observed"]]
    visited = len(table.drop_duplicates(["well", "date"]))
    assert len(gaps) == 5 * filled["date"].nunique() - visited

    forecast = results.get_forecast(2).predicted_mean
    assert list(forecast.index) == [table["date"].max() + pd.Timedelta(days=k) for k in (1, 2)]
    wells = table.drop_duplicates("well").sort_values("well").assign(day=table["day"].max() + 2)
    assert_allclose(forecast.iloc[1], dense_kriging(p, table, wells)[0], rtol=1e-7)

    line, dots = results.plot_series(0).axes[0].lines
    assert np.isfinite(dots.get_ydata()).sum() == (table["well"] == 0).sum()
    assert (len(line.get_xdata()) > 400) == ("time_step" in layout)
    results.plot_components(0, start="2020-01-03")
    results.plot_diagnostics()
    if "time_step" in layout:
        assert results.correlogram(lags=2)["pairs"].iloc[0] == visited - 5
    assert "timescale" in str(results.summary()) or "time_step" not in layout


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_two_tows_at_one_place_equal_two_places_that_coincide(family):
    table = visits(0, KEEP).assign(z=lambda t: np.round(3 * np.exp(t["z"])))
    apart = table.assign(well=table["well"] + 10 * table.groupby(["well", "date"]).cumcount())
    parts, options = [Field("ar1"), Field()], {"family": family, "approximation": "laplace"}
    kept, split = build(table, KEEP, parts, **options), build(apart, {}, parts, **options)
    assert_allclose(kept.loglike(split.start_params), split.loglike(split.start_params), 1e-6)


def test_the_commands_fit_update_and_krige(tmp_path, capsys):
    table, fit, out = visits(0, CONTINUOUS | KEEP), str(tmp_path / "fit"), str(tmp_path / "o.csv")
    for name, rows in (("a", table["day"] < 20), ("b", table["day"] >= 20)):
        table[rows].to_csv(tmp_path / f"{name}.csv", index=False)
    words = "--site well --time date --coords x y --part Field(ar1) --part Nugget --formula z~1"
    words += " --time-step continuous --duplicates keep"
    assert main(["fit", str(tmp_path / "a.csv"), *words.split(), "--save", fit]) == 0
    assert main(["update", fit, str(tmp_path / "b.csv")]) == 0
    assert f"Added {(table['day'] >= 20).sum()} values" in capsys.readouterr().out
    asked = ["--spacing", "5", "--start", "2019-12-30", "--end", "2020-01-02", "--out", out]
    assert main(["krige", fit, *asked]) == 0
    found = pd.read_csv(out)
    assert found["date"].nunique() == 4
    assert_allclose(pystem.load(fit).krige(found[["x", "y", "date"]])["mean"], found["mean"], 1e-5)


def test_what_has_no_meaning_is_refused_with_the_remedy():
    table = visits(0, CONTINUOUS)
    with pytest.raises(InputError, match=r"time_step='continuous'.*average='month'"):
        build(
            table.assign(date=ORIGIN + pd.to_timedelta(table.index**2 + 50 * table.index, "D")), {}
        )
    with pytest.raises(InputError, match="duplicates='keep'"):
        build(visits(0, KEEP), {})
    with pytest.raises(InputError, match='duplicates must be "keep"'):
        build(table, {"duplicates": "mean"})
    with pytest.raises(InputError, match="Only SpaceTimeModel"):
        pystem.StemModel.from_formula("z ~ 1", table, **ROLES, **CONTINUOUS)
    with pytest.raises(InputError, match="needs regular times"):
        build(table, CONTINUOUS, [Latent(), Nugget()])
    with pytest.raises(InputError, match=r"lag\(depth\) is a site's one value"):
        build(table, CONTINUOUS, formula="z ~ lag(depth)")
    for layout in LAYOUTS.values():
        with pytest.raises(InputError, match='method="em" has no step for times'):
            build(visits(0, layout), layout, [Field("ar1"), Nugget()]).fit(method="em")
    walk = build(table, CONTINUOUS, [Common("walk"), Nugget()])
    results = smoothed(walk, somewhere(walk, 0))
    with pytest.raises(InputError, match="as a random walk"):
        results.krige(targets(table, CONTINUOUS))
    with pytest.raises(InputError, match=r"2200-01-01.*time_step='continuous'"):
        results.append(table.iloc[:1].assign(date=pd.Timestamp("2200-01-01")))


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_whittles_method_falls_back_to_the_exact_fit(layout):
    model = build(visits(0, layout), layout, [Field("ar1"), Nugget()])
    results = model.fit(model.start_params, method="whittle", tol=1.0)
    assert "The Whittle approximation was not used" in str(results.summary())
    assert_allclose(results.llf, model.fit(model.start_params, tol=1.0).llf)
