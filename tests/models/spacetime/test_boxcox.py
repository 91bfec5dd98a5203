"""`boxcox(y)`: its likelihood against a dense Gaussian, and every route against a plain column."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import pystem
from pystem.errors import InputError
from pystem.families.boxcox import InverseBoxCox
from pystem.parts import Field, Nugget, Site

LAYOUT = {"site": "site", "time": "time", "coords": ["east", "north"]}
PARTS = {"field": Field("ar1"), "level": Site("permanent"), "noise": Nugget()}
VALUES = {"field.var": 1.0, "field.range": 0.4, "field.persistence": 0.6, "level.var": 0.3}
VALUES |= {"noise.var": 0.4}
FORMULA = "boxcox(y, shift=1) ~ x"


def covariance(table, p):
    space = np.exp(-cdist(*[table[["east", "north"]]] * 2) / p["field.range"])
    lags = np.abs(np.subtract.outer(*[table["time"].to_numpy()] * 2))
    same = np.equal.outer(*[table["site"].to_numpy()] * 2)
    cov = p["field.var"] * space * p["field.persistence"] ** lags + p["level.var"] * same
    return cov + p["noise.var"] * np.eye(len(table))


def network(sites=8, times=15, seed=0, power=0.4):
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(times), range(sites)], names=["time", "site"])
    table = table.to_frame(index=False).assign(x=rng.normal(size=sites * times))
    table[["east", "north"]] = rng.random((sites, 2))[table["site"]]
    z = (
        7
        + 0.5 * table["x"]
        + np.linalg.cholesky(covariance(table, VALUES)) @ rng.normal(size=len(table))
    )
    return table.assign(y=special.inv_boxcox(z, power) - 1)[rng.random(len(table)) > 0.1]


def model_of(table, formula=FORMULA, **options):
    return pystem.SpaceTimeModel.from_formula(
        formula, table, **LAYOUT, **{"parts": PARTS, **options}
    )


def dense_llf(table, p):
    z = special.boxcox(table["y"] + 1, p["boxcox.power"]) - p["Intercept"] - p["x"] * table["x"]
    jacobian = (p["boxcox.power"] - 1) * np.log1p(table["y"]).sum()
    return stats.multivariate_normal(cov=covariance(table, p)).logpdf(z) + jacobian


def differences(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-5


@pytest.fixture(scope="module")
def table():
    return network()


@pytest.fixture(scope="module")
def fit(table):
    return model_of(table).fit(cov_type="average")


@pytest.fixture(scope="module")
def plain(table, fit):
    """The same parameters, for a column that was transformed beforehand."""
    column = table.assign(z=special.boxcox(table["y"] + 1, fit.params["boxcox.power"]))
    return model_of(column, "z ~ x").smooth(fit.params.drop("boxcox.power"))


@pytest.mark.parametrize("solver", ["kalman", "dense"])
@pytest.mark.parametrize("power", [0.35, 0.0, -0.2])
def test_likelihood_and_score_are_the_dense_ones(table, solver, power):
    model = model_of(table, solver=solver)
    p = pd.Series({"Intercept": 5.0, "x": 0.3, **VALUES, "boxcox.power": power})[model.param_names]
    assert model.loglike(p) == pytest.approx(dense_llf(table, p), rel=1e-10)
    assert model.loglikeobs(p).sum() == pytest.approx(dense_llf(table, p), rel=1e-10)
    expected = differences(lambda at: dense_llf(table, at), p)
    np.testing.assert_allclose(model.score(p), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"solver": pystem.Blocks(size=3, neighbors=2)}, {"below_limit": "low"}]
)
def test_score_of_an_approximation_is_its_slope(table, options):
    limit = table["y"].quantile(0.2) * ("below_limit" in options)
    model = model_of(table.assign(low=table["y"] < limit, y=table["y"].clip(limit)), **options)
    p = np.array(model.start_params)
    np.testing.assert_allclose(model.score(p), differences(model.loglike, p), rtol=2e-4, atol=1e-4)


def test_a_censored_value_has_no_jacobian(table):
    limit = table["y"].quantile(0.2)
    table = table.assign(low=table["y"] < limit, y=table["y"].clip(limit))
    ours = model_of(table, "boxcox(y, 1, power=0) ~ x", below_limit="low")
    logarithm = model_of(table, "np.log1p(y) ~ x", below_limit="low")
    jacobian, p = -np.log1p(table["y"][~table["low"]]).sum(), logarithm.start_params
    assert ours.loglike(p) == pytest.approx(logarithm.loglike(p) + jacobian, abs=1e-6)


def test_the_power_is_the_peak_of_its_profile_and_has_that_curvature(table, fit):
    power, error = fit.params["boxcox.power"], fit.bse["boxcox.power"]
    assert fit.mle_retvals["converged"]
    assert abs(power - 0.4) < 2 * error
    sides = [
        model_of(table, f"boxcox(y, 1, {power + side * error}) ~ x").fit().llf for side in (-1, 1)
    ]
    np.testing.assert_allclose(fit.llf - np.array(sides), 0.5, rtol=0.2)


@pytest.mark.parametrize("reml", [False, True])
def test_the_unit_does_not_move_the_power(table, reml):
    fits = [
        model_of(table.assign(y=table["y"] * k), "boxcox(y) ~ x").fit(reml=reml) for k in (1, 1e3)
    ]
    assert fits[0].params["boxcox.power"] == pytest.approx(fits[1].params["boxcox.power"], abs=3e-3)
    assert fits[0].tvalues["x"] == pytest.approx(fits[1].tvalues["x"], rel=3e-3)


def test_the_fitted_scale_is_that_of_the_transformed_column(table, fit, plain):
    np.testing.assert_allclose(fit.bse.drop("boxcox.power"), plain.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.resid, plain.resid, atol=1e-9)
    new = table.head(5).drop(columns=["y", "site"]).assign(east=0.5)
    for ask in (
        lambda r: r.krige(new),
        lambda r: r.get_prediction().summary_frame(0).dropna(),
        lambda r: r.outliers(),
        lambda r: r.cross_validate("site", "all", refit=False).predictions,
        lambda r: r.cross_validate("time", 2, refit=False).predictions,
    ):
        ours, theirs = (ask(each).select_dtypes(float) for each in (fit, plain))
        assert len(ours)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_the_original_scale_undoes_the_power(table, fit, plain):
    power, new = (
        fit.params["boxcox.power"],
        table.head(3).drop(columns=["y", "site"]).assign(east=0.5),
    )
    ours, theirs = fit.krige(new, scale="original", exceed=25), plain.krige(new)
    for end in ("mean_ci_lower", "mean_ci_upper"):
        np.testing.assert_allclose(ours[end], special.inv_boxcox(theirs[end], power) - 1)
    normal = stats.norm(theirs["mean"], theirs["mean_se"])
    np.testing.assert_allclose(ours["exceedance"], normal.sf(special.boxcox(26, power)))
    draws = special.inv_boxcox(normal.ppf((np.arange(20000)[:, None] + 0.5) / 20000), power) - 1
    np.testing.assert_allclose(ours["mean"], draws.mean(axis=0), rtol=1e-4)


@pytest.mark.parametrize("power", [-0.5, -0.01, 0.0, 0.02, 0.5, 1.0, 1.7])
@pytest.mark.parametrize(("center", "spread"), [(1.0, 0.05), (1.0, 0.5), (-0.5, 1.5)])
def test_moments_are_those_of_an_integral(power, center, spread):
    back = InverseBoxCox(power, 1.0, 20.0)

    def integral(order):
        def integrand(u):
            return back.original(center + spread * np.array(u)) ** order * stats.norm.pdf(u)

        return integrate.quad(integrand, -12, 25, points=range(-4, 8), limit=200)[0]

    mean, variance = back.moments(np.array([center]), np.array([spread]))
    assert mean[0] + 1 == pytest.approx(integral(1) + 1, rel=2e-3)
    assert variance[0] == pytest.approx(integral(2) - integral(1) ** 2, rel=2e-3)
    values = np.array([-0.5, 3.0, 19.0, 400.0])
    np.testing.assert_allclose(back.original(back.fitted(values)), values)
    slopes = (back.fitted(values + 1e-6) - back.fitted(values - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(back.log_slope(values)), slopes, rtol=1e-4)


def test_each_fold_has_its_own_power(table, fit):
    labels = np.where(np.arange(8) < 2, 0, np.nan)
    rest, held = (
        model_of(table[table["site"] >= 2]).fit(cov_type="average"),
        table[table["site"] < 2],
    )
    expected = rest.krige(held.drop(columns="y"), scale="original", kind="observation")
    assert abs(rest.params["boxcox.power"] - fit.params["boxcox.power"]) > 0.02
    original, fitted = (
        fit.cross_validate("site", labels, scale=scale).predictions
        for scale in ("original", "fitted")
    )
    np.testing.assert_allclose(original["actual"], held["y"])
    np.testing.assert_allclose(original["mean_ci_upper"], expected["mean_ci_upper"], rtol=0.01)
    upper = special.boxcox(original["mean_ci_upper"] + 1, fit.params["boxcox.power"])
    np.testing.assert_allclose(fitted["mean_ci_upper"], upper)


def test_likelihoods_are_compared_on_one_scale(table, fit):
    fits = {
        name: model_of(table, f"{name} ~ x").fit() for name in ("np.log1p(y)", "boxcox(y, 1, 0)")
    }
    found = pystem.compare_models(fits | {"free": fit}, folds=2, refit=False, scale="original")[
        "llf"
    ]
    assert found.iloc[0] == pytest.approx(found.iloc[1], abs=1e-3)
    assert found["free"] == pytest.approx(fit.llf)
    on_logs = pystem.compare_models(fits, folds=2, refit=False)["llf"]
    np.testing.assert_allclose(on_logs, fits["np.log1p(y)"].llf, atol=1e-3)


def test_replicates_predict_on_the_scale_of_the_fit(table, fit):
    replicates = fit.bootstrap(12, rng=0)
    assert 0.4 < replicates.bse["boxcox.power"] / fit.bse["boxcox.power"] < 2
    new = table.head(3).drop(columns=["y", "site"]).assign(east=0.5)
    ratio = fit.krige(new, bootstrap=replicates)["mean_se"] / fit.krige(new)["mean_se"]
    assert ratio.between(0.85, 1.25).all()


def test_stored_and_updated_fits(table, fit, tmp_path):
    pystem.save(fit, tmp_path / "fit.pystem")
    loaded = pystem.load(tmp_path / "fit.pystem")
    assert loaded.llf == pytest.approx(fit.llf, abs=1e-9)
    pd.testing.assert_frame_equal(*(r.krige(table.head(), scale="original") for r in (loaded, fit)))
    early, late = table[table["time"] < 10], table[table["time"] >= 10]
    first = model_of(early).smooth(fit.params)
    assert first.append(late).llf == pytest.approx(fit.llf)
    assert first.llf + first.extend(late).llf == pytest.approx(fit.llf)


def test_each_response_has_its_own_power(table):
    both = table.assign(w=np.exp(table["x"] + np.random.default_rng(1).normal(size=len(table))))
    fit = model_of(both, [FORMULA, "boxcox(w) ~ x"]).fit()
    assert fit.mle_retvals["converged"]
    assert abs(fit.params["boxcox.power.w"]) < 2.5 * fit.bse["boxcox.power.w"] < 0.3
    held = fit.for_response("w").cross_validate("site", 2, refit=False, scale="original", rng=0)
    np.testing.assert_allclose(held.predictions["actual"], both["w"])


def test_a_long_record_starts_on_the_whittle_likelihood():
    model = model_of(network(20, 120))
    exact, quick = model.fit(), model.fit(method="whittle")
    assert quick.__fit__.is_whittle
    assert exact.mle_retvals["iterations"] <= 3
    assert (np.abs(quick.params - exact.params) / exact.bse)["boxcox.power"] < 0.3


def test_a_function_of_the_caller_keeps_its_meaning(table):
    from scipy.special import boxcox  # noqa: F401

    model = pystem.SpaceTimeModel.from_formula("boxcox(y, 0.5) ~ x", table, **LAYOUT)
    assert np.nanmax(model.endog) == special.boxcox(table["y"].max(), 0.5)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("boxcox(x) ~ 1", {}, "Give a shift above"),
        ("boxcox(y + 1) ~ 1", {}, "plain column"),
        ("np.sqrt(boxcox(y)) ~ 1", {}, "whole response"),
        ("boxcox(y, lmbda=1) ~ 1", {}, "a column, shift and power"),
        ("boxcox(y, power=x) ~ 1", {}, "power must be a number"),
        ("boxcox(y) ~ 1", {"family": "gamma"}, "Gaussian or Student"),
    ],
)
def test_refusals(table, formula, options, words):
    with pytest.raises(InputError, match=words):
        model_of(table, formula, **options)


def test_other_models_refuse_it(table):
    with pytest.raises(InputError, match="Only SpaceTimeModel"):
        pystem.StemModel.from_formula(FORMULA, table, **LAYOUT)
