"""Tests of parameters, beside statsmodels' own; and summaries in other formats."""

import pickle
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.tsa.statespace.mlemodel import MLEResults
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pystem
from pystem.errors import InputError, NotApplicableError, PystemWarning
from pystem.parts import Common, Field, Nugget, Site
from tests.models.conformance_cases import CASES
from tests.models.stem_cases import KEYS

NAMED = {case.name: case for case in CASES}
FORMULA = "z ~ wind + C(kind) + wind:C(kind)"
ODD = r"m^2 {a}\b <i>&~_, (x)"
every_model = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def with_kinds(table, levels=("a", "b", "c")):
    return table.assign(kind=np.random.default_rng(0).choice(levels, len(table)))


@cache
def independent(formula):
    """A regression with independent errors, by us and by least squares."""
    table = with_kinds(NAMED["spacetime"].table).dropna()
    ours = pystem.SpaceTimeModel.from_formula(formula, table, **KEYS, parts=[Nugget()])
    theirs = smf.ols(formula, table).fit()
    # Maximum likelihood divides the sum of squares by n.
    scale = {"scale": theirs.ssr / theirs.nobs}
    plain = ours.fit(tol=1e-12, cov_type="average")
    return plain, theirs.model.fit(cov_type="fixed scale", cov_kwds=scale)


@pytest.fixture(scope="module")
def german():
    return pystem.datasets.german_pm10().query("date < '2005-03-01'")


def stem(table, formula="np.log1p(pm10) ~ altitude_m", **options):
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    return pystem.StemModel.from_formula(formula, table, **keys, **options)


def test_the_default_tests_are_the_exact_ones_of_least_squares():
    ours, theirs = independent(FORMULA)
    ours, theirs = ours.model.fit(tol=1e-12), theirs.model.fit()
    expected = theirs.wald_test_terms(scalar=True).table
    assert_allclose(ours.wald_test_terms().table.loc[expected.index], expected, 1e-4)


def test_likelihood_ratio_is_that_of_least_squares():
    (ours, theirs), (small, their_small) = independent(FORMULA), independent("z ~ wind")
    expected = theirs.model.fit().compare_lr_test(their_small.model.fit())
    assert_allclose(ours.compare_lr_test(small), expected, 1e-7)


@pytest.mark.parametrize(
    "hypothesis",
    ["wind = 0.4", "C(kind)[T.b] = C(kind)[T.c] = 0", ["2 * wind - wind:C(kind)[T.b] = 8e-1"]],
)
def test_wald_tests_are_those_of_least_squares(hypothesis):
    ours, theirs = independent(FORMULA)
    assert_allclose(ours.t_test(hypothesis).pvalue, theirs.t_test(hypothesis).pvalue, 1e-5)
    found, expected = ours.f_test(hypothesis), theirs.f_test(hypothesis)
    assert_allclose(found.fvalue, expected.fvalue, 1e-6)
    assert (found.df_num, found.df_denom) == (expected.df_num, theirs.df_resid - 1)


@pytest.mark.parametrize("formula", [FORMULA, "z ~ 0 + C(kind) + wind", "z ~ C(kind, Sum)"])
def test_terms_and_pairs_are_those_of_least_squares(formula):
    term = re.search(r"C\(.*?\)", formula)[0]
    ours, theirs = independent(formula)
    options = {"combine_terms": ["kind"], "scalar": True}
    expected = theirs.wald_test_terms(**options).table.astype(float)
    assert_allclose(ours.wald_test_terms(**options).table.loc[expected.index], expected, 1e-5)
    found, expected = (each.t_test_pairwise(term).result_frame for each in (ours, theirs))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    plain = theirs.model.fit()
    assert_allclose(ours.fvalue, plain.fvalue * plain.nobs / plain.df_resid, 1e-6)


