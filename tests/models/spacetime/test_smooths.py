"""Smooths in formulas: against a dense Gaussian and mgcv, and what they refuse."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import pystem
from pystem.data.splines import Spline
from pystem.errors import InputError
from pystem.parts import Group, Nugget, Site
from pystem.spacetime.effects import effective_degrees

SITES, TIMES = 25, 16
LAYOUT = {"site": "site", "time": "date", "coords": ["east", "north"]}


@pytest.fixture(scope="module")
def table():
    rng, count = np.random.default_rng(0), SITES * TIMES
    site = np.tile(np.arange(SITES), TIMES)
    east, north = rng.uniform(0, 100, (2, SITES))[:, site]
    table = pd.DataFrame({"site": site, "east": east, "north": north})
    table["date"] = pd.date_range("2020-01-01", periods=TIMES).repeat(SITES)
    table["x"], table["hour"] = rng.gamma(4, 1, count), rng.uniform(0, 24, count)
    table["wind"], table["gear"] = rng.uniform(-1, 2, count), rng.choice(list("abc"), count)
    table["boat"] = rng.choice(list("pqrstuvw"), count)
    signal = np.sin(table["x"]) * (1 + (table["gear"] == "b")) / 2
    signal += np.cos(table["hour"] * np.pi / 12) * (1 + table["wind"]) / 3
    signal += rng.normal(0, 0.3, 8)[pd.factorize(table["boat"])[0]]
    table["y"], table["count"] = rng.normal(signal, 0.4), rng.poisson(np.exp(1 + signal))
    return table


def model(formula, table, **options):
    options.setdefault("parts", [] if "family" in options else [Nugget()])
    return pystem.SpaceTimeModel.from_formula(formula, table, **LAYOUT, **options)


@pytest.mark.parametrize("period", [None, 7.0])
def test_the_penalty_is_the_integral_of_the_squared_second_derivative(period):
    x = np.random.default_rng(0).uniform(0, 7, 300)
    spline, grid = Spline(x, 8, period), np.linspace(0, 7, 2001)
    second = np.diff(spline.penalised(grid), 2, axis=0)
    penalty = second.T @ second
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(6), atol=5e-3)
    np.testing.assert_allclose(spline.penalised(x).mean(axis=0), 0, atol=1e-8)
    assert (spline.penalised(x) ** 2).sum(axis=1).mean() == pytest.approx(1)


def test_a_curve_goes_on_straight_or_repeats(table):
    results = model("y ~ s(x) + s(hour, cyclic=24)", table).fit()
    row, edge = table.iloc[[0] * 4], table["x"].max()
    beyond = results.krige(row.assign(x=edge + np.array([-1e-4, 0, 2, 4])))
    slopes = np.diff(beyond["mean"]) / [1e-4, 2, 2]
    np.testing.assert_allclose(slopes, slopes[0], 1e-3)
    assert (np.diff(beyond["mean_se"]) > 0).all()
    again = results.krige(row.assign(hour=[3, 27, -21, 243]))
    np.testing.assert_allclose(again["mean"], again["mean"].iloc[0])


@pytest.mark.parametrize("solver", ["dense", "kalman", pystem.Blocks(size=SITES)])
def test_the_likelihood_and_degrees_of_freedom_are_a_dense_gaussians(table, solver):
    built = model("y ~ gear + s(x, k=5, by=gear)", table, solver=solver)
    variances = {"a": 0.01, "b": 0.5, "c": 0.1}
    params = pd.Series(0.1, built.param_names)
    params.update(pd.Series({f"s(x):gear.var.{key}": value for key, value in variances.items()}))
    x, flags = table["x"].to_numpy(), pd.get_dummies(table["gear"]).to_numpy(float)
    free = np.column_stack([np.ones(len(x)), flags[:, 1:], flags * (x - x.mean())[:, None]])
    curves = np.hstack([flag[:, None] * Spline(x, 5).penalised(x) for flag in flags.T])
    prior = np.repeat(list(variances.values()), 3)
    cov = curves * prior @ curves.T + 0.1 * np.eye(len(x))
    results = built.smooth(params)
    assert results.llf == pytest.approx(
        multivariate_normal.logpdf(table["y"], free.sum(1) / 10, cov)
    )
    columns = np.hstack([free, curves])
    gram = columns.T @ columns / 0.1
    hat = np.linalg.solve(gram + np.diag(np.r_[np.zeros(6), 1 / prior]), gram).diagonal()
    found = effective_degrees(results.__fit__)["s(x):gear"]
    np.testing.assert_allclose(list(found.values()), 1 + hat[6:].reshape(3, 3).sum(1), 1e-6)
    assert f"{found['b']:.1f} for b" in " ".join(str(results.summary()).split())


MGCV = {
    "s(x)": "s(x)",
    "s(x, k=6) + s(hour, cyclic=24)": "s(x, k=6) + s(hour, bs='cc')",
    "gear + s(x, by=gear)": "gear + s(x, by=gear)",
    "s(hour, by=wind) + s(boat)": "s(hour, by=wind) + s(boat, bs='re')",
}


@pytest.fixture(scope="module")
def from_mgcv(table, tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed.")
    folder = tmp_path_factory.mktemp("mgcv")
    table.to_csv(folder / "table.csv")
    script = ["library(mgcv)", "d <- read.csv('table.csv', stringsAsFactors=TRUE)"]
    for number, terms in enumerate(MGCV.values()):
        knots = "list(hour=c(0, 24))" if "cc" in terms else "NULL"
        for response, family in (("y", "gaussian"), ("count", "poisson")):
            script += [
                f"g <- gam({response} ~ {terms}, {family}, d, method='ML', knots={knots})",
                "p <- data.frame(predict(g, se.fit=TRUE), edf=sum(g$edf))",
                f"write.csv(p, '{response}{number}.csv')",
            ]
    (folder / "run.R").write_text("\n".join(script))
    subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
    return lambda response, terms: pd.read_csv(folder / f"{response}{list(MGCV).index(terms)}.csv")


SPARSE = ("gear + s(x, by=gear)", "count")
CASES = [(terms, response) for terms in MGCV for response in ("y", "count")]
MEAN_AND_MODE = pytest.mark.xfail(reason="Our mean is 0.31 errors from its mode.", strict=True)


@pytest.mark.parametrize(
    ("terms", "response"),
    [pytest.param(*case, marks=[MEAN_AND_MODE] * (case == SPARSE)) for case in CASES],
)
def test_curves_and_errors_agree_with_mgcv(table, from_mgcv, terms, response):
    options = {"family": "poisson"} if response == "count" else {}
    results = model(f"{response} ~ {terms}", table, **options).fit()
    ours, theirs = results.krige(table), from_mgcv(response, terms)
    apart, ratio = (
        (ours["mean"] - theirs["fit"]) / theirs["se.fit"],
        ours["mean_se"] / theirs["se.fit"],
    )
    print(f"{apart.abs().max():.3f} errors apart; errors {ratio.min():.3f} to {ratio.max():.3f}")
    assert apart.abs().max() < 0.25
    assert ratio.between(0.85, 1.15).all()


def test_where_counts_are_few_mgcv_gives_the_mode_at_our_variances(table, from_mgcv):
    results = model(f"count ~ {SPARSE[0]}", table, family="poisson").fit()
    panel, flags = results.__fit__.panel, pd.get_dummies(table["gear"]).to_numpy(float)
    curves = panel.design.smooths[0].matrix(table)[:, :-1]
    columns = np.hstack([panel.exog.reshape(-1, 6), *(flag[:, None] * curves for flag in flags.T)])
    penalty = np.diag(np.r_[np.zeros(6), np.repeat(1 / results.params.to_numpy()[6:], 8)])
    link = results.krige(table)["mean"].to_numpy()
    for _ in range(20):
        rate = np.exp(link)
        working = columns.T @ (rate * link + table["count"].to_numpy() - rate)
        link = columns @ np.linalg.solve(columns.T * rate @ columns + penalty, working)
    theirs = from_mgcv("count", SPARSE[0])
    print(f"the mode is {((link - theirs['fit']) / theirs['se.fit']).abs().max():.3f} errors apart")
    assert ((link - theirs["fit"]).abs() < 0.25 * theirs["se.fit"]).all()


def test_a_smooth_of_labels_is_a_group(table):
    expected = model("y ~ 1", table, parts=[Group("boat"), Nugget()]).fit()
    numbered = table.assign(boat=pd.factorize(table["boat"])[0])
    for results in (model("y ~ s(boat)", table).fit(), model("y ~ s(C(boat))", numbered).fit()):
        np.testing.assert_allclose(results.params, expected.params, 1e-6)


def test_a_smooth_of_the_sites_takes_the_place_of_the_default_one(table):
    parts = model("y ~ s(C(site))", table, parts=None).parts
    assert Site("permanent") not in parts.values()


def test_dates_count_days_and_reach_forecasts(table):
    days = table.assign(day=table["date"].dt.day)
    dated, counted = model("y ~ s(date, k=5)", table).fit(), model("y ~ s(day, k=5)", days).fit()
    ahead = counted.krige(days.iloc[[0]].assign(day=TIMES + 2, date=pd.Timestamp("2020-01-18")))
    assert dated.forecast(2).iloc[1, 0] == pytest.approx(ahead["mean"].item(), 1e-6)


def test_appended_data_keep_the_basis(table):
    early, late = table[: 10 * SITES], table[10 * SITES :]
    results = model("y ~ s(x, k=5)", early).fit()
    spline, (level, slope, var, noise) = Spline(early["x"].to_numpy(), 5), results.params
    x = table["x"].to_numpy()
    cov = var * spline.penalised(x) @ spline.penalised(x).T + noise * np.eye(len(x))
    expected = multivariate_normal.logpdf(table["y"], spline.unpenalised(x) @ [level, slope], cov)
    assert results.append(late).llf == pytest.approx(expected)


def test_a_fold_learns_its_own_basis(table):
    found = model("y ~ s(x, k=5)", table).fit().cross_validate("site", folds=2).predictions
    held = found[found["fold"] == found["fold"].iloc[0]]
    hidden = table["site"].isin(held["site"])
    alone = model("y ~ s(x, k=5)", table[~hidden]).fit()
    expected = alone.krige(held[["site", "date"]].merge(table), kind="observation")
    np.testing.assert_allclose(held["mean"], expected["mean"], atol=2e-3)


def test_the_callers_numbers_are_stored(table, tmp_path):
    size = 5  # noqa: F841
    formula = "y ~ s(`the hour`, size, cyclic=48 / 2) + s(np.log(center(x) + 9), by='wind') + wind"
    table = table.rename(columns={"hour": "the hour"})
    results = pystem.SpaceTimeModel.from_formula(formula, table, parts=[Nugget()], **LAYOUT).fit()
    pystem.save(results, tmp_path / "fit.pystem")
    pd.testing.assert_frame_equal(
        pystem.load(tmp_path / "fit.pystem").krige(table[:3]), results.krige(table[:3])
    )


def test_the_callers_own_s_keeps_its_meaning(table):
    def s(x):
        return x**2

    built = pystem.SpaceTimeModel.from_formula("y ~ s(x)", table, parts=[Nugget()], **LAYOUT)
    assert built.param_names == ["Intercept", "s(x)", "nugget.var"]
    named = model("y ~ np.log(s) + s(hour)", table.rename(columns={"x": "s"}))
    assert named.param_names[1:3] == ["np.log(s)", "s(hour)[linear]"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x):gear", "term by itself"),
        ("np.exp(s(x))", "term by itself"),
        ("s(east, north)", "one variable"),
        ("s(x, bs='cc')", "period as cyclic"),
        ("s(x, k=2)", "whole number"),
        ("s(x, cyclic=True)", "must be the period"),
        ("s(gear, cyclic=3)", "cannot be cyclic"),
        ("s(I(x > 3))", "three or more"),
        ("s(depth)", "depth"),
        ("x + s(x)", "collinear"),
        ("te(x, hour)", "is R's"),
    ],
)
def test_mistakes_are_named(table, terms, message):
    with pytest.raises(InputError, match=message):
        model(f"y ~ {terms}", table)


def test_other_models_refuse_a_smooth(table):
    with pytest.raises(InputError, match="SpaceTimeModel"):
        pystem.StemModel.from_formula("y ~ s(x)", table, **LAYOUT)
    with pytest.raises(InputError, match="in loadings"):
        pystem.StemModel.from_formula("y ~ 1", table, loadings="~ s(east)", **LAYOUT)
