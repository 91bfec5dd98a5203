"""SpaceTimeModel with other than plain Gaussian data, from the fit to what users do with it."""

import re
import warnings
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pystem
from pystem.data.censoring import censored_like, censoring
from pystem.errors import InputError, PystemWarning
from pystem.families.additive import StudentT
from pystem.families.amounts import Gamma, Tweedie
from pystem.families.base import Family, refuse
from pystem.families.counts import Binomial, NegativeBinomial, Poisson
from pystem.fit import approximations
from pystem.parts import Field, Group, Nugget, Site

KEYS = {"site": "site", "time": "time", "coords": ["x", "y"]}
TRUTH = {"Intercept": 0.5, "wind": 0.5, "f.var": 0.6, "f.range": 30.0, "f.persistence": 0.7}
FAMILIES = [StudentT(0.4, 4.0), Poisson(), NegativeBinomial(0.4), Binomial(), Gamma(0.3), Tweedie()]


def simulated(family, sites=8, times=12):
    """With the signal as `link`, and the exposure or trials as `size`."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (sites, 2))
    space = np.exp(-np.linalg.norm(places - places[:, None], axis=-1) / 30)
    memory = 0.6 * 0.7 ** np.abs(np.arange(times) - np.arange(times)[:, None])
    field, wind = rng.standard_normal((2, times, sites))
    link = 0.5 + 0.5 * wind + np.linalg.cholesky(memory) @ field @ np.linalg.cholesky(space).T
    time, site = np.indices((times, sites)).reshape(2, -1)
    table = pd.DataFrame({"site": site, "time": time, "x": places[site, 0], "y": places[site, 1]})
    table = table.assign(wind=wind.ravel(), link=link.ravel(), size=rng.integers(1, 6, len(table)))
    return table.assign(z=family.draw(table["link"].to_numpy(), table["size"].to_numpy(), rng))


def build(table, family, formula="z ~ wind", /, **options):
    sizes = {family.size_name: "size"} if family.size_name else {}
    options = {"parts": {"f": Field("ar1")}, "family": family.name} | sizes | options
    return pystem.SpaceTimeModel.from_formula(formula, table, **KEYS, **options)


def truth(family):
    return TRUTH | dict(zip(family.kinds, family.values, strict=True))


@cache
def fitted(family):
    return build(simulated(family), family).fit()


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_a_fit_is_a_maximum_that_predicts_and_is_stored(family, tmp_path):
    results, table = fitted(family), simulated(family)
    assert results.mle_retvals["converged"]
    assert list(results.params.index) == list(truth(family))
    assert results.llf > results.model.loglike(truth(family))
    score = results.model.score(results.params)
    left = score @ results.cov_params().fillna(0) @ score / 2
    assert left < 10 * (1e-4 if family.log_concave else 1e-2)  # Ten times what the fit aims at.
    assert abs(results.params["wind"] - 0.5) < 3 * results.bse["wind"]
    assert "expectation propagation" in str(results.summary())

    new = table.tail(3).assign(x=[10, 50, 90], site=99 + np.arange(3))
    predicted = results.krige(new, kind="observation", exceed=2)
    draws = results.simulate_conditional(new, 4000, kind="observation", rng=0).values
    chance = predicted["exceedance"].to_numpy()
    error = np.sqrt(chance * (1 - chance) / 4000)
    assert (np.abs((draws.reshape(4000, 3) > 2).mean(axis=0) - chance) <= 4 * error).all()
    assert stats.kstest(np.ravel(results.quantile_residuals()), "norm").pvalue > 1e-3

    pystem.save(results, tmp_path / "fit")
    pd.testing.assert_frame_equal(
        pystem.load(tmp_path / "fit").krige(new, kind="observation", exceed=2), predicted
    )


def test_laplace_is_that_of_the_field_model_under_both_solvers():
    table, given = simulated(Poisson(), 5, 6), [0.5, 0.5, 0.7, 0.6 * (1 - 0.7**2), 30.0, 0.2]
    released = pystem.FieldModel.from_formula(
        "z ~ wind", table, **KEYS, family="poisson", exposure="size", nugget=True
    ).smooth(given)
    new = table.tail(2).assign(x=[10, 50], site=[98, 99])
    for solver in ("kalman", "dense"):
        parts = {"f": Field("ar1"), "e": Nugget()}
        model = build(table, Poisson(), parts=parts, solver=solver, approximation="laplace")
        results = model.smooth(TRUTH | {"e.var": 0.2})
        assert results.llf == pytest.approx(released.llf, abs=1e-6)
        # FieldModel takes β's error from the curvature, which differs by a few percent.
        assert_allclose(results.krige(new)["mean"], released.krige(new)["mean"], atol=1e-5)
        counts = [fit.krige(new, kind="observation")["mean"] for fit in (results, released)]
        assert_allclose(*counts, rtol=1e-3)


def test_presence_data_that_fix_no_scale_are_flagged():
    table = simulated(Binomial(), 6, 10)
    table = table.assign(size=1, z=1.0 * (table["site"] % 2 == 0))
    with pytest.warns(PystemWarning, match="do not fix the size"):
        build(table, Binomial(), "z ~ 1", parts=[Site("permanent")]).fit()


def test_a_variance_that_runs_away_is_no_convergence_and_opens_the_intervals(tmp_path):
    table = simulated(Binomial()).assign(size=1)
    table["z"] = 1.0 * (table["link"] + table["wind"] > 0.5)  # Signs, with no error of their own.
    model = build(table, Binomial())
    with pytest.warns(PystemWarning, match="do not fix the size"):
        results = model.fit()
    assert not results.mle_retvals["converged"]
    assert results.bse[["wind", "f.var"]].isna().all()
    pystem.save(results, tmp_path / "fit")
    lower, upper = pystem.load(tmp_path / "fit").conf_int().loc["wind"]
    assert lower > 0
    assert upper == np.inf
    # The interval holds every slope that a likelihood-ratio test accepts.
    with model.fix_params({"wind": lower}):
        assert 2 * (results.llf - model.fit().llf) > stats.chi2.ppf(0.95, 1)
    with model.fix_params({"f.var": 30.0}):
        assert model.fit().mle_retvals["converged"]


def test_errors_under_blocks_allow_for_the_approximation_and_for_the_variance():
    table = simulated(Binomial(), 16, 30)
    exact = build(table, Binomial()).fit(cov_type="average")
    blocks = build(table, Binomial(), solver=pystem.Blocks(size=4, neighbors=8))
    assert exact.cov_type == "oim"
    found, expected = blocks.smooth(exact.params).cov_params(), exact.cov_params()
    assert_allclose(np.diag(found), np.diag(expected), rtol=0.1)
    assert found.loc["wind", "f.var"] == pytest.approx(expected.loc["wind", "f.var"], rel=0.1)


def test_a_fit_and_its_stored_copy_start_where_the_search_ended(tmp_path, monkeypatch):
    results = fitted(Poisson())
    pystem.save(results, tmp_path / "fit")
    assert pystem.load(tmp_path / "fit").llf == results.llf
    monkeypatch.setattr(approximations, "_MOST_SWEEPS", 1)
    assert pystem.load(tmp_path / "fit").llf == pytest.approx(results.llf, abs=1e-6)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        results.model.smooth(results.params)


def test_an_offset_is_an_exposure():
    family = NegativeBinomial(0.4)
    table, given = simulated(family, 5, 6), truth(family)
    exposed = build(table, family).smooth(given)
    offset = build(table, family, "z ~ wind + offset(np.log(size))", exposure=None).smooth(given)
    assert offset.llf == pytest.approx(exposed.llf, abs=1e-6)
    assert_allclose(offset.fittedvalues, exposed.fittedvalues, rtol=1e-5)
    both = [fit.krige(table.tail(3), kind="observation")["mean"] for fit in (offset, exposed)]
    assert_allclose(*both, rtol=1e-5)


def test_later_data_and_forecasts_take_their_exposure():
    table = simulated(Poisson(), 4, 6)
    early, late = table[table["time"] < 4], table[table["time"] >= 4]
    whole, first = (
        build(rows, Poisson(), "z ~ 1").smooth([0.5, 0.6, 30, 0.7]) for rows in (table, early)
    )
    assert first.append(late).llf == pytest.approx(whole.llf, abs=1e-6)
    assert first.llf + first.extend(late).llf == pytest.approx(whole.llf, abs=1e-6)
    assert_allclose(first.forecast(2, exposure=6), 6 * first.forecast(2, exposure=1))


def test_each_fold_is_scored_with_its_own_dispersion():
    family = Gamma(0.3)
    table = simulated(family)
    cells = fitted(family).cross_validate("cell", 2, rng=0).predictions
    held = (cells["fold"] == cells["fold"][0]).to_numpy()
    alone = build(table.assign(z=table["z"].mask(held)), family).fit(cov_type="oim")
    expected = alone.krige(table[held], kind="observation")
    assert_allclose(cells["mean_ci_upper"][held], expected["mean_ci_upper"], rtol=1e-6)
    assert np.isfinite(cells[["crps", "log_score"]]).all(axis=None)


def test_students_t_lists_a_spike_first_and_ignores_it():
    table = simulated(StudentT(0.1, 30.0)).assign(z=lambda it: np.exp(it["z"]))
    spiked = table.assign(z=table["z"] * np.where(table.index == 40, 1000, 1))
    given = TRUTH | {"scale": 0.1, "df": 4.0}
    without, results = (
        build(rows, StudentT(), "np.log(z) ~ wind").smooth(given)
        for rows in (table.assign(z=table["z"].mask(table.index == 40)), spiked)
    )
    worst = results.outliers(3, scale="original").iloc[0]
    assert (worst["site"], worst["time"]) == (0, 5)
    assert worst["actual"] == pytest.approx(spiked["z"][40])
    there = without.krige(table[40:41])
    assert np.log(worst["expected"]) == pytest.approx(there["mean"].item(), abs=0.01)
    # A value at a distance r pulls as (df + 1) / r does, and a normal one as r / its variance.
    pull = results.krige(table[40:41])["mean"].item() - there["mean"].item()
    assert 0 < pull < 1.2 * 5 / np.log(1000) * there["mean_se"].item() ** 2


def test_students_t_settles_where_a_cell_is_about_to_become_an_outlier():
    data = pystem.datasets.german_pm10().query("date < '2005-02-01' and pm10 > 0")
    data = data[np.random.default_rng(0).permutation(len(data)) % 5 > 0]
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"], "family": "student_t"}
    model = pystem.SpaceTimeModel.from_formula("pm10 ~ altitude_m", data, **keys)
    parts = [45.107, 594.94, 0.5405, 0, 0.5, 2.2068e-5, 0.6579, 1.52, 0.9977, 12.49, 478.1, 0.9313]
    results = model.smooth([20.3345, -0.014187, *parts, 0.75099, 1.26143])
    assert results.__fit__.posterior.settled


@pytest.mark.parametrize("family", [NegativeBinomial(0.4), StudentT(0.4, 4.0)], ids=repr)
def test_blocks_with_all_their_neighbours_are_exact(family):
    table = simulated(family, 9, 5)
    exact, blocks = (
        build(table, family, solver=solver).smooth(truth(family))
        for solver in ("dense", pystem.Blocks(size=3, neighbors=9))
    )
    assert blocks.llf == pytest.approx(exact.llf, abs=1e-5)
    assert_allclose(blocks.model.score(exact.params), exact.model.score(exact.params), atol=1e-3)
    assert_allclose(*(fit.krige(table.tail(2))["mean"] for fit in (exact, blocks)), atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_a_fit_by_blocks_nearly_reaches_the_exact_maximum(family):
    exact = fitted(family)
    blocks = build(simulated(family), family, solver=pystem.Blocks(size=2, neighbors=5)).fit()
    assert blocks.mle_retvals["converged"]
    assert exact.model.loglike(blocks.params) > exact.llf - 0.5  # Within one standard error.


def test_gaussian_outliers_are_predictions_without_the_cell():
    table, given = simulated(StudentT(0.3, 3.0), 4, 5), TRUTH | {"e.var": 0.1}
    options = {"family": "gaussian", "parts": {"f": Field("ar1"), "e": Nugget()}}
    worst = build(table, StudentT(), **options).smooth(given).outliers(1).iloc[0]
    cell = (table["site"] == worst["site"]) & (table["time"] == worst["time"])
    model = build(table.assign(z=table["z"].mask(cell)), StudentT(), **options)
    with model.fix_params(given):
        alone = model.smooth([]).krige(table[cell], kind="observation").iloc[0]
    assert worst["expected"] == pytest.approx(alone["mean"])
    score = abs(worst["actual"] - alone["mean"]) / alone["mean_se"]
    assert worst["p_value"] == pytest.approx(2 * stats.norm.sf(score))


def limited(table, limit):
    return table.assign(low=table["z"] < limit, z=table["z"].clip(lower=limit))


def test_independent_censored_values_give_the_tobit_fit():
    table = limited(simulated(Gamma(0.3)), 3.0)
    options = {"family": "gaussian", "parts": {"e": Nugget()}, "below_limit": "low"}
    results = build(table, StudentT(), "np.log(z) ~ 1", **options).fit(tol=1e-8)
    logs = stats.CensoredData.left_censored(np.log(table["z"]), table["low"])
    mean, deviation = stats.norm.fit(logs)
    assert_allclose(results.params, [mean, deviation**2], rtol=1e-3)

    validation = results.cross_validate("cell", 2, rng=0)
    cells = validation.predictions.query("below_limit")
    expected = -stats.norm.logcdf(np.log(3.0), cells["mean"], cells["mean_se"])
    assert_allclose(cells["log_score"], expected)
    assert cells["crps"].isna().all()
    assert validation.scores.notna().all()
    drawn = results.aggregate(None, kind="observation", scale="fitted", rng=0)
    drawn = drawn["mean"][results.fill_gaps()["below_limit"]]
    below = stats.truncnorm(-np.inf, (np.log(3.0) - mean) / deviation, mean, deviation)
    assert_allclose(drawn.mean(), below.mean(), atol=4 * below.std() / (400 * len(drawn)) ** 0.5)
    assert results.fill_gaps()["below_limit"].sum() == table["low"].sum()
    assert stats.kstest(np.ravel(results.quantile_residuals()), "norm").pvalue > 1e-3
    draws = results.bootstrap(20, rng=0).draws
    assert (np.abs(draws.mean() - results.params) < 4 * results.bse / 20**0.5).all()


def test_simulated_values_are_censored_at_their_sites_limits():
    table = simulated(Gamma(0.3), 2, 4).assign(z=[1, 9, 5, 9, 7, 9, 3, 0.5])
    table["low"] = table["z"].isin([1, 3])
    panel = build(table, Gamma(), below_limit="low").__specification__.panel
    again = censored_like(panel, np.array([[2, 0.1], [0.2, 2], [2, 2], [4, 0.7]]))
    assert again.endog.tolist() == [[2, 1], [1, 2], [3, 2], [4, 0.7]]
    assert (-censoring(again)).tolist() == [[0, 1], [1, 0], [1, 0], [0, 0]]


def survey():
    rng = np.random.default_rng(0)
    tows = pd.DataFrame({"year": rng.choice([2019, 2021, 2022], 90)})
    tows = tows.assign(x=rng.uniform(0, 50, 90), y=rng.uniform(0, 50, 90), vessel=[*"ABC"] * 30)
    link = 1 + 1.5 * np.sin(tows["x"].to_numpy() / 8)
    return tows.assign(catch=Tweedie(2.0).draw(link, 1.0, rng))


def test_a_survey_has_no_sites_and_lacks_years():
    keys = {"time": "year", "coords": ["x", "y"], "family": "tweedie"}
    parts = {"lasting": Field("permanent"), "vessel": Group("vessel")}
    model = pystem.SpaceTimeModel.from_formula("catch ~ C(year)", survey(), **keys, parts=parts)
    results = model.fit()
    assert results.mle_retvals["converged"]
    assert 1 < results.conf_int().loc["power"][0] < 1.5 < results.conf_int().loc["power"][1] < 2
    assert np.isfinite(results.quantile_residuals()).sum(axis=None).sum() == 90
    assert len(results.bootstrap(2, rng=0).draws) == 2
    assert "Missing" not in (summary := str(results.summary()))
    assert re.search(r"Visits per Site: +1\.00", summary)
    cells = pd.DataFrame({"x": [10, 25, 40], "y": 25, "area": [1.0, 2.0, 4.0]})
    index = results.aggregate(cells, times=[2022], regions="all", weights="area", total=True, rng=0)
    expected = results.krige(cells, times=[2022], scale="original")["mean"] @ cells["area"]
    assert index["mean"].item() == pytest.approx(expected, abs=4 * index["mc_se"].item())
    default = pystem.SpaceTimeModel.from_formula("catch ~ C(year) + x", survey(), **keys)
    assert list(default.parts.values()) == [Field("ar1"), Field("permanent")]


def test_an_index_that_a_few_draws_dominate_says_so():
    model, cells = build(simulated(Poisson()), Poisson(), "z ~ 1"), {"x": [500, 510], "y": 50}
    options = {"times": [3], "regions": "all", "total": True, "rng": 0}
    with warnings.catch_warnings(action="error"):
        model.smooth([0.5, 0.1, 30, 0.7]).aggregate(pd.DataFrame(cells), **options)
    with pytest.warns(
        PystemWarning, match="1 of these totals, such as that of time 3,.*draws=2000"
    ):
        model.smooth([0.5, 9.0, 30, 0.7]).aggregate(pd.DataFrame(cells), **options)


@pytest.mark.parametrize("censored", [False, True])
def test_the_variogram_of_skewed_data_follows_the_fitted_one(censored):
    rng, places = np.random.default_rng(0), np.array([0, 3, 20, 90])
    space = 4 * np.exp(-np.abs(places - places[:, None]) / 30)
    link = rng.multivariate_normal(np.zeros(4), space, 600).ravel()
    time, site = np.indices((600, 4)).reshape(2, -1)
    table = pd.DataFrame({"site": site, "time": time, "x": places[site], "y": 0, "size": 1})
    family, options = (Gamma(0.5), {"below_limit": "low"}) if censored else (Tweedie(3.0), {})
    table = limited(table.assign(z=family.draw(link, 1.0, rng)), float(censored))
    model = build(table, family, "z ~ 1", parts=[Field()], **options)
    found = model.smooth([0, 4, 30, *family.values]).variogram([0, 5, 30, 100])
    # A mean of n halved squares has the relative error sqrt(2 / n), and the fitted one a little.
    assert_allclose(found["empirical"], found["fitted"], rtol=4 * (2 / 600) ** 0.5)
    assert found["fitted"][0] < 0.7 * found["fitted"][2]


@dataclass(frozen=True)
class InverseGaussian(Family):
    """A family from outside the package, with no derivative of its own."""

    dispersion: float = 0.3

    name = "inverse_gaussian"
    kinds: ClassVar = {"dispersion": "positive"}

    def _given(self, x, size):
        """Its shape grows with the mean, which keeps the log-density concave in x."""
        return self.dispersion, 0, self.mean(x, size) / self.dispersion

    def variance(self, x, size=1.0):
        return self.dispersion * self.mean(x, size) ** 2

    def cdf(self, y, x, size=1.0):
        return stats.invgauss.cdf(y, *self._given(x, size))

    def _kernel(self, y, x, size):
        ratio = y / self.mean(x, size)
        scatter = (ratio - 1) ** 2 / (ratio * self.dispersion)
        return -(np.log(2 * np.pi * self.dispersion * ratio * y**2) + scatter) / 2

    def _draw(self, x, size, rng):
        return rng.wald(self.mean(x, size), self._given(x, size)[2])

    def _check(self, y, size, name):
        refuse(y <= 0, y, f"{name} must be positive", "Use another family.")


def test_a_new_family_fits_kriges_simulates_and_bootstraps():
    family = InverseGaussian()
    table = simulated(family)
    results = pystem.SpaceTimeModel.from_formula(
        "z ~ wind", table, **KEYS, parts={"f": Field("ar1")}, family=family, exposure="size"
    ).fit()
    assert results.mle_retvals["converged"]
    assert (np.abs(results.params - pd.Series(truth(family))) < 3 * results.bse).all()
    predicted = results.krige(table, kind="observation", alpha=0.01)
    assert table["z"].between(predicted["mean_ci_lower"], predicted["mean_ci_upper"]).mean() > 0.95
    assert (results.simulate(12, rng=0) > 0).all(axis=None)
    assert results.bootstrap(2, rng=0).draws.notna().all(axis=None)


@pytest.mark.parametrize(
    ("family", "change", "options", "message"),
    [
        (Gamma(), {"z": [1, 0, 0, 2.0]}, {}, "2 value.* is 0 at site 1, time 0"),
        (Poisson(), {"z": 0}, {}, "z is constant"),
        (Binomial(), {"z": 1, "size": 1}, {}, "z is constant"),
        (Poisson(), {}, {"below_limit": "low"}, "below_limit is for the families"),
        (Gamma(), {"low": [0, 0.5, 0, 1]}, {"below_limit": "low"}, "True or False.* is 0.5 at"),
        (StudentT(), {}, {"approximation": "laplace"}, 'student_t data lack.*"ep"'),
        (Poisson(), {}, {"approximation": "vb"}, "approximation must be"),
        (Tweedie(), {}, {"trials": "size"}, "trials belongs to"),
        (Poisson(), {}, {"family": "beta"}, "family must be one of.*tweedie"),
    ],
)
def test_what_cannot_be_fitted_is_refused(family, change, options, message):
    table = simulated(family, 2, 2).assign(low=False).assign(**change)
    with pytest.raises(InputError, match=message):
        build(table, family, "z ~ 1", parts=[Site("permanent")], **options).fit()


def test_an_approximation_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(approximations, "_MOST_SWEEPS", 1)
    model = build(simulated(Poisson(), 4, 5), Poisson())
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        assert "did not settle" in str(model.smooth(TRUTH, cov_type="none").summary())
    with pytest.raises(InputError, match="did not settle"):
        model.fit()


def test_standard_errors_are_the_curvature_of_the_likelihood():
    family = NegativeBinomial(0.4)
    # Only at the very top is the curvature the same in every parametrisation.
    results = build(simulated(family), family).fit(tol=1e-12, cov_type="oim")
    params = results.params.to_numpy()
    hessian = approx_hess3(params, results.model.loglike, 3e-3 * np.abs(params))
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=5e-3)