def test_a_time_series_agrees_with_sarimax():
    table = NAMED["spacetime"].table.query("station == 's00'")
    model = pystem.SpaceTimeModel.from_formula("z ~ wind", table, **KEYS, parts=[Common("ar1")])
    ours = model.fit(tol=1e-10, cov_type="oim")
    small = model.fit_constrained({"common_ar1.persistence": 0}, tol=1e-10)
    exog = np.column_stack([np.ones(len(table)), table.wind.fillna(0)])
    theirs, their_small = (
        SARIMAX(table.z.to_numpy(), exog, order=(order, 0, 0)).fit(
            method="bfgs", gtol=1e-7, disp=False, cov_type="approx", warn_convergence=False
        )
        for order in (1, 0)
    )
    assert_allclose(ours.compare_lr_test(small)[0], 2 * (theirs.llf - their_small.llf), 1e-6)
    found = ours.wald_test("common_ar1.persistence = 0.5, wind = 0")
    assert_allclose(found.statistic, theirs.wald_test("ar.L1 = 0.5, x1 = 0").statistic, 1e-3)
    theirs.filter_results.standardized_forecasts_error[0, table.z.isna()] = np.nan  # It has zeros.
    assert_allclose(ours.test_normality(None), theirs.test_normality(None), 1e-3)
    errors, third = theirs.filter_results.standardized_forecasts_error[0], round(len(table) / 3)
    ratio = np.nanmean(errors[-third:] ** 2) / np.nanmean(errors[:third] ** 2)
    for side, expected in {
        "two-sided": ratio,
        "increasing": ratio,
        "decreasing": 1 / ratio,
    }.items():
        pvalue = theirs.test_heteroskedasticity(None, side)[0, 1]
        assert_allclose(ours.test_heteroskedasticity(None, side), [[expected, pvalue]], 1e-3)
    every = ours.test_serial_correlation(None, lags=5)
    assert_allclose(ours.test_serial_correlation(None, lags=[1, 5]), every[..., [0, 4]])


@every_model
def test_every_model_is_tested_by_name(case):
    results, name = case.results, case.fixable
    z = (results.params[name] - 0.3) / results.bse[name]
    assert_allclose(results.t_test(f"{name} = 0.3").tvalue, z)
    assert_allclose(results.f_test({name: 0.3}).pvalue, stats.f.sf(z**2, 1, results.df_resid))
    assert_allclose(results.wald_test_terms().table.statistic["wind"], results.zvalues.wind**2)
    assert_allclose(results.fvalue, results.zvalues.wind**2)
    small = case.build().fit_constrained({"wind": 0}, results.params.drop("wind"))
    statistic = 2 * (results.llf - small.llf)
    assert_allclose(results.compare_lr_test(small), (statistic, stats.chi2.sf(statistic, 1), 1))
    table = summary_col([results, small], stars=True, info_dict={"N": lambda each: each.nobs})
    assert list(table.tables[0].columns) == ["z I", "z II"]
    assert pickle.loads(pickle.dumps(results.model)).endog_names[0] == "s00"


@every_model
def test_what_regression_results_have_works_or_says_why_not(case):
    results, works = case.results, set()
    for name in set(dir(RegressionResults)) - set(dir(MLEResults)):
        try:
            works |= {name} if name[0] != "_" and getattr(results, name) is not None else set()
        except NotApplicableError:
            assert not hasattr(results, name)
    assert works == {"compare_lr_test", "f_pvalue", "fvalue", "nobs", "resid_pearson", "scale"}
    if not case.counts:
        assert_allclose(results.resid_pearson, results.quantile_residuals())


def test_any_name_can_be_tested_and_a_wrong_one_is_named():
    table = with_kinds(NAMED["stem"].table, ["a", ODD]).assign(wind2=lambda t: t.wind**2)
    results = NAMED["stem"].build(table, "z ~ wind + wind2 + C(kind, Treatment('a'))").fit()
    for name in results.params.index[:4]:
        for text in (f"{name}=0", f"`{name}` = 0"):
            assert_allclose(results.t_test(text).tvalue, results.zvalues[name])
    with pytest.raises(InputError, match=r"no parameter 'winds'.*'wind'"):
        results.t_test("winds = 0")
    with pytest.raises(InputError, match="not linear"):
        results.f_test("wind * wind2 = 0")
    with pytest.raises(NotApplicableError, match=r"C\(kind"):
        results.t_test_pairwise("wind")


def test_a_joint_test_does_not_depend_on_units(german):
    in_km = stem(german).fit().wald_test("range = 300, altitude_m = -0.001")
    in_mm = stem(german.assign(x_km=german.x_km * 1e6, y_km=german.y_km * 1e6)).fit()
    assert_allclose(in_mm.wald_test("range = 3e8, altitude_m = -0.001").pvalue, in_km.pvalue, 1e-3)


def test_degrees_of_freedom_count_observed_cells(german):
    results = stem(german.query("date < '2005-01-08'")).fit()
    assert (results.nobs, results.df_resid) == (7, 456)
    assert_allclose(results.aicc, results.aic + 2 * 8 * 9 / 455)
    assert_allclose(results.info_criteria("hqic"), -2 * results.llf + 16 * np.log(np.log(464)))
    expected = 2 * stats.t.sf(abs(results.zvalues.altitude_m), 456)
    assert_allclose(results.f_test("altitude_m = 0").pvalue, expected)
    assert_allclose(results.t_test("altitude_m = 0", use_t=True).pvalue, expected)


