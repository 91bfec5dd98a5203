"""Values beyond a limit on either side, and the zeros of the Tobit family."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pystem
from pystem.data.censoring import censored_like, censoring
from pystem.errors import InputError
from pystem.parts import Common, Field, Nugget

KEYS = {"site": "site", "time": "time", "coords": ["x", "y"]}
BOTH = {"below_limit": "low", "above_limit": "high"}


def network(sites=6, times=25):
    rng = np.random.default_rng(0)
    time, site = np.indices((times, sites)).reshape(2, -1)
    x, y = rng.uniform(0, 100, (2, sites))[:, site]
    true = np.exp(1 + rng.normal(0, 0.5, times)[time] + rng.normal(0, 0.5, len(site)))
    table = pd.DataFrame({"site": site, "time": time, "x": x, "y": y, "true": true})
    return table.assign(z=true.clip(1.5, 5), low=true < 1.5, high=true > 5)


def build(formula, table=None, **options):
    table, options = network() if table is None else table, {"parts": [Nugget()]} | options
    return pystem.SpaceTimeModel.from_formula(formula, table, **KEYS, **options)


def censored(table, transform=lambda z: z):
    z = transform(table["z"])
    exact = z[~table["low"] & ~table["high"]]
    return stats.CensoredData(exact, left=z[table["low"]], right=z[table["high"]])


def test_independent_values_with_two_limits_give_scipys_fit():
    table, results = network(), build("np.log(z) ~ 1", **BOTH).fit(tol=1e-8)
    mean, deviation = stats.norm.fit(censored(table, np.log))
    assert_allclose(results.params, [mean, deviation**2], rtol=1e-3)
    assert f"{table['high'].sum()} values lay above an upper limit" in str(results.summary())

    validation = results.cross_validate("cell", 2, rng=0, exceed=np.log(5))
    cells = validation.predictions.query("above_limit")
    assert_allclose(
        cells["log_score"], -stats.norm.logsf(np.log(5), cells["mean"], cells["mean_se"])
    )
    assert cells["crps"].isna().all()
    brier = ((validation.predictions["exceedance"] - table["high"]) ** 2).mean()
    assert validation.scores["brier"] == pytest.approx(brier)

    drawn = results.aggregate(None, kind="observation", scale="fitted", rng=0)["mean"]
    drawn = drawn[results.fill_gaps()["above_limit"]]
    above = stats.truncnorm((np.log(5) - mean) / deviation, np.inf, mean, deviation)
    assert_allclose(drawn.mean(), above.mean(), atol=4 * above.std() / (400 * len(drawn)) ** 0.5)
    assert stats.kstest(np.ravel(results.quantile_residuals(rng=0)), "norm").pvalue > 1e-3


def test_gamma_values_with_two_limits_give_scipys_fit():
    model = build("z ~ 1", family="gamma", parts={"c": Common()}, **BOTH)
    with model.fix_params({"c.var": 1e-12}):
        found = model.fit(tol=1e-8).params
    shape, _, scale = stats.gamma.fit(censored(network()), floc=0)
    assert_allclose(found[["Intercept", "dispersion"]], [np.log(shape * scale), 1 / shape], 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_a_falling_transform_gives_the_mirror_image(family, tmp_path):
    parts = [Common()] + [Nugget()] * (family == "gaussian")
    rising, falling = (
        build(f"I({sign}np.log(z)) ~ 1", parts=parts, family=family, **BOTH) for sign in "+-"
    )
    params = rising.start_params
    rising, falling = rising.smooth(params), falling.smooth(np.r_[-params[0], params[1:]])
    pystem.save(falling, tmp_path / "fit.pystem")
    falling = pystem.load(tmp_path / "fit.pystem")
    assert falling.llf == pytest.approx(rising.llf)
    assert_allclose(*(np.sort(each.outliers(150)["p_value"]) for each in (rising, falling)), 1e-4)
    assert falling.fill_gaps()["above_limit"].equals(network()["low"].rename("above_limit"))


def test_simulated_values_are_censored_on_both_sides():
    panel = build("I(-z) ~ 1", **BOTH).__specification__.panel
    endog = np.resize([-9.0, -3.0, -1.0], panel.endog.shape)
    again = censored_like(panel, endog)
    assert_allclose(again.endog, endog.clip(-5, -1.5))
    assert_allclose(censoring(again), np.sign(endog - again.endog))
    assert_allclose(again.extras["above_limit"], endog == -9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ 1", {"below_limit": "high", "above_limit": "high"}, "flagged by both"),
        ("z ~ 1", {"above_limit": "x"}, "above_limit must be True or False"),
        ("z ~ 1", {"above_limit": "high", "family": "tweedie"}, "above_limit is for the families"),
        ("I((z - 3) ** 2) ~ 1", BOTH, "both rises and falls"),
        ("np.log(z / 2) ~ 1", {"family": "tobit"}, "must not be negative.*leave 0 at 0"),
        ("z ~ 1", {"family": "tobit", "approximation": "laplace"}, "tobit data lack"),
    ],
)
def test_what_cannot_be_is_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        build(formula, **options)


def test_tobit_is_the_gaussian_model_whose_zeros_are_censored():
    table = network().assign(
        z=lambda d: 50 * (d["true"] - 2.5).clip(lower=0), low=lambda d: d.z == 0
    )
    tobit = build("np.sqrt(z) ~ 1", table, family="tobit", parts=[Common()]).fit(tol=1e-8)
    gaussian = build("np.sqrt(z) ~ 1", table, below_limit="low", parts=[Common(), Nugget()])
    gaussian = gaussian.fit(tol=1e-8)
    assert tobit.llf == pytest.approx(gaussian.llf)
    assert_allclose(np.power(tobit.params, [1, 1, 2]), gaussian.params, 1e-3)

    asked = {"newdata": table.tail(4).assign(site=9), "scale": "original"}
    found, expected = (
        each.krige(**asked, kind="observation", exceed=0).iloc[:, -5:] for each in (tobit, gaussian)
    )
    assert_allclose(found, expected, 2e-3)
    assert_allclose(tobit.krige(**asked)["mean"], found["mean"])
    assert stats.kstest(np.ravel(tobit.quantile_residuals(rng=0)), "norm").pvalue > 1e-3
    assert np.isfinite(tobit.cross_validate("cell", 2, rng=0, scale="original").scores).all()


def test_tobit_has_a_variogram_and_a_bootstrap():
    table = network().assign(z=lambda d: (d["true"] - 2.5).clip(lower=0))
    results = build("z ~ 1", table, family="tobit", parts=[Field()]).fit(cov_type="none")
    variogram = results.variogram(3)
    assert_allclose(variogram["empirical"], variogram["fitted"], rtol=0.5)
    assert results.bootstrap(2, rng=0).draws.notna().all(axis=None)
