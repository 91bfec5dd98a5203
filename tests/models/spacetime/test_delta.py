"""Delta models, against the two fits that a user would make by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pystem
from pystem.cli import main
from pystem.errors import InputError, NotApplicableError
from pystem.parts import Common, Field, Site

KEYS = {"site": "site", "time": "year", "coords": ["x", "y"]}
PARTS = {"f": Field("permanent")}


@cache
def survey():
    rng = np.random.default_rng(0)
    year, site = np.indices((8, 25)).reshape(2, -1)
    (x, y), depth = rng.uniform(0, 50, (2, 25))[:, site], rng.normal(size=len(site))
    present = rng.random(len(site)) < special.expit(0.5 + depth + 1.5 * np.sin(x / 8))
    hours = rng.uniform(1, 3, len(site))
    catch = present * hours * rng.gamma(3, np.exp(1 + 0.3 * depth + np.cos(y / 8)) / 3)
    columns = {"site": site, "year": 2000 + year, "x": x, "y": y, "depth": depth, "hours": hours}
    return pd.DataFrame(columns | {"catch": catch})


def build(formula="catch ~ depth", table=None, **options):
    options = {"family": "delta_gamma", "parts": PARTS} | options
    table = survey() if table is None else table
    return pystem.SpaceTimeModel.from_formula(formula, table, **KEYS, **options)


@cache
def fitted():
    return build("catch ~ depth + offset(np.log(hours))").fit()


@cache
def by_hand():
    table = survey().assign(
        seen=lambda d: 1.0 * (d.catch > 0), amount=lambda d: d.catch.where(d.catch > 0)
    )
    return {
        "presence": build("seen ~ depth", table, family="binomial").fit(),
        "positive": build("amount ~ depth + offset(np.log(hours))", table, family="gamma").fit(),
    }


def test_the_fit_is_that_of_the_two_components():
    results = fitted()
    assert results.llf == pytest.approx(sum(each.llf for each in by_hand().values()))
    assert results.nobs == 8
    for name, alone in by_hand().items():
        names = f"{name}." + alone.params.index
        assert_allclose(results.params[names], alone.params, 1e-3)
        assert_allclose(results.bse[names], alone.bse, 1e-2)
    assert "delta_gamma" in str(results.summary())
    assert results.model.family == "delta_gamma"
    assert results.model.responses == []
    assert list(results.variance_shares) == ["presence", "positive"]
    assert "presence.depth" in results.wald_test_terms().table.index


def test_the_joint_search_finds_the_same_maximum():
    joint = fitted().model.fit(callback=lambda params: None)
    assert joint.llf == pytest.approx(fitted().llf, abs=1e-3)
    assert joint.params.index.equals(fitted().params.index)


def test_predictions_are_products_of_the_components():
    new = survey().tail(3).assign(site=99, x=[5, 20, 45]).drop(columns="site")
    chance, amount = (each.krige(new, scale="original")["mean"] for each in by_hand().values())
    for kind in ("signal", "observation"):
        found = fitted().krige(new, kind=kind, scale="original", exceed=0)
        assert_allclose(found["mean"], chance * amount, 1e-3)
    assert_allclose(found["exceedance"], chance, 1e-3)
    assert_allclose(
        fitted().krige(new, scale="original", response="presence")["mean"], chance, 1e-3
    )
    assert_allclose(
        fitted().krige(new, scale="original", response="positive")["mean"], amount, 1e-3
    )
    total = fitted().aggregate(new, regions="all", total=True, draws=2000, rng=0).iloc[0]
    assert abs(total["mean"] - (chance * amount).sum()) < 4 * total["mc_se"]
    center = fitted().center_of_gravity(new, rng=0).set_index("coordinate").loc["x"]
    assert (
        center["mean_ci_lower"]
        < np.average(new["x"], weights=chance * amount)
        < center["mean_ci_upper"]
    )


def test_a_lognormal_fit_is_a_gaussian_one_of_the_logarithms():
    results = build(family="delta_lognormal", exposure="hours").fit(tol=1e-7)
    table = survey().assign(log=lambda d: np.log(d.catch.where(d.catch > 0) / d.hours))
    gaussian = build(
        "log ~ depth", table, family="gaussian", parts=PARTS | {"e": pystem.parts.Nugget()}
    )
    expected, found = gaussian.fit(tol=1e-7).params, results.params
    assert found["positive.scale"] ** 2 == pytest.approx(expected["e.var"], 1e-3)
    assert found["positive.Intercept"] == pytest.approx(
        expected["Intercept"] + expected["e.var"] / 2, 1e-3
    )


def test_scores_and_residuals_are_those_of_the_whole_response():
    results = fitted()
    scores = results.cross_validate("cell", 3, rng=0, refit=False).predictions
    assert_allclose(scores["actual"], survey()["catch"])
    assert np.isfinite(scores[["crps", "log_score"]]).all(axis=None)
    assert results.cross_validate("site", 2, rng=0).scores["coverage"] > 0.85
    assert stats.kstest(np.ravel(results.quantile_residuals(rng=0)), "norm").pvalue > 1e-3
    # Sites share little of a Pearson residual, whose variance is 1.
    assert results.variogram(3)["fitted"].between(0.9, 1.001).all()
    spoiled = survey().assign(catch=lambda d: d["catch"].mask(d.index == 60, 2000.0))
    assert results.apply(spoiled).outliers(1)["actual"].item() == 2000
    simulated = results.simulate(8, rng=0, repetitions=20).to_numpy()
    assert (simulated == 0).mean() == pytest.approx((survey()["catch"] == 0).mean(), abs=0.15)
    assert results.bootstrap(2, rng=0).draws.notna().all(axis=None)
    results.plot_series([0])
    results.plot_diagnostics()


def test_a_stored_or_extended_fit_predicts_the_same(tmp_path):
    table, results = survey(), fitted()
    pystem.save(results, tmp_path / "fit.pystem")
    early = build("catch ~ depth + offset(np.log(hours))", table.head(150)).smooth(results.params)
    expected = results.krige(table.tail(2))["mean"]
    for other in (pystem.load(tmp_path / "fit.pystem"), early.extend(table.tail(50))):
        assert_allclose(other.krige(table.tail(2))["mean"], expected, 1e-2)


def test_each_component_has_its_own_parts_and_smooths():
    parts = [Site("permanent"), Common(responses="positive")]
    model = build("catch ~ s(depth, k=4)", parts=parts)
    assert list(model.parts) == [
        "presence.site_permanent",
        "positive.site_permanent",
        "positive.common_positive",
    ]
    assert build("catch ~ s(depth, k=4)", parts=model.parts).param_names == model.param_names
    with model.fix_params({"presence.site_permanent.var": 0.5}):
        results = model.fit(reml=True, priors="weak")
    assert results.params["presence.site_permanent.var"] == 0.5
    assert str(results.summary()).count("effective degrees") == 2
    assert len(results.effect("s(depth)", [0, 1], response="presence")) == 2
    assert {key.split(".")[0] for key in build(parts=None).parts} == {"presence", "positive"}


def test_the_commands_give_the_product_or_a_component(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey().to_csv("tows.csv", index=False)
    survey().tail(2).to_csv("new.csv", index=False)
    fit = "fit tows.csv --formula catch~depth --site site --time year --coords x y --save f.pystem"
    assert main([*fit.split(), "--family", "delta_gamma", "--part", "Field(permanent)"]) == 0
    results = pystem.load("f.pystem")
    for response in (None, "presence"):
        words = ["krige", "f.pystem", "new.csv", "--scale=original", "--out=out.csv"]
        assert main(words + ["--response", response] * bool(response)) == 0
        expected = results.krige(survey().tail(2), scale="original", response=response)
        assert_allclose(pd.read_csv("out.csv")["mean"], expected["mean"], 1e-5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: build("np.sqrt(catch) ~ 1"), "must be a plain column"),
        (lambda: build("depth ~ 1"), "must not be negative.*at site"),
        (lambda: build(["catch ~ 1", "hours ~ 1"]), "single response"),
        (lambda: build(below_limit=False), "not for the family"),
        (lambda: build(parts=[Site(responses="catch")]), "among .*presence"),
        (lambda: fitted().components(), "response='presence'"),
        (lambda: fitted().effect("depth"), "two linear predictors"),
        (lambda: fitted().for_response("positive").append(survey()), "whole delta model"),
    ],
)
def test_what_cannot_be_is_refused(ask, message):
    with pytest.raises((InputError, NotApplicableError), match=message):
        ask()