def test_with_one_initial_cov_a_constrained_fit_is_the_smaller_model(german):
    full = stem(german).fit()
    small = stem(german, "np.log1p(pm10) ~ 1", initial_cov=full.parameters.initial_cov).fit()
    constrained = full.model.fit_constrained({"altitude_m": 0})
    assert_allclose(full.compare_lr_test(small), full.compare_lr_test(constrained), 1e-7)


def test_a_variance_at_0_gets_a_caution():
    case = NAMED["spacetime"]
    without = case.build(parts=[Field("ar1"), Nugget()]).fit()
    with pytest.warns(PystemWarning, match="site_ar1.var at its bound"):
        assert case.results.compare_lr_test(without)[2] == 2
    field = NAMED["field"].results
    with pytest.warns(PystemWarning, match="nugget_var at its bound"):
        field.compare_lr_test(field.model.fit_constrained({"nugget_var": 0}))
    with pytest.warns(PystemWarning, match="a variance at its bound"):
        case.results.compare_lr_test(field)
    with pytest.warns(PystemWarning, match="bound of nugget_var"):
        field.t_test("nugget_var = 0")
    each_its_own = case.build(parts=[Site("ar1"), Nugget(per="station")]).fit()
    with warnings.catch_warnings(action="error"):
        field.compare_lr_test(field.model.fit_constrained({"nugget_var": 0.1}))
        each_its_own.compare_lr_test(case.build(parts=[Site("ar1"), Nugget()]).fit())


def test_likelihoods_that_do_not_compare_are_refused():
    case, counts = NAMED["field"], NAMED["poisson"]
    held = {"wind": 0}
    for other, message in [
        (case.build(case.table[6:]).fit_constrained(held), "different data"),
        (case.build(formula="I(2 * z) ~ 1").fit(), "different data"),
        (case.results, "fewer parameters"),
        (independent("z ~ wind")[1], "results of a pystem model"),
    ]:
        with pytest.raises(InputError, match=message):
            case.results.compare_lr_test(other)
    with pytest.raises(InputError, match=r"\(Laplace, and exact\)"):
        counts.results.compare_lr_test(counts.build(formula="z ~ 1", family="gaussian").fit())
    with pytest.raises(InputError, match="wind has no standard error"):
        case.build().fit_constrained(held).f_test("wind = 1")
    with case.results.model.fix_params(held), pytest.warns(PystemWarning, match="not at its max"):
        case.results.compare_lr_test(case.results.model.smooth(case.results.params))


def test_users_text_stays_text_in_latex_and_html():
    table = with_kinds(NAMED["stem"].table, ["a", ODD])
    table = table.assign(station=table.station + ODD)
    results = NAMED["stem"].build(table, "z ~ C(kind)").fit()
    bootstrap, validation = results.bootstrap(3, rng=1), results.cross_validate(folds=2, rng=1)
    escaped = r"m\textasciicircum{}2 \{a\}\textbackslash{}b \textless{}i\textgreater{}\&"
    for summary in (results.summary(title=f"{ODD}\n%"), bootstrap.summary(), validation.summary()):
        latex = summary._repr_latex_()
        assert escaped + r"\textasciitilde{}\_," in latex
        assert not re.search(r"(?<!\\)[%_^~<>|#$]", latex.replace("%\\caption", ""))
    assert r"a 95\% interval" in bootstrap.summary().as_latex()
    for shown in (results.summary(), bootstrap, validation):
        assert "&lt;i&gt;&amp;" in shown._repr_html_()
        assert "<i>" not in shown._repr_html_()


def test_several_responses_are_tested_term_by_term():
    table = with_kinds(NAMED["spacetime"].table).assign(w=lambda t: np.sin(t.z) + t.wind)
    full, small, other = (
        pystem.SpaceTimeModel.from_formula(formulas, table, **KEYS, parts=[Nugget()]).fit()
        for formulas in (["z ~ 1", "w ~ C(kind)"], ["z ~ 1", "w ~ 1"], ["z ~ 1", "wind ~ 1"])
    )
    joint = full.wald_test("w.C(kind)[T.b] = w.C(kind)[T.c] = 0").statistic
    assert_allclose(full.wald_test_terms().table.statistic["w.C(kind)"], joint)
    assert_allclose(full.fvalue, joint)  # With degrees of freedom, the Wald statistic is an F.
    pairs = full.t_test_pairwise("w.C(kind)").result_frame
    assert_allclose(pairs.coef["b-a"], full.params["w.C(kind)[T.b]"])
    assert full.df_resid == table[["z", "w"]].count().sum() - len(full.params)
    assert full.compare_lr_test(small)[::2] == (2 * (full.llf - small.llf), 2)
    with pytest.raises(InputError, match="different data"):
        full.compare_lr_test(other)
