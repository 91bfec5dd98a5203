"""The coefficients' errors and degrees of freedom, against exact analyses and lmerTest."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.formula.api import ols

import pystem
from pystem.parts import Common, Field, Nugget, Site
from tests.models.spacetime.cases import COLUMNS, table

NESTED = [Site("permanent"), Nugget()]
LMER = """
suppressMessages(library(lmerTest))
fit <- lmer(z ~ height + wind + (1 | station) + (1 | day), read.csv("rows.csv"))
variances <- as.data.frame(VarCorr(fit))
cat(format(digits = 15, c(
  logLik(fit), coef(summary(fit))[, 1:3], variances$vcov[match(c("station", "day", "Residual"),
  variances$grp)]
)))
"""


def build(data, formula, parts=NESTED, **options):
    return pystem.SpaceTimeModel.from_formula(formula, data, **COLUMNS, parts=parts, **options)


def with_effects(data):
    rng = np.random.default_rng(1)
    codes = (pd.factorize(data[name])[0] for name in ("station", "day"))
    return data.assign(z=data.z + sum(1.5 * rng.normal(size=99)[code] for code in codes))


@pytest.fixture(scope="module")
def balanced():
    """Each site at each time, and the exact analysis: least squares on the sites' means."""
    data = with_effects(table(0, 9, 6, kept=1))
    means = data.groupby(["station", "kind"], as_index=False)[["z", "height", "x", "y"]].mean()
    return data, ols("z ~ height + kind", means).fit(), means


@pytest.mark.parametrize("reml", [False, True])
def test_a_balanced_design_gets_the_exact_t_and_f_tests(balanced, reml):
    data, exact, _ = balanced
    results = build(data, "z ~ height + kind").fit(reml=reml, tol=1e-10)
    names = exact.params.index
    assert_allclose(results.params_df[names], 6, rtol=1e-4)
    assert np.isinf(results.params_df.drop(names)).all()
    assert_allclose(results.bse[names], exact.bse, rtol=1e-4)
    assert_allclose(results.pvalues[names], exact.pvalues, rtol=1e-3)
    assert_allclose(results.conf_int(0.1).loc[names], exact.conf_int(0.1), atol=1e-3)
    for hypothesis in ("height = 0.3", "height + 2 * Intercept = 1, height = 0"):
        ours, theirs = results.t_test(hypothesis), exact.t_test(hypothesis)
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-3, atol=1e-3)
        assert "P>|t|" in str(ours)
        assert results.wald_test(hypothesis).pvalue == pytest.approx(
            exact.f_test(hypothesis).pvalue, 1e-3
        )
    assert results.f_pvalue == pytest.approx(exact.f_pvalue, rel=1e-3)
    terms = results.wald_test_terms().table
    assert terms.loc["kind", "pvalue"] == pytest.approx(exact.pvalues["kind[T.urban]"], rel=1e-3)
    pair = results.t_test_pairwise("kind").result_frame
    assert pair["P>|t|"].item() == pytest.approx(exact.pvalues["kind[T.urban]"], rel=1e-3)
    assert "height 6.0" in " ".join(str(results.summary()).split())


def test_the_other_kinds_of_covariance_take_the_variances_as_known(balanced):
    data, exact, _ = balanced
    results = build(data, "z ~ height + kind").fit(cov_type="average", tol=1e-10)
    assert_allclose(results.bse[exact.bse.index], exact.bse * np.sqrt(6 / 9), rtol=1e-4)
    assert np.isinf(results.params_df).all()
    assert_allclose(results.pvalues, 2 * stats.norm.sf(abs(results.zvalues)))


def test_a_prediction_that_leans_on_the_coefficients_widens(balanced, tmp_path):
    data, exact, _ = balanced
    results = build(data, "z ~ height + kind").fit(tol=1e-10)
    high = pd.DataFrame({"x": [1.0], "y": [2.0], "height": [12.0], "kind": "urban", "day": 0})
    expected = exact.get_prediction(high).se_mean ** 2 + results.params["site_permanent.var"]
    pystem.save(results, tmp_path / "fit")
    for each in (results, pystem.load(tmp_path / "fit"), results.apply(data)):
        assert_allclose(each.krige(high)["mean_se"] ** 2, expected, rtol=1e-4)
        assert_allclose(each.params_df, results.params_df)


def test_known_variances_need_no_correction(balanced):
    model = build(balanced[0], "z ~ height")
    results = model.fit_constrained({"site_permanent.var": 1.0, "nugget.var": 1.0})
    assert np.isinf(results.params_df).all()
    assert_allclose(results.bse.iloc[:2], model.smooth(results.params).bse.iloc[:2])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_reml_agrees_with_lmertest(tmp_path):
    data = with_effects(table(2, 15, 12))
    data.to_csv(tmp_path / "rows.csv")
    run = subprocess.run(
        ["Rscript", "-e", LMER], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    if "no package called" in run.stderr:
        pytest.skip("R lacks lmerTest")
    llf, beta, errors, df, variances = np.split(np.array(run.stdout.split(), float), [1, 4, 7, 10])
    parts = [Site("permanent"), Common(), Nugget()]
    results = build(data, "z ~ height + wind", parts).fit(reml=True, tol=1e-10)
    assert_allclose(results.llf, llf, atol=1e-6)
    assert_allclose(results.params, [*beta, *variances], rtol=1e-3)
    assert_allclose(results.bse.iloc[:3], errors, rtol=1e-3)
    # lmerTest takes the observed information, and we its average with the expected one.
    assert_allclose(results.params_df.iloc[:3], df, rtol=0.02)
    # Its joint test depends on the covariates' units. Ours must not, and must lie between the two.
    joint = results.f_test("height = 0, wind = 0").df_denom
    assert df[1] < joint < df[2]
    assert results.f_test("height = wind, 100 * wind = 0").df_denom == pytest.approx(joint)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_blocks_give_nearly_the_exact_correction(family):
    data = with_effects(table(3, 40, 6))
    parts = [Field("permanent"), Common("ar1", by="height")]
    parts += [Nugget()] * (family == "gaussian")
    data["z"] = np.sin(data.x / 2) + data.z / 3 + 0.2 * data.height * np.cos(2 * data.day)
    if family == "poisson":
        data["z"] = np.random.default_rng(0).poisson(np.exp(2 + data.z))
    exact = build(data, "z ~ height", parts, family=family, solver="dense").fit()
    blocks = build(
        data, "z ~ height", parts, family=family, solver=pystem.Blocks(size=8, neighbors=16)
    ).fit(exact.params)
    assert blocks.__fit__.spec.description.solver_approximation
    assert_allclose(blocks.bse.iloc[:2], exact.bse.iloc[:2], rtol=0.2)
    assert_allclose(blocks.params_df.iloc[:2], exact.params_df.iloc[:2], rtol=0.3)
